"""Tail areas: read from a density, or by a named formula, and measured where draws cannot see."""

from __future__ import annotations

import collections
import dataclasses
import functools
from dataclasses import dataclass

import numpy as np
from scipy import special

from .._core.budget import STEP_SECONDS, TAPE_BATCH_ELEMENTS
from .._core.fit.estimate import Estimate
from .._core.formulas import tail_areas
from .._core.formulas.line_sampling import (
    STANDARD_ERRORS,
    LineOrigins,
    Measured,
    excess_over,
    has_other_branch,
    is_monotone,
    measure_many,
)
from .._core.formulas.tail_sampler import TailSampler
from .._core.marginals.curve import Curve
from .._core.marginals.table import Route
from .._core.problem.errors import LaplaceError, NoAnswerError
from .._core.problem.findings import RELATIVE_TOLERANCE, Finding, QuestionKind, method_failure, note
from .._core.problem.target import Array
from . import discrete
from .cache import Answer, QueryCache
from .line_origins import origins_of
from .marginal import best_curve, cause_of_error
from .profiles import Profiled
from .quantities import Quantity

MANY_TAILS_SECONDS = 3.0  # Lines for all the tail areas of a large array.
MOST_MEASURED_VALUES = 24  # Of one scalar. The rest lie between them.
MOST_SEPARATE_ELEMENTS = 8  # Each gets a density of its own; more use the fit's.
TAIL_METHODS = ("auto", "rstar", "lugannani-rice", "refined")
CENTERS = ("mode", "mle")
# The share of this many draws in a tail has a standard error of a third of the relative tolerance.
ENOUGH_DRAWS = (STANDARD_ERRORS / RELATIVE_TOLERANCE) ** 2
PROBES = 512
# The rest are empirical; the tests hold the answers to closed forms.
DRAWS_AGREE = 0.15  # The relative gap within which so many draws confirm an area.
SPANNED_RATIO = 30  # A density confirmed at two areas within this ratio holds between them.
SMOOTH = 0.1  # Interpolation that misses a measured area by less may stand in for measurement.
BLIND = 0.5  # The relative error above which lines are noisy.


@dataclass
class Areas:
    """Tail areas and their absolute errors."""

    area: Array
    error: Array

    @classmethod
    def of_curve(cls, curve: Curve, values: Array, *, upper: bool) -> Areas:
        area = special.ndtr((-1 if upper else 1) * curve.score_at(values))
        return cls(area, curve.error_at(values) * ~curve.out_of_reach(values))

    @classmethod
    def of_draws(cls, counts: Array, total: int, error: Array | float) -> Areas:
        """``error`` is that of the draws' CDF, in the middle."""
        area = counts / total
        spread = np.sqrt(np.maximum(area * (1 - area), 1 / total))
        return cls(area, 2 * spread * np.maximum(error, 1 / np.sqrt(total)))

    def allowed(self, tolerance: float) -> Array:
        return np.minimum(RELATIVE_TOLERANCE * self.area, tolerance)

    def seen_in(self, counts: Array, total: int) -> Array:
        """Whether enough draws lie in each tail to confirm its area."""
        return (counts >= ENOUGH_DRAWS) & (
            np.abs(self.area * total - counts) <= DRAWS_AGREE * counts
        )

    def square_with(self, drawn: Areas, rows: Array) -> None:
        """Where the draws rule out a measured area, one of the two is wrong by the whole gap."""
        gap = np.abs(self.area - drawn.area)
        conflict = rows & (gap > self.error + STANDARD_ERRORS * drawn.error)
        self.area[conflict], self.error[conflict] = drawn.area[conflict], gap[conflict]

    def revise(self, k: int, found: Measured, *, one_branch: bool) -> bool:
        """Area ``k`` in the light of a measurement. True if it stands."""
        area, own, gap = self.area[k], self.error[k], abs(self.area[k] - found.area)
        bound = found.error + found.unseen * found.area
        if found.relative <= RELATIVE_TOLERANCE:
            stands = max(gap, own) <= bound and gap + bound <= RELATIVE_TOLERANCE * area
            error = gap + bound
        elif not np.isfinite(found.area):
            stands, error = True, own if one_branch else np.inf
        else:
            # Noisy lines miss mass more often than not, so finding too little then shows nothing.
            is_blind = found.relative > BLIND
            slack = found.error if one_branch else is_blind * found.error / STANDARD_ERRORS
            error = np.maximum(own, (found.area - area if is_blind else gap) - slack)
            is_good = error <= RELATIVE_TOLERANCE * area
            stands = is_good or not (found.area > 0 and error > min(found.relative, 1) * area)
        self.area[k], self.error[k] = (area, error) if stands else (min(found.area, 1), bound)
        return bool(stands)


def _sampler(cache: QueryCache, origins: LineOrigins, quantity: Quantity) -> TailSampler:
    return TailSampler(
        origins,
        lambda points: quantity.values(points)[:, 0],
        lambda points: quantity.gradients(points, np.zeros(len(points), int)),
        quantity.weighted.cost.value,
        STEP_SECONDS * cache.request.effort,
    )


def _measure_values(sampler: TailSampler, values: Array, areas: Areas, *, upper: bool) -> None:
    """For increasing ``values``: at both ends, and between them until the rest are bracketed."""

    @functools.cache
    def stands(k: int) -> bool:
        found = sampler.measure(values[k], upper=upper)
        return areas.revise(k, found, one_branch=sampler.has_one_branch)

    def between(ends: list[int], at: Array) -> Array:
        scores = special.ndtri(areas.area[ends].clip(np.finfo(float).tiny, 1 - 1e-9))
        return special.ndtr(np.interp(at, values[ends], scores))

    # With each span, how far interpolation missed at the middle of the span twice its length.
    spans = collections.deque([(0, len(values) - 1, np.inf)])
    while spans:
        low, high, missed = spans.popleft()
        ends, inside = [low, high], slice(low + 1, high)
        confirmed, area, error = all(list(map(stands, ends))), areas.area[ends], areas.error[ends]
        confirmed &= bool((error <= RELATIVE_TOLERANCE * area).all())
        if high - low < 2 or (confirmed and area.max() <= SPANNED_RATIO * area.min()):
            continue
        if not missed < SMOOTH and stands.cache_info().currsize < MOST_MEASURED_VALUES:
            stands(middle := (low + high) // 2)
            missed = abs(between(ends, values[middle]) / areas.area[middle] - 1)
            spans += [(low, middle, missed), (middle, high, missed)]
        elif not confirmed:
            areas.area[inside] = found = between(ends, values[inside])
            # A tail area is monotone, so at worst it lies anywhere between those at the ends.
            bracket = np.maximum((area + error).max() - found, found - (area - error).min())
            is_smooth = missed < SMOOTH and area.min() > 0
            areas.error[inside] = found * (missed + (error / area).max()) if is_smooth else bracket


def _is_plain(cache: QueryCache, quantity: Quantity, origins: LineOrigins) -> bool:
    """Whether it has a profile, and is monotone in one coordinate, so has no second branch."""
    if not (cache.sampled(quantity).margins.known[0] and best_curve(cache, quantity).value.is_deep):
        return False
    probes = origins.probes(PROBES)
    source = quantity.sole_coordinate(probes)
    is_one_to_one = source is not None and is_monotone(
        probes[:, source], quantity.values(probes)[:, 0]
    )
    return is_one_to_one and not cache.is_latent(quantity)


def _counts(drawn: Array, values: Array, *, upper: bool) -> Array:
    below = np.searchsorted(np.sort(drawn), values, "right")
    return np.count_nonzero(~np.isnan(drawn)) - below if upper else below


def _constant(cache: QueryCache, quantity: Quantity, fitted: Estimate) -> Array:
    """For each element, whether it keeps one value far beyond the draws too."""
    if not (alike := fitted.margins.route == Route.CONSTANT).any():
        return alike
    far = quantity.values(origins_of(cache, fitted).probes(PROBES))
    return alike & np.isclose(far, fitted.margins.moments[:, 0], 1e-9, 0).all(axis=0)


def _from_draws(fitted: Estimate, row: int, counts: Array, is_certain: Array) -> Areas:
    areas = Areas.of_draws(counts, len(fitted.draws), fitted.cdf_error[row])
    areas.error[is_certain] = 0
    return areas


def _best_areas(
    cache: QueryCache, quantity: Quantity, values: Array, center: str, *, upper: bool
) -> Answer[Areas]:
    """What "auto" gives, and against which every named method is judged."""
    if center == "mle" or cache.sampled(quantity).margins.known[0]:
        best = best_curve(cache, quantity, center)
        answer = Answer(Areas.of_curve(best.value, values, upper=upper), list(best.findings))
        if center == "mle" and not Profiled.of(cache, quantity, center).is_curved:
            return answer
    try:
        fitted = cache.sampled(quantity)
    except LaplaceError:
        # With no fit, nothing has looked for another branch.
        answer.value.error = np.maximum(answer.value.error, answer.value.area)
        return answer
    counts = _counts(quantity.values(fitted.draws)[:, 0], values, upper=upper)
    is_certain = np.isinf(values) | _constant(cache, quantity, fitted)
    if center == "mode" and not fitted.margins.known[0]:
        answer = Answer(_from_draws(fitted, 0, counts, is_certain), fitted.failures)
    areas = answer.value
    unseen = ~is_certain & ~areas.seen_in(counts, len(fitted.draws))
    if not (unseen.any() and quantity.is_continuous):
        return answer
    origins = cache.memory.recall(("origins", quantity), lambda: origins_of(cache, fitted))
    if _is_plain(cache, quantity, origins):
        unseen &= ~(areas.error <= areas.allowed(cache.tolerance))
    if unseen.any():
        sampler = cache.memory.recall(
            ("lines", quantity), lambda: _sampler(cache, origins, quantity)
        )
        distinct, first, back = np.unique(values[unseen], return_index=True, return_inverse=True)
        part = Areas(areas.area[unseen][first], areas.error[unseen][first])
        _measure_values(sampler, distinct, part, upper=upper)
        areas.area[unseen], areas.error[unseen] = part.area[back], part.error[back]
        areas.square_with(_from_draws(fitted, 0, counts, is_certain), unseen)
    return answer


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


def _of_scalar(
    cache: QueryCache, quantity: Quantity, values: Array, method: str, center: str, *, upper: bool
) -> Answer[Array]:
    if method != "auto":
        profiled = Profiled.of(cache, quantity, center)
        areas = _named_areas(profiled, values, method, -1 if upper else 1)
    answer = _best_areas(cache, quantity, values, center, upper=upper)
    best, findings = answer.value, answer.findings
    if method == "auto":
        areas = best.area
    if (undefined := np.isnan(areas)).any():
        where = {"method": method, "value": values[undefined][0]}
        if undefined.all():
            raise NoAnswerError(
                method_failure(QuestionKind.TAIL_UNDEFINED, quantity.labels, **where)
            )
        findings.append(
            method_failure(QuestionKind.TAIL_PARTLY_UNDEFINED, quantity.labels, **where)
        )
    error = best.error + np.abs(areas - best.area)
    allowed = np.minimum(best.allowed(cache.tolerance), RELATIVE_TOLERANCE * np.abs(areas))
    if (doubtful := ~(error <= allowed) & ~undefined).any():
        k = np.flatnonzero(doubtful)[0]
        facts = {"upper": upper, "value": values[k], "area": areas[k], "others": doubtful.sum() - 1}
        if best.area[k] == 0:
            kind = QuestionKind.TAIL_OUT_OF_REACH
            findings.append(method_failure(kind, quantity.labels, bound=best.error[k], **facts))
        else:
            facts |= {"error": error[k], "relative": error[k] / best.area[k]}
            finding = method_failure(QuestionKind.TAIL_ERROR, quantity.labels, **facts)
            cause = cause_of_error(method, best.error[k] <= best.allowed(cache.tolerance)[k])
            findings.append(finding.because(cause))
    return Answer(areas, findings)


def _measure_elements(
    cache: QueryCache,
    origins: LineOrigins,
    quantity: Quantity,
    events: tuple[Array, Array],
    areas: Areas,
    *,
    upper: bool,
) -> None:
    """Lines along each element's gradient, and a full search for those with another branch."""
    (elements, values), probes = events, origins.probes(2 * PROBES)
    slopes = np.mean(
        [quantity.gradients(np.tile(x, (len(elements), 1)), elements) for x in origins.draws[:4]],
        axis=0,
    )
    slopes = np.nan_to_num(slopes)
    index = (probes - origins.centre) @ slopes.T * (1 if upper else -1)
    index /= np.sqrt((origins.covariance(slopes) * slopes).sum(axis=1))
    inside = excess_over(quantity.values(probes)[:, elements], values, upper=upper) > 0

    def excess(points: Array, which: Array) -> Array:
        found = quantity.values(points)[np.arange(len(points)), elements[which]]
        return excess_over(found, values[which], upper=upper)

    budget = MANY_TAILS_SECONDS * cache.request.effort
    lines = budget / origins.line_seconds(quantity.weighted.cost.value)
    searches = MOST_SEPARATE_ELEMENTS
    for k, found in enumerate(measure_many(origins, excess, slopes, lines, RELATIVE_TOLERANCE)):
        if has_other_branch(index[:, k], inside[:, k], found.area):
            found, searches = dataclasses.replace(found, unseen=1.0), searches - 1
            if searches >= 0:
                sampler = _sampler(cache, origins, quantity.element(int(elements[k])))
                found = sampler.measure(values[k], upper=upper)
        if found.area > 0:
            areas.area[k], areas.error[k] = min(found.area, 1), found.relative * found.area
        elif found.area == 0 == found.unseen == areas.area[k]:
            areas.error[k] = found.error
        else:
            areas.error[k] = np.maximum(areas.error[k], areas.area[k])


def _of_many(
    cache: QueryCache, quantity: Quantity, elements: Array, values: Array, *, upper: bool
) -> Answer[Array]:
    """From the fit's marginals, and by lines where too few of its draws lie in the tail."""
    fitted = cache.sampled(quantity)
    drawn = quantity.values(fitted.draws).T
    areas, counts = Areas(*np.empty((2, len(values)))), np.empty(len(values))
    is_certain = np.isinf(values) | _constant(cache, quantity, fitted)[elements]
    for row in range(len(drawn)):
        own = elements == row
        counts[own] = _counts(drawn[row], values[own], upper=upper)
        if fitted.margins.known[row]:
            curve = Curve.sampled(fitted.curves[row], fitted.cdf_error[row])
            found = Areas.of_curve(curve, values[own], upper=upper)
        else:
            found = _from_draws(fitted, row, counts[own], is_certain[own])
        areas.area[own], areas.error[own] = found.area, found.error
    unseen = np.flatnonzero(~is_certain & (counts < ENOUGH_DRAWS) & quantity.is_continuous)
    # The largest come first, and those that no memory would hold are left unmeasured.
    unseen = unseen[np.argsort(-counts[unseen], kind="stable")]
    room = 16 * TAPE_BATCH_ELEMENTS // (quantity.size + fitted.draws.shape[1])
    areas.error[unseen[room:]] = np.maximum(areas.error, areas.area)[unseen[room:]]
    if (unseen := unseen[:room]).size:
        part, events = (
            Areas(areas.area[unseen], areas.error[unseen]),
            (elements[unseen], values[unseen]),
        )
        _measure_elements(cache, origins_of(cache, fitted), quantity, events, part, upper=upper)
        areas.area[unseen], areas.error[unseen] = part.area, part.error
    labels = np.array(quantity.labels)[elements]
    return Answer(areas.area, fitted.failures + _doubts(areas, labels, cache.tolerance))


def _doubts(areas: Areas, labels: Array, tolerance: float) -> list[Finding]:
    findings, wrong = [], ~(areas.error <= tolerance)
    if wrong.any():
        facts = {"error": areas.error[wrong].max(), "tolerance": tolerance}
        finding = method_failure(QuestionKind.MARGINAL_ERROR, labels[wrong].tolist(), **facts)
        findings.append(finding.because(note(QuestionKind.FAR_FROM_NORMAL)))
    if (rough := ~wrong & ~(areas.error <= areas.allowed(tolerance))).any():
        facts = {"count": rough.sum(), "bound": (areas.area + areas.error)[rough].max()}
        findings.append(
            method_failure(QuestionKind.SMALL_TAILS_ROUGH, labels[rough].tolist(), **facts)
        )
    return findings


def tail_area(
    cache: QueryCache, quantity: Quantity, values: Array, method: str, center: str, *, upper: bool
) -> Answer[Array]:
    """``P(g ≤ value)``, or its complement, with ``values`` broadcast against g.

    The error of each area must be small both absolutely and relatively.
    """
    elements, values = quantity.broadcast(values)
    shape, elements, values = values.shape, elements.ravel(), values.ravel()
    if discrete.involved(quantity):
        answer = discrete.tail_area(cache, quantity, elements, values, method, center, upper=upper)
        return Answer(answer.value.reshape(shape), answer.findings)
    if len(quantity.rows) > MOST_SEPARATE_ELEMENTS and (method, center) == ("auto", "mode"):
        answer = _of_many(cache, quantity, elements, values, upper=upper)
        return Answer(answer.value.reshape(shape), answer.findings)
    areas, findings = np.empty(len(values)), []
    for k in np.unique(elements):
        own = elements == k
        answer = _of_scalar(
            cache, quantity.element(int(k)), values[own], method, center, upper=upper
        )
        areas[own] = answer.value
        findings += answer.findings
    return Answer(areas.reshape(shape), findings)
