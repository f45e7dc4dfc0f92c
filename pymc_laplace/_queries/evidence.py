"""The log marginal likelihood, with every constant."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from .._core.budget import ELEMENT_SECONDS, KEPT_ELEMENTS, LONG_STEP_SECONDS, STEP_SECONDS
from .._core.formulas.bridge import bridge_log_mass
from .._core.formulas.shun_mccullagh import second_order, typical_size
from .._core.linalg.factor import dense_factor
from .._core.problem.errors import LaplaceError, NoAnswerError
from .._core.problem.findings import (
    RELATIVE_TOLERANCE,
    QuestionKind,
    method_failure,
    note,
    posterior_failure,
)
from .._core.problem.target import Array, Target
from .._core.weights import Weights, normalised
from .._model.normalisation import evidence_caveats
from .cache import Answer, InnerStep, QueryCache
from .line_origins import origins_of

MOST_RESAMPLED_COORDINATES = 100  # Beyond, a larger sample does little for the evidence.
EVIDENCE_METHODS = ("auto", "laplace", "shun-mccullagh")
AIM = 0.005  # The standard error at which "auto" stops: half a percent of a Bayes factor.
AGREEMENT_ERRORS = 3  # A sampled value may stray by this many of its standard errors.
SURROGATE_DRAWS = 2**15  # They need no solves; a power of two keeps Sobol points balanced.
# The rest are empirical; the tests hold the answers to closed forms.
FEWEST_CLASSES = 8  # Of coordinates, however small the budget.
NEXT_TERM_FACTOR = 4  # The term after ε₀, over the square of the size of ε₀'s terms.
SOBOL_ERROR_SHARE = 0.3  # On a smooth interpolant, the error over that of independent points.
QUADRATURE_ERROR = 2 * AIM  # Above it, quadrature in the inner step is worth trying.
HOPELESS_ERROR = 0.2  # Above it, a second and finer fit is not worth trying.
REFINEMENT = 2.5  # That fit divides the tolerance by this.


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
    """``LA[h] = h(x̂) + (d/2) log 2π - ½ log|H|``, and with a ``budget`` in seconds ``LA[h] + ε₀``.

    ε₀ is Shun and McCullagh's (1995) term in the third and fourth derivatives. It needs a smooth
    mode, and takes the error from O(1/n) to O(1/n²) at a fixed dimension. The derivatives are
    differences of Hessians along classes of coordinates, and the cost is quadratic in their number.
    """
    expansion = cache.whole_expansion_point()
    dim, space = expansion.target.dim, expansion.space
    if budget is None:
        return Evidence(expansion.mode.log_mass, np.inf)
    # Merging coordinates into classes adds a little noise.
    seconds = 2 * space.cost.product + ELEMENT_SECONDS * dim**2
    count = int(np.clip(np.sqrt(budget / seconds), FEWEST_CLASSES, None))
    count = min(count, dim, int(np.sqrt(KEPT_ELEMENTS / dim)))
    about = np.zeros((1, dim)), dense_factor(np.eye(dim)[None]), np.arange(dim) % count, count
    found = second_order(space, *about)
    epsilon = float(found.epsilon[0])
    if count == dim:
        # Richardson's extrapolation removes the error of the differences.
        epsilon = (4 * epsilon - float(second_order(_Zoomed(space), *about).epsilon[0]) / 4) / 3
    if not np.isfinite(epsilon):
        raise NoAnswerError(method_failure(QuestionKind.NO_SHUN_MCCULLAGH_TERM))
    size = float(found.size.sum())
    truncation, merging = NEXT_TERM_FACTOR * typical_size(found)[0], (count < dim) / count
    error = size * (truncation + merging) + expansion.elsewhere
    return Evidence(expansion.mode.log_mass + epsilon, error)


def _integrated(cache: QueryCache, method: str, step: InnerStep) -> Evidence:
    """Of a nested model: ``Z = ∫ p(θ) dθ ≈ ∫ s(θ) dθ · Σ w_p / Σ w_s``.

    p is the outer density, with the latent variables integrated out by the inner step, and s is the
    design's interpolant of it. The importance weights w of both are taken at the same points, so s
    acts as a control variate. Each of those points costs one inner solve. The errors of the ratio,
    of the integral of s and of the inner step are added as independent.
    """
    nesting = cache.nesting(step=step)
    design, inner_error = nesting.design, nesting.inner_evidence_error
    if not nesting.inner.outer.size:
        return Evidence(nesting.log_inner_integral(corrected=method != "laplace"), inner_error)
    sample = cache.outer_sample(step)
    fresh = sample.log_weights + sample.correction * (method != "laplace")
    surrogate = Weights.of(design.weighted_sample(SURROGATE_DRAWS, np.random.default_rng(0))[2])
    value = surrogate.log_mean + special.logsumexp(fresh) - special.logsumexp(sample.log_surrogate)
    noise = np.linalg.norm(normalised(fresh) - normalised(sample.log_surrogate))
    gain = 1.0 if design.point_seconds else SOBOL_ERROR_SHARE
    errors = np.array([noise, gain * surrogate.log_mean_error, inner_error])
    return Evidence(float(value), float(np.linalg.norm(errors)))


def _bridged(cache: QueryCache) -> Evidence:
    """By bridge sampling between the chains' draws and a normal fitted to other draws of theirs."""
    origins = origins_of(cache, cache.estimate())
    return Evidence(*bridge_log_mass(origins.target, origins.draws, origins.error))


def _best(cache: QueryCache, *, thorough: bool) -> Evidence:
    """The expansion or importance sampling, whichever is the surer; sampling if they disagree."""
    estimate = cache.estimate()
    sampled = Evidence(estimate.statistics.log_evidence, estimate.statistics.log_evidence_error)
    if not np.isfinite(sampled.value + sampled.error):
        sampled = Evidence(sampled.value, np.inf)
    if estimate.by_chains:
        return min(
            sampled,
            _bridged(cache),
            key=lambda evidence: (np.isnan(evidence.value), evidence.error),
        )
    expanded = Evidence(np.nan, np.inf)
    try:
        expanded = (
            _integrated(cache, "auto", "fit") if cache.is_nested else _expanded(cache, STEP_SECONDS)
        )
        if thorough and cache.is_nested and min(sampled.error, expanded.error) > QUADRATURE_ERROR:
            by_groups = _integrated(cache, "auto", "quadrature")
            expanded = min(expanded, by_groups, key=lambda evidence: evidence.error)
    except LaplaceError:
        # The fit found a route that needs no such expansion, and has an error of its own.
        pass
    worthwhile = (
        sampled.error < HOPELESS_ERROR and cache.posterior.target.dim <= MOST_RESAMPLED_COORDINATES
    )
    if thorough and worthwhile and min(sampled.error, expanded.error) > AIM:
        finer = cache.estimate(tolerance=cache.tolerance / REFINEMENT).statistics
        if finer.log_evidence_error < sampled.error:
            sampled = Evidence(finer.log_evidence, finer.log_evidence_error)
    agree = abs(expanded.value - sampled.value) < AGREEMENT_ERRORS * sampled.error + expanded.error
    return expanded if agree and expanded.error < sampled.error else sampled


def log_evidence(cache: QueryCache, method: str) -> Answer[float]:
    """``log ∫ exp h``. A named method is judged by its distance from the best estimate."""
    if method == "auto":
        best = _best(cache, thorough=True)
        value, error = best.value, best.error
    else:
        budget = None if method == "laplace" else LONG_STEP_SECONDS
        # With everything latent, the inner step is the whole expansion.
        whole = len(cache.plan.latent) == cache.posterior.target.dim <= MOST_RESAMPLED_COORDINATES
        nested = cache.is_nested and not whole
        value = (
            _integrated(cache, method, "laplace") if nested else _expanded(cache, budget)
        ).value
        best = _best(cache, thorough=False)
        error = float(np.hypot(value - best.value, best.error))
    constant, caveats = evidence_caveats(cache.binding)
    findings = cache.estimate().failures + caveats
    if caveats:
        findings.append(posterior_failure(QuestionKind.EVIDENCE_NOT_COMPARABLE))
    limit = np.log1p(RELATIVE_TOLERANCE)
    if not np.isfinite(value):
        findings.append(method_failure(QuestionKind.NO_EVIDENCE))
    elif not error <= limit:
        kind = (
            QuestionKind.METHOD_UNSUITED
            if best.error <= limit
            else QuestionKind.EVIDENCE_FAR_FROM_NORMAL
        )
        findings.append(
            method_failure(QuestionKind.EVIDENCE_ERROR, error=error).because(
                note(kind, method=method)
            )
        )
    return Answer(float(value + constant), findings)
