"""A graph's outputs, bound to one set of data and evaluated in batches."""

from __future__ import annotations

import contextlib
import functools
import math
import threading
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._core.problem.findings import Finding, ModelKind, note
from .._core.problem.posterior import Copies
from .._core.problem.progress import check_time
from .._core.problem.target import Array
from .._tape.program import Program
from .._tape.values import DynamicShapeError, kind_of
from .batched import Lowering, evaluate
from .graphs import Graph
from .guard import ARRAY_TOLERANCE, Reference, arrays_agree, with_distrusted
from .pointwise import compile_function, split

LEAST_VIEWED_SHARE = 0.25  # A view keeps all of the points alive.
FEWEST_COPIES = 500


class Outputs:
    """The values of a graph's outputs at points that hold all of its inputs.

    They are compared with PyTensor's at the first point that is asked for, and by ``verify``.
    """

    def __init__(self, graph: Graph, data: Sequence[Any], examples: Sequence[Array]) -> None:
        self._graph, self._data, self._examples = graph, list(data), examples
        self.kinds = [kind_of(output.type.dtype) for output in graph.outputs]
        self._bound = (self._data, examples, range(len(examples)))
        self._distrusted: list[str] = []
        self._dynamic_ops: tuple[str, ...] = ()
        self._has_wrong_rewrite = False
        self._is_verified, self._lock = False, threading.RLock()
        self._lower()

    def _lower(self) -> None:
        self._programs: dict[tuple[int, ...], Program] = {}
        self._lowering: Lowering | None
        try:
            self._lowering = Lowering(self._graph, *self._bound, distrusted=self._distrusted)
            self.shapes = [value.shape for value in self._lowering.values(self._graph.outputs)]
        except DynamicShapeError as error:
            self._lowering, self._dynamic_ops = None, error.args
            flat = np.concatenate([np.ravel(example) for example in self._examples])
            self.shapes = [np.shape(output) for output in self._at(flat)]

    @property
    def findings(self) -> list[Finding]:
        """Notes on each slow way that it has taken."""
        slow = {name for program in self._programs.values() for name in program.slow_ops}
        causes = {
            ModelKind.OP_WITHOUT_RULE: sorted(slow.difference(self._distrusted)),
            ModelKind.CHANGING_SHAPES: self._dynamic_ops,
            ModelKind.RULE_DISAGREES: self._distrusted,
        }
        notes = [note(kind, names) for kind, names in causes.items() if names]
        return notes + [note(ModelKind.REWRITE_DISAGREES)] * self._has_wrong_rewrite

    def _agrees(self, reference: Reference, point: Array) -> bool:
        """Where PyTensor gives no number, there is nothing to compare."""
        ends = np.cumsum([math.prod(shape) for shape in self.shapes])[:-1]
        noise = functools.cache(lambda: reference.noise(point))
        found, expected = np.split(self._flat(point[None])[0], ends), reference.at(point)
        for k, (x, y) in enumerate(zip(found, map(np.ravel, expected), strict=True)):
            if not (finite := np.isfinite(y)).any():
                continue
            if x.size != y.size:
                return False
            agree = functools.partial(arrays_agree, x[finite], y[finite], ARRAY_TOLERANCE)
            if not (agree() or agree(noise()[k])):
                return False
        return True

    def verify(self, points: Array) -> bool:
        """Whether it was right at these points. If it was not, it is now."""
        before, graph = len(self._distrusted), self._graph
        reference = Reference(graph, graph.outputs, *self._bound)
        if any(reference.contradicts_rewrites(x, ARRAY_TOLERANCE, 0.0) for x in points[:1]):
            self._graph, self._has_wrong_rewrite = graph.without_own_rewrites, True
            self._lower()
            self.verify(points)
            return False
        for point in points if graph.outputs else ():
            while self._lowering and not self._agrees(reference, point):
                name = reference.culprit(self._lowering, point)
                self._distrusted = with_distrusted(self._distrusted, name)
                self._lower()
        self._is_verified = True
        return len(self._distrusted) == before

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
            check_time()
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
        with self._lock:
            if not self._is_verified and len(points):
                self.verify(points[-1:])
        return self._flat(points, which)

    @functools.cached_property
    def _columns(self) -> list[slice | None]:
        """For each output that is an input, those of a point that it is."""
        ends = np.cumsum([0, *map(np.size, self._examples)]).tolist()
        spans = dict(zip(self._graph.inputs, map(slice, ends, ends[1:]), strict=True))
        return list(map(spans.get, self._graph.outputs))

    def shared(self, points: Array, k: int) -> Array:
        """As ``flat`` for one output, but a view of the points if it is much of their columns."""
        columns = self._columns[k]
        if columns and columns.stop - columns.start > LEAST_VIEWED_SHARE * points.shape[1]:
            return points[:, columns]
        return self.flat(points, [k])

    def copies(self, which: Sequence[int]) -> Copies | None:
        """Of the outputs ``which``. None if they are too few to be worth a program for the rest."""
        spans = [self._columns[k] for k in which]
        if sum(span.stop - span.start for span in spans if span) < FEWEST_COPIES:
            return None
        sources = [
            np.arange(span.start, span.stop) if span else np.full(math.prod(self.shapes[k]), -1)
            for k, span in zip(which, spans, strict=True)
        ]
        rest = [k for k, span in zip(which, spans, strict=True) if not span]
        return Copies(np.concatenate(sources), functools.partial(self.flat, which=rest))

    def _flat(self, points: Array, which: Sequence[int] | None = None) -> Array:
        key = tuple(range(len(self.shapes)) if which is None else which)
        size = sum(int(np.prod(self.shapes[k])) for k in key)
        if not size:
            return np.zeros((len(points), 0))
        if self._lowering is not None:
            if key not in self._programs:
                joined = self._lowering.flattened([self._graph.outputs[k] for k in key])
                self._programs[key] = self._lowering.program([joined])
            with contextlib.suppress(DynamicShapeError):
                return evaluate(self._programs[key], [(size,)], points)[0]
        return self._one_by_one(points, key, size)
