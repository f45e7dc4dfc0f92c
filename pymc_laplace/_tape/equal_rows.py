"""Does the work on equal rows of data once.

This serves a program whose long arrays are computed row by row, and end in sums over the rows. Rows
fall into classes, and each class is computed once and weighted by its count. Data in which the
program is affine, such as the counts of a Poisson regression, need not be equal within a class:
their mean there is a sufficient statistic.
"""

from __future__ import annotations

import functools
import math
from collections.abc import Sequence

import numpy as np

from .._core.problem.progress import check_time
from .algebra import apply, common_shape
from .indexing import Index, gather, join, scatter_add, view, write_view
from .matrices import matmul
from .program import ancestry, rebuilt
from .reductions import accumulate, reduce, total
from .values import STATIC, Builder, Shape, Value

NAME = "that merges equal rows"  # By which the guard can distrust it, as it would an Op's rule.
FEWEST_ROWS = 256  # With fewer, the calls cost more than the arithmetic.
LARGEST_SHARE = 0.75  # Of classes to rows. The weights cost about what any more would save.
AFFINE = frozenset(
    ("Add", "Sub", "Neg", "broadcast", "reshape", "transpose", "view", "write", "join")
)
BILINEAR = frozenset(("Mul", "matmul", "inner product"))
LINEAR_IN_FIRST = frozenset(("TrueDiv", "gather", "group sums"))


class _NoMergingError(Exception):
    """The rows meet each other, or too few are equal."""


def _require(condition: object) -> None:
    if not condition:
        raise _NoMergingError


class _Classes:
    """A partition of the rows, which only ever gets finer."""

    def __init__(self, rows: int) -> None:
        self.labels, self.firsts = np.zeros(rows, int), np.zeros(1, int)

    def holds(self, table: np.ndarray) -> bool:
        """Whether each class has one value of it. Rows are on the first axis."""
        return np.array_equal(table, table[self.firsts][self.labels], equal_nan=True)

    def split_by(self, table: np.ndarray) -> None:
        for column in table.reshape(len(table), -1).T:
            check_time()
            if not self.holds(column):
                values, codes = np.unique(column, return_inverse=True)
                _require(len(values) <= LARGEST_SHARE * len(column))
                _, self.firsts, self.labels = np.unique(
                    self.labels * len(values) + codes, return_index=True, return_inverse=True
                )
                _require(len(self.firsts) <= LARGEST_SHARE * len(column))

    @functools.cached_property
    def counts(self) -> np.ndarray:
        return np.bincount(self.labels).astype(float)

    def means(self, table: np.ndarray) -> np.ndarray:
        if self.holds(table):
            return table[self.firsts]
        sums = np.zeros((len(self.firsts), *table.shape[1:]))
        np.add.at(sums, self.labels, table)
        return (sums.T / self.counts).T


def _keeps_rows(index: Index, axis: int) -> bool:
    parts = [part for part in index.parts if part is not None]
    return axis >= len(parts) or parts[axis] == slice(None)


class _Merger:
    def __init__(self, builder: Builder, moving: Sequence[Value], rows: int) -> None:
        self._builder, self._rows, self._classes = builder, rows, _Classes(rows)
        # Tables whose rows lie end to end, for a gather of elements from each row.
        self._flat = {
            x
            for x in moving
            if x.op == "reshape"
            and x.shape == (x.size,) != (rows,)
            and self._is_table(x.args[0].shape)
        }
        self._steps = [x for x in moving if any(map(self.is_long, (x, *x.args)))]
        self._tables: dict[Value, np.ndarray] = {}  # Of the indices that steps hold themselves.
        self._means: dict[Value, Value] = {}
        for value in self._steps:
            self._check(value)

    def _is_table(self, shape: Shape) -> bool:
        return self._rows in shape and math.prod(shape[: shape.index(self._rows)]) == 1

    def is_long(self, value: Value) -> bool:
        return self._rows in value.shape or value in self._flat

    def _by_row(self, array: np.ndarray) -> np.ndarray:
        return np.moveaxis(array, array.shape.index(self._rows), 0)

    def _within_rows(self, positions: np.ndarray, width: int) -> np.ndarray:
        """Flat positions in a table, as columns of their own rows."""
        table = self._by_row(positions)
        columns = (table.T - width * np.arange(self._rows)).T
        _require(((columns >= 0) & (columns < width)).all())
        return columns

    def _check(self, value: Value) -> None:
        op, args, rows = value.op, value.args, self._rows
        _require(all(x.shape.count(rows) < 2 and x.kind in "fib" for x in (value, *args)))
        _require(op == "gather" or not self._flat.intersection(args))
        axes = [x.shape.index(rows) if rows in x.shape else None for x in (value, *args)]
        if op == "gather":
            source, positions = args
            _require(positions.level == STATIC and rows in positions.shape)
            _require(source.level != STATIC or not self.is_long(source))
            self._tables[value] = self._by_row(positions.static)
            if self.is_long(source):
                self._tables[value] = self._within_rows(positions.static, source.size // rows)
        elif op == "group sums":
            _require(axes[1] is not None and (axes[0] is None or self._is_table(value.shape)))
            groups = value.detail[0].groups.reshape(args[0].shape)
            self._tables[value] = self._by_row(groups)
            if axes[0] is not None:
                self._tables[value] = self._within_rows(groups, value.size // rows)
        elif op == "reshape":
            _require(value in self._flat or None not in axes)
            pairs = zip((value, *args), axes, strict=True)
            _require(value in self._flat or len({math.prod(x.shape[:k]) for x, k in pairs}) == 1)
        elif op in ("view", "write"):
            whole, part = (args[0], value) if op == "view" else (value, args[1])
            _require(rows in whole.shape and (op == "write" or rows in part.shape))
            _require(_keeps_rows(value.detail[0], whole.shape.index(rows)))
        elif op in ("join", "accumulate"):
            _require(
                None not in axes and axes[0] != (value.detail if op == "join" else value.detail[1])
            )
        elif op == "matmul":
            _require(all(len(x.shape) == 2 for x in (value, *args)))
        elif op == "reduce":
            _require(value.detail[0] is not np.multiply or axes[0] is not None)
            _require(value.kind == "f" or value.detail[0] is not np.add or axes[0] is not None)
        else:
            _require(
                value.is_elementwise or op in ("broadcast", "transpose", "inner product", "finite")
            )

    def partition(self) -> int:
        """Splits the classes until the program is affine in all data that vary within one.

        Gives their number.
        """
        data: dict[Value, frozenset[Value]] = {}
        fixed: set[Value] = set()

        def of(value: Value) -> frozenset[Value]:
            if value.level == STATIC and self._rows in value.compact.shape:
                return frozenset([value.compact])
            return data.get(value, frozenset())

        def fix(arrays: frozenset[Value]) -> None:
            for array in sorted(arrays - fixed, key=lambda x: x.index):
                self._classes.split_by(self._by_row(array.static))
                fixed.add(array)

        for value in self._steps:
            args = value.args[:1] if value in self._tables else value.args
            if self.is_long(value):
                data[value] = frozenset().union(*map(of, args))
            if value in self._tables:
                self._classes.split_by(self._tables[value])
            for k, arg in enumerate(args):
                if not _is_linear(value, k):
                    fix(of(arg))
        for value in self._steps:
            if value.op in BILINEAR:
                for array in (of(value.args[0]) | of(value.args[1])) - fixed:
                    if self._classes.holds(self._by_row(array.static)):
                        fixed.add(array)
                # Of a design matrix and a residual, the matrix is the one to be held.
                fix(
                    min(
                        (of(x) - fixed for x in value.args),
                        key=lambda x: (len(x), -sum(y.size for y in x)),
                    )
                )
        return len(self._classes.firsts)

    def _short(self, shape: Shape) -> Shape:
        return tuple(len(self._classes.firsts) if n == self._rows else n for n in shape)

    def _restored(self, table: np.ndarray, shape: Shape) -> np.ndarray:
        return np.ascontiguousarray(np.moveaxis(table, 0, shape.index(self._rows)))

    def _merged(self, data: Value) -> Value:
        source = data.compact
        if self._rows in source.shape and source not in self._means:
            means = self._classes.means(self._by_row(source.static))
            self._means[source] = self._builder.constant(self._restored(means, source.shape))
        return self._builder.broadcast(self._means.get(source, source), self._short(data.shape))

    def _positions(self, value: Value, shape: Shape, table: Value) -> np.ndarray:
        """The merged indices of a step, which point into ``table``."""
        positions = self._tables[value][self._classes.firsts]
        if self.is_long(table):
            positions = (positions.T + table.size // self._rows * np.arange(len(positions))).T
        return self._restored(positions, shape)

    def _weighted(self, old: Value, new: Value) -> Value:
        shape = [-1 if n == self._rows else 1 for n in old.shape]
        counts = self._builder.constant(self._classes.counts.reshape(shape))
        return apply(self._builder, "Mul", counts, new)

    def replacement(self, value: Value, args: list[Value]) -> Value | None:
        old, op, builder = value.args, value.op, self._builder
        if value.level == STATIC or not any(map(self.is_long, (value, *old))):
            return None
        if op == "gather":
            positions = self._positions(value, old[1].shape, old[0])
            return gather(builder, args[0], builder.constant(positions))
        args = [self._merged(x) if x.level == STATIC and self.is_long(x) else x for x in args]
        shape, is_sum = self._short(value.shape), not self.is_long(value)
        if is_sum and (op != "reduce" or value.detail[0] is np.add):
            k = min(range(len(old)), key=lambda k: old[k].level)
            args[k] = self._weighted(old[k], args[k])
        if op == "group sums":
            return scatter_add(builder, args[0], self._positions(value, old[0].shape, value), shape)
        if op == "inner product":
            axes = tuple(k for k, n in enumerate(value.shape) if n != old[0].shape[k])
            return total(builder, apply(builder, "Mul", *args), axes)
        return _remade(builder, value, args, (args[0].size,) if value in self._flat else shape)


def _is_linear(value: Value, k: int) -> bool:
    """Whether a step is affine in argument k, while the other factor of a product is held."""
    if value.kind != "f" or value.args[k].kind != "f":
        return False
    if value.op in ("reduce", "accumulate"):
        return value.detail[0] is np.add
    return value.op in AFFINE | BILINEAR | {"Switch"} or (value.op in LINEAR_IN_FIRST and k == 0)


def _remade(builder: Builder, value: Value, args: list[Value], shape: Shape) -> Value:
    """The same step, on arguments with fewer rows."""
    op, first, detail = value.op, args[0], value.detail
    if op in ("reshape", "broadcast"):
        return getattr(builder, op)(first, shape)
    if op == "transpose":
        return builder.transpose(first, [axis - 2 for axis in detail[2:]])
    if op == "view":
        return view(builder, first, detail[0].parts)
    if op == "write":
        return write_view(
            builder, builder.broadcast(first, shape), args[1], detail[0].parts, detail[1]
        )
    if op == "join":
        return join(builder, args, detail, value.kind)
    if op == "matmul":
        return matmul(builder, *args)
    if op == "accumulate":
        return accumulate(builder, detail[0], first, detail[1])
    if op == "reduce":
        ufunc, axes = detail
        return (
            total(builder, first, axes) if ufunc is np.add else reduce(builder, ufunc, first, axes)
        )
    copy = builder.emit(op, value.function, args, common_shape(args), value.kind, detail=detail)
    copy.work, copy.is_elementwise = value.work * copy.size / value.size, value.is_elementwise
    return copy


def merged(builder: Builder, outputs: Sequence[Value]) -> list[Value]:
    """The same outputs. Each long axis is tried, since a model may have several data sets."""
    outputs, tried = list(outputs), set[int]()
    while NAME not in builder.distrusted:
        moving = sorted((x for x in ancestry(outputs) if x.level != STATIC), key=lambda x: x.index)
        lengths = {n for value in moving for n in value.shape if n >= FEWEST_ROWS} - tried
        if not lengths:
            break
        tried.add(rows := max(lengths))
        try:
            _require(not any(rows in value.shape for value in outputs))
            merger = _Merger(builder, moving, rows)
            tried.add(merger.partition())
        except _NoMergingError:
            continue
        outputs = rebuilt(builder, outputs, merger.replacement)
    return outputs
