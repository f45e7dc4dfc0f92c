"""Many scalars of one variable in one panel: the median and two intervals of each."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING

import numpy as np

from .._core.problem.target import Array
from .._results.drawing import PLAIN
from .._results.intervals import from_draws
from .._results.reading import credible_intervals
from .._results.stored import Selection
from .canvas import BLUE, GREY, INK, RED, shortened

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_TICKS, TICK_LETTERS = 8, 13
PANEL_POINTS = 560  # About the panel's width, which the lines share.


def draw_intervals(axes: Axes, part: Selection, other: Array | None, tolerance: float) -> None:
    """Numbered or dated elements keep their order, and named ones are sorted by their medians."""
    variable, count = part.variable, len(part.rows)
    wide, narrow, middle = (credible_intervals(part, prob, "eti") for prob in (0.94, 0.5, 1e-9))
    is_sorted = len(variable.axes) == 1 and variable.axes[0].values.dtype.kind in "OUST"
    order = np.argsort(middle[:, 0], kind="stable") if is_sorted else np.arange(count)
    rows, places = part.rows[order], np.arange(count)
    doubtful = variable.diagnostics["cdf_error"][rows] > tolerance
    colours, pitch = np.where(doubtful, RED, BLUE), float(np.clip(PANEL_POINTS / count, 0.3, 8))
    if other is not None:
        theirs = from_draws(other[..., rows].reshape(-1, count).T, 0.94, "eti")
        axes.vlines(places, *theirs.T, color=GREY, linewidth=pitch)
    axes.vlines(places, *wide[order].T, color=colours, linewidth=max(pitch / 5, 0.3), alpha=0.6)
    axes.vlines(places, *narrow[order].T, color=colours, linewidth=max(pitch / 2, 0.5))
    axes.plot(places, middle[order, 0], "o", color=INK, markersize=max(pitch / 2, 1), mew=0)
    ticks = np.unique(np.linspace(0, count - 1, MOST_TICKS).round().astype(int))
    labels = [text[len(variable.name) + 1 : -1] for text in variable.labels(rows[ticks])]
    # The words that all of them begin with tell none from another.
    shared = max(k for k in range(len(labels[0]) + 1) if len({x[:k] for x in labels}) == 1)
    shared = labels[0].rfind(" ", 0, shared) + 1
    if is_sorted and max(map(len, labels)) > TICK_LETTERS and shared:
        labels = [f"…{text[shared:]}" for text in labels]
    axes.set_xticks(
        ticks,
        [textwrap.fill(shortened(x, 2 * TICK_LETTERS - 2), TICK_LETTERS) for x in labels],
        **PLAIN,
    )
    title = f"{shortened(variable.name, 40)}: medians, 50% and 94% intervals of {count:,}"
    title += ", sorted" * is_sorted + f" ({doubtful.sum()} unreliable)" * bool(doubtful.any())
    axes.set_title(title, size=9.5, color=RED if doubtful.any() else INK, pad=3, **PLAIN)
    axes.set_xlim(-0.5 - 0.02 * count, 1.02 * count - 0.5)
    axes.tick_params(labelsize=8, length=2, pad=2)
    axes.grid(False)
    axes.spines[["right", "top"]].set_visible(False)
