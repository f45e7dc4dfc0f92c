"""What every kind of chain offers, and the parts of Hamiltonian Monte Carlo that they share."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from ..problem.target import Array

TARGET_ACCEPTANCE = 0.8
# A trajectory whose energy has risen by this much has left the integrator's stable range. It is
# stopped there, since it would never be accepted.
DIVERGENT_ENERGY = 100.0
# This share of the chains take a shorter step. In a batch that is free, and it lets them into, and
# out of, the neck of a funnel.
SHORT_SHARE = 0.15
SHORT_STEP = 0.25  # Of the usual one.
STEP_JITTER = 0.25  # In the log of the step, so that no trajectory resonates with a period.


class Kernel(ABC):
    """Chains that each leave the posterior unchanged. They adapt only while warming up."""

    diverged: Array  # For each chain, whether its last transition did.

    @property
    @abstractmethod
    def points(self) -> Array:
        """(chains, dim): where they are now."""

    @abstractmethod
    def warm_up(self, seconds: float, rng: np.random.Generator) -> None:
        """Tunes the moves. It waits no more than these nominal seconds for the chains to settle."""

    @abstractmethod
    def step(self, rng: np.random.Generator) -> None:
        """One transition of every chain."""

    @abstractmethod
    def shorten_step(self) -> None:
        """Halves the integrator's step, and keeps the length of a trajectory."""


def jittered_steps(
    step: Array | float, count: int, rng: np.random.Generator
) -> tuple[Array, Array]:
    """A step for each chain, as a column, and which of them are of the usual length."""
    is_usual = rng.random(count) > SHORT_SHARE
    steps = step * np.exp(rng.uniform(-STEP_JITTER, STEP_JITTER, count))
    return np.where(is_usual, steps, SHORT_STEP * steps)[:, None], is_usual


def acceptance(energy_rise: Array) -> Array:
    """Metropolis's probability, and 0 for a NaN."""
    return np.nan_to_num(np.exp(-np.maximum(energy_rise, 0)))
