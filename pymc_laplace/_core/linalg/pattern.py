"""Finds a Hessian's sparsity from its products with vectors, and colours it."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
from scipy import sparse

from .dense import Array
from .sparse import LARGEST_DENSE_TRIANGLE

PATTERN_PROBE_ELEMENTS = 4_000_000  # The probes of one round of the search for a sparsity pattern.

Multiply = Callable[[Array], Array]  # (k, dim) directions to their (k, dim) products.

# Rounding guard: the relative error within which a third product confirms a column.
CONFIRMING_ROUNDING = 1e-10
SEARCHED_PER_COLOUR = 4  # Coordinates. A colour that none of them has is far enough away.
FULL_SHARE = 0.5  # With more of its entries filled, hardly two columns of a pattern can share.


def unit_vectors(columns: Array, dim: int) -> Array:
    vectors = np.zeros((len(columns), dim))
    vectors[np.arange(len(columns)), columns] = 1
    return vectors


def find_pattern(
    multiply: Multiply, sizes: Array, rng: np.random.Generator, most_entries: int
) -> sparse.csr_array | None:
    """The symmetric pattern, or None if it has more than ``most_entries`` entries.

    This is group testing. Columns fall into random classes, each probed with the weights 1, the
    column's number and a random number. Where a row meets a class in one column, the ratio of the
    first two products names it and the third confirms it. A solved row is also a solved column,
    and is set aside. The fullest rows, and those of the smallest variables (``sizes``, one for
    each coordinate), are probed directly. The cost follows the degrees, not the dimension.
    """
    dim = len(sizes)
    found, open_rows = [(np.arange(dim), np.arange(dim))], np.argsort(sizes, kind="stable")
    n_classes = 4
    while open_rows.size:
        n_direct = len(open_rows) if len(open_rows) <= 5 * n_classes else 2 * n_classes
        direct, open_rows = open_rows[:n_direct], open_rows[n_direct:]
        which, rows = np.nonzero(multiply(unit_vectors(direct, dim)))
        found.append((rows, direct[which]))
        if sum(len(rows) for rows, _ in found) > most_entries:
            return None
        if not open_rows.size:
            break
        weights, confirming = rng.uniform(1, 2, (2, dim))
        probes = np.zeros((3, n_classes, dim))
        classes = rng.permutation(len(open_rows)) % n_classes
        for probe, factor in zip(probes, (1, np.arange(dim), confirming), strict=True):
            probe[classes, open_rows] = (weights * factor)[open_rows]
        plain, numbered, check = multiply(probes.reshape(-1, dim)).reshape(probes.shape)[
            ..., open_rows
        ]
        named = np.nan_to_num(np.rint(numbered / plain)).clip(0, dim - 1).astype(int)
        single = (plain != 0) & (
            np.abs(check - plain * confirming[named]) <= CONFIRMING_ROUNDING * np.abs(check)
        )
        crowded = ((plain != 0) & ~single).sum(axis=0)
        which, solved = np.nonzero(single & (crowded == 0))
        found.append((open_rows[solved], named[which, solved]))
        open_rows = open_rows[np.argsort(-crowded, kind="stable")][: np.count_nonzero(crowded)]
        n_classes = min(2 * n_classes, max(PATTERN_PROBE_ELEMENTS // dim, n_classes))
    rows, columns = (np.concatenate(indices) for indices in zip(*found, strict=True))
    pattern = sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(dim, dim))
    return (pattern + pattern.T).astype(bool)


def crowded_columns(pattern: sparse.csr_array) -> Array:
    """A mask of the columns that are cheaper to probe one by one than to colour with the rest."""
    degrees = np.diff(pattern.indptr)
    best, fewest = np.zeros(len(degrees), bool), degrees.max()
    for threshold in np.unique(np.geomspace(1.5, degrees.max() + 0.5, 24).astype(int))[::-1]:
        crowded = degrees > threshold
        if best.sum() < crowded.sum() < fewest:
            colours = crowded.sum() + (pattern @ (~crowded).astype(float))[~crowded].max(initial=1)
            if colours < fewest:
                best, fewest = crowded, colours
    return best


def colour(pattern: sparse.csr_array) -> Array:
    """Greedy colours such that no row meets two columns of one colour.

    Columns of one colour then share one Hessian product (Curtis, Powell and Reid 1974; Coleman
    and Moré 1983). The pattern must be symmetric with a full diagonal. The cost is that of
    squaring it.
    """
    if pattern.nnz > FULL_SHARE * pattern.shape[0] ** 2:
        return np.arange(pattern.shape[0])
    conflicts = pattern.astype(np.float32) @ pattern.astype(np.float32)
    pointers, colours = conflicts.indptr.tolist(), np.full(pattern.shape[0], -1)
    for column in range(pattern.shape[0]):
        taken = set(colours[conflicts.indices[pointers[column] : pointers[column + 1]]].tolist())
        choice = 0
        while choice in taken:
            choice += 1
        colours[column] = choice
    return colours


def _furthest_colours(pointers: Array, neighbours: Array, count: int) -> Array:
    dim = len(pointers) - 1
    colours, reached_from, queue = np.full(dim, -1), np.full(dim, -1), np.empty(dim, np.int64)
    seen_from = np.full(count, -1)
    for start in range(dim):
        queue[0] = reached_from[start] = start
        done, found, seen = 0, 1, 0
        while done < min(found, SEARCHED_PER_COLOUR * count) and seen < count - 1:
            at, done = queue[done], done + 1
            if colours[at] >= 0 and seen_from[colours[at]] < start:
                seen_from[colours[at]], seen = start, seen + 1
            for other in neighbours[pointers[at] : pointers[at + 1]]:
                if reached_from[other] < start:
                    reached_from[other], queue[found], found = start, other, found + 1
        colours[start] = seen_from.argmin()
        seen_from[colours[start]] = start
    return colours


@functools.cache
def _compiled_colours() -> Callable[..., Array]:
    from .compiling import kernel

    return kernel(_furthest_colours)  # type: ignore[no-any-return]


def spread_colours(pattern: sparse.csr_array, count: int) -> Array:
    """Each coordinate in turn takes the colour that a breadth-first search from it meets last."""
    colours = (
        _compiled_colours() if pattern.shape[0] > LARGEST_DENSE_TRIANGLE else _furthest_colours
    )
    return colours(pattern.indptr.astype(int), pattern.indices.astype(int), count)
