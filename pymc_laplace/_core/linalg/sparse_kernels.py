"""Sparse ``L D Lᵀ`` factors of one pattern, eight matrices or eight vectors at a time.

L is a unit lower triangle ``I - N``. N is stored by columns, with ``pointers`` into its ``rows``.
Only as many leading columns as have pointers are eliminated; the rest are a dense corner.
"""

from __future__ import annotations

import numpy as np

from ..budget import LANES
from .compiling import kernel
from .dense import Array
from .lanes import load, spread, store

FEWEST_TOGETHER = 3  # Fewer vectors are quicker one by one than in lanes.


@kernel
def _lanes(count: int) -> Array:
    """Zeros, with each row on one line of the cache."""
    room = np.zeros((count + 1) * LANES)
    start = -(np.intp(room.ctypes.data) // 8) % LANES
    return room[start : start + count * LANES].reshape(count, LANES)


@kernel
def fill(pointers: Array, columns: Array, leading: int) -> Array:
    """The rows and columns of N, row by row, from the lower triangle by rows (Liu, 1986)."""
    found, count = np.empty((2, 2 * len(columns)), np.int32), 0
    parent, seen_in = np.full(leading, -1), np.full(leading, -1)
    for i in range(len(pointers) - 1):
        for q in range(pointers[i], pointers[i + 1]):
            k = np.intp(columns[q])
            while k < min(i, leading) and seen_in[k] != i:
                if count == found.shape[1]:
                    found = np.concatenate((found, found), axis=1)
                found[0, count], found[1, count], seen_in[k] = i, k, i
                count += 1
                if parent[k] < 0:
                    parent[k] = i
                k = parent[k]
    return found[:, :count]


@kernel
def factorise(
    lower: tuple[Array, Array, Array],
    by_column: tuple[Array, Array],
    by_row: tuple[Array, Array, Array],
    entries: Array,
    parameters: Array,
    corner: Array,
) -> None:
    """Writes D and then N to ``parameters``, and the Schur complement's upper triangle to
    ``corner``. Each column gathers the updates of those before it (Davis, 2006, section 4.8).

    ``lower`` gives each column of the matrix as pointers, rows and places in ``entries``.
    ``by_row`` gives each row of N as pointers, columns and places in N.
    """
    (starts, filled, slots), (pointers, rows), (firsts, columns, places) = lower, by_column, by_row
    dim, leading, zero = len(starts) - 1, len(pointers) - 1, spread(0.0)
    work, pivots, below = _lanes(dim), _lanes(leading), _lanes(len(rows))
    for first in range(0, len(entries), LANES):
        count = min(LANES, len(entries) - first)
        for j in range(dim):
            for q in range(starts[j], starts[j + 1]):
                for lane in range(count):
                    work[filled[q], lane] = entries[first + lane, slots[q]]
            for p in range(firsts[j], firsts[j + 1]):
                k = columns[p]
                weight = load(below, places[p]) * load(pivots, k)
                for q in range(places[p], pointers[k + 1]):
                    store(work, rows[q], load(work, rows[q]) - load(below, q) * weight)
            if j < leading:
                store(pivots, j, load(work, j))
                scale = spread(-1.0) / load(work, j)
                for q in range(pointers[j], pointers[j + 1]):
                    store(below, q, load(work, rows[q]) * scale)
                    store(work, rows[q], zero)
            else:
                for i in range(j, dim):
                    for lane in range(count):
                        corner[first + lane, j - leading, i - leading] = work[i, lane]
                    store(work, i, zero)
        _unpack(pivots, parameters[first : first + count], 0)
        _unpack(below, parameters[first : first + count], leading)


@kernel
def _unpack(lanes: Array, table: Array, start: int) -> None:
    for q in range(len(lanes)):
        for lane in range(len(table)):
            table[lane, start + q] = lanes[q, lane]


@kernel
def add_products(
    matrix: tuple[Array, Array, Array], vectors: Array, scales: Array, rows: Array, totals: Array
) -> None:
    """Adds row i of ``matrix @ vectors``, times ``scales[rows[0, i]]``, to ``totals[rows[1, i]]``.
    The matrix is stored by rows, and the other arrays have a column for each lane."""
    pointers, columns, weights = matrix
    for i in range(len(pointers) - 1):
        total = spread(0.0)
        for q in range(pointers[i], pointers[i + 1]):
            total = total + spread(weights[q]) * load(vectors, columns[q])
        store(totals, rows[1, i], load(totals, rows[1, i]) + total * load(scales, rows[0, i]))


@kernel
def forwards(by_column: tuple[Array, Array], order: Array, parts: Array, vectors: Array) -> Array:
    """``S (I - N)⁻¹ P vectors``, where each row of ``parts`` holds the scales S and then N."""
    (pointers, rows), (batch, count, dim) = by_column, vectors.shape
    leading, result = len(pointers) - 1, np.empty(vectors.shape)
    work = _lanes(dim * (count >= FEWEST_TOGETHER))
    for member in range(batch):
        scales, below = parts[member, :leading], parts[member, leading:]
        for first in range(0, count, LANES):
            given, found = vectors[member, first : first + LANES], result[member, first:]
            if len(given) < FEWEST_TOGETHER:
                for k in range(len(given)):
                    x = found[k]
                    for j in range(dim):
                        x[j] = given[k, order[j]]
                    for j in range(leading):
                        known = x[j]
                        for q in range(pointers[j], pointers[j + 1]):
                            x[rows[q]] += below[q] * known
                        x[j] = known * scales[j]
                continue
            for j in range(dim):
                for lane in range(len(given)):
                    work[j, lane] = given[lane, order[j]]
            for j in range(leading):
                lanes = load(work, j)
                for q in range(pointers[j], pointers[j + 1]):
                    store(work, rows[q], load(work, rows[q]) + spread(below[q]) * lanes)
                store(work, j, lanes * spread(scales[j]))
            _unpack(work, found[: len(given)], 0)
    return result


@kernel
def backwards(by_column: tuple[Array, Array], order: Array, parts: Array, vectors: Array) -> Array:
    """The transpose of ``forwards``."""
    (pointers, rows), (batch, count, dim) = by_column, vectors.shape
    leading, result, x = len(pointers) - 1, np.empty(vectors.shape), np.empty(dim)
    work = _lanes(dim * (count >= FEWEST_TOGETHER))
    for member in range(batch):
        scales, below = parts[member, :leading], parts[member, leading:]
        for first in range(0, count, LANES):
            given, found = vectors[member, first : first + LANES], result[member, first:]
            if len(given) < FEWEST_TOGETHER:
                for k in range(len(given)):
                    for j in range(dim - 1, -1, -1):
                        total = given[k, j]
                        if j < leading:
                            total *= scales[j]
                            for q in range(pointers[j], pointers[j + 1]):
                                total += below[q] * x[rows[q]]
                        found[k, order[j]] = x[j] = total
                continue
            for j in range(dim):
                for lane in range(len(given)):
                    work[j, lane] = given[lane, j]
            for j in range(leading - 1, -1, -1):
                lanes = load(work, j) * spread(scales[j])
                for q in range(pointers[j], pointers[j + 1]):
                    lanes = lanes + spread(below[q]) * load(work, rows[q])
                store(work, j, lanes)
            for j in range(dim):
                for lane in range(len(given)):
                    found[lane, order[j]] = work[j, lane]
    return result


@kernel
def invert(by_column: tuple[Array, Array], parts: Array, corner: Array) -> Array:
    """The inverse Z where ``parts`` has entries, given its ``corner``. From the last column back,
    ``Z_ij = Σₖ Z_ik N_kj`` and ``Z_jj = S_j² + Σₖ Z_jk N_kj`` (Takahashi, Fagan and Chen, 1973)."""
    (pointers, rows), order = by_column, corner.shape[1]
    leading, result, zero = len(pointers) - 1, np.empty(parts.shape), spread(0.0)
    known, dense = _lanes(leading + len(rows)), _lanes(order * order)
    column, sums = _lanes(leading + order), _lanes(leading + order)
    for first in range(0, len(parts), LANES):
        count = min(LANES, len(parts) - first)
        for q in range(len(known)):
            for lane in range(count):
                known[q, lane] = parts[first + lane, q]
        for q in range(len(dense)):
            for lane in range(count):
                dense[q, lane] = corner[first + lane, q // order, q % order]
        for j in range(leading - 1, -1, -1):
            start, end = np.intp(pointers[j]), np.intp(pointers[j + 1])
            for q in range(start, end):
                store(column, rows[q], load(known, leading + q))
                store(sums, rows[q], zero)
            for q in range(start, end):
                k = np.intp(rows[q])
                own, total, at = load(column, k), load(sums, k), (k - leading) * order - leading
                if k < leading:  # The column is zero at the rows of k that j lacks.
                    for p in range(pointers[k], pointers[k + 1]):
                        i, entry = np.intp(rows[p]), load(known, leading + p)
                        total = total + entry * load(column, i)
                        store(sums, i, load(sums, i) + entry * own)
                    store(sums, k, total + load(known, k) * own)
                else:
                    for p in range(q + 1, end):
                        i, entry = np.intp(rows[p]), load(dense, at + np.intp(rows[p]))
                        total = total + entry * load(column, i)
                        store(sums, i, load(sums, i) + entry * own)
                    store(sums, k, total + load(dense, at + k) * own)
            total = load(known, j) * load(known, j)
            for q in range(start, end):
                total = total + load(sums, rows[q]) * load(column, rows[q])
                store(known, leading + q, load(sums, rows[q]))
                store(column, rows[q], zero)
            store(known, j, total)
        _unpack(known, result[first : first + count], 0)
    return result
