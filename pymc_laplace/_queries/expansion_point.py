"""A smooth density with a mode, on which the papers' formulas can work.

It is the whole posterior, the likelihood, or the nested density of the outer coordinates.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from .._core.formulas.profile import CurvedScalars, Scalars
from .._core.linalg.factor import dense_factor
from .._core.modes.known import Modes
from .._core.modes.search import Mode
from .._core.modes.whole import first_mode, whole_modes
from .._core.nested.nesting import Nesting
from .._core.problem.errors import NoAnswerError, NoModeError
from .._core.problem.findings import Finding, Kind, QuestionKind, Severity, method_failure
from .._core.problem.posterior import Posterior
from .._core.problem.target import Array, Cost, OnePeriod, Target, Whitened
from .quantities import Quantity

# Probes show whether a scalar is linear, or depends on one coordinate. They are standard normal
# points, scaled to run from well inside the bulk to far outside it.
PROBES = 32
PROBE_SCALES = (0.3, 6)
# Rounding guards: a linear scalar may miss its tangent by these shares of its change and its value.
CHANGE_ROUNDING = 1e-10
VALUE_ROUNDING = 1e-14
INNER_TOLERANCE = 1e-13  # Near rounding, since users see this conditional mode.


class _Embedded(Target):
    """``w · g`` as a function of some ``coordinates``, for a g that depends on no others."""

    def __init__(self, weighted: Target, about: ExpansionPoint) -> None:
        self.weighted, self.about, self.dim = weighted, about, len(about.coordinates)
        self.cost: Cost = weighted.cost

    def _whole(self, points: Array) -> Array:
        return np.hstack([self.about.embed(points[:, : self.dim]), points[:, self.dim :]])

    def value(self, points: Array) -> Array:
        return self.weighted.value(self._whole(points))

    def gradient(self, points: Array) -> tuple[Array, Array]:
        value, gradient = self.weighted.gradient(self._whole(points))
        return value, gradient[:, self.about.coordinates]

    def products(self, points: Array, directions: Array) -> tuple[Array, Array, Array]:
        own = self.about.coordinates
        along = np.zeros((*directions.shape[:2], self.weighted.dim))
        along[..., own] = directions
        value, gradient, products = self.weighted.products(self._whole(points), along)
        return value, gradient[:, own], products[..., own]


class _Joined(Scalars):
    """Scalar i is the only one of ``parts[i]``."""

    def __init__(self, parts: Sequence[Scalars]) -> None:
        self.parts = parts

    def __len__(self) -> int:
        return len(self.parts)

    def slope(self, points: Array, which: Array) -> tuple[Array, Array]:
        value, normal = np.empty(len(points)), np.empty(points.shape)
        for k in np.unique(which):
            rows = which == k
            value[rows], normal[rows] = self.parts[k].slope(points[rows], 0 * which[rows])
        return value, normal

    def expand(self, points: Array, which: Array) -> tuple[Array, Array, Array | None]:
        bend = np.zeros((*points.shape, points.shape[1]))
        for k in np.unique(which):
            rows = which == k
            if (part := self.parts[k].expand(points[rows], 0 * which[rows])[2]) is not None:
                bend[rows] = part
        return *self.slope(points, which), bend


def _polished(target: Target, mode: Mode) -> Mode:
    """One more Newton step, ``x + H⁻¹ h'(x)``, at the cost of one Hessian.

    The error of h is quadratic in that of x, but the error of ``log|H|`` is linear in it.
    """
    point = mode.point + mode.root @ (target.gradient(mode.point[None])[1][0] @ mode.root)
    value, _, curvature = target.curvature(point[None])
    factor = dense_factor(curvature)
    if not np.isfinite(value + factor.logdet)[0]:
        return mode
    return Mode(point, float(value[0]), factor.inverse[0, 0].T, float(factor.logdet[0]))


@dataclass(eq=False)
class ExpansionPoint:
    """``target`` is a function of ``coordinates`` of the whole ``point`` of expansion."""

    target: Target
    mode: Mode
    coordinates: Array
    point: Array
    posterior: Target | None = None  # Where ``target`` is only the likelihood.
    elsewhere: float = 0.0  # The share of the mass at other modes.
    inner_error: float = 0.0  # What the inner step may cost a distribution function.
    findings: list[Finding] = field(default_factory=list)  # Of those other modes.

    @classmethod
    def direct(cls, posterior: Posterior, modes: Modes[Mode]) -> ExpansionPoint:
        """At the highest mode of the whole density."""
        mode, others = modes.all[0], float(1 - modes.shares[0])
        if mode.smooth:
            mode = _polished(modes.target, mode)
        expansion = cls(modes.target, mode, np.arange(len(mode.point)), mode.point, None, others)
        if modes.count > 1:
            expansion.findings.append(
                modes.finding(posterior.labels, Kind.SEVERAL_MODES, Severity.POSTERIOR_FAILURE)
            )
        return expansion

    @classmethod
    def likelihood(cls, posterior: Posterior, likelihood: Target) -> ExpansionPoint:
        """At the maximum likelihood estimate, for ``center="mle"``."""
        try:
            density = dataclasses.replace(posterior, target=likelihood)
            expansion = cls.direct(posterior, whole_modes(density, first_mode(density)))
        except NoModeError as error:
            finding = method_failure(QuestionKind.NO_LIKELIHOOD_MAXIMUM).because(error.findings[0])
            raise NoAnswerError(finding) from error
        expansion.posterior = posterior.target
        if posterior.angles.size:
            expansion.posterior = OnePeriod(posterior.target, expansion.point, posterior.angles)
        return expansion

    @classmethod
    def nested(cls, nesting: Nesting) -> ExpansionPoint:
        """At the mode of the outer density, with the latent variables at their conditional mode."""
        (target, mode), inner = nesting.outer_target, nesting.inner
        latent = nesting.design.density.solve(mode.point[None], INNER_TOLERANCE).modes[0]
        if (angles := np.flatnonzero(np.isin(inner.outer, inner.posterior.angles))).size:
            target = OnePeriod(target, mode.point, angles)
        point = inner.assemble(latent, mode.point)
        return cls(target, mode, inner.outer, point, inner_error=nesting.inner_errors.margins)

    def other_modes_above(self, share: float) -> list[Finding]:
        """The finding of other modes, if they hold more than this share of the mass."""
        return list(self.findings) if self.elsewhere > share else []

    @functools.cached_property
    def space(self) -> Whitened:
        """``target`` in coordinates where the mode is 0 and H is the identity."""
        if not self.mode.smooth:
            raise NoAnswerError(method_failure(QuestionKind.NEEDS_SMOOTH_MODE, self.mode.suspects))
        return self.mode.whiten(self.target)

    def embed(self, points: Array) -> Array:
        """Whole points, from points of ``target``."""
        whole = np.tile(self.point, (len(points), 1))
        whole[:, self.coordinates] = points
        return whole

    @functools.cached_property
    def probes(self) -> Array:
        """Whitened points near the mode and far from it."""
        normal = np.random.default_rng(0).normal(size=(PROBES, self.target.dim))
        return normal * np.geomspace(*PROBE_SCALES, PROBES)[:, None]

    def scalars(self, quantity: Quantity) -> Scalars:
        """Those that are linear are recognised, since they need no further derivatives."""
        weighted = quantity.weighted
        if len(self.coordinates) < len(self.point):
            weighted = _Embedded(weighted, self)
        curved = CurvedScalars(weighted, self.space, quantity.selectors)
        which = np.arange(len(curved))
        offsets, normals = curved.slope(np.zeros((len(which), self.target.dim)), which)
        change = self.probes @ normals.T
        actual = quantity.values(self.embed(self.space.original(self.probes)))
        slack = CHANGE_ROUNDING * np.abs(change).max(axis=0) + VALUE_ROUNDING * np.abs(offsets)
        is_linear = (np.abs(actual - offsets - change) <= slack).all()
        return Scalars(offsets, normals) if is_linear else curved

    def joined(self, quantities: Sequence[Quantity]) -> Scalars:
        return _Joined([self.scalars(quantity) for quantity in quantities])
