"""One panel for each scalar: its density, with a reference's histogram behind it."""

from __future__ import annotations

import functools
import math
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._core.problem.target import Array
from .._results.reference import Reference
from .._results.stored import Selection, Stored, Variable, each_scalar
from .canvas import BLUE, GREY, INK, PLAIN, RED, headed_figure, shortened

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

MOST_PANELS = 200


def plot_marginals(
    idata: Any,
    var_names: str | Sequence[str] | None = None,
    *,
    reference: Any = None,
    filter_vars: str | None = None,
) -> Figure:
    """Plot each scalar's density, over a reference's histogram or with its 94% HDI shaded.

    A scalar whose estimated error exceeds the tolerance is red, and says so. One without a density
    shows its draws. Of more than 200 scalars, those of the smallest variables are drawn.

    Parameters
    ----------
    idata
        A result of :func:`fit`.
    var_names, filter_vars
        As in :func:`summary`.
    reference
        Another posterior, as in :func:`compare`. Its histograms are drawn behind the curves.
    """
    stored = Stored(idata)
    selections = stored.select(var_names, filter_vars)
    other = None if reference is None else Reference(reference, stored.names)
    count, scalars = sum(len(p.rows) for p in selections), list(each_scalar(_fewer(selections)))
    remarks = ["Grey histograms: the reference."] if other else []
    if count > len(scalars):
        remarks.append(
            f"Showing {len(scalars)} of {count:,} scalars. Choose others with var_names."
        )

    @functools.cache
    def behind(variable: Variable) -> Array | None:
        return other.draws(variable) if other and variable.name in other.names else None

    # A reference that does not fit is refused before a figure is opened.
    for variable, _ in scalars:
        behind(variable)
    columns = len(scalars) if len(scalars) <= 3 else min(math.ceil(len(scalars) ** 0.5), 10)
    rows = math.ceil(len(scalars) / columns)
    width = float(np.clip(3.1 * columns, 5.5, max(11, 1.6 * columns)))
    cell = float(np.clip(0.7 * width / columns, 1.15, 2.6))
    figure, height = headed_figure(width, rows * cell, stored.verdict, remarks)
    # Laid out in inches, since automatic layout takes many seconds for 200 panels.
    grid = figure.add_gridspec(
        rows,
        columns,
        left=0.2 / width,
        right=1 - 0.2 / width,
        bottom=0.3 / height,
        top=(rows * cell - 0.34) / height,
        hspace=0.64 / (cell - 0.64),
        wspace=0.16,
    )
    size = 9.5 if columns <= 4 else 7.5
    for k, (variable, row) in enumerate(scalars):
        axes, chains = figure.add_subplot(grid[k]), behind(variable)
        error = variable.diagnostics["cdf_error"][row]
        colour = RED if error > stored.verdict.tolerance else BLUE
        _draw(axes, variable, row, None if chains is None else chains[..., row].ravel(), colour)
        room = int(110 * width / columns / size)
        title = textwrap.fill(shortened(variable.labels([row])[0], 2 * room - 4), room)
        axes.set_title(title, size=size, color=RED if colour == RED else INK, y=1, pad=3, **PLAIN)
        if colour == RED:
            warning = f"unreliable:\nerror {error:.2g}"
            axes.text(
                1, 1, warning, transform=axes.transAxes, ha="right", va="top", size=7, color=RED
            )
        _tidy(axes, size)
    return figure


def _fewer(selections: list[Selection]) -> list[Selection]:
    room, kept = MOST_PANELS, {}
    for k, part in sorted(enumerate(selections), key=lambda item: len(item[1].rows)):
        kept[k] = Selection(part.variable, part.rows[:room])
        room -= len(kept[k].rows)
    return [kept[k] for k in sorted(kept)]


def _draw(axes: Axes, variable: Variable, row: int, other: Array | None, colour: str) -> None:
    other = None if other is None or not np.isfinite(other).any() else other[np.isfinite(other)]
    if not variable.has_density[row]:
        _draw_sample(axes, variable.draws[row], other, colour)
        return
    marginal = variable.marginal(row)
    # Heavy tails are cut, or they would squeeze the bulk into a spike.
    (low, high), (first, last) = marginal.hdi(0.998), marginal.hdi(0.8)
    low, high = max(low, first - 3 * (last - first)), min(high, last + 3 * (last - first))
    tallest = 0.0
    if other is not None:
        least, lower, upper, most = np.quantile(other, [0.005, 0.1, 0.9, 0.995])
        low = min(low, max(least, lower - 3 * (upper - lower)))
        high = max(high, min(most, upper + 3 * (upper - lower)))
        heights, edges = np.histogram(other, np.linspace(low, high, 41))
        density = heights / (len(other) * (edges[1] - edges[0]))
        axes.stairs(density, edges, fill=True, color=GREY, label="reference")
        tallest = density.max()
    x = np.union1d(np.linspace(low, high, 202)[1:-1], marginal.ppf(np.linspace(0.01, 0.99, 50)))
    x = x[(x > low) & (x < high)]
    pdf, (left, right) = marginal.pdf(x), marginal.hdi()
    axes.plot(x, pdf, color=colour, linewidth=1.5)
    if other is None:
        axes.fill_between(x, pdf, where=(x >= left) & (x <= right), color=colour, alpha=0.13, lw=0)
    # A density that grows without bound at the edge of its support is cut too.
    at_edge = pdf.argmax() in (0, len(x) - 1)
    peak = min(pdf.max(), 6 / (last - first)) if at_edge else pdf.max()
    axes.set(xlim=(low, high), ylim=(0, 1.1 * max(peak, tallest)))


def _draw_sample(axes: Axes, draws: Array, other: Array | None, colour: str) -> None:
    draws = draws[np.isfinite(draws)]
    if not draws.size or np.ptp(draws) <= 1e-12 * np.abs(draws).max():
        words = f"constant at {draws[0]:g}" if draws.size else "no finite draws"
        axes.text(0.5, 0.5, words, transform=axes.transAxes, ha="center", size=8, color=INK)
        axes.set_xticks([])
        return
    both = draws if other is None else np.concatenate([draws, other])
    whole = np.ptp(both) < 60 and (both == both.round()).all()
    edges = (
        np.arange(both.min() - 0.5, both.max() + 1) if whole else np.histogram_bin_edges(both, 40)
    )
    if other is not None:
        axes.stairs(*np.histogram(other, edges, density=True), fill=True, color=GREY)
    axes.stairs(*np.histogram(draws, edges, density=True), color=colour, linewidth=1.3)
    axes.margins(y=0.25)


def _tidy(axes: Axes, size: float) -> None:
    axes.set_yticks([])
    axes.grid(False)
    axes.spines[["left", "right", "top"]].set_visible(False)
    axes.tick_params(labelsize=size - 1, length=2, pad=2)
    if axes.has_data():
        axes.locator_params(axis="x", nbins=5 if size > 8 else 3)
        axes.xaxis.get_offset_text().set_fontsize(size - 1.5)
