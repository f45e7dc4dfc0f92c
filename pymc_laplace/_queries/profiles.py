"""One scalar in one frame: its profile, the densities that it gives, and the check on them."""

from __future__ import annotations

import functools
from collections.abc import Callable

import numpy as np
from scipy import special

from .._core.budget import MOST_HSU_COORDINATES
from .._core.formulas import hsu
from .._core.formulas.deep_profile import DeepProfile
from .._core.formulas.level_sampling import sample_levels
from .._core.formulas.profile import CurvedScalars, Scalars
from .._core.marginals.curve import Curve
from .._core.marginals.quantiles import SCORES
from .._core.problem.errors import LaplaceError
from .._core.problem.target import Array
from .cache import QueryCache
from .expansion_point import ExpansionPoint
from .quantities import Quantity

NEGLIGIBLE = 1e-3  # The mass that may lie where a named density is undefined.


class Profiled:
    """A scalar that is monotone in one working coordinate is profiled as that coordinate.

    The ``path`` is then on the coordinate's scale, and every law is returned on the scalar's.
    """

    def __init__(self, cache: QueryCache, expansion: ExpansionPoint, quantity: Quantity) -> None:
        self.expansion, self.quantity, self._budget_scale = (
            expansion,
            quantity,
            cache.request.budget_scale,
        )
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
            raise LaplaceError(
                f"The profile of {quantity.label} could not be followed from the mode: it is not "
                'smooth there, or its gradient vanishes. Use method="auto" and center="mode", '
                "which fall back on weighted draws."
            )

    @classmethod
    def of(cls, cache: QueryCache, quantity: Quantity, center: str = "mode") -> Profiled:
        expansion = cache.expansion(quantity, center=center)
        return cache.memory.recall(
            ("profile", expansion, quantity), lambda: cls(cache, expansion, quantity)
        )

    def _is_monotone(self) -> bool:
        grid = self.path.grid
        values = self.values_at(self.path.level_at(grid)[0])
        self.rising = bool(values[-1] > values[0])
        steps = np.diff(values) * (1 if self.rising else -1)
        rounding = 8 * np.spacing(np.abs(values[1:]))
        return bool((steps >= -rounding).all() and (steps[np.abs(grid[1:]) < 3] > 0).all())

    @property
    def is_curved(self) -> bool:
        return isinstance(self.path.scalar, CurvedScalars)

    def values_at(self, levels: Array) -> Array:
        if self._source is None:
            return levels
        points = np.tile(self.expansion.point, (len(levels), 1))
        points[:, self._source] = levels
        return self.quantity.values(points)[:, 0]

    def derivatives_at(self, levels: Array) -> Array:
        if self._source is None:
            return np.ones(len(levels))
        step = 1e-4 * self.path.profile.stretch.clip(max=1)[self.path.centre]
        values, derivatives = self.values_at(levels), np.full(len(levels), np.nan)
        # Near a bound the change is lost in rounding, and the step must grow.
        for length in step * np.array([1, 30, 1000]):
            ahead, behind = levels + length, levels - length
            change = self.values_at(ahead) - self.values_at(behind)
            clear = np.abs(change) > (1e5 if length < 100 * step else 0) * np.spacing(
                np.abs(values)
            )
            wanted = clear & np.isnan(derivatives)
            derivatives[wanted] = (change / (ahead - behind))[wanted]
        return derivatives

    def levels_at(self, values: Array) -> Array:
        """The inverse of ``values_at``, infinite beyond the profile."""
        sign, ends = (1 if self.rising else -1), self.path.profile.level[[0, -1]]
        levels, (first, last) = values, self.values_at(ends)
        if self._source is not None:
            low, high = np.tile(ends[:, None], len(values))
            for _ in range(70):
                levels = (low + high) / 2
                below = sign * self.values_at(levels) < sign * values
                low, high = np.where(below, levels, low), np.where(below, high, levels)
        levels = np.where(sign * values <= sign * first, -np.inf, levels)
        return np.where(sign * values >= sign * last, np.inf, levels)

    def mapped(self, curve: Curve) -> Curve:
        if self._source is None:
            return curve
        return curve.mapped(self.values_at(curve.x), self.derivatives_at(curve.x))

    def _with_gain(self, method: str, gain_of: Callable[[DeepProfile], Array]) -> Curve:
        """For a linear scalar, Hsu's forms are all Tierney and Kadane's."""
        plain, profile = self.path.curve(), self.path.profile
        if not self.is_curved:
            return plain
        gain = gain_of(self.path)
        failed = np.flatnonzero(~np.isfinite(gain))
        first = failed[failed <= self.path.centre].max(initial=-1) + 1
        last = failed[failed >= self.path.centre].min(initial=len(gain)) - 1
        if first < last:
            low, high = profile.level[[first, last]]
            ends = plain.score_at(np.array([low, high])) * [1, -1]
            if (special.ndtr(ends) * [first > 0, last < len(gain) - 1]).sum() < NEGLIGIBLE:
                return self.path.curve(gain[np.arange(len(gain)).clip(first, last)])
        where = f"only from about {low:.3g} to {high:.3g}" if first < last else "nowhere"
        raise LaplaceError(
            f'method="{method}" needs a positive definite Hessian along the profile of '
            f"{self.quantity.label}, and has one {where}. Use "
            + ('method="hsu"' if method != "hsu" else 'method="tierney-kadane"')
            + ' or method="auto".'
        )

    @functools.cached_property
    def _hsu(self) -> Curve:
        return self._with_gain("hsu", hsu.hsu_gain)

    def curve(self, method: str) -> Curve:
        """By a named method. Its error is only what the ends of the profile leave out."""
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
            raise LaplaceError(
                f"r* does not increase along the profile of {self.quantity.label}, so it is no "
                'distribution. Use method="tierney-kadane" or method="auto".'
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
        sampled = sample_levels(self.path, self._budget_scale, known)
        if sampled is None:
            return None
        closed = min(forms, key=lambda curve: curve.gap(sampled.curve).max())
        curve = sampled.curve if sampled.rejects(closed) else closed.judged_by(sampled.curve)
        curve = curve.with_error(curve.error + self.expansion.elsewhere)
        return self.mapped(curve.shifted_by(self.expansion.inner_error))
