"""Equal rows are computed once, and the density and its derivatives stay as they were."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from pymc_laplace._tape import equal_rows
from tests.model.oracle import assert_close, bind, disagreements

ROWS = 3000
RNG = np.random.default_rng(0)
GROUP, DESIGN = RNG.integers(5, size=ROWS), RNG.integers(2, size=(ROWS, 2)).astype(float)
COUNTS, LEVELS = RNG.poisson(20, ROWS), RNG.integers(3, size=ROWS)

LIKELIHOODS = {
    "binary": lambda eta: pm.Bernoulli("y", logit_p=eta, observed=COUNTS % 2),
    "counts": lambda eta: pm.Poisson("y", pt.exp(eta), observed=COUNTS),
    "trials": lambda eta: pm.Binomial("y", COUNTS, logit_p=eta, observed=COUNTS // (1 + LEVELS)),
    "overdispersed": lambda eta: pm.NegativeBinomial(
        "y", pt.exp(eta), pm.HalfNormal("alpha"), observed=LEVELS
    ),
    "waiting times": lambda eta: pm.Exponential(
        "y", pt.exp(eta), observed=np.sqrt(1 + np.arange(ROWS))
    ),
    "ordinal": lambda eta: pm.OrderedLogistic(
        "y", eta, pm.Normal("cut") + np.arange(2), observed=LEVELS, compute_p=False
    ),
    "choices": lambda eta: pm.Categorical(
        "y", logit_p=eta[:, None] * pm.Normal("loading", shape=3), observed=LEVELS
    ),
    "weighted": lambda eta: pm.Potential(
        "y", np.cos(np.arange(ROWS)) * pm.logp(pm.Normal.dist(eta), LEVELS)
    ),
}
UNMERGED = {
    "continuous": lambda eta: pm.StudentT("y", nu=3, mu=eta, observed=np.sin(np.arange(ROWS))),
    "neighbours": lambda eta: pm.Normal("y", eta[1:] * eta[:-1], observed=LEVELS[1:]),
    "reversed": lambda eta: pm.Normal("y", eta * eta[::-1], observed=LEVELS),
    "running": lambda eta: pm.Normal("y", eta.cumsum() / ROWS, observed=LEVELS),
    "shuffled": lambda eta: pm.Normal("y", eta * eta[np.argsort(COUNTS)], observed=LEVELS),
}


def target_of(likelihood):
    with pm.Model() as model:
        effects = pm.HalfNormal("sd") * pm.Normal("z", shape=5)
        likelihood(pm.Normal("a") + DESIGN @ pm.Normal("b", shape=2) + effects[GROUP])
    return bind(model).target


@pytest.mark.parametrize("name", LIKELIHOODS | UNMERGED)
def test_merged_rows_give_the_same_derivatives(name, monkeypatch):
    merged = target_of((LIKELIHOODS | UNMERGED)[name])
    monkeypatch.setattr(equal_rows, "FEWEST_ROWS", ROWS + 1)
    plain = target_of((LIKELIHOODS | UNMERGED)[name])
    points = np.random.default_rng(1).normal(0, 0.5, (2, plain.dim))
    assert not disagreements(merged)
    for found, expected in zip(merged.curvature(points), plain.curvature(points), strict=True):
        assert_close(found, expected, 1e-11)
    assert (merged.cost.gradient < plain.cost.gradient / 5) == (name in LIKELIHOODS)


@settings(max_examples=6, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 2**16), st.integers(1, 200))
def test_counts_with_exposures_have_their_exact_likelihood(seed, distinct):
    rng = np.random.default_rng(seed)
    x, exposure = (
        rng.normal(size=distinct)[rng.integers(distinct, size=400)],
        rng.uniform(1, 2, 400),
    )
    counts = rng.poisson(2, 400)
    with pm.Model() as model:
        pm.Poisson("y", exposure * pt.exp(pm.Flat("b") * x), observed=counts)
    expected = stats.poisson.logpmf(counts, exposure * np.exp(0.3 * x)).sum()
    assert_close(bind(model).target.value(np.array([[0.3]])), np.array([expected]), 1e-13)


def test_wrong_merging_is_set_aside(monkeypatch):
    expected = target_of(LIKELIHOODS["counts"])
    monkeypatch.setattr(equal_rows._Classes, "means", lambda self, table: table[self.firsts])
    target, points = target_of(LIKELIHOODS["counts"]), np.full((1, expected.dim), 0.2)
    assert [finding.labels for finding in disagreements(target)] == [(equal_rows.NAME,)]
    assert_close(target.value(points), expected.value(points), 1e-12)
