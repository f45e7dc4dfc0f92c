"""Draws the latent block at any outer point, with a known density."""

from __future__ import annotations

import numpy as np

from ..budget import (
    COPY_SECONDS,
    FRESH_SOLVE_SECONDS,
    INTERPOLATION_BATCH_ELEMENTS,
    INTERPOLATION_SECONDS,
    LATENT_DRAW_SECONDS,
    NODE_SECONDS,
)
from ..chunks import run_each, slices
from ..linalg.factor import Factor
from ..problem.progress import report_stage
from ..problem.request import Request
from ..problem.target import Array
from ..sampling.copula import log_normal
from ..sampling.sobol import normal_scores
from .design import Design
from .outer import ROUGH

POOR_FIT = 0.5  # The squared length, in conditional sds, of an error that is worth a fresh solve.
# The error of a distribution function for a unit of that squared length a coordinate, and the most
# units that count. Leaving a node out doubles the gaps, so it overstates the error (calibrated).
ERROR_PER_MISFIT, LARGEST_MISFIT = 0.04, 5
STEPS_PER_SOLVE = 2.5  # Nominal Newton steps from an interpolated start.


class Conditional:
    """``x = m + L f(z)``: the inner mode m, the root L and the shapes f all follow the outer point.

    They are interpolated between the design's nodes. Where that is poor, m and L are solved afresh.
    A factor too large to build for every draw is taken from the nearest node.

    With z standard normal, ``log q(x | θ) = log φ(z) - Σ log f'(z) - log |L|`` exactly, however
    poor the interpolation. For f the identity this is the Gaussian approximation of Rue, Martino
    and Chopin (2009, section 2.2).
    """

    def __init__(self, design: Design, request: Request) -> None:
        self._design, self._request, solutions = design, request, design.solutions
        self._structure, nodes = design.inner.structure, design.nodes
        self._modes = nodes.coefficients(solutions.modes)
        self._shared = len(nodes.nodes) == 1 or self._structure.n_parameters > max(
            12 * design.inner.dim, 5000
        )
        if not self._shared:
            self._factors = nodes.coefficients(
                self._structure.factor(solutions.entries).parameters()
            )
        self._misfit = self._structure.quadratic_form(
            solutions.entries, nodes.left_out_errors(solutions.modes)
        )
        if design.is_explored:
            # A factor borrowed from another node would not follow a ridge.
            self._misfit[:] = np.inf if self._shared else self._misfit[nodes.neighbours].max(axis=1)
        self.error = 0.0  # What interpolation may add to the error of a distribution function.

    @property
    def cost(self) -> float:
        """Nominal seconds for one draw."""
        numbers = self._design.inner.dim + self._structure.n_parameters
        shapes = self._design.shape_coefficients.size
        afresh = np.mean(self._misfit > POOR_FIT) if self._design.is_explored else 0.0
        return (
            3 * self._design.inner.cost * afresh
            + LATENT_DRAW_SECONDS * self._design.inner.dim
            + NODE_SECONDS * len(self._modes)
            + COPY_SECONDS * numbers
            + INTERPOLATION_SECONDS * (numbers * len(self._modes) + shapes)
        )

    def draw(self, outer: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Whole points, and the conditional log-density of their latent parts."""
        design, inner = self._design, self._design.inner
        scores = design.copula.pull(outer)[0]
        normal = normal_scores(len(outer), inner.dim, rng)
        nearest = design.nodes.nearest(scores)
        misfit, poor = self._misfits(scores, nearest)
        points = np.empty((len(outer), inner.dim + outer.shape[1]))
        log_density, is_pending = np.empty(len(outer)), np.ones(len(outer), bool)

        def place(rows: Array, modes: Array, factor: Factor) -> None:
            latent, log_q = self._transformed(scores[rows], normal[rows], modes, factor)
            wanted = is_pending[rows]
            if not wanted.all():
                rows, latent, log_q = rows[wanted], latent[wanted], log_q[wanted]
            points[rows], log_density[rows] = inner.assemble(latent, outer[rows]), log_q

        def solve_afresh(rows: Array) -> None:
            guesses = design.nodes.basis(scores[rows]) @ self._modes
            solutions = inner.solve(outer[rows], guesses, ROUGH, 20)
            if (solved := np.isfinite(solutions.log_density)).any():
                rows, solutions = rows[solved], solutions[solved]
                place(rows, solutions.modes, self._structure.factor(solutions.entries))
                misfit[rows], is_pending[rows] = 0, False

        def interpolate(rows: Array) -> None:
            if not is_pending[rows].any():
                return
            basis = design.nodes.basis(scores[rows])
            if self._shared:
                factor = self._structure.factor(design.solutions.entries[nearest[rows[:1]]])
            else:
                factor = self._structure.from_parameters(basis @ self._factors)
            place(rows, basis @ self._modes, factor)

        report_stage("Drawing")
        for part in slices(len(poor), 8 * self._batch_size) if poor.size else ():
            solve_afresh(poor[part])
        run_each(interpolate, self._batches(nearest), 1e9 * self.cost * len(outer))
        self.error = ERROR_PER_MISFIT * float(np.minimum(misfit / inner.dim, LARGEST_MISFIT).mean())
        return points, log_density

    def _misfits(self, scores: Array, nearest: Array) -> tuple[Array, Array]:
        """Each point's error from interpolating the mode, and the rows to solve afresh."""
        design, misfit = self._design, self._misfit[nearest]
        budget = FRESH_SOLVE_SECONDS * self._request.budget_scale
        affordable = int(budget / (STEPS_PER_SOLVE * design.inner.cost))
        if design.is_explored:
            misfit[design.nodes.is_remote(scores, nearest)], affordable = np.inf, len(scores)
        return misfit, np.argsort(-misfit)[: min(affordable, np.count_nonzero(misfit > POOR_FIT))]

    def _transformed(
        self, scores: Array, normal: Array, modes: Array, factor: Factor
    ) -> tuple[Array, Array]:
        """``m + L f(z)`` for z in ``normal``, and its log-density."""
        design, nodes = self._design, self._design.shape_nodes
        parameters = nodes.basis(nodes.inside(scores)) @ design.shape_coefficients
        whitened, log_slope = design.density.step.shapes(parameters, normal)
        offsets = factor.root(whitened.reshape(len(factor.logdet), -1, design.inner.dim))
        log_density = log_normal(normal) - log_slope + 0.5 * factor.logdet
        return modes + offsets.reshape(modes.shape), log_density

    @property
    def _batch_size(self) -> int:
        width = max(self._structure.n_parameters, len(self._modes))
        size = max(INTERPOLATION_BATCH_ELEMENTS // width, 16)
        if self._shared:
            return max(size, min(8 * INTERPOLATION_BATCH_ELEMENTS // self._design.inner.dim, 256))
        return size

    def _batches(self, nearest: Array) -> list[Array]:
        """Rows to interpolate together. Those that share a factor have the same nearest node."""
        groups = [np.arange(len(nearest))]
        if self._shared:
            groups = [np.flatnonzero(nearest == k) for k in np.unique(nearest)]
        return [group[rows] for group in groups for rows in slices(len(group), self._batch_size)]
