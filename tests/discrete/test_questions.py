"""``Laplace``'s answers about discrete variables, against the exact posterior of a change point."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_laplace as pml
from pymc_laplace._core.problem.findings import RELATIVE_TOLERANCE
from tests.discrete.models import YEARS, change_point, change_point_truth
from tests.strict import assert_allclose

SHARES, LOG_EVIDENCE, EARLY, LATE = change_point_truth()
MEAN = SHARES @ YEARS


@pytest.fixture(scope="module")
def approx():
    return pml.Laplace(change_point(), random_seed=0)


def test_the_probability_of_a_value_and_of_a_tail(approx):
    assert_allclose(
        approx.expectation(pt.eq(approx["at"], [16, 17, 21])), SHARES[[16, 17, 21]], 0.05
    )
    assert_allclose(approx.cdf("at", [16, 17.5]), SHARES.cumsum()[[16, 17]], 0.05)
    assert_allclose(approx.sf("at", 22), SHARES[23:].sum(), RELATIVE_TOLERANCE)
    assert_allclose(approx.cdf("at", [-1, 39]), [0, 1])


def test_a_probability_that_rests_on_few_draws_is_flagged(approx):
    with pytest.warns(pml.ApproximationWarning, match="rests on few of the draws"):
        approx.cdf("at", 0)
    with pytest.warns(pml.ApproximationWarning, match="given as 0"):
        approx.sf("rate[17]", 20)


def test_moments(approx):
    assert approx.expectation("at") == pytest.approx(MEAN, abs=0.03)
    assert approx.variance("at") == pytest.approx(SHARES @ (YEARS - MEAN) ** 2, rel=0.2)
    rates = np.where(YEARS[:, None] <= YEARS, EARLY.mean(), LATE.mean()) @ SHARES
    assert_allclose(approx.expectation("rate"), rates, 0.01)
    expected = SHARES @ ((YEARS - MEAN) * EARLY.mean())
    assert approx.covariance("at", "early") == pytest.approx(expected, abs=0.01)


def test_a_density_mixed_over_the_states(approx):
    x = np.linspace(0.5, 6, 50)[:, None]
    expected = np.where(YEARS >= 18, EARLY.cdf(x), LATE.cdf(x)) @ SHARES
    assert_allclose(approx.marginal("rate[18]").cdf(x[:, 0]), expected, atol=0.03)
    early, late = (stats.nbinom(g.args[0], 1 / (1 + g.kwds["scale"])) for g in (EARLY, LATE))
    expected = np.where(YEARS >= 18, early.pmf([[0], [4]]), late.pmf([[0], [4]])) @ SHARES
    assert_allclose(approx.predictive(pm.Poisson.dist(approx["rate"][18]), [0, 4]), expected, 0.03)


def test_questions_about_the_continuous_variables(approx):
    assert set(approx.mode) == {"early", "late"}
    assert approx.expectation("early") == pytest.approx(SHARES @ EARLY.mean(), rel=0.005)
    assert approx.log_evidence() == pytest.approx(LOG_EVIDENCE, abs=0.02)
    expected = SHARES @ LATE.cdf(0.8)
    assert approx.cdf("late", 0.8, "rstar", center="mle") == pytest.approx(expected, rel=0.1)


def test_what_has_no_meaning_is_refused(approx):
    with pytest.raises(pml.LaplaceError, match=r"at takes some values .* no density"):
        approx.marginal("at")
    with pytest.raises(pml.LaplaceError, match="at involves a discrete variable"):
        approx.cdf("at", 3, "rstar")
    with pytest.raises(pml.LaplaceError, match="at involves a discrete variable"):
        approx.joint_marginal("early", "at")


def test_a_total_of_indicators_and_a_forward_draw():
    y = np.linspace(-1, 3, 20)
    with pm.Model() as model:
        z = pm.Bernoulli("z", 0.3, shape=20)
        pm.Normal("y", 2 * z, 1, observed=y)
        pm.Poisson("next", z.sum())
    approx, odds = pml.Laplace(model, random_seed=0), 3 / 7 * np.exp(2 * y - 2)
    shares = odds / (1 + odds)
    assert approx.mode == {}
    assert_allclose(approx.expectation("z"), shares, 1e-6)
    assert_allclose(approx.sf("z", 0), shares, 1e-6)
    assert approx.variance(z.sum()) == pytest.approx(shares @ (1 - shares), rel=0.03)
    assert approx.expectation("next") == pytest.approx(shares.sum(), rel=0.01)
