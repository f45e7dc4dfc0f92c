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
from ..problem.progress import report_stage
from ..problem.request import Request
from ..problem.target import Array
from ..sampling.copula import log_normal
from ..sampling.sobol import normal_scores
from .design import Design
from .outer import ROUGH
from .shapes import piecewise, skewed

POOR_FIT = 0.5  # The squared length, in conditional sds, of an error that is worth a fresh solve.


class Conditional:
    """``x = m + L f(z)``: the inner mode m, the root L and the shapes f all follow the outer point.

    They are interpolated between the design's nodes. Where that is poor, m and L are solved afresh.
    A factor too large to build for every draw is taken from the nearest node.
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
        self._shape = piecewise if design.density.quadrature else skewed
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
        misfit = self._misfit[nearest]
        affordable = int(FRESH_SOLVE_SECONDS * self._request.budget_scale / (2.5 * inner.cost))
        if design.is_explored:
            misfit[design.nodes.is_remote(scores, nearest)], affordable = np.inf, len(outer)
        polished = np.argsort(-misfit)[: min(affordable, np.count_nonzero(misfit > POOR_FIT))]
        points = np.empty((len(outer), inner.dim + outer.shape[1]))
        log_density = np.empty(len(outer))

        def place(rows: Array, fresh: bool = False) -> None:
            basis = design.nodes.basis(scores[rows])
            modes = basis @ self._modes
            if fresh:
                solutions = inner.solve(outer[rows], modes, ROUGH, 20)
                solved = np.isfinite(solutions.log_density)
                if not solved.any():
                    return
                rows, modes = rows[solved], solutions.modes[solved]
                factor, misfit[rows] = self._structure.factor(solutions.entries[solved]), 0
            elif self._shared:
                factor = self._structure.factor(design.solutions.entries[nearest[rows[:1]]])
            else:
                factor = self._structure.from_parameters(basis @ self._factors)
            shapes = (
                design.shape_nodes.basis(design.shape_nodes.inside(scores[rows]))
                @ design.shape_coefficients
            )
            whitened, log_slope = self._shape(shapes, normal[rows])
            offsets = factor.root(whitened.reshape(len(factor.logdet), -1, inner.dim))
            points[rows] = inner.assemble(modes + offsets.reshape(modes.shape), outer[rows])
            log_density[rows] = log_normal(normal[rows]) - log_slope + 0.5 * factor.logdet

        size = max(
            INTERPOLATION_BATCH_ELEMENTS // max(self._structure.n_parameters, len(self._modes)), 16
        )
        groups = [np.arange(len(outer))]
        if self._shared:
            groups = [np.flatnonzero(nearest == k) for k in np.unique(nearest)]
            size = max(size, min(8 * INTERPOLATION_BATCH_ELEMENTS // inner.dim, 256))
        batches = [group[rows] for group in groups for rows in slices(len(group), size)]
        run_each(place, batches, 1e9 * self.cost * len(outer))
        report_stage("Drawing")
        for rows in slices(len(polished), 8 * size) if polished.size else ():
            place(polished[rows], fresh=True)
        # Leaving a node out doubles the gaps, so it overstates the error several times.
        self.error = 0.04 * float(np.minimum(misfit / inner.dim, 5).mean())
        return points, log_density
