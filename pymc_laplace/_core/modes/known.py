"""The modes that a search has found, with their shares of the mass and the valleys between them."""

from __future__ import annotations

import dataclasses
from collections.abc import Sequence
from enum import Enum
from typing import Generic

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..problem.findings import Finding, Kind, Severity
from ..problem.target import Array, Target
from ..weights import normalised
from .conditioning import Plateau
from .confined import Confined
from .peak import AnyPeak
from .symmetry import Cell

# A tenth of the default aim. To omit a mode of this relative mass moves no probability by more.
NEGLIGIBLE_MODE = 1e-3
# Nats. Every tail is followed until it is this far down, so a deeper valley parts two modes, and a
# density that stops falling sooner may be improper.
SAFE_DEPTH = 12.0
CROSSABLE_VALLEY = 3  # Nats. Chains cross it about once in twenty tries, often enough to mix.
NAMED_SHARE = 0.3  # A coordinate is named if the modes differ by this share of the most.
SWAPPED_SDS = 1.0  # A coordinate this near another's value at the first mode has taken its place.


def _is_relabelling(first: Array, other: Array, sd: Array) -> bool:
    """Whether the coordinate that differs most has traded values with others that moved."""
    apart = np.abs(other - first) / sd
    j, moved = apart.argmax(), apart > 2 * SWAPPED_SDS
    # Among many changes of sign, some values trade places by chance.
    if moved.sum() > 2 and (np.abs(other + first) < SWAPPED_SDS * sd)[moved].all():
        return False
    gave = np.abs(other - first[j]) < SWAPPED_SDS * sd[j]
    took = np.abs(other[j] - first) < SWAPPED_SDS * sd
    return bool((gave & moved).any() and (took & moved).any())


@dataclasses.dataclass(frozen=True)
class Modes(Generic[AnyPeak]):
    """``all`` that carry mass, heaviest first, and the ``depths`` of the valley between each two.

    ``unseen`` is the share of the mass that may lie at others: what the last round of restarts
    added, which is nothing unless the search was cut short.
    """

    all: list[AnyPeak]
    depths: Array
    target: Target  # The whole density, confined to the region that these modes stand for.
    unseen: float = 0.0
    plateau: Plateau | None = None
    findings: Sequence[Finding] = ()
    parting_depth: float = SAFE_DEPTH  # Of a valley at which a mixture may split the posterior.
    cell: Cell | None = None  # If there is one, these lie in it, and have images in the others.

    @property
    def copies(self) -> float:
        return self.cell.copies if self.cell else 1.0

    @property
    def count(self) -> int:
        """With their images."""
        return round(len(self.all) * self.copies)

    def covers(self, points: Array) -> Array:
        return self.cell.contains(points) if self.cell else np.ones(len(points), bool)

    @property
    def shares(self) -> Array:
        """Each mode's share of the mass, by Laplace's approximation."""
        return normalised(np.array([peak.log_mass for peak in self.all])) / self.copies

    @property
    def points(self) -> Array:
        return np.array([peak.point for peak in self.all])

    @property
    def points_with_images(self) -> Array:
        """Each mode's in turn."""
        if not self.cell:
            return self.points
        return np.vstack([self.cell.symmetry.images(point) for point in self.points])

    @property
    def parts(self) -> float:
        """Into which a mixture would split the posterior."""
        return len(self.groups()) * self.copies

    def groups(self, depth: float | None = None) -> list[Array]:
        """The sets of modes that valleys shallower than ``depth`` join, from the heaviest mode."""
        are_joined = self.depths < (depth or self.parting_depth)
        count, group = connected_components(are_joined, directed=False)
        return sorted((np.flatnonzero(group == k) for k in range(count)), key=lambda rows: rows[0])

    def only(self, rows: Array) -> Modes[AnyPeak]:
        peaks, depths = [self.all[k] for k in rows], self.depths[np.ix_(rows, rows)]
        return dataclasses.replace(self, all=peaks, depths=depths)

    def bounded(self, rows: Array) -> Modes[AnyPeak]:
        """These modes, with planes half way to the others that keep a sampler from straying.

        One scale for all leaves out of account the coordinates in which they do not differ.
        """
        origin, sd = self.points[0], self.all[0].sd
        centres = (self.points - origin) / sd

        def is_inside(points: Array) -> Array:
            nearness = (points - origin) / sd @ centres.T - np.square(centres).sum(axis=1) / 2
            return np.isin(nearness.argmax(axis=1), rows) & self.covers(points)

        target = Confined(self.target, is_inside)
        return dataclasses.replace(self.only(rows), target=target, unseen=0.0, cell=None)

    def finding(self, labels: Sequence[str], kind: Enum, severity: Severity) -> Finding:
        """That there are several, with the coordinates in which two of them differ most.

        It is label switching if most are relabellings of the first.
        """
        (first, *others), sd = self.cell.neighbours if self.cell else self.points, self.all[0].sd
        if not others:  # The search was cut short, and what else it had found was negligible.
            return Finding(Kind.MODES_UNCOUNTED, severity, tuple(labels), {"count": 2})
        relabellings = [other for other in others if _is_relabelling(first, other, sd)]
        if 2 * len(relabellings) >= len(others):
            kind, others = Kind.LABEL_SWITCHING, relabellings
        apart = np.abs(others[0] - first) / sd
        least = 2 * SWAPPED_SDS if kind is Kind.LABEL_SWITCHING else NAMED_SHARE * apart.max()
        names = tuple(labels[k] for k in np.argsort(-apart) if apart[k] > least)
        return Finding(kind, severity, names, {"count": self.count, "share": self.shares[0]})

    def reported(self, labels: Sequence[str], error: float, tolerance: float) -> list[Finding]:
        """What an answer with this ``error`` must say. That counts any modes which it left out."""
        if self.unseen > tolerance:
            return [self.finding(labels, Kind.MODES_UNCOUNTED, Severity.POSTERIOR_FAILURE)]
        if self.count == 1:
            return []
        if error <= tolerance:
            return [self.finding(labels, Kind.SEVERAL_MODES, Severity.NOTE)]
        return [self.finding(labels, Kind.MODES_NOT_COVERED, Severity.METHOD_FAILURE)]
