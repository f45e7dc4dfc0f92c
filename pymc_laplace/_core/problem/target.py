"""A smooth function of a flat vector, evaluated in batches."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

Array = np.ndarray
LOG_2PI = float(np.log(2 * np.pi))
EXACT_RESOLUTION = 1e-12  # Finer than this, derivatives are analytic and not differences.


@dataclass(frozen=True)
class Cost:
    """Nominal seconds, counted from the graph and never timed, so that every run decides alike."""

    value: float = 1e-6
    gradient: float = 2e-6
    product: float = 1e-6  # Each direction of a Hessian product, on top of the gradient.
    call: float = 1e-4  # The fixed cost of one batch of Hessian products.

    def hessian(self, directions: int) -> float:
        return self.gradient + directions * self.product


@dataclass(frozen=True)
class Assembly:
    """Entries of a Hessian that are computed as such, with no products.

    They are those at ``rows >= columns`` that can differ from zero, apart from the rows and
    columns of the coordinates ``left_out``.
    """

    rows: Array
    columns: Array
    left_out: Array
    # The value, the gradient and those entries. It may give NaN where the products would not.
    evaluate: Callable[[Array], tuple[Array, Array, Array]]
    cost: float  # Nominal seconds a point.


class Target(ABC):
    """A point has ``dim`` coordinates, and may be followed by more that are held fixed.

    A point outside the support gives a value that is not finite, and never an exception.
    """

    dim: int
    cost: Cost = Cost()
    # The smallest Newton decrement that the derivatives are accurate enough to reach.
    resolution: float = 1e-16

    @property
    def is_thread_safe(self) -> bool:
        """Whether several threads may evaluate it at once."""
        return False

    @abstractmethod
    def value(self, points: Array) -> Array:
        """Shape (points,)."""

    @abstractmethod
    def gradient(self, points: Array) -> tuple[Array, Array]:
        """The value and the gradient, of shape (points, dim)."""

    @abstractmethod
    def products(self, points: Array, directions: Array) -> tuple[Array, Array, Array]:
        """The value, the gradient and the Hessian times each direction.

        ``directions`` has shape (points or 1, k, dim), and the products (points, k, dim).
        """

    def assembly(self) -> Assembly | None:
        """None where only products can give the Hessian."""
        return None

    def curvature(self, points: Array) -> tuple[Array, Array, Array]:
        """The value, the gradient and the negative Hessian."""
        value, gradient, hessian = self.products(points, np.eye(self.dim)[None])
        return value, gradient, -0.5 * (hessian + hessian.swapaxes(1, 2))


def moved(points: Array, steps: Array) -> Array:
    """``points + steps``, broadcast, where the steps leave the fixed coordinates alone."""
    dim = steps.shape[-1]
    if dim == points.shape[-1]:
        return points + steps
    batch = np.broadcast_shapes(points.shape[:-1], steps.shape[:-1])
    result = np.array(np.broadcast_to(points, (*batch, points.shape[-1])))
    result[..., :dim] += steps
    return result


class Whitened(Target):
    """``target`` in the coordinates z of ``centre + root @ z``."""

    def __init__(self, target: Target, centre: Array, root: Array) -> None:
        self.target, self.centre, self.root = target, centre, root
        self.dim, self.cost, self.resolution = target.dim, target.cost, target.resolution

    def original(self, points: Array) -> Array:
        free = self.centre + points[..., : self.dim] @ self.root.T
        if points.shape[-1] == self.dim:
            return free
        return np.concatenate([free, points[..., self.dim :]], axis=-1)

    def value(self, points: Array) -> Array:
        return self.target.value(self.original(points))

    def gradient(self, points: Array) -> tuple[Array, Array]:
        value, gradient = self.target.gradient(self.original(points))
        return value, gradient @ self.root

    def products(self, points: Array, directions: Array) -> tuple[Array, Array, Array]:
        value, gradient, products = self.target.products(
            self.original(points), directions @ self.root.T
        )
        return value, gradient @ self.root, products @ self.root


class OnePeriod(Target):
    """A target with angles among its coordinates, cut off half a turn from ``centre``."""

    def __init__(self, target: Target, centre: Array, angles: Array) -> None:
        self.target, self.centre, self.angles = target, centre[angles], angles
        self.dim, self.cost, self.resolution = target.dim, target.cost, target.resolution

    def _cut(self, points: Array, value: Array) -> Array:
        outside = (np.abs(points[:, self.angles] - self.centre) > np.pi).any(axis=1)
        return np.where(outside, -np.inf, value)

    def value(self, points: Array) -> Array:
        return self._cut(points, self.target.value(points))

    def gradient(self, points: Array) -> tuple[Array, Array]:
        value, gradient = self.target.gradient(points)
        return self._cut(points, value), gradient

    def products(self, points: Array, directions: Array) -> tuple[Array, Array, Array]:
        value, gradient, products = self.target.products(points, directions)
        return self._cut(points, value), gradient, products
