"""Rules for Ops that compare elements: the largest, a sort, and a search in sorted values."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from .algebra import apply
from .indexing import gather
from .reductions import normalise_axes
from .values import STATIC, Builder, Value


def lower_argmax(builder: Builder, node: Any, inputs: list[Value]) -> list[Value]:
    value = inputs[0]
    axes = normalise_axes(node.op.axis, len(value.shape))
    others = [axis for axis in range(len(value.shape)) if axis not in axes]
    shape = tuple(value.shape[axis] for axis in others)
    length = math.prod(value.shape[axis] for axis in axes)
    rows = builder.reshape(builder.transpose(value, [*others, *axes]), (*shape, length))
    return [builder.emit("argmax", lambda x: x.argmax(axis=-1), [rows], shape, "i", work=rows.size)]


def lower_sort(builder: Builder, node: Any, inputs: list[Value]) -> list[Value]:
    """A sort is a gather, so that tangents move with their elements."""
    value, shape = inputs[0], inputs[0].shape
    axis = int(node.op.axis if hasattr(node.op, "axis") else inputs[1].static) % len(shape)

    def ranked(x: np.ndarray) -> np.ndarray:
        return x.argsort(axis=axis + 2, kind="stable")

    order = builder.emit("argsort", ranked, [value], shape, "i", detail=axis, work=20 * value.size)
    if type(node.op).__name__ == "ArgSortOp":
        return [order]
    grid = np.arange(value.size).reshape(shape)
    firsts = builder.constant(grid[(slice(None),) * axis + (slice(1),)])
    stride = builder.constant(np.full((1,) * len(shape), math.prod(shape[axis + 1 :])))
    offsets = apply(builder, "Mul", order, stride, kind="i")
    return [gather(builder, value, apply(builder, "Add", firsts, offsets, kind="i"))]


def lower_searchsorted(builder: Builder, node: Any, inputs: list[Value]) -> list[Value] | None:
    if len(inputs) > 2:  # With a sorter.
        return None
    (knots, queries), side = inputs, node.op.side

    def search(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        if knots.level == STATIC:
            return np.searchsorted(x[0, 0], y, side)
        x = x.reshape(*x.shape[:2], *(1,) * len(queries.shape), knots.size)
        return (x < y[..., None] if side == "left" else x <= y[..., None]).sum(axis=-1)

    compared = 1 if knots.level == STATIC else knots.size
    work = queries.size * (20 + compared)
    found = builder.emit("search", search, inputs, queries.shape, "i", detail=side, work=work)
    if found.level != STATIC:
        found.width = queries.size * compared
    return [found]
