"""The log-determinant of a large sparse matrix that depends on a few scalars.

A fit asks for it at thousands of points, and each would take a factorisation. But it is smooth in
those scalars, and once the matrix is divided by its first entry, one or two are usually all that
matter: a range, or a correlation. So it is interpolated in them, to a checked accuracy.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from scipy import sparse

from .._core.linalg.determinants import Requirement, log_determinant
from .algebra import apply, cast
from .chebyshev import Interpolant, Point, by_differences
from .program import probed
from .values import Builder, Value, batch_shape

Array = np.ndarray
MatrixAt = Callable[[Point], sparse.csr_array]

TRIAL_SHIFTS = (1.0, -10.0, 10.0)  # A scalar matters if one of these changes the matrix.
ROUNDING = 1e-11  # Relative, of one entry.
CALL_NANOSECONDS = 1e6  # SciPy's calls that build one matrix.
ENTRY_NANOSECONDS = 100  # Adding and ordering one of its entries.
SERIES_CALLS = 100  # NumPy calls that find a batch's tiles and sum their series.
# A fit's factorisations for each of its points, by the number of scalars that matter.
FACTORISATIONS_PER_POINT = {1: 0.005, 2: 0.05}


def _near(example: Point) -> Array:
    """At the example itself, a scalar may be multiplied by zero."""
    return np.array(example) + 0.1 * np.sin(1 + np.arange(len(example)))


class _Family:
    """The matrices of one set of data."""

    def __init__(self, matrix_at: MatrixAt, requirement: Requirement) -> None:
        self._matrix_at, self._requirement = matrix_at, requirement
        self._interpolants: dict[Point, tuple[list[int], Interpolant, float]] = {}

    def _matrix(self, point: Point) -> sparse.csr_array:
        matrix = self._matrix_at(point)
        first = np.float64(matrix[0, 0])
        return matrix * (1 / (first if self._requirement is Requirement.DEFINITE else abs(first)))

    def exact(self, point: Point) -> float:
        return log_determinant(self._matrix(point), self._requirement)[0]

    def _matters(self, example: Point, k: int) -> bool:
        base = _near(example)
        matrix = self._matrix(tuple(base))
        for shift in TRIAL_SHIFTS:
            other = self._matrix(tuple(base + shift * (np.arange(len(base)) == k)))
            if not ((abs(other - matrix) - ROUNDING * abs(matrix)).data <= 0).all():
                return True
        return False

    def interpolant(self, example: Point) -> tuple[list[int], Interpolant, float]:
        """The scalars that matter, the function of them, and a factorisation's nanoseconds."""
        if example not in self._interpolants:
            chosen = [k for k in range(len(example)) if self._matters(example, k)]
            held = _near(example)

            def function(values: Point) -> float:
                point = held.copy()
                point[chosen] = values
                return self.exact(tuple(point))

            matrix = self._matrix(example)
            work = log_determinant(matrix, self._requirement)[1] + ENTRY_NANOSECONDS * matrix.nnz
            interpolant = Interpolant(function, len(chosen))
            self._interpolants[example] = chosen, interpolant, work + CALL_NANOSECONDS
        return self._interpolants[example]


def _is_same(one: Any, other: Any) -> bool:
    if one is other or np.shape(one) != np.shape(other):
        return one is other
    return not (one != other).nnz if sparse.issparse(one) else np.array_equal(one, other)


class MatrixForm:
    """How a matrix follows from its data and ``n_scalars`` scalars. It keeps the work on the last
    data, which a value and its derivatives share."""

    def __init__(
        self, bind: Callable[[Sequence[Any]], MatrixAt], n_scalars: int, requirement: Requirement
    ) -> None:
        self._bind, self.n_scalars, self._requirement = bind, n_scalars, requirement
        self._last: tuple[Sequence[Any], _Family] | None = None

    def family(self, data: Sequence[Any]) -> _Family:
        last = self._last
        if last is None or not all(map(_is_same, last[0], data)):
            self._last = last = data, _Family(self._bind(data), self._requirement)
        return last[1]


class LogDeterminant(Op):
    """``log det(Q / |Q₀₀|)``, or its derivative of some ``orders`` in the scalars. The inputs are
    those scalars, and then the data. For a definite matrix Q₀₀ keeps its sign, so that the sign of
    an overall factor does not matter here."""

    __props__ = ("form", "orders")

    def __init__(self, form: MatrixForm, orders: tuple[int, ...]) -> None:
        self.form, self.orders = form, orders

    def make_node(self, *inputs: Any) -> Any:
        return Apply(self, list(inputs), [pt.dscalar()])

    def perform(self, node: Any, inputs: list[Any], outputs: list[list[Any]]) -> None:
        count = self.form.n_scalars
        point = tuple(float(np.ravel(x)[0]) for x in inputs[:count])
        exact = self.form.family(inputs[count:]).exact
        outputs[0][0] = np.asarray(by_differences(exact, point, self.orders), float)

    def do_constant_folding(self, graph: Any, node: Any) -> bool:
        return False

    def connection_pattern(self, node: Any) -> list[list[bool]]:
        return [[k < self.form.n_scalars] for k in range(len(node.inputs))]

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        count = self.form.n_scalars
        slopes = [LogDeterminant(self.form, _raised(self.orders, k))(*inputs) for k in range(count)]
        pulled = [
            pt.shape_padleft(cotangents[0] * x, y.ndim)
            for x, y in zip(slopes, inputs, strict=False)
        ]
        return pulled + [DisconnectedType()() for _ in inputs[count:]]

    if not hasattr(Op, "pullback"):
        L_op = pullback


def _raised(orders: tuple[int, ...], k: int) -> tuple[int, ...]:
    return tuple(order + (j == k) for j, order in enumerate(orders))


def _emit(
    builder: Builder,
    function: Interpolant,
    scalars: list[Value],
    orders: tuple[int, ...],
    work: float,
) -> Value:
    def run(*arrays: Array) -> Array:
        batch = batch_shape(arrays)
        points = np.column_stack([np.broadcast_to(x, batch).ravel() for x in arrays])
        return function(points, orders).reshape(batch)

    def pushforward(tangents: list[Value | None]) -> Value:
        parts = [
            apply(
                builder, "Mul", _emit(builder, function, scalars, _raised(orders, k), work), change
            )
            for k, change in enumerate(tangents)
            if change
        ]
        return functools.reduce(functools.partial(apply, builder, "Add"), parts)

    share = FACTORISATIONS_PER_POINT.get(len(scalars), 2.0 ** sum(orders))
    if len(scalars) in FACTORISATIONS_PER_POINT and any(orders):
        share = 0.0  # The value has paid for the tile.
    detail = (function, orders)
    value = builder.emit("log determinant", run, scalars, (), detail=detail, work=share * work)
    value.pushforward, value.calls = pushforward, SERIES_CALLS
    return value


def lower_log_determinant(builder: Builder, node: Any, inputs: list[Value]) -> list[Value]:
    form, orders = node.op.form, node.op.orders
    scalars = [builder.reshape(cast(builder, x, "f"), ()) for x in inputs[: form.n_scalars]]
    family = form.family([value.static for value in inputs[form.n_scalars :]])
    example = tuple(x.item() for x in probed(builder, scalars))
    chosen, function, work = family.interpolant(example)
    own = tuple(orders[k] for k in chosen)
    if sum(own) < sum(orders):
        return [builder.number(0.0, 0)]
    if not chosen:
        return [builder.constant(function(np.zeros((1, 0)), ())[0])]
    return [_emit(builder, function, [scalars[k] for k in chosen], own, work)]
