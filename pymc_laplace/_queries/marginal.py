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
from .._core.problem.errors import LaplaceError, NoAnswerError
from .._core.problem.findings import Finding, note, posterior_failure, route_failure
from .._core.problem.question_kinds import RELATIVE_TOLERANCE, QuestionKind
from .._core.problem.target import Array
from .._results.marginal import Marginal
from .cache import Answer, QueryCache
from .profiles import Profiled
from .quantities import Quantity

MARGINAL_METHODS = ("auto", "rstar", "normal", "tierney-kadane", "hsu", "leonard-hsu-tsui")
TAIL_METHODS = ("auto", "rstar", "lugannani-rice", "refined")
CENTERS = ("mode", "mle")
# Two estimates agree if they are within their stated errors and this, the grain of a sampled one.
# It and the next are empirical; the tests hold the answers to closed forms.
GRAIN = 0.003
CONTRADICTION_ERRORS = 1.5  # Draws overrule an analytic density beyond this many of their errors.
PROFILE_STEPS = 100  # Assumed for a whole profile, to predict its cost.


def _mixture(cache: QueryCache, quantity: Quantity) -> Curve | None:
    """``p(g) = ∫ p(g | θ) p(θ) dθ`` for a latent g, as a weighted sum over outer points θ.

    Each ``p(g | θ)`` is a Laplace marginal along a line through the conditional mode. The error
    includes the inner step's. None where the lines give no density.
    """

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
    is_constant = reference.margins.route[0] == Route.CONSTANT
    kind = QuestionKind.CONSTANT if is_constant else QuestionKind.REPEATED_VALUES
    raise NoAnswerError(posterior_failure(kind, quantity.labels))


def _best(cache: QueryCache, quantity: Quantity) -> Answer[Curve]:
    """The analytic density, unless the fit's draws contradict it or are the more accurate."""
    findings, sampled = cache.reference(quantity).findings, _sampled(cache, quantity)
    try:
        if cache.is_latent(quantity):
            curve = _mixture(cache, quantity)
        elif (
            PROFILE_STEPS * step_cost(cache.expansion_point().target)
            > DEEP_PROFILE_SECONDS * cache.request.budget_scale
        ):
            curve = None
        else:
            curve = Profiled.of(cache, quantity).checked
    except LaplaceError:
        # What stopped the expansion does not stop the draws, which have their own check.
        return Answer(sampled, findings)
    if curve is None:
        return Answer(sampled, findings)
    gap = curve.gap(sampled).max()
    if gap > CONTRADICTION_ERRORS * sampled.worst + curve.worst + GRAIN:
        return Answer(sampled, findings)
    if min(curve.worst, gap) > cache.request.aim and sampled.worst < curve.worst:
        return Answer(sampled, findings)
    if gap > sampled.worst + curve.worst:
        curve = curve.shifted_by(gap - curve.worst)
    return Answer(
        curve.with_error(np.minimum(curve.error, curve.judged_by(sampled).error)), findings
    )


def best_curve(cache: QueryCache, quantity: Quantity, center: str = "mode") -> Answer[Curve]:
    """The density that "auto" gives, and against which every named method is judged."""
    if center == "mode":
        return cache.memory.recall(("best", quantity), lambda: _best(cache, quantity))
    profiled = Profiled.of(cache, quantity, center)
    expansion, curve = profiled.expansion, profiled.checked
    if curve is None:
        curve = profiled.curve("tierney-kadane")
        # Nothing has checked it, so each tail area may be wrong by as much as itself.
        curve = curve.with_error(curve.error + special.ndtr(-np.abs(curve.scores)))
    return Answer(curve, expansion.other_modes_above(cache.tolerance))


def _cause(method: str, best_is_good: bool) -> Finding:
    if method != "auto" and best_is_good:
        return note(QuestionKind.METHOD_UNSUITED, method=method)
    return note(QuestionKind.FAR_FROM_NORMAL)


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
    findings = list(best.findings)
    if curve.worst > cache.tolerance:
        finding = route_failure(
            QuestionKind.MARGINAL_ERROR,
            quantity.labels,
            error=curve.worst,
            tolerance=cache.tolerance,
        )
        findings.append(finding.because(_cause(method, best.value.worst <= cache.tolerance)))
    margins = Margins.of(curve.table, Route.TIERNEY_KADANE)
    exist = margins.finite_moments[0]
    if len(curve.x) <= margins.table.x.size:
        exist = min(exist, cache.reference(quantity).margins.finite_moments[0])
    mean, sd = np.where(np.arange(2) < exist, margins.moments[0, :2], np.nan)
    return Answer(
        Marginal(quantity.label, curve.x, curve.pdf, mean, sd, curve.worst, curve.scores), findings
    )


def _named_areas(profiled: Profiled, values: Array, method: str, side: int) -> Array:
    """Lower tails for ``side`` 1, and upper ones for -1.

    ``Φ(r + log(q/r)/r)`` (Barndorff-Nielsen) or ``Φ(r) + φ(r)(1/r - 1/q)`` (Lugannani and Rice), as
    in García Rasines (2017). r is the signed root of twice the drop of the profile, or for
    "refined" of the Laplace log marginal, and q is its standardised slope. Each value costs at
    least one conditional maximum, and gives NaN without one. Beyond the profile the area is 0 or 1.
    """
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
    """``P(g ≤ value)``, or its complement. Its error must be small absolutely and relatively."""
    side = -1 if upper else 1
    if method != "auto":
        areas = _named_areas(Profiled.of(cache, quantity, center), values, method, side)
    best = best_curve(cache, quantity, center)
    curve, findings = best.value, list(best.findings)
    scores = side * curve.score_at(values)
    expected, own_error = special.ndtr(scores), curve.error_at(values) * ~curve.out_of_reach(values)
    if method == "auto":
        areas, error = expected, own_error
    else:
        is_area = (areas >= 0) & (areas <= 1)
        gap = np.where(is_area, tail_gap(special.ndtri(areas), scores), np.abs(areas - expected))
        error = own_error + gap * ~curve.out_of_reach(values)
    if (undefined := np.isnan(areas)).any():
        where = {"method": method, "value": values[undefined][0]}
        if undefined.all():
            raise NoAnswerError(
                route_failure(QuestionKind.TAIL_UNDEFINED, quantity.labels, **where)
            )
        findings.append(route_failure(QuestionKind.TAIL_PARTLY_UNDEFINED, quantity.labels, **where))
    allowed = np.minimum(RELATIVE_TOLERANCE * np.minimum(expected, np.abs(areas)), cache.tolerance)
    if (doubtful := error > allowed).any():
        k = np.flatnonzero(doubtful)[0]
        facts = {"upper": upper, "value": values[k], "area": areas[k], "others": doubtful.sum() - 1}
        if np.isinf(scores[k]):
            finding = route_failure(
                QuestionKind.TAIL_OUT_OF_REACH, quantity.labels, bound=own_error[k], **facts
            )
        else:
            facts |= {"error": error[k], "relative": error[k] / expected[k]}
            cause = _cause(method, own_error[k] <= allowed[k])
            finding = route_failure(QuestionKind.TAIL_ERROR, quantity.labels, **facts).because(
                cause
            )
        findings.append(finding)
    return Answer(areas, findings)
