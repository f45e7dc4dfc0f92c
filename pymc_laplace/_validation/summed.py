"""The likelihood of rows that depend on discrete variables, with those summed out exactly.

Drawing them would not do. A label that its row all but rules out is never drawn, and yet it is as
likely as any other once the row is left out.
"""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt

from .._core.chunks import slices
from .._core.problem.target import Array, Target
from .._model.bound import Bound
from .._model.discrete.variables import DiscreteVariables
from .._model.functions import bind_target
from .._model.graphs import symbolic_work
from .._model.model import Binding
from .._model.model_graphs import Graphs
from .folds import Fold, Folds, Totals, disjoint_batches
from .likelihood import Likelihood
from .observed import Observed

ROLES = "/roles"  # No variable of a model can have this name.
ABSENT, PRESENT, SCORED = 0.0, 1.0, 2.0
PROBE_ELEMENTS = 2**20  # The size of one batch of probes.


class _WithRoles:
    """The model's density, as a function of the point and of each row's role. A row that is
    ``SCORED`` has ``score`` in place of its log-density."""

    def __init__(self, binding: Binding, observed: Observed, score: Any = None) -> None:
        joint, graphs = binding.joint, binding.joint.graphs
        shape = joint.values([observed.log_density]).shapes[0]
        with symbolic_work():
            roles = pt.tensor(ROLES, dtype="float64", shape=shape)
            (term,) = graphs.in_values([observed.log_density])
            if score is not None:
                term = pt.switch(pt.eq(roles, SCORED), graphs.in_values([score])[0], term)
            terms = {**graphs.log_densities, observed.name: pt.switch(roles > ABSENT, term, 0.0)}
        changed = Graphs(joint.model, {**graphs.inputs, ROLES: roles}, terms, graphs.translate)
        examples = [*joint.examples, np.full(shape, PRESENT)]
        assert binding.discrete is not None
        # A score in place of a row's density would break a conjugate form.
        binding.discrete.require_coordinates(binding.discrete.names)
        self._discrete = DiscreteVariables(
            Bound(changed, examples, joint.data), binding.discrete.choices
        )
        self._bound = self._discrete.continuous
        self.columns = binding.layout.indices(set(self._bound.graphs.names) - {ROLES})

    def joined(self, points: Array, roles: Array) -> Array:
        roles = np.broadcast_to(roles, (len(points), roles.shape[-1]))
        return np.hstack([points[:, self.columns], roles])

    def terms(self, points: Array, roles: Array) -> Array:
        return self._bound.outputs(self._bound.graphs.terms).flat(self.joined(points, roles))

    @functools.cached_property
    def target(self) -> Target:
        bound, density = self._bound, self._bound.graphs.density
        active = range(len(bound.examples) - 1)
        data = bound.data_for(density.graph)
        return bind_target(density, data, bound.examples, active, "numpy", Counter())

    def check_without_rows(self, point: Array, count: int) -> None:
        """A count that has no bound reaches further once its rows are left out."""
        self._discrete.check(self.joined(point[None], np.full(count, ABSENT)))

    def terms_of_rows(self, point: Array, count: int) -> list[Array]:
        """For each row, the terms that change when it is left out."""
        whole, found = self.terms(point[None], np.full(count, PRESENT)), []
        for rows in slices(count, PROBE_ELEMENTS // count):
            roles = np.where(np.arange(count)[rows, None] == np.arange(count), ABSENT, PRESENT)
            changed = self.terms(np.tile(point, (len(roles), 1)), roles) != whole
            # A row that is certain at this point may not be at another, so it gets every term.
            found += [np.flatnonzero(own | ~own.any()) for own in changed]
        return found


class SummedRows(Likelihood):
    """Folds that touch none of the same terms are left out in one evaluation."""

    def __init__(self, binding: Binding, observed: Observed, kept: Array, point: Array) -> None:
        super().__init__(binding, observed, kept)
        self._density = _WithRoles(binding, observed)
        self._density.check_without_rows(point, len(kept))
        self._terms_of_rows = self._density.terms_of_rows(point, len(kept))
        self._planned: tuple[Folds, list[tuple[Array, Folds, Totals]]] | None = None

    @functools.cached_property
    def _distribution(self) -> _WithRoles:
        with symbolic_work():
            return _WithRoles(self.binding, self.observed, pt.log(self.observed.pit.clip(0, 1)))

    def _batches(self, folds: Folds) -> list[tuple[Array, Folds, Totals]]:
        """The positions of each batch's folds, those folds, and the sum of each one's terms."""
        if self._planned is None or self._planned[0] is not folds:
            terms = [
                np.unique(np.concatenate([self._terms_of_rows[row] for row in fold.left_out]))
                for fold in folds
            ]
            batches = [
                (own, folds.take(own), Totals([terms[k] for k in own]))
                for own in disjoint_batches(terms)
            ]
            self._planned = folds, batches
        return self._planned[1]

    def passes(self, folds: Folds) -> int:
        return sum(
            2 + max(len(fold.slots) for fold in batch) for _, batch, _ in self._batches(folds)
        )

    def _roles(self, left_out: Array, back: Sequence[Array] = (), role: float = PRESENT) -> Array:
        roles = np.where(self.kept, PRESENT, ABSENT)
        roles[left_out] = ABSENT
        for rows in back:
            roles[rows] = role
        return roles

    def _evaluate(
        self, model: _WithRoles, role: float, points: Array, folds: Folds
    ) -> tuple[Array, Array]:
        whole = np.empty((len(points), len(folds)))
        scores = np.empty((len(points), len(folds.slots)))
        first_scores = np.searchsorted(folds.fold_of_score, np.arange(len(folds)))
        for positions, batch, totals in self._batches(folds):
            left_out = batch.left_out.members
            without = totals(model.terms(points, self._roles(left_out)))
            counts = np.bincount(batch.fold_of_score)
            for k in range(counts.max()):
                back = [fold.scored[k] for fold in batch if k < len(fold.scored)]
                gain = totals(model.terms(points, self._roles(left_out, back, role))) - without
                scores[:, first_scores[positions[counts > k]] + k] = gain[:, counts > k]
            if sum(map(len, back)) < len(left_out):
                gain = totals(model.terms(points, self._roles(left_out, [left_out]))) - without
            whole[:, positions] = gain
        return whole, scores

    def of_folds(self, points: Array, folds: Folds) -> tuple[Array, Array]:
        return self._evaluate(self._density, PRESENT, points, folds)

    def pit(self, points: Array, folds: Folds) -> Array:
        return np.exp(self._evaluate(self._distribution, SCORED, points, folds)[1])

    def split(self, points: Array, fold: Fold) -> tuple[Array, Array, Array]:
        without = self._density.terms(points, self._roles(fold.left_out)).sum(axis=1)
        return without, *self.of_folds(points, Folds([fold]))

    def gradient(self, points: Array, fold: Fold) -> Array:
        model, gradient = self._density, np.zeros(points.shape)
        for sign, back in ((1, [fold.left_out]), (-1, [])):
            joined = model.joined(points, self._roles(fold.left_out, back))
            gradient[:, model.columns] += sign * model.target.gradient(joined)[1]
        return gradient
