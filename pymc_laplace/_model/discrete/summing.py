"""Chooses the way with fewer slots to sum some discrete variables, or refuses a costly one."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from ..._core.problem.errors import NoAnswerError
from ..._core.problem.findings import DiscreteKind, posterior_failure
from ..._core.problem.target import Array
from ..._core.problem.text import listing
from .chains import Chain, Stages, find_stages
from .coupling import NONE
from .enumeration import Enumeration
from .factors import Factors
from .states import FEW_SLOTS, Grouping, fewest_slots
from .sums import MOST_SLOTS, MOST_SUMMED_TERMS, FiniteSum
from .support import Support

ROUNDING = 1e-9  # Of the logarithm of a count.


def _size(factors: Factors, which: Sequence[int]) -> int:
    return max(sum(factors.sizes[k] for k in which if not factors.parts[k].is_condition), 1)


def _log_work(factors: Factors, way: Grouping | Stages) -> float:
    """Of the terms in one evaluation. Infinite if the slots are too many."""
    if way.log_slots > math.log(MOST_SLOTS) + ROUNDING:
        return math.inf
    if isinstance(way, Grouping):
        return way.log_slots + math.log(_size(factors, range(len(factors.parts))))
    states = math.exp(way.log_slots / 2)
    moves, singles = (_size(factors, list(parts)) for parts in (way.moves, way.singles))
    return math.log(states**2 * max(moves, len(way.sequences)) + states * singles)


def too_coupled(factors: Factors, members: Array) -> NoAnswerError:
    """``members`` are elements that depend on one another."""
    marks, names = np.full(factors.layout.size, NONE), factors.layout.names_at(members)
    marks[members] = members
    joining = (x.name for x in factors.parts if factors.coupling(marks, [x.array]).links.nnz)
    terms = list(dict.fromkeys(joining))
    return NoAnswerError(
        posterior_failure(DiscreteKind.COUPLED, names, terms=listing(terms), count=len(members))
    )


def _refusal(factors: Factors, grouping: Grouping, stages: Stages | None) -> NoAnswerError:
    outer = grouping.outer[grouping.groups]
    members = np.flatnonzero(outer == np.bincount(outer, np.log(grouping.counts)).argmax())
    names, log_slots = factors.layout.names_at(members), grouping.log_slots
    if len(members) > len(names) and log_slots > math.log(MOST_SLOTS):
        if stages is None or np.bincount(stages.of_elements).max() > len(names):
            return too_coupled(factors, members)
        log_slots = stages.log_slots
    facts = {
        "states": round(math.exp(log_slots)),
        "size": _size(factors, range(len(factors.parts))),
        "most_states": MOST_SLOTS,
        "most_terms": MOST_SUMMED_TERMS,
    }
    return NoAnswerError(posterior_failure(DiscreteKind.TOO_MANY_STATES, names, **facts))


def finite_sum(factors: Factors, supports: Sequence[Support]) -> FiniteSum:
    low = np.concatenate([support.low for support in supports])
    counts = (np.concatenate([support.high for support in supports]) - low + 1).astype(int)
    grouping, stages = fewest_slots(factors, counts), None
    if grouping.log_slots > math.log(FEW_SLOTS) and np.bincount(grouping.groups).max() > 2:
        stages = find_stages(factors, counts)
    way = stages if stages and stages.log_slots < grouping.log_slots - ROUNDING else grouping
    if _log_work(factors, way) > math.log(MOST_SUMMED_TERMS) + ROUNDING:
        raise _refusal(factors, grouping, stages)
    summed = Chain(factors, low, way) if isinstance(way, Stages) else Enumeration(factors, low, way)
    for support in supports:
        if support.parents:
            support.confirm(summed.at_slots(factors.joint.start[None])[0])
    return summed
