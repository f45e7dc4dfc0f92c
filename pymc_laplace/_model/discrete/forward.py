"""Variables on which nothing observed depends. Their densities sum to one, so they are left out
of the fit, and drawn from their own distributions afterwards."""

from __future__ import annotations

import contextlib
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
from pytensor.graph import clone_replace
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType

from ..._core.problem.progress import OutOfTime, check_time
from ..._core.problem.target import Array
from ..._tape.meaning import op_name
from ..._tape.values import Shape
from ..bound import Bound
from ..distributions import is_foreign
from ..functions import Outputs
from ..graphs import Graph, as_plain, is_random, symbolic_work
from ..model_graphs import Graphs
from ..pointwise import compile_function, split
from ..tracing import sources_of
from ..transforms import reaches_default
from ..unlabelled import Unlabelled
from .plain import inlined

WITHOUT_DRAWS = frozenset(("FlatRV", "HalfFlatRV", "ICARRV"))


class CannotDrawError(Exception):
    """A variable's sampler failed, or gave what its log-density rules out."""


def _can_be_drawn(model: Any, rv: Any) -> bool:
    """Only PyMC's own densities are known to be normalised, and to be those of their samplers. A
    transform of the user's may cut off a part."""
    if op_name(rv.owner) == "PartialObservedRV" and rv.owner.op.ndim_supp:
        return False  # The observed part of the same vector bears on it.
    others = [x for x in model.basic_RVs if x is not rv]
    for op in _samplers(toposort([rv], blockers=others)):
        if is_foreign(op) or type(op).__name__ in WITHOUT_DRAWS:
            return False
    transform = model.rvs_to_transforms.get(rv)
    return transform is None or bool(reaches_default(rv, transform))


def _samplers(nodes: Iterable[Any]) -> Iterator[Any]:
    """The Ops among these nodes, or inside them, that draw."""
    for node in nodes:
        if any(map(_is_generator, node.inputs)):
            yield getattr(node.op, "core_op", node.op)
            yield from _samplers(toposort(getattr(node.op, "inner_outputs", ())))


def forward_names(graphs: Graphs, kept: Collection[str] = ()) -> list[str]:
    """Discrete variables and their descendants that no other term needs, parents first."""
    model, terms = graphs.model, graphs.log_densities
    parents = dict(zip(terms, sources_of(list(terms.values()), graphs.inputs), strict=True))
    for rv in graphs.observed:
        # PyMC joins the observed and missing parts for their density, and then splits them again.
        if op_name(rv.owner) == "PartialObservedRV" and not rv.owner.op.ndim_supp:
            parents[rv.name] -= {x.name for x in model.free_RVs if x.owner is rv.owner}
    downstream: set[str] = set()
    for rv in model.free_RVs:
        if graphs.ranges[rv.name].is_whole or parents[rv.name] & downstream:
            downstream.add(rv.name)
    forward = {name for name in downstream - set(kept) if _can_be_drawn(model, model[name])}
    while needed := forward & set().union(*(parents[x] for x in terms if x not in forward)):
        forward -= needed
    return [name for name in graphs.names if name in forward]


class _Stage:
    """One elementary random variable, drawn for a whole batch of points at once."""

    def __init__(self, op: Any, arguments: Outputs, dtypes: Sequence[str], size: Shape | None):
        self._op, self._arguments, self._dtypes = op, arguments, dtypes
        shapes = zip(arguments.shapes, op.ndims_params, strict=True)
        batches = [shape[: len(shape) - core] for shape, core in shapes]
        self._size = np.broadcast_shapes(*batches) if size is None else size
        self._written_size = size

    def __call__(self, points: Array, rng: np.random.Generator) -> Array:
        arguments = []
        for k, (shape, core) in enumerate(
            zip(self._arguments.shapes, self._op.ndims_params, strict=True)
        ):
            padding = (1,) * (len(self._size) + core - len(shape))
            flat = self._arguments.flat(points, [k])
            arguments.append(flat.astype(self._dtypes[k]).reshape(len(points), *padding, *shape))
        # A user's function was written for one draw, and some of PyMC's reject a batch.
        if not is_foreign(self._op):
            with contextlib.suppress(ValueError, TypeError, IndexError):
                return np.asarray(
                    self._op.rng_fn(rng, *arguments, (len(points), *self._size)), float
                )
        shapes, draws = self._arguments.shapes, []
        for row in zip(*arguments, strict=True) if arguments else [()] * len(points):
            check_time()
            draws.append(self._op.rng_fn(rng, *map(np.reshape, row, shapes), self._written_size))
        return np.array(draws, float)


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
        self._is_batched = all(isinstance(node.op, RandomVariable) for node in nodes)
        with _as_failure_to_draw():
            (self._split_into_stages if self._is_batched else self._compile)()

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
                check_time()
                values = split(point, self._inputs, self._examples, order)
                draws.append(self._function(*values, *self._data, *rng.spawn(self._n_generators)))
        return np.reshape(draws, (len(points), -1))

    def draw(self, points: Array, rng: np.random.Generator) -> Array:
        """(points, elements)."""
        with _as_failure_to_draw():
            return (self._in_stages if self._is_batched else self._one_by_one)(points, rng)

    def log_density(self, points: Array) -> Array:
        return self._joint.outputs(self._joint.graphs.total([self.name])).flat(points)[:, 0]

    def fill(self, points: Array, rng: np.random.Generator) -> None:
        """Draws it into the points. Where the density rejects its parameters, it bears on its
        parents after all, whether or not the sampler minds."""
        points[:, self.span] = drawn = self.draw(points, rng)
        underflows = np.isinf(drawn).any(axis=1)  # To the edge of its range.
        if not (underflows | (self.log_density(points) > -np.inf)).all():
            raise CannotDrawError("its log-density rules out the values that were drawn")


@contextlib.contextmanager
def _as_failure_to_draw() -> Iterator[None]:
    try:
        yield
    except (OutOfTime, MemoryError):
        raise
    except Exception as error:  # Samplers fail in many ways. The log-density is then used instead.
        raise CannotDrawError(str(error).partition("\n")[0] or type(error).__name__) from error


def _is_generator(variable: Any) -> bool:
    return isinstance(variable.type, RandomType)
