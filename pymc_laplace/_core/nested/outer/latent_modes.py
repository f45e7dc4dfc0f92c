"""Looks for other modes of the latent block, which the inner Laplace step would leave out."""

from __future__ import annotations

import numpy as np

from ...modes.starts import DISTANCES, MOST_LABELS, beyond_turns
from ...problem.findings import Finding, Kind, method_failure, posterior_failure
from ...problem.target import Array, moved
from ..inner.solver import Inner, Solutions
from .density import ROUGH

MOST_VARIABLES = 4
MOST_COMPONENTS = 100  # A longer variable is taken not to be a mixture's components.
NEGLIGIBLE_DROP = 3.5  # Nats. A mode this far down holds 3% of the first one's mass.
DISTINCT = 1  # The squared distance, in conditional sds, beyond which a mode is another one.
LEAST_RISE = 1e-3  # Nats. A rounding guard.
LEAST_SWAP = 10  # The squared distance, in conditional sds, that swapped labels stay apart.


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


def switched_labels(inner: Inner, centre: Solutions) -> list[Finding]:
    """Swaps the two best determined labels in all latent variables of one length, and solves.

    Ordinary effects go back. A mixture's components stay swapped. Fewer labels are left to the
    search for modes.
    """
    (mode,), precision = centre.modes, inner.structure.diagonal(centre.entries)[0]
    for size in {span.stop - span.start for span in inner.spans} & {
        *range(MOST_LABELS + 1, MOST_COMPONENTS + 1)
    }:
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
        if is_high and gone.sum() > max(left.sum(), LEAST_SWAP):
            names = [inner.posterior.labels[k] for k in inner.latent[pair[gone.sum(1).argmax()]]]
            return [posterior_failure(Kind.LABEL_SWITCHING, names, count=2)]
    return []


def beyond_latent_turns(inner: Inner, centre: Solutions) -> Array:
    """Latent starts, each with one effect moved towards a second mode of its own."""
    sd = inner.structure.diagonal(centre.entries)[0] ** -0.5
    sd[inner.structure.border] = 0
    return beyond_turns(inner.target, centre.points[0], sd)[:, : inner.dim]


def latent_modes(inner: Inner, centre: Solutions) -> list[Finding]:
    """Solves again from wherever a scan suggests another mode."""
    starts = np.vstack([beyond_latent_turns(inner, centre), _beyond_dips(inner, centre)])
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
        method_failure(Kind.LATENT_MODES, [inner.posterior.labels[k] for k in inner.latent[movers]])
    ]
