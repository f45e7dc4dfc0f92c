"""Rules and Ops that are wrong on purpose, and what a fit then says and does."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from scipy import stats

import pymc_laplace as pml
from pymc_laplace._model import stabilising
from pymc_laplace._tape import functions, tangents
from tests.fit.helpers import attrs, draws, fit, gap, notes
from tests.model.oracle import Case, assert_close, bind, disagreements

# With a flat prior, sinh(x) has a normal posterior once the Jacobian is added.
POSTERIOR = stats.norm(30, 2)


def exact_cdf(x):
    return POSTERIOR.cdf(np.sinh(x))


def sinh_model(sinh=pt.sinh):
    with pm.Model() as model:
        x = pm.Flat("x")
        pm.Normal("y", sinh(x), 2, observed=30.0)
        pm.Potential("jacobian", pt.log(pt.exp(x) + 1 / pt.exp(x)))
        pm.Deterministic("angle", pt.arctan(x))
    return model


def test_sound_model_has_no_note():
    result = fit(sinh_model())
    assert gap(result, "x", exact_cdf) < 0.005
    assert not notes(result)


@pytest.mark.parametrize(
    "wrong",
    [lambda x: 1.1 * np.sinh(x), lambda x: np.sinh(x) + 3 * (x > 2)],
    ids=["everywhere", "only where the posterior is"],
)
def test_wrong_rule_is_replaced(monkeypatch, wrong):
    monkeypatch.setitem(functions.FUNCTIONS, "Sinh", wrong)
    result = fit(sinh_model())
    assert gap(result, "x", exact_cdf) < 0.005
    assert "rule for the Op Sinh disagreed" in notes(result)


def test_wrong_rule_is_replaced_for_a_question(monkeypatch):
    monkeypatch.setitem(functions.FUNCTIONS, "Sinh", lambda x: 1.1 * np.sinh(x))
    assert pml.Laplace(sinh_model()).cdf("x", 4.1) == pytest.approx(exact_cdf(4.1), abs=0.005)


def test_wrong_rule_in_a_deterministic(monkeypatch):
    monkeypatch.setitem(functions.FUNCTIONS, "ArcTan", lambda x: np.arctan(x) + (x > 2))
    result = fit(sinh_model())
    assert_close(draws(result, "angle"), np.arctan(draws(result, "x")), 1e-14)
    assert gap(result, "angle", lambda x: exact_cdf(np.tan(x))) < 0.005
    assert "ArcTan" in notes(result)


def test_wrong_rule_in_the_gradient_alone(monkeypatch):
    monkeypatch.setitem(functions.FUNCTIONS, "Cosh", lambda x: 2 * np.cosh(x))
    target = bind(sinh_model()).target
    assert [finding.labels for finding in disagreements(target)] == [("Cosh",)]
    assert_close(target.gradient(np.array([[0.0]]))[1], np.array([[7.5]]), 1e-12)


@pytest.mark.parametrize(
    "wrong",
    [lambda x: 1.1 * x, lambda x: pt.switch(x > 20, 1.1 * x, x)],
    ids=["everywhere", "only where the posterior is"],
)
def test_wrong_rewrite_is_set_aside(monkeypatch, wrong):
    def rewrite(variable):
        if stabilising._name(variable) == "Sinh":
            return wrong(pt.sinh(*variable.owner.inputs))

    monkeypatch.setattr(stabilising, "_logistic", rewrite)
    with sinh_model() as model:
        pm.Deterministic("level", pt.sinh(model["x"]))
    result = fit(model)
    assert gap(result, "x", exact_cdf) < 0.005
    assert_close(draws(result, "level"), np.sinh(draws(result, "x")), 1e-14)
    assert "disagreed with the model as written" in notes(result)


@pytest.mark.parametrize("level", [30.0, 34.0, 36.5, 50.0])
def test_rewrite_is_not_blamed_where_the_written_form_cancels(level):
    with pm.Model() as model:
        pm.Potential("miss", pt.log(1 - 1 / (1 + pt.exp(-pm.Normal("x", level)))))
    target = bind(model).target
    assert target.verify(level + np.array([[0.1], [-0.1]]))
    assert not target.findings


def test_wrong_tangent_is_differenced(monkeypatch):
    points = np.array([[4.0]])
    expected = bind(sinh_model()).target.curvature(points)[2]
    monkeypatch.setattr(tangents, "_bilinear", lambda builder, f, x, d: f(d[0] or d[1], x.args[0]))
    target = bind(sinh_model()).target
    assert [finding.kind.name for finding in disagreements(target)] == ["CURVATURE_DISAGREES"]
    assert_close(target.curvature(points)[2], expected, 1e-6)


class Sinh(Op):
    """A black box that returns its value and its slope together."""

    default_output = 0

    def __init__(self, slope=np.cosh, noise=0.0, strict=False):
        self.slope, self.noise, self.strict = slope, noise, strict
        self.rng = np.random.default_rng(0)

    def make_node(self, x):
        return Apply(self, [x], [x.type(), x.type()])

    def perform(self, node, inputs, outputs):
        outputs[0][0] = np.asarray(np.sinh(inputs[0]) + self.noise * self.rng.normal())
        outputs[1][0] = np.asarray(self.slope(inputs[0]))

    def grad(self, inputs, cotangents):
        if self.strict and isinstance(cotangents[1].type, pt.TensorType):
            raise ValueError("no second derivative")
        if not isinstance(cotangents[0].type, pt.TensorType):
            return [pt.zeros_like(inputs[0])]
        return [cotangents[0] * self(*inputs).owner.outputs[1]]


@pytest.mark.parametrize("strict", [False, True])
def test_value_and_gradient_from_one_op(strict):
    points = np.array([[3.0], [4.2]])
    actual, expected = (bind(sinh_model(f)).target for f in (Sinh(strict=strict), pt.sinh))
    assert_close(actual.curvature(points)[2], expected.curvature(points)[2], 1e-6)
    assert {f.kind.name: f.labels for f in actual.findings} == dict.fromkeys(
        ["OP_WITHOUT_RULE", "NO_CURVATURE"], ("Sinh",)
    )


def test_wrong_gradient_of_a_users_op():
    result = fit(sinh_model(Sinh(slope=np.exp)))
    assert gap(result, "x", exact_cdf) < 0.005
    assert "gradient through the Op Sinh is not the slope" in notes(result)
    with pm.Model() as model:
        pm.Normal("y", Sinh(slope=np.sin)(pm.Normal("x", shape=200)), observed=np.ones(200))
    with pytest.raises(pml.LaplaceError, match=r"Op Sinh is not the slope.* 200 coordinates"):
        fit(model)


def test_random_op_is_refused_by_name():
    with pytest.raises(pml.LaplaceError, match="Op Sinh could not be made to agree"):
        fit(sinh_model(Sinh(noise=0.1)))


def test_many_kinks_raise_no_alarm():
    rng = np.random.default_rng(0)
    x = rng.normal(size=20_000)
    with pm.Model() as model:
        line = pm.Normal("a") + pm.Normal("b") * x
        pm.Laplace("y", line, pm.HalfNormal("s"), observed=rng.laplace(size=x.size))
    assert bind(model).target.verify(rng.normal(0, 0.01, (64, 3)))


def test_changing_shapes_are_noted():
    with pm.Model() as model:
        x = pm.Normal("x", shape=2)
        pm.Potential("tilt", x[x > -50].sum())
    result = fit(model, 100)
    assert attrs(result)["backend"] == "python"
    assert "depend on the parameters, so the model ran one point at a time" in notes(result)


def test_black_box_does_not_pass_for_cheap():
    own, again = (Case(Sinh(), [()]).target().cost for _ in range(2))
    library = Case(lambda x: pt.linalg.pinv(x), [(2, 2)]).target()
    assert library.findings[0].kind.name == "OP_WITHOUT_RULE"
    assert own == again
    assert own.value > 10 * library.cost.value


def test_rounding_that_the_model_itself_has_is_no_mismatch():
    """PyMC's squared distances cancel for inputs far from zero, and the root magnifies that."""
    rng, days = np.random.default_rng(0), 1990 + np.linspace(0, 0.03, 40)[:, None]
    with pm.Model() as model:
        kernel = pm.gp.cov.Matern12(1, pm.Gamma("length", 4, 800))
        pm.gp.Marginal(cov_func=kernel).marginal_likelihood("y", days, rng.normal(size=40), 0.3)
        pm.Deterministic("covariance", kernel(days))
    binding = bind(model)
    points = binding.start + rng.normal(0, 0.1, (8, 1))
    assert binding.target.verify(points)
    assert binding.values(model.deterministics).verify(points)
    assert not binding.target.findings


def test_free_variable_shares_the_memory_of_its_draws():
    with pm.Model() as model:
        pm.Normal("x", 0, pm.HalfNormal("sd"), shape=(2, 3))
    outputs, points = bind(model).values(model.free_RVs), np.arange(14.0).reshape(2, 7)
    for k in range(2):
        assert_close(outputs.shared(points, k), outputs.flat(points, [k]), 0)
        assert np.shares_memory(outputs.shared(points, k), points) == (k == 1)
