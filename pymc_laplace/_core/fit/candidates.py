"""What the methods of one fit have found so far, and the best of it."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ..marginals.table import Route
from ..modes.known import Modes
from ..problem.findings import Finding, Severity, failures
from ..problem.posterior import Plan
from ..problem.request import Request
from ..problem.target import Array
from .approximation import Approximation
from .assessed import EVIDENCE_PER_CDF_ERROR, Assessed
from .cross_check import overlooked_mass, unvisited_modes

# Of the tolerance. An answer must come this far inside, since its error is itself an estimate.
FIRST_GOAL = 0.8
WORTHWHILE_GAIN = 0.75  # After that, a better one must leave no more of the error than this.


def _importance_sample(assessed: Assessed) -> tuple[Array, Array] | None:
    """Its points with their log masses, if it has weights."""
    sample = assessed.sample
    if sample.weights is None:
        return None
    return sample.points, np.log(sample.weights) + assessed.statistics.log_evidence


class Candidates:
    """Everything is kept under the name of the method that found it."""

    def __init__(self, request: Request) -> None:
        self._request = request
        self.answers: dict[str, Assessed] = {}  # Each method's latest.
        self.refusals: dict[str, tuple[Finding, ...]] = {}
        self.searches: dict[str, tuple[Plan, Modes[Any]]] = {}
        self.approximations: dict[str, Approximation] = {}
        self.work: dict[str, float] = {}  # Up to each method's latest answer or refusal.

    def offer(self, name: str, assessed: Assessed, covered: Modes[Any] | None) -> None:
        """The answer and all others are held against each other. It has itself accounted for the
        ``covered`` modes."""
        self.answers.pop(name, None)
        if not np.isfinite(assessed.statistics.log_evidence):
            assessed = self._with_known_evidence(assessed)
        for points, log_masses in self._importance_samples():
            assessed = assessed.lacking(overlooked_mass(assessed, points, log_masses))
        for _, modes in self.searches.values():
            if modes is not covered:
                assessed = assessed.lacking(unvisited_modes(assessed, modes))
        own = _importance_sample(assessed)
        for other, earlier in self.answers.items():
            if own and earlier.worst <= self._request.tolerance:
                earlier = earlier.lacking(overlooked_mass(earlier, *own))
            if assessed.is_corrected and assessed.is_sound and not failures(assessed.findings):
                earlier = earlier.beside(assessed)
            self.answers[other] = earlier
        self.answers[name] = assessed

    def _importance_samples(self) -> Iterator[tuple[Array, Array]]:
        for _, modes in self.searches.values():
            if modes.plateau:
                yield modes.plateau.points, modes.plateau.log_masses
        yield from filter(None, map(_importance_sample, self.answers.values()))

    def _with_known_evidence(self, assessed: Assessed) -> Assessed:
        """Chains have none of their own. An answer that needed them may lack mass that its weights
        never met, and its marginals' error is the sign of that."""
        known = [a for a in self.answers.values() if np.isfinite(a.statistics.log_evidence)]
        if not known:
            return assessed

        def error(other: Assessed) -> float:
            is_sound = other.is_sound or other.inner.latent.size
            lacking = EVIDENCE_PER_CDF_ERROR * other.worst
            return max(other.statistics.log_evidence_error, lacking) if is_sound else np.inf

        surest = min(known, key=error)
        return assessed.with_evidence(surest.statistics.log_evidence, error(surest))

    def best_of(self, names: Sequence[str]) -> str | None:
        """Weights that have collapsed are worst, since they make every scalar look constant. Then
        a failure outranks any error, and an error above the tolerance any unresolved one."""

        def rank(name: str) -> tuple[bool, bool, float, float]:
            answer, tolerance = self.answers[name], self._request.tolerance
            is_collapsed = answer.sample.route == Route.IMPORTANCE and not answer.is_sound
            return (
                is_collapsed,
                bool(failures(answer.findings)),
                max(answer.worst, tolerance),
                answer.bound,
            )

        # Of two alike, the later has built on the earlier.
        return min(reversed(names), key=rank, default=None)

    @property
    def best(self) -> Assessed | None:
        return None if (name := self.best_of(list(self.answers))) is None else self.answers[name]

    @property
    def reliable_bound(self) -> float | None:
        """The plausible error of the best answer, if that would pass."""
        best, tolerance = self.best, self._request.tolerance
        if best is None or failures(best.findings) or best.worst > tolerance:
            return None
        return min(best.bound, tolerance)

    @property
    def goal(self) -> float:
        """The error that the next answer should have, to be worth its work."""
        if (bound := self.reliable_bound) is None:
            return FIRST_GOAL * self._request.tolerance
        return WORTHWHILE_GAIN * bound

    @property
    def findings(self) -> list[Finding]:
        """Of every method."""
        groups = [*self.refusals.values(), *(a.findings for a in self.answers.values())]
        return [finding for group in groups for finding in group]

    @property
    def posterior_failures(self) -> list[Finding]:
        """Whichever method found them, they hold for the answers of all."""
        return [f for f in self.findings if f.severity is Severity.POSTERIOR_FAILURE]
