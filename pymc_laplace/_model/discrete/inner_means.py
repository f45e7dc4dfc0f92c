"""The mean of an expression over discrete states, as a sum and not from draws, so that a rare state
counts for just what it should."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._core.problem.target import Array
from ..outputs import Outputs
from .sums import FiniteSum
from .variables import DiscreteVariables


@dataclass(frozen=True)
class InnerSum:
    """Each element of ``outputs`` depends on one of the ``groups`` of ``part``."""

    variables: DiscreteVariables
    part: FiniteSum
    groups: Array
    outputs: Outputs

    def means(self, joint: Array, f: Callable[[Array], Array]) -> Iterator[Array]:
        """Batches of ``E[f(g) | x]`` at ``joint`` points. ``f`` acts on the elements of g, along
        the last axis, and may add axes in front."""
        variables, part = self.variables, self.part
        width = len(part.values) * (joint.shape[1] + f(np.zeros(self.outputs.shapes[0])).size)
        for rows, conditional in variables.conditionals(part, variables.narrowed(joint), width):
            points = part.at_slots(joint[rows])
            flat = self.outputs.flat(points.reshape(-1, points.shape[2]))
            shares = conditional.probabilities[:, :, self.groups]
            values = f(flat.reshape(*points.shape[:2], -1))
            yield np.where(shares == 0, 0, shares * values).sum(axis=-2)

    def moments(self, joint: Array, centre: Array) -> Array:
        """(elements, 3): mean, sd and skewness. A ``centre`` near the mean limits the rounding."""

        def powers(values: Array) -> Array:
            return np.stack([(values - centre) ** power for power in (1, 2, 3)])

        totals = [batch.sum(axis=1) for batch in self.means(joint, powers)]
        first, second, third = np.sum(totals, axis=0) / len(joint)
        sd = np.sqrt(np.maximum(second - first**2, 0))
        skewness = (third - 3 * first * second + 2 * first**3) / sd**3
        return np.column_stack([centre + first, sd, skewness])


def inner_sum(variables: DiscreteVariables, vector: Any, most_elements: float) -> InnerSum | None:
    """None if the elements of ``vector`` couple the groups, or one point would take more numbers
    than ``most_elements``."""
    outputs = variables.joint.values([vector])
    most_slots = most_elements / (variables.joint.layout.size + outputs.shapes[0][0])
    summing = variables.summing(variables.sources(vector)) if most_slots >= 2 else None
    if summing is None or not (found := summing.groups_of(vector)):
        return None
    # No draw has confirmed a window that was made only for this.
    if len(found[0].values) > most_slots or (summing is not variables and summing.is_cut(found[0])):
        return None
    return InnerSum(summing, *found, outputs)
