"""Dense factorisations of many matrices at once. A failure gives NaN for that matrix alone."""

from __future__ import annotations

import contextlib
from collections.abc import Callable

import numpy as np
from scipy.linalg import lapack

Array = np.ndarray

# Up to this order, looping over rows for the whole batch beats one LAPACK call a matrix.
UNROLLED = 4
LARGE_ORDER = 24  # From here, one LAPACK call a matrix wins however many there are.
LARGE_BATCH = 200  # Matrices in a batch from which that loop repays its overhead.


def each_or_nan(function: Callable[[Array], Array], matrices: Array) -> Array:
    """NumPy fails a whole batch for one bad matrix, so bisect to find it."""
    try:
        return function(matrices)
    except np.linalg.LinAlgError:
        flat = matrices.reshape(-1, *matrices.shape[-2:])
        if len(flat) == 1:
            return np.full(matrices.shape, np.nan)
        halves = [each_or_nan(function, half) for half in np.array_split(flat, 2)]
        return np.concatenate(halves).reshape(matrices.shape)


def _by_lapack(routine: Callable[..., tuple[Array, int]], matrices: Array) -> Array:
    """A routine from one triangle to another, applied to each lower triangle."""
    results = np.ascontiguousarray(np.tril(matrices), dtype=float)
    for matrix in results.reshape(-1, *results.shape[-2:]):
        result, info = routine(matrix.T, lower=0)
        matrix[:] = result.T if info == 0 else np.nan
    return results


def cholesky(matrices: Array) -> Array:
    """Lower factors, read from the lower triangles.

    ``L Lᵀ = A``, column by column (Golub and Van Loan 2013, section 4.2), in order³ / 3
    operations. A matrix that is not positive definite gets NaN in its factor.
    """
    order = matrices.shape[-1]
    if order >= LARGE_ORDER:
        return _by_lapack(lapack.dpotrf, matrices)
    if order > 1 and (order > UNROLLED or matrices.size < LARGE_BATCH * order**2):
        if matrices.size < order**3 / 2:
            return each_or_nan(np.linalg.cholesky, matrices)
        with contextlib.suppress(np.linalg.LinAlgError):  # The loop below marks which ones fail.
            return np.linalg.cholesky(matrices)
    factor = np.zeros(matrices.shape)
    for j in range(order):
        column = matrices[..., j:, j]
        if j:
            column = column - np.einsum("...ik,...k->...i", factor[..., j:, :j], factor[..., j, :j])
        pivot = column[..., :1]
        factor[..., j:, j] = column / np.sqrt(np.where(pivot > 0, pivot, np.nan))
    return factor


def invert_lower(matrices: Array) -> Array:
    """Inverses of the lower triangles.

    By forward substitution, ``X[i, :i] = -L[i, :i] X[:i, :i] / L[i, i]``, at O(order³) each.
    """
    order = matrices.shape[-1]
    if order >= LARGE_ORDER or (order > 1 and matrices.size < 2 * order**3):
        return _by_lapack(lapack.dtrtri, matrices)
    inverse = np.zeros(matrices.shape)
    for i in range(order):
        pivot = inverse[..., i, i] = 1 / matrices[..., i, i]
        if i:
            known = np.einsum("...k,...kj->...j", matrices[..., i, :i], inverse[..., :i, :i])
            inverse[..., i, :i] = -known * pivot[..., None]
    return inverse
