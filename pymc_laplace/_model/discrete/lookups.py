"""Evaluates an array over the slots only at its distinct elements, and looks the others up.

A chain has the same few moves at every step, and counts repeat. Which elements must be equal
follows from the graph and the data alone, so it holds at every point.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.raise_op import CheckAndRaise
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, Elemwise

from ..._core.problem.target import Array
from ..._tape.reductions import normalise_axes
from ..._tape.values import STATIC
from ..tracing import PICKS, Lowered, op_name
from .coupling import ELEMENTWISE

LEAST_SAVING = 3  # Looking up costs about as much as a cheap operation.
FEWEST_ELEMENTS = 256  # With fewer, the calls cost more than the arithmetic.
MOST_ELEMENTS = 2**20  # Each node sorts and keeps as many positions.
LONGEST_REDUCTION = 64  # Each element along a reduced axis takes one such sort.
MOVES = PICKS | {"DimShuffle", "Reshape", "SpecifyShape", "ViewOp"}


def as_data(array: Array) -> Any:
    """Unlike a constant, this is neither hashed nor folded by PyTensor's slow Python code."""
    return pytensor.shared(array, shape=array.shape, borrow=True)


@dataclass(frozen=True)
class Lookup:
    """The array is ``vector[positions]``. The first axis of those has one slot, or all of them."""

    vector: Any
    size: int
    positions: Array

    def at(self, positions: Array) -> Any:
        """With no step in between where none is needed, so that PyTensor can keep it stable."""
        is_whole = positions.ndim == 1 and np.array_equal(positions, np.arange(self.size))
        return self.vector if is_whole else self.vector[as_data(np.ascontiguousarray(positions))]


def _of_values(values: Array, dtype: str) -> Lookup:
    distinct, positions = np.unique(values, return_inverse=True)
    make = pt.constant if len(distinct) == 1 else as_data
    return Lookup(make(distinct.astype(dtype)), len(distinct), positions.reshape(values.shape))


def _combinations(columns: Sequence[Array], sizes: Sequence[int]) -> tuple[Array, Array] | None:
    """For equally shaped positions: where each combination first occurs, and each element's."""
    labels, first = np.zeros(columns[0].size, int), np.zeros(1, int)
    for column, size in zip(columns, sizes, strict=True):
        if size > 1:
            keys = labels * size + column.ravel()
            _, first, labels = np.unique(keys, return_index=True, return_inverse=True)
            if len(first) * LEAST_SAVING > len(labels):
                return None
    return first, labels.reshape(columns[0].shape)


class Lookups:
    """``table`` gives the values of a variable in each slot, if the slots alone settle them.
    ``varies`` says whether it depends on them at all."""

    def __init__(
        self, lowered: Lowered, table: Callable[[Any], Array | None], varies: Callable[[Any], bool]
    ) -> None:
        self._lowered, self._table, self._varies = lowered, table, varies
        self._known: dict[Any, Lookup | None] = {}

    def _of(self, variable: Any) -> Lookup | None:
        if (found := self._known.get(variable)) is not None:
            return found
        value = self._lowered[variable]
        if (table := self._table(variable)) is not None:
            found = _of_values(table, variable.type.dtype)
        elif self._varies(variable) or value.kind == "o":
            return None
        elif value.level == STATIC:
            found = _of_values(np.asarray(value.static)[None], variable.type.dtype)
        else:
            array, size = pt.as_tensor_variable(variable), value.size
            vector = array.dimshuffle("x") if all(array.type.broadcastable) else array.ravel()
            found = Lookup(vector, size, np.arange(size).reshape(1, *value.shape))
        self._known[variable] = found
        return found

    def visit(self, node: Any, slots: int) -> Lookup | None:
        """That of the node's output, if it saves work. Nodes must come in their order."""
        output = node.outputs[0]
        if output not in self._known and node.nout == 1 and not isinstance(node.op, Blockwise):
            value, slots = self._lowered[output], slots if self._varies(output) else 1
            is_worth = (
                value.level != STATIC and FEWEST_ELEMENTS <= slots * value.size <= MOST_ELEMENTS
            )
            self._known[output] = self._by_rule(node) if is_worth else None
        found = self._known.get(output)
        return found if found and found.size * LEAST_SAVING <= found.positions.size else None

    def _by_rule(self, node: Any) -> Lookup | None:
        name = op_name(node)
        if isinstance(node.op, Elemwise) or name in ELEMENTWISE:
            return self._elementwise(node)
        is_known = name in MOVES or isinstance(node.op, CAReduce | CheckAndRaise)
        if not is_known or (source := self._of(node.inputs[0])) is None:
            return None
        if isinstance(node.op, CAReduce):
            return self._reduced(node, source)
        if name in MOVES:
            return self._moved(node, source)
        if any(map(self._varies, node.inputs[1:])):
            return None
        return Lookup(node.op(source.vector, *node.inputs[1:]), source.size, source.positions)

    def _elementwise(self, node: Any) -> Lookup | None:
        operands = [found for found in map(self._of, node.inputs) if found]
        if len(operands) < len(node.inputs) or len({x.positions.ndim for x in operands}) > 1:
            return None
        columns = np.broadcast_arrays(*(x.positions for x in operands))
        moving = [x for x in operands if x.size > 1] or operands[:1]
        if all(x.positions is moving[0].positions for x in moving):
            positions = moving[0].positions
            if positions.shape != columns[0].shape:
                positions = np.broadcast_to(positions, columns[0].shape)
            return Lookup(node.op(*(x.vector for x in operands)), moving[0].size, positions)
        if (found := _combinations(columns, [x.size for x in operands])) is None:
            return None
        vectors = [
            x.vector if x.size == 1 else x.at(column.flat[found[0]])
            for x, column in zip(operands, columns, strict=True)
        ]
        return Lookup(node.op(*vectors), len(found[0]), found[1])

    def _reduced(self, node: Any, source: Lookup) -> Lookup | None:
        axes = [1 + axis for axis in normalise_axes(node.op.axis, source.positions.ndim - 1)]
        shape = len(source.positions), *self._lowered[node.out].shape
        rows = np.moveaxis(source.positions, axes, range(len(axes))).reshape(-1, *shape)
        if not 0 < len(rows) <= LONGEST_REDUCTION:
            return None
        if (found := _combinations(list(rows), [source.size] * len(rows))) is None:
            return None
        distinct = source.at(rows.reshape(len(rows), -1)[:, found[0]])
        return Lookup(node.op.clone(axis=(0,))(distinct), len(found[0]), found[1])

    def _moved(self, node: Any, source: Lookup) -> Lookup | None:
        flat, shape = (
            source.positions.reshape(len(source.positions), -1),
            self._lowered[node.out].shape,
        )
        if any(map(self._varies, node.inputs[1:])):  # Such a pick has been made flat.
            if (places := self._table(node.inputs[-1])) is None or node.inputs[0].type.ndim != 1:
                return None
        else:
            numbers = as_data(np.arange(flat.shape[1]).reshape(source.positions.shape[1:]))
            moved = self._lowered[node.op.make_node(numbers, *node.inputs[1:]).outputs[0]]
            if moved.level != STATIC:
                return None
            places = np.asarray(moved.static)[None]
        positions = np.take_along_axis(flat, places.reshape(len(places), -1), axis=1)
        return Lookup(source.vector, source.size, positions.reshape(-1, *shape))
