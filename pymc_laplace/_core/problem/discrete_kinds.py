"""What can be found about discrete variables."""

from __future__ import annotations

from enum import Enum, auto


class DiscreteKind(Enum):
    # Refusals of a model.
    MOVING_BOUNDS = auto()
    COUPLED = auto()
    TOO_MANY_STATES = auto()
    CHANGES_SHAPE = auto()
    UNDEFINED_STATE = auto()
    SUM_NOT_CONFIRMED = auto()
    # Reasons to do the work again, with other choices.
    CANNOT_DRAW = auto()
    MASS_LEFT_OUT = auto()
    INTEGRATED_OUT = auto()
    # The verdict.
    NO_POSSIBLE_VALUE = auto()
    FEW_DRAWS = auto()
    # Questions.
    PRIOR_INSIDE_SUM = auto()
    NEEDS_CONTINUOUS = auto()
    NO_DENSITY = auto()
    AVERAGE_ERROR = auto()
    PROBABILITY_ERROR = auto()
    NEVER_SEEN = auto()
