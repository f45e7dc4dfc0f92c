"""Linear maps that leave the density unchanged, such as relabellings and changes of sign.

They divide the space into cells of equal mass. The search and the fit keep to one cell, and each
draw is then sent to a cell at random.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from ..budget import BATCH_ELEMENTS, KEPT_ELEMENTS
from ..chunks import slices
from ..problem.posterior import JointDensity
from ..problem.target import Array, Target
from .peak import Peak
from .starts import factor_signs, from_priors, mirror_images
from .valleys import SAME_MODE

MOST_MAPS = 5040  # The relabellings of seven components. Each point is held against all of them.
SAME_HEIGHT = 0.01  # Nats. A rounding guard, for modes that were climbed roughly.
ROUNDING = 1e-9  # Of a log-density whose terms are added in another order.
# A map is tested at this many points of each sort. One that fails on a hundredth of the mass, the
# default aim, then passes less than once in a hundred times.
TEST_POINTS = 512


@dataclass(frozen=True)
class Symmetry:
    """A finite group. ``stack`` has its matrices one below another, from the identity."""

    stack: sparse.csr_array
    generators: tuple[sparse.csr_array, ...] = ()

    @classmethod
    def trivial(cls, dim: int) -> Symmetry:
        return cls(sparse.csr_array(sparse.identity(dim)))

    def __len__(self) -> int:
        return int(self.stack.shape[0] // self.stack.shape[1])

    def __getitem__(self, k: int) -> sparse.csr_array:
        dim = self.stack.shape[1]
        return self.stack[k * dim : (k + 1) * dim]

    def images(self, point: Array) -> Array:
        return np.reshape(self.stack @ point, (len(self), -1))

    def mapped(self, points: Array, maps: Array) -> Array:
        """Each point by the map of that number."""
        result = points.copy()
        for k in np.unique(maps[maps > 0]):
            result[maps == k] = (self[k] @ points[maps == k].T).T
        return result

    def scattered(self, points: Array, rng: np.random.Generator) -> Array:
        """Equal shares of the points go by each map."""
        maps = np.resize(rng.permutation(len(self)), len(points))
        return self.mapped(points, rng.permutation(maps))

    def joined(self, generator: sparse.csr_array) -> Symmetry | None:
        """The group with one more generator. None if that is no larger, or too large."""
        dim = generator.shape[0]
        # Whole numbers are mapped without rounding, so the images of these identify the maps.
        probe = np.random.default_rng(0).integers(1, 2**40, dim).astype(float)
        seen = {image.tobytes() for image in self.images(probe)}
        if (generator @ probe).tobytes() in seen:
            return None
        generators, blocks = (*self.generators, generator), [self.stack]
        while blocks[-1].shape[0]:
            products = sparse.vstack([blocks[-1] @ g for g in generators], format="csr")
            keys = {x.tobytes(): k for k, x in enumerate((products @ probe).reshape(-1, dim))}
            new = np.array([k for key, k in keys.items() if key not in seen], int)
            seen.update(keys)
            if len(seen) > min(MOST_MAPS, KEPT_ELEMENTS // dim):
                return None
            blocks.append(products[(dim * new[:, None] + np.arange(dim)).ravel()])
        return Symmetry(sparse.csr_array(sparse.vstack(blocks)), generators)

    def holds(self, posterior: JointDensity, peaks: Sequence[Peak]) -> bool:
        """Whether it leaves the density unchanged, about these modes and over the priors."""
        rng, count = np.random.default_rng(0), -(-TEST_POINTS // len(peaks))
        points = np.vstack(
            [*(peak.draw(count, rng) for peak in peaks), from_priors(posterior, TEST_POINTS, rng)]
        )
        here, there = (posterior.target.value(x) for x in (points, self.scattered(points, rng)))
        # Rounding is worse at absurd points, which hold no mass.
        matters = np.fmax(here, there) > np.nanmax(here) - 1 / np.sqrt(ROUNDING)
        return bool(np.allclose(here[matters], there[matters], ROUNDING, np.sqrt(ROUNDING)))


@dataclass(frozen=True)
class Cell:
    """The points that are nearer to a ``peak`` than to any of its images."""

    symmetry: Symmetry
    peak: Peak

    @functools.cached_property
    def _is_fixed(self) -> Array:
        """Whether each map leaves the peak in place, as the swap of two empty components does."""
        return self.peak.distance(self.symmetry.images(self.peak.point)) < SAME_MODE

    @property
    def copies(self) -> float:
        """The whole mass over that of the cell."""
        return len(self.symmetry) / self._is_fixed.sum() if self.symmetry.generators else 1.0

    @property
    def neighbours(self) -> Array:
        """The peak, and its other images under the generators."""
        point = self.peak.point
        images = np.array([g @ point for g in self.symmetry.generators])
        return np.vstack([point, images[self.peak.distance(images) >= SAME_MODE]])

    @functools.cached_property
    def _normals(self) -> Array:
        """``gᵀv`` for each map g. For almost any v, the points x at which the identity has the
        largest ``v · gx`` hold one image of each point. This v is the peak, times its precision
        averaged over the group, which puts the walls half way to its images."""
        stack, count, peak = self.symmetry.stack, len(self.symmetry), self.peak
        v = stack.T @ (self.symmetry.images(peak.point) / peak.sd**2).ravel()
        return np.asarray((sparse.kron(sparse.identity(count), v[None]) @ stack).toarray())

    def maps_inward(self, points: Array) -> Array:
        """For each point, the number of a map that brings it inside: 0 if it is there."""
        if self.copies == 1 or not len(points):
            return np.zeros(len(points), int)
        parts = slices(len(points), max(BATCH_ELEMENTS // len(self.symmetry), 1))
        best = np.concatenate([(points[part] @ self._normals.T).argmax(axis=1) for part in parts])
        return np.where(self._is_fixed[best], 0, best)

    def contains(self, points: Array) -> Array:
        return self.maps_inward(points) == 0

    def folded(self, points: Array) -> Array:
        return self.symmetry.mapped(points, self.maps_inward(points))


def _matrix(counts: Array, sums: Array) -> sparse.csr_array:
    """Of a map, from its images of (1, 1, 1, …) and of (0, 1, 2, …). Each of its outputs is ± one
    input, or ± the sum of a run of them for a simplex."""
    lengths = np.abs(counts).astype(int)
    first = np.rint(sums / counts - (lengths - 1) / 2).astype(int)
    ends = np.append(0, lengths.cumsum())
    columns = (first - ends[:-1]).repeat(lengths) + np.arange(ends[-1])
    return sparse.csr_array((np.sign(counts).repeat(lengths), columns, ends), (len(counts),) * 2)


def possible_maps(
    posterior: JointDensity, target: Target, peak: Peak, others: Sequence[Peak]
) -> Iterator[sparse.csr_array]:
    """Those that take ``peak`` to another point as high: the mirrors that the shapes of the
    variables suggest, and the changes of sign that lead to ``others``."""
    point = peak.point
    to_others = [np.where(other.point * point < 0, -1.0, 1.0) for other in others]
    signs = np.vstack([factor_signs(posterior, target, point), *to_others])

    def images_of(x: Array) -> Array:
        return np.vstack([mirror_images(posterior, x), signs * x])

    values = target.value(np.vstack([point, images := images_of(point)]))
    if (level := np.flatnonzero(np.abs(values[1:] - values[0]) < SAME_HEIGHT)).size:
        level = level[peak.distance(images[level]) > SAME_MODE]
        counts, sums = images_of(np.ones(len(point))), images_of(np.arange(float(len(point))))
        yield from map(_matrix, counts[level], sums[level])
