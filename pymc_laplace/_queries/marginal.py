"""Marginals and tail areas of one scalar."""

from __future__ import annotations

import numpy as np
from scipy import special

from .._core.budget import DEEP_PROFILE_SECONDS
from .._core.formulas import tail_areas
from .._core.formulas.deep_profile import step_cost
from .._core.marginals.curve import Curve, tail_gap
from .._core.marginals.table import Margins, Route
from .._core.nested.latent_marginal import mix_lines
from .._core.problem.errors import LaplaceError
from .._core.problem.target import Array
from .._results.marginal import Marginal
from .cache import RELATIVE_TOLERANCE, Answer, QueryCache
from .profiles import Profiled
from .quantities import Quantity

MARGINAL_METHODS = ("auto", "rstar", "normal", "tierney-kadane", "hsu", "leonard-hsu-tsui")
TAIL_METHODS = ("auto", "rstar", "lugannani-rice", "refined")
CENTERS = ("mode", "mle")
# Two estimates agree if they are within their stated errors and this, the grain of a sampled one.
GRAIN = 0.003
FAR_FROM_NORMAL = (
    "The posterior is far from normal there. Reparameterise, use more informative priors, or "
    "check with `pm.sample`."
)


def _mixture(cache: QueryCache, quantity: Quantity) -> Curve | None:
    def gradient(points: Array) -> Array:
        selectors = np.repeat(quantity.selectors, len(points), axis=0)
        return quantity.weighted.gradient(np.hstack([points, selectors]))[1]

    nesting, budget_scale = cache.nesting(), cache.request.budget_scale
    curve = mix_lines(nesting, cache.outer_sample(), quantity.values, gradient, budget_scale)
    return curve and curve.shifted_by(nesting.inner_errors[0])


def _sampled(cache: QueryCache, quantity: Quantity, **changes: str) -> Curve:
    reference = cache.reference(quantity, **changes)
    if reference.curves is not None and reference.margins.known[0]:
        return Curve.sampled(reference.curves[0], reference.error[0])
    if reference.margins.route[0] == Route.CONSTANT:
        trouble = "is constant"
    else:
        trouble = "has repeated values, or values that are not finite"
    raise LaplaceError(
        f"{quantity.label} {trouble}, so it has no density. For the probability of an event, "
        "take the `expectation` of its indicator."
    )


def _best(cache: QueryCache, quantity: Quantity) -> Answer[Curve]:
    """The analytic density, unless the fit's draws contradict it or are the more accurate."""
    reasons, sampled = cache.reference(quantity).reasons, _sampled(cache, quantity)
    try:
        if cache.is_latent(quantity):
            curve = _mixture(cache, quantity)
        elif (
            100 * step_cost(cache.expansion().target)
            > DEEP_PROFILE_SECONDS * cache.request.budget_scale
        ):
            curve = None
        else:
            curve = Profiled.of(cache, quantity).checked
    except LaplaceError:
        # What stopped the expansion does not stop the draws, which have their own check.
        return Answer(sampled, reasons)
    if curve is None:
        return Answer(sampled, reasons)
    gap = curve.gap(sampled).max()
    if gap > 1.5 * sampled.worst + curve.worst + GRAIN:
        return Answer(sampled, reasons)
    if min(curve.worst, gap) > cache.request.aim and sampled.worst < curve.worst:
        return Answer(sampled, reasons)
    if gap > sampled.worst + curve.worst:
        curve = curve.shifted_by(gap - curve.worst)
    return Answer(
        curve.with_error(np.minimum(curve.error, curve.judged_by(sampled).error)), reasons
    )


def best_curve(cache: QueryCache, quantity: Quantity, center: str = "mode") -> Answer[Curve]:
    if center == "mode":
        return cache.memory.recall(("best", quantity), lambda: _best(cache, quantity))
    profiled = Profiled.of(cache, quantity, center)
    expansion, curve = profiled.expansion, profiled.checked
    if curve is None:
        curve = profiled.curve("tierney-kadane")
        curve = curve.with_error(curve.error + special.ndtr(-np.abs(curve.scores)))
    return Answer(curve, expansion.reasons * (expansion.elsewhere > cache.tolerance))


def _advice(method: str, best_is_good: bool) -> str:
    if method != "auto" and best_is_good:
        return f'method="{method}" does not suit this posterior; use method="auto".'
    return FAR_FROM_NORMAL


def _named_curve(cache: QueryCache, quantity: Quantity, method: str) -> Curve:
    if cache.is_latent(quantity) and method != "rstar":
        if method == "normal":
            return _sampled(cache, quantity, method=method)
        # Given the outer parameters, the mixture's lines are the Laplace marginal.
        if method == "tierney-kadane" and (curve := _mixture(cache, quantity)) is not None:
            return curve
    profiled = Profiled.of(cache, quantity)
    if method == "normal" and profiled.is_curved:
        return _sampled(cache, quantity, method=method)
    return profiled.curve(method)


def marginal(cache: QueryCache, quantity: Quantity, method: str) -> Answer[Marginal]:
    named = None if method == "auto" else _named_curve(cache, quantity, method)
    best = best_curve(cache, quantity)
    curve = best.value if named is None else named.judged_by(best.value)
    reasons = list(best.reasons)
    if curve.worst > cache.tolerance:
        reasons.append(
            f"The estimated CDF error of {quantity.label} is {curve.worst:.2g}, above the "
            f"tolerance of {cache.tolerance:g}. "
            f"{_advice(method, best.value.worst <= cache.tolerance)}"
        )
    margins = Margins.of(curve.table, Route.TIERNEY_KADANE)
    exist = margins.finite_moments[0]
    if len(curve.x) <= margins.table.x.size:
        exist = min(exist, cache.reference(quantity).margins.finite_moments[0])
    mean, sd = np.where(np.arange(2) < exist, margins.moments[0, :2], np.nan)
    return Answer(
        Marginal(quantity.label, curve.x, curve.pdf, mean, sd, curve.worst, curve.scores), reasons
    )


def _named_areas(profiled: Profiled, values: Array, method: str, side: int) -> Array:
    """Lower tails for ``side`` 1, and upper ones for -1."""
    levels, side = profiled.levels_at(values), side * (1 if profiled.rising else -1)
    areas, inside = (side * levels > 0).astype(float), np.isfinite(levels)
    if inside.any():
        roots = tail_areas.refined_roots if method == "refined" else tail_areas.profile_roots
        formula = (
            tail_areas.lugannani_rice
            if method == "lugannani-rice"
            else tail_areas.barndorff_nielsen
        )
        root, adjustment = roots(profiled.path, levels[inside])
        areas[inside] = formula(side * root, side * adjustment)
    return areas


def tail_area(
    cache: QueryCache, quantity: Quantity, values: Array, method: str, center: str, *, upper: bool
) -> Answer[Array]:
    side, name = (-1, "sf") if upper else (1, "cdf")
    if method != "auto":
        areas = _named_areas(Profiled.of(cache, quantity, center), values, method, side)
    best = best_curve(cache, quantity, center)
    curve, reasons = best.value, list(best.reasons)
    scores = side * curve.score_at(values)
    expected, own_error = special.ndtr(scores), curve.error_at(values) * ~curve.out_of_reach(values)
    if method == "auto":
        areas, error = expected, own_error
    else:
        is_area = (areas >= 0) & (areas <= 1)
        gap = np.where(is_area, tail_gap(special.ndtri(areas), scores), np.abs(areas - expected))
        error = own_error + gap * ~curve.out_of_reach(values)
    if (undefined := np.isnan(areas)).any():
        message = (
            f'method="{method}" is not defined for {quantity.label} at {values[undefined][0]:.4g}: '
            "there is no conditional maximum there, or the density does not fall towards it. "
            'Use method="auto".'
        )
        if undefined.all():
            raise LaplaceError(message)
        reasons.append(f"{message} Such values give NaN.")
    allowed = np.minimum(RELATIVE_TOLERANCE * np.minimum(expected, np.abs(areas)), cache.tolerance)
    if (doubtful := error > allowed).any():
        k = np.flatnonzero(doubtful)[0]
        if np.isinf(scores[k]):
            words = "lies beyond the part of the density that could be followed"
            advice = f"The area beyond that is about {own_error[k]:.1g} at most."
        else:
            words = (
                f"has an estimated error of {error[k]:.2g}, or {error[k] / expected[k]:.0%} "
                "of the area"
            )
            advice = _advice(method, own_error[k] <= allowed[k])
        others = f" (and {doubtful.sum() - 1} more of the values)" * int(doubtful.sum() > 1)
        reasons.append(
            f"{name}({quantity.label}, {values[k]:.4g}) = {areas[k]:.3g}{others} {words}. {advice}"
        )
    return Answer(areas, reasons)
