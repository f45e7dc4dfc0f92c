"""Moments that do not exist, and moments that the draws alone would get wrong."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_laplace as pml
from pymc_laplace._core.marginals.from_sample import smooth_quantiles
from pymc_laplace._core.marginals.quantiles import CENTRE, LEVELS
from pymc_laplace._core.marginals.tail_index import Rays
from tests.fit.helpers import fit, moments
from tests.strict import assert_allclose, assert_array_equal


@pytest.mark.parametrize(("index", "count"), [(0.7, 0), (1, 0), (1.5, 1), (2, 1), (2.5, 2), (4, 3)])
def test_rays_read_the_index_of_a_power_tail(index, count):
    """exp(x) has such a tail where the density of x falls as exp(-index x), and x has none. Nor has
    what grows only by rounding."""
    rays = Rays(np.zeros(1), np.array([[20.0]]), np.array([[30.0]]), np.array([10.0 * index]))
    found = rays.finite_moments(lambda x: np.hstack([np.exp(x), x, 1e-20 * np.exp(x)]), np.ones(3))
    assert_array_equal(found, [count, 3, 3])


@pytest.mark.parametrize(("groups", "count"), [(2, 1), (6, 2)])
def test_the_scale_of_few_groups_keeps_the_tail_of_its_prior(groups, count):
    """With a flat mean, each group after the first adds one to the half-Cauchy's index of one."""
    with pm.Model() as model:
        effect = pm.Normal("effect", pm.Flat("mu"), pm.HalfCauchy("tau", 1), shape=groups)
        pm.Normal("y", effect, 0.5, observed=np.linspace(-1, 1, groups))
    assert np.isfinite(moments(fit(model), "tau")[:2]).sum() == count


@pytest.mark.parametrize("is_informed", [False, True])
def test_a_rare_event_counts_in_the_moments_of_a_loss(is_informed):
    chance = np.array([1e-5, 1e-3, 0.3])
    with pm.Model() as model:
        mu, event = pm.Normal("mu"), pm.Bernoulli("event", chance)
        pm.Normal("y", mu, 1, observed=[0.3])
        if is_informed:
            pm.Normal("alarm", event, 1, observed=np.ones(3))
            chance = special.expit(special.logit(chance) + 0.5)
        loss = pm.Deterministic("loss", mu + 1000 * event)
        pm.Deterministic("payout", 1000.0 * event)
    result, variance = fit(model), 1e6 * chance * (1 - chance)
    exact = np.column_stack([0.15 + 1000 * chance, np.sqrt(0.5 + variance)])
    assert_allclose(moments(result, "loss")[:, :2], exact, rtol=0.01, atol=0.01)
    skewness = (1 - 2 * chance) / np.sqrt(chance * (1 - chance))
    exact = np.column_stack([1000 * chance, np.sqrt(variance), skewness])
    assert_allclose(moments(result, "payout")[:, :3], exact, rtol=1e-5)
    assert_allclose(pml.Laplace(model).variance(loss), 0.5 + variance, rtol=0.01)


def test_draws_that_resampling_repeats_keep_their_density():
    rng = np.random.default_rng(0)
    values = stats.norm.ppf((np.arange(600) + 0.5) / 600)
    repeated = np.repeat(values, np.where(rng.random(600) < 0.03, 50, 5))
    middle = slice(CENTRE - 10, CENTRE + 11)
    found = smooth_quantiles(repeated[None]).x[0, middle]
    assert_allclose((repeated[:, None] < found).mean(axis=0), LEVELS[middle], atol=0.025)


def test_an_atom_gets_no_density():
    values = np.maximum(np.random.default_rng(0).normal(size=4000), -1)
    assert np.isnan(smooth_quantiles(values[None]).x).all()


def test_a_variance_that_rests_on_a_remote_pole_warns():
    """One draw in ten thousand lies beyond the pole, so the variance does not exist."""
    with pm.Model() as model:
        ratio = pm.Normal("a", 1) / (pm.Gamma("b", 6, 6) - 0.12)
    with pytest.warns(pml.ApproximationWarning, match="variance"):
        pml.Laplace(model, random_seed=2).variance(ratio)
