"""Regroups a Hessian product ``Xᵀ (w * (X v))`` as ``(Xᵀ w X) v``.

The rows are then visited once a point, however many directions there are, and if the weights are
all equal, once for all points. Indexing by group, ``v[group]``, is the X of an indicator matrix.
"""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy import sparse

from .._core.budget import CACHED_ELEMENTS, FLOPS_PER_NANOSECOND
from .._core.linalg.groups import GroupSums
from .algebra import apply
from .indexing import scatter_add
from .matrices import matmul
from .program import rebuilt
from .values import INNER, STATIC, Builder, Value

Left = Value | GroupSums  # A data matrix, or the transpose of an indicator matrix.

FEWEST_ROWS = 128  # Empirical: with fewer, regrouping saves too little.
MOST_COLUMNS = 512  # Xᵀ w X costs rows × columns², so a wider X is left alone.
DEEPEST = 16  # Bounds the recursion through sums and products.
CELLS_PER_ROW = 8  # A table of two factors that is emptier than this is not built.
EXACTLY_COLLINEAR = 1e-14  # Rounding guard: a singular value below this is zero.
NEARLY_COLLINEAR = 1e-3  # Below this, squaring loses over six digits.


def _may_be_squared(matrix: np.ndarray) -> bool:
    """False if columns are nearly collinear, with each other or an intercept: Xᵀ X would lose twice
    the digits that X v does. Along an exact collinearity there are no digits to lose."""
    rows, columns = matrix.shape
    sample = matrix[:: max(rows // (2 * columns + 100), 1)]
    if columns > min(rows, MOST_COLUMNS) or not np.isfinite(sample).all():
        return False
    sample = np.column_stack([sample, np.ones(len(sample))])
    lengths = np.linalg.norm(sample, axis=0)
    spectrum = np.linalg.svd(sample / np.where(lengths > 0, lengths, 1), compute_uv=False)
    return not ((spectrum > EXACTLY_COLLINEAR) & (spectrum < NEARLY_COLLINEAR)).any()


def _weighted_product(left: np.ndarray, weights: np.ndarray, right: np.ndarray) -> np.ndarray:
    """``left diag(w) right`` for each w of a batch, in pieces that fit the cache."""
    matrix, flat = np.ascontiguousarray(left[0, 0]), weights.reshape(-1, 1, weights.shape[-1])
    result = np.empty((len(flat), len(matrix), right.shape[-1]))
    step = max(CACHED_ELEMENTS // matrix.size, 1)
    for k in range(0, len(flat), step):
        scaled = (flat[k : k + step] * matrix).reshape(-1, matrix.shape[1])
        result[k : k + step] = (scaled @ right[0, 0]).reshape(-1, *result.shape[1:])
    return result.reshape(weights.shape[:2] + result.shape[1:])


def _gram_by_group(builder: Builder, left: GroupSums, weights: Value, right: np.ndarray) -> Value:
    """``result[g] = Σ weights[i] right[i]``, over the rows i of group g.

    It is linear in the weights, so one sparse matrix gives it, at O(rows columns) a point.
    """
    (rows, columns), shape = right.shape, (left.size, right.shape[1])

    # Built on first use, as the builder may have this value already. Racing threads build it alike.
    @cache
    def matrix() -> sparse.csc_array:
        cells = left.groups[:, None] * columns + np.arange(columns)
        pointers = columns * np.arange(rows + 1)
        return sparse.csc_array(
            (right.ravel(), cells.ravel(), pointers), (left.size * columns, rows)
        )

    def product(x: np.ndarray) -> np.ndarray:
        return (matrix() @ x.reshape(-1, rows).T).T.reshape(x.shape[:2] + shape)

    # Both blocks of the Hessian come here with views of the same data, and share the work.
    detail = (left, right.ctypes.data, right.strides, right.shape)
    weights = builder.broadcast(builder.reshape(weights, (weights.size,)), (rows,))
    return builder.emit("group gram", product, [weights], shape, detail=detail, work=right.size)


def _gram(builder: Builder, left: Left, weights: Value, right: Value) -> Value:
    """``left diag(weights) right``, where ``left`` and ``right`` are data."""
    if isinstance(left, GroupSums):
        return _gram_by_group(builder, left, weights, right.static)
    if weights.size == 1:
        return apply(builder, "Mul", matmul(builder, left, right), builder.reshape(weights, (1, 1)))
    if left.equals(1):
        row = matmul(builder, builder.reshape(weights, (1, weights.size)), right)
        return builder.broadcast(row, (left.shape[0], right.shape[1]))
    work = left.size * (0.4 + 0.5 * right.shape[1] / FLOPS_PER_NANOSECOND)
    shape = (left.shape[0], right.shape[1])
    return builder.emit("gram", _weighted_product, [left, weights, right], shape, work=work)


def _times_indexed(builder: Builder, left: Left, weights: Value, indexed: Value) -> Value | None:
    """``left @ (weights * v[group])``."""
    source, positions = indexed.args
    right = GroupSums(positions.static.ravel(), source.size)
    column, rows = builder.reshape(source, (source.size, 1)), positions.size
    if isinstance(left, Value):
        table = _gram(builder, right, weights, builder.transpose(left, (1, 0)))
        return matmul(builder, builder.transpose(table, (1, 0)), column)
    if left == right:
        return apply(builder, "Mul", _weight_sums(builder, left, weights), column)
    if left.size * right.size > CELLS_PER_ROW * rows:
        return None
    # The larger factor comes first, so that one table serves both of its blocks of the Hessian.
    first, second = (left, right) if left.size >= right.size else (right, left)
    cells = first.groups * second.size + second.groups
    table = scatter_add(builder, weights, cells, (first.size, second.size))
    return matmul(builder, table if first is left else builder.transpose(table, (1, 0)), column)


def _weight_sums(builder: Builder, left: Left, weights: Value) -> Value:
    """``left @ weights``, as a column."""
    if isinstance(left, GroupSums):
        return scatter_add(builder, weights, left.groups, (left.size, 1))
    if weights.size == 1:
        ones = builder.broadcast(builder.number(1.0, 2), (left.shape[1], 1))
        return _gram(builder, left, weights, ones)
    return matmul(builder, left, builder.reshape(weights, (weights.size, 1)))


def _contracted(
    builder: Builder, left: Left, weights: Value, vector: Value, depth: int = 0
) -> Value | None:
    """``left @ (weights * vector)``, if the vector is built from data matrices and indexing."""
    rows = left.shape[1] if isinstance(left, Value) else len(left.groups)
    if vector.level != INNER or depth > DEEPEST or vector.size not in (1, rows):
        return None
    if vector.size == 1:
        sums = _weight_sums(builder, left, weights)
        return apply(builder, "Mul", sums, builder.reshape(vector, (1, 1)))
    args = sorted(vector.args, key=lambda arg: arg.level)
    if vector.op in ("reshape", "broadcast"):
        return _contracted(builder, left, weights, args[0], depth)
    if vector.op == "gather" and vector.args[1].level == STATIC:
        return _times_indexed(builder, left, weights, vector)
    if vector.op == "matmul" and len(vector.shape) == 2 and vector.args[0].level == STATIC:
        if vector.shape[1] != 1 or not _may_be_squared(args[0].static):
            return None
        return matmul(builder, _gram(builder, left, weights, args[0]), args[1])
    if vector.op == "Add":
        one, other = (_contracted(builder, left, weights, arg, depth + 1) for arg in args)
        return one and other and apply(builder, "Add", one, other)
    if vector.op == "Mul" and args[0].level != INNER and args[0].size in (1, rows):
        weights = apply(builder, "Mul", weights, builder.reshape(args[0], (args[0].size,))).compact
        return _contracted(builder, left, weights, args[1], depth + 1)
    return None


def regrouped(builder: Builder, product: Value) -> Value:
    """``product``, with each sum over rows regrouped where its form allows."""

    def replacement(value: Value, args: list[Value]) -> Value | None:
        if value.level != INNER or not args:
            return None
        weights, vector = builder.number(1.0, 1), args[-1]
        left: Left = builder.broadcast(builder.number(1.0, 2), (1, vector.size))
        if value.op == "matmul" and args[0].level == STATIC and vector.shape[1:] == (1,):
            left = args[0]
        elif value.op == "group sums":
            left = value.detail[0]
        elif value.op == "inner product" and value.size == 1:
            weights, vector = sorted(args, key=lambda arg: arg.level)
            weights = builder.reshape(weights, (weights.size,))
        elif not (value.op == "reduce" and value.detail[0] is np.add and value.size == 1):
            return None
        is_vector = vector.size in vector.shape
        if vector.size < FEWEST_ROWS or not is_vector or weights.level == INNER:
            return None
        if isinstance(left, Value) and left.shape[0] > MOST_COLUMNS:
            return None
        result = _contracted(builder, left, weights, vector)
        return result and builder.reshape(result, value.shape)

    return rebuilt(builder, [product], replacement)[0]
