"""The second rung: integrates out the effects that only a fold's own rows inform.

Those of different folds can move in the same evaluation, so the cost is linear in the rows.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator

import numpy as np

from .._core.problem.dependence import SEVERAL, sole_groups
from .._core.problem.target import Array
from .fitted import Fitted, Method
from .folds import Folds, Totals, disjoint_batches
from .likelihood import IndependentRows
from .scores import Ratios, Scores
from .subspace import MOST_DIRECTIONS, integrated, points_per_draw

LARGEST_BLOCK = 24  # Coordinates. The curvature of more is not told from so many draws:
CURVATURE_DRAWS = 96
# Rounding guard: the relative size below which an eigenvalue, or a gap from a quadratic, is none.
ROUNDING = 1e-8
QUADRATIC_PROBE = 5.0  # In posterior sds: how far out a prior is confirmed to be normal.
# Nominal costs of a draw: evaluations of the model, and seconds of arithmetic for each fold.
EVALUATIONS = 40
FOLD_SECONDS = 5e-6

# Given draws and their own t, the function of t that is the log-density of all but the rows.
Prior = Callable[[Array, Array], Callable[[Array, Array], Array]]


def _own_coordinates(fitted: Fitted, rows: IndependentRows, folds: Folds) -> list[Array]:
    """Those on which each of some disjoint folds depends, and no other row does."""
    groups = np.where(rows.kept, len(folds), -1)
    groups[folds.left_out.members] = np.repeat(np.arange(len(folds)), folds.left_out.sizes)
    point, weights = fitted.draws(slice(1)), fitted.rng.uniform(1, 2, len(groups))

    def gradients(weights: Array) -> Array:
        return rows.weighted.gradient(rows.with_weights(point.repeat(len(weights), 0), weights))[1]

    owners = sole_groups(gradients, np.zeros(len(groups)), weights, groups)
    order = np.argsort(owners, kind="stable")
    return np.split(order, np.searchsorted(owners[order], np.arange(len(folds) + 1)))[1:-1]


def _directions(posterior: Array, likelihood: Array, most: int) -> tuple[Array, Array] | None:
    """Directions V and their duals A, with ``A Vᵀ = I``, from a block's gradients at some draws.

    The posterior's give its mean curvature H. The likelihood's span A, and V is ``H⁻¹ A``.
    """
    curvature = posterior.T @ posterior / len(posterior)
    if not np.isfinite(curvature.sum() + likelihood.sum()):
        return None
    try:
        lower = np.linalg.cholesky(curvature)
    except np.linalg.LinAlgError:
        return None
    root = np.linalg.inv(lower)
    _, sizes, axes = np.linalg.svd(likelihood @ root.T, full_matrices=False)
    axes = axes[sizes > ROUNDING * sizes[0]][:most]
    return (axes @ root, axes @ lower.T) if 0 < len(axes) <= MOST_DIRECTIONS else None


class _Blocks:
    """Folds with equally many directions, each within its own block of coordinates."""

    def __init__(
        self, fitted: Fitted, folds: Folds, blocks: list[Array], axes: list[tuple[Array, Array]]
    ) -> None:
        self.fitted, self.folds, self.blocks = fitted, folds, blocks
        self.coordinates = np.concatenate(blocks)
        self.owners = np.repeat(np.arange(len(blocks)), [len(block) for block in blocks])
        self.directions, self._duals = map(np.hstack, zip(*axes, strict=True))
        self.places = np.split(
            np.arange(len(self.owners)), np.flatnonzero(np.diff(self.owners)) + 1
        )
        self.by_fold = Totals(self.places)

    def own(self, draws: Array) -> Array:
        offsets = draws[:, self.coordinates] - self.fitted.centre[self.coordinates]
        return self.by_fold(self._duals[:, None] * offsets)

    def moved(self, draws: Array, steps: Array) -> Array:
        """Flat points, from steps in t of shape (directions, points, draws, folds)."""
        points = np.tile(draws, (steps.shape[1], 1))
        shift = sum(
            v * t.take(self.owners, -1) for v, t in zip(self.directions, steps, strict=True)
        )
        points[:, self.coordinates] += np.reshape(shift, (len(points), -1))
        return points


def _separable_prior(blocks: _Blocks, rows: IndependentRows) -> Prior | None:
    """If no term holds the effects of two folds, each fold has the sum of its own terms."""
    first, second = blocks.fitted.draws(slice(2))
    groups = np.full(len(first), -1)
    groups[blocks.coordinates] = blocks.owners
    owners = sole_groups(rows.other_terms, first, second, groups)
    counts = np.bincount(owners[owners >= 0], minlength=len(blocks.folds))
    if (owners == SEVERAL).any() or not counts.all():
        return None
    order = np.argsort(owners, kind="stable")[-counts.sum() :]
    totals = Totals(np.split(order, counts.cumsum()[:-1]))
    return lambda draws, own: (
        lambda t, points: totals(rows.other_terms(points)).reshape(t.shape[1:])
    )


def _normal_prior(blocks: _Blocks, rows: IndependentRows) -> Prior | None:
    """If the effects are jointly normal given the rest, as a field is, each fold has the quadratic
    in its own. Its terms are the posterior's derivatives less the likelihood's."""
    fitted, layout, rank = blocks.fitted, blocks.fitted.binding.layout, len(blocks.directions)
    latent = np.union1d(fitted.estimate.latent, layout.indices(layout.names_at(blocks.coordinates)))
    if (inner := fitted.inner(latent)) is None:
        return None
    inside = np.searchsorted(latent, blocks.coordinates)
    whole = np.zeros((1, rank, layout.size))
    whole[0][:, blocks.coordinates] = blocks.directions
    first = np.concatenate([np.repeat(own, len(own)) for own in blocks.places])
    second = np.concatenate([np.tile(own, len(own)) for own in blocks.places])
    ends = np.cumsum([len(own) ** 2 for own in blocks.places])
    by_pairs = Totals(np.split(np.arange(len(first)), ends[:-1]))
    pairs = blocks.directions[:, None, None, first] * blocks.directions[:, None, second]

    def curvatures(draws: Array) -> Array:
        entries = inner.hessian(np.hstack([draws[:, latent], draws[:, inner.outer]]))[2]
        products = rows.weighted.products(rows.with_weights(draws, rows.kept), whole)[2]
        products = products[:, :, blocks.coordinates].swapaxes(0, 1)
        elements = inner.structure.elements(entries, inside[first], inside[second])
        of_rows = blocks.by_fold(blocks.directions[:, None, None] * products)
        return by_pairs(pairs * elements) + of_rows

    # Standardised effects have the same curvature at every draw.
    trials = curvatures(fitted.draws(slice(2)))
    is_constant = np.allclose(trials[:, :, 0], trials[:, :, 1], ROUNDING, ROUNDING)

    def prior(draws: Array, own: Array) -> Callable[[Array, Array], Array]:
        gradient = fitted.binding.target.gradient(draws)[1]
        gradient = gradient - rows.weighted.gradient(rows.with_weights(draws, rows.kept))[1]
        slope = blocks.by_fold(blocks.directions[:, None] * gradient[:, blocks.coordinates])
        curvature = trials[:, :, :1] if is_constant else curvatures(draws)

        def quadratic(t: Array, points: Array) -> Array:
            step = t - own[:, None]
            pull = sum(curvature[:, k, None] * step[k] for k in range(rank))
            return (step * (slope[:, None] - pull / 2)).sum(axis=0)

        return quadratic

    return prior if _is_quadratic(blocks, rows, prior) else None


def _is_quadratic(blocks: _Blocks, rows: IndependentRows, prior: Prior) -> bool:
    """Third differences vanish along a random move of all folds, and ``prior`` is right for one."""
    draws, rng = blocks.fitted.draws(slice(2)), blocks.fitted.rng
    own = blocks.own(draws)
    step = QUADRATIC_PROBE * rng.uniform(-1, 1, own.shape)
    alone = step * (np.arange(own.shape[-1]) == 0)
    steps = np.stack([-step, 0 * step, step, 2 * step, alone], axis=1)
    points = blocks.moved(draws, steps)
    terms = rows.other_terms(points).reshape(steps.shape[1], len(draws), -1)
    values, size = terms.sum(axis=2), np.abs(terms).sum(axis=(0, 2))
    predicted = prior(draws, own)(own[:, None] + steps, points)[-1, :, 0]
    gaps = np.abs([np.diff(values[:4], 3, axis=0)[0], values[4] - values[1] - predicted])
    return bool(np.isfinite(size).all() and (gaps <= ROUNDING * size).all())


class OwnEffects(Method):
    name = "integration"

    def seconds(self, n_folds: int) -> float:
        return EVALUATIONS * self.fitted.binding.target.cost.value + FOLD_SECONDS * n_folds

    def _blocks(self, rows: IndependentRows, folds: Folds) -> Iterator[_Blocks]:
        fitted = self.fitted
        blocks = _own_coordinates(fitted, rows, folds)
        if not (usable := [k for k, own in enumerate(blocks) if 0 < len(own) <= LARGEST_BLOCK]):
            return
        draws = fitted.draws(slice(-CURVATURE_DRAWS, None))
        of_posterior = fitted.binding.target.gradient(draws)[1]
        weights = np.zeros((len(draws), len(rows.kept)))
        left_out = folds.left_out.members
        weights[:, left_out] = fitted.rng.normal(size=(len(draws), len(left_out)))
        of_rows = rows.weighted.gradient(rows.with_weights(draws, weights))[1]
        by_rank: dict[int, dict[int, tuple[Array, Array]]] = {}
        for k in usable:
            own, most = blocks[k], folds.left_out.sizes[k]
            if axes := _directions(of_posterior[:, own], of_rows[:, own], most):
                by_rank.setdefault(len(axes[0]), {})[k] = axes
        for found in by_rank.values():
            chosen = [blocks[k] for k in found]
            yield _Blocks(fitted, folds.take(list(found)), chosen, list(found.values()))

    def _score(self, blocks: _Blocks, rows: IndependentRows, prior: Prior, count: int) -> Scores:
        folds = blocks.folds

        def weigh(draws: Array, with_pit: bool) -> Ratios:
            own = blocks.own(draws)
            without = prior(draws, own)

            def densities(t: Array) -> tuple[Array, Array, Array]:
                points = blocks.moved(draws, t - own[:, None])
                left_out, scored = (
                    x.reshape(*t.shape[1:3], -1) for x in rows.of_folds(points, folds)
                )
                return without(t, points), left_out, scored

            def pit(t: Array) -> Array:
                points = blocks.moved(draws, t - own[:, None])
                return rows.pit(points, folds).reshape(*t.shape[1:3], -1)

            return integrated(self.fitted, folds, own, densities, pit if with_pit else None)

        size = points_per_draw(len(blocks.directions))
        return self.fitted.score(weigh, folds, count, size, self.name)

    def scores(self, folds: Folds, count: int) -> Iterator[tuple[Folds, Scores]]:
        if not isinstance(rows := self.fitted.likelihood, IndependentRows):
            return
        for batch in disjoint_batches([fold.left_out for fold in folds]):
            for blocks in self._blocks(rows, folds.take(batch)):
                if prior := _separable_prior(blocks, rows) or _normal_prior(blocks, rows):
                    yield blocks.folds, self._score(blocks, rows, prior, count)
