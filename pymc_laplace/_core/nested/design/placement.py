"""Places a design: by a copula where one can follow the outer density, or else by exploring
or refining."""

from __future__ import annotations

import numpy as np

from ...budget import KEPT_ELEMENTS, LONG_STEP_SECONDS, LOOK_SECONDS, STEP_SECONDS
from ...marginals.quantiles import Quantiles
from ...modes.search import Mode
from ...problem.errors import NoAnswerError
from ...problem.findings import Finding, Kind, method_failure
from ...problem.request import Request
from ...problem.target import Array
from ...sampling.sobol import normal_scores
from ...sampling.student_mixture import StudentMixture, adapt, tempered
from ...weights import effective_size, normalised
from ..inner.solver import Solutions
from ..outer.cholesky_transform import TransformedCopula
from ..outer.density import ROUGH, OuterDensity
from ..outer.line_margins import shallow_arms
from .design import FEWEST_PER_COORDINATE, LEAST_SOLVED, SETTLED_PARTS, Design
from .refinement import refine, refitted
from .warp import MOST_CROSSED

MOST_DESIGN_NODES = 2048  # Interpolation inverts a dense matrix of this order.
LONGEST_DESIGN = 2  # Times its budget, for the sake of a quadratic trend.
FEWEST_EXPLORED = 8000  # Exploring is tried only if this many inner solves can be afforded.
# With so many affordable, exploring is cheaper than fitting a surrogate round by round.
AMPLE_SOLVES = 50_000
FIRST_REFINED = 28  # Nodes a coordinate that refining starts from: twice the terms of a trend.
TRUSTED_ERROR = 0.1  # Nats, with a node left out.
# Effective shares of the copula as a proposal for the outer density (calibrated).
ENOUGH_SHARES = (0.6, 0.45, 0.3, 0)  # To accept the first copula, and each refitted one.
POOR_SHARE = 0.4  # Under this the density is explored.
# An error of interpolation, in units of the aim.
POOR_ERROR = 1.5  # Above this the density is explored (calibrated).
FLATTENING = 0.8  # A power of the weights, so that a refitted copula errs on the wide side.


class ExploredDesign(Design):
    """For a curved ridge or a funnel, as when two variances trade off against each other.

    Outer points come from an adapted mixture. Each gets an inner solve of its own, unless it lies
    among nodes that predict one another well.
    """

    fresh_seconds = np.inf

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
        self.largest_sample = max(_affordable_solves(density, request), 2048)
        self.point_seconds = density.cost
        errors = np.abs(self.left_out_errors)[self.nodes.neighbours]
        self._is_rough = errors.max(axis=1) > TRUSTED_ERROR

    def log_outer(self, outer: Array, scores: Array) -> Array:
        values, nearest = super().log_outer(outer, scores), self.nodes.nearest(scores)
        unsettled = np.flatnonzero(self._is_rough[nearest] | self.nodes.is_remote(scores, nearest))
        for part in self.density.batches(len(unsettled)) if unsettled.size else ():
            rows = unsettled[part]
            solutions = self.density.solve(outer[rows], ROUGH, self.guesses(scores[rows]), 25)
            values[rows] = self.density.values(solutions) + self.epsilon(scores[rows])
        return values

    def misfit_at(self, scores: Array, at_nodes: Array) -> Array:
        is_remote = self.nodes.is_remote(scores, self.nodes.nearest(scores))
        return np.where(is_remote, np.inf, super().misfit_at(scores, at_nodes))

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
    return int(LONG_STEP_SECONDS * request.effort / density.cost)


def _explore(
    design: Design, copula: TransformedCopula, modes: list[Mode], request: Request
) -> Design:
    """Adapts a Student mixture, started at the design and at other ``modes``, and draws nodes."""
    density, rng, transform = design.density, np.random.default_rng(0), copula.transform
    outer, _, log_weights = design.weighted_sample(4096, rng)
    # Where interpolation has failed, its weights would only mislead.
    weights = tempered(log_weights * (design.error < 1), 400)[0]
    transformed = transform.from_model(outer)[0]
    covariance = np.atleast_2d(np.cov(transformed.T, aweights=weights))
    centres = np.array([weights @ transformed, *(mode.point for mode in modes)])
    covariances = np.array([covariance, *(mode.root @ mode.root.T for mode in modes)])
    start = StudentMixture.guarded(
        np.full(len(centres), 1 / len(centres)), centres, 1.5 * covariances
    )
    density.remember(design.solutions)

    def log_target(points: Array) -> Array:
        solutions, values = density.survey(points, ROUGH)
        density.remember(solutions[values > np.nanmax(values) - 15][:32])
        return values

    count = int(
        np.clip(_affordable_solves(density, request) / 20, 400, 512 * (1 + density.dim // 2))
    )
    is_cheap = count * density.cost < 2 * LOOK_SECONDS
    mixture = adapt(log_target, start, count, 12, rng, most_idle=5 if is_cheap else 2)[0]
    transformed = mixture.sample(max(count, 1024), rng)[rng.permutation(max(count, 1024))]
    solutions, values = density.solve_transformed(transformed, ROUGH)
    weights = tempered(FLATTENING * (values - mixture.log_density(transformed)), 200)[0]
    typical = weights > 1e-4 * weights.mean()
    # Only in a few dimensions can nodes lie close enough to spare solves.
    plenty = 128 * density.dim * (density.dim <= 4)
    nodes = solutions[typical][: max(plenty, 2 * (density.dim + 1) * (density.dim + 2))]
    # So far out in a heavy tail that rounding rules the density, one point takes all the weight.
    if effective_size(weights) < density.dim + 2:
        raise NoAnswerError(
            method_failure(Kind.OUTER_UNRESOLVED, density.labels, count=density.dim)
        )
    copula = refitted(copula, solutions.outer, weights)
    return ExploredDesign(copula, nodes, density, mixture, request)


def _share(design: Design, rng: np.random.Generator) -> tuple[float, Array, Array]:
    """The effective share of a sample from the design, with its points and log weights."""
    points, _, log_weights = design.weighted_sample(4096, rng)
    return effective_size(normalised(log_weights)) / len(points), points, log_weights


def _node_counts(density: OuterDensity, request: Request, can_explore: bool) -> tuple[int, float]:
    """How many nodes to start with, a power of two as Sobol points need, and the most to reach."""
    dim = density.dim
    wanted = max(FEWEST_PER_COORDINATE * dim, 2 * (dim + 1) * (dim + 2)) if dim else 1
    fewest = int(2 ** np.ceil(np.log2(wanted)))
    affordable = STEP_SECONDS * request.effort / density.cost
    storable = KEPT_ELEMENTS / density.inner.structure.n_entries
    # In many dimensions a linear trend must do, where a quadratic one would cost too much.
    limit = min(storable, MOST_DESIGN_NODES, LONGEST_DESIGN * affordable)
    while fewest > max(limit, 2 * FEWEST_PER_COORDINATE * dim, 1):
        fewest //= 2
    most = min(affordable, storable, MOST_DESIGN_NODES)
    count = 2 * fewest if 0 < dim < 3 and 16 * fewest < most else fewest
    # Interpolation that doubling the nodes twice cannot settle is better left to exploring.
    return count, min(most, max(4 * count, 256), 1024) if can_explore else most


def _first_design(
    density: OuterDensity,
    copula: TransformedCopula,
    count: int,
    request: Request,
    rng: np.random.Generator,
) -> tuple[Design, TransformedCopula, Array, float]:
    """Refits the copula while it is far from the outer density.

    Returns the design, the copula, the scores whose first ``count`` are the nodes, and ``_share``.
    """
    for enough in ENOUGH_SHARES:
        scores = Design.spread(density.dim) * normal_scores(4096, density.dim, rng)
        solutions = density.solve(copula.push(scores[:count])[0], ROUGH)
        design = Design(density, copula, solutions, request)
        share, points, log_weights = _share(design, rng)
        if share > enough:
            break
        density.remember(design.solutions)
        copula = refitted(copula, points, tempered(FLATTENING * log_weights, 400)[0])
    return design, copula, scores, share


def _extended(design: Design, copula: TransformedCopula, scores: Array, request: Request) -> Design:
    """With further nodes at ``scores``."""
    new = design.density.solve(copula.push(scores)[0], ROUGH, design.guesses(scores))
    solutions = Solutions.joined([design.attempted, new])
    return Design(design.density, copula, solutions, request, design.terms)


def _refined(
    density: OuterDensity, copula: TransformedCopula, first: Solutions, mode: Mode, request: Request
) -> Design:
    most = min(_affordable_solves(density, request), MOST_DESIGN_NODES // 2)
    is_failed = np.isnan(first.log_density)
    if 1 - is_failed.mean() < LEAST_SOLVED:
        raise NoAnswerError(
            density.inner.failure(first.outer[is_failed][0], density.known.modes[0])
        )
    try:
        return refine(density, copula, first, mode.value, most, request)
    except np.linalg.LinAlgError as error:  # The nodes have collapsed onto a ridge.
        raise NoAnswerError(method_failure(Kind.OUTER_RIDGE, density.labels)) from error


def rough_design(
    density: OuterDensity, mode: Mode, margins: Quantiles, request: Request
) -> tuple[Design, list[Finding]]:
    """The fewest nodes, for an answer that no design could make reliable."""
    copula = TransformedCopula(margins, mode.root, density.transform)
    count = 1 + FIRST_REFINED * density.dim
    scores = Design.spread(density.dim) * normal_scores(
        count, density.dim, np.random.default_rng(0)
    )
    design = Design(density, copula, density.solve(copula.push(scores)[0], ROUGH), request)
    return design, design.failed_solves(request)


def build_design(
    density: OuterDensity, mode: Mode, others: list[Mode], margins: Quantiles, request: Request
) -> tuple[Design, list[Finding]]:
    """Fits a copula, and doubles the nodes until interpolation settles. Failing that, it explores
    where inner solves are cheap, and otherwise refines a surrogate."""
    rng, affordable = np.random.default_rng(0), _affordable_solves(density, request)
    copula = TransformedCopula(margins, mode.root, density.transform)
    # No surrogate follows a bent density in many dimensions. Nor is one needed if solves are cheap.
    can_refine = affordable < AMPLE_SOLVES and density.dim <= MOST_CROSSED
    can_explore = affordable >= FEWEST_EXPLORED or not can_refine
    count, most = _node_counts(density, request, can_explore)
    most_probes = max(count, LOOK_SECONDS / density.cost)
    arms = shallow_arms(density, mode, copula.margins, most_probes)
    if arms and affordable < AMPLE_SOLVES:
        count = min(count, FIRST_REFINED * density.dim)
        scores = Design.spread(density.dim) * normal_scores(count, density.dim, rng)
        first, is_poor = density.solve(copula.push(scores)[0], ROUGH), True
        if can_refine:
            design = _refined(density, copula, first, mode, request)
        else:
            design = Design(density, copula, first, request)
    else:
        design, copula, scores, share = _first_design(density, copula, count, request, rng)
        while not arms and design.error > request.aim / SETTLED_PARTS and 2 * count <= most:
            design, count = _extended(design, copula, scores[count : 2 * count], request), 2 * count
            share = min(share, _share(design, rng)[0])
        is_poor = share < POOR_SHARE or bool(arms) or design.error > POOR_ERROR * request.aim
        if is_poor and can_refine:
            design = _refined(density, copula, design.solutions, mode, request)

    is_unsettled = not can_refine or design.error > POOR_ERROR * request.aim
    findings = []
    if others or (can_explore and is_poor and is_unsettled):
        design = _explore(design, copula, others + arms, request)
    elif is_poor and design.error > request.tolerance:
        findings.append(method_failure(Kind.OUTER_RIDGE, density.labels))
    return design, findings + design.failed_solves(request)
