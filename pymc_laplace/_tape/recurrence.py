"""A recurrence that must be run step by step.

Many small steps run as scalar code. Otherwise NumPy takes each step: the batch axes are then
(time, points x directions), and what does not depend on the state is done for all steps at once.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Callable
from itertools import islice

import numpy as np

from .._core.budget import CALL_NANOSECONDS
from .._core.problem.progress import check_time
from .indexing import view
from .instructions import LANES
from .loops import Body, emit_loop, stand_in
from .program import Program
from .scalar_code import FEWEST_CALLS, Code, NoScalarCodeError, Writer, structure_of
from .tangents import push_forward, zeros_like
from .values import DTYPES, INNER, OUTER, STATIC, Builder, Shape, Value, batch_shape

STEPS_BETWEEN_CHECKS = 64  # Of the time limit.

Layout = list[tuple[Shape, str]]
Run = Callable[..., list[np.ndarray]]


@dataclasses.dataclass(frozen=True)
class Recurrence:
    """At step t, the body gets row t of each sequence, row ``t + offset`` of a state for each of
    ``reads``, and the constants. Its results go to ``writes`` alike."""

    n_steps: int
    body: Body
    sequences: list[Value]
    states: list[Value]
    constants: list[Value]
    reads: list[tuple[int, int]]  # (state, offset)
    writes: list[tuple[int, int]]

    @property
    def copied(self) -> list[bool]:
        """A row that is read, and later written again, must be copied to keep what was read."""
        return [any(j == k and w <= r for j, w in self.writes) for k, r in self.reads]

    def trace(self, builder: Builder) -> tuple[list[Value], list[Value]]:
        """The arguments and results of one step."""
        inner = Builder(careful=builder.careful, masks_fold=False)
        arguments = [stand_in(inner, builder, value, (0,), OUTER) for value in self.sequences]
        arguments += [stand_in(inner, builder, self.states[k], (r,), INNER) for k, r in self.reads]
        arguments += [
            inner.constant(v.static)
            if v.level == STATIC
            else stand_in(inner, builder, v, (), OUTER)
            for v in self.constants
        ]
        return arguments, self.body(inner, arguments)


def _merge_batch(array: np.ndarray, batch: Shape) -> np.ndarray:
    """Points and directions on one axis, which has length one if the array is shared by all."""
    if array.shape[:2] != (1, 1):
        array = np.broadcast_to(array, batch + array.shape[2:])
    return array.reshape(array.shape[0] * array.shape[1], *array.shape[2:])


def _scalar_code(
    loop: Recurrence, arguments: list[Value], results: list[Value], copied: list[bool]
) -> tuple[Code, list[int]]:
    """With the places, in a lane's memory, of the sequences, the constants that are not data, the
    states and the copied histories, and then its end."""
    moving = [k for k, value in enumerate(loop.constants) if value.level != STATIC]
    n_timed, fixed = len(loop.sequences), arguments[len(loop.sequences) + len(loop.reads) :]
    reads = arguments[n_timed : n_timed + len(loop.reads)]
    sizes = [x.size for x in (*loop.sequences, *(loop.constants[k] for k in moving), *loop.states)]
    sizes += [loop.n_steps * x.size for x, c in zip(reads, copied, strict=True) if c]
    places = np.cumsum([0, *sizes]).tolist()
    free, writer, inputs = iter(places), Writer(), {}
    for row in arguments[:n_timed]:
        inputs[row] = writer.load(next(free), row.shape, row.size, varies=True)
    for k in moving:
        loaded, numbers = (
            writer.load(next(free), fixed[k].shape, varies=False),
            structure_of(loop.constants[k]),
        )
        inputs[fixed[k]] = np.select(
            [numbers == 0, numbers == 1], [writer.zero, writer.one], loaded
        )
    starts = list(islice(free, len(loop.states)))
    for row, (k, offset), is_copied in zip(reads, loop.reads, copied, strict=True):
        inputs[row] = writer.load(starts[k] + offset * row.size, row.shape, row.size, varies=True)
        if is_copied:
            writer.store(inputs[row], next(free), row.size)
    for scalars, (k, offset) in zip(writer.write(results, inputs), loop.writes, strict=True):
        new = np.broadcast_to(scalars, loop.states[k].shape[1:])
        writer.store(new, starts[k] + offset * new.size, new.size)
    return writer.code(), places


def _interpreted(loop: Recurrence, code: Code, places: list[int], layout: Layout) -> Run:
    n_timed, n_states = len(loop.sequences), len(loop.states)
    first_result = len(places) - 1 - len(layout)

    def run(*arrays: np.ndarray) -> list[np.ndarray]:
        from .scalar_kernels import repeat

        batch, arguments = batch_shape(arrays), code.arguments()
        ordered = arrays[:n_timed] + arrays[n_timed + n_states :] + arrays[n_timed:][:n_states]
        memory = np.empty((*batch, places[-1]))
        for array, start, end in zip(ordered, places, places[1:], strict=False):
            memory[..., start:end].reshape(batch + array.shape[2:])[...] = array
        lanes = memory.reshape(math.prod(batch), -1)
        for start in range(0, len(lanes), LANES):
            check_time()
            repeat(*arguments, lanes[start : start + LANES], loop.n_steps)
        spans = zip(places[first_result:], places[first_result + 1 :], strict=False)
        return [
            memory[..., start:end].reshape(batch + shape).astype(DTYPES[kind], copy=False)
            for (start, end), (shape, kind) in zip(spans, layout, strict=True)
        ]

    return run


def _scalar_form(
    builder: Builder, loop: Recurrence, traced: tuple[list[Value], list[Value]], calls: int
) -> tuple[Code, list[int]] | None:
    """None unless it is quicker than NumPy, which would make ``calls`` calls for this loop."""
    if builder.careful or calls < FEWEST_CALLS:
        return None
    try:
        code, places = _scalar_code(loop, *traced, loop.copied)
    except NoScalarCodeError:
        return None
    by_numpy = Program([x for x in traced[0] if x.op == "input"], traced[1])
    fixed = CALL_NANOSECONDS * by_numpy.calls[1] - code.dispatch
    return (code, places) if fixed > LANES * (code.work - 2 * sum(by_numpy.work)) else None


def emit_recurrence(
    builder: Builder, loop: Recurrence, *, only_as_scalars: bool = False
) -> tuple[list[Value], list[Value]]:
    """The final states, and the history of what the body read from them."""
    arguments, results = loop.trace(builder)
    read = [loop.states[k] for k, _ in loop.reads]
    program = Program([value for value in arguments if value.op == "input"], results)
    copied = loop.copied
    layout = [(state.shape, state.kind) for state in loop.states]
    layout += [
        ((loop.n_steps, *v.shape[1:]), v.kind) for v, c in zip(read, copied, strict=True) if c
    ]

    def run(*arrays: np.ndarray) -> list[np.ndarray]:
        batch, merged = batch_shape(arrays), (_merge_batch(x, batch_shape(arrays)) for x in arrays)
        series = [
            x.swapaxes(0, 1)[: loop.n_steps].copy() for x in islice(merged, len(loop.sequences))
        ]
        buffers: list[np.ndarray] = [
            np.empty((s[0], math.prod(batch), *s[1:]), DTYPES[kind]) for s, kind in layout
        ]
        for buffer in buffers[: len(loop.states)]:
            buffer[...] = next(merged).swapaxes(0, 1)
        memory = program.start(series + [x[None] for x in merged])
        timed = [(slot, memory[slot][:, None]) for slot in program.shared if len(memory[slot]) > 1]
        sources = [buffers[k][offset:, None] for k, offset in loop.reads]
        targets = [buffers[k][offset:, None] for k, offset in loop.writes]
        copies = []
        for k, history in zip(np.flatnonzero(copied), buffers[len(loop.states) :], strict=True):
            copies.append((history[:, None], sources[k]))
            sources[k] = history[:, None]
        for step in range(loop.n_steps):
            if not step % STEPS_BETWEEN_CHECKS:
                check_time()
            for slot, history in timed:
                memory[slot] = history[step]
            for history, source in copies:
                history[step] = source[step]
            outputs = program.finish(memory, [source[step] for source in sources])
            for target, output in zip(targets, outputs, strict=True):
                target[step] = output
        return [x.swapaxes(0, 1).reshape(*batch, len(x), *x.shape[2:]) for x in buffers]

    args = [*loop.sequences, *loop.states, *(v for v in loop.constants if v.level != STATIC)]
    calls = loop.n_steps * program.calls[1]
    if found := _scalar_form(builder, loop, (arguments, results), calls):
        code, places = found
        packed = emit_loop(builder, _interpreted(loop, *found, layout), args, program, loop.n_steps)
        packed.work = loop.n_steps * code.work + 2 * places[-1]
        packed.calls = 3 * len(places) + int(loop.n_steps * code.dispatch / CALL_NANOSECONDS)
        packed.width = places[-1]
    elif only_as_scalars:
        raise NoScalarCodeError
    else:
        packed = emit_loop(builder, run, args, program, loop.n_steps)
        # Rows are moved to and from buffers, and a step's arrays are too small for full speed.
        packed.work = 2 * packed.work + 2 * sum(value.size for value in args)
    members = builder.unpack(packed, layout)
    states, recorded = members[: len(loop.states)], iter(members[len(loop.states) :])
    history = [
        next(recorded) if c else view(builder, states[k], (slice(r, r + loop.n_steps),))
        for (k, r), c in zip(loop.reads, copied, strict=True)
    ]

    def pushforward(tangents: list[Value | None]) -> list[Value]:
        changes = dict(zip(args, tangents, strict=True))
        finals, seen = emit_recurrence(builder, _linearised(builder, loop, history, changes))
        return finals + [value for value, c in zip(seen, copied, strict=True) if c]

    packed.pushforward = pushforward
    return states, history


def _linearised(
    builder: Builder, loop: Recurrence, history: list[Value], changes: dict[Value, Value | None]
) -> Recurrence:
    """The recurrence of the tangents. It is linear, with coefficients known for all steps."""
    sequences = {k: change for k, v in enumerate(loop.sequences) if (change := changes.get(v))}
    constants = {k: change for k, v in enumerate(loop.constants) if (change := changes.get(v))}
    counts = [len(loop.sequences), len(history), len(sequences), len(history), len(loop.constants)]

    def body(inner: Builder, arguments: list[Value]) -> list[Value]:
        rest = iter(arguments)
        rows, state, d_rows, d_state, fixed = (list(islice(rest, count)) for count in counts)
        seeds = {x: dx for x, dx in zip(state, d_state, strict=True) if x.kind == "f"}
        seeds.update(zip((rows[k] for k in sequences), d_rows, strict=True))
        seeds.update(zip((fixed[k] for k in constants), rest, strict=True))
        return push_forward(inner, loop.body(inner, rows + state + fixed), seeds)

    return dataclasses.replace(
        loop,
        body=body,
        sequences=[*loop.sequences, *history, *sequences.values()],
        states=[changes.get(state) or zeros_like(builder, state) for state in loop.states],
        constants=[*loop.constants, *constants.values()],
    )
