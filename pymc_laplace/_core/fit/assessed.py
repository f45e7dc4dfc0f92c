"""A sample with the estimated error of each of its scalars.

Thresholds marked "calibrated" are those under which ``benchmarks/calibration.py`` gives the rates
in docs/benchmarks.md.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..marginals.table import Margins, Route
from ..problem.findings import Finding
from ..problem.posterior import Posterior
from ..problem.target import Array
from ..sampling.bins import CUTS, cumulative, lucky_multiplier, median_noise, standard_errors
from ..weights import Weights
from .check import Check
from .estimate import Estimate
from .sample import Sample

# The largest gap of an empirical distribution function averages 0.87 / √n (Kolmogorov), which is
# 1.74 standard errors of its median. Stratifying and smoothing leave about half of that.
SAMPLED_GAP = 0.9
# Fewer effective points than this say nothing reliable (calibrated).
FEWEST_EFFECTIVE = 100
# A point with less than this share of the average weight is dropped.
NEGLIGIBLE_WEIGHT = 1e-6
# An analytic marginal gives way to the weighted sample's once they are so many standard errors
# apart. It is low, since a needless swap costs only smoothness (calibrated).
CONTRADICTED = 1.2
LEAST_LUCK = 1.5  # For ``lucky_multiplier``. Smoothing makes it less than for chains (calibrated).


@dataclass(frozen=True)
class SampleStatistics:
    """How much a sample is worth, and what it says of the evidence, however it was made."""

    effective_size: float
    effective_share: float
    pareto_k: float
    log_evidence: float
    log_evidence_error: float

    @classmethod
    def of(cls, weights: Weights) -> SampleStatistics:
        return cls(
            weights.size, weights.share, weights.pareto_k, weights.log_mean, weights.log_mean_error
        )


@dataclass(frozen=True)
class Assessed:
    """For each of the sample's ``rows``: the estimated CDF ``error``, and the measured ``gap`` and
    its ``noise`` that are the evidence for it."""

    sample: Sample
    error: Array
    gap: Array
    noise: Array
    statistics: SampleStatistics
    is_repaired: bool = False
    findings: Sequence[Finding] = ()  # Those of the repair.
    impossible: float = 0.0  # The share of its points seen outside the support.

    def __post_init__(self) -> None:
        # An error that could not be estimated is the largest that there can be.
        object.__setattr__(self, "error", np.nan_to_num(self.error, nan=1.0).clip(max=1))

    @classmethod
    def by_check(cls, sample: Sample, check: Check) -> Assessed:
        """The worse of the error of the draws and of the stored marginal."""
        error = np.maximum(check.error(), check.error(sample.significant_offset))
        with_own_noise = np.hypot(error, SAMPLED_GAP * sample.noise)
        return cls(
            sample,
            np.where(sample.sampled[sample.rows], with_own_noise, error),
            np.abs(check.gap).max(axis=1),
            check.noise.max(axis=1),
            SampleStatistics.of(check.weights),
        )

    @classmethod
    def reweighted(
        cls, posterior: Posterior, points: Array, log_weights: Array, earlier: Margins
    ) -> Assessed:
        """Corrects everything by importance weights. Marginals that were right already are kept.

        The error is the sampling noise, plus the bias that Pareto smoothing has brought in.
        """
        weights = Weights.of(log_weights)
        keep = weights.smoothed > NEGLIGIBLE_WEIGHT / len(points)
        mass = weights.smoothed[keep] / weights.smoothed[keep].sum()
        margins = earlier[np.arange(len(earlier.route))]
        sampled = np.isin(margins.route, (Route.DRAWS, Route.NESTED, Route.QUADRATURE))
        margins.table.x[sampled] = np.nan
        sample = Sample(posterior, points[keep], mass, margins, Route.IMPORTANCE)
        contradicted = np.abs(sample.offset).max(axis=1) > CONTRADICTED * sample.noise
        sample.take_over(np.flatnonzero(contradicted & ~sampled[sample.rows]))

        bins = sample.bins
        noise = weights.doubt * standard_errors(bins, mass, CUTS).max(axis=1)
        if weights.size < FEWEST_EFFECTIVE:
            noise = np.maximum(noise, median_noise(weights.size))
        smoothing = np.abs(cumulative(bins, weights.raw[keep] - mass)).max(axis=1)
        luck = lucky_multiplier(len(sample.rows), LEAST_LUCK)
        error = np.hypot(luck * noise + smoothing, np.abs(sample.offset).max(axis=1)).clip(max=1)
        gap, statistics = sample.moved_from(earlier), SampleStatistics.of(weights)
        return cls(sample, error, gap, noise, statistics, is_repaired=True)

    @property
    def worst(self) -> float:
        return float(self.error.max(initial=0))

    @property
    def is_sound(self) -> bool:
        """Whether enough points count for the estimated error to mean anything."""
        return self.statistics.effective_size > FEWEST_EFFECTIVE

    def at_least(self, error: Array | float) -> Assessed:
        """An array may hold NaN for the scalars that it does not concern. One NaN concerns all."""
        larger = np.fmax if np.ndim(error) else np.maximum
        return dataclasses.replace(self, error=larger(self.error, error))

    def beside(self, other: Assessed) -> Assessed:
        """Where the two marginals differ by more than the other's error, the rest is this one's."""
        unexplained = np.zeros(len(self.sample.sampled))
        unexplained[other.sample.rows] = other.sample.moved_from(self.sample.margins) - other.error
        return self.at_least(unexplained[self.sample.rows])

    def with_evidence_of(self, other: Assessed) -> Assessed:
        """If that is sound."""
        if not other.is_sound:
            return self
        evidence, error = other.statistics.log_evidence, other.statistics.log_evidence_error
        joined = dataclasses.replace(
            self.statistics, log_evidence=evidence, log_evidence_error=error
        )
        return dataclasses.replace(self, statistics=joined)

    def estimate(self, draws: Array, findings: list[Finding]) -> Estimate:
        columns = np.zeros((3, len(self.sample.sampled)))
        columns[:, self.sample.rows] = self.error, self.gap, self.noise
        return Estimate(
            draws=draws,
            margins=self.sample.margins,
            curves=self.sample.curves(),
            cdf_error=columns[0],
            importance_gap=columns[1],
            importance_noise=columns[2],
            log_evidence=self.statistics.log_evidence,
            log_evidence_error=self.statistics.log_evidence_error,
            effective_share=self.statistics.effective_share,
            pareto_k=self.statistics.pareto_k,
            findings=[*findings, *self.findings],
        )
