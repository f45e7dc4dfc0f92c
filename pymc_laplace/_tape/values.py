"""The small graph that PyTensor graphs are lowered to, with folding and shared subexpressions."""

from __future__ import annotations

import math
from collections.abc import Callable, Collection, Hashable, Sequence
from typing import Any

import numpy as np

Shape = tuple[int, ...]

# How often a value changes. Work is done at the lowest level that it allows.
STATIC, OUTER, INNER = 0, 1, 2
DTYPES = {"f": np.float64, "i": np.int64, "b": np.bool_, "c": np.complex128}
# Ops without a restricted domain, which give NaN only after an overflow.
DEFINED_EVERYWHERE = frozenset((
    "broadcast", "reshape", "transpose", "view", "gather", "join", "write", "scatter", "reduce",
    "group sums", "accumulate", "matmul", "Add", "Sub", "Mul", "Neg", "Sqr", "Exp", "Sigmoid",
    "Softplus",
))  # fmt: skip


class DynamicShapeError(Exception):
    """An array's shape depends on the point, so points cannot share a batch.

    Its argument, if any, names the Op.
    """


class BadMemberError(Exception):
    """Some point of a batch is bad, and the array that shows it has no NaN to mark it with."""


class Value:
    """One array of the computation. ``kind`` is a key of ``DTYPES``, or "o" for any object."""

    __slots__ = (
        "args", "calls", "const", "defined", "detail", "function", "index", "is_elementwise",
        "kind", "level", "op", "pushforward", "shape", "slow_ops", "terms", "width", "work",
    )  # fmt: skip

    def __init__(self, index: int, op: str, shape: Shape, kind: str, level: int) -> None:
        self.index, self.op, self.shape, self.kind, self.level = index, op, shape, kind, level
        self.function: Any = None
        self.args: Sequence[Value] = ()
        self.const: Any = None
        self.detail: Any = None
        # From the tangents of the arguments to its own, or to those of its members.
        self.pushforward: Callable[[list[Value | None]], Any] | None = None
        # The value as a sum of coefficient * root, where known; the key None holds the offset.
        self.terms: dict[Value | None, Value] | None = None
        self.width = math.prod(shape)
        self.work: float = self.width
        self.calls, self.is_elementwise = 1, False
        self.slow_ops: frozenset[str] = frozenset()  # Those in it that take one point at a time.
        self.defined = True  # False if some point may put it outside a function's domain.

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def static(self) -> Any:
        """The core array of a value that the data fix."""
        if self.level != STATIC:
            raise DynamicShapeError
        return self.const if self.kind == "o" else self.const[0, 0]

    @property
    def compact(self) -> Value:
        """The value without any pending broadcast."""
        return self.args[0] if self.op == "broadcast" else self

    def equals(self, number: float) -> bool:
        source = self.compact
        is_number = source.level == STATIC and source.width == 1 and source.kind != "o"
        return is_number and source.const.item() == number


def kind_of(dtype: Any) -> str:
    kind = np.dtype(dtype).kind
    return "i" if kind == "u" else kind


class Builder:
    """Collects values. All floats are float64, whatever precision the model was written in.

    With ``careful``, a zero factor absorbs inf and NaN. Derivatives need that where the branch that
    a switch leaves out is not finite.
    """

    def __init__(self, *, careful: bool = False, masks_fold: bool = True) -> None:
        self.careful, self.masks_fold = careful, masks_fold
        self.distrusted: Collection[str] = ()  # Ops that must run by their own code.
        # For each input, an example of its core array. Ops without a rule show their shapes on it.
        self.probes: dict[Value, Callable[[], np.ndarray]] = {}
        self.totals: dict[tuple[Value, Shape], Value] = {}
        self.sparse_forms: dict[Value, Any] = {}  # Of data matrices. None for a dense one.
        # By elementwise Op: its derivative in argument k, as ``partial(builder, k, args)``.
        self.partials: dict[str, Callable[..., Value]] = {}
        self._known: dict[Hashable, Value] = {}
        self._count = 0

    def _new(self, op: str, shape: Shape, kind: str, level: int) -> Value:
        self._count += 1
        return Value(self._count, op, shape, kind, level)

    def input(
        self, shape: Shape, kind: str, level: int, probe: Callable[[], np.ndarray] | None = None
    ) -> Value:
        value = self._new("input", shape, kind, level)
        if probe:
            self.probes[value] = probe
        return value

    def constant(self, data: Any) -> Value:
        if not isinstance(data, np.ndarray | np.generic | float | int):
            value = self._new("constant", (), "o", STATIC)
            value.const = data
            return value
        array = np.asarray(data)
        kind = kind_of(array.dtype)
        if array.size > 1:
            first = array.flat[0]
            if first == array.flat[-1] and (array == first).all():
                return self.broadcast(self.constant(np.full((1,) * array.ndim, first)), array.shape)
        key = (array.item(), array.ndim, kind) if array.size == 1 else None
        if key in self._known:
            return self._known[key]
        value = self._new("constant", array.shape, kind, STATIC)
        value.const = array.astype(DTYPES[kind], copy=False)[None, None]
        if key is not None:
            self._known[key] = value
        return value

    def number(self, number: float, ndim: int) -> Value:
        known = self._known.get((number, ndim, "b" if isinstance(number, bool) else "f"))
        return known or self.constant(np.full((1,) * ndim, number))

    def emit(
        self,
        op: str,
        function: Callable[..., Any],
        args: Sequence[Value],
        shape: Shape,
        kind: str = "f",
        *,
        detail: Hashable = None,
        work: float | None = None,
    ) -> Value:
        """``function(*args)``. Equal ``op``, ``detail`` and ``args`` must mean an equal result."""
        key = (op, detail, *args)
        value = self._known.get(key)
        if value is not None:
            return value
        level = max([arg.level for arg in args], default=STATIC)
        if level == STATIC and op != "broadcast":
            result = function(*[arg.const for arg in args])
            value = self.constant(result if kind == "o" else result[0, 0])
        else:
            value = self._new(op, shape, kind, level)
            value.function, value.args, value.detail = function, args, detail
            value.defined = op in DEFINED_EVERYWHERE and all(arg.defined for arg in args)
            if work is not None:
                value.work = work
            if level == STATIC:
                value.const = function(args[0].const)
        self._known[key] = value
        return value

    def broadcast(self, value: Value, shape: Shape) -> Value:
        """A lazy broadcast: elementwise work and sums look through it."""
        if value.shape == shape:
            return value
        source = value.compact
        source = self.reshape(source, (1,) * (len(shape) - len(source.shape)) + source.shape)
        if source.shape == shape:
            return source
        if np.broadcast_shapes(source.shape, shape) != shape:
            raise ValueError(f"cannot broadcast an array of shape {source.shape} to {shape}")

        def stretch(x: np.ndarray) -> np.ndarray:
            return np.broadcast_to(x, x.shape[:2] + shape)

        return self.emit("broadcast", stretch, [source], shape, value.kind, detail=shape, work=0)

    def reshape(self, value: Value, shape: Shape) -> Value:
        if value.op == "reshape":
            value = value.args[0]
        if value.shape == shape:
            return value
        if value.op == "broadcast" and value.compact.size == 1:
            return self.broadcast(self.reshape(value.compact, (1,) * len(shape)), shape)

        def reshaped(x: np.ndarray) -> np.ndarray:
            return x.reshape(x.shape[:2] + shape)

        return self.emit("reshape", reshaped, [value], shape, value.kind, detail=shape, work=0)

    def transpose(self, value: Value, order: Sequence[int]) -> Value:
        shape = tuple(value.shape[axis] for axis in order)
        long_axes = [axis for axis in order if value.shape[axis] != 1]
        if long_axes == sorted(long_axes):
            return self.reshape(value, shape)
        axes = (0, 1, *(axis + 2 for axis in order))
        return self.emit(
            "transpose", lambda x: x.transpose(axes), [value], shape, value.kind, detail=axes
        )

    def unpack(self, packed: Value, layout: Sequence[tuple[Shape, str]]) -> list[Value]:
        """The members of a value that is a list of arrays."""
        return [
            self.emit("member", lambda x, i=i: x[i], [packed], shape, kind, detail=i, work=0)
            for i, (shape, kind) in enumerate(layout)
        ]


# Lowers PyTensor variables, given the values of some that they are computed from.
Lower = Callable[[Builder, Sequence[Any], dict[Any, Value]], list[Value]]


def batch_shape(arrays: Sequence[np.ndarray]) -> Shape:
    return max(array.shape[0] for array in arrays), max(array.shape[1] for array in arrays)
