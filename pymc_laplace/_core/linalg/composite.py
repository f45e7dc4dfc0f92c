"""Factors built from other factors: side by side, with a rank-one term, or with a dense border."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from .dense import Array
from .factor import Factor


class SideBySide(Factor):
    """A block-diagonal matrix whose parts cover consecutive ``spans`` of the coordinates."""

    def __init__(self, parts: Sequence[Factor], spans: Sequence[slice]) -> None:
        self._parts = list(zip(parts, spans, strict=True))
        self.logdet = np.sum([part.logdet for part in parts], axis=0)

    def root(self, whitened: Array) -> Array:
        return np.concatenate([p.root(whitened[..., span]) for p, span in self._parts], axis=2)

    def root_transposed(self, vectors: Array) -> Array:
        pieces = [part.root_transposed(vectors[..., span]) for part, span in self._parts]
        return np.concatenate(pieces, axis=2)

    def parameters(self) -> Array:
        return np.concatenate([part.parameters() for part, _ in self._parts], axis=1)


class PlusRankOne(Factor):
    """``S + c u uᵀ``, as a soft sum-to-zero term gives. With ``w = Lᵀ u`` its root is

    ``L (I + c w wᵀ)^(-1/2) = L (I - γ w wᵀ)``, where ``γ = (1 - (1 + c |w|²)^(-1/2)) / |w|²``.

    L is the root of ``S⁻¹``, so S itself must be positive definite. The matrix determinant lemma
    adds ``log(1 + c |w|²)`` to ``log |S|``. The extra cost is O(dim) a vector.
    """

    def __init__(self, base: Factor, vector: Array, weights: Array) -> None:
        self._base, self._weights = base, weights
        self._w = base.root_transposed(np.tile(vector, (len(weights), 1, 1)))
        square = np.square(self._w).sum(axis=2)[:, 0]
        growth = np.log1p(weights * square)
        self._shrink = (-np.expm1(-growth / 2) / square)[:, None, None]
        self.logdet = base.logdet + growth

    def _squeezed(self, vectors: Array) -> Array:
        return vectors - self._shrink * (vectors @ self._w.swapaxes(1, 2)) * self._w

    def root(self, whitened: Array) -> Array:
        return self._base.root(self._squeezed(whitened))

    def root_transposed(self, vectors: Array) -> Array:
        return self._squeezed(self._base.root_transposed(vectors))

    def parameters(self) -> Array:
        return np.column_stack([self._base.parameters(), np.log(self._weights)])


class Bordered(Factor):
    """A sparse interior, then a few coordinates that are coupled to all of it.

    ``border`` factors the Schur complement, and ``regression`` (batch, border, interior) gives the
    interior's conditional mean. ``order`` lists the coordinates, interior first; whitened vectors
    stay in that order.

    For ``H = [[A, B], [Bᵀ, C]]``, the complement is ``S = C - Bᵀ A⁻¹ B``, the regression is
    ``-Bᵀ A⁻¹``, and ``log |H| = log |A| + log |S|``. H is positive definite if A and S are.
    """

    def __init__(
        self, interior: Factor, border: Factor | None, regression: Array, order: Array
    ) -> None:
        self._interior, self._border, self._regression = interior, border, regression
        self._order, self._split = order, regression.shape[2]
        self._unsort = np.empty_like(order)
        self._unsort[order] = np.arange(len(order))
        self.logdet = interior.logdet + (border.logdet if border else 0)

    def root(self, whitened: Array) -> Array:
        interior = self._interior.root(whitened[..., : self._split])
        if self._border:
            border = self._border.root(whitened[..., self._split :])
            interior = np.concatenate([interior + border @ self._regression, border], axis=2)
        return interior.take(self._unsort, axis=2)

    def root_transposed(self, vectors: Array) -> Array:
        ordered = vectors.take(self._order, axis=2)
        interior, border = ordered[..., : self._split], ordered[..., self._split :]
        whitened = self._interior.root_transposed(interior)
        if not self._border:
            return whitened
        border = self._border.root_transposed(border + interior @ self._regression.swapaxes(1, 2))
        return np.concatenate([whitened, border], axis=2)

    def parameters(self) -> Array:
        parts = [self._interior.parameters(), self._regression.reshape(len(self.logdet), -1)]
        return np.concatenate(parts + ([self._border.parameters()] if self._border else []), axis=1)


class Scaled(Factor):
    """``S H S`` for diagonal S, with ``scales`` (batch, dim). The batch may share one H."""

    def __init__(self, base: Factor, scales: Array) -> None:
        self._base, self._scales = base, scales[:, None]
        self.logdet = base.logdet + 2 * np.log(scales).sum(axis=1)

    def _times(self, product: Callable[[Array], Array], vectors: Array) -> Array:
        stacked = vectors.reshape(len(self._base.logdet), -1, vectors.shape[2])
        return product(stacked).reshape(vectors.shape)

    def root(self, whitened: Array) -> Array:
        return self._times(self._base.root, whitened) / self._scales

    def root_transposed(self, vectors: Array) -> Array:
        return self._times(self._base.root_transposed, vectors / self._scales)

    def parameters(self) -> Array:
        """Those of H, since the scales are known wherever it is interpolated."""
        return self._base.parameters()
