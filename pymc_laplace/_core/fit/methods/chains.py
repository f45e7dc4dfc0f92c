"""Markov chains, run side by side and lengthened for as long as their error falls."""

from __future__ import annotations

import dataclasses
import math
from abc import abstractmethod
from collections.abc import Iterator

import numpy as np

from ...budget import FIT_SECONDS
from ...chains.blocked import BlockedKernel
from ...chains.joint import JointKernel, leapfrog_seconds
from ...chains.kernel import Kernel
from ...chains.starts import cold_kernel, usable_starts
from ...chains.trace import Trace, chain_count
from ...modes.known import CROSSABLE_VALLEY
from ...nested.draws.conditional import Conditional
from ...problem.errors import NoAnswerError
from ...problem.findings import Kind, Severity, failures
from ...problem.posterior import Posterior
from ...problem.target import Array
from ..assessed import Assessed
from ..chain_sample import assess_run
from ..nested import NestedApproximation
from .laplace import planned_name
from .method import Method

# What chains have typically taken to reach `USUAL_ERROR`, on the models of benchmarks/schedule.py.
USUAL_GRADIENTS = 120_000
USUAL_TRANSITIONS = 8000  # Of blocked chains.
USUAL_ERROR = 0.024
POOR_COORDINATES = 0.25  # The error of an approximation in which blocked chains take twice as long.
SHORTEST_GROWTH = 1.25  # Of the chains' length, between two looks at them.
LONGEST_GROWTH = 3.0
# Chains that have grown, yet hold under this many effective draws each, are stuck or on different
# modes, unless their error has fallen below the share that follows.
STUCK_PER_CHAIN = 1.5
STUCK_ERROR = 0.9
SIZE_LIMITS = (Kind.DENSE_POSTERIOR, Kind.DENSE_LATENT_BLOCK)


def is_a_guide(answer: Assessed) -> bool:
    """Whether chains may start from it. They mend its dependence, but may miss what it lacks."""
    return all(finding.kind is Kind.JOINT_ERROR for finding in failures(answer.findings))


class _Chains(Method):
    may_begin_again = False  # With a shorter step, if they come to diverge.
    _trace: Trace | None = None
    _is_stuck = False
    _answered_at = 0  # In transitions.

    @abstractmethod
    def _usual_seconds(self) -> float:
        """Infinite while it does not apply."""

    @abstractmethod
    def _warm_kernel(self) -> Kernel | None:
        """None if there is nowhere to start."""

    @property
    def _warm_up_seconds(self) -> float:
        return FIT_SECONDS / 3 * self.request.effort

    def _growth(self, goal: float) -> float:
        """How many times as long they must be. Until they first answer, the watched scalars say."""
        if latest := self.candidates.answers.get(self.name):
            return float((latest.worst / goal) ** 2 * self._answered_at / self._length)
        return max(self._mixing.shortfall(goal), self._unfilled)

    @property
    def _applies(self) -> bool:
        searches = (modes for _, modes in self.candidates.searches.values())
        return not any(m.cell or len(m.groups(CROSSABLE_VALLEY)) > 1 for m in searches)

    @property
    def _watched(self) -> Posterior:
        """Whose scalars show how well they mix."""
        return self.posterior

    def price(self, goal: float) -> float:
        if self._is_stuck or not self._applies:
            return math.inf
        if not self.has_trend:
            return self._usual_seconds() * (USUAL_ERROR / goal) ** 2
        return self._seconds * (max(self._growth(goal), SHORTEST_GROWTH) - 1)

    def _answer(self) -> Assessed:
        assert self._trace is not None
        self._answered_at = self._trace.transitions
        return assess_run(self.posterior, self._trace.run(), self.request)

    def steps(self) -> Iterator[Assessed | None]:
        if (kernel := self._warm_kernel()) is None:
            return
        self._trace = trace = Trace(kernel, self._watched, self.request)
        earlier = math.inf
        trace.begin(self.rng)
        while True:
            if self.may_begin_again and trace.unseen > self.request.tolerance:
                trace.begin(self.rng)
                earlier = math.inf
            if trace.unseen > self.request.tolerance:  # Longer chains would diverge as often.
                raise NoAnswerError(*failures(self._answer().findings))
            self._mixing = mixing = trace.mixing()
            self._length, self._seconds, self._unfilled = (
                trace.transitions,
                trace.seconds,
                trace.shortfall,
            )
            answer = self._answer() if self._growth(self.candidates.goal) <= 1 else None
            is_slow = mixing.per_chain.min() < STUCK_PER_CHAIN
            self._is_stuck = is_slow and mixing.worst > STUCK_ERROR * earlier
            self.has_trend, earlier = True, mixing.worst
            yield answer
            growth = np.clip(self._growth(self.candidates.goal), SHORTEST_GROWTH, LONGEST_GROWTH)
            trace.extend(growth * trace.transitions, self.rng)

    def unfinished(self) -> Assessed | None:
        trace = self._trace
        if trace is None or not trace.has_states or trace.transitions == self._answered_at:
            return None
        return self._answer()

    def _starts_from(self, answer: Assessed, count: int) -> Array:
        """By weight where the weights are sound, and evenly where they would repeat a few."""
        points, weights = answer.sample.points, answer.sample.weights if answer.is_sound else None
        return points[self.rng.choice(len(points), count, p=weights)]


class JointChains(_Chains):
    """Hamiltonian chains on all coordinates. They start from the best answer if nothing has failed
    in it, and otherwise from dispersed points, so that they disagree if there are several modes."""

    name = "chains"
    _start: Assessed | None = None

    def _usual_seconds(self) -> float:
        plan, candidates = self.analysis.plan, self.candidates
        # A split that the user named goes first, and a model past a limit is owed a quick refusal.
        is_waiting = not plan.automatic and planned_name(plan) not in candidates.work
        if is_waiting or (
            not candidates.best and any(f.kind in SIZE_LIMITS for f in candidates.findings)
        ):
            return math.inf
        count = chain_count(self.posterior.target)
        return USUAL_GRADIENTS / count * leapfrog_seconds(self.posterior.target, count)

    def _warm_kernel(self) -> Kernel | None:
        best, target = self.candidates.best, self.posterior.target
        if best and is_a_guide(best):
            count = chain_count(target)
            if (
                starts := usable_starts(target, self._starts_from(best, 2 * count), count)
            ) is not None:
                self._start, kernel = best, JointKernel(target, starts)
                kernel.warm_up(self._warm_up_seconds, self.rng)
                return kernel
        return cold_kernel(self.posterior, self._warm_up_seconds, self.rng)

    def _answer(self) -> Assessed:
        """What was noted of the posterior on the way to the starts still holds."""
        answer, earlier = super()._answer(), self._start.findings if self._start else ()
        notes = [
            f for f in earlier if f.severity is Severity.NOTE and f.kind is not Kind.CHAINS_USED
        ]
        return dataclasses.replace(answer, findings=[*notes, *answer.findings])


class BlockedChains(_Chains):
    """In the coordinates of a nested approximation, where there is no funnel."""

    name = "blocked chains"
    _source: str | None = None

    def _nested(self) -> NestedApproximation | None:
        """The one that it began on, or else the most accurate in which nothing has failed."""
        answers, approximations = self.candidates.answers, self.candidates.approximations
        if self._trace is None:
            names = [
                name
                for name, approximation in approximations.items()
                if isinstance(approximation, NestedApproximation) and is_a_guide(answers[name])
            ]
            self._source = min(names, key=lambda name: answers[name].worst, default=None)
        found = approximations.get(self._source or "")
        return found if isinstance(found, NestedApproximation) else None

    def _usual_seconds(self) -> float:
        if (nested := self._nested()) is None:
            return math.inf
        each = BlockedKernel.transition_seconds(nested.nesting.design, nested.conditional)
        error = self.candidates.answers[self._source or ""].worst
        return USUAL_TRANSITIONS * each * (1 + (error / POOR_COORDINATES) ** 2)

    def _warm_kernel(self) -> Kernel:
        nested = self._nested()
        assert nested is not None
        self._began_on, design = nested, nested.nesting.design
        conditional = Conditional(design, self.request, smooth=True)
        kernel = BlockedKernel(design, conditional, chain_count(self.posterior.target), self.rng)
        kernel.warm_up(self._warm_up_seconds, self.rng)
        return kernel

    def _answer(self) -> Assessed:
        answer, nested = super()._answer(), self._began_on
        answer = dataclasses.replace(answer, inner=nested.inner_integral)
        return dataclasses.replace(answer, findings=[*nested.nesting.findings, *answer.findings])
