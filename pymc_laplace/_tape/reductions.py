"""Sums and other reductions. Sums move inside the arithmetic wherever that saves a pass."""

from __future__ import annotations

import functools
import math
from typing import Any

import numpy as np

from .algebra import SHORT_AXIS, apply, cast
from .values import INNER, STATIC, Builder, Shape, Value

Axes = tuple[int, ...]

# How far a sum moves into its argument. A loop written in Python can nest thousands deep.
DEEPEST_SUM = 24
# A product with ones sums a short axis several times faster. NumPy rounds a longer one better.
LONGEST_PRODUCT = 512


def normalise_axes(axis: Any, ndim: int) -> Axes:
    if axis is None:
        return tuple(range(ndim))
    return tuple(sorted(int(a) % ndim for a in np.atleast_1d(axis)))


def _kept_shape(shape: Shape, axes: Axes) -> Shape:
    return tuple(1 if axis in axes else length for axis, length in enumerate(shape))


def drop_axes(builder: Builder, value: Value, axes: Axes) -> Value:
    return builder.reshape(value, tuple(n for a, n in enumerate(value.shape) if a not in axes))


def reduce(builder: Builder, ufunc: np.ufunc, value: Value, axes: Axes) -> Value:
    """``ufunc`` reduced over ``axes``, which stay with length one."""
    axes = tuple(axis for axis in axes if value.shape[axis] != 1)
    if not axes:
        return value
    shifted, shape = tuple(axis + 2 for axis in axes), _kept_shape(value.shape, axes)

    def reduced(x: np.ndarray) -> np.ndarray:
        return ufunc.reduce(x, axis=shifted, keepdims=True)

    def by_slices(x: np.ndarray) -> np.ndarray:
        return functools.reduce(ufunc, [x[place] for place in places])

    def by_product(x: np.ndarray) -> np.ndarray:
        if not x.flags.c_contiguous:
            return function(x)
        axis = shifted[0]
        ones, following = np.ones(x.shape[axis]), math.prod(x.shape[axis + 1 :])
        if following == 1:
            sums = x.reshape(-1, len(ones)) @ ones
        else:
            sums = ones @ x.reshape(-1, len(ones), following)
        return sums.reshape((*x.shape[:axis], 1, *x.shape[axis + 1 :]))

    # NumPy pays for each pass of its inner loop, which is short if few elements follow the axis.
    length, lead = value.shape[axes[0]], (slice(None),) * shifted[0]
    is_short = len(axes) == 1 and 0 < length <= SHORT_AXIS
    places = [(*lead, slice(k, k + 1)) for k in range(length * is_short)]
    function = by_slices if is_short and value.size > length else reduced
    work = 0.4 * value.width + 5 * (not is_short) * math.prod(value.shape[: axes[-1]])
    is_product = ufunc is np.add and value.kind == "f" and len(axes) == 1 and value.size > 0
    is_product = is_product and 2 < length <= LONGEST_PRODUCT
    return builder.emit(
        "reduce",
        by_product if is_product else function,
        [value],
        shape,
        value.kind,
        detail=(ufunc, axes),
        work=work,
    )


def total(builder: Builder, value: Value, axes: Axes, depth: int = 0) -> Value:
    """The sum over ``axes``, which stay with length one."""
    axes = tuple(axis for axis in axes if value.shape[axis] != 1)
    if not axes or value.kind != "f" or value.size == 0 or depth > DEEPEST_SUM:
        return reduce(builder, np.add, value, axes)
    if (value, axes) not in builder.totals:
        builder.totals[value, axes] = _moved_inside(builder, value, axes, depth + 1)
    return builder.totals[value, axes]


def _moved_inside(builder: Builder, value: Value, axes: Axes, depth: int) -> Value:
    def constant_along(part: Value) -> bool:
        return all(part.shape[axis] == 1 for axis in axes)

    def summed(part: Value) -> Value:
        return total(builder, builder.broadcast(part, value.shape), axes, depth)

    op, args = value.op, value.args
    if op == "broadcast":
        copies = math.prod(value.shape[axis] for axis in axes if args[0].shape[axis] == 1)
        factor = builder.number(float(copies), len(value.shape))
        result = apply(builder, "Mul", total(builder, args[0], axes, depth), factor)
        return builder.broadcast(result, _kept_shape(value.shape, axes))
    if op == "Neg":
        return apply(builder, op, summed(args[0]))
    if op in ("Add", "Sub") and (
        value.level == INNER or any(constant_along(x) or x.op in ("Mul", "Neg") for x in args)
    ):
        return apply(builder, op, summed(args[0]), summed(args[1]))
    if op == "Switch" and constant_along(args[0]):
        return apply(builder, op, args[0], summed(args[1]), summed(args[2]))
    if op in ("Mul", "TrueDiv") and not builder.careful:
        if constant_along(args[1]):
            return apply(builder, op, total(builder, args[0], axes, depth), args[1])
        if op == "Mul" and constant_along(args[0]):
            return apply(builder, op, total(builder, args[1], axes, depth), args[0])
    if op in ("Mul", "Sqr") and not builder.careful and args[0].shape == args[-1].shape:
        long_axes = [axis for axis, length in enumerate(value.shape) if length > 1]
        if axes == (long_axes[-1],) and value.shape[axes[0]] > 16:
            return _inner_product(builder, args[0], args[-1], axes[0])
    return reduce(builder, np.add, value, axes)


def _inner_product(builder: Builder, x: Value, y: Value, axis: int) -> Value:
    shape, core = _kept_shape(x.shape, (axis,)), x.shape[: axis + 1]

    def contract(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        result = np.vecdot(a.reshape(a.shape[:2] + core), b.reshape(b.shape[:2] + core))
        return result.reshape(result.shape[:2] + shape)

    return builder.emit("inner product", contract, [x, y], shape, work=0.3 * x.width)


def _shifted(builder: Builder, value: Value, axes: Axes) -> tuple[Value, Value]:
    """The value less its largest element, and that element where it is finite."""
    peak = reduce(builder, np.maximum, value, axes)
    peak = builder.emit("finite", lambda x: np.where(np.isfinite(x), x, 0.0), [peak], peak.shape)
    return apply(builder, "Sub", value, peak), peak


def lower_softmax_family(builder: Builder, node: Any, inputs: list[Value]) -> list[Value]:
    name, value = type(node.op).__name__, cast(builder, inputs[0], "f")
    axes = normalise_axes(node.op.axis, len(value.shape))
    if name == "SoftmaxGrad":
        weighted = apply(builder, "Mul", value, inputs[1])
        pulled = apply(builder, "Mul", total(builder, weighted, axes), inputs[1])
        return [apply(builder, "Sub", weighted, pulled)]
    shifted, peak = _shifted(builder, value, axes)
    weights = apply(builder, "Exp", shifted)
    mass = total(builder, weights, axes)
    if name == "Softmax":
        return [apply(builder, "TrueDiv", weights, mass)]
    if name == "LogSoftmax":
        return [apply(builder, "Sub", shifted, apply(builder, "Log", mass))]
    return [drop_axes(builder, apply(builder, "Add", apply(builder, "Log", mass), peak), axes)]


UFUNCS: dict[str, np.ufunc] = {
    "Prod": np.multiply,
    "Max": np.maximum,
    "Min": np.minimum,
    "All": np.logical_and,
    "Any": np.logical_or,
}


def _product_without_zeros(builder: Builder, value: Value, axes: Axes) -> Value:
    """As in PyTensor, a group of nothing but zeros gives zero."""
    kept, one = cast(builder, value, "b"), builder.number(1.0, len(value.shape))
    factors = apply(builder, "Switch", kept, cast(builder, value, "f"), one)
    any_kept = cast(builder, reduce(builder, np.logical_or, kept, axes), "f")
    return apply(builder, "Mul", reduce(builder, np.multiply, factors, axes), any_kept)


def lower_reduction(builder: Builder, node: Any, inputs: list[Value]) -> list[Value]:
    name, value = type(node.op).__name__, inputs[0]
    axes = normalise_axes(node.op.axis, len(value.shape))
    if name in ("All", "Any"):
        value = cast(builder, value, "b")
    elif value.kind == "b" and name in ("Sum", "Prod"):
        value = cast(builder, value, "i")
    if name == "ProdWithoutZeros":
        return [drop_axes(builder, _product_without_zeros(builder, value, axes), axes)]
    if name == "Sum":
        return [drop_axes(builder, total(builder, value, axes), axes)]
    if name in ("All", "Any") and value.op == "join" and len(axes) == len(value.shape):
        # Parameter checks arrive as one vector, of which the data settle most entries.
        parts = [reduce(builder, UFUNCS[name], part, axes) for part in value.args]
        result = parts[0]
        for part in sorted(parts[1:], key=lambda part: part.level != STATIC):
            result = apply(builder, "AND" if name == "All" else "OR", result, part, kind="b")
        return [drop_axes(builder, result, axes)]
    return [drop_axes(builder, reduce(builder, UFUNCS[name], value, axes), axes)]


def accumulate(builder: Builder, ufunc: np.ufunc, value: Value, axis: int) -> Value:
    def accumulated(x: np.ndarray) -> np.ndarray:
        return ufunc.accumulate(x, axis=axis + 2)

    shape, work = value.shape, 3.0 * value.width
    return builder.emit(
        "accumulate", accumulated, [value], shape, value.kind, detail=(ufunc, axis), work=work
    )


def lower_cumulative(builder: Builder, node: Any, inputs: list[Value]) -> list[Value]:
    value, axis = inputs[0], node.op.axis
    if axis is None:
        value, axis = builder.reshape(value, (value.size,)), 0
    ufunc = np.add if node.op.mode == "add" else np.multiply
    value = cast(builder, value, "i") if value.kind == "b" else value
    return [accumulate(builder, ufunc, value, axis % len(value.shape))]
