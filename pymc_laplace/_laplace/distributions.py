"""Marginals and tail areas of one scalar."""

from __future__ import annotations

import numpy as np
from scipy import special

from .._core import tails
from .._core.errors import LaplaceError
from .._core.law import Law, tail_gap
from .._core.lines import mix_lines
from .._core.path import step_cost
from .._core.problem import Margins, Route
from .._core.target import Array
from .._results.marginal import Marginal
from .profiles import Profiled
from .quantities import Quantity
from .study import RELATIVE_TOLERANCE, Answer, Study

MARGINAL_METHODS = ("auto", "rstar", "normal", "tierney-kadane", "hsu", "leonard-hsu-tsui")
TAIL_METHODS = ("auto", "rstar", "lugannani-rice", "refined")
CENTERS = ("mode", "mle")
# Two estimates agree if they are within their stated errors and this, the grain of a sampled one.
GRAIN = 0.003
PROFILE_BUDGET = 20.0  # Nominal seconds, for "auto". A named method takes what it needs.
FAR_FROM_NORMAL = (
    "The posterior is far from normal there. Reparameterise, use more informative priors, or "
    "check with `pm.sample`."
)


def _mixture(study: Study, quantity: Quantity) -> Law | None:
    def gradient(points: Array) -> Array:
        selectors = np.repeat(quantity.selectors, len(points), axis=0)
        return quantity.weighted.gradient(np.hstack([points, selectors]))[1]

    nesting, generosity = study.nesting(), study.request.generosity
    law = mix_lines(nesting, study.outer_sample(), quantity.values, gradient, generosity)
    return law and law.shifted_by(nesting.inner_errors[0])


def _sampled(study: Study, quantity: Quantity, **changes: str) -> Law:
    reference = study.reference(quantity, **changes)
    if reference.curves is not None and reference.margins.known[0]:
        return Law.sampled(reference.curves[0], reference.error[0])
    if reference.margins.route[0] == Route.CONSTANT:
        trouble = "is constant"
    else:
        trouble = "has repeated values, or values that are not finite"
    raise LaplaceError(
        f"{quantity.label} {trouble}, so it has no density. For the probability of an event, "
        "take the `expectation` of its indicator."
    )


def _best(study: Study, quantity: Quantity) -> Answer[Law]:
    """The analytic density, unless the fit's draws contradict it or are the more accurate."""
    reasons, sampled = study.reference(quantity).reasons, _sampled(study, quantity)
    try:
        if study.is_latent(quantity):
            law = _mixture(study, quantity)
        elif 100 * step_cost(study.frame().target) > PROFILE_BUDGET * study.request.generosity:
            law = None
        else:
            law = Profiled.of(study, quantity).checked
    except LaplaceError:
        # What stopped the expansion does not stop the draws, which have their own check.
        return Answer(sampled, reasons)
    if law is None:
        return Answer(sampled, reasons)
    gap = law.gap(sampled).max()
    if gap > 1.5 * sampled.worst + law.worst + GRAIN:
        return Answer(sampled, reasons)
    if min(law.worst, gap) > study.request.aim and sampled.worst < law.worst:
        return Answer(sampled, reasons)
    if gap > sampled.worst + law.worst:
        law = law.shifted_by(gap - law.worst)
    return Answer(law.with_error(np.minimum(law.error, law.judged_by(sampled).error)), reasons)


def best_law(study: Study, quantity: Quantity, center: str = "mode") -> Answer[Law]:
    if center == "mode":
        return study.remembered(("best", quantity), lambda: _best(study, quantity))
    profiled = Profiled.of(study, quantity, center)
    frame, law = profiled.frame, profiled.checked
    if law is None:
        law = profiled.law("tierney-kadane")
        law = law.with_error(law.error + special.ndtr(-np.abs(law.scores)))
    return Answer(law, frame.reasons * (frame.elsewhere > study.tolerance))


def _advice(method: str, best_is_good: bool) -> str:
    if method != "auto" and best_is_good:
        return f'method="{method}" does not suit this posterior; use method="auto".'
    return FAR_FROM_NORMAL


def _named_law(study: Study, quantity: Quantity, method: str) -> Law:
    if study.is_latent(quantity) and method != "rstar":
        if method == "normal":
            return _sampled(study, quantity, method=method)
        # Given the outer parameters, the mixture's lines are the Laplace marginal.
        if method == "tierney-kadane" and (law := _mixture(study, quantity)) is not None:
            return law
    profiled = Profiled.of(study, quantity)
    if method == "normal" and profiled.is_curved:
        return _sampled(study, quantity, method=method)
    return profiled.law(method)


def marginal(study: Study, quantity: Quantity, method: str) -> Answer[Marginal]:
    named = None if method == "auto" else _named_law(study, quantity, method)
    best = best_law(study, quantity)
    law = best.value if named is None else named.judged_by(best.value)
    reasons = list(best.reasons)
    if law.worst > study.tolerance:
        reasons.append(
            f"The estimated CDF error of {quantity.label} is {law.worst:.2g}, above the tolerance "
            f"of {study.tolerance:g}. {_advice(method, best.value.worst <= study.tolerance)}"
        )
    margins = Margins.of(law.table, Route.TIERNEY_KADANE)
    exist = margins.finite_moments[0]
    if len(law.x) <= margins.table.x.size:
        exist = min(exist, study.reference(quantity).margins.finite_moments[0])
    mean, sd = np.where(np.arange(2) < exist, margins.moments[0, :2], np.nan)
    return Answer(
        Marginal(quantity.label, law.x, law.pdf, mean, sd, law.worst, law.scores), reasons
    )


def _named_areas(profiled: Profiled, values: Array, method: str, side: int) -> Array:
    """Lower tails for ``side`` 1, and upper ones for -1."""
    levels, side = profiled.levels_at(values), side * (1 if profiled.rising else -1)
    areas, inside = (side * levels > 0).astype(float), np.isfinite(levels)
    if inside.any():
        roots = tails.refined_roots if method == "refined" else tails.profile_roots
        formula = tails.lugannani_rice if method == "lugannani-rice" else tails.barndorff_nielsen
        root, adjustment = roots(profiled.path, levels[inside])
        areas[inside] = formula(side * root, side * adjustment)
    return areas


def tail_area(
    study: Study, quantity: Quantity, values: Array, method: str, center: str, *, upper: bool
) -> Answer[Array]:
    side, name = (-1, "sf") if upper else (1, "cdf")
    if method != "auto":
        areas = _named_areas(Profiled.of(study, quantity, center), values, method, side)
    best = best_law(study, quantity, center)
    law, reasons = best.value, list(best.reasons)
    scores = side * law.score_at(values)
    expected, own_error = special.ndtr(scores), law.error_at(values) * ~law.out_of_reach(values)
    if method == "auto":
        areas, error = expected, own_error
    else:
        is_area = (areas >= 0) & (areas <= 1)
        gap = np.where(is_area, tail_gap(special.ndtri(areas), scores), np.abs(areas - expected))
        error = own_error + gap * ~law.out_of_reach(values)
    if (undefined := np.isnan(areas)).any():
        message = (
            f'method="{method}" is not defined for {quantity.label} at {values[undefined][0]:.4g}: '
            "there is no conditional maximum there, or the density does not fall towards it. "
            'Use method="auto".'
        )
        if undefined.all():
            raise LaplaceError(message)
        reasons.append(f"{message} Such values give NaN.")
    allowed = np.minimum(RELATIVE_TOLERANCE * np.minimum(expected, np.abs(areas)), study.tolerance)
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
