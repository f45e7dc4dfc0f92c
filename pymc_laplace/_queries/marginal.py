"""The marginal distribution of one scalar."""

from __future__ import annotations

import numpy as np
from scipy import special

from .._core.budget import FIT_SECONDS
from .._core.formulas.deep_profile import step_cost
from .._core.marginals.curve import Curve
from .._core.marginals.table import Margins, Route
from .._core.nested.latent_marginal import mix_lines
from .._core.problem.errors import LaplaceError, NoAnswerError
from .._core.problem.findings import (
    Finding,
    QuestionKind,
    failures,
    method_failure,
    note,
    posterior_failure,
)
from .._core.problem.target import Array
from .._results.marginal import Marginal
from .cache import Answer, QueryCache, admits_expansion, stands
from .profiles import Profiled
from .quantities import Quantity

MARGINAL_METHODS = ("auto", "rstar", "normal", "tierney-kadane", "hsu", "leonard-hsu-tsui")
PROFILE_STEPS = 100  # Assumed for a whole profile, to predict its cost.


def _mixture(cache: QueryCache, quantity: Quantity) -> Curve | None:
    """``p(g) = ∫ p(g | θ) p(θ) dθ`` for a latent g, as a weighted sum over outer points θ.

    Each ``p(g | θ)`` is a Laplace marginal along a line through the conditional mode. The error
    includes the inner step's. None where the lines give no density.
    """

    def gradient(points: Array) -> Array:
        return quantity.gradients(points, np.zeros(len(points), int))

    nesting, effort = cache.nesting(), cache.request.effort
    return mix_lines(nesting, cache.outer_sample(), quantity.values, gradient, effort)


def _sampled(cache: QueryCache, quantity: Quantity, **changes: str) -> Curve:
    fitted = cache.sampled(quantity, **changes)
    if fitted.margins.known[0]:
        return Curve.sampled(fitted.curves[0], fitted.cdf_error[0])
    is_constant = fitted.margins.route[0] == Route.CONSTANT
    kind = QuestionKind.CONSTANT if is_constant else QuestionKind.REPEATED_VALUES
    raise NoAnswerError(posterior_failure(kind, quantity.labels))


def _best(cache: QueryCache, quantity: Quantity) -> Answer[Curve]:
    """The analytic density, unless the fit's draws contradict it or are the more accurate."""
    findings, sampled = cache.sampled(quantity).failures, _sampled(cache, quantity)
    if not admits_expansion(cache.sampled(quantity)):
        return Answer(sampled, findings)
    try:
        if cache.is_nested and not findings and failures(cache.nesting().findings):
            curve = None  # The fit has supplied what the nesting lacks, such as a second mode.
        elif cache.is_latent(quantity):
            curve = _mixture(cache, quantity)
        elif (
            PROFILE_STEPS * step_cost(cache.expansion_point().target)
            > FIT_SECONDS * cache.request.effort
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
    if not stands(gap, sampled.worst, curve.worst):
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


def cause_of_error(method: str, best_is_good: bool) -> Finding:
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
        finding = method_failure(
            QuestionKind.MARGINAL_ERROR,
            quantity.labels,
            error=curve.worst,
            tolerance=cache.tolerance,
        )
        findings.append(
            finding.because(cause_of_error(method, best.value.worst <= cache.tolerance))
        )
    finite_moments = 3 if curve.is_deep else cache.sampled(quantity).margins.finite_moments[0]
    return Answer(as_marginal(quantity.label, curve, finite_moments), findings)


def as_marginal(label: str, curve: Curve, finite_moments: int) -> Marginal:
    """No more moments exist than ``finite_moments``, or than the curve's own tails allow."""
    margins = Margins.of(curve.table, Route.TIERNEY_KADANE)
    exists = np.arange(2) < min(margins.finite_moments[0], finite_moments)
    mean, sd = np.where(exists, margins.moments[0, :2], np.nan)
    return Marginal(label, curve.x, curve.pdf, mean, sd, curve.worst, curve.scores)
