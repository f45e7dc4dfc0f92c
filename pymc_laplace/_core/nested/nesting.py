"""Chooses the inner step, builds the outer density, and says how far both can be trusted."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace

import numpy as np

from ..budget import (
    MOST_QUADRATURE_OUTER,
    QUADRATURE_SECONDS,
    SERIES_TRIAL_SECONDS,
)
from ..formulas.shun_mccullagh import typical_size
from ..modes.newton import NewtonProblem
from ..modes.search import Mode, find_mode
from ..problem.errors import NoAnswerError
from ..problem.findings import Finding, Severity, failures, worst_severity
from ..problem.posterior import JointDensity
from ..problem.request import Request
from ..problem.target import Array, Target
from .design.design import Design
from .design.placement import awkward_seconds, build_design, rough_design
from .design.predicted_error import PredictedError, predicted_error
from .inner.quadrature import Quadrature, group_dimension
from .inner.series import affordable_classes, corrections_at
from .inner.solver import Inner, Solutions
from .outer.density import EXACT, LONGEST_STEP, OuterDensity, Purpose
from .outer.latent_modes import latent_modes, mirror_modes
from .outer.line_margins import line_margins

# Above this typical share of ε₀ a coordinate, the next term of the series is no longer small.
POOR_EXPANSION = 0.02
# Up to this share the series is still usable, and quadrature gets only a part of its budget.
VERY_POOR_EXPANSION, PART_OF_BUDGET = 3 * POOR_EXPANSION, 0.1
# The predicted error counts only the terms of ε₀ that belong to small groups. For the rest, the log
# evidence is given at least this share of ε₀, up to this many nats (calibrated).
ERROR_PER_EPSILON, MOST_EPSILON_ERROR = 0.08, 0.1


@dataclass
class Nesting:
    """It depends on the model and the data alone, never on a seed."""

    design: Design
    centre: Solutions  # The inner solution at the mode of the outer density before ε₀.
    findings: list[Finding]
    patience_needed: float = 0.0  # With less, ``Request`` would have stopped the work on it.

    @property
    def inner(self) -> Inner:
        return self.design.inner

    @property
    def centre_point(self) -> Array:
        return self.inner.assemble(self.centre.modes, self.centre.outer)[0]

    @property
    def by_quadrature(self) -> bool:
        return self.inner_step == Quadrature.name

    @property
    def inner_error(self) -> float:
        return self.inner_errors[0]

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
        return max(self.inner_errors[1], min(ERROR_PER_EPSILON * epsilon, MOST_EPSILON_ERROR))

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
        target = density.as_target(self.log_outer, start, Purpose.PROFILES)
        return target, find_mode(NewtonProblem(target, LONGEST_STEP), start, density.labels, 1e-9)

    @functools.cached_property
    def inner_errors(self) -> PredictedError:
        """What the inner step may cost a distribution function, and the log evidence."""
        return predicted_error(self.design)


def _finish(density: OuterDensity, mode: Mode, centre: Solutions, request: Request) -> Nesting:
    inner = density.inner
    findings = mirror_modes(inner.posterior, inner.assemble(centre.modes, centre.outer)[0])
    of_latent = latent_modes(inner, centre)
    findings += of_latent
    is_lost = worst_severity(of_latent) is Severity.POSTERIOR_FAILURE
    margins, of_tails = line_margins(density, mode)
    findings += of_tails
    if is_troubled := bool(failures(findings)):  # Another method might not see the trouble.
        request = replace(request, patience=math.inf)
    try:
        design, of_design = (rough_design if is_lost else build_design)(
            density, mode, margins, request
        )
    except NoAnswerError as error:
        # Solves fail far out in a tail that never comes down, and the tail is the cause to name.
        if causes := [f for f in findings if f.severity is Severity.POSTERIOR_FAILURE]:
            raise NoAnswerError(*causes) from error
        raise
    was_awkward = (design.is_refined or design.is_explored) and not is_troubled
    patience = awkward_seconds(density) if was_awkward else 0.0
    return Nesting(design, centre, findings + of_design, patience)


def nest_by_quadrature(
    posterior: JointDensity,
    effects: Array,
    start: Array,
    request: Request,
    budget: float = QUADRATURE_SECONDS,
) -> Nesting | None:
    """Coefficients couple the groups, so they move to the outer block. None if that cannot work."""
    n_outer = len(start) - len(effects)
    if not effects.size or n_outer > MOST_QUADRATURE_OUTER:
        return None
    inner = Inner(posterior, effects, start)
    if group_dimension(inner) is None:
        return None
    density = OuterDensity(inner, start)
    if (quadrature := Quadrature.plan(inner, density.known)) is None:
        return None
    density.step = quadrature
    solves = 10 * (n_outer + 2) ** 2  # About ten Hessians by differences.
    if solves * density.cost > budget * request.budget_scale:
        return None
    return _finish(density, *density.find_mode(), request)


def outer_density(posterior: JointDensity, latent: Array) -> OuterDensity:
    return OuterDensity(Inner(posterior, latent, posterior.start), posterior.start)


def nest(posterior: JointDensity, latent: Array, effects: Array, request: Request) -> Nesting:
    """About the outer mode that is found from the start."""
    density = outer_density(posterior, latent)
    return nest_at(density, *density.find_mode(), effects, request)


def nest_at(
    density: OuterDensity, mode: Mode, centre: Solutions, effects: Array, request: Request
) -> Nesting:
    """By Laplace's method with ε₀, or by quadrature over ``effects`` where that is poor."""
    inner, posterior = density.inner, density.inner.posterior
    if effects.size and not inner.structure.has_field:
        size = typical_size(
            corrections_at(inner, centre, affordable_classes(inner, SERIES_TRIAL_SECONDS))
        )[0]
        if size > POOR_EXPANSION:
            start = inner.assemble(centre.modes, centre.outer)[0]
            budget = QUADRATURE_SECONDS * (1 if size > VERY_POOR_EXPANSION else PART_OF_BUDGET)
            if nesting := nest_by_quadrature(posterior, effects, start, request, budget):
                return nesting
    return _finish(density, mode, centre, request)
