"""Where a draw's factor comes from: interpolation between the nodes, or the nearest node."""

from __future__ import annotations

import numpy as np

from ...budget import (
    CACHED_ELEMENTS,
    INTERPOLATION_BATCH_ELEMENTS,
    INTERPOLATION_SECONDS,
    PASS_SECONDS,
)
from ...chunks import slices
from ...linalg.factor import Factor
from ...linalg.structure import Structure
from ...problem.progress import report_stage
from ...problem.target import Array
from ..design.design import Design
from ..design.interpolation import DROPPED_OF_SHAPES, Interpolant

SMALL_FACTOR = 5000  # Parameters. Up to here interpolation costs too little to avoid.
MOST_KEPT = 10_000_000  # The parameters of all nodes that lend or are interpolated.
MOST_INTERPOLATING_NODES = 400  # For a large factor, where each adds to every draw's cost.
MOST_INTERPOLATION_SECONDS = 5e-4  # For one draw's factor.
# The distortion up to which a borrowed factor will do. Errors of either sign cancel over the draws
# to first order, and leave a variance wrong by under a quarter of this in the worst direction.
SLIGHT_DISTORTION = 0.1
FEW_LENDERS = 64
TRIED_NODES, POWER_STEPS = 6, 5  # Enough to tell a distortion to within a factor of about two.


def distortion(structure: Structure, entries: Array, factor: Factor) -> Array:
    """The square of the largest relative error of any variance, where ``factor`` stands in for
    ``entries``. That error is the extreme eigenvalue of ``Lᵀ H L - I``, here by power iteration."""
    vectors = np.random.default_rng(0).normal(size=(len(entries), structure.dim))
    for _ in range(POWER_STEPS):
        vectors /= np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-300)
        pulled = structure.times(entries, factor.root(vectors[:, None])[:, 0])
        vectors = factor.root_transposed(pulled[:, None])[:, 0] - vectors
    return np.nan_to_num(np.square(vectors).sum(axis=1), nan=np.inf)


def _unscaled_entries(design: Design, nodes: list[int] | slice) -> Array:
    """The Hessians at some nodes, in the coordinates whose factors are borrowed or interpolated."""
    solutions = design.solutions
    scales = design.density.scales(solutions.outer[nodes])
    return design.inner.structure.unscaled(solutions.entries[nodes], scales)


class BorrowedFactors:
    """Each draw takes the factor of the node nearest to it. Many draws then share one."""

    cost = 0.0

    def __init__(self, design: Design) -> None:
        self._design, self._structure = design, design.inner.structure
        places, size = self._place(design.solutions.outer), self._structure.n_parameters
        # A dense triangle is held as a square, in twice the room of its parameters.
        most = min(max(MOST_KEPT // (2 * size), 2), len(places))
        self._factors: dict[int, Factor] = {}
        self.misfit = np.zeros(len(places))
        # Each lender takes a factorisation and batches of its own, so a few are tried first.
        for count in sorted({min(FEW_LENDERS, most), most}):
            self._nodes = places[:count]
            self.misfit[:] = self._typical_distortion(places) if len(places) > 1 else 0
            if self.misfit[0] < SLIGHT_DISTORTION:
                break

    def _typical_distortion(self, places: Array) -> float:
        """At some nodes, each with the factor of the nearest other lender."""
        levels = (np.arange(TRIED_NODES) + 0.5) / TRIED_NODES
        tried = np.searchsorted(np.cumsum(self._design.node_weights), levels)
        squares = np.square(places[tried, None] - self._nodes).sum(axis=2)
        lenders = np.where(squares > 0, squares, np.inf).argmin(axis=1)
        found = [
            distortion(self._structure, _unscaled_entries(self._design, [k]), self.of_node(lender))
            for k, lender in zip(tried, lenders, strict=True)
        ]
        return float(np.median(found))

    def _place(self, outer: Array) -> Array:
        """Not whitened: a factor changes with a scale's logarithm, however well that is known."""
        return self._design.density.transform.from_model(outer)[0]

    def lenders(self, outer: Array) -> Array:
        points, halves = self._place(outer), np.square(self._nodes).sum(axis=1) / 2
        parts = slices(len(points), INTERPOLATION_BATCH_ELEMENTS // len(self._nodes))
        return np.concatenate([(points[r] @ self._nodes.T - halves).argmax(axis=1) for r in parts])

    def of_node(self, node: int) -> Factor:
        if node not in self._factors:
            report_stage("Drawing")
            self._factors[node] = self._structure.factor(_unscaled_entries(self._design, [node]))
        return self._factors[node]

    def batches(self, outer: Array) -> list[Array]:
        """Rows that have the same lender: few enough to stay in cache, unless the factor cannot."""
        lenders, structure = self.lenders(outer), self._structure
        size = max(CACHED_ELEMENTS, 2 * structure.n_parameters) // structure.dim
        groups = (np.flatnonzero(lenders == k) for k in np.unique(lenders))
        return [rows[part] for rows in groups for part in slices(len(rows), max(size, 8))]


class InterpolatedFactors:
    """Each draw gets a factor of its own, from parameters interpolated between leading nodes."""

    def __init__(self, design: Design, count: int) -> None:
        self._structure = structure = design.inner.structure
        nodes = design.nodes.leading(count)
        inner, size = design.inner, 4 * INTERPOLATION_BATCH_ELEMENTS // structure.n_parameters
        parameters = np.empty((count, structure.n_parameters))

        def factorise(rows: slice) -> None:
            report_stage("Drawing")
            parameters[rows] = structure.factor(_unscaled_entries(design, rows)).parameters()

        def left_out_distortion(rows: slice) -> Array:
            errors = nodes.left_out_errors(parameters, rows)
            guessed = structure.from_parameters(parameters[rows] - errors)
            return distortion(structure, _unscaled_entries(design, rows), guessed)

        inner.in_batches(factorise, count, size, inner.cost)
        self._parameters = Interpolant(nodes, parameters, DROPPED_OF_SHAPES)
        self.misfit = np.zeros(count)
        self.cost = self._parameters.cost + PASS_SECONDS * structure.n_parameters
        if structure.n_parameters > SMALL_FACTOR:
            self.misfit = np.concatenate(
                inner.in_batches(left_out_distortion, count, size, inner.cost)
            )
        self.misfit = self.misfit[nodes.nearest(design.nodes.nodes)]

    def batches(self, outer: Array) -> list[Array]:
        """Long enough to spread the cost of reading the interpolant, and of each size of block."""
        fitting = INTERPOLATION_BATCH_ELEMENTS // max(
            self._structure.n_parameters, len(self.misfit)
        )
        size = max(fitting, min(8 * fitting, 64), 16)
        return [np.arange(rows.start, rows.stop) for rows in slices(len(outer), size)]

    def at(self, scores: Array) -> Factor:
        return self._structure.from_parameters(self._parameters(scores))


def choose_factors(design: Design, smooth: bool) -> BorrowedFactors | InterpolatedFactors:
    """Borrowed if that is nearly right and they need not be ``smooth``, or if interpolation
    would cost too much."""
    size, count = design.inner.structure.n_parameters, len(design.nodes.nodes)
    if size <= SMALL_FACTOR and count > 1:
        return InterpolatedFactors(design, count)
    dim = design.density.dim
    count = min(count, MOST_KEPT // size, MOST_INTERPOLATING_NODES)
    terms = min(count, (dim + 2) ** 2)  # About as many as compression leaves.
    is_costly = size * (PASS_SECONDS + INTERPOLATION_SECONDS * terms) > MOST_INTERPOLATION_SECONDS
    if is_costly or count < (dim + 1) * (dim + 2):
        return BorrowedFactors(design)
    if not smooth and (borrowed := BorrowedFactors(design)).misfit[0] < SLIGHT_DISTORTION:
        return borrowed
    return InterpolatedFactors(design, count)
