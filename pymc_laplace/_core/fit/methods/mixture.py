"""A posterior in parts, answered as a mixture of each one's own fit.

``p(x | y) = Σ Zₖ pₖ(x | y) / Σ Zₖ``, where pₖ is the posterior in part k and Zₖ its evidence.
The parts are modes that deep valleys divide, or the states of a few indicators. Each fit has a
schedule of its own, so this reaches as many dimensions as one part does. Parts that are
mirror images of one another share one fit.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import ClassVar

import numpy as np
from scipy import special

from ...budget import STEP_SECONDS
from ...marginals.table import Margins, Route
from ...modes.symmetry import Cell
from ...problem.errors import NoAnswerError
from ...problem.findings import Finding, Kind, Severity, failures, note
from ...problem.posterior import JointDensity, Posterior
from ...problem.request import Request
from ...problem.target import Array
from ..analysis import Analysis
from ..assessed import SAMPLED_GAP, Assessed
from ..estimate import OF_MODES, Estimate
from ..sample import Sample
from .laplace import AFTER_DESIGN, MIXTURES, DirectLaplace, NestedLaplace
from .method import Method

MOST_COMPONENTS = 24  # Each costs a fit.
SPARE_DRAWS = 2  # Each fit makes this many times the draws, so that there are some to choose from.
FEWEST_DRAWS = 4000  # The marginals come from these, however few draws are returned.
OF_A_PART = ("target", "start", "condition", "terms", "states")


def _pooled(
    posterior: Posterior, parts: Sequence[Estimate], weights: Array, cell: Cell | None
) -> Assessed:
    """An error δₖ in a log evidence moves a distribution function by at most wₖ (1 - wₖ) δₖ."""
    points = np.vstack([part.draws for part in parts])
    if cell:
        points = cell.symmetry.scattered(points, np.random.default_rng(0))
    mass = np.repeat(weights / len(parts[0].draws), len(parts[0].draws))
    route = Route.NESTED if parts[0].latent.size else Route.DRAWS
    sample = Sample(posterior, points, mass, Margins.empty(len(posterior.scalar_labels)), route)
    error, gap, noise = (
        (weights @ np.array([getattr(part, name) for part in parts]))[sample.rows]
        for name in ("cdf_error", "importance_gap", "importance_noise")
    )
    of_evidence = np.array([part.statistics.log_evidence_error for part in parts])
    error += np.linalg.norm(weights * (1 - weights) * of_evidence)
    heaviest = parts[int(weights.argmax())]
    error = np.hypot(error, SAMPLED_GAP * sample.noise)
    assessed = Assessed(sample, error, gap, noise, heaviest.statistics, True, inner=heaviest.inner)
    log_evidence = special.logsumexp([part.statistics.log_evidence for part in parts])
    log_evidence += np.log(cell.copies) if cell else 0
    return assessed.with_evidence(float(log_evidence), float(weights @ of_evidence))


def _mixed(
    posterior: Posterior,
    parts: Sequence[Estimate],
    request: Request,
    left_out: float,
    cell: Cell | None = None,
) -> Assessed:
    """A failure in a light part counts through its weight, as if all of that part were wrong."""
    weights = special.softmax([part.statistics.log_evidence for part in parts])
    is_light = weights < request.aim / len(parts)
    left_out += weights @ (is_light & [bool(failures(part.findings)) for part in parts])
    findings = [
        finding
        for part, light in zip(parts, is_light, strict=True)
        for finding in part.findings
        # No weight bounds the mass of an improper tail.
        if not light or finding.kind is Kind.SHALLOW_TAIL
    ]

    # Under a mirror map, a scalar may take the place of any other.
    least = float(weights @ [part.worst for part in parts]) if cell else 0.0

    def reassess(other: Posterior) -> Assessed:
        described = [part.describing(other) for part in parts]
        return _pooled(other, described, weights, cell).at_least(least)

    assessed = _pooled(posterior, parts, weights, cell).at_least(least).lacking(left_out)
    statistics = assessed.statistics
    assessed = assessed.with_evidence(
        statistics.log_evidence, statistics.log_evidence_error + left_out
    )
    return dataclasses.replace(assessed, findings=findings, reassess=reassess)


class _Mixture(Method):
    def work_left(self, spent: float) -> float:
        """Its parts have their modes, and schedules that end."""
        return spent * AFTER_DESIGN

    def _fit(self, analysis: Analysis, density: JointDensity) -> Estimate:
        """Of the part that has this ``density``."""
        own = {name: getattr(density, name) for name in OF_A_PART}
        draws = max(SPARE_DRAWS * self.request.draws, FEWEST_DRAWS)
        part = dataclasses.replace(
            self.problem,
            analysis=analysis,
            posterior=dataclasses.replace(self.posterior, **own),
            request=dataclasses.replace(self.request, draws=draws),
        )
        return self.problem.solve(part, self.rng)


class MixtureOfStates(_Mixture):
    """Nothing that works on the sum over the states could tell that it had missed one."""

    name = "states"
    goes_first = True
    _parts: Sequence[Estimate] = ()

    def price(self, goal: float) -> float:
        applies = self.posterior.states and self.name not in self.candidates.work
        return STEP_SECONDS if applies else math.inf

    def steps(self) -> Iterator[Assessed]:
        for state in range(len(self.posterior.states)):
            analysis = self.analysis.of_state(state)
            self._parts = [*self._parts, self._fit(analysis, analysis.density)]
        yield _mixed(self.posterior, self._parts, self.request, 0.0)

    def unfinished(self) -> Assessed | None:
        if self.candidates.best or not self._parts or self.name in self.candidates.work:
            return None
        return _mixed(self.posterior, self._parts, self.request, 1.0)


class MixtureOfModes(_Mixture):
    name = MIXTURES[DirectLaplace.name]
    follows: ClassVar[str] = DirectLaplace.name  # Each part is fitted as that method would.

    def price(self, goal: float) -> float:
        searches, work = self.candidates.searches, self.candidates.work
        if self.follows not in searches.keys() & work.keys() or self.name in work:
            return math.inf
        modes = searches[self.follows][1]
        if (count := len(modes.groups())) > MOST_COMPONENTS or modes.parts == 1:
            return math.inf
        if modes.cell:  # That method has only searched.
            return count * STEP_SECONDS
        # About half of that method's work was the search, which is not repeated.
        return count * work[self.follows] / 2

    def steps(self) -> Iterator[Assessed]:
        plan, modes = self.candidates.searches[self.follows]
        self.modes, labels = modes, self.posterior.labels
        parts, refusals, left_out = [], list[Finding](), modes.unseen
        for k, rows in enumerate(modes.groups()):
            analysis = self.analysis.about(plan, k)
            own = analysis.modes(plan.latent)
            density = dataclasses.replace(
                self.posterior, target=own.target, start=own.points[0], states=()
            )
            try:
                parts.append(self._fit(analysis, density))
            except NoAnswerError as refusal:
                refusals += refusal.findings
                left_out += modes.shares[rows].sum() * modes.copies
        if not parts:
            not_covered = modes.finding(labels, Kind.MODES_NOT_COVERED, Severity.METHOD_FAILURE)
            raise NoAnswerError(*refusals, not_covered)
        assessed = _mixed(self.posterior, parts, self.request, left_out, modes.cell)
        # What a part says of the modes within it, the whole says of all.
        findings = [
            f for f in assessed.findings if f.severity > Severity.NOTE or f.kind not in OF_MODES
        ]
        findings += [note(Kind.OTHER_METHOD_FAILED).because(*refusals)] * bool(refusals)
        findings += modes.reported(labels, assessed.worst, self.request.tolerance)
        yield dataclasses.replace(assessed, findings=findings)


class NestedMixture(MixtureOfModes):
    name = MIXTURES[NestedLaplace.name]
    follows = NestedLaplace.name
