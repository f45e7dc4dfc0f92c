"""Posteriors in which two regions both hold real mass, beside many coefficients."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy import special, stats

from benchmarks.generated.problem import Draws, summaries

COEFFICIENT_SD = 5.0
STRENGTHS = np.linspace(0, 3, 121)  # Of the signal, among which one is chosen.
PLACES = np.linspace(-4, 6, 101)  # Of a hinge or a step, to weigh the regions in that choice.
SIGN_CELLS = 1500
SIGN_SCALES = 30  # The noise is rounded to so many values for the draws.

# From NumPy or PyTensor and the first parameter, a design (..., rows, columns).
Design = Callable[[Any, Any], Any]


@dataclass(frozen=True)
class OptionalTerm:
    """``y = X β + z Z(a) b + noise``, with β and b normal. The parameters are a and the noise's sd.

    With an indicator, z is Bernoulli(½), and a scales or is ignored by Z. Without one z is 1, and
    the regions are those in which the place a is within the data, up to 1.5, and beyond them. The
    signal is as strong as leaves the term idle with probability ``idle``. ``theta`` is (β, b).
    """

    covariates: np.ndarray
    design: Design
    term_sd: float
    has_indicator: bool
    idle: float

    def _rotated(self, hyper: Sequence[Any], y: np.ndarray) -> tuple[Any, ...]:
        """The variances of the rows that β leaves independent, y and Z in them, and β's SVD."""
        left, sizes, right = np.linalg.svd(COEFFICIENT_SD * self.covariates)
        # The first grid reaches scales that have no mass, and at which a solve would fail.
        variances = (
            np.clip(hyper[1], 1e-2, None) ** 2 + np.pad(sizes, (0, len(y) - len(sizes))) ** 2
        )
        design = self.term_sd * self.design(np, np.clip(hyper[0], None, 1e3))
        return variances, y @ left, left.T @ design, sizes, right

    def _states(self, hyper: Sequence[Any], y: np.ndarray) -> tuple[Any, ...]:
        """The log-likelihood with the term off and on, and the mean and precision of b / sd."""
        variances, rows, design, _, _ = self._rotated(hyper, y)
        off = -(np.log(2 * np.pi * variances) + rows**2 / variances).sum(-1) / 2
        scaled = design.swapaxes(-1, -2) / variances[..., None, :]
        precision, score = scaled @ design + np.eye(design.shape[-1]), scaled @ rows
        mean = np.linalg.solve(precision, score[..., None])[..., 0]
        on = off + ((score * mean).sum(-1) - np.linalg.slogdet(precision)[1]) / 2
        return np.broadcast_to(off, on.shape), on, mean, precision

    def _idle_share(self, hyper: Sequence[float], y: np.ndarray) -> float:
        if self.has_indicator:
            off, on, _, _ = self._states([np.full(1, x) for x in hyper], y)
            return float(special.expit(off - on))
        on = self._states([PLACES[:, None], np.full((1, 1), hyper[1])], y)[1]
        return float(special.softmax(on + stats.norm.logpdf(PLACES, 0, 1.5))[PLACES > 1.5].sum())

    def simulate(self, hyper: Sequence[float], rng: np.random.Generator) -> np.ndarray:
        base = self.covariates.sum(axis=1) + hyper[1] * rng.normal(size=len(self.covariates))
        design = self.design(np, np.full(1, hyper[0]))
        signal = design @ rng.choice([-1, 1], design.shape[-1])
        shares = np.array([self._idle_share(hyper, base + s * signal) for s in STRENGTHS])
        return base + STRENGTHS[np.abs(shares - self.idle).argmin()] * signal

    def build(self, hyper: Sequence[Any], y: np.ndarray) -> Any:
        columns = self.design(np, np.ones(1)).shape[-1]
        beta = pm.Normal("beta", 0, COEFFICIENT_SD, shape=self.covariates.shape[1])
        b = pm.Normal("slopes", 0, self.term_sd, shape=columns)
        z = pm.Bernoulli("z", 0.5) if self.has_indicator else 1
        term = z * pt.dot(self.design(pt, hyper[0][None]), b)
        pm.Normal("y", self.covariates @ beta + term, hyper[1], observed=y)
        return pt.concatenate([beta, b])

    def log_likelihood(self, hyper: Sequence[Any], y: np.ndarray, fineness: float) -> np.ndarray:
        off, on, _, _ = self._states(hyper, y)
        return np.logaddexp(off, on) - np.log(2) if self.has_indicator else on

    def draw(
        self, hyper: Sequence[Any], y: np.ndarray, fineness: float, rng: np.random.Generator
    ) -> Draws:
        off, on, mean, precision = self._states(hyper, y)
        z = rng.random(len(on)) < special.expit(on - off if self.has_indicator else np.inf)
        noise = rng.normal(size=mean.shape)
        root = np.linalg.cholesky(precision).swapaxes(1, 2)
        b = np.where(z[:, None], mean + np.linalg.solve(root, noise[..., None])[..., 0], noise)
        variances, rows, design, sizes, right = self._rotated(hyper, y)
        count = len(sizes)
        left_over = (rows - z[:, None] * (design @ b[..., None])[..., 0])[:, :count]
        spread = hyper[1] / np.sqrt(variances[:, :count])
        whitened = sizes * left_over / variances[:, :count] + spread * rng.normal(size=spread.shape)
        draws = {"beta": COEFFICIENT_SD * whitened @ right, "slopes": self.term_sd * b, "z": z}
        theta = np.hstack([draws["beta"], draws["slopes"]])
        return summaries(theta) | self.afterwards(hyper, draws)

    def afterwards(self, hyper: Sequence[Any], draws: Mapping[str, np.ndarray]) -> Draws:
        """The fitted value of the last row."""
        term = (self.design(np, hyper[0])[..., -1, :] * draws["slopes"]).sum(axis=1)
        on = draws["z"] if self.has_indicator else 1
        return {"prediction": draws["beta"] @ self.covariates[-1] + on * term}


@dataclass(frozen=True)
class Signs:
    """``y = x² + noise``, where each x has a normal prior that settles its sign, but for the
    ``unsettled`` ones at the start. The parameter is the sd of the noise."""

    count: int
    unsettled: int

    @property
    def _guesses(self) -> np.ndarray:
        return np.where(np.arange(self.count) < self.unsettled, 0.1, np.linspace(2, 4, self.count))

    def simulate(self, hyper: Sequence[float], rng: np.random.Generator) -> np.ndarray:
        return np.linspace(2, 4, self.count) ** 2 + hyper[0] * rng.normal(size=self.count)

    def build(self, hyper: Sequence[Any], y: np.ndarray) -> Any:
        x = pm.Normal("x", self._guesses, 1)
        pm.Normal("y", x**2, hyper[0], observed=y)
        return x

    def _masses(self, sd: float, y: np.ndarray, fineness: float) -> tuple[np.ndarray, np.ndarray]:
        """The cells, and each element's mass in them."""
        x, width = np.linspace(-6, 6, int(fineness * SIGN_CELLS), retstep=True)
        exponent = ((y[:, None] - x**2) / sd) ** 2 + (x - self._guesses[:, None]) ** 2
        return x, width * np.exp(-exponent / 2) / (2 * np.pi * sd)

    def log_likelihood(self, hyper: Sequence[Any], y: np.ndarray, fineness: float) -> np.ndarray:
        totals = [self._masses(sd, y, fineness)[1].sum(axis=1) for sd in np.ravel(hyper[0])]
        return np.log(totals).sum(axis=1).reshape(np.shape(hyper[0])[:-1])

    def draw(
        self, hyper: Sequence[Any], y: np.ndarray, fineness: float, rng: np.random.Generator
    ) -> Draws:
        sds, theta = hyper[0][:, 0], np.empty((len(hyper[0]), self.count))
        for rows in np.array_split(np.argsort(sds), SIGN_SCALES):
            x, masses = self._masses(np.median(sds[rows]), y, fineness)
            for k, own in enumerate(masses / masses.sum(axis=1, keepdims=True)):
                theta[rows, k] = np.interp(rng.random(len(rows)), own.cumsum() - own / 2, x)
        return summaries(theta)
