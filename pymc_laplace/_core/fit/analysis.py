"""The work on a posterior that no seed affects, done once for all fits and questions."""

from __future__ import annotations

import numpy as np

from ..budget import MOST_DENSE_COORDINATES, MOST_OUTER_COORDINATES, MOST_REMEMBERED_NESTINGS
from ..modes.survey import Modes, survey_modes
from ..nested.nesting import Nesting, nest, nest_by_quadrature
from ..problem.errors import NoAnswerError
from ..problem.findings import Kind, route_failure
from ..problem.memory import Memory
from ..problem.posterior import JointDensity, Plan
from ..problem.progress import report_stage
from ..problem.request import Request
from ..problem.target import Array


class Analysis:
    """Every entry is a function of its key alone, so no answer depends on earlier ones."""

    def __init__(self, density: JointDensity, plan: Plan) -> None:
        self.density, self.plan = density, plan
        self._memory = Memory(MOST_REMEMBERED_NESTINGS)

    def modes(self) -> Modes:
        """Of the whole posterior, whatever the plan."""

        def work() -> Modes:
            report_stage("Finding the mode")
            return survey_modes(self.density)

        return self._memory.recall("modes", work)

    def nesting(self, latent: Array, effects: Array, request: Request) -> Nesting:
        """By the series over ``latent``, or by quadrature over ``effects`` where that is poor."""
        key = ("series", latent.tobytes(), effects.tobytes(), request.tolerance)
        return self._memory.recall(key, lambda: nest(self.density, latent, effects, request))

    def quadrature_nesting(self, effects: Array, start: Array, request: Request) -> Nesting | None:
        """None if the effects do not fall into small groups, or it would cost too much."""
        key = ("quadrature", effects.tobytes(), start.tobytes(), request.tolerance)
        return self._memory.recall(
            key, lambda: nest_by_quadrature(self.density, effects, start, request)
        )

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
