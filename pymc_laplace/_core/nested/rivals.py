"""Looks for other modes of the latent block, which the inner Laplace step would leave out."""

from __future__ import annotations

import itertools

import numpy as np

from ..problem import Findings, Posterior, listing
from ..target import Array, moved
from .inner import Inner, Solutions
from .outer import ROUGH

DISTANCES = np.geomspace(2, 100, 14)  # In conditional standard deviations.
MOST_CANDIDATES = 16
NEGLIGIBLE_DROP = 3.5


def report_rival_modes(inner: Inner, centre: Solutions, findings: Findings) -> None:
    """Moves all effects outwards at once, and solves again from any whose gradient has turned."""
    sd = inner.structure.diagonal(centre.entries)[0] ** -0.5
    sd[inner.structure.border] = 0
    offsets = np.concatenate([DISTANCES, -DISTANCES])[:, None] * sd
    turned = inner.target.gradient(moved(centre.points, offsets))[1] * offsets > 1e-6
    coordinates = np.flatnonzero(turned.any(axis=0))
    # The furthest point at which it has turned is the nearest to the other mode.
    reach = np.tile(np.arange(1, len(DISTANCES) + 1), 2)[:, None] * turned[:, coordinates]
    furthest = reach.argmax(axis=0)
    chosen = np.argsort(reach.max(axis=0), kind="stable")[:MOST_CANDIDATES]
    if not chosen.size:
        return
    coordinates, guesses = coordinates[chosen], np.tile(centre.modes, (len(chosen), 1))
    guesses[range(len(chosen)), coordinates] += offsets[furthest[chosen], coordinates]
    found = inner.solve(np.tile(centre.outer, (len(chosen), 1)), guesses, ROUGH)
    apart = inner.structure.quadratic_form(centre.entries, found.modes - centre.modes) > 1
    rivals = coordinates[apart & (found.log_density > centre.log_density - NEGLIGIBLE_DROP)]
    if rivals.size:
        names = listing([inner.posterior.labels[k] for k in inner.latent[rivals]])
        findings.add_failure(
            f"Given the other variables, {names} has more than one mode, and the result describes "
            "only one. Heavy tails with conflicting data, or a mixture, can do this. Use "
            "`pm.sample`."
        )


def report_symmetry(posterior: Posterior, point: Array, findings: Findings) -> None:
    """Looks for a mirror mode among sign changes and reversals of whole variables."""
    spans = sorted(posterior.spans, key=lambda span: span.start - span.stop)[:10]
    subsets = [*itertools.combinations(spans, 1), *itertools.combinations(spans, 2), spans]
    candidates = np.tile(point, (2, len(subsets), 1))
    for k, subset in enumerate(subsets):
        for span in subset:
            candidates[0, k, span], candidates[1, k, span] = -point[span], point[span][::-1]
    candidates = candidates.reshape(-1, len(point))
    values = posterior.target.value(np.vstack([point, candidates, (candidates + point) / 2]))
    there, halfway = (values[1:] - values[0]).reshape(2, -1)
    if (mirrored := np.flatnonzero((np.abs(there) < 0.5) & (halfway < -5))).size:
        names = [
            posterior.labels[k] for k in np.argsort(-np.abs(candidates[mirrored[0]] - point))[:3]
        ]
        findings.reasons.append(
            f"The posterior has a mirror mode, with the signs or labels of {listing(names)} "
            "changed, and the result may describe only one. Add an ordering or a sign constraint."
        )
