"""The third rung: integrates along the directions in which a fold moves the whole posterior.

They are ``H⁻¹ A``, where A spans the gradients of the fold's log-likelihood and H is the curvature
of the latent variables given a draw's other parameters (Liu and Rue 2022). In a fit with no latent
variables, H⁻¹ is the covariance of the draws. Each fold needs evaluations of its own.
"""

from __future__ import annotations

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from .._core.linalg.factor import BlockFactor, Factor
from .._core.nested.inner.solver import Inner
from .._core.problem.progress import check_time
from .._core.problem.target import Array
from .fitted import Method
from .folds import Fold, Folds
from .scores import Ratios, Scores
from .subspace import MOST_DIRECTIONS, integrated, points_per_draw

PROBES = 4 * MOST_DIRECTIONS  # Gradients from which a fold's directions are found.
# The mean square of the whitened gradient along a direction is about the variance that it adds to
# the log weights. Below this it is left to them.
WEAK_DIRECTION = 0.1
# In all. It is the square of a leverage of 1/2, at which the weights' variance becomes infinite.
MOST_LEFT_TO_WEIGHTS = 0.25
ROUNDING = 1e-10  # Rounding guard: the relative size below which an eigenvalue is none.
MODE_TOLERANCE = 0.1  # A Newton decrement. The modes only steer the integration.
EVALUATIONS = 30  # Of the model, for each draw and fold.
CALL_SECONDS = 6e-5  # Nominal, for each draw and fold: the arithmetic, and a share of the calls.
# A solve is made for each draw if it costs less than the integration itself, or than this.
CHEAP_SOLVE_SECONDS = 1e-3
FOLDS_AT_ONCE = 32  # They share the solves. A time limit loses the work on at most this many.


@dataclass(frozen=True)
class _Curvature:
    """The centres and factors of the coordinates ``moving``: one for each draw, or one for all."""

    moving: Array
    centres: Array  # Whole points.
    factor: Factor


class SharedEffects(Method):
    name = "integration"

    def seconds(self, n_folds: int) -> float:
        return n_folds * (EVALUATIONS * self.fitted.binding.target.cost.value + CALL_SECONDS)

    @functools.cached_property
    def _inner(self) -> Inner | None:
        latent = self.fitted.estimate.latent
        return self.fitted.inner(latent) if latent.size else None

    def _given_outer(self, inner: Inner, points: Array, guess: Array) -> _Curvature:
        outer = points[:, inner.outer]
        found = inner.solve(outer, np.tile(guess[inner.latent], (len(outer), 1)), MODE_TOLERANCE)
        factor = inner.structure.factor(found.entries)
        return _Curvature(inner.latent, inner.assemble(found.modes, outer), factor)

    @functools.cached_property
    def _central(self) -> _Curvature | None:
        centre, draws = self.fitted.centre, self.fitted.estimate.draws
        if self._inner:
            return self._given_outer(self._inner, centre[None], centre)
        try:
            lower = np.linalg.cholesky(np.atleast_2d(np.cov(draws.T)))
        except np.linalg.LinAlgError:
            return None
        return _Curvature(np.arange(len(centre)), centre[None], BlockFactor(lower.T[None, None]))

    @functools.cached_property
    def _noise(self) -> Array:
        assert self._central is not None
        return self.fitted.rng.normal(size=(PROBES, len(self._central.moving)))

    def _axes(self, curvature: _Curvature, fold: Fold, probes: int) -> tuple[Array, Array, Array]:
        """For each centre, strongest first: mean squares, directions V, and duals with A Vᵀ = I."""
        centres, moving = curvature.centres, curvature.moving
        points = np.repeat(centres[:, None], probes, axis=1)
        points[..., moving] += curvature.factor.root(
            np.tile(self._noise[:probes], (len(centres), 1, 1))
        )
        gradients = self.fitted.likelihood.gradient(points.reshape(-1, centres.shape[1]), fold)
        duals = gradients[:, moving].reshape(len(centres), probes, -1)
        directions = curvature.factor.solve(duals)
        gram = duals @ directions.swapaxes(1, 2)
        squares, mixing = np.linalg.eigh(np.where(np.isfinite(gram), gram, 0))
        mixing = (mixing / np.sqrt(squares[:, None])).swapaxes(1, 2)[:, ::-1]
        return squares[:, ::-1] / probes, mixing @ directions, mixing @ duals

    def _sizes(self, central: _Curvature, fold: Fold) -> tuple[int, int] | None:
        """How many directions a fold needs, and how many probes. None if a few cannot serve."""
        (squares,) = self._axes(central, fold, PROBES)[0]
        if not squares[0] > 0 or squares[MOST_DIRECTIONS:].sum() > MOST_LEFT_TO_WEIGHTS:
            return None
        rank = int(np.clip((squares > WEAK_DIRECTION).sum(), 1, MOST_DIRECTIONS))
        return rank, int((squares > ROUNDING * squares[0]).sum())

    def _weigh(
        self,
        draws: Array,
        with_pit: bool,
        curvature: _Curvature,
        fold: Fold,
        sizes: tuple[int, int],
    ) -> Ratios:
        check_time()
        likelihood, (rank, probes), alone = self.fitted.likelihood, sizes, Folds([fold])
        axes = np.zeros((2, len(curvature.centres), rank, draws.shape[1]))
        axes[..., curvature.moving] = [x[:, :rank] for x in self._axes(curvature, fold, probes)[1:]]
        # Where no direction was found, every point is the draw, which then has its plain weight.
        axes[:, ~np.isfinite(axes.sum(axis=(0, 2, 3)))] = 0
        offsets = np.nan_to_num(draws - curvature.centres)
        own = (axes[1] * offsets[:, None]).sum(axis=2).T[..., None]

        def moved(t: Array) -> Array:
            steps = (t - own[:, None])[..., 0].T @ axes[0]
            return (draws + steps.swapaxes(0, 1)).reshape(-1, draws.shape[1])

        def densities(t: Array) -> tuple[Array, Array, Array]:
            without, left_out, scored = (
                x.reshape(*t.shape[1:3], -1) for x in likelihood.split(moved(t), fold)
            )
            return without, left_out, scored

        def pit(t: Array) -> Array:
            return likelihood.pit(moved(t), alone).reshape(*t.shape[1:3], -1)

        return integrated(self.fitted, alone, own, densities, pit if with_pit else None)

    def _score(
        self, central: _Curvature, folds: Folds, sizes: list[tuple[int, int]], count: int
    ) -> Scores:
        inner, affordable = self._inner, max(self.seconds(len(folds)), CHEAP_SOLVE_SECONDS)
        solves = inner and inner.outer.size and inner.solve_cost < affordable

        def weigh(draws: Array, with_pit: bool) -> Ratios:
            at = (
                self._given_outer(inner, draws, central.centres[0]) if inner and solves else central
            )
            parts = [
                self._weigh(draws, with_pit, at, *pair) for pair in zip(folds, sizes, strict=True)
            ]
            return Ratios(
                *map(np.hstack, zip(*(vars(part).values() for part in parts), strict=True))
            )

        size = points_per_draw(max(rank for rank, _ in sizes))
        return self.fitted.score(weigh, folds, count, size, self.name)

    def scores(self, folds: Folds, count: int) -> Iterator[tuple[Folds, Scores]]:
        if (central := self._central) is None:
            return
        sizes = {k: own for k, fold in enumerate(folds) if (own := self._sizes(central, fold))}
        served = list(sizes)
        for start in range(0, len(served), FOLDS_AT_ONCE):
            chosen = served[start : start + FOLDS_AT_ONCE]
            batch = folds.take(chosen)
            yield batch, self._score(central, batch, [sizes[k] for k in chosen], count)
