"""Graphs bound to one set of data, as the functions of a flat vector that the core needs."""

from __future__ import annotations

import contextlib
import functools
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pytensor.graph.traversal import ancestors
from pytensor.scan.op import Scan

from .._core.budget import CALLS_PER_FIT, INTERPRETED_SECONDS, NUMBA_COMPILE_SECONDS
from .._core.problem.differences import Differenced, products_from_gradient
from .._core.problem.target import Array, Cost, Target
from .._tape.program import Program
from .._tape.values import DynamicShapeError, kind_of
from .batched import BatchedDerivatives, Lowering, evaluate
from .graphs import Differentiable, Graph
from .pointwise import PointwiseDerivatives, compile_function, has_numba, split

INTERPRETED = Cost(*INTERPRETED_SECONDS, call=0.0)


class GraphTarget(Target):
    """Exact as far as the graph's derivatives go, and differenced beyond. Counts evaluations."""

    def __init__(
        self,
        derivatives: Any,
        fallback: Callable[[], PointwiseDerivatives],
        dim: int,
        example: Array,
        counts: Counter[str],
    ) -> None:
        self._derivatives, self._fallback, self._counts = derivatives, fallback, counts
        self.dim, self.cost = dim, derivatives.cost
        if self._n_orders == 1:
            self._differenced = Differenced.scaled_at(self.value, example, dim, self.cost)
            self.cost, self.resolution = self._differenced.cost, self._differenced.resolution

    @property
    def backend(self) -> str:
        return self._derivatives.name

    @property
    def _n_orders(self) -> int:
        return self._derivatives.n_orders

    def _evaluate(self, order: int, points: Array) -> list[Array]:
        try:
            return self._derivatives(order, points)
        except DynamicShapeError:  # An Op without a rule has changed the shape of its output.
            self._derivatives = self._fallback()
            return self._derivatives(order, points)

    def value(self, points: Array) -> Array:
        self._counts["density"] += len(points)
        return self._evaluate(0, points)[0]

    def gradient(self, points: Array) -> tuple[Array, Array]:
        if self._n_orders == 1:
            return self._differenced.gradient(points)
        self._counts["gradient"] += len(points)
        value, gradient = self._evaluate(1, points)
        return value, gradient

    def products(self, points: Array, directions: Array) -> tuple[Array, Array, Array]:
        if self._n_orders == 1:
            return self._differenced.products(points, directions)
        if self._n_orders == 3:
            with contextlib.suppress(DynamicShapeError):
                value, gradient, products = self._derivatives(2, points, directions)
                self._counts["hessian_product"] += len(points) * directions.shape[1]
                return value, gradient, products
        return products_from_gradient(self.gradient, points, directions)


def _has_scan(graph: Graph) -> bool:
    """A scan's second derivative takes far longer to compile than to difference."""
    return any(x.owner and isinstance(x.owner.op, Scan) for x in ancestors(graph.outputs))


def bind_target(
    function: Differentiable,
    data: Sequence[Any],
    examples: Sequence[Array],
    active: Sequence[int],
    backend: str,
    counts: Counter[str],
) -> GraphTarget:
    """A function of the inputs ``active``. In each point the others follow, in their order."""
    graph, order = function.graph, [*active, *(k for k in range(len(examples)) if k not in active)]
    gradient = function.gradient and [function.gradient[k] for k in active]
    if backend == "numba" and not has_numba():
        raise ImportError('backend="numba" needs Numba: `pip install "pymc-laplace[numba]"`.')

    def pointwise(name: str, cost: Cost = INTERPRETED, exact: bool = False) -> PointwiseDerivatives:
        return PointwiseDerivatives(name, function, data, examples, order, len(active), cost, exact)

    evaluator: Any
    try:
        lowering = functools.partial(Lowering, graph, data, examples, order)
        evaluator = BatchedDerivatives(lowering, function.value, gradient)
    except DynamicShapeError:
        evaluator = pointwise("numba" if backend == "numba" else "python")
    else:
        slow = CALLS_PER_FIT * evaluator.cost.call > NUMBA_COMPILE_SECONDS
        # Compiled code would work in single precision, which is too coarse for Newton's method.
        is_double = all(variable.type.dtype == "float64" for variable in graph.inputs)
        if is_double and (backend == "numba" or (backend == "auto" and slow and has_numba())):
            # Costs steer budgets, so only equal costs give equal answers.
            exact = evaluator.n_orders == 3 and not _has_scan(graph)
            evaluator = pointwise("numba", evaluator.cost, exact)
    dim = sum(np.size(examples[k]) for k in active)
    example = np.concatenate([np.ravel(examples[k]) for k in order])
    return GraphTarget(evaluator, functools.partial(pointwise, "python"), dim, example, counts)


class Outputs:
    """The values of a graph's outputs at points that hold all of its inputs."""

    def __init__(self, graph: Graph, data: Sequence[Any], examples: Sequence[Array]) -> None:
        self._graph, self._data, self._examples = graph, list(data), examples
        self.kinds = [kind_of(output.type.dtype) for output in graph.outputs]
        self._programs: dict[tuple[int, ...], Program] = {}
        self._lowering: Lowering | None
        try:
            self._lowering = Lowering(graph, data, examples, range(len(examples)))
            self.shapes = [value.shape for value in self._lowering.values(graph.outputs)]
        except DynamicShapeError:
            self._lowering = None
            flat = np.concatenate([np.ravel(example) for example in examples])
            self.shapes = [np.shape(output) for output in self._at(flat)]

    @functools.cached_property
    def _function(self) -> Any:
        graph = self._graph
        return compile_function([*graph.inputs, *graph.data], graph.outputs, "python")

    def _at(self, point: Array) -> list[Array]:
        arguments = split(point, self._graph.inputs, self._examples, range(len(self._examples)))
        return self._function(*arguments, *self._data)

    def _one_by_one(self, points: Array, which: Sequence[int], size: int) -> Array:
        rows = np.full((len(points), size), np.nan)
        for row, point in zip(rows, points, strict=True):
            try:
                outputs = self._at(point)
            except Exception:  # The NaN stays, and marks the point as bad.
                continue
            for k in which:
                if np.shape(outputs[k]) != self.shapes[k]:
                    raise ValueError(
                        f"The shape of {self._graph.outputs[k].name or 'an expression'} depends on "
                        "the parameters, so its values cannot be stored. Leave it out."
                    )
            row[:] = np.concatenate([np.ravel(outputs[k]) for k in which])
        return rows

    def flat(self, points: Array, which: Sequence[int] | None = None) -> Array:
        """(points, elements): the outputs ``which``, flattened and joined."""
        key = tuple(range(len(self.shapes)) if which is None else which)
        size = sum(int(np.prod(self.shapes[k])) for k in key)
        if not size:
            return np.zeros((len(points), 0))
        if self._lowering is not None:
            if key not in self._programs:
                joined = self._lowering.flattened([self._graph.outputs[k] for k in key])
                self._programs[key] = Program([self._lowering.point], [joined])
            with contextlib.suppress(DynamicShapeError):
                return evaluate(self._programs[key], [(size,)], points)[0]
        return self._one_by_one(points, key, size)
