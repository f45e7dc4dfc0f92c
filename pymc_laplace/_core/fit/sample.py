"""A sample of joint points: the source of the final draws, and of marginals that have no other."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
from scipy import special

from ..budget import ELEMENT_SECONDS, KEPT_ELEMENTS, SPECIAL_SECONDS
from ..chunks import run_counted, slices
from ..marginals.from_moments import nearly_normal_margins
from ..marginals.from_sample import curves_across_gaps, margins_of
from ..marginals.quantiles import Quantiles
from ..marginals.table import Margins, Route
from ..problem.posterior import Posterior
from ..problem.progress import report_stage
from ..problem.request import Request
from ..problem.scalar_values import ScalarValues
from ..problem.target import Array
from ..sampling.bins import CUTS, bin_edges, binned, cumulative, median_noise
from ..sampling.thinning import balanced_choice
from ..weights import effective_size

MOST_POINTS = 2**19
MOST_BALANCED_SCALARS = 600  # Those whose draws are balanced against their marginals.
COSTLY_POINT_SECONDS = 5e-5  # The usual points then take longer than a small fit.
SUMMARY_ELEMENTS = 2**18  # Of one batch, which then stays in the cache.
# At the default tolerance. The standard error of a median's level is then 0.0055, half the aim.
USUAL_POINTS = 8192
LEAST_SURPLUS = 1.1  # Times the draws. Choosing from fewer gains nothing, and takes a copy.
FEWEST_POINTS = 2048  # However large the model.
# A smoothed marginal this far from its own points, beyond their noise, has smeared a gap between
# modes.
SMEARED = 0.003
QUIET_ENOUGH = 0.02  # With more noise than this, such a gap cannot be located.
# Draws follow a stored marginal unless the sample is further from it than the default aim.
CONTRADICTED_OFFSET = 0.01
CHUNKS_PER_REPORT = 64  # About a third of a second of sorting or binning.


def largest_sample(posterior: Posterior, request: Request) -> int:
    width = posterior.target.dim + len(posterior.scalar_labels)
    return max(min(KEPT_ELEMENTS // width, MOST_POINTS), request.draws, FEWEST_POINTS)


def sample_size(posterior: Posterior, request: Request, cost: float = 0.0) -> int:
    """Twice the draws, to choose from, and enough that sampling noise stays below the aim.

    Half that for a large model, or where a point has a high nominal ``cost``.
    """
    wanted = max(USUAL_POINTS * request.effort, 2 * request.draws)
    is_large = posterior.target.dim > MOST_BALANCED_SCALARS
    if is_large or cost > COSTLY_POINT_SECONDS:
        wanted /= 2
    if is_large and wanted < LEAST_SURPLUS * request.draws:
        return max(request.draws, FEWEST_POINTS)
    return min(int(2 ** np.ceil(np.log2(wanted))), largest_sample(posterior, request))


def scalar_slices(scalars: int, points: int) -> list[slice]:
    """The scalars to summarise at a time: few enough that their values stay in the cache."""
    return slices(scalars, max(SUMMARY_ELEMENTS // points, 8))


class Sample:
    """Completes ``margins`` from its points, and measures them against it.

    ``offset`` is the sample's distribution function less the stored one, for the scalars ``rows``.
    Points that are ``shuffled`` can serve as draws in the order that they have.
    """

    def __init__(
        self,
        posterior: Posterior,
        points: Array,
        weights: Array | None,
        margins: Margins,
        route: int,
        *,
        shuffled: bool = False,
    ) -> None:
        self.points, self.weights, self.margins, self.route = points, weights, margins, route
        self.posterior, count = posterior, len(posterior.scalar_labels)
        self._is_shuffled = shuffled
        self._mass = np.full(len(points), 1 / len(points)) if weights is None else weights
        self._balanced = posterior.smallest_variables(np.ones(count, bool), MOST_BALANCED_SCALARS)
        sizes = [span.stop - span.start for span in posterior.scalar_spans]
        self._sizes, self.sampled = np.repeat(sizes, sizes), np.zeros(count, bool)
        # Sorting the values once then serves the marginals and the counts, and few are binned.
        self._is_large = weights is None and count > MOST_BALANCED_SCALARS
        self._gapped: dict[int, Array] = {}
        self._edges, self._offset = np.zeros((2, count, len(CUTS)))
        self._bins = np.empty((0 if self._is_large else count, len(points)), np.uint8)
        # Rows are written in place, and other margins may share the table.
        margins.table = margins.table[np.arange(count)]
        if self._is_large and route == Route.NESTED and posterior.copies:
            self._describe_nearly_normal(posterior.copies.sources)
        self._summarise(np.flatnonzero(~self.sampled), ~margins.known)
        self.rows = np.flatnonzero(margins.route != Route.CONSTANT)

    @property
    def edges(self) -> Array:
        return self._edges[self.rows]

    @property
    def offset(self) -> Array:
        return self._offset[self.rows]

    @functools.cached_property
    def _values(self) -> ScalarValues:
        return ScalarValues(self.posterior, self.points)

    @property
    def bins(self) -> Array:
        """(rows, points). A large sample computes them afresh each time."""
        return self.bins_of(self.points) if self._is_large else self._bins[self.rows]

    def bins_of(self, points: Array) -> Array:
        """(rows, points), for any points."""
        values, rows = ScalarValues(self.posterior, points), self.rows
        parts = scalar_slices(len(rows), len(points))

        def work(part: slice) -> Array:
            return binned(values[rows[part]], self._edges[rows[part]])

        return np.concatenate(run_counted(work, parts, ELEMENT_SECONDS * len(rows) * len(points)))

    def _in_chunks(self, work: Callable[[Array], None], scalars: Array) -> None:
        parts = scalar_slices(len(scalars), len(self.points))
        chunks = [scalars[part] for part in parts if scalars.size]
        # Weights need an indirect sort, and a pass for each distribution function.
        each = len(self.points) * (ELEMENT_SECONDS if self.weights is None else SPECIAL_SECONDS)
        for wave in slices(len(chunks), CHUNKS_PER_REPORT):
            report_stage("Summarising")
            run_counted(work, chunks[wave], each * sum(map(len, chunks[wave])))

    def _describe_nearly_normal(self, sources: Array) -> None:
        """Of the scalars that are coordinates, which have no atoms."""
        columns, found = nearly_normal_margins(self.points, self.route)
        is_wanted = np.isin(sources, columns) & ~self.margins.known
        scalars = np.flatnonzero(is_wanted)
        self._store(scalars, found[np.searchsorted(columns, sources[scalars])])
        mean, sd, skewness, _ = self.margins.moments[scalars].T
        self._edges[scalars] = Quantiles.skewed_at(mean, sd, skewness, special.ndtri(CUTS))[0]

    def _store(self, scalars: Array, own: Margins) -> None:
        margins, table = self.margins, self.margins.table
        # A profile has seen further into the tails than any sample can.
        profiled = np.isfinite(table.x[scalars, 0]) & (margins.route[scalars] > Route.EXPANSION)
        margins.finite_moments[scalars[~profiled]] = own.finite_moments[~profiled]
        table.x[scalars], table.slope[scalars] = own.table.x, own.table.slope
        margins.route[scalars], margins.moments[scalars] = own.route, own.moments
        self.sampled[scalars] = True

    def _summarise(self, scalars: Array, is_wanted: Array) -> None:
        """Measures ``scalars``, after estimating the marginals of those that are wanted."""
        report_stage("Summarising")
        every, margins = self._values, self.margins

        def work(some: Array) -> None:
            values = every[some]
            if self._is_large:
                values.sort()
            if (wanted := is_wanted[some]).any():
                own = values if wanted.all() else values[wanted]
                found = margins_of(own, self.weights, self.route, is_sorted=self._is_large)
                self._store(some[wanted], found)
            if (varies := margins.route[some] != Route.CONSTANT).any():
                self._measure(some[varies], values if varies.all() else values[varies])

        self._in_chunks(work, scalars)
        if self.noise < QUIET_ENOUGH:
            is_smeared = np.abs(self._offset[scalars]).max(axis=1) > SMEARED + self.noise
            for scalar in scalars[is_smeared & self.sampled[scalars]]:
                self._look_for_gaps(scalar)
        if self._is_large:  # The values may take as much memory as the points.
            self._balanced_values = every[self._balanced]
            del self._values

    def _measure(self, scalars: Array, values: Array) -> None:
        table = self.margins.table[scalars]
        self._edges[scalars] = bin_edges(table)
        if (is_lumpy := ~np.isfinite(table.x[:, 0])).any():
            edges = np.quantile(values[is_lumpy], CUTS, axis=1, method="lower")
            self._edges[scalars[is_lumpy]] = edges.T
        self._count(scalars, values)
        self._offset[scalars[is_lumpy]] = 0

    def _count(self, scalars: Array, values: Array) -> None:
        edges = self._edges[scalars]
        if self._is_large:
            below = [row.searchsorted(own, "right") for row, own in zip(values, edges, strict=True)]
            self._offset[scalars] = np.array(below) / len(self.points) - CUTS
        else:
            self._bins[scalars] = bins = binned(values, edges)
            self._offset[scalars] = cumulative(bins, self._mass) - CUTS

    def _look_for_gaps(self, scalar: int) -> None:
        alone = np.array([scalar])
        values = np.sort(self._values[alone]) if self._is_large else self._values[alone]
        if (curves := curves_across_gaps(values[0], self._mass)) is not None:
            self._gapped[scalar] = curves
            self._edges[scalar] = np.interp(CUTS, curves[2], curves[0])
            self._count(alone, values)

    def take_over(self, which: Array) -> None:
        """Replaces the stored marginals at positions ``which`` of ``rows`` by the sample's own."""
        if which.size:
            self._summarise(self.rows[which], np.ones(len(self.sampled), bool))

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

    @property
    def diverging(self) -> Array:
        """Whether each point ended a divergent transition."""
        return np.zeros(len(self.points), bool)

    def choose(self, count: int, rng: np.random.Generator) -> Array | slice:
        """Draws that follow the stored marginals, unless the sample plainly contradicts one."""
        if self._is_shuffled and count == len(self.points):
            return slice(None)
        chosen = np.isin(self.rows, self._balanced)
        if self._is_large:
            varies = np.isin(self._balanced, self.rows)
            offset, bins = (
                self.offset[chosen],
                binned(self._balanced_values[varies], self.edges[chosen]),
            )
        else:
            offset, bins = self.offset[chosen], self._bins[self.rows[chosen]]
        apart = np.abs(offset).max(axis=1) > CONTRADICTED_OFFSET + self.noise
        apart |= ~self.margins.known[self.rows[chosen]]
        targets = np.tile(CUTS, (len(bins), 1))
        targets[apart] = cumulative(bins[apart], self._mass)
        # A scale that stands alone matters more than one of its hundred effects.
        emphasis = self._sizes[self.rows[chosen], None] ** -0.5
        return balanced_choice(bins, targets, self.weights, count, rng, emphasis)
