"""The rule for Scan, which keeps as little as it can inside a loop over time.

A state that is linear in its own last value is solved without a loop, and so is a running sum.
Whatever feeds no recurrence is computed for all steps at once, from the states' histories. But
where there must be a loop, and its steps can run as scalar code, that code does all of each step.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Iterable
from itertools import islice
from typing import Any

import numpy as np
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.elemwise import Elemwise

from .indexing import join, view
from .linear_recurrence import linear_recurrence
from .loops import graph_body, map_blocks, stand_in
from .recurrence import Recurrence, emit_recurrence
from .scalar_code import NoScalarCodeError
from .tangents import zeros_like
from .values import OUTER, STATIC, Builder, DynamicShapeError, Lower, Shape, Value


@dataclasses.dataclass(eq=False)
class _State:
    """At step t, each variable of the body is read from or written to row ``t + offset``."""

    buffer: Value
    reads: dict[Any, int]
    writes: list[tuple[Any, int]]


class _Timeline:
    """The body's variables at all steps. A ``timed`` value has time for its first axis."""

    def __init__(
        self, builder: Builder, n_steps: int, lower: Lower, elementwise: Callable[..., Any]
    ) -> None:
        self.builder, self.n_steps = builder, n_steps
        self._lower, self._elementwise = lower, elementwise
        self.timed: dict[Any, Value] = {}
        self.fixed: dict[Any, Value] = {}

    def rows(self, value: Value, offset: int) -> Value:
        return view(self.builder, value, (slice(offset, offset + self.n_steps),))

    def _operand(self, variable: Any) -> Value:
        if variable in self.timed:
            return self.timed[variable]
        (value,) = self._lower(self.builder, [variable], self.fixed)
        return value if value.kind == "o" else self.builder.reshape(value, (1, *value.shape))

    def _apply(self, node: Any, operands: list[Value]) -> list[Value]:
        if isinstance(node.op, Elemwise) and (
            results := self._elementwise(self.builder, node, operands)
        ):
            return results
        body = graph_body(node.inputs, node.outputs, self._lower)
        return map_blocks(self.builder, body, operands, 1)

    def history(self, variable: Any) -> Value:
        """``variable`` at every step. The states that it reads must have been solved."""
        for node in toposort([variable], blockers=list(self.timed)):
            if any(x in self.timed for x in node.inputs):
                results = self._apply(node, [self._operand(x) for x in node.inputs])
                self.timed.update(zip(node.outputs, results, strict=True))
        value = self._operand(variable)
        return self.builder.broadcast(value, (self.n_steps, *value.shape[1:]))

    def solve_linear(self, state: _State) -> bool:
        """Solves a state that reads no unsolved one but itself, if it is elementwise linear."""
        unknown = [x for x in state.reads if x not in self.timed]
        offsets = [state.reads[x] for x in unknown], [offset for _, offset in state.writes]
        if offsets != ([0], [1]) or state.buffer.kind != "f":
            return False
        (read,), ((result, _),), builder = unknown, state.writes, self.builder
        nodes = _linear_path(read, result)
        if nodes is None:
            return False
        start = view(builder, state.buffer, (slice(1),))
        zero = zeros_like(builder, start)
        one = builder.number(1.0, len(start.shape))
        slopes, levels = {read: one}, {read: zero}
        for node in nodes:
            others = {x: self.history(x) for x in node.inputs if x not in slopes}
            scales = _name(node) in ("Mul", "TrueDiv")
            operands = [slopes.get(x) or (others[x] if scales else zero) for x in node.inputs]
            (slopes[node.out],) = self._apply(node, operands)
            (levels[node.out],) = self._apply(node, [(levels | others)[x] for x in node.inputs])
        level = levels.get(result) or self.history(result)
        level = builder.broadcast(level, (self.n_steps, *start.shape[1:]))
        solved = join(builder, [start, level], 0)
        if result in slopes:
            solved = linear_recurrence(builder, slopes[result], solved)
        self.timed[read] = self.rows(solved, 0)
        state.buffer = _with_rest(builder, solved, state.buffer)
        return True

    def solve_by_steps(self, states: list[_State], *, only_as_scalars: bool = False) -> None:
        """Runs a loop over ``states``, which read no unsolved ones but each other."""
        reads = [(x, k, offset) for k, s in enumerate(states) for x, offset in s.reads.items()]
        writes = [(x, k, offset) for k, s in enumerate(states) for x, offset in s.writes]
        own, results = [x for x, _, _ in reads], [x for x, _, _ in writes]
        leaves = [x for x in ancestors(results) if x.owner is None and x not in own]
        sequences = [x for x in leaves if x in self.timed]
        constants = [x for x in leaves if x in self.fixed]
        loop = Recurrence(
            self.n_steps,
            graph_body([*sequences, *own, *constants], results, self._lower),
            [self.timed[x] for x in sequences],
            [state.buffer for state in states],
            [self.fixed[x] for x in constants],
            [(k, offset) for _, k, offset in reads],
            [(k, offset) for _, k, offset in writes],
        )
        finals, histories = emit_recurrence(self.builder, loop, only_as_scalars=only_as_scalars)
        self.timed.update(zip(own, histories, strict=True))
        for state, final in zip(states, finals, strict=True):
            state.buffer = final

    def _solve_all(self, states: list[_State], collected: list[Any]) -> bool:
        """In one loop of scalar code, if there can be one. It also gives ``collected``."""
        builder, wanted = self.builder, [x for x in collected if x not in self.timed]
        outlets = []
        for variable, shape in zip(wanted, self._shapes(states, wanted), strict=True):
            blank = builder.constant(np.zeros((), variable.dtype))
            outlets.append(
                _State(builder.broadcast(blank, (self.n_steps, *shape)), {}, [(variable, 0)])
            )
        try:
            self.solve_by_steps(states + outlets, only_as_scalars=True)
        except NoScalarCodeError:
            return False
        self.timed.update((x, state.buffer) for x, state in zip(wanted, outlets, strict=True))
        return True

    def _shapes(self, states: list[_State], variables: list[Any]) -> list[Shape]:
        inner, series = Builder(), {x: s.buffer for s in states for x in s.reads} | self.timed
        known = {x: stand_in(inner, self.builder, v, (0,), OUTER) for x, v in series.items()}
        for x, v in self.fixed.items():
            known[x] = (
                inner.constant(v.static)
                if v.level == STATIC
                else stand_in(inner, self.builder, v, (), OUTER)
            )
        return [value.shape for value in self._lower(inner, variables, known)]

    def solve(self, states: list[_State], collected: list[Any]) -> None:
        owner = {}
        for state in states:
            for variable, offset in state.reads.items():
                if offset < max(written for _, written in state.writes):
                    owner[variable] = state
                else:  # No earlier step has written this row.
                    self.timed[variable] = self.rows(state.buffer, offset)
        needs = {
            state: {owner[x] for x in ancestors([x for x, _ in state.writes]) if x in owner}
            for state in states
        }
        pending, is_first_loop = list(states), True
        while pending:
            group = min((_closure(state, needs, pending) for state in pending), key=len)
            if len(group) > 1 or not self.solve_linear(group[0]):
                if is_first_loop and self._solve_all(pending, collected):
                    return
                is_first_loop = False
                self.solve_by_steps(group)
            pending = [state for state in pending if state not in group]


def _closure(state: _State, needs: dict[_State, set[_State]], among: list[_State]) -> list[_State]:
    """``state`` and all of ``among`` that it reads, directly or not."""
    reached, fresh = {state}, {state}
    while fresh := set().union(*(needs[s] for s in fresh)).intersection(among) - reached:
        reached |= fresh
    return [s for s in among if s in reached]


def _name(node: Any) -> str:
    return type(node.op.scalar_op).__name__ if isinstance(node.op, Elemwise) else ""


def _linear_path(read: Any, result: Any) -> list[Any] | None:
    """The nodes that lead from ``read`` to ``result``, if each is elementwise and linear in it."""
    reached, nodes = {read}, []
    for node in toposort([result]):
        uses = [x in reached for x in node.inputs]
        if not any(uses):
            continue
        name = _name(node)
        scales = (name == "Mul" and sum(uses) == 1) or (name == "TrueDiv" and not uses[1])
        if not scales and name not in ("Add", "Sub", "Neg", "Identity"):
            return None
        reached.update(node.outputs)
        nodes.append(node)
    return nodes


def _with_rest(builder: Builder, filled: Value, buffer: Value) -> Value:
    """A buffer may be longer than the steps fill."""
    if filled.shape[0] == buffer.shape[0]:
        return filled
    rest = view(builder, buffer, (slice(filled.shape[0], None),))
    return join(builder, [filled, rest], 0, filled.kind)


def _take(items: Iterable[Any], count: int) -> list[Any]:
    return list(islice(items, count))


def lower_scan(
    builder: Builder, node: Any, inputs: list[Value], lower: Lower, elementwise: Callable[..., Any]
) -> list[Value] | None:
    info, n_steps = node.op.info, int(inputs[0].static)
    if info.as_while:
        raise DynamicShapeError
    taps = [*info.mit_mot_in_slices, *info.mit_sot_in_slices, *info.sit_sot_in_slices]
    outlets = [*info.mit_mot_out_slices, *[(0,)] * (len(taps) - info.n_mit_mot)]
    outer, arguments, results = map(iter, (inputs[1:], node.op.inner_inputs, node.op.inner_outputs))
    sequences, buffers = _take(outer, info.n_seqs), _take(outer, len(taps))
    carried = _take(outer, info.n_untraced_sit_sot)
    lengths = [int(value.static) for value in islice(outer, info.n_nit_sot)]
    stored = [buffer.shape[0] + min(tap) for buffer, tap in zip(buffers, taps, strict=True)]
    is_circular = min(stored + lengths, default=n_steps) < n_steps
    if n_steps == 0 or is_circular or any(value.kind == "o" for value in carried):
        return None

    timeline = _Timeline(builder, n_steps, lower, elementwise)
    timeline.timed.update((next(arguments), timeline.rows(value, 0)) for value in sequences)
    states = [
        _State(
            buffer,
            {next(arguments): tap - min(read) for tap in read},
            [(next(results), tap - min(read)) for tap in written],
        )
        for buffer, read, written in zip(buffers, taps, outlets, strict=True)
    ]
    collected = _take(results, len(lengths))
    # An output that keeps only its last value becomes a state like any other.
    lasts = [
        _State(builder.broadcast(x, (n_steps + 1, *x.shape)), {next(arguments): 0}, [(result, 1)])
        for x, result in zip(carried, results, strict=True)
    ]
    timeline.fixed.update(zip(arguments, outer, strict=True))
    timeline.solve(states + lasts, collected)

    outputs = [state.buffer for state in states]
    for variable, length in zip(collected, lengths, strict=True):
        history = timeline.history(variable)
        blank = builder.broadcast(builder.number(0.0, 0), (length, *history.shape[1:]))
        outputs.append(_with_rest(builder, history, blank))
    return outputs + [view(builder, state.buffer, (-1,)) for state in lasts]
