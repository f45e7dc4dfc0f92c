"""The table of routes, and the two ways of reading it: for a fit, and for a question."""

from __future__ import annotations

import dataclasses
import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ..budget import (
    EARLY_CHAINS_SECONDS,
    GRADIENTS_PER_OUTER_ENTRY,
    MOST_EXPLORED_AGAIN,
    MOST_UNNESTED_COORDINATES,
    PATIENT_SECONDS,
    TYPICAL_CHAIN_GRADIENTS,
)
from ..formulas.margins import admit_bulk_moments
from ..nested.nesting import Nesting
from ..problem.errors import NoAnswerError, NoModeError
from ..problem.findings import Kind, Severity, failures, note, worst_severity
from ..problem.posterior import Plan, Posterior
from ..problem.progress import OutOfTime, is_out_of_time, seconds_allowed
from ..problem.request import Request, TooCostly
from ..problem.target import Array
from . import pipeline
from .analysis import Analysis
from .approximation import Approximation
from .contest import Contest, shortfall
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
    FitRoute(_as_planned, 0.0),
    FitRoute(_nested_as_planned, 1.5, by_quadrature=True),
    FitRoute(_unnested, 2.0),  # A small hierarchy, directly.
    FitRoute(_nested_on_scales, 2.0),  # A regular model, with its scales outer.
)


# A nested fit may cost this multiple of chains and still go first, since its error is smaller.
LAPLACE_PREFERENCE = 1.5
CENTRING_DRAWS = 512  # Their median is only a start.


def _series_falls_short(found: Estimate | Nesting, request: Request) -> bool:
    return not found.by_quadrature and not found.inner_error < request.aim


def _has_field(analysis: Analysis) -> bool:
    """A walk or a map, which quadrature cannot take apart."""
    return analysis.outer_modes(analysis.plan.latent).all[0].density.inner.structure.has_field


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
    elif best and _series_falls_short(best, request) and not _has_field(analysis):
        centre = np.median(best.draws[:CENTRING_DRAWS], axis=0)
        nesting = analysis.quadrature_nesting(plan.effects, centre, request)
    if nesting is None:
        return None
    request.require_patience(nesting.patience_needed)  # A remembered one must not change the route.
    return NestedApproximation(posterior, nesting, request, rng)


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
    return not shortfall(best) <= route.threshold * request.aim


def _patience(analysis: Analysis, request: Request) -> float:
    """What a nested fit may cost and still go before chains. Unlimited, unless those are quick."""
    seconds = typical_chains_seconds(analysis.density.target)
    is_quick = request.adaptive and seconds < EARLY_CHAINS_SECONDS * request.budget_scale
    return LAPLACE_PREFERENCE * seconds if is_quick and analysis.plan.automatic else math.inf


def _nesting_seconds(analysis: Analysis) -> float:
    """The outer search and the design grow with the square of the outer dimension."""
    target, latent = analysis.density.target, analysis.plan.latent
    gradients = GRADIENTS_PER_OUTER_ENTRY * (target.dim - len(latent)) ** 2 if latent.size else 0
    return typical_chains_seconds(target) * gradients / TYPICAL_CHAIN_GRADIENTS


def _early_chains(
    posterior: Posterior, request: Request, rng: np.random.Generator
) -> Estimate | None:
    """None unless they answer. Their failure is no fault of the routes, so it is not kept."""
    trial = Contest(request)
    seconds = EARLY_CHAINS_SECONDS * request.budget_scale
    trial.offer(lambda: cold_chains(posterior, request, seconds, rng))
    return trial.best if trial.best and trial.best.worst <= request.tolerance else None


def _try_routes(
    contest: Contest, analysis: Analysis, posterior: Posterior, rng: np.random.Generator
) -> None:
    """Chains go first, once, where the next step is predicted to cost more than they would."""
    request = contest.request

    def attempt(route: FitRoute, patience: float) -> pipeline.Attempt | None:
        limited = dataclasses.replace(request, patience=max(patience, PATIENT_SECONDS))
        approximation = _approximation(route, analysis, posterior, contest.best, limited, rng)
        return pipeline.run(approximation, rng, contest.witnesses) if approximation else None

    patience = _patience(analysis, request)
    if _nesting_seconds(analysis) > patience:
        contest.best, patience = _early_chains(posterior, request, rng), math.inf
    contest.best = contest.best or mixture_of_modes(analysis, posterior, request, rng)
    if contest.best:
        return
    for route in ROUTES if request.adaptive else ROUTES[:1]:
        if contest.best and not _is_worth_trying(route, analysis, contest.best, request):
            continue
        try:
            is_first = not (contest.best or contest.refusals)
            contest.offer(functools.partial(attempt, route, patience if is_first else math.inf))
        except TooCostly:
            if early := _early_chains(posterior, request, rng):
                contest.best = early
                return
            contest.offer(functools.partial(attempt, route, math.inf))
    if not contest.allows_chains:
        return
    if contest.attempt and not failures(contest.attempt.estimate.findings):
        contest.offer(functools.partial(pipeline.run_last_repairs, contest.attempt, rng))
    else:  # No approximation has draws that are known to cover the posterior.
        contest.offer(lambda: cold_chains(posterior, request, chains_seconds(request), rng))


def fit_posterior(
    analysis: Analysis, posterior: Posterior, request: Request, rng: np.random.Generator
) -> Estimate:
    """The best estimate of the routes worth trying, with chains if none is good enough.

    A named method takes only the first route.
    """
    if not analysis.plan.automatic:
        analysis.refuse_oversized(analysis.plan.latent)
    contest = Contest(request)
    try:
        _try_routes(contest, analysis, posterior, rng)
    except OutOfTime:
        if contest.best is None:
            raise
    if (best := contest.best) is None:
        first, *later = contest.refusals
        of_chains = [f for found in later for f in found if f.kind in CHAIN_FAILURES]
        raise NoAnswerError(*first, *of_chains)
    best.findings += admit_bulk_moments(posterior, best.margins)
    best.findings += [note(Kind.OTHER_ROUTE_FAILED).because(*causes) for causes in contest.refusals]
    overruled = [f for f in contest.troubles if f.kind not in {own.kind for own in best.findings}]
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
