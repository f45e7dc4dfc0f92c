"""The order in which a sparse matrix is factored: blocks, a sparse field, then a dense border."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..budget import FACTOR_ENTRY_SECONDS, STRUCTURED_FLOP_SECONDS
from .composite import Bordered, PlusRankOne, SideBySide
from .crossed import CholeskyFactor, SparseCoupling, SparselyBordered
from .dense import Array
from .factor import BlockFactor, Factor, dense_factor
from .sparse import SparseFactor, SparseLayout

# Empirical: a component up to this size is factored densely, however sparse.
LARGEST_SPARSE_BLOCK = 48
DENSE_SHARE = 0.25  # Empirical: so is a larger one with this share of its entries filled.
SPARSE_FLOP = 10  # Nominal costs of the sparse factor, in dense operations: for each operation,
SPARSE_COLUMN = 1000  # for each column,
SPARSE_CALL = 1e6  # and for each matrix.
SPARSE_PRODUCT = 40  # The same for one term of a product of two sparse matrices.
LAPACK_SHARE = 0.1  # Of order³: the Cholesky factor of a large border.
SMALLEST_LAPACK_BORDER = 64  # Below this, one call for a batch beats one for each matrix.

Slots = Callable[[Array, Array], Array]  # Where the entries at some rows and columns are stored.


def sparse_border_flops(couplings: Array, n_border: int) -> float:
    """With a sparse coupling, of which each interior row has this many entries."""
    products = np.square(couplings.astype(float)).sum()
    return SPARSE_PRODUCT * (products + n_border**2) + LAPACK_SHARE * n_border**3 + 4 * SPARSE_CALL


class Elimination:
    """The interior is factored by dense blocks where it splits into small or full ones, and by
    sparse LDLᵀ otherwise. Each of ``constants`` holds the members of a constant block."""

    def __init__(
        self, pattern: sparse.csr_array, on_border: Array, constants: Sequence[Array], slots: Slots
    ) -> None:
        self.border, interior = np.flatnonzero(on_border), np.flatnonzero(~on_border)
        inside = pattern[interior][:, interior]
        _, component = connected_components(inside, directed=False)
        sizes = np.bincount(component)[component]
        filled = np.bincount(component, np.diff(inside.indptr))[component] / sizes**2
        in_block = (sizes <= LARGEST_SPARSE_BLOCK) | (filled > DENSE_SHARE)
        key = np.where(in_block, sizes, len(on_border) + 1)
        self.interior = interior[np.lexsort((interior, component, key))]
        self._order = np.concatenate([self.interior, self.border])
        self._members = [np.isin(self.interior, members).astype(float) for members in constants]
        # For each size of block, the coordinates of its blocks, of shape (blocks, size).
        self.blocks: list[Array] = []
        start = 0
        for size in np.unique(sizes[in_block]):
            stop = start + int(np.count_nonzero(key == size))
            self.blocks.append(self.interior[start:stop].reshape(-1, size))
            start = stop
        flops = self._plan_interior(pattern, self.interior[start:], slots)
        flops += self._plan_border(pattern, slots)
        n_border = len(self.border)
        self._counts += [len(constants), self._coupling_slots.size]
        self.n_parameters = sum(self._counts) + n_border * (n_border + 1) // 2
        # Nominal seconds to factor one matrix.
        self.cost = STRUCTURED_FLOP_SECONDS * flops + FACTOR_ENTRY_SECONDS * self.n_parameters

    def _plan_interior(self, pattern: sparse.csr_array, field: Array, slots: Slots) -> float:
        self._block_slots = [slots(b[:, :, None], b[:, None, :]) for b in self.blocks]
        widths = [block.size for block in self.blocks]
        self._counts = [block.size * (block.shape[1] + 1) // 2 for block in self.blocks]
        flops: float = sum(block.size * block.shape[1] ** 2 for block in self.blocks)
        self.field: SparseLayout | None = None
        if field.size:
            upper = sparse.triu(pattern[field][:, field], format="csc")
            upper.sort_indices()
            self.field = SparseLayout(upper)
            columns = np.repeat(field, np.diff(upper.indptr))
            self._field_slots = slots(field[upper.indices], columns)
            widths.append(field.size)
            self._counts.append(field.size + self.field.fill)
            flops += SPARSE_FLOP * self.field.flops + SPARSE_COLUMN * field.size + SPARSE_CALL
        ends = np.cumsum(widths).tolist()
        self._spans = [slice(a, b) for a, b in zip([0, *ends], ends, strict=False)]
        return flops

    def _plan_border(self, pattern: sparse.csr_array, slots: Slots) -> float:
        n_border = len(self.border)
        self._border_slots = slots(self.border[:, None], self.border)
        self._coupling: SparseCoupling | None = None
        share = LAPACK_SHARE if n_border >= SMALLEST_LAPACK_BORDER else 1.0
        flops = (len(self.interior) + share * n_border) * n_border**2
        if n_border >= SMALLEST_LAPACK_BORDER and not (self.field or self._members):
            coupling = pattern[self.interior][:, self.border]
            counts = np.diff(coupling.indptr)
            if (fewer := sparse_border_flops(counts, n_border)) < flops:
                self._coupling = SparseCoupling(coupling, [block.shape for block in self.blocks])
                rows = np.repeat(self.interior, counts)
                self._coupling_slots = slots(rows, self.border[self._coupling.pattern.indices])
                return fewer
        self._coupling_slots = slots(self.border[:, None], self.interior)
        return flops

    def _interior_factor(self, parts: Sequence[Factor], weights: Array) -> Factor:
        factor = parts[0] if len(parts) == 1 else SideBySide(parts, self._spans)
        for k, member in enumerate(self._members):
            factor = PlusRankOne(factor, member, weights[:, k])
        return factor

    def factor(self, entries: Array, weights: Array) -> Factor:
        """``weights`` are those of the constant blocks."""
        blocks = [BlockFactor.of(entries.take(slots, axis=1)) for slots in self._block_slots]
        field = [self.field.factor(entries.take(self._field_slots, axis=1))] if self.field else []
        interior = self._interior_factor([*blocks, *field], weights)
        coupling = entries.take(self._coupling_slots, axis=1)
        if not self.border.size:
            return Bordered(interior, None, coupling, self._order)
        schur = entries.take(self._border_slots, axis=1)
        if self._coupling:
            self._coupling.subtract_explained(schur, blocks, coupling)
            border = CholeskyFactor(schur)
            return SparselyBordered(interior, border, self._coupling, coupling, self._order)
        whitened = interior.root_transposed(coupling)
        schur -= whitened @ whitened.swapaxes(1, 2)
        is_large = len(self.border) >= SMALLEST_LAPACK_BORDER
        corner = CholeskyFactor(schur) if is_large else dense_factor(schur)
        return Bordered(interior, corner, -interior.root(whitened), self._order)

    def from_parameters(self, parameters: Array) -> Factor:
        n_border = len(self.border)
        *packed, log_weights, coupling, corner = np.split(parameters, np.cumsum(self._counts), 1)
        parts: list[Factor] = [
            BlockFactor.from_parameters(numbers, block.shape[1])
            for numbers, block in zip(packed, self.blocks, strict=False)
        ]
        if self.field:
            parts.append(SparseFactor(self.field, packed[-1]))
        interior = self._interior_factor(parts, np.exp(log_weights))
        border = BlockFactor.from_parameters(corner, n_border) if n_border else None
        if self._coupling and border:
            return SparselyBordered(interior, border, self._coupling, coupling, self._order)
        regression = coupling.reshape(len(parameters), n_border, len(self.interior))
        return Bordered(interior, border, regression, self._order)
