"""What can be found by reading a model, without evaluating it."""

from __future__ import annotations

from enum import Enum, auto


class ModelKind(Enum):
    # Terms that leave an unknown constant in the evidence.
    FLAT_PRIOR = auto()
    UNNORMALISED_DENSITY = auto()
    POTENTIAL = auto()
    RESTRICTED_SUPPORT = auto()
