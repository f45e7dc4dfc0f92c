"""The work on a posterior that no seed affects, done once for all fits and questions."""

from __future__ import annotations

import copy
import dataclasses
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

import numpy as np

from ..budget import MOST_DENSE_COORDINATES
from ..modes.known import Modes
from ..modes.peak import Peak
from ..modes.propriety import (
    climbed_off_plateau,
    judged,
    judged_refusals,
    refuse_if_level_from_peak,
)
from ..modes.whole import confined_to, first_mode, whole_modes
from ..nested.inner.solver import Inner
from ..nested.nesting import Nesting, nest_at, nest_by_quadrature
from ..nested.outer.density import OuterDensity
from ..nested.outer.restarts import OuterMode, latent_movers, outer_modes
from ..problem.errors import NoAnswerError
from ..problem.findings import Kind, Severity, method_failure, worst_severity
from ..problem.memory import Memory
from ..problem.meter import recall_and_pay
from ..problem.metered import metered
from ..problem.posterior import JointDensity, Plan
from ..problem.progress import report_stage
from ..problem.request import Request
from ..problem.target import Array

Value = TypeVar("Value")

NOTHING_LATENT = np.zeros(0, int)
MOST_OUTER_COORDINATES = 40  # A differenced outer Hessian then takes 1,700 inner solves.
MOST_REMEMBERED_NESTINGS = 6  # Each may hold a quarter of a gigabyte of Hessians.


class Analysis:
    """Every entry is a function of its key alone, so no answer depends on earlier ones."""

    def __init__(self, density: JointDensity, plan: Plan) -> None:
        self.density, self.plan = metered(density), plan
        self._searches, self._nestings = Memory(), Memory(MOST_REMEMBERED_NESTINGS)
        self._group: int | None = None
        self._states: dict[int, Analysis] = {}

    def about(self, plan: Plan, group: int) -> Analysis:
        """The part that concerns one group of the modes of this ``plan``."""
        part = copy.copy(self)
        part.plan, part._group = dataclasses.replace(plan, automatic=False), group
        return part

    def of_state(self, state: int) -> Analysis:
        """The same split, for one of the density's ``states``."""
        if state not in self._states:
            self._states[state] = Analysis(self.density.states[state](), self.plan)
        return self._states[state]

    def _recall(
        self, memory: Memory, key: tuple[Hashable, ...], work: Callable[[], Value]
    ) -> Value:
        def judged_work() -> Value:
            with judged_refusals(self.density):
                return work()

        return recall_and_pay(memory, (id(memory), *key), judged_work)

    def inner(self, latent: Array) -> Inner:
        self.refuse_oversized(latent)
        key, density = ("inner", latent.tobytes()), self.density
        return self._recall(self._searches, key, lambda: Inner(density, latent, density.start))

    def first_mode(self, latent: Array = NOTHING_LATENT) -> Peak:
        """The one that is climbed from the start, with ``latent`` integrated out."""

        def climbed(density: JointDensity) -> Peak:
            if inner:
                return OuterMode.climbed(OuterDensity(inner, density.start))
            return first_mode(density)

        def work() -> Peak:
            report_stage("Finding the mode")
            return climbed_off_plateau(self.density, climbed)

        self.refuse_oversized(latent)
        inner = self.inner(latent) if latent.size else None
        return self._recall(self._searches, ("first", latent.tobytes()), work)

    def _all_modes(self, latent: Array) -> Modes[Any]:
        first: Any = self.first_mode(latent)
        return self._recall(
            self._searches,
            ("all", latent.tobytes()),
            lambda: outer_modes(first) if latent.size else whole_modes(self.density, first),
        )

    def modes(self, latent: Array = NOTHING_LATENT) -> Modes[Any]:
        """Of the density with ``latent`` integrated out."""
        modes = self._all_modes(latent)
        if self._group is None:
            return modes
        rows = modes.groups()[self._group]
        return modes.bounded(rows) if latent.size else confined_to(modes, rows)

    def _nested(
        self,
        latent: Array,
        key: tuple[Hashable, ...],
        request: Request,
        nest: Callable[[list[OuterMode]], Nesting | None],
    ) -> Nesting | None:
        """``nest`` gets the modes of one group: this part's own, or else the heaviest."""
        modes, group = self._all_modes(latent), self._group or 0
        groups = modes.groups()

        def work() -> Nesting | None:
            if not (nesting := nest([modes.all[k] for k in groups[group]])):
                return None
            # A latent mode that has a group of its own is no longer left out.
            mixed = (
                set(latent_movers(modes.all[0], modes.points_with_images))
                if modes.parts > 1
                else set()
            )
            nesting.findings = [
                judged(self.density, f)
                for f in nesting.findings
                if not (f.kind is Kind.LATENT_MODES and mixed >= {*f.labels})
            ] + list(modes.findings)
            refuse_if_level_from_peak(nesting.findings)
            return nesting

        key = (*key, latent.tobytes(), group, request.tolerance)
        if not (nesting := self._recall(self._nestings, key, work)) or self._group is not None:
            return nesting
        findings, elsewhere = nesting.findings, 1 - modes.shares[groups[0]].sum() + modes.unseen
        if elsewhere > request.aim:
            labels = self.density.labels
            findings = [
                *findings,
                modes.finding(labels, Kind.MODES_NOT_COVERED, Severity.METHOD_FAILURE),
            ]
        return dataclasses.replace(nesting, findings=findings, elsewhere=elsewhere)

    def nesting(self, latent: Array, effects: Array, request: Request) -> Nesting:
        """By the series over ``latent``, or by quadrature over ``effects`` where that is poor."""
        key, findings = ("series", effects.tobytes()), self._all_modes(latent).findings
        is_lost = worst_severity(findings) is Severity.POSTERIOR_FAILURE
        nesting = self._nested(
            latent, key, request, lambda own: nest_at(own, effects, request, is_lost=is_lost)
        )
        assert nesting is not None
        return nesting

    def quadrature_nesting(self, latent: Array, effects: Array, request: Request) -> Nesting | None:
        """None if the effects do not fall into small groups, or it would cost too much."""
        key = ("quadrature", effects.tobytes())
        return self._nested(
            latent, key, request, lambda own: nest_by_quadrature(own, effects, request)
        )

    def refuse_oversized(self, latent: Array) -> None:
        dim = self.density.target.dim
        outer = np.setdiff1d(np.arange(dim), latent)
        if not latent.size and dim > MOST_DENSE_COORDINATES:
            sizes = {"dim": dim, "gigabytes": 8e-9 * dim**2, "limit": MOST_DENSE_COORDINATES}
            raise NoAnswerError(method_failure(Kind.DENSE_POSTERIOR, (), **sizes))
        if latent.size and len(outer) > MOST_OUTER_COORDINATES:
            names = [self.density.labels[k] for k in outer]
            counts = {"count": len(outer), "limit": MOST_OUTER_COORDINATES}
            raise NoAnswerError(method_failure(Kind.TOO_MANY_OUTER, names, **counts))
