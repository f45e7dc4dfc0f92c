"""Rules for the symmetric eigenproblem, the matrix exponential and Sylvester's equation."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from .._core.budget import FLOPS_PER_NANOSECOND
from .._core.linalg.dense import each_or_nan
from .algebra import apply, cast
from .indexing import gather, join, view
from .matrices import masked, matmul, transposed
from .tangents import zeros_like
from .values import STATIC, Builder, Value, batch_shape

EIGEN_NANOSECONDS = (2000, 100)  # For each matrix, and for each of its entries.
SYLVESTER_NANOSECONDS = 50_000  # One call of SciPy's solver.
LARGEST_KRONECKER_SYSTEM = 49  # Up to here, one system in all the unknowns is quicker than that.

Array = np.ndarray

# With a norm of at most 1/2, the first term left out of the series is below 1e-18.
LARGEST_NORM, DEGREE = 0.5, 15
MOST_SQUARINGS = 1024  # Any finite norm is below 2 to this power.


def _exponentials(matrices: Array, order: int) -> Array:
    """By scaling and squaring a Taylor series (Moler and Van Loan 2003, method 3).

    The leading block of this ``order`` sets the scaling. Any others hold its derivatives.
    """
    flat = matrices.reshape(-1, *matrices.shape[-2:])
    norms = np.abs(flat[:, :order, :order]).sum(axis=1).max(axis=1)
    squarings = np.frexp(norms / LARGEST_NORM)[1].clip(0, MOST_SQUARINGS)
    scaled, identity = np.ldexp(flat, -squarings[:, None, None]), np.eye(flat.shape[-1])
    square = scaled @ scaled
    powers, fourth = (identity, scaled, square, square @ scaled), square @ square
    blocks: list[Any] = [
        sum(power / math.factorial(first + k) for k, power in enumerate(powers))
        for first in range(0, DEGREE, 4)
    ]
    result = blocks.pop()
    while blocks:
        result = blocks.pop() + fourth @ result
    for k in range(squarings.max(initial=0)):
        rows = np.flatnonzero(squarings > k)
        result[rows] = result[rows] @ result[rows]
    return result.reshape(matrices.shape)


def _exponential(builder: Builder, matrix: Value, order: int) -> Value:
    size = matrix.shape[0]

    def pushforward(tangents: list[Any]) -> Value:
        """The upper right block of ``exp [[A, dA], [0, A]]`` (Higham 2008, section 3.2)."""
        rows = [[matrix, tangents[0]], [zeros_like(builder, matrix), matrix]]
        block = join(builder, [join(builder, row, 1) for row in rows], 0)
        return view(builder, _exponential(builder, block, order), (slice(size), slice(size, None)))

    work = 10 * (60 + matrix.size * (4 + size / FLOPS_PER_NANOSECOND))
    value = builder.emit(
        "expm", lambda x: _exponentials(x, order), [matrix], matrix.shape, detail=order, work=work
    )
    if value.level != STATIC:
        value.calls, value.pushforward = 50, pushforward
    return value


def lower_exponential(builder: Builder, node: Any, inputs: list[Value]) -> list[Value]:
    return [_exponential(builder, cast(builder, inputs[0], "f"), inputs[0].shape[0])]


def _eigenpairs(matrices: Array, driver: str, lower: bool) -> list[Array]:
    """By the same LAPACK routine as the Op, since the routines choose different signs."""
    flat = matrices.reshape(-1, *matrices.shape[-2:])
    values, vectors = np.full(flat.shape[:-1], np.nan), np.full(flat.shape, np.nan)
    good = np.flatnonzero(np.isfinite(flat).all(axis=(1, 2)))
    if driver == "evd":
        values[good], vectors[good] = np.linalg.eigh(flat[good], "L" if lower else "U")
    else:
        for k in good:
            w, v, _, _, failed = lapack.dsyevr(flat[k], lower=lower)
            if not failed:
                values[k], vectors[k] = w, v
    return [values.reshape(matrices.shape[:-1]), vectors.reshape(matrices.shape)]


def _is_lower(op: Any) -> bool:
    return bool(op.lower) if hasattr(op, "lower") else op.UPLO == "L"


def _read_part(op: Any, size: int) -> Array:
    return np.tri(size, dtype=bool) if _is_lower(op) else np.tri(size, dtype=bool).T


def _over_gaps(builder: Builder, matrix: Value, values: Value) -> Value:
    """``matrix[i, j] / (λⱼ - λᵢ)``, and zero on the diagonal."""
    size = values.size
    row, column = (builder.reshape(values, shape) for shape in ((1, size), (size, 1)))
    gaps = apply(builder, "Add", apply(builder, "Sub", row, column), builder.constant(np.eye(size)))
    weights = apply(builder, "TrueDiv", builder.constant(1 - np.eye(size)), gaps)
    return apply(builder, "Mul", weights, matrix)


def lower_eigh(builder: Builder, node: Any, inputs: list[Value]) -> list[Value] | None:
    """With ``M = Vᵀ dA V``, ``dλ = diag M`` and ``dV = V (M / gaps)``, for distinct eigenvalues."""
    op, matrix = node.op, cast(builder, inputs[0], "f")
    if len(inputs) > 1:  # The generalised problem.
        return None
    size, detail = matrix.shape[0], (getattr(op, "driver", "evd"), _is_lower(op))
    matrix = masked(builder, matrix, _read_part(op, size), transposed(builder, matrix))
    work = EIGEN_NANOSECONDS[0] + matrix.size * (EIGEN_NANOSECONDS[1] + size)
    packed = builder.emit(
        "eigh", lambda x: _eigenpairs(x, *detail), [matrix], (), "o", detail=detail, work=work
    )
    values, vectors = builder.unpack(packed, [((size,), "f"), (matrix.shape, "f")])

    def pushforward(tangents: list[Any]) -> list[Value]:
        turned = matmul(
            builder, matmul(builder, transposed(builder, vectors), tangents[0]), vectors
        )
        diagonal = gather(builder, turned, builder.constant(np.arange(size) * (size + 1)))
        return [diagonal, matmul(builder, vectors, _over_gaps(builder, turned, values))]

    packed.width, packed.pushforward = matrix.size, pushforward
    return [values, vectors][: len(node.outputs)]


def lower_eigh_gradient(builder: Builder, node: Any, inputs: list[Value]) -> list[Value]:
    """``V (diag λ̄ + Vᵀ V̄ / gaps) Vᵀ``, folded onto the triangle that was read."""
    _, values, vectors, of_values, of_vectors = (cast(builder, x, "f") for x in inputs)
    size, turned = values.size, transposed(builder, vectors)
    middle = apply(
        builder, "Mul", builder.constant(np.eye(size)), builder.reshape(of_values, (1, size))
    )
    if not of_vectors.equals(0):
        mixing = _over_gaps(builder, matmul(builder, turned, of_vectors), values)
        middle = apply(builder, "Add", middle, mixing)
    full = matmul(builder, matmul(builder, vectors, middle), turned)
    shares = builder.constant(_read_part(node.op, size) - np.eye(size) / 2)
    return [apply(builder, "Mul", shares, apply(builder, "Add", full, transposed(builder, full)))]


def _solve_sylvester(left: np.ndarray, right: np.ndarray, given: np.ndarray) -> np.ndarray:
    batch, (m, n) = batch_shape([left, right, given]), given.shape[2:]
    if m * n <= LARGEST_KRONECKER_SYSTEM:
        system = np.einsum("...ik,jl->...ijkl", left, np.eye(n))
        system = system + np.einsum("ik,...lj->...ijkl", np.eye(m), right)
        inverse = each_or_nan(np.linalg.inv, system.reshape(*system.shape[:2], m * n, m * n))
        return (inverse @ given.reshape(*given.shape[:2], m * n, 1)).reshape(*batch, m, n)
    arrays = [np.broadcast_to(x, batch + x.shape[2:]) for x in (left, right, given)]
    solutions = np.full((*batch, m, n), np.nan)
    for member in np.ndindex(batch):
        if all(np.isfinite(x[member]).all() for x in arrays):
            solutions[member] = linalg.solve_sylvester(*(x[member] for x in arrays))
    return solutions


def _sylvester(builder: Builder, left: Value, right: Value, given: Value) -> Value:
    """X of ``A X + X B = C``. Its tangent solves the same equation for ``dC - dA X - X dB``."""

    def pushforward(tangents: list[Any]) -> Value:
        change = tangents[2] or builder.broadcast(builder.number(0.0, 2), given.shape)
        for one, other in ((tangents[0], solution), (solution, tangents[1])):
            if one and other:
                change = apply(builder, "Sub", change, matmul(builder, one, other))
        return _sylvester(builder, left, right, change)

    work = min(given.size**3 / 4, SYLVESTER_NANOSECONDS) + 100 * given.size
    args = [left, right, given]
    solution = builder.emit("sylvester", _solve_sylvester, args, given.shape, work=work)
    solution.pushforward = pushforward
    return solution


def lower_sylvester(builder: Builder, node: Any, inputs: list[Value]) -> list[Value]:
    """It gives the stationary covariance of a state-space model, through Lyapunov's equation."""
    return [_sylvester(builder, *(cast(builder, x, "f") for x in inputs))]
