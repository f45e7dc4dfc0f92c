"""The covariance matrix of a vector."""

from __future__ import annotations

import itertools

import numpy as np

from .._core.budget import MOST_EXPANDED_ELEMENTS, PAIR_DRAWS_BELOW_DIMENSION
from .._core.formulas import moments
from .._core.marginals.sensitivity import PER_LOG_SD
from .._core.problem.progress import check_time
from .._core.problem.request import TIGHT_JOINT_TOLERANCE
from .._core.problem.target import Array
from . import discrete
from .cache import DRAWS, PAIR_DRAWS, Answer, QueryCache
from .expansion_point import ExpansionPoint
from .moments import judged, moment, point_to_expand_about, use_ratio
from .quantities import ROUNDING, Quantity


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


def _scaled(values: Array, variances: Array) -> Array:
    """The correlations of ``values``, with these variances."""
    scales = np.sqrt(np.outer(variances, variances))
    matrix = np.where(scales == 0, 0, np.corrcoef(values.T) * scales)
    np.fill_diagonal(matrix, variances)
    return matrix


def _of_discrete(cache: QueryCache, quantity: Quantity, method: str) -> Answer[Array]:
    variances = discrete.moment(cache, quantity, method, 1)
    matrix = _scaled(discrete.joint_draws(cache, quantity), variances.value)
    # A value too rare to be drawn has a variance, but no correlations.
    gaps = np.where(np.isnan(matrix).any(axis=1), np.nan, 0)
    noise = np.full(len(gaps), cache.estimate().worst)
    findings = judged(
        cache, quantity.labels, gaps, noise, moment="covariance matrix", method=method
    )
    return Answer(matrix, variances.findings + findings)


def covariance_matrix(cache: QueryCache, quantity: Quantity, method: str) -> Answer[Array]:
    """The variances are those of ``moment``, and the correlations those of the fit's draws.

    For a short vector "auto" takes Tierney and Kadane's covariances instead, if the draws confirm
    them and they make a positive semidefinite matrix. A named method always does.
    """
    if discrete.involved(quantity):
        return _of_discrete(cache, quantity, method)
    variances, labels = moment(cache, quantity, method, 1), quantity.labels
    if len(labels) < 2:
        return Answer(np.diag(variances.value), variances.findings)
    is_small = cache.posterior.target.dim + quantity.size < PAIR_DRAWS_BELOW_DIMENSION
    joint = cache.reference(
        quantity, draws=PAIR_DRAWS if is_small else DRAWS, joint_tolerance=TIGHT_JOINT_TOLERANCE
    )
    values, scales = quantity.values(joint.draws), np.sqrt(np.outer(*2 * [variances.value]))
    matrix = sampled = _scaled(values, variances.value)
    # A change of δ in a correlation moves the log sd of a sum by about δ/2.
    gaps, units = np.zeros(len(labels)), np.where(scales > 0, scales, 1)
    expansion = point_to_expand_about(cache, method, quantity, by_chains=joint.by_chains)
    if expansion is not None and (method != "auto" or len(labels) <= MOST_EXPANDED_ELEMENTS):
        expanded = _expanded_matrix(expansion, quantity, values, method) + np.diag(variances.value)
        misses = PER_LOG_SD / 2 * np.abs((expanded - sampled) / units).max(axis=1)
        if method != "auto" or (
            misses.max() <= cache.request.aim
            and np.linalg.eigvalsh(expanded / units)[0] > -ROUNDING
        ):
            matrix, gaps = expanded, misses
    findings = judged(cache, labels, gaps, joint.error, moment="covariance matrix", method=method)
    return Answer(matrix, variances.findings + joint.findings + findings)
