"""The order in which a sparse matrix is factored: blocks, a sparse field, then a dense border."""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from .dense import Array
from .sparse import SparseLayout

# Empirical: a component up to this size is factored densely, however sparse.
LARGEST_SPARSE_BLOCK = 48
DENSE_SHARE = 0.25  # Empirical: so is a larger one with this share of its entries filled.


def independent_blocks(pattern: sparse.csr_array, priority: Array) -> Array:
    """A mask of coordinates that fall into blocks with no entry between them.

    A block is a set of coordinates with the same neighbours, such as a group's intercept and
    slope. Blocks are taken greedily: by highest ``priority``, then by fewest neighbours.
    """
    dim = pattern.shape[0]
    signature = pattern.astype(np.int64) @ np.random.default_rng(0).integers(2**40, size=dim)
    _, first, block = np.unique(signature, return_index=True, return_inverse=True)
    is_taken, is_barred = np.zeros((2, len(first)), bool)
    for k in np.lexsort((np.diff(pattern.indptr)[first], -priority[first])):
        if not is_barred[k]:
            neighbours = pattern.indices[pattern.indptr[first[k]] : pattern.indptr[first[k] + 1]]
            is_taken[k], is_barred[block[neighbours]] = True, True
    return is_taken[block]


class Ordering:
    """Off the border, the components that are small or full are blocks, and the rest the field.

    ``blocks`` holds an array (blocks, size) for each size. Whitened coordinates follow ``order``.
    """

    def __init__(self, pattern: sparse.csr_array, on_border: Array) -> None:
        self.pattern = pattern
        self.border, interior = np.flatnonzero(on_border), np.flatnonzero(~on_border)
        inside = pattern[interior][:, interior]
        _, component = connected_components(inside, directed=False)
        sizes = np.bincount(component)[component]
        filled = np.bincount(component, np.diff(inside.indptr))[component] / sizes**2
        in_block = (sizes <= LARGEST_SPARSE_BLOCK) | (filled > DENSE_SHARE)
        key = np.where(in_block, sizes, len(on_border) + 1)
        self.interior = interior[np.lexsort((interior, component, key))]
        block_sizes, widths = np.unique(sizes[in_block], return_counts=True)
        *runs, self.field = np.split(self.interior, np.cumsum(widths))
        self.blocks = [run.reshape(-1, size) for run, size in zip(runs, block_sizes, strict=True)]
        self.layout = SparseLayout(pattern[self.field][:, self.field]) if self.field.size else None
        in_turn = self.field[self.layout.order] if self.layout else self.field
        self.order = np.concatenate([*runs, in_turn, self.border])

    def column_counts(self) -> Array:
        """The entries of each interior column of the factor, if the field meets all the border."""
        coupling, counts = self.pattern[:, self.border].astype(int), []
        for block in self.blocks:
            met = np.diff(sparse.csr_array(sum(coupling[members] for members in block.T)).indptr)
            counts.append((met[:, None] + np.arange(block.shape[1], 0, -1)).ravel())
        if self.layout:
            counts.append(self.layout.counts + 1 + len(self.border))
        return np.concatenate(counts).astype(float)
