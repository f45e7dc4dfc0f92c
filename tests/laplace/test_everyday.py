"""Covariance matrices, new groups, fits by chains, and errors that are not known."""

import dataclasses

import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_laplace as pml
from pymc_laplace._core.problem.errors import NoModeError
from pymc_laplace._core.problem.findings import Kind, method_failure
from pymc_laplace._queries import cache
from tests.strict import assert_allclose

COVARIANCE = np.array([[1.0, 0.6, -0.3], [0.6, 4.0, 0.2], [-0.3, 0.2, 0.5]])
Y = np.array([-1.2, 0.3, 0.9, 2.5, 1.1, -0.4, 3.2, 0.2, 1.6, 0.8, -2.0, 1.9, 0.1, 2.2])


@pytest.fixture(scope="module")
def regular():
    with pm.Model():
        pm.MvNormal("x", np.ones(3), COVARIANCE)
        pm.Dirichlet("p", [20.0, 30.0, 50.0])
        pm.Gamma("rate", 6, 2)
        return pml.Laplace(random_seed=1)


@pytest.fixture(scope="module")
def groups():
    with pm.Model():
        pm.Normal("y", pm.Normal("theta", 0, pm.HalfNormal("tau", 2), shape=len(Y)), 1, observed=Y)
        return pml.Laplace(random_seed=1)


TAU = np.linspace(0, 8, 4001)[1:]
WEIGHTS = special.softmax(stats.norm.logpdf(Y[:, None], 0, np.hypot(1, TAU)).sum(0) - TAU**2 / 8)


@pytest.mark.parametrize("method", ["auto", "mgf"])
def test_the_covariance_matrix_of_a_normal_is_exact(regular, method):
    assert_allclose(regular.covariance("x", method=method), COVARIANCE, atol=1e-4)


def test_singular_and_trivial_covariance_matrices(regular):
    exact = stats.dirichlet([20, 30, 50]).cov()
    assert_allclose(regular.covariance("p"), exact, rtol=0.03)
    pinned = pm.math.stack([regular["x"][1], 0 * regular["rate"] + 2])
    assert_allclose(regular.covariance(pinned), [[4, 0], [0, 0]], atol=1e-4)
    assert regular.covariance("rate").shape == (1, 1)


def test_the_covariance_matrix_of_effects(groups):
    shrinkage = TAU**2 / (1 + TAU**2)
    mean = WEIGHTS @ shrinkage
    exact = mean * np.eye(len(Y)) + (WEIGHTS @ shrinkage**2 - mean**2) * np.outer(Y, Y)
    assert_allclose(groups.covariance("theta"), exact, atol=0.03)


def test_a_new_group(groups):
    new, values = groups.marginal(pm.Normal.dist(0, groups["tau"])), np.array([-4, -1, 0.5, 2])
    assert_allclose(new.cdf(values), stats.norm.cdf(values[:, None] / TAU) @ WEIGHTS, rtol=0.03)
    assert new.var() == pytest.approx(WEIGHTS @ TAU**2, rel=0.03)
    assert new.median() == pytest.approx(0, abs=0.01)


def test_predictive_distributions_that_are_bounded_narrow_or_derived(regular):
    x, rate, levels = regular["x"][0], regular["rate"], np.array([0.02, 0.3, 0.7, 0.98])
    for dist, exact, tolerance in [
        (pm.Exponential.dist(rate), stats.lomax(6, scale=2), 0.004),
        (pm.Normal.dist(x, 1e-4), stats.norm(1, 1), 0.015),
        (x + 2 * pm.Normal.dist(), stats.norm(1, np.sqrt(5)), 0.004),
    ]:
        found = regular.marginal(dist)
        assert_allclose(found.cdf(exact.ppf(levels)), levels, atol=tolerance)
        assert regular.marginal(dist).median() == found.median()


def test_predictive_distributions_without_a_density_are_refused(regular):
    x = regular["x"]
    for dist in (pm.Poisson.dist(regular["rate"]), pm.Normal.dist(x)):
        with pytest.raises(ValueError, match="continuous scalar"):
            regular.marginal(dist)
    with pytest.raises(pml.LaplaceError, match="repeated"):
        regular.marginal(pm.Censored.dist(pm.Normal.dist(x[0]), 1, None))
    with pytest.raises(pml.LaplaceError, match="undefined"):
        regular.marginal(pm.Normal.dist(0, x[0]))
    with pytest.raises(KeyError, match="no variable"):
        regular["missing"]


def test_arrays_of_discrete_variables():
    y, chance = np.array([0.2, 2.5]), 0.3
    with pm.Model():
        pm.Normal("y", 2 * pm.Bernoulli("z", chance, shape=2), 1, observed=y)
        pm.Normal("other")
        approx = pml.Laplace(random_seed=1)
    exact = special.expit(special.logit(chance) + 2 * y - 2)
    assert_allclose(approx.sf("z", 0), exact, rtol=1e-6)
    assert_allclose(approx.covariance("z"), np.diag(exact * (1 - exact)), atol=0.003)
    assert list(approx.mode) == ["other"]


def test_chains_answer_every_question_where_no_mode_is_found(monkeypatch):
    def no_mode(*_):
        raise NoModeError(method_failure(Kind.DERIVATIVES_NOT_FINITE, ["x"]))

    monkeypatch.setattr(cache.Analysis, "first_mode", no_mode)
    with pm.Model():
        x, rate = pm.Normal("x", 1, 2), pm.Gamma("rate", 6, 2)
        pm.Poisson("y", rate, observed=4)
        approx, exact = pml.Laplace(random_seed=1), stats.gamma(10, scale=1 / 3)
    assert "Markov chains" in str(pml.summary(approx.fit()))
    assert approx.expectation("rate") == pytest.approx(exact.mean(), rel=0.03)
    assert approx.variance(2 * x) == pytest.approx(16, rel=0.1)
    assert approx.covariance(x, x + rate) == pytest.approx(4, rel=0.1)
    assert_allclose(approx.covariance(pm.math.stack([x, rate])), np.diag([4, 10 / 9]), atol=0.3)
    assert approx.marginal("rate").cdf(3) == pytest.approx(exact.cdf(3), abs=0.02)
    assert approx.sf("rate", exact.isf(1e-7)) == pytest.approx(1e-7, rel=0.2)
    assert approx.joint_marginal("x", "rate").attrs["route"] == "draws"
    expected = stats.nbinom.pmf(3, 10, 3 / 4)
    assert approx.predictive(pm.Poisson.dist(rate), 3) == pytest.approx(expected, rel=0.05)
    assert approx.log_evidence() == pytest.approx(stats.nbinom.logpmf(4, 6, 2 / 3), abs=0.05)


@pytest.mark.parametrize(
    "ask",
    [
        lambda a: a.expectation("x"),
        lambda a: a.variance("x"),
        lambda a: a.covariance("x[0]", "x[1]"),
        lambda a: a.covariance("x"),
        lambda a: a.marginal("x[0]"),
        lambda a: a.marginal(pm.Normal.dist(a["x"][0])),
        lambda a: a.joint_marginal("x[0]", "x[1]"),
        lambda a: a.cdf("x[0]", 0.5),
        lambda a: a.sf("x", 0.5),
        lambda a: a.predictive(pm.Normal.dist(a["x"][0]), 0),
        lambda a: a.log_evidence(),
    ],
)
def test_an_error_that_is_not_known_never_passes(monkeypatch, ask):
    def unchecked(*arguments, fit=cache.guarded_fit):
        found = fit(*arguments)
        nan, source = np.full_like(found.cdf_error, np.nan), found.source
        source = dataclasses.replace(
            source.with_evidence(source.statistics.log_evidence, np.nan),
            reassess=lambda other, reassess=source.reassess: reassess(other).at_least(np.nan),
        )
        return dataclasses.replace(found, cdf_error=nan, source=source)

    monkeypatch.setattr(cache, "guarded_fit", unchecked)
    with pm.Model():
        pm.Normal("x", shape=2)
        pm.Laplace("kink", 0.3, 1)  # So that no expansion can vouch for the answer.
        with pytest.warns(pml.ApproximationWarning):
            ask(pml.Laplace(random_seed=1))
