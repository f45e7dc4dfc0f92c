"""The covariance matrix of a vector."""

from __future__ import annotations

import itertools

import numpy as np

from .._core.formulas import moments
from .._core.marginals.sensitivity import PER_CORRELATION
from .._core.problem.progress import check_time
from .._core.problem.target import Array
from . import discrete
from .cache import Answer, QueryCache, stands
from .expansion_point import ExpansionPoint
from .moments import judged, moment, point_to_expand_about, use_ratio
from .quantities import ROUNDING, Quantity

MOST_EXPANDED_ELEMENTS = 12  # Each pair of them costs maximisations of its own.


def _expanded_matrix(
    expansion: ExpansionPoint, quantity: Quantity, values: Array, method: str
) -> Array:
    """The covariances off the diagonal, pair by pair as in ``covariance``."""
    elements = [quantity.element(k) for k in range(len(quantity.rows))]
    ratio = use_ratio(expansion, expansion.scalars(quantity), values, quantity.labels, method)
    matrix = np.zeros((len(elements), len(elements)))
    for i, j in itertools.combinations(np.flatnonzero(np.ptp(values, axis=0) > 0), 2):
        check_time()
        scalars = expansion.joined([elements[i], elements[j]])
        matrix[i, j] = moments.tierney_kadane_covariance(
            expansion.space, scalars, ratio[i] and ratio[j]
        )
    return matrix + matrix.T


def _scaled(correlations: Array, variances: Array) -> Array:
    scales = np.sqrt(np.outer(variances, variances))
    matrix = np.where(scales == 0, 0, correlations * scales)
    np.fill_diagonal(matrix, variances)
    return matrix


def _of_discrete(cache: QueryCache, quantity: Quantity, method: str) -> Answer[Array]:
    variances = discrete.moment(cache, quantity, method, 1)
    matrix = _scaled(np.corrcoef(discrete.joint_draws(cache, quantity).T), variances.value)
    # A value too rare to be drawn has a variance, but no correlations.
    gaps = np.where(np.isnan(matrix).any(axis=1), np.nan, 0)
    noise = np.full(len(gaps), cache.estimate().worst)
    findings = judged(
        cache, quantity.labels, gaps, noise, moment="covariance matrix", method=method
    )
    return Answer(matrix, variances.findings + findings)


def covariance_matrix(cache: QueryCache, quantity: Quantity, method: str) -> Answer[Array]:
    """The variances are those of ``moment``, and the correlations those of the fit's sample.

    For a short vector "auto" takes Tierney and Kadane's covariances instead, if the draws confirm
    them and they make a positive semidefinite matrix. A named method always does.
    """
    if discrete.involved(quantity):
        return _of_discrete(cache, quantity, method)
    variances, labels = moment(cache, quantity, method, 1), quantity.labels
    if len(labels) < 2:
        return Answer(np.diag(variances.value), variances.findings)
    fitted, scales = cache.sampled(quantity), np.sqrt(np.outer(*2 * [variances.value]))
    correlations, noise = fitted.correlations(quantity.values), fitted.cdf_error
    if (is_usable := scales.diagonal() > 0).any():
        # The sums that are widest and narrowest rest most on the correlations.
        axes = np.linalg.eigh(np.nan_to_num(correlations) * np.outer(is_usable, is_usable))[1]
        weights = axes[:, [-is_usable.sum(), -1]].T * np.where(
            is_usable, scales.diagonal() ** -0.5, 0
        )
        of_sums = cache.sampled_sums([quantity], weights)
        correlations, noise = (
            of_sums.correlations(quantity.values),
            np.maximum(noise, of_sums.worst),
        )
    matrix = sampled = _scaled(correlations, variances.value)
    gaps, units = np.zeros(len(labels)), np.where(scales > 0, scales, 1)
    expansion = point_to_expand_about(cache, method, fitted, quantity)
    if expansion is not None and (method != "auto" or len(labels) <= MOST_EXPANDED_ELEMENTS):
        expanded = _expanded_matrix(expansion, quantity, quantity.values(fitted.draws), method)
        expanded += np.diag(variances.value)
        misses = PER_CORRELATION * np.abs((expanded - sampled) / units).max(axis=1)
        if method != "auto" or (
            stands(misses, noise).all() and np.linalg.eigvalsh(expanded / units)[0] > -ROUNDING
        ):
            matrix, gaps = expanded, misses
    findings = judged(cache, labels, gaps, noise, moment="covariance matrix", method=method)
    return Answer(matrix, variances.findings + findings)
