"""The outer density and its mode."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator

import numpy as np

from ...budget import GLANCE_SECONDS, LANES, LOOK_SECONDS
from ...chunks import slices
from ...modes.newton import NewtonProblem
from ...modes.quasi_newton import Slope, approach, approach_by_differences
from ...modes.search import Mode, find_mode
from ...problem.differences import VALUE_STEP, Function, Gradient, Rescaling
from ...problem.errors import NoAnswerError, NoModeError
from ...problem.findings import Kind, method_failure
from ...problem.target import Array, Cost
from ..inner.scaling import Scaling
from ..inner.series import Series
from ..inner.solver import Inner, Solutions
from ..inner.step import InnerStep
from .cholesky_transform import CholeskyTransform
from .slopes import OuterSlopes

# From this many coordinates, unless a Hessian is cheap, quasi-Newton steps come first.
FEWEST_APPROACHED = 3
SURVEY_ELEMENTS = 2**20  # Of the Hessians that are held at once, where none is kept.
# Tolerances of inner solves.
EXACT = 1e-13  # Differences of the outer density need the inner mode to nearly full precision.
ROUGH = 1e-5  # For a value that is used as it is.
CRUDE = 1e-2  # For a value that is only compared with a threshold of several nats.
LONGEST_STEP = 2.0  # Of Newton's method, so that the last inner mode remains a usable start.
MODE_TOLERANCE = 1e-3  # The mode only centres the design, so it need not be precise.
FIRST_STEP = 1e-3  # Of their differences, until the curvature is known.


Solver = Callable[[Array], tuple[Solutions, Array]]  # As ``solve_transformed``.


class OuterDensity:
    """``log p(θ, y)``: Laplace's approximation (see ``Inner.solve``) plus the ``step``'s gain.

    Each value costs an inner solve, which starts from the nearest one ``known``. Searches work in
    the coordinates of ``transform``.
    """

    def __init__(self, inner: Inner, start: Array) -> None:
        self.inner, self.dim = inner, len(inner.outer)
        self.step: InnerStep = Series(inner)
        self.labels = [inner.posterior.labels[k] for k in inner.outer]
        rows = [row for row in inner.posterior.cholesky_rows if np.isin(row, inner.outer).all()]
        self.transform = CholeskyTransform([np.searchsorted(inner.outer, row) for row in rows])
        self._metric = np.eye(self.dim)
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
        self._scaling = Scaling.find(inner, self.known)

    def started_at(self, solution: Solutions) -> OuterDensity:
        """The same density, whose solves start from this one and from nothing that this knows."""
        other = copy.copy(self)
        other.known = solution
        return other

    def scales(self, outer: Array) -> Array:
        """Of the latent coordinates. Times these, modes change slowly with the outer point."""
        return self._scaling(outer) if self._scaling else np.ones((len(outer), 1))

    @property
    def cost(self) -> float:
        """Nominal seconds for one value."""
        return self.inner.solve_cost + self.step.cost

    def solve(
        self, outer: Array, tolerance: float, guesses: Array | None = None, max_steps: int = 40
    ) -> Solutions:
        if guesses is None:
            new, old = (
                self.transform.from_model(x)[0] @ self._metric.T for x in (outer, self.known.outer)
            )
            nearest = (new @ old.T - np.square(old).sum(axis=1) / 2).argmax(axis=1)
            change = self.scales(self.known.outer[nearest]) / self.scales(outer)
            guesses = self.known.modes[nearest] * change
        return self.inner.solve(outer, guesses, tolerance, max_steps)

    def values(self, solutions: Solutions, *, coarse: bool = False) -> Array:
        return solutions.log_density + self.step.gain(solutions, coarse=coarse)

    def remember(self, solutions: Solutions, most: int = 64) -> None:
        solved = solutions.without_entries()[np.isfinite(solutions.log_density)]
        self.known = Solutions.joined([self.known.without_entries(), solved])[-most:]

    def solve_transformed(
        self, transformed: Array, tolerance: float, max_steps: int = 40
    ) -> tuple[Solutions, Array]:
        """Solutions and log-densities that are good enough to search and to place points by."""
        outer, log_volume = self.transform.to_model(transformed)
        solutions = self.solve(outer, tolerance, max_steps=max_steps)
        return solutions, self.values(solutions, coarse=True) + log_volume

    def batches(self, count: int) -> list[slice]:
        pairs = max(SURVEY_ELEMENTS // (2 * LANES * self.inner.structure.n_entries), 1)
        return slices(count, 2 * LANES * pairs, whole=True)

    def survey(
        self, transformed: Array, tolerance: float, max_steps: int = 40
    ) -> tuple[Solutions, Array]:
        """As ``solve_transformed``, for any number of points, but without the Hessians."""
        parts, values = [], []
        for rows in self.batches(len(transformed)):
            solutions, own = self.solve_transformed(transformed[rows], tolerance, max_steps)
            parts.append(solutions.without_entries())
            values.append(own)
        return Solutions.joined(parts), np.concatenate(values)

    def _functions(self, solved: Solver) -> tuple[Function, Gradient | None]:
        """The density of transformed points, and with its exact gradient where that beats
        differences. They take 2d + 1 solves in d dimensions, and a Hessian d² + 3d."""
        inner, structure = self.inner, self.inner.structure

        def in_parts(transformed: Array) -> Iterator[tuple[Solutions, Array]]:
            return (solved(transformed[rows]) for rows in self.batches(len(transformed)))

        def values(transformed: Array) -> Array:
            return np.concatenate([own for _, own in in_parts(transformed)])

        def gradients(transformed: Array) -> tuple[Array, Array]:
            found = [(own, slopes(solutions)) for solutions, own in in_parts(transformed)]
            value, of_model = map(np.concatenate, zip(*found, strict=True))
            return value, self.transform.slopes(transformed, of_model)

        slopes = OuterSlopes(inner)
        applies = isinstance(self.step, Series) and not structure.in_constant_block.any()
        repays_kernels = structure.lanes > 1 or self.dim**2 * self.cost > LOOK_SECONDS / 2
        # Differences give the Hessian's diagonal too, and so reach a mode in fewer steps.
        is_cheaper = slopes.cost < self.dim * self.cost / 2
        return values, gradients if applies and repays_kernels and is_cheaper else None

    def approach(self, solved: Solver, point: Array, like: Mode | None, tolerance: float) -> Array:
        """By quasi-Newton steps, towards a mode that may be ``like`` another in its curvature."""
        values, gradients = self._functions(solved)
        whitening = None if like is None else np.linalg.inv(like.root)
        if gradients is None:
            steps = np.full(self.dim, FIRST_STEP)
            steps = steps if whitening is None else VALUE_STEP / np.linalg.norm(whitening, axis=0)
            return approach_by_differences(values, point, steps, LONGEST_STEP, tolerance)

        def slope_at(transformed: Array) -> Slope:
            value, gradient = gradients(transformed[None])
            return Slope(value[0], gradient[0])

        curvature = None if whitening is None else whitening.T @ whitening
        return approach(slope_at, point, LONGEST_STEP, tolerance, curvature=curvature)

    def find_mode(self) -> tuple[Mode, Solutions]:
        """The mode in transformed coordinates, and the inner solution there."""
        point = self.transform.from_model(self.known.outer[-1:])[0][0]

        def solved(transformed: Array) -> tuple[Solutions, Array]:
            solutions, values = self.solve_transformed(transformed, EXACT)
            self.remember(solutions[:1], most=6)
            return solutions, values

        mode = Mode(point, float(solved(point[None])[1][0]), np.zeros((0, 0)), 0.0)
        if self.dim >= FEWEST_APPROACHED and self.dim**2 * self.cost > GLANCE_SECONDS:
            point = self.approach(solved, point, None, MODE_TOLERANCE / 4)
        if self.dim:
            values, gradients = self._functions(solved)
            cost = Cost(self.cost, call=3 * self.inner.target.cost.call)
            target = Rescaling.scaled_at(values, point, self.dim, cost)
            target.exact = gradients
            try:
                mode = find_mode(
                    NewtonProblem(target, LONGEST_STEP), point, self.labels, MODE_TOLERANCE
                )
            except NoModeError as error:
                raise NoModeError(
                    method_failure(Kind.NO_OUTER_MODE).because(*error.findings)
                ) from None
            self._metric = np.linalg.inv(mode.root)
        centre = self.solve_transformed(mode.point[None], EXACT)[0]
        if not self.inner.confirm_structure(centre):
            self.known = self.solve(centre.outer, EXACT)
            if not self.inner.confirm_structure(self.known):
                raise NoAnswerError(method_failure(Kind.CHANGING_SPARSITY))
            return self.find_mode()
        self.known, self._scaling = centre, Scaling.find(self.inner, centre)
        return mode, centre

    def is_possible(self, outer: Array) -> bool:
        """A solve that fails because the point is outside the support is no failure."""
        return bool(
            np.isfinite(self.inner.target.value(np.append(self.known.modes[0], outer)[None])[0])
        )
