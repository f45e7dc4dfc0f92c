"""One scalar about one point of expansion: its profile, its densities, and the check on them."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
from scipy import special

from .._core.formulas import hsu
from .._core.formulas.deep_profile import DeepProfile
from .._core.formulas.level_sampling import sample_levels
from .._core.formulas.profile import CurvedScalars, Scalars
from .._core.marginals.curve import Curve
from .._core.marginals.quantiles import SCORES
from .._core.problem.errors import NoAnswerError
from .._core.problem.findings import QuestionKind, method_failure
from .._core.problem.target import Array
from .cache import QueryCache
from .expansion_point import ExpansionPoint
from .quantities import Quantity

MOST_HSU_COORDINATES = 200  # For "auto": each node takes an eigendecomposition.
NEGLIGIBLE = 1e-3  # The mass that may lie where a named density is undefined.
BULK = 3  # In normal scores. A monotone map may level off only beyond it, as at a bound.
# Rounding guards, in units in the last place.
MONOTONE_ULPS = 8  # A monotone map may step backwards by this much.
CLEAR_ULPS = 1e5  # A difference this large has five good digits.
DIFFERENCE_STEP = 1e-4  # In sds, or absolute if less. The truncation error is about its square.
STEP_MULTIPLES = (1, 30, 1000)  # Tried in turn, until the difference is clear of rounding.
BISECTIONS = 70  # More than the 53 bits of a float.


class Profiled:
    """A scalar that is monotone in one working coordinate is profiled as that coordinate.

    The ``path`` is then on the coordinate's scale, and every density is returned on the scalar's.
    """

    def __init__(self, cache: QueryCache, expansion: ExpansionPoint, quantity: Quantity) -> None:
        self.expansion, self.quantity = expansion, quantity
        self._effort = cache.request.effort
        space, self._source, self.rising = expansion.space, None, True
        density = (
            None
            if expansion.posterior is None
            else expansion.mode.whiten(expansion.posterior).value
        )
        source = quantity.sole_coordinate(expansion.embed(space.original(expansion.probes)))
        if source is not None and quantity.is_continuous:
            scalar = Scalars.coordinates(space, np.flatnonzero(expansion.coordinates == source))
            self.path = cache.memory.recall(
                ("path", expansion, source),
                lambda: DeepProfile(space, expansion.mode.value, scalar, density),
            )
            self._source = source
            if self.path.usable and self._is_monotone():
                return
        self._source, self.rising = None, True
        if quantity.is_continuous:
            self.path = DeepProfile(
                space, expansion.mode.value, expansion.scalars(quantity), density
            )
        if not quantity.is_continuous or not self.path.usable:
            raise NoAnswerError(method_failure(QuestionKind.NO_PROFILE, quantity.labels))

    @classmethod
    def of(cls, cache: QueryCache, quantity: Quantity, center: str = "mode") -> Profiled:
        expansion = cache.expansion_point(quantity, center=center)
        return cache.memory.recall(
            ("profile", expansion, quantity), lambda: cls(cache, expansion, quantity)
        )

    def _is_monotone(self) -> bool:
        grid = self.path.grid
        values = self.values_at(self.path.level_at(grid)[0])
        self.rising = bool(values[-1] > values[0])
        steps = np.diff(values) * (1 if self.rising else -1)
        rounding = MONOTONE_ULPS * np.spacing(np.abs(values[1:]))
        return bool((steps >= -rounding).all() and (steps[np.abs(grid[1:]) < BULK] > 0).all())

    @property
    def is_curved(self) -> bool:
        return isinstance(self.path.scalar, CurvedScalars)

    def values_at(self, levels: Array) -> Array:
        """The scalar, at levels on the scale of the ``path``."""
        if self._source is None:
            return levels
        points = np.tile(self.expansion.point, (len(levels), 1))
        points[:, self._source] = levels
        return self.quantity.values(points)[:, 0]

    def derivatives_at(self, levels: Array) -> Array:
        """Of ``values_at``, by central differences."""
        if self._source is None:
            return np.ones(len(levels))
        step = DIFFERENCE_STEP * self.path.profile.stretch.clip(max=1)[self.path.centre]
        values, derivatives = self.values_at(levels), np.full(len(levels), np.nan)
        # Near a bound the change is lost in rounding, and the step must grow.
        for multiple in STEP_MULTIPLES:
            ahead, behind = levels + step * multiple, levels - step * multiple
            change = self.values_at(ahead) - self.values_at(behind)
            ulps = 0 if multiple == STEP_MULTIPLES[-1] else CLEAR_ULPS
            clear = np.abs(change) > ulps * np.spacing(np.abs(values))
            wanted = clear & np.isnan(derivatives)
            derivatives[wanted] = (change / (ahead - behind))[wanted]
        return derivatives

    def levels_at(self, values: Array) -> Array:
        """The inverse of ``values_at``, infinite beyond the profile."""
        sign, ends = (1 if self.rising else -1), self.path.profile.level[[0, -1]]
        levels, (first, last) = values, self.values_at(ends)
        if self._source is not None:
            low, high = np.tile(ends[:, None], len(values))
            for _ in range(BISECTIONS):
                levels = (low + high) / 2
                below = sign * self.values_at(levels) < sign * values
                low, high = np.where(below, levels, low), np.where(below, high, levels)
        levels = np.where(sign * values <= sign * first, -np.inf, levels)
        return np.where(sign * values >= sign * last, np.inf, levels)

    def mapped(self, curve: Curve) -> Curve:
        """From the scale x of the ``path`` to the scalar's: ``p(g) = p(x) / |dg/dx|``."""
        if self._source is None:
            return curve
        return curve.mapped(self.values_at(curve.x), self.derivatives_at(curve.x))

    def _with_gain(self, method: str, gain_of: Callable[[DeepProfile], Array]) -> Curve:
        """Hsu's (1995) (1.10), times the factor whose log ``gain_of`` gives at each node.

        The factor needs a positive definite Hessian. Beyond the nodes that have one it is held
        constant, if the mass there is negligible. For a linear scalar it is one.
        """
        plain, profile = self.path.curve(), self.path.profile
        if not self.is_curved:
            return plain
        gain = gain_of(self.path)
        failed = np.flatnonzero(~np.isfinite(gain))
        first = failed[failed <= self.path.centre].max(initial=-1) + 1
        last = failed[failed >= self.path.centre].min(initial=len(gain)) - 1
        span = tuple(profile.level[[first, last]]) if first < last else None
        if span:
            ends = plain.score_at(np.array(span)) * [1, -1]
            if (special.ndtr(ends) * [first > 0, last < len(gain) - 1]).sum() < NEGLIGIBLE:
                return self.path.curve(gain[np.arange(len(gain)).clip(first, last)])
        raise NoAnswerError(
            method_failure(
                QuestionKind.INDEFINITE_ALONG_PROFILE,
                self.quantity.labels,
                method=method,
                span=span,
            )
        )

    @functools.cached_property
    def _hsu(self) -> Curve:
        return self._with_gain("hsu", hsu.hsu_gain)

    def curve(self, method: str) -> Curve:
        """By a named method. Its error is only what the ends of the profile leave out.

        Let x maximise h subject to ``g(x) = η``, with ``h' = λb``, ``b = g'``, ``R = -h''`` and
        ``S = R + λg''``. Let ``f(η | m, C)`` be the density of g under ``N(m, C)``. Up to a
        constant, and in the numbering of Hsu (1995), the log-density at η is:

        - "tierney-kadane", (1.10): ``h - ½ log(|S| bᵀS⁻¹b)``. For a linear g it is their (4.1).
        - "hsu", (1.9): ``h - ½ log|S| + log f(η | x, S⁻¹)``. Where S is not positive definite,
          (3.3) adds a multiple of ``b bᵀ`` to it.
        - "leonard-hsu-tsui", (1.4): ``h - ½ log|R| + ½ λ² bᵀR⁻¹b + log f(η | x + λR⁻¹b, R⁻¹)``,
          which needs R positive definite.

        "normal" is the delta method, and "rstar" has the CDF ``Φ(r*)``, if r* increases. All
        share one profile, which costs a constrained maximisation at each node.
        """
        if method == "hsu":
            return self.mapped(self._hsu)
        if method == "leonard-hsu-tsui":
            return self.mapped(self._with_gain(method, hsu.leonard_hsu_tsui_gain))
        if method == "tierney-kadane":
            return self.mapped(self.path.curve())
        profile, centre = self.path.profile, self.path.centre
        if method == "normal":
            sd = np.full(len(SCORES), profile.stretch[centre])
            return self.mapped(Curve.of(profile.level[centre] + sd * SCORES, SCORES, sd))
        table = self.path.curves.inverted_rstar()
        if table is None:
            raise NoAnswerError(
                method_failure(QuestionKind.RSTAR_NOT_INCREASING, self.quantity.labels)
            )
        return self.mapped(Curve.of(table.x[0], SCORES, table.slope[0]))

    @functools.cached_property
    def checked(self) -> Curve | None:
        """The best density, with its error; None if sampling the level sets could not judge it.

        A closed form is kept unless the sampled correction stands clear of its own noise.
        """
        forms, known = [self.path.curve()], np.zeros(len(self.path.profile.root))
        if self.is_curved and self.path.space.dim <= MOST_HSU_COORDINATES:
            gain = hsu.hsu_gain(self.path)
            if np.isfinite(gain).all():
                forms, known = [*forms, self.path.curve(gain)], gain
        sampled = sample_levels(self.path, self._effort, known)
        if sampled is None:
            return None
        closed = min(forms, key=lambda curve: curve.gap(sampled.curve).max())
        curve = sampled.curve if sampled.rejects(closed) else closed.judged_by(sampled.curve)
        curve = curve.with_error(curve.error + self.expansion.elsewhere)
        return self.mapped(curve.shifted_by(self.expansion.inner_error))
