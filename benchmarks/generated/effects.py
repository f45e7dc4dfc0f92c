"""Effects that are independent given their parameters, integrated out exactly or on a grid.

Groups with the same size and datum form a class, and share a posterior. So thousands of groups
cost no more than a few dozen.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import special, stats

from benchmarks.generated import distributions as d
from benchmarks.generated.distributions import Family, Spec
from benchmarks.generated.problem import Draws, of_pair, summaries

# Up to this many effects are drawn one by one. A sum of more is drawn from its first three
# cumulants given the parameters, which leaves an error of order 1 / n.
MOST_DRAWN = 40
ROUNDING = 0.25  # Of continuous data, so that they fall into classes.
# Of so many draws of each class's maximum, a class must once be among the highest few to count.
PILOT_DRAWS, PILOT_PLACES = 300, 3
EFFECT_CELLS = 360
HEAVY_CELLS, HEAVY_REACH = 60, 1e6  # Further cells at each end, for Cauchy effects.
PARAMETER_BINS = 24  # Each parameter is rounded to so many values for the tables of the effects.

Outcome = Callable[[Any, Any, Any], Spec]  # Of a module of functions, the effects and their sizes.


def rounded(y: np.ndarray) -> np.ndarray:
    return y if y.dtype.kind == "i" else ROUNDING * (np.floor(y / ROUNDING) + 0.5)


@dataclass(frozen=True)
class Groups(ABC):
    """One effect and one datum a group, whose size is a precision, an exposure or its trials."""

    n: int
    information: int
    effect: Spec  # A family and any shape. The two parameters follow.
    outcome: Outcome
    centred: bool = True

    @property
    def sizes(self) -> np.ndarray:
        return self.information * (1 + np.arange(self.n) % 2)

    @property
    def is_heavy(self) -> bool:
        """Such effects may have no cumulants, and 1% of their mass lies beyond 50 scales."""
        return self.effect[0] is d.CAUCHY

    @abstractmethod
    def _log_marginals(self, hyper: Any, size: Any, y: Any, fineness: float) -> np.ndarray:
        """For each class, along the last axis."""

    @abstractmethod
    def _conditionals(self, hyper: Any, size: Any, y: Any, fineness: float) -> list[Any]:
        """For each class, an object with SciPy's ``rvs``, ``ppf`` and ``stats``."""

    def simulate(self, hyper: Sequence[float], rng: np.random.Generator) -> np.ndarray:
        family, *shape = self.effect
        theta = family.scipy(*shape, *hyper).rvs(self.n, random_state=rng).clip(-4, 4)
        rows, *args = self.outcome(np, theta, self.sizes)
        return rounded(rows.scipy(*args).rvs(self.n, random_state=rng))

    def build(self, hyper: Sequence[Any], y: np.ndarray) -> Any:
        family, *shape = self.effect
        if self.centred:
            theta = family.pymc("theta", *shape, *hyper, shape=self.n)
        else:
            theta = hyper[0] + hyper[1] * family.pymc("z", *shape, 0, 1, shape=self.n)
        rows, *args = self.outcome(pt, theta, self.sizes)
        rows.pymc("y", *args, observed=y)
        return theta

    def _classes(self, y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The size and the datum of each class, and the class of each group."""
        pairs, index = np.unique(np.column_stack([self.sizes, y]), axis=0, return_inverse=True)
        return pairs[:, 0], pairs[:, 1], index.ravel()

    def log_likelihood(self, hyper: Sequence[Any], y: np.ndarray, fineness: float) -> np.ndarray:
        size, datum, index = self._classes(y)
        return self._log_marginals(hyper, size, datum, fineness) @ np.bincount(index)

    def draw(
        self, hyper: Sequence[Any], y: np.ndarray, fineness: float, rng: np.random.Generator
    ) -> Draws:
        size, datum, index = self._classes(y)
        hyper = np.broadcast_arrays(*map(np.ravel, hyper))
        classes, count = self._conditionals(hyper, size, datum, fineness), len(hyper[0])
        if self.n <= MOST_DRAWN or self.is_heavy:
            return summaries(np.array([classes[k].rvs(random_state=rng) for k in index]).T)
        draws = of_pair(*(classes[k].rvs(random_state=rng) for k in index[[0, -1]]))
        half, members = self.n // 2, np.bincount(index)
        sums = np.zeros((2, 3, count))
        for k, conditional in enumerate(classes):
            mean, variance, skewness = conditional.stats("mvs")
            copies = np.array([members[k], np.sum(index[:half] == k)])[:, None, None]
            sums += copies * np.array([mean, variance, skewness * variance**1.5])
        draws["total"], draws["half_mean"] = _sum(*sums[0], rng), _sum(*sums[1], rng) / half

        def highest(conditionals: list[Any], which: Any, rows: int) -> np.ndarray:
            levels = rng.uniform(size=(len(which), rows)) ** (1 / members[which, None])
            return np.array([conditionals[k].ppf(u) for k, u in zip(which, levels, strict=True)])

        few = [x[:: count // PILOT_DRAWS] for x in hyper]
        pilot = self._conditionals(few, size, datum, fineness)
        ranks = highest(pilot, np.arange(len(classes)), len(few[0])).argsort(axis=0)
        draws["maximum"] = highest(classes, np.unique(ranks[-PILOT_PLACES:]), count).max(axis=0)
        return draws


def _sum(mean: Any, variance: Any, third: Any, rng: np.random.Generator) -> np.ndarray:
    """Shifted gamma draws with these cumulants."""
    return stats.pearson3.rvs(third / variance**1.5, mean, variance**0.5, random_state=rng)


@dataclass(frozen=True)
class Conjugacy:
    marginal: Callable[..., Any]  # (a, b, size, y) -> the log-density of y
    conditional: Callable[..., Any]  # (a, b, size, y) -> the distribution of the effect


def _normal_effect(mu: Any, tau: Any, size: Any, y: Any) -> Any:
    precision = tau**-2 + size
    return stats.norm((mu * tau**-2 + y * size) / precision, precision**-0.5)


CONJUGACIES: dict[Family, Conjugacy] = {
    d.NORMAL: Conjugacy(
        lambda mu, tau, size, y: stats.norm.logpdf(y, mu, np.sqrt(tau**2 + 1 / size)),
        _normal_effect,
    ),
    d.GAMMA: Conjugacy(
        lambda a, b, size, y: stats.nbinom.logpmf(y, a, b / (b + size)),
        lambda a, b, size, y: d.GAMMA.scipy(a + y, b + size),
    ),
    d.BETA: Conjugacy(
        lambda a, b, size, y: stats.betabinom.logpmf(y, size, a, b),
        lambda a, b, size, y: stats.beta(a + y, b + size - y),
    ),
}


class ConjugateGroups(Groups):
    """Normal effects on normal data, gamma ones on Poisson data, or beta ones on binomial data."""

    def _log_marginals(self, hyper: Any, size: Any, y: Any, fineness: float) -> np.ndarray:
        return CONJUGACIES[self.effect[0]].marginal(*hyper, size, y)

    def _conditionals(self, hyper: Any, size: Any, y: Any, fineness: float) -> list[Any]:
        conditional = CONJUGACIES[self.effect[0]].conditional
        return [conditional(*hyper, *pair) for pair in zip(size, y, strict=True)]


def search_rows(masses: np.ndarray, rows: np.ndarray, levels: np.ndarray) -> np.ndarray:
    """Quantiles, counted in cells, of the histograms in these ``rows`` of ``masses``."""
    cdf = np.cumsum(masses / masses.sum(axis=1, keepdims=True))
    place = np.interp(rows + levels, np.append(0, cdf), np.arange(masses.size + 1))
    return (place - rows * masses.shape[1]).clip(0, masses.shape[1])


def binned(values: np.ndarray, count: int) -> tuple[np.ndarray, np.ndarray]:
    """The means of equally likely bins, and the bin of each value."""
    cuts = np.unique(np.quantile(values, np.arange(1, count) / count))
    index = np.unique(np.searchsorted(cuts, values), return_inverse=True)[1]
    return np.bincount(index, values) / np.bincount(index), index


@dataclass(frozen=True)
class _Histograms:
    """The posterior of one class's effect, where draw i has the prior in row ``rows[i]``."""

    edges: np.ndarray
    priors: np.ndarray
    likelihood: np.ndarray
    rows: np.ndarray

    def ppf(self, levels: np.ndarray) -> np.ndarray:
        place = search_rows(self.priors * self.likelihood + 1e-300, self.rows, levels)
        return np.interp(place, np.arange(len(self.edges)), self.edges)

    def rvs(self, random_state: np.random.Generator) -> np.ndarray:
        return self.ppf(random_state.uniform(size=len(self.rows)))

    def stats(self, moments: str) -> tuple[np.ndarray, ...]:
        powers = ((self.edges[1:] + self.edges[:-1]) / 2)[:, None] ** np.arange(4)
        sums = self.priors @ (self.likelihood[:, None] * powers)
        mean, second, third = (sums[:, 1:] / sums[:, :1]).T
        variance = second - mean**2
        skewness = (third - 3 * mean * variance - mean**3) / variance**1.5
        return mean[self.rows], variance[self.rows], skewness[self.rows]


# The upper tails of standardised effects, which are symmetric. SciPy's own are ten times slower.
TAILS: dict[Spec, Callable[[np.ndarray], np.ndarray]] = {
    (d.NORMAL,): lambda z: special.ndtr(-z),
    (d.LAPLACE,): lambda z: np.exp(-z) / 2,
    (d.LOGISTIC,): lambda z: special.expit(-z),
    (d.CAUCHY,): lambda z: np.arctan2(1, z) / np.pi,
    (d.STUDENT, 3): lambda z: (np.arctan2(3**0.5, z) - 3**0.5 * z / (3 + z**2)) / np.pi,
}


class GriddedGroups(Groups):
    """Effects with a location and a scale, under any outcome."""

    def _tables(self, hyper: Any, size: Any, y: Any, fineness: float) -> tuple[np.ndarray, ...]:
        """The edges of the cells, their prior masses, and the classes' likelihoods."""
        u = np.linspace(-1, 1, int(EFFECT_CELLS * fineness) + 1)
        edges = 6.5 * u + 50 * u**25  # Nearly even where effects are simulated.
        if self.is_heavy:
            far = np.geomspace(edges[-1], HEAVY_REACH, int(HEAVY_CELLS * fineness))[1:]
            edges = np.concatenate([-far[::-1], edges, far])
        z = (edges - hyper[0]) / hyper[1]
        # Each mass comes from the nearer tail, so that remote cells keep their digits.
        priors = np.diff(np.copysign(TAILS[self.effect](np.abs(z)), -z)) + np.diff(z >= 0)
        rows, *args = self.outcome(np, (edges[1:] + edges[:-1])[:, None] / 2, size)
        return edges, priors.clip(0), np.nan_to_num(np.exp(rows.log_density(y, *args)))

    def _log_marginals(self, hyper: Any, size: Any, y: Any, fineness: float) -> np.ndarray:
        _, priors, likelihoods = self._tables(hyper, size, y, fineness)
        return np.log(priors @ likelihoods)

    def _conditionals(self, hyper: Any, size: Any, y: Any, fineness: float) -> list[Any]:
        (locations, first), (scales, second) = (binned(x, PARAMETER_BINS) for x in hyper)
        nodes = locations[:, None, None], scales[:, None]
        edges, priors, likelihoods = self._tables(nodes, size, y, fineness)
        priors, rows = priors.reshape(-1, len(edges) - 1), first * len(scales) + second
        return [_Histograms(edges, priors, likelihood, rows) for likelihood in likelihoods.T]
