"""The log marginal likelihood, with every constant."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from .._core.budget import (
    CHEAP_EVIDENCE_SECONDS,
    EXACT_EVIDENCE_SECONDS,
    MOST_RESAMPLED_COORDINATES,
    THIRD_DERIVATIVE_ELEMENTS,
    THIRD_DERIVATIVE_SECONDS,
)
from .._core.formulas.shun_mccullagh import second_order
from .._core.linalg.factor import dense_factor
from .._core.nested.predicted_error import typical_size
from .._core.problem.errors import LaplaceError
from .._core.problem.findings import failures
from .._core.problem.target import Array, Target
from .._core.weights import Weights, normalised
from .._messages.wording import sentences
from .._model.normalisation import evidence_caveats
from .cache import RELATIVE_TOLERANCE, Answer, InnerStep, QueryCache

EVIDENCE_METHODS = ("auto", "laplace", "shun-mccullagh")
AIM = 0.005  # The standard error at which "auto" stops.


@dataclass(frozen=True)
class Evidence:
    value: float
    error: float


class _Zoomed(Target):
    """``h(2z) / 4``: it has four times the ε₀, and differences of it take steps twice as long."""

    def __init__(self, space: Target) -> None:
        self.space, self.dim = space, space.dim

    def value(self, points: Array) -> Array:
        return self.space.value(2 * points) / 4

    def gradient(self, points: Array) -> tuple[Array, Array]:
        value, gradient = self.space.gradient(2 * points)
        return value / 4, gradient / 2

    def products(self, points: Array, directions: Array) -> tuple[Array, Array, Array]:
        value, gradient, products = self.space.products(2 * points, directions)
        return value / 4, gradient / 2, products


def _expanded(cache: QueryCache, budget: float | None) -> Evidence:
    """Of a regular model: Laplace's value, and with a ``budget`` Shun and McCullagh's term too."""
    expansion = cache.dense_expansion()
    dim, space = expansion.target.dim, expansion.space
    if budget is None:
        return Evidence(expansion.mode.log_mass, np.inf)
    # Each class of coordinates costs two Hessians; merging them adds a little noise.
    count = int(
        np.clip(
            np.sqrt(budget / (2 * space.cost.product + THIRD_DERIVATIVE_SECONDS * dim**2)), 8, None
        )
    )
    count = min(count, dim, int(np.sqrt(THIRD_DERIVATIVE_ELEMENTS / dim)))
    about = np.zeros((1, dim)), dense_factor(np.eye(dim)[None]), np.arange(dim) % count, count
    found = second_order(space, *about)
    epsilon = float(found.epsilon[0])
    if count == dim:
        # Richardson's extrapolation removes the error of the differences.
        epsilon = (4 * epsilon - float(second_order(_Zoomed(space), *about).epsilon[0]) / 4) / 3
    if not np.isfinite(epsilon):
        raise LaplaceError(
            "The third and fourth derivatives are not finite at the mode, so there is no "
            'Shun-McCullagh term. Use method="auto".'
        )
    size = float(found.size.sum())
    error = size * (4 * typical_size(found)[0] + (count < dim) / count) + expansion.elsewhere
    return Evidence(expansion.mode.log_mass + epsilon, error)


def _integrated(cache: QueryCache, method: str, step: InnerStep) -> Evidence:
    """Of a nested model. Fresh solves correct the design's own integral of the outer density."""
    nesting = cache.nesting(step=step)
    design, inner_error = nesting.design, nesting.inner_evidence_error
    if not nesting.inner.outer.size:
        return Evidence(nesting.log_inner_integral(corrected=method != "laplace"), inner_error)
    sample = cache.outer_sample(step)
    fresh = sample.log_weights + sample.correction * (method != "laplace")
    surrogate = Weights.of(design.weighted_sample(2**15, np.random.default_rng(0))[2])
    value = surrogate.log_mean + special.logsumexp(fresh) - special.logsumexp(sample.log_surrogate)
    noise = np.linalg.norm(normalised(fresh) - normalised(sample.log_surrogate))
    # Sobol points on a smooth interpolant do far better than independent ones.
    gain = 1.0 if design.is_explored else 0.3
    errors = np.array([noise, gain * surrogate.log_mean_error, inner_error])
    return Evidence(float(value), float(np.linalg.norm(errors)))


def _best(cache: QueryCache, *, thorough: bool) -> Evidence:
    """The expansion or importance sampling, whichever is the surer; sampling if they disagree."""
    estimate = cache.estimate()
    sampled = Evidence(estimate.log_evidence, estimate.log_evidence_error)
    expanded = Evidence(np.nan, np.inf)
    try:
        expanded = (
            _integrated(cache, "auto", "fit")
            if cache.is_nested
            else _expanded(cache, CHEAP_EVIDENCE_SECONDS)
        )
        if thorough and cache.is_nested and min(sampled.error, expanded.error) > 2 * AIM:
            by_groups = _integrated(cache, "auto", "quadrature")
            expanded = min(expanded, by_groups, key=lambda evidence: evidence.error)
    except LaplaceError:
        # The fit found a route that needs no such expansion, and has an error of its own.
        pass
    worthwhile = sampled.error < 0.2 and cache.posterior.target.dim <= MOST_RESAMPLED_COORDINATES
    if thorough and worthwhile and min(sampled.error, expanded.error) > AIM:
        finer = cache.estimate(tolerance=cache.tolerance / 2.5)
        if finer.log_evidence_error < sampled.error:
            sampled = Evidence(finer.log_evidence, finer.log_evidence_error)
    agree = abs(expanded.value - sampled.value) < 3 * sampled.error + expanded.error
    return expanded if agree and expanded.error < sampled.error else sampled


def log_evidence(cache: QueryCache, method: str) -> Answer[float]:
    if method == "auto":
        best = _best(cache, thorough=True)
        value, error = best.value, best.error
    else:
        budget = None if method == "laplace" else EXACT_EVIDENCE_SECONDS
        # With everything latent, the inner step is the whole expansion.
        whole = len(cache.plan.latent) == cache.posterior.target.dim <= MOST_RESAMPLED_COORDINATES
        nested = cache.is_nested and not whole
        value = (
            _integrated(cache, method, "laplace") if nested else _expanded(cache, budget)
        ).value
        best = _best(cache, thorough=False)
        error = float(np.hypot(value - best.value, best.error))
    constant, caveats = evidence_caveats(cache.binding)
    reasons = sentences(failures(cache.estimate().findings)) + caveats
    if caveats:
        reasons.append(
            "Compare it only between models that share these terms, or use proper priors."
        )
    limit = np.log1p(RELATIVE_TOLERANCE)
    if not error <= limit:
        advice = (
            f'method="{method}" does not suit this posterior; use method="auto".'
            if best.error <= limit
            else "The posterior is too far from normal; check with `pm.sample_smc`."
        )
        reasons.append(f"The log evidence has an estimated error of {error:.2g}. {advice}")
    return Answer(float(value + constant), reasons)
