"""Questions that involve a discrete variable z. Each answer averages ``E[f(g) | x]`` over the
fit's draws of the continuous variables x.

That inner mean is an exact sum where each element of g depends on one group of z, so a small
probability is right in relative terms. Elsewhere it is a mean over several draws of z.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any, NoReturn

import numpy as np

from .._core.chunks import slices
from .._core.marginals.from_sample import margins_of
from .._core.marginals.mixed import mixed_curves
from .._core.marginals.sensitivity import PER_SHIFT, PER_VARIANCE
from .._core.marginals.table import Route
from .._core.problem.errors import NoAnswerError
from .._core.problem.findings import (
    RELATIVE_TOLERANCE,
    DiscreteKind,
    Finding,
    QuestionKind,
    method_failure,
    posterior_failure,
)
from .._core.problem.target import Array
from .._core.sampling.bins import median_noise
from .._model.discrete.inner_means import inner_sum
from .._model.discrete.variables import CONDITIONAL_BATCH_ELEMENTS, DiscreteVariables
from .._model.graphs import symbolic_work
from .._results.marginal import Marginal
from .cache import Answer, QueryCache
from .moments import STANDARD_ERRORS
from .quantities import Quantity

MOST_REPEATS = 16  # Draws of the discrete variables at each draw of the others.
REPEATED_ELEMENTS = 20_000_000  # Fewer, down to two, where they would take more work.
MOST_ENUMERATED_ELEMENTS = 500_000_000  # Of an exact inner mean, at all draws.


def involved(*quantities: Quantity) -> bool:
    return any(q.binding.involves_discrete(q.expression) for q in quantities)


def _variables(cache: QueryCache) -> DiscreteVariables:
    assert cache.binding.discrete is not None
    return cache.binding.discrete


def _vector(cache: QueryCache, quantity: Quantity) -> Any:
    return cache.binding.joint.graphs.elements(quantity.expression, quantity.rows)


def _generator(draws: Array) -> np.random.Generator:
    """Seeded by the fit, and so by the user's seed, whatever has been asked before."""
    return np.random.default_rng(np.ascontiguousarray(draws[0]).view(np.uint64))


def _sampled(cache: QueryCache, expressions: list[Any]) -> Iterator[Array]:
    """Batches of shape (draws of x, repeats, elements)."""
    variables, draws = _variables(cache), cache.estimate().draws
    outputs = variables.joint.values(expressions)
    width = sum(int(np.prod(shape)) for shape in outputs.shapes) + variables.width
    repeats = int(np.clip(REPEATED_ELEMENTS // (len(draws) * width), 2, MOST_REPEATS))
    rng = _generator(draws)
    for rows in slices(len(draws), 4 * CONDITIONAL_BATCH_ELEMENTS // (repeats * width)):
        points = variables.draw(np.repeat(draws[rows], repeats, axis=0), rng)
        yield outputs.flat(points).reshape(len(points) // repeats, repeats, -1)


def joint_draws(cache: QueryCache, *quantities: Quantity) -> Array:
    """(draws, scalars), with each draw of the continuous variables used several times."""
    batches = _sampled(cache, [_vector(cache, quantity) for quantity in quantities])
    return np.concatenate([batch.reshape(-1, batch.shape[2]) for batch in batches])


@dataclass(frozen=True)
class Average:
    """``noise`` is the standard error of ``mean``, and ``spread`` the sd of ``E[f | x]``."""

    mean: Array
    noise: Array
    spread: Array
    is_exact_given_draws: bool

    def relative_error(self, cache: QueryCache) -> Array:
        """The draws' own error acts as a shift, in sds, of what is averaged."""
        error = STANDARD_ERRORS * self.noise + self.spread * cache.estimate().worst / PER_SHIFT
        return np.where(error == 0, 0, error / np.abs(self.mean))


def _average(cache: QueryCache, vector: Any, f: Callable[[Array], Array]) -> Average:
    """``f`` acts on the last axis of the values of ``vector``, elementwise or from length one."""
    variables, draws = _variables(cache), cache.estimate().draws
    widening = f(np.zeros(size := variables.joint.values([vector]).shapes[0][0])).size / size
    found = inner_sum(variables, vector, MOST_ENUMERATED_ELEMENTS / (len(draws) * widening))

    def batches() -> Iterator[tuple[Array, Any]]:
        if found is None:
            for values in map(f, _sampled(cache, [vector])):
                yield values.mean(axis=1), values.var(axis=1, ddof=1) / values.shape[1]
            return
        is_own, rng = found.variables is variables, _generator(draws)
        for rows in slices(len(draws), CONDITIONAL_BATCH_ELEMENTS // len(variables.joint.start)):
            joint = variables.widened(draws[rows]) if is_own else variables.draw(draws[rows], rng)
            yield from ((means, np.zeros_like(means)) for means in found.means(joint, f))

    is_exact = found is not None and not found.variables.is_cut(found.part)
    return _over_draws(batches(), is_exact and variables.sources(vector) <= set(variables.names))


def _over_draws(batches: Iterable[tuple[Array, Any]], is_exact: bool) -> Average:
    """From batches of inner means, and of the variances that sampling adds to them."""
    sums, origin, count = 0.0, None, 0
    for means, added in batches:
        origin = np.nan_to_num(means[0]) if origin is None else origin
        sums += np.sum([means, means - origin, (means - origin) ** 2, added], axis=1)
        count += len(means)
    mean, shift, square, added = np.divide(sums, count)
    variance = np.maximum(square - shift**2, 0)
    return Average(
        mean, np.sqrt(variance / count), np.sqrt(np.maximum(variance - added, 0)), is_exact
    )


def _refuse_expansion(*quantities: Quantity) -> NoReturn:
    for quantity in quantities:
        if variables := quantity.binding.discrete:
            variables.require_coordinates(variables.sources(quantity.expression))
    labels = [q.label for q in quantities if involved(q)]
    raise NoAnswerError(method_failure(DiscreteKind.NEEDS_CONTINUOUS, labels))


def _judged(cache: QueryCache, labels: list[str], noise: Array) -> list[Finding]:
    """``noise`` is that of the average, as an error of a CDF."""
    error = np.hypot(np.nan_to_num(noise), cache.estimate().worst)
    findings = cache.estimate().failures
    if (bad := error > cache.tolerance).any():
        facts = {"error": error.max(), "tolerance": cache.tolerance}
        culprits = np.array(labels)[bad].tolist()
        findings.append(method_failure(DiscreteKind.AVERAGE_ERROR, culprits, **facts))
    return findings


def _judged_probability(cache: QueryCache, labels: list[str], found: Average) -> list[Finding]:
    """Its error must be small absolutely and relatively."""
    findings, relative = _judged(cache, labels, found.noise), found.relative_error(cache)
    if (bad := relative > RELATIVE_TOLERANCE).any():
        worst = np.nanargmax(relative)
        facts = {"area": found.mean[worst], "relative": relative[worst]}
        culprits = np.array(labels)[bad].tolist()
        findings.append(method_failure(DiscreteKind.PROBABILITY_ERROR, culprits, **facts))
    if (unseen := found.mean == 0).any() and not found.is_exact_given_draws:
        # An event that n independent trials miss has, with 95% confidence, a chance below 3/n.
        culprits, bound = np.array(labels)[unseen].tolist(), 3 / len(cache.estimate().draws)
        findings.append(method_failure(DiscreteKind.NEVER_SEEN, culprits, bound=bound))
    return findings


def _lacking_moment(cache: QueryCache, quantity: Quantity, order: int) -> Array:
    """The elements whose draws have tails too heavy for the mean (0) or the variance (1)."""
    if not quantity.is_continuous:
        return np.zeros(len(quantity.rows), bool)
    draws = np.concatenate([x[:, 0] for x in _sampled(cache, [_vector(cache, quantity)])])
    lacking = np.zeros(draws.shape[1], bool)
    for k, column in enumerate(draws.T):
        # An atom, such as that of an indicator times a slope, has no bearing on the tails.
        values, counts = np.unique(column, return_counts=True)
        if (smooth := values[counts == 1]).size:
            lacking[k] = margins_of(smooth[None], None, Route.DRAWS).finite_moments[0] <= order
    return lacking


def _undefined(labels: list[str], what: str, heavy: Array, answer: Array) -> list[Finding]:
    found = ((QuestionKind.TAILS_TOO_HEAVY, heavy), (QuestionKind.NOT_FINITE, ~np.isfinite(answer)))
    return [
        posterior_failure(kind, np.array(labels)[bad].tolist(), moment=what)
        for kind, bad in found
        if bad.any()
    ]


def moment(cache: QueryCache, quantity: Quantity, method: str, order: int) -> Answer[Array]:
    """The mean for ``order`` 0, and the variance for 1."""
    if method != "auto":
        _refuse_expansion(quantity)
    if not len(quantity.rows):
        return Answer(np.zeros(0))
    vector, labels = _vector(cache, quantity), quantity.labels
    first = _average(cache, vector, np.asarray)
    if vector.type.dtype == "bool" and not order:
        return Answer(first.mean, _judged_probability(cache, labels, first))
    second = _average(cache, vector, lambda values: (values - first.mean) ** 2)
    noise = PER_SHIFT * first.noise / np.sqrt(second.mean)
    if order:
        noise = PER_VARIANCE * second.noise / second.mean
    answer, heavy = (first, second)[order].mean, _lacking_moment(cache, quantity, order)
    findings = _undefined(labels, ("mean", "variance")[order], heavy, answer)
    return Answer(np.where(heavy, np.nan, answer), findings + _judged(cache, labels, noise))


def covariance(cache: QueryCache, first: Quantity, second: Quantity, method: str) -> Answer[float]:
    if method != "auto":
        _refuse_expansion(first, second)
    pair = first, second
    vectors = [_vector(cache, quantity) for quantity in pair]
    with symbolic_work():
        centred = [x - _average(cache, x, np.asarray).mean for x in vectors]
        product = _average(cache, centred[0] * centred[1], np.asarray)
    scale = np.sqrt(np.prod([_average(cache, x, np.square).mean for x in centred]))
    labels = [f"{first.label} and {second.label}"]
    heavy = _lacking_moment(cache, first, 1) | _lacking_moment(cache, second, 1)
    findings = _undefined(labels, "covariance", heavy, product.mean)
    # A change of δ in the correlation changes the variance of the sum by about that share.
    findings += _judged(cache, labels, PER_VARIANCE * product.noise / scale)
    return Answer(float(np.where(heavy, np.nan, product.mean)[0]), findings)


def tail_area(
    cache: QueryCache,
    quantity: Quantity,
    elements: Array,
    values: Array,
    method: str,
    center: str,
    *,
    upper: bool,
) -> Answer[Array]:
    """``P(g ≤ value)``, or its complement, for each of these ``elements`` with its own value."""
    if (method, center) != ("auto", "mode"):
        _refuse_expansion(quantity)
    if not len(values):
        return Answer(np.zeros(0))
    variables, rows = _variables(cache), quantity.rows[elements]

    def is_in_tail(g: Array) -> Array:
        return np.where(np.isnan(g), np.nan, g > values if upper else g <= values)

    if part := variables.integral_of(quantity.expression):
        given = variables.conditionals(part, cache.estimate().draws, len(rows))
        areas = (conditional.tails(rows, values, upper=upper) for _, conditional in given)
        found = _over_draws(((x, np.zeros_like(x)) for x in areas), is_exact=True)
    else:
        vector = variables.joint.graphs.elements(quantity.expression, rows)
        found = _average(cache, vector, is_in_tail)
    names, relation = quantity.labels, ">" if upper else "<="
    labels = [f"{names[k]} {relation} {value:g}" for k, value in zip(elements, values, strict=True)]
    findings = _judged_probability(cache, labels, found)
    if findings and not part:  # An expansion reaches further into a tail than draws do.
        variables.require_coordinates(variables.sources(quantity.expression))
    if np.isnan(found.mean).any():
        findings.append(posterior_failure(QuestionKind.NOT_FINITE, quantity.labels))
    return Answer(found.mean.clip(0, 1), findings)


def marginal(cache: QueryCache, quantity: Quantity, method: str) -> Answer[Marginal]:
    """Of a continuous scalar that is mixed over discrete values."""
    if method != "auto":
        _refuse_expansion(quantity)
    # One draw at each point, so that all of them share in the stratification.
    variables, draws = _variables(cache), cache.estimate().draws
    points = variables.draw(draws, _generator(draws))
    values = variables.joint.values([_vector(cache, quantity)]).flat(points).T
    margins = margins_of(values, None, Route.DRAWS)
    (curves,), (misfit,) = mixed_curves(values, margins)
    if not quantity.is_continuous or not np.isfinite(curves).all():
        raise NoAnswerError(posterior_failure(DiscreteKind.NO_DENSITY, quantity.labels))
    mean, sd = np.where(np.arange(2) < margins.finite_moments[0], margins.moments[0, :2], np.nan)
    noise = np.hypot(STANDARD_ERRORS * median_noise(values.size), misfit)
    error = np.hypot(noise, cache.estimate().worst)
    found = Marginal._from_curves(quantity.label, curves, mean, sd, error)
    return Answer(found, _judged(cache, quantity.labels, np.array([noise])))


def joint_marginal(cache: QueryCache, first: Quantity, second: Quantity) -> NoReturn:
    _refuse_expansion(first, second)


def predictive(cache: QueryCache, expression: Any) -> tuple[Array, Array]:
    """The density ``E p(y | x, z)``, from its logarithm ``expression``, and its relative error."""
    quantity = Quantity.of(cache.binding, expression)
    found = _average(cache, _vector(cache, quantity), np.exp)
    return found.mean.reshape(quantity.shape), found.relative_error(cache).reshape(quantity.shape)
