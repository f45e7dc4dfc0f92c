"""Likelihoods whose special functions share their work keep SciPy's values and slopes."""

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

from pymc_laplace._tape.functions import switch
from tests.model.oracle import assert_close, bind

RNG = np.random.default_rng(0)
X, COUNTS = RNG.normal(size=60), RNG.integers(6, size=60)
SLOPES = np.array([[0.3], [-2.0]])


@pytest.mark.parametrize(("trials", "far"), [(1, 400), (5, 12)])
def test_logistic_likelihood_far_into_its_tails(trials, far):
    """PyMC 5's own binomial gives -inf where its probability rounds to one."""
    y, points = COUNTS % (trials + 1), np.vstack([SLOPES, [far]])
    with pm.Model() as model:
        logit = pm.Flat("slope") * X
        if trials == 1:
            pm.Bernoulli("y", logit_p=logit, observed=y)
        else:
            pm.Binomial("y", trials, logit_p=logit, observed=y)
    value, gradient, curvature = bind(model).target.curvature(points)
    yes, no = special.log_expit(points * X), special.log_expit(-points * X)
    terms = np.log(special.comb(trials, y)) + y * yes + (trials - y) * no
    assert_close(value, terms.sum(axis=1), 1e-12)
    assert_close(gradient[:, 0], (y * np.exp(no) - (trials - y) * np.exp(yes)) @ X, 1e-12)
    assert_close(curvature[:, 0, 0], trials * np.exp(yes + no) @ X**2, 1e-12)


def test_negative_binomial_with_repeated_counts():
    with pm.Model() as model:
        pm.NegativeBinomial("y", mu=np.exp(X), alpha=pm.math.exp(pm.Flat("a")), observed=COUNTS)

    def exact(points):
        size = np.exp(points)
        return stats.nbinom.logpmf(COUNTS, size, size / (size + np.exp(X))).sum(axis=1)

    value, gradient, curvature = bind(model).target.curvature(points := SLOPES)
    ahead, behind = exact(points + 1e-3), exact(points - 1e-3)
    assert_close(value, exact(points), 1e-12)
    assert_close(gradient[:, 0], (ahead - behind) / 2e-3, 1e-5)
    assert_close(curvature[:, 0, 0], (2 * exact(points) - ahead - behind) / 1e-6, 1e-5)


@pytest.mark.parametrize("share", [0, 0.5, 1])
@pytest.mark.parametrize("shape", [(1, 1, 1), (3, 1, 5000), (1, 2, 5000)])
def test_switch_is_numpys(share, shape):
    rng = np.random.default_rng(0)
    condition = rng.uniform(size=(3, 1, 5000)) < share
    one, other = (rng.choice([-1.5, 0, 2, np.nan, -np.inf], s) for s in (shape, (3, 1, 5000)))
    for pair in ((one, other), (other, one)):
        found, expected = switch(condition, *pair), np.where(condition, *pair)
        assert np.array_equal(found, expected, equal_nan=True)
