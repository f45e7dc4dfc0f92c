"""How to compute, store and factor a large Hessian of known sparsity."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from ..budget import FACTOR_ENTRY_SECONDS, STRUCTURED_FLOP_SECONDS
from .composite import Bordered, PlusRankOne, SideBySide
from .dense import Array
from .factor import BlockFactor, Factor, dense_factor
from .pattern import colour, crowded_columns
from .sparse import SparseFactor, SparseLayout

# Empirical: a component up to this size is factored densely, however sparse.
LARGEST_SPARSE_BLOCK = 48
DAMPINGS = 10.0 ** np.arange(-3, 7)  # Tried in turn, relative to the diagonal.
DENSE_SHARE = 0.25  # Empirical: so is a larger one with this share of its entries filled.
PRODUCT_ERROR = 1e-5  # Rounding guard, loose enough for products that come from differences.
SPARSE_FLOP = 10  # Nominal costs of the sparse factor, in dense operations: for each operation,
SPARSE_COLUMN = 1000  # for each column,
SPARSE_CALL = 1e6  # and for each matrix.


class Structure:
    """Holds a negative Hessian as its entries on a pattern, then one weight a constant block.

    ``directions`` are the few vectors whose products reveal those entries. The interior is factored
    by dense blocks where it splits into small or full ones, and by sparse LDLᵀ otherwise.
    """

    def __init__(self, pattern: sparse.csr_array, constants: Sequence[tuple[slice, int]]) -> None:
        self.pattern, self.dim = pattern, pattern.shape[0]
        on_border = crowded_columns(pattern)
        self._constants = [(span, row) for span, row in constants]
        for span, _ in constants:
            on_border[span] = False
        self.border, interior = np.flatnonzero(on_border), np.flatnonzero(~on_border)
        inside = pattern[interior][:, interior]
        self._plan_products(interior, colour(inside))

        _, component = connected_components(inside, directed=False)
        sizes = np.bincount(component)[component]
        filled = np.bincount(component, np.diff(inside.indptr))[component] / sizes**2
        in_block = (sizes <= LARGEST_SPARSE_BLOCK) | (filled > DENSE_SHARE)
        key = np.where(in_block, sizes, self.dim + 1)
        self._interior = interior[np.lexsort((interior, component, key))]
        self._order = np.concatenate([self._interior, self.border])
        # For each size of block, the coordinates of its blocks, of shape (blocks, size).
        self.blocks: list[Array] = []
        start = 0
        for size in np.unique(sizes[in_block]):
            stop = start + int(np.count_nonzero(key == size))
            self.blocks.append(self._interior[start:stop].reshape(-1, size))
            start = stop
        self._plan_factor(self._interior[start:])

    def _plan_products(self, interior: Array, colours: Array) -> None:
        probe = np.empty(self.dim, int)
        probe[interior], probe[self.border] = (
            colours,
            colours.max() + 1 + np.arange(len(self.border)),
        )
        self._n_colours = probe.max() + 1
        self.directions = np.zeros((self._n_colours + len(self._constants), self.dim))
        self.directions[probe, np.arange(self.dim)] = 1
        for k, (span, _) in enumerate(self._constants):
            self.directions[self._n_colours + k, span.start] = 1
        rows, columns = sparse.tril(self.pattern).nonzero()
        self._keys = np.sort(rows.astype(np.int64) * self.dim + columns)
        rows, columns = np.divmod(self._keys, self.dim)
        # A border row is full, so its entries are read from its own column, by symmetry.
        flipped = np.isin(rows, self.border)
        self._sources = np.where(
            flipped, probe[rows] * self.dim + columns, probe[columns] * self.dim + rows
        )
        self._rows, self._columns = rows, columns
        self._diagonal = np.flatnonzero(rows == columns)

    def _slots(self, rows: Array, columns: Array) -> Array:
        """Where entries are stored. The last slot, a zero, serves those off the pattern."""
        keys = np.maximum(rows, columns).astype(np.int64) * self.dim + np.minimum(rows, columns)
        slots = np.searchsorted(self._keys, keys).clip(max=len(self._keys) - 1)
        return np.where(self._keys[slots] == keys, slots, -1)

    def _plan_factor(self, field: Array) -> None:
        self._block_slots = [self._slots(b[:, :, None], b[:, None, :]) for b in self.blocks]
        self._coupling_slots = self._slots(self.border[:, None], self._interior)
        self._border_slots = self._slots(self.border[:, None], self.border)
        widths = [block.size for block in self.blocks]
        self._counts = [block.size * (block.shape[1] + 1) // 2 for block in self.blocks]
        flops = sum(block.size * block.shape[1] ** 2 for block in self.blocks)
        self._field: SparseLayout | None = None
        if field.size:
            upper = sparse.triu(self.pattern[field][:, field], format="csc")
            upper.sort_indices()
            self._field = SparseLayout(upper)
            columns = np.repeat(field, np.diff(upper.indptr))
            self._field_slots = self._slots(field[upper.indices], columns)
            widths.append(field.size)
            self._counts.append(field.size + self._field.fill)
            flops += SPARSE_FLOP * self._field.flops + SPARSE_COLUMN * field.size + SPARSE_CALL
        ends = np.cumsum(widths).tolist()
        self._spans = [slice(a, b) for a, b in zip([0, *ends], ends, strict=False)]
        n_border = len(self.border)
        self.n_parameters = (
            sum(self._counts) + len(self._constants) + n_border * len(self._interior)
        )
        self.n_parameters += n_border * (n_border + 1) // 2
        # Nominal seconds to factor one matrix.
        flops += self.dim * n_border**2
        self.cost = STRUCTURED_FLOP_SECONDS * flops + FACTOR_ENTRY_SECONDS * self.n_parameters

    @property
    def has_field(self) -> bool:
        return self._field is not None or bool(self._constants)

    def entries(self, products: Array) -> Array:
        """The stored form of -h'', from its products with ``directions``."""
        weights = np.zeros((len(products), len(self._constants) + 1))
        for k, (span, row) in enumerate(self._constants):
            weights[:, k] = -products[:, self._n_colours + k, row]
            sums = self.directions[: self._n_colours, span].sum(axis=1)
            products[:, : self._n_colours, span] += weights[:, k, None, None] * sums[:, None]
        stored = -products.reshape(len(products), -1).take(self._sources, axis=1)
        return np.concatenate([stored, weights], axis=1)

    def explains(self, entries: Array, direction: Array, product: Array) -> bool:
        """Whether one stored matrix gives the true ``product`` of h'' with ``direction``."""
        stored = entries[: len(self._keys)]
        lower = sparse.csr_array((stored, (self._rows, self._columns)), shape=self.pattern.shape)
        matrix = lower + sparse.tril(lower, -1).T
        predicted, size = matrix @ direction, abs(matrix) @ np.abs(direction)
        for k, (span, _) in enumerate(self._constants):
            predicted[span] += entries[len(stored) + k] * direction[span].sum()
            size[span] += abs(entries[len(stored) + k]) * np.abs(direction[span]).sum()
        return bool((np.abs(predicted + product) <= PRODUCT_ERROR * size).all())

    def diagonal(self, entries: Array) -> Array:
        """Without any constant block."""
        return entries[:, self._diagonal]

    def quadratic_form(self, entries: Array, vectors: Array) -> Array:
        """``vᵀ H v`` for each matrix and its vector."""
        terms = entries[:, : len(self._keys)] * vectors[:, self._rows] * vectors[:, self._columns]
        result = 2 * terms.sum(axis=1) - terms[:, self._diagonal].sum(axis=1)
        for k, (span, _) in enumerate(self._constants):
            result += entries[:, len(self._keys) + k] * vectors[:, span].sum(axis=1) ** 2
        return result

    def _interior_factor(self, parts: list[Factor], weights: Array) -> Factor:
        factor = parts[0] if len(parts) == 1 else SideBySide(parts, self._spans)
        for k, (span, _) in enumerate(self._constants):
            member = (self._interior >= span.start) & (self._interior < span.stop)
            factor = PlusRankOne(factor, member.astype(float), weights[:, k])
        return factor

    def factor(self, entries: Array) -> Factor:
        parts: list[Factor] = [BlockFactor.of(entries.take(s, axis=1)) for s in self._block_slots]
        if self._field:
            parts.append(self._field.factor(entries.take(self._field_slots, axis=1)))
        interior = self._interior_factor(parts, entries[:, len(self._keys) :])
        coupling = entries.take(self._coupling_slots, axis=1)
        if not self.border.size:
            return Bordered(interior, None, coupling, self._order)
        whitened = interior.root_transposed(coupling)
        schur = entries.take(self._border_slots, axis=1) - whitened @ whitened.swapaxes(1, 2)
        return Bordered(interior, dense_factor(schur), -interior.root(whitened), self._order)

    def from_parameters(self, parameters: Array) -> Factor:
        n_border, n_interior = self._coupling_slots.shape
        counts = [*self._counts, len(self._constants), n_border * n_interior]
        *packed, log_weights, regression, border = np.split(parameters, np.cumsum(counts), axis=1)
        parts: list[Factor] = [
            BlockFactor.from_parameters(numbers, block.shape[1])
            for numbers, block in zip(packed, self.blocks, strict=False)
        ]
        if self._field:
            parts.append(SparseFactor(self._field, packed[-1]))
        return Bordered(
            self._interior_factor(parts, np.exp(log_weights)),
            BlockFactor.from_parameters(border, n_border) if n_border else None,
            regression.reshape(len(parameters), n_border, n_interior),
            self._order,
        )

    def ascent(self, entries: Array, gradient: Array) -> Array:
        """Levenberg-Marquardt steps, for matrices that are not positive definite.

        Each solves ``(H̃ + λ D) s = g`` (Marquardt 1963), where D is the absolute diagonal and
        H̃ is H with D for its diagonal. λ is the first of ``DAMPINGS`` that makes it definite,
        at one factor a try; failing all, ``s = D⁻¹ g``.
        """
        diagonal = np.abs(self.diagonal(entries))
        diagonal[diagonal == 0] = 1
        steps, todo = gradient / diagonal, np.arange(len(entries))
        for damping in DAMPINGS:
            damped = entries[todo]
            damped[:, self._diagonal] = (1 + damping) * diagonal[todo]
            factor = self.factor(damped)
            definite = np.isfinite(factor.logdet)
            steps[todo[definite]] = factor.solve(gradient[todo, None])[definite, 0]
            todo = todo[~definite]
            if not todo.size:
                break
        return steps

    def probe_classes(self, most: int) -> tuple[Array, int]:
        """A class for each whitened coordinate, and how many of the classes are interior.

        Coordinates of different blocks never interact, so they can share a class at no loss.
        Beyond ``most`` classes in the interior or on the border, others must share as well.
        """
        places = [np.tile(np.arange(block.shape[1]), len(block)) for block in self.blocks]
        if self._field:
            places.append(self._field.order)
        if self._constants:
            places = [np.arange(len(self._interior))]
        interior = np.concatenate(places) % most
        count = int(interior.max()) + 1
        return np.concatenate([interior, count + np.arange(len(self.border)) % most]), count
