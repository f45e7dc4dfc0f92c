"""Means, variances, covariances and predictive densities, each checked against weighted draws."""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from scipy import special

from .._core.budget import PREDICTIVE_SECONDS, TILTED_DRAW_SECONDS
from .._core.formulas import moments
from .._core.formulas.profile import Scalars
from .._core.marginals.table import Route
from .._core.nested.predicted_error import PER_SHIFT
from .._core.problem.errors import LaplaceError
from .._core.problem.findings import failures
from .._core.problem.target import Array
from .._core.problem.text import listing
from .._core.sampling.jackknife import affordable_draws
from .._messages.wording import sentences
from .._model.graphs import symbolic_work
from .cache import RELATIVE_TOLERANCE, Answer, QueryCache
from .expansion_point import ExpansionPoint
from .marginal import FAR_FROM_NORMAL, best_curve
from .quantities import Quantity

MOMENT_METHODS = ("auto", "ratio", "mgf")
PER_LOG_SD = 0.242  # The largest change in a normal distribution function for a unit of that.
MOST_INTEGRATED = 4
MOST_VALUES = 64  # Each value's density is computed beside all the others of its batch.


def _expansion(cache: QueryCache, method: str, *quantities: Quantity) -> ExpansionPoint | None:
    """None where "auto" does better to integrate numerically."""
    smooth = all(q.is_continuous for q in quantities)
    if method != "auto":
        if not smooth:
            raise LaplaceError(
                f'method="{method}" needs a smooth function, and {quantities[0].label} takes '
                'whole values. Use method="auto", which averages over weighted draws.'
            )
        return cache.expansion(*quantities)
    if cache.is_nested or not smooth:
        return None
    try:
        expansion = cache.expansion()
    except LaplaceError:
        # The fit has other routes, and raises in its turn if they fail too.
        return None
    return expansion if expansion.mode.smooth and expansion.elsewhere < cache.request.aim else None


def _use_ratio(
    expansion: ExpansionPoint, scalars: Scalars, values: Array, labels: list[str], method: str
) -> Array:
    positive = (values > 0).all(axis=0)
    if method == "ratio" and not positive.all():
        raise LaplaceError(
            'method="ratio" needs a positive function, but '
            f"{listing(np.array(labels)[~positive].tolist())} "
            'can be zero or negative. Use method="mgf".'
        )
    if method == "auto":
        return positive & moments.positive_on_support(expansion.space, scalars)
    return np.full(len(labels), method == "ratio")


def _undefined(method: str, what: str) -> LaplaceError:
    return LaplaceError(
        f'method="{method}" gives no {what}: a tilted posterior has no mode, or the variance came '
        'out negative. The moment may not exist. Use method="auto", or the quantiles of `marginal`.'
    )


def _judged(
    cache: QueryCache, what: str, labels: list[str], gap: Array, noise: Array, method: str
) -> list[str]:
    """``gap`` from the fit's moment, and the fit's own ``noise``, both as errors of a CDF."""
    error = np.fmax(np.sqrt(np.maximum(gap**2 - noise**2, 0)), noise)
    if not (bad := error > cache.tolerance).any():
        return []
    advice = FAR_FROM_NORMAL
    if noise[bad].max() <= cache.tolerance:
        advice = "The expansion is poor here; `marginal` and `fit` integrate the density instead."
    return [
        f'The {what} of {listing(np.array(labels)[bad].tolist())} by method="{method}" is off by '
        f"as much as a CDF error of {error[bad].max():.2g}, above the tolerance of "
        f"{cache.tolerance:g}. {advice}"
    ]


def _too_heavy(what: str, labels: Array) -> list[str]:
    words = (
        f"The tails of {listing(labels.tolist())} look too heavy for the {what} to exist. Use "
        "the quantiles of `marginal`."
    )
    return [words] * bool(len(labels))


def moment(cache: QueryCache, quantity: Quantity, method: str, order: int) -> Answer[Array]:
    """The mean for ``order`` 0, and the variance for 1."""
    if not len(quantity.rows):
        return Answer(np.zeros(0))
    what, labels = ("mean", "variance")[order], np.array(quantity.labels)
    expansion, reference = _expansion(cache, method, quantity), cache.reference(quantity)
    mean, sd = reference.margins.moments[:, :2].T
    exists = reference.margins.finite_moments > order
    constant = reference.margins.route == Route.CONSTANT
    if cache.is_nested and quantity.size <= MOST_INTEGRATED:
        mean, sd = mean.copy(), sd.copy()
        # A scale's variance lies in a tail that draws see poorly, and its own density sees well.
        for k in np.flatnonzero(reference.margins.known):
            if quantity.size == 1 or not cache.is_latent(quantity):
                curve = best_curve(cache, quantity.element(int(k))).value
                mean[k], sd[k] = curve.table.moments()[0, :2]
    answer = np.where(exists, (mean, sd**2)[order], np.nan)
    if expansion is not None:
        scalars = expansion.scalars(quantity)
        values = np.where(constant, 1, quantity.values(reference.draws))
        ratio = _use_ratio(expansion, scalars, values, quantity.labels, method)
        found = moments.tierney_kadane_moments(expansion.space, scalars, ratio)[order]
        defined = np.isfinite(found) & ((found > 0) | (order == 0)) & ~constant
        if method != "auto" and not (defined | constant).all():
            raise _undefined(method, f"{what} of {listing(labels[~defined & ~constant])}")
        answer = np.where(defined, found, answer)
    reasons = reference.reasons + _too_heavy(what, labels[~exists])
    if (broken := exists & ~np.isfinite(mean)).any():
        reasons.append(f"{listing(labels[broken])} is not finite over part of the posterior.")
    gap = PER_LOG_SD * np.log(np.sqrt(answer) / sd) if order else PER_SHIFT * (answer - mean) / sd
    gap = np.where(exists & ~constant, gap, 0)
    return Answer(
        answer, reasons + _judged(cache, what, quantity.labels, gap, reference.error, method)
    )


def covariance(cache: QueryCache, first: Quantity, second: Quantity, method: str) -> Answer[float]:
    expansion = _expansion(cache, method, first, second)
    reference, units = cache.combinations(first, second)
    labels, sd = [first.label, second.label], reference.margins.moments[:, 1]
    if (reference.margins.route[:2] == Route.CONSTANT).any():
        return Answer(0.0, reference.reasons)
    # The narrower of the sum and the difference has the smaller error.
    spread, narrow = np.square(sd[:2] / units).sum(), 2 + int(sd[3] < sd[2])
    sampled = (
        (sd[2] ** 2 - sd[3] ** 2) / 4
        if sd[narrow] ** 2 > spread / 2
        else (sd[narrow] ** 2 - spread) / 2 * (-1) ** narrow
    )
    exists = reference.margins.finite_moments[:2] > 1
    answer = sampled = sampled * units.prod() if exists.all() else np.nan
    if expansion is not None:
        scalars = expansion.joined([first, second])
        values = np.hstack([q.values(reference.draws) for q in (first, second)])
        ratio = bool(_use_ratio(expansion, scalars, values, labels, method).all())
        found = moments.tierney_kadane_covariance(expansion.space, scalars, ratio)
        if method != "auto" and not np.isfinite(found):
            raise _undefined(method, f"covariance of {labels[0]} and {labels[1]}")
        answer = found if np.isfinite(found) else answer
    gap = np.nan_to_num([PER_LOG_SD / 2 * (answer - sampled) / sd[:2].prod()])
    noise = reference.error.max(keepdims=True)
    reasons = reference.reasons + _too_heavy("covariance", np.array(labels)[~exists])
    return Answer(
        answer, reasons + _judged(cache, "covariance", [" and ".join(labels)], gap, noise, method)
    )


def log_densities(dist: Any, value: Array) -> tuple[list[Any], bool]:
    """Graphs of the log-density at ``value``, and whether they split it into flat batches."""
    if not isinstance(dist, Variable) or dist.owner is None:
        raise TypeError(
            f"dist must be a distribution such as `pm.Normal.dist(mu, sigma)`, not {dist!r}."
        )
    # PyMC would otherwise round a fraction down, and give it the probability of a count.
    is_count = np.dtype(dist.type.dtype).kind != "f"
    if is_count and (value != np.floor(value)).any():
        raise ValueError("dist is discrete, so value must hold whole numbers.")
    split = dist.type.ndim == 0 and value.size > MOST_VALUES
    parts = np.array_split(value.ravel(), -(-value.size // MOST_VALUES)) if split else [value]
    with symbolic_work():
        try:
            return [
                pm.logp(dist, x if is_count else x.astype(float), warn_rvs=False) for x in parts
            ], split
        except NotImplementedError as error:
            raise TypeError(f"PyMC has no density for dist: {error}") from error


def predictive(cache: QueryCache, expression: Any) -> tuple[Array, Array]:
    """The density, from its logarithm ``expression``, and its relative error."""
    quantity, estimate = Quantity.of(cache.binding, expression), cache.estimate()
    logs = quantity.values(estimate.draws)
    log_mean = special.logsumexp(logs, axis=0) - np.log(len(logs))
    shares = np.exp(logs - log_mean)
    # The draws' own error acts as a shift, to which a peaked integrand is the more sensitive.
    noise = shares.std(axis=0) * (2 / np.sqrt(len(logs)) + estimate.worst / PER_SHIFT)
    noise[np.isneginf(log_mean)] = 0
    expansion = _expansion(cache, "auto", quantity)
    if expansion is not None and len(quantity.rows):
        cost = (
            expansion.target.cost.value + quantity.weighted.cost.gradient + TILTED_DRAW_SECONDS
        ) * (quantity.size + 1)
        draws = affordable_draws(PREDICTIVE_SECONDS * cache.request.budget_scale, cost, 1024)
        ratio, gain, error = moments.exponential_means(
            expansion.space, expansion.scalars(quantity), draws
        )
        # The ratio stands while it is within the tolerance; beyond, the correction fades in.
        needed = np.abs(gain) / np.maximum(cache.tolerance, 2 * error)
        applied = gain * (needed - 1).clip(0, 1)
        error += np.abs(gain - applied)
        agrees = np.abs(ratio + applied - log_mean) < 2 * (noise + error) + 0.01
        better = (agrees | (noise > RELATIVE_TOLERANCE)) & (
            error < np.maximum(noise, 2 * cache.tolerance)
        )
        better &= np.isfinite(ratio + applied)
        log_mean = np.where(better, ratio + applied, log_mean)
        noise = np.where(better, error, noise)
    return np.exp(log_mean).reshape(quantity.shape), noise.reshape(quantity.shape)


def predictive_reasons(cache: QueryCache, density: Array, error: Array) -> list[str]:
    reasons, doubtful = (
        list(sentences(failures(cache.estimate().findings))),
        ~(error <= RELATIVE_TOLERANCE),
    )
    if np.isnan(density).any():
        reasons.append(
            "The predictive density is NaN: the parameters of dist are undefined over part "
            "of the posterior."
        )
    elif doubtful.any():
        reasons.append(
            f"The predictive density has an estimated relative error of {error.max():.0%} at "
            f"{doubtful.sum()} of the values. They lie far in its tail, or dist is much "
            "narrower than "
            "the posterior of its parameters. Check with `pm.sample_posterior_predictive`."
        )
    return reasons
