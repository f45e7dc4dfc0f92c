"""Dense midpoint quadrature in up to three dimensions, on a grid that adapts to the density."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage, special

LogDensity = Callable[[Sequence[np.ndarray]], np.ndarray]  # of one broadcastable array an axis

# Powers of the density that the grid adapts to in turn. Flattened at first, a narrow peak that only
# a cell's edge touches can still outweigh a lower one that a midpoint hits.
POWERS = (1 / 64, 1 / 16, 1 / 4, 1, 1, 1, 1)
ROOT = 0.25  # Cells are as dense as this power of the posterior.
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
    log_integral: float

    def margin(self, k: int) -> np.ndarray:
        return self.mass.sum(axis=tuple(i for i in range(self.mass.ndim) if i != k))

    def curve(self, k: int) -> tuple[np.ndarray, np.ndarray]:
        """The edges of an axis as values of its parameter, and the CDF there."""
        return self.axes[k].value(self.edges[k]), np.append(0, np.cumsum(self.margin(k)))

    def sample(self, size: int, rng: np.random.Generator) -> list[np.ndarray]:
        """Stratified draws, for the marginals of functions of several parameters."""
        cells = np.searchsorted(np.cumsum(self.mass), (np.arange(size) + 0.5) / size)
        indices = np.unravel_index(cells.clip(max=self.mass.size - 1), self.mass.shape)
        return [
            axis.value(rng.uniform(edges[i], edges[i + 1]))
            for axis, edges, i in zip(self.axes, self.edges, indices, strict=True)
        ]


def integrate(
    log_density: LogDensity, axes: Sequence[Axis], rough: Sequence[int], cells: Sequence[int]
) -> Grid:
    """Adapts a grid of ``rough`` cells an axis, and then refines it to ``cells``."""
    edges = [np.sinh(np.linspace(-1, 1, count + 1) * np.arcsinh(REACH)) for count in rough]
    for step, power in enumerate(POWERS, 1):
        grid = _evaluate(log_density, axes, edges, power)
        edges = _crowded(grid, cells if step == len(POWERS) else rough)
    return _evaluate(log_density, axes, edges, 1)


def _crowded(grid: Grid, cells: Sequence[int]) -> list[np.ndarray]:
    """New edges, which crowd where the grid found mass."""
    edges = []
    for k, (old, count) in enumerate(zip(grid.edges, cells, strict=True)):
        # A cell borrows its neighbours' mass, in case its midpoint missed a narrow peak. The root
        # keeps cells in the tails and between modes, and so does the floor.
        need = ndimage.maximum_filter1d(grid.margin(k), 3) ** ROOT * np.diff(old) ** (1 - ROOT)
        need = np.append(0, np.cumsum(need / need.sum() + 0.1 / len(need)))
        edges.append(np.interp(np.linspace(0, need[-1], count + 1), need, old))
    return edges


def _evaluate(
    log_density: LogDensity, axes: Sequence[Axis], edges: list[np.ndarray], power: float
) -> Grid:
    pairs = list(zip(axes, edges, strict=True))
    points = np.ix_(*(axis.value((e[1:] + e[:-1]) / 2) for axis, e in pairs))
    widths = np.ix_(*(np.diff(axis.value(e)) for axis, e in pairs))
    with np.errstate(all="ignore"):
        log_mass = log_density(points) + sum(np.log(width) for width in widths)
    log_mass = np.where(np.isfinite(log_mass), log_mass, -np.inf)  # overflow in remote corners
    log_integral = float(special.logsumexp(log_mass))
    if power < 1:  # The density is flattened, and not the widths of the cells.
        log_widths = sum(np.log(width) for width in np.ix_(*map(np.diff, edges)))
        log_mass = power * log_mass + (1 - power) * log_widths
    return Grid(axes, edges, special.softmax(log_mass), log_integral)
