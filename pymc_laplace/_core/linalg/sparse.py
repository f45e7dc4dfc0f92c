"""Small sparse LDLᵀ factors of one fixed pattern, by QDLDL, which also orders large ones."""

from __future__ import annotations

import threading

import numpy as np
import qdldl
from scipy import sparse
from scipy.linalg import blas

from .dense import Array
from .factor import Factor

# Up to this order a dense triangle is about as quick, and no compiled kernel need be loaded.
LARGEST_DENSE_TRIANGLE = 400


class SparseLayout:
    """The ordering and fill of a symmetric pattern. Matrices come as their ``filled`` entries."""

    def __init__(self, pattern: sparse.csr_array) -> None:
        upper = sparse.triu(pattern, format="csc")
        upper.sort_indices()
        self.filled = upper.indices, np.repeat(np.arange(upper.shape[0]), np.diff(upper.indptr))
        self.dim = upper.shape[0]
        self._upper = sparse.csc_matrix((np.ones(upper.nnz), upper.indices, upper.indptr))
        self._upper.setdiag(2.0 * self.dim)
        self._solver, self._lock = qdldl.Solver(self._upper, upper=True), threading.Lock()
        strict, _, self.order = self._solver.factors()
        self.fill, self.counts = strict.nnz, np.diff(strict.indptr)
        self.unsort = np.argsort(self.order)
        self._places = self.dim * np.repeat(np.arange(self.dim), self.counts) + strict.indices

    def substitute(self, below: Array, vectors: Array, *, transposed: bool) -> Array:
        """``L⁻¹`` or ``L⁻ᵀ`` times each vector, where ``below`` holds the entries of ``I - L``."""
        if len(below) != len(vectors):
            raise ValueError(f"{len(below)} factors cannot serve {len(vectors)} sets of vectors")
        solved, flat = np.array(vectors, float, order="C"), np.zeros(self.dim**2)
        triangle, form = flat.reshape(self.dim, self.dim).T, {"lower": 1, "diag": 1}
        for entries, own in zip(-below, solved, strict=True):
            flat[self._places] = entries
            if len(own) == 1:
                own[0] = blas.dtrsv(triangle, own[0], trans=transposed, **form)
            else:
                own[:] = blas.dtrsm(1.0, triangle, own.T, trans_a=transposed, **form).T
        return solved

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
                    row[: self.dim], row[self.dim :] = np.log(pivots), -strict.data
        return SparseFactor(self, parameters)


class SparseFactor(Factor):
    """``P H Pᵀ = L D Lᵀ``, held as ``log D`` and the entries of ``I - L``.

    The root of ``H⁻¹`` is ``Pᵀ L⁻ᵀ D^(-1/2)`` and ``log |H| = Σ log D`` (Rue and Held 2005,
    chapter 2). H must be positive definite. A vector costs O(dim + fill).
    """

    def __init__(self, layout: SparseLayout, parameters: Array) -> None:
        self._layout, self._parameters = layout, parameters
        self.logdet = parameters[:, : layout.dim].sum(axis=1)
        self._scales = np.exp(-0.5 * parameters[:, None, : layout.dim])
        self._below = np.ascontiguousarray(parameters[:, layout.dim :])

    def parameters(self) -> Array:
        return self._parameters

    def root(self, whitened: Array) -> Array:
        solved = self._layout.substitute(self._below, whitened * self._scales, transposed=True)
        return solved.swapaxes(1, 2).take(self._layout.unsort, axis=1).swapaxes(1, 2)

    def root_transposed(self, vectors: Array) -> Array:
        ordered = vectors.take(self._layout.order, axis=2)
        return self._layout.substitute(self._below, ordered, transposed=False) * self._scales
