"""Laplace approximations: the one that the model's graph suggests, and then the others."""

from __future__ import annotations

import dataclasses
import math
from abc import abstractmethod
from collections.abc import Iterator

from ...budget import STEP_SECONDS
from ...marginals.table import Margins, Route
from ...modes.peak import Peak
from ...problem.errors import NoModeError
from ...problem.posterior import Plan
from ..analysis import Analysis
from ..approximation import Approximation
from ..assessed import Assessed
from ..direct import DirectApproximation
from ..nested import NestedApproximation
from ..sample import Sample
from .method import Method

USUAL_SOLVES = 50  # Inner ones, for each outer coordinate.
# The work that is usually still ahead, as a multiple of that so far.
BEFORE_MODE, AFTER_MODE, AFTER_DESIGN = 4.0, 1.0, 0.5
MOST_UNNESTED_COORDINATES = 40  # Importance sampling can hope to mend a hierarchy this large.
FEW_EFFECTS = 20  # Over so few, even a poor series errs little in all, and reweighting mends it.
# Where a search finds mirror modes, this method makes its approximation, within one cell.
MIXTURES = {"direct": "mixture", "nested": "nested mixture"}


def _direct_plan(analysis: Analysis) -> Plan | None:
    """A regular model's own, or a small hierarchy's with nothing integrated out."""
    plan, is_small = analysis.plan, analysis.density.target.dim <= MOST_UNNESTED_COORDINATES
    if not plan.latent.size:
        return plan
    if not (plan.automatic and is_small):
        return None
    return dataclasses.replace(plan, latent=plan.latent[:0], effects=plan.effects[:0])


def _nested_plan(analysis: Analysis) -> Plan | None:
    """A hierarchy's own, or a regular model's with its scales outer."""
    plan = analysis.plan
    if plan.latent.size:
        return plan
    if not (plan.automatic and plan.reserve.size):
        return None
    return dataclasses.replace(plan, latent=plan.reserve, effects=plan.reserve)


def expansion_plan(analysis: Analysis) -> Plan:
    """The split on which questions expand: as planned, unless that is direct and has no mode."""
    if not analysis.plan.latent.size and (nested := _nested_plan(analysis)):
        try:
            analysis.modes()
        except NoModeError:
            return nested
    return analysis.plan


def planned_name(plan: Plan) -> str:
    """Of the method that goes first."""
    return NestedLaplace.name if plan.latent.size else DirectLaplace.name


class _Laplace(Method):
    """One step: the search for modes, an approximation about the heaviest, and its check."""

    _expected, _ahead = 0.0, BEFORE_MODE
    _mode: Peak | None = None
    _approximation: Approximation | None = None

    @property
    @abstractmethod
    def _plan(self) -> Plan | None:
        """None if it does not apply."""

    @abstractmethod
    def _approximate(self, plan: Plan) -> Approximation | None: ...

    def price(self, goal: float) -> float:
        """Nothing foretells the work of a search. Another is likely to take about as long."""
        work, planned = self.candidates.work, planned_name(self.analysis.plan)
        if self.name in work or self._plan is None:
            return math.inf
        if self.name == planned:
            return STEP_SECONDS
        if planned in (searches := self.candidates.searches) and searches[planned][1].cell:
            planned = MIXTURES[planned]
        return max(work.get(planned, math.inf), STEP_SECONDS)

    def work_left(self, spent: float) -> float:
        return max(spent * self._ahead, self._expected - spent)

    def steps(self) -> Iterator[Assessed]:
        plan = self._plan
        assert plan is not None
        if plan.latent.size:
            inner = self.analysis.inner(plan.latent)
            self._expected = USUAL_SOLVES * (len(inner.outer) + 1) * inner.solve_cost
        self._mode, self._ahead = self.analysis.first_mode(plan.latent), AFTER_MODE
        self.modes = self.analysis.modes(plan.latent)
        self._mode, self.candidates.searches[self.name] = self.modes.all[0], (plan, self.modes)
        if self.modes.cell and self.request.adaptive:
            findings = self.modes.reported(self.posterior.labels, 1.0, self.request.tolerance)
            rough = dataclasses.replace(self._normal(self._mode), findings=findings)
            yield rough.with_evidence(
                self._mode.log_mass - math.log(self.modes.shares[0]), math.inf
            )
        elif approximation := self._approximate(plan):
            self._approximation = approximation
            answer = approximation.answer()
            self.candidates.approximations[self.name] = approximation
            yield answer

    def unfinished(self) -> Assessed | None:
        """Its sample before the check, or else the normal approximation at a mode."""
        if self.candidates.best or not self._mode:
            return None
        if self._approximation:
            return Assessed.unchecked(self._approximation.own_sample)
        return self._normal(self._mode)

    def _normal(self, mode: Peak) -> Assessed:
        points = mode.draw(self.request.draws, self.rng)
        unknown = Margins.empty(len(self.posterior.scalar_labels))
        return Assessed.unchecked(
            Sample(self.posterior, points, None, unknown, Route.NORMAL, shuffled=True)
        )


class DirectLaplace(_Laplace):
    name = "direct"

    @property
    def _plan(self) -> Plan | None:
        return _direct_plan(self.analysis)

    def _approximate(self, plan: Plan) -> Approximation:
        assert self.modes is not None
        return DirectApproximation(self.posterior, self.modes, self.request, self.rng)


class NestedLaplace(_Laplace):
    name = "nested"

    @property
    def _plan(self) -> Plan | None:
        return _nested_plan(self.analysis)

    def _approximate(self, plan: Plan) -> Approximation:
        assert self.modes is not None
        # The schedule turns to quadrature if the series then falls short.
        tries_series = self.request.adaptive and plan.effects.size <= FEW_EFFECTS
        effects = plan.effects[:0] if tries_series else plan.effects
        nesting = self.analysis.nesting(plan.latent, effects, self.request)
        self._ahead = AFTER_DESIGN
        return NestedApproximation(self.posterior, self.modes, nesting, self.request, self.rng)


class NestedQuadrature(_Laplace):
    """Where theory blames the series for the error of a nested answer."""

    name = "quadrature"

    @property
    def _plan(self) -> Plan | None:
        series = self.candidates.answers.get(NestedLaplace.name)
        if not series or series.inner.by_quadrature or series.inner.error < self.request.aim:
            return None
        return _nested_plan(self.analysis)

    def _approximate(self, plan: Plan) -> Approximation | None:
        assert self.modes is not None
        if not (
            nesting := self.analysis.quadrature_nesting(plan.latent, plan.effects, self.request)
        ):
            return None
        return NestedApproximation(self.posterior, self.modes, nesting, self.request, self.rng)
