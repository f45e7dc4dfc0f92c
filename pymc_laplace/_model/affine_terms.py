"""Sparse Jacobians of the values of a linear program, with the point left symbolic."""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._core.problem.target import Array
from .._tape.algebra import apply
from .._tape.program import ancestry
from .._tape.values import INNER, STATIC, Builder, Shape, Value

# Steps in which each element of the result takes at most one element of each argument.
SELECTIONS = frozenset(("view", "transpose", "reshape", "broadcast", "gather", "join", "write"))
MOST_PARTS = 512  # Of one Jacobian. A long loop in Python would double them at each turn.
# Beyond so many terms for each element of the widest step, a Jacobian is not sparse, and following
# it would take far more memory than the data. Few terms are followed anyway.
MOST_TERMS_AN_ELEMENT, FEW_TERMS = 64, 1_000_000


class NotAffineError(Exception):
    """A step has no sparse rule, or the Jacobian is too full."""


@dataclass(frozen=True)
class Term:
    """Adds ``weights * Π scalars * Π arrays[k][picks[k]]`` at ``rows`` and ``columns``."""

    rows: Array
    columns: Array
    weights: Array
    scalars: tuple[Value, ...] = ()
    arrays: tuple[Value, ...] = ()
    picks: tuple[Array, ...] = ()

    def keys(self, width: int) -> Array:
        return self.rows.astype(np.int64) * width + self.columns

    def where(self, chosen: Array) -> Term:
        picks = tuple(pick[chosen] for pick in self.picks)
        parts = self.rows[chosen], self.columns[chosen], self.weights[chosen]
        return Term(*parts, self.scalars, self.arrays, picks)

    def times(self, factor: Value, pick: Array) -> Term:
        """Each element times that of ``factor`` which ``pick`` names."""
        if factor.level == STATIC:
            weights = self.weights * np.ravel(factor.static)[pick]
            scaled = dataclasses.replace(self, weights=weights)
            return scaled if weights.all() else scaled.where(weights != 0)
        if factor.size == 1:
            scalars = sorted((*self.scalars, factor), key=lambda value: value.index)
            return dataclasses.replace(self, scalars=tuple(scalars))
        return dataclasses.replace(self, arrays=(*self.arrays, factor), picks=(*self.picks, pick))


class _Link:
    """``result[targets] += sign * argument[sources] * factor[picks]``, with flat indices."""

    def __init__(
        self,
        argument: Value,
        sources: Array,
        targets: Array,
        sign: float = 1.0,
        factor: Value | None = None,
        picks: Array | None = None,
    ) -> None:
        self.argument, self._sign, self._factor = argument, sign, factor
        order = np.argsort(sources, kind="stable")
        self._targets = targets[order].astype(np.int32)
        self._picks = None if picks is None else picks[order].astype(np.int32)
        self._counts = np.bincount(sources, minlength=argument.size)
        self._starts = np.cumsum(self._counts) - self._counts
        self._is_one_to_one = bool((self._counts == 1).all())

    def size_after(self, term: Term) -> int:
        return len(term.rows) if self._is_one_to_one else int(self._counts[term.rows].sum())

    def __call__(self, term: Term) -> Term:
        links = term.rows
        if not self._is_one_to_one:
            counts = self._counts[term.rows]
            copies = np.repeat(np.arange(len(counts)), counts)
            offsets = self._starts[term.rows] - (np.cumsum(counts) - counts)
            term, links = term.where(copies), offsets[copies] + np.arange(len(copies))
        weights = term.weights if self._sign == 1 else self._sign * term.weights
        term = dataclasses.replace(term, rows=self._targets[links], weights=weights)
        if self._factor is None or self._picks is None:
            return term
        return term.times(self._factor, self._picks[links])


def _spread(shape: Shape, wider: Shape) -> Array:
    """For each element of the broadcast array, the flat index of its original."""
    return np.broadcast_to(np.arange(math.prod(shape)).reshape(shape), wider).ravel()


def _contraction(
    value: Value, x: Value, y: Value, shapes: Sequence[Shape], most: float
) -> list[_Link]:
    """For a sum of products of x and y. ``shapes`` align those two and the result."""
    whole = np.broadcast_shapes(*shapes)
    if math.prod(whole) > max(most, value.size) or x.level == y.level:
        raise NotAffineError
    of_x, of_y, targets = (_spread(shape, whole) for shape in shapes)
    if x.level == INNER:
        return [_Link(x, of_x, targets, factor=y, picks=of_y)]
    return [_Link(y, of_y, targets, factor=x, picks=of_x)]


def _selection(value: Value, position: int) -> _Link:
    """Runs the step on the numbers of one argument's elements, to see where they go."""
    argument = value.args[position]
    arrays = [x.const if x.kind == "i" else np.zeros((1, 1, *x.shape)) for x in value.args]
    arrays[position] = np.arange(1.0, argument.size + 1).reshape(1, 1, *argument.shape)
    numbers = value.function(*arrays).ravel().astype(int)
    targets = np.flatnonzero(numbers)
    return _Link(argument, numbers[targets] - 1, targets)


def _links(builder: Builder, value: Value, most: float) -> list[_Link]:
    op, args, shape = value.op, value.args, value.shape
    x, y, moving = args[0], args[-1], [k for k, arg in enumerate(args) if arg.level == INNER]
    if op in SELECTIONS or (op == "scatter" and value.detail != "add"):
        if all(arg.kind == "f" or arg.level == STATIC for arg in args):
            return [_selection(value, k) for k in moving]
    elif op in ("Add", "Sub", "Neg"):
        signs, targets = {"Add": (1, 1), "Sub": (1, -1), "Neg": (-1,)}[op], np.arange(value.size)
        return [_Link(args[k], _spread(args[k].shape, shape), targets, signs[k]) for k in moving]
    elif op in ("Mul", "inner product"):
        return _contraction(value, x, y, (x.shape, y.shape, shape), most)
    elif op == "TrueDiv" and moving == [0]:
        inverse = apply(builder, "Reciprocal", y)
        return _contraction(value, x, inverse, (x.shape, y.shape, shape), most)
    elif op == "matmul":
        left, right = (*x.shape, 1), (*y.shape[:-2], 1, *y.shape[-2:])
        return _contraction(value, x, y, (left, right, (*shape[:-1], 1, shape[-1])), most)
    elif (
        op == "sparse dot" and value.detail.matrix.nnz * x.size <= most * x.shape[value.detail.axis]
    ):
        entries, axis = value.detail.matrix.tocoo(), value.detail.axis
        sources, targets = (
            np.moveaxis(np.arange(z.size).reshape(z.shape), axis, 0)[picks].reshape(len(picks), -1)
            for z, picks in ((x, entries.col), (value, entries.row))
        )
        picks = np.arange(entries.nnz).repeat(sources.shape[1])
        return [
            _Link(x, sources.ravel(), targets.ravel(), 1.0, builder.constant(entries.data), picks)
        ]
    elif op == "group sums":
        return [_Link(x, np.arange(x.size), value.detail[0].groups)]
    elif op == "reduce" and value.detail[0] is np.add:
        return [_Link(x, np.arange(x.size), _spread(shape, x.shape))]
    elif op == "accumulate" and value.detail[0] is np.add:
        numbers = np.moveaxis(np.arange(x.size).reshape(shape), value.detail[1], 0)
        if x.size * len(numbers) <= most:
            later, earlier = np.tril_indices(len(numbers))
            return [_Link(x, numbers[earlier].ravel(), numbers[later].ravel())]
    raise NotAffineError


def _merged(terms: Sequence[Term], width: int, *, add_up: bool) -> list[Term]:
    """One term for each set of factors. Where those are scalars, repeats can be added up."""
    alike: dict[tuple[tuple[Value, ...], ...], list[Term]] = {}
    for term in terms:
        if term.rows.size:
            alike.setdefault((term.scalars, term.arrays), []).append(term)
    merged = []
    for (scalars, arrays), (term, *others) in alike.items():
        if others:
            fields = ((t.rows, t.columns, t.weights, *t.picks) for t in (term, *others))
            rows, columns, weights, *picks = map(np.concatenate, zip(*fields, strict=True))
            term = Term(rows, columns, weights, scalars, arrays, tuple(picks))
        if add_up and not arrays:
            keys, which = np.unique(term.keys(width), return_inverse=True)
            term = Term(keys // width, keys % width, np.bincount(which, term.weights), scalars)
        merged.append(term)
    return merged


class Jacobians:
    """Of ``output``, which must be linear in ``direction``."""

    def __init__(self, builder: Builder, direction: Value, output: Value) -> None:
        self._builder, self._direction, self._output = builder, direction, output
        steps = (x for x in ancestry([output]) if x.level == INNER and x is not direction)
        self._steps = sorted(steps, key=lambda value: value.index)
        self._last_use = {arg: value for value in self._steps for arg in value.args}
        self._links: dict[Value, list[_Link]] = {}

    def of(self, columns: Array, most: float) -> list[Term]:
        """In some ``columns`` of the direction. No step may hold over ``most`` elements."""
        widest = max((value.size for value in self._steps), default=0)
        most = min(most, max(MOST_TERMS_AN_ELEMENT * widest, FEW_TERMS))
        columns = columns.astype(np.int32)
        known = {self._direction: [Term(columns, columns, np.ones(len(columns)))]}
        for value in self._steps:
            if any(known.get(arg) for arg in value.args):
                known[value] = self._through(value, known, most)
            for arg in value.args:
                if self._last_use[arg] is value:
                    known.pop(arg, None)
        return known.get(self._output, [])

    def _through(self, value: Value, known: dict[Value, list[Term]], most: float) -> list[Term]:
        if value.op == "reshape":
            return known[value.args[0]]
        if value not in self._links:
            self._links[value] = _links(self._builder, value, most)
        pairs = [(link, t) for link in self._links[value] for t in known.get(link.argument, ())]
        if len(pairs) > MOST_PARTS or sum(link.size_after(term) for link, term in pairs) > most:
            raise NotAffineError
        is_sum = value.size < max(arg.size for arg in value.args) and value.op not in SELECTIONS
        return _merged([link(term) for link, term in pairs], self._direction.size, add_up=is_sum)
