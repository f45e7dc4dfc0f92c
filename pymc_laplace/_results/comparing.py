"""Sets a result against draws from another posterior."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from .._compat import effective_sizes
from .._core.problem.target import Array
from .reference import OtherPosterior
from .stored import Selection, Stored, Variable, labels_of
from .verdict import Table

KOLMOGOROV_95 = 1.358  # The 95% point of √n times the largest gap of an empirical CDF.


def compare(
    idata: Any,
    reference: Any,
    var_names: str | Sequence[str] | None = None,
    *,
    filter_vars: str | None = None,
) -> pd.DataFrame:
    """How far a result is from another posterior, such as NUTS's, scalar by scalar.

    Parameters
    ----------
    idata
        A result of :func:`fit`.
    reference
        What ``pm.sample`` returns, its ``posterior``, or ``{name: draws}`` with arrays of shape
        ``(chains, draws, ...)`` or ``(draws, ...)``.
    var_names, filter_vars
        As in :func:`summary`. By default, every variable that both hold.

    Returns
    -------
    DataFrame
        ``cdf_gap`` is the largest distance between the two CDFs. ``mean_gap`` is the distance
        between the means, in the reference's sds, and ``sd_ratio`` this result's sd over the
        reference's. ``reference_noise`` is the ``cdf_gap`` that an exact answer would stay under
        about 95% of the time, given the reference's effective sample size.
    """
    stored = Stored(idata)
    other = OtherPosterior(reference, stored.names)
    selections = stored.select(var_names, filter_vars, among=other.names)
    with np.errstate(all="ignore"):
        values = np.vstack([_compare(part, other) for part in selections])
    columns = ["cdf_gap", "mean_gap", "sd_ratio", "reference_noise"]
    return Table.of(values, labels_of(selections), columns, stored.verdict)


def _compare(part: Selection, other: OtherPosterior) -> Array:
    chains = other.draws(part.variable)[..., part.rows]
    draws = chains.reshape(-1, len(part.rows)).T
    (mean, sd), centre, scale = part.variable.mean_and_sd[part.rows].T, draws.mean(1), draws.std(1)
    gaps = [_cdf_gap(part.variable, row, x) for row, x in zip(part.rows, draws, strict=True)]
    # Antithetic chains can beat independent draws on a mean, but hardly on a whole CDF.
    noise = KOLMOGOROV_95 / np.sqrt(np.minimum(effective_sizes(chains), draws.shape[1]))
    values = np.column_stack([gaps, np.abs(mean - centre) / scale, sd / scale, noise])
    # Two constants that differ by rounding agree.
    values[(sd == 0) & np.isclose(draws, mean[:, None], rtol=1e-6, atol=1e-12).all(1)] = 0, 0, 1, 0
    return values


def _cdf_gap(variable: Variable, row: int, draws: Array) -> float:
    ordered, count = np.sort(draws), len(draws)
    if np.isnan(ordered[-1]):
        return np.nan
    # Our CDF at each draw of the reference, and just below it.
    if variable.has_density[row]:
        at = below = variable.marginal(row).cdf(ordered)
    else:
        ours = np.sort(variable.draws[row])
        at, below = (ours.searchsorted(ordered, side) / len(ours) for side in ("right", "left"))
    steps = np.arange(count + 1) / count
    return float(max((steps[1:] - at).max(), (below - steps[:-1]).max()))
