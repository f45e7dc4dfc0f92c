"""One scalar's distribution, with the methods of a frozen SciPy distribution."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from .._core.quantiles import SCORES, cubic, hermite
from .._core.target import LOG_2PI, Array


def _check_probability(prob: float) -> None:
    if not 0 < prob < 1:
        raise ValueError(
            f"The interval's probability must lie strictly between 0 and 1, not {prob}."
        )


class Marginal:
    """The posterior distribution of one scalar, on its constrained scale.

    Get one from ``pml.marginal`` or ``Laplace.marginal``. Beyond its grid, which leaves out at most
    1e-10 of an analytic density's mass, it has no density.

    Attributes
    ----------
    name
        The scalar's label.
    cdf_error
        The estimated largest error of ``cdf``.
    """

    __module__ = "pymc_laplace"

    def __init__(
        self,
        name: str,
        x: Array,
        pdf: Array,
        mean: float,
        sd: float,
        cdf_error: float,
        scores: Array = SCORES,
    ) -> None:
        """``x`` holds the quantiles at the normal ``scores``."""
        self.name, self.cdf_error, self._mean, self._sd = (
            name,
            float(cdf_error),
            float(mean),
            float(sd),
        )
        # Near a bound, rounding can make quantiles equal. Of those, the innermost is kept.
        rising = np.diff(x) > 0
        keep = np.where(scores < 0, np.append(rising, True), np.insert(rising, 0, True))
        self._x, self._scores = x[keep], scores[keep]
        slopes = np.exp(-0.5 * (self._scores**2 + LOG_2PI)) / np.maximum(pdf[keep], 1e-300)
        self._widths = np.diff(self._scores)
        self._cubics = hermite(self._x, slopes, self._widths)

    def _score(self, x: ArrayLike) -> tuple[Array, Array]:
        """The normal score of x, and the slope of the quantile function there."""
        x = np.asarray(x, float)
        inside = x.clip(self._x[0], self._x[-1])
        interval = (np.searchsorted(self._x, inside) - 1).clip(0, len(self._widths) - 1)
        pieces, low, high = self._cubics[:, interval], np.zeros(x.shape), np.ones(x.shape)
        t = (inside - pieces[0]) / np.diff(self._x)[interval]
        with np.errstate(all="ignore"):
            for _ in range(8):
                value, slope = cubic(pieces, t)
                low, high = np.where(value < inside, t, low), np.where(value > inside, t, high)
                step = t - (value - inside) / slope
                t = np.where((step >= low) & (step <= high), step, (low + high) / 2)
        score = np.where(np.isnan(x), np.nan, self._scores[interval] + t * self._widths[interval])
        score = np.where(x < self._x[0], -np.inf, np.where(x > self._x[-1], np.inf, score))
        return score, np.maximum(cubic(pieces, t)[1] / self._widths[interval], 1e-300)

    def _quantile(self, score: Array) -> Array:
        interval = (np.searchsorted(self._scores, score) - 1).clip(0, len(self._widths) - 1)
        t = ((score - self._scores[interval]) / self._widths[interval]).clip(0, 1)
        return cubic(self._cubics[:, interval], t)[0][()]

    def logpdf(self, x: ArrayLike) -> Any:
        """The log of the density."""
        score, slope = self._score(x)
        return (-0.5 * (score**2 + LOG_2PI) - np.log(slope))[()]

    def pdf(self, x: ArrayLike) -> Any:
        """The density."""
        return np.exp(self.logpdf(x))

    def cdf(self, x: ArrayLike) -> Any:
        """The probability of a value at most ``x``."""
        return special.ndtr(self._score(x)[0])

    def sf(self, x: ArrayLike) -> Any:
        """The probability of a value above ``x``."""
        return special.ndtr(-self._score(x)[0])

    def ppf(self, q: ArrayLike) -> Any:
        """The quantile at probability ``q``."""
        return self._quantile(special.ndtri(np.asarray(q, float)))

    def rvs(self, size: int | tuple[int, ...] | None = None, random_state: Any = None) -> Any:
        """Independent draws, by inversion."""
        is_legacy = isinstance(random_state, np.random.RandomState)
        rng = random_state if is_legacy else np.random.default_rng(random_state)
        return self._quantile(np.asarray(rng.standard_normal(size)))

    def mean(self) -> float:
        """The mean, or NaN if it does not exist."""
        return self._mean

    def std(self) -> float:
        """The standard deviation, or NaN if it does not exist."""
        return self._sd

    def interval(self, prob: float) -> tuple[float, float]:
        """The equal-tailed interval that holds ``prob``."""
        _check_probability(prob)
        return float(self.ppf((1 - prob) / 2)), float(self.ppf((1 + prob) / 2))

    def hdi(self, prob: float = 0.94) -> tuple[float, float]:
        """The shortest interval that holds ``prob``."""
        _check_probability(prob)
        below = np.linspace(0, 1 - prob, 41)
        for _ in range(4):
            best = int(np.argmin(self.ppf(np.minimum(below + prob, 1)) - self.ppf(below)))
            chosen = below[best]
            below = np.linspace(below[max(best - 1, 0)], below[min(best + 1, 40)], 41)
        return float(self.ppf(chosen)), float(self.ppf(min(chosen + prob, 1)))

    def __repr__(self) -> str:
        low, high = self.hdi()
        return (
            f"Marginal({self.name}: mean {self._mean:.4g}, sd {self._sd:.4g}, "
            f"94% HDI [{low:.4g}, {high:.4g}], cdf_error {self.cdf_error:.2g})"
        )
