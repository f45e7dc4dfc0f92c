"""How to compute and store a large Hessian of known sparsity."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from .constants import ConstantBlock
from .dense import Array
from .elimination import Compiled, Elimination, elimination
from .factor import Factor
from .groups import GroupSums
from .ordering import Ordering, independent_blocks
from .pattern import colour, crowded_columns, spread_colours

if TYPE_CHECKING:
    from .compiled import CompiledLayout

CHEAP_FACTOR_SECONDS = 3e-4  # Below this, no other order of elimination is looked for.
DAMPINGS = 10.0 ** np.arange(-3, 7)  # Tried in turn, relative to the diagonal.
PRODUCT_ERROR = 1e-5  # Rounding guard, loose enough for products that come from differences.


class Structure:
    """Holds a negative Hessian as its entries on a pattern, then one weight a constant block, then
    a zero that stands for every entry off the pattern.

    ``directions`` are the few vectors whose products reveal those entries.
    """

    def __init__(
        self,
        pattern: sparse.csr_array,
        constants: Sequence[ConstantBlock],
        sizes: Array | None = None,
    ) -> None:
        """``sizes`` has that of each coordinate's variable, which hints at the largest factor."""
        self.pattern, self.dim, self._constants = pattern, pattern.shape[0], constants
        rows, columns = sparse.tril(pattern).nonzero()
        self._keys = np.sort(rows.astype(np.int64) * self.dim + columns)
        self._rows, self._columns = np.divmod(self._keys, self.dim)
        self._diagonal = np.flatnonzero(self._rows == self._columns)
        self.n_entries = len(self._keys) + len(constants) + 1
        is_crowded = crowded_columns(pattern)
        for block in constants:
            is_crowded[block.members] = False
        self._plan_products(is_crowded)
        self._elimination = plan = self._cheapest_elimination(is_crowded, sizes)
        self.border, self.blocks = plan.ordering.border, plan.ordering.blocks
        self.n_parameters, self.cost, self.lanes = plan.n_parameters, plan.cost, plan.lanes
        self._classes: dict[int, tuple[Array, int]] = {}

    def _plan_products(self, is_crowded: Array) -> None:
        probe, rest = np.empty(self.dim, int), np.flatnonzero(~is_crowded)
        probe[rest] = colour(self.pattern[rest][:, rest])
        probe[is_crowded] = probe[rest].max() + 1 + np.arange(self.dim - len(rest))
        self._n_colours = probe.max() + 1
        self.directions = np.zeros((self._n_colours + len(self._constants), self.dim))
        self.directions[probe, np.arange(self.dim)] = 1
        for k, block in enumerate(self._constants):
            self.directions[self._n_colours + k, block.column] = 1
        rows, columns = self._rows, self._columns
        # A crowded row's entries are read from its own column, by symmetry.
        self._sources = np.where(
            is_crowded[rows], probe[rows] * self.dim + columns, probe[columns] * self.dim + rows
        )

    def _cheapest_elimination(self, is_crowded: Array, sizes: Array | None) -> Elimination:
        """The border is the crowded columns, or all that the largest of crossed factors leaves."""
        members = [block.members for block in self._constants]
        plan = elimination(Ordering(self.pattern, is_crowded), members, self.slots)
        if plan.cost < CHEAP_FACTOR_SECONDS or members:
            return plan
        priorities = [np.zeros(self.dim), *([] if sizes is None else [sizes])]
        on_border = ~max((independent_blocks(self.pattern, x) for x in priorities), key=np.sum)
        crossed = elimination(Ordering(self.pattern, on_border), members, self.slots)
        # Blocks are worth twice the cost of a field, since the series is exact over them.
        return crossed if crossed.cost < plan.cost * (1 + bool(plan.ordering.field.size)) else plan

    def slots(self, rows: Array, columns: Array) -> Array:
        """Where entries are stored. The last slot, a zero, serves those off the pattern."""
        keys = np.maximum(rows, columns).astype(np.int64) * self.dim + np.minimum(rows, columns)
        slots = np.searchsorted(self._keys, keys).clip(max=len(self._keys) - 1)
        return np.where(self._keys[slots] == keys, slots, -1)

    @property
    def has_field(self) -> bool:
        return bool(self._elimination.ordering.field.size or self._constants)

    def entries(self, products: Array) -> Array:
        """The stored form of -h'', from its products with ``directions``."""
        weights = np.zeros((len(products), len(self._constants) + 1))
        colours = slice(self._n_colours)
        for k, block in enumerate(self._constants):
            weights[:, k] = -products[:, self._n_colours + k, block.row]
            sums = self.directions[colours, block.members].sum(axis=1)
            products[:, colours, block.members] += weights[:, k, None, None] * sums[:, None]
        stored = -products.reshape(len(products), -1).take(self._sources, axis=1)
        return np.concatenate([stored, weights], axis=1)

    def partners(self, weights: Array) -> Array:
        """A vector u for each of the ``directions`` v, with ``Σ uᵀ H v = weights · entries``."""
        partners = np.zeros(self.directions.shape)
        partners.put(self._sources, weights[: len(self._sources)])
        return partners

    def explains(self, entries: Array, direction: Array, product: Array) -> bool:
        """Whether one stored matrix gives the true ``product`` of h'' with ``direction``."""
        predicted = self.times(entries[None], direction[None])[0]
        size = self.times(np.abs(entries[None]), np.abs(direction[None]))[0]
        return bool((np.abs(predicted + product) <= PRODUCT_ERROR * size).all())

    @functools.cached_property
    def _row_sums(self) -> GroupSums:
        return GroupSums(np.concatenate([self._rows, self._columns]), self.dim)

    def times(self, entries: Array, vectors: Array) -> Array:
        """``H v`` for each matrix and its vector."""
        stored = entries[:, : len(self._keys)]
        terms = np.hstack([stored * vectors[:, self._columns], stored * vectors[:, self._rows]])
        result = self._row_sums(terms) - self.diagonal(entries) * vectors
        for k, block in enumerate(self._constants):
            total = vectors[:, block.members].sum(axis=1)
            result[:, block.members] += (entries[:, len(self._keys) + k] * total)[:, None]
        return result

    def diagonal(self, entries: Array) -> Array:
        """Without any constant block."""
        return entries[:, self._diagonal]

    def elements(self, entries: Array, rows: Array, columns: Array) -> Array:
        """``H[rows, columns]`` of each matrix, with any constant block."""
        result = entries[:, self.slots(rows, columns)]
        for k, block in enumerate(self._constants):
            inside = np.isin(rows, block.members) & np.isin(columns, block.members)
            result[:, inside] += entries[:, len(self._keys) + k, None]
        return result

    def quadratic_form(self, entries: Array, vectors: Array) -> Array:
        """``vᵀ H v`` for each matrix and its vector."""
        terms = entries[:, : len(self._keys)] * vectors[:, self._rows] * vectors[:, self._columns]
        result = 2 * terms.sum(axis=1) - terms[:, self._diagonal].sum(axis=1)
        for k, block in enumerate(self._constants):
            result += entries[:, len(self._keys) + k] * vectors[:, block.members].sum(axis=1) ** 2
        return result

    def unscaled(self, entries: Array, scales: Array) -> Array:
        """``S⁻¹ H S⁻¹``, for scales that are 1 on any constant block. A lone column means all 1."""
        if scales.shape[1] < self.dim:
            return entries
        entries = entries.copy()
        entries[:, : len(self._keys)] /= scales[:, self._rows] * scales[:, self._columns]
        return entries

    @property
    def in_constant_block(self) -> Array:
        return np.isin(
            np.arange(self.dim), [k for b in self._constants for k in b.members.tolist()]
        )

    def factor(self, entries: Array) -> Factor:
        return self._elimination.factor(entries, entries[:, len(self._keys) :])

    def from_parameters(self, parameters: Array) -> Factor:
        return self._elimination.from_parameters(parameters)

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
        Beyond ``most`` classes in the interior or on the border, others must share as well, and in
        a field those that do are far apart.
        """
        if most not in self._classes:
            interior = self._elimination.ordering.order[: self.dim - len(self.border)]
            if not self.has_field:
                places = [np.tile(np.arange(block.shape[1]), len(block)) for block in self.blocks]
                classes = np.concatenate(places) % most
            elif most < len(interior):  # In the model's own order, neighbours come together.
                by_model, turns = np.unique(interior, return_inverse=True)
                classes = spread_colours(self.pattern[by_model][:, by_model], most)[turns]
            else:
                classes = np.arange(len(interior))
            count = int(classes.max()) + 1
            on_border = count + np.arange(len(self.border)) % most
            self._classes[most] = np.concatenate([classes, on_border]), count
        return self._classes[most]

    def count_classes(self, most: int) -> int:
        interior = self.dim - len(self.border) if self.has_field else self.blocks[-1].shape[1]
        return min(interior, most) + min(len(self.border), most)

    @functools.cached_property
    def _inversion(self) -> tuple[CompiledLayout, Array]:
        layout = Compiled(self._elimination.ordering, self.slots).layout
        return layout, layout.places(self._rows, self._columns)

    def log_determinant_slopes(self, entries: Array) -> Array:
        """The derivative of ``log |H|`` in each stored entry, which is that entry of ``H⁻¹``, twice
        over off the diagonal. H must have no constant block."""
        layout, places = self._inversion
        slopes = np.zeros(entries.shape)
        slopes[:, : len(places)] = 2 * layout.factor(entries).selected_inverse()[:, places]
        slopes[:, self._diagonal] /= 2
        return slopes
