"""Gives a graph one more leading axis, over the slots of its discrete inputs."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import vectorize_graph
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.elemwise import Elemwise

from ..._core.problem.target import Array
from ..._tape.meaning import op_name
from ..rewriting import rewritten
from ..tracing import PICKS, Lowered, trace
from .coupling import ELEMENTWISE
from .lookups import LEAST_SAVING, Lookups, as_data

# An element is evaluated once for each of its distinct cases, if it has no more than this many.
MOST_CASES = 8


@dataclass(frozen=True)
class Batched:
    """``array`` is (slots, elements). Or it is (cases, elements), and ``cases`` (slots, elements)
    says which one each element has in each slot: a row is before a change point, or after it."""

    array: Any
    cases: Array | None = None


def _with_flat_indices(
    outputs: Sequence[Any], discrete: Mapping[Any, str], lowered: Lowered
) -> list[Any]:
    """``x[..., z]`` becomes ``x.ravel()[positions]``, whose positions are known for each slot."""
    depends, _ = trace(outputs, discrete)

    def rule(node: Any, inputs: list[Any]) -> list[Any] | None:
        if op_name(node) not in PICKS or not any(map(depends.get, node.inputs[1:])):
            return None
        shape = lowered[node.inputs[0]].shape
        numbers = pt.arange(math.prod(shape), dtype="int64").reshape(shape)
        positions = node.op.make_node(numbers, *inputs[1:]).outputs[0]
        flat = inputs[0].reshape((math.prod(shape),))
        return [flat[positions] if positions.type.ndim else flat[positions[None]][0]]

    return rewritten(outputs, rule)


def _distinct_cases(tables: Sequence[Array]) -> tuple[Array, Array] | None:
    """For tables (slots, elements): a slot that stands for each case, and each slot's case."""
    cases, chosen = np.full(tables[0].shape, -1, np.int8), []
    for case in range(min(MOST_CASES, len(cases) // LEAST_SAVING)):
        chosen.append(cases.argmin(axis=0))
        same = [table == np.take_along_axis(table, chosen[-1][None], axis=0) for table in tables]
        cases[(cases < 0) & np.logical_and.reduce(same)] = case
        if cases.min(initial=0) >= 0:
            return np.array(chosen), cases
    return None


class _Batcher:
    def __init__(
        self,
        depends: Mapping[Any, frozenset[str]],
        discrete: Sequence[str],
        lowered: Lowered,
        tabulate: Callable[[Any], Array],
    ) -> None:
        self._depends, self._discrete = depends, frozenset(discrete)
        self._lowered, self._tabulate = lowered, tabulate
        self._tables: dict[Any, Array] = {}
        self._by_slot: dict[Any, Any] = {}  # Shared by the outputs.
        self._fixed: dict[Any, Any] = {}  # Cheaper forms of arrays that no slot moves.
        self._lookups = Lookups(
            lowered, lambda x: self._table(x) if self._is_tabulated(x) else None, self._varies
        )

    def _varies(self, variable: Any) -> bool:
        return not self._discrete.isdisjoint(self._depends.get(variable, ()))

    def _is_tabulated(self, variable: Any) -> bool:
        return self._varies(variable) and self._depends[variable] <= self._discrete

    def _table(self, variable: Any) -> Array:
        if variable not in self._tables:
            self._tables[variable] = self._tabulate(pt.as_tensor_variable(variable))
        return self._tables[variable]

    def _is_flat_pick(self, node: Any) -> bool:
        is_pick = op_name(node) in PICKS and node.inputs[0].type.ndim == 1
        return is_pick and self._varies(node.inputs[-1])

    def _keeps_elements_apart(self, node: Any) -> bool:
        if self._is_flat_pick(node):
            return not self._varies(node.inputs[0])
        return isinstance(node.op, Elemwise | CheckAndRaise) or op_name(node) in ELEMENTWISE

    def __call__(self, output: Any) -> Batched:
        nodes = [node for node in toposort([output]) if self._varies(node.outputs[0])]
        mixed = [node for node in nodes if not self._is_tabulated(node.outputs[0])]
        wanted = [output, *(x for node in mixed for x in node.inputs)]
        tables = {x: self._table(x) for x in wanted if self._is_tabulated(x)}
        shape, slots = self._lowered[output].shape, len(next(iter(tables.values())))
        found = None
        if all(map(self._keeps_elements_apart, mixed)) and all(
            x.type.ndim == len(shape) for x in tables
        ):
            wide = [np.broadcast_to(x, (slots, *shape)).reshape(slots, -1) for x in tables.values()]
            found = _distinct_cases(wide) if mixed else None
        if found is None:
            batched, count = self._by_slot, slots
            batched.update((x, as_data(table)) for x, table in tables.items() if x not in batched)
            self._look_up(output, slots)
        else:
            few = (np.take_along_axis(x, found[0], axis=0).reshape(-1, *shape) for x in wide)
            batched, count = dict(zip(tables, map(as_data, few), strict=True)), len(found[0])
        for node in mixed:
            if node.outputs[0] not in batched:
                batched.update(zip(node.outputs, self._node(node, batched, count), strict=True))
        array = pt.broadcast_to(batched[output], (count, *shape))
        return Batched(array.reshape((count, math.prod(shape))), found and found[1])

    def _look_up(self, output: Any, slots: int) -> None:
        """Adds to the batched arrays those that have few distinct elements."""
        for node in toposort([output]):
            variable = node.outputs[0]
            if self._is_tabulated(variable) or not (found := self._lookups.visit(node, slots)):
                continue
            if self._varies(variable):
                shape = slots, *found.positions.shape[1:]
                self._by_slot.setdefault(
                    variable, found.at(np.broadcast_to(found.positions, shape))
                )
            elif isinstance(node.op, Elemwise):
                self._fixed.setdefault(variable, found.at(found.positions[0]))

    def _node(self, node: Any, batched: Mapping[Any, Any], count: int) -> list[Any]:
        name, source, lowered = op_name(node), node.inputs[0], self._lowered
        if self._is_flat_pick(node):
            positions, flat = batched[node.inputs[-1]], batched.get(source, source)
            if source in batched:
                starts = lowered[source].size * np.arange(count)
                positions = positions + starts.reshape(-1, *(1,) * (positions.type.ndim - 1))
            return [flat.ravel()[positions]]
        if name == "Reshape":
            return [batched[source].reshape((count, *lowered[node.outputs[0]].shape))]
        if name in ("ScalarFromTensor", "TensorFromScalar"):
            return [batched[source]]
        if name == "LogSumExp":
            return [pt.logsumexp(batched[source], axis=[axis + 1 for axis in node.op.axis])]
        if name in ELEMENTWISE:
            ndim, aligned = node.outputs[0].type.ndim, list(node.inputs)
            for k, x in enumerate(node.inputs):
                if x in batched:
                    aligned[k] = pt.expand_dims(batched[x], tuple(range(1, 1 + ndim - x.type.ndim)))
            return [node.op(*aligned)]
        # On stand-ins, so that PyTensor need not walk the whole graph for each node.
        stand_ins = {x: x.type() for x in node.inputs if x.owner or x in batched}
        inputs = {new: batched.get(x, self._fixed.get(x, x)) for x, new in stand_ins.items()}
        outputs = node.clone_with_new_inputs([stand_ins.get(x, x) for x in node.inputs]).outputs
        return vectorize_graph(outputs, inputs)


def over_slots(
    outputs: Sequence[Any],
    inputs: Mapping[str, Any],
    discrete: Sequence[str],
    lowered: Lowered,
    tabulate: Callable[[Any], Array],
) -> list[Batched]:
    """``tabulate`` gives the values, slot by slot, of an expression in the discrete inputs alone,
    which then enters the graph as data."""
    outputs = _with_flat_indices(outputs, {inputs[name]: name for name in discrete}, lowered)
    depends, _ = trace(outputs, {variable: name for name, variable in inputs.items()})
    return list(map(_Batcher(depends, discrete, lowered, tabulate), outputs))
