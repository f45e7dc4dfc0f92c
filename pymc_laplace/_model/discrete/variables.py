"""A model's discrete variables: the continuous posterior that is left without them, and the way
back from its draws to joint ones."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import clone_replace

from ..._core.chunks import slices
from ..._core.problem.discrete_kinds import DiscreteKind
from ..._core.problem.errors import NoAnswerError
from ..._core.problem.findings import Finding, posterior_failure
from ..._core.problem.memory import Memory
from ..._core.problem.progress import report_stage
from ..._core.problem.target import LOG_2PI, Array, Target
from ..._tape.values import BadMemberError, DynamicShapeError
from ..bound import Bound
from ..graphs import Graph, _like, symbolic_work
from ..model_graphs import Graphs, is_discrete
from ..rewriting import Unlabelled
from ..tracing import Lowered, sources_of
from .conditional import Conditional, moments_of
from .coupling import Coupling
from .forward import Forward, forward_names
from .plain import additive_parts, by_elements, inlined
from .states import element_marks
from .sums import Part, Sum
from .support import Support

CONDITIONAL_BATCH_ELEMENTS = 2**19  # The probabilities of one batch of draws.
# The core needs a coordinate. Where no continuous variable is left, it gets a standard normal one.
PLACEHOLDER = "(no continuous variable)"
# The sum is confirmed at random states, this far from the start in each working coordinate.
TRIAL_DISTANCES = (0.0, 0.01, 0.1, 0.1, 0.3, 0.3, 1.0, 1.0)
# Relative. A rounding guard, wide enough for constants that PyTensor folds in single precision.
AGREEMENT = 1e-6


@dataclass
class Completed:
    """Joint ``points``. The ``moments`` of each summed variable come from its probabilities."""

    points: Array
    moments: dict[str, Array]
    findings: list[Finding]


class DiscreteVariables:
    """``continuous`` has the log-density with ``sums`` in place of the terms that they cover."""

    def __init__(self, joint: Bound) -> None:
        self.joint, model = joint, joint.model
        self._involved = Memory()
        with symbolic_work():
            forward = forward_names(joint.graphs)
            summed = [x.name for x in model.free_RVs if is_discrete(x) and x.name not in forward]
            self._plain, self.names = Unlabelled(joint), summed + forward
            summed = [name for name in summed if joint.layout[name].size]
            self._kept = [name for name in joint.graphs.term_names if name not in forward]
            examples = dict(zip(self._plain.inputs.values(), joint.examples, strict=True))
            self.lowered = Lowered(examples, joint.data)
            try:
                terms, self.sums = self._sum_out(summed)
            except DynamicShapeError:
                raise NoAnswerError(posterior_failure(DiscreteKind.CHANGES_SHAPE, summed)) from None
            except BadMemberError:
                finding = posterior_failure(DiscreteKind.UNDEFINED_STATE, summed)
                raise NoAnswerError(finding) from None
            self.continuous = self._continuous(terms)
            self.forward = [Forward(joint, name) for name in forward]
        self._columns = joint.layout.indices(set(joint.graphs.names) - set(self.names))

    @property
    def inputs(self) -> dict[str, Any]:
        return self._plain.inputs

    def _sum_out(self, summed: list[str]) -> tuple[dict[str, Any], list[Sum]]:
        """The terms that are left as they were, and the sums."""
        supports: dict[str, Support] = {}
        for name in summed:
            supports[name] = Support(self.joint, name, supports)
        arrays = self._plain([self.joint.graphs.log_densities[name] for name in self._kept])
        unused = self._held(self.inputs, set(self.names) - set(summed))
        arrays = clone_replace(arrays, unused)
        terms = dict(zip(self._kept, arrays, strict=True))
        discrete, parts = {name: self.inputs[name] for name in summed}, []
        for name, found in zip(self._kept, sources_of(arrays, discrete), strict=True):
            if found or name in supports:
                own = self._parts(name, terms.pop(name), discrete)
                # Where a parent rules a value out, the other terms need not be defined.
                if name in supports and supports[name].parents:
                    own += [Part(name, x.array > -np.inf, True) for x in own]
                parts += own
        sums, sources = [], sources_of([part.array for part in parts], discrete)
        for part in (part for part, names in zip(parts, sources, strict=True) if not names):
            terms[part.name] = terms.get(part.name, 0.0) + part.array.sum()
        for names in _overlapping([*sources, *(frozenset([name]) for name in summed)]):
            own = [part for part, found in zip(parts, sources, strict=True) if found & names]
            chosen = {name: support for name, support in supports.items() if name in names}
            sums.append(Sum(self.joint, self.inputs, chosen, own, self.lowered))
        arrays = clone_replace(list(terms.values()), self._held(self.inputs, summed))
        return dict(zip(terms, arrays, strict=True)) | {x.name: x.term for x in sums}, sums

    def _held(self, inputs: Mapping[str, Any], names: Iterable[str]) -> dict[Any, Any]:
        """Constants for these inputs, in graphs that use no more than their shapes."""
        examples = {inputs[name]: self.joint.example(name) for name in names}
        return {
            x: _like(x, pt.constant(value, dtype=x.type.dtype)) for x, value in examples.items()
        }

    def _parts(self, name: str, term: Any, discrete: dict[str, Any]) -> list[Part]:
        sources = {variable: key for key, variable in discrete.items()}
        term = by_elements(inlined([term])[0], sources, self.lowered)
        return [Part(name, array) for array in additive_parts(term)]

    def _continuous(self, terms: dict[str, Any]) -> Bound:
        joint = self.joint
        inputs = {name: x for name, x in self.inputs.items() if name not in self.names}
        examples = [joint.example(name) for name in inputs]
        originals = joint.graphs.inputs
        renamed = {originals[name]: _like(originals[name], x) for name, x in inputs.items()}
        renamed |= self._held(originals, self.names)
        if not sum(example.size for example in examples):
            inputs[PLACEHOLDER], examples = pt.dscalar(PLACEHOLDER), [*examples, np.zeros(())]
            terms[PLACEHOLDER] = -0.5 * (inputs[PLACEHOLDER] ** 2 + LOG_2PI)

        def translate(expressions: list[Any]) -> list[Any]:
            return clone_replace(joint.graphs.translate(expressions), renamed)

        return Bound(Graphs(joint.model, inputs, terms, translate), examples, joint.data)

    def sources(self, expression: Any) -> frozenset[str]:
        """The free variables on which an expression in the model's variables depends."""
        graphs = self.joint.graphs
        return self._involved.recall(
            expression, lambda: sources_of(graphs.in_values([expression]), graphs.inputs)[0]
        )

    def is_involved_in(self, expression: Any) -> bool:
        return not self.sources(expression).isdisjoint(self.names)

    def groups_of(self, expression: Any) -> tuple[Sum, Array] | None:
        """One sum, and the one group of it on which each element depends. None if there is none."""
        used = self.sources(expression) & set(self.names)
        part = next((part for part in self.sums if used <= set(part.names)), None)
        if part is None:
            return None
        with symbolic_work():
            (plain,) = inlined(self._plain(self.joint.graphs.in_values([expression])))
        marks, count = element_marks(part.layout, self.inputs, part.grouping.groups), part.shape[2]
        try:
            coupling = Coupling([plain], marks, count, self.lowered)
        except DynamicShapeError:
            return None
        # With no links, each group is a component by itself. Any group will do for a constant.
        return (part, coupling.groups_of(plain).clip(0)) if coupling.n_groups == count else None

    @property
    def width(self) -> int:
        """The numbers that it takes to complete one point."""
        return self.joint.layout.size + sum(int(np.prod(part.shape)) for part in self.sums)

    @functools.cached_property
    def _tables(self) -> Graph:
        return Graph([part.table for part in self.sums], self.continuous.graphs.value_variables)

    def _table(self, part: Sum, points: Array) -> Array:
        flat = self.continuous.outputs(self._tables).flat(points, [self.sums.index(part)])
        return flat.reshape(len(points), *part.shape)

    def conditionals(
        self, part: Sum, points: Array, width: int = 0
    ) -> Iterator[tuple[slice, Conditional]]:
        """For batches of continuous ``points``. The caller needs ``width`` numbers for each."""
        size = CONDITIONAL_BATCH_ELEMENTS // max(int(np.prod(part.shape)), width)
        for rows in slices(len(points), size):
            report_stage("Drawing the discrete variables")
            yield rows, Conditional(part, self._table(part, points[rows]))

    def widened(self, points: Array) -> Array:
        """Joint points, with all that is not continuous at its starting value."""
        joint = np.tile(self.joint.start, (len(points), 1))
        joint[:, self._columns] = points[:, : len(self._columns)]
        return joint

    def complete(self, points: Array, rng: np.random.Generator) -> Completed:
        """One exact draw of all other variables at each of the continuous ``points``."""
        found = Completed(self.widened(points), {}, [])
        for part in self.sums:
            shares, count = np.zeros((len(part.values), part.shape[2])), 0
            for rows, conditional in self.conditionals(part, points):
                values = conditional.values(conditional.draw(rng))
                for block in part.layout:
                    span = self.joint.layout[block.name].span
                    found.points[rows, span] = values[:, block.span]
                possible = np.isfinite(conditional.log_sum)
                shares += conditional.of_slots.sum(axis=0, where=possible[:, None, None])
                count += possible.sum()
            moments = moments_of(part, shares / count)
            found.moments.update((block.name, moments[block.span]) for block in part.layout)
            if count < len(points):
                found.findings.append(posterior_failure(DiscreteKind.NO_POSSIBLE_VALUE, part.names))
        for variable in self.forward:
            for rows in slices(len(points), CONDITIONAL_BATCH_ELEMENTS // self.joint.layout.size):
                found.points[rows, variable.span] = variable(found.points[rows], rng)
        return found

    def confirm(self, target: Target, start: Array) -> None:
        """Holds ``log p(x, z) = log p(x) + log p(z | x)`` against the model as written.

        The states z are uniform over those that are possible, so a missed coupling would show.
        """
        if not self.sums:
            return
        rng, distances = np.random.default_rng(0), np.array(TRIAL_DISTANCES)[:, None]
        points = start + distances * rng.uniform(-1, 1, (len(distances), len(start)))
        expected, joint = target.value(points), self.widened(points)
        if PLACEHOLDER in self.continuous.layout.blocks:
            expected += 0.5 * (points[:, -1] ** 2 + LOG_2PI)
        size = 1 + np.abs(expected)
        for part in self.sums:
            table = self._table(part, points)
            uniform = Conditional(part, np.where(np.isfinite(table), 0.0, -np.inf))
            slots = uniform.draw(rng)
            joint[:, part.columns] = uniform.values(slots)
            table_by_slot = table.reshape(len(table), -1, table.shape[3])
            chosen = np.take_along_axis(table_by_slot, slots[:, None], axis=1)
            expected += chosen.sum(axis=(1, 2)) - Conditional(part, table).log_sum
            size += np.abs(chosen).sum(axis=(1, 2))
        actual = self.joint.outputs(self.joint.graphs.total(self._kept)).flat(joint)[:, 0]
        agrees = np.abs(actual - expected) <= AGREEMENT * size
        if not agrees[np.isfinite(expected)].all():
            names = [name for part in self.sums for name in part.names]
            raise NoAnswerError(posterior_failure(DiscreteKind.SUM_NOT_CONFIRMED, names))


def _overlapping(sets: Sequence[frozenset[str]]) -> list[frozenset[str]]:
    """The unions of those that share a member."""
    unions: list[frozenset[str]] = []
    for names in filter(None, sets):
        joined = names.union(*(union for union in unions if union & names))
        unions = [union for union in unions if not union & names] + [joined]
    return sorted(unions, key=min)
