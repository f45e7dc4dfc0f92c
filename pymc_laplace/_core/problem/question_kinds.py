"""What can be found while answering a question put to ``Laplace``."""

from __future__ import annotations

from enum import Enum, auto

# The relative error at which a tail area, a predictive density or the evidence is not trusted. It
# is a convention: `tolerance` bounds absolute errors of a CDF, and says nothing of these.
RELATIVE_TOLERANCE = 0.25


class QuestionKind(Enum):
    # Why an error is large. These are the causes of other findings.
    FAR_FROM_NORMAL = auto()
    METHOD_UNSUITED = auto()
    EXPANSION_POOR = auto()
    GRID_TOO_COARSE = auto()
    EVIDENCE_FAR_FROM_NORMAL = auto()
    SIMULATED = auto()
    # The arguments.
    # The point of expansion.
    TOO_LARGE_TO_PROFILE = auto()
    NO_LIKELIHOOD_MAXIMUM = auto()
    NEEDS_SMOOTH_MODE = auto()
    # Marginals.
    CONSTANT = auto()
    REPEATED_VALUES = auto()
    NO_PROFILE = auto()
    INDEFINITE_ALONG_PROFILE = auto()
    RSTAR_NOT_INCREASING = auto()
    MARGINAL_ERROR = auto()
    NO_JOINT_DENSITY = auto()
    JOINT_ERROR = auto()
    # Tail areas.
    TAIL_UNDEFINED = auto()
    TAIL_PARTLY_UNDEFINED = auto()
    TAIL_OUT_OF_REACH = auto()
    TAIL_ERROR = auto()
    SMALL_TAILS_ROUGH = auto()
    # Moments and predictive densities.
    NEEDS_SMOOTH_FUNCTION = auto()
    NEEDS_POSITIVE_FUNCTION = auto()
    MOMENT_UNDEFINED = auto()
    TAILS_TOO_HEAVY = auto()
    NOT_FINITE = auto()
    MOMENT_ERROR = auto()
    PREDICTIVE_UNDEFINED = auto()
    PREDICTIVE_ERROR = auto()
    # The evidence.
    NO_SHUN_MCCULLAGH_TERM = auto()
    EVIDENCE_NOT_COMPARABLE = auto()
    EVIDENCE_ERROR = auto()
    NO_EVIDENCE = auto()
