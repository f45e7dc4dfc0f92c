"""Tells a trough, beyond which a density rises and then dies, from a tail that never comes down."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..modes.confined import Confined
from ..problem.target import Whitened
from .profile import SAFE_DEPTH, Effort, LevelSets, Profile, Scalars, solve_nodes

STEPS = 40  # They grow geometrically, so these reach a few thousand sds.
NEGLIGIBLE_MASS = 1e-4  # Beyond the last point solved, for a lost walk to count as having died.
LEAST_STEP = 0.3  # In sds.
STEP_GROWTH = 0.2  # The share of the distance from the mode that each step adds.
NEGLIGIBLE_SUMMIT = 7  # Nats below the peak: it then holds about a thousandth of the mass.
TOLERATED_FAILURES = 2  # After more, a walk that is safely deep is judged where it stands.


@dataclass(frozen=True)
class Trough:
    """Past a dip in a coordinate's density there is a summit at ``level``, ``drop`` nats down.

    That is of its Laplace marginal: the joint density is highest in the neck of a funnel.
    """

    coordinate: int
    level: float
    drop: float

    @property
    def is_negligible(self) -> bool:
        return self.drop >= NEGLIGIBLE_SUMMIT


def support_ends(space: Whitened, profile: Profile, side: int) -> bool:
    """Whether the density is zero a little further on, as where a probability rounds to one."""
    return not np.isfinite(space.value(np.outer([1.5, 3], profile.points[-side]))).any()


def look_beyond(
    space: Whitened, peak: float, coordinate: int, profile: Profile, side: int
) -> Trough | None:
    """Carries a stalled walk on in growing steps. None unless the density dies further out.

    A walk that loses its way, as when a mixture's component empties, is judged where it last was.
    """
    scalars, which = Scalars.coordinates(space, np.array([coordinate])), np.zeros(1, int)
    sign, origin = 2 * side - 1, space.centre[coordinate]
    point, level = profile.points[None, -side], profile.level[-side]
    sd = float(np.linalg.norm(scalars.normals))
    path, summit, failures = scalars.normals / sd, (-np.inf, level), 0
    depth = log_mass = narrowing = 0.0
    for _ in range(STEPS):
        level += sign * (LEAST_STEP * sd + STEP_GROWTH * abs(level - origin))
        nodes = solve_nodes(LevelSets(space, scalars, which, np.array([level]), path), point, 1e-4)
        if isinstance(part := space.target, Confined) and not part.is_inside(
            space.original(nodes.points)
        ):
            return Trough(coordinate, level, np.inf)  # What lies beyond is another part's.
        if nodes.found[0]:
            narrowing = nodes.logdet[0] / 2 - np.log(sd)
        if np.isfinite(height := space.value(nodes.points)[0] - peak):
            summit = max(summit, (height - narrowing, level))
        if nodes.found[0]:
            point, depth = nodes.points, narrowing - height
            # The mass beyond, were the density to stay level for as far again.
            log_mass = np.log(abs(level - origin) / sd) - depth
        failures += not nodes.found[0]
        is_safe = depth > SAFE_DEPTH and log_mass < np.log(NEGLIGIBLE_MASS)
        if log_mass < -Effort.depth or (is_safe and failures > TOLERATED_FAILURES):
            return Trough(coordinate, summit[1], -summit[0])
        if failures > STEPS // 4:
            break
    return None
