"""Means, variances, covariances and predictive densities, each checked against weighted draws."""

from __future__ import annotations

from typing import Any

import numpy as np
import pymc as pm
from pytensor.graph.basic import Variable
from scipy import special

from .._core.budget import POINT_SECONDS, STEP_SECONDS
from .._core.fit.estimate import Estimate
from .._core.formulas import moments
from .._core.formulas.profile import Scalars
from .._core.marginals.sensitivity import PER_CORRELATION, PER_LOG_SD, PER_SHIFT
from .._core.marginals.table import Route
from .._core.problem.errors import LaplaceError, NoAnswerError
from .._core.problem.findings import (
    RELATIVE_TOLERANCE,
    Finding,
    QuestionKind,
    method_failure,
    note,
    posterior_failure,
)
from .._core.problem.target import Array
from .._core.problem.text import listing
from .._core.sampling.jackknife import affordable_draws
from .._model.graphs import symbolic_work
from .cache import Answer, QueryCache, admits_expansion, stands
from .expansion_point import ExpansionPoint
from .marginal import best_curve
from .quantities import Quantity

MOST_INTEGRATED_ELEMENTS = 4  # Each element of a nested moment costs a density; more use the draws.
MOST_PREDICTIVE_VALUES = 64  # Each value's density is computed beside all others of its batch.
MOST_TILTED_DRAWS = 1024  # For the correction to each predictive density.
MOMENT_METHODS = ("auto", "ratio", "mgf")
STANDARD_ERRORS = 2  # A difference within this many may be noise: about 95% for a normal error.
# These two are empirical; the tests hold the answers to closed forms.
LOG_DENSITY_SLACK = 0.01  # Two predictive densities may differ by this beyond their errors.
TOLERANCES_ALLOWED = 2  # With an error below this many, the ratio is preferred to the draws.


def point_to_expand_about(
    cache: QueryCache, method: str, fitted: Estimate, *quantities: Quantity
) -> ExpansionPoint | None:
    """None where "auto" does better to integrate numerically."""
    smooth = all(q.is_continuous for q in quantities)
    if method != "auto":
        if not smooth:
            raise NoAnswerError(
                method_failure(
                    QuestionKind.NEEDS_SMOOTH_FUNCTION, quantities[0].labels, method=method
                )
            )
        return cache.expansion_point(*quantities)
    if not admits_expansion(fitted) or cache.is_nested or not smooth:
        return None
    try:
        expansion = cache.expansion_point()
    except LaplaceError:
        # The fit has other routes, and raises in its turn if they fail too.
        return None
    return expansion if expansion.mode.smooth and expansion.elsewhere < cache.request.aim else None


def use_ratio(
    expansion: ExpansionPoint, scalars: Scalars, values: Array, labels: list[str], method: str
) -> Array:
    """For each scalar, whether to take the ratio form, which needs ``g > 0``."""
    positive = (values > 0).all(axis=0)
    if method == "ratio" and not positive.all():
        culprits = np.array(labels)[~positive].tolist()
        raise NoAnswerError(method_failure(QuestionKind.NEEDS_POSITIVE_FUNCTION, culprits))
    if method == "auto":
        return positive & moments.positive_on_support(expansion.space, scalars)
    return np.full(len(labels), method == "ratio")


def judged(
    cache: QueryCache, labels: list[str], gap: Array, noise: Array, **facts: Any
) -> list[Finding]:
    """``gap`` from the fit's moment, and the fit's own ``noise``, both as errors of a CDF.

    If the two errors are independent, the answer's is ``√(gap² - noise²)``. It cannot be shown to
    be less than the noise.
    """
    error = np.fmin(np.maximum(np.sqrt(np.maximum(gap**2 - noise**2, 0)), noise), 1)
    if not (bad := error > cache.tolerance).any():
        return []
    fit_is_good = noise[bad].max() <= cache.tolerance
    facts |= {"error": error[bad].max(), "tolerance": cache.tolerance}
    finding = method_failure(QuestionKind.MOMENT_ERROR, np.array(labels)[bad].tolist(), **facts)
    return [
        finding.because(
            note(QuestionKind.EXPANSION_POOR if fit_is_good else QuestionKind.FAR_FROM_NORMAL)
        )
    ]


def _too_heavy(what: str, labels: Array) -> list[Finding]:
    if not len(labels):
        return []
    return [posterior_failure(QuestionKind.TAILS_TOO_HEAVY, labels.tolist(), moment=what)]


def _variance_noise(fitted: Estimate) -> Array:
    """Of a sample's variance, as an error of a CDF. Its relative standard error is at least the
    skewness over √n, which shows the few points near a remote pole that no quantile does."""
    skewness = np.nan_to_num(abs(fitted.margins.moments[:, 2]))
    skewness[fitted.margins.route < Route.DRAWS] = 0
    return PER_LOG_SD * skewness / np.sqrt(len(fitted.draws)) / 2


def moment(cache: QueryCache, quantity: Quantity, method: str, order: int) -> Answer[Array]:
    """The mean for ``order`` 0, and the variance for 1.

    Tierney and Kadane (1986), for ``g > 0``: with ``K(s) = LA[h + s log g]``, where LA is Laplace's
    log integral, ``E g = exp(K(1) - K(0))`` and ``Var g = (E g)² expm1(K(2) - 2 K(1) + K(0))``. For
    any sign, they are ``K'(0)`` and ``K''(0)`` with ``K(s) = LA[h + s g]``. The relative error is
    O(n⁻²) given one smooth mode and a smooth g. Each scalar costs two more maximisations by the
    first form, and four by the second. Where neither applies, or the fit's sample rules it out,
    "auto" takes the sample's moments.
    """
    if not len(quantity.rows):
        return Answer(np.zeros(0))
    what, labels = ("mean", "variance")[order], np.array(quantity.labels)
    fitted = cache.sampled(quantity)
    expansion = point_to_expand_about(cache, method, fitted, quantity)
    mean, sd = fitted.margins.moments[:, :2].T
    exists = fitted.margins.finite_moments > order
    constant = fitted.margins.route == Route.CONSTANT
    answer = np.where(exists, (mean, sd**2)[order], np.nan)
    if admits_expansion(fitted) and cache.is_nested and quantity.size <= MOST_INTEGRATED_ELEMENTS:
        mean, sd = mean.copy(), sd.copy()
        # A scale's variance lies in a tail that draws see poorly, and its own density sees well.
        for k in np.flatnonzero(fitted.margins.known & exists):
            if quantity.size == 1 or not cache.is_latent(quantity):
                table = best_curve(cache, quantity.element(int(k))).value.table
                mean[k], sd[k] = table.moments()[0, :2]
                # One stray line can make the remote tail of a latent density. Where that tail rules
                # the moment, the fit's stands, and the gap between the two counts as its error.
                if not cache.is_latent(quantity) or table.finite_moments()[0] > order:
                    answer[k] = (mean[k], sd[k] ** 2)[order]

    def gap_of(value: Array) -> Array:
        return (
            PER_LOG_SD * np.log(np.sqrt(value) / sd) if order else PER_SHIFT * (value - mean) / sd
        )

    if expansion is not None:
        scalars = expansion.scalars(quantity)
        values = np.where(constant, 1, quantity.values(fitted.draws))
        ratio = use_ratio(expansion, scalars, values, quantity.labels, method)
        found = moments.tierney_kadane_moments(expansion.space, scalars, ratio)[order]
        defined = np.isfinite(found) & ((found > 0) | (order == 0)) & ~constant
        if method != "auto" and not (defined | constant).all():
            culprits = labels[~defined & ~constant].tolist()
            raise NoAnswerError(
                method_failure(QuestionKind.MOMENT_UNDEFINED, culprits, moment=what, method=method)
            )
        if method == "auto":
            defined &= ~exists | stands(gap_of(found), fitted.cdf_error, cache.request.aim)
        answer = np.where(defined, found, answer)
    findings = fitted.failures + _too_heavy(what, labels[~exists])
    if (broken := exists & ~np.isfinite(mean)).any():
        findings.append(posterior_failure(QuestionKind.NOT_FINITE, labels[broken].tolist()))
    gap = np.where(exists & ~constant & ~broken, gap_of(answer), 0)
    is_sampled = (answer == fitted.margins.moments[:, 1] ** 2) & (order == 1)
    noise = np.maximum(fitted.cdf_error, np.where(is_sampled, _variance_noise(fitted), 0))
    findings += judged(cache, quantity.labels, gap, noise, moment=what, method=method)
    return Answer(answer, findings)


def covariance(cache: QueryCache, first: Quantity, second: Quantity, method: str) -> Answer[float]:
    """``E g₁ E g₂ expm1(K(1,1) - K(1,0) - K(0,1) + K(0,0))``, or ``∂²K / ∂s₁∂s₂`` at zero.

    K and the conditions are those of ``moment``, with a tilt for each scalar. The check, and the
    last resort, is ``Var(a ± b) = Var a + Var b ± 2 Cov(a, b)`` in the fit's sample.
    """
    fitted, units = cache.sampled_pair(first, second)
    expansion = point_to_expand_about(cache, method, fitted, first, second)
    labels, sd = [first.label, second.label], fitted.margins.moments[:, 1]
    facts = {"moment": "covariance", "pair": tuple(labels), "method": method}
    if (fitted.margins.route[:2] == Route.CONSTANT).any():
        return Answer(0.0, fitted.failures)
    # The narrower of the sum and the difference has the smaller error.
    spread, narrow = np.square(sd[:2] / units).sum(), 2 + int(sd[3] < sd[2])
    sampled = (
        (sd[2] ** 2 - sd[3] ** 2) / 4
        if sd[narrow] ** 2 > spread / 2
        else (sd[narrow] ** 2 - spread) / 2 * (-1) ** narrow
    )
    exists = fitted.margins.finite_moments[:2] > 1
    answer = sampled = sampled * units.prod() if exists.all() else np.nan
    per_unit, noise = PER_CORRELATION / sd[:2].prod(), fitted.cdf_error.max(keepdims=True)
    if expansion is not None:
        scalars = expansion.joined([first, second])
        values = np.hstack([q.values(fitted.draws) for q in (first, second)])
        ratio = bool(use_ratio(expansion, scalars, values, labels, method).all())
        found = moments.tierney_kadane_covariance(expansion.space, scalars, ratio)
        if method != "auto" and not np.isfinite(found):
            raise NoAnswerError(method_failure(QuestionKind.MOMENT_UNDEFINED, labels, **facts))
        is_refuted = exists.all() and not stands(
            per_unit * (found - sampled), noise, cache.request.aim
        )
        if method != "auto" or (np.isfinite(found) and not is_refuted):
            answer = found
    gap = np.where([exists.all()], per_unit * (answer - sampled), 0)
    findings = fitted.failures + _too_heavy("covariance", np.array(labels)[~exists])
    return Answer(answer, findings + judged(cache, [listing(labels)], gap, noise, **facts))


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
    split = dist.type.ndim == 0 and value.size > MOST_PREDICTIVE_VALUES
    parts = (
        np.array_split(value.ravel(), -(-value.size // MOST_PREDICTIVE_VALUES))
        if split
        else [value]
    )
    with symbolic_work():
        try:
            return [
                pm.logp(dist, x if is_count else x.astype(float), warn_rvs=False) for x in parts
            ], split
        except NotImplementedError as error:
            raise TypeError(f"PyMC has no density for dist: {error}") from error


def predictive(cache: QueryCache, expression: Any) -> tuple[Array, Array]:
    """The density ``E p(z | θ)``, from ``expression = log p(z | θ)``, and its relative error.

    Tierney and Kadane's (1986) ratio is ``exp(LA[h + log p] - LA[h])``, with relative error O(n⁻²).
    Each value costs one maximisation, and importance sampling about it to check the ratio. The mean
    over the fit's draws stands where there is no smooth mode, or where it is the surer.
    """
    quantity, estimate = Quantity.of(cache.binding, expression), cache.estimate()
    logs = quantity.values(estimate.draws)
    log_mean = special.logsumexp(logs, axis=0) - np.log(len(logs))
    shares = np.exp(logs - log_mean)
    # The draws' own error acts as a shift, to which a peaked integrand is the more sensitive.
    noise = shares.std(axis=0) * (STANDARD_ERRORS / np.sqrt(len(logs)) + estimate.worst / PER_SHIFT)
    noise[np.isneginf(log_mean)] = 0
    expansion = point_to_expand_about(cache, "auto", estimate, quantity)
    if expansion is not None and len(quantity.rows):
        cost = (expansion.target.cost.value + quantity.weighted.cost.gradient + POINT_SECONDS) * (
            quantity.size + 1
        )
        draws = affordable_draws(STEP_SECONDS * cache.request.effort, cost, MOST_TILTED_DRAWS)
        ratio, gain, error = moments.exponential_means(
            expansion.space, expansion.scalars(quantity), draws
        )
        # The ratio stands while it is within the tolerance; beyond, the correction fades in.
        needed = np.abs(gain) / np.maximum(cache.tolerance, STANDARD_ERRORS * error)
        applied = gain * (needed - 1).clip(0, 1)
        error += np.abs(gain - applied)
        slack = STANDARD_ERRORS * (noise + error) + LOG_DENSITY_SLACK
        agrees = np.abs(ratio + applied - log_mean) < slack
        better = (agrees | (noise > RELATIVE_TOLERANCE)) & (
            error < np.maximum(noise, TOLERANCES_ALLOWED * cache.tolerance)
        )
        better &= np.isfinite(ratio + applied)
        log_mean = np.where(better, ratio + applied, log_mean)
        noise = np.where(better, error, noise)
    return np.exp(log_mean).reshape(quantity.shape), noise.reshape(quantity.shape)


def predictive_findings(cache: QueryCache, density: Array, error: Array) -> list[Finding]:
    findings, doubtful = cache.estimate().failures, ~(error <= RELATIVE_TOLERANCE)
    if np.isnan(density).any():
        findings.append(posterior_failure(QuestionKind.PREDICTIVE_UNDEFINED))
    elif doubtful.any():
        findings.append(
            method_failure(QuestionKind.PREDICTIVE_ERROR, error=error.max(), count=doubtful.sum())
        )
    return findings
