"""A sample with the estimated error of each of its scalars.

Thresholds marked "calibrated" are those under which ``benchmarks/calibration.py`` gives the rates
in docs/benchmarks.md.
"""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ..marginals.table import Margins, Route
from ..marginals.tail_index import Rays
from ..problem.findings import Finding, Kind, method_failure
from ..problem.posterior import Posterior
from ..problem.target import Array
from ..sampling.bins import CUTS, cumulative, median_noise, standard_errors, typical_multiplier
from ..weights import Weights
from .check import Check
from .sample import Sample

# The largest gap of an empirical distribution function averages 0.87 / √n (Kolmogorov), which is
# 1.74 standard errors of its median. Stratifying and smoothing leave about half of that.
SAMPLED_GAP = 0.9
# Nats of log evidence for a unit of CDF error: a tilt of the log-density by one nat an sd moves a
# normal distribution function by 0.4.
EVIDENCE_PER_CDF_ERROR = 2.5
# Fewer effective points than this say nothing reliable (calibrated).
FEWEST_EFFECTIVE = 100
# A point with less than this share of the average weight is dropped.
NEGLIGIBLE_WEIGHT = 1e-6
# An analytic marginal gives way to the weighted sample's once they are so many standard errors
# apart. It is low, since a needless swap costs only smoothness (calibrated).
CONTRADICTED = 1.2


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
class InnerIntegral:
    """Which coordinates were integrated out, and how."""

    latent: Array = dataclasses.field(default_factory=lambda: np.zeros(0, int))
    step: str = "none"
    error: float = 0.0  # What theory says the step may cost a distribution function.
    epsilon: float = np.nan  # Shun and McCullagh's term, where it was used.

    @property
    def by_quadrature(self) -> bool:
        return self.step == "quadrature"


@dataclass(frozen=True)
class Assessed:
    """For each of the sample's ``rows``: the estimated CDF ``error``, and the measured ``gap`` and
    its ``noise`` that are the evidence for it."""

    sample: Sample
    error: Array
    gap: Array
    noise: Array
    statistics: SampleStatistics
    is_corrected: bool = False  # By weights or by Metropolis's rule, towards the true density.
    findings: Sequence[Finding] = ()
    inner: InnerIntegral = dataclasses.field(default_factory=InnerIntegral)
    has_impossible_points: bool = False  # As far as its check has seen.
    unseen: float = 0.0  # The share of the mass that it may lack. It counts in ``error``.
    # An error that its check could not rule out. That is a reason for more work, but not to warn.
    unresolved: float = 0.0
    rays: Rays | None = None  # What a nested approximation has seen of the remote tails.
    # The same points, weights and check, for other scalars.
    reassess: Callable[[Posterior], Assessed] | None = None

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
            has_impossible_points=not np.isfinite(check.log_target).all(),
        )

    @classmethod
    def unchecked(cls, sample: Sample) -> Assessed:
        def reassess(posterior: Posterior) -> Assessed:
            empty = Margins.empty(len(posterior.scalar_labels))
            return cls.unchecked(Sample(posterior, sample.points, None, empty, sample.route))

        unknown = np.full(len(sample.rows), np.nan)
        statistics = SampleStatistics(0.0, np.nan, np.nan, np.nan, np.inf)
        findings = [method_failure(Kind.UNCHECKED)]
        return cls(
            sample,
            unknown,
            unknown,
            unknown,
            statistics,
            findings=findings,
            unseen=1.0,
            reassess=reassess,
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
        noise = weights.inflation * standard_errors(bins, mass, CUTS).max(axis=1)
        if weights.size < FEWEST_EFFECTIVE:
            noise = np.maximum(noise, median_noise(weights.size))
        smoothing = np.abs(cumulative(bins, weights.raw[keep] - mass)).max(axis=1)
        typical = typical_multiplier(len(sample.rows)) * noise
        error = np.hypot(typical + smoothing, np.abs(sample.offset).max(axis=1)).clip(max=1)
        gap, statistics = sample.moved_from(earlier), SampleStatistics.of(weights)
        return cls(sample, error, gap, noise, statistics, is_corrected=True)

    @property
    def worst(self) -> float:
        return float(self.error.max(initial=0))

    @property
    def bound(self) -> float:
        """The largest error that is plausible."""
        return max(self.worst, self.unresolved)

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

    def lacking(self, share: float) -> Assessed:
        """It may have left out this share of the mass, which could move any scalar."""
        return dataclasses.replace(self.at_least(share), unseen=max(self.unseen, share))

    def with_evidence(self, value: float, error: float) -> Assessed:
        statistics = dataclasses.replace(
            self.statistics, log_evidence=value, log_evidence_error=error
        )
        return dataclasses.replace(self, statistics=statistics)
