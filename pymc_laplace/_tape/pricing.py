"""The price of one call of an Op without a rule: counted, so that every run finds the same."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Sequence
from typing import Any

from .values import Shape

PERFORM_NANOSECONDS = 20_000  # One point through an Op that has no rule.
PERFORM_ELEMENT_NANOSECONDS = 10  # Each element of that Op's inputs.
LINE_NANOSECONDS = 300  # A line of Python, which often calls NumPy on a small array.
DECOMPOSITION_NANOSECONDS = 2  # Times order³: between an LU and a Schur decomposition.
LINEAR_ALGEBRA = ("linalg", "_linalg", "nlinalg", "slinalg")


def _lines_run(call: Callable[[], Any]) -> int:
    """A solver written in Python, or one that calls back into it, shows its work in this count."""
    count = 0

    def counting(frame: Any, event: str, argument: Any) -> Any:
        nonlocal count
        count += 1
        return counting

    previous = sys.gettrace()
    sys.settrace(counting)
    try:
        call()
    finally:
        sys.settrace(previous)
    return count


def price(op: Any, call: Callable[[], Any], shapes: Sequence[Shape]) -> float:
    """In nanoseconds. ``call`` must have run before, and so have nothing to import or cache.

    Work in compiled code shows only through the ``shapes`` of the arrays that go in and out.
    """
    # Rounded to a power of two, so that a few lines more or fewer seldom change any decision.
    lines = 2 ** _lines_run(call).bit_length() * 2 // 3
    work = max(PERFORM_NANOSECONDS, LINE_NANOSECONDS * lines)
    work += PERFORM_ELEMENT_NANOSECONDS * sum(map(math.prod, shapes))
    if set(type(op).__module__.split(".")).intersection(LINEAR_ALGEBRA):
        cubes = [shape[0] * shape[1] * min(shape) for shape in shapes if len(shape) == 2]
        work += DECOMPOSITION_NANOSECONDS * max(cubes, default=0)
    return work
