"""Outer coordinates in which a covariance matrix's posterior is not a funnel."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ...marginals.quantiles import Quantiles
from ...problem.target import Array
from ...sampling.copula import Copula


class CholeskyTransform:
    """Trades each row of a Cholesky factor for a log sd and inverse-tanh partial correlations.

    A row holds its entries, then the log of its diagonal. The entries shrink with the diagonal when
    a variance is weakly identified, which no Gaussian copula can follow. Other coordinates stay.
    """

    def __init__(self, rows: Sequence[Array]) -> None:
        self._rows = rows

    def to_model(self, transformed: Array) -> tuple[Array, Array]:
        """The model's coordinates, and the log-determinant of this map."""
        points, log_volume = transformed.copy(), np.zeros(len(transformed))
        for row in self._rows:
            log_rest = transformed[:, row[-1]]
            for column in row[:-1]:
                angle, log_volume = transformed[:, column], log_volume + log_rest
                points[:, column] = np.exp(log_rest) * np.tanh(angle)
                log_rest = log_rest - np.logaddexp(angle, -angle) + np.log(2)
            points[:, row[-1]] = log_rest
        return points, log_volume

    def slopes(self, transformed: Array, of_model: Array) -> Array:
        """The gradient of a log-density in these coordinates, from that in the model's."""
        slopes = of_model.copy()
        for row in self._rows:
            points, angles = self.to_model(transformed)[0], transformed[:, row[:-1]]
            # The slope in the log of each entry's scale, which the later entries share.
            own = np.column_stack([(of_model * points)[:, row[:-1]] + 1, of_model[:, row[-1]]])
            later = np.cumsum(own[:, ::-1], axis=1)[:, ::-1]
            shrinkage = np.cumsum(np.log(np.cosh(angles)), axis=1)
            scales = np.exp(transformed[:, row[-1:]] - shrinkage) / np.cosh(angles)
            slopes[:, row[:-1]] = of_model[:, row[:-1]] * scales - np.tanh(angles) * later[:, 1:]
            slopes[:, row[-1]] = later[:, 0]
        return slopes

    def from_model(self, points: Array) -> tuple[Array, Array]:
        """The inverse of ``to_model``, with the same log-determinant."""
        transformed, log_volume = points.copy(), np.zeros(len(points))
        for row in self._rows:
            rest = np.exp(points[:, row[-1]])
            for column in row[-2::-1]:
                transformed[:, column] = np.arcsinh(points[:, column] / rest)
                rest = np.hypot(rest, points[:, column])
                log_volume += np.log(rest)
            transformed[:, row[-1]] = np.log(rest)
        return transformed, log_volume


class TransformedCopula(Copula):
    """A copula in transformed coordinates, which takes and gives points in the model's."""

    def __init__(self, margins: Quantiles, root: Array, transform: CholeskyTransform) -> None:
        super().__init__(margins, root)
        self.transform = transform

    def push(self, whitened: Array) -> tuple[Array, Array]:
        transformed, log_volume = super().push(whitened)
        points, more = self.transform.to_model(transformed)
        return points, log_volume + more

    def pull(self, points: Array) -> tuple[Array, Array]:
        transformed, more = self.transform.from_model(points)
        whitened, log_volume = super().pull(transformed)
        return whitened, log_volume + more
