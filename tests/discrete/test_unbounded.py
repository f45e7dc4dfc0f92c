"""Counts with no bound, against sums that go much further than they need to."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

import pymc_laplace as pml
from tests.fit.helpers import attrs, draws, fit, gap, grid_cdf, grid_cdfs, moments
from tests.strict import assert_allclose


def _mean(values, logs):
    return special.softmax(logs, axis=0).T @ values


def test_repeated_counts_of_a_population():
    rng, sizes = np.random.default_rng(3), np.arange(120)[:, None]
    y = rng.binomial(rng.poisson(6, 25), 0.5, size=(4, 25))
    with pm.Model() as model:
        size = pm.Poisson("size", pm.Gamma("rate", 3, 0.5), shape=25)
        pm.Binomial("y", size, pm.Beta("p", 2, 2), observed=y)
    rate, p = np.linspace(2, 30, 200), np.linspace(0.05, 0.8, 150)
    seen = stats.binom.pmf(y[:, None, None], sizes, p[:, None, None]).prod(axis=0)
    sums = stats.poisson.pmf(sizes.T, rate[:, None]) @ seen
    logs = np.log(sums + 1e-300).sum(axis=2).T + stats.beta.logpdf(p, 2, 2)
    logs += stats.gamma.logpdf(rate, 3, scale=2)[:, None]
    result = fit(model)
    for name, cdf in zip(("rate", "p"), grid_cdfs([rate, p], logs), strict=True):
        assert gap(result, name, cdf) < 0.02
    log_evidence = special.logsumexp(logs) + np.log((rate[1] - rate[0]) * (p[1] - p[0]))
    assert attrs(result)["log_evidence"] == pytest.approx(log_evidence, abs=0.03)
    assert (draws(result, "size") >= y.max(axis=0)).all()


def test_a_start_that_suggests_too_short_a_sum():
    """There the count is near 12, and in the posterior near 150. Questions must widen it too."""
    with pm.Model() as model:
        level = pm.Normal("level", 0, 10)
        pm.Binomial("y", pm.Poisson("size", pt.exp(level)), 0.07, observed=10)
    grid = np.linspace(2, 7, 500)
    logs = stats.poisson.logpmf(10, 0.07 * np.exp(grid)) - grid**2 / 200
    approx = pml.Laplace(model, random_seed=0)
    assert approx.expectation("level") == pytest.approx(_mean(grid, logs), abs=0.01)
    result = approx.fit(progressbar=False)
    assert gap(result, "level", grid_cdf(grid, special.softmax(logs))) < 0.01
    expected = 10 + 0.93 * _mean(np.exp(grid), logs)
    assert moments(result, "size")[0] == pytest.approx(expected, rel=0.01)
    with pytest.warns(pml.ApproximationWarning, match="given as 0"):
        approx.sf("size", 10**6)


def test_a_large_count_is_summed_only_where_it_matters():
    with pm.Model() as model:
        pm.Binomial("y", pm.Poisson("size", 2e5), 0.5, observed=99_000)
    assert_allclose(moments(fit(model, 50), "size")[:2], [199_000, np.sqrt(1e5)], 1e-5)


def test_a_remote_mode_that_the_start_does_not_show():
    with pm.Model() as model:
        share = pm.Beta("share", 1, 1, initval=1e-12)
        size = pm.Mixture("size", [1 - share, share], pm.Poisson.dist([3.0, 900.0]))
        pm.Bernoulli("y", pt.switch(size > 0, 0.5, 0.25), observed=1)
    small = 1 - 0.5 * np.exp(-3)
    expected = (900 + 3) / (1 + small)
    assert moments(fit(model), "size")[0] == pytest.approx(expected, rel=0.02)


def test_a_density_that_is_not_known_is_open_at_both_ends():
    """A user's own count, which is undefined below zero, and one that may be negative."""
    values = np.arange(-200, 200)
    with pm.Model() as model:
        count = pm.CustomDist("count", logp=lambda k: -2.5 * pt.log(k + 0.5) - k / 9, dtype="int64")
        change = pm.CustomDist("change", logp=lambda k: -pt.abs(k) / 7, dtype="int64")
        pm.Normal("y", [count, change], 20, observed=[30, -50])
    result, counts = fit(model, 100), values[200:]
    logs = -2.5 * np.log(counts + 0.5) - counts / 9 - (counts - 30) ** 2 / 800
    assert_allclose(moments(result, "count")[0], _mean(counts, logs), 1e-3)
    logs = -np.abs(values) / 7 - (values + 50) ** 2 / 800
    assert_allclose(moments(result, "change")[0], _mean(values, logs), 1e-3)


def test_a_population_that_changes_from_year_to_year():
    y, sizes = np.array([3, 5, 4, 8, 9, 7]), np.arange(120)
    with pm.Model() as model:
        size = pm.Poisson("size", 10, shape=6)
        pm.Potential("moves", -((size[1:] - size[:-1]) ** 2) / 8)
        pm.Binomial("y", size, 0.5, observed=y)
    moves, filtered = np.exp(-((sizes[:, None] - sizes) ** 2) / 8), np.ones(120)
    for seen in y:
        last = filtered * stats.poisson.pmf(sizes, 10) * stats.binom.pmf(seen, sizes, 0.5)
        filtered = last @ moves
    assert_allclose(moments(fit(model, 50), "size")[-1, 0], last @ sizes / last.sum(), 1e-5)


def test_terms_that_never_fall_off_are_refused():
    with pm.Model() as model:
        size = pm.CustomDist("size", logp=lambda k: pt.switch(k > 0, 0.0, -np.inf), dtype="int64")
        pm.Normal("y", pt.minimum(size, 3), observed=3)
    with pytest.raises(pml.LaplaceError, match=r"size has too many states.*pm.Truncated"):
        fit(model)
