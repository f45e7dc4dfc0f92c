"""One step of each ODE method as scalar code, in the memory that ``integrate`` keeps for it."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
from scipy.integrate import DOP853

from .instructions import ABS, MAXIMUM, SQRT
from .scalar_code import Code, Writer

Array = np.ndarray
# From a writer, and its scalars for the time, the states and the constants, to those of the rates.
ScalarRates = Callable[[Writer, Array, Array, Array], Array]

SMALL = 1e-3  # Below this size, the tolerance is absolute.
JACOBIAN_STEP = 1e-7  # Relative. The Jacobian only makes a stiff method stable.
EXTRAPOLATION_ORDER = 7  # About the cheapest at eight digits (Hairer and Wanner 1996, IV.9).


class _Step:
    def __init__(self, rates: ScalarRates, tolerance: Array, n_constants: int) -> None:
        self.writer = writer = Writer()
        self._rates, self._tolerance, size = rates, tolerance, len(tolerance)
        self.t, self.h = writer.load(0, (2,), varies=True).tolist()
        self.y = writer.load(3, (size,), varies=True)
        self._constants = writer.load(3 + 2 * size, (n_constants,), varies=True)
        self.add, self.subtract, self.multiply, self.divide = (
            functools.partial(writer.each, operation)
            for operation in (writer.add, writer.subtract, writer.multiply, writer.divide)
        )

    def times(self, number: float | Array, scalars: int | Array) -> Array:
        return self.multiply(self.writer.each(self.writer.literal, number), scalars)

    def rates(self, fraction: float, state: Array) -> Array:
        time = self.add(self.t, self.times(fraction, self.h))
        return self._rates(self.writer, time, state, self._constants)

    def size_of(self, one: Array, other: Array) -> Array:
        call = self.writer.call
        larger = self.writer.each(
            lambda x, y: call(MAXIMUM, call(ABS, x), call(ABS, y)), one, other
        )
        return self.add(self.writer.literal(SMALL), larger)

    def mean_square(self, error: Array, new: Array) -> Array:
        """In units of the tolerance."""
        scaled = self.divide(error, self.times(self._tolerance, self.size_of(self.y, new))).tolist()
        return self.times(1 / len(scaled), self.writer.dot(scaled, scaled))

    def root(self, scalar: Array) -> int:
        return self.writer.call(SQRT, int(scalar))

    def code(self, new: Array, error: int | Array) -> Code:
        self.writer.store(np.asarray(error), 2)
        self.writer.store(new, 3 + len(new))
        return self.writer.code()


def explicit_step(rates: ScalarRates, tolerance: Array, n_constants: int) -> Code:
    """Dormand and Prince's of order 8, as in ``runge_kutta``."""
    step, slopes = _Step(rates, tolerance, n_constants), list[Array]()

    def combined(weights: Array) -> Array:
        return functools.reduce(
            step.add, map(step.times, weights, slopes), np.array(step.writer.zero)
        )

    for weights, fraction in zip(DOP853.A, DOP853.C, strict=True):
        state = step.add(step.y, step.multiply(step.h, combined(weights)))
        slopes.append(step.rates(fraction, state))
    new = step.add(step.y, step.multiply(step.h, combined(DOP853.B)))
    fifth, third = (step.mean_square(combined(x), new) for x in (DOP853.E5, DOP853.E3))
    both = step.add(step.add(fifth, step.times(0.01, third)), step.writer.literal(1e-300))
    return step.code(new, step.divide(step.multiply(step.h, fifth), step.root(both)))


def _inverse(step: _Step, matrix: Array) -> Array:
    """Gauss-Jordan with no pivoting. A small pivot spoils the step, which is then shortened."""
    writer, order = step.writer, len(matrix)
    rows = np.hstack([matrix, np.where(np.eye(order), writer.one, writer.zero)])
    for k in range(order):
        pivot_row = step.divide(rows[k], rows[k, k])
        pivot_row[k] = writer.one
        rows = step.subtract(rows, step.multiply(rows[:, [k]], pivot_row))
        rows[:, k], rows[k] = writer.zero, pivot_row
    return rows[:, order:]


def stiff_step(rates: ScalarRates, tolerance: Array, n_constants: int, n_states: int) -> Code:
    """The linearly implicit Euler method, ``(I - h J) Δy = h f(y)``, extrapolated to zero step
    (Hairer and Wanner 1996, section IV.9). Its order holds for any J. So the states' own Jacobian
    serves each block of their derivatives too, and time needs no column."""
    step = _Step(rates, tolerance, n_constants)
    first, nudges = step.rates(0, step.y), step.times(JACOBIAN_STEP, step.size_of(step.y, step.y))
    columns = []
    for k in range(n_states):
        nudged = step.y.copy()
        nudged[k] = step.add(nudged[k], nudges[k])
        moved, still = step.rates(0, nudged)[:n_states], first[:n_states]
        slopes = step.divide(step.subtract(moved, still), nudges[k])
        columns.append(np.where(moved == still, step.writer.zero, slopes))
    identity = np.where(np.eye(n_states), step.writer.one, step.writer.zero)
    table: list[Array] = []
    for count in range(1, EXTRAPOLATION_ORDER + 1):
        h, moved = step.times(1 / count, step.h), np.full(len(step.y), step.writer.zero)
        # The columns are stacked as rows, so this is the transpose, which multiplies on the right.
        turned = _inverse(step, step.subtract(identity, step.multiply(h, np.array(columns))))
        for k in range(count):
            slope = step.rates(k / count, step.add(step.y, moved))
            moved = step.add(moved, _increment(step, h, slope, turned))
        row = [np.stack([moved, slope])]
        for k, coarser in enumerate(table, 1):
            gap = step.subtract(row[-1], coarser)
            row.append(step.add(row[-1], step.times((count - k) / k, gap)))
        table = row
    new = step.add(step.y, table[-1][0])
    # No rate is taken in the last part of the step. A jump there shows in the rate at its end.
    jump = _increment(step, h, step.subtract(step.rates(1, new), table[-1][1]), turned)
    errors = (step.subtract(table[-1][0], table[-2][0]), jump)
    return step.code(new, step.root(step.add(*(step.mean_square(x, new) for x in errors))))


def _increment(step: _Step, h: Array, slope: Array, turned: Array) -> Array:
    return step.writer.product(step.multiply(h, slope).reshape(-1, len(turned)), turned).ravel()
