"""Repairs any fit with one mode by Markov chains that start from its draws.

A nested fit's chains move in its own coordinates, where there is no funnel. If those mix slowly, as
when the effects are far from what the inner step made of them, all coordinates move together.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from ...budget import CHAINS_SECONDS, URGENCY
from ...chains.blocked import BlockedKernel
from ...chains.joint import JointKernel
from ...chains.kernel import Kernel
from ...chains.sampler import chain_count
from ...problem.errors import NoAnswerError
from ...problem.findings import failures
from ...problem.request import NEARLY_UNRELIABLE
from ...weights import HEAVY_WEIGHTS
from ..approximation import Approximation
from ..assessed import Assessed
from ..check import Check
from ..direct import DirectApproximation
from ..from_chains import (
    can_afford_chains,
    chains_seconds,
    sample_by_chains,
    typical_chains_seconds,
    usable_starts,
)
from ..nested import NestedApproximation

# Drift cannot see the mass that heavy weights point to, so cheap chains look for it from this
# share of the tolerance.
DOUBTFUL_WHEN_BLIND = 0.5


@dataclass(frozen=True)
class MarkovChains:
    approximation: DirectApproximation | NestedApproximation
    before: Assessed

    @classmethod
    def if_needed(
        cls, approximation: Approximation, before: Assessed, check: Check
    ) -> MarkovChains | None:
        is_unimodal = isinstance(approximation, DirectApproximation) and (
            len(approximation.modes.all) == 1
            and all(trough.is_negligible for trough in approximation.coordinates.troughs)
        )
        if not (is_unimodal or isinstance(approximation, NestedApproximation)):
            return None
        request, target = approximation.request, approximation.posterior.target
        if before.worst > request.tolerance:
            is_worthwhile = can_afford_chains(target, request)
        else:
            is_cheap = typical_chains_seconds(target) < CHAINS_SECONDS * request.budget_scale
            is_blind = before.statistics.pareto_k > HEAVY_WEIGHTS
            share = DOUBTFUL_WHEN_BLIND if is_blind else NEARLY_UNRELIABLE
            is_worthwhile = is_cheap and before.worst > share * request.tolerance
        if not is_worthwhile:
            return None
        return cls(approximation, before)  # type: ignore[arg-type]

    def is_better(self, repaired: Assessed) -> bool:
        return repaired.worst < self.before.worst

    def _kernels(self, rng: np.random.Generator) -> Iterator[Kernel]:
        approximation, target = self.approximation, self.approximation.posterior.target
        count, sample = chain_count(target), self.before.sample
        # By weight where the weights are sound, and evenly where they would repeat a few points.
        weights = sample.weights if self.before.is_sound else None
        points = sample.points[rng.choice(len(sample.points), 2 * count, p=weights)]
        if isinstance(approximation, NestedApproximation):
            design, outer = approximation.nesting.design, approximation.nesting.inner.outer
            yield BlockedKernel(design, approximation.conditional, points[:count, outer], rng)
        if (starts := usable_starts(target, points, count)) is not None:
            yield JointKernel(target, starts)

    def run(self, rng: np.random.Generator) -> Assessed | None:
        """Raises if no chains mix, and the fit is unreliable without them."""
        posterior, request = self.approximation.posterior, self.approximation.request
        is_urgent, failed = self.before.worst > request.tolerance, []
        best: Assessed | None = None
        for kernel in self._kernels(rng):
            seconds = chains_seconds(request) / (1 if is_urgent else URGENCY)
            seconds /= 2 if isinstance(kernel, BlockedKernel) else 1
            found = sample_by_chains(kernel, posterior, request, seconds, rng)
            if not (failed := failures(found.findings)) and (not best or found.worst < best.worst):
                best = found
            if not is_urgent or (best and best.worst <= request.tolerance):
                break
        if best is None and failed and is_urgent:
            raise NoAnswerError(*failed)
        return best and best.with_evidence_of(self.before)
