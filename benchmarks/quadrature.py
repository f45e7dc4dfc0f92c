"""Dense midpoint quadrature in up to three dimensions, on a grid that adapts to the density."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, special

LogDensity = Callable[[Sequence[np.ndarray]], np.ndarray]  # of one broadcastable array an axis

ADAPTATIONS = 8
REACH = 25.0


@dataclass(frozen=True)
class Axis:
    """A parameter's support, mapped from a line on which even power-law tails are short."""

    lower: float
    upper: float

    def value(self, u: np.ndarray) -> np.ndarray:
        if np.isfinite(self.upper):
            return self.lower + (self.upper - self.lower) * special.expit(u)
        return self.lower + np.exp(u) if np.isfinite(self.lower) else np.sinh(u)


@dataclass(frozen=True)
class Grid:
    axes: Sequence[Axis]
    edges: Sequence[np.ndarray]
    mass: np.ndarray

    def margin(self, k: int) -> np.ndarray:
        return self.mass.sum(axis=tuple(i for i in range(self.mass.ndim) if i != k))

    def quantiles(self, k: int, probs: np.ndarray) -> np.ndarray:
        cdf = np.append(0, np.cumsum(self.margin(k)))
        return self.axes[k].value(np.interp(probs, cdf, self.edges[k]))

    def sample(self, size: int, rng: np.random.Generator) -> list[np.ndarray]:
        """Stratified draws, for the marginals of functions of several parameters."""
        cells = np.searchsorted(np.cumsum(self.mass), (np.arange(size) + 0.5) / size)
        indices = np.unravel_index(cells, self.mass.shape)
        return [
            axis.value(rng.uniform(edges[i], edges[i + 1]))
            for axis, edges, i in zip(self.axes, self.edges, indices, strict=True)
        ]


def adapt(log_density: LogDensity, axes: Sequence[Axis], cells: int) -> Grid:
    start = np.sinh(np.linspace(-1, 1, cells + 1) * np.arcsinh(REACH))
    grid = _evaluate(log_density, axes, [start] * len(axes))
    for _ in range(ADAPTATIONS):
        grid = refine(log_density, grid, cells)
    return grid


def refine(log_density: LogDensity, grid: Grid, cells: int) -> Grid:
    """A new grid whose cells crowd where the old one found mass."""
    edges = []
    for k, old in enumerate(grid.edges):
        width = np.diff(old)
        # A cell borrows its neighbours' mass, in case its midpoint missed a narrow peak. The root
        # keeps cells in the tails and between modes, and so does the floor.
        need = np.sqrt(ndimage.maximum_filter1d(grid.margin(k), 3) * width)
        need = np.append(0, np.cumsum(need / need.sum() + 0.1 / len(need)))
        edges.append(np.interp(np.linspace(0, need[-1], cells + 1), need, old))
    return _evaluate(log_density, grid.axes, edges)


def _evaluate(log_density: LogDensity, axes: Sequence[Axis], edges: list[np.ndarray]) -> Grid:
    pairs = list(zip(axes, edges, strict=True))
    points = np.ix_(*(axis.value((e[1:] + e[:-1]) / 2) for axis, e in pairs))
    widths = np.ix_(*(np.diff(axis.value(e)) for axis, e in pairs))
    with np.errstate(all="ignore"):
        log_mass = log_density(points) + sum(np.log(width) for width in widths)
    log_mass = np.where(np.isfinite(log_mass), log_mass, -np.inf)  # overflow in remote corners
    return Grid(axes, edges, special.softmax(log_mass))
