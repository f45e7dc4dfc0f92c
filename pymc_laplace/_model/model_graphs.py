"""A PyMC model as graphs that outlive its data."""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import pytensor.tensor as pt
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph import FunctionGraph, clone_replace
from pytensor.graph.traversal import ancestors
from pytensor.tensor.math import Sum

from .._compat import observed_variables
from .._core.problem.errors import NoAnswerError
from .._core.problem.findings import ModelKind, posterior_failure
from .._core.problem.memory import Memory
from .._core.problem.target import Array
from .._core.problem.text import listing
from .distributions import Range, range_of
from .graphs import Differentiable, Graph, _like, as_plain, is_random, symbolic_work
from .latent import Hierarchy
from .log_densities import log_densities
from .ordered import are_cutpoints, from_first
from .snapshot import Snapshot, hidden_data
from .start import start_graph, written_initvals
from .substitution import substituted
from .view import view_of

MOST_REMEMBERED_GRAPHS = 32  # Of expressions, which outlive the data.
MOST_REMEMBERED_STRUCTURES = 4  # A fit may try two splits, and a question others.
# With more terms, as from a loop, picking each from its stack costs more than sharing saves.
MOST_SHARED_TERMS = 32
# Rewrites expressions in PyMC's value variables as expressions in other inputs.
Translation = Callable[[list[Any]], list[Any]]


def _without_checks(outputs: list[Any]) -> list[Any]:
    graph = FunctionGraph(outputs=outputs, clone=True, copy_inputs=False, copy_orphans=False)
    for node in graph.toposort():
        if isinstance(node.op, CheckParameterValue):
            graph.replace(node.outputs[0], node.inputs[0])
    return graph.outputs


def _unsummed(term: Any) -> Any:
    """The parts of a term that its author had already added up."""
    while term.owner and isinstance(term.owner.op, Sum):
        term = term.owner.inputs[0]
    return term


def _term_variables(model: Any) -> list[Any]:
    return [*model.free_RVs, *observed_variables(model), *model.potentials]


def total_of(terms: Iterable[Any]) -> Any:
    with symbolic_work():
        return pt.add(*(term.sum(dtype="float64") for term in terms), 0.0)


class Graphs:
    """A log-density, as named terms in named inputs, and expressions in the same inputs.

    Each graph is built when first needed, and then kept.
    """

    def __init__(
        self,
        model: Any,
        inputs: Mapping[str, Any],
        log_densities: Mapping[str, Any],
        translate: Translation,
    ) -> None:
        self.model, self.observed = model, observed_variables(model)
        self.inputs, self.log_densities, self.translate = inputs, log_densities, translate
        self.names, self.value_variables = list(inputs), list(inputs.values())
        self.term_names = list(log_densities)
        self._expressions = Memory(MOST_REMEMBERED_GRAPHS)
        self._priors: dict[str, Graph] = {}

    @functools.cached_property
    def ranges(self) -> dict[str, Range]:
        """Of the free variables."""
        return {rv.name: range_of(self.model, rv) for rv in self.model.free_RVs}

    @property
    def discrete(self) -> list[str]:
        """The free variables that take whole numbers, parents first."""
        return [name for name, found in self.ranges.items() if found.is_whole]

    @functools.cached_property
    def density(self) -> Differentiable:
        return Differentiable(self.total(self.term_names), len(self.names))

    def total(self, names: Sequence[str]) -> Graph:
        """The sum of these terms."""
        if list(names) == self.term_names:
            return self._total_and_terms[0]
        return self._expressions.recall(
            ("total", *names),
            lambda: Graph([total_of(map(self.log_densities.get, names))], self.value_variables),
        )

    @property
    def as_written(self) -> Graph:
        """The sum of the model's own terms, which is ``lp``."""
        return self.total([v.name for v in _term_variables(self.model)])

    @functools.cached_property
    def hierarchy(self) -> Hierarchy:
        return Hierarchy(self.model, self.names, self.density.graph)

    @property
    def _parts(self) -> list[Any]:
        return [_unsummed(term) for term in self.log_densities.values()]

    @functools.cached_property
    def _total_and_terms(self) -> tuple[Graph, Graph | None]:
        """Most fits need both, and rewriting is the largest cost of a small one."""
        total = total_of(self.log_densities.values())
        if len(self.term_names) > MOST_SHARED_TERMS:
            return Graph([total], self.value_variables), None
        both = Graph([total, *self._parts], self.value_variables)
        return both.part(slice(1)), both.part(slice(1, None))

    @functools.cached_property
    def terms(self) -> Graph:
        """One output for each of ``term_names``."""
        return self._total_and_terms[1] or Graph(self._parts, self.value_variables)

    def prior(self, name: str) -> Graph:
        """One variable's own term, in its value and then its parents'. A term that went into a sum
        over discrete states is taken for flat."""
        if name not in self._priors:
            own, term = self.inputs[name], self.log_densities.get(name, pt.constant(0.0))
            used = set(ancestors([term])) - {own}
            inputs = [own, *(x for x in self.value_variables if x in used)]
            self._priors[name] = Graph([total_of([term])], inputs, stabilise=False)
        return self._priors[name]

    @functools.cached_property
    def log_likelihood(self) -> Graph:
        return Graph([self.log_densities[rv.name] for rv in self.observed], self.value_variables)

    @functools.cached_property
    def log_prior(self) -> Graph:
        """One output for each free variable, on the constrained scale."""
        # Under a transform PyMC may add up a variable's elements, so these have none.
        free = self.model.free_RVs
        values = {rv: rv.type() for rv in free}
        with symbolic_work():
            terms = transformed_conditional_logp(
                free, rvs_to_values=self.model.rvs_to_values | values, rvs_to_transforms={}
            )
            constrained = substituted(self.model, free)
            terms = clone_replace(terms, dict(zip(values.values(), constrained, strict=True)))
            return Graph(self.translate(list(map(as_plain, terms))), self.value_variables)

    def in_values(self, expressions: Sequence[Any]) -> list[Any]:
        """Expressions in the model's variables, rewritten in their unconstrained values."""
        with symbolic_work():
            values = substituted(self.model, expressions)
            return self.translate(list(map(as_plain, values)))

    def _remembered(self, kind: str, expressions: Sequence[Any], build: Callable[[], Any]) -> Any:
        """The entry holds the expressions, so that no other can take their ids."""
        key = (kind, *map(id, expressions))
        return self._expressions.recall(key, lambda: (build(), expressions))[0]

    def elements(self, expression: Any, rows: Array) -> Any:
        """These elements of the flattened expression. Equal arguments give the same object."""

        def build() -> Any:
            with symbolic_work():
                return as_plain(expression).ravel()[rows]

        return self._remembered(f"elements {rows.tobytes()!r}", [expression], build)

    def values_of(self, expressions: Sequence[Any]) -> Graph:
        def build() -> Graph:
            derived = any(x not in self.model.rvs_to_values for x in expressions)
            graph = Graph(self.in_values(expressions), self.value_variables, stabilise=derived)
            pairs = zip(expressions, graph.outputs, strict=True)
            if random := [x.name or "an expression" for x, output in pairs if is_random([output])]:
                raise ValueError(
                    f"{listing(random)} depends on a random variable that is not in the model. "
                    "Build it from this model's variables, or leave it out with `var_names`."
                )
            return graph

        return self._remembered("values", expressions, build)

    def weighted_sum_of(self, expressions: Sequence[Any]) -> Differentiable:
        """``Σ w · g``, with one more input of weights for each expression."""

        def build() -> Differentiable:
            with symbolic_work():
                flat = [x.ravel().astype("float64") for x in self.in_values(expressions)]
                weights = [pt.dvector() for _ in flat]
                parts = [
                    pt.switch(pt.eq(w, 0), 0, w * x).sum()
                    for w, x in zip(weights, flat, strict=True)
                ]
                total = pt.add(*parts, 0.0)
            return Differentiable(Graph([total], self.value_variables + weights), len(self.names))

        return self._remembered("sum", expressions, build)


class ModelGraphs(Graphs):
    """The model as written. The input for a discrete variable is a float, like all of a point, and
    that for ordered cutpoints is measured from their middle."""

    def __init__(self, model: Any, initvals: Mapping[Any, Any]) -> None:
        if not model.free_RVs:
            raise NoAnswerError(posterior_failure(ModelKind.NO_FREE_VARIABLES))
        self._variables = _term_variables(model)
        self.ranges = {rv.name: range_of(model, rv) for rv in model.free_RVs}
        discrete, written = self.discrete, model
        model, inputs, replaced = view_of(model, discrete), {}, {}
        with symbolic_work():
            for rv in model.free_RVs:
                inputs[rv.name] = value = model.rvs_to_values[rv]
                if rv.name in discrete:
                    inputs[rv.name] = pt.tensor(rv.name, dtype="float64", shape=value.type.shape)
                    replaced[value] = _like(value, inputs[rv.name].astype(value.type.dtype))
                elif are_cutpoints(model, rv):
                    inputs[rv.name] = value.type(rv.name)
                    replaced[value] = from_first(inputs[rv.name])
            translate: Any = (
                functools.partial(clone_replace, replace=replaced) if replaced else list
            )
            terms = translate([as_plain(x) for x in log_densities(model, self._variables)])
            terms = terms if model.check_bounds else _without_checks(terms)
            self._hidden = Snapshot(model, hidden_data([*terms, *model.deterministics]))
        named = {v.name: term for v, term in zip(self._variables, terms, strict=True)}
        super().__init__(model, inputs, named, translate)
        # A random variable that only lends its shape is gone from the finished graph.
        if is_random(terms) and is_random(self.density.graph.outputs):
            random = [name for name, term in named.items() if is_random([term])]
            raise NoAnswerError(posterior_failure(ModelKind.RANDOM_DENSITY, random))
        self.structures = Memory(MOST_REMEMBERED_STRUCTURES)
        self.start = start_graph(model, written_initvals(written, initvals))

    def is_current(self) -> bool:
        """False once a variable or a Potential has been added to the model, or data have changed
        in a way that the graphs cannot follow."""
        is_same = list(map(id, self._variables)) == list(map(id, _term_variables(self.model)))
        # The bound at which a count is censored may be data, and no longer a whole number.
        floats = [x for x in self.discrete if self.model[x].type.dtype.startswith("float")]
        are_whole = all(range_of(self.model, self.model[x]).is_whole for x in floats)
        return is_same and are_whole and self._hidden.has_same_data()
