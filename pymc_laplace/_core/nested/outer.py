"""The outer density, its mode, and rough margins that say where to place the design."""

from __future__ import annotations

import numpy as np
from scipy.interpolate import PchipInterpolator
from scipy.linalg import null_space

from ..budget import OUTER_RESTART_SECONDS
from ..formulas.margins import tail_findings
from ..formulas.profile import SAFE_DEPTH, End
from ..marginals.quantiles import Quantiles, from_log_density
from ..modes.newton import NewtonProblem
from ..modes.search import Mode, find_mode
from ..modes.survey import other_modes
from ..problem.differences import Differenced, Rescaling
from ..problem.errors import NoAnswerError, NoModeError
from ..problem.findings import Finding, Kind, route_failure
from ..problem.progress import report_stage
from ..problem.target import Array, Cost
from .cholesky_transform import CholeskyTransform
from .inner import Inner, Solutions
from .quadrature import Quadrature

EXACT = 1e-13  # Differences of the outer density need the inner mode to nearly full precision.
ROUGH = 1e-5
CRUDE = 1e-2
ARM_SCORE = 4.0
NORMAL_LINE = 0.08  # How far that score's quantile may be from the normal one.
FIRST_OFFSETS = np.array([0.7, 1.4, 2.2, 3.1, 4.2, 5.5])


class OuterDensity:
    """The outer log-density. Each solve starts from the nearest one ``known``."""

    def __init__(self, inner: Inner, start: Array) -> None:
        self.inner, self.dim = inner, len(inner.outer)
        self.quadrature: Quadrature | None = None
        self.labels = [inner.posterior.labels[k] for k in inner.outer]
        rows = [row for row in inner.posterior.cholesky_rows if np.isin(row, inner.outer).all()]
        self.transform = CholeskyTransform([np.searchsorted(inner.outer, row) for row in rows])
        self._metric = np.eye(self.dim)
        self._start = self.transform.from_model(start[None, inner.outer])[0][0]
        for _ in range(3):
            self.known = inner.solve(
                start[None, inner.outer], start[None, inner.latent], EXACT, 200
            )
            if np.isnan(self.known.log_density[0]):
                jitter = np.random.default_rng(0).uniform(-0.5, 0.5, (1, inner.dim))
                self.known = inner.solve(self.known.outer, self.known.modes + jitter, EXACT, 100)
            if inner.confirm_structure(self.known):
                break
        if np.isnan(self.known.log_density[0]):
            raise NoModeError(inner.failure(start[inner.outer], start[inner.latent]))

    @property
    def cost(self) -> float:
        return 3 * self.inner.cost + (self.quadrature.cost if self.quadrature else 0)

    def solve(
        self, outer: Array, tolerance: float, guesses: Array | None = None, max_steps: int = 40
    ) -> Solutions:
        report_stage("Integrating out the latent variables")
        if guesses is None:
            new, old = (
                self.transform.from_model(x)[0] @ self._metric.T for x in (outer, self.known.outer)
            )
            guesses = self.known.modes[np.square(new[:, None] - old).sum(axis=2).argmin(axis=1)]
        return self.inner.solve(outer, guesses, tolerance, max_steps)

    def values(self, solutions: Solutions, *, coarse: bool = False) -> Array:
        gain = self.quadrature.gain(solutions, coarse=coarse) if self.quadrature else 0
        return solutions.log_density + gain

    def remember(self, solutions: Solutions, most: int = 64) -> None:
        solved = solutions[np.isfinite(solutions.log_density)]
        self.known = Solutions.joined([self.known, solved])[-most:]

    def solve_transformed(
        self, transformed: Array, tolerance: float, max_steps: int = 40
    ) -> tuple[Solutions, Array]:
        """Solutions and log-densities that are good enough to search and to place points by."""
        outer, log_volume = self.transform.to_model(transformed)
        solutions = self.solve(outer, tolerance, max_steps=max_steps)
        return solutions, self.values(solutions, coarse=True) + log_volume

    def find_mode(self) -> tuple[Mode, Solutions]:
        """The mode on the chart, and the inner solution there."""
        point = self.transform.from_model(self.known.outer[-1:])[0][0]

        def searched(transformed: Array) -> Array:
            solutions, values = self.solve_transformed(transformed, EXACT)
            self.remember(solutions[:1], most=6)
            return values

        mode = Mode(point, float(searched(point[None])[0]), np.zeros((0, 0)), 0.0)
        if self.dim:
            cost = Cost(self.cost, call=3 * self.inner.target.cost.call)
            target = Rescaling.scaled_at(searched, point, self.dim, cost)
            try:
                mode = find_mode(NewtonProblem(target, longest_step=2.0), point, self.labels, 1e-3)
            except NoModeError as error:
                raise NoModeError(
                    route_failure(Kind.NO_OUTER_MODE).because(*error.findings)
                ) from None
            self._metric = np.linalg.inv(mode.root)
        centre = self.solve_transformed(mode.point[None], EXACT)[0]
        if not self.inner.confirm_structure(centre):
            self.known = self.solve(centre.outer, EXACT)
            if not self.inner.confirm_structure(self.known):
                raise NoAnswerError(route_failure(Kind.CHANGING_SPARSITY))
            return self.find_mode()
        self.known = centre
        return mode, centre

    def other_modes(self, mode: Mode) -> list[Mode]:
        """What restarts find on the chart, if inner solves are cheap enough to make any."""
        if not self.dim or 30 * (self.dim + 2) ** 2 * self.cost > OUTER_RESTART_SECONDS:
            return []
        # With the fixed cost of a batch spread over its points, few restarts are made.
        cost = Cost(self.cost + self.inner.target.cost.call, call=np.inf)
        steps = 0.03 / np.linalg.norm(self._metric, axis=0)
        target = Differenced(
            lambda transformed: self.solve_transformed(transformed, 1e-10, 12)[1], steps, cost
        )
        found = other_modes(NewtonProblem(target, 2.0), mode, self._start, [slice(0, self.dim)])
        return [other for other, _ in found]

    def line_margins(self, mode: Mode) -> tuple[Quantiles, list[Finding]]:
        """Each margin on the chart, as if the others followed their Gaussian conditional means."""
        sd = np.linalg.norm(mode.root, axis=1)
        lines = (mode.root @ mode.root.T) / sd[:, None]
        lines = np.stack([-lines, lines], axis=1).reshape(2 * self.dim, self.dim)
        offsets, drops = [[0.0] for _ in lines], [[0.0] for _ in lines]
        ends, findings = [(End.LEVELLED, 0.0)] * len(lines), []
        active, steps = list(range(len(lines))), FIRST_OFFSETS
        while active and steps[0] < 1000:
            points = mode.point + lines[active, None] * steps[:, None]
            solutions, values = self.solve_transformed(points.reshape(-1, self.dim), ROUGH)
            self.remember(solutions)
            found = mode.value - values.reshape(len(active), -1)
            points = solutions.outer.reshape(points.shape)
            for k, row, along in zip(list(active), found, points, strict=True):
                for step, drop, point in zip(steps, row, along, strict=True):
                    if np.isfinite(drop):
                        offsets[k].append(step)
                        drops[k].append(drop)
                    ends[k] = (End.LEVELLED if np.isfinite(drop) else End.BLOCKED, max(drops[k]))
                    if drop > SAFE_DEPTH:
                        ends[k] = (End.DIED, drop)
                    elif np.isnan(drop) and _is_level(drops[k]):
                        ends[k] = (End.LEVELLED, max(drops[k]))  # Followed until rounding gave out.
                    elif np.isnan(drop) and max(drops[k]) < 2 and self.is_possible(point):
                        findings.append(self.inner.failure(point, self.known.modes[0]))
                    if not drop <= SAFE_DEPTH:
                        active.remove(k)
                        break
            steps = steps[-1] * 1.35 ** np.arange(1, 4)
        watched = np.flatnonzero(~np.isin(self.inner.outer, self.inner.posterior.angles).repeat(2))
        findings += tail_findings(
            [ends[k] for k in watched], [self.labels[k // 2] for k in watched]
        )
        x, slope = np.empty((2, self.dim, Quantiles.empty(0).x.shape[1]))
        for j in range(self.dim):
            x[j], slope[j] = _line_quantiles(offsets[2 * j : 2 * j + 2], drops[2 * j : 2 * j + 2])
        return Quantiles(mode.point[:, None] + sd[:, None] * x, sd[:, None] * slope), findings

    def shallowest_arm(self, mode: Mode, margins: Quantiles) -> float:
        """The least drop in density to either side of where each margin's line has all but died.

        It is about ``ARM_SCORE² / 2`` unless a ridge bends away from a line, and carries mass on.
        The line would then have left the ridge, so one that is plainly normal needs no probe.
        """
        sd, probes = np.linalg.norm(mode.root, axis=1), []
        ends = margins.at(np.outer([-ARM_SCORE, ARM_SCORE], np.ones(self.dim)))[0]
        for unit, reaches in zip(
            mode.root / sd[:, None], ((ends - mode.point) / sd).T, strict=True
        ):
            if self.dim > 1 and np.abs(np.abs(reaches) / ARM_SCORE - 1).max() > NORMAL_LINE:
                sideways = np.kron([[-3], [-1.5], [1.5], [3]], null_space(unit[None]).T)
                probes += [unit * reach + sideways for reach in reaches]
        if not probes:
            return np.inf
        values = self.solve_transformed(mode.point + np.vstack(probes) @ mode.root.T, CRUDE, 15)[1]
        return float(mode.value - np.nan_to_num(values, nan=-np.inf).max())

    def is_possible(self, outer: Array) -> bool:
        """A solve that fails because the point is outside the support is no failure."""
        return bool(
            np.isfinite(self.inner.target.value(np.append(self.known.modes[0], outer)[None])[0])
        )


def _is_level(drops: list[float]) -> bool:
    return len(drops) > 2 and abs(drops[-1] - drops[-2]) < 0.01


def _line_quantiles(offsets: list[list[float]], drops: list[list[float]]) -> tuple[Array, Array]:
    """Interpolates the signed root, which is nearly straight, and continues it into both tails."""
    sides = []
    for t, drop in zip(offsets, drops, strict=True):
        root = np.maximum.accumulate(np.sqrt(2 * np.clip(drop, 0, 1e8))) + 1e-3 * np.arange(len(t))
        rate = (
            max((root[-1] - root[-2]) / (t[-1] - t[-2]), 0.5 * root[-1] / t[-1], 0.02)
            if len(t) > 1
            else 2
        )
        further = max(8 - root[-1], 1)
        sides.append((np.append(t, t[-1] + further / rate), np.append(root, root[-1] + further)))
    along, signed = (np.concatenate([-a[:0:-1], b]) for a, b in zip(*sides, strict=True))
    knots = np.unique(signed.clip(-8, 8))
    grid = np.append(knots[:-1, None] + np.diff(knots)[:, None] * np.arange(24) / 24, knots[-1])
    return from_log_density(PchipInterpolator(signed, along)(grid), -0.5 * grid**2)[:2]
