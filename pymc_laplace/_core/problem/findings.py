"""What a fit has found."""

from __future__ import annotations

import copy
from dataclasses import dataclass, field


@dataclass(frozen=True)
class Trough:
    """Past a dip in a coordinate's density there is a summit at ``level``, ``drop`` nats down."""

    coordinate: int
    level: float
    drop: float


@dataclass
class Findings:
    """``reasons`` make a result unreliable. ``notes`` do not.

    Importance weights are blind beyond the end of a margin, so the mass that may lie there is kept
    in ``unseen``, and any known summit in ``troughs``. A repair may then account for them.
    """

    reasons: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    unseen: float = 0.0
    troughs: list[Trough] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)  # The reasons that blame the route alone.

    def add_failure(self, message: str) -> None:
        self.reasons.append(message)
        self.failures.append(message)

    def copy(self) -> Findings:
        return copy.deepcopy(self)
