"""Turns variables that are computed alike, from different data and inputs, into one array."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Constant
from pytensor.graph.replace import vectorize_graph
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar.basic import ScalarType
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, DimShuffle, Elemwise
from pytensor.tensor.subtensor import indices_from_subtensor
from pytensor.tensor.type import DenseTensorType

from .._core.problem.target import Array
from .._tape.functions import LIBRARIES
from .._tape.meaning import op_name
from .._tape.reductions import normalise_axes

PICKS = frozenset(("Subtensor", "AdvancedSubtensor", "AdvancedSubtensor1"))
UNCHANGED = frozenset(("ScalarFromTensor", "TensorFromScalar", "SpecifyShape", "ViewOp"))
# Other Ops whose shapes follow from those of their inputs, and that PyTensor can vectorise.
PLAIN = frozenset(("Dot", "CumOp", "Softmax", "LogSoftmax", "LogSumExp", "ExtractDiag", "Argmax"))
# PyTensor 3 keeps these elementwise functions as Ops with an inner graph of fixed shapes.
ELEMENTWISE = {"LogAddExp": "logaddexp", "XLogY": "xlogy", "XLog1PY": "xlog1py"}


class NotAlikeError(Exception):
    """These variables cannot be computed as one array."""


@dataclass(frozen=True)
class Stack:
    """Unless it ``is_stacked``, every member is ``array`` itself. Otherwise the members lie along a
    new first axis, or, if they have unequal ``lengths``, end to end along their own first axis."""

    array: Any
    is_stacked: bool = True
    lengths: Array | None = None

    def member(self, k: int) -> Any:
        if self.lengths is None:
            return self.array[k] if self.is_stacked else self.array
        start = int(self.lengths[:k].sum())
        return self.array[start : start + int(self.lengths[k])]


def _owners(lengths: Array) -> Array:
    return np.repeat(np.arange(len(lengths)), lengths)


def _of_arrays(arrays: Sequence[Array]) -> Stack:
    if len({x.shape for x in arrays}) == 1:
        return Stack(pt.constant(np.stack(arrays)))
    if len({x.shape[1:] for x in arrays}) > 1 or not all(x.ndim for x in arrays):
        raise NotAlikeError
    return Stack(pt.constant(np.concatenate(arrays)), lengths=np.array([len(x) for x in arrays]))


def are_equal(variables: Sequence[Any]) -> bool:
    """Whether they are all one constant."""
    first = variables[0]
    if not all(isinstance(x, Constant) and x.type == first.type for x in variables):
        return False
    if not isinstance(first.type, DenseTensorType | ScalarType):
        return all(x.data is first.data or first.equals(x) for x in variables)
    return len({(np.shape(x.data), np.asarray(x.data).tobytes()) for x in variables}) == 1


def _of_leaves(variables: Sequence[Any]) -> Stack:
    first = variables[0]
    if isinstance(first, Constant):
        if are_equal(variables):
            return Stack(first, is_stacked=False)
        if isinstance(first.type, DenseTensorType | ScalarType):
            return _of_arrays([np.asarray(x.data) for x in variables])
    elif isinstance(first.type, DenseTensorType) and None not in first.type.shape:
        return Stack(pt.stack(variables))
    raise NotAlikeError


def _positions(part: Any) -> Array:
    """What one index picks from an axis whose length is not known."""
    if isinstance(part, slice) or part is None or (np.ndim(part) > 1 and part.dtype == bool):
        raise NotAlikeError
    return np.flatnonzero(part) if np.asarray(part).dtype == bool else np.asarray(part)


def _index(node: Any) -> tuple[Any, ...]:
    parts = [x.data for x in node.inputs[1:]]
    parts = [int(x) if isinstance(x, np.integer) else x for x in parts]
    return tuple(indices_from_subtensor(parts, getattr(node.op, "idx_list", None) or ()) or parts)


def _picked(source: Any, indices: Sequence[tuple[Any, ...]]) -> Stack:
    """Each member picks its own fixed elements from one ``source``."""
    if None not in (shape := source.type.shape):
        grid = np.arange(math.prod(shape)).reshape(shape)
        positions = _of_arrays([np.asarray(grid[index]) for index in indices])
        return Stack(source.ravel()[positions.array], lengths=positions.lengths)
    columns = list(zip(*indices, strict=True))
    axes = [k for k, x in enumerate(columns) if any(np.any(p != slice(None)) for p in x)]
    chosen = [_of_arrays(list(map(_positions, columns[k]))) for k in axes]
    are_numbers = all(x.lengths is None and x.array.ndim == 1 for x in chosen)
    if not axes or not (are_numbers or axes == [0]):
        raise NotAlikeError
    turned = pt.moveaxis(source, axes, range(len(axes)))
    return Stack(turned[tuple(x.array for x in chosen)], lengths=chosen[0].lengths)


def _checked(node: Any, value: Stack, conditions: Sequence[Stack], count: int) -> Stack:
    """A failed parameter check gives -inf to its own member, as in every function of PyMC."""
    if not getattr(node.op, "can_be_replaced_by_ninf", False):
        array = node.op(value.array, *(pt.all(x.array) for x in conditions))
        return Stack(array, value.is_stacked, value.lengths)
    holds = pt.all(pt.stack([_along_new_axis(x, count) for x in conditions]), axis=0)
    holds = holds if value.lengths is None else holds[_owners(value.lengths)]
    array = value.array if value.is_stacked else value.array[None]
    failure = pt.constant(-np.inf, dtype=array.dtype if "float" in array.dtype else "float64")
    array = pt.switch(pt.shape_padright(holds, array.ndim - 1), array, failure)
    return Stack(array, lengths=value.lengths)


def _along_new_axis(stack: Stack, count: int) -> Any:
    array = pt.as_tensor(stack.array)
    return array if stack.is_stacked else pt.repeat(array[None], count, axis=0)


def _elementwise(op: Any) -> Any:
    """The Op as a function of arrays of any shape, or None if it is not elementwise."""
    if name := type(op).__module__.startswith(LIBRARIES) and ELEMENTWISE.get(op_name(op)):
        return getattr(pt.special, name)
    return op if isinstance(op, Elemwise) else None


def _by_row(stack: Stack, lengths: Array) -> Any:
    """An operand that meets members of these ``lengths``, with a row for each of theirs."""
    if stack.lengths is not None and np.array_equal(stack.lengths, lengths):
        return stack.array
    if stack.lengths is not None or not stack.array.type.broadcastable[int(stack.is_stacked)]:
        raise NotAlikeError
    return stack.array[:, 0][_owners(lengths)] if stack.is_stacked else stack.array


def _reduced_rows(node: Any, rows: Any, lengths: Array) -> Stack:
    name, axes = op_name(node.op), normalise_axes(node.op.axis, rows.ndim)
    if 0 not in axes:
        return Stack(node.op(rows), lengths=lengths)
    if name not in ("Sum", "All"):
        raise NotAlikeError
    rows = (rows if name == "Sum" else pt.eq(rows, 0)).sum(axes[1:])
    zeros = pt.zeros((len(lengths), *(rows.shape[k] for k in range(1, rows.ndim))), rows.dtype)
    sums = pt.inc_subtensor(zeros[_owners(lengths)], rows)
    return Stack(sums.astype(node.out.dtype) if name == "Sum" else pt.eq(sums, 0))


def _end_to_end(node: Any, stacks: Sequence[Stack], lengths: Array) -> Stack:
    """For an Op that works row by row, or sums the rows."""
    op, first, last = node.op, stacks[0], stacks[-1]
    if isinstance(op, CAReduce):
        return _reduced_rows(node, first.array, lengths)
    is_matrix_product = op_name(op) == "Dot" and last.lengths is None and node.inputs[0].ndim == 2
    if function := _elementwise(op):
        array = function(*(_by_row(x, lengths) for x in stacks))
    elif isinstance(op, DimShuffle) and op.new_order[:1] == (0,):
        array = op(first.array)
    elif is_matrix_product and not last.is_stacked:
        array = op(first.array, last.array)
    elif is_matrix_product:
        own = last.array[_owners(lengths)]
        array = (pt.shape_padright(first.array, own.ndim - 2) * own).sum(1)
    elif op_name(op) in PICKS and all(isinstance(x.array, Constant) for x in stacks[1:]):
        head = None if any(x.is_stacked for x in stacks[1:]) else _index(node)[0]
        if not (isinstance(head, slice) and head == slice(None) and op_name(op) == "Subtensor"):
            raise NotAlikeError
        array = op(*(x.array for x in stacks))
    else:
        raise NotAlikeError
    return Stack(array, lengths=lengths)


def _side_by_side(node: Any, stacks: Sequence[Stack], count: int) -> Stack:
    op, name, first = node.op, op_name(node.op), stacks[0]
    if name in ("MakeVector", "Join") and (
        name != "Join" or hasattr(op, "axis") or not first.is_stacked
    ):
        if name == "MakeVector":
            joined = pt.stack([_along_new_axis(x, count) for x in stacks], axis=1)
            return Stack(joined.astype(node.out.dtype))
        axis, parts = (op.axis, stacks) if hasattr(op, "axis") else (first.array, stacks[1:])
        axis = int(pt.get_scalar_constant_value(pt.as_tensor(axis))) % node.out.ndim
        return Stack(pt.concatenate([_along_new_axis(x, count) for x in parts], axis + 1))
    if function := _elementwise(op):
        ndim = node.out.ndim
        arrays = [x.array if x.is_stacked else x.array[None] for x in stacks]
        return Stack(
            function(*(pt.expand_dims(x, tuple(range(1, ndim + 2 - x.ndim))) for x in arrays))
        )
    if name == "Shape":
        return Stack(first.array.shape[1:], is_stacked=False)
    has_fixed_indices = name in PICKS | {"Reshape", "Alloc"} and not any(
        x.is_stacked for x in stacks[1:]
    )
    is_known = isinstance(op, DimShuffle | CAReduce | Blockwise) or name in PLAIN
    if not (is_known or has_fixed_indices) or not type(op).__module__.startswith(LIBRARIES):
        raise NotAlikeError
    pairs = list(zip(node.inputs, stacks, strict=True))
    slots = [
        y.array if isinstance(y.array, Constant) and not y.is_stacked else x.type()
        for x, y in pairs
    ]
    given = {x: y.array for x, y in zip(slots, stacks, strict=True) if x is not y.array}
    return Stack(vectorize_graph(node.clone_with_new_inputs(slots).outputs[0], given))


def _still_broadcastable(stack: Stack, member: Any) -> Stack:
    """PyTensor stretches only an axis whose type says that it has length one."""
    if not (stack.is_stacked and isinstance(member.type, DenseTensorType)):
        return stack
    shift, known = int(stack.lengths is None), stack.array.type.shape
    axes = [k for k, n in enumerate(member.type.shape, shift) if k and n == 1 and known[k] is None]
    return Stack(pt.specify_broadcastable(stack.array, *axes), lengths=stack.lengths)


class Vectoriser:
    """The variables of a call must have the same Ops, and differ only in their leaves."""

    def __init__(self) -> None:
        self._known: dict[tuple[Any, ...], Stack] = {}

    def __call__(self, variables: tuple[Any, ...]) -> Stack:
        if variables not in self._known:
            self._known[variables] = _still_broadcastable(self._stack(variables), variables[0])
        return self._known[variables]

    def _stack(self, variables: tuple[Any, ...]) -> Stack:
        first, node = variables[0], variables[0].owner
        if len(set(variables)) == 1:
            return Stack(first, is_stacked=False)
        if node is None:
            return _of_leaves(variables)
        name, nodes = op_name(node.op), [x.owner for x in variables]
        columns = list(zip(*(x.inputs for x in nodes), strict=True))
        if name in PICKS and all(isinstance(x, Constant) for x in node.inputs[1:]):
            source = self(columns[0])
            differ = not all(map(are_equal, columns[1:]))
            if differ and not source.is_stacked:
                return _picked(source.array, list(map(_index, nodes)))
        lengths = (
            [x.type.shape[0] for x in variables] if name == "Alloc" and first.ndim == 1 else []
        )
        if None not in lengths and len(set(lengths)) > 1:
            source = self(columns[0])
            if source.lengths is None and not columns[0][0].ndim:
                source = Stack(source.array[..., None], source.is_stacked)
            rows = _by_row(source, np.array(lengths))
            return Stack(pt.broadcast_to(rows, (sum(lengths),)), lengths=np.array(lengths))
        stacks = list(map(self, columns))
        if not any(x.is_stacked for x in stacks):
            inputs = [x.array for x in stacks]
            if inputs != node.inputs:
                first = node.clone_with_new_inputs(inputs, strict=False).outputs[first.index]
            return Stack(first, is_stacked=False)
        if name in UNCHANGED and stacks[0].is_stacked:
            return stacks[0]
        if isinstance(node.op, CheckAndRaise):
            return _checked(node, stacks[0], stacks[1:], len(variables))
        if len(node.outputs) > 1:
            raise NotAlikeError
        ragged = next((x.lengths for x in stacks if x.lengths is not None), None)
        if ragged is None:
            return _side_by_side(node, stacks, len(variables))
        return _end_to_end(node, stacks, ragged)
