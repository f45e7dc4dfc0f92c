"""What a fit has to say about itself, as records. ``_messages`` puts them into words."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from enum import Enum, IntEnum, auto
from typing import Any

# The relative error at which a tail area, a predictive density or the evidence is not trusted. It
# is a convention: `tolerance` bounds absolute errors of a CDF, and says nothing of these.
RELATIVE_TOLERANCE = 0.25


class Severity(IntEnum):
    NOTE = 0  # Worth knowing. The verdict stays "ok".
    METHOD_FAILURE = 1  # This approximation should not be trusted, but another might be.
    POSTERIOR_FAILURE = 2  # The trouble is the posterior's own, so no other method would help.


class Kind(Enum):
    """What a fit can find."""

    # The search for the mode.
    FLAT_DIRECTION = auto()
    NEVER_FALLS = auto()
    KEEPS_RISING = auto()
    DERIVATIVES_NOT_FINITE = auto()
    SEARCH_FAILED = auto()
    BARELY_IDENTIFIED = auto()
    ROUGH_MODE = auto()
    METHOD_NEEDS_SMOOTH_MODE = auto()
    # Further modes, and tails.
    SEVERAL_MODES = auto()
    MODES_NOT_COVERED = auto()
    MODES_UNCOUNTED = auto()
    LABEL_SWITCHING = auto()
    MISSED_SUMMIT = auto()
    SHALLOW_TAIL = auto()
    LONG_TAIL = auto()
    LEVEL_TAIL = auto()
    REMOTE_TAIL = auto()
    METHOD_UNDEFINED = auto()
    # Nested fits.
    INNER_SOLVE_FAILED = auto()
    INNER_SOLVES_FAILED = auto()
    NO_OUTER_MODE = auto()
    CHANGING_SPARSITY = auto()
    OUTER_RIDGE = auto()
    LATENT_MODES = auto()
    OUTER_UNRESOLVED = auto()
    # Markov chains.
    CHAINS_USED = auto()
    CHAINS_NOT_MIXED = auto()
    CHAINS_DIVERGED = auto()
    # Limits.
    DENSE_POSTERIOR = auto()
    DENSE_LATENT_BLOCK = auto()
    TOO_MANY_OUTER = auto()
    NO_ANSWER_IN_TIME = auto()
    STOPPED_IN_TIME = auto()
    # The verdict.
    JOINT_ERROR = auto()
    UNCHECKED = auto()
    UNDEFINED_DENSITY = auto()
    NO_POSSIBLE_DRAW = auto()
    OTHER_METHOD_FAILED = auto()
    ABOVE_TOLERANCE = auto()
    MISSING_MOMENT = auto()
    DRAWS_NOT_FINITE = auto()


class ModelKind(Enum):
    """What can be found in a model before any fit."""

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


class DiscreteKind(Enum):
    """What can be found about discrete variables."""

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


class QuestionKind(Enum):
    """What can be found while answering a question put to ``Laplace``."""

    # Why an error is large. These are the causes of other findings.
    FAR_FROM_NORMAL = auto()
    METHOD_UNSUITED = auto()
    EXPANSION_POOR = auto()
    GRID_TOO_COARSE = auto()
    EVIDENCE_FAR_FROM_NORMAL = auto()
    SIMULATED = auto()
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


class ValidationKind(Enum):
    """What cross-validation can find."""

    NOTHING_OBSERVED = auto()
    DOUBTFUL_SCORES = auto()
    REFIT_FAILED = auto()
    STILL_DOUBTFUL = auto()
    FIT_UNRELIABLE = auto()
    OUT_OF_TIME = auto()


@dataclass(frozen=True)
class Finding:
    """``labels`` name the scalars concerned, worst first. ``facts`` are the numbers and settings
    that the message quotes, and ``causes`` the findings that led to this one."""

    kind: Enum
    severity: Severity
    labels: tuple[str, ...] = ()
    facts: Mapping[str, Any] = field(default_factory=dict)
    causes: tuple[Finding, ...] = ()

    def because(self, *causes: Finding) -> Finding:
        return dataclasses.replace(self, causes=causes)


def note(kind: Enum, labels: Iterable[str] = (), **facts: Any) -> Finding:
    return Finding(kind, Severity.NOTE, tuple(labels), facts)


def method_failure(kind: Enum, labels: Iterable[str] = (), **facts: Any) -> Finding:
    return Finding(kind, Severity.METHOD_FAILURE, tuple(labels), facts)


def posterior_failure(kind: Enum, labels: Iterable[str] = (), **facts: Any) -> Finding:
    return Finding(kind, Severity.POSTERIOR_FAILURE, tuple(labels), facts)


def failures(findings: Iterable[Finding]) -> list[Finding]:
    """Those that make a result unreliable."""
    return [finding for finding in findings if finding.severity > Severity.NOTE]


def worst_severity(findings: Iterable[Finding]) -> Severity:
    return max((finding.severity for finding in findings), default=Severity.NOTE)
