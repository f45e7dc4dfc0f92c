"""The inner Laplace step: the conditional mode of the latent block, and the integral about it."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..budget import COPY_SECONDS, MOST_HESSIAN_ENTRIES, NEWTON_BATCH_ELEMENTS
from ..chunks import slices
from ..linalg.factor import Factor
from ..linalg.pattern import constant_blocks, find_pattern, without_constant_blocks
from ..linalg.structure import Structure
from ..modes.newton import NewtonProblem, maximise
from ..problem.errors import NoAnswerError
from ..problem.findings import Finding, Kind, route_failure
from ..problem.posterior import JointDensity
from ..problem.target import LOG_2PI, Array, Target


class InnerProblem(NewtonProblem):
    def __init__(self, target: Target, structure: Structure) -> None:
        super().__init__(target)
        self.structure = structure

    def expand(self, points: Array, members: Array) -> tuple[Array, Array, Array]:
        value, gradient, products = self.target.products(points, self.structure.directions[None])
        return value, gradient, self.structure.entries(products)

    def factor(self, curvature: Array) -> Factor:
        return self.structure.factor(curvature)

    def ascent(self, curvature: Array, gradient: Array) -> Array:
        return self.structure.ascent(curvature, gradient)


@dataclass(frozen=True)
class Solutions:
    """``log_density`` is the Laplace approximation to the outer density, or NaN on failure."""

    outer: Array
    modes: Array
    entries: Array
    log_density: Array

    @property
    def points(self) -> Array:
        return np.hstack([self.modes, self.outer])

    def __getitem__(self, rows: Array | slice) -> Solutions:
        return Solutions(
            self.outer[rows], self.modes[rows], self.entries[rows], self.log_density[rows]
        )

    @classmethod
    def joined(cls, parts: list[Solutions]) -> Solutions:
        columns = ((p.outer, p.modes, p.entries, p.log_density) for p in parts)
        return cls(*(np.concatenate(column) for column in zip(*columns, strict=True)))


class Inner:
    """A split of the coordinates into ``latent`` and ``outer``, with the former's structure."""

    def __init__(self, posterior: JointDensity, latent: Array, start: Array) -> None:
        self.posterior, self.latent = posterior, latent
        self.outer = np.setdiff1d(np.arange(len(start)), latent)
        self.target, self.dim = posterior.condition(latent), len(latent)
        self._unsort = np.argsort(np.concatenate([latent, self.outer]))
        self.spans = [
            slice(at := int(np.searchsorted(latent, span.start)), at + span.stop - span.start)
            for span in posterior.spans
            if span.stop > span.start and span.start in latent
        ]
        self.structure = self._structure_near(
            np.concatenate([start[latent], start[self.outer]]), None
        )

    def _structure_near(self, point: Array, known: sparse.csr_array | None) -> Structure:
        """At a generic point, since entries can vanish by accident at the start or the mode."""
        rng = np.random.default_rng(0)
        jitter = rng.uniform(0.5, 1, len(point)) * rng.choice([-1, 1], len(point))
        floor = self.target.value(point[None])[0]
        for scale in (0.1, 1e-3, 1e-6, 1e-9, 0):
            if self.target.value(nearby := (point + scale * jitter)[None])[0] > floor - 100 * (
                abs(floor) + 1
            ):
                break

        def multiply(directions: Array) -> Array:
            return self.target.products(nearby, directions[None])[2][0]

        sizes = np.concatenate([np.full(s.stop - s.start, s.stop - s.start) for s in self.spans])
        constants = constant_blocks(multiply, self.dim, self.spans) if self.dim > 100 else []
        remainder = without_constant_blocks(multiply, self.dim, constants)
        pattern = find_pattern(remainder, sizes, rng, MOST_HESSIAN_ENTRIES)
        if pattern is None:
            largest = self.latent[sizes.argmax()]
            raise NoAnswerError(
                route_failure(
                    Kind.DENSE_LATENT_BLOCK,
                    [self.posterior.labels[largest]],
                    dim=self.dim,
                    limit=MOST_HESSIAN_ENTRIES,
                )
            )
        return Structure(pattern if known is None else pattern + known, constants)

    def confirm_structure(self, solution: Solutions) -> bool:
        """Checks the pattern by a random product, and widens it if that fails."""
        direction = np.random.default_rng(1).normal(size=self.dim)
        point = solution.points[:1]
        products = self.target.products(
            point, np.vstack([self.structure.directions, direction])[None]
        )[2]
        product = products[0, -1].copy()
        if self.structure.explains(self.structure.entries(products[:, :-1])[0], direction, product):
            return True
        self.structure = self._structure_near(point[0], self.structure.pattern)
        return False

    @property
    def cost(self) -> float:
        """Nominal seconds for one Newton step."""
        directions = len(self.structure.directions)
        return (
            self.target.cost.hessian(directions)
            + self.structure.cost
            + COPY_SECONDS * directions * self.dim
        )

    def assemble(self, latent: Array, outer: Array) -> Array:
        """Points in the posterior's own order."""
        return np.concatenate([latent, outer], axis=-1).take(self._unsort, axis=-1)

    def solve(
        self, outer: Array, guesses: Array, tolerance: float, max_steps: int = 60
    ) -> Solutions:
        """Laplace's approximation at each outer point (Rue, Martino and Chopin, 2009, equation 3).

        For the joint log-density h, with conditional mode m and negative Hessian H in n latent
        coordinates, ``log p(θ, y) ≈ h(m, θ) + (n log 2π - log |H|) / 2``. It is exact if the latent
        block is conditionally normal, and needs one dominant mode. Each Newton step takes ``cost``.
        """
        problem = InnerProblem(self.target, self.structure)

        def run(rows: slice) -> Solutions:
            maxima = maximise(
                problem, np.hstack([guesses[rows], outer[rows]]), tolerance, max_steps
            )
            log_density = maxima.peak + 0.5 * (self.dim * LOG_2PI - maxima.logdet)
            modes = maxima.points[:, : self.dim] + np.where(
                maxima.converged[:, None], maxima.steps, 0
            )
            return Solutions(
                outer[rows],
                modes,
                maxima.curvature,
                np.where(maxima.converged, log_density, np.nan),
            )

        width = len(self.structure.directions) * self.dim + self.structure.n_parameters
        return Solutions.joined(
            [run(rows) for rows in slices(len(outer), NEWTON_BATCH_ELEMENTS // width)]
        )

    def failure(self, outer: Array, guess: Array) -> Finding:
        """That the solve at ``outer`` found no conditional mode."""
        names = [self.posterior.labels[self.latent[s.start]].split("[")[0] for s in self.spans]
        at = self.posterior.describe(self.assemble(guess, outer), self.outer)
        return route_failure(Kind.INNER_SOLVE_FAILED, names, at=at)
