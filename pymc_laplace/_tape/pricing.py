"""The price of one call of an Op without a rule: counted, so that every run finds the same."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

from pytensor.graph.op import HasInnerGraph

from .values import Shape

PERFORM_NANOSECONDS = 20_000  # One point through an Op that wraps a call of NumPy or SciPy.
# Nothing shows what other Ops do, and most wrap a solver. This is a short run of `odeint`.
BLACK_BOX_NANOSECONDS = 500_000
PERFORM_ELEMENT_NANOSECONDS = 10  # Each element of the Op's inputs and outputs.
DECOMPOSITION_NANOSECONDS = 2  # Times order³: between an LU and a Schur decomposition.
LINEAR_ALGEBRA = ("linalg", "_linalg", "nlinalg", "slinalg")
ARRAY_MODULES = ("pytensor.tensor.", "pytensor.scalar.", "pytensor.sparse.", "pymc.distributions.")


def is_black_box(op: Any) -> bool:
    return not type(op).__module__.startswith(ARRAY_MODULES) or isinstance(op, HasInnerGraph)


def price(op: Any, shapes: Sequence[Shape]) -> float:
    """In nanoseconds, from the kind of Op and the ``shapes`` of the arrays that go in and out."""
    work: float = BLACK_BOX_NANOSECONDS if is_black_box(op) else PERFORM_NANOSECONDS
    work += PERFORM_ELEMENT_NANOSECONDS * sum(map(math.prod, shapes))
    if set(type(op).__module__.split(".")).intersection(LINEAR_ALGEBRA):
        cubes = [shape[0] * shape[1] * min(shape) for shape in shapes if len(shape) == 2]
        work += DECOMPOSITION_NANOSECONDS * max(cubes, default=0)
    return work
