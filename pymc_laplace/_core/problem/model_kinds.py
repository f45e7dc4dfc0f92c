"""What can be found in a model before any fit."""

from __future__ import annotations

from enum import Enum, auto


class ModelKind(Enum):
    # Terms that leave an unknown constant in the evidence.
    FLAT_PRIOR = auto()
    UNNORMALISED_DENSITY = auto()
    POTENTIAL = auto()
    RESTRICTED_SUPPORT = auto()
    # What the fit cannot represent.
    POINT_MASS = auto()
    # Slow ways of evaluating the model.
    OP_WITHOUT_RULE = auto()
    CHANGING_SHAPES = auto()
    NO_GRADIENT = auto()
    NO_CURVATURE = auto()
    RULE_DISAGREES = auto()
    REWRITE_DISAGREES = auto()
    GRADIENT_DISAGREES = auto()
    CURVATURE_DISAGREES = auto()
    # Refusals.
    NOT_REPRODUCED = auto()
    WRONG_GRADIENT = auto()
    DENSE_COVARIANCE = auto()
    NO_FREE_VARIABLES = auto()
    EMPTY_VARIABLES = auto()
    RANDOM_DENSITY = auto()
    START_OUTSIDE_SUPPORT = auto()
    START_NOT_FINITE = auto()
    NO_LIKELIHOOD = auto()
    TOO_MANY_DRAWS = auto()
