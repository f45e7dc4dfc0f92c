"""Cross-validation: one model's calibration, or where several models differ."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import xarray as xr
from scipy import stats

from .._compat import pointwise_scores
from .._core.problem.target import Array
from .._results.drawing import PLAIN
from .._results.scalars import Scalars
from .canvas import BLUE, GREY, INK, RED, new_figure, shortened

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COVERAGE = 0.95
LEVELS = np.linspace(0, 1, 101)
SIMULATIONS = 2000
NAMED_POINTS = 3
LONGEST_NAME = 28


def simultaneous_band(count: int) -> Array:
    """The ends, at each of ``LEVELS``, within which the empirical CDF of uniform values stays
    everywhere with probability ``COVERAGE`` (Säilynoja, Bürkner and Vehtari 2022)."""
    below = np.random.default_rng(0).multinomial(count, np.diff(LEVELS), SIMULATIONS).cumsum(axis=1)
    binomial = stats.binom(count, LEVELS[1:])
    tails = np.minimum(binomial.cdf(below), binomial.sf(below - 1)).min(axis=1)
    tail = np.quantile(tails, 1 - COVERAGE)
    return np.pad([binomial.ppf(tail), binomial.isf(tail)], ((0, 0), (1, 0))) / count


def _scores(result: Any) -> xr.DataArray:
    if (scores := pointwise_scores(result)) is None:
        raise TypeError(
            f"Give a result of `Laplace.loo`, or a dictionary of them, not {type(result).__name__}."
        )
    return scores


def _calibration(result: Any) -> Figure:
    _scores(result)
    pit = np.ravel(getattr(result, "pit", np.nan))
    if not (pit := np.sort(pit[np.isfinite(pit)])).size:
        raise ValueError(
            "This result has no PIT values. `Laplace.loo` gives them where each row is one number "
            "that is scored by itself, and PyMC has a `logcdf` for its distribution."
        )
    figure = new_figure(6, 3.6, "constrained")
    axes, (low, high) = figure.add_subplot(), simultaneous_band(len(pit))
    shares = np.where(LEVELS > 0, pit.searchsorted(LEVELS, "right") / len(pit), 0)
    band = f"{COVERAGE:.0%} band of a calibrated model"
    axes.fill_between(LEVELS, low - LEVELS, high - LEVELS, color=GREY, alpha=0.6, lw=0, label=band)
    axes.axhline(0, color=INK, lw=0.6)
    axes.plot(LEVELS, shares - LEVELS, color=BLUE, label=f"{len(pit)} left-out rows")
    outside = (shares < low) | (shares > high)
    axes.plot(LEVELS[outside], (shares - LEVELS)[outside], ".", color=RED)
    axes.set(xlim=(0, 1), xlabel="PIT value", ylabel="share at or below it, less the value")
    axes.spines[["right", "top"]].set_visible(False)
    figure.legend(loc="outside upper center", ncols=2, frameon=False)
    return figure


def _differences(results: Mapping[Any, Any]) -> Figure:
    scores = {name: _scores(result) for name, result in results.items()}
    if len(scores) < 2:
        raise ValueError("Give at least two results to compare, or one by itself.")
    best = max(scores, key=lambda name: float(scores[name].sum()))
    reference = scores.pop(best)
    if unlike := [name for name, own in scores.items() if own.shape != reference.shape]:
        raise ValueError(f"{unlike[0]!r} and {best!r} do not score the same rows.")
    figure, rows = (
        new_figure(6.5, 0.8 + 2 * len(scores), "constrained"),
        Scalars(reference.rename("")),
    )
    panels = figure.subplots(len(scores), sharex=True, sharey=True, squeeze=False)[:, 0]
    for axes, (name, own) in zip(panels, scores.items(), strict=True):
        gaps = own.to_numpy().ravel() - reference.to_numpy().ravel()
        axes.axhline(0, color=INK, lw=0.6)
        axes.plot(gaps, ".", color=BLUE)
        largest = np.argsort(-np.abs(gaps), kind="stable")[:NAMED_POINTS]
        for row, label in zip(largest, rows.labels(largest), strict=True):
            place = {"xy": (row, gaps[row]), "xytext": (4, 0), "textcoords": "offset points"}
            axes.annotate(
                shortened(label[1:-1], LONGEST_NAME), **place, va="center", size=8, **PLAIN
            )
        names = " minus ".join(shortened(str(x), LONGEST_NAME) for x in (name, best))
        total = f"{gaps.sum():.1f} ± {np.sqrt(len(gaps)) * gaps.std():.1f}"
        axes.set_title(f"{names}: {total}", loc="left", size=10, **PLAIN)
        axes.set_ylabel("difference in log score")
        axes.spines[["right", "top"]].set_visible(False)
    panels[-1].set_xlabel("position")
    panels[-1].locator_params("x", integer=True)
    return figure


def plot_loo(result: Any) -> Figure:
    """Plot the calibration of one model's predictions, or the rows on which models differ.

    Parameters
    ----------
    result
        What :meth:`Laplace.loo` returns. The plot is then the empirical CDF of its PIT values less
        the uniform one, in a band that holds all of a calibrated model's curve 95% of the time.
        For ``{name: result}``, it is each model's scores less those of the best, with their total
        and its standard error.
    """
    return _differences(result) if isinstance(result, Mapping) else _calibration(result)
