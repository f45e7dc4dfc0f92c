"""The table of routes, and the two ways of reading it: for a fit, and for a question."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..budget import (
    EARLY_CHAINS_SECONDS,
    GRADIENTS_PER_OUTER_ENTRY,
    MOST_EXPLORED_AGAIN,
    MOST_UNNESTED_COORDINATES,
    TYPICAL_CHAIN_GRADIENTS,
)
from ..formulas.margins import admit_bulk_moments
from ..nested.nesting import Nesting
from ..problem.errors import NoAnswerError, NoModeError
from ..problem.findings import Finding, Kind, Severity, failures, note, worst_severity
from ..problem.posterior import Plan, Posterior
from ..problem.progress import OutOfTime, is_out_of_time, seconds_allowed
from ..problem.request import Request
from ..problem.target import Array
from . import pipeline
from .analysis import Analysis
from .approximation import Approximation
from .assessed import Assessed
from .direct import DirectApproximation
from .estimate import Estimate
from .from_chains import CHAIN_FAILURES, chains_seconds, cold_chains, typical_chains_seconds
from .multimodal import mixture_of_modes
from .nested import NestedApproximation


@dataclass(frozen=True)
class FitRoute:
    """``split`` gives the plan that the route follows, or None where it does not apply.

    After the first route, one is tried only while the error is above ``threshold`` times the aim.
    Those are above 1, because a second attempt doubles the time (benchmarks/speed.py).
    """

    name: str
    split: Callable[[Analysis], Plan | None]
    threshold: float
    by_quadrature: bool = False


def _as_planned(analysis: Analysis) -> Plan:
    return analysis.plan


def _nested_as_planned(analysis: Analysis) -> Plan | None:
    return analysis.plan if analysis.plan.latent.size else None


def _unnested(analysis: Analysis) -> Plan | None:
    plan, is_small = analysis.plan, analysis.density.target.dim <= MOST_UNNESTED_COORDINATES
    if not (plan.automatic and plan.latent.size and is_small):
        return None
    return dataclasses.replace(plan, latent=plan.latent[:0], effects=plan.effects[:0])


def _nested_on_scales(analysis: Analysis) -> Plan | None:
    plan = analysis.plan
    if not (plan.automatic and plan.reserve.size) or plan.latent.size:
        return None
    return dataclasses.replace(plan, latent=plan.reserve, effects=plan.reserve)


ROUTES = (
    FitRoute("as planned", _as_planned, 0.0),
    FitRoute("quadrature in place of the series", _nested_as_planned, 1.5, by_quadrature=True),
    FitRoute("a small hierarchy, directly", _unnested, 2.0),
    FitRoute("a regular model, nested on its scales", _nested_on_scales, 2.0),
)


SIZE_LIMITS = (Kind.DENSE_POSTERIOR, Kind.DENSE_LATENT_BLOCK)
# A nested fit may cost this multiple of chains and still go first, since its error is smaller.
LAPLACE_PREFERENCE = 1.5


def _series_falls_short(found: Estimate | Nesting, request: Request) -> bool:
    return not found.by_quadrature and not found.inner_error < request.aim


def _approximation(
    route: FitRoute,
    analysis: Analysis,
    posterior: Posterior,
    best: Estimate | None,
    request: Request,
    rng: np.random.Generator,
) -> Approximation | None:
    """None if the route does not apply, or has nothing to add to the ``best`` estimate so far."""
    if (plan := route.split(analysis)) is None:
        return None
    analysis.refuse_oversized(plan.latent)
    if not plan.latent.size:
        return DirectApproximation(posterior, analysis.modes(), request)
    nesting = None
    if not route.by_quadrature:
        nesting = analysis.nesting(plan.latent, plan.effects, request)
    elif best and _series_falls_short(best, request):
        nesting = analysis.quadrature_nesting(plan.effects, np.median(best.draws, axis=0), request)
    return NestedApproximation(posterior, nesting, request, rng) if nesting else None


def _shortfall(estimate: Estimate) -> float:
    """A failure outranks any CDF error, which is at most 1."""
    return estimate.worst + bool(failures(estimate.findings))


def _barely_reduces(route: FitRoute, analysis: Analysis, best: Estimate) -> bool:
    """Whether it would leave most coordinates outer, where importance sampling has just failed on
    all of them. It would then fail again, at the cost of an inner solve for each point."""
    plan = route.split(analysis)
    if plan is None or not plan.latent.size or best.latent.size:
        return False
    outer = analysis.density.target.dim - len(plan.latent)
    return outer > max(len(plan.latent), MOST_EXPLORED_AGAIN)


def _is_worth_trying(route: FitRoute, analysis: Analysis, best: Estimate, request: Request) -> bool:
    if worst_severity(best.findings) is Severity.POSTERIOR_FAILURE:
        return False
    if _barely_reduces(route, analysis, best):
        return False
    return not _shortfall(best) <= route.threshold * request.aim


class _Search:
    """The best estimate so far, and why other routes gave none."""

    def __init__(self, request: Request) -> None:
        self.request = request
        self.attempt: pipeline.Attempt | None = None  # The one behind ``best``, if there is one.
        self.best: Estimate | None = None
        self.witnesses: tuple[Assessed, ...] = ()
        self.refusals: list[tuple[Finding, ...]] = []
        # Posterior failures and latent modes of any estimate, even one that was passed over.
        self.troubles: list[Finding] = []

    def offer(self, work: Callable[[], pipeline.Attempt | Estimate | None]) -> None:
        """The first refusal stands, unless another route gives a reliable answer in its place."""
        try:
            found = work()
        except NoAnswerError as refusal:
            self.refusals.append(refusal.findings)
            return
        attempt = found if isinstance(found, pipeline.Attempt) else None
        estimate = found.estimate if isinstance(found, pipeline.Attempt) else found
        self.witnesses = attempt.witnesses if attempt else self.witnesses
        self.troubles += [
            f
            for f in (estimate.findings if estimate else ())
            if f.severity is Severity.POSTERIOR_FAILURE or f.kind is Kind.LATENT_MODES
        ]
        bar = self.request.tolerance if self.refusals else np.inf
        if estimate and _shortfall(estimate) < (_shortfall(self.best) if self.best else bar):
            self.attempt, self.best = attempt, estimate

    @property
    def allows_chains(self) -> bool:
        """Chains would overlook a mode or an improper tail that any route has seen. And a model
        past a limit on its size is owed a quick refusal."""
        standing = self.refusals[0] if self.refusals and not self.best else ()
        is_final = any(
            f.severity is Severity.POSTERIOR_FAILURE or f.kind in SIZE_LIMITS for f in standing
        )
        return (
            self.request.adaptive
            and not is_final
            and worst_severity(self.troubles) < Severity.POSTERIOR_FAILURE
        )


def _nesting_costs_more(analysis: Analysis, request: Request) -> bool:
    """Than chains would, by enough to pass over the more accurate answer. Both are counted in
    gradients: the outer search and the design grow with the square of the outer dimension."""
    plan, target = analysis.plan, analysis.density.target
    if not (plan.automatic and plan.latent.size):
        return False
    nesting = GRADIENTS_PER_OUTER_ENTRY * (target.dim - len(plan.latent)) ** 2
    is_quick = typical_chains_seconds(target) < EARLY_CHAINS_SECONDS * request.budget_scale
    return is_quick and nesting > LAPLACE_PREFERENCE * TYPICAL_CHAIN_GRADIENTS


def _try_routes(
    search: _Search, analysis: Analysis, posterior: Posterior, rng: np.random.Generator
) -> None:
    request = search.request

    def attempt(route: FitRoute) -> pipeline.Attempt | None:
        approximation = _approximation(route, analysis, posterior, search.best, request, rng)
        return pipeline.run(approximation, rng, search.witnesses) if approximation else None

    if request.adaptive and _nesting_costs_more(analysis, request):
        allowance = EARLY_CHAINS_SECONDS * request.budget_scale
        search.offer(lambda: cold_chains(posterior, request, allowance, rng))
        if search.best and search.best.worst <= request.tolerance:
            return
        # That was no fault of the routes below, so it sets no bar for them.
        search.best, search.refusals = None, []
    if mixture := mixture_of_modes(analysis, posterior, request, rng):
        search.best = mixture
        return
    for route in ROUTES if request.adaptive else ROUTES[:1]:
        if not search.best or _is_worth_trying(route, analysis, search.best, request):
            search.offer(functools.partial(attempt, route))
    if not search.allows_chains:
        return
    if search.attempt and not failures(search.attempt.estimate.findings):
        search.offer(functools.partial(pipeline.run_last_repairs, search.attempt, rng))
    else:  # No approximation has draws that are known to cover the posterior.
        search.offer(lambda: cold_chains(posterior, request, chains_seconds(request), rng))


def fit_posterior(
    analysis: Analysis, posterior: Posterior, request: Request, rng: np.random.Generator
) -> Estimate:
    """The best estimate of the routes worth trying, with chains if none is good enough.

    A named method takes only the first route.
    """
    if not analysis.plan.automatic:
        analysis.refuse_oversized(analysis.plan.latent)
    search = _Search(request)
    try:
        _try_routes(search, analysis, posterior, rng)
    except OutOfTime:
        if search.best is None:
            raise
    if (best := search.best) is None:
        first, *later = search.refusals
        of_chains = [f for found in later for f in found if f.kind in CHAIN_FAILURES]
        raise NoAnswerError(*first, *of_chains)
    best.findings += admit_bulk_moments(posterior, best.margins)
    best.findings += [note(Kind.OTHER_ROUTE_FAILED).because(*causes) for causes in search.refusals]
    overruled = [f for f in search.troubles if f.kind not in {own.kind for own in best.findings}]
    best.findings += [note(Kind.OTHER_ROUTE_FAILED).because(f) for f in overruled]
    if is_out_of_time():
        best.findings.append(note(Kind.STOPPED_IN_TIME, seconds=seconds_allowed()))
    return best


def expansion_plan(analysis: Analysis) -> Plan:
    """The split on which questions expand: the first route's, unless that is direct and has no
    mode, and another route applies."""
    first, *others = filter(None, (route.split(analysis) for route in ROUTES))
    if others and not first.latent.size:
        analysis.refuse_oversized(first.latent)
        try:
            analysis.modes()
        except NoModeError:
            return others[0]
    return first


def with_quadrature(
    analysis: Analysis, nesting: Nesting, effects: Array, request: Request
) -> Nesting:
    """The nesting by quadrature over ``effects`` if there can be one, and otherwise this one."""
    if nesting.by_quadrature:
        return nesting
    return analysis.quadrature_nesting(effects, nesting.centre_point, request) or nesting


def nesting_like_fit(
    analysis: Analysis, latent: Array, effects: Array, request: Request, fit: Callable[[], Estimate]
) -> Nesting:
    """With the inner step that ``fit`` ends on. That is run only if the series falls short."""
    nesting = analysis.nesting(latent, effects, request)
    if _series_falls_short(nesting, request) and fit().by_quadrature:
        return with_quadrature(analysis, nesting, effects, request)
    return nesting
