"""A sample of joint points: the source of the final draws, and of marginals that have no other."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np

from ..budget import (
    COSTLY_POINT_SECONDS,
    MOST_BALANCED_SCALARS,
    MOST_SAMPLE_POINTS,
    SAMPLE_ELEMENTS,
    SUMMARY_BATCH_ELEMENTS,
    SUMMARY_NANOSECONDS,
)
from ..chunks import Result, run_each, slices
from ..marginals.from_sample import curves_across_gaps, margins_of
from ..marginals.table import Margins, Route
from ..problem.posterior import Posterior
from ..problem.progress import report_stage
from ..problem.request import Request
from ..problem.target import Array
from ..sampling.bins import CUTS, bin_edges, binned, cumulative, median_noise
from ..sampling.thinning import balanced_choice
from ..weights import effective_size

# At the default tolerance. The standard error of a median's level is then 0.0055, half the aim.
USUAL_POINTS = 8192
FEWEST_POINTS = 2048  # However large the model.
# A smoothed marginal this far from its own points, beyond their noise, has smeared a gap between
# modes. The gap is looked for only while the noise is low enough to locate it.
SMEARED, QUIET_ENOUGH = 0.003, 0.02
# Draws follow a stored marginal unless the sample is further from it than the default aim.
CONTRADICTED_OFFSET = 0.01
# Effective points for each draw, so that few draws repeat a point.
POINTS_PER_DRAW = 2.5
CHUNKS_PER_REPORT = 64  # About a third of a second of sorting or binning.


def largest_sample(posterior: Posterior, request: Request) -> int:
    width = posterior.target.dim + len(posterior.scalar_labels)
    return max(min(SAMPLE_ELEMENTS // width, MOST_SAMPLE_POINTS), request.draws, FEWEST_POINTS)


def sample_size(posterior: Posterior, request: Request, cost: float = 0.0) -> int:
    """Twice the draws, to choose from, and enough that sampling noise stays below the aim.

    Half that for a large model, or where a point has a high nominal ``cost``.
    """
    wanted = max(USUAL_POINTS * request.budget_scale, 2 * request.draws)
    if posterior.target.dim > MOST_BALANCED_SCALARS or cost > COSTLY_POINT_SECONDS:
        wanted /= 2
    return min(int(2 ** np.ceil(np.log2(wanted))), largest_sample(posterior, request))


def _by_scalar(posterior: Posterior, points: Array) -> Array:
    """(scalars, points). In chunks, since a large transpose runs out of cache."""
    values = np.empty((len(posterior.scalar_labels), len(points)))
    for rows in slices(len(points), max(4 * SUMMARY_BATCH_ELEMENTS // max(len(values), 1), 64)):
        report_stage("Summarising")
        values[:, rows] = posterior.report(points[rows]).T
    return values


class Sample:
    """Completes ``margins`` from its points, and measures them against it.

    ``offset`` is the sample's distribution function less the stored one, for the scalars ``rows``.
    """

    def __init__(
        self,
        posterior: Posterior,
        points: Array,
        weights: Array | None,
        margins: Margins,
        route: int,
    ) -> None:
        self.points, self.weights, self.margins, self.route = points, weights, margins, route
        self._posterior, count = posterior, len(posterior.scalar_labels)
        self._mass = np.full(len(points), 1 / len(points)) if weights is None else weights
        self._balanced = posterior.smallest_variables(np.ones(count, bool), MOST_BALANCED_SCALARS)
        sizes = [span.stop - span.start for span in posterior.scalar_spans]
        self._sizes, self.sampled = np.repeat(sizes, sizes), np.zeros(count, bool)
        # Sorting the values once then serves the marginals and the counts, and few are binned.
        self._is_large = weights is None and count > MOST_BALANCED_SCALARS
        self._gapped: dict[int, Array] = {}
        self._estimate(np.flatnonzero(~margins.known))
        self.rows = np.flatnonzero(margins.route != Route.CONSTANT)
        self.edges = np.empty((len(self.rows), len(CUTS)))
        self._bins = np.empty((0 if self._is_large else len(self.rows), len(points)), np.uint8)
        self.offset = np.empty(self.edges.shape)
        self._measure(np.arange(len(self.rows)))
        self._release()

    @functools.cached_property
    def _values(self) -> Array:
        values = _by_scalar(self._posterior, self.points)
        if self._is_large:
            self._balanced_values = values[self._balanced]
            self._in_chunks(
                lambda rows: values[rows[0] : rows[-1] + 1].sort(), np.arange(len(values))
            )
        return values

    def _release(self) -> None:
        """The values take as much memory as the points, and are seldom needed again."""
        if self._is_large:
            del self._values

    @property
    def bins(self) -> Array:
        """(rows, points). A large sample computes them afresh each time."""
        if not self._is_large:
            return self._bins
        bins = np.empty((len(self.rows), len(self.points)), np.uint8)
        for part in slices(
            len(self.points), max(16 * SUMMARY_BATCH_ELEMENTS // len(self.sampled), 256)
        ):
            report_stage("Summarising")
            values = _by_scalar(self._posterior, self.points[part])
            bins[:, part] = binned(values[self.rows], self.edges)
        return bins

    def _in_chunks(self, work: Callable[[Array], Result], scalars: Array) -> list[Result]:
        parts = slices(len(scalars), max(SUMMARY_BATCH_ELEMENTS // len(self.points), 8))
        chunks = [scalars[part] for part in parts if scalars.size]
        nanoseconds = SUMMARY_NANOSECONDS * len(scalars) * len(self.points)
        found: list[Result] = []
        for wave in slices(len(chunks), CHUNKS_PER_REPORT):
            report_stage("Summarising")
            found += run_each(work, chunks[wave], nanoseconds)
        return found

    def _estimate(self, scalars: Array) -> None:
        if not scalars.size:
            return
        values, estimated = self._values, Margins.empty(len(scalars))

        def estimate(rows: Array) -> None:
            own = margins_of(
                values[scalars[rows]], self.weights, self.route, is_sorted=self._is_large
            )
            estimated.table.x[rows], estimated.table.slope[rows] = own.table.x, own.table.slope
            estimated.route[rows], estimated.moments[rows] = own.route, own.moments
            estimated.finite_moments[rows] = own.finite_moments

        self._in_chunks(estimate, np.arange(len(scalars)))
        # A profile has seen further into the tails than any sample can.
        profiled = self.margins.known[scalars] & (self.margins.route[scalars] > Route.EXPANSION)
        estimated.finite_moments[profiled] = self.margins.finite_moments[scalars[profiled]]
        estimated.spread = self.margins.spread[scalars]
        self.margins[scalars] = estimated
        self.sampled[scalars] = True

    def _measure(self, which: Array) -> None:
        scalars, every = self.rows[which], self._values
        lumpy = ~self.margins.known[scalars]

        def count(some: Array) -> None:
            if self._is_large:
                below = [every[self.rows[k]].searchsorted(self.edges[k], "right") for k in some]
                self.offset[some] = np.array(below) / len(self.points) - CUTS
            else:
                self._bins[some] = bins = binned(every[self.rows[some]], self.edges[some])
                self.offset[some] = cumulative(bins, self._mass) - CUTS

        def cut_and_count(some: Array) -> None:
            table = self.margins.table[self.rows[some]]
            self.edges[some] = bin_edges(table)
            if (rough := some[~np.isfinite(table.x[:, 0])]).size:
                self.edges[rough] = np.quantile(every[self.rows[rough]], CUTS, 1, method="lower").T
            count(some)

        self._in_chunks(cut_and_count, which)
        self.offset[which[lumpy]] = 0
        smeared = np.abs(self.offset[which]).max(axis=1, initial=0) > SMEARED + self.noise
        for k in which[smeared & self.sampled[scalars] & (self.noise < QUIET_ENOUGH)]:
            values = every[self.rows[k]]
            if (curves := curves_across_gaps(values, self._mass)) is None:
                continue
            self._gapped[self.rows[k]] = curves
            self.edges[k] = np.interp(CUTS, curves[2], curves[0])
            count(np.array([k]))

    def take_over(self, which: Array) -> None:
        """Replaces the stored marginals at positions ``which`` of ``rows`` by the sample's own."""
        if which.size:
            self._estimate(self.rows[which])
            self._measure(which)
            self._release()

    def moved_from(self, earlier: Margins) -> Array:
        """For each of ``rows``, the largest change in its distribution function, if it had one."""
        moved = self.rows[earlier.known[self.rows] & self.margins.known[self.rows]]
        gap = np.zeros(len(self.sampled))
        gap[moved] = self.margins.table[moved].largest_gap(earlier.table[moved])
        return gap[self.rows]

    def curves(self) -> Array:
        curves = self.margins.table.curves()
        for scalar, rows in self._gapped.items():
            curves[scalar] = rows
        return curves

    @property
    def noise(self) -> float:
        """The largest standard error of a distribution function, were the points independent."""
        return median_noise(effective_size(self._mass))

    @property
    def significant_offset(self) -> Array:
        return np.sign(self.offset) * np.maximum(np.abs(self.offset) - self.noise, 0)

    def draws(self, count: int, rng: np.random.Generator) -> Array:
        """They follow the stored marginals, but for any that the sample plainly contradicts."""
        chosen = np.isin(self.rows, self._balanced)
        if self._is_large:
            varies = np.isin(self._balanced, self.rows)
            offset, bins = (
                self.offset[chosen],
                binned(self._balanced_values[varies], self.edges[chosen]),
            )
        else:
            offset, bins = self.offset[chosen], self._bins[chosen]
        apart = np.abs(offset).max(axis=1) > CONTRADICTED_OFFSET + self.noise
        apart |= ~self.margins.known[self.rows[chosen]]
        targets = np.tile(CUTS, (len(bins), 1))
        targets[apart] = cumulative(bins[apart], self._mass)
        # A scale that stands alone matters more than one of its hundred effects.
        emphasis = self._sizes[self.rows[chosen], None] ** -0.5
        return self.points[balanced_choice(bins, targets, self.weights, count, rng, emphasis)]


def wanted_points(request: Request, share: float, margin: float) -> float:
    """Enough points for distinct draws, and a standard error ``margin`` times below the aim."""
    return max((0.5 * margin / request.aim) ** 2, POINTS_PER_DRAW * request.draws) / max(
        share, 1e-4
    )
