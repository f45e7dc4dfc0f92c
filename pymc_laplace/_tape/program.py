"""Turns values into a straight list of NumPy calls that frees each temporary after its last use."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from .values import INNER, STATIC, Builder, Value

Step = tuple[Any, list[int], int, list[int]]


def ancestry(outputs: Sequence[Value]) -> set[Value]:
    """``outputs`` and all that they are computed from, down to inputs and constants."""
    needed, pending = set(outputs), list(outputs)
    while pending:
        value = pending.pop()
        if value.level != STATIC:
            fresh = [arg for arg in value.args if arg not in needed]
            needed.update(fresh)
            pending.extend(fresh)
    return needed


def rebuilt(
    builder: Builder,
    outputs: Sequence[Value],
    replacement: Callable[[Value, list[Value]], Value | None],
) -> list[Value]:
    """``outputs`` with some values replaced. ``replacement`` gets each, with its new arguments."""
    new: dict[Value, Value] = {}
    for value in sorted(ancestry(outputs), key=lambda value: value.index):
        args = [new.get(arg, arg) for arg in value.args]
        if better := replacement(value, args):
            new[value] = better
        elif args != list(value.args):
            new[value] = copy = builder.emit(
                value.op, value.function, args, value.shape, value.kind, detail=value.detail
            )
            copy.work, copy.width, copy.calls = value.work, value.width, value.calls
            copy.is_elementwise, copy.slow_ops = value.is_elementwise, value.slow_ops
    return [new.get(value, value) for value in outputs]


class Program:
    """Computes ``outputs`` in two phases, so that one outer phase can serve many inner ones.

    ``work`` counts roughly nanoseconds for one batch member, ``width`` the elements of the largest
    array and ``calls`` the NumPy calls; each has an entry for the outer and the inner phase.
    """

    def __init__(self, inputs: Sequence[Value], outputs: Sequence[Value]) -> None:
        needed = ancestry(outputs).union(inputs)
        order = sorted(needed, key=lambda value: (value.level, value.index))
        slot = {value: position for position, value in enumerate(order)}
        self._template = [value.const for value in order]
        self._inputs = [
            [slot[value] for value in inputs if (value.level == INNER) == inner]
            for inner in (False, True)
        ]
        self.outputs = [slot[value] for value in outputs]
        self._steps: tuple[list[Step], list[Step]] = ([], [])
        self.work, self.width, self.calls = [0.0, 0.0], [1, 1], [0, 0]
        self.thread_safe = not any(value.op in ("perform", "serial loop") for value in order)
        self.slow_ops = frozenset().union(*[value.slow_ops for value in order if value.slow_ops])
        self.shared = []  # Slots that the outer phase hands to the inner one.

        kept = set(outputs)
        for value in reversed(order):
            if value.level == STATIC or value.op == "input":
                continue
            phase = int(value.level == INNER)
            last_uses = [arg for arg in dict.fromkeys(value.args) if arg not in kept]
            kept.update(last_uses)
            freed = [slot[arg] for arg in last_uses if arg.level == value.level]
            self.shared += [slot[arg] for arg in last_uses if STATIC < arg.level < value.level]
            step = (value.function, [slot[arg] for arg in value.args], slot[value], freed)
            self._steps[phase].append(step)
            self.work[phase] += value.work
            self.calls[phase] += value.calls
            self.width[phase] = max(self.width[phase], value.width)
        self.shared += [slot[value] for value in set(outputs) if STATIC < value.level < INNER]
        for steps in self._steps:
            steps.reverse()

    def start(self, arrays: Sequence[Any]) -> list[Any]:
        """Runs the outer phase and returns its memory."""
        return self._run(self._template.copy(), 0, arrays)

    def finish(self, memory: list[Any], arrays: Sequence[Any] = ()) -> list[Any]:
        """Runs the inner phase and returns the outputs. ``memory`` is left as it was."""
        memory = self._run(memory.copy(), 1, arrays)
        return [memory[slot] for slot in self.outputs]

    def _run(self, memory: list[Any], phase: int, arrays: Sequence[Any]) -> list[Any]:
        for slot, array in zip(self._inputs[phase], arrays, strict=True):
            memory[slot] = array
        for function, args, result, freed in self._steps[phase]:
            if len(args) == 2:
                memory[result] = function(memory[args[0]], memory[args[1]])
            elif len(args) == 1:
                memory[result] = function(memory[args[0]])
            else:
                memory[result] = function(*[memory[arg] for arg in args])
            for slot in freed:
                memory[slot] = None
        return memory


def probed(builder: Builder, values: Sequence[Value]) -> list[Any]:
    """The arrays of ``values`` at the builder's example point."""
    inputs = [value for value in ancestry(values) if value.op == "input"]
    outer, inner = (
        [builder.probes[x]()[None, None] for x in inputs if (x.level == INNER) == is_inner]
        for is_inner in (False, True)
    )
    program = Program(inputs, values)
    return program.finish(program.start(outer), inner)
