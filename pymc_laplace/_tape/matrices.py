"""Rules for matrix products and factorisations. A bad matrix gives NaN for its own point alone."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from .._core.budget import FLOPS_PER_NANOSECOND
from .._core.linalg.dense import cholesky, each_or_nan, invert_lower
from .algebra import apply, cast
from .indexing import gather, join
from .reductions import drop_axes, total
from .values import STATIC, Builder, Value, kind_of

LARGEST_WINDOWS, LARGEST_FIXED_WINDOWS = 2**10, 2**20
SMALLEST_SPARSE = 128  # With fewer rows or columns, a dense product is quick however empty.
SPARSE_SHARE = 0.05  # About the ratio of a dense product's time for one entry to a sparse one's.
FACTORISATIONS = frozenset(("Cholesky", "invert lower", "inverse", "Det", "SLogDet 0", "SLogDet 1"))


def transposed(builder: Builder, value: Value) -> Value:
    ndim = len(value.shape)
    return builder.transpose(value, [*range(ndim - 2), ndim - 1, ndim - 2])


def _multiply(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """``x @ y``, as one large product wherever an operand is shared along the batch."""
    if y.size == y.shape[-2] * y.shape[-1]:
        product = x.reshape(-1, x.shape[-1]) @ y.reshape(y.shape[-2:])
        return product.reshape(*x.shape[:-1], y.shape[-1])
    if x.size == x.shape[-2] * x.shape[-1]:
        return _multiply(y.swapaxes(-1, -2), x.swapaxes(-1, -2)).swapaxes(-1, -2)
    if x.ndim == 4 and x.shape[1] == 1 and y.shape[-1] == 1:
        return (y[..., 0] @ x[:, 0].swapaxes(-1, -2))[..., None]
    return x @ y


def _as_sparse(builder: Builder, value: Value) -> sparse.csr_array | None:
    """A large data matrix that is written densely, but holds little but zeros."""
    if value.op != "constant" or min(value.shape) < SMALLEST_SPARSE:
        return None
    if value not in builder.sparse_forms:
        is_sparse = np.count_nonzero(value.static) <= SPARSE_SHARE * value.size
        builder.sparse_forms[value] = sparse.csr_array(value.static) if is_sparse else None
    return builder.sparse_forms[value]


@dataclass(frozen=True, eq=False)
class SparseProduct:
    """A sparse matrix times one ``axis`` of an array."""

    matrix: sparse.csr_array
    axis: int

    def __call__(self, array: np.ndarray) -> np.ndarray:
        moved = np.moveaxis(array, self.axis + 2, 0)
        result = self.matrix @ moved.reshape(len(moved), -1)
        return np.moveaxis(result.reshape(-1, *moved.shape[1:]), 0, self.axis + 2)


def _sparse_product(builder: Builder, matrix: Any, dense: Value, *, on_left: bool) -> Value:
    matrix, axis = (matrix, 0) if on_left else (matrix.T, len(dense.shape) - 1)
    if matrix.shape[1] != dense.shape[axis]:
        raise ValueError(
            f"matrices of shapes {matrix.shape} and {dense.shape} cannot be multiplied"
        )
    product = SparseProduct(sparse.csr_array(matrix), axis)
    shape = tuple(matrix.shape[0] if a == axis else n for a, n in enumerate(dense.shape))
    dense, work = cast(builder, dense, "f"), matrix.nnz * dense.size / max(matrix.shape[1], 1)
    work += dense.size + math.prod(shape)  # Both are turned, to have the batch innermost.
    return builder.emit("sparse dot", product, [dense], shape, detail=product, work=work)


def matmul(builder: Builder, x: Value, y: Value) -> Value:
    if x.shape[-1] != y.shape[-2]:
        raise ValueError(f"matrices of shapes {x.shape} and {y.shape} cannot be multiplied")
    shape = (*np.broadcast_shapes(x.shape[:-2], y.shape[:-2]), x.shape[-2], y.shape[-1])
    if x.equals(0) or y.equals(0) or 0 in (x.size, y.size):
        return builder.broadcast(builder.number(0.0, len(shape)), shape)
    if x.shape[-1] == 1:
        return apply(builder, "Mul", x, y)
    for fixed, other in ((x, y), (y, x)) if len(x.shape) == len(y.shape) == 2 else ():
        if other.level != STATIC and (matrix := _as_sparse(builder, fixed)) is not None:
            return _sparse_product(builder, matrix, other, on_left=fixed is x)
    work = math.prod(shape) * (0.5 + x.shape[-1] / FLOPS_PER_NANOSECOND)
    return builder.emit("matmul", _multiply, [x, y], shape, work=work)


def lower_dot(builder: Builder, node: Any, inputs: list[Value]) -> list[Value] | None:
    if any(value.kind == "o" for value in inputs):
        return _sparse_dot(builder, *inputs)
    x, y = (cast(builder, value, "f") for value in inputs)
    left = builder.reshape(x, (1, *x.shape)) if len(x.shape) == 1 else x
    right = builder.reshape(y, (*y.shape, 1)) if len(y.shape) == 1 else y
    product = matmul(builder, left, right)
    if 1 in (len(x.shape), len(y.shape)):
        product = builder.reshape(product, x.shape[:-1] + y.shape[1:])
    return [cast(builder, product, kind_of(node.outputs[0].dtype))]


def _sparse_dot(builder: Builder, x: Value, y: Value) -> list[Value] | None:
    """A sparse data matrix times a dense vector or matrix, on either side."""
    fixed, dense = (x, y) if x.kind == "o" else (y, x)
    if fixed.level != STATIC or dense.kind == "o":
        return None
    return [_sparse_product(builder, fixed.const, dense, on_left=fixed is x)]


def _sliding_products(long: np.ndarray, short: np.ndarray) -> np.ndarray:
    windows = np.lib.stride_tricks.sliding_window_view(
        np.ascontiguousarray(long), short.shape[-1], -1
    )
    return np.einsum("...ij,...j->...i", windows, short[..., ::-1].copy())


def _convolution(builder: Builder, long: Value, short: Value) -> Value:
    """Where the shorter signal lies wholly within the longer. The windows are never copied."""

    def pushforward(tangents: list[Value | None]) -> Value:
        pairs = [(tangents[0], short), (long, tangents[1])]
        parts = [_convolution(builder, x, y) for x, y in pairs if x and y]
        return apply(builder, "Add", *parts) if len(parts) == 2 else parts[0]

    shape = (long.size - short.size + 1,)
    work = shape[0] * (5 + 0.4 * short.size)
    value = builder.emit("convolution", _sliding_products, [long, short], shape, work=work)
    if value.level != STATIC:
        value.pushforward = pushforward
    return value


def lower_convolution(builder: Builder, node: Any, inputs: list[Value]) -> list[Value]:
    """Windows of the longer signal, times the shorter one reversed."""
    short, long = sorted((cast(builder, x, "f") for x in inputs[:2]), key=lambda x: x.size)
    if inputs[2].static:  # The full mode.
        padding = builder.constant(np.zeros(short.size - 1))
        long = join(builder, [padding, long, padding], 0)
    # The windows of data are copied once, and then serve all points in one matrix product.
    most = LARGEST_FIXED_WINDOWS if long.level == STATIC else LARGEST_WINDOWS
    if short.size * (long.size - short.size + 1) > most:
        return [_convolution(builder, long, short)]
    windows = np.arange(short.size - 1, long.size)[:, None] - np.arange(short.size)
    column = builder.reshape(short, (short.size, 1))
    product = matmul(builder, gather(builder, long, builder.constant(windows)), column)
    return [builder.reshape(product, (len(windows),))]


def _factorisation(
    builder: Builder, name: str, function: Callable[..., Any], matrix: Value, *, drop: int = 0
) -> Value:
    shape = matrix.shape[: len(matrix.shape) - drop]
    work = matrix.size * (4 + matrix.shape[-1] / FLOPS_PER_NANOSECOND)
    return builder.emit(name, function, [cast(builder, matrix, "f")], shape, work=work)


def _inverse(builder: Builder, matrix: Value) -> Value:
    return _factorisation(builder, "inverse", lambda x: each_or_nan(np.linalg.inv, x), matrix)


def _triangular_inverse(builder: Builder, matrix: Value, lower: bool) -> Value:
    if not lower:
        return transposed(builder, _triangular_inverse(builder, transposed(builder, matrix), True))
    return _factorisation(builder, "invert lower", invert_lower, matrix)


def masked(builder: Builder, matrix: Value, mask: np.ndarray, other: Value) -> Value:
    condition = builder.constant(mask.reshape((1,) * (len(matrix.shape) - 2) + mask.shape))
    return apply(builder, "Switch", condition, matrix, other)


def lower_solve(builder: Builder, node: Any, inputs: list[Value]) -> list[Value] | None:
    """Solves go through the inverse, which every direction and right-hand side then shares."""
    op = getattr(node.op, "core_op", node.op)
    matrix, rhs = (cast(builder, value, "f") for value in inputs)
    name, size = type(op).__name__, matrix.shape[-1]
    if name == "Solve":
        if op.assume_a in ("sym", "pos", "her"):
            read = np.tri(size, dtype=bool) if op.lower else np.tri(size, dtype=bool).T
            matrix = masked(builder, matrix, read, transposed(builder, matrix))
        elif op.assume_a != "gen":
            return None
        if op.assume_a == "pos":  # By Cholesky's method, so that an indefinite matrix gives NaN.
            root = _factorisation(builder, "Cholesky", cholesky, matrix)
            root = _triangular_inverse(builder, root, lower=True)
            inverse = matmul(builder, transposed(builder, root), root)
        else:
            inverse = _inverse(builder, matrix)
    else:
        if getattr(op, "unit_diagonal", False):
            one = builder.number(1.0, len(matrix.shape))
            matrix = masked(builder, matrix, ~np.eye(size, dtype=bool), one)
        inverse = _triangular_inverse(builder, matrix, op.lower)
    steps = [inverse]
    if name == "CholeskySolve":
        steps.insert(int(op.lower), transposed(builder, inverse))
    if op.b_ndim == 1:
        rhs = builder.reshape(rhs, (*rhs.shape, 1))
    for step in steps:
        rhs = matmul(builder, step, rhs)
    return [builder.reshape(rhs, rhs.shape[:-1]) if op.b_ndim == 1 else rhs]


def lower_factorisation(builder: Builder, node: Any, inputs: list[Value]) -> list[Value]:
    op, matrix = getattr(node.op, "core_op", node.op), inputs[0]
    name = type(op).__name__
    if name == "MatrixInverse":
        return [_inverse(builder, matrix)]
    if name == "Det":
        return [_factorisation(builder, name, np.linalg.det, matrix, drop=2)]
    if name in ("SLogDet", "DeterminantPart"):
        return [
            _factorisation(
                builder, f"SLogDet {i}", lambda x, i=i: np.linalg.slogdet(x)[i], matrix, drop=2
            )
            for i in ([op.part] if name == "DeterminantPart" else range(2))
        ]
    if op.lower:
        return [_factorisation(builder, name, cholesky, matrix)]
    lower = _factorisation(builder, name, cholesky, transposed(builder, matrix))
    return [transposed(builder, lower)]


def factorisation_tangent(builder: Builder, value: Value, change: Value) -> Value | None:
    """With ``A = L Lᵀ``, ``dL = L Φ(L⁻¹ dA L⁻ᵀ)``: Φ is the lower part, its diagonal halved."""
    matrix, ndim = value.args[0], len(change.shape)
    lower = np.tri(matrix.shape[-1], dtype=bool)
    if value.op == "Cholesky":
        inverse = _triangular_inverse(builder, value, lower=True)
        change = masked(builder, change, lower, transposed(builder, change))
        middle = matmul(builder, matmul(builder, inverse, change), transposed(builder, inverse))
        halving = (lower - np.eye(len(lower)) / 2).reshape((1,) * (ndim - 2) + lower.shape)
        return matmul(builder, value, apply(builder, "Mul", middle, builder.constant(halving)))
    if value.op == "invert lower":
        change = masked(builder, change, lower, builder.number(0.0, ndim))
    if value.op in ("invert lower", "inverse"):
        return matmul(builder, matmul(builder, apply(builder, "Neg", value), change), value)
    if value.op == "SLogDet 0":
        return None
    terms = apply(builder, "Mul", transposed(builder, _inverse(builder, matrix)), change)
    trace = drop_axes(builder, total(builder, terms, (ndim - 2, ndim - 1)), (ndim - 2, ndim - 1))
    return apply(builder, "Mul", value, trace) if value.op == "Det" else trace
