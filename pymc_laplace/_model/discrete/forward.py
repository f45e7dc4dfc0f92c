"""Variables on which nothing observed depends. Their densities sum to one, so they are left out
of the fit, and drawn from their own distributions afterwards."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from pymc.distributions.transforms import _default_transform
from pytensor.graph import clone_replace
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType

from ..._core.problem.discrete_kinds import DiscreteKind
from ..._core.problem.errors import NoAnswerError
from ..._core.problem.findings import posterior_failure
from ..._core.problem.target import Array
from ..._tape.values import Shape
from ..bound import Bound
from ..functions import Outputs
from ..graphs import Graph, as_plain, is_random, symbolic_work
from ..model_graphs import Graphs, is_discrete
from ..pointwise import compile_function, split
from ..rewriting import Unlabelled
from ..tracing import op_name, sources_of
from .plain import inlined

WITHOUT_DRAWS = frozenset(("FlatRV", "HalfFlatRV", "ICARRV"))


def _can_be_drawn(model: Any, rv: Any) -> bool:
    """Not under a transform of the user's own, which may cut off part of the distribution."""
    if op_name(rv.owner) == "PartialObservedRV" and rv.owner.op.ndim_supp:
        return False  # The observed part of the same vector bears on it.
    default = _default_transform(rv.owner.op, rv)
    is_default = type(model.rvs_to_transforms.get(rv)) is type(default)
    return is_default and op_name(rv.owner) not in WITHOUT_DRAWS


def forward_names(graphs: Graphs) -> list[str]:
    """Discrete variables and their descendants that no other term needs, parents first."""
    model, terms = graphs.model, graphs.log_densities
    parents = dict(zip(terms, sources_of(list(terms.values()), graphs.inputs), strict=True))
    for rv in graphs.observed:
        # PyMC joins the observed and missing parts for their density, and then splits them again.
        if op_name(rv.owner) == "PartialObservedRV" and not rv.owner.op.ndim_supp:
            parents[rv.name] -= {x.name for x in model.free_RVs if x.owner is rv.owner}
    downstream: set[str] = set()
    for rv in model.free_RVs:
        if is_discrete(rv) or parents[rv.name] & downstream:
            downstream.add(rv.name)
    forward = {name for name in downstream if _can_be_drawn(model, model[name])}
    while needed := forward & set().union(*(parents[x] for x in terms if x not in forward)):
        forward -= needed
    return [name for name in graphs.names if name in forward]


def _takes_batches(node: Any) -> bool:
    """A user's own ``random`` function was written for one draw."""
    op = node.op
    is_own = type(op).__module__.startswith(("pytensor.", "pymc.")) and "Custom" not in op_name(
        node
    )
    return isinstance(op, RandomVariable) and is_own


class _Stage:
    """One elementary random variable, drawn for a whole batch of points at once."""

    def __init__(self, op: Any, arguments: Outputs, dtypes: Sequence[str], size: Shape | None):
        self._op, self._arguments, self._dtypes = op, arguments, dtypes
        shapes = zip(arguments.shapes, op.ndims_params, strict=True)
        batches = [shape[: len(shape) - core] for shape, core in shapes]
        self._size = np.broadcast_shapes(*batches) if size is None else size

    def __call__(self, points: Array, rng: np.random.Generator) -> Array:
        arguments = []
        for k, (shape, core) in enumerate(
            zip(self._arguments.shapes, self._op.ndims_params, strict=True)
        ):
            padding = (1,) * (len(self._size) + core - len(shape))
            flat = self._arguments.flat(points, [k])
            arguments.append(flat.astype(self._dtypes[k]).reshape(len(points), *padding, *shape))
        return np.asarray(self._op.rng_fn(rng, *arguments, (len(points), *self._size)), float)


class Forward:
    """Draws one variable, in its working coordinates, at joint points that hold its parents."""

    def __init__(self, joint: Bound, name: str) -> None:
        self.name, self._joint, self.span = name, joint, joint.layout[name].span
        rv, plain = joint.model[name], Unlabelled(joint)
        draw = rv.owner.clone().outputs[rv.index]
        if (transform := joint.model.rvs_to_transforms.get(rv)) is not None:
            draw = transform.forward(draw, *rv.owner.inputs)
        (self._draw,) = inlined(plain(joint.graphs.in_values([as_plain(draw)])))
        self._inputs, self._examples = list(plain.inputs.values()), list(joint.examples)
        self._stages: list[_Stage] = []
        nodes = [x for x in toposort([self._draw]) if any(map(_is_generator, x.inputs))]
        self._is_batched = all(map(_takes_batches, nodes))
        self(joint.start[None], None)

    def _outputs(self, expressions: Sequence[Any]) -> Outputs:
        graph = Graph(expressions, self._inputs, stabilise=False)
        return Outputs(graph, self._joint.data_for(graph), list(self._examples))

    def _split_into_stages(self) -> None:
        """Each random node in turn becomes one more input."""
        while is_random([self._draw]):
            node = next(x for x in toposort([self._draw]) if isinstance(x.op, RandomVariable))
            parameters, size = node.op.dist_params(node), node.op.size_param(node)
            point = np.concatenate([x.ravel() for x in self._examples])[None]
            shape = None
            if hasattr(size.type, "dtype"):
                shape = tuple(self._outputs([size]).flat(point)[0].astype(int))
            dtypes = [x.type.dtype for x in parameters]
            self._stages.append(_Stage(node.op, self._outputs(parameters), dtypes, shape))
            self._examples.append(self._stages[-1](point, np.random.default_rng(0))[0])
            state, value = node.outputs
            self._inputs.append(value.type.clone(dtype="float64")())
            drawn = {value: self._inputs[-1].astype(value.type.dtype), state: node.inputs[0]}
            self._draw = clone_replace(self._draw, drawn)
        self._result = self._outputs([self._draw])

    def _compile(self) -> None:
        graph = Graph([self._draw], self._inputs, stabilise=False)
        leaves = [x for x in ancestors(graph.outputs) if _is_generator(x) and not x.owner]
        seeds = {leaf: leaf.type() for leaf in leaves}
        inputs = [*graph.inputs, *graph.data, *seeds.values()]
        self._function = compile_function(inputs, clone_replace(graph.outputs, seeds), "python")
        self._data, self._n_generators = self._joint.data_for(graph), len(seeds)

    def _in_stages(self, points: Array, rng: np.random.Generator) -> Array:
        for stage in self._stages:
            points = np.hstack([points, stage(points, rng).reshape(len(points), -1)])
        return self._result.flat(points)

    def _one_by_one(self, points: Array, rng: np.random.Generator) -> Array:
        order, draws = range(len(self._inputs)), []
        with symbolic_work():
            for point in points:
                values = split(point, self._inputs, self._examples, order)
                draws.append(self._function(*values, *self._data, *rng.spawn(self._n_generators)))
        return np.reshape(draws, (len(points), -1))

    def __call__(self, points: Array, rng: np.random.Generator | None) -> Array:
        """(points, elements). With no generator it gets ready, so that a failure comes early."""
        try:
            if rng is None:
                (self._split_into_stages if self._is_batched else self._compile)()
                rng = np.random.default_rng(0)
            return (self._in_stages if self._is_batched else self._one_by_one)(points, rng)
        except (ValueError, NotImplementedError) as error:
            cause = str(error).partition("\n")[0] or type(error).__name__
            finding = posterior_failure(DiscreteKind.CANNOT_DRAW, [self.name], error=cause)
            raise NoAnswerError(finding) from error


def _is_generator(variable: Any) -> bool:
    return isinstance(variable.type, RandomType)
