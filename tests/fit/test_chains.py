"""Markov chains as the last repair: right where they mix, and refused where they do not."""

import types

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_laplace as pml
from pymc_laplace._api import session
from pymc_laplace._core.fit import routes as fit_routes
from pymc_laplace._core.problem import progress
from tests.fit.helpers import attrs, diagnostic, draws, fit, gap, grid_cdf, notes, routes
from tests.strict import assert_array_equal


@pytest.fixture
def chains_alone(monkeypatch):
    monkeypatch.setattr(fit_routes, "ROUTES", ())
    monkeypatch.setattr(fit_routes, "mixture_of_modes", lambda *arguments: None)


@pytest.fixture(scope="module")
def laplace_effects():
    """With the exact CDF of the scale: a Laplace convolved with a normal has a closed form."""
    rng = np.random.default_rng(0)
    y = rng.laplace(0, 1, 60) + 0.5 * rng.normal(size=60)
    with pm.Model() as model:
        effect = pm.Laplace("effect", 0, pm.HalfNormal("scale", 2), shape=60)
        pm.Normal("y", effect, 0.5, observed=y)
    b = np.linspace(0.3, 3, 600)[:, None]
    sides = [s * y / b + special.log_ndtr(-s * y / 0.5 - 0.5 / b) for s in (1, -1)]
    log_likelihood = (np.logaddexp(*sides) + 0.125 / b**2 - np.log(b)).sum(axis=1)
    log_density = log_likelihood + stats.halfnorm.logpdf(b[:, 0], scale=2)
    return model, grid_cdf(b[:, 0], special.softmax(log_density)), fit(model)


def test_effects_with_a_kink_are_answered_by_chains(laplace_effects):
    _, of_scale, result = laplace_effects
    assert routes(result, "scale") == {"chains"}
    assert gap(result, "scale", of_scale) < 0.02
    assert 0.005 < diagnostic(result, "effect", "cdf_error").max() < 0.03
    assert "Markov chains" in repr(pml.summary(result))
    assert np.isfinite(np.asarray(result["marginals"]["effect"])).all()
    assert attrs(result)["log_evidence_error"] == np.inf


def test_a_seed_fixes_the_chains(laplace_effects):
    model, _, result = laplace_effects
    assert_array_equal(draws(fit(model), "effect"), draws(result, "effect"))


def test_a_named_method_never_uses_chains(laplace_effects):
    with pytest.raises(pml.LaplaceError, match="inner solve"):
        fit(laplace_effects[0], method="tierney-kadane")


@pytest.mark.parametrize("units", [1e-4, 1e4])
def test_cold_chains_find_any_units_and_correlations(chains_alone, units):
    covariance = units**2 * 0.99 ** np.abs(np.subtract.outer(np.arange(20), np.arange(20)))
    with pm.Model() as model:
        pm.MvNormal("x", np.full(20, 5 * units), covariance, initval=np.zeros(20))
    result = fit(model)
    assert max(gap(result, "x", stats.norm(5 * units, units).cdf, k) for k in range(20)) < 0.03


def test_cold_chains_respect_a_wall(chains_alone):
    with pm.Model() as model:
        x = pm.Normal("x", shape=3, initval=np.ones(3))
        pm.Potential("walls", pt.switch(x > 0, 0, -np.inf))
    result = fit(model)
    assert draws(result, "x").min() > 0
    assert gap(result, "x", stats.halfnorm.cdf, 0) < 0.025


def test_chains_on_separate_modes_are_no_answer(chains_alone):
    with pm.Model() as model:
        pm.Normal("y", pm.Normal("x", 0.5, 1) ** 2, 0.1, observed=4.0)
    with pytest.raises(pml.LaplaceError, match="did not mix in x"):
        fit(model)


def test_chains_in_a_funnel_are_right_or_say_so(chains_alone, monkeypatch):
    monkeypatch.setattr("pymc_laplace._core.fit.from_chains.URGENCY", 1)
    with pm.Model() as model:
        pm.Normal("x", 0, pt.exp(pm.Normal("v", 0, 3) / 2), shape=9)
    with pytest.raises(pml.LaplaceError, match="funnel"):
        fit(model)


def test_many_outer_coordinates_go_to_chains_first():
    y = np.random.default_rng(1).normal(size=(27, 6))
    with pm.Model() as model:
        scales = pt.stack([pm.HalfNormal(f"s{k}") for k in range(len(y))])
        effects = pm.Normal("z", shape=(len(y), 3)) * scales[:, None]
        pm.Normal("y", effects.repeat(2, axis=1), 1, observed=y)
    s = np.linspace(1e-4, 5, 1000)
    means = y[0].reshape(3, 2).mean(axis=1)[:, None]
    density = stats.norm.pdf(means, 0, np.sqrt(s**2 + 0.5)).prod(axis=0) * stats.norm.pdf(s)
    result = fit(model)
    assert routes(result, "s0") == {"chains"} and "Another route" not in notes(result)
    assert gap(result, "s0", grid_cdf(s, density)) < 0.025


@pytest.fixture
def trading_scales(monkeypatch):
    """Only the sum of two variances is known, and following that ridge is made to look dear."""
    monkeypatch.setattr("pymc_laplace._core.nested.design.placement.AWKWARD_SOLVES", 10**9)
    monkeypatch.setattr("pymc_laplace._core.nested.design.placement.AMPLE_SOLVES", 10**9)
    y = np.random.default_rng(2).normal(0, 1.5, 60)
    with pm.Model() as model:
        effects = pm.Normal("z", shape=len(y)) * pm.HalfNormal("between")
        pm.Normal("y", effects, pm.LogNormal("within", 0, 0.5), observed=y)
    s = np.linspace(1e-3, 4, 400)
    likelihood = stats.norm.pdf(y[:, None, None], 0, np.hypot(s[:, None], s)).prod(axis=0)
    return model, grid_cdf(s, stats.norm.pdf(s) * (likelihood @ stats.lognorm.pdf(s, 0.5)))


def test_chains_go_before_an_awkward_design_that_would_cost_more(trading_scales):
    model, truth = trading_scales
    result = fit(model)
    assert routes(result, "between") == {"chains"} and gap(result, "between", truth) < 0.03


def test_the_design_is_taken_up_again_if_those_chains_fail(trading_scales, monkeypatch):
    monkeypatch.setattr(fit_routes, "cold_chains", lambda *arguments: None)
    model, truth = trading_scales
    result = fit(model)
    assert routes(result, "between") == {"nested"} and gap(result, "between", truth) < 0.03


def test_a_remembered_design_does_not_change_the_route(trading_scales):
    laplace = pml.Laplace(trading_scales[0])
    laplace.log_evidence(method="laplace")
    assert routes(laplace.fit(random_seed=1, progressbar=False), "between") == {"chains"}


@pytest.mark.parametrize("stage", ["Repairing", "Finding the mode"])
def test_the_time_limit_returns_the_best_so_far_or_refuses(monkeypatch, stage):
    """The clock is made to pass the limit as a stage begins."""
    stages = []
    clock = types.SimpleNamespace(monotonic=lambda: 1e6 * (stage in stages))
    monkeypatch.setattr(progress, "time", clock)
    monkeypatch.setattr(session, "reporting_to", lambda _: progress.reporting_to(stages.append))
    with pm.Model() as model:
        pm.Normal("b", pm.Normal("a") ** 2, 0.3)
    if stage == "Repairing":
        with pytest.warns(pml.ApproximationWarning, match="CDF error"):
            assert "reached max_seconds=5" in notes(fit(model, max_seconds=5))
    else:
        with pytest.raises(pml.LaplaceError, match="within max_seconds=5"):
            fit(model, max_seconds=5)
