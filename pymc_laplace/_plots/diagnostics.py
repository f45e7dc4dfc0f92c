"""The estimated errors of a result, against its tolerance."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._results.drawing import PLAIN
from .._results.stored import Stored, labels_of
from .._results.verdict import strings
from .canvas import BLUE, INK, RED, headed_figure, shortened

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_ROWS = 30


def plot_diagnostics(
    idata: Any, var_names: str | Sequence[str] | None = None, *, filter_vars: str | None = None
) -> Figure:
    """Plot each scalar's estimated CDF error against the tolerance, with the route it took.

    Of more than 30 scalars the worst are listed, above a histogram of all.

    Parameters
    ----------
    idata
        A result of :func:`fit`.
    var_names, filter_vars
        As in :func:`summary`.
    """
    stored = Stored(idata)
    selections, tolerance = stored.select(var_names, filter_vars), stored.verdict.tolerance
    labels = labels_of(selections)
    errors, routes = (
        np.concatenate([part.variable.diagnostics[name][part.rows] for part in selections])
        for name in ("cdf_error", "route")
    )
    crowded = len(errors) > MOST_ROWS
    shown = np.argsort(-errors, kind="stable")[:MOST_ROWS] if crowded else np.arange(len(errors))
    remarks = [f"The worst {MOST_ROWS} of {len(errors):,} scalars, then all."] if crowded else []
    names = [shortened(labels[k], 44) for k in shown]
    gutter = 0.35 + 0.075 * max(*map(len, names), 6)
    width, listed, below = gutter + 6.2, 0.22 * (len(shown) + 1), 1.75 if crowded else 0.55
    figure, height = headed_figure(width, below + listed + 0.3, stored.verdict, remarks)
    left, span = gutter / width, 4.9 / width
    limit = 1.1 * max(tolerance, errors[np.isfinite(errors)].max(initial=0))

    axes = figure.add_axes((left, below / height, span, listed / height))
    places = np.arange(len(shown))
    colours = np.where(errors[shown] > tolerance, RED, BLUE)
    axes.barh(places, errors[shown].clip(max=limit), height=0.6, color=colours)
    axes.scatter(errors[shown].clip(max=limit), places, 12, colours, clip_on=False, zorder=3)
    axes.set_yticks(places, names, size=8.5, **PLAIN)
    axes.set_ylim(len(shown), -1)
    legend = dict(entry.split(": ") for entry in strings(stored.attrs["route_legend"]))
    beside: dict[str, Any] = {
        "transform": axes.get_yaxis_transform(),
        "va": "center",
        "size": 8,
        "color": INK,
    }
    axes.text(1.02, -1, "route", weight="bold", **beside)
    for place, route in enumerate(routes[shown]):
        axes.text(1.02, place, legend.get(f"{route:g}", "not checked"), **beside)
    axes.text(tolerance, 1, "tolerance", transform=axes.get_xaxis_transform(), ha="center",
              va="bottom", size=8, color=INK)  # fmt: skip
    if crowded:
        axes = figure.add_axes((left, 0.55 / height, span, 0.8 / height))
        step = tolerance / np.ceil(40 * tolerance / limit)
        counts, edges = np.histogram(errors.clip(max=limit), np.arange(0, limit + step, step))
        colours = np.where(edges[:-1] + step / 2 > tolerance, RED, BLUE)
        axes.bar(edges[:-1], counts, step, align="edge", color=colours)
        axes.set_ylabel("scalars", size=8.5)
    axes.set_xlabel("estimated CDF error", size=9)
    for axes in figure.axes:
        axes.axvline(tolerance, color=INK, linestyle="--", linewidth=1)
        axes.set_xlim(0, limit)
        axes.tick_params(labelsize=8.5)
        axes.spines[["right", "top"]].set_visible(False)
    return figure
