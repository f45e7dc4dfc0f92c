"""The work on a posterior that no seed affects, done once for all fits and questions."""

from __future__ import annotations

import copy
import dataclasses

import numpy as np

from ..budget import MOST_DENSE_COORDINATES, MOST_OUTER_COORDINATES, MOST_REMEMBERED_NESTINGS
from ..modes.propriety import judged, judged_refusals, refuse_if_level_from_peak
from ..modes.survey import Modes, survey_modes
from ..nested.nesting import Nesting, nest, nest_at, nest_by_quadrature, outer_density
from ..nested.outer.mode_groups import OuterModes
from ..problem.errors import NoAnswerError
from ..problem.findings import Kind, Severity, route_failure
from ..problem.memory import Memory
from ..problem.posterior import JointDensity, Plan
from ..problem.progress import report_stage
from ..problem.request import Request
from ..problem.target import Array


class Analysis:
    """Every entry is a function of its key alone, so no answer depends on earlier ones."""

    def __init__(self, density: JointDensity, plan: Plan) -> None:
        self.density, self.plan = density, plan
        self._memory, self._searches = Memory(MOST_REMEMBERED_NESTINGS), Memory()

    def modes(self) -> Modes:
        """Of the whole posterior, whatever the plan."""

        def work() -> Modes:
            report_stage("Finding the mode")
            with judged_refusals(self.density):
                return survey_modes(self.density)

        return self._memory.recall("modes", work)

    def outer_modes(self, latent: Array) -> OuterModes:
        """Of the density with ``latent`` integrated out."""

        def work() -> OuterModes:
            with judged_refusals(self.density):
                return OuterModes.of(outer_density(self.density, latent))

        return self._searches.recall(latent.tobytes(), work)

    def nesting_of_group(
        self, latent: Array, effects: Array, group: int, request: Request
    ) -> Nesting:
        """By the series over ``latent``, or by quadrature over ``effects`` where that is poor."""

        def work() -> Nesting:
            modes = self.outer_modes(latent)
            with judged_refusals(self.density):
                if len(modes.all) == 1:
                    # A copy, since a design changes what its density knows.
                    (main,), density = modes.all, copy.copy(modes.all[0].density)
                    nesting = nest_at(density, main.mode, main.centre, effects, request)
                else:
                    nesting = nest(modes.posterior_of(group), latent, effects, request)
            nesting.findings = modes.revised([judged(self.density, f) for f in nesting.findings])
            refuse_if_level_from_peak(nesting.findings)
            return nesting

        key = ("series", latent.tobytes(), effects.tobytes(), group, request.tolerance)
        return self._memory.recall(key, work)

    def nesting(self, latent: Array, effects: Array, request: Request) -> Nesting:
        """About the main mode, with a finding if the modes that it leaves out matter."""
        modes, nesting = (
            self.outer_modes(latent),
            self.nesting_of_group(latent, effects, 0, request),
        )
        if modes.shares[modes.groups[0]].sum() - modes.unseen > 1 - request.aim:
            return nesting
        left_out = modes.finding(
            self.density.labels, Kind.SEVERAL_MODES, Severity.POSTERIOR_FAILURE
        )
        return dataclasses.replace(nesting, findings=[*nesting.findings, left_out])

    def quadrature_nesting(self, effects: Array, start: Array, request: Request) -> Nesting | None:
        """None if the effects do not fall into small groups, or it would cost too much."""
        key = ("quadrature", effects.tobytes(), start.tobytes(), request.tolerance)

        def work() -> Nesting | None:
            modes = self.outer_modes(self.plan.latent) if self.plan.latent.size else None
            with judged_refusals(self.density):
                posterior = modes.posterior_of(0) if modes else self.density
                nesting = nest_by_quadrature(posterior, effects, start, request)
            if nesting:
                findings = [judged(self.density, f) for f in nesting.findings]
                nesting.findings = modes.revised(findings) if modes else findings
            return nesting

        return self._memory.recall(key, work)

    def refuse_oversized(self, latent: Array) -> None:
        dim = self.density.target.dim
        outer = np.setdiff1d(np.arange(dim), latent)
        if not latent.size and dim > MOST_DENSE_COORDINATES:
            sizes = {"dim": dim, "gigabytes": 8e-9 * dim**2, "limit": MOST_DENSE_COORDINATES}
            raise NoAnswerError(route_failure(Kind.DENSE_POSTERIOR, (), **sizes))
        if latent.size and len(outer) > MOST_OUTER_COORDINATES:
            names = [self.density.labels[k] for k in outer]
            counts = {"count": len(outer), "limit": MOST_OUTER_COORDINATES}
            raise NoAnswerError(route_failure(Kind.TOO_MANY_OUTER, names, **counts))
