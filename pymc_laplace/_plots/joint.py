"""A two-dimensional density, as the regions that hold given shares of it."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import xarray as xr

from .._results.drawing import PLAIN
from .canvas import BLUE, new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

SHARES = np.array([0.99, 0.94, 0.8, 0.5])
SHADES = ("#e8f0fa", "#c6daf1", "#94b9e3", "#5590d2")


def plot_joint_marginal(density: xr.DataArray) -> Figure:
    """Plot the smallest regions that hold 50%, 80%, 94% and 99% of a two-dimensional density.

    Parameters
    ----------
    density
        What :meth:`Laplace.joint_marginal` returns. Its first dim runs across, its second up.
    """
    if not isinstance(density, xr.DataArray):
        raise TypeError(
            "density must be the DataArray from `pml.Laplace(model).joint_marginal(g1, g2)`, not "
            f"{type(density).__name__}."
        )
    if density.ndim != 2 or min(density.shape) < 2 or set(density.dims) - set(density.coords):
        raise ValueError(f"density must have two dims with grid coords, not {dict(density.sizes)}.")
    density = density.sortby(list(density.dims))
    x, y = (density[dim].to_numpy().astype(float) for dim in density.dims)
    values = np.nan_to_num(density.to_numpy(), posinf=0).T
    if not values.max() > 0:
        raise ValueError("density is nowhere positive. It must be a density, not its logarithm.")
    order = np.argsort(-values, axis=None)
    mass = np.cumsum((values * np.outer(np.gradient(y), np.gradient(x))).ravel()[order])
    heights = values.ravel()[order[np.searchsorted(mass, SHARES * mass[-1])]]
    # A flat density gives equal heights, and contours need rising ones.
    levels = np.append(heights, values.max()) * (1 + 1e-9 * np.arange(-4, 1))

    figure = new_figure(5.6, 4.4, "constrained")
    axes = figure.add_subplot()
    regions = axes.contourf(x, y, values, levels, colors=SHADES)
    axes.contour(x, y, values, levels[:-1], colors=BLUE, linewidths=0.7)
    swatches, shares = regions.legend_elements()[0], [f"{share:.0%}" for share in SHARES]
    figure.legend(swatches[::-1], shares[::-1], loc="outside right upper", frameon=False)
    inside = values >= levels[0]
    for grid, used, set_limits in (
        (x, inside.any(0), axes.set_xlim),
        (y, inside.any(1), axes.set_ylim),
    ):
        first, last = np.flatnonzero(used)[[0, -1]]
        set_limits(grid[max(first - 2, 0)], grid[min(last + 2, len(grid) - 1)])
    axes.set_xlabel(str(density.dims[0]), **PLAIN)
    axes.set_ylabel(str(density.dims[1]), **PLAIN)
    axes.spines[["right", "top"]].set_visible(False)
    return figure
