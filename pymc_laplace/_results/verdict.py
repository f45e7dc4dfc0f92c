"""The verdict of a result, in words, and the table that carries it."""

from __future__ import annotations

import html
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

LOCATED = ["mean", "sd", "lower", "upper"]


def strings(attr: Any) -> list[str]:
    """From netCDF, a list of one string returns as a string, and an empty one as a float array."""
    return [str(item) for item in np.atleast_1d(attr) if str(item)]


def html_block(content: str) -> str:
    """The classes keep MathJax away from any ``$`` in the user's names."""
    return f'<div class="tex2jax_ignore mathjax_ignore">{content}</div>'


@dataclass(frozen=True)
class Verdict:
    verdict: str
    tolerance: float
    reasons: list[str]
    notes: list[str]

    @classmethod
    def from_attrs(cls, attrs: Mapping[Any, Any]) -> Verdict:
        texts = (strings(attrs.get(key, [])) for key in ("reasons", "notes"))
        return cls(str(attrs["verdict"]), float(attrs["tolerance"]), *texts)

    @property
    def headline(self) -> str:
        if self.verdict == "ok":
            return f"Verdict: ok (every estimated CDF error is within {self.tolerance:g})"
        return f"Verdict: {self.verdict}"

    @property
    def details(self) -> list[str]:
        return [*self.reasons, *(f"Note: {note}" for note in self.notes)]

    def __str__(self) -> str:
        return "\n- ".join([self.headline, *self.details])

    def html(self) -> str:
        colour = "#2e8b57" if self.verdict == "ok" else "#d1342f"
        items = "".join(f"<li>{html.escape(line, quote=False)}</li>" for line in self.details)
        return (
            f'<div style="border-left: 4px solid {colour}; padding: 2px 8px; max-width: 50em">'
            f"<b>{html.escape(self.headline)}</b>{items and f'<ul>{items}</ul>'}</div>"
        )


def _in_full() -> Any:
    """Pandas would cut long labels at the end, where they differ, and hide the middle columns."""
    columns = pd.get_option("display.max_columns") or 20
    return pd.option_context(
        "display.max_colwidth",
        None,
        "display.max_columns",
        columns,
        "display.expand_frame_repr",
        False,
    )


def _to_suit(row: Any) -> list[str]:
    """A mean, an sd and two ends, to four digits of the distance between the ends."""
    width = row[3] - row[2]
    if not 0 < width < np.inf:
        return [f"{x:.6g}".replace("nan", "NaN") for x in row]
    decimals = 3 - int(np.floor(np.log10(width)))
    style = f".{max(decimals, 0)}f" if -6 < decimals < 9 else ".4g"
    return [f"{np.round(x, decimals) + 0.0:{style}}".replace("nan", "NaN") for x in row]


class Table(pd.DataFrame):
    """A DataFrame that shows the verdict below itself.

    The verdict lives in ``attrs``, which pandas carries through rounding, sorting and selection.
    """

    @classmethod
    def of(cls, values: Any, labels: list[str], columns: list[str], verdict: Verdict) -> Table:
        table = cls(values, index=labels, columns=columns)
        table.attrs = asdict(verdict)
        return table

    @property
    def _constructor(self) -> type[Table]:
        return Table

    def _verdict(self) -> Verdict | None:
        known = {"verdict", "tolerance"} <= self.attrs.keys()
        return Verdict.from_attrs(self.attrs) if known else None

    def _hidden_worst(self) -> str:
        """Pandas shows only the ends of a long table, and the row that matters may lie between."""
        columns = [name for name in ("cdf_error", "cdf_gap") if list(self.columns).count(name) == 1]
        if not columns or len(self) <= (pd.get_option("display.max_rows") or len(self)):
            return ""
        errors = pd.to_numeric(self[columns[0]], errors="coerce")
        if errors.isna().all():
            return ""
        return f"Largest {columns[0]} of all rows: {errors.max():.2g}, for {errors.idxmax()}"

    def _shown(self) -> pd.DataFrame:
        """One tiny or huge number makes pandas print a whole column in powers of ten, to digits
        that may not tell an interval's ends apart. Each row then gets digits to suit its width."""
        table = pd.DataFrame(self)
        if list(self.columns[:4]) != LOCATED or not (self.dtypes.iloc[:4] == "float64").all():
            return table
        values = table.to_numpy()[:, :4].astype(float)
        if not ((values != 0) & ((abs(values) < 1e-6) | (abs(values) >= 1e6))).any():
            return table
        texts = np.array([_to_suit(row) for row in values])
        return table.assign(**dict(zip(LOCATED, texts.T, strict=True)))

    def __repr__(self) -> str:
        with _in_full():
            table, verdict = repr(self._shown()), self._verdict()
        table = "\n".join(filter(None, [table, self._hidden_worst()]))
        return f"{table}\n\n{verdict}" if verdict else table

    def _repr_html_(self) -> str | None:
        with _in_full():
            table, verdict = self._shown()._repr_html_(), self._verdict()
        worst = f"<p>{html.escape(text)}</p>" if (text := self._hidden_worst()) else ""
        return table and html_block(table + worst + (verdict.html() if verdict else ""))
