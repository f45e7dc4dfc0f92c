"""Reads from a graph which discrete elements meet in one element of a term.

Each element of each array gets a mark: the highest number of a discrete element on which it
depends, or ``NONE``. Wherever two marks meet, they are linked. The connected components of those
links are the groups. An Op without a rule links all that enters it, so no dependence is missed.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from pytensor.graph.traversal import toposort
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce
from pytensor.tensor.subtensor import indices_from_subtensor
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..._core.problem.target import Array
from ..._tape.meaning import op_name
from ..._tape.reductions import normalise_axes
from ..._tape.values import STATIC, DynamicShapeError, Shape
from ..tracing import PICKS, SAME_ORDER, SHAPE_ONLY, WRITES, Lowered

NONE = -1
ALONG_AXIS = frozenset(("Softmax", "LogSoftmax", "LogSumExp", "CumOp", "Argmax"))
ELEMENTWISE = frozenset(("XLogY", "XLog1PY", "LogAddExp"))  # Besides those with a scalar Op.


class Coupling:
    """``marks`` numbers the elements of the discrete inputs, from 0 to below ``count``."""

    def __init__(
        self, outputs: Sequence[Any], marks: Mapping[Any, Array], count: int, lowered: Lowered
    ) -> None:
        self._marks, self._lowered = dict(marks), lowered
        self._links = [np.zeros((2, 0), int)]
        for node in toposort(outputs):
            if op_name(node) not in SHAPE_ONLY and any(x in self._marks for x in node.inputs):
                shapes = [lowered[output].shape for output in node.outputs]
                found = self._by_rule(node, shapes[0])
                if found is None:
                    found = self._joined([self._along(self._of(x), None) for x in node.inputs])
                for output, shape in zip(node.outputs, shapes, strict=True):
                    self._marks[output] = np.broadcast_to(found, shape)
        first, second = np.hstack(self._links)
        self.links = sparse.csr_array((np.ones(len(first)), (first, second)), shape=(count, count))
        self.n_groups, self.groups = connected_components(self.links, directed=False)

    def marks_of(self, variable: Any) -> Array:
        """The highest mark on which each element depends, or ``NONE``."""
        return self._of(variable).ravel()

    def groups_of(self, variable: Any) -> Array:
        """The group on which each element depends, or ``NONE``."""
        return np.append(self.groups, NONE)[self.marks_of(variable)]

    def _of(self, variable: Any) -> Array:
        if variable in self._marks:
            return self._marks[variable]
        return np.broadcast_to(NONE, self._lowered[variable].shape)

    def _link(self, first: Array, second: Array) -> None:
        first, second = np.broadcast_arrays(first, second)
        meet = (first != second) & (first != NONE) & (second != NONE)
        self._links.append(np.stack([first[meet], second[meet]]))

    def _joined(self, parts: Sequence[Array]) -> Array:
        joined = parts[0]
        for part in parts[1:]:
            self._link(joined, part)
            joined = np.maximum(joined, part)
        return joined

    def _along(self, marks: Array, axes: tuple[int, ...] | None) -> Array:
        """Joined along the ``axes``, which stay with length one, or else into a scalar."""
        joined = np.asarray(marks.max(axis=axes, keepdims=axes is not None, initial=NONE))
        self._link(marks, joined)
        return joined

    def _by_rule(self, node: Any, shape: Shape) -> Array | None:
        op, name = node.op, op_name(node)
        parts = [self._of(x) for x in node.inputs]
        if name == "Dot" and min(parts[0].ndim, parts[1].ndim) > 1:
            return self._joined([self._along(parts[0], (-1,)), self._along(parts[1], (-2,))])
        if isinstance(op, Blockwise):
            ndim = op.batch_ndim(node)
            cores = [self._along(x, tuple(range(ndim, x.ndim))) for x in parts]
            blocks = self._joined([x.reshape(x.shape[:ndim]) for x in cores])
            is_single = len(node.outputs) == 1
            return blocks.reshape(blocks.shape + (1,) * (len(shape) - ndim)) if is_single else None
        if isinstance(op, CAReduce) or name in ALONG_AXIS:
            joined = self._along(parts[0], normalise_axes(op.axis, parts[0].ndim))
            if joined.size == math.prod(shape):
                return joined.reshape(shape)
            return joined if joined.ndim == len(shape) else None
        if hasattr(op, "scalar_op") or name in ELEMENTWISE:
            return self._joined(parts)
        if name in PICKS:
            index, axes, used = self._index(op, parts[0].shape, node.inputs[1:])
            return self._joined([self._along(parts[0], axes)[index], *used])
        if name in WRITES:
            return self._written(node, parts[0], parts[1])
        return self._moved(node, parts, shape)

    def _moved(self, node: Any, parts: list[Array], shape: Shape) -> Array | None:
        op, name = node.op, op_name(node)
        if name == "MakeVector":
            return np.array(parts)
        if name == "Join" and hasattr(op, "axis"):
            return np.concatenate(parts, op.axis)
        if name == "Join":
            return np.concatenate(parts[1:], int(self._lowered[node.inputs[0]].static))
        if any(x in self._marks for x in node.inputs[1:]):
            return None
        if name == "DimShuffle":
            return parts[0].transpose(*op.shuffle, *op.drop).reshape(shape)
        if name == "Repeat":
            return np.repeat(parts[0], self._lowered[node.inputs[1]].static, op.axis)
        if name == "Alloc":
            return parts[0]
        return parts[0].reshape(shape) if name in SAME_ORDER else None

    def _index(
        self, op: Any, shape: Shape, indices: Sequence[Any]
    ) -> tuple[tuple[Any, ...], tuple[int, ...], list[Array]]:
        """The index with zeros for each part that the point moves, the axes of those parts, and
        for each of them the marks that it gives to the picked elements."""
        parts: list[Any] = [
            _Moving(self._of(x)) if value.level != STATIC else value.static
            for x, value in zip(indices, map(self._lowered.__getitem__, indices), strict=True)
        ]
        parts = [int(x) if isinstance(x, np.integer) else x for x in parts]
        index: tuple[Any, ...] = tuple(
            indices_from_subtensor(parts, getattr(op, "idx_list", None) or ()) or parts
        )
        fixed = tuple(np.zeros(x.marks.shape, int) if isinstance(x, _Moving) else x for x in index)
        axes, used, axis = [], [], 0
        for k, part in enumerate(index):
            if isinstance(part, _Moving):
                marks, after = part.marks, shape[axis + 1 :]
                spread = np.broadcast_to(
                    marks.reshape(-1, *(1,) * len(after)), (*shape[:axis], marks.size, *after)
                )
                own = np.arange(marks.size).reshape(marks.shape)
                used.append(np.asarray(spread[(*fixed[:k], own, *fixed[k + 1 :])]))
                axes.append(axis)
            is_mask = isinstance(part, np.ndarray | np.bool_) and part.dtype == bool
            axis += np.ndim(part) if is_mask else part is not None
        if len(axes) != sum(isinstance(x, _Moving) for x in parts):  # The end of a slice moves.
            raise DynamicShapeError
        return fixed, tuple(axes), used

    def _written(self, node: Any, base: Array, update: Array) -> Array:
        index, axes, used = self._index(node.op, base.shape, node.inputs[2:])
        result = self._along(base, axes).copy()
        if node.op.set_instead_of_inc and not axes:
            result[index] = NONE
        positions = np.arange(result.size).reshape(result.shape)[index]
        update = np.broadcast_to(self._joined([update, *used]), np.shape(positions))
        before = result.copy()
        np.maximum.at(result.reshape(-1), positions, update)
        self._link(result, before)
        self._link(result.reshape(-1)[positions], update)
        return result


class _Moving:
    """A part of an index that is not fixed by the data."""

    def __init__(self, marks: Array) -> None:
        self.marks = marks
