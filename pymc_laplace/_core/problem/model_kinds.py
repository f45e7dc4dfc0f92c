"""What can be found in a model before any fit."""

from __future__ import annotations

from enum import Enum, auto


class ModelKind(Enum):
    # Terms that leave an unknown constant in the evidence.
    FLAT_PRIOR = auto()
    UNNORMALISED_DENSITY = auto()
    POTENTIAL = auto()
    RESTRICTED_SUPPORT = auto()
    # Refusals.
    NO_FREE_VARIABLES = auto()
    EMPTY_VARIABLES = auto()
    DISCRETE_VARIABLES = auto()
    RANDOM_DENSITY = auto()
    START_OUTSIDE_SUPPORT = auto()
    START_NOT_FINITE = auto()
    NO_LIKELIHOOD = auto()
    TOO_MANY_DRAWS = auto()
