"""What cross-validation can find."""

from enum import Enum, auto


class ValidationKind(Enum):
    NOTHING_OBSERVED = auto()
    DOUBTFUL_SCORES = auto()
    REFIT_FAILED = auto()
    STILL_DOUBTFUL = auto()
    FIT_UNRELIABLE = auto()
    OUT_OF_TIME = auto()
