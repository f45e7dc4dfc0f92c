"""Looks for other modes of the latent block, which the inner Laplace step would leave out."""

from __future__ import annotations

import itertools

import numpy as np

from ...problem.findings import Finding, Kind, posterior_failure, route_failure
from ...problem.mode_kinds import ModeKind
from ...problem.posterior import JointDensity
from ...problem.target import Array, moved
from ..inner.solver import Inner, Solutions
from .density import ROUGH

DISTANCES = np.geomspace(2, 100, 14)  # In conditional standard deviations.
MOST_CANDIDATES = 16
MOST_VARIABLES = 4
MOST_LABELS = 100  # A longer variable is taken not to be a mixture's components.
NEGLIGIBLE_DROP = 3.5  # Nats. A mode this far down holds 3% of the first one's mass.
DISTINCT = 1  # The squared distance, in conditional sds, beyond which a mode is another one.
LEAST_TURN, LEAST_RISE = 1e-6, 1e-3  # Nats. Rounding guards, for a gradient and for a value.
# A mirror image is as high as the mode to within the first, in nats. It is another mode if the
# point halfway is lower by the second, which for a normal density is over three sds out.
MIRROR_MATCH, MIRROR_VALLEY = 0.5, 5


def _beyond_turns(inner: Inner, centre: Solutions) -> Array:
    """Moves all effects outwards at once. Each start moves one whose gradient has turned."""
    sd = inner.structure.diagonal(centre.entries)[0] ** -0.5
    sd[inner.structure.border] = 0
    offsets = np.concatenate([DISTANCES, -DISTANCES])[:, None] * sd
    turned = inner.target.gradient(moved(centre.points, offsets))[1] * offsets > LEAST_TURN
    coordinates = np.flatnonzero(turned.any(axis=0))
    # The furthest point at which it has turned is the nearest to the other mode.
    reach = np.tile(np.arange(1, len(DISTANCES) + 1), 2)[:, None] * turned[:, coordinates]
    chosen = np.argsort(reach.max(axis=0), kind="stable")[:MOST_CANDIDATES]
    coordinates, starts = coordinates[chosen], np.tile(centre.modes, (len(chosen), 1))
    starts[range(len(chosen)), coordinates] += offsets[reach.argmax(axis=0)[chosen], coordinates]
    return starts


def _beyond_dips(inner: Inner, centre: Solutions) -> Array:
    """Starts where the density rises again on a line along which many effects move together.

    The lines run through the origin, shift a whole variable, or follow the conditional covariance.
    """
    (mode,), factor = centre.modes, inner.structure.factor(centre.entries)
    lines = np.zeros((1 + len(inner.spans[:MOST_VARIABLES]), inner.dim))
    lines[0] = mode
    for line, span in zip(lines[1:], inner.spans, strict=False):
        line[span] = 1
    lines = np.vstack([lines, factor.solve(lines[None])[0]])
    entries = np.broadcast_to(centre.entries, (len(lines), centre.entries.shape[1]))
    lines /= np.sqrt(inner.structure.quadratic_form(entries, lines))[:, None]
    offsets = np.vstack([lines, -lines])[:, None] * DISTANCES[:, None]
    values = inner.target.value(moved(centre.points, offsets.reshape(-1, inner.dim)))
    values = values.reshape(offsets.shape[:2])
    heights = np.where(np.diff(values, axis=1) > LEAST_RISE, values[:, 1:], -np.inf)
    rising = np.flatnonzero(heights.max(axis=1) > -np.inf)
    return mode + offsets[rising, 1 + heights[rising].argmax(axis=1)]


def _switched_labels(inner: Inner, centre: Solutions) -> list[Finding]:
    """Swaps the two best determined labels in all latent variables of one length, and solves.

    Ordinary effects go back. A mixture's components stay swapped. Two labels are a mirror image.
    """
    (mode,), precision = centre.modes, inner.structure.diagonal(centre.entries)[0]
    for size in {span.stop - span.start for span in inner.spans} & {*range(3, MOST_LABELS + 1)}:
        rows = np.array(
            [np.arange(s.start, s.stop) for s in inner.spans if s.stop - s.start == size]
        )
        pair = rows[:, np.argsort(-precision[rows].max(axis=0))[:2]]
        start = mode.copy()
        start[pair] = mode[pair[:, ::-1]]
        found = inner.solve(centre.outer, start[None], ROUGH)
        gone, left = (
            np.square(found.modes[0] - point)[pair] * precision[pair] for point in (mode, start)
        )
        is_high = found.log_density[0] > centre.log_density[0] - NEGLIGIBLE_DROP
        if is_high and gone.sum() > max(left.sum(), 2 * MIRROR_VALLEY):
            names = [inner.posterior.labels[k] for k in inner.latent[pair[gone.sum(1).argmax()]]]
            return [posterior_failure(ModeKind.LABEL_SWITCHING, names, count=2)]
    return []


def latent_modes(inner: Inner, centre: Solutions) -> list[Finding]:
    """Solves again from wherever a scan suggests another mode."""
    if switched := _switched_labels(inner, centre):
        return switched
    starts = np.vstack([_beyond_turns(inner, centre), _beyond_dips(inner, centre)])
    if not len(starts):
        return []
    found = inner.solve(np.tile(centre.outer, (len(starts), 1)), starts, ROUGH)
    changes = found.modes - centre.modes
    apart = inner.structure.quadratic_form(centre.entries, changes) > DISTINCT
    others = changes[apart & (found.log_density > centre.log_density - NEGLIGIBLE_DROP)]
    if not len(others):
        return []
    movers = (np.square(others) * inner.structure.diagonal(centre.entries)).argmax(axis=1)
    return [
        route_failure(Kind.LATENT_MODES, [inner.posterior.labels[k] for k in inner.latent[movers]])
    ]


def mirror_images(posterior: JointDensity, point: Array) -> Array:
    """The modes among sign changes and reversals of whole variables, at about the same height."""
    spans = sorted(posterior.spans, key=lambda span: span.start - span.stop)[:10]
    subsets = [*itertools.combinations(spans, 1), *itertools.combinations(spans, 2), spans]
    candidates = np.tile(point, (2, len(subsets), 1))
    for k, subset in enumerate(subsets):
        for span in subset:
            candidates[0, k, span], candidates[1, k, span] = -point[span], point[span][::-1]
    candidates = candidates.reshape(-1, len(point))
    values = posterior.target.value(np.vstack([point, candidates, (candidates + point) / 2]))
    there, halfway = (values[1:] - values[0]).reshape(2, -1)
    return candidates[(np.abs(there) < MIRROR_MATCH) & (halfway < -MIRROR_VALLEY)]


def mirror_modes(posterior: JointDensity, point: Array) -> list[Finding]:
    if len(images := mirror_images(posterior, point)):
        names = [posterior.labels[k] for k in np.argsort(-np.abs(images[0] - point))[:3]]
        return [posterior_failure(Kind.MIRROR_MODE, names)]
    return []
