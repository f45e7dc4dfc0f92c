"""The log-determinant of one sparse matrix. It is NaN if the matrix is not of the kind required."""

from __future__ import annotations

from enum import Enum, auto

import numpy as np
import qdldl
from scipy import sparse
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components, reverse_cuthill_mckee
from scipy.sparse.linalg import splu

from .dense import Array, cholesky

DENSE_SHARE = 0.05  # With more of its entries filled, the factor is full, and LAPACK is quicker.
DENSE_FLOP = 0.1  # The time of one of LAPACK's operations, in those of a sparse factor.
SPARSE_ENTRY_FLOPS = 500  # What ordering and factoring a mesh's precision takes, for each entry.


class Requirement(Enum):
    DEFINITE = auto()  # Positive definite, and read from the lower triangle.
    POSITIVE = auto()  # Of the determinant.
    NONE = auto()  # The result is ``log |det|``.


def _parity(permutation: Array) -> int:
    count = len(permutation)
    cycles = sparse.csr_array((np.ones(count), permutation, np.arange(count + 1)))
    return (count - connected_components(cycles, return_labels=False)) % 2


def _operations(factor: sparse.csc_array) -> float:
    return float(np.square(np.diff(factor.indptr).astype(float)).sum())


def _by_band(matrix: sparse.csr_array) -> tuple[Array, float] | None:
    """As ``_pivots``, if an ordering makes the matrix a narrow band, as it does for most meshes."""
    order = matrix.shape[0]
    rows, columns = np.repeat(np.arange(order), np.diff(matrix.indptr)), matrix.indices
    places = np.argsort(reverse_cuthill_mckee(matrix, symmetric_mode=True))
    is_read = rows >= columns
    one, other = places[rows[is_read]], places[columns[is_read]]
    width = int(np.abs(one - other).max()) + 1
    if (operations := DENSE_FLOP * order * width**2) > SPARSE_ENTRY_FLOPS * matrix.nnz:
        return None
    cells = np.minimum(one, other) * width + np.abs(one - other)
    band = np.bincount(cells, matrix.data[is_read], order * width).reshape(order, width).T
    factor, failed = lapack.dpbtrf(band, lower=1, overwrite_ab=1)
    return np.full(1, np.nan) if failed else factor[0] ** 2, operations


def _pivots(matrix: sparse.csr_array, is_definite: bool) -> tuple[Array, float]:
    """Numbers whose product is the determinant, and the operations that they took."""
    if is_definite:
        if found := _by_band(matrix):
            return found
        upper = sparse.csc_matrix(sparse.tril(matrix).T)
        factor, pivots, _ = qdldl.Solver(upper, upper=True).factors()
        return pivots, _operations(factor)
    factors = splu(sparse.csc_matrix(matrix), permc_spec="MMD_AT_PLUS_A")
    sign = (-1.0) ** (_parity(factors.perm_r) + _parity(factors.perm_c))
    return np.append(factors.U.diagonal(), sign), 2 * _operations(factors.L)


def log_determinant(matrix: sparse.csr_array, requirement: Requirement) -> tuple[float, float]:
    """With the operations that it took."""
    order, is_definite = matrix.shape[0], requirement is Requirement.DEFINITE
    if not np.isfinite(matrix.data).all() or (is_definite and not (matrix.diagonal() > 0).all()):
        return np.nan, 0.0
    if matrix.nnz > DENSE_SHARE * order**2:
        operations = DENSE_FLOP * order**3 / 3
        if is_definite:
            return 2 * np.log(cholesky(matrix.toarray()).diagonal()).sum(), operations
        sign, size = np.linalg.slogdet(matrix.toarray())
    else:
        try:
            pivots, operations = _pivots(matrix, is_definite)
        except RuntimeError:  # Both libraries say so that a pivot is zero.
            return np.nan if is_definite else -np.inf, 0.0
        sign = np.sign(pivots).min() if is_definite else np.sign(pivots).prod()
        size = np.log(np.abs(pivots)).sum()
    return size if sign > 0 or requirement is Requirement.NONE else np.nan, operations
