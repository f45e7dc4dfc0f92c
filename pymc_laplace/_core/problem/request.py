"""What a fit is asked for."""

from __future__ import annotations

from dataclasses import dataclass

from ..budget import DEFAULT_TOLERANCE

# "auto" aims this far below the tolerance, since an estimate of the error is itself good only to
# a factor of about two, and 4,000 draws add noise of their own.
SAFETY_FACTOR = 3
# Bounds on the effort, so that a loose tolerance still gets a check, and a tight one an end.
LEAST_EFFORT = 0.5
MOST_EFFORT = 64.0
# How far the joint distribution of the draws may be from the posterior, in total variation, before
# importance sampling is wanted although every margin is right.
JOINT_TOLERANCE = 0.1
# The same when `log_likelihood` is wanted: leave-one-out weights magnify errors of dependence.
TIGHT_JOINT_TOLERANCE = 0.02


@dataclass(frozen=True)
class Request:
    draws: int
    method: str
    tolerance: float
    joint_tolerance: float = JOINT_TOLERANCE

    @property
    def aim(self) -> float:
        return self.tolerance / SAFETY_FACTOR

    @property
    def adaptive(self) -> bool:
        return self.method == "auto"

    @property
    def effort(self) -> float:
        """Relative to the default's. Monte Carlo needs four times the work for half the error."""
        return min(max((DEFAULT_TOLERANCE / self.tolerance) ** 2, LEAST_EFFORT), MOST_EFFORT)
