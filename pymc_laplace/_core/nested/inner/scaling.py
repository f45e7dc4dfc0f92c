"""Scales for standardised effects, in which their modes and factors change slowly.

An effect written as ``s z`` has a mode near ``u / s`` wherever the data fix u. Interpolating that
curve misses sums that the data fix far more tightly than any one effect. Times the root of its
curvature ``c + n s²``, the mode is nearly constant there, and still smooth as s goes to zero.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ...problem.target import Array
from .solver import Inner, Solutions

MATCH = 1e-6  # Rounding guard, for a curvature that has exactly this form.


@dataclass(frozen=True)
class Scaling:
    """Latent coordinate i has the scale ``√(1 + rates[i] exp(2 θ[owners[i]]))``."""

    owners: Array
    rates: Array

    @classmethod
    def find(cls, inner: Inner, solution: Solutions) -> Scaling | None:
        """With all effects at zero, a scale changes nothing but its own effects' curvature."""
        (outer,), dim = solution.outer, len(inner.outer)
        if not dim:
            return None
        points = outer + np.vstack([np.zeros(dim), np.eye(dim), -np.eye(dim)])
        points = np.hstack([np.zeros((len(points), inner.dim)), points])
        diagonals = inner.structure.diagonal(inner.hessian(points)[2])
        rise, fall = diagonals[1 : 1 + dim] - diagonals[0], diagonals[0] - diagonals[1 + dim :]
        fits = (fall > MATCH * diagonals[0]) & (np.abs(rise - np.exp(2) * fall) < MATCH * rise)
        owners = fits.argmax(axis=0)
        prior = diagonals[0] - fall[owners, np.arange(inner.dim)] / -np.expm1(-2)
        curvature = inner.structure.diagonal(solution.entries)[0]
        rates = (curvature / prior - 1) / np.exp(2 * outer[owners])
        is_scaled = fits.any(axis=0) & (prior > MATCH * diagonals[0]) & (rates > 0)
        is_scaled &= np.isfinite(rates) & ~inner.structure.in_constant_block
        return cls(owners, np.where(is_scaled, rates, 0)) if is_scaled.any() else None

    def __call__(self, outer: Array) -> Array:
        return np.sqrt(1 + self.rates * np.exp(2 * outer.clip(max=100)).take(self.owners, axis=1))
