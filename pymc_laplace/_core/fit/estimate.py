"""What a fit hands back."""

from __future__ import annotations

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..marginals.from_sample import margins_of
from ..marginals.table import Margins, Route
from ..marginals.tail_index import ORDERS
from ..problem.findings import Finding, Kind, failures
from ..problem.posterior import Posterior
from ..problem.target import Array
from .assessed import Assessed, InnerIntegral, SampleStatistics

OF_MODES = (Kind.SEVERAL_MODES, Kind.LABEL_SWITCHING)


@dataclasses.dataclass(frozen=True)
class Estimate:
    draws: Array  # (draws, dim): in the order of their chains, or else at random.
    margins: Margins  # Of the reported scalars, as are the four arrays below.
    curves: Array  # (scalars, 3, nodes): x, pdf and cdf, which may be on a grid of their own.
    cdf_error: Array
    importance_gap: Array
    importance_noise: Array
    findings: Sequence[Finding]
    source: Assessed  # The weighted sample behind all this.
    diverging: Array  # Whether each draw ended a divergent transition.
    log_density: Array | None = None  # At the draws, if that was cheap enough to compute.
    method: str = ""  # The name of the one that gave it.
    work: float = 0.0  # The nominal seconds of all that were tried.

    @classmethod
    def of(cls, assessed: Assessed, chosen: Array | slice) -> Estimate:
        """With the sample's ``chosen`` points as its draws."""
        sample = assessed.sample
        return cls(
            draws=sample.points[chosen],
            findings=assessed.findings,
            source=assessed,
            diverging=sample.diverging[chosen],
            **_columns(assessed),
        )

    def describing(self, posterior: Posterior) -> Estimate:
        """The same sample and check, for other scalars. The density is not evaluated again."""
        assert self.source.reassess is not None
        assessed = self.source.reassess(posterior)
        assessed = dataclasses.replace(assessed.at_least(self.source.unseen), rays=self.source.rays)
        return dataclasses.replace(self, **_columns(assessed))

    def inherited_by(self, values: Array) -> Estimate:
        """For scalars too many to check, with these ``values`` at the draws. They have no density,
        and the largest error of what was checked."""
        margins = margins_of(np.ascontiguousarray(values.T), None, Route.DRAWS, densities=False)
        unknown = np.full(values.shape[1], np.nan)
        return dataclasses.replace(
            self,
            margins=margins,
            curves=np.empty((len(unknown), 3, 0)),
            cdf_error=np.full(len(unknown), self.worst),
            importance_gap=unknown,
            importance_noise=unknown,
        )

    def __getitem__(self, rows: Array) -> Estimate:
        """For some of its scalars."""
        names = ("margins", "curves", "cdf_error", "importance_gap", "importance_noise")
        return dataclasses.replace(self, **{name: getattr(self, name)[rows] for name in names})

    def correlations(self, values_at: Callable[[Array], Array]) -> Array:
        """Of some scalars, by the whole weighted sample."""
        sample = self.source.sample
        covariance = np.atleast_2d(np.cov(values_at(sample.points).T, aweights=sample.weights))
        return covariance / np.sqrt(np.outer(*2 * [np.diag(covariance)]))

    @property
    def statistics(self) -> SampleStatistics:
        return self.source.statistics

    @property
    def inner(self) -> InnerIntegral:
        return self.source.inner

    @property
    def latent(self) -> Array:
        return self.inner.latent

    @property
    def by_chains(self) -> bool:
        return self.source.sample.route == Route.CHAINS

    @property
    def has_several_modes(self) -> bool:
        return any(finding.kind in OF_MODES for finding in self.findings)

    @property
    def is_cut_short(self) -> bool:
        return any(finding.kind is Kind.STOPPED_IN_TIME for finding in self.findings)

    @property
    def failures(self) -> list[Finding]:
        return failures(self.findings)

    @property
    def worst(self) -> float:
        return float(self.cdf_error.max(initial=0))


def _columns(assessed: Assessed) -> dict[str, Any]:
    sample = assessed.sample
    error, gap, noise = columns = np.zeros((3, len(sample.sampled)))
    columns[:, sample.rows] = assessed.error, assessed.gap, assessed.noise
    if assessed.rays:
        found = assessed.rays.finite_moments(sample.posterior.report, sample.margins.moments[:, 1])
        found[sample.posterior.light_tailed] = len(ORDERS)
        np.minimum(sample.margins.finite_moments, found, out=sample.margins.finite_moments)
    described = {"margins": sample.margins, "curves": sample.curves()}
    return described | {"cdf_error": error, "importance_gap": gap, "importance_noise": noise}
