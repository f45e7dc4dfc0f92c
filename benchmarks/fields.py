"""Named models with many effects that are not conjugate, and the marginal of every effect.

There is one scale. Given it, independent effects are integrated one by one on a grid, and a walk by
the forward-backward recursions on that grid.
"""

from __future__ import annotations

import zlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import fft, special

from benchmarks.accuracy import PROBS, Reference, make_reference
from benchmarks.generated import distributions as d

Given = tuple[float, np.ndarray]  # At one scale: the log-likelihood, and each effect's cell masses.

PRIOR_SHAPE = 3  # Of the scale's gamma prior, whose mean is the true scale.
TINY = 1e-300

# A family and any shape parameter. A location and a scale follow.
EFFECTS = {
    "normal": (d.NORMAL,),
    "student": (d.STUDENT, 3),
    "cauchy": (d.CAUCHY,),
    "laplace": (d.LAPLACE,),
}
# From a module of functions and the effects, the family of the rows and its parameters.
OUTCOMES: dict[str, Callable[[Any, Any], tuple[Any, ...]]] = {
    "normal": lambda m, x: (d.NORMAL, x, 1),
    "student": lambda m, x: (d.STUDENT, 3, x, 0.5),
    "cauchy": lambda m, x: (d.CAUCHY, x, 0.3),
    "counts": lambda m, x: (d.POISSON, m.exp(x - 1)),
    "binary": lambda m, x: (d.BINOMIAL, 1, 1 / (1 + m.exp(-x))),
    "volatility": lambda m, x: (d.NORMAL, 0, m.exp(x)),
    "squared": lambda m, x: (d.NORMAL, (x + 0.5) ** 2, 1),
}


@dataclass(frozen=True)
class Field:
    """``effect`` is the family of each effect or, in a ``walk``, of each step."""

    effect: str
    outcome: str
    n: int
    scale: float
    walk: bool

    @property
    def name(self) -> str:
        form = "walk" if self.walk else "effects"
        return f"{form}-{self.effect}-{self.outcome}-s{self.scale:g}-n{self.n}"

    def _steps(self, scale: Any) -> Any:
        family, *shape = EFFECTS[self.effect]
        return family.scipy(*shape, 0, scale)

    def _rows(self, effects: np.ndarray) -> Any:
        family, *parameters = OUTCOMES[self.outcome](np, effects)
        return family.scipy(*parameters)

    def _data(self) -> np.ndarray:
        rng = np.random.default_rng(zlib.crc32(self.name.encode()))
        effects = self._steps(self.scale).rvs(self.n, random_state=rng).clip(-7, 7)
        if self.walk:  # Folded into a band, so that the grid holds it.
            effects = 2 * np.arcsin(np.sin(np.cumsum(effects) / 2))
        return self._rows(effects).rvs(self.n, random_state=rng)

    def build(self) -> pm.Model:
        family, *shape = EFFECTS[self.effect]
        with pm.Model() as model:
            scale = pm.Gamma("scale", PRIOR_SHAPE, PRIOR_SHAPE / self.scale)
            if self.walk:
                steps = pm.Normal.dist(0, scale)
                if self.effect == "student":
                    steps = pm.StudentT.dist(*shape, sigma=scale)
                first = pm.Normal.dist()
                theta = pm.RandomWalk("theta", innovation_dist=steps, init_dist=first, shape=self.n)
            else:
                theta = family.pymc("theta", *shape, 0, scale, shape=self.n)
            rows, *parameters = OUTCOMES[self.outcome](pt, theta)
            rows.pymc("y", *parameters, observed=self._data())
        return model

    def truth(self) -> tuple[Reference, float]:
        """The marginals, and the most that a coarser grid moves any of their CDFs."""
        coarse, fine = self._cdfs(2), self._cdfs(3)
        quantiles = {label: np.interp(PROBS, cdf, x) for label, (x, cdf) in fine.items()}
        drift = np.max([np.abs(np.interp(q, *coarse[k]) - PROBS) for k, q in quantiles.items()])
        return make_reference(quantiles), float(drift)

    def _cdfs(self, fineness: int) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        edges = np.linspace(-16, 16, 700 * fineness + 1)
        if not self.walk:
            edges = 3 * np.sinh(np.linspace(-3.5, 3.5, 2000 * fineness + 1))
        bounds = self.scale * np.exp(np.linspace(-3.5, 2, 60 * fineness + 1))
        middles, y = (edges[1:] + edges[:-1]) / 2, self._data()[:, None]
        with np.errstate(all="ignore"):
            rows = self._rows(middles)
            likelihood = np.nan_to_num(rows.pmf(y) if y.dtype.kind == "i" else rows.pdf(y))
        given = self._walk if self.walk else self._independent
        prior = d.GAMMA.scipy(PRIOR_SHAPE, PRIOR_SHAPE / self.scale)
        log_weights, effects = np.log(np.diff(prior.cdf(bounds))), np.zeros(likelihood.shape)
        for k, scale in enumerate(np.sqrt(bounds[1:] * bounds[:-1])):
            log_mass, masses = given(likelihood, edges, scale)
            log_weights[k] += log_mass
            effects += special.softmax(log_weights[: k + 1])[-1] * (masses - effects)
        weights = special.softmax(log_weights)
        grids = {"scale": (bounds, weights)}
        grids |= {f"theta[{j}]": (edges, masses) for j, masses in enumerate(effects)}
        return {label: (x, np.append(0, np.cumsum(mass))) for label, (x, mass) in grids.items()}

    def _independent(self, likelihood: np.ndarray, edges: np.ndarray, scale: float) -> Given:
        joint = likelihood * _cell_masses(self._steps(scale), edges)
        totals = joint.sum(axis=1, keepdims=True) + TINY
        return np.log(totals).sum(), joint / totals

    def _walk(self, likelihood: np.ndarray, edges: np.ndarray, scale: float) -> Given:
        cells = len(edges) - 1
        offsets = (edges[1] - edges[0]) * np.arange(0.5 - cells, cells)
        kernel = _cell_masses(self._steps(scale), offsets)

        size = fft.next_fast_len(2 * cells - 1, real=True)
        spectrum = fft.rfft(kernel, size)

        def moved(mass: np.ndarray) -> np.ndarray:
            return (
                np.maximum(
                    fft.irfft(fft.rfft(mass, size) * spectrum, size)[cells - 1 : 2 * cells - 1], 0
                )
                / mass.sum()
            )

        joint, ahead = np.empty(likelihood.shape), np.ones(cells)
        joint[0] = likelihood[0] * _cell_masses(d.NORMAL.scipy(), edges)
        for t in range(1, self.n):
            joint[t] = likelihood[t] * moved(joint[t - 1] + TINY)
        log_mass = np.log(joint.sum(axis=1) + TINY).sum()
        for t in range(self.n - 1, 0, -1):
            ahead = moved(ahead * likelihood[t] + TINY)
            joint[t - 1] *= ahead
        return log_mass, joint / (joint.sum(axis=1, keepdims=True) + TINY)


def _cell_masses(symmetric: Any, edges: np.ndarray) -> np.ndarray:
    """Each from the nearer tail, so that remote cells keep their digits."""
    return np.where(edges[1:] <= 0, np.diff(symmetric.cdf(edges)), -np.diff(symmetric.sf(edges)))
