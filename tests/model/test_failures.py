"""Bad points, Ops of the user's own, and derivatives that meet 0 * inf."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.raise_op import Assert

from tests.model.oracle import Case, assert_close, bind, check_products, is_exact, slopes

MASK = np.array([True, False, True])
GOOD = np.array([[0.3, 0.5, 0.7], [0.6, 0.4, 0.2]])


class Wave(Op):
    """The derivative of sine of some ``order``. It has ``depth`` more, and refuses x < 0."""

    __props__ = ("order", "depth")

    def __init__(self, order, depth):
        self.order, self.depth = order, depth

    def make_node(self, x):
        return Apply(self, [x], [x.type()])

    def perform(self, node, inputs, outputs):
        if (inputs[0] < 0).any():
            raise RuntimeError("the solver diverged")
        outputs[0][0] = np.asarray(np.sin(inputs[0] + self.order * np.pi / 2))

    def grad(self, inputs, cotangents):
        if not self.depth:
            raise NotImplementedError
        return [cotangents[0] * Wave(self.order + 1, self.depth - 1)(inputs[0])]


class Large(Wave):
    """The elements above 0.45, however many those are."""

    def perform(self, node, inputs, outputs):
        outputs[0][0] = inputs[0][inputs[0] > 0.45]


def whole(x):
    return pt.floor(x).astype("int64")


def scan(step, x, start):
    return pytensor.scan(step, x, start, return_updates=False)


@pytest.mark.parametrize(("depth", "tolerance"), [(2, 1e-12), (1, 1e-7), (0, 1e-3)])
def test_users_op_is_differenced_only_beyond_its_derivatives(depth, tolerance):
    target = Case(Wave(0, depth), [(3,)]).target()
    exact = Case(pt.sin, [(3,)]).target()
    assert is_exact(target, GOOD[0]) == (depth == 2)
    for actual, expected in zip(target.curvature(GOOD), exact.curvature(GOOD), strict=True):
        assert_close(actual, expected, tolerance)


def test_users_op_inside_a_scan_is_tried_on_real_values():
    def build(x):
        return scan(lambda a, s: Wave(0, 2)(0.95 - a) * s, x, x[0])

    assert is_exact(Case(build, [(3,)]).check(), GOOD[0])


def test_users_op_may_change_its_shape():
    case = Case(lambda x: Large(0, 0)(x).sum(), [(3,)], example=[np.full(3, 0.8)])
    assert_close(case.values(GOOD)[:, 0], np.array([1.2, 0.6]), 1e-15)
    assert_close(case.target().value(GOOD), np.sin([1.2, 0.6]), 1e-15)


def test_output_of_changing_shape_is_refused():
    with pytest.raises(ValueError, match="depends on the parameters"):
        Case(lambda x: x[x > 0.45], [(3,)]).values(GOOD)


@pytest.mark.parametrize("also", [lambda x: x, lambda x: x[x < 5]], ids=["numpy", "python"])
def test_error_at_the_start_reaches_the_user(also):
    case = Case(lambda x: Wave(0, 1)(also(x)), [(3,)], example=[-np.ones(3)])
    with pytest.raises(RuntimeError, match="the solver diverged"):
        case.target().value(GOOD)


FAILING = {
    "user's Op": Wave(0, 2),
    "user's Op in Python": lambda x: Wave(0, 1)(x[~(x > 5)]).sum(),
    "cholesky": lambda x: pt.linalg.cholesky(pt.diag(x) + 0.01),
    "positive solve": lambda x: pt.linalg.solve(pt.diag(x), x**2, assume_a="pos"),
    "singular": lambda x: pt.linalg.inv(pt.diag(x + 9)),
    "triangular": lambda x: pt.linalg.solve_triangular(pt.diag(x + 9), x),
    "assertion": lambda x: Assert()(x, x[0] > 0),
    "assertion on integers": lambda x: Assert()(whole(x + 2), x[0] > 0) * x,
    "parameter check": lambda x: pm.logp(pm.Normal.dist(0, x), 1.0),
    "index": lambda x: x[whole(x)] ** 2,
    "index of an index": lambda x: x[pt.as_tensor([2, 1])[whole(x)]] ** 2,
    "written index": lambda x: x[whole(x[0])].set(1.0) * x,
    "linear scan": lambda x: scan(lambda a, s: s * pt.sqrt(a) + 1, x, x[1]),
    "scan": lambda x: scan(lambda a, s: pt.sqrt(s + a), x, x[1]),
}


@pytest.mark.parametrize("name", FAILING)
def test_bad_point_spoils_only_itself(name):
    case = Case(FAILING[name], [(3,)])
    target, points = case.target(), np.array([GOOD[0], [-9, 0.5, 0.5], GOOD[1]])
    assert not np.isfinite(case.values(points)[1]).all()
    assert not np.isfinite(target.value(points)[1])
    assert not np.isfinite(target.curvature(np.full((1, 3), np.nan))[0]).any()
    for mixed, alone in zip(target.curvature(points), target.curvature(GOOD), strict=True):
        assert_close(mixed[::2], alone, 1e-12)


def nan_where_masked(x):
    return pt.sqrt(x * np.where(MASK, 1.0, -1.0))


HIDDEN = {
    "fixed mask": lambda x: pt.switch(MASK, nan_where_masked(x), x**2),
    "moving mask": lambda x: pt.switch(x > 0.45, pt.log(x - 0.45), x**2),
    "scaled": lambda x: pt.exp(x[0] * pt.switch(MASK, nan_where_masked(x) / x[1], 0)),
    "summed": lambda x: (x[0] * pt.switch(x[1] > 0.45, pt.sqrt(x + x[1] - 0.75), x)).sum(),
    "indexed": lambda x: nan_where_masked(x)[MASK] * x[1],
    "overwritten": lambda x: nan_where_masked(x)[1].set(x[0]) ** 3,
    "missing data": lambda x: pt.switch(MASK, (x - np.where(MASK, 1.0, np.nan)) ** 2, 0),
    "zero data": lambda x: pt.sqrt(x * MASK) + (x[0] * MASK) ** x[1],
    "impossible component": lambda x: pt.logsumexp(pt.log(x * MASK)),
    "in a scan": lambda x: scan(
        lambda a, s: pt.switch(a > 0.45, s * pt.sqrt(a - 0.45), s), x, x[0]
    ),
}


@pytest.mark.parametrize("name", HIDDEN)
def test_nan_that_the_value_ignores_stays_out_of_derivatives(name):
    case = Case(HIDDEN[name], [(3,)])
    target = case.target()
    assert_close(target.gradient(GOOD)[1], slopes(target.value, GOOD, np.eye(3)[None]), 1e-8)
    check_products(target, GOOD)


@pytest.mark.parametrize(
    ("build", "plainly"),
    [
        (pt.prod, lambda x: x[0] * x[1] * x[2]),
        (pt.cumprod, lambda x: pt.stack([x[0], x[0] * x[1], x[0] * x[1] * x[2]])),
        (lambda x: pt.linalg.det(pt.diag(x)), lambda x: x[0] * x[1] * x[2]),
        (lambda x: pt.sqrt((x**2).sum()) ** 2, lambda x: (x**2).sum()),
    ],
    ids=["prod", "cumprod", "det", "squared norm"],
)
def test_zero_by_coincidence_does_not_absorb(build, plainly):
    points = np.array([[0.0, 0.5, 2.0], [0.3, 0.0, 0.0], [0.0, 0.0, 0.0]])
    actual, expected = (Case(f, [(3,)]).target().curvature(points) for f in (build, plainly))
    for one, other in zip(actual, expected, strict=True):
        assert_close(one, other, 1e-6)


def test_sum_of_a_long_python_loop():
    with pm.Model() as model:
        state = x = pm.Flat("x", shape=2)
        for _ in range(300):
            state = 0.5 * state + pt.tanh(x)
        pm.Potential("last", state.sum())
    target, points = bind(model).target, GOOD[:, :2]
    assert_close(target.value(points), 2 * np.tanh(points).sum(axis=1), 1e-12)
    check_products(target, points)
