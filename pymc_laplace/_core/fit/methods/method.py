"""The one interface through which the schedule sees a method."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from ...modes.known import Modes
from ...problem.posterior import Posterior
from ...problem.request import Request
from ..analysis import Analysis
from ..assessed import Assessed
from ..candidates import Candidates
from ..estimate import Estimate


@dataclass(frozen=True)
class Problem:
    analysis: Analysis
    posterior: Posterior
    request: Request
    # Runs a whole schedule, for a method that breaks the problem into others.
    solve: Callable[[Problem, np.random.Generator], Estimate]


class Method(ABC):
    name: ClassVar[str]
    goes_first = False  # Whether all others wait while it applies.

    def __init__(self, problem: Problem, candidates: Candidates, rng: np.random.Generator) -> None:
        self.problem, self.candidates, self.rng = problem, candidates, rng
        self.analysis, self.posterior = problem.analysis, problem.posterior
        self.request = problem.request
        self.modes: Modes[Any] | None = None  # Those for which its own error accounts.
        self.has_trend = False  # Whether its price now rests on how its error has fallen.

    @abstractmethod
    def price(self, goal: float) -> float:
        """The nominal seconds that it expects to need, from its last step to an error of ``goal``.

        Infinite while it does not apply, and once it has nothing to add.
        """

    @abstractmethod
    def steps(self) -> Iterator[Assessed | None]:
        """Ever better answers. None ends a step that has only revised the price.

        Raises ``NoAnswerError`` if it fails.
        """

    def work_left(self, spent: float) -> float:
        """What it expects to need still, in a step that has overrun its price."""
        return spent

    def unfinished(self) -> Assessed | None:
        """Whatever it has to show for a step that was stopped."""
        return None
