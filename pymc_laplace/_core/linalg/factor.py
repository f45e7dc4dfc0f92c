"""The interface to a factored precision matrix, and its dense form."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod

import numpy as np
from scipy.linalg import blas, lapack

from .dense import Array, cholesky, each_or_nan, invert_lower


@functools.lru_cache(maxsize=64)
def _below_diagonal(order: int) -> tuple[Array, Array]:
    return np.tril_indices(order, -1)


class Factor(ABC):
    """Roots L of the covariances ``H⁻¹ = L Lᵀ`` of a batch. Vectors have shape (batch, k, dim).

    ``logdet`` is ``log |H|``, and NaN for a matrix that is not positive definite.
    """

    logdet: Array

    @abstractmethod
    def root(self, whitened: Array) -> Array:
        """``L z``."""

    @abstractmethod
    def root_transposed(self, vectors: Array) -> Array:
        """``Lᵀ g``."""

    @abstractmethod
    def parameters(self) -> Array:
        """Shape (batch, m): free numbers that vary smoothly with H, and so can be interpolated."""

    def solve(self, vectors: Array) -> Array:
        """``H⁻¹ g = L Lᵀ g``."""
        return self.root(self.root_transposed(vectors))


class BlockFactor(Factor):
    """Equal dense blocks, held as ``inverse`` Cholesky factors of shape (batch, blocks, b, b).

    With ``H = C Cᵀ``, the root is ``L = C⁻ᵀ`` and ``log |H| = 2 Σ log Cᵢᵢ``. A block costs O(b³)
    to factor and O(b²) a vector.
    """

    def __init__(self, inverse: Array) -> None:
        self.inverse = inverse
        self.logdet = -2 * np.log(np.diagonal(inverse, axis1=2, axis2=3)).sum(axis=(1, 2))

    @classmethod
    def of(cls, blocks: Array) -> BlockFactor:
        return cls(invert_lower(cholesky(blocks)))

    @classmethod
    def from_parameters(cls, parameters: Array, order: int) -> BlockFactor:
        packed = parameters.reshape(len(parameters), -1, order * (order + 1) // 2)
        unit = np.zeros((*packed.shape[:2], order, order))
        unit[(..., *_below_diagonal(order))] = packed[..., order:]
        unit[..., range(order), range(order)] = 1
        unit *= np.exp(packed[..., :order, None])
        return cls(unit)

    def parameters(self) -> Array:
        """The log diagonal of ``inverse``, then the entries below it over their row's diagonal."""
        scales = np.diagonal(self.inverse, axis1=2, axis2=3)
        rows, columns = _below_diagonal(scales.shape[-1])
        packed = [np.log(scales), self.inverse[..., rows, columns] / scales[..., rows]]
        return np.concatenate(packed, axis=2).reshape(len(scales), -1)

    def root(self, whitened: Array) -> Array:
        return self._times(whitened, self.inverse)

    def root_transposed(self, vectors: Array) -> Array:
        return self._times(vectors, self.inverse.swapaxes(2, 3))

    @staticmethod
    def _times(vectors: Array, blocks: Array) -> Array:
        count, order = blocks.shape[1:3]
        if order == 1:
            return vectors * blocks[:, None, :, 0, 0]
        split = vectors.reshape(*vectors.shape[:2], count, order)
        if order <= 3:
            product = split[..., :1] * blocks[:, None, :, 0]
            for i in range(1, order):
                product += split[..., i : i + 1] * blocks[:, None, :, i]
        else:
            product = (split.swapaxes(1, 2) @ blocks).swapaxes(1, 2)
        return product.reshape(len(product), vectors.shape[1], -1)


class CholeskyFactor(Factor):
    """Large dense matrices, held as ``H = C Cᵀ``. Inverting C would double the cost."""

    def __init__(self, matrices: Array) -> None:
        """Reads the upper triangles. SciPy's factorisation would hold the interpreter's lock."""
        self._lower = each_or_nan(np.linalg.cholesky, matrices.swapaxes(1, 2))
        self.logdet = 2 * np.log(np.diagonal(self._lower, axis1=1, axis2=2)).sum(axis=1)

    def _solved(self, vectors: Array, *, transposed: bool) -> Array:
        pairs = zip(self._lower, vectors, strict=True)
        if vectors.shape[1] == 1:  # Several times as quick.
            return np.stack([blas.dtrsv(c.T, v[0], trans=not transposed)[None] for c, v in pairs])
        return np.stack([blas.dtrsm(1.0, c.T, v.T, trans_a=not transposed).T for c, v in pairs])

    def root(self, whitened: Array) -> Array:
        return self._solved(whitened, transposed=True)

    def root_transposed(self, vectors: Array) -> Array:
        return self._solved(vectors, transposed=False)

    def parameters(self) -> Array:
        return BlockFactor(invert_lower(self._lower)[:, None]).parameters()

    def inverse(self) -> Array:
        """The upper triangles of ``H⁻¹``."""
        return np.stack([lapack.dpotri(c.T)[0] for c in self._lower])


def dense_factor(matrices: Array) -> BlockFactor:
    return BlockFactor.of(matrices[:, None])
