"""A model's discrete variables and conjugate effects: the continuous posterior that is left without
them, and the way back from its draws to joint ones."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph import clone_replace
from scipy import special

from ..._core.chunks import slices
from ..._core.problem.errors import NoAnswerError
from ..._core.problem.findings import DiscreteKind, Finding, posterior_failure
from ..._core.problem.memory import Memory
from ..._core.problem.progress import report_stage
from ..._core.problem.target import LOG_2PI, Array, Target
from ..._tape.values import BadMemberError, DynamicShapeError
from ..bound import Bound
from ..graphs import Graph, _like, symbolic_work
from ..model_graphs import Graphs
from ..tracing import Lowered, sources_of
from ..unlabelled import Unlabelled
from .choices import Choices, revision
from .conjugate import FEWEST_EFFECTS, Conjugate, conjugate
from .factors import Factors
from .forward import CannotDrawError, Forward, forward_names
from .plain import Part, additive_parts, by_elements, inlined
from .steps import without_maps
from .summing import finite_sum
from .sums import FiniteConditional, FiniteSum, Sum
from .support import Support
from .windows import Window

CONDITIONAL_BATCH_ELEMENTS = 2**19  # The probabilities of one batch of draws.
# The core needs a coordinate. Where no continuous variable is left, it gets a standard normal one.
PLACEHOLDER = "(no continuous variable)"
# The sum is confirmed at random states, this far from the start in each working coordinate.
TRIAL_DISTANCES = (0.0, 0.01, 0.1, 0.1, 0.3, 0.3, 1.0, 1.0)
RECOGNITION_DISTANCES = (0.0, 0.01)  # For a conjugate form, which is checked again at the draws.
CHECKED_DRAWS = 4
# Relative. A rounding guard, wide enough for constants that PyTensor folds in single precision.
AGREEMENT = 1e-6


@dataclass
class Completed:
    """Joint ``points``. The ``moments`` of each summed variable come from its probabilities."""

    points: Array
    moments: dict[str, Array]
    findings: list[Finding]


def conjugate_candidates(joint: Bound) -> list[str]:
    """Long and constrained, with the longest first."""
    model, layout = joint.model, joint.layout
    names = [rv.name for rv in model.free_RVs if model.rvs_to_transforms.get(rv)]
    names = [name for name in names if layout[name].size >= FEWEST_EFFECTS]
    return sorted(names, key=lambda name: -layout[name].size)


class DiscreteVariables:
    """``continuous`` has the log-density with ``sums`` in place of the terms that they cover, and
    without the variables that are drawn ``forward``. ``names`` holds all that it lacks."""

    def __init__(self, joint: Bound, choices: Choices) -> None:
        self.joint, self.choices, self._involved = joint, choices, Memory()
        self.sums: list[Sum] = []
        self._windows: list[tuple[FiniteSum, Window]] = []
        with symbolic_work():
            self._plain, self.forward = Unlabelled(joint), self._drawn_forward()
            forward = [variable.name for variable in self.forward]
            summed = [name for name in joint.graphs.discrete if name not in forward]
            self.names = summed + forward
            summed = [name for name in summed if joint.layout[name].size]
            self._kept = [name for name in joint.graphs.term_names if name not in forward]
            examples = dict(zip(self.inputs.values(), joint.examples, strict=True))
            self._lowered = Lowered(examples, joint.data)
            arrays = self._plain([joint.graphs.log_densities[name] for name in self._kept])
            arrays = clone_replace(arrays, self._held(self.inputs, set(self.names) - set(summed)))
            terms = dict(zip(self._kept, arrays, strict=True))
            for name in conjugate_candidates(joint):
                if name not in self.choices.kept and name not in self.names:
                    self._integrate_out(name, terms, summed)
            try:
                self._sum_out(summed, terms)
            except DynamicShapeError:
                raise NoAnswerError(posterior_failure(DiscreteKind.CHANGES_SHAPE, summed)) from None
            except BadMemberError:
                finding = posterior_failure(DiscreteKind.UNDEFINED_STATE, summed)
                raise NoAnswerError(finding) from None
            terms |= {part.name: part.term for part in self.sums}
            self.continuous = self._continuous(terms)
        self._columns = joint.layout.indices(set(joint.graphs.names) - set(self.names))

    @property
    def inputs(self) -> dict[str, Any]:
        return self._plain.inputs

    @property
    def held(self) -> dict[Any, Any]:
        """Constants for the inputs of all that the continuous density lacks."""
        return self._held(self.inputs, self.names)

    @property
    def has_continuous(self) -> bool:
        return PLACEHOLDER not in self.continuous.layout.blocks

    def _drawn_forward(self) -> list[Forward]:
        """A variable that cannot be drawn at the start is kept, and so are its parents."""
        while True:
            found, point, rng = [], self.joint.start[None].copy(), np.random.default_rng(0)
            for name in forward_names(self.joint.graphs, self.choices.kept):
                try:
                    found.append(Forward(self.joint, name))
                    found[-1].fill(point, rng)
                except CannotDrawError:
                    self.choices = self.choices.keeping([name])
                    break
            else:
                return found

    def _parts(self, name: str, term: Any, variables: Sequence[str]) -> list[Part]:
        sources = {self.inputs[variable]: variable for variable in variables}
        (term,) = without_maps(inlined([term]), sources)
        return additive_parts(name, by_elements(term, sources, self._lowered), self._lowered)

    def _factors(
        self, names: Sequence[str], parts: Sequence[Part], terms: dict[str, Any]
    ) -> list[Factors]:
        """For each set of these variables that share parts. Other parts go back into ``terms``."""
        sources = sources_of([part.array for part in parts], {x: self.inputs[x] for x in names})
        pairs = list(zip(parts, sources, strict=True))
        for part in (part for part, found in pairs if not found):
            array = pt.switch(part.array, 0.0, -np.inf) if part.is_condition else part.array
            terms[part.name] = terms.get(part.name, 0.0) + array.sum()
        return [
            Factors(
                self.joint,
                self.inputs,
                self._lowered,
                [name for name in names if name in together],
                [part for part, found in pairs if found & together],
            )
            for together in _overlapping([*sources, *(frozenset([name]) for name in names)])
        ]

    def _integrate_out(self, name: str, terms: dict[str, Any], summed: Sequence[str]) -> None:
        """If it is conjugate, and shares its terms with nothing else that leaves the density."""
        joint, sources = self.joint, sources_of(list(terms.values()), self.inputs)
        own = {x: found for x, found in zip(terms, sources, strict=True) if name in found}
        is_taken = any(sources_of([part.term], {name: self.inputs[name]})[0] for part in self.sums)
        is_parent = not own.keys().isdisjoint(set(joint.graphs.names) - {name})
        if is_taken or is_parent or not frozenset().union(*own.values()).isdisjoint(summed):
            return
        points, rest = _trial_points(joint.start, RECOGNITION_DISTANCES), dict[str, Any]()
        try:
            parts = [part for x in own for part in self._parts(x, terms[x], [name])]
            found = conjugate(self._factors([name], parts, rest)[0], points)
        except DynamicShapeError:  # Such terms cannot be read, and so it is fitted with the rest.
            return
        if found:
            for term in own:
                del terms[term]
            terms |= rest
            self.sums.append(found)
            self.names.append(name)

    def _sum_out(self, summed: Sequence[str], terms: dict[str, Any]) -> None:
        supports = {name: Support(self.joint, name, summed[:k]) for k, name in enumerate(summed)}
        sources, parts = sources_of(list(terms.values()), self.inputs), []
        for name, found in zip(list(terms), sources, strict=True):
            if name in supports or not found.isdisjoint(summed):
                own = self._parts(name, terms.pop(name), summed)
                # Where a parent rules a value out, the other terms need not be defined.
                if name in supports and supports[name].parents:
                    own += [Part(name, x.array > -np.inf, True) for x in own if not x.is_condition]
                parts += own
        for factors in self._factors(summed, parts, terms):
            windows, own_supports = [], [supports[name] for name in factors.names]
            for support in own_supports:
                support.settle(supports)
                if support.is_open.any():
                    ends = dict(self.choices.windows).get(support.name)
                    windows.append(Window(factors, support, ends))
            self.sums.append(part := finite_sum(factors, own_supports))
            self._windows += [(part, window) for window in windows]

    def _held(self, inputs: Mapping[str, Any], names: Iterable[str]) -> dict[Any, Any]:
        """Constants for these inputs, in graphs that use no more than their shapes."""
        examples = {inputs[name]: self.joint.example(name) for name in names}
        return {
            x: _like(x, pt.constant(value, dtype=x.type.dtype)) for x, value in examples.items()
        }

    def _continuous(self, terms: dict[str, Any]) -> Bound:
        joint = self.joint
        arrays = clone_replace(list(terms.values()), self.held)
        terms = dict(zip(terms, arrays, strict=True))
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

    def has_states(self, expression: Any) -> bool:
        return not self.sources(expression).isdisjoint(set(self.names) - self._effects)

    @property
    def _effects(self) -> set[str]:
        return {part.names[0] for part in self.sums if isinstance(part, Conjugate)}

    def summing(self, names: frozenset[str]) -> DiscreteVariables | None:
        """The same model, with those of ``names`` summed that are now drawn forward. None if they
        cannot be."""
        wanted = names.intersection(variable.name for variable in self.forward)
        if not wanted:
            return self
        if not wanted.issubset(self.joint.graphs.discrete):
            return None

        def build() -> DiscreteVariables | None:
            try:
                return DiscreteVariables(self.joint, self.choices.keeping(wanted))
            except NoAnswerError:  # Too many states, for which draws serve well.
                return None

        return self._involved.recall(wanted, build)

    def groups_of(self, expression: Any) -> tuple[FiniteSum, Array] | None:
        """One sum, and the one group of it on which each element depends. None if there is none."""
        used = self.sources(expression) & set(self.names)
        part = next((part for part in self.sums if used <= set(part.names)), None)
        if not isinstance(part, FiniteSum):
            return None
        with symbolic_work():
            (plain,) = inlined(self._plain(self.joint.graphs.in_values([expression])))
        try:
            coupling = part.factors.coupling(
                np.unique(part.groups, return_inverse=True)[1], [plain]
            )
        except DynamicShapeError:
            return None
        if coupling.links.nnz:
            return None
        return part, np.unique(part.groups)[
            coupling.marks_of(plain).clip(0)
        ]  # Any, for a constant.

    def integral_of(self, expression: Any) -> Conjugate | None:
        """If the expression is itself an effect, with a standard conditional distribution."""
        effects = (part for part in self.sums if isinstance(part, Conjugate))
        own = (part for part in effects if self.joint.model[part.names[0]] is expression)
        return next(filter(Conjugate.is_natural, own), None)

    def is_cut(self, part: Sum) -> bool:
        """Whether the sum leaves out values that are possible, though negligible."""
        return any(part is cut for cut, _ in self._windows)

    def require_coordinates(self, names: Iterable[str]) -> None:
        """Asks for a revision if any of these is continuous, but was integrated out."""
        if wanted := sorted(self._effects.intersection(names)):
            raise revision(DiscreteKind.INTEGRATED_OUT, wanted, self.choices.keeping(wanted))

    @property
    def width(self) -> int:
        """The numbers that it takes to complete one point."""
        return self.joint.layout.size + sum(int(np.prod(part.shape)) for part in self.sums)

    @functools.cached_property
    def _tables(self) -> Graph:
        tables = clone_replace([x.table for x in self.sums], self.held)
        return Graph(tables, self.continuous.graphs.value_variables)

    def _given(self, part: Sum, points: Array) -> Any:
        flat = self.continuous.outputs(self._tables).flat(points, [self.sums.index(part)])
        return part.given(flat.reshape(len(points), *part.shape))

    def conditionals(self, part: Sum, points: Array, width: int = 0) -> Iterator[tuple[slice, Any]]:
        """For batches of continuous ``points``. The caller needs ``width`` numbers for each."""
        size = CONDITIONAL_BATCH_ELEMENTS // max(int(np.prod(part.shape)), width)
        for rows in slices(len(points), size):
            report_stage("Drawing the variables that were summed out")
            yield rows, self._given(part, points[rows])

    def widened(self, points: Array) -> Array:
        """Joint points, with all that is not continuous at its starting value."""
        joint = np.tile(self.joint.start, (len(points), 1))
        joint[:, self._columns] = points[:, : len(self._columns)]
        return joint

    def narrowed(self, joint: Array) -> Array:
        """The continuous points within joint ones."""
        return joint[:, self._columns] if self.has_continuous else np.zeros((len(joint), 1))

    def _drawn(self, points: Array, rng: np.random.Generator) -> tuple[Completed, dict[Sum, Array]]:
        """Also the mean probabilities of the slots of each finite sum."""
        found, probabilities = Completed(self.widened(points), {}, []), dict[Sum, Array]()
        for part in self.sums:
            shares, count = 0.0, 0
            for rows, conditional in self.conditionals(part, points):
                values, defined = conditional.draw(rng), conditional.is_defined
                for block in part.factors.layout:
                    found.points[rows, self.joint.layout[block.name].span] = values[:, block.span]
                if isinstance(conditional, FiniteConditional):
                    shares += conditional.probabilities.sum(axis=0, where=defined[:, None, None])
                count += defined.sum()
            if isinstance(part, FiniteSum):
                probabilities[part] = np.divide(shares, count)
                moments = part.moments(probabilities[part])
                found.moments.update((x.name, moments[x.span]) for x in part.factors.layout)
            if count < len(points):
                found.findings.append(posterior_failure(DiscreteKind.NO_POSSIBLE_VALUE, part.names))
        for variable in self.forward:
            try:
                for rows in slices(
                    len(points), CONDITIONAL_BATCH_ELEMENTS // len(self.joint.start)
                ):
                    variable.fill(found.points[rows], rng)
            except CannotDrawError as error:
                names, choices = [variable.name], self.choices.keeping([variable.name])
                raise revision(DiscreteKind.CANNOT_DRAW, names, choices, error=str(error)) from None
        return found, probabilities

    def draw(self, points: Array, rng: np.random.Generator) -> Array:
        """Joint points: one exact draw of all other variables at each of the continuous ones."""
        return self._drawn(points, rng)[0].points

    def complete(self, points: Array, rng: np.random.Generator) -> Completed:
        """As ``draw``, for a whole sample of the posterior. Raises a ``Revision`` if that shows a
        window to be too narrow, or a conjugate form not to hold."""
        (found, probabilities), choices = self._drawn(points, rng), self.choices
        for part in (part for part in self.sums if isinstance(part, Conjugate)):
            if any(part.form.weights_at(x) is None for x in found.points[:CHECKED_DRAWS]):
                self.require_coordinates(part.names)
        for cut, window in self._windows:
            if ends := window.wider(cut, found.points, probabilities[cut]):
                choices = choices.with_window(window.name, ends)
        if choices != self.choices:
            names = [name for name, _ in set(choices.windows) - set(self.choices.windows)]
            raise revision(DiscreteKind.MASS_LEFT_OUT, sorted(names), choices)
        return found

    def check(self, points: Array) -> None:
        """The checks of ``complete``, for an answer that needs none of its draws."""
        every = self._windows or self.forward
        self.complete(points if every else points[:CHECKED_DRAWS], np.random.default_rng(0))

    def confirm(self, target: Target, start: Array) -> None:
        """Holds ``log p(x, z) = log p(x) + log p(z | x)`` against the model as written."""
        if not self.sums:
            return
        rng, points = np.random.default_rng(0), _trial_points(start, TRIAL_DISTANCES)
        expected, joint = target.value(points), self.widened(points)
        if not self.has_continuous:
            expected += 0.5 * (points[:, -1] ** 2 + LOG_2PI)
        size = 1 + np.abs(expected)
        for part in self.sums:
            values, log_density = self._given(part, points).trial(rng)
            joint[:, part.factors.columns] = values
            expected += log_density
            # The terms of a large count cancel, and each is rounded at the size of its factorial.
            size += np.abs(log_density) + special.gammaln(np.abs(values) + 2).sum(axis=1)
        actual = self.joint.outputs(self.joint.graphs.total(self._kept)).flat(joint)[:, 0]
        agrees = np.abs(actual - expected) <= AGREEMENT * size
        if not agrees[np.isfinite(expected)].all():
            names = [name for part in self.sums for name in part.names]
            self.require_coordinates(names)
            raise NoAnswerError(posterior_failure(DiscreteKind.SUM_NOT_CONFIRMED, names))


def _trial_points(start: Array, distances: Sequence[float]) -> Array:
    shifts = np.random.default_rng(0).uniform(-1, 1, (len(distances), len(start)))
    return start + np.array(distances)[:, None] * shifts


def _overlapping(sets: Sequence[frozenset[str]]) -> list[frozenset[str]]:
    """The unions of those that share a member."""
    unions: list[frozenset[str]] = []
    for names in filter(None, sets):
        joined = names.union(*(union for union in unions if union & names))
        unions = [union for union in unions if not union & names] + [joined]
    return sorted(unions, key=min)
