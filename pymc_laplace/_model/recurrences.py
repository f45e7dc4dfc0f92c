"""Reads a cumulative sum or a scan as ``x[t] = f(x[before t], steps[t])``, for all t at once."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, Protocol

import pytensor.tensor as pt
from pytensor.graph import vectorize_graph

from .._tape.meaning import op_name
from .._tape.values import Shape
from .rewriting import inner_graph_at
from .tracing import Lowered


class Recurrence(Protocol):
    """``drivers`` are the inputs that bring in the steps, and ``shapes`` those of the paths."""

    drivers: list[Any]
    shapes: list[Shape]

    def unrolled(
        self, paths: Sequence[Any], inputs: Sequence[Any], drivers: Sequence[Any]
    ) -> tuple[list[Any], list[Any]]:
        """Given the paths: what the recurrence makes of each, and the outputs of the node."""

    def paths(self, outputs: Sequence[Any]) -> list[Any]:
        """The paths, read from the outputs of the node."""


class CumulativeSum:
    """The first ``lead`` elements along the axis hold a start, and are no part of the path."""

    def __init__(self, node: Any, lowered: Lowered, lead: int) -> None:
        self._axis, self._lead = (node.op.axis or 0) % node.outputs[0].type.ndim, lead
        self._whole = shape = lowered[node.outputs[0]].shape
        self.drivers = [node.inputs[0]]
        self.shapes = [(*shape[: self._axis], shape[self._axis] - lead, *shape[self._axis + 1 :])]

    def _along(self, array: Any, start: int | None, stop: int | None = None) -> Any:
        return array[(slice(None),) * self._axis + (slice(start, stop),)]

    def unrolled(
        self, paths: Sequence[Any], inputs: Sequence[Any], drivers: Sequence[Any]
    ) -> tuple[list[Any], list[Any]]:
        (path,), axis = paths, self._axis
        whole, before = path, pt.zeros_like(self._along(path, 0, 1))
        if self._lead:
            start = self._along(inputs[0].reshape(self._whole), 0, self._lead)
            start = start.cumsum(axis) if self._lead > 1 else start
            whole, before = pt.concatenate([start, path], axis), self._along(start, -1)
        previous = pt.concatenate([before, self._along(path, 0, -1)], axis)
        return [previous + self._along(drivers[0].reshape(self._whole), self._lead)], [whole]

    def paths(self, outputs: Sequence[Any]) -> list[Any]:
        return [self._along(outputs[0], self._lead)]


class Loop:
    """A scan. Its inputs are the count, the sequences, the states, and then what stays fixed."""

    def __init__(self, node: Any, lowered: Lowered) -> None:
        self._op, info = node.op, node.op.info
        self._count = int(lowered[node.inputs[0]].static)
        self._taps = [*info.mit_sot_in_slices, *info.sit_sot_in_slices]
        self.drivers = list(node.inputs[1 : 1 + info.n_seqs])
        states = node.outputs[: len(self._taps)]
        self.shapes = [(self._count, *lowered[state].shape[1:]) for state in states]

    @staticmethod
    def suits(node: Any) -> bool:
        info = node.op.info
        has_states = info.n_mit_sot + info.n_sit_sot > 0
        return has_states and not (info.as_while or info.n_mit_mot or info.n_untraced_sit_sot)

    def unrolled(
        self, paths: Sequence[Any], inputs: Sequence[Any], drivers: Sequence[Any]
    ) -> tuple[list[Any], list[Any]]:
        count, moving, wholes = self._count, [x[: self._count] for x in drivers], []
        starts = inputs[1 + len(drivers) :]
        for path, taps, start in zip(paths, self._taps, starts, strict=False):
            lead = -min(taps)
            wholes.append(pt.concatenate([start[:lead], path]))
            moving += [wholes[-1][lead + tap : lead + tap + count] for tap in taps]
        stand_ins = [x.type() for x in self._op.inner_inputs[: len(moving)]]
        fixed = inputs[len(inputs) - self._op.info.n_non_seqs :]
        step = inner_graph_at(self._op, [*stand_ins, *fixed])
        every = vectorize_graph(step, dict(zip(stand_ins, moving, strict=True)))
        every = [
            new if new.type.ndim > old.type.ndim else pt.broadcast_to(new, (count, *new.shape))
            for old, new in zip(step, every, strict=True)
        ]
        return every[: len(paths)], wholes + every[len(paths) :]

    def paths(self, outputs: Sequence[Any]) -> list[Any]:
        return [x[-min(taps) :] for x, taps in zip(outputs, self._taps, strict=False)]


def is_cumulative_sum(node: Any) -> bool:
    return op_name(node) == "CumOp" and getattr(node.op, "mode", None) == "add"


def is_loop(node: Any) -> bool:
    return type(node.op).__name__ == "Scan" and Loop.suits(node)
