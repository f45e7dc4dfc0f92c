"""What the core is told about a model, what it is asked for, and what it hands back."""

from __future__ import annotations

import copy
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from enum import IntEnum

import numpy as np

from .quantiles import Quantiles
from .target import Array, Target


@dataclass(frozen=True)
class Posterior:
    """A log-density on a flat vector, and the scalars to report."""

    target: Target
    start: Array
    spans: Sequence[slice]  # The coordinates of each variable.
    labels: Sequence[str]  # Of the coordinates.
    angles: Array  # The coordinates that are periodic.
    cholesky_rows: Sequence[Array]  # Those of each row of a Cholesky factor, log diagonal last.
    report: Callable[[Array], Array]  # (points, dim) to (points, scalars).
    scalar_labels: Sequence[str]
    scalar_spans: Sequence[slice]  # The scalars of each reported variable.
    light_tailed: Array  # The scalars whose prior has every moment, so that their posterior does.
    # Given scalars, the target w · g(x) and a selector w for each of them.
    differentiate: Callable[[Array], tuple[Target, Array]]
    # The target as a function of some whole variables; the other coordinates follow in each point.
    condition: Callable[[Array], Target]
    terms: Callable[[Array], Array]  # Every additive term of the log-density, (points, terms).
    describe: Callable[[Array, Array], str]  # Words for the values of a point at some coordinates.

    def smallest_variables(self, eligible: Array, most: int) -> Array:
        """Up to ``most`` of the ``eligible`` scalars, by whole variables from the smallest."""
        rows = np.zeros(0, int)
        for span in sorted(self.scalar_spans, key=lambda span: span.stop - span.start):
            more = span.start + np.flatnonzero(eligible[span])
            if len(rows) + len(more) <= most:
                rows = np.append(rows, more)
        return np.sort(rows)


@dataclass(frozen=True)
class Request:
    draws: int
    method: str
    tolerance: float
    # Called with the name of the current stage, many times in each.
    progress: Callable[[str], None] = lambda stage: None
    # How far the joint law of the draws may be from the posterior, in total variation, before a
    # cheap repair is tried although every margin is right.
    joint_tolerance: float = 0.1

    @property
    def aim(self) -> float:
        return self.tolerance / 3

    @property
    def adaptive(self) -> bool:
        return self.method == "auto"

    @property
    def generosity(self) -> float:
        """How far budgets grow: Monte Carlo needs four times the work for half the error."""
        return float(np.clip((0.03 / self.tolerance) ** 2, 0.5, 64))


class Route(IntEnum):
    """Where a scalar's marginal came from. Saved results hold these codes, so they never change."""

    CONSTANT = 0
    NORMAL = 1
    EXPANSION = 2
    RSTAR = 3
    TIERNEY_KADANE = 4
    HSU = 5
    DRAWS = 6
    IMPORTANCE = 7
    NESTED = 8
    QUADRATURE = 9


@dataclass(frozen=True)
class Trough:
    """Past a dip in a coordinate's density there is a summit at ``level``, ``drop`` nats down."""

    coordinate: int
    level: float
    drop: float


@dataclass
class Findings:
    """``reasons`` make a result unreliable. ``notes`` do not.

    Importance weights are blind beyond the end of a margin, so the mass that may lie there is kept
    in ``unseen``, and any known summit in ``troughs``. A repair may then account for them.
    """

    reasons: list[str] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    unseen: float = 0.0
    troughs: list[Trough] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)  # The reasons that blame the route alone.

    def add_failure(self, message: str) -> None:
        self.reasons.append(message)
        self.failures.append(message)

    def copy(self) -> Findings:
        return copy.deepcopy(self)


@dataclass
class Margins:
    """Marginal distributions, with what is known about each. Rows without one are NaN."""

    table: Quantiles
    route: Array
    moments: Array  # Mean, sd, skewness and mode.
    finite_moments: Array  # How many of the first three exist.
    spread: Array  # The gap between r* and the integrated density, where both were computed.

    @classmethod
    def empty(cls, count: int) -> Margins:
        route, finite = np.full(count, int(Route.DRAWS)), np.full(count, 3)
        unknown = np.full((count, 4), np.nan)
        return cls(Quantiles.empty(count), route, unknown, finite, np.full(count, np.nan))

    @classmethod
    def of(cls, table: Quantiles, route: Array | int) -> Margins:
        routes, spread = np.full(len(table), route), np.full(len(table), np.nan)
        return cls(table, routes, table.moments(), table.finite_moments(), spread)

    @property
    def known(self) -> Array:
        return np.isfinite(self.table.x[:, 0])

    def __getitem__(self, rows: Array) -> Margins:
        parts = (self.route, self.moments, self.finite_moments, self.spread)
        return Margins(self.table[rows], *(part[rows] for part in parts))

    def __setitem__(self, rows: Array, other: Margins) -> None:
        self.table = self.table.replacing(rows, other.table)
        self.route[rows], self.moments[rows] = other.route, other.moments
        self.finite_moments[rows], self.spread[rows] = other.finite_moments, other.spread


@dataclass
class Estimate:
    draws: Array  # (draws, dim), in random order.
    margins: Margins  # Of the reported scalars, as are the four arrays below.
    curves: Array  # (scalars, 3, nodes): x, pdf and cdf, which may be on a grid of their own.
    cdf_error: Array
    importance_gap: Array
    importance_noise: Array
    log_evidence: float
    log_evidence_error: float
    effective_share: float
    pareto_k: float
    findings: Findings
    latent: Array = field(default_factory=lambda: np.zeros(0, int))  # Coordinates integrated out.
    inner_step: str = "none"
    inner_error: float = 0.0  # What theory says the inner step may cost a distribution function.
    epsilon: float = float("nan")  # Shun and McCullagh's term, where it was used.

    @property
    def worst(self) -> float:
        return float(self.cdf_error.max(initial=0))


def listing(labels: Sequence[str], most: int = 4) -> str:
    names = list(dict.fromkeys(labels))
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(names[:most]) + rest
