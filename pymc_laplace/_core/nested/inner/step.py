"""What an inner step adds to Laplace's method: ``log p(θ, y) ≈ Laplace(θ) + gain(θ) + ε₀(θ)``.

The gain is computed at every inner solve. ε₀ is computed at nodes only, and interpolated.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

from ...problem.request import Request
from ...problem.target import Array
from .shapes import Shapes
from .solver import Solutions


@dataclass(frozen=True)
class NodeTerms:
    """An inner step's results at a design's nodes. The last two may cover the leading ones only."""

    gain: Array
    epsilon: Array
    shape_parameters: Array


class InnerStep(Protocol):
    """``Quadrature`` and ``Series`` implement it."""

    name: str

    @property
    def cost(self) -> float:
        """Nominal seconds for the gain at one outer point."""

    def gain(self, solutions: Solutions, *, coarse: bool = False) -> Array:
        """What to add to each Laplace log-density. ``coarse`` is good enough for a search."""

    def epsilon(self, solution: Solutions) -> float:
        """ε₀ at one outer point, as exactly as can be afforded."""

    def shapes(self, parameters: Array) -> Shapes:
        """The maps from normal scores to whitened latent coordinates."""

    def at_nodes(
        self, solutions: Solutions, guess: Array, request: Request, earlier: NodeTerms | None
    ) -> NodeTerms:
        """``earlier`` is from the same leading nodes. ``guess`` is a latent point, for findings."""
