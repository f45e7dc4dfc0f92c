"""Rules for Ops that move elements about: shapes, indexing, scatter-adds, joins and diagonals."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from pytensor.tensor.subtensor import indices_from_subtensor

from .._core.linalg.groups import GroupSums
from .algebra import apply, cast, guarded
from .program import probed
from .values import DTYPES, STATIC, Builder, DynamicShapeError, Shape, Value, batch_shape, kind_of

BATCH = (slice(None), slice(None))
PARTS_PER_SOURCE = 8  # With as many views of each array, one gather replaces a copy of each.


class Index:
    """A basic index that can be a key, which a slice cannot before Python 3.12."""

    def __init__(self, parts: tuple[Any, ...]) -> None:
        self.parts = parts

    def __hash__(self) -> int:
        return hash(repr(self.parts))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Index) and self.parts == other.parts


def _lengths(values: Sequence[Value]) -> Shape:
    return tuple(int(value.static) for value in values)


def lower_shape(builder: Builder, node: Any, inputs: list[Value]) -> list[Value]:
    value = inputs[0]
    shape = value.shape
    if value.kind == "o":  # A sparse matrix.
        example = probed(builder, [value])[0]
        shape = (example if value.level == STATIC else example[0, 0]).shape
    lengths = np.array(shape, dtype=np.int64)
    return [builder.constant(lengths[node.op.i] if hasattr(node.op, "i") else lengths)]


def lower_dimshuffle(builder: Builder, node: Any, inputs: list[Value]) -> list[Value]:
    value, order = inputs[0], node.op.new_order
    kept = [axis for axis in order if axis != "x"]
    dropped = [axis for axis in range(len(value.shape)) if axis not in kept]

    def arranged(shape: Shape) -> Shape:
        return tuple(1 if axis == "x" else shape[axis] for axis in order)

    source = builder.transpose(value.compact, kept + dropped)
    source = builder.reshape(source, arranged(value.compact.shape))
    return [builder.broadcast(source, arranged(value.shape))]


def lower_reshape(builder: Builder, node: Any, inputs: list[Value]) -> list[Value]:
    shape = np.empty(inputs[0].shape, dtype=[]).reshape(inputs[1].static).shape
    return [builder.reshape(inputs[0], shape)]


def lower_regrouping(builder: Builder, node: Any, inputs: list[Value]) -> list[Value]:
    """Joins some neighbouring axes, or splits one."""
    op, shape = node.op, inputs[0].shape
    if len(inputs) == 1:
        start, stop = op.start_axis, op.start_axis + op.n_axes
        lengths = [math.prod(shape[start:stop])]
    else:
        start, stop, lengths = op.axis, op.axis + 1, inputs[1].static.tolist()
    shape = np.empty(shape, dtype=[]).reshape((*shape[:start], *lengths, *shape[stop:])).shape
    return [builder.reshape(inputs[0], shape)]


def lower_alloc(builder: Builder, node: Any, inputs: list[Value]) -> list[Value]:
    return [builder.broadcast(inputs[0], _lengths(inputs[1:]))]


def lower_alloc_empty(builder: Builder, node: Any, inputs: list[Value]) -> list[Value]:
    zero = builder.constant(np.zeros((), node.outputs[0].dtype))
    return [builder.broadcast(zero, _lengths(inputs))]


def _from_sources(builder: Builder, parts: Sequence[Value]) -> Value | None:
    """The parts end to end, if they are views of a few arrays, as a loop's variables are."""
    plain = [part.args[0] if part.op == "reshape" else part for part in parts]
    # A view of an input may be what a tangent is given for, and so must stay.
    origins = [x.args[0] if x.op == "view" and x.args[0].op != "input" else x for x in plain]
    sources = list(dict.fromkeys(origins))
    if len(sources) * PARTS_PER_SOURCE > len(parts):
        return None
    starts = np.cumsum([0, *(source.size for source in sources)])
    numbers = {
        source: np.arange(start, start + source.size).reshape(1, 1, *source.shape)
        for source, start in zip(sources, starts, strict=False)
    }
    picks = [
        (numbers[origin] if part is origin else part.function(numbers[origin])).ravel()
        for part, origin in zip(plain, origins, strict=True)
    ]
    shape = (sum(part.shape[0] for part in parts), *parts[0].shape[1:])
    whole = join(builder, [builder.reshape(x, (x.size,)) for x in sources], 0, parts[0].kind)
    return gather(builder, whole, builder.constant(np.concatenate(picks).reshape(shape)))


def join(builder: Builder, parts: Sequence[Value], axis: int, kind: str = "f") -> Value:
    parts = [cast(builder, part, kind) for part in parts]
    if len(parts) == 1:
        return parts[0]
    if axis == 0 and len(parts) >= PARTS_PER_SOURCE and (picked := _from_sources(builder, parts)):
        return picked
    ends = np.cumsum([part.shape[axis] for part in parts]).tolist()
    shape = (*parts[0].shape[:axis], ends[-1], *parts[0].shape[axis + 1 :])
    lead = (slice(None),) * (axis + 2)
    places = [(*lead, slice(a, b)) for a, b in zip([0, *ends], ends, strict=False)]

    def joined(*arrays: np.ndarray) -> np.ndarray:
        result = np.empty(batch_shape(arrays) + shape, DTYPES[kind])
        for place, array in zip(places, arrays, strict=True):
            result[place] = array
        return result

    return builder.emit("join", joined, parts, shape, kind, detail=axis)


def lower_join(builder: Builder, node: Any, inputs: list[Value]) -> list[Value]:
    axis = node.op.axis if hasattr(node.op, "axis") else int(inputs.pop(0).static)
    return [join(builder, inputs, axis % len(inputs[0].shape), kind_of(node.outputs[0].dtype))]


def lower_make_vector(builder: Builder, node: Any, inputs: list[Value]) -> list[Value]:
    if not inputs:
        return [builder.constant(np.zeros(0, node.outputs[0].dtype))]
    parts = [builder.reshape(value, (1,)) for value in inputs]
    return [join(builder, parts, 0, kind_of(node.outputs[0].dtype))]


def view(builder: Builder, value: Value, index: tuple[Any, ...]) -> Value:
    """Basic indexing, which copies nothing."""
    shape, place = np.empty(value.shape, dtype=[])[(*index, ...)].shape, BATCH + index
    if value.compact.size == 1 and value.op != "input":
        return builder.broadcast(builder.reshape(value.compact, (1,) * len(shape)), shape)
    return builder.emit(
        "view", lambda x: x[place], [value], shape, value.kind, detail=(Index(index),), work=0
    )


def lower_split(builder: Builder, node: Any, inputs: list[Value]) -> list[Value]:
    axis = node.op.axis if hasattr(node.op, "axis") else int(inputs[1].static)
    lead = (slice(None),) * (axis % len(inputs[0].shape))
    ends = np.cumsum(inputs[-1].static).tolist()
    pairs = zip([0, *ends], ends, strict=False)
    return [view(builder, inputs[0], (*lead, slice(a, b))) for a, b in pairs]


def _index(op: Any, parts: Sequence[Any]) -> tuple[Any, ...]:
    parts = [int(p) if isinstance(p, np.integer) else p for p in parts]
    return tuple(indices_from_subtensor(parts, getattr(op, "idx_list", None) or ()) or parts)


def _is_basic(index: tuple[Any, ...]) -> bool:
    return all(part is None or isinstance(part, int | slice) for part in index)


def _positions(
    builder: Builder, op: Any, shape: Shape, indices: Sequence[Value]
) -> tuple[Value, Value]:
    """The flat positions that an index picks from an array of ``shape``, and whether it is valid.

    An index that depends on the point may be out of range there. It then picks the first element.
    """
    index = _index(op, [v.static if v.level == STATIC else v for v in indices])
    moving, axis = {}, 0
    for k, part in enumerate(index):
        bounds = (part.start, part.stop, part.step) if isinstance(part, slice) else ()
        if any(isinstance(bound, Value) for bound in bounds):
            raise DynamicShapeError
        if isinstance(part, Value):
            if part.kind != "i":
                raise DynamicShapeError
            moving[k] = axis
        is_mask = isinstance(part, np.ndarray | np.bool_) and part.dtype == bool
        axis += np.ndim(part) if is_mask else part is not None
    first = [np.zeros(part.shape, int) if k in moving else part for k, part in enumerate(index)]
    positions = builder.constant(np.arange(math.prod(shape)).reshape(shape)[tuple(first)])
    valid = builder.number(True, 0)
    for k, axis in moving.items():
        part, after = index[k], shape[axis + 1 :]
        # Which element of this index each picked element uses.
        labels = np.arange(part.size).reshape(-1, *(1,) * len(after))
        spread = np.broadcast_to(labels, (*shape[:axis], part.size, *after))
        used = spread[(*first[:k], labels.reshape(part.shape), *first[k + 1 :])]
        offsets, inside = _offsets(builder, part, shape[axis], math.prod(after))
        offsets = gather(builder, offsets, builder.constant(used))
        positions = apply(builder, "Add", positions, offsets, kind="i")
        valid = apply(builder, "AND", valid, inside, kind="b")
    return positions, valid


def _offsets(builder: Builder, index: Value, length: int, stride: int) -> tuple[Value, Value]:
    def offsets(x: np.ndarray) -> np.ndarray:
        return x % length * stride

    def inside(x: np.ndarray) -> Any:
        return ((x >= -length) & (x < length)).all(axis=tuple(range(2, x.ndim)))

    return (
        builder.emit("offsets", offsets, [index], index.shape, "i", detail=(length, stride)),
        builder.emit("inside", inside, [index], (), "b", detail=length),
    )


def gather(builder: Builder, value: Value, positions: Value) -> Value:
    flat, shape = builder.reshape(value, (value.size,)), positions.shape

    def gathered(x: np.ndarray, where: np.ndarray) -> np.ndarray:
        if where.shape[:2] == (1, 1):
            return x.take(where[0, 0], axis=2, mode="wrap")  # All are valid, and this is quickest.
        where = where.reshape(*where.shape[:2], positions.size)
        taken = x[0, 0].take(where) if x.shape[:2] == (1, 1) else np.take_along_axis(x, where, 2)
        return taken.reshape(taken.shape[:2] + shape)

    return builder.emit(
        "gather", gathered, [flat, positions], shape, value.kind, work=1.5 * positions.size
    )


def lower_subtensor(builder: Builder, node: Any, inputs: list[Value]) -> list[Value]:
    value, indices = inputs[0], inputs[1:]
    if all(part.level == STATIC for part in indices):
        index = _index(node.op, [part.static for part in indices])
        if _is_basic(index):
            return [view(builder, value, index)]
    positions, valid = _positions(builder, node.op, value.shape, indices)
    return [guarded(builder, valid, gather(builder, value, positions))]


def scatter_add(builder: Builder, update: Value, positions: np.ndarray, shape: Shape) -> Value:
    """Sums of ``update`` by flat position."""
    sums, count = GroupSums(positions.ravel(), math.prod(shape)), positions.size

    def scattered(y: np.ndarray) -> np.ndarray:
        return sums(y.reshape(-1, count)).reshape(y.shape[:2] + shape)

    update, work = builder.broadcast(update, positions.shape), 1.5 * count + 0.5 * sums.size
    return builder.emit("group sums", scattered, [update], shape, detail=(sums, shape), work=work)


def scatter(builder: Builder, base: Value, update: Value, positions: Value, mode: str) -> Value:
    """``base`` with ``update`` written ("set") or accumulated ("add") at flat positions."""
    update = builder.broadcast(update, positions.shape)

    def scattered(x: np.ndarray, y: np.ndarray, where: np.ndarray) -> np.ndarray:
        batch = batch_shape([x, y, where])
        result = np.empty(batch + base.shape, x.dtype)
        result[...] = x
        flat, y = result.reshape(*batch, -1), y.reshape(*y.shape[:2], -1)
        if where.shape[:2] == (1, 1):
            place: Any = (*BATCH, where.ravel())
        else:
            rows, columns, _ = np.ogrid[: batch[0], : batch[1], :1]
            place = (rows, columns, where.reshape(*where.shape[:2], -1))
        if mode == "set":
            flat[place] = y
        elif mode == "add":
            np.add.at(flat, place, y)
        else:
            flat[place] += y
        return result

    args = [base, update, positions]
    return builder.emit("scatter", scattered, args, base.shape, base.kind, detail=mode)


def lower_inc_subtensor(builder: Builder, node: Any, inputs: list[Value]) -> list[Value]:
    base, update, indices = inputs[0], cast(builder, inputs[1], inputs[0].kind), inputs[2:]
    overwrite = node.op.set_instead_of_inc
    if update.equals(0) and (not overwrite or base.equals(0)):
        return [base]
    fixed = all(part.level == STATIC for part in indices)
    if fixed and _is_basic(index := _index(node.op, [part.static for part in indices])):
        return [write_view(builder, base, update, index, overwrite)]
    if not fixed and (masked := _write_masked(builder, node.op, base, update, indices)):
        return [masked]
    positions, valid = _positions(builder, node.op, base.shape, indices)
    if positions.size == 0:
        return [base]
    once = getattr(node.op, "ignore_duplicates", False)
    if overwrite or once or not fixed or base.kind != "f":
        mode = "set" if overwrite else "add once" if once else "add"
        return [guarded(builder, valid, scatter(builder, base, update, positions, mode))]
    sums = scatter_add(builder, update, positions.static, base.shape)
    return [apply(builder, "Add", base, sums)]


def _write_masked(
    builder: Builder, op: Any, base: Value, update: Value, indices: Sequence[Value]
) -> Value | None:
    """``base[mask] = number``, whose shapes are fixed although the mask is not."""
    mask, *others = _index(op, [v.static if v.level == STATIC else v for v in indices])
    if others or not isinstance(mask, Value) or mask.kind != "b" or update.size != 1:
        return None
    if mask.shape != base.shape[: len(mask.shape)]:
        return None
    ones = (1,) * len(base.shape)
    new = builder.reshape(update, ones)
    if not op.set_instead_of_inc:
        new = apply(builder, "Add", base, new, kind=base.kind)
    mask = builder.reshape(mask, mask.shape + ones[len(mask.shape) :])
    return apply(builder, "Switch", mask, new, base, kind=base.kind)


def lower_block_diagonal(builder: Builder, node: Any, inputs: list[Value]) -> list[Value]:
    ends = np.cumsum([(0, 0), *(block.shape for block in inputs)], axis=0).tolist()
    zero = builder.constant(np.zeros((), node.outputs[0].dtype))
    matrix = builder.broadcast(zero, tuple(ends[-1]))
    for block, start, end in zip(inputs, ends, ends[1:], strict=False):
        place = tuple(map(slice, start, end))
        matrix = write_view(builder, matrix, cast(builder, block, zero.kind), place, overwrite=True)
    return [matrix]


def write_view(
    builder: Builder, base: Value, update: Value, index: tuple[Any, ...], overwrite: bool
) -> Value:
    place = BATCH + index
    update = builder.broadcast(update, np.empty(base.shape, dtype=[])[(*index, ...)].shape)

    def written(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        result = np.empty(batch_shape([x, y]) + base.shape, x.dtype)
        result[...] = x
        if overwrite:
            result[place] = y
        else:
            result[place] += y
        return result

    args, detail = [base.compact, update.compact], (Index(index), overwrite, base.shape)
    return builder.emit("write", written, args, base.shape, base.kind, detail=detail)


def lower_repeat(builder: Builder, node: Any, inputs: list[Value]) -> list[Value]:
    grid = np.arange(inputs[0].size).reshape(inputs[0].shape)
    positions = np.repeat(grid, inputs[1].static, axis=node.op.axis)
    return [gather(builder, inputs[0], builder.constant(positions))]


def lower_extract_diagonal(builder: Builder, node: Any, inputs: list[Value]) -> list[Value]:
    op, value = node.op, inputs[0]
    grid = np.arange(value.size).reshape(value.shape)
    return [gather(builder, value, builder.constant(grid.diagonal(op.offset, op.axis1, op.axis2)))]


def lower_fill_diagonal(builder: Builder, node: Any, inputs: list[Value]) -> list[Value]:
    base, update = inputs
    diagonal = (np.arange(min(base.shape)),) * len(base.shape)
    positions = builder.constant(np.ravel_multi_index(diagonal, base.shape))
    return [scatter(builder, base, cast(builder, update, base.kind), positions, "set")]
