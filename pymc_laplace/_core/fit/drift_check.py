"""Applies the drift check to the scalars of a nested sample, and to the log-density's terms.

A few draws settle most fits. But a few of them move very far, as on an exponential wall, and among
thousands of scalars some then stand out by chance. So errors that would decide the verdict are
measured again, on more draws that are all new.
"""

from __future__ import annotations

import functools

import numpy as np

from ..budget import CACHED_ELEMENTS, LOOK_SECONDS
from ..chunks import run_counted, slices
from ..nested.draws.conditional import Conditional
from ..nested.draws.drift import Drift, moved_draws, scalar_drift
from ..problem.posterior import Posterior
from ..problem.progress import report_stage
from ..problem.request import Request
from ..problem.scalar_values import ScalarValues
from ..problem.target import Array
from ..sampling.bins import chance_multiplier
from .candidates import FIRST_GOAL
from .dependence import edges_of, term_values
from .sample import Sample

FEWEST_MOVED = 128  # Draws. They give a typical move to a tenth.
MOST_MOVED = 512
SECOND_LOOK = 8  # Times as many, which leaves a third of the noise.
SCALAR_SECONDS = 2e-7  # Reporting one scalar twice, and regressing its move.

Moved = tuple[Array, Array]  # Draws before and after their moves.


class DriftCheck:
    def __init__(
        self, conditional: Conditional, outer: Array, request: Request, rng: np.random.Generator
    ) -> None:
        self._conditional, self._outer, self._request, self._rng = conditional, outer, request, rng
        inner = conditional.inner
        cost = inner.target.cost.gradient + 3 * conditional.cost + SCALAR_SECONDS * inner.dim
        self._count = int(np.clip(LOOK_SECONDS * request.effort / cost, FEWEST_MOVED, MOST_MOVED))
        self._first = self._move(outer[: self._count])
        self.impossible = 1 - len(self._first[0]) / self._count  # The share outside the support.

    def _move(self, outer: Array) -> Moved:
        report_stage("Checking")
        share = len(outer) / len(self._outer)
        before, after, moves = moved_draws(self._conditional, outer, share, self._rng)
        possible = ~np.isnan(moves[:, 0])
        return (before, after) if possible.all() else (before[possible], after[possible])

    @functools.cached_property
    def _second(self) -> Moved:
        return self._move(self._outer[-SECOND_LOOK * self._count :])

    def _is_undecided(self, errors: Array) -> bool:
        """Unless most are wrong, whatever the noise."""
        tolerance = self._request.tolerance
        return bool(errors.max() > FIRST_GOAL * tolerance and np.median(errors) < tolerance)

    def _errors(self, sample: Sample, which: Array, moved: Moved) -> Array:
        start, end = (ScalarValues(sample.posterior, x) for x in moved)
        rows, edges, count = sample.rows[which], sample.edges[which], len(moved[0])

        def of_part(part: slice) -> tuple[Array, ...]:
            return scalar_drift(start[rows[part]], end[rows[part]], edges[part], len(rows))

        parts = slices(len(rows), CACHED_ELEMENTS // max(count, 1))
        found = run_counted(of_part, parts, SCALAR_SECONDS * len(rows) * count)
        gap, noise, growth = map(np.concatenate, zip(*found, strict=True))
        return Drift(gap, noise, growth).error(chance_multiplier(len(rows)))

    def error(self, sample: Sample) -> Array:
        """Of each of the sample's ``rows``."""
        errors = self._errors(sample, np.arange(len(sample.rows)), self._first)
        if errors.size and self._is_undecided(errors):
            again = np.flatnonzero(errors > self._request.aim)
            errors[again] = self._errors(sample, again, self._second)
        return errors + self.impossible

    def joint_error(self, posterior: Posterior) -> float:
        """The largest error beyond noise of the distribution function of a term, or of a latent
        variable's total, in which the small errors of many effects add up."""
        inner = self._conditional.inner

        def values(points: Array) -> Array:
            totals = [points[:, inner.latent[span]].sum(axis=1) for span in inner.spans]
            return np.vstack([term_values(posterior, points), *totals])

        def errors_of(moved: Moved) -> Array:
            before, after = map(values, moved)
            drift = Drift(*scalar_drift(before, after, edges_of(before), len(before)))
            return drift.excess(chance_multiplier(len(before)))

        errors = errors_of(self._first)
        return float((errors_of(self._second) if self._is_undecided(errors) else errors).max())
