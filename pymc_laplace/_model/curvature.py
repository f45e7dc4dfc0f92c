"""Measures which variables change the curvature of a function in which others."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from .._core.problem.target import Array
from .layout import Layout

STEP = 0.3  # In unconstrained units: long enough to feel a link function, too short to overflow.
LEAST_CHANGE = 1e-7  # Relative to the second difference.
ROUNDING = 1e-12  # Of a sum of many terms, relative.


@dataclass(frozen=True)
class Curvatures:
    layout: Layout
    start: Array
    term: Callable[[str], Callable[[Array], Array]]  # From its name to its values at some points.

    def changers(
        self, term: str, own: Sequence[str], blocks: Sequence[Sequence[str]]
    ) -> set[str] | None:
        """The variables of those ``blocks`` whose move changes ``f(x + r) + f(x - r) - 2 f(x)``,
        where r is a fixed random step in the variables ``own``. None if f is not finite there.

        A log-density is normal in ``own`` if they are not among these, which are then their scales.
        """
        function, rng, dim = self.term(term), np.random.default_rng(0), len(self.start)
        base, move, along = STEP * rng.uniform(0.5, 1, (3, dim)) * rng.choice([-1, 1], (3, dim))
        step, stepped = np.zeros(dim), self.layout.indices(own)
        step[stepped] = along[stepped]

        def second_difference(block: Sequence[str]) -> tuple[float, float]:
            centre, moved = self.start + base, self.layout.indices(block)
            centre[moved] += move[moved]
            values = function(centre + np.outer([1, -1, 0], step))
            return values @ [1, 1, -2], np.abs(values).max()

        first, size = second_difference(())
        found: set[str] = set()
        for block in blocks:
            other, other_size = second_difference(block)
            if not np.isfinite(first + other):
                return None
            if abs(other - first) > LEAST_CHANGE * abs(first) + ROUNDING * max(size, other_size):
                found.update(block)
        return found
