"""Draws one density. It stands here, and not with the other plots, for ``Marginal.plot``."""

from __future__ import annotations

import re
from collections.abc import Mapping
from typing import Any

import numpy as np

# Names are the user's own, so `$` and `_` in them are never markup.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False}
# A heavy tail is cut this many 80% intervals beyond that interval, or the bulk would be a spike.
TAIL_WIDTHS = 2
# A density that grows without bound at an edge is cut at this height, over that interval's width.
TALLEST = 6


def pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("Plots need Matplotlib: `pip install matplotlib`.") from error
    return pyplot


def plain_dates(label: str) -> str:
    """A row label spells a day out to the nanosecond, as ArviZ's does."""
    return re.sub(r"(\d{4}-\d\d-\d\d)T00:00:00(\.0+)?(?![.\d])", r"\1", label)


def trimmed(whole: Any, bulk: Any) -> tuple[float, float]:
    """The interval ``whole``, less any tail that reaches far beyond the 80% interval ``bulk``."""
    margin = TAIL_WIDTHS * (bulk[1] - bulk[0])
    return max(whole[0], bulk[0] - margin), min(whole[1], bulk[1] + margin)


def shown_range(marginal: Any) -> tuple[float, float]:
    return trimmed(marginal.hdi(0.998), marginal.hdi(0.8))


def draw_density(
    axes: Any, marginal: Any, span: tuple[float, float], *, shaded: bool, style: Mapping[str, Any]
) -> float:
    """Returns the height that is worth showing."""
    (low, high), (first, last) = span, marginal.hdi(0.8)
    x = np.union1d(np.linspace(low, high, 202)[1:-1], marginal.ppf(np.linspace(0.01, 0.99, 50)))
    x = x[(x > low) & (x < high)]
    pdf, (left, right) = marginal.pdf(x), marginal.hdi()
    (line,) = axes.plot(x, pdf, **style)
    if shaded:
        inside = (x >= left) & (x <= right)
        axes.fill_between(x, pdf, where=inside, color=line.get_color(), alpha=0.13, lw=0)
    at_edge = pdf.argmax() in (0, len(x) - 1)
    return float(min(pdf.max(), TALLEST / (last - first)) if at_edge else pdf.max())


def plot_density(marginal: Any, axes: Any, style: Mapping[str, Any]) -> Any:
    if axes is None:
        axes = pyplot().figure(figsize=(5.5, 3.2), layout="constrained").add_subplot()
        axes.spines[["right", "top"]].set_visible(False)
    elif not hasattr(axes, "fill_between"):
        raise TypeError(f"ax must be Matplotlib axes, not {type(axes).__name__}.")
    is_shared, name = axes.has_data(), plain_dates(marginal.name)
    top = axes.get_ylim()[1] if is_shared else 0
    # A legend has no switch for markup, so there the dollars are escaped.
    style = {"label": name.replace("$", r"\$"), **style}
    peak = draw_density(axes, marginal, shown_range(marginal), shaded=True, style=style)
    axes.set_ylim(0, max(top, 1.1 * peak))
    if not is_shared:
        axes.set_xlabel(name, **PLAIN)
        axes.set_ylabel("density")
    elif axes.get_xlabel() != name and not axes.xaxis.label.get_parse_math():
        axes.set_xlabel("")  # It is the name of an earlier marginal, and the legend has both.
    return axes
