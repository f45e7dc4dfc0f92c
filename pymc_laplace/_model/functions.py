"""Graphs bound to one set of data, as the functions of a flat vector that the core needs."""

from __future__ import annotations

import contextlib
import functools
import threading
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pytensor.graph.traversal import ancestors
from pytensor.scan.op import Scan

from .._core.problem.differences import Differenced, products_from_gradient
from .._core.problem.errors import NoAnswerError
from .._core.problem.findings import Finding, ModelKind, note, posterior_failure
from .._core.problem.target import Array, Assembly, Cost, Target, moved
from .._tape.values import DynamicShapeError
from .batched import BatchedDerivatives, Lowering
from .graphs import Differentiable, Graph
from .guard import DENSITY_TOLERANCE, Reference, with_distrusted, wrong_order
from .outputs import Outputs
from .pointwise import PointwiseDerivatives

NUMBA_COMPILE_SECONDS = 15.0  # A scan and its gradient.
CALLS_PER_FIT = 40  # Batches of Hessian products, to set against that compile.
# A value, a gradient and a Hessian product in PyTensor's Python linker.
INTERPRETED_SECONDS = (2e-4, 5e-4, 1e-3)
MOST_DIFFERENCED_COORDINATES = 100  # A Hessian then takes 10,000 values.

__all__ = ["GraphTarget", "Outputs", "bind_target"]

INTERPRETED = Cost(*INTERPRETED_SECONDS, call=0.0)
JITTERS = (0.1, 1e-4)  # The second serves where predictors are so large that the first overflows.


class _Evaluated(Target):
    """Exact as far as the graph's derivatives go, and differenced beyond. Counts evaluations."""

    def __init__(
        self,
        derivatives: Any,
        fallback: Callable[[], PointwiseDerivatives],
        dim: int,
        example: Array,
        counts: Counter[str],
    ) -> None:
        self._fallback, self._counts, self._example, self.dim = fallback, counts, example, dim
        self._dynamic_ops: tuple[str, ...] = ()
        self._counting = threading.Lock()
        self._use(derivatives)

    def _use(self, derivatives: Any) -> None:
        self._derivatives, self.cost = derivatives, derivatives.cost
        if self._n_orders == 1:
            self._differenced = Differenced.scaled_at(
                self.value, self._example, self.dim, self.cost
            )
            self.cost, self.resolution = self._differenced.cost, self._differenced.resolution

    @property
    def backend(self) -> str:
        return self._derivatives.name

    @property
    def is_thread_safe(self) -> bool:
        return isinstance(self._derivatives, BatchedDerivatives) and self._derivatives.thread_safe

    def _count(self, kind: str, number: int) -> None:
        with self._counting:
            self._counts[kind] += number

    @property
    def _n_orders(self) -> int:
        return self._derivatives.n_orders

    def _evaluate(self, order: int, points: Array) -> list[Array]:
        try:
            return self._derivatives(order, points)
        except DynamicShapeError as error:  # An Op without a rule has changed its output's shape.
            self._derivatives, self._dynamic_ops = self._fallback(), error.args
            return self._derivatives(order, points)

    def value(self, points: Array) -> Array:
        self._count("density", len(points))
        return self._evaluate(0, points)[0]

    def gradient(self, points: Array) -> tuple[Array, Array]:
        if self._n_orders == 1:
            return self._differenced.gradient(points)
        self._count("gradient", len(points))
        value, gradient = self._evaluate(1, points)
        return value, gradient

    def products(self, points: Array, directions: Array) -> tuple[Array, Array, Array]:
        if self._n_orders == 1:
            return self._differenced.products(points, directions)
        if self._n_orders == 3:
            with contextlib.suppress(DynamicShapeError):
                value, gradient, products = self._derivatives(2, points, directions)
                self._count("hessian_product", len(points) * directions.shape[1])
                return value, gradient, products
        return products_from_gradient(self.gradient, points, directions)

    def assembly(self) -> Assembly | None:
        is_batched = isinstance(self._derivatives, BatchedDerivatives)
        return self._derivatives.assembly() if is_batched else None


def _has_scan(graph: Graph) -> bool:
    """A scan's second derivative takes far longer to compile than to difference."""
    return any(x.owner and isinstance(x.owner.op, Scan) for x in ancestors(graph.outputs))


class GraphTarget(_Evaluated):
    """Checks itself near the example point, and wherever it is asked to. Where it is wrong, it
    takes a slower way that is right, or refuses."""

    def __init__(
        self,
        function: Differentiable,
        data: Sequence[Any],
        examples: Sequence[Array],
        active: Sequence[int],
        backend: str,
        counts: Counter[str],
    ) -> None:
        self._backend, self._active = backend, active
        order = [*active, *(k for k in range(len(examples)) if k not in active)]
        self._bound = (data, examples, order)
        self._distrusted: list[str] = []
        self._disagreements: list[Finding] = []
        self._take(function)
        dim = sum(np.size(examples[k]) for k in active)
        example = np.concatenate([np.ravel(examples[k]) for k in order])
        evaluator, dynamic_ops = self._evaluator()
        super().__init__(
            evaluator, functools.partial(self._pointwise, "python"), dim, example, counts
        )
        self._dynamic_ops = dynamic_ops
        self._verify_near_example()

    def _take(self, function: Differentiable) -> None:
        if function.replacement:
            self._disagreements.append(note(ModelKind.REWRITE_DISAGREES))
        self._function = function = function.replacement or function
        self._reference = Reference(function.graph, [function.value], *self._bound)

    def _lowering(self, careful: bool = False) -> Lowering:
        graph, distrusted = self._function.graph, self._distrusted
        return Lowering(
            graph, *self._bound, n_active=len(self._active), careful=careful, distrusted=distrusted
        )

    def _pointwise(
        self, name: str, cost: Cost = INTERPRETED, exact: bool = False
    ) -> PointwiseDerivatives:
        function, n_active = self._function, len(self._active)
        return PointwiseDerivatives(name, function, *self._bound, n_active, cost, exact)

    def _evaluator(self) -> tuple[Any, tuple[str, ...]]:
        """With the Ops, if any, whose changing shapes rule the tape out."""
        function, backend, graph = self._function, self._backend, self._function.graph
        gradient = function.gradient and [function.gradient[k] for k in self._active]
        lowering = functools.partial(
            Lowering, graph, *self._bound, n_active=len(self._active), distrusted=self._distrusted
        )
        try:
            evaluator = BatchedDerivatives(lowering, function.value, gradient)
        except DynamicShapeError as error:
            return self._pointwise("numba" if backend == "numba" else "python"), error.args
        slow = CALLS_PER_FIT * evaluator.cost.call > NUMBA_COMPILE_SECONDS and _has_scan(graph)
        # Compiled code would work in single precision, which is too coarse for Newton's method.
        is_double = all(variable.type.dtype == "float64" for variable in graph.inputs)
        if is_double and (backend == "numba" or (backend == "auto" and slow)):
            # Costs steer budgets, so only equal costs give equal answers.
            exact = evaluator.n_orders == 3 and not _has_scan(graph)
            return self._pointwise("numba", evaluator.cost, exact), ()
        return evaluator, ()

    @property
    def _slow_ops(self) -> list[str]:
        return getattr(self._derivatives, "slow_ops", [])

    @property
    def findings(self) -> list[Finding]:
        """Notes on each slow way that it takes."""
        slow = [name for name in self._slow_ops if name not in self._distrusted]
        causes = {
            ModelKind.OP_WITHOUT_RULE: slow,
            ModelKind.CHANGING_SHAPES: self._dynamic_ops,
            ModelKind.RULE_DISAGREES: self._distrusted,
            ModelKind.NO_CURVATURE: getattr(self._derivatives, "without_curvature", ()),
        }
        notes = [note(kind, names) for kind, names in causes.items() if names]
        notes += [note(ModelKind.NO_GRADIENT, slow)] * (self._function.gradient is None)
        return notes + self._disagreements

    def _verify_near_example(self) -> None:
        """The example itself is too round a point: many terms vanish there."""
        shifts = np.random.default_rng(0).uniform(-1, 1, (2, 2, self.dim))
        for size in JITTERS:
            points = moved(self._example, size * shifts[0])
            if np.isfinite(self._evaluate(0, points)[0]).all():
                if self.dim == len(self._example):  # The others share its graph.
                    self._verify_rewrites(points[0])
                self._verify(points[:1], points, size * shifts[1], in_support=False)
                return

    def verify(self, draws: Array) -> bool:
        """Whether it was right at the centre of some draws, and at the first two. If it was not, it
        is now, and the work that was done with it must be done again."""
        centre = draws.mean(axis=0, keepdims=True)
        spread = draws[:, : self.dim].std(axis=0)
        directions = spread * np.random.default_rng(0).uniform(-1, 1, (2, self.dim))
        points = draws[np.arange(2) % len(draws)]
        checks = [
            self._verify_rewrites(points[0]),
            self._verify_values(centre, in_support=False),
            self._verify(points, points, directions, in_support=True),
        ]
        return all(checks)

    def _verify_rewrites(self, point: Array) -> bool:
        function = self._function
        if not function.replacement and not (
            self._reference.contradicts_rewrites(point, 0.0, DENSITY_TOLERANCE)
        ):
            return True
        function.distrust_rewrites()
        self._take(function)
        self._evaluate_anew()
        return False

    def _verify(
        self, checked: Array, points: Array, directions: Array, *, in_support: bool
    ) -> bool:
        was_right, counts = self._verify_values(checked, in_support=in_support), self._counts
        self._counts = Counter()
        try:
            while order := wrong_order(self, self._n_orders, points, directions):
                was_right = False
                self._mend_derivative(order, points[0])
        finally:
            self._counts = counts
        return was_right

    def _verify_values(self, points: Array, *, in_support: bool) -> bool:
        """Code that PyTensor has compiled is the model by definition."""
        before = len(self._distrusted)
        while isinstance(self._derivatives, BatchedDerivatives):
            pairs = zip(self._evaluate(0, points)[0], points, strict=True)
            wrong = [
                x for f, x in pairs if self._reference.contradicts(f, x, in_support=in_support)
            ]
            if not wrong:
                break
            name = self._reference.culprit(self._lowering(), wrong[0])
            self._distrust(name or self._derivatives.merging)
        return len(self._distrusted) == before

    def _distrust(self, name: str | None) -> None:
        self._distrusted = with_distrusted(self._distrusted, name)
        self._evaluate_anew()

    def _evaluate_anew(self) -> None:
        evaluator, self._dynamic_ops = self._evaluator()
        self._use(evaluator)

    def _mend_derivative(self, order: int, point: Array) -> None:
        function, suspects = self._function, self._slow_ops
        if order == 1 and function.gradient and isinstance(self._derivatives, BatchedDerivatives):
            reference = Reference(function.graph, function.gradient, *self._bound)
            name = reference.culprit(self._lowering(), point) or self._derivatives.merging
            if name and name not in (*self._distrusted, *suspects):
                self._distrust(name)
                return
        if order == 1 and self.dim > MOST_DIFFERENCED_COORDINATES:
            raise NoAnswerError(
                posterior_failure(ModelKind.WRONG_GRADIENT, suspects, count=self.dim)
            )
        kind = ModelKind.GRADIENT_DISAGREES if order == 1 else ModelKind.CURVATURE_DISAGREES
        self._disagreements.append(note(kind, suspects))
        self._derivatives.n_orders = order
        self._use(self._derivatives)


def bind_target(
    function: Differentiable,
    data: Sequence[Any],
    examples: Sequence[Array],
    active: Sequence[int],
    backend: str,
    counts: Counter[str],
) -> GraphTarget:
    """A function of the inputs ``active``. In each point the others follow, in their order."""
    return GraphTarget(function, data, examples, active, backend, counts)
