"""The NumPy backend: graphs bound to data, and evaluated on chunks of points."""

from __future__ import annotations

import functools
import math
import threading
from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np

from .._core.budget import (
    CACHED_ELEMENTS,
    CALL_NANOSECONDS,
    MOST_DENSE_COORDINATES,
    TAPE_BATCH_ELEMENTS,
)
from .._core.chunks import CALLS_OUTWEIGHED, run_each, slices
from .._core.problem.errors import NoAnswerError
from .._core.problem.findings import ModelKind, posterior_failure
from .._core.problem.meter import spend
from .._core.problem.progress import OutOfTime
from .._core.problem.target import Array, Assembly, Cost, moved
from .._tape import equal_rows
from .._tape.gram import regrouped
from .._tape.indexing import join, view
from .._tape.lower import lower
from .._tape.matrices import FACTORISATIONS
from .._tape.program import Program, ancestry
from .._tape.sharing import with_shared_work
from .._tape.tall import in_blocks
from .._tape.tangents import NoTangentError, push_forward
from .._tape.values import INNER, OUTER, BadMemberError, Builder, Shape, Value
from .affine import assemble
from .graphs import Graph, symbolic_work

MOST_DENSE, FEW_DIRECTIONS = 256, 8
NUDGE = 1e-6
CAREFUL_COST = 2  # Times that of the usual derivatives.


class Lowering:
    """One graph with its data. A point holds the inputs in ``order``, flattened and joined. The
    first ``n_active`` are those that a direction moves."""

    def __init__(
        self,
        graph: Graph,
        data: Sequence[Any],
        examples: Sequence[Array],
        order: Sequence[int],
        *,
        n_active: int | None = None,
        careful: bool = False,
        distrusted: Collection[str] = (),
    ) -> None:
        self.builder = Builder(careful=careful)
        self.builder.distrusted = distrusted
        shapes = [np.shape(examples[k]) for k in order]
        self.sizes = list(map(math.prod, shapes))[:n_active]
        flat = np.concatenate([np.ravel(examples[k]) for k in order]).astype(float)
        self.example = flat
        self.point = self.builder.input(flat.shape, "f", OUTER, lambda: flat)
        held = list(map(math.prod, shapes))[len(self.sizes) :]
        self._active, fixed = self._split(self.point, [sum(self.sizes), sum(held)])
        pieces = self._split(self._active, self.sizes) + self._split(fixed, held)
        self.known = {v: self.builder.constant(x) for v, x in zip(graph.data, data, strict=True)}
        for k, piece, shape in zip(order, pieces, shapes, strict=True):
            self.known[graph.inputs[k]] = self.builder.reshape(piece, shape)

    def _split(self, flat: Value, sizes: Sequence[int]) -> list[Value]:
        if len(sizes) == 1:
            return [flat]
        ends = np.cumsum(sizes).tolist()
        return [
            view(self.builder, flat, (slice(a, b),)) for a, b in zip([0, *ends], ends, strict=False)
        ]

    def values(self, outputs: Sequence[Any]) -> list[Value]:
        with symbolic_work(), np.errstate(all="ignore"):
            return lower(self.builder, outputs, self.known)

    def flattened(self, outputs: Sequence[Any]) -> Value:
        parts = [self.builder.reshape(value, (value.size,)) for value in self.values(outputs)]
        return join(self.builder, parts, 0)

    def program(self, outputs: Sequence[Value], *directions: Value) -> Program:
        with np.errstate(all="ignore"):
            outputs = with_shared_work(self.builder, outputs)
        return Program([self.point, *directions], in_blocks(self.builder, outputs))

    def directional(self, value: Value) -> tuple[Value, Value]:
        """A direction in the active inputs, and the slope of ``value`` along it."""
        dim = self._active.size
        direction = self.builder.input((dim,), "f", INNER, lambda: np.ones(dim))
        with symbolic_work(), np.errstate(all="ignore"):
            return direction, push_forward(self.builder, [value], {self._active: direction})[0]


@functools.cache
def _keep_freed_memory() -> None:
    """glibc hands freed memory back to the system, and faults it in again for the next chunk,
    unless it has seen a block this large freed. Those faults can outlast the arithmetic."""
    np.empty(30 * 2**20, np.uint8)


def _chunk(width: float, work: float, calls: int) -> int:
    """Members a chunk: few enough to stay in cache, but enough to repay the calls."""
    size = max(CACHED_ELEMENTS / width, 8 * calls * CALL_NANOSECONDS / max(work, 1), 4)
    return max(int(min(size, TAPE_BATCH_ELEMENTS * (4 if calls > 1000 else 1) / width)), 1)


def _isolating(run: Callable[[slice], None], results: list[Array]) -> Callable[[slice], None]:
    """Halves a chunk that fails, until its bad points stand alone and can be given NaN."""

    # Not recursive: a closure that calls itself is a cycle, and would keep the results alive.
    def attempt(whole: slice) -> None:
        pending = [whole]
        while pending:
            try:
                run(rows := pending.pop())
            except BadMemberError:
                middle = (rows.start + rows.stop) // 2
                if middle > rows.start:
                    pending += [slice(rows.start, middle), slice(middle, rows.stop)]
                else:
                    for result in results:
                        result[rows] = np.nan

    return attempt


def evaluate(program: Program, shapes: Sequence[Shape], points: Array) -> list[Array]:
    """The outputs of a program without directions."""
    results = [np.empty((len(points), *shape)) for shape in shapes]

    def run(rows: slice) -> None:
        outputs = program.finish(program.start([points[rows, None]]))
        for result, output in zip(results, outputs, strict=True):
            result[rows] = output[:, 0]

    if len(points):
        size = _chunk(program.width[0], program.work[0], program.calls[0])
        threaded = (
            program.thread_safe
            and size * program.work[0] > CALLS_OUTWEIGHED * program.calls[0] * CALL_NANOSECONDS
        )
        work = threaded * len(points) * program.work[0]
        run_each(_isolating(run, results), slices(len(points), size), work)
    return results


def evaluate_products(program: Program, points: Array, directions: Array) -> list[Array]:
    """Value, gradient and products. The work on a point is shared by all of its directions."""
    (count, dim), width = directions.shape[1:], program.width[1]
    value, gradient = np.empty(len(points)), np.empty((len(points), dim))
    products = np.empty((len(points), count, dim))
    together = _chunk(width, program.work[1], program.calls[1])
    columns = slices(count, max(together, min(32, 2 * TAPE_BATCH_ELEMENTS // width)))
    work = program.work[0] + count * program.work[1]
    size = _chunk(max(program.width[0], count * width), work, sum(program.calls))
    threaded = (
        program.thread_safe
        and size * work > CALLS_OUTWEIGHED * sum(program.calls) * CALL_NANOSECONDS
    )

    def run(rows: slice) -> None:
        memory = program.start([points[rows, None]])
        along = directions if len(directions) == 1 else directions[rows]

        def finish(part: slice) -> None:
            outputs = program.finish(memory, [along[:, part]])
            value[rows], gradient[rows] = outputs[0][:, 0], outputs[1][:, 0]
            products[rows, part] = outputs[2]

        run_each(finish, columns, threaded * work)

    if len(points):
        attempt = _isolating(run, [value, gradient, products])
        run_each(attempt, slices(len(points), size), threaded * len(points) * work)
    return [value, gradient, products]


class Products:
    """Programs for Hessian products, of which the cheapest depends on the number of directions."""

    def __init__(self, lowering: Lowering, results: list[Value]) -> None:
        direction, product = lowering.directional(results[1])
        with np.errstate(all="ignore"):
            forms = dict.fromkeys([product, regrouped(lowering.builder, product)])
        inputs = [lowering.point, direction]
        self._forms = [
            (Program(inputs, [*results, form]).work, lowering.program([*results, form], direction))
            for form in forms
        ]
        self.calls = self._forms[0][1].calls
        self.assemble = functools.partial(
            assemble, lowering.builder, lowering.point, results, direction, product, lowering.sizes
        )

    def work_for(self, count: int) -> float:
        return min(outer + count * inner for (outer, inner), _ in self._forms)

    def program_for(self, count: int) -> Program:
        return min(self._forms, key=lambda form: form[0][0] + count * form[0][1])[1]


def _refuse_dense_field(density: Value, dim: int) -> None:
    """A latent Gaussian process has a dense Hessian of the order of the matrix that it factorises.
    That shows here, before a single evaluation has taken its gigabytes."""
    if dim > MOST_DENSE_COORDINATES:
        factors = [x for x in ancestry([density]) if x.op in FACTORISATIONS]
        order = max((factor.args[0].shape[-1] for factor in factors), default=0)
        if MOST_DENSE_COORDINATES < order <= dim:
            raise NoAnswerError(posterior_failure(ModelKind.DENSE_COVARIANCE, count=order))


class BatchedDerivatives:
    """Evaluates a scalar (order 0), its gradient (1) and its Hessian products (2).

    ``n_orders`` says how many of these the graph's Ops allow.
    """

    name = "numpy"

    def __init__(
        self, lowering: Callable[..., Lowering], value: Any, gradient: Sequence[Any] | None
    ) -> None:
        _keep_freed_memory()
        self._lowering, self._value, self._gradient = lowering, value, gradient
        self.without_curvature: tuple[str, ...] = ()  # The Ops that have no second derivative.
        self._programs, self._lock = self._build(careful=False), threading.Lock()
        self.n_orders = len(self._programs)
        self.slow_ops = sorted(self._programs[min(self.n_orders - 1, 1)].slow_ops)

    @property
    def thread_safe(self) -> bool:
        return self.n_orders == 3 and self._programs[2].program_for(1).thread_safe

    @property
    def cost(self) -> Cost:
        value, gradient = (sum(self._programs[k].work) for k in (0, min(self.n_orders - 1, 1)))
        product = 2.0 * gradient
        if self.n_orders == 3:
            # The work that directions share is spread over a whole Hessian, or over a few colours.
            (dim,) = self._shapes[1]
            count = dim if dim <= MOST_DENSE else FEW_DIRECTIONS
            hessian = self._programs[2].work_for(count)
            product = max(hessian - gradient, 0) / max(count, 1) + dim
        calls = sum(self._programs[self.n_orders - 1].calls)
        return Cost(*(1e-9 * x for x in (value, gradient, product, CALL_NANOSECONDS * calls)))

    def _build(self, *, careful: bool) -> list[Any]:
        lowering = self._lowering(careful=careful)
        results = lowering.values([self._value])
        _refuse_dense_field(results[0], lowering.point.size)
        if self._gradient is not None:
            results.append(lowering.flattened(self._gradient))
        with np.errstate(all="ignore"):
            unmerged, results = results, equal_rows.merged(lowering.builder, results)
        # The guard looks at one Op at a time, and so cannot see this step.
        self.merging = equal_rows.NAME if results != unmerged else None
        programs: list[Any] = [lowering.program(results[:1])]
        if self._gradient is not None:
            programs.append(lowering.program(results))
            try:
                programs.append(Products(lowering, results))
            except (OutOfTime, MemoryError):
                raise
            except Exception as error:  # NUTS needs no more, so an Op may fail here in any way.
                named = error.args if isinstance(error, NoTangentError) else ()
                self.without_curvature = tuple(named or sorted(programs[1].slow_ops))
        self._shapes, self._start = [result.shape for result in results], lowering.example
        return programs

    @functools.cached_property
    def _careful_programs(self) -> list[Any]:
        return self._build(careful=True)

    def assembly(self) -> Assembly | None:
        with self._lock:
            return self._programs[2].assemble() if self.n_orders == 3 else None

    def _run(self, programs: list[Any], order: int, points: Array, directions: Any) -> list[Array]:
        if order == 2:
            return evaluate_products(
                programs[2].program_for(directions.shape[1]), points, directions
            )
        return evaluate(programs[order], self._shapes[: order + 1], points)

    def __call__(self, order: int, points: Array, directions: Array | None = None) -> list[Array]:
        results = self._run(self._programs, order, points, directions)
        if not all(np.isfinite(result.sum()) for result in results[1:]):
            # Perhaps 0 * inf, from the branch that a switch did not take.
            broken = np.any([np.isnan(_by_point(x)).any(axis=1) for x in results[1:]], axis=0)
            rows = np.flatnonzero(broken & (np.abs(results[0]) < 1e15))
            if rows.size:
                again = self._carefully(order, points[rows], _of_rows(directions, rows))
                for result, better in zip(results[1:], again, strict=True):
                    result[rows] = better
        return results

    def _carefully(self, order: int, points: Array, directions: Array | None) -> list[Array]:
        """The derivatives with 0 * inf taken as 0, which is right if the 0 stays 0 nearby.

        At round points, such as starting values, it may be a coincidence: the derivative of a
        product divides by each factor. There, the limit from the two sides has the last word.
        """
        with self._lock:
            programs = self._careful_programs
        cost, count = self.cost, directions.shape[1] if directions is not None else 0
        spend(CAREFUL_COST * len(points) * cost.hessian(count))
        results = self._run(programs, order, points, directions)[1:]
        (dim,) = self._shapes[1]
        is_round = (points == self._start) | (points == points.astype(np.float32))
        rows = np.flatnonzero(is_round[:, :dim].any(axis=1))
        if rows.size:
            steps = NUDGE * (1 + np.abs(points[rows, :dim])) * (1.5 + np.sin(np.arange(dim)))
            steps, along = steps * is_round[rows, :dim], _of_rows(directions, rows)
            above, below = (
                self._run(programs, order, moved(points[rows], sign * steps), along)[1:]
                for sign in (1, -1)
            )
            for result, one, other in zip(results, above, below, strict=True):
                limit, direct = (one + other) / 2, result[rows]
                agrees = np.abs(direct - limit) <= 1e-6 * (1 + np.abs(limit))
                result[rows] = np.where(agrees | ~np.isfinite(limit), direct, limit)
        return results


def _by_point(array: Array) -> Array:
    return array.reshape(len(array), -1)


def _of_rows(directions: Array | None, rows: Array) -> Array | None:
    return directions if directions is None or len(directions) == 1 else directions[rows]
