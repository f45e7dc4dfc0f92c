"""Draws the latent block at any outer point, with a known density."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...budget import (
    BATCH_ELEMENTS,
    ELEMENT_SECONDS,
    INTERPOLATION_BATCH_ELEMENTS,
    LANES,
    LONG_STEP_SECONDS,
    LOOK_SECONDS,
    PASS_SECONDS,
    SOLVER_CALL_SECONDS,
)
from ...chunks import run_each, slices
from ...linalg.composite import Scaled
from ...linalg.factor import Factor
from ...problem.meter import spend
from ...problem.progress import report_stage
from ...problem.request import Request
from ...problem.target import Array
from ...sampling.copula import log_normal
from ...sampling.sobol import ScoreRows
from ..design.design import Design
from ..inner.shapes import with_power_tails
from .factor_choice import BorrowedFactors, choose_factors
from .latent_map import LatentMap

# Fresh solves get a larger budget if a typical node's misfit is above this, or its factor is poor.
BAD_FIT = 2.0
# A misfit is the squared error of the mode, in conditional sds, plus the factor's distortion.
POOR_FIT = 0.5  # One that is worth a fresh solve.
NEAR_ENOUGH = 1.0  # The squared distance from the mode, in sds, at which a fresh Hessian will do.
MAP_CALLS = 4  # Building a batch of maps makes as many calls as so many steps of a solver.
STEPS_PER_SOLVE = 1.5  # Nominal Newton steps to come that near, from an interpolated start.


class Conditional:
    """``x = m + L f(z)``: the inner mode m, the root L and the shapes f all follow the outer point.

    They are interpolated between the design's nodes. Where that is poor, m and L are solved afresh.
    A large factor may be taken from the nearest node instead.
    For f the identity this is the Gaussian approximation of Rue, Martino and Chopin (2009).
    """

    def __init__(self, design: Design, request: Request, *, smooth: bool = False) -> None:
        """If ``smooth``, factors are interpolated wherever that can be afforded."""
        self._design, self._request, nodes = design, request, design.nodes
        self.inner = design.inner
        self._structure, self._factors = design.inner.structure, choose_factors(design, smooth)
        scales = design.density.scales(design.solutions.outer)
        errors = nodes.left_out_errors(design.solutions.modes * scales) / scales
        self._misfit, entries = self._factors.misfit.copy(), design.solutions.entries
        for rows in slices(len(errors), 8 * INTERPOLATION_BATCH_ELEMENTS // entries.shape[1]):
            self._misfit[rows] += self._structure.quadratic_form(entries[rows], errors[rows])
        is_bad = (self._misfit > BAD_FIT) | (self._factors.misfit > POOR_FIT)
        is_mostly_bad = design.node_weights @ is_bad > 0.5
        self._fresh_seconds = max(design.fresh_seconds, is_mostly_bad * LONG_STEP_SECONDS)
        is_poor = design.misfit_at(nodes.nodes, self._misfit) > POOR_FIT
        self._fresh_share = design.node_weights @ is_poor * (self._fresh_seconds > LOOK_SECONDS)

    @property
    def _solve_cost(self) -> float:
        inner = self._design.inner
        return inner.cost * (1 if inner.is_normal else STEPS_PER_SOLVE)

    @property
    def map_cost(self) -> float:
        """Nominal seconds to interpolate one map, and use it once."""
        design = self._design
        parts = design.scaled_modes.cost + design.shape_parameters.cost + self._factors.cost
        return parts + ELEMENT_SECONDS * design.inner.dim + ELEMENT_SECONDS * len(self._misfit)

    @property
    def cost(self) -> float:
        """Nominal seconds for one draw."""
        shapes = PASS_SECONDS * self._design.terms.shape_parameters[0].size
        return self.map_cost + shapes + float(self._fresh_share) * self._solve_cost

    def draw(
        self,
        outer: Array,
        rng: np.random.Generator,
        order: Array | None = None,
        *,
        heavy: bool = False,
    ) -> tuple[Array, Array]:
        """Whole points, and the conditional log-density of their latent parts.

        ``order`` gives each point its row of the ``ScoreRows``. ``heavy`` draws have power tails.
        """
        dim = self._design.inner.dim
        normal = ScoreRows(len(outer), dim, rng)
        points, log_density = np.empty((len(outer), dim + outer.shape[1])), np.empty(len(outer))

        def place(part: LatentMap) -> None:
            scores = normal[part.rows if order is None else order[part.rows]]
            change: Array | float = 0.0
            if heavy:
                scores, of_scores = with_power_tails(scores)
                change = of_scores - log_normal(scores)
            latent, as_if_normal, _ = part.latent(scores)
            log_density[part.rows] = as_if_normal + change
            part.inner.place(points, part.rows, latent, part.outer)

        self._each_map(outer, place, 1.0)
        return points, log_density

    def maps(self, outer: Array, share: float = 0.0) -> list[LatentMap]:
        """The maps that ``draw`` would use, were these points this ``share`` of its own.

        With no share nothing is solved afresh, since a solve's path depends on its batch. Each map
        is then a function of its outer point alone, as a Markov chain needs.
        """
        found: list[LatentMap] = []
        self._each_map(outer, found.append, share)
        return found

    def batches(self, outer: Array) -> list[Array]:
        """Rows whose maps can be held at once. Those that share a factor come together."""
        order = np.concatenate(self._factors.batches(outer))
        size = max(BATCH_ELEMENTS // self.inner.dim, 2 * LANES)
        return [order[part] for part in slices(len(order), size)]

    def _each_map(self, outer: Array, use: Callable[[LatentMap], None], share: float) -> None:
        """``use`` gets maps that cover each row once. It may be called from several threads."""
        design, inner, factors = self._design, self._design.inner, self._factors
        scores, is_pending = design.copula.pull(outer)[0], np.ones(len(outer), bool)

        def complete(rows: Array, modes: Array, factor: Factor) -> None:
            parameters = design.shape_parameters(design.shape_nodes.inside(scores[rows]))
            spend(PASS_SECONDS * parameters.size + MAP_CALLS * SOLVER_CALL_SECONDS)
            shapes = design.density.step.shapes(parameters)
            use(LatentMap(inner, rows, outer[rows], modes, factor, shapes))

        def solve_afresh(rows: Array) -> None:
            report_stage("Drawing")
            while rows.size:  # Again without any that fail, since a factor cannot be cut down.
                guesses = design.scaled_modes(scores[rows]) / design.density.scales(outer[rows])
                modes, factor = inner.near_modes(outer[rows], guesses, NEAR_ENOUGH)
                if (solved := np.isfinite(factor.logdet + modes.sum(axis=1))).all():
                    is_pending[rows] = False
                    return complete(rows, modes, factor)
                rows = rows[solved]

        def unscale(rows: Array, factor: Factor) -> None:
            scales = design.density.scales(outer[rows])
            modes = design.scaled_modes(scores[rows])
            if scales.shape[1] == inner.dim:
                modes, factor = modes / scales, Scaled(factor, scales)
            complete(rows, modes, factor)

        def interpolate(rows: Array) -> None:
            if isinstance(factors, BorrowedFactors):
                unscale(rows, factors.of_node(factors.lenders(outer[rows[:1]])[0]))
            else:
                unscale(rows, factors.at(scores[rows]))

        poor = self._poorly_interpolated(scores, share)
        size = (
            4
            * INTERPOLATION_BATCH_ELEMENTS
            // max(self._structure.n_parameters, inner.hessian.width)
        )
        if poor.size:
            inner.in_batches(
                lambda part: solve_afresh(poor[part]), len(poor), size, self._solve_cost
            )
        if not (pending := np.flatnonzero(is_pending)).size:
            return
        batches = [pending[rows] for rows in factors.batches(outer[pending])]
        seconds = self.map_cost * len(pending)
        spend(seconds - ELEMENT_SECONDS * inner.dim * len(pending))  # The maps count their own use.
        for wave in slices(len(batches), max(int(len(batches) * LOOK_SECONDS / seconds), 8)):
            report_stage("Drawing")
            run_each(interpolate, batches[wave], 1e9 * seconds)

    def _poorly_interpolated(self, scores: Array, share: float) -> Array:
        """The rows to solve afresh, worst first."""
        if not share:
            return np.zeros(0, int)
        misfit, seconds = self._design.misfit_at(scores, self._misfit), self._fresh_seconds
        # A larger budget is spent only if it covers a good part of the draws.
        if len(scores) * self._solve_cost > 4 * share * seconds:
            seconds = LOOK_SECONDS
        affordable = share * seconds * self._request.effort / self._solve_cost
        return np.argsort(-misfit)[: int(min(affordable, float(np.sum(misfit > POOR_FIT))))]
