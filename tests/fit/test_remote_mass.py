"""Regions that hold real mass, but that no search from the highest peak would enter."""

import itertools

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_laplace as pml
from benchmarks.generated.recipes import generate
from tests.fit.helpers import attrs, draws, fit, moments
from tests.strict import assert_allclose


def _evidence(y, columns, scales):
    """Of a regression with unit noise, and independent normal priors about zero."""
    loadings = columns * scales
    return stats.multivariate_normal.logpdf(y, cov=np.eye(len(y)) + loadings @ loadings.T)


@pytest.mark.parametrize("n_indicators", [1, 2])
def test_whether_a_predictor_belongs(n_indicators):
    rng = np.random.default_rng(5)
    x, n_fixed = rng.normal(size=(90, 7 + n_indicators)), 7
    noise = rng.normal(size=90)
    noise -= x @ np.linalg.lstsq(x, noise, rcond=None)[0]
    y = x @ np.r_[np.ones(n_fixed), np.full(n_indicators, 0.33)] + noise
    with pm.Model() as model:
        z, b = pm.Bernoulli("z", 0.5, shape=n_indicators), pm.Normal("b", 0, 10, shape=x.shape[1])
        pm.Normal("y", x @ (b * pt.concatenate([np.ones(n_fixed), z])), 1, observed=y)
    states = np.array(list(itertools.product((0, 1), repeat=n_indicators)))
    evidences = [_evidence(y, x, 10 * np.r_[np.ones(n_fixed), state]) for state in states]
    exact = special.softmax(evidences) @ states
    assert ((exact > 0.15) & (exact < 0.85)).all()
    assert_allclose(moments(fit(model), "z")[:, 0], exact, atol=0.025)


@pytest.mark.parametrize("grouped", [False, True])
def test_a_hinge_beside_other_coefficients_may_lie_beyond_the_data(grouped):
    rng = np.random.default_rng(2)
    x = rng.uniform(0, 10, 120)
    others = np.eye(12)[np.arange(120) % 12] if grouped else rng.normal(size=(120, 8))
    fixed = np.column_stack([np.ones(120), x, others])
    noise = rng.normal(size=120)
    noise -= fixed @ np.linalg.lstsq(fixed, noise, rcond=None)[0]
    y = others @ rng.normal(size=others.shape[1]) + noise + 0.2 * np.maximum(x - 5, 0)
    with pm.Model() as model:
        knot, slope = pm.Normal("knot", 5, 5), pm.Normal("slope", 0, 10)
        scale = pm.Gamma("scale", 1e4, 1e4) if grouped else 1
        rest = pm.Normal("a", 0, 5) + others @ pm.Normal("b", 0, scale, shape=others.shape[1])
        pm.Normal("y", rest + slope * pt.maximum(x - knot, 0), 1, observed=y)
    knots, scales = np.linspace(-20, 30, 501), np.r_[10, 5, np.ones(others.shape[1])]
    columns = (np.column_stack([np.maximum(x - k, 0), np.ones(120), others]) for k in knots)
    mass = special.softmax([_evidence(y, c, scales) for c in columns] - (knots - 5) ** 2 / 50)
    assert 0.01 < mass[knots > 9.05].sum() < 0.9
    found = (draws(fit(model), "knot")[:, None] < knots + 0.05).mean(axis=0)
    assert_allclose(found, mass.cumsum(), atol=0.03)


def test_one_element_of_a_long_vector_has_a_second_mode():
    y, x = np.full(40, 0.2), np.linspace(-15, 15, 3001)
    y[27], nu = 7.0, np.where(np.arange(40) == 27, 2, 50)
    with pm.Model() as model:
        pm.StudentT(
            "y", nu=nu, mu=pm.StudentT("a", nu=nu, sigma=0.3, shape=40), sigma=0.3, observed=y
        )
    mass = special.softmax(stats.t.logpdf(x, 2, 0, 0.3) + stats.t.logpdf(7, 2, x, 0.3))
    assert_allclose((draws(fit(model), "a")[:, 27] > 3.5).mean(), mass[x > 3.5].sum(), atol=0.03)


@pytest.mark.parametrize("count", [2, 3])
def test_elements_with_two_modes_each_give_every_combination(count):
    """The likelihood ignores the sign, so the prior sets its odds: exp(2 × 0.1 × |x|)."""
    roots = np.linspace(2, 4, 60)
    y = roots**2 + 0.5 * np.random.default_rng(1).normal(size=60)
    with pm.Model() as model:
        x = pm.Normal("x", np.where(np.arange(60) < count, 0.1, roots), 1)
        pm.Normal("y", x**2, pm.LogNormal("noise", -0.7, 0.3), observed=y)
    found = draws(fit(model), "x")[:, :count]
    negative = special.expit(-0.2 * np.abs(found)).mean(axis=0)
    assert_allclose((found < 0).mean(axis=0), negative, atol=0.03)
    assert_allclose((found < 0).all(axis=1).mean(), negative.prod(), atol=0.02)


def test_mirror_modes_get_equal_mass_and_the_mode_is_one_of_them():
    rng = np.random.default_rng(0)
    y = np.r_[rng.normal(-2.5, 1, 90), rng.normal(2.5, 1, 60)]
    with pm.Model() as model:
        mu = pm.Normal("mu", 0, 5, shape=2)
        pm.NormalMixture("y", pm.Dirichlet("w", np.ones(2)), mu, 1, observed=y)
    found = draws(fit(model), "mu")
    assert_allclose((found[:, 0] < found[:, 1]).mean(), 0.5, atol=0.03)
    mode = pml.Laplace(model).mode
    assert_allclose(np.sort(mode["mu"]), [y[:90].mean(), y[90:].mean()], atol=0.15)


def test_all_subjects_may_swap_two_rates_together():
    """The likelihood is symmetric in the two, so the priors of their means set the odds."""
    rng, t = np.random.default_rng(1), np.linspace(0.2, 6, 10)
    rates = np.exp(np.array([-1.0, 1.0]) + 0.1 * rng.normal(size=(10, 2)))
    y = np.exp(-rates[:, :, None] * t).sum(axis=1) + 0.01 * rng.normal(size=(10, 10))
    with pm.Model() as model:
        mu = pm.Normal("mu", [-0.25, 0.25], 1)
        own = pt.exp(pm.Normal("log_rate", mu, pm.HalfNormal("tau", 0.2), shape=(10, 2)))
        pm.Normal("y", pt.exp(-own[:, :, None] * t).sum(axis=1), 0.01, observed=y)
    found = draws(fit(model), "mu")
    exact = special.expit(-0.5 * np.diff(np.log(rates).mean(axis=0))[0])
    assert_allclose((found[:, 0] > found[:, 1]).mean(), exact, atol=0.03)


def test_a_curve_computed_from_the_draws_has_the_right_spread():
    """The two parameters lie on a bent ridge, across which the data fix the curve."""
    dose = np.repeat([0.2, 0.5, 1, 2], 3)
    y = 10 * dose / (3 + dose) + 0.25 * np.random.default_rng(0).normal(size=12)
    with pm.Model() as model:
        top, half = pm.LogNormal("top", 2, 1), pm.LogNormal("half", 1, 1)
        pm.Normal("y", top * dose / (half + dose), 0.25, observed=y)
    a, b = np.meshgrid(np.linspace(0, 7, 900), np.linspace(-2, 6, 900))
    curves = np.exp(a)[..., None] * dose / (np.exp(b)[..., None] + dose)
    log_prior = -((a - 2) ** 2 + (b - 1) ** 2) / 2
    mass = special.softmax(log_prior - 8 * ((y - curves) ** 2).sum(axis=2)).ravel()
    exact = np.sqrt(np.diag(np.cov(curves.reshape(-1, 12).T, aweights=mass, ddof=0)))
    result = fit(model)
    found = draws(result, "top")[:, None] * dose / (draws(result, "half")[:, None] + dose)
    assert attrs(result)["verdict"] == "ok"
    assert_allclose(found.std(axis=0), exact, rtol=0.06)


def test_a_part_of_a_mixture_counts_no_mass_beyond_its_border():
    """The mean of the groups is the square of a, and the design of one sign reaches the other."""
    found = draws(fit(generate(8, 31).build(), random_seed=31), "a")
    assert_allclose((found > 0).mean(), 0.5, atol=0.04)
