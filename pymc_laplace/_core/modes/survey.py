"""Looks for further modes in rounds of restarts, and weighs those that it finds."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Callable, Sequence
from enum import Enum

import numpy as np
from scipy.sparse.csgraph import connected_components

from ..budget import COSTLY_CALL_SECONDS, MOST_MODES, MOST_ROUNDS, RESTART_SECONDS
from ..problem.findings import Finding, Severity
from ..problem.mode_kinds import ModeKind
from ..problem.posterior import JointDensity
from ..problem.target import Array, OnePeriod, Target
from ..weights import normalised
from .newton import NewtonProblem
from .restarts import FRACTIONS, dispersed, new_modes, relabelled, unexplained
from .screening import Screen, dense_stepper
from .search import Mode, find_mode

MOST_RESTARTS = 24  # Six of each of the four kinds of dispersed start.
NEGLIGIBLE_MODE = 1e-3  # Omitting a mode of this relative mass moves no probability by more.
MODE_TOLERANCE = 1e-14  # The decrement at the main mode: 1e-7 sd.

# Empirical: benchmarks/calibration.py measures the verdicts that these lead to.
RESTART_STEPS = 8  # The nominal number of Hessians in one restart.
THOROUGH = 4  # Times as many restarts, once several modes are known to hold mass.
FEWEST_SCREENED = 6  # Restarts from the best of the screen, whatever they cost.
LARGEST_SCREENED = 24  # Elements of a variable.
NAMED_SHARE = 0.3  # A coordinate is named if the modes differ by this share of the most.
SWAPPED_SDS = 1.0  # A coordinate this near another's value at the first mode has taken its place.


def joined_above(depths: Array, depth: float) -> list[Array]:
    """The sets of modes that valleys shallower than ``depth`` join, in the order of the modes."""
    count, group = connected_components(depths < depth, directed=False)
    return sorted((np.flatnonzero(group == k) for k in range(count)), key=lambda rows: rows[0])


def valley_depths(value: Callable[[Array], Array], points: Array, heights: Array) -> Array:
    """For each pair, how far the density falls below the lower of the two on the line between."""
    first, second = np.triu_indices(len(points), 1)
    line = points[first] + FRACTIONS[:, None, None] * (points[second] - points[first])
    values = value(line.reshape(-1, points.shape[1])).reshape(len(FRACTIONS), -1)
    depths = np.zeros((len(points), len(points)))
    depths[first, second] = np.minimum(heights[first], heights[second]) - values.min(axis=0)
    return np.nan_to_num(depths + depths.T, nan=np.inf)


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


def several_modes(
    points: Array, sd: Array, shares: Array, labels: Sequence[str], kind: Enum, severity: Severity
) -> Finding:
    """That there are modes at ``points``, with the coordinates in which the first two differ most.

    It is label switching if most are relabellings of the first.
    """
    first, *others = points
    if not others:  # The search was cut short, and what else it had found was negligible.
        return Finding(ModeKind.MODES_UNCOUNTED, severity, tuple(labels), {"count": 2})
    relabellings = [other for other in others if _is_relabelling(first, other, sd)]
    if 2 * len(relabellings) >= len(others):
        kind, others = ModeKind.LABEL_SWITCHING, relabellings
    apart = np.abs(others[0] - first) / sd
    least = 2 * SWAPPED_SDS if kind is ModeKind.LABEL_SWITCHING else NAMED_SHARE * apart.max()
    names = tuple(labels[k] for k in np.argsort(-apart) if apart[k] > least)
    return Finding(kind, severity, names, {"count": len(points), "share": shares[0]})


@dataclasses.dataclass(frozen=True)
class Modes:
    """The modes that carry mass, heaviest first.

    ``unseen`` is the share of the mass that may lie at others: what the last round of restarts
    added, which is nothing unless the search was cut short.
    """

    all: list[Mode]
    target: Target  # The density, confined to one period of any angle.
    unseen: float = 0.0

    @property
    def shares(self) -> Array:
        """Each mode's share of the mass, by Laplace's approximation."""
        return normalised(np.array([mode.log_mass for mode in self.all]))

    @property
    def points(self) -> Array:
        return np.array([mode.point for mode in self.all])

    def groups(self, depth: float) -> list[Array]:
        """The sets of modes between which the density falls by more than ``depth`` nats."""
        heights = np.array([mode.value for mode in self.all])
        return joined_above(valley_depths(self.target.value, self.points, heights), depth)

    def finding(self, labels: Sequence[str], kind: Enum, severity: Severity) -> Finding:
        sd = np.linalg.norm(self.all[0].root, axis=1)
        return several_modes(self.points, sd, self.shares, labels, kind, severity)


def _with_mass(known: Sequence[Mode]) -> list[Mode]:
    return [mode for mode in known if mode.log_mass > known[0].log_mass + np.log(NEGLIGIBLE_MODE)]


def _highest(target: Target, points: Array, most: int) -> Array:
    return points[np.argsort(-target.value(points))[:most]] if len(points) else points


def _starts(
    posterior: JointDensity, target: Target, known: Sequence[Mode], base: Mode, seed: int
) -> Array:
    """For one round: about ``base``, and the relabellings of every mode with mass."""
    heavy = _with_mass(known)
    affordable = RESTART_SECONDS / (RESTART_STEPS * target.cost.hessian(target.dim))
    count = int(np.clip(affordable, 2, MOST_RESTARTS)) * (THOROUGH if len(heavy) > 1 else 1)
    sd, most = np.linalg.norm(base.root, axis=1), max(count, FEWEST_SCREENED)
    screen = Screen(posterior, target, base.point, sd, dense_stepper(base.root))
    screened = screen.starts(2 * most + len(known), LARGEST_SCREENED, seed)
    wide = dispersed(base, posterior.start, posterior.spans, count, seed)
    if target.cost.call > COSTLY_CALL_SECONDS:
        wide = unexplained(target, known, _highest(target, wide, FEWEST_SCREENED))
    starts = [wide, unexplained(target, known, screened)[:most]]
    if len(heavy) > 1:
        images = np.vstack([relabelled(mode.point, posterior.spans) for mode in heavy])
        starts.append(_highest(target, unexplained(target, known, images), count))
    return np.vstack(starts)


def survey_modes(posterior: JointDensity) -> Modes:
    """Finds a mode, and restarts in rounds until one round finds no other that holds mass.

    This is a multistart search, so it cannot prove that there is no other mode.
    """
    problem = NewtonProblem(posterior.target)
    first = find_mode(problem, posterior.start, posterior.labels, MODE_TOLERANCE)
    if posterior.angles.size:
        problem = NewtonProblem(OnePeriod(posterior.target, first.point, posterior.angles))
    known, searched = [first], list[Mode]()
    for seed in itertools.count():
        fresh = (mode for mode in _with_mass(known) if not any(mode is m for m in searched))
        searched.append(next(fresh, known[0]))
        found = new_modes(
            problem, known, _starts(posterior, problem.target, known, searched[-1], seed)
        )
        known = sorted([*known, *found], key=lambda mode: -mode.log_mass)
        modes = Modes(_with_mass(known), problem.target)
        is_new = [any(mode is m for m in found) for mode in modes.all]
        if not any(is_new) or len(searched) == MOST_ROUNDS or len(modes.all) > MOST_MODES:
            break
    if known[0] is not first and known[0].smooth:
        modes.all[0] = find_mode(problem, known[0].point, posterior.labels, MODE_TOLERANCE)
    elif known[0] is not first:
        modes.all[0] = dataclasses.replace(
            known[0], suspects=first.suspects or tuple(posterior.labels)
        )
    return dataclasses.replace(modes, unseen=float(modes.shares[is_new].sum()))
