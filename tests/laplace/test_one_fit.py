"""Questions share one fit, its sample and its guard."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_laplace as pml
from pymc_laplace._core.formulas import moments
from pymc_laplace._model import guarded_fit
from pymc_laplace._model.functions import GraphTarget


@pytest.fixture
def fits(monkeypatch):
    """The analysis behind each fit that is run."""
    analyses, original = [], guarded_fit.fit_posterior

    def counted(analysis, *others):
        analyses.append(analysis)
        return original(analysis, *others)

    monkeypatch.setattr(guarded_fit, "fit_posterior", counted)
    return analyses


@pytest.mark.parametrize("is_nested", [False, True])
def test_ten_easy_questions_cause_one_fit(fits, is_nested):
    rng = np.random.default_rng(0)
    x, group = rng.normal(size=80), np.arange(80) % 8
    with pm.Model():
        a, b, sd = pm.Normal("a"), pm.Normal("b", shape=2), pm.HalfNormal("sd")
        level = pm.Normal("level", 0, pm.HalfNormal("tau"), shape=8)[group] if is_nested else 0
        mean = a + b[0] * x + b[1] * x**2 + level
        pm.Normal("y", mean, sd, observed=1 + x + rng.normal(size=8)[group] + rng.normal(size=80))
        approx = pml.Laplace(random_seed=0)
    approx.expectation(a + b[0]), approx.variance(pt.exp(a)), approx.expectation("sd")
    approx.covariance(a, b[0]), approx.covariance("b"), approx.marginal(b[0] / sd)
    approx.cdf(a - b[1], 1.0), approx.sf(sd**2, 1.5), approx.joint_marginal(a, b[1])
    approx.predictive(pm.Normal.dist(a, sd), 0.5)
    assert len(fits) == 1


def test_a_function_that_the_sample_serves_badly_is_still_right():
    """Each margin is exactly normal, so only this function shows the dependence."""
    with pm.Model():
        a, b = pm.Normal("a"), pm.Normal("b")
        pm.Potential("twist", pt.log1p(0.9 * pt.sin(3 * a) * pt.sin(3 * b)))
        approx = pml.Laplace(random_seed=0)
    x = stats.norm.ppf((np.arange(2000) + 0.5) / 2000)
    product = np.outer(np.sin(3 * x), np.sin(3 * x))
    exact = np.mean((1 + 0.9 * product) * (product > 0.1))
    assert approx.sf(pt.sin(3 * a) * pt.sin(3 * b), 0.1) == pytest.approx(exact, abs=0.02)


def test_auto_does_not_return_a_formula_that_the_sample_rules_out(monkeypatch):
    monkeypatch.setattr(moments, "tierney_kadane_moments", lambda *_: np.array([[5.0], [9.0]]))
    monkeypatch.setattr(moments, "tierney_kadane_covariance", lambda *_: 7.0)
    with pm.Model():
        x, z = pm.Normal("x", 1, 1), pm.Normal("z")
        approx = pml.Laplace(random_seed=0)
    assert approx.expectation(x + z) == pytest.approx(1, abs=0.02)
    assert approx.variance(x + z) == pytest.approx(2, rel=0.02)
    assert approx.covariance(x + z, z) == pytest.approx(1, rel=0.03)
    with pytest.warns(pml.ApproximationWarning):
        assert approx.expectation(x + z, method="mgf") == 5


@pytest.mark.parametrize("faulty_call", ["question", "fit"])
def test_questions_start_again_once_the_guard_has_found_a_fault(fits, monkeypatch, faulty_call):
    with pm.Model():
        pm.Normal("x", 1, 1)
        approx = pml.Laplace(random_seed=0)
    if faulty_call == "fit":
        approx.expectation("x")
    verdicts = iter([False])
    monkeypatch.setattr(GraphTarget, "verify", lambda *_: next(verdicts, True))
    if faulty_call == "fit":
        approx.fit(progressbar=False)
    assert approx.expectation("x") == pytest.approx(1)
    assert fits[-1] is not fits[0]
