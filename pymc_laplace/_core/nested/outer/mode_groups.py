"""Sorts outer modes into groups, each of which one design can cover."""

from __future__ import annotations

import dataclasses
import functools
import itertools
from collections.abc import Sequence
from dataclasses import dataclass
from enum import Enum

import numpy as np

from ...formulas.profile import SAFE_DEPTH
from ...modes.restarts import FRACTIONS
from ...modes.search import Mode
from ...modes.survey import joined_above, several_modes
from ...problem.errors import NoAnswerError
from ...problem.findings import Finding, Kind, Severity, route_failure
from ...problem.posterior import JointDensity
from ...problem.target import Array
from ...weights import normalised
from .density import CRUDE, EXACT, OuterDensity
from .latent_modes import NEGLIGIBLE_DROP, mirror_images
from .restarts import OuterMode, heights, outer_modes, solve_from

# A design follows a tail until it is SAFE_DEPTH down, so a deeper valley keeps two of them apart.
PARTING_VALLEY = SAFE_DEPTH
# Nats. Normal densities that meet so far down overlap in about a thousandth of their mass.
PARTING_LATENT_VALLEY = 5
MOVED_SDS = 3  # A latent coordinate that differs by more between two modes tells them apart.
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
    """``groups`` index ``all``. ``unseen`` is the share of the mass that the search may lack.

    ``entangled`` are latent modes too near one of those for Laplace's method to weigh them apart.
    """

    all: list[OuterMode]
    groups: list[Array]
    unseen: float
    entangled: list[OuterMode]

    @classmethod
    def of(cls, density: OuterDensity) -> OuterModes:
        images = functools.partial(mirror_images, density.inner.posterior)
        found, unseen = outer_modes(density, images)
        depths, kept = np.zeros((len(found), len(found))), np.ones(len(found), bool)
        for i, j in itertools.combinations(range(len(found)), 2):
            on_one_branch = found[i].shares_branch(found[j].centre)
            depths[i, j] = depths[j, i] = _valley(found[i], found[j], on_one_branch=on_one_branch)
            if not on_one_branch:  # No design passes from one branch to another.
                kept[j] &= depths[i, j] >= PARTING_LATENT_VALLEY
                depths[i, j] = depths[j, i] = np.inf
        groups = joined_above(depths[np.ix_(kept, kept)], PARTING_VALLEY)
        apart, entangled = (list(itertools.compress(found, which)) for which in (kept, ~kept))
        return cls(apart, groups, unseen, entangled)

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

    def _latent_movers(self, others: Sequence[OuterMode]) -> list[str]:
        main, inner = self.all[0], self.all[0].density.inner
        apart = np.abs([other.point - main.point for other in others]).max(axis=0) / main.sd
        latent = inner.latent[np.argsort(-apart[inner.latent])]
        count = max(np.count_nonzero(apart[latent] > MOVED_SDS), 1)
        return [inner.posterior.labels[k] for k in latent[:count]]

    def revised(self, findings: list[Finding]) -> list[Finding]:
        """A nesting's findings, less latent modes that have a group of their own, or with those
        that could not be given one."""
        least = self.all[0].mode.log_mass - NEGLIGIBLE_DROP
        if entangled := [found for found in self.entangled if found.mode.log_mass > least]:
            return [*findings, route_failure(Kind.LATENT_MODES, self._latent_movers(entangled))]
        if len(self.groups) == 1:
            return findings
        known = set(self._latent_movers(self.all))
        return [f for f in findings if not (f.kind is Kind.LATENT_MODES and known >= {*f.labels})]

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
