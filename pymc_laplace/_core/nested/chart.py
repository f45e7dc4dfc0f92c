"""Outer coordinates in which a covariance matrix's posterior is not a funnel."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..copula import Copula
from ..quantiles import Quantiles
from ..target import Array


class Chart:
    """Trades each row of a Cholesky factor for a log sd and inverse-tanh partial correlations.

    A row holds its entries, then the log of its diagonal. The entries shrink with the diagonal when
    a variance is weakly identified, which no Gaussian copula can follow. Other coordinates stay.
    """

    def __init__(self, rows: Sequence[Array]) -> None:
        self._rows = rows

    def to_model(self, charted: Array) -> tuple[Array, Array]:
        """The model's coordinates, and the log-determinant of this map."""
        points, log_volume = charted.copy(), np.zeros(len(charted))
        for row in self._rows:
            log_rest = charted[:, row[-1]]
            for column in row[:-1]:
                angle, log_volume = charted[:, column], log_volume + log_rest
                points[:, column] = np.exp(log_rest) * np.tanh(angle)
                log_rest = log_rest - np.logaddexp(angle, -angle) + np.log(2)
            points[:, row[-1]] = log_rest
        return points, log_volume

    def from_model(self, points: Array) -> tuple[Array, Array]:
        """The inverse of ``to_model``, with the same log-determinant."""
        charted, log_volume = points.copy(), np.zeros(len(points))
        for row in self._rows:
            rest = np.exp(points[:, row[-1]])
            for column in row[-2::-1]:
                charted[:, column] = np.arcsinh(points[:, column] / rest)
                rest = np.hypot(rest, points[:, column])
                log_volume += np.log(rest)
            charted[:, row[-1]] = np.log(rest)
        return charted, log_volume


class ChartedCopula(Copula):
    """A copula on a chart, which takes and gives points in the model's coordinates."""

    def __init__(self, margins: Quantiles, root: Array, chart: Chart) -> None:
        super().__init__(margins, root)
        self.chart = chart

    def push(self, whitened: Array) -> tuple[Array, Array]:
        charted, log_volume = super().push(whitened)
        points, more = self.chart.to_model(charted)
        return points, log_volume + more

    def pull(self, points: Array) -> tuple[Array, Array]:
        charted, more = self.chart.from_model(points)
        whitened, log_volume = super().pull(charted)
        return whitened, log_volume + more
