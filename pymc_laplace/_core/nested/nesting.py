"""Chooses the inner step, builds the outer density, and says how far both can be trusted."""

from __future__ import annotations

import functools
from dataclasses import dataclass

from ..modes.newton import NewtonProblem
from ..modes.search import Mode, find_mode
from ..problem.differences import Differenced
from ..problem.errors import LaplaceError
from ..problem.findings import Findings
from ..problem.posterior import Posterior
from ..problem.request import Request
from ..problem.target import Array, Cost, Target
from .design import Design, affordable_classes, corrections_at
from .inner import Inner, Solutions
from .other_modes import report_latent_modes, report_symmetry
from .outer import EXACT, OuterDensity
from .placement import build_design
from .predicted_error import inner_errors, typical_size
from .quadrature import Quadrature, group_dimension

MOST_OUTER = 20
QUADRATURE_BUDGET = 20.0  # Nominal seconds.
# Above this typical share of ε₀ a coordinate, the next term of the series is no longer small.
POOR_EXPANSION = 0.02


@dataclass
class Nesting:
    """It depends on the model and the data alone, never on a seed."""

    design: Design
    centre: Solutions  # The inner solution at the mode of the outer density before ε₀.
    findings: Findings

    @property
    def inner(self) -> Inner:
        return self.design.inner

    @property
    def inner_step(self) -> str:
        return "quadrature" if self.design.density.quadrature else "shun-mccullagh"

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
        return target, find_mode(NewtonProblem(target, 2.0), start, density.labels, 1e-9)

    @functools.cached_property
    def inner_errors(self) -> tuple[float, float]:
        """What the inner step may cost a distribution function, and the log evidence."""
        return inner_errors(self.design)


def _finish(density: OuterDensity, mode: Mode, centre: Solutions, request: Request) -> Nesting:
    findings, inner = Findings(), density.inner
    report_symmetry(inner.posterior, inner.assemble(centre.modes, centre.outer)[0], findings)
    report_latent_modes(inner, centre, findings)
    try:
        return Nesting(build_design(density, mode, request, findings), centre, findings)
    except LaplaceError as error:
        # Solves fail far out in a tail that never comes down, and the tail is the cause to name.
        if causes := [reason for reason in findings.reasons if reason not in findings.failures]:
            raise LaplaceError(" ".join(causes)) from error
        raise


def nest_by_quadrature(
    posterior: Posterior,
    effects: Array,
    start: Array,
    request: Request,
    budget: float = QUADRATURE_BUDGET,
) -> Nesting | None:
    """Coefficients couple the groups, so they move to the outer block. None if that cannot work."""
    n_outer = len(start) - len(effects)
    if not effects.size or n_outer > MOST_OUTER:
        return None
    inner = Inner(posterior, effects, start)
    if group_dimension(inner) is None:
        return None
    density = OuterDensity(inner, start, request)
    density.quadrature = Quadrature.plan(inner, density.known)
    solves = 10 * (n_outer + 2) ** 2
    if density.quadrature is None or solves * density.cost > budget * request.budget_scale:
        return None
    return _finish(density, *density.find_mode(), request)


def nest(posterior: Posterior, latent: Array, effects: Array, request: Request) -> Nesting:
    """By Laplace's method with ε₀, or by quadrature over ``effects`` where that is poor."""
    inner = Inner(posterior, latent, posterior.start)
    density = OuterDensity(inner, posterior.start, request)
    mode, centre = density.find_mode()
    if effects.size and not inner.structure.has_field:
        size = typical_size(corrections_at(inner, centre, affordable_classes(inner, 0.005)))[0]
        if size > POOR_EXPANSION:
            start = inner.assemble(centre.modes, centre.outer)[0]
            budget = QUADRATURE_BUDGET * (1 if size > 3 * POOR_EXPANSION else 0.1)
            if nesting := nest_by_quadrature(posterior, effects, start, request, budget):
                return nesting
    return _finish(density, mode, centre, request)
