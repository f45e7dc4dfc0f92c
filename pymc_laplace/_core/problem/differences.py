"""Derivatives by differences, for functions that have no exact ones. Steps follow the curvature."""

from __future__ import annotations

from collections.abc import Callable
from typing import Self

import numpy as np

from .target import Array, Cost, Target, moved

RESCALINGS = 12  # A cap on the attempts to find a step that suits the curvature.
GRADIENT_STEP = 1e-4  # In sds. Truncation is of order step², and rounding of order 1e-16 / step.
LONGEST_GRADIENT_STEP = 1e-3  # Truncation of order 1e-6.
SHORTEST_GRADIENT_STEP = 1e-6  # Rounding of order 1e-10.
VALUE_STEP = 0.02  # In sds. Truncation is of order step⁴ on the axes, and step² off them.
# Times √|value|: the second difference is then 1e-8 of the value, above its rounding.
ROUNDING_STEP = 1e-4
FORWARD_STEP = 0.005  # In sds. It moves a peak by half as much, and rises above a solver's noise.
MOST_OVERSHOOT = 3  # A step is kept if it is under this many times too long,
MOST_UNDERSHOOT = 20  # and under this many times too short.

Function = Callable[[Array], Array]
Gradient = Callable[[Array], tuple[Array, Array]]  # With the value.


def products_from_gradient(
    gradient: Gradient, points: Array, directions: Array
) -> tuple[Array, Array, Array]:
    """Central differences of an exact gradient, over about 1e-4 standard deviations.

    ``f'' v ≈ (g(x + h v) - g(x - h v)) / 2h``, with error O(h²) where f has four derivatives
    (Nocedal and Wright 2006, section 8.1). It costs two gradients a direction and attempt.
    """
    value, slope = gradient(points)
    count, dim = directions.shape[1:]
    along = np.broadcast_to(directions, (len(points), count, dim)).reshape(-1, dim)
    centres = np.repeat(points, count, axis=0)
    steps = GRADIENT_STEP / np.maximum(
        np.abs(along / (1 + np.abs(centres[:, :dim]))).max(axis=1), 1e-300
    )
    products = np.zeros_like(along)
    todo = np.flatnonzero(np.repeat(np.isfinite(value), count) & along.any(axis=1))
    for attempt in range(RESCALINGS):
        if not todo.size:
            break
        offsets = steps[todo, None] * along[todo]
        ends = moved(centres[todo], np.stack([offsets, -offsets])).reshape(2 * len(todo), -1)
        end_values, end_slopes = gradient(ends)
        end_slopes = np.where(np.isfinite(end_values)[:, None], end_slopes, np.nan)
        change = (end_slopes[: len(todo)] - end_slopes[len(todo) :]) / 2
        products[todo] = change / steps[todo, None]
        length = np.sqrt(np.abs((change * offsets).sum(axis=1)))
        rescale = ~(length < LONGEST_GRADIENT_STEP) | (
            (length < SHORTEST_GRADIENT_STEP) & (attempt == 0)
        )
        steps[todo] *= np.where(
            np.isfinite(length), np.clip(GRADIENT_STEP / length, 1e-3, 1e3), 1e-2
        )
        todo = todo[rescale]
    return value, slope, products.reshape(len(points), count, dim)


def steering_cost(target: Target, count: int) -> float:
    """Of one point of ``steering_gradient`` in so many coordinates."""
    by_values = (count + 1) * target.cost.value
    # Exact slopes are worth twice the work.
    return by_values if 2 * by_values < target.cost.gradient else target.cost.gradient


def steering_gradient(target: Target, points: Array, free: Array, sd: Array) -> tuple[Array, Array]:
    """The value, and slopes in the ``free`` coordinates that are good enough to climb by.

    They are forward differences where the whole gradient would cost much more.
    """
    if steering_cost(target, len(free)) == target.cost.gradient:
        return target.gradient(points)
    steps, gradient = FORWARD_STEP * sd[free], np.zeros((len(points), target.dim))
    offsets = np.zeros((len(free) + 1, target.dim))
    offsets[np.arange(len(free)) + 1, free] = steps
    stencil = moved(points[:, None], offsets).reshape(-1, points.shape[1])
    values = target.value(stencil).reshape(len(points), -1)
    gradient[:, free] = (values[:, 1:] - values[:, :1]) / steps
    return values[:, 0], gradient


def _step_changes(value: float, second_differences: Array) -> Array:
    """Factors that bring steps to about 0.02 conditional sds, or 1 where they are near enough.

    Far from the mode the value is so large that rounding would swallow such a step.
    """
    aim = max(VALUE_STEP, ROUNDING_STEP * np.sqrt(abs(value)))
    ratio = aim / np.sqrt(np.abs(second_differences))
    factor = np.where(np.isfinite(second_differences), ratio.clip(0.01, 5), 0.01)
    return np.where((ratio > 1 / MOST_OVERSHOOT) & (ratio < MOST_UNDERSHOOT), 1, factor)


class Differenced(Target):
    """A function known by its values alone, with a fixed step for each coordinate.

    Gradients and diagonal curvatures are of fourth order, and mixed curvatures of second.

    With ``dₖ = f(x + k h) - f(x)``, they are ``f' ≈ (8 (d₁ - d₋₁) - (d₂ - d₋₂)) / 12h`` and
    ``f'' ≈ (16 (d₁ + d₋₁) - (d₂ + d₋₂)) / 12h²`` (Fornberg 1988). The function must be smooth
    within two steps. A gradient costs ``4 dim + 1`` values, and a Hessian ``dim (dim - 1)``
    more.
    """

    resolution = 1e-9

    def __init__(self, function: Function, steps: Array, cost: Cost) -> None:
        self.function, self.steps, self.dim = function, steps, len(steps)
        self.cost = Cost(
            cost.value, 4 * self.dim * cost.value, max(self.dim - 1, 0) * cost.value, cost.call
        )

    @classmethod
    def scaled_at(cls, function: Function, point: Array, dim: int, cost: Cost) -> Self:
        """With steps that suit the curvature at ``point``."""
        steps = np.full(dim, 0.01)
        for _ in range(RESCALINGS):
            offsets = np.concatenate([np.zeros((1, dim)), np.diag(steps), -np.diag(steps)])
            values = function(moved(point, offsets))
            changes = _step_changes(values[0], values[1:].reshape(2, dim).sum(0) - 2 * values[0])
            if (changes == 1).all():
                break
            steps = steps * changes
        return cls(function, steps, cost)

    def value(self, points: Array) -> Array:
        return self.function(points)

    def _stencil(self, points: Array, extra: Array) -> tuple[Array, Array, Array, Array]:
        axes = np.diag(self.steps)
        offsets = np.concatenate([np.zeros((1, self.dim)), axes, -axes, 2 * axes, -2 * axes, extra])
        stencil = moved(points[:, None], offsets)
        values = self.function(stencil.reshape(-1, points.shape[1])).reshape(len(points), -1)
        changes = values[:, 1:] - values[:, :1]
        on_axes = changes[:, : 4 * self.dim].reshape(len(points), 4, self.dim).swapaxes(0, 1)
        gradient = (8 * (on_axes[0] - on_axes[1]) - (on_axes[2] - on_axes[3])) / (12 * self.steps)
        return values[:, 0], gradient, on_axes, changes[:, 4 * self.dim :]

    def gradient(self, points: Array) -> tuple[Array, Array]:
        return self._stencil(points, np.zeros((0, self.dim)))[:2]

    def products(self, points: Array, directions: Array) -> tuple[Array, Array, Array]:
        rows, columns = np.triu_indices(self.dim, 1)
        pairs = np.diag(self.steps)[rows] + np.diag(self.steps)[columns]
        value, gradient, on_axes, mixed = self._stencil(points, np.concatenate([pairs, -pairs]))
        near, far = on_axes[0] + on_axes[1], on_axes[2] + on_axes[3]
        both = mixed[:, : len(rows)] + mixed[:, len(rows) :]
        hessian = np.zeros((len(points), self.dim, self.dim))
        hessian[:, rows, columns] = (both - near[:, rows] - near[:, columns]) / 2
        hessian += hessian.swapaxes(1, 2)
        hessian[:, range(self.dim), range(self.dim)] = (16 * near - far) / 12
        return value, gradient, directions @ (hessian / np.outer(self.steps, self.steps))


class Rescaling(Differenced):
    """For one search, whose start may be far more or less curved than its end.

    After each Hessian, the steps move towards those that suit the highest point of the batch.
    Given an ``exact`` gradient, a Hessian is its forward difference, good to about 1%.
    """

    exact: Gradient | None = None

    def _expansion(self, points: Array) -> tuple[Array, Array, Array]:
        if self.exact is None:
            return super().products(points, np.eye(self.dim)[None])
        stencil = moved(points[:, None], np.vstack([0 * self.steps, np.diag(self.steps)]))
        values, slopes = self.exact(stencil.reshape(-1, points.shape[1]))
        slopes = slopes.reshape(len(points), -1, self.dim)
        half = (slopes[:, 1:] - slopes[:, :1]) / (2 * self.steps[:, None])
        return values[:: self.dim + 1], slopes[:, 0], half + half.swapaxes(1, 2)

    def products(self, points: Array, directions: Array) -> tuple[Array, Array, Array]:
        value, gradient, hessian = self._expansion(points)
        best = np.nan_to_num(value, nan=-np.inf).argmax()
        if np.isfinite(value[best]):
            bends = np.diag(hessian[best]) * self.steps**2
            self.steps = self.steps * _step_changes(value[best], bends)
        return value, gradient, directions @ hessian
