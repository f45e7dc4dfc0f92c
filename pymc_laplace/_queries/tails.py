"""Tail areas: read from a density, or by a named formula, and measured where draws cannot see."""

from __future__ import annotations

import collections
import contextlib
import functools
from dataclasses import dataclass

import numpy as np
from scipy import special

from .._core.budget import FIT_SECONDS, STEP_SECONDS, TAPE_BATCH_ELEMENTS
from .._core.fit.chain_sample import ChainSample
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
from .cache import REFINEMENT, Answer, QueryCache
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

Events = tuple[Array, Array]  # For each tail area, its element and its value.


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

    def __getitem__(self, rows: Array) -> Areas:
        return Areas(self.area[rows], self.error[rows])

    def __setitem__(self, rows: Array, other: Areas) -> None:
        self.area[rows], self.error[rows] = other.area, other.error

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


def _measure_scalar(
    cache: QueryCache, quantity: Quantity, values: Array, areas: Areas, *, upper: bool
) -> None:
    """By a search for every branch of the event, unless its profile has settled it."""
    origins = _origins(cache, quantity)
    rows = np.arange(len(values))
    if _is_plain(cache, quantity, origins):
        rows = rows[~(areas.error <= areas.allowed(cache.tolerance))]
    if rows.size:
        sampler = cache.memory.recall(
            ("lines", quantity), lambda: _sampler(cache, origins, quantity)
        )
        distinct, first, back = np.unique(values[rows], return_index=True, return_inverse=True)
        part = areas[rows[first]]
        _measure_values(sampler, distinct, part, upper=upper)
        areas[rows] = part[back]


def _measure_elements(
    cache: QueryCache, quantity: Quantity, events: Events, areas: Areas, *, upper: bool
) -> None:
    """Lines along each element's gradient, and a full search for those with another branch."""
    origins = _origins(cache, quantity)
    # The largest come first, and those that no memory would hold are left unmeasured.
    room = 16 * TAPE_BATCH_ELEMENTS // (quantity.size + origins.target.dim)
    rows, left = np.split(np.argsort(-areas.area, kind="stable"), [room])
    areas.error[left] = np.maximum(areas.error, areas.area)[left]
    (elements, values), probes = (x[rows] for x in events), origins.probes(2 * PROBES)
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
            if (searches := searches - 1) < 0:  # The other branch may hold as much again.
                areas.area[rows[k]] = areas.error[rows[k]] = found.area
                continue
            sampler = _sampler(cache, origins, quantity.element(int(elements[k])))
            found = sampler.measure(values[k], upper=upper)
        areas.revise(rows[k], found, one_branch=False)


def _origins(cache: QueryCache, quantity: Quantity) -> LineOrigins:
    return cache.memory.recall(
        ("origins", quantity), lambda: origins_of(cache, cache.sampled(quantity))
    )


def _counts(drawn: Array, events: Events, *, upper: bool) -> Array:
    """Of the draws in each event."""
    (elements, values), counts = events, np.empty(len(events[0]))
    for row, own in enumerate(drawn.T):
        below = np.searchsorted(np.sort(own), values[elements == row], "right")
        counts[elements == row] = np.count_nonzero(~np.isnan(own)) - below if upper else below
    return counts


def _constant(cache: QueryCache, quantity: Quantity, fitted: Estimate) -> Array:
    """For each element, whether it keeps one value far beyond the draws too."""
    if not (alike := fitted.margins.route == Route.CONSTANT).any():
        return alike
    far = quantity.values(_origins(cache, quantity).probes(PROBES))
    return alike & np.isclose(far, fitted.margins.moments[:, 0], 1e-9, 0).all(axis=0)


def _curves(cache: QueryCache, quantity: Quantity, center: str) -> Answer[dict[int, Curve]]:
    """Of the elements that have a density. A scalar gets its best, and an array the fit's."""
    if len(quantity.rows) == 1 and (center == "mle" or cache.sampled(quantity).margins.known[0]):
        best = best_curve(cache, quantity, center)
        return Answer({0: best.value}, list(best.findings))
    fitted = cache.sampled(quantity)
    known = np.flatnonzero(fitted.margins.known).tolist()
    curves = {row: Curve.sampled(fitted.curves[row], fitted.cdf_error[row]) for row in known}
    return Answer(curves, fitted.failures)


def _estimated_areas(
    cache: QueryCache, quantity: Quantity, events: Events, center: str, *, upper: bool
) -> Answer[Areas]:
    """A density's areas, or the draws', and a measurement by lines where too few confirm them."""
    (elements, values), curves = events, _curves(cache, quantity, center)
    answer = Answer(areas := Areas(*np.empty((2, len(values)))), curves.findings)
    for row, curve in curves.value.items():
        areas[elements == row] = Areas.of_curve(curve, values[elements == row], upper=upper)
    if center == "mle" and not Profiled.of(cache, quantity, center).is_curved:
        return answer
    try:
        fitted = cache.sampled(quantity)
    except LaplaceError:
        # With no fit, nothing has looked for another branch.
        areas.error = np.maximum(areas.error, areas.area)
        return answer
    counts = _counts(quantity.values(fitted.draws), events, upper=upper)
    is_certain = np.isinf(values) | _constant(cache, quantity, fitted)[elements]
    drawn = Areas.of_draws(counts, len(fitted.draws), fitted.cdf_error[elements])
    drawn.error[is_certain] = 0
    has_no_curve = ~np.isin(elements, list(curves.value))
    areas[has_no_curve] = drawn[has_no_curve]
    if isinstance(sample := fitted.source.sample, ChainSample):
        # Chains enter the end of a funnel seldom and stay long, so each event has its own noise.
        noise = sample.standard_error(lambda points: quantity.values(points)[:, elements] <= values)
        areas.error = np.fmax(areas.error, STANDARD_ERRORS * noise)
    unseen = ~is_certain & ~areas.seen_in(counts, len(fitted.draws))
    if unseen.any() and quantity.is_continuous:
        part = areas[unseen]
        if len(quantity.rows) == 1:
            _measure_scalar(cache, quantity, values[unseen], part, upper=upper)
        else:
            _measure_elements(
                cache, quantity, (elements[unseen], values[unseen]), part, upper=upper
            )
        areas[unseen] = part
        areas.square_with(drawn, unseen)
    return answer


def _best_areas(
    cache: QueryCache, quantity: Quantity, events: Events, center: str, *, upper: bool
) -> Answer[Areas]:
    """What "auto" gives, and against which every named method is judged. Chains run for longer if
    that is affordable, and could settle an area that they have left in doubt."""
    answer = _estimated_areas(cache, quantity, events, center, upper=upper)
    excess = answer.value.error / answer.value.allowed(cache.tolerance)
    if center == "mle" or answer.findings or not ((excess > 1) & (excess < REFINEMENT)).any():
        return answer
    if (fit := cache.estimate()).by_chains and REFINEMENT * fit.work < FIT_SECONDS:
        with contextlib.suppress(NoAnswerError):
            finer = _estimated_areas(cache.finer, quantity, events, center, upper=upper)
            return answer if finer.findings else finer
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


def _doubts_of_scalar(
    cache: QueryCache,
    quantity: Quantity,
    values: Array,
    areas: Array,
    best: Areas,
    method: str,
    *,
    upper: bool,
) -> list[Finding]:
    """About the ``areas`` of this method, at the first value for which they fall short."""
    findings = []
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
    return findings


def _doubts_of_array(areas: Areas, labels: Array, tolerance: float) -> list[Finding]:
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
        best = _best_areas(cache, quantity, (elements, values), center, upper=upper)
        doubts = _doubts_of_array(best.value, np.array(quantity.labels)[elements], cache.tolerance)
        return Answer(best.value.area.reshape(shape), best.findings + doubts)
    areas, findings = np.empty(len(values)), []
    for k in np.unique(elements):
        scalar, own = quantity.element(int(k)), elements == k
        if method != "auto":
            profiled = Profiled.of(cache, scalar, center)
            areas[own] = _named_areas(profiled, values[own], method, -1 if upper else 1)
        best = _best_areas(cache, scalar, (0 * elements[own], values[own]), center, upper=upper)
        if method == "auto":
            areas[own] = best.value.area
        findings += best.findings + _doubts_of_scalar(
            cache, scalar, values[own], areas[own], best.value, method, upper=upper
        )
    return Answer(areas.reshape(shape), findings)
