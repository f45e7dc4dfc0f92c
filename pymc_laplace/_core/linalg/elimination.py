"""Two ways to the same factor of an ordered matrix: by NumPy's batches, or by compiled kernels."""

from __future__ import annotations

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING

import numpy as np

from ..budget import (
    FACTOR_ENTRY_SECONDS,
    LANES,
    PASS_SECONDS,
    STRUCTURED_FLOP_SECONDS,
    WORTH_COMPILING_SECONDS,
)
from .composite import Bordered, PlusRankOne, SideBySide
from .dense import Array
from .factor import BlockFactor, CholeskyFactor, Factor, dense_factor
from .ordering import LARGEST_SPARSE_BLOCK, Ordering
from .sparse import LARGEST_DENSE_TRIANGLE, SparseFactor

if TYPE_CHECKING:
    from .compiled import CompiledLayout

SPARSE_FLOP = 10  # Nominal costs of QDLDL, in dense operations: for each operation,
SPARSE_CALL = 1e6  # and for each matrix.
LAPACK_SHARE = 0.1  # Of order³: the Cholesky factor of a large border.
SMALLEST_LAPACK_BORDER = 128  # Below this, one call for a batch beats one for each matrix.

Slots = Callable[[Array, Array], Array]  # Where the entries at some rows and columns are stored.


class Elimination(ABC):
    """Factors the stored ``entries``, plus constant blocks with these ``weights``."""

    n_parameters: int
    cost: float  # Nominal seconds to factor one matrix.
    lanes = 1  # So many matrices take hardly longer than one.

    def __init__(self, ordering: Ordering, slots: Slots) -> None:
        self.ordering, self._slots = ordering, slots

    @abstractmethod
    def factor(self, entries: Array, weights: Array) -> Factor: ...

    @abstractmethod
    def from_parameters(self, parameters: Array) -> Factor: ...


class Compiled(Elimination):
    """Of the whole matrix, which must have no constant block. Without ``border``, of the interior,
    whose vectors then follow ``ordering.interior``."""

    lanes = LANES

    def __init__(self, ordering: Ordering, slots: Slots, *, border: bool = True) -> None:
        super().__init__(ordering, slots)
        counts, n_border = ordering.column_counts(), len(ordering.border) * border
        self._kept = np.arange(len(ordering.order)) if border else ordering.interior
        self._n_corner = n_border * (n_border >= SMALLEST_LAPACK_BORDER)
        flops = counts @ counts + LAPACK_SHARE * n_border**3
        entries = counts.sum() + n_border**2 / 2
        self.cost = STRUCTURED_FLOP_SECONDS * flops + 2 * PASS_SECONDS * entries

    @functools.cached_property
    def layout(self) -> CompiledLayout:
        from .compiled import CompiledLayout

        kept, place = self._kept, np.empty(len(self.ordering.order), int)
        place[kept] = np.arange(len(kept))
        return CompiledLayout(
            self.ordering.pattern[kept][:, kept],
            place[self.ordering.order[: len(kept)]],
            self._n_corner,
            lambda rows, columns: self._slots(kept[rows], kept[columns]),
        )

    @functools.cached_property
    def n_parameters(self) -> int:  # type: ignore[override]
        return self.layout.n_sparse + self._n_corner * (self._n_corner + 1) // 2

    def factor(self, entries: Array, weights: Array) -> Factor:
        return self.layout.factor(entries)

    def from_parameters(self, parameters: Array) -> Factor:
        return self.layout.from_parameters(parameters)


class InBatches(Elimination):
    """Of the interior: each size of block in one call, and the field by QDLDL."""

    def __init__(self, ordering: Ordering, slots: Slots) -> None:
        super().__init__(ordering, slots)
        blocks, field, layout = ordering.blocks, ordering.field, ordering.layout
        self._block_slots = [slots(b[:, :, None], b[:, None, :]) for b in blocks]
        self._counts = [block.size * (block.shape[1] + 1) // 2 for block in blocks]
        flops: float = sum(block.size * block.shape[1] ** 2 for block in blocks)
        if layout:
            self._field_slots = slots(*(field[indices] for indices in layout.filled))
            self._counts.append(field.size + layout.fill)
            flops += SPARSE_FLOP * np.square(layout.counts, dtype=float).sum() + SPARSE_CALL
        ends = np.cumsum([*(block.size for block in blocks), field.size]).tolist()
        self._spans = [slice(a, b) for a, b in zip([0, *ends], ends, strict=False) if b > a]
        self.n_parameters = sum(self._counts)
        self.cost = STRUCTURED_FLOP_SECONDS * flops + FACTOR_ENTRY_SECONDS * self.n_parameters

    def _joined(self, parts: Sequence[Factor]) -> Factor:
        return parts[0] if len(parts) == 1 else SideBySide(parts, self._spans)

    def factor(self, entries: Array, weights: Array) -> Factor:
        parts: list[Factor] = [BlockFactor.of(entries.take(s, axis=1)) for s in self._block_slots]
        if layout := self.ordering.layout:
            parts.append(layout.factor(entries.take(self._field_slots, axis=1)))
        return self._joined(parts)

    def from_parameters(self, parameters: Array) -> Factor:
        packed = np.split(parameters, np.cumsum(self._counts)[:-1], axis=1)
        parts: list[Factor] = [
            BlockFactor.from_parameters(numbers, block.shape[1])
            for numbers, block in zip(packed, self.ordering.blocks, strict=False)
        ]
        if layout := self.ordering.layout:
            parts.append(SparseFactor(layout, packed[-1]))
        return self._joined(parts)


class WithBorder(Elimination):
    """Adds blocks of ``constants``, by their members, to an ``interior``, then a dense border."""

    def __init__(self, interior: Elimination, constants: Sequence[Array], slots: Slots) -> None:
        super().__init__(ordering := interior.ordering, slots)
        self._interior, self.lanes, n_border = interior, interior.lanes, len(ordering.border)
        self._order = np.concatenate([ordering.interior, ordering.border])
        self._members = [np.isin(ordering.interior, members).astype(float) for members in constants]
        self._is_large = n_border >= SMALLEST_LAPACK_BORDER
        flops = (len(ordering.interior) + n_border) * n_border**2
        entries = n_border * (len(ordering.interior) + (n_border + 1) / 2)
        self._n_own = len(constants) + int(entries)
        self.cost = interior.cost + STRUCTURED_FLOP_SECONDS * flops + FACTOR_ENTRY_SECONDS * entries

    @property
    def n_parameters(self) -> int:  # type: ignore[override]
        return self._interior.n_parameters + self._n_own

    @functools.cached_property
    def _border_slots(self) -> list[Array]:
        """Against the interior, and against itself."""
        border = self.ordering.border
        return [
            self._slots(border[:, None], columns) for columns in (self.ordering.interior, border)
        ]

    def _with_constants(self, factor: Factor, weights: Array) -> Factor:
        for k, member in enumerate(self._members):
            factor = PlusRankOne(factor, member, weights[:, k])
        return factor

    def factor(self, entries: Array, weights: Array) -> Factor:
        interior = self._with_constants(self._interior.factor(entries, weights), weights)
        coupling, schur = (entries.take(slots, axis=1) for slots in self._border_slots)
        if not schur.size:
            return Bordered(interior, None, coupling, self._order)
        whitened = interior.root_transposed(coupling)
        schur -= whitened @ whitened.swapaxes(1, 2)
        corner = CholeskyFactor(schur) if self._is_large else dense_factor(schur)
        return Bordered(interior, corner, -interior.root(whitened), self._order)

    def from_parameters(self, parameters: Array) -> Factor:
        shape = len(self.ordering.border), len(self.ordering.interior)
        ends = np.cumsum([self._interior.n_parameters, len(self._members), shape[0] * shape[1]])
        inside, log_weights, regression, corner = np.split(parameters, ends, axis=1)
        interior = self._with_constants(self._interior.from_parameters(inside), np.exp(log_weights))
        border = BlockFactor.from_parameters(corner, shape[0]) if shape[0] else None
        return Bordered(interior, border, regression.reshape(len(parameters), *shape), self._order)


def elimination(ordering: Ordering, constants: Sequence[Array], slots: Slots) -> Elimination:
    """Compiled where that pays. LAPACK is as quick on large blocks."""
    plain = WithBorder(InBatches(ordering, slots), constants, slots)
    compiled: Elimination = Compiled(ordering, slots, border=not constants)
    if constants:
        compiled = WithBorder(compiled, constants, slots)
    has_large_blocks = any(block.shape[1] > LARGEST_SPARSE_BLOCK for block in ordering.blocks)
    pays = plain.cost - compiled.cost > WORTH_COMPILING_SECONDS and not has_large_blocks
    return compiled if pays or ordering.field.size > LARGEST_DENSE_TRIANGLE else plain
