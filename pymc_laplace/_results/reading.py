"""Reads a result. Nothing here needs the model, so it works on a result loaded from disk."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._arguments import choice, fraction
from .._compat import group_names
from .._core.problem.target import Array
from .._core.problem.text import listing
from . import intervals
from .marginal import Marginal
from .stored import Selection, Stored, labels_of
from .verdict import Table, Verdict

COLUMNS = ["mean", "sd", "lower", "upper", "cdf_error"]
LEVELS = ["result", "variable"]  # Of the index of a table of several results.
CHUNK = 512  # Scalars at a time, which keeps the work in cache.


def summary(
    idata: Any,
    var_names: str | Sequence[str] | None = None,
    *,
    ci_prob: float = 0.94,
    ci_kind: str = "hdi",
    filter_vars: str | None = None,
) -> pd.DataFrame:
    """Means, sds and credible intervals from the stored marginals, with their estimated errors.

    Parameters
    ----------
    idata
        A result of :func:`fit`, or a list or a dictionary of them, as from :meth:`Laplace.map`.
    var_names
        Names of variables or row labels. As in ArviZ, ``"~name"`` means all but that variable.
    ci_prob
        The probability in the interval.
    ci_kind
        ``"hdi"`` for the shortest interval, ``"eti"`` for the equal-tailed one.
    filter_vars
        ``"like"`` takes ``var_names`` as parts of names, ``"regex"`` as regular expressions.

    Returns
    -------
    DataFrame
        The rows of ``az.summary``, and the columns ``mean``, ``sd``, ``lower``, ``upper`` and
        ``cdf_error``. It shows the verdict when printed or displayed. The interval of a scalar
        that has no stored density comes from its draws. For several results, the first index
        level is the position or key, and there is a ``verdict`` column. A fit that failed has one
        row, whose verdict is ``"failed"``.
    """
    prob, kind = fraction("ci_prob", ci_prob), choice("ci_kind", ci_kind, intervals.KINDS)
    several, tables = _several(idata), []
    for result in [idata] if several is None else several.values():
        if several and isinstance(result, Exception):
            tables.append(Table.of(np.nan, [""], COLUMNS, Verdict("failed", np.nan, [], [])))
            continue
        stored = Stored(result)
        selections = stored.select(var_names, filter_vars)
        with np.errstate(all="ignore"):
            values = np.vstack([_summarise(part, prob, kind) for part in selections])
        tables.append(Table.of(values, labels_of(selections), COLUMNS, stored.verdict))
    return tables[0] if several is None else _joined(list(several), tables)


def _several(idata: Any) -> dict[Any, Any] | None:
    """None for anything but a list or a dictionary of results and errors."""
    if not isinstance(idata, list | tuple | dict):
        return None
    results = idata if isinstance(idata, dict) else dict(enumerate(idata))
    if not results:
        raise ValueError("There is no result to summarise.")
    are_ours = any(isinstance(x, Exception) or group_names(x) for x in results.values())
    return results if are_ours else None


def _joined(keys: list[Any], tables: list[Table]) -> Table:
    sizes = [len(table) for table in tables]
    # A key that is a tuple stays in one level.
    first = pd.Index(keys, tupleize_cols=False).repeat(sizes)
    labels = [label for table in tables for label in table.index]
    index = pd.MultiIndex.from_arrays([first, labels], names=LEVELS)
    verdicts = np.repeat([table.attrs["verdict"] for table in tables], sizes)
    return Table(np.vstack(tables), index, COLUMNS).assign(verdict=verdicts)


def credible_intervals(part: Selection, prob: float, kind: str) -> Array:
    """Of shape (scalars, 2)."""
    variable, ends = part.variable, np.empty((part.variable.size, 2))
    for start in range(0, len(part.rows), CHUNK):
        rows = part.rows[start : start + CHUNK]
        if (smooth := rows[variable.has_density[rows]]).size:
            ends[smooth] = intervals.from_curves(variable.curves[smooth], prob, kind)
        if (rough := rows[~variable.has_density[rows]]).size:
            ends[rough] = intervals.from_draws(variable.draws[rough], prob, kind)
    return ends[part.rows]


def _summarise(part: Selection, prob: float, kind: str) -> Array:
    moments, errors = part.variable.mean_and_sd, part.variable.diagnostics["cdf_error"]
    ends = credible_intervals(part, prob, kind)
    return np.column_stack([moments[part.rows], ends, errors[part.rows]])


def marginal(idata: Any, var_name: str, /, coords: Mapping[str, Any] | None = None) -> Marginal:
    """The distribution of one scalar.

    Parameters
    ----------
    idata
        A result of :func:`fit`.
    var_name
        A variable's name, or a row label of :func:`summary` such as ``"beta[dose]"``.
    coords
        ``{dim: label}``, to pick one element of a variable.

    Raises
    ------
    ValueError
        If that is not one scalar, or it has no density: a constant, a discrete Deterministic, or
        an element of one too large for the ``marginals`` group.
    """
    if not isinstance(var_name, str):
        raise TypeError(f"var_name must be a name or a row label, not {var_name!r}.")
    if coords is not None and not isinstance(coords, Mapping):
        raise TypeError(f"coords must be a dictionary of dims and labels, not {coords!r}.")
    found = Stored(idata).find(var_name)
    variable, rows = found.variable, found.rows
    if coords:
        rows = np.intersect1d(rows, variable.by_coords(coords))
    if not len(rows):
        raise ValueError(f"No element of {var_name} has the coords {dict(coords or {})}.")
    if len(rows) > 1:
        raise ValueError(
            f"That picks {len(rows)} scalars ({listing(variable.labels(rows))}), not one. Give a "
            f"row label, or `coords` with one label for each of {variable.dims}."
        )
    return variable.marginal(int(rows[0]))
