"""Forward substitution with a sparse unit triangle, at the speed of a matrix product.

SciPy's own solver converts and checks the matrix at each call, which takes ten times as long as
the arithmetic. Its product kernel ``y += A x`` visits the rows or columns in order, so with x and y
the same array it is a substitution. SciPy does not promise that, so it is tried once before use.
"""

from __future__ import annotations

import functools
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular

from .dense import Array


def _by_kernel(layout: str, pointers: Array, indices: Array, data: Array, vectors: Array) -> None:
    kernels: Any = sparse._sparsetools
    dim, count = vectors.shape
    flat, matrix = vectors.reshape(-1), (pointers, indices, data)
    if count == 1:
        getattr(kernels, f"{layout}_matvec")(dim, dim, *matrix, flat, flat)
    else:
        getattr(kernels, f"{layout}_matvecs")(dim, dim, count, *matrix, flat, flat)


def _by_solver(layout: str, pointers: Array, indices: Array, data: Array, vectors: Array) -> None:
    dim = len(vectors)
    strict = getattr(sparse, f"{layout}_array")((data, indices, pointers), shape=(dim, dim))
    vectors[:] = spsolve_triangular(sparse.eye_array(dim, format=layout) - strict, vectors)


@functools.cache
def _kernel_substitutes() -> bool:
    strict = np.tril(np.arange(16.0).reshape(4, 4), -1)
    for layout in ("csr", "csc"):
        matrix = getattr(sparse, f"{layout}_array")(strict)
        for vectors in (np.ones((4, 1)), np.ones((4, 3))):
            try:
                _by_kernel(layout, matrix.indptr, matrix.indices, matrix.data, vectors)
            except (AttributeError, TypeError, ValueError):
                return False
            if not np.array_equal(vectors - strict @ vectors, np.ones(vectors.shape)):
                return False
    return True


def substitute(layout: str, pointers: Array, indices: Array, data: Array, vectors: Array) -> None:
    """Overwrites ``vectors`` (dim, k), in C order, with ``(I - N)⁻¹ vectors``.

    N is strictly lower triangular, in the ``layout`` "csr" or "csc".
    """
    solve = _by_kernel if _kernel_substitutes() else _by_solver
    solve(layout, pointers, indices, data, vectors)
