"""Sparse LDLᵀ factors of one fixed pattern, by QDLDL."""

from __future__ import annotations

import threading

import numpy as np
import qdldl
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular

from .dense import Array
from .factor import Factor


class SparseLayout:
    """The ordering and fill for a pattern, given by its upper triangle with sorted indices."""

    def __init__(self, upper: sparse.csc_array) -> None:
        self.dim = upper.shape[0]
        self._upper = sparse.csc_matrix((np.ones(upper.nnz), upper.indices, upper.indptr))
        self._upper.setdiag(2.0 * self.dim)
        self._solver, self._lock = qdldl.Solver(self._upper, upper=True), threading.Lock()
        strict, _, self.order = self._solver.factors()
        self.fill = strict.nnz
        self.flops = float(np.square(np.diff(strict.indptr).astype(float)).sum())
        # The unit diagonal is stored, first in each column, so that SciPy need not insert it.
        self._pointers = strict.indptr + np.arange(self.dim + 1)
        self._below = np.setdiff1d(np.arange(self.fill + self.dim), self._pointers)
        self._rows = np.empty(self.fill + self.dim, np.int32)
        self._rows[self._below], self._rows[self._pointers[:-1]] = strict.indices, range(self.dim)

    def factor(self, entries: Array) -> SparseFactor:
        parameters = np.full((len(entries), self.dim + self.fill), np.nan)
        for row, values in zip(parameters, entries, strict=True):
            if np.isfinite(values).all():
                with self._lock:
                    self._upper.data = np.ascontiguousarray(values)
                    self._solver.update(self._upper, upper=True)
                    strict, pivots, _ = self._solver.factors()
                # QDLDL accepts an indefinite matrix, and stops quietly at a zero pivot.
                if (pivots > 0).all():
                    row[: self.dim], row[self.dim :] = np.log(pivots), strict.data
        return SparseFactor(self, parameters)

    def stacked(self, multipliers: Array) -> sparse.csc_array:
        """The unit triangles of a whole batch, as one block-diagonal matrix."""
        count, stored = len(multipliers), len(self._rows)
        data = np.ones((count, stored))
        data[:, self._below] = multipliers
        members = np.arange(count, dtype=np.int32)[:, None]
        pointers = np.append(self._pointers[:-1] + stored * members, count * stored)
        rows = (self._rows + self.dim * members).ravel()
        return sparse.csc_array((data.ravel(), rows, pointers.astype(np.int32)))


class SparseFactor(Factor):
    """``P H Pᵀ = L D Lᵀ``, held as ``log D`` and the entries of L below its unit diagonal.

    The root of ``H⁻¹`` is ``Pᵀ L⁻ᵀ D^(-1/2)`` and ``log |H| = Σ log D`` (Rue and Held 2005,
    chapter 2). H must be positive definite. A vector costs O(dim + fill).
    """

    def __init__(self, layout: SparseLayout, parameters: Array) -> None:
        self._layout, self._parameters = layout, parameters
        self.logdet = parameters[:, : layout.dim].sum(axis=1)
        self._scales = np.exp(-0.5 * parameters[:, None, : layout.dim])
        self._unit = layout.stacked(parameters[:, layout.dim :])

    def parameters(self) -> Array:
        return self._parameters

    def _substitute(self, vectors: Array, *, lower: bool) -> Array:
        columns = np.ascontiguousarray(vectors.swapaxes(0, 1)).reshape(vectors.shape[1], -1).T
        matrix = self._unit if lower else self._unit.T
        solved = spsolve_triangular(matrix, columns, lower=lower, unit_diagonal=True)
        return solved.T.reshape(vectors.shape[1], len(vectors), -1).swapaxes(0, 1)

    def root(self, whitened: Array) -> Array:
        solved = self._substitute(whitened * self._scales, lower=False)
        return solved.take(np.argsort(self._layout.order), axis=2)

    def root_transposed(self, vectors: Array) -> Array:
        return self._substitute(vectors.take(self._layout.order, axis=2), lower=True) * self._scales
