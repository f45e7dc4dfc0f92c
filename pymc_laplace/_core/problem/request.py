"""What a fit is asked for."""

from __future__ import annotations

import math
from dataclasses import dataclass

from ..budget import budget_scale

# "auto" aims this far below the tolerance, since an estimate of the error is itself good only to
# a factor of about two, and 4,000 draws add noise of their own.
SAFETY_FACTOR = 3
# Above this share of the tolerance, an estimate that passes is still worth a costly repair.
NEARLY_UNRELIABLE = 0.8
# How far the joint distribution of the draws may be from the posterior, in total variation, before
# a cheap repair is tried although every margin is right.
JOINT_TOLERANCE = 0.1
# The same when `log_likelihood` is wanted: leave-one-out weights magnify errors of dependence.
TIGHT_JOINT_TOLERANCE = 0.02
# A joint error alone is repaired only above this effective share, where that is cheap.
CHEAP_SHARE = 0.3


class TooCostly(Exception):
    """Another method should go first. It is no refusal, so nothing remembers it."""


@dataclass(frozen=True)
class Request:
    draws: int
    method: str
    tolerance: float
    joint_tolerance: float = JOINT_TOLERANCE
    # Nominal seconds. A step that is predicted to take more raises ``TooCostly``.
    patience: float = math.inf

    @property
    def aim(self) -> float:
        return self.tolerance / SAFETY_FACTOR

    @property
    def adaptive(self) -> bool:
        return self.method == "auto"

    @property
    def budget_scale(self) -> float:
        return budget_scale(self.tolerance)

    def require_patience(self, seconds: float) -> None:
        if seconds > self.patience:
            raise TooCostly
