"""Markov chains are right where they mix, and refused where they do not."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_laplace as pml
from benchmarks.generated.recipes import generate
from pymc_laplace._core.chains.trace import Run
from pymc_laplace._core.fit.chain_sample import ChainSample
from pymc_laplace._model.model import Binding, ModelGraphs
from tests.fit.helpers import attrs, diagnostic, draws, fit, gap, grid_cdf, routes, use_only
from tests.strict import assert_array_equal


@pytest.fixture
def chains_alone(monkeypatch):
    use_only(monkeypatch, "chains")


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


def test_chains_in_a_funnel_are_right_or_say_so(chains_alone):
    with pm.Model() as model:
        pm.Normal("x", 0, pt.exp(pm.Normal("v", 0, 3) / 2), shape=9)
    with pytest.raises(pml.LaplaceError, match="funnel"):
        fit(model)


def test_draws_keep_the_order_of_their_chains():
    """Here each point's value tells its chain and its time."""
    with pm.Model() as model:
        pm.Normal("x")
    posterior = Binding(ModelGraphs(model, {}), "numpy").posterior_of_free_variables()[0]
    points = np.arange(8.0) + np.arange(100)[:, None] / 100
    with np.errstate(all="ignore"):
        times = np.random.default_rng(0).permutation(100)
        run = Run(times, points[times, :, None], points[times] % 1 > 0.9, 0.0)
        sample = ChainSample(posterior, run)
        chosen = sample.choose(400, np.random.default_rng(0))
    assert (np.diff(sample.points[chosen, 0]) > 0).all()
    assert_array_equal(sample.diverging[chosen], sample.points[chosen, 0] % 1 > 0.9)


def test_a_draw_that_ended_a_divergent_transition_says_so(chains_alone):
    with pm.Model() as model:
        x = pm.Normal("x", shape=2)
        pm.Potential("cliff", -1e4 * pt.maximum(x[0] - 2.9, 0))
    result = fit(model)
    diverging = np.asarray(result["sample_stats"]["diverging"]).ravel()
    assert 0 < diverging.mean() < 0.015


def test_chains_do_not_trust_the_evidence_of_an_approximation_that_needed_them():
    """A walk with Student-t steps. The truth is by the forward algorithm on a grid."""
    approx = pml.Laplace(generate(11, 181).build(), random_seed=181)
    found = attrs(approx.fit(progressbar=False))
    assert "chains" in found["answered_by"]
    assert abs(found["log_evidence"] + 29.736) < 2 * found["log_evidence_error"]
    assert approx.log_evidence() == pytest.approx(-29.736, abs=0.2)
