"""The one search for further modes: rounds of restarts, in any space that can be climbed."""

from __future__ import annotations

import dataclasses
import itertools
from collections.abc import Sequence
from typing import Protocol

import numpy as np
from scipy import sparse

from ..budget import LOOK_SECONDS
from ..problem.posterior import JointDensity
from ..problem.progress import report_stage
from ..problem.target import Array, Target
from .known import NEGLIGIBLE_MODE, Modes
from .peak import AnyPeak
from .screening import Screen
from .starts import dispersed, recombined, symmetric_images
from .symmetry import SAME_HEIGHT, Cell, Symmetry, possible_maps
from .valleys import SAME_MODE, unexplained

# Empirical: tests/fit/test_modes.py and benchmarks/calibration.py measure what these find.
MOST_ROUNDS = 10
FEWEST_RESTARTS = 6  # Of each sort of start, whatever they cost.
MOST_RESTARTS = 30
THOROUGH = 4  # Times as many restarts, once several modes are known to hold mass.


class SearchSpace(Protocol[AnyPeak]):
    """A density, whole or with its latent block integrated out, and a way to climb it."""

    posterior: JointDensity
    target: Target  # The whole density, confined to one period of any angle.
    largest_screened: int  # The elements of a variable whose prior is still screened.

    @property
    def most_modes(self) -> int:
        """The search ends beyond so many, and admits what it may lack."""

    @property
    def restart_seconds(self) -> float:
        """The nominal cost of following one dispersed start."""

    def own_starts(self, base: AnyPeak, screen: Screen) -> Array:
        """Likely starts that only this space can afford to find, best first."""

    def climb(self, known: Sequence[AnyPeak], likely: Array, dispersed: Array) -> list[AnyPeak]:
        """The further modes that these starts lead to. The ``likely`` ones come best first."""

    def valleys(self, peaks: Sequence[AnyPeak]) -> Array:
        """For each pair, how far the density falls below the lower of the two between them."""

    def can_part(self, peak: AnyPeak, image: Array) -> bool:
        """Whether a fit of the peak could be kept apart from its mirror image."""

    def image(self, peak: AnyPeak, matrix: sparse.csr_array) -> AnyPeak:
        """Under a map that leaves the density unchanged."""


def _with_mass(known: Sequence[AnyPeak]) -> list[AnyPeak]:
    return [peak for peak in known if peak.log_mass > known[0].log_mass + np.log(NEGLIGIBLE_MODE)]


def _enlarged(
    space: SearchSpace[AnyPeak], symmetry: Symmetry, known: Sequence[AnyPeak]
) -> Symmetry:
    """By any further maps that move the first mode, and leave the density unchanged."""
    base, *others = known
    for matrix in possible_maps(space.posterior, space.target, base, others):
        larger = symmetry.joined(matrix)
        if (
            larger
            and space.can_part(base, matrix @ base.point)
            and larger.holds(space.posterior, known)
        ):
            symmetry = larger
    return symmetry


def _gathered(
    space: SearchSpace[AnyPeak], symmetry: Symmetry, known: Sequence[AnyPeak]
) -> tuple[Cell, list[AnyPeak]]:
    """The cell of the heaviest mode, and one image of each mode there, heaviest first."""
    # An image of the first may be heavier by rounding.
    base = max(known, key=lambda peak: peak.log_mass + SAME_HEIGHT * (peak is known[0]))
    others = [peak for peak in known if peak is not base]
    cell, kept = Cell(_enlarged(space, symmetry, [base, *others]), base), [base]
    for peak in others:
        (k,) = cell.maps_inward(peak.point[None])
        images = np.array([peak.point, cell.symmetry[k] @ peak.point])
        if cell.copies > 1 and any(other.distance(images[1:]) < SAME_MODE for other in kept):
            continue
        # One that lies on a wall is its own image.
        is_outside = peak.distance(images[1:]) > SAME_MODE
        kept.append(space.image(peak, cell.symmetry[k]) if is_outside else peak)
    return cell, [base, *sorted(kept[1:], key=lambda peak: -peak.log_mass)]


def _starts(
    space: SearchSpace[AnyPeak], known: Sequence[AnyPeak], base: AnyPeak, cell: Cell, seed: int
) -> tuple[Array, Array]:
    """The likely starts of one round, and those dispersed about ``base``."""
    posterior, target, heavy = space.posterior, space.target, _with_mass(known)
    count = int(np.clip(LOOK_SECONDS / space.restart_seconds, FEWEST_RESTARTS, MOST_RESTARTS))
    count *= THOROUGH if len(heavy) > 1 else 1
    screen = Screen(posterior, target, base, space.largest_screened)
    images = np.vstack([symmetric_images(posterior, target, peak.point) for peak in heavy])
    sorts = [images, screen.starts(2 * count + len(known), seed), space.own_starts(base, screen)]
    if len(heavy) > 2:
        sorts.append(recombined(target, np.array([peak.point for peak in heavy])))
    likely = [unexplained(target.value, known, cell.folded(points))[:count] for points in sorts]
    return np.vstack(likely), cell.folded(dispersed(posterior, base, count, seed))


def survey(space: SearchSpace[AnyPeak], first: AnyPeak) -> Modes[AnyPeak]:
    """Restarts about each mode in turn, until a round finds no other that holds mass.

    This is a multistart search, so it cannot prove that there is no other mode.
    """
    cell, known = _gathered(space, Symmetry.trivial(space.target.dim), [first])
    searched: list[AnyPeak] = []
    for seed in itertools.count():
        report_stage("Looking for other modes")
        fresh = (peak for peak in _with_mass(known) if not any(peak is p for p in searched))
        searched.append(next(fresh, known[0]))
        before, copies = known, cell.copies
        if found := space.climb(known, *_starts(space, known, searched[-1], cell, seed)):
            cell, known = _gathered(space, cell.symmetry, [*known, *found])
        heavy = _with_mass(known)
        is_new = [not any(peak is p for p in before) for peak in heavy]
        is_over = not any(is_new) and cell.copies == copies
        if is_over or len(searched) == MOST_ROUNDS or len(heavy) > space.most_modes:
            break
    modes = Modes(heavy, space.valleys(heavy), space.target, cell=cell if cell.copies > 1 else None)
    return dataclasses.replace(modes, unseen=float(modes.shares[is_new].sum() * modes.copies))
