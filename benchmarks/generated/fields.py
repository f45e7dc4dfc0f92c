"""Effects that depend on one another: Gaussian ones under normal data, and walks under any."""

from __future__ import annotations

import functools
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import stats

from benchmarks.generated.distributions import Spec
from benchmarks.generated.effects import Outcome, binned, rounded, search_rows
from benchmarks.generated.problem import Draws, summaries

WALK_CELLS, WALK_REACH = 130, 8.0
WALK_SCALES = 20  # The scale is rounded to so many values for the draws of a walk.


@dataclass(frozen=True)
class GaussianEffects:
    """``y = mean + Σ scaleₖ (rootₖ zₖ)[indexₖ] + noise``, with each z standard normal.

    The parameters are the mean, the scales and the sd of the noise. The terms' covariances must
    commute, as in a balanced design, so that one rotation makes the rows independent. ``theta`` is
    the first term.
    """

    roots: Sequence[np.ndarray]
    indices: Sequence[np.ndarray]
    centred: bool

    @functools.cached_property
    def _rotated(self) -> tuple[np.ndarray, list[np.ndarray]]:
        """The rotation, and each term's loadings on the rotated rows."""
        designs = [root[index] for root, index in zip(self.roots, self.indices, strict=True)]
        rotation = np.linalg.eigh(sum(np.pi**k * z @ z.T for k, z in enumerate(designs)))[1]
        return rotation, [rotation.T @ design for design in designs]

    def _variances(self, hyper: Sequence[Any]) -> np.ndarray:
        terms = zip(hyper[1:], self._rotated[1], strict=False)
        return hyper[-1] ** 2 + sum(s**2 * np.square(z).sum(axis=1) for s, z in terms)

    def simulate(self, hyper: Sequence[float], rng: np.random.Generator) -> np.ndarray:
        return hyper[0] + self._rotated[0] @ rng.normal(0, np.sqrt(self._variances(hyper)))

    def build(self, hyper: Sequence[Any], y: np.ndarray) -> Any:
        terms = []
        for k, (root, scale) in enumerate(zip(self.roots, hyper[1:], strict=False)):
            name, size = f"effect{k}", len(root)
            if np.array_equal(root, np.eye(size)):
                effect = pm.Normal(name, 0, scale if self.centred else 1, shape=size)
            elif self.centred:
                effect = pm.MvNormal(name, np.zeros(size), chol=scale * root)
            else:
                effect = pt.dot(root, pm.Normal(name, shape=size))
            terms.append(effect if self.centred else scale * effect)
        mean = sum(term[index] for term, index in zip(terms, self.indices, strict=True))
        pm.Normal("y", hyper[0] + mean, hyper[-1], observed=y)
        return terms[0]

    def log_likelihood(self, hyper: Sequence[Any], y: np.ndarray, fineness: float) -> np.ndarray:
        variances = self._variances(hyper)
        return (
            -(
                np.log(2 * np.pi * variances) + ((y - hyper[0]) @ self._rotated[0]) ** 2 / variances
            ).sum(-1)
            / 2
        )

    def draw(
        self, hyper: Sequence[Any], y: np.ndarray, fineness: float, rng: np.random.Generator
    ) -> Draws:
        """A prior draw, moved by the regression on what it leaves of the data (Matheron's rule)."""
        (rotation, (loadings, *_)), scale = self._rotated, hyper[1]
        variances = self._variances(hyper)
        z = rng.normal(size=(len(scale), loadings.shape[1]))
        rest = np.sqrt(self._variances([0, 0, *hyper[2:]])) * rng.normal(size=variances.shape)
        z += (
            scale
            * (((y - hyper[0]) @ rotation - scale * z @ loadings.T - rest) / variances)
            @ loadings
        )
        return summaries(scale * z @ self.roots[0].T)


@dataclass(frozen=True)
class Walk:
    """From a standard normal start. The forward recursion on a grid integrates it out."""

    n: int
    step: Spec  # A family and any shape. A location and a scale follow.
    outcome: Outcome

    def simulate(self, hyper: Sequence[float], rng: np.random.Generator) -> np.ndarray:
        family, *shape = self.step
        path = np.cumsum(family.scipy(*shape, 0, *hyper).rvs(self.n, random_state=rng))
        # Folded into a band, so that the grid holds it.
        rows, *args = self.outcome(np, 1.5 * np.arcsin(np.sin(path / 1.5)), 2)
        return rounded(rows.scipy(*args).rvs(self.n, random_state=rng))

    def build(self, hyper: Sequence[Any], y: np.ndarray) -> Any:
        steps = pm.Normal.dist(0, *hyper)
        if shape := self.step[1:]:
            steps = pm.StudentT.dist(*shape, sigma=hyper[0])
        first = pm.Normal.dist()
        theta = pm.RandomWalk("theta", innovation_dist=steps, init_dist=first, shape=self.n)
        rows, *args = self.outcome(pt, theta, 2)
        rows.pymc("y", *args, observed=y)
        return theta

    def _filter(self, scales: np.ndarray, y: np.ndarray, fineness: float) -> tuple[np.ndarray, ...]:
        """The nodes, the transitions, and the mass of each state and datum given the past."""
        # The check's grid is shorter too, since a run of zero counts lets a walk leave the grid.
        cells, reach = int(WALK_CELLS * fineness), WALK_REACH * np.sqrt(fineness)
        nodes, width = np.linspace(-reach, reach, cells, retstep=True)
        family, *shape = self.step
        steps = width * family.scipy(*shape, 0, scales).pdf(width * np.arange(1 - cells, cells))
        steps /= steps.sum(axis=1, keepdims=True).clip(1)  # For a scale well below the spacing.
        moves = steps[:, np.subtract.outer(np.arange(cells), np.arange(cells)) + cells - 1]
        rows, *args = self.outcome(np, nodes, 2)
        joint = np.exp(rows.log_density(y[:, None], *args))[:, None].repeat(len(scales), axis=1)
        joint[0] *= width * stats.norm.pdf(nodes)
        moves = np.where(moves > 1e-30, moves, 0)  # Subnormal products are slow.
        for t in range(1, self.n):
            filtered = joint[t - 1] / joint[t - 1].sum(axis=1, keepdims=True)
            joint[t] *= (moves @ filtered[..., None])[..., 0]
        return nodes, moves, joint

    def log_likelihood(self, hyper: Sequence[Any], y: np.ndarray, fineness: float) -> np.ndarray:
        return np.log(self._filter(hyper[0], y, fineness)[2].sum(axis=2)).sum(axis=0)

    def draw(
        self, hyper: Sequence[Any], y: np.ndarray, fineness: float, rng: np.random.Generator
    ) -> Draws:
        """Backward sampling. Each state is then spread over its cell."""
        scales, which = binned(hyper[0].ravel(), WALK_SCALES)
        nodes, moves, joint = self._filter(scales[:, None], y, fineness)
        cells, path = len(nodes), np.empty((self.n, len(which)))
        masses, rows = joint[-1], which
        for t in reversed(range(self.n)):
            path[t] = search_rows(masses + 1e-300, rows, rng.uniform(size=len(which)))
            masses = (moves * joint[t - 1][:, None]).reshape(-1, cells)
            rows = which * cells + path[t].astype(int).clip(max=cells - 1)
        return summaries(nodes[0] + (nodes[1] - nodes[0]) * (path.T - 0.5))
