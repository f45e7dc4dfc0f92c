"""A PyMC model as graphs that outlive its data, and one binding of those graphs to data."""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.logprob.basic import transformed_conditional_logp
from pymc.logprob.utils import CheckParameterValue
from pytensor.graph import FunctionGraph, clone_replace
from pytensor.tensor.math import Sum
from scipy import sparse

from .._compat import observed_variables
from .._core.budget import MOST_REMEMBERED_GRAPHS
from .._core.problem.errors import NoAnswerError
from .._core.problem.findings import posterior_failure
from .._core.problem.memory import Memory
from .._core.problem.model_kinds import ModelKind
from .._core.problem.posterior import JointDensity, Plan, Posterior
from .._core.problem.target import Array, Target
from .._core.problem.text import listing
from .functions import GraphTarget, Outputs, bind_target
from .graphs import Differentiable, Graph, as_plain, is_random, symbolic_work
from .latent import Hierarchy
from .layout import Layout
from .priors import has_light_tails
from .start import evaluate_start, start_graph


def refuse_unsupported(model: Any) -> None:
    if not model.free_RVs:
        raise NoAnswerError(posterior_failure(ModelKind.NO_FREE_VARIABLES))
    discrete = [rv.name for rv in model.free_RVs if np.dtype(rv.type.dtype).kind != "f"]
    if discrete:
        raise NoAnswerError(posterior_failure(ModelKind.DISCRETE_VARIABLES, discrete))


def _without_checks(outputs: list[Any]) -> list[Any]:
    graph = FunctionGraph(outputs=outputs, clone=True, copy_inputs=False, copy_orphans=False)
    for node in graph.toposort():
        if isinstance(node.op, CheckParameterValue):
            graph.replace(node.outputs[0], node.inputs[0])
    return graph.outputs


def _unsummed(term: Any) -> list[Any]:
    """The parts of a term that its author had already added up."""
    if term.owner and isinstance(term.owner.op, Sum):
        return _unsummed(term.owner.inputs[0])
    return [term]


def _term_variables(model: Any) -> list[Any]:
    return [*model.free_RVs, *observed_variables(model), *model.potentials]


class ModelGraphs:
    """Everything symbolic. Each graph is built when first needed, and then kept for any data."""

    def __init__(self, model: Any, initvals: Mapping[Any, Any]) -> None:
        refuse_unsupported(model)
        self.model, self.names = model, [rv.name for rv in model.free_RVs]
        self.value_variables = [model.rvs_to_values[rv] for rv in model.free_RVs]
        self.observed, self._variables = observed_variables(model), _term_variables(model)
        self.term_names = [v.name for v in self._variables]
        with symbolic_work():
            terms = [as_plain(term) for term in model.logp(vars=self._variables, sum=False)]
            self._terms = terms if model.check_bounds else _without_checks(terms)
            total = pt.add(*(term.sum(dtype="float64") for term in self._terms), 0.0)
        self.density = Differentiable(Graph([total], self.value_variables), len(self.names))
        if is_random(self.density.graph.outputs):
            random = [n for n, t in zip(self.term_names, terms, strict=True) if is_random([t])]
            raise NoAnswerError(posterior_failure(ModelKind.RANDOM_DENSITY, random))
        self.start = start_graph(model, initvals)
        self._expressions = Memory(MOST_REMEMBERED_GRAPHS)

    def is_current(self) -> bool:
        """False once a variable or a Potential has been added to the model."""
        return list(map(id, self._variables)) == list(map(id, _term_variables(self.model)))

    @functools.cached_property
    def hierarchy(self) -> Hierarchy:
        return Hierarchy(self.model, self.density.graph)

    @functools.cached_property
    def terms(self) -> Graph:
        """One output for each of ``term_names``."""
        return Graph(
            [part for term in self._terms for part in _unsummed(term)], self.value_variables
        )

    @functools.cached_property
    def log_likelihood(self) -> Graph:
        first = len(self.names)
        return Graph(self._terms[first : first + len(self.observed)], self.value_variables)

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
            constrained = self.model.replace_rvs_by_values(free)
            terms = clone_replace(terms, dict(zip(values.values(), constrained, strict=True)))
        return Graph(terms, self.value_variables)

    def in_values(self, expressions: Sequence[Any]) -> list[Any]:
        """Expressions in the model's variables, rewritten in their unconstrained values."""
        with symbolic_work():
            return [as_plain(x) for x in self.model.replace_rvs_by_values(list(expressions))]

    def _remembered(self, kind: str, expressions: Sequence[Any], build: Callable[[], Any]) -> Any:
        """The entry holds the expressions, so that no other can take their ids."""
        key = (kind, *map(id, expressions))
        return self._expressions.recall(key, lambda: (build(), expressions))[0]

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


def _same(old: Any, new: Any) -> bool:
    if sparse.issparse(old):
        return old.shape == new.shape and not (old != new).nnz
    return np.array_equal(old, new)


class Binding:
    """The graphs with a private copy of the data, so later changes to the model cannot reach it."""

    def __init__(self, graphs: ModelGraphs, backend: str) -> None:
        self.graphs, self.model, self._backend = graphs, graphs.model, backend
        self.counts: Counter[str] = Counter()
        self._data: dict[Any, Any] = {}
        self._coords = dict(self.model.coords)
        self.examples = evaluate_start(graphs.start, self.data_for(graphs.start))
        self.layout = Layout(zip(graphs.names, (x.shape for x in self.examples), strict=True))
        self.start = np.concatenate([x.ravel() for x in self.examples])
        self.data_for(graphs.density.graph)
        self._targets: dict[tuple[str, ...], GraphTarget] = {}
        self._outputs = Memory()
        transforms = [self.model.rvs_to_transforms.get(rv) for rv in self.model.free_RVs]
        periodic = ["Circular" in type(transform).__name__ for transform in transforms]
        self.angles = self.layout.indices(np.array(graphs.names)[periodic])
        self.cholesky_rows = [
            row
            for block, transform in zip(self.layout, transforms, strict=True)
            if type(transform).__name__ == "CholeskyCovPacked" and len(block.shape) == 1
            for row in np.split(block.indices, np.arange(1, block.size).cumsum())
            if len(row) > 1
        ]
        if not self.layout.size:
            raise NoAnswerError(posterior_failure(ModelKind.EMPTY_VARIABLES))

    def data_for(self, graph: Graph) -> list[Any]:
        for variable in graph.shared:
            if variable not in self._data:
                self._data[variable] = variable.get_value()
        return [self._data[variable] for variable in graph.shared]

    def is_current(self) -> bool:
        """False once the data or their labels have changed."""
        same_data = all(_same(old, v.get_value(borrow=True)) for v, old in self._data.items())
        return same_data and self._coords == self.model.coords

    @property
    def labels(self) -> list[str]:
        return self.layout.labels(self.model.named_vars_to_dims, self.model.coords)

    def conditional(self, coordinates: Array) -> GraphTarget:
        """The log-density as a function of the variables that hold ``coordinates``."""
        names = tuple(self.layout.names_at(coordinates))
        if names not in self._targets:
            density, active = self.graphs.density, [self.graphs.names.index(n) for n in names]
            data = self.data_for(density.graph)
            self._targets[names] = bind_target(
                density, data, self.examples, active, self._backend, self.counts
            )
        return self._targets[names]

    @property
    def target(self) -> GraphTarget:
        return self.conditional(np.arange(self.layout.size))

    def outputs(self, graph: Graph) -> Outputs:
        return self._outputs.recall(
            graph, lambda: Outputs(graph, self.data_for(graph), self.examples)
        )

    def values(self, expressions: Sequence[Any]) -> Outputs:
        return self.outputs(self.graphs.values_of(expressions))

    def weighted_sum(self, expressions: Sequence[Any], sizes: Sequence[int]) -> Target:
        """``w · g(x)``: each point is x, then a weight for every element of the expressions."""
        function = self.graphs.weighted_sum_of(expressions)
        examples = [*self.examples, *(np.ones(size) for size in sizes)]
        active = range(len(self.examples))
        return bind_target(
            function, self.data_for(function.graph), examples, active, "numpy", Counter()
        )

    def refuse_bad_start(self) -> None:
        """First tries jittered starts, as ``pm.sample`` does."""
        if np.isfinite(self.start).all():
            if np.isfinite(self.target.value(self.start[None])[0]):
                return
            starts = self.start + np.random.default_rng(0).uniform(-1, 1, (32, len(self.start)))
            values = self.target.value(starts)
            if np.isfinite(values).any():
                self.start = starts[np.where(np.isfinite(values), values, -np.inf).argmax()]
                return
        pairs = zip(self.graphs.names, self.examples, strict=True)
        if outside := [name for name, example in pairs if not np.isfinite(example).all()]:
            raise NoAnswerError(posterior_failure(ModelKind.START_OUTSIDE_SUPPORT, outside))
        terms, culprits = self.outputs(self.graphs.terms), []
        for k, name in enumerate(self.graphs.term_names):
            values = terms.flat(self.start[None], [k])[0]
            if (bad := np.flatnonzero(~np.isfinite(values))).size:
                where = f" at element {bad[0]}" if bad.size < values.size else ""
                culprits.append(f"{name} ({values[bad[0]]}{where})")
        raise NoAnswerError(posterior_failure(ModelKind.START_NOT_FINITE, culprits))

    def describe(self, point: Array, coordinates: Array) -> str:
        """The constrained values of the variables that hold ``coordinates``."""
        names = self.layout.names_at(coordinates)
        values = self.values(self.model.free_RVs)
        parts = [values.flat(point[None], [self.graphs.names.index(name)])[0] for name in names]
        words = [", ".join(f"{x:.3g}" for x in part[:6]) for part in parts]
        return "; ".join(f"{name} = {text}" for name, text in zip(names, words, strict=True))

    def plan(self, chosen: Sequence[str] | None) -> Plan:
        """What to integrate out: the variables ``chosen``, or else what the graph suggests."""
        layout = self.layout
        if chosen is not None:
            return Plan(layout.indices(chosen), layout.indices(chosen), layout.indices(()), False)
        split = self.graphs.hierarchy.split({block.name: block.size for block in layout})
        latent, effects, reserve = map(layout.indices, (split.inner, split.effects, split.reserve))
        return Plan(latent, effects, reserve, True)

    def density(self) -> JointDensity:
        return JointDensity(
            target=self.target,
            start=self.start,
            spans=self.layout.spans,
            labels=self.labels,
            angles=self.angles,
            cholesky_rows=self.cholesky_rows,
            condition=self.conditional,
            terms=lambda points: self.outputs(self.graphs.terms).flat(points),
            describe=self.describe,
        )

    def posterior(
        self, tracked: Mapping[str, Any], outputs: Outputs, which: Sequence[int]
    ) -> tuple[Posterior, Layout]:
        """For the core. It reports ``tracked``, the expressions at ``which`` of ``outputs``."""
        scalars = Layout(zip(tracked, (outputs.shapes[k] for k in which), strict=True))

        def differentiate(rows: Array) -> tuple[Target, Array]:
            names = scalars.names_at(rows)
            target = self.weighted_sum(
                [tracked[n] for n in names], [scalars[n].size for n in names]
            )
            return target, (scalars.indices(names) == rows[:, None]).astype(float)

        posterior = Posterior(
            **vars(self.density()),
            report=functools.partial(outputs.flat, which=which),
            scalar_labels=scalars.labels(self.model.named_vars_to_dims, self.model.coords),
            scalar_spans=scalars.spans,
            light_tailed=scalars.indices(n for n, x in tracked.items() if has_light_tails(x)),
            differentiate=differentiate,
        )
        return posterior, scalars

    def posterior_of_free_variables(self) -> tuple[Posterior, Layout]:
        free = {rv.name: rv for rv in self.model.free_RVs}
        return self.posterior(free, self.values(self.model.free_RVs), range(len(free)))
