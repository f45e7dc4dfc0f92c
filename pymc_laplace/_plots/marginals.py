"""One panel for each scalar: its density, with a reference's histogram behind it."""

from __future__ import annotations

import functools
import math
import textwrap
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._arguments import choice
from .._core.problem.target import Array
from .._results.drawing import PLAIN, draw_density, shown_range, trimmed
from .._results.intervals import is_whole
from .._results.marginal import Marginal
from .._results.reference import OtherPosterior
from .._results.stored import Selection, Stored, Variable, each_scalar
from .canvas import BLUE, GREY, INK, RED, headed_figure, shortened
from .intervals import draw_intervals

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

KINDS = ("auto", "density", "intervals")
MOST_PANELS = 200
MOST_DENSITIES = 36  # Of one variable. More panels than this are too small to read.
MOST_BARS = 60
# With its 90% point this many times its median, a positive density is a spike at zero.
SKEWED_RATIO = 10
STRIP = 2.7  # Inches for the intervals of one variable.


def plot_marginals(
    idata: Any,
    var_names: str | Sequence[str] | None = None,
    *,
    reference: Any = None,
    filter_vars: str | None = None,
    kind: str = "auto",
) -> Figure:
    """Plot each scalar's density, over a reference's histogram or with its 94% HDI shaded.

    A scalar whose estimated error exceeds the tolerance is red, and says so. One without a density
    shows its draws, as bars if it is discrete. A variable of more than 36 scalars gets one wide
    panel, with the median and intervals of each. A positive scalar that spans orders of magnitude
    is drawn as its ``log10``.

    Parameters
    ----------
    idata
        A result of :func:`fit`.
    var_names, filter_vars
        As in :func:`summary`.
    reference
        Another posterior, as in :func:`compare`. Its histograms are drawn behind the curves.
    kind
        ``"density"`` or ``"intervals"``, to draw every variable in that way. Of more than 200
        densities, those of the smallest variables are drawn.
    """
    choice("kind", kind, KINDS)
    stored = Stored(idata)
    selections = stored.select(var_names, filter_vars)
    other = None if reference is None else OtherPosterior(reference, stored.names)
    most = {"auto": MOST_DENSITIES, "density": math.inf, "intervals": 0}[kind]
    long = [part for part in selections if len(part.rows) > most]
    short = [part for part in selections if len(part.rows) <= most]
    count, scalars = sum(len(p.rows) for p in short), list(each_scalar(_fewer(short)))
    remarks = ["Grey: the reference."] if other else []
    if count > len(scalars):
        remarks.append(
            f"Showing {len(scalars)} of {count:,} scalars. Choose others with var_names."
        )

    @functools.cache
    def behind(variable: Variable) -> Array | None:
        return other.draws(variable) if other and variable.name in other.names else None

    # A reference that does not fit is refused before a figure is opened.
    for variable in (*(variable for variable, _ in scalars), *(part.variable for part in long)):
        behind(variable)
    columns = max(len(scalars), 1) if len(scalars) <= 3 else min(math.ceil(len(scalars) ** 0.5), 10)
    rows = math.ceil(len(scalars) / columns)
    width = float(np.clip(3.1 * columns, 9 if long else 5.5, max(11, 1.6 * columns)))
    cell, below = float(np.clip(0.7 * width / columns, 1.15, 2.6)), STRIP * len(long)
    figure, height = headed_figure(width, rows * cell + below, stored.verdict, remarks)
    # Laid out in inches, since automatic layout takes many seconds for 200 panels.
    grid = figure.add_gridspec(
        max(rows, 1),
        columns,
        left=0.3 / width,
        right=1 - 0.3 / width,
        bottom=(below + 0.3) / height,
        top=(below + max(rows, 1) * cell - 0.34) / height,
        hspace=0.64 / (cell - 0.64),
        wspace=0.16,
    )
    size = 9.5 if columns <= 4 else 7.5
    for k, (variable, row) in enumerate(scalars):
        axes, chains = figure.add_subplot(grid[k]), behind(variable)
        error = variable.diagnostics["cdf_error"][row]
        colour = RED if error > stored.verdict.tolerance else BLUE
        other_draws = None if chains is None else chains[..., row].ravel()
        scale = _draw(axes, variable, row, other_draws, colour)
        room = int(110 * width / columns / size)
        title = textwrap.fill(shortened(scale + variable.labels([row])[0], 2 * room - 4), room)
        axes.set_title(title, size=size, color=RED if colour == RED else INK, y=1, pad=3, **PLAIN)
        if colour == RED:
            warning = f"unreliable:\nerror {error:.2g}"
            axes.text(
                1, 1, warning, transform=axes.transAxes, ha="right", va="top", size=7, color=RED
            )
        _tidy(axes, size)
    for k, part in enumerate(long):
        bottom = below - STRIP * (k + 1) + 0.55
        axes = figure.add_axes((0.75 / width, bottom / height, 1 - 1.1 / width, 1.75 / height))
        draw_intervals(axes, part, behind(part.variable), stored.verdict.tolerance)
    return figure


def _fewer(selections: list[Selection]) -> list[Selection]:
    room, kept = MOST_PANELS, {}
    for k, part in sorted(enumerate(selections), key=lambda item: len(item[1].rows)):
        kept[k] = Selection(part.variable, part.rows[:room])
        room -= len(kept[k].rows)
    return [kept[k] for k in sorted(kept)]


class _Logged:
    """The distribution of ``log10 x``, as far as drawing needs it."""

    def __init__(self, marginal: Marginal) -> None:
        self._marginal = marginal

    def pdf(self, x: Array) -> Array:
        return self._marginal.pdf(10**x) * 10**x * np.log(10)

    def ppf(self, q: Array) -> Array:
        return np.log10(self._marginal.ppf(q))

    def hdi(self, prob: float = 0.94) -> Array:
        """Equal-tailed, since it only sets the range."""
        return np.log10(self._marginal.interval(prob))


def _draw(axes: Axes, variable: Variable, row: int, other: Array | None, colour: str) -> str:
    """Returns the words that go before the label, if the scale is not the scalar's own."""
    other = None if other is None or not np.isfinite(other).any() else other[np.isfinite(other)]
    if not variable.has_density[row]:
        _draw_sample(axes, variable.draws[row], other, colour)
        return ""
    marginal: Any = variable.marginal(row)
    least, median, high = marginal.ppf([1e-4, 0.5, 0.9])
    is_positive = least > 0 and (other is None or other.min() > 0)
    if is_logged := bool(is_positive and high > SKEWED_RATIO * median):
        marginal, other = _Logged(marginal), None if other is None else np.log10(other)
    (low, high), tallest = shown_range(marginal), 0.0
    if other is not None:
        least, most = trimmed(*np.quantile(other, [[0.005, 0.995], [0.1, 0.9]]))
        low, high = min(low, least), max(high, most)
        heights, edges = np.histogram(other, np.linspace(low, high, 41))
        density = heights / (len(other) * (edges[1] - edges[0]))
        axes.stairs(density, edges, fill=True, color=GREY, label="reference")
        tallest = density.max()
    style = {"color": colour, "linewidth": 1.5}
    peak = draw_density(
        axes, marginal, (low, high), shaded=other is None and not is_logged, style=style
    )
    axes.set(xlim=(low, high), ylim=(0, 1.1 * max(peak, tallest)))
    return "log10 " * is_logged


def _draw_sample(axes: Axes, draws: Array, other: Array | None, colour: str) -> None:
    draws = draws[np.isfinite(draws)]
    if not draws.size or np.ptp(draws) <= 1e-12 * np.abs(draws).max():
        words = f"constant at {draws[0]:g}" if draws.size else "no finite draws"
        axes.text(0.5, 0.5, words, transform=axes.transAxes, ha="center", size=8, color=INK)
        axes.set_xticks([])
        return
    both = draws if other is None else np.concatenate([draws, other])
    if is_whole(both) and np.ptp(values := _central(both)) < MOST_BARS:
        if other is not None:
            axes.bar(*_shares(other), width=0.9, color=GREY)
        axes.bar(*_shares(draws), width=0.45, color=colour)
        axes.set_xlim(values[0] - 0.7, values[1] + 0.7)
        axes.locator_params(axis="x", integer=True, min_n_ticks=1)
    else:
        edges = np.linspace(*_central(both), 41)
        if is_whole(both):  # Every bin holds as many whole numbers.
            edges = edges[0] - 0.5 + np.ceil(edges[1] - edges[0]) * np.arange(42)
        if other is not None:
            axes.stairs(np.histogram(other, edges)[0] / len(other), edges, fill=True, color=GREY)
        axes.stairs(np.histogram(draws, edges)[0] / len(draws), edges, color=colour, linewidth=1.3)
    axes.margins(y=0.25)


def _central(draws: Array) -> tuple[float, float]:
    """The range of the draws, less a tail that would leave the rest in a few bins."""
    whole, bulk = (draws.min(), draws.max()), np.quantile(draws, [0.02, 0.98], method="nearest")
    return trimmed(whole, bulk) if bulk[1] > bulk[0] else whole


def _shares(draws: Array) -> tuple[Array, Array]:
    values, counts = np.unique(draws, return_counts=True)
    return values, counts / len(draws)


def _tidy(axes: Axes, size: float) -> None:
    axes.set_yticks([])
    axes.grid(False)
    axes.spines[["left", "right", "top"]].set_visible(False)
    axes.tick_params(labelsize=size - 1, length=2, pad=2)
    if axes.has_data():
        axes.locator_params(axis="x", nbins=5 if size > 8 else 3)
        axes.xaxis.get_offset_text().set_fontsize(size - 1.5)
