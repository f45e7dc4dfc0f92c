"""One scalar's distribution, with the methods of a frozen SciPy distribution."""

from __future__ import annotations

import html
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from .._arguments import fraction
from .._core.marginals.quantiles import SCORES, cubic, hermite, scores_of
from .._core.problem.target import LOG_2PI, Array
from . import intervals
from .drawing import plot_density
from .verdict import html_block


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
        self.name = name
        self.cdf_error = float(cdf_error)
        self._mean = float(mean)
        self._sd = float(sd)
        # Near a bound, rounding can make quantiles equal. Of those, the innermost is kept.
        rising = np.diff(x) > 0
        keep = np.where(scores < 0, np.append(rising, True), np.insert(rising, 0, True))
        self._x, self._scores = x[keep], scores[keep]
        slopes = np.exp(-0.5 * (self._scores**2 + LOG_2PI)) / np.maximum(pdf[keep], 1e-300)
        self._widths = np.diff(self._scores)
        self._cubics = hermite(self._x, slopes, self._widths)

    @classmethod
    def _from_curves(
        cls, name: str, curves: Array, mean: float, sd: float, error: float
    ) -> Marginal:
        x, pdf, cdf = curves
        scores = scores_of(cdf)
        return cls(name, x, pdf, mean, sd, error, scores)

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

    def var(self) -> float:
        """The variance, or NaN if it does not exist."""
        return self._sd**2

    def median(self) -> float:
        """The median."""
        return float(self.ppf(0.5))

    def plot(self, ax: Any = None, **style: Any) -> Any:
        """Plot the density with its 94% HDI shaded, and return the Matplotlib axes.

        ``style`` goes to the line, as in ``color="k"``. Several marginals can share one ``ax``.
        """
        return plot_density(self, ax, style)

    def _interval(self, prob: float, kind: str) -> tuple[float, float]:
        low, high = intervals.from_quantiles(self.ppf, 1, fraction("prob", prob), kind)[0]
        return float(low), float(high)

    def interval(self, prob: float) -> tuple[float, float]:
        """The equal-tailed interval that holds ``prob``."""
        return self._interval(prob, "eti")

    def hdi(self, prob: float = 0.94) -> tuple[float, float]:
        """The shortest interval that holds ``prob``."""
        return self._interval(prob, "hdi")

    def _figures(self) -> str:
        low, high = self.hdi()
        # Enough digits to tell the ends apart, however far they are from zero.
        ratio = max(abs(low), abs(high)) / (high - low) if high > low else 1
        digits = int(np.clip(np.log10(ratio) + 3, 4, 16))
        return (
            f"mean {self._mean:.{digits}g}, sd {self._sd:.4g}, "
            f"94% HDI [{low:.{digits}g}, {high:.{digits}g}], cdf_error {self.cdf_error:.2g}"
        )

    def __repr__(self) -> str:
        return f"Marginal({self.name}: {self._figures()})"

    def _repr_html_(self) -> str:
        """With a sketch of the density and its HDI, drawn without Matplotlib."""
        low, high = self.hdi()
        x = np.linspace(*self.hdi(0.995), 82)[1:-1]
        pdf = self.pdf(x)
        across, up = np.linspace(0, 160, len(x)), 40 - 38 * pdf / pdf.max()
        points = np.array([f"{a:.0f},{b:.1f}" for a, b in zip(across, up, strict=True)])
        shade = np.flatnonzero((x >= low) & (x <= high))
        base = " ".join(f"{across[k]:.0f},40" for k in (*shade[-1:], *shade[:1]))
        return html_block(
            '<svg width="160" height="41" style="vertical-align: middle; margin-right: 1em">'
            f'<polygon points="{" ".join(points[shade])} {base}" fill="#2a6fbb" opacity="0.25"/>'
            f'<polyline points="{" ".join(points)}" fill="none" stroke="#2a6fbb"/></svg>'
            f"<b>{html.escape(self.name)}</b>: {self._figures()}"
        )
