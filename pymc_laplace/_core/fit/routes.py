"""Chooses between the regular and the nested fit, and tries the other if one falls short."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..formulas.margins import admit_bulk_moments
from ..nested.nesting import MOST_OUTER, nest, nest_by_quadrature
from ..problem.errors import LaplaceError
from ..problem.posterior import Posterior
from ..problem.request import Request
from ..problem.target import Array
from ..problem.text import listing
from .direct import fit_regular
from .estimate import Estimate
from .nested import fit_nested

LARGEST_DENSE = 3000
# Importance sampling can hope to repair a hierarchy of this many coordinates.
LARGEST_UNNESTED = 40


@dataclass(frozen=True)
class Plan:
    """Coordinates to integrate out: ``latent``, of which quadrature may take the ``effects`` alone.

    Unless the user chose them, the fit may do without, or integrate out ``reserve`` instead.
    """

    latent: Array
    effects: Array
    reserve: Array
    automatic: bool


def refuse_oversized(posterior: Posterior, plan: Plan) -> None:
    dim = posterior.target.dim
    outer = np.setdiff1d(np.arange(dim), plan.latent)
    if not plan.latent.size and dim > LARGEST_DENSE:
        raise LaplaceError(
            f"A dense Hessian of {dim:,} parameters takes {8e-9 * dim**2:.2g} GB a point; the "
            f"limit is {LARGEST_DENSE:,} parameters. Name the large variables in `latent`, or "
            'leave it at "auto", so that their sparsity is used.'
        )
    if plan.latent.size and len(outer) > 2 * MOST_OUTER:
        raise LaplaceError(
            f"{len(outer)} coordinates are left outside `latent`, such as "
            f"{listing([posterior.labels[k] for k in outer])}; the limit is {2 * MOST_OUTER}. Add "
            "variables to `latent`, pass `latent=[]`, or use `pm.sample`."
        )


def fit_posterior(
    posterior: Posterior, plan: Plan, request: Request, rng: np.random.Generator
) -> Estimate:
    """The first attempt's error is raised if no attempt gives a reliable answer in its place."""
    best: Estimate | None = None

    def regular() -> Estimate:
        return fit_regular(posterior, request, rng)

    def nested(latent: Array, effects: Array) -> Callable[[], Estimate]:
        return lambda: fit_nested(nest(posterior, latent, effects, request), request, rng)

    def by_quadrature() -> Estimate | None:
        if best is None or best.inner_step == "quadrature" or best.inner_error < request.aim:
            return None
        nesting = nest_by_quadrature(
            posterior, plan.effects, np.median(best.draws, axis=0), request
        )
        return fit_nested(nesting, request, rng) if nesting else None

    # Each attempt, with the error above which it is worth making.
    attempts: list[tuple[Callable[[], Estimate | None], float]] = [(regular, 0.0)]
    if plan.latent.size:
        attempts = [(nested(plan.latent, plan.effects), 0.0)]
        if request.adaptive:
            attempts.append((by_quadrature, 1.5 * request.aim))
        if request.adaptive and plan.automatic and posterior.target.dim <= LARGEST_UNNESTED:
            attempts.append((regular, 2 * request.aim))
    elif request.adaptive and plan.automatic and plan.reserve.size:
        attempts.append((nested(plan.reserve, plan.reserve), 2 * request.aim))

    errors: list[LaplaceError] = []
    for attempt, threshold in attempts:
        # No other route can clear a posterior of a further mode or an improper tail.
        if best and (
            _shortfall(best) <= threshold or best.findings.reasons != best.findings.failures
        ):
            continue
        try:
            estimate = attempt()
        except LaplaceError as error:
            errors.append(error)
            continue
        bar = _shortfall(best) if best else request.tolerance if errors else np.inf
        if estimate and _shortfall(estimate) < bar:
            best = estimate
    if best is None:
        raise errors[0]
    admit_bulk_moments(posterior, best.margins, best.findings)
    best.findings.notes += [f"Another route was tried and failed: {error}" for error in errors]
    return best


def _shortfall(estimate: Estimate) -> float:
    return estimate.worst + bool(estimate.findings.reasons)
