"""Finds the structure of the latent Hessian, and the cheapest way to its entries."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import sparse

from ...budget import LOOK_SECONDS, MOST_HESSIAN_ENTRIES, PASS_SECONDS
from ...linalg.constants import constant_blocks, without_constant_blocks
from ...linalg.pattern import find_pattern, unit_vectors
from ...linalg.structure import Structure
from ...problem.memory import Memory
from ...problem.meter import spend
from ...problem.progress import report_stage
from ...problem.target import Array, Assembly, Target

COSTLY_COLOURS_SECONDS = 1e-4  # Products for the colours that take longer are set against assembly.
FEWEST_FOR_CONSTANTS = 100  # Coordinates. A smaller Hessian is cheap even if it is dense.
FEWEST_COLOURS = 6  # With fewer, products are as cheap as assembly.


class Hessian:
    """Gives the negative Hessian of ``target``, in the stored form of ``structure``."""

    def __init__(self, target: Target, structure: Structure) -> None:
        self.target, self.structure = target, structure
        self.width = len(structure.directions) * target.dim  # The elements of one evaluation.
        self.cost = target.cost.hessian(len(structure.directions)) + PASS_SECONDS * self.width

    def __call__(self, points: Array) -> tuple[Array, Array, Array]:
        """The value, the gradient and the entries. The work counted is that of their factor too."""
        spend(len(points) * (self.structure.cost + PASS_SECONDS * self.width))
        return self._evaluate(points)

    def _evaluate(self, points: Array) -> tuple[Array, Array, Array]:
        value, gradient, products = self.target.products(points, self.structure.directions[None])
        return value, gradient, self.structure.entries(products)

    def is_right_at(self, point: Array) -> bool:
        """By a product with a random direction."""
        direction = np.random.default_rng(1).normal(size=self.target.dim)
        product = self.target.products(point, direction[None, None])[2][0, 0]
        return self.structure.explains(self(point)[2][0], direction, product)


class AssembledHessian(Hessian):
    def __init__(self, target: Target, structure: Structure, assembly: Assembly) -> None:
        super().__init__(target, structure)
        self._assembly, left_out = assembly, assembly.left_out
        self._units = unit_vectors(left_out, target.dim)[None]
        slots = [
            structure.slots(assembly.rows, assembly.columns),
            structure.slots(left_out[:, None], np.arange(target.dim)).ravel(),
        ]
        # Each slot's place among the assembled entries, the products and a final zero.
        places = np.concatenate([*slots, [-1]])
        self._sources = np.full(structure.n_entries, len(places) - 1)
        self._sources[places[places >= 0]] = np.flatnonzero(places >= 0)
        self.width = len(places)
        self.cost = assembly.cost + PASS_SECONDS * self.width
        self.cost += target.cost.hessian(len(left_out)) if left_out.size else 0

    def _evaluate(self, points: Array) -> tuple[Array, Array, Array]:
        value, gradient, *parts = self._assembly.evaluate(points)
        if self._units.size:
            parts.append(self.target.products(points, self._units)[2].reshape(len(points), -1))
        entries = -np.hstack([*parts, np.zeros((len(points), 1))]).take(self._sources, axis=1)
        # Products can tell 0 * inf from a true failure.
        broken = np.isnan(entries.sum(axis=1) + gradient.sum(axis=1)) & (value != -np.inf)
        for k in np.flatnonzero(broken):
            value[[k]], gradient[[k]], entries[[k]] = super()._evaluate(points[[k]])
        return value, gradient, entries


def _generic_point(target: Target, point: Array, rng: np.random.Generator) -> Array:
    """One nearby, since entries can vanish by accident at the start or the mode."""
    jitter = rng.uniform(0.5, 1, len(point)) * rng.choice([-1, 1], len(point))
    value = target.value(point[None])[0]
    for scale in (0.1, 1e-3, 1e-6, 1e-9):
        if target.value(nearby := (point + scale * jitter)[None])[0] > value - 100 * (
            abs(value) + 1
        ):
            return nearby
    return point[None]


def _assembled_pattern(target: Target, assembly: Assembly, point: Array) -> sparse.csr_array:
    dim, is_filled = target.dim, assembly.evaluate(point)[2][0] != 0
    found = [(np.arange(dim),) * 2, (assembly.rows[is_filled], assembly.columns[is_filled])]
    if assembly.left_out.size:
        products = target.products(point, unit_vectors(assembly.left_out, dim)[None])[2][0]
        which, rows = np.nonzero(products)
        found.append((rows, assembly.left_out[which]))
    rows, columns = (np.concatenate(indices) for indices in zip(*found, strict=True))
    pattern = sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=(dim, dim))
    return (pattern + pattern.T).astype(bool)


def find_hessian(
    target: Target,
    point: Array,
    spans: Sequence[slice],
    known: sparse.csr_array | None,
    structures: Memory,
) -> Hessian | None:
    """Near ``point``, with any ``known`` entries too. None if it has too many entries."""
    rng, dim = np.random.default_rng(0), target.dim
    nearby = _generic_point(target, point, rng)

    def multiply(directions: Array) -> Array:
        report_stage("Finding the structure")
        return target.products(nearby, directions[None])[2][0]

    def widened(pattern: sparse.csr_array) -> sparse.csr_array:
        return pattern if known is None else pattern + known

    def structure_of(pattern: sparse.csr_array) -> Structure:
        blocks = [np.append(block.members, [block.row, block.column]) for block in constants]
        key = tuple(x.tobytes() for x in (pattern.indptr, pattern.indices, sizes, *blocks))
        return structures.recall(key, lambda: Structure(pattern, constants, sizes))

    def cheapest(structure: Structure, assembly: Assembly | None) -> Hessian:
        plain = Hessian(target, structure)
        if assembly is None:
            return plain
        assembled = AssembledHessian(target, structure, assembly)
        return assembled if assembled.cost < plain.cost and assembled.is_right_at(nearby) else plain

    sizes = np.concatenate([np.full(s.stop - s.start, s.stop - s.start) for s in spans])
    constants = constant_blocks(multiply, dim, spans) if dim > FEWEST_FOR_CONSTANTS else []
    is_costly = not constants and target.cost.hessian(dim) > LOOK_SECONDS
    if is_costly and (assembly := target.assembly()):
        pattern = widened(_assembled_pattern(target, assembly, nearby))
        if pattern.nnz > MOST_HESSIAN_ENTRIES:
            return None
        if (hessian := cheapest(structure_of(pattern), assembly)).is_right_at(nearby):
            return hessian
    remainder = without_constant_blocks(multiply, dim, constants)
    if (pattern := find_pattern(remainder, sizes, rng, MOST_HESSIAN_ENTRIES)) is None:
        return None
    structure = structure_of(widened(pattern))
    colours = len(structure.directions)
    may_pay = colours >= FEWEST_COLOURS and target.cost.hessian(colours) > COSTLY_COLOURS_SECONDS
    is_untried = not (constants or is_costly)
    return cheapest(structure, target.assembly() if may_pay and is_untried else None)
