"""Rules for the Ops that PyMC defines itself."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._core.linalg.dense import cholesky
from .algebra import apply, cast
from .values import Builder, Value


def _spline(builder: Builder, spline: Any, x: Value) -> Value:
    def pushforward(tangents: list[Any]) -> Value | None:
        degree = len(spline.get_coeffs()) - len(spline.get_knots()) + 1
        if degree == 0:
            return None
        return apply(builder, "Mul", _spline(builder, spline.derivative(), x), tangents[0])

    value = builder.emit("spline", spline, [x], x.shape, detail=spline, work=30 * x.size)
    value.pushforward = pushforward
    return value


def lower_spline(builder: Builder, node: Any, inputs: list[Value]) -> list[Value]:
    return [_spline(builder, node.op.spline, cast(builder, inputs[0], "f"))]


def lower_is_positive_definite(builder: Builder, node: Any, inputs: list[Value]) -> list[Value]:
    def is_positive(x: np.ndarray) -> np.ndarray:
        return np.isfinite(cholesky(x)).all(axis=(-2, -1))

    matrix = cast(builder, inputs[0], "f")
    shape, work = matrix.shape[:-2], 6 * matrix.size
    return [builder.emit("is positive", is_positive, [matrix], shape, "b", work=work)]
