"""Chooses the inner step, builds the outer density, and says how far both can be trusted."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..budget import GLANCE_SECONDS, LONG_STEP_SECONDS, STEP_SECONDS
from ..formulas.shun_mccullagh import typical_size
from ..marginals.tail_index import Rays
from ..modes.newton import NewtonProblem
from ..modes.search import Mode, find_mode
from ..problem.differences import Differenced
from ..problem.errors import NoAnswerError
from ..problem.findings import Finding, Kind, Severity, failures
from ..problem.request import Request
from ..problem.target import Array, Cost, Target
from .design.design import Design
from .design.placement import build_design, rough_design
from .design.predicted_error import PredictedError, predicted_error
from .inner.quadrature import Quadrature, group_dimension
from .inner.series import affordable_classes, corrections_at
from .inner.solver import Inner, Solutions
from .outer.density import EXACT, LONGEST_STEP, OuterDensity
from .outer.latent_modes import latent_modes
from .outer.line_margins import line_margins
from .outer.restarts import OuterMode
from .outer.tail_rays import tail_rays

# Above this typical share of ε₀ a coordinate, the next term of the series is no longer small.
POOR_EXPANSION = 0.02
# Up to this share the series is still usable, and quadrature replaces it only if that is quick.
VERY_POOR_EXPANSION = 3 * POOR_EXPANSION
MOST_QUADRATURE_OUTER = 20  # Coordinates, since the coefficients are then outer too.
HESSIANS_TO_MODE = 5  # Each of which takes about the square of that number of inner solves.
# The predicted error counts only the terms of ε₀ that belong to small groups. For the rest, the log
# evidence is given at least this share of ε₀ (calibrated).
ERROR_PER_EPSILON = 0.08
MOST_EPSILON_ERROR = 0.1  # Nats: the most that this adds (calibrated).


@dataclass
class Nesting:
    """It depends on the model and the data alone, never on a seed."""

    design: Design
    centre: Solutions  # The inner solution at the mode of the outer density before ε₀.
    findings: list[Finding]
    inner_errors: PredictedError
    rays: Rays | None
    elsewhere: float = 0.0  # The share of the mass at modes that it leaves out.

    @property
    def inner(self) -> Inner:
        return self.design.inner

    @property
    def by_quadrature(self) -> bool:
        return self.inner_step == Quadrature.name

    @property
    def mean_epsilon(self) -> float:
        """Shun and McCullagh's term, averaged over the outer density. NaN under quadrature."""
        design = self.design
        if self.by_quadrature:
            return float("nan")
        return float(design.node_weights @ design.epsilon(design.nodes.nodes))

    @property
    def inner_step(self) -> str:
        return self.design.density.step.name

    @property
    def inner_evidence_error(self) -> float:
        epsilon = np.abs(self.design.terms.epsilon).mean()
        return max(self.inner_errors.evidence, min(ERROR_PER_EPSILON * epsilon, MOST_EPSILON_ERROR))

    def log_inner_integral(self, *, corrected: bool) -> float:
        """At the centre, which is the whole evidence when nothing is outer."""
        value = float(self.design.density.values(self.centre)[0])
        return value + self.design.density.step.epsilon(self.centre) if corrected else value

    def log_outer(self, outer: Array) -> Array:
        """The outer log-density from fresh solves, with interpolated ε₀."""
        density = self.design.density
        epsilon = self.design.epsilon(self.design.copula.pull(outer)[0])
        return density.values(density.solve(outer, EXACT)) + epsilon

    @functools.cached_property
    def outer_target(self) -> tuple[Target, Mode]:
        """``log_outer`` as a target for profiles, and its mode."""
        density, start = self.design.density, self.centre.outer[0]
        target = Differenced.scaled_at(self.log_outer, start, density.dim, Cost(density.cost))
        return target, find_mode(NewtonProblem(target, LONGEST_STEP), start, density.labels, 1e-9)


def _nesting(
    main: OuterMode, nearby: Sequence[Array], request: Request, *, is_lost: bool = False
) -> Nesting:
    """About the ``main`` mode, and any others at these ``nearby`` whole points."""
    # A copy, since a design changes what its density knows.
    density, mode, centre = main.density.started_at(main.centre), main.mode, main.centre
    findings = latent_modes(density.inner, centre)
    margins, of_tails = line_margins(density, mode)
    findings += of_tails
    # Solves fail far out in a tail that never comes down, and the tail is the cause to name.
    causes = [f for f in findings if f.severity is Severity.POSTERIOR_FAILURE]
    try:
        if is_lost:
            design, of_design = rough_design(density, mode, margins, request)
        else:
            others = [_mode_near(density, point) for point in nearby]
            design, of_design = build_design(density, mode, others, margins, request)
    except NoAnswerError as error:
        if causes:
            raise NoAnswerError(*causes) from error
        raise
    if causes and any(f.kind is Kind.INNER_SOLVES_FAILED for f in failures(of_design)):
        raise NoAnswerError(*causes)
    return Nesting(design, centre, findings + of_design, predicted_error(design), tail_rays(main))


def _mode_near(density: OuterDensity, point: Array) -> Mode:
    """The density learns the inner solution there."""
    inner = density.inner
    start = density.solve(point[None, inner.outer], EXACT, point[None, inner.latent], 100)
    if np.isnan(start.log_density[0]):
        raise NoAnswerError(inner.failure(start.outer[0], start.modes[0]))
    found = OuterMode.climbed(density.started_at(start))
    density.remember(found.centre)
    return found.mode


def nest_by_quadrature(
    modes: Sequence[OuterMode], effects: Array, request: Request, seconds: float = LONG_STEP_SECONDS
) -> Nesting | None:
    """Coefficients couple the groups, so they move to the outer block. None if that cannot work,
    as in a walk or a map, or if finding the mode would take over these ``seconds``."""
    series, (start, *nearby) = modes[0].density.inner, (mode.point for mode in modes)
    n_outer = len(start) - len(effects)
    if not effects.size or series.structure.has_field or n_outer > MOST_QUADRATURE_OUTER:
        return None
    inner = Inner(series.posterior, effects, start)
    if group_dimension(inner) is None:
        return None
    density = OuterDensity(inner, start)
    if (quadrature := Quadrature.plan(inner, density.known)) is None:
        return None
    density.step = quadrature
    if HESSIANS_TO_MODE * (n_outer + 2) ** 2 * density.cost > seconds * request.effort:
        return None
    return _nesting(OuterMode.climbed(density), nearby, request)


def nest_at(
    modes: Sequence[OuterMode], effects: Array, request: Request, *, is_lost: bool
) -> Nesting:
    """By Laplace's method with ε₀, or by quadrature over ``effects`` where that is poor.

    Little is spent on an answer that ``is_lost``, whatever the design.
    """
    main, inner = modes[0], modes[0].density.inner
    if effects.size and not (is_lost or inner.structure.has_field):
        classes = affordable_classes(inner, GLANCE_SECONDS)
        size = typical_size(corrections_at(inner, main.centre, classes))[0]
        seconds = LONG_STEP_SECONDS if size > VERY_POOR_EXPANSION else STEP_SECONDS
        if size > POOR_EXPANSION and (
            found := nest_by_quadrature(modes, effects, request, seconds)
        ):
            return found
    return _nesting(main, [mode.point for mode in modes[1:]], request, is_lost=is_lost)
