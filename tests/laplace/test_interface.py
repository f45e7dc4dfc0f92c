"""Arguments, state, warnings and awkward functions."""

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_laplace as pml
from tests.strict import assert_allclose


def build():
    with pm.Model(coords={"kind": ["a, b", "dose"]}) as model:
        beta = pm.Normal("beta", [1.0, -0.5], [1.0, 2.0], dims="kind")
        rate = pm.Gamma("rate", 3, 2)
        pm.Poisson("y", rate, observed=pm.Data("counts", np.array([1, 4])))
        pm.Deterministic("wait", 1 / rate)
        pm.Deterministic("line", beta[0] + beta[1] * np.arange(60))
    return model


@pytest.fixture(scope="module")
def approx():
    return pml.Laplace(build(), random_seed=1)


RATE = stats.gamma(8, scale=1 / 4)


def test_names_labels_and_expressions_agree(approx):
    beta = approx.model["beta"]
    for g in ("beta[dose]", "beta[1]", beta[1]):
        assert approx.cdf(g, 0.3) == pytest.approx(stats.norm.cdf(0.3, -0.5, 2), abs=1e-6)
    assert approx.expectation("beta[a, b]") == pytest.approx(1)
    assert_allclose(approx.variance("line"), 1 + 4 * np.arange(60) ** 2, rtol=1e-6)
    assert approx.marginal("line[3]").std() == pytest.approx(np.sqrt(37), rel=1e-5)
    assert approx.marginal("beta[dose]").name == "beta[dose]"
    assert approx.covariance("rate", "rate") == pytest.approx(approx.variance("rate"))


@pytest.mark.parametrize("method", ["auto", "rstar", "lugannani-rice", "refined"])
def test_both_tails_keep_their_shape_and_relative_accuracy(approx, method):
    areas = np.array([[0.5, 1e-3], [1e-6, 1e-10]])
    assert_allclose(approx.cdf("rate", RATE.ppf(areas), method), areas, rtol=0.02)
    assert_allclose(approx.sf("rate", RATE.isf(areas), method), areas, rtol=0.02)
    assert_allclose(approx.cdf("wait", 1 / RATE.isf(areas), method), areas, rtol=0.02)
    assert approx.cdf("rate", [-np.inf, -1, 0, 1e6, np.inf], method).tolist() == [0, 0, 0, 1, 1]
    assert isinstance(approx.sf("rate", 2, method), float)
    assert approx.cdf("rate", [], method).shape == (0,)


def test_a_tail_beyond_the_density_is_measured(approx):
    assert_allclose(approx.sf("beta[a, b]", [13.0, 14.0]), stats.norm.sf([12, 13]), rtol=0.1)


def test_a_tail_beyond_reach_warns_at_the_caller(approx):
    with pytest.warns(pml.ApproximationWarning, match="beyond") as caught:
        approx.sf(pt.floor(approx["rate"]).astype("int64"), [20, 30])
    assert [warning.filename for warning in caught] == [__file__]


def test_intervals_come_from_the_density(approx):
    marginal = approx.marginal("rate")
    assert_allclose(marginal.interval(0.9), RATE.interval(0.9), rtol=1e-5)
    low, high = marginal.hdi(0.9)
    assert RATE.cdf(high) - RATE.cdf(low) == pytest.approx(0.9, abs=1e-5)
    assert RATE.pdf(low) == pytest.approx(RATE.pdf(high), rel=1e-3)


def test_functions_with_two_branches_kinks_or_steps(approx):
    x, y = approx.model["beta"][0], approx.model["beta"][1]
    levels = np.array([0.05, 0.5, 0.95])
    cases = [
        (x**2, stats.ncx2(1, 1)),
        ((x - 1) ** 2 + (y + 0.5) ** 2 / 4, stats.chi2(2)),
        (abs(x), stats.foldnorm(1)),
    ]
    for g, law in cases:
        assert_allclose(approx.cdf(g, law.ppf(levels)), levels, atol=0.01)
    assert approx.expectation(x > 0) == pytest.approx(stats.norm.cdf(1), abs=0.01)
    assert approx.expectation((x - 1) ** 2) == pytest.approx(1, abs=1e-4)
    assert approx.expectation(0 * x + 3) == 3
    assert approx.variance(0 * x + 3) == 0
    assert approx.variance(x + 1e9) == pytest.approx(1, rel=1e-3)
    with pytest.raises(pml.LaplaceError, match="no density"):
        approx.marginal(x > 0)
    with pytest.raises(pml.LaplaceError, match="no joint density"):
        approx.joint_marginal("rate", "wait")
    with pytest.raises(pml.LaplaceError, match='method="mgf"'):
        approx.expectation(x, "ratio")


def test_a_second_mode_is_counted():
    with pm.Model():
        pm.NormalMixture("x", [0.7, 0.3], [-3, 3], sigma=0.5, initval=-2)
        approx = pml.Laplace(random_seed=1)
    assert approx.sf("x", 0) == pytest.approx(0.3, abs=0.02)
    assert approx.expectation("x") == pytest.approx(-1.2, abs=0.1)
    assert approx.log_evidence() == pytest.approx(0, abs=0.02)
    for question in (lambda: approx.cdf("x", -3, "rstar"), lambda: approx.mode):
        with pytest.warns(pml.ApproximationWarning):
            question()


def test_a_kink_at_the_mode_falls_back_on_draws():
    with pm.Model():
        pm.Laplace("x", 0.3, 1)
        approx = pml.Laplace(random_seed=1)
    assert approx.cdf("x", 1.0) == pytest.approx(stats.laplace.cdf(1, 0.3), abs=0.01)
    assert approx.variance("x") == pytest.approx(2, rel=0.05)
    with pytest.raises(pml.LaplaceError, match=r'kink.*method="auto"'):
        approx.cdf("x", 1.0, "rstar")


def test_a_moment_that_does_not_exist_warns():
    with pm.Model():
        pm.Cauchy("x", 0, 1)
        approx = pml.Laplace(random_seed=1)
    with pytest.warns(pml.ApproximationWarning, match="too heavy"):
        approx.variance("x")
    assert np.isnan(approx.marginal("x").mean())
    assert approx.sf("x", stats.cauchy.isf(1e-8)) == pytest.approx(1e-8, rel=1e-3)


def test_predictive_shapes_and_support(approx):
    model = approx.model
    assert approx.predictive(pm.Poisson.dist(model["rate"]), -1) == 0
    values = np.linspace(-4, 6, 150).reshape(3, 50)
    found = approx.predictive(pm.Normal.dist(model["beta"][0], 1), values)
    assert_allclose(found, stats.norm.pdf(values, 1, np.sqrt(2)), rtol=1e-6)
    both = approx.predictive(pm.MvNormal.dist(model["beta"], np.eye(2)), [0, 0])
    assert both == pytest.approx(stats.multivariate_normal([1, -0.5], [2, 5]).pdf([0, 0]))


def test_answers_depend_on_neither_order_nor_pickling_and_follow_the_data():
    questions = [
        lambda a: a.log_evidence(),
        lambda a: a.cdf(a.model["beta"][0] * a.model["rate"], 1.0),
        lambda a: a.variance("rate"),
        lambda a: a.marginal("wait").cdf_error,
    ]
    first = pml.Laplace(build())
    answers = [question(first) for question in questions]
    second = cloudpickle.loads(cloudpickle.dumps(first))
    assert [question(second) for question in questions[::-1]] == answers[::-1]
    pm.set_data({"counts": np.array([9, 9, 9])}, model=first.model)
    assert first.mode["rate"] == pytest.approx(30 / 5)
    assert second.mode["rate"] == pytest.approx(8 / 4)


def test_bad_arguments_are_refused_before_any_work():
    with pm.Model() as model:
        # Any work on this model would raise LaplaceError.
        count = pm.Poisson("<count>", 3)
        y = pm.Normal("y", count, observed=1.0)
    approx = pml.Laplace(model)
    for error, question in [
        (ValueError, lambda: approx.marginal("missing")),
        (ValueError, lambda: approx.marginal(count, "exact")),
        (ValueError, lambda: approx.expectation(y)),
        (ValueError, lambda: approx.expectation(count + pt.scalar("loose"))),
        (ValueError, lambda: approx.cdf(count, np.nan)),
        (ValueError, lambda: approx.cdf(count, 1, center="median")),
        (ValueError, lambda: approx.log_evidence("bridge")),
        (ValueError, lambda: approx.predictive(pm.Poisson.dist(count), 0.5)),
        (TypeError, lambda: approx.variance(lambda x: x)),
        (TypeError, lambda: approx.sf(count, "one")),
        (TypeError, lambda: approx.predictive(stats.norm(), 0)),
    ]:
        with pytest.raises(error):
            question()
    assert "<count>" in repr(approx)
    assert "&lt;count&gt;" in approx._repr_html_()


def test_a_scalar_question_names_a_row(approx):
    with pytest.raises(ValueError, match=r"beta\[a, b\]"):
        approx.marginal("beta")
    with pytest.raises(ValueError, match="no row"):
        approx.marginal("beta[age]")
    with pytest.raises(ValueError, match="not in the model"):
        approx.expectation(build()["rate"])


def test_tails_next_to_a_bound(approx):
    areas, square = np.array([1e-9, 1e-4]), approx.model["beta"][0] ** 2
    assert_allclose(approx.cdf(square, stats.ncx2.ppf(areas, 1, 1)), areas, rtol=0.03)
    with pm.Model():
        pm.Uniform("x", 2, 5)
        assert_allclose(pml.Laplace().sf("x", 5 - 3 * areas), areas, rtol=1e-3)


def test_a_prior_may_cut_the_likelihood_short():
    with pm.Model():
        mu = pm.Uniform("mu", -1, 1, default_transform=None)
        pm.Normal("y", mu, 0.3, observed=0.2)
        found = pml.Laplace().cdf("mu", 0, center="mle")
    assert found == pytest.approx(stats.truncnorm.cdf(0, -4, 8 / 3, 0.2, 0.3), abs=0.003)


def test_a_scale_with_no_joint_mode_is_nested():
    with pm.Model():
        signal, noise = pm.Normal("signal", shape=2), pm.HalfNormal("noise")
        pm.Normal("y", signal, noise, observed=[1.0, 2.0])
        approx = pml.Laplace(random_seed=1)
    s = np.linspace(1e-4, 8, 80000)
    density = stats.norm.pdf(s) * stats.norm.pdf([[1], [2]], 0, np.hypot(1, s)).prod(axis=0)
    assert approx.mode["noise"] == pytest.approx(s[(s * density).argmax()], abs=1e-3)
    assert approx.cdf("noise", 0.01) == pytest.approx(density[:100].sum() / density.sum(), 0.02)
