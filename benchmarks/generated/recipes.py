"""The grammar: a predictor or a group structure, a likelihood with its link, priors and a size.

Each model has at most three parameters to put on a grid. Any effects are integrated out.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from benchmarks.generated import distributions as d
from benchmarks.generated.distributions import Spec
from benchmarks.generated.effects import ConjugateGroups, GriddedGroups, Outcome
from benchmarks.generated.fields import GaussianEffects, Walk
from benchmarks.generated.problem import Problem, Reader
from benchmarks.generated.regions import OptionalTerm, Signs

REAL_PRIORS: dict[str, Spec] = {
    "normal1": (d.NORMAL, 0, 1),
    "normal3": (d.NORMAL, 0.3, 3),
    "normal30": (d.NORMAL, 0, 30),
    "student": (d.STUDENT, 3, 0, 2.5),
    "cauchy": (d.CAUCHY, 0, 2.5),
    "logistic": (d.LOGISTIC, 0, 1),
    "laplace": (d.LAPLACE, 0, 1),
    "uniform": (d.UNIFORM, -4, 6),
}
POSITIVE_PRIORS: dict[str, Spec] = {
    "half_normal": (d.HALF_NORMAL, 2),
    "half_cauchy": (d.HALF_CAUCHY, 1),
    "exponential": (d.EXPONENTIAL, 0.5),
    "gamma": (d.GAMMA, 2, 1),
    "log_normal": (d.LOG_NORMAL, 0, 1.5),
    "inverse_gamma": (d.INVERSE_GAMMA, 2, 1),
    "uniform": (d.UNIFORM, 0, 10),
}

# From the reader, the linear predictor and a dispersion.
Likelihood = Callable[[Reader, Any, Any], Spec]
DISPERSED: dict[str, Likelihood] = {
    "normal": lambda m, eta, s: (d.NORMAL, eta, s),
    "student": lambda m, eta, s: (d.STUDENT, 3, eta, s),
    "cauchy": lambda m, eta, s: (d.CAUCHY, eta, s),
    "laplace": lambda m, eta, s: (d.LAPLACE, eta, s),
    "gumbel": lambda m, eta, s: (d.GUMBEL, eta, s),
    "log_normal": lambda m, eta, s: (d.LOG_NORMAL, eta, s),
    "gamma": lambda m, eta, s: (d.GAMMA, 1 / s, m.math.exp(-eta) / s),
    "weibull": lambda m, eta, s: (d.WEIBULL, 1 / s, m.math.exp(eta)),
    "negative_binomial": lambda m, eta, s: (d.NEGATIVE_BINOMIAL, m.math.exp(eta + 1), 1 / s),
}
UNDISPERSED: dict[str, Likelihood] = {
    "poisson": lambda m, eta, s: (d.POISSON, m.math.exp(eta)),
    "softplus_poisson": lambda m, eta, s: (d.POISSON, 3 * m.math.logaddexp(0, eta)),
    "bernoulli": lambda m, eta, s: (d.BINOMIAL, 1, m.expit(eta)),
    "binomial": lambda m, eta, s: (d.BINOMIAL, 12, m.expit(eta)),
    "probit": lambda m, eta, s: (d.BINOMIAL, 3, m.erfc(-eta / 2**0.5) / 2),
    "cloglog": lambda m, eta, s: (d.BINOMIAL, 2, -m.math.expm1(-m.math.exp(eta - 1))),
    "exponential": lambda m, eta, s: (d.EXPONENTIAL, m.math.exp(-eta)),
}
OUTCOMES: dict[str, Outcome] = {
    "normal": lambda m, x, size: (d.NORMAL, x, size**-0.5),
    "poisson": lambda m, x, size: (d.POISSON, size * m.exp(x - 1)),
    "binomial": lambda m, x, size: (d.BINOMIAL, size, 1 / (1 + m.exp(-x))),
    "volatility": lambda m, x, size: (d.NORMAL, 0, m.exp(x / 2)),
    "student": lambda m, x, size: (d.STUDENT, 4, x, size**-0.5),
}
EFFECTS: dict[str, Spec] = {
    "student": (d.STUDENT, 3),
    "cauchy": (d.CAUCHY,),
    "laplace": (d.LAPLACE,),
    "logistic": (d.LOGISTIC,),
}
# Sample sizes by the number of parameters, since the truth costs rows times cells.
ROWS = {1: (3, 8, 25, 100, 1000), 2: (3, 6, 15, 40, 120), 3: (5, 9, 20)}

# From the reader, a predictor as a function of a covariate in [-1.5, 1.5], and its parameters.
Predictor = Callable[[Reader], tuple[Callable[[np.ndarray], Any], list[Any]]]


def real(m: Reader, name: str, true: float) -> Any:
    return m.prior(name, *m.pick(REAL_PRIORS, name), true=true)


def positive(m: Reader, name: str, true: float) -> Any:
    return m.prior(name, *m.pick(POSITIVE_PRIORS, name), true=true)


def constant(m: Reader) -> Any:
    a = real(m, "a", m.between(-1, 1.5))
    return lambda x: a + 0 * x, [a]


def line(m: Reader) -> Any:
    a, b = real(m, "a", m.between(-1, 1)), real(m, "b", m.choose((0.1, -0.7, 1.5)))
    offset = m.choose((0, 0, 1), "offset")
    return lambda x: a + b * (x + offset), [a, b]


def saturation(m: Reader) -> Any:
    a, b = positive(m, "a", 2), positive(m, "b", m.between(0.3, 3))
    return lambda x: a * (x + 1.6) / (b + x + 1.6), [a, b]


def decay(m: Reader) -> Any:
    a, b = real(m, "a", 2), positive(m, "b", m.between(0.3, 2))
    return lambda x: a * m.math.exp(-b * (x + 1.5)), [a, b]


def banana(m: Reader) -> Any:
    a, b = m.prior("a", d.NORMAL, 0.2, 1, true=0.5), m.prior("b", d.NORMAL, 0, 2, true=-0.5)
    bend = m.choose((0.3, 1), "bend")
    return lambda x: b + bend * a**2 + 0.1 * a * x, [a, b]


def funnel(m: Reader) -> Any:
    a = m.prior("a", d.NORMAL, 0, m.choose((1, 3), "depth"), true=0)
    b = m.prior("b", d.NORMAL, 0, m.math.exp(a / 2), true=m.choose((0, 1.5), "signal"))
    return lambda x: b * x, [a, b]


def horseshoe(m: Reader) -> Any:
    a = m.prior("a", d.HALF_CAUCHY, 0.3, true=1)
    b = m.prior("b", d.NORMAL, 0, 1, true=m.choose((0, 1), "signal"))
    return lambda x: a * b * x, [a, b]


def hinge(m: Reader) -> Any:
    a, b = m.prior("a", d.NORMAL, 0, 1, true=m.between(-1, 1)), real(m, "b", 1.5)
    return lambda x: b * m.math.maximum(x - a, 0), [a, b]


def lasso(m: Reader) -> Any:
    signal = m.choose((0, 0.5), "signal")
    a, b = (m.prior(name, d.LAPLACE, 0, 0.3, true=signal) for name in "ab")
    return lambda x: a + b * x, [a, b]


def unknown_sign(m: Reader) -> Any:
    a = m.prior("a", d.NORMAL, m.choose((0, 1, 4), "lean"), 2, true=1.2, rugged=True)
    return lambda x: a**2 + 0 * x, [a]


def _place(m: Reader) -> Any:
    prior = m.pick({"uniform": (d.UNIFORM, -1.5, 1.5), "normal": (d.NORMAL, 0, 1)}, "a")
    return m.prior("a", *prior, true=m.between(-1.3, 1.3), rugged=True)


def _with_height(m: Reader, a: Any, shape: Callable[[np.ndarray], Any]) -> Any:
    true = m.choose((0.7, 2), "height")
    if m.choose((False, True, True)):
        b = m.choose((real, positive))(m, "b", true)
        return lambda x: b * shape(x), [a, b]
    return lambda x: true * shape(x), [a]


def frequency(m: Reader) -> Any:
    top = m.choose((10, 30), "top")
    a = m.prior("a", d.UNIFORM, 0, top, true=m.between(1, top - 1), rugged=True)
    return _with_height(m, a, lambda x: m.math.sin(a * x))


def peak(m: Reader) -> Any:
    a, width = _place(m), m.choose((0.06, 0.2), "width")
    return _with_height(m, a, lambda x: m.math.exp(-0.5 * ((x - a) / width) ** 2))


def change_point(m: Reader) -> Any:
    a, sharpness = _place(m), m.choose((8, 40), "sharpness")
    return _with_height(m, a, lambda x: m.expit(sharpness * (x - a)) - 0.5)


def derive_functions(m: Reader, a: Any, b: Any) -> None:
    functions = {
        "total": lambda: a + b,
        "contrast": lambda: a - b,
        "ratio": lambda: a / b,
        "product": lambda: a * b,
        "maximum": lambda: m.math.maximum(a, b),
        "distance": lambda: abs(a - b),
    }
    for name in dict.fromkeys(m.choose(list(functions)) for _ in range(2)):
        m.derive(name, functions[name])


def regression(predictors: tuple[Predictor, ...], m: Reader, *, rugged: bool = False) -> None:
    predictor, parameters = m.pick({p.__name__: p for p in predictors}, "predictor")(m)
    family = m.choose([*DISPERSED, *UNDISPERSED, "normal", "normal"], "likelihood")
    spread: Any = m.choose((0.3, 0.8))
    # A third axis beside a rugged one would cost too many cells.
    if family in DISPERSED and m.choose((False, True, True)) and len(parameters) + rugged < 3:
        parameters.append(spread := positive(m, "spread", spread))
    n = m.choose((15, 30, 60) if rugged else ROWS[len(parameters)], "n")
    if len(parameters) > 1:
        derive_functions(m, *parameters[:2])
        m.afterwards("curve", lambda: predictor(np.full(1, 0.8)))
    x = np.linspace(-1.5, 1.5, n)
    m.observe(n, lambda: (DISPERSED | UNDISPERSED)[family](m, predictor(x), spread))


def mixture(m: Reader) -> None:
    gap, lean = m.choose((0.5, 1.5, 3), "gap"), m.choose((0, 0.3), "lean")
    a, b = m.prior("a", d.NORMAL, -lean, 3, true=-gap), m.prior("b", d.NORMAL, lean, 3, true=gap)
    weight = m.choose((0.5, 0.45, 0.3), "weight")
    derive_functions(m, a, b)
    m.observe(m.choose((4, 10, 25, 60), "n"), lambda: (d.TWO_NORMALS, weight, a, b))


def boundary(m: Reader) -> None:
    form, n = m.choose(("limit", "near zero", "no events"), "form"), m.choose((3, 10, 50), "n")
    if form == "limit":
        a = m.prior("a", d.LOG_NORMAL, 1, 1, true=2, rugged=True)
        m.observe(n, lambda: (d.UNIFORM, 0, a))
    else:
        a = positive(m, "a", 0.01)
        m.observe(n, lambda: (d.NORMAL, a, 1) if form == "near zero" else (d.POISSON, a))


def conjugate_groups(counts: tuple[int, ...], m: Reader) -> None:
    pair, n = m.choose(("normal", "poisson", "binomial"), "pair"), m.choose(counts, "n")
    size = m.choose((1, 3, 10), "size")
    if pair == "normal":
        centred = m.choose((False, True), "centred")
        groups = ConjugateGroups(n, size, (d.NORMAL,), OUTCOMES["normal"], centred)
        m.effects(groups, real(m, "a", 1), positive(m, "b", m.choose((0.1, 0.5, 1.5), "sd")))
        return
    weight = m.prior("b", d.LOG_NORMAL, 1.5, 0.8, true=m.choose((2, 8), "weight"))
    if pair == "poisson":
        groups = ConjugateGroups(n, size, (d.GAMMA,), lambda _, x, k: (d.POISSON, k * x))
        m.effects(groups, weight, weight / positive(m, "a", 1))
    else:
        groups = ConjugateGroups(n, 2 * size, (d.BETA,), lambda _, x, k: (d.BINOMIAL, k, x))
        mean = m.prior("a", d.BETA, 2, 2, true=0.3)
        m.effects(groups, mean * weight, (1 - mean) * weight)


def _scale(m: Reader, trues: tuple[float, ...]) -> Any:
    """Its prior keeps it above the spacing of a grid of effects."""
    true = m.choose(trues, "sd")
    return m.prior("b", d.GAMMA, 4, 4 / true, true=true)


def gridded_groups(effects: dict[str, Spec], m: Reader) -> None:
    effect, outcome = m.pick(effects, "effect"), m.pick(OUTCOMES, "outcome")
    n, size = m.choose((5, 12, 30, 100, 300), "n"), m.choose((1, 4), "size")
    groups = GriddedGroups(n, size, effect, outcome, m.choose((False, True), "centred"))
    location = m.prior("a", d.NORMAL, 0, 1.5, true=0.3) if m.choose((False, True)) else 0.0
    m.effects(groups, location, _scale(m, (0.5, 1.2)))


def gaussian_effects(m: Reader) -> None:
    form = m.choose(("one way", "crossed", "nested", "walk", "autoregression"), "form")
    n, centred = m.choose((4, 8, 16), "n"), m.choose((False, True), "centred")
    rows, scales = np.arange(3 * n), [positive(m, "a", m.choose((0.2, 1), "sd"))]
    roots, indices = [np.eye(n)], [rows // 3]
    if form in ("walk", "autoregression"):
        lags = np.subtract.outer(rows, rows).clip(0)
        roots, indices = [np.tril((1.0 if form == "walk" else 0.7) ** lags)], [rows]
    elif form != "one way":
        index = rows % 3 if form == "crossed" else rows // 6
        roots, indices = [*roots, np.eye(index.max() + 1)], [*indices, index]
        scales.append(positive(m, "b", 0.7))
    m.effects(GaussianEffects(roots, indices, centred), 0.0, *scales, positive(m, "spread", 0.6))


def signal_in_groups(m: Reader) -> None:
    predictors = (unknown_sign, frequency, peak, change_point)
    predictor = m.pick({p.__name__: p for p in predictors}, "predictor")(m)[0]
    n, centred = m.choose((6, 12), "n"), m.choose((False, True), "centred")
    groups = GaussianEffects([np.eye(n)], [np.arange(3 * n) % n], centred)
    signal, noise = predictor(np.linspace(-1.5, 1.5, 3 * n)), m.choose((0.3, 0.8), "noise")
    m.effects(groups, signal, positive(m, "spread", 0.7), noise)


def walk(m: Reader) -> None:
    step = m.pick({"normal": (d.NORMAL,), "student": (d.STUDENT, 3)}, "step")
    field = Walk(m.choose((10, 20, 40), "n"), step, m.pick(OUTCOMES, "outcome"))
    m.effects(field, _scale(m, (0.4, 0.7)))


def _beside_covariates(m: Reader, design: Any, term_sd: float, a: Any, *, indicator: bool) -> None:
    n, count = len(design(np, np.ones(1))), m.choose((2, 8, 20), "covariates")
    covariates = np.c_[np.ones(n), np.random.default_rng(n).normal(size=(n, count - 1))]
    term = OptionalTerm(covariates, design, term_sd, indicator, m.choose((0.2, 0.5, 0.75), "idle"))
    m.effects(term, a, m.prior("spread", d.GAMMA, 4, 4, true=1))


def indicators(m: Reader) -> None:
    """The slopes' scale is a parameter, as that of random effects is."""
    form, n = m.choose(("one", "block", "random effects"), "form"), m.choose((40, 80), "n")
    columns = np.random.default_rng(0).normal(size=(n, 1 if form == "one" else 6))
    if form == "random effects":
        columns = np.eye(10)[np.arange(n) % 10]
    term_sd = m.choose((2, 10), "sd") if form == "one" else 1
    a = m.prior("a", d.GAMMA, *((2, 2) if form == "random effects" else (30, 30)), true=1)
    _beside_covariates(m, lambda _, a: a[..., None] * columns, term_sd, a, indicator=True)


def beyond_the_data(m: Reader) -> None:
    x = np.linspace(-1.5, 1.5, m.choose((40, 80), "n"))[:, None]
    designs = {
        "hinge": lambda lib, a: lib.maximum(x - a[..., None], 0),
        "step": lambda lib, a: 1 / (1 + lib.exp(10 * (a[..., None] - x))),
    }
    a = m.prior("a", d.NORMAL, 0, 1.5, true=0.3, rugged=True)
    _beside_covariates(m, m.pick(designs, "form"), m.choose((2, 10), "sd"), a, indicator=False)


def long_vector(m: Reader) -> None:
    signs = Signs(m.choose((30, 60), "n"), m.choose((1, 2), "unsettled"))
    m.effects(signs, m.prior("a", d.GAMMA, 100, 200, true=0.5))


# Each kind's share of a hundred models, and its recipe.
KINDS: dict[str, tuple[int, Callable[[Reader], None]]] = {
    "regular": (16, partial(regression, (constant, line, line))),
    "curved ridges": (10, partial(regression, (saturation, decay, banana))),
    "funnels": (6, partial(regression, (funnel, horseshoe))),
    "kinks": (7, partial(regression, (hinge, lasso))),
    "boundaries": (3, boundary),
    "several modes": (
        11,
        partial(regression, (unknown_sign, frequency, peak, change_point), rugged=True),
    ),
    "mixtures": (4, mixture),
    "conjugate effects": (10, partial(conjugate_groups, (3, 6, 15, 40, 150))),
    "thousands of effects": (3, partial(conjugate_groups, (1000, 2000))),
    "normal effects": (6, partial(gridded_groups, {"normal": (d.NORMAL,)})),
    "other effects": (4, partial(gridded_groups, EFFECTS)),
    "Gaussian fields": (6, gaussian_effects),
    "walks": (2, walk),
    "several modes in groups": (4, signal_in_groups),
    "indicators": (4, indicators),
    "beyond the data": (3, beyond_the_data),
    "long vectors": (1, long_vector),
}


def kind_of(seed: int, index: int) -> str:
    """Each hundred has every kind's share, in random order, so that any prefix is fair."""
    kinds = [kind for kind, (share, _) in KINDS.items() for _ in range(share)]
    block, place = divmod(index, len(kinds))
    return kinds[np.random.default_rng([seed, block]).permutation(len(kinds))[place]]


def generate(seed: int, index: int, kind: str | None = None) -> Problem:
    """Naming the ``kind`` keeps a model the same when the shares change."""
    kind = kind or kind_of(seed, index)
    return Problem(kind, KINDS[kind][1], (seed, index, 1))
