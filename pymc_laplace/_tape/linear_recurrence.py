"""The recurrence ``s[t + 1] = a[t] * s[t] + b[t + 1]``, with no loop over time."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .algebra import apply
from .functions import absorbing_multiply
from .indexing import join, view
from .reductions import accumulate
from .tangents import zeros_like
from .values import STATIC, Builder, Value, batch_shape


def _solve(a: np.ndarray, b: np.ndarray, multiply: Callable[..., np.ndarray]) -> np.ndarray:
    """Cyclic reduction: the even rows obey a recurrence of the same form, half as long."""
    length = b.shape[2]
    if length == 1:
        return b
    first, second, odd = a[:, :, ::2], a[:, :, 1::2], b[:, :, 1::2]
    pairs, result = second.shape[2], np.empty(batch_shape([a, b]) + b.shape[2:])
    even = result[:, :, ::2]
    even[...] = b[:, :, ::2]
    even[:, :, 1:] += multiply(second, odd[:, :, :pairs])
    even[...] = _solve(multiply(second, first[:, :, :pairs]), even, multiply)
    np.add(multiply(first, even[:, :, : length // 2]), odd, out=result[:, :, 1::2])
    return result


def linear_recurrence(builder: Builder, slopes: Value, offsets: Value) -> Value:
    """All of s, elementwise. The first axis is time, and ``s[0]`` is the first of ``offsets``."""
    if slopes.equals(1):
        return accumulate(builder, np.add, offsets, 0)
    slopes, n_steps = slopes.compact, offsets.shape[0] - 1
    multiply = absorbing_multiply if builder.careful else np.multiply

    def solve(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        return _solve(np.broadcast_to(a, (*a.shape[:2], n_steps, *a.shape[3:])), b, multiply)

    def pushforward(tangents: list[Value | None]) -> Value:
        change = tangents[1] or zeros_like(builder, offsets)
        if tangents[0]:
            pushed = apply(builder, "Mul", tangents[0], view(builder, states, (slice(-1),)))
            start = zeros_like(builder, view(builder, states, (slice(1),)))
            change = apply(builder, "Add", change, join(builder, [start, pushed], 0))
        return linear_recurrence(builder, slopes, change)

    states = builder.emit(
        "linear recurrence", solve, [slopes, offsets], offsets.shape, work=10 * offsets.size
    )
    if states.level != STATIC:
        states.calls, states.pushforward = 12 * n_steps.bit_length(), pushforward
    return states
