"""The entries of a large Hessian, read from the tape's program for its product with a direction.

That program is linear in the direction. Where the model is affine in its effects, the steps are
gathers, sums and scalings, so that ``H = Q + Aᵀ W A``. Following each variable through them gives
every entry as a fixed sparse combination of arrays that the gradient computes anyway. One sparse
product then replaces a Hessian product for each colour, of which crossed factors need hundreds.
"""

from __future__ import annotations

import functools
import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import sparse

from .._core.budget import CACHED_ELEMENTS, CALL_NANOSECONDS, LANES, WORTH_COMPILING_SECONDS
from .._core.chunks import run_each, slices
from .._core.problem.target import Array, Assembly
from .._tape.program import Program
from .._tape.values import BadMemberError, Builder, DynamicShapeError, Value
from .affine_terms import Jacobians, NotAffineError, Term

MOST_LEFT_OUT = 128  # Coordinates that each take a product; colouring serves more better.
MOST_ASSEMBLED_TERMS = 12_000_000  # Of all variables. Each takes 12 bytes to keep.
SPARSE_TERM_NANOSECONDS = 1.5  # One term of a sparse product, or one gathered number.


class _Combination:
    """The terms that share their ``arrays``: a sparse matrix times products of their elements."""

    def __init__(
        self, arrays: Sequence[Value], terms: Sequence[tuple[int, Term]], keys: Array, dim: int
    ) -> None:
        self.arrays = arrays
        picks = [np.concatenate([t.picks[k] for _, t in terms]) for k in range(len(arrays))]
        weights = np.concatenate([term.weights for _, term in terms])
        product = picks[0] if picks else np.zeros(len(weights), int)
        self._picks: list[Array] = []
        if len(picks) > 1:
            for array, pick in zip(arrays[1:], picks[1:], strict=True):
                joined = product.astype(np.int64) * array.size + pick
                _, first, product = np.unique(joined, return_index=True, return_inverse=True)
            self._picks = [pick[first] for pick in picks]
        # One row for each entry of each term, since each term has scalar factors of its own.
        distinct = [np.unique(term.keys(dim), return_inverse=True) for _, term in terms]
        counts = [len(own) for own, _ in distinct]
        starts = np.cumsum([0, *counts])
        rows = np.concatenate([at + own for at, (_, own) in zip(starts, distinct, strict=False)])
        width = len(self._picks[0]) if self._picks else arrays[0].size if arrays else 1
        self._matrix = sparse.csr_array((weights, (rows, product)), shape=(starts[-1], width))
        self.slots = np.searchsorted(keys, np.concatenate([own for own, _ in distinct]))
        self._rows = np.stack([np.repeat([number for number, _ in terms], counts), self.slots])
        self.work = self._matrix.nnz + 3 * len(self.slots) + width * len(self._picks)

    def _vectors(self, known: dict[Value, Array]) -> Array:
        """All arrays have the points on their last axis."""
        if not self._picks:
            return known[self.arrays[0]] if self.arrays else np.ones((1, 1))
        pairs = zip(self.arrays, self._picks, strict=True)
        return functools.reduce(np.multiply, (known[x].take(pick, axis=0) for x, pick in pairs))

    def __call__(self, known: dict[Value, Array], scales: Array) -> Array:
        """What to add at ``slots``."""
        return (self._matrix @ self._vectors(known)) * scales.take(self._rows[0], axis=0)

    def add_in_lanes(self, known: dict[Value, Array], scales: Array, totals: Array) -> None:
        from .._core.linalg.sparse_kernels import add_products

        matrix, vectors = self._matrix, self._vectors(known)
        if not vectors.flags.c_contiguous or vectors.shape[1] < LANES:
            vectors = np.broadcast_to(vectors, (len(vectors), LANES)).copy()
        parts = matrix.indptr, matrix.indices, matrix.data
        add_products(parts, vectors, scales, self._rows, totals)


class _Assembler:
    def __init__(self, point: Value, results: Sequence[Value], terms: Sequence[Term]) -> None:
        self._dim = dim = results[1].size
        self.keys = np.unique(np.concatenate([np.unique(term.keys(dim)) for term in terms]))
        scalars = list(dict.fromkeys(x for term in terms for x in term.scalars))
        # Each term's scalar factors, by their number. The last number stands for one.
        self._factors = np.full((len(terms), max(len(t.scalars) for t in terms)), len(scalars))
        by_arrays: dict[tuple[Value, ...], list[tuple[int, Term]]] = {}
        for number, term in enumerate(terms):
            self._factors[number, : len(term.scalars)] = [scalars.index(x) for x in term.scalars]
            by_arrays.setdefault(term.arrays, []).append((number, term))
        self._parts = [_Combination(*item, self.keys, dim) for item in by_arrays.items()]
        slots = np.concatenate([part.slots for part in self._parts])
        self._sums = sparse.csr_array((np.ones(len(slots)), (slots, np.arange(len(slots)))))
        self._scalars, self._arrays = scalars, list(dict.fromkeys(itertools.chain(*by_arrays)))
        self._program = Program([point], [*results, *scalars, *self._arrays])
        combining = SPARSE_TERM_NANOSECONDS * sum(part.work for part in self._parts)
        self._is_compiled = combining > 1e9 * WORTH_COMPILING_SECONDS
        self.work = self._program.work[0] + combining / (1 + 2 * self._is_compiled)

    def _at(self, points: Array) -> tuple[Array, Array, Array]:
        value, gradient, *rest = self._program.finish(self._program.start([points[:, None]]))
        flat = [x.reshape(len(x), -1).T for x in rest]
        scalars = np.ones((len(self._scalars) + 1, len(points)))
        for row, scalar in zip(scalars[:-1], flat, strict=False):
            row[:] = scalar[0]
        known = dict(zip(self._arrays, flat[len(self._scalars) :], strict=True))
        scales = scalars[self._factors].prod(axis=1)
        if self._is_compiled and len(points) == LANES:
            entries = np.zeros((len(self.keys), LANES))
            for part in self._parts:
                part.add_in_lanes(known, scales, entries)
        else:
            entries = self._sums @ np.concatenate([part(known, scales) for part in self._parts])
        return value[:, 0], gradient[:, 0], entries.T

    def __call__(self, points: Array) -> tuple[Array, Array, Array]:
        count, program = len(points), self._program
        value, gradient = np.empty(count), np.empty((count, self._dim))
        entries = np.empty((count, len(self.keys)))

        def run(rows: slice) -> None:
            try:
                value[rows], gradient[rows], entries[rows] = self._at(points[rows])
            except (BadMemberError, DynamicShapeError):  # The products know what to do.
                value[rows] = gradient[rows] = entries[rows] = np.nan

        repaying = 8 * program.calls[0] * CALL_NANOSECONDS / self.work
        size = int(max(2 * CACHED_ELEMENTS / max(program.width[0], len(self.keys)), repaying, 1))
        parts = slices(count, LANES, whole=True) if self._is_compiled else slices(count, size)
        run_each(run, parts, program.thread_safe * count * self.work)
        return value, gradient, entries


def assemble(
    builder: Builder,
    point: Value,
    results: Sequence[Value],
    direction: Value,
    product: Value,
    sizes: Sequence[int],
) -> Assembly | None:
    """From the value and gradient (``results``) and the ``product`` with a ``direction``.

    ``sizes`` are those of the variables. One is left out if its entries would take more terms than
    its own products, as for the coefficients of a dense matrix, or if it meets a step that is not
    known to be sparse. None if that leaves out too much.
    """
    jacobians, terms, left_out = Jacobians(builder, direction, product), [], np.zeros(0, int)
    ends, room = np.cumsum(sizes), MOST_ASSEMBLED_TERMS
    per_product = Program([point, direction], [product]).work[1] / SPARSE_TERM_NANOSECONDS
    for size, end in sorted(zip(sizes, ends, strict=True), reverse=True):
        columns = np.arange(end - size, end)
        try:
            found = jacobians.of(columns, min(room, 2 * (size + 4) * per_product))
        except NotAffineError:
            if len(left_out := np.append(left_out, columns)) > MOST_LEFT_OUT:
                return None
        else:
            terms += [term.where(term.rows >= term.columns) for term in found]
            room = MOST_ASSEMBLED_TERMS - sum(len(term.rows) for term in terms)
    if left_out.size:
        terms = [term.where(~np.isin(term.rows, left_out)) for term in terms]
    if not (terms := [term for term in terms if term.rows.size]):
        return None
    assembler: Any = _Assembler(point, results, terms)
    rows, columns = np.divmod(assembler.keys, direction.size)
    return Assembly(rows, columns, np.sort(left_out), assembler, 1e-9 * assembler.work)
