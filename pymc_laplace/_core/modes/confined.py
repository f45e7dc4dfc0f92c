"""A density confined to the region about some of its modes."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..problem.target import Array, Target


class Confined(Target):
    """``target``, and zero density at the points that are not inside."""

    def __init__(self, target: Target, is_inside: Callable[[Array], Array]) -> None:
        self._target, self.is_inside = target, is_inside
        self.dim, self.cost, self.resolution = target.dim, target.cost, target.resolution

    def value(self, points: Array) -> Array:
        return np.where(self.is_inside(points), self._target.value(points), -np.inf)

    def gradient(self, points: Array) -> tuple[Array, Array]:
        value, gradient = self._target.gradient(points)
        return np.where(self.is_inside(points), value, -np.inf), gradient

    def products(self, points: Array, directions: Array) -> tuple[Array, Array, Array]:
        value, gradient, products = self._target.products(points, directions)
        return np.where(self.is_inside(points), value, -np.inf), gradient, products
