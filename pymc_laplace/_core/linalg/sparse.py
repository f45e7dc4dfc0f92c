"""Sparse LDLᵀ factors of one fixed pattern, by QDLDL."""

from __future__ import annotations

import threading

import numpy as np
import qdldl
from scipy import sparse

from .dense import Array
from .factor import Factor
from .substitution import substitute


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
        self.unsort = np.argsort(self.order)
        self.forwards = strict.indptr, strict.indices
        # Lᵀ with its rows and columns reversed is lower triangular too.
        self.backwards = self.fill - strict.indptr[::-1], self.dim - 1 - strict.indices[::-1]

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
        self._below = parameters[:, layout.dim :]

    def parameters(self) -> Array:
        return self._parameters

    def root(self, whitened: Array) -> Array:
        layout = self._layout
        columns = np.ascontiguousarray((whitened * self._scales)[..., ::-1].swapaxes(1, 2))
        for below, own in zip(self._below, columns, strict=True):
            substitute("csr", *layout.backwards, below[::-1].copy(), own)
        return columns.take(layout.dim - 1 - layout.unsort, axis=1).swapaxes(1, 2)

    def root_transposed(self, vectors: Array) -> Array:
        layout = self._layout
        columns = np.ascontiguousarray(vectors.take(layout.order, axis=2).swapaxes(1, 2), float)
        for below, own in zip(self._below, columns, strict=True):
            substitute("csc", *layout.forwards, below, own)
        return columns.swapaxes(1, 2) * self._scales
