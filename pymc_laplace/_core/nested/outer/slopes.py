"""The gradient of Laplace's approximation to the outer density, from one inner solve.

With ``ℓ(θ) = h(m, θ) - log |H(m, θ)| / 2`` and m the conditional mode (Kristensen et al., 2016),

    ``dℓ/dθ = h_θ - (g_θ + h_θx H⁻¹ g_x) / 2``,   where ``g = tr(S H)`` with ``S = H⁻¹`` held fixed.

Only the entries of S on the pattern of H are needed, and the selected inverse gives those. The
derivatives of g are third derivatives of h, taken as central differences of exact second ones.
"""

from __future__ import annotations

import numpy as np

from ...problem.meter import spend
from ...problem.target import Array
from ..inner.solver import Inner, Solutions

STEP = 1e-4  # In conditional sds, or outer units. Truncation is of order STEP².
INVERSION_FACTORS = 4  # The factor again, and its selected inverse, cost as much as so many.


class OuterSlopes:
    """It differentiates g in all coordinates at once, by two products for each colour of H. That
    costs the same however many are outer. Where colours are many, it goes along each outer one."""

    def __init__(self, inner: Inner) -> None:
        self._inner, self._whole = inner, inner.posterior.target
        by_colour = 2 * len(inner.structure.directions) * self._whole.cost.hessian(1)
        by_outer = len(inner.outer) * (2 * inner.hessian.cost + self._whole.cost.product)
        self._by_colour = by_colour < by_outer
        self.cost = min(by_colour, by_outer) + INVERSION_FACTORS * inner.structure.cost

    def __call__(self, solutions: Solutions) -> Array:
        """NaN where the solve has failed."""
        slopes = np.full(solutions.outer.shape, np.nan)
        if (solved := np.flatnonzero(np.isfinite(solutions.log_density))).size:
            structure = self._inner.structure
            spend(len(solved) * INVERSION_FACTORS * structure.cost)
            weights = structure.log_determinant_slopes(solutions.entries[solved])
            method = self._along_colours if self._by_colour else self._along_outer
            for k, own in zip(solved.tolist(), weights, strict=True):
                slopes[k] = method(solutions[k : k + 1], own)
        return slopes

    def _latent_only(self, vectors: Array) -> Array:
        return self._inner.assemble(vectors, np.zeros((len(vectors), len(self._inner.outer))))

    def _along_colours(self, at: Solutions, weights: Array) -> Array:
        """``g = -Σ uᵀ h'' v`` over the colours' directions v, so ``∇g = -Σ h‴[u, v, ·]``."""
        inner, structure = self._inner, self._inner.structure
        point, partners = inner.assemble(at.modes, at.outer), structure.partners(weights)
        sizes = np.abs(partners * np.sqrt(structure.diagonal(at.entries))).max(axis=1)
        steps = STEP / np.where(sizes > 0, sizes, 1)
        offsets = self._latent_only(steps[:, None] * partners)
        directions = self._latent_only(structure.directions)[:, None]
        ahead, behind = (
            self._whole.products(point + x, directions)[2] for x in (offsets, -offsets)
        )
        of_trace = (0.5 / steps) @ (behind - ahead)[:, 0]
        pull = structure.factor(at.entries).solve(of_trace[None, None, inner.latent])[0]
        _, gradient, mixed = self._whole.products(point, self._latent_only(pull)[None])
        return (gradient[0] - (of_trace + mixed[0, 0]) / 2)[inner.outer]

    def _along_outer(self, at: Solutions, weights: Array) -> Array:
        """Each outer coordinate moves, and the mode follows it."""
        inner, units = self._inner, np.eye(len(self._inner.outer))
        directions = inner.assemble(np.zeros((len(units), inner.dim)), units)
        point = inner.assemble(at.modes, at.outer)
        _, gradient, mixed = self._whole.products(point, directions[None])
        follows = inner.structure.factor(at.entries).solve(mixed[..., inner.latent])[0]
        steps = STEP / np.sqrt(1 + np.abs(mixed[0][:, inner.outer].diagonal()) / inner.dim)
        offsets = steps[:, None] * np.hstack([follows, units])
        ahead, behind = (inner.hessian(at.points + x)[2] @ weights for x in (offsets, -offsets))
        return gradient[0, inner.outer] - (ahead - behind) / (4 * steps)
