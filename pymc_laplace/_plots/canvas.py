"""What the plots share: colours, plain text, and a figure headed by the verdict."""

from __future__ import annotations

import textwrap
from typing import TYPE_CHECKING

from .._results.drawing import PLAIN, plain_dates, pyplot
from .._results.verdict import Verdict

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BLUE, RED, GREY, INK = "#2a6fbb", "#d1342f", "#c9ccd1", "#333333"
LINE = 0.17  # Inches for a line of the heading.


def new_figure(width: float, height: float, layout: str = "none") -> Figure:
    return pyplot().figure(figsize=(width, height), layout=layout)


def headed_figure(
    width: float, height: float, verdict: Verdict, remarks: list[str]
) -> tuple[Figure, float]:
    """A figure with ``height`` inches free below its heading, and its whole height."""
    lines = [
        line
        for text in (*verdict.reasons[:2], *remarks)
        for line in textwrap.wrap(text, int(14 * width), max_lines=5, placeholder=" …")
    ]
    total = height + LINE * (len(lines) + 1.8)
    figure = new_figure(width, total)
    style = {"x": 0.15 / width, "va": "top", "fontsize": 8.5, **PLAIN}
    colour = INK if verdict.verdict == "ok" else RED
    figure.text(y=1 - 0.1 / total, s=verdict.headline, color=colour, weight="bold", **style)
    figure.text(y=1 - (0.12 + LINE) / total, s="\n".join(lines), color=INK, **style)
    return figure, total


def shortened(label: str, most: int) -> str:
    """Labels of one variable differ at the end, so it is the middle that goes."""
    label = plain_dates(label)
    return label if len(label) <= most else f"{label[: most // 3]}…{label[most // 3 - most + 1 :]}"
