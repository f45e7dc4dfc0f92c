"""Shares the work of a fit among the methods, and stops when more will not pay.

No prediction can pick the best method for an unseen model. So the method that expects to need the
least work gets a slice, and one that overruns its price is expected to need as much again as it has
had. The total is then a small multiple of the best method's.
"""

from __future__ import annotations

import contextlib
import dataclasses
import logging
import math

import numpy as np

from ..budget import FIT_SECONDS, STEP_SECONDS
from ..problem.errors import NoAnswerError
from ..problem.meter import Halt, Task, measured
from ..problem.metered import metered
from ..problem.posterior import Posterior
from ..problem.progress import OutOfTime, annotated, past_any_limit
from ..problem.request import Request
from .analysis import Analysis
from .assessed import Assessed
from .candidates import Candidates
from .estimate import Estimate
from .methods import table
from .methods.laplace import planned_name
from .methods.method import Method, Problem
from .verdict import concluded

SLICE_GROWTH = 1.5  # A step may overrun its price by this, and each later slice adds as much.
# To improve on an answer at the tolerance, a fit may add this many nominal seconds, or the share
# that follows of its work so far. Both fall to nothing as the error falls to the aim.
POLISH_SECONDS = 2.0
POLISH_SHARE = 0.25
# Times the budget of a fit: how long it goes on for a method whose error is falling fast enough.
LONGEST_WAIT = 4

log = logging.getLogger(__name__)


class _Entry:
    """A method with the work that it is credited with. For a suspended step that is its slices,
    so that no decision depends on how far its last batch overshot them."""

    def __init__(self, method: Method) -> None:
        self.method, self.task = method, Task(method.steps())
        self.work = self.work_before_step = 0.0
        self.is_over = False

    @property
    def in_step(self) -> float:
        return self.work - self.work_before_step


class Schedule:
    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        self._problem, self._request, self._rng = problem, problem.request, rng
        self.candidates = Candidates(problem.request)
        self._planned, seed = planned_name(problem.analysis.plan), rng.integers(2**63)
        # Each has a stream of its own, so that its answers do not depend on the others' turns.
        self._entries = [
            _Entry(
                kind(problem, self.candidates, np.random.default_rng([seed, *kind.name.encode()]))
            )
            for kind in table.METHODS
            if problem.request.adaptive or kind.name == self._planned
        ]
        self._entries.sort(key=lambda entry: entry.method.name != self._planned)
        self._first_answer_at = self._reliable_at = math.inf

    @property
    def _work(self) -> float:
        return sum(entry.work for entry in self._entries)

    def _limits(self, method: Method) -> tuple[float, float]:
        """The total work at which this method is stopped, and that by which it must expect to be
        done if it is to begin a step."""
        request, bound = self._request, self.candidates.reliable_bound
        if bound is not None:
            share = (bound - request.aim) / (request.tolerance - request.aim)
            worth = max(POLISH_SECONDS * request.effort, POLISH_SHARE * self._reliable_at)
            return (self._reliable_at + share * worth,) * 2
        budget = FIT_SECONDS * max(request.effort, 1)
        if self.candidates.best is None:
            return math.inf, self._work + LONGEST_WAIT * budget
        # A large model gets as long again as its first answer took.
        budget = max(budget, 2 * self._first_answer_at)
        return budget * (LONGEST_WAIT if method.has_trend else 1), LONGEST_WAIT * budget

    def _price(self, entry: _Entry) -> float:
        """More work mends no failure of an answer whose error already meets the goal."""
        goal, latest = self.candidates.goal, self.candidates.answers.get(entry.method.name)
        is_done = entry.is_over or (latest and latest.is_sound and latest.worst <= goal)
        return math.inf if is_done else entry.method.price(goal)

    def _next_turn(self) -> tuple[_Entry, float] | None:
        """Who is to work next, and for how long. Below the cost of a step, the order decides."""
        bound = self.candidates.reliable_bound
        if self.candidates.posterior_failures or (bound is not None and bound <= self._request.aim):
            return None
        turns, entries = [], self._entries
        for entry in [
            e for e in entries if e.method.goes_first and self._price(e) < math.inf
        ] or entries:
            price = self._price(entry)
            stop, deadline = self._limits(entry.method)
            if price == math.inf or self._work >= stop:
                continue
            if entry.in_step:
                left = entry.method.work_left(entry.in_step)
                if bound is None or self._work + left <= deadline:
                    seconds = min((SLICE_GROWTH - 1) * entry.in_step, stop - self._work)
                    turns.append((max(left, STEP_SECONDS), entry, seconds))
            elif self._work + price <= deadline:
                seconds = SLICE_GROWTH * max(price, STEP_SECONDS)
                if self.candidates.reliable_bound is None:
                    seconds = min(seconds, stop - self._work)
                turns.append((max(price, STEP_SECONDS), entry, seconds))
        return min(turns, key=lambda turn: turn[0])[1:] if turns else None

    def _take_turn(self, entry: _Entry, seconds: float) -> None:
        name, found = entry.method.name, None
        try:
            found = entry.task.advance(entry.work + seconds)
        except NoAnswerError as refusal:
            self.candidates.refusals[name], found = refusal.findings, Halt.FINISHED
        if found is Halt.SUSPENDED:
            entry.work += seconds
        else:
            entry.work = entry.work_before_step = self.candidates.work[name] = entry.task.spent
            entry.is_over = found is Halt.FINISHED
        if isinstance(found, Assessed):
            self._offer(entry.method, found)
        log.debug("%s: %.2f nominal seconds%s", name, entry.work, self._remark())

    def _offer(self, method: Method, answer: Assessed) -> None:
        with past_any_limit():  # What has come this far is an answer, however late.
            self.candidates.offer(method.name, answer, method.modes)
        self._first_answer_at = min(self._first_answer_at, self._work)
        is_reliable = self.candidates.reliable_bound is not None
        self._reliable_at = min(self._reliable_at, self._work) if is_reliable else math.inf

    def _remark(self) -> str:
        best = self.candidates.best
        return f" (CDF error so far: {best.worst:.2g})" if best else ""

    def run(self) -> None:
        try:
            with annotated(self._remark):
                while turn := self._next_turn():
                    self._take_turn(*turn)
        finally:
            for entry in self._entries:
                entry.task.close()

    def estimate(self, *, is_cut_short: bool = False) -> Estimate:
        """From the best answer, which may be that of a step that was stopped."""
        with past_any_limit():
            for entry in reversed(self._entries):
                if self.candidates.reliable_bound is None and (found := entry.method.unfinished()):
                    self._offer(entry.method, found)
            estimate = concluded(
                self.candidates, self._request, self._planned, self._rng, is_cut_short=is_cut_short
            )
        return dataclasses.replace(estimate, work=self._work)


def _solve(problem: Problem, rng: np.random.Generator) -> Estimate:
    schedule = Schedule(problem, rng)
    schedule.run()
    return schedule.estimate()


def fit_posterior(
    analysis: Analysis, posterior: Posterior, request: Request, rng: np.random.Generator
) -> Estimate:
    """The best answer that is worth its work. A named method takes only the planned split."""
    if not analysis.plan.automatic:
        analysis.refuse_oversized(analysis.plan.latent)

    def work() -> Estimate:
        schedule = Schedule(Problem(analysis, metered(posterior), request, _solve), rng)
        with contextlib.suppress(OutOfTime):
            schedule.run()
            return schedule.estimate()
        return schedule.estimate(is_cut_short=True)

    return measured(work)[0]
