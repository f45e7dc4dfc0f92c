"""The inner Laplace step: the conditional mode of the latent block, and the integral about it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from ...budget import BATCH_ELEMENTS, MOST_HESSIAN_ENTRIES, PASS_SECONDS
from ...chunks import CALLS_OUTWEIGHED, Result, run_each, slices
from ...linalg.factor import Factor
from ...linalg.structure import Structure
from ...modes.newton import VALUE_ROUNDING, NewtonProblem, maximise
from ...problem.errors import NoAnswerError
from ...problem.findings import Finding, Kind, method_failure
from ...problem.posterior import JointDensity
from ...problem.progress import report_stage
from ...problem.target import LOG_2PI, Array, moved
from .hessian import Hessian, find_hessian

STAGE = "Integrating out the latent variables"
COSTLY_FACTOR = 3  # A factor is reused where a new one costs as much as this many steps without.
MOST_REUSES = 5
SAME_ENTRY = 1e-11  # Rounding guard: the relative change in a Hessian that counts as none.
NORMAL_PROBES = (1.0, 30.0)  # In conditional sds: where a normal block's Hessian is confirmed.


class InnerProblem(NewtonProblem):
    def __init__(self, hessian: Hessian) -> None:
        super().__init__(hessian.target)
        self._hessian = hessian

    def expand(self, points: Array, members: Array) -> tuple[Array, Array, Array]:
        report_stage(STAGE)
        return self._hessian(points)

    def step_seconds(self, count: int) -> float:
        return super().step_seconds(0)  # The Hessian counts its own factor.

    def factor(self, curvature: Array) -> Factor:
        return self._hessian.structure.factor(curvature)

    def ascent(self, curvature: Array, gradient: Array) -> Array:
        return self._hessian.structure.ascent(curvature, gradient)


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

    def without_entries(self) -> Solutions:
        """Those take nearly all the memory, and only a design's nodes need them."""
        return replace(self, entries=np.empty((len(self.outer), 0)))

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
        self.hessian = self._hessian_near(np.concatenate([start[latent], start[self.outer]]), None)
        self.is_normal = False  # Given the outer point. ``confirm_structure`` finds out.

    @property
    def structure(self) -> Structure:
        return self.hessian.structure

    def _hessian_near(self, point: Array, known: sparse.csr_array | None) -> Hessian:
        structures = self.posterior.structures
        if hessian := find_hessian(self.target, point, self.spans, known, structures):
            return hessian
        largest = self.latent[max(self.spans, key=lambda span: span.stop - span.start).start]
        labels, limit = [self.posterior.labels[largest]], MOST_HESSIAN_ENTRIES
        raise NoAnswerError(
            method_failure(Kind.DENSE_LATENT_BLOCK, labels, dim=self.dim, limit=limit)
        )

    def confirm_structure(self, solution: Solutions) -> bool:
        """Checks the pattern by a random product, and widens it if that fails."""
        point = solution.points[:1]
        if not self.hessian.is_right_at(point):
            self.hessian = self._hessian_near(point[0], self.structure.pattern)
            return False
        noise = np.outer(NORMAL_PROBES, np.random.default_rng(2).normal(size=self.dim))
        offsets = self.structure.factor(solution.entries[:1]).root(noise[None])[0]
        change = self.hessian(moved(point, offsets))[2] - solution.entries[:1]
        self.is_normal = bool((np.abs(change) <= SAME_ENTRY * np.abs(solution.entries[:1])).all())
        return True

    @property
    def cost(self) -> float:
        """Nominal seconds for one Newton step."""
        return self.hessian.cost + self.structure.cost

    @property
    def _reuse_cost(self) -> float:
        """The same with an earlier factor."""
        return self.target.cost.gradient + 2 * PASS_SECONDS * self.structure.n_parameters

    @property
    def _reuses_factors(self) -> bool:
        return self.is_normal or self.cost > COSTLY_FACTOR * self._reuse_cost

    @property
    def solve_cost(self) -> float:
        """Nominal seconds for a solve from a nearby start."""
        if self.is_normal:
            return self.cost + self._reuse_cost
        return 2 * self.cost + 3 * self._reuse_cost if self._reuses_factors else 3 * self.cost

    def assemble(self, latent: Array, outer: Array) -> Array:
        """Points in the posterior's own order."""
        return np.concatenate([latent, outer], axis=-1).take(self._unsort, axis=-1)

    def place(self, points: Array, rows: Array, latent: Array, outer: Array) -> None:
        """As ``points[rows] = assemble(latent, outer)``, with one pass over memory, not three."""
        points[rows[:, None], self.outer] = outer
        for span in self.spans:
            first = self.latent[span.start]
            points[rows, first : first + span.stop - span.start] = latent[:, span]

    def solve(
        self, outer: Array, guesses: Array, tolerance: float, max_steps: int = 60
    ) -> Solutions:
        """Laplace's approximation at each outer point (Rue, Martino and Chopin, 2009, equation 3).

        For the joint log-density h, with conditional mode m and negative Hessian H in n latent
        coordinates, ``log p(θ, y) ≈ h(m, θ) + (n log 2π - log |H|) / 2``. It is exact if the latent
        block is conditionally normal, and needs one dominant mode. Each Newton step takes ``cost``.
        """

        def run(rows: slice) -> Solutions:
            points = np.hstack([guesses[rows], outer[rows]])
            if not self._reuses_factors:
                return self._by_newton(points, tolerance, max_steps)
            found = self._by_one_factor(points, tolerance)
            if (left := np.isnan(found.log_density)).any():
                rest = self._by_newton(found[left].points, tolerance, max_steps)
                found.modes[left], found.entries[left] = rest.modes, rest.entries
                found.log_density[left] = rest.log_density
            return found

        size = BATCH_ELEMENTS // (self.hessian.width + self.structure.n_parameters)
        return Solutions.joined(self.in_batches(run, len(outer), size, self.solve_cost))

    def in_batches(
        self, work: Callable[[slice], Result], count: int, size: int, seconds: float
    ) -> list[Result]:
        """``work`` on ``count`` points of these nominal ``seconds``, at most ``size`` at a time.

        Batches run side by side if their arithmetic outweighs the calls, which hold Python's lock.
        """
        lanes = self.structure.lanes
        long_enough = int(CALLS_OUTWEIGHED * self.target.cost.call / seconds) + 1
        is_threaded = (
            self.target.is_thread_safe and min(max(size, lanes), count // 2) >= long_enough
        )
        size = min(size, -(-count // 2)) if is_threaded else size
        if lanes > 1 and count > lanes:
            parts = slices(count, max(size // lanes, 1) * lanes, whole=True)
        else:
            parts = slices(count, size if lanes == 1 else count)
        return run_each(work, parts, 1e9 * seconds * count * is_threaded)

    def near_modes(self, outer: Array, guesses: Array, tolerance: float) -> tuple[Array, Factor]:
        """Rough modes, and the factors at points within ``tolerance`` of them. NaN on failure."""
        _, gradient, entries = self.hessian(np.hstack([guesses, outer]))
        factor = self.structure.factor(entries)
        steps = factor.solve(gradient[:, None])[:, 0]
        modes, decrement = guesses + steps, (gradient * steps).sum(axis=1)
        if (far := ~(decrement < (np.inf if self.is_normal else tolerance))).any():
            found = self._by_newton(np.hstack([guesses, outer])[far], tolerance, 20)
            modes[far] = np.where(np.isnan(found.log_density)[:, None], np.nan, found.modes)
            entries[far] = found.entries
            factor = self.structure.factor(entries)
        return modes, factor

    def _laplace(self, peak: Array, logdet: Array) -> Array:
        return peak + 0.5 * (self.dim * LOG_2PI - logdet)

    def _by_newton(self, points: Array, tolerance: float, max_steps: int) -> Solutions:
        maxima = maximise(InnerProblem(self.hessian), points, tolerance, max_steps)
        steps = np.where(maxima.converged[:, None], maxima.steps, 0)
        log_density = np.where(maxima.converged, self._laplace(maxima.peak, maxima.logdet), np.nan)
        modes, outer = maxima.points[:, : self.dim] + steps, points[:, self.dim :]
        return Solutions(outer, modes, maxima.curvature, log_density)

    def _by_one_factor(self, points: Array, tolerance: float) -> Solutions:
        """Newton steps that all use the first point's Hessian, for as long as they gain.

        That solves a normal block. Otherwise the modes are only better starts, with a NaN density,
        unless the first point was near enough for its Hessian to stand.
        """
        report_stage(STAGE)
        value, gradient, entries = self.hessian(points)
        factor = self.structure.factor(entries)
        steps = factor.solve(gradient[:, None])[:, 0]
        decrement = (gradient * steps).sum(axis=1)
        stands, going = self.is_normal | (decrement < tolerance), decrement >= tolerance
        for _ in range(MOST_REUSES):
            if not going.any():
                break
            trial = moved(points[going], steps[going])
            new_value = np.full(len(points), np.nan)
            new_value[going], gradient[going] = self.target.gradient(trial)
            new_steps = factor.solve(gradient[:, None])[:, 0]
            new_decrement = (gradient * new_steps).sum(axis=1)
            gains = (new_value >= value - VALUE_ROUNDING * np.abs(value)) & (
                new_decrement < decrement
            )
            points[gains], value[gains] = trial[gains[going]], new_value[gains]
            steps[gains], decrement[gains] = new_steps[gains], new_decrement[gains]
            going = gains & (decrement >= tolerance)
        solved = stands & (decrement < tolerance)
        log_density = np.where(solved, self._laplace(value + decrement / 2, factor.logdet), np.nan)
        modes = points[:, : self.dim] + np.where(solved[:, None], steps, 0)
        return Solutions(points[:, self.dim :], modes, entries, log_density)

    def failure(self, outer: Array, guess: Array) -> Finding:
        """That the solve at ``outer`` found no conditional mode."""
        names = [self.posterior.labels[self.latent[s.start]].split("[")[0] for s in self.spans]
        at = self.posterior.describe(self.assemble(guess, outer), self.outer)
        return method_failure(Kind.INNER_SOLVE_FAILED, names, at=at)
