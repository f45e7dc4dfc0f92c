"""What the core is told about a model."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np

from .memory import Memory
from .target import Array, Target


def _from_smallest(spans: Sequence[slice], eligible: Array, most: int) -> Array:
    rows = np.zeros(0, int)
    for span in sorted(spans, key=lambda span: span.stop - span.start):
        more = span.start + np.flatnonzero(eligible[span])
        if len(rows) + len(more) <= most:
            rows = np.append(rows, more)
    return np.sort(rows)


@dataclass(frozen=True)
class JointDensity:
    """The log posterior density of a flat vector, and what is known about its coordinates."""

    target: Target
    start: Array
    spans: Sequence[slice]  # The coordinates of each variable.
    shapes: Sequence[tuple[int, ...]]  # Of each variable's coordinates.
    labels: Sequence[str]  # Of the coordinates.
    angles: Array  # The coordinates that are periodic.
    cholesky_rows: Sequence[Array]  # Those of each row of a Cholesky factor, log diagonal last.
    # The target as a function of some whole variables; the other coordinates follow in each point.
    condition: Callable[[Array], Target]
    terms: Callable[[Array], Array]  # Every additive term of the log-density, (points, terms).
    describe: Callable[[Array, Array], str]  # The values of a point at some coordinates, as text.
    # Given coordinates and levels of shape (points, coordinates), their priors' rough quantiles.
    prior_quantiles: Callable[[Array, Array], Array] | None = field(default=None, kw_only=True)
    # If it is a sum over the states of a few indicators, a maker of each one's joint density.
    states: Sequence[Callable[[], JointDensity]] = field(default=(), kw_only=True)
    # Orderings of sparse matrices, by their pattern. They outlive the data.
    structures: Memory = field(default_factory=Memory, kw_only=True)

    def smallest_coordinates(self, most: int) -> Array:
        """Up to ``most``, by whole variables from the smallest."""
        return _from_smallest(self.spans, np.ones(len(self.start), bool), most)


@dataclass(frozen=True)
class Copies:
    """The reported scalars that are plain copies of coordinates."""

    sources: Array  # For each scalar its coordinate, or -1.
    report_rest: Callable[[Array], Array]  # As ``report``, for those of -1.


@dataclass(frozen=True)
class Posterior(JointDensity):
    """The density, and the scalars to report."""

    report: Callable[[Array], Array]  # (points, dim) to (points, scalars).
    scalar_labels: Sequence[str]
    scalar_spans: Sequence[slice]  # The scalars of each reported variable.
    light_tailed: Array  # The scalars whose prior has every moment, so that their posterior does.
    # Given scalars, the target w · g(x) and a selector w for each of them. Without it, scalars
    # that depend on several coordinates get their marginals from the sample.
    differentiate: Callable[[Array], tuple[Target, Array]] | None
    copies: Copies | None = None  # A short cut to ``report``.

    def smallest_variables(self, eligible: Array, most: int) -> Array:
        """Up to ``most`` of the ``eligible`` scalars, by whole variables from the smallest."""
        return _from_smallest(self.scalar_spans, eligible, most)


@dataclass(frozen=True)
class Plan:
    """Coordinates to integrate out: ``latent``, of which quadrature may take the ``effects`` alone.

    Unless the user chose them, the fit may do without, or integrate out ``reserve`` instead.
    """

    latent: Array
    effects: Array
    reserve: Array
    automatic: bool
