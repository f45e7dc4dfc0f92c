"""What a fit has to say about itself, as records. ``_messages`` puts them into words."""

from __future__ import annotations

import dataclasses
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from enum import Enum, IntEnum, auto
from typing import Any


class Severity(IntEnum):
    NOTE = 0  # Worth knowing. The verdict stays "ok".
    ROUTE_FAILURE = 1  # This approximation should not be trusted, but another might be.
    POSTERIOR_FAILURE = 2  # The trouble is the posterior's own, so no other route would help.


class Kind(Enum):
    """What the core can find. The layers above it have kinds of their own."""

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


def route_failure(kind: Enum, labels: Iterable[str] = (), **facts: Any) -> Finding:
    return Finding(kind, Severity.ROUTE_FAILURE, tuple(labels), facts)


def posterior_failure(kind: Enum, labels: Iterable[str] = (), **facts: Any) -> Finding:
    return Finding(kind, Severity.POSTERIOR_FAILURE, tuple(labels), facts)


def failures(findings: Iterable[Finding]) -> list[Finding]:
    """Those that make a result unreliable."""
    return [finding for finding in findings if finding.severity > Severity.NOTE]


def worst_severity(findings: Iterable[Finding]) -> Severity:
    return max((finding.severity for finding in findings), default=Severity.NOTE)
