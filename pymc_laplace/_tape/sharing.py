"""Shares the work of special functions in a program that is differentiated no further."""

from __future__ import annotations

from collections import Counter
from collections.abc import Sequence

import numpy as np

from .algebra import apply
from .functions import softplus_from_tail, softplus_tail
from .indexing import gather
from .program import ancestry, rebuilt
from .values import STATIC, Builder, Value

GAMMA_FAMILY = frozenset(("GammaLn", "Psi", "TriGamma", "PolyGamma"))
FEWEST_COUNTS = 32  # With fewer, the further calls cost more than they save.
LARGEST_DISTINCT_SHARE = 0.75  # The gather costs about what any more would save.


def _unsigned(value: Value) -> Value:
    return value.args[0] if value.op == "Neg" else value


def _by_shared_tail(builder: Builder, x: Value) -> Value:
    """A binomial likelihood takes the softplus of x and of -x, which differ only by x."""
    tail = apply(builder, "SoftplusTail", _unsigned(x), function=softplus_tail)
    return apply(builder, "SoftplusFromTail", x, tail, function=softplus_from_tail)


def _by_distinct_counts(builder: Builder, value: Value, args: list[Value]) -> Value | None:
    """``f(counts + scalar)``, as in a negative binomial, once for each distinct count."""
    *orders, shifted = args
    if shifted.op != "Add" or any(x.size > 1 for x in orders):
        return None
    counts, scalar = sorted(shifted.args, key=lambda x: x.level)
    if counts.level != STATIC or scalar.size > 1 or counts.size < FEWEST_COUNTS:
        return None
    distinct, places = np.unique(counts.static, return_inverse=True)
    if len(distinct) > LARGEST_DISTINCT_SHARE * counts.size:
        return None
    *orders, scalar = (builder.reshape(x, (1,)) for x in (*orders, scalar))
    few = apply(builder, "Add", builder.constant(distinct), scalar)
    table = apply(builder, value.op, *orders, few, function=value.function)
    return gather(builder, table, builder.constant(places.reshape(value.shape)))


def with_shared_work(builder: Builder, outputs: Sequence[Value]) -> list[Value]:
    """The same outputs."""
    special = [x for x in ancestry(outputs) if x.op == "Softplus" or x.op in GAMMA_FAMILY]
    uses = Counter(_unsigned(x.args[0]) for x in special if x.op == "Softplus")

    def replacement(value: Value, args: list[Value]) -> Value | None:
        if value.op == "Softplus" and uses[_unsigned(value.args[0])] > 1:
            return _by_shared_tail(builder, args[0])
        return _by_distinct_counts(builder, value, args) if value.op in GAMMA_FAMILY else None

    return rebuilt(builder, outputs, replacement) if special else list(outputs)
