"""What the search needs of a mode."""

from __future__ import annotations

from collections.abc import Callable
from typing import Protocol, TypeVar

import numpy as np

from ..problem.target import Array


class Peak(Protocol):
    """A mode with its normal approximation. Points are whole, even where part is integrated out."""

    @property
    def point(self) -> Array: ...

    @property
    def sd(self) -> Array:
        """A rough scale for each coordinate."""

    @property
    def value(self) -> float:
        """The log-density that the search climbs."""

    @property
    def log_mass(self) -> float: ...

    def distance(self, points: Array) -> Array:
        """In sds."""

    def stepper(self, free: Array) -> Callable[[Array], Array]:
        """From gradients to steps in the ``free`` coordinates, by the curvature at the mode."""

    def draw(self, count: int, rng: np.random.Generator) -> Array: ...


AnyPeak = TypeVar("AnyPeak", bound=Peak)
