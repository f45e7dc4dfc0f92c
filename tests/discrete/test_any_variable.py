"""Variables built from PyMC's distributions and wrappers, in each role, against SciPy's laws.

Each has a binary parent. With data below it, it is fitted or summed; without, it is drawn forward.
A law is a set of points with their masses: the support of a count, or a fine grid of quantiles.
"""

import warnings

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import assume, example, given, settings
from hypothesis import strategies as st
from scipy import stats

import pymc_laplace as pml
from pymc_laplace._compat import USES_DATATREE
from tests.fit.helpers import attrs, draws, fit, moments

LOWER, UPPER, SEEN, NOISE = 1, 4, 2.5, 1.5
DRAW_NOISE = 0.045  # Of a CDF from 2,000 independent draws, exceeded once in a thousand.

# For a parameter t of 1 or 2: PyMC's arguments, and SciPy's law.
BASES = {
    "Bernoulli": (lambda t: {"p": t / 3}, lambda t: stats.bernoulli(t / 3)),
    "Binomial": (lambda t: {"n": 6, "p": t / 3}, lambda t: stats.binom(6, t / 3)),
    "BetaBinomial": (lambda t: {"n": 6, "alpha": t, "beta": 2}, lambda t: stats.betabinom(6, t, 2)),
    "DiscreteUniform": (
        lambda t: {"lower": -1, "upper": pt.cast(3 * t, "int64")},
        lambda t: stats.randint(-1, 3 * t + 1),
    ),
    "Poisson": (lambda t: {"mu": 2 * t}, lambda t: stats.poisson(2 * t)),
    "Geometric": (lambda t: {"p": t / 4}, lambda t: stats.geom(t / 4)),
    "NegativeBinomial": (lambda t: {"n": 3, "p": t / 3}, lambda t: stats.nbinom(3, t / 3)),
    "Normal": (lambda t: {"mu": t, "sigma": 2}, lambda t: stats.norm(t, 2)),
    "Logistic": (lambda t: {"mu": t, "s": 1}, lambda t: stats.logistic(t)),
    "Gamma": (lambda t: {"alpha": 3, "beta": t}, lambda t: stats.gamma(3, scale=1 / t)),
    "Weibull": (lambda t: {"alpha": 2, "beta": 2 * t}, lambda t: stats.weibull_min(2, 0, 2 * t)),
    "Uniform": (lambda t: {"lower": 0, "upper": 4 + t}, lambda t: stats.uniform(0, 4 + t)),
}


def _is_count(base):
    return hasattr(BASES[base][1](1), "pmf")


def _dist(base, t, **options):
    return getattr(pm, base).dist(**BASES[base][0](t), **options)


def _law(base, t):
    law = BASES[base][1](t)
    if _is_count(base):
        return np.arange(-5.0, 200), law.pmf(np.arange(-5, 200))
    return law.ppf(np.arange(0.5, 4000) / 4000), np.full(4000, 1 / 4000)


# Each wrapper builds the variable, and returns it with its law as a function of t.


def plain(base, t):
    return getattr(pm, base)("x", **BASES[base][0](t)), lambda t: _law(base, t)


def truncated(base, t):
    def law(t):
        points, masses = _law(base, t)
        masses = masses * ((points >= LOWER) & (points <= UPPER))
        return points, masses / masses.sum()

    return pm.Truncated("x", _dist(base, t), LOWER, UPPER), law


def censored(base, t):
    x = pm.Censored("x", _dist(base, t), None, UPPER)
    return x, lambda t: (_law(base, t)[0].clip(max=UPPER), _law(base, t)[1])


def mixture(base, t):
    def law(t):
        points, masses = np.stack([_law(base, t), _law(base, 2)], axis=1)
        return points.ravel(), (masses * [[0.7], [0.3]]).ravel()

    return pm.Mixture("x", [0.7, 0.3], [_dist(base, t), _dist(base, pt.constant(2.0))]), law


def from_a_graph(base, t):
    x = pm.CustomDist("x", t, dist=lambda t, size: _dist(base, t, size=size))
    return x, lambda t: _law(base, t)


def rounded(base, t):
    assume(not _is_count(base))  # PyMC 5 gives a rounded count the wrong density.
    x = pm.CustomDist("x", t, dist=lambda t, size: pt.floor(_dist(base, t, size=size)))
    return x, lambda t: (np.floor(_law(base, t)[0]), _law(base, t)[1])


def from_functions(base, t):
    x = pm.CustomDist(
        "x",
        t,
        logp=lambda x, t: pm.logp(_dist(base, t), x),
        random=lambda t, rng, size: BASES[base][1](t).rvs(size, rng),
        dtype="int64" if _is_count(base) else "float64",
        initval=1,
    )
    return x, lambda t: _law(base, t)


def labelled(base, t):
    assume(USES_DATATREE)
    import pymc.dims as pmd

    assume(hasattr(pmd, base))
    pm.modelcontext(None).add_coords({"a": [0], "b": [0]})
    arguments = BASES[base][0](pt.reshape(t, (1, 1)))
    arguments = {
        k: pmd.as_xtensor(x, ("a", "b")) if np.ndim(x) else x for k, x in arguments.items()
    }
    x = getattr(pmd, base)("x", **arguments, dims=("b", "a"))
    return x.values.sum(), lambda t: _law(base, t)


def missing(base, t):
    """Of a mixture, which PyMC cannot split. The observed element does not depend on t."""
    pair = _dist(base, pt.stack([t, 2.0]))
    x = pm.Mixture("x", [0.5, 0.5], [pair, pair], observed=np.ma.masked_array([1, 1], [1, 0]))
    return x[0], lambda t: _law(base, t)


WRAPPERS = [
    plain, truncated, censored, mixture, from_a_graph, rounded, from_functions, labelled, missing
]  # fmt: skip


def check(base, wrapper, has_data):
    with warnings.catch_warnings(), pm.Model() as model:
        warnings.simplefilter("ignore")
        try:
            x, law = wrapper(base, 1.0 + pm.Bernoulli("parent", 0.4))
            model.logp()
        except (NotImplementedError, RuntimeError):  # PyMC itself has no such density.
            assume(False)
        if has_data:
            pm.Normal("y", x, NOISE, observed=SEEN)
        if (base, wrapper, has_data) == ("BetaBinomial", censored, True):
            # PyMC's CDF of it is a sum whose length is the value.
            with pytest.raises(pml.LaplaceError, match="shape of an array"):
                fit(model)
            return
        result = fit(model, 500, functions={"value": x})
    if attrs(result)["verdict"] != "ok":
        assert wrapper is censored and not _is_count(base) and has_data, attrs(result)["reasons"]
        assert "point mass" in " ".join(attrs(result)["reasons"])
        return
    points, masses = np.stack([law(1), law(2)], axis=1)
    masses = masses * [[0.6], [0.4]] * (stats.norm.pdf(SEEN, points, NOISE) if has_data else 1)
    masses /= masses.sum()
    assert abs(moments(result, "parent")[0] - masses[1].sum()) < DRAW_NOISE
    values, at = draws(result, "value")[:, None], np.linspace(-3, 12, 61)
    exact = masses.ravel() @ (points.reshape(-1, 1) <= at)
    assert np.abs((values <= at).mean(axis=0) - exact).max() < DRAW_NOISE


@settings(max_examples=16, deadline=None, derandomize=True, database=None)
@given(st.sampled_from(sorted(BASES)), st.sampled_from(WRAPPERS), st.booleans())
@example("Geometric", truncated, True)
@example("Gamma", rounded, True)
@example("Normal", censored, True)
def test_it_is_right_or_says_why_not(base, wrapper, has_data):
    check(base, wrapper, has_data)
