"""Places a design: by a copula where one can follow the outer density, or else by exploring."""

from __future__ import annotations

import numpy as np

from ..budget import DESIGN_ELEMENTS, DESIGN_SECONDS, EXPLORATION_SECONDS, MOST_DESIGN_NODES
from ..chunks import slices
from ..linalg.dense import cholesky
from ..marginals.from_sample import smooth_quantiles
from ..marginals.quantiles import Quantiles
from ..modes.search import Mode
from ..problem.findings import Finding, Kind, note, route_failure
from ..problem.request import Request
from ..problem.target import Array
from ..sampling.copula import Copula
from ..sampling.sobol import normal_scores
from ..sampling.student_mixture import StudentMixture, adapt, tempered
from ..weights import effective_size, normalised
from .cholesky_transform import TransformedCopula
from .design import Design
from .inner import Solutions
from .outer import ROUGH, OuterDensity

FEWEST_EXPLORED = 8000
TRUSTED_ERROR = 0.1  # Nats, with a node left out.
SHALLOW_ARM = 5.3  # Nats. A ridge this far down, where the copula ends, holds about 1% of the mass.


class ExploredDesign(Design):
    """For a curved ridge or a funnel, as when two variances trade off against each other.

    Outer points come from an adapted mixture. Each gets an inner solve of its own, unless it lies
    among nodes that predict one another well.
    """

    is_explored = True

    def __init__(
        self,
        copula: TransformedCopula,
        solutions: Solutions,
        density: OuterDensity,
        mixture: StudentMixture,
        request: Request,
    ) -> None:
        super().__init__(density, copula, solutions, request)
        self._mixture, self._transform = mixture, copula.transform
        self.largest_sample = max(_affordable_solves(density, request) // 3, 2048)
        errors = np.abs(self.left_out_errors)[self.nodes.neighbours]
        self._is_rough = errors.max(axis=1) > TRUSTED_ERROR

    def log_outer(self, outer: Array, scores: Array) -> Array:
        values, nearest = super().log_outer(outer, scores), self.nodes.nearest(scores)
        doubtful = np.flatnonzero(self._is_rough[nearest] | self.nodes.is_remote(scores, nearest))
        for part in slices(len(doubtful), 4096) if doubtful.size else ():
            rows = doubtful[part]
            solutions = self.density.solve(outer[rows], ROUGH, self.guesses(scores[rows]), 25)
            values[rows] = self.density.values(solutions) + self.epsilon(scores[rows])
        return values

    def propose(self, count: int, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        transformed = self._mixture.sample(count, rng)[rng.permutation(count)]
        outer, log_volume = self._transform.to_model(transformed)
        return (
            outer,
            self.copula.pull(outer)[0],
            self._mixture.log_density(transformed) - log_volume,
        )

    @property
    def error(self) -> float:
        return self._error_from(np.where(self._is_rough, 0, self.left_out_errors))


def _affordable_solves(density: OuterDensity, request: Request) -> int:
    return int(EXPLORATION_SECONDS * request.budget_scale / density.cost)


def _refitted(copula: TransformedCopula, points: Array, weights: Array) -> TransformedCopula:
    transformed = copula.transform.from_model(points)[0]
    margins = smooth_quantiles(transformed.T, weights, open_tails=True)
    lumpy = np.flatnonzero(np.isnan(margins.x[:, 0]))
    margins = margins.replacing(lumpy, copula.margins[lumpy])
    scores = Copula(margins, np.eye(len(margins))).margin_scores(transformed)[0]
    root = cholesky(np.atleast_2d(np.cov(scores.T, aweights=weights)))
    return TransformedCopula(margins, root, copula.transform)


def _explore(
    design: Design, copula: TransformedCopula, modes: list[Mode], request: Request
) -> Design:
    density, rng, transform = design.density, np.random.default_rng(0), copula.transform
    outer, _, log_weights = design.weighted_sample(4096, rng)
    transformed, weights = transform.from_model(outer)[0], tempered(log_weights, 400)[0]
    covariance = np.atleast_2d(np.cov(transformed.T, aweights=weights))
    centres = np.array([weights @ transformed, *(mode.point for mode in modes)])
    covariances = np.array([covariance, *(mode.root @ mode.root.T for mode in modes)])
    start = StudentMixture.guarded(
        np.full(len(centres), 1 / len(centres)), centres, 1.5 * covariances
    )
    density.remember(design.solutions)

    def log_target(points: Array) -> Array:
        solutions, values = density.solve_transformed(points, ROUGH)
        density.remember(solutions[values > np.nanmax(values) - 15][:32])
        return values

    count = int(
        np.clip(_affordable_solves(density, request) / 20, 400, 512 * (1 + density.dim // 2))
    )
    mixture = adapt(log_target, start, count, 12, rng, patience=5)[0]
    transformed = mixture.sample(max(count, 1024), rng)[rng.permutation(max(count, 1024))]
    solutions, values = density.solve_transformed(transformed, ROUGH)
    weights = tempered(0.8 * (values - mixture.log_density(transformed)), 200)[0]
    typical = weights > 1e-4 * weights.mean()
    # Only in a few dimensions can nodes lie close enough to spare solves.
    plenty = 128 * density.dim * (density.dim <= 4)
    nodes = solutions[typical][: max(plenty, 2 * (density.dim + 1) * (density.dim + 2))]
    copula = _refitted(copula, solutions.outer, weights)
    return ExploredDesign(copula, nodes, density, mixture, request)


def _share(design: Design, rng: np.random.Generator) -> tuple[float, Array, Array]:
    points, _, log_weights = design.weighted_sample(4096, rng)
    return effective_size(normalised(log_weights)) / len(points), points, log_weights


def build_design(
    density: OuterDensity, mode: Mode, margins: Quantiles, request: Request
) -> tuple[Design, list[Finding]]:
    """Refits the copula while it is far from the outer density, then adds nodes as needed."""
    dim, inner, rng = density.dim, density.inner, np.random.default_rng(0)
    copula = TransformedCopula(margins, mode.root, density.transform)
    arm = density.shallowest_arm(mode, copula.margins)
    fewest = 1 if dim == 0 else int(2 ** np.ceil(np.log2(max(16 * dim, 2 * (dim + 1) * (dim + 2)))))
    affordable = DESIGN_SECONDS * request.budget_scale / density.cost
    most = min(affordable, DESIGN_ELEMENTS / inner.structure.n_parameters, MOST_DESIGN_NODES)
    count = 2 * fewest if 0 < dim < 3 and 16 * fewest < most else fewest
    can_explore = _affordable_solves(density, request) >= FEWEST_EXPLORED
    for enough in (0.6, 0.45, 0.3, 0):
        scores = Design.spread(dim) * normal_scores(4096, dim, rng)
        solutions = density.solve(copula.push(scores[:count])[0], ROUGH)
        design = Design(density, copula, solutions, request)
        share, points, log_weights = _share(design, rng)
        if share > enough:
            break
        density.remember(design.solutions)
        copula = _refitted(copula, points, tempered(0.8 * log_weights, 400)[0])
    # Interpolation that doubling the nodes twice cannot settle is not worth pursuing.
    most = min(most, max(4 * count, 256), 1024) if can_explore else most
    while (
        not (can_explore and arm < SHALLOW_ARM)
        and design.error > request.aim / 3
        and 2 * count <= most
    ):
        new = scores[count : 2 * count]
        solutions = density.solve(copula.push(new)[0], ROUGH, design.guesses(new))
        solutions, count = Solutions.joined([design.attempted, solutions]), 2 * count
        design = Design(density, copula, solutions, request, design.corrections)
        share = min(share, _share(design, rng)[0])
    others = [m for m in density.other_modes(mode) if m.log_mass > mode.log_mass + np.log(1e-3)]
    is_awkward = share < 0.4 or arm < SHALLOW_ARM or design.error > 1.5 * request.aim
    findings = []
    if others or (can_explore and is_awkward):
        design = _explore(design, copula, others, request)
        if others:
            findings.append(note(Kind.OUTER_MODES, density.labels, count=len(others) + 1))
    elif share < 0.25 or arm < SHALLOW_ARM - 1:
        findings.append(route_failure(Kind.OUTER_RIDGE, density.labels))
    return design, findings + design.failed_solves(request)
