"""The rule for ``pm.ode.DifferentialEquation``: its right-hand side on the tape, for a whole batch.

The tangent of a solution solves the variational equations ``ẏ' = f_y y' + f_θ θ'``. Those give the
sensitivities, and applied twice they give exact second derivatives, which PyMC's Op does not have.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt

from .._core.budget import CALL_NANOSECONDS
from .algebra import cast
from .indexing import join, view
from .instructions import ABS, MAXIMUM
from .loops import stand_in
from .matrices import matmul
from .program import Program, probed
from .runge_kutta import Solution, Solver
from .scalar_code import Writer
from .tangents import push_forward, zeros_like
from .values import INNER, OUTER, STATIC, Builder, Lower, Value, batch_shape

SOLVER_CALLS = 8  # NumPy calls that the solver adds to each evaluation of the rates.
SOLVER_NANOSECONDS = 12  # Its work on each state at each of them.


@dataclass(frozen=True)
class _System:
    """Sensitivities are to the first ``n_states`` states and the first ``n_theta`` constants."""

    rates: Callable[[Builder, Value, Value, Value], Value]  # Of the time, states and constants.
    times: np.ndarray
    n_states: int
    n_theta: int

    def with_tangents(self) -> _System:
        """The states, and the constants, are each followed by their tangents."""

        def rates(inner: Builder, time: Value, states: Value, constants: Value) -> Value:
            (y, dy), (theta, d_theta) = (_halves(inner, x) for x in (states, constants))
            rate = self.rates(inner, time, y, theta)
            return join(inner, [rate, *push_forward(inner, [rate], {y: dy, theta: d_theta})], 0)

        return _System(rates, self.times, self.n_states, self.n_theta)


def _halves(builder: Builder, value: Value, axis: int = 0) -> list[Value]:
    half, lead = value.shape[axis] // 2, (slice(None),) * axis
    return [view(builder, value, (*lead, part)) for part in (slice(half), slice(half, None))]


def _solved(
    builder: Builder, system: _System, start: Value, constants: Value, *, sensitivities: bool
) -> Value:
    """Of shape (times, states), or with ``sensitivities`` (times, states, parameters)."""
    inner, size = Builder(careful=builder.careful), start.size
    time = inner.input((), "f", OUTER, lambda: np.asarray(system.times[0]))
    inputs = [time, *(stand_in(inner, builder, x, (), OUTER) for x in (start, constants))]
    outputs = [system.rates(inner, *inputs)]
    count = (system.n_states + system.n_theta) * sensitivities
    if sensitivities:
        seeds = {x: stand_in(inner, inner, x, (), INNER) for x in inputs[1:]}
        inputs, outputs = [*inputs, *seeds.values()], outputs + push_forward(inner, outputs, seeds)
    program = Program(inputs, outputs)
    # One row for each parameter: its effect on the start, and on the constants.
    of_start = np.eye(count, size) * (np.arange(count) < system.n_states)[:, None]
    of_constants = np.eye(count, constants.size, -system.n_states)[None]

    def sizes(theta: np.ndarray) -> np.ndarray:
        """A large constant moves by its own size, or its effect would be below the tolerance."""
        return np.maximum(np.abs(theta), 1)

    def rates(t: np.ndarray, flat: np.ndarray, theta: np.ndarray) -> np.ndarray:
        states = flat.reshape(len(flat), 1 + count, size)
        memory = program.start([t[:, None], states[:, :1], theta[:, None]])
        along = [states[:, 1:], of_constants * sizes(theta)[:, None]] if count else []
        parts = program.finish(memory, along)
        result = np.empty(states.shape)
        result[:, :1], result[:, 1:] = parts[0], parts[-1]
        return result.reshape(flat.shape)

    def scalar_rates(
        writer: Writer, t: np.ndarray, flat: np.ndarray, theta: np.ndarray
    ) -> np.ndarray:
        states = flat.reshape(1 + count, size)
        known = dict(zip(inputs, (t, states[0], theta), strict=False))
        rows = writer.write(outputs[:1], known)
        moves = writer.each(lambda x: writer.call(MAXIMUM, writer.call(ABS, x), writer.one), theta)
        for change, unit in zip(states[1:], of_constants[0], strict=True):
            along = dict(zip(inputs[3:], (change, np.where(unit, moves, writer.zero)), strict=True))
            rows += writer.write(outputs[1:], known, along)
        return np.concatenate(rows)

    solver = Solver(rates, system.times, (1 + count) * size, system.n_states)
    if not builder.careful and max(start.level, constants.level) != STATIC:
        solver.compile(scalar_rates, constants.size)

    def solution(*arrays: np.ndarray) -> Solution:
        batch = batch_shape(arrays)
        y, theta = (
            np.broadcast_to(x, (*batch, x.shape[2])).reshape(-1, x.shape[2]) for x in arrays
        )
        starts = np.column_stack([y, np.broadcast_to(of_start.ravel(), (len(y), of_start.size))])
        return solver(starts, theta)

    def run(*arrays: np.ndarray) -> np.ndarray:
        paths = solution(*arrays).paths.reshape(*batch_shape(arrays), -1, 1 + count, size)
        if not count:
            return paths[..., 0, :]
        slopes = paths[..., 1:, :].swapaxes(-1, -2)
        slopes[..., system.n_states :] /= sizes(arrays[1])[:, :, None, None, : system.n_theta]
        return slopes

    def pushforward(tangents: list[Value | None]) -> Value:
        pairs = zip((start, constants), tangents, strict=True)
        both = [join(builder, [x, dx or zeros_like(builder, x)], 0) for x, dx in pairs]
        doubled = _solved(builder, system.with_tangents(), *both, sensitivities=sensitivities)
        return _halves(builder, doubled, 1)[1]

    shape = (len(system.times) - 1, size, count)[: 2 + sensitivities]
    # LSODA keeps global state.
    value = builder.emit("serial loop", run, [start, constants], shape, detail=object())
    if value.level != STATIC:
        example = solution(*probed(builder, [start, constants]))
        calls = sum(program.calls) + SOLVER_CALLS
        work = program.work[0] + count * program.work[1] + SOLVER_NANOSECONDS * (1 + count) * size
        value.calls = calls * example.calls + int(example.dispatch / CALL_NANOSECONDS)
        value.work = work * example.calls + example.work
        value.pushforward, value.slow_ops = pushforward, program.slow_ops
    return value


def right_hand_side(op: Any) -> tuple[list[Any], Any]:
    """Inputs for the time, the states and the constants, and the rates in them."""
    time, states, constants = arguments = [pt.dscalar(), pt.dvector(), pt.dvector()]
    rates = op.func(pt.specify_shape(states, op.n_states), time, constants)
    return arguments, pt.stack(rates) if isinstance(rates, list | tuple) else pt.atleast_1d(rates)


def lower_ode(builder: Builder, node: Any, inputs: list[Value], lower: Lower) -> list[Value] | None:
    op, times = node.op, np.array([node.op.t0, *node.op.times], float)
    start, theta = (cast(builder, x, "f") for x in inputs)
    if (np.diff(times) < 0).any() or (start.size, theta.size) != (op.n_states, op.n_theta):
        return None
    arguments, rate = right_hand_side(op)

    def rates(inner: Builder, *values: Value) -> Value:
        return cast(inner, lower(inner, [rate], dict(zip(arguments, values, strict=True)))[0], "f")

    system = _System(rates, times, op.n_states, op.n_theta)
    states, slopes = (
        _solved(builder, system, start, theta, sensitivities=x) for x in (False, True)
    )

    def pushforward(tangents: list[Value | None]) -> Value:
        pairs = zip((start, theta), tangents, strict=True)
        change = join(builder, [dx or zeros_like(builder, x) for x, dx in pairs], 0)
        product = matmul(builder, slopes, builder.reshape(change, (1, change.size, 1)))
        return builder.reshape(product, states.shape)

    if states.level != STATIC:
        states.pushforward = pushforward  # The gradient needs the sensitivities anyway.
    return [states, slopes]
