"""Effects that are integrated out in closed form, and drawn exactly afterwards.

If all the terms that hold an effect u add up to ``c + w · s(u)``, for the statistics s of an
exponential family, their integral is ``c`` plus the family's log normaliser at the weights w. That
form is recognised from the values of the log-density, in working coordinates, however it was
written. The weights then follow from its values at as many slots, and one more.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import pytensor.tensor as pt
from scipy import special

from ..._core.problem.target import Array
from .factors import Factors
from .gamma_draws import log_gamma_draws, stratified_normals
from .lookups import as_data
from .sums import MOST_SUMMED_TERMS, Conditional, Sum

# Fewer effects are fitted with the rest, which is quick and gives each a density free of noise.
FEWEST_EFFECTS = 100
# The form must hold at random values this far out, which would show a clip or a kink.
TRIAL_REACHES = (0.5, 1.0, 2.0, 4.0, 8.0, 8.0)
AGREEMENT = 1e-7  # Relative to the terms: rounding, as magnified by solving for the weights.


class Family(ABC):
    """Coordinates are (..., width, groups). Statistics and weights are (..., size, groups)."""

    width, size = 1, 2

    @abstractmethod
    def statistics(self, coordinates: Array) -> Array: ...

    @abstractmethod
    def log_normaliser(self, weights: Any, functions: Any) -> Any:
        """``functions`` has ``gammaln`` and ``xlogy``, for arrays or for graphs."""

    @abstractmethod
    def from_logs(self, logs: Array, weights: Array) -> Array:
        """Coordinates, from the logs of gamma variables whose shapes are the weights."""

    @abstractmethod
    def natural(self, coordinates: Array) -> Array:
        """The variable that has the family's own distribution."""

    @abstractmethod
    def tails(self, weights: Array, elements: Array, values: Array, *, upper: bool) -> Array:
        """(points, elements): the chance that each of its elements is below its value, or above."""

    def draw(self, weights: Array, rng: np.random.Generator) -> Array:
        """For weights (points, size, groups). Each group's draws are stratified over points."""
        return self.from_logs(log_gamma_draws(weights, self._normals(weights, rng), rng), weights)

    def _normals(self, weights: Array, rng: np.random.Generator) -> Array:
        return stratified_normals(weights.shape, rng)

    def slots(self, weights: Array) -> Array:
        """(size + 1, width, groups), about the mode, where the terms cancel least."""
        steps = np.eye(self.size + 1, self.size, -1)[:, :, None]
        return self.from_logs(np.log(weights) + steps, weights)


class Dirichlet(Family):
    """The coordinates are the logs of all shares but the last, less the mean of the logs."""

    def __init__(self, size: int) -> None:
        self.width, self.size = size - 1, size

    def statistics(self, coordinates: Array) -> Array:
        logs = np.concatenate([coordinates, -coordinates.sum(axis=-2, keepdims=True)], axis=-2)
        return special.log_softmax(logs, axis=-2)

    def log_normaliser(self, weights: Any, functions: Any) -> Any:
        beta = functions.gammaln(weights).sum(axis=-2) - functions.gammaln(weights.sum(axis=-2))
        return beta - math.log(self.size)

    def from_logs(self, logs: Array, weights: Array) -> Array:
        return logs[..., :-1, :] - logs.mean(axis=-2, keepdims=True)

    def natural(self, coordinates: Array) -> Array:
        return np.exp(self.statistics(coordinates))

    def tails(self, weights: Array, elements: Array, values: Array, *, upper: bool) -> Array:
        groups, shares = np.divmod(elements, self.size)
        own, values = weights[:, shares, groups], values.clip(0, 1)
        rest = weights.sum(axis=1)[:, groups] - own
        return (
            special.betainc(rest, own, 1 - values) if upper else special.betainc(own, rest, values)
        )


class Beta(Dirichlet):
    """The coordinate is the log odds, which is twice that of a Dirichlet with two shares."""

    def __init__(self) -> None:
        super().__init__(2)

    def statistics(self, coordinates: Array) -> Array:
        return super().statistics(coordinates / 2)

    def log_normaliser(self, weights: Any, functions: Any) -> Any:
        return super().log_normaliser(weights, functions) + math.log(2)

    def from_logs(self, logs: Array, weights: Array) -> Array:
        return logs[..., :1, :] - logs[..., 1:, :]

    def natural(self, coordinates: Array) -> Array:
        return special.expit(coordinates)

    def tails(self, weights: Array, elements: Array, values: Array, *, upper: bool) -> Array:
        return super().tails(weights, 2 * elements, values, upper=upper)

    def _normals(self, weights: Array, rng: np.random.Generator) -> Array:
        """Rotated, so that the stratified one moves the log odds, and the other hardly does."""
        along = stratified_normals(weights[:, 0].shape, rng)
        across = rng.standard_normal(along.shape)
        sine, cosine = np.sqrt(weights / weights.sum(axis=1, keepdims=True)).swapaxes(0, 1)
        return np.stack([cosine * along + sine * across, cosine * across - sine * along], axis=1)


class Gamma(Family):
    """The coordinate is the log of a gamma variable, or with a ``sign`` of -1 of its inverse. The
    weights are the shape and the rate."""

    def __init__(self, sign: int) -> None:
        self._sign = sign

    def statistics(self, coordinates: Array) -> Array:
        logs = self._sign * coordinates
        return np.concatenate([logs, -np.exp(logs)], axis=-2)

    def log_normaliser(self, weights: Any, functions: Any) -> Any:
        shape, rate = weights[..., 0, :], weights[..., 1, :]
        return functions.gammaln(shape) - functions.xlogy(shape, rate)

    def from_logs(self, logs: Array, weights: Array) -> Array:
        return self._sign * (logs[..., :1, :] - np.log(weights[..., 1:, :]))

    def natural(self, coordinates: Array) -> Array:
        return np.exp(coordinates)

    def tails(self, weights: Array, elements: Array, values: Array, *, upper: bool) -> Array:
        area = special.gammaincc if upper == (self._sign > 0) else special.gammainc
        limits = np.maximum(values, 0.0) ** self._sign
        return area(weights[:, 0, elements], weights[:, 1, elements] * limits)

    def draw(self, weights: Array, rng: np.random.Generator) -> Array:
        shapes = weights[:, :1]
        return self.from_logs(log_gamma_draws(shapes, self._normals(shapes, rng), rng), weights)

    def slots(self, weights: Array) -> Array:
        return self.from_logs(np.log(weights) + np.array([0, 1, -1])[:, None, None], weights)


class _InGraphs:
    gammaln = staticmethod(pt.gammaln)

    @staticmethod
    def xlogy(x: Any, y: Any) -> Any:
        return x * pt.log(y)


def _flat(coordinates: Array) -> Array:
    """(batch, elements), in the variable's own order."""
    return coordinates.swapaxes(-1, -2).reshape(len(coordinates), -1)


class Form:
    """The claim that the terms of each group, with these ``owners``, are of this family."""

    def __init__(self, factors: Factors, family: Family, owners: list[Array]) -> None:
        self.factors, self.family, self.owners = factors, family, owners
        self.count = factors.layout.size // family.width

    def inverse(self, slots: Array) -> Array:
        """(size, size, groups): from each slot's total less the first's, to the weights."""
        statistics = self.family.statistics(slots)
        changes = np.moveaxis(statistics[1:] - statistics[0], 2, 0)
        return np.ascontiguousarray(np.moveaxis(np.linalg.inv(changes), 0, 2))

    def weights_at(self, point: Array) -> Array | None:
        """None unless the form holds at this joint point, and at its effects moved far."""
        family, rng = self.family, np.random.default_rng(0)
        own = point[self.factors.columns].reshape(self.count, family.width).T
        reaches = np.array(TRIAL_REACHES)[:, None, None] / family.width
        trials = reaches * rng.uniform(-1, 1, (len(reaches), *own.shape))
        slots = family.slots(np.ones((family.size, self.count)))
        values = np.concatenate([slots, trials, own[None]])
        (totals,) = self.factors.totals_at(point[None], _flat(values), self.owners, self.count)
        changes, statistics = totals - totals[0], family.statistics(values)
        weights = (self.inverse(slots) * changes[1 : len(slots)]).sum(axis=1)
        moved = statistics - statistics[0]
        gaps = np.abs((weights * moved).sum(axis=1) - changes)
        sizes = (1 + np.abs(totals[: len(slots)]).max(axis=0)) * (1 + np.abs(moved).sum(axis=1))
        # An effect that was drawn at the very edge of its range has no density in doubles.
        gaps[-1, ~np.isfinite(totals[-1])] = 0
        return weights if (gaps <= AGREEMENT * sizes).all() and (weights > 0).all() else None


class Conjugate(Sum):
    """``table`` holds the weights. ``typical`` ones, at any point, place the slots."""

    def __init__(self, form: Form, typical: Array) -> None:
        super().__init__(form.factors)
        self.form, self.shape, slots = form, typical.shape, form.family.slots(typical)
        totals, constants = form.factors.table(
            _flat(slots), dict(enumerate(form.owners)), form.count
        )
        self.table = (as_data(form.inverse(slots)) * (totals[1:] - totals[0])).sum(axis=1)
        level = totals[0] - (self.table * as_data(form.family.statistics(slots[0]))).sum(axis=0)
        integrals = level + form.family.log_normaliser(self.table, _InGraphs)
        is_proper = (self.table > 0).all(axis=0)
        self.term = pt.concatenate([pt.switch(is_proper, integrals, -np.inf), *constants])

    def is_natural(self) -> bool:
        """Whether the variable is the family's own, and not a shifted or scaled one."""
        joint, family = self.factors.joint, self.form.family
        coordinates = np.random.default_rng(0).normal(size=(1, family.width, self.form.count))
        point = joint.start[None].copy()
        point[:, self.factors.columns] = _flat(coordinates)
        actual = joint.values([joint.model[self.names[0]]]).flat(point)
        expected = _flat(family.natural(coordinates))
        return actual.shape == expected.shape and np.allclose(actual, expected, AGREEMENT, 0)

    def given(self, tables: Array) -> Conditional:
        return _Effects(self.form.family, tables)


class _Effects(Conditional):
    def __init__(self, family: Family, weights: Array) -> None:
        self.is_defined = weights.min(axis=(1, 2)) > 0
        if not self.is_defined.all():
            weights = np.where(self.is_defined[:, None, None], weights, np.nan)
        self._family, self._weights = family, weights

    def draw(self, rng: np.random.Generator) -> Array:
        return _flat(self._family.draw(self._weights, rng))

    def tails(self, elements: Array, values: Array, *, upper: bool) -> Array:
        return self._family.tails(self._weights, elements, values, upper=upper)

    def trial(self, rng: np.random.Generator) -> tuple[Array, Array]:
        """As if from a few more data, which keeps each effect clear of the edge of its range."""
        family, weights = self._family, self._weights
        values = family.draw(weights + 1, rng)
        logs = (weights * family.statistics(values)).sum(axis=1)
        return _flat(values), (logs - family.log_normaliser(weights, special)).sum(axis=1)


def conjugate(factors: Factors, points: Array) -> Conjugate | None:
    """If the one variable of ``factors`` has such a form at each of these joint points."""
    (block,) = factors.layout
    choices: list[list[Family]] = [[Beta(), Gamma(1), Gamma(-1)]]
    if len(block.shape) > 1:
        choices.append([Dirichlet(block.shape[-1] + 1)])
    for families in choices:
        width, slots = families[0].width, families[0].size + 1
        if block.size < FEWEST_EFFECTS * width or slots * sum(factors.sizes) > MOST_SUMMED_TERMS:
            continue
        if (owners := factors.owners(np.arange(block.size) // width)) is None:
            continue
        for form in (Form(factors, family, owners) for family in families):
            typical = form.weights_at(points[0])
            if typical is not None and all(form.weights_at(x) is not None for x in points[1:]):
                return Conjugate(form, typical)
    return None
