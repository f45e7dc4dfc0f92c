"""Large sparse factors, by compiled kernels. LAPACK takes over where the factor fills in."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse

from . import sparse_kernels as kernels
from .dense import Array
from .factor import BlockFactor, CholeskyFactor, Factor


def _pointers(sorted_indices: Array, count: int) -> Array:
    return np.searchsorted(sorted_indices, np.arange(count + 1))


def _unsigned(*arrays: Array) -> tuple[Array, ...]:
    """That spares the kernels a test for negative indices."""
    return tuple(array.astype(np.uint32) for array in arrays)


class CompiledLayout:
    """The fill of a symmetric ``pattern``, eliminated in this ``order`` up to a dense corner.

    ``slots`` says where the entries at some rows and columns are stored.
    """

    def __init__(
        self,
        pattern: sparse.csr_array,
        order: Array,
        n_corner: int,
        slots: Callable[[Array, Array], Array],
    ) -> None:
        dim, self.n_corner = len(order), n_corner
        self.leading, (self.order,) = dim - n_corner, _unsigned(order)
        lower = sparse.tril(pattern[order][:, order], format="csr")
        rows, columns = kernels.fill(*_unsigned(lower.indptr, lower.indices), self.leading)
        by_column = np.argsort(columns, kind="stable")
        places = np.empty_like(by_column)
        places[by_column] = np.arange(len(places))
        self.by_column = _unsigned(_pointers(columns[by_column], self.leading), rows[by_column])
        self._by_row = _unsigned(_pointers(rows, dim), columns, places)
        lower = lower.tocsc()
        stored = slots(order[lower.indices], order.repeat(np.diff(lower.indptr)))
        self._lower = _unsigned(lower.indptr, lower.indices, stored)
        self.n_sparse = self.leading + len(rows)

    def factor(self, entries: Array) -> CompiledFactor:
        parts = np.empty((len(entries), self.n_sparse))
        corner = np.zeros((len(entries), self.n_corner, self.n_corner))
        entries = np.ascontiguousarray(entries)
        kernels.factorise(self._lower, self.by_column, self._by_row, entries, parts, corner)
        pivots = parts[:, : self.leading]
        pivots[:] = np.log(np.where(pivots > 0, pivots, np.nan))
        return CompiledFactor(self, parts, CholeskyFactor(corner) if self.n_corner else None)

    def from_parameters(self, parameters: Array) -> CompiledFactor:
        parts, rest = np.split(parameters, [self.n_sparse], axis=1)
        corner = BlockFactor.from_parameters(rest, self.n_corner) if self.n_corner else None
        return CompiledFactor(self, parts.copy(), corner)

    def places(self, rows: Array, columns: Array) -> Array:
        """Where ``CompiledFactor.selected_inverse`` has these entries of the pattern."""
        position, dim = np.argsort(self.order), len(self.order)
        low, high = np.sort([position[rows], position[columns]], axis=0)
        pointers, filled = self.by_column
        keys = np.repeat(dim * np.arange(self.leading), np.diff(pointers)) + filled
        below = np.where(low == high, low, self.leading + np.searchsorted(keys, dim * low + high))
        in_corner = self.n_sparse + (low - self.leading) * self.n_corner + high - self.leading
        return np.where(low < self.leading, below, in_corner)


class CompiledFactor(Factor):
    """``P H Pᵀ = L diag(D, C) Lᵀ``, with C the ``corner``. ``parts`` holds ``log D`` and the
    entries of ``I - L``, and is overwritten. The root is as in ``SparseFactor``."""

    def __init__(self, layout: CompiledLayout, parts: Array, corner: Factor | None) -> None:
        self._layout, self._parts, self._corner = layout, parts, corner
        log_pivots = parts[:, : layout.leading]
        self.logdet = log_pivots.sum(axis=1) + (corner.logdet if corner else 0)
        np.exp(-0.5 * log_pivots, out=log_pivots)

    def _substituted(self, kernel: Callable[..., Array], vectors: Array) -> Array:
        if len(self._parts) != len(vectors):
            raise ValueError(f"{len(self._parts)} factors cannot serve {len(vectors)} sets")
        layout, vectors = self._layout, np.require(vectors, float, ["C", "W"])
        return kernel(layout.by_column, layout.order, self._parts, vectors)

    def root(self, whitened: Array) -> Array:
        if self._corner:
            leading, rest = np.split(whitened, [self._layout.leading], axis=2)
            whitened = np.concatenate([leading, self._corner.root(rest)], axis=2)
        return self._substituted(kernels.backwards, whitened)

    def root_transposed(self, vectors: Array) -> Array:
        whitened = self._substituted(kernels.forwards, vectors)
        if self._corner:
            rest = whitened[..., self._layout.leading :]
            rest[:] = self._corner.root_transposed(rest)
        return whitened

    def parameters(self) -> Array:
        scales, below = np.split(self._parts, [self._layout.leading], axis=1)
        corner = [self._corner.parameters()] if self._corner else []
        return np.hstack([-2 * np.log(scales), below, *corner])

    def selected_inverse(self) -> Array:
        """``H⁻¹`` wherever the factor has an entry. It costs about two factorisations."""
        count = len(self._parts)
        corner = np.zeros((count, 0, 0))
        if isinstance(self._corner, CholeskyFactor):
            corner = self._corner.inverse()
        inverse = kernels.invert(self._layout.by_column, self._parts, corner)
        return np.hstack([inverse, corner.reshape(count, -1)])
