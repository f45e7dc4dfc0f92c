"""The exact sum over discrete variables that are coupled along a chain, by the forward algorithm.

The elements are put in *stages*, so that each term holds one stage or two that are neighbours. A
stage is one step of a hidden Markov chain, two steps of a chain of second order, or a step with all
that hangs on it. With even stages in one state and odd stages in another, k² slots give every move
between k states. ``_tape/markov.py`` describes the table, and sums it.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from scipy.sparse.csgraph import dijkstra

from ..._core.problem.target import Array
from ..._tape.markov import LOG_SUMS, Paths, PathSum
from .coupling import NONE
from .factors import Factors, only_own_states
from .lookups import as_data
from .states import joint_states
from .sums import FiniteConditional, FiniteSum, stratified_levels


@dataclass(frozen=True)
class Stages:
    """Of the elements, and of the elements of each part: the later stage, if they hold two.

    ``moves`` are the parts that hold two stages anywhere, by position; ``singles`` are the others.
    """

    of_elements: Array
    moves: dict[int, Array]
    singles: dict[int, Array]
    sequences: Array  # Of each stage.
    counts: Array  # The values of each element.

    @property
    def log_states(self) -> Array:
        return np.bincount(self.of_elements, np.log(self.counts))

    @property
    def log_slots(self) -> float:
        return 2 * self.log_states.max()


def _levels(factors: Factors, marks: Array) -> tuple[Array, Array]:
    """Each element's distance along its sequence, counted on from those before, and its sequence.

    The distance is in links from one end, which is the element farthest from an arbitrary one.
    Elements with the same mark stay together.
    """
    coupling, count = factors.coupling(marks), marks.max() + 1
    links, sequences = coupling.links[:count, :count], coupling.groups[:count]

    def distances(sources: Array) -> Array:
        options = {"directed": False, "unweighted": True, "min_only": True}
        return dijkstra(links, indices=sources, **options).astype(int)

    def farthest(distance: Array) -> Array:
        return np.lexsort((distance, sequences))[np.bincount(sequences).cumsum() - 1]

    from_end = distances(farthest(distances(np.unique(sequences, return_index=True)[1])))
    ends = np.cumsum(from_end[farthest(from_end)] + 1) - 1
    return (ends[sequences] - from_end)[marks], sequences[marks]


def _stages(factors: Factors, counts: Array, marks: Array) -> Stages:
    """Each stage takes all the levels that terms reach from the stages before it."""
    levels, sequences = _levels(factors, marks)
    last = levels.max()
    rising, falling = factors.coupling(levels), factors.coupling(last - levels)
    highest = [rising.marks_of(x) for x in factors.arrays]
    lowest = [last - falling.marks_of(x) for x in factors.arrays]
    reach = np.zeros(last + 2, int)  # The last entry takes the elements that have no mark.
    np.maximum.at(reach, np.concatenate(lowest), np.concatenate(highest))
    reach, ends = np.maximum.accumulate(reach).tolist(), [0]
    while ends[-1] < last:
        ends.append(max(ends[-1] + 1, reach[ends[-1]]))
    stages = np.append(np.searchsorted(ends, np.arange(last + 1)), NONE)
    found = Stages(stages[levels], {}, {}, np.empty(len(ends), int), counts)
    found.sequences[found.of_elements] = sequences
    for k, (low, high) in enumerate(zip(lowest, highest, strict=True)):
        (found.moves if (stages[low] != stages[high]).any() else found.singles)[k] = stages[high]
    return found


def find_stages(factors: Factors, counts: Array) -> Stages:
    """Variables of one shape are also tried in step, since distances would run aslant across
    chains that lie side by side."""
    firsts = {block.shape: block.indices for block in reversed(list(factors.layout))}
    in_step = np.concatenate([firsts[block.shape] for block in factors.layout])
    marks = [np.arange(len(counts))]
    if len(firsts) < len(factors.names):
        marks.append(np.unique(in_step, return_inverse=True)[1])
    return min((_stages(factors, counts, x) for x in marks), key=lambda x: round(x.log_slots, 6))


class Chain(FiniteSum):
    """Its groups are the stages. ``low`` is each element's least value."""

    def __init__(self, factors: Factors, low: Array, stages: Stages) -> None:
        super().__init__(factors)
        self.groups, count = stages.of_elements, len(stages.sequences)
        states = np.rint(np.exp(stages.log_states)).astype(int)
        self.values = low + joint_states(self.groups, stages.counts, states.max())
        pairs = np.where(self.groups % 2, self.values, self.values[:, None]).reshape(-1, len(low))
        moves, constants = factors.table(pairs, stages.moves, count)
        singles, more = factors.table(self.values, stages.singles, count)
        self.table = pt.concatenate([moves, only_own_states(singles, states)])
        self.shape = len(pairs) + len(self.values), count
        self.paths = Paths(stages.sequences, self.shape[0])
        log_sums = PathSum(LOG_SUMS)(self.table, as_data(stages.sequences))
        self.term = pt.concatenate([log_sums, *constants, *more])

    def given(self, tables: Array) -> _Smoothed:
        return _Smoothed(self, tables)


class _Smoothed(FiniteConditional):
    def __init__(self, chain: Chain, tables: Array) -> None:
        self._chain, self._tables, self._states = chain, tables, math.isqrt(tables.shape[1])
        log_sums, self._shares = chain.paths.smoothed(tables)
        self._log_sum = log_sums.sum(axis=1)
        self.is_defined = np.isfinite(self._log_sum)

    @property
    def probabilities(self) -> Array:
        return self._shares[:, self._states**2 :]

    def _paths(self, rng: np.random.Generator) -> Array:
        count, _, stages = self._shares.shape
        return self._chain.paths.draw(self._shares, stratified_levels(count, stages, rng))

    def draw(self, rng: np.random.Generator) -> Array:
        return self._chain.values_in(self._paths(rng))

    def trial(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """Uniform over the paths that are possible, so that a missed coupling would show."""
        tables, states = self._tables, self._states
        now = _Smoothed(self._chain, np.where(np.isfinite(tables), 0.0, -np.inf))._paths(rng)
        before, is_odd = np.roll(now, 1, axis=1), np.arange(now.shape[1]) % 2
        moves = np.where(is_odd, before * states + now, now * states + before)
        used = np.take_along_axis(tables, np.stack([moves, states**2 + now], axis=1), axis=1)
        return self._chain.values_in(now), used.sum(axis=(1, 2)) - self._log_sum
