"""Sorts outer modes into groups, each of which one design can cover."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum

import numpy as np

from ..formulas.profile import SAFE_DEPTH
from ..modes.restarts import FRACTIONS
from ..modes.search import Mode
from ..modes.survey import joined_above, several_modes
from ..problem.errors import NoAnswerError
from ..problem.findings import Finding, Severity
from ..problem.posterior import JointDensity
from ..problem.target import Array
from ..weights import normalised
from .other_modes import mirror_images
from .outer import CRUDE, EXACT, OuterDensity
from .restarts import OuterMode, heights, outer_modes, solve_from

# A design follows a tail until it is SAFE_DEPTH down, so a deeper valley keeps two of them apart.
PARTING_VALLEY = SAFE_DEPTH
VALLEY_STEPS = 25


def _valley(first: OuterMode, second: OuterMode, *, on_one_branch: bool) -> float:
    """How far the density falls below the lower mode, on the line between the two."""
    density = first.density
    line = first.point + FRACTIONS[:, None] * (second.point - first.point)
    if on_one_branch:
        values = heights(density, solve_from(density, line, CRUDE, VALLEY_STEPS))
        return float(min(first.mode.value, second.mode.value) - values.min())
    values = density.inner.posterior.target.value(np.vstack([first.point, second.point, line]))
    return float(np.nan_to_num(values[:2].min() - values[2:].min(), nan=np.inf))


@dataclass(frozen=True)
class OuterModes:
    """``groups`` index ``all``. ``unseen`` is the share of the mass that the search may lack."""

    all: list[OuterMode]
    groups: list[Array]
    unseen: float

    @classmethod
    def of(cls, density: OuterDensity) -> OuterModes:
        """Latent modes that only a shallow valley parts are left to the check of the inner step."""
        images = functools.partial(mirror_images, density.inner.posterior)
        found, unseen = outer_modes(density, images)
        depths, kept = np.zeros((len(found), len(found))), np.ones(len(found), bool)
        for i, j in itertools.combinations(range(len(found)), 2):
            on_one_branch = found[i].shares_branch(found[j].centre)
            depths[i, j] = depths[j, i] = _valley(found[i], found[j], on_one_branch=on_one_branch)
            kept[j] &= on_one_branch or depths[i, j] >= PARTING_VALLEY
        groups = joined_above(depths[np.ix_(kept, kept)], PARTING_VALLEY)
        return cls(list(itertools.compress(found, kept)), groups, unseen)

    @property
    def shares(self) -> Array:
        return normalised(np.array([found.mode.log_mass for found in self.all]))

    @property
    def points(self) -> Array:
        return np.array([found.point for found in self.all])

    def posterior_of(self, group: int) -> JointDensity:
        """The density, started at the group's main mode and told of the others."""
        main, *nearby = self.points[self.groups[group]]
        posterior = self.all[0].density.inner.posterior
        return dataclasses.replace(posterior, start=main, nearby_modes=nearby)

    def finding(self, labels: Sequence[str], kind: Enum, severity: Severity) -> Finding:
        return several_modes(self.points, self.all[0].sd, self.shares, labels, kind, severity)


def nearby_outer_modes(density: OuterDensity) -> list[Mode]:
    """The modes of this density at its posterior's ``nearby_modes``."""
    modes = []
    for point in density.inner.posterior.nearby_modes:
        start = solve_from(density, point[None], EXACT, 100)
        if np.isnan(start.log_density[0]):
            raise NoAnswerError(density.inner.failure(start.outer[0], start.modes[0]))
        found = OuterMode.climbed_from(density, start)
        density.remember(found.centre)
        modes.append(found.mode)
    return modes
