"""What a fit is asked for."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Request:
    draws: int
    method: str
    tolerance: float
    # Called with the name of the current stage, many times in each.
    progress: Callable[[str], None] = lambda stage: None
    # How far the joint law of the draws may be from the posterior, in total variation, before a
    # cheap repair is tried although every margin is right.
    joint_tolerance: float = 0.1

    @property
    def aim(self) -> float:
        return self.tolerance / 3

    @property
    def adaptive(self) -> bool:
        return self.method == "auto"

    @property
    def budget_scale(self) -> float:
        """How far budgets grow: Monte Carlo needs four times the work for half the error."""
        return float(np.clip((0.03 / self.tolerance) ** 2, 0.5, 64))
