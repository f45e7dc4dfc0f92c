"""A Hamiltonian transition of the latent block's normal scores, given the outer point.

The standard normal part is an exact rotation, and only the error of the approximation is integrated
(split Hamiltonian Monte Carlo: Shahbaba, Lan, Johnson and Neal 2014).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..nested.draws.latent_map import LatentMap, log_weights_with_gradient
from ..problem.progress import report_stage
from ..problem.target import Array
from .kernel import DIVERGENT_ENERGY, acceptance

QUARTER_TURN = np.pi / 2  # It exchanges positions and momenta, and so forgets the start.


@dataclass(frozen=True)
class Scores:
    """With ``log(p / q)`` there, and its gradient."""

    normal: Array
    log_weight: Array
    force: Array

    @classmethod
    def at(cls, maps: Sequence[LatentMap], normal: Array) -> Scores:
        return cls(normal, *log_weights_with_gradient(maps, normal))


def _energy(normal: Array, momenta: Array, log_weight: Array) -> Array:
    squares = np.einsum("ij,ij->i", normal, normal) + np.einsum("ij,ij->i", momenta, momenta)
    return 0.5 * squares - log_weight


def transition(
    maps: Sequence[LatentMap],
    start: Scores,
    momenta: Array,
    angles: Array,
    kicks: int,
    rng: np.random.Generator,
) -> tuple[Scores, Array]:
    """Where each row is afterwards, and its trajectory's rise in energy. ``angles`` is a column.

    A rotation keeps ``|z|² + |p|²``, so only the kicks change the energy.
    """
    count, normal, angles = len(momenta), start.normal, angles.copy()
    first, rise = _energy(normal, momenta, start.log_weight), np.zeros(count)
    # A draw that began outside the support leaves as soon as it can.
    force = np.where(np.isfinite(first + start.force.sum(axis=1))[:, None], start.force, 0)
    first, is_alive = np.where(np.isfinite(first), first, np.inf), np.ones(count, bool)
    for _ in range(kicks):
        report_stage("Running Markov chains")
        momenta = momenta + 0.5 * angles * force
        cosine, sine = np.cos(angles), np.sin(angles)
        normal, momenta = cosine * normal + sine * momenta, cosine * momenta - sine * normal
        log_weight, force = log_weights_with_gradient(maps, normal)
        momenta += 0.5 * angles * force
        energy = _energy(normal, momenta, log_weight)
        rise = np.where(is_alive & np.isfinite(energy), energy - first, rise)
        ended = is_alive & ~(np.isfinite(energy) & (rise < DIVERGENT_ENERGY))
        is_alive &= ~ended
        normal[ended], angles[ended], momenta[ended] = start.normal[ended], 0, 0
        force[~is_alive] = 0
    stays = ~(is_alive & (rng.random(count) < acceptance(rise)))
    normal[stays], force[stays] = start.normal[stays], start.force[stays]
    return Scores(normal, np.where(stays, start.log_weight, log_weight), force), rise
