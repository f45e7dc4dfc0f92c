"""One of a set of mirror modes is fitted, and its draws stand for all."""

import math

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import special, stats

from tests.fit.helpers import attrs, draws, fit, gap, grid_cdfs, notes, use_only


def test_six_components_against_their_closed_form():
    """They lie so far apart that the data's allocation is certain."""
    sizes = np.array([4, 6, 8, 10, 12, 14])
    rng = np.random.default_rng(0)
    groups = [rng.normal(20 * k - 50, 1, size) for k, size in enumerate(sizes)]
    with pm.Model() as model:
        w, mu = pm.Dirichlet("w", np.ones(6)), pm.Normal("mu", 0, 40, shape=6)
        pm.NormalMixture("y", w, mu, 1, observed=np.concatenate(groups))
    result = fit(model)
    variance = 1 / (sizes + 40.0**-2)
    means = stats.norm(variance * [y.sum() for y in groups], np.sqrt(variance))
    shares = stats.beta(1 + sizes, 5 + sizes.sum() - sizes)
    assert gap(result, "mu", lambda x: means.cdf(x[:, None]).mean(axis=1), 2) < 0.02
    assert gap(result, "w", lambda x: shares.cdf(x[:, None]).mean(axis=1), 5) < 0.02
    first = draws(result, "w")[range(4000), draws(result, "mu").argmin(axis=1)]
    assert stats.kstest(first, stats.beta(5, 55).cdf).statistic < 0.03
    exact = sum(stats.multivariate_normal(cov=np.eye(len(y)) + 1600).logpdf(y) for y in groups)
    exact += special.gammaln([6, *(1 + sizes)]).sum() - special.gammaln(6 + sizes.sum())
    assert attrs(result)["log_evidence"] == pytest.approx(exact + math.lgamma(7), abs=0.05)
    assert "720 modes" in notes(result)


@pytest.mark.parametrize("method", ["mixture", "folded chains"])
def test_components_that_overlap(monkeypatch, method):
    use_only(monkeypatch, "direct", "importance sampling", method)
    y = np.random.default_rng(1).normal(np.resize([-1.5, 0, 2.5], 24))
    with pm.Model() as model:
        pm.NormalMixture("y", np.ones(3) / 3, pm.Normal("mu", 0, 2, shape=3), 1, observed=y)
    x = np.linspace(-6, 6, 81)
    axes = np.ix_(x, x, x)
    log_density = sum(stats.norm.logpdf(mu, 0, 2) for mu in axes)
    log_density += sum(np.log(sum(stats.norm.pdf(one - mu) for mu in axes) / 3) for one in y)
    result = fit(model)
    assert attrs(result)["answered_by"] == method
    assert gap(result, "mu", grid_cdfs([x, x, x], log_density)[0], 1) < 0.025
    if method == "mixture":
        exact = special.logsumexp(log_density) + 3 * np.log(x[1] - x[0])
        assert attrs(result)["log_evidence"] == pytest.approx(exact, abs=0.05)


def test_each_factor_changes_sign_by_itself():
    """The loadings are packed in a vector, whose shape does not show which go together."""
    rng, below = np.random.default_rng(2), np.tril_indices(4, 0, 2)
    y = rng.normal(size=(30, 2)) @ [[2, 1, -1, 1], [0, 2, 1, -2]] + rng.normal(0, 0.3, (30, 4))
    with pm.Model() as model:
        loadings = pt.set_subtensor(pt.zeros((4, 2))[below], pm.Normal("packed", 0, 2, shape=7))
        pm.Normal("y", pm.Normal("score", shape=(30, 2)) @ loadings.T, 0.3, observed=y)
    result = fit(model)
    signs = np.sign(draws(result, "packed"))
    counts = np.unique(signs[:, [0, 2]], axis=0, return_counts=True)[1]
    assert counts / 4000 == pytest.approx(np.full(4, 0.25), abs=0.02)
    assert (signs[:, 0] == -signs[:, 3]).mean() > 0.998  # That loading is 3.6 sds from zero.


def test_modes_as_high_as_each_other_need_not_be_mirror_images():
    with pm.Model() as model:
        x = pm.Flat("x", initval=4.0)
        pm.Potential("density", -0.5 * ((abs(x) - 5) / pt.switch(x > 0, 0.25, 0.75)) ** 2)
    assert (draws(fit(model), "x") > 0).mean() == pytest.approx(0.25, abs=0.015)
