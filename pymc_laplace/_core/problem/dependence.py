"""Finds which outputs of a function depend on a single group of its inputs."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .target import Array

SEVERAL, NONE = -1, -2
OUTPUT_ROUNDING = 1e-13  # Rounding guards: a change is none if it is this small beside the output,
CHANGE_ROUNDING = 1e-10  # or beside that output's largest change.


def sole_groups(
    function: Callable[[Array], Array], base: Array, other: Array, groups: Array
) -> Array:
    """For each output, the one group that it depends on, or ``SEVERAL``, or ``NONE``.

    Coordinates move from ``base`` to ``other`` by the binary digits of their group's number, so
    the cost grows with the logarithm of the number of groups. Those of group -1 stay put.

    An output of one group changes with exactly one side of each digit, which spells its number.
    The two points must be generic: a dependence that does not show between them is missed.
    """
    digits = np.arange(max(int(groups.max()).bit_length(), 1))[:, None]
    ones = (groups >> digits) & 1 == 1
    moving = np.concatenate([ones, ~ones]) & (groups >= 0)
    outputs = function(np.vstack([base, np.where(moving, other, base)]))
    change = np.abs(outputs[1:] - outputs[0])
    changed = ~(
        change <= OUTPUT_ROUNDING * np.abs(outputs[0]) + CHANGE_ROUNDING * change.max(axis=0)
    )
    by_ones, by_zeros = changed.reshape(2, len(digits), -1)
    sole = np.where((by_ones != by_zeros).all(axis=0), (by_ones << digits).sum(axis=0), SEVERAL)
    return np.where(changed.any(axis=0), sole, NONE)
