"""Smooth marginals, moments and tail weights from a sample, weighted or not."""

from __future__ import annotations

import functools

import numpy as np
from scipy import special

from ..problem.target import LOG_2PI, Array
from ..weights import effective_size
from .quantiles import CENTRE, LEVELS, NORMAL_DENSITY, SCORES, SPACING, Quantiles
from .table import Margins, Route
from .tail_index import SAMPLED_INDICES, existing_moments_by

ATOM_SHARE = 0.02  # Copies of one point hold less than this in any sample that could pass.
MOST_GAPS = 5  # In one marginal. Each part takes a share of the fixed number of nodes.
# In normal scores, with the misfit that each may leave, in units of one over the root sample size.
# The widest that fits is used.
BANDWIDTHS = {1.0: 0.55, 0.5: 0.65, 0.25: 0.8, 0.12: 0.8}
GAP_CONTRAST = 2.5  # Empirical: a gap is a rise in the quantiles this many times the local median.
LOG_RANGE = 20  # Empirical: a positive sample piles up at zero if it spans this ratio,
LOG_MEDIAN_SHARE = 0.35  # and its median is below this share of its largest value.
# In a Pareto tail, the log distance from the eighth last draw to the last is the shape times the
# largest of 8 unit exponentials. That is under this once in 250 times.
LEAST_LAST_GROWTH = 0.7
FEWEST_FOR_TAILS = 200  # Effective draws. Fewer say too little about a tail.
FEWEST_FOR_DENSITY = 20  # Draws. With no more, only moments are given.
CONSTANT_SPREAD = 1e-12  # A rounding guard: a smaller sd, relative to the mean, is none.


def _raw_quantiles(
    values: Array, weights: Array | None, levels: Array, *, is_sorted: bool = False
) -> Array:
    if weights is None:
        ordered, count = values if is_sorted else np.sort(values, axis=1), values.shape[1]
        position = (levels * count - 0.5).clip(0, count - 1)
        low = position.astype(int).clip(max=max(count - 2, 0))
        return ordered[:, low] + (position - low) * (ordered[:, low + 1] - ordered[:, low])
    result = np.empty((len(values), len(levels)))
    for row, x in zip(result, values, strict=True):
        order = np.argsort(x)
        mass = weights[order]
        # Stretched to [0, 1], or a heavy extreme point would look like a repeated value.
        middles = np.cumsum(mass) - (mass + mass[0]) / 2
        row[:] = np.interp(levels * middles[-1], middles, x[order])
    return result


def _without_copies(values: Array, weights: Array | None) -> tuple[Array, Array] | None:
    """The distinct values with their weights, if resampling or a rejected move could have made the
    ties. None for a scalar that has an atom of its own, or only whole values."""
    distinct, position = np.unique(values, return_inverse=True)
    mass = np.bincount(position, weights)
    mass = mass / mass.sum()
    return None if mass.max() > ATOM_SHARE or (distinct % 1 == 0).all() else (distinct, mass)


@functools.lru_cache(maxsize=32)
def _smoother(reach: int, bandwidth: float) -> Array:
    """Local linear regression from the midpoints of the sampled nodes to all midpoints."""
    middles = SCORES[:-1] + SPACING / 2
    sampled = middles[CENTRE - reach : CENTRE + reach]
    targets = middles.clip(sampled[0], sampled[-1])[:, None]
    offsets = sampled - targets
    kernel = np.exp(-0.5 * (offsets / (bandwidth * (0.7 + 0.2 * np.abs(targets)))) ** 2)
    kernel *= np.exp(-0.125 * sampled**2)
    sums = [(kernel * offsets**power).sum(axis=1, keepdims=True) for power in range(3)]
    return kernel * (sums[2] - sums[1] * offsets) / (sums[0] * sums[2] - sums[1] ** 2)


def _smoothed(raw: Array, size: float, extremes: Array | None) -> Array:
    """Smooths the log increments of the quantiles, which keeps them increasing.

    With ``extremes`` the tails end at the smallest and largest draw, and so inside any bound.
    """
    reach = raw.shape[1] // 2
    sampled = slice(CENTRE - reach, CENTRE + reach + 1)
    rises = np.diff(raw, axis=1)
    padded = np.pad(rises, ((0, 0), (1, 1)), mode="edge")
    log_rises = np.log((padded[:, :-2] + 2 * rises + padded[:, 2:]) / 4)
    density = NORMAL_DENSITY[sampled] * SPACING / np.gradient(raw, axis=1)
    emphasis = NORMAL_DENSITY[sampled] / NORMAL_DENSITY[sampled].sum()
    result, pending = np.empty((len(raw), len(SCORES))), np.arange(len(raw))
    for bandwidth, allowance in (*BANDWIDTHS.items(), (None, 0.0)):
        target = raw[pending]
        if bandwidth is None:
            steps = np.pad(rises[pending], ((0, 0), (CENTRE - reach,) * 2), mode="edge")
        else:
            steps = np.exp(log_rises[pending] @ _smoother(reach, bandwidth).T)
        curve = np.pad(np.cumsum(steps, axis=1), ((0, 0), (1, 0)))
        curve -= (curve[:, sampled] @ emphasis)[:, None]
        centre = (target @ emphasis)[:, None]
        gain = (
            ((target - centre) * curve[:, sampled]) @ emphasis / (curve[:, sampled] ** 2 @ emphasis)
        )
        curve = centre + gain[:, None] * curve
        if extremes is not None:
            _land_tails(curve, extremes[pending], reach)
        misfit = (np.abs(curve[:, sampled] - target) * density[pending]).max(axis=1)
        fits = (misfit < allowance / np.sqrt(size)) & (np.diff(curve, axis=1) >= 0).all(axis=1)
        fits |= bandwidth is None
        result[pending[fits]], pending = curve[fits], pending[~fits]
        if not pending.size:
            break
    return result


def _land_tails(curve: Array, extremes: Array, reach: int) -> None:
    start = CENTRE + max(reach - 5, 1)
    fading = np.minimum(1, NORMAL_DENSITY[start + 1 :] / NORMAL_DENSITY[CENTRE + reach + 4])
    last_nodes = (NORMAL_DENSITY[-1] / NORMAL_DENSITY[start + 1 :]) ** 0.5
    for side, extreme in ((curve, extremes[:, 1:]), (curve[:, ::-1], extremes[:, :1])):
        path = np.cumsum(np.diff(side[:, start:], axis=1) * fading, axis=1)
        room = extreme - side[:, [start]]
        path *= np.minimum(room / path[:, -1:], 1)
        # An extreme draw that lies further out is reached by the last nodes, which weigh nothing.
        side[:, start + 1 :] = side[:, start, None] + path + (room - path[:, -1:]) * last_nodes


def smooth_quantiles(
    values: Array,
    weights: Array | None = None,
    *,
    open_tails: bool = False,
    is_sorted: bool = False,
) -> Quantiles:
    """For ``values`` of shape (scalars, draws). NaN for a scalar with atoms."""
    size = values.shape[1] if weights is None else effective_size(weights)
    reach = int(np.clip(-special.ndtri(min(3 / max(size, 1), 0.2)) / SPACING, 8, 45))
    levels = np.concatenate([[0], LEVELS[CENTRE - reach : CENTRE + reach + 1], [1]])
    raw = _raw_quantiles(values, weights, levels, is_sorted=is_sorted)
    for k in np.flatnonzero((np.diff(raw[:, 1:-1], axis=1) == 0).any(axis=1)):
        if (merged := _without_copies(values[k], weights)) is not None:
            raw[k] = _raw_quantiles(merged[0][None], merged[1], levels)[0]
    rows = np.flatnonzero((np.diff(raw[:, 1:-1], axis=1) > 0).all(axis=1) & np.isfinite(raw).all(1))
    raw = raw[rows]
    # Values that pile up towards zero are smooth in their logarithm.
    logged = (raw[:, 0] > 0) & (raw[:, -1] > LOG_RANGE * raw[:, 0]) & (not open_tails)
    logged &= raw[:, reach + 1] < LOG_MEDIAN_SHARE * raw[:, -1]
    raw[logged] = np.log(raw[logged])
    curve = _smoothed(raw[:, 1:-1], size, None if open_tails else raw[:, [0, -1]])
    log_rises = np.log(np.maximum(np.diff(curve, axis=1), 1e-300))
    log_rises = np.pad(log_rises, ((0, 0), (1, 1)), mode="reflect", reflect_type="odd")
    slope = np.exp((log_rises[:, :-1] + log_rises[:, 1:]) / 2) / SPACING
    curve[logged] = np.exp(curve[logged])
    slope[logged] *= curve[logged]
    return Quantiles.empty(len(values)).replacing(rows, Quantiles(curve, slope))


def curves_across_gaps(values: Array, weights: Array) -> Array | None:
    """Rows x, pdf and cdf for one scalar, with the parts between its gaps smoothed separately.

    Quantiles at fixed levels would smear a gap between modes, or where an angle wraps round.
    """
    levels = np.linspace(0.01, 0.99, 197)
    quantiles = _raw_quantiles(values[None], weights, levels)[0]
    rises = np.diff(quantiles)
    windows = np.lib.stride_tricks.sliding_window_view(np.pad(rises, 8, mode="reflect"), 17)
    contrast = np.where(rises == windows.max(axis=1), rises / np.median(windows, axis=1), 0)
    gaps = np.sort(
        [k for k in np.argsort(-contrast)[:MOST_GAPS] if contrast[k] > GAP_CONTRAST]
    ).astype(int)
    part = np.searchsorted((quantiles[gaps] + quantiles[gaps + 1]) / 2, values)
    pieces, below = [], 0.0
    for k, slots in enumerate(np.array_split(SCORES, len(gaps) + 1)):
        share = weights[part == k].sum()
        table = smooth_quantiles(values[None, part == k], weights[part == k] / share)
        scores = np.sinh(np.linspace(-1, 1, len(slots)) * 1.5) * 4 / np.sinh(1.5)
        x, slope = (row[:, 0] for row in table.at(scores[:, None]))
        density = np.exp(-0.5 * (scores**2 + LOG_2PI)) / slope
        pieces.append([x, share * density, below + share * special.ndtr(scores)])
        below += share
    curves = np.hstack(pieces)
    return curves if gaps.size and np.isfinite(curves).all() else None


def sampled_finite_moments(quantiles: Array, size: float) -> Array:
    """From the power with which the last well-sampled of these ``quantiles`` grow.

    For a Pareto tail of shape k, the distance from the median at tail area p grows as ``p^-k``, and
    its index is 1 / k.
    """
    far = int(np.clip(-special.ndtri(min(8 / max(size, 1), 0.05)) / SPACING, 16, 40))
    distance = np.abs(quantiles - quantiles[:, CENTRE, None])
    ends = CENTRE + np.array([[-1], [1]]) * [far - 10, far, CENTRE]
    inner, outer = np.diff(np.log(distance[:, ends]), axis=2).transpose(2, 0, 1)
    shapes = inner / np.log(LEVELS[CENTRE - far + 10] / LEVELS[CENTRE - far])
    # A probability or a correlation may pile up, but its last draws then stop at the bound.
    shape = np.where((outer > LEAST_LAST_GROWTH * shapes) & (shapes < np.inf), shapes, 0).max(
        axis=1
    )
    return existing_moments_by(
        np.where(size > FEWEST_FOR_TAILS, 1 / shape, np.nan), SAMPLED_INDICES
    )


def margins_of(
    values: Array,
    weights: Array | None,
    route: int,
    *,
    densities: bool = True,
    is_sorted: bool = False,
) -> Margins:
    """All that a sample of shape (scalars, draws) says about each scalar."""
    count = values.shape[1]
    mass = np.full(count, 1 / count) if weights is None else weights
    mean = values @ mass
    powers = values - mean[:, None]
    squares = powers * powers
    sd = np.sqrt(squares @ mass)
    powers *= squares
    constant = sd <= CONSTANT_SPREAD * np.abs(mean)
    margins = Margins.empty(len(values))
    if densities and count > FEWEST_FOR_DENSITY:
        margins.table = smooth_quantiles(values, weights, is_sorted=is_sorted)
        margins.table.x[constant] = margins.table.slope[constant] = np.nan
    mode = margins.table.modes()
    margins.moments = np.column_stack([mean, sd, (powers @ mass) / sd**3, mode])
    margins.moments[constant] = values[constant, :1] * [1, 0, np.nan, 1]
    margins.route = np.where(constant, Route.CONSTANT, route)
    quantiles = margins.table.x.copy()
    if densities and (has_atoms := np.isnan(quantiles[:, 0]) & ~constant).any():
        quantiles[has_atoms] = _raw_quantiles(
            values[has_atoms], weights, LEVELS, is_sorted=is_sorted
        )
    margins.finite_moments = sampled_finite_moments(quantiles, effective_size(mass))
    return margins
