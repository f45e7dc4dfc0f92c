"""The generated models of the calibration benchmark. Each has at most three parameters to grid."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from benchmarks import laws
from benchmarks.laws import CAUCHY, GAMMA, HALF_CAUCHY, HALF_NORMAL, LOG_NORMAL, NORMAL, Law
from benchmarks.problem import Problem, Reader

Spec = tuple[Any, ...]  # a law, then its parameters

PROBLEMS: dict[str, Problem] = {}


def recipe(
    kind: str, sizes: Sequence[int], **variants: tuple[Any, ...]
) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Register a problem for each sample size and each named tuple of leading arguments."""

    def register(write: Callable[..., None]) -> Callable[..., None]:
        for label, arguments in (variants or {"": ()}).items():
            for n in sizes:
                name = "-".join(filter(None, (write.__name__, label, f"n{n}")))
                PROBLEMS[name] = Problem(name, kind, partial(write, *arguments), n)
        return write

    return register


# Regular models, which are hard only where the sample is tiny


@recipe(
    "one parameter",
    (3, 8, 25, 100),
    poisson=((GAMMA, 0.5, 0.1), lambda t: (laws.POISSON, t), 2),
    exponential=((HALF_CAUCHY, 2), lambda t: (laws.EXPONENTIAL, t), 2),
    variance=((laws.INVERSE_GAMMA, 1, 1), lambda t: (NORMAL, 0, t**0.5), 2),
    gamma_shape=((LOG_NORMAL, 0, 2), lambda t: (GAMMA, t, 1), 2),
    weibull_shape=((laws.EXPONENTIAL, 0.3), lambda t: (laws.WEIBULL, t, 1), 2),
    pareto_index=((HALF_NORMAL, 5), lambda t: (laws.PARETO, t, 1), 2),
    student_nu=((GAMMA, 2, 0.1), lambda t: (laws.STUDENT, t, 0, 1), 2),
    binomial=((laws.BETA, 0.5, 0.5), lambda t: (laws.BINOMIAL, 2, t), 0.2),
    geometric=((laws.UNIFORM, 0, 1), lambda t: (laws.GEOMETRIC, t), 0.4),
)
def single(prior: Spec, family: Callable[[Any], Spec], true: float, m: Reader) -> None:
    m.observe(*family(m.prior("t", *prior, true=true)))


@recipe(
    "two parameters",
    (3, 6, 20, 80),
    normal=(NORMAL, (HALF_CAUCHY, 2)),
    logistic=(laws.LOGISTIC, (HALF_NORMAL, 5)),
    gumbel=(laws.GUMBEL, (LOG_NORMAL, 0, 1.5)),
    log_normal=(LOG_NORMAL, (laws.EXPONENTIAL, 0.5)),
)
@recipe("kinks", (3, 4, 9, 30), laplace=(laws.LAPLACE, (HALF_NORMAL, 3)))
@recipe("heavy tails", (3, 4, 6, 20), cauchy=(CAUCHY, (HALF_CAUCHY, 1)))
def location_scale(family: Law, prior: Spec, m: Reader) -> None:
    m.observe(family, m.prior("mu", NORMAL, 0, 10, true=1), m.prior("sigma", *prior, true=0.8))


@recipe(
    "two parameters",
    (3, 6, 15, 50),
    gamma=(GAMMA, (HALF_CAUCHY, 3)),
    weibull=(laws.WEIBULL, (LOG_NORMAL, 0, 1.5)),
    beta=(laws.BETA, (laws.EXPONENTIAL, 0.1)),
    negative_binomial=(laws.NEGATIVE_BINOMIAL, (GAMMA, 1.5, 0.2)),
)
def two_positive(family: Law, prior: Spec, m: Reader) -> None:
    a, b = m.prior("a", *prior, true=3), m.prior("b", *prior, true=1.5)
    m.derive("ratio", a / b)
    m.observe(family, a, b)


@recipe(
    "two parameters",
    (5, 12, 30, 80),
    logistic=(lambda m, eta: (laws.BINOMIAL, 1, m.expit(eta)),),
    poisson=(lambda m, eta: (laws.POISSON, m.math.exp(eta)),),
    exponential=(lambda m, eta: (laws.EXPONENTIAL, m.math.exp(-eta)),),
)
def glm(family: Callable[[Reader, Any], Spec], m: Reader) -> None:
    a, b = m.prior("a", NORMAL, 0, 3, true=0.3), m.prior("b", laws.STUDENT, 7, 0, 2.5, true=0.8)
    m.observe(*family(m, a + b * m.x))


@recipe("three parameters", (4, 8, 25), normal=((NORMAL,),), student=((laws.STUDENT, 3),))
def regression(family: Spec, m: Reader) -> None:
    a, b = m.prior("a", NORMAL, 0, 5, true=1), m.prior("b", NORMAL, 0, 5, true=-0.7)
    m.observe(*family, a + b * m.x, m.prior("sigma", HALF_CAUCHY, 1, true=0.6))


@recipe("three parameters", (5, 20))
def heteroscedastic(m: Reader) -> None:
    a, b = m.prior("a", NORMAL, 0, 2, true=0), m.prior("b", NORMAL, 0, 1, true=0.6)
    m.observe(NORMAL, m.prior("mu", NORMAL, 0, 5, true=1), m.math.exp(a + b * m.x))


# Conjugate hierarchies


@recipe(
    "hierarchies",
    (3, 6, 15),
    centred_weak=(laws.CENTRED_GROUPS, 0.2),
    centred_strong=(laws.CENTRED_GROUPS, 3),
    non_centred_weak=(laws.NON_CENTRED_GROUPS, 0.2),
    non_centred_strong=(laws.NON_CENTRED_GROUPS, 3),
)
def normal_groups(pair: laws.Conjugate, spread: float, m: Reader) -> None:
    mu, tau = m.prior("mu", NORMAL, 0, 5, true=1), m.prior("tau", HALF_CAUCHY, 2, true=spread)
    m.groups(pair, mu, tau, 1)


@recipe("hierarchies", (4, 12), sparse=(1,), rich=(10,))
def poisson_groups(exposure: int, m: Reader) -> None:
    a, mean = m.prior("a", LOG_NORMAL, 1, 0.7, true=2), m.prior("mean", GAMMA, 2, 1, true=1)
    m.groups(laws.POISSON_GROUPS, a, a / mean, exposure)


@recipe("hierarchies", (4, 12), sparse=(2,), rich=(20,))
def binomial_groups(trials: int, m: Reader) -> None:
    p, k = m.prior("p", laws.BETA, 2, 2, true=0.3), m.prior("k", LOG_NORMAL, 2.5, 0.7, true=10)
    m.groups(laws.BINOMIAL_GROUPS, p * k, (1 - p) * k, trials)


# Models chosen to be hard


@recipe("heavy tails", (3, 6, 15), cauchy=((CAUCHY, 0, 2.5),), wide_normal=((NORMAL, 0, 30),))
def separation(prior: Spec, m: Reader) -> None:
    a, b = m.prior("a", NORMAL, 0, 2, true=0), m.prior("b", *prior, true=12)
    m.observe(laws.BINOMIAL, 1, m.expit(a + b * m.x))


@recipe("heavy tails", (4, 20))
def no_overdispersion(m: Reader) -> None:
    mu, alpha = m.prior("mu", GAMMA, 2, 0.5, true=4), m.prior("alpha", HALF_CAUCHY, 5, true=200)
    m.observe(laws.NEGATIVE_BINOMIAL, mu, alpha)


@recipe("curved ridges", (3, 10, 40), gentle=(0.3,), sharp=(1.5,))
def banana(bend: float, m: Reader) -> None:
    a, b = m.prior("a", NORMAL, 0, 1, true=0.5), m.prior("b", NORMAL, 0, 2, true=-0.5)
    m.observe(NORMAL, b + bend * a**2, 1)


@recipe("curved ridges", (3, 8, 20), signed=((NORMAL, 0.3, 1.5),), positive=((HALF_NORMAL, 2),))
def product(prior: Spec, m: Reader) -> None:
    m.observe(NORMAL, m.prior("a", *prior, true=1) * m.prior("b", *prior, true=1), 1)


@recipe("curved ridges", (4, 10, 25))
def saturation(m: Reader) -> None:
    top, half = m.prior("top", HALF_NORMAL, 10, true=4), m.prior("half", HALF_CAUCHY, 2, true=3)
    dose = m.x + 1.6
    m.observe(NORMAL, top * dose / (half + dose), m.prior("sigma", HALF_NORMAL, 1, true=0.4))


@recipe("curved ridges", (6, 20))
def skewed(m: Reader) -> None:
    shape, mu = m.prior("shape", NORMAL, 0, 3, true=2), m.prior("mu", NORMAL, 0, 3, true=0)
    m.observe(laws.SKEW_NORMAL, shape, mu, 1)


@recipe("funnels", (3, 12, 40), shallow=(1, 0), deep=(3, 0), deep_with_signal=(3, 2))
def funnel(depth: float, signal: float, m: Reader) -> None:
    v = m.prior("v", NORMAL, 0, depth, true=0)
    m.observe(NORMAL, m.prior("t", NORMAL, 0, m.math.exp(v / 2), true=signal), 2)


@recipe("funnels", (3, 15), noise=(0,), signal=(1,))
def horseshoe(signal: float, m: Reader) -> None:
    scale, z = m.prior("scale", HALF_CAUCHY, 0.3, true=1), m.prior("z", NORMAL, 0, 1, true=signal)
    m.derive("effect", scale * z)
    m.observe(NORMAL, scale * z, 1)


@recipe("several modes", (3, 10, 40), even=(0,), uneven=(1,), lopsided=(4,))
def unknown_sign(lean: float, m: Reader) -> None:
    m.observe(NORMAL, m.prior("t", NORMAL, lean, 2, true=1.5) ** 2, 1)


@recipe("several modes", (4, 10, 25), close=(0.5,), apart=(2.5,))
def label_switching(gap: float, m: Reader) -> None:
    a, b = m.prior("a", NORMAL, -0.2, 3, true=-gap), m.prior("b", NORMAL, 0.2, 3, true=gap)
    m.observe(laws.TWO_NORMALS, 0.45, a, b)


@recipe("several modes", (4, 8, 25))
def frequency(m: Reader) -> None:
    omega = m.prior("omega", laws.UNIFORM, 0, 15, true=4)
    m.observe(NORMAL, m.prior("height", HALF_NORMAL, 2, true=1) * m.math.sin(omega * m.x), 0.7)


@recipe("several modes", (3, 5), near=(4,), far=(8,))
def prior_conflict(distance: float, m: Reader) -> None:
    m.observe(CAUCHY, m.prior("t", NORMAL, 0, 1.3, true=distance), 1)


@recipe("kinks", (3, 8, 20), null=(0,), small=(0.5,))
def lasso(signal: float, m: Reader) -> None:
    a, b = (m.prior(name, laws.LAPLACE, 0, 0.3, true=signal) for name in "ab")
    m.observe(NORMAL, a + b * m.x, 1)


@recipe("kinks", (5, 12, 40))
def hinge(m: Reader) -> None:
    knot, slope = m.prior("knot", NORMAL, 0, 1, true=0.2), m.prior("slope", NORMAL, 1, 2, true=1.5)
    m.observe(NORMAL, slope * m.math.maximum(m.x - knot, 0), 0.5)


@recipe("boundaries", (3, 10, 50))
def uniform_limit(m: Reader) -> None:
    m.observe(laws.UNIFORM, 0, m.prior("limit", LOG_NORMAL, 1, 1, true=2))


@recipe("boundaries", (3, 10, 25), transformed=({},), raw=({"default_transform": None},))
def mean_near_zero(options: dict[str, Any], m: Reader) -> None:
    m.observe(NORMAL, m.prior("t", HALF_NORMAL, 2, true=0.01, **options), 1)


@recipe("boundaries", (3, 30))
def no_events(m: Reader) -> None:
    m.observe(laws.POISSON, m.prior("rate", GAMMA, 0.3, 0.01, true=1e-4))


@recipe("ratios", (4, 12, 50), flat=(0.15,), steep=(1.5,))
def crossing(slope: float, m: Reader) -> None:
    a, b = m.prior("a", NORMAL, 0, 5, true=0.8), m.prior("b", NORMAL, 0, 5, true=slope)
    m.derive("root", -a / b)
    m.observe(NORMAL, a + b * m.x, 1)


@recipe("ratios", (4, 10, 30))
def dose_response(m: Reader) -> None:
    a, b = m.prior("a", NORMAL, 0, 5, true=0.4), m.prior("b", NORMAL, 0, 5, true=0.7)
    m.derive("ld50", -a / b)
    m.observe(laws.BINOMIAL, 4, m.expit(a + b * m.x))


@recipe("ratios", (3, 15, 60))
def variation(m: Reader) -> None:
    mu, sigma = m.prior("mu", NORMAL, 0, 5, true=0.5), m.prior("sigma", HALF_NORMAL, 3, true=1)
    m.derive("cv", sigma / mu)
    m.derive("mu_squared", mu**2)
    m.observe(NORMAL, mu, sigma)
