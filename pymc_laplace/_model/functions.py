"""Graphs bound to one set of data, as the functions of a flat vector that the core needs."""

from __future__ import annotations

import functools
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._core.differences import Differenced, products_from_gradient
from .._core.target import Array, Cost, Target
from .batched import BatchedDerivatives, Lowering, evaluate
from .graphs import Differentiable, Graph
from .pointwise import PointwiseDerivatives, compile_function, split
from .tape.program import Program
from .tape.values import DynamicShapeError, kind_of

# Numba takes about this many seconds over a scan and its gradient, and a fit makes this many calls.
COMPILE_SECONDS = 20.0
CALLS_PER_FIT = 100
INTERPRETED = Cost(2e-4, 5e-4, 1e-3, 0.0)


class GraphTarget(Target):
    """Exact as far as the graph's derivatives go, and differenced beyond. Counts its evaluations."""

    def __init__(self, derivatives: Any, dim: int, example: Array, counts: Counter[str]) -> None:
        self._derivatives, self._n_orders, self._example = (
            derivatives,
            derivatives.n_orders,
            example,
        )
        self.dim, self.cost, self.backend, self._counts = (
            dim,
            derivatives.cost,
            derivatives.name,
            counts,
        )
        if self._n_orders == 1:
            self._differenced = Differenced.scaled_at(self.value, example, dim, self.cost)
            self.cost, self.resolution = self._differenced.cost, self._differenced.resolution

    def value(self, points: Array) -> Array:
        self._counts["density"] += len(points)
        return self._derivatives(0, points)[0]

    def gradient(self, points: Array) -> tuple[Array, Array]:
        if self._n_orders == 1:
            return self._differenced.gradient(points)
        self._counts["gradient"] += len(points)
        value, gradient = self._derivatives(1, points)
        return value, gradient

    def products(self, points: Array, directions: Array) -> tuple[Array, Array, Array]:
        if self._n_orders == 1:
            return self._differenced.products(points, directions)
        if self._n_orders == 2:
            return products_from_gradient(self.gradient, points, directions)
        self._counts["hessian_product"] += len(points) * directions.shape[1]
        value, gradient, products = self._derivatives(2, points, directions)
        return value, gradient, products


def bind_target(
    function: Differentiable,
    data: Sequence[Any],
    examples: Sequence[Array],
    active: Sequence[int],
    backend: str,
    counts: Counter[str],
) -> GraphTarget:
    """A function of the inputs ``active``. In each point the other inputs follow, in their order."""
    graph, order = function.graph, [*active, *(k for k in range(len(examples)) if k not in active)]
    gradient = function.gradient and [function.gradient[k] for k in active]
    evaluator: Any = None
    try:
        lowering = functools.partial(Lowering, graph, data, examples, order)
        evaluator = BatchedDerivatives(lowering, function.value, gradient)
        cost, name = evaluator.cost, backend
        if backend == "auto":
            name = "numba" if CALLS_PER_FIT * cost.call > COMPILE_SECONDS else "numpy"
    except DynamicShapeError:
        cost, name = INTERPRETED, "numba" if backend == "numba" else "python"
    # Compiled code would work in single precision, which is too coarse for Newton's method.
    if evaluator and any(variable.type.dtype != "float64" for variable in graph.inputs):
        name = "numpy"
    if name != "numpy":
        evaluator = PointwiseDerivatives(name, function, data, examples, order, len(active), cost)
    dim = sum(np.size(examples[k]) for k in active)
    example = np.concatenate([np.ravel(examples[k]) for k in order])
    return GraphTarget(evaluator, dim, example, counts)


class Outputs:
    """The values of a graph's outputs at points that hold all of its inputs."""

    def __init__(self, graph: Graph, data: Sequence[Any], examples: Sequence[Array]) -> None:
        self._graph, self._data, self._examples = graph, list(data), examples
        self.kinds = [kind_of(output.type.dtype) for output in graph.outputs]
        self._programs: dict[tuple[int, ...], Program] = {}
        self._function: Any = None
        try:
            self._lowering = Lowering(graph, data, examples, range(len(examples)))
            self.shapes = [value.shape for value in self._lowering.values(graph.outputs)]
        except DynamicShapeError:
            self._function = compile_function([*graph.inputs, *graph.data], graph.outputs, "python")
            flat = np.concatenate([np.ravel(example) for example in examples])
            self.shapes = [np.shape(output) for output in self._at(flat)]

    def _at(self, point: Array) -> list[Array]:
        arguments = split(point, self._graph.inputs, self._examples, range(len(self._examples)))
        return self._function(*arguments, *self._data)

    def flat(self, points: Array, which: Sequence[int] | None = None) -> Array:
        """(points, elements): the outputs ``which``, flattened and joined."""
        key = tuple(range(len(self.shapes)) if which is None else which)
        size = sum(int(np.prod(self.shapes[k])) for k in key)
        if not size:
            return np.zeros((len(points), 0))
        if self._function is not None:
            rows = [
                np.concatenate([np.ravel(out[k]) for k in key]) for out in map(self._at, points)
            ]
            return np.array(rows, dtype=float)
        if key not in self._programs:
            joined = self._lowering.flattened([self._graph.outputs[k] for k in key])
            self._programs[key] = Program([self._lowering.point], [joined])
        return evaluate(self._programs[key], [(size,)], points)[0]
