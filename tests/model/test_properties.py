"""Random graphs, which meet the tape's shortcuts in combinations that nobody thought to write."""

import numpy as np
import pytensor.tensor as pt
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import basic_indices, integer_array_indices
from pytensor.tensor.signal import convolve1d

from tests.model.oracle import Case, is_exact

quick = settings(max_examples=10, derandomize=True, deadline=None, database=None)
SHAPES = [(2, 18), (2, 1), (1, 18), (1, 1)]
MASK = np.arange(18) % 3 == 0
STEPS = {
    "add": lambda x, y: x + y,
    "subtract": lambda x, y: x - y,
    "multiply": lambda x, y: x * y,
    "divide": lambda x, y: x / (1 + y**2),
    "negate": lambda x, y: -x,
    "square": lambda x, y: x**2 / 4,
    "sigmoid": lambda x, y: pt.sigmoid(x),
    "softplus": lambda x, y: pt.softplus(x),
    "zero": lambda x, y: x * pt.zeros_like(y),
    "stretch": lambda x, y: pt.fill(y, x),
    "mask": lambda x, y: pt.switch(MASK, x, y),
    # The condition depends on the point, but never changes within a difference step.
    "choose": lambda x, y: pt.switch(pt.tanh(y) / 4 + MASK > 0.5, x, y),
    "sum rows": lambda x, y: x.sum(0, keepdims=True) / 2,
    "sum columns": lambda x, y: x.sum(1, keepdims=True) / 18,
    "reverse": lambda x, y: x[::-1],
}
recent = st.integers(1, 4)


@quick
@given(st.lists(st.tuples(st.sampled_from(list(STEPS)), recent, recent), min_size=4, max_size=9))
def test_arithmetic(steps):
    def build(*inputs):
        values = list(inputs)
        for name, i, j in steps:
            values.append(STEPS[name](values[-i], values[-j]))
        return [values[-1], values[-2].mean()]

    Case(build, SHAPES).check()


@quick
@given(basic_indices((3, 1, 4), allow_newaxis=True) | integer_array_indices((3, 1, 4)))
def test_indexing(index):
    assume(np.empty((3, 1, 4))[index].size)
    Case(lambda x: [x[index] ** 2, pt.broadcast_to(x[0], (3, 1, 4))[index]], [(3, 1, 4)]).check()


def square(x):
    """A positive definite matrix made of x, with its eigenvalues well apart."""
    rows = pt.atleast_2d(x).reshape((-1, pt.atleast_2d(x).shape[-1]))
    return rows.T @ rows / 9 + pt.diag(1.0 + 3 * pt.arange(rows.shape[1]))


def along(function):
    return lambda x, y, rng: function(pt.atleast_1d(x), int(rng.integers(max(x.ndim, 1))))


def of_matrix(function):
    """Back to something that broadcasts against the last axis of x."""
    return lambda x, y, rng: pt.specify_shape(function(square(x)), pt.atleast_1d(x).type.shape[-1:])


def typed(x, y, rng):
    """Data and indicators of a narrow type, whose arithmetic may wrap round."""
    dtype = rng.choice(["bool", "int8", "uint8", "int16", "int32", "int64"])
    data = pt.as_tensor(rng.integers(0, 127, x.type.shape).astype(dtype))
    flags = (pt.tanh(y) / 4 + rng.integers(2, size=x.type.shape) > 0.5).astype(dtype)
    combine = rng.choice([pt.add, pt.mul, pt.maximum, pt.or_, lambda a, b: a * b + a + a])
    return x * pt.cos(combine(data, flags).astype("float64"))


def picked(x, y, rng):
    x = pt.atleast_1d(x)
    return x[..., rng.integers(x.type.shape[-1], size=x.type.shape[-1])]


def written(x, y, rng):
    x, rows = pt.atleast_1d(x), rng.integers(pt.atleast_1d(x).type.shape[0], size=3)
    return x[rows].inc(y.mean()) if rng.integers(2) else x[rows[0] :: 2].set(y.mean())


UNARY = [pt.tanh, pt.erf, pt.sigmoid, pt.softplus, pt.sin, pt.arctan, pt.neg, pt.expm1, pt.square]
POSITIVE = [pt.log, pt.sqrt, pt.log1p, pt.gammaln, pt.reciprocal, pt.psi, lambda x: pt.log1mexp(-x)]
BINARY = [
    pt.add, pt.sub, pt.mul, pt.logaddexp, pt.fill, lambda x, y: x / (1 + y**2),
    lambda x, y: (1 + x**2) ** pt.tanh(y), lambda x, y: pt.maximum(x, pt.tanh(y) - 9),
]  # fmt: skip
OPS = [
    lambda x, y, rng: rng.choice(UNARY)(x),
    lambda x, y, rng: rng.choice(POSITIVE)(1 + x**2),
    *[lambda x, y, rng: rng.choice(BINARY)(x, y)] * 3,
    *[typed] * 2,
    picked,
    written,
    *(
        along(lambda x, axis, f=f: f(x, axis=axis, keepdims=True))
        for f in (pt.sum, pt.prod, pt.mean, pt.logsumexp)
    ),
    along(lambda x, axis: pt.cumsum(x, axis)),
    along(lambda x, axis: pt.cumprod(1 + pt.tanh(x) / 2, axis)),
    along(lambda x, axis: pt.special.softmax(x, axis)),
    along(lambda x, axis: pt.special.log_softmax(x, axis)),
    along(lambda x, axis: pt.specify_shape(pt.roll(x, 1, axis), x.type.shape)),
    along(lambda x, axis: pt.flip(x, axis)),
    of_matrix(lambda a: pt.linalg.cholesky(a)[:, 0]),
    of_matrix(lambda a: pt.linalg.solve(a, a[0] ** 2)),
    of_matrix(lambda a: pt.diagonal(pt.linalg.inv(a)) * pt.log(pt.linalg.det(a))),
    of_matrix(lambda a: pt.linalg.eigh(a)[0] / 9),
    of_matrix(lambda a: convolve1d(a[0], a[-1], "full")[: a.shape[0]] / 9),
]


@pytest.mark.parametrize("seed", range(16))
def test_random_graph(seed):
    """Value and gradient against PyTensor's, and Hessian products against differences of that."""
    rng = np.random.default_rng(seed)
    full = rng.choice([1, 2, 3, 10], size=3, p=[0.2, 0.3, 0.3, 0.2])
    shapes = [
        tuple(int(n if rng.random() < 0.7 else 1) for n in full[k:])
        for k in rng.integers(4, size=3)
    ]

    def build(*inputs):
        values = [pt.specify_shape(x, shape) for x, shape in zip(inputs, shapes, strict=True)]
        for _ in range(6):
            x, y = (values[-k] for k in rng.integers(1, 4, size=2))
            values.append(2 * pt.sin(OPS[rng.integers(len(OPS))](x, y, rng) / 2))
        return values[3:]

    case = Case(build, shapes)
    assert is_exact(case.check(), case.points[0])
