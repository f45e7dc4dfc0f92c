"""Draws the latent block at any outer point, with a known density."""

from __future__ import annotations

from collections.abc import Callable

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
from ..problem.progress import check_time
from ..problem.request import Request
from ..problem.target import Array
from ..sampling.sobol import normal_scores
from .design import Design
from .latent_map import LatentMap
from .outer import ROUGH

POOR_FIT = 0.5  # The squared length, in conditional sds, of an error that is worth a fresh solve.
STEPS_PER_SOLVE = 2.5  # Nominal Newton steps from an interpolated start.


class Conditional:
    """``x = m + L f(z)``: the inner mode m, the root L and the shapes f all follow the outer point.

    They are interpolated between the design's nodes. Where that is poor, m and L are solved afresh.
    A factor too large to build for every draw is taken from the nearest node.
    For f the identity this is the Gaussian approximation of Rue, Martino and Chopin (2009).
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
        dim = self._design.inner.dim
        normal = normal_scores(len(outer), dim, rng)
        points, log_density = np.empty((len(outer), dim + outer.shape[1])), np.empty(len(outer))

        def place(part: LatentMap) -> None:
            points[part.rows], log_density[part.rows] = part.push(normal[part.rows])

        self._each_map(outer, place, 1.0)
        return points, log_density

    def maps(self, outer: Array, share: float = 0.0) -> list[LatentMap]:
        """The maps that ``draw`` would use, were these points this ``share`` of its own.

        With no share, each map is a function of its outer point alone, as a Markov chain needs.
        """
        found: list[LatentMap] = []
        self._each_map(outer, found.append, share)
        return found

    def _each_map(self, outer: Array, use: Callable[[LatentMap], None], share: float) -> None:
        """``use`` gets maps that cover each row once. It may be called from several threads."""
        design, inner = self._design, self._design.inner
        scores = design.copula.pull(outer)[0]
        nearest, is_pending = design.nodes.nearest(scores), np.ones(len(outer), bool)

        def complete(rows: Array, modes: Array, factor: Factor) -> None:
            nodes = design.shape_nodes
            parameters = nodes.basis(nodes.inside(scores[rows])) @ design.shape_coefficients
            shapes = design.density.step.shapes(parameters)
            use(LatentMap(inner, rows, outer[rows], modes, factor, shapes))

        def solve_afresh(rows: Array) -> None:
            check_time()
            guesses = design.nodes.basis(scores[rows]) @ self._modes
            solutions = inner.solve(outer[rows], guesses, ROUGH, 20)
            if (solved := np.isfinite(solutions.log_density)).any():
                rows, solutions = rows[solved], solutions[solved]
                complete(rows, solutions.modes, self._structure.factor(solutions.entries))
                is_pending[rows] = False

        def interpolate(rows: Array) -> None:
            basis = design.nodes.basis(scores[rows])
            if self._shared:
                factor = self._structure.factor(design.solutions.entries[nearest[rows[:1]]])
            else:
                factor = self._structure.from_parameters(basis @ self._factors)
            complete(rows, basis @ self._modes, factor)

        poor = self._poorly_interpolated(scores, nearest, share)
        for part in slices(len(poor), 8 * self._batch_size) if poor.size else ():
            solve_afresh(poor[part])
        if (pending := np.flatnonzero(is_pending)).size:
            batches = [pending[rows] for rows in self._batches(nearest[pending])]
            run_each(interpolate, batches, 1e9 * self.cost * len(pending))

    def _poorly_interpolated(self, scores: Array, nearest: Array, share: float) -> Array:
        """The rows to solve afresh, worst first."""
        design, misfit = self._design, self._misfit[nearest]
        budget = share * FRESH_SOLVE_SECONDS * self._request.budget_scale
        affordable = int(budget / (STEPS_PER_SOLVE * design.inner.cost))
        if design.is_explored:
            misfit[design.nodes.is_remote(scores, nearest)], affordable = np.inf, len(scores)
        return np.argsort(-misfit)[: min(affordable, np.count_nonzero(misfit > POOR_FIT))]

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
