"""Whole fits through each part that leans on a version. `make smoke` runs them on more stacks."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from scipy import integrate, stats

import pymc_laplace as pml
from tests.fit.helpers import draws, fit, gap


@pytest.fixture(autouse=True)
def _no_compiler():
    with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"):
        yield


def evidence(model):
    attrs = fit(model)["diagnostics"].attrs
    assert not attrs["log_evidence_caveats"]
    return attrs["log_evidence"]


def test_fit_summary_and_questions():
    with pm.Model(coords={"shop": ["a", "b"]}) as model:
        rate = pm.Gamma("rate", 2, 1, dims="shop")
        pm.Poisson("y", rate, observed=pm.Data("counts", [3, 8]), dims="shop")
    result = fit(model, idata_kwargs={"log_likelihood": True})
    assert pml.summary(result).loc["rate[b]", "mean"] == pytest.approx(5, abs=0.02)
    assert result["log_likelihood"]["y"].shape == (4, 1000, 2)
    tail = pml.Laplace(model).sf("rate[a]", 6.0)
    assert tail == pytest.approx(stats.gamma(5, scale=0.5).sf(6), rel=0.02)


def test_lkj_covariance_has_mass_one():
    with pm.Model() as model:
        pm.LKJCholeskyCov("x", n=3, eta=2.0, sd_dist=pm.Gamma.dist(9, 9, shape=3))
    assert evidence(model) == pytest.approx(0, abs=0.02)


def test_lkj_correlation_has_mass_one_or_a_caveat():
    """On PyMC 6.2 its density lacks a Jacobian, and its mass is 1.06."""
    with pm.Model() as model:
        pm.LKJCorr("x", n=3, eta=4)
    attrs = fit(model)["diagnostics"].attrs
    assert bool(attrs["log_evidence_caveats"]) == (abs(attrs["log_evidence"]) > 0.02)


def test_scan():
    y = np.random.default_rng(0).normal(size=30)
    with pm.Model() as model:
        pm.GARCH11("y", pm.Gamma("omega", 4, 4), 0.2, 0.3, 1.0, observed=y)
    grid = np.linspace(0.01, 5, 2000)
    variance, log_density = np.ones_like(grid), stats.gamma(4, scale=0.25).logpdf(grid)
    for x in y:
        log_density += stats.norm(0, np.sqrt(variance)).logpdf(x)
        variance = grid + 0.2 * x**2 + 0.3 * variance
    assert evidence(model) == pytest.approx(
        np.log(np.trapezoid(np.exp(log_density), grid)), abs=0.02
    )


def test_sparse_factor_of_a_field():
    side, rng = 15, np.random.default_rng(0)
    cells, y = np.arange(side**2).reshape(side, side), rng.normal(size=side**2)
    edges = np.vstack([cells[:, :-1].ravel(), cells[:, 1:].ravel()])
    first, second = np.hstack([edges, [cells[:-1].ravel(), cells[1:].ravel()]])
    with pm.Model() as model:
        field = pm.Normal("field", 0, 3, shape=side**2)
        pm.Potential("smooth", -0.5 * pt.sum((field[first] - field[second]) ** 2))
        pm.Normal("y", field, 1, observed=y)
        pm.HalfNormal("spare")
    steps = np.eye(side**2)[first] - np.eye(side**2)[second]
    mean = np.linalg.solve(steps.T @ steps + np.eye(side**2) * 10 / 9, y)
    found = draws(fit(model, latent=["field"]), "field").reshape(-1, side**2).mean(axis=0)
    assert np.abs(found - mean).max() < 0.04


def test_ode_and_log_determinant():
    times = np.array([0.5, 1.0])
    decay = pm.ode.DifferentialEquation(lambda y, t, p: -p[0] * y[0], times, n_states=1, n_theta=1)
    with pm.Model() as model:
        rate = pm.Gamma("rate", 3, 3)
        pm.Normal("y", decay([1.0], [rate])[:, 0], 0.2, observed=[0.6, 0.4])
        pm.Potential("tilt", pt.linalg.slogdet(1e-200 * rate * (np.eye(2) + 0.5))[1] + 921)
    grid = np.linspace(0, 8, 4000)
    misfit = ((np.exp(-grid[:, None] * times) - [0.6, 0.4]) ** 2).sum(axis=1)
    cdf = integrate.cumulative_trapezoid(grid**4 * np.exp(-3 * grid - misfit / 0.08), initial=0)
    assert gap(fit(model), "rate", lambda x: np.interp(x, grid, cdf / cdf[-1])) < 0.01
