"""A sample with the estimated error of each of its scalars."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..marginals.table import Margins, Route
from ..problem.findings import Findings
from ..problem.posterior import Posterior
from ..problem.request import Request
from ..problem.target import Array
from ..sampling.bins import CUTS, chance_multiplier, cumulative, standard_errors
from ..weights import Weights
from .check import Check
from .estimate import Estimate
from .sample import (
    Sample,
)


@dataclass(frozen=True)
class Assessed:
    """A pool with its estimated errors, for the pool's ``rows``."""

    sample: Sample
    error: Array
    gap: Array
    noise: Array
    weights: Weights

    @classmethod
    def by_check(cls, sample: Sample, check: Check) -> Assessed:
        """The worse of the error of the draws and of the stored marginal."""
        error = np.maximum(check.error(), check.error(sample.significant_offset))
        error = np.where(sample.sampled[sample.rows], np.hypot(error, 0.9 * sample.noise), error)
        return cls(
            sample, error, np.abs(check.gap).max(axis=1), check.noise.max(axis=1), check.weights
        )

    @classmethod
    def reweighted(
        cls, posterior: Posterior, points: Array, log_weights: Array, earlier: Margins
    ) -> Assessed:
        """Corrects everything by importance weights. Marginals that were right already are kept."""
        weights = Weights.of(log_weights)
        keep = weights.smoothed > 1e-6 / len(points)
        mass = weights.smoothed[keep] / weights.smoothed[keep].sum()
        margins = earlier[np.arange(len(earlier.route))]
        sampled = np.isin(margins.route, (Route.DRAWS, Route.NESTED, Route.QUADRATURE))
        margins.table.x[sampled] = np.nan
        sample = Sample(posterior, points[keep], mass, margins, Route.IMPORTANCE)
        sample.take_over(
            np.flatnonzero(
                ~sampled[sample.rows] & (np.abs(sample.offset).max(axis=1) > 1.2 * sample.noise)
            )
        )
        moved = sample.rows[earlier.known[sample.rows] & margins.known[sample.rows]]
        gap = np.zeros(len(sampled))
        gap[moved] = margins.table[moved].largest_gap(earlier.table[moved])
        noise = weights.doubt * standard_errors(sample.bins, mass, CUTS).max(axis=1)
        noise = np.maximum(noise, 0.5 / np.sqrt(max(weights.size, 1)) * (weights.size < 100))
        smoothing = np.abs(cumulative(sample.bins, weights.raw[keep] - mass)).max(axis=1)
        luck = max(1.5, 0.65 * chance_multiplier(len(sample.rows)))
        error = np.hypot(luck * noise + smoothing, np.abs(sample.offset).max(axis=1)).clip(max=1)
        return cls(sample, error, gap[sample.rows], noise, weights)

    @property
    def worst(self) -> float:
        return float(self.error.max(initial=0))

    @property
    def is_sound(self) -> bool:
        """Whether enough weighted points count for a repair to mean anything."""
        return self.weights.size > 100

    def at_least(self, error: Array | float) -> Assessed:
        bounded = np.fmax(self.error, error).clip(max=1)
        return Assessed(self.sample, bounded, self.gap, self.noise, self.weights)

    def estimate(self, request: Request, findings: Findings, rng: np.random.Generator) -> Estimate:
        request.progress("Drawing")
        columns = np.zeros((3, len(self.sample.sampled)))
        columns[:, self.sample.rows] = self.error, self.gap, self.noise
        return Estimate(
            draws=self.sample.draws(request.draws, rng),
            margins=self.sample.margins,
            curves=self.sample.curves(),
            cdf_error=columns[0],
            importance_gap=columns[1],
            importance_noise=columns[2],
            log_evidence=self.weights.log_mean,
            log_evidence_error=self.weights.log_mean_error,
            effective_share=self.weights.share,
            pareto_k=self.weights.pareto_k,
            findings=findings,
        )
