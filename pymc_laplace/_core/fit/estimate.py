"""What a fit hands back."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ..marginals.table import Margins
from ..problem.findings import Finding
from ..problem.target import Array


@dataclass
class Estimate:
    draws: Array  # (draws, dim), in random order.
    margins: Margins  # Of the reported scalars, as are the four arrays below.
    curves: Array  # (scalars, 3, nodes): x, pdf and cdf, which may be on a grid of their own.
    cdf_error: Array
    importance_gap: Array
    importance_noise: Array
    log_evidence: float
    log_evidence_error: float
    effective_share: float
    pareto_k: float
    findings: list[Finding]
    latent: Array = field(default_factory=lambda: np.zeros(0, int))  # Coordinates integrated out.
    log_density: Array | None = None  # At the draws, if that was cheap enough to compute.
    inner_step: str = "none"
    inner_error: float = 0.0  # What theory says the inner step may cost a distribution function.
    epsilon: float = float("nan")  # Shun and McCullagh's term, where it was used.

    @property
    def by_quadrature(self) -> bool:
        return self.inner_step == "quadrature"

    @property
    def worst(self) -> float:
        return float(self.cdf_error.max(initial=0))
