"""The derivatives of Gauss's hypergeometric function in its parameters, by its power series.

``F = Σ tₖ``, with ``tₖ₊₁ = tₖ (a + k)(b + k) z / ((c + k)(k + 1))`` for |z| < 1 (DLMF 15.2.1). So
``∂tₖ/∂a = tₖ Σⱼ 1 / (a + j)`` over j < k, and likewise for b and, with a minus sign, for c.
PyTensor sums these in logarithms, one term a step, and has no second derivative.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from scipy.special import hyp2f1

from .._core.problem.progress import check_time
from .algebra import apply, cast, common_shape
from .program import probed
from .values import STATIC, Builder, Value

# The series takes about 35 / (1 - |z|) terms. Beyond these, differences of SciPy's F cost less.
LARGEST_ARGUMENT, MOST_TERMS = 0.97, 2048
SERIES_BLOCK_ELEMENTS = 2**13  # Terms summed in one set of calls, if few series are left.
TERM_NANOSECONDS = (25, 50)  # One term of the first derivatives, and of both orders.
DIFFERENCES_AS_TERMS = 1000  # What the differences cost, for one element.

Array = np.ndarray

PAIRS = ((0, 0), (0, 1), (0, 2), (1, 1), (1, 2), (2, 2))
PRECISION = 1e-15
STEP = 1e-3  # In a parameter. log F has slope up to |log(1 - z)|, so truncation is below 1e-7.
NEARLY_ZERO = 1e-100  # Stands for a factor of zero, whose derivative is not zero.


def _running(ufunc: np.ufunc, last: Array, steps: Array) -> Array:
    """Along the last axis but one, carrying on from ``last``."""
    return ufunc(last, steps if steps.shape[-2] == 1 else ufunc.accumulate(steps, axis=-2))


def _sums(parameters: Array, z: Array, *, second: bool) -> tuple[Array, int]:
    """For a, b and c in rows, the three derivatives, and a count of the terms that they took.

    With ``second``, the derivatives for ``PAIRS`` follow, and z times those in z and a parameter.
    """
    results = np.full((12 if second else 3, len(z)), np.nan)
    rows = np.flatnonzero((np.abs(z) < LARGEST_ARGUMENT) & np.isfinite(parameters).all(axis=0))
    parameters, z = parameters[:, None, rows], z[rows]
    term, total, sums = np.ones((1, len(z))), np.ones(len(z)), np.zeros((len(results), len(z)))
    slopes, bends = np.zeros((2, 3, 1, len(z)))
    # A term may grow again until every factor is positive.
    earliest, negligible = -parameters.min(axis=(0, 1)), PRECISION * (1 - np.abs(z))
    k = count = checked = 0
    while rows.size and k < MOST_TERMS:
        steps = k + np.arange(min(max(SERIES_BLOCK_ELEMENTS // len(z), 1), max(k, 16)))[:, None]
        factors = parameters + steps
        if k <= earliest.max():
            factors[factors == 0] = NEARLY_ZERO
        inverses = 1 / factors
        ratios = factors[0] * factors[1] * inverses[2] * (z / (steps + 1))
        inverses[2] *= -1
        term, before = _running(np.multiply, term[-1:], ratios), slopes[:, -1:]
        slopes = _running(np.add, before, inverses)
        first = term * slopes
        total += term.sum(axis=0)
        sums[:3] += first.sum(axis=1)
        if second:
            earlier = np.concatenate([before, slopes[:, :-1]], axis=1)
            earlier[2] = slopes[2]
            bends = _running(np.add, bends[:, -1:], 2 * inverses * earlier)
            for row, (i, j) in zip(sums[3:], PAIRS, strict=False):
                row += (term * bends[i] if i == j else first[i] * slopes[j]).sum(axis=0)
            sums[9:] += (first * (steps + 1)).sum(axis=1)
        k, count = k + len(steps), count + term.size
        if k - checked >= 4:
            check_time()
            size = k * (np.abs(term[-1]) + np.abs(first[:, -1]).sum(axis=0))
            done = (size <= negligible * np.abs(total)) & (np.abs(ratios[-1]) < 1) & (k > earliest)
            done, checked = done | ~np.isfinite(size), k
            if done.any():
                results[:, rows[done]], left = sums[:, done], np.flatnonzero(~done)
                kept: Any = (rows, parameters, z, term[-1:], total, sums, earliest, negligible)
                rows, parameters, z, term, total, sums, earliest, negligible = (
                    x.take(left, axis=-1) for x in kept
                )
                slopes, bends = slopes[:, -1:, left], bends[:, -1:, left]
    return results, count


def _differences(parameters: Array, z: Array, *, second: bool) -> Array:
    """The same derivatives from SciPy's F: the first to fourth order, and the rest to second."""

    def at(shift: Array) -> Array:
        return hyp2f1(*(parameters + STEP * shift[:, None]), z)

    def z_slope(shift: Array) -> Array:
        a, b, c = parameters + STEP * shift[:, None]
        return z * a * b / c * hyp2f1(a + 1, b + 1, c + 1, z)

    axes = np.eye(3)
    up, down, far_up, far_down = (np.array([at(m * x) for x in axes]) for m in (1, -1, 2, -2))
    first = (8 * (up - down) - (far_up - far_down)) / (12 * STEP)
    if not second:
        return first
    centre = at(np.zeros(3))
    bends = up + down - 2 * centre
    pairs = [
        bends[i]
        if i == j
        else (at(axes[i] + axes[j]) + at(-axes[i] - axes[j]) - 2 * centre - bends[i] - bends[j]) / 2
        for i, j in PAIRS
    ]
    mixed = [(z_slope(x) - z_slope(-x)) / (2 * STEP) for x in axes]
    return np.vstack([first, np.array(pairs) / STEP**2, mixed])


def _series(builder: Builder, args: list[Value], *, second: bool) -> list[Value]:
    shape = common_shape(args)

    def summed(*arrays: Array) -> tuple[Array, int]:
        *parameters, z = np.broadcast_arrays(*arrays)
        rows, flat = np.reshape(parameters, (3, -1)), z.ravel()
        sums, count = _sums(rows, flat, second=second)
        if (left := np.flatnonzero(np.isnan(sums[0]))).size:
            sums[:, left] = _differences(rows[:, left], flat[left], second=second)
            count += left.size * DIFFERENCES_AS_TERMS
        return sums.reshape(-1, *z.shape), count

    def pushforward(tangents: list[Value | None]) -> list[Value]:
        sums = _series(builder, args, second=True)
        rows = [[sums[3 + PAIRS.index((min(i, j), max(i, j)))] for j in range(3)] for i in range(3)]
        for row, mixed in zip(rows, sums[9:], strict=True):
            row.append(apply(builder, "TrueDiv", mixed, args[3]))
        add, pairs = (
            functools.partial(apply, builder, "Add"),
            [zip(r, tangents, strict=True) for r in rows],
        )
        return [
            functools.reduce(add, [apply(builder, "Mul", x, t) for x, t in row if t])
            for row in pairs
        ]

    packed = builder.emit(
        "2F1 series", lambda *x: list(summed(*x)[0]), args, (), "o", detail=second
    )
    if packed.level != STATIC and packed.calls == 1:
        packed.width = int(np.prod(shape))
        # The example point may put z at zero.
        terms = max(summed(*probed(builder, args))[1], 10 * packed.width)
        packed.work, packed.calls = TERM_NANOSECONDS[second] * terms, 400
        packed.pushforward = None if second else pushforward
    return builder.unpack(packed, [(shape, "f")] * (12 if second else 3))


def lower_gradient_loop(builder: Builder, node: Any, inputs: list[Value]) -> list[Value] | None:
    """For PyTensor's loop, whose first three outputs are the derivatives, and the rest its state.

    None where the data may make F a polynomial, or put z where the series does not converge.
    """
    if len(node.outputs) != 14:
        return None
    a, b, c, log_size, sign = (cast(builder, x, "f") for x in inputs[-5:])
    z = apply(builder, "Mul", sign, apply(builder, "Exp", log_size))
    if any(x.level == STATIC and (x.static <= 0).any() for x in (a, b)):
        return None
    if z.level == STATIC and (np.abs(z.static) >= 1).any():
        return None
    derivatives = _series(builder, [a, b, c, z], second=False)
    unused = builder.broadcast(builder.number(np.nan, 0), derivatives[0].shape)
    return derivatives + [unused] * (len(node.outputs) - 3)
