"""Crossed factors: small blocks, each coupled to a few coordinates of a large dense remainder.

Eliminating the largest factor fills in the rest, which LAPACK then factors many times faster than
a sparse solver does.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse
from scipy.linalg import blas, lapack

from .dense import Array, invert_lower
from .factor import BlockFactor, Factor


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


class CholeskyFactor(Factor):
    """Large dense matrices, held as ``H = C Cᵀ``. Inverting C would double the cost."""

    def __init__(self, matrices: Array) -> None:
        """Reads the lower triangles, and overwrites them."""
        self._lower = matrices
        for matrix in matrices:
            matrix.T[:], info = lapack.dpotrf(matrix.T, lower=0, overwrite_a=1)
            if info:
                matrix[:] = np.nan
        self.logdet = 2 * np.log(np.diagonal(matrices, axis1=1, axis2=2)).sum(axis=1)

    def _solved(self, vectors: Array, *, transposed: bool) -> Array:
        pairs = zip(self._lower, vectors, strict=True)
        return np.stack([blas.dtrsm(1.0, c.T, v.T, trans_a=transposed).T for c, v in pairs])

    def root(self, whitened: Array) -> Array:
        return self._solved(whitened, transposed=False)

    def root_transposed(self, vectors: Array) -> Array:
        return self._solved(vectors, transposed=True)

    def parameters(self) -> Array:
        return BlockFactor(invert_lower(self._lower)[:, None]).parameters()


class SparseCoupling:
    """The pattern of B in ``H = [[A, B], [Bᵀ, C]]``, where A is block diagonal.

    The rows of one block have the same columns, so ``Lᵀ B`` has this pattern too.
    """

    def __init__(self, pattern: sparse.csr_array, blocks: list[tuple[int, int]]) -> None:
        """``blocks`` holds the count and the order of each run of equal blocks."""
        pattern.sort_indices()
        self.pattern = pattern
        orders = np.concatenate([np.full(count * order, order) for count, order in blocks])
        within = np.concatenate([np.tile(np.arange(order), count) for count, order in blocks])
        self._pointers = np.append(0, np.cumsum(orders))
        starts = np.arange(len(orders)) - within - self._pointers[:-1]
        self._columns = np.repeat(starts, orders) + np.arange(self._pointers[-1])
        self.products = float(np.square(np.diff(pattern.indptr).astype(float)).sum())

    def matrix(self, values: Array) -> sparse.csr_array:
        parts = (values, self.pattern.indices, self.pattern.indptr)
        return sparse.csr_array(parts, shape=self.pattern.shape)

    def subtract_explained(self, corner: Array, roots: list[BlockFactor], values: Array) -> None:
        """Turns each C of ``corner`` into ``C - Bᵀ A⁻¹ B``."""
        inverses = np.hstack([root.inverse.reshape(len(values), -1) for root in roots])
        for matrix, inverse, own in zip(corner, inverses, values, strict=True):
            whitened = sparse.csr_array((inverse, self._columns, self._pointers)) @ self.matrix(own)
            matrix -= (whitened.T.tocsr() @ whitened).toarray()


class SparselyBordered(Factor):
    """As ``Bordered``, but with the coupling B itself, since the regression would be dense."""

    def __init__(
        self, interior: Factor, border: Factor, layout: SparseCoupling, values: Array, order: Array
    ) -> None:
        self._interior, self._border, self._values = interior, border, values
        self._couplings = [layout.matrix(own) for own in values]
        self._order, self._split = order, layout.pattern.shape[0]
        self.logdet = interior.logdet + border.logdet

    def root(self, whitened: Array) -> Array:
        border = self._border.root(whitened[..., self._split :])
        pull = np.stack([(b @ x.T).T for b, x in zip(self._couplings, border, strict=True)])
        scores = whitened[..., : self._split] - self._interior.root_transposed(pull)
        joined = np.concatenate([self._interior.root(scores), border], axis=2)
        return joined.take(np.argsort(self._order), axis=2)

    def root_transposed(self, vectors: Array) -> Array:
        ordered = vectors.take(self._order, axis=2)
        whitened = self._interior.root_transposed(ordered[..., : self._split])
        solved = self._interior.root(whitened)
        pull = np.stack([(b.T @ x.T).T for b, x in zip(self._couplings, solved, strict=True)])
        border = self._border.root_transposed(ordered[..., self._split :] - pull)
        return np.concatenate([whitened, border], axis=2)

    def parameters(self) -> Array:
        return np.hstack([self._interior.parameters(), self._values, self._border.parameters()])
