"""Symbolic graphs of a model, free of its data, with derivatives built once and on demand."""

from __future__ import annotations

import contextlib
import copy
import functools
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
import pytensor
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph import rewrite_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType
from scipy import sparse

from .._core.forking import process_settings
from .._core.problem.progress import check_time
from .._tape.tangents import NO_DERIVATIVE
from .adjacency import folded_edges
from .large_matrices import with_matrices_kept_sparse
from .reference import Interpreter
from .rewriting import copied, rewritten
from .stabilising import stabilised, with_wide_running_total
from .stacking import stacked

LARGEST_CHECKED_ORDER = 2000  # A larger matrix, as it was written, takes seconds and gigabytes.
MATRIX_OPS = frozenset(("Dot", "StructuredDot", "Blockwise", "Cholesky", "Det", "MatrixInverse"))

Kept = TypeVar("Kept")


def is_same(old: Any, new: Any) -> bool:
    if sparse.issparse(old):
        return old.shape == new.shape and not (old != new).nnz
    return np.array_equal(old, new)


@contextlib.contextmanager
def symbolic_work() -> Iterator[None]:
    """PyTensor folds constants with compiled code unless it believes there is no compiler. It also
    stores a traceback in each new variable, which nobody would read."""
    flags = pytensor.config.change_flags(
        cxx="", floatX="float64", mode="FAST_COMPILE", traceback__limit=0
    )
    with process_settings() as settings:
        settings.enter_context(flags)
        settings.enter_context(warnings.catch_warnings())
        # PyTensor's notices about how an Op spells its derivative are not about the fit.
        warnings.simplefilter("ignore", FutureWarning)
        yield


def _is_labelled(variable: Any) -> bool:
    return type(variable.type).__name__ == "XTensorType"


def as_plain(variable: Any) -> Any:
    """The tensor behind a ``pymc.dims`` variable."""
    return variable.values if _is_labelled(variable) else variable


def stand_in(variable: Any) -> Any:
    """A new input of the same type, as a plain tensor."""
    if _is_labelled(variable):
        return pt.tensor(variable.name, dtype=variable.type.dtype, shape=variable.type.shape)
    return variable.type(variable.name)


def _like(original: Any, tensor: Any) -> Any:
    if not _is_labelled(original):
        return tensor
    from pytensor.xtensor.basic import xtensor_from_tensor

    return xtensor_from_tensor(tensor, dims=original.type.dims)


def _without_view(node: Any, inputs: list[Any]) -> list[Any]:
    """A labelled Deterministic is a view, through which labels could not be lowered."""
    if type(node.op).__name__ == "ViewOp" and _is_labelled(node.out):
        return inputs
    return node.clone_with_new_inputs(inputs).outputs


def is_random(outputs: Sequence[Any]) -> bool:
    return any(isinstance(variable.type, RandomType) for variable in ancestors(outputs))


def _as_meant(node: Any, inputs: list[Any]) -> list[Any] | None:
    return with_wide_running_total(node, inputs) or folded_edges(node)


class Graph:
    """A copy of ``outputs`` in terms of new ``inputs``, and ``data`` in place of ``shared``.

    Without ``own_rewrites`` it is rewritten only as PyMC would.
    """

    def __init__(
        self,
        outputs: Sequence[Any],
        inputs: Sequence[Any],
        *,
        stabilise: bool = True,
        own_rewrites: bool = True,
    ) -> None:
        self.sources, self._arguments = list(inputs), (outputs, inputs, stabilise)
        self._rows = slice(None)
        with symbolic_work():
            outputs = [as_plain(output) for output in outputs]
            everything = list(ancestors(outputs))
            self.shared = [
                v
                for v in everything
                if isinstance(v, SharedVariable) and not isinstance(v.type, RandomType)
            ]
            self.inputs = [stand_in(v) for v in inputs]
            self.data = [stand_in(v) for v in self.shared]
            sources, own = [*inputs, *self.shared], self.inputs + self.data
            if any(map(_is_labelled, [*everything, *inputs])):
                given = {old: _like(old, new) for old, new in zip(sources, own, strict=True)}
                outputs = rewritten(outputs, _without_view, given)
                outputs = rewrite_graph(outputs, include=("lower_xtensor",))
                sources = own
            kinds = {type(x.owner.op).__name__ for x in everything if x.owner}
            if kinds & {"CumOp", "Nonzero"}:
                outputs = rewritten(outputs, _as_meant)
            written, changes = outputs, []
            if own_rewrites:
                outputs = stacked(outputs)
                if kinds & MATRIX_OPS:
                    outputs, order = with_matrices_kept_sparse(outputs, sources[: len(inputs)])
                    written = outputs if order > LARGEST_CHECKED_ORDER else written
                changes += [x for x, new in zip(written, outputs, strict=True) if x is not new]
            outputs = copied(outputs, dict(zip(sources, own, strict=True)))
            if outputs and (stabilise or is_random(outputs)):
                outputs = stabilised(outputs, changes if own_rewrites else None)
            self.outputs = list(outputs)
        self._written = (sources, written) if changes else None
        self._interpreters: dict[tuple[Any, ...], Interpreter] = {}
        self._bound: dict[Any, tuple[list[Any], Any]] = {}

    def part(self, rows: slice) -> Graph:
        """Some outputs of a new graph. It takes the same arrays and data."""
        part = copy.copy(self)
        part.outputs, part._rows, part._interpreters, part._bound = self.outputs[rows], rows, {}, {}
        return part

    def bound(
        self, kind: Callable[..., Kept], data: Sequence[Any], examples: Sequence[Any]
    ) -> Kept:
        """``kind(self, data, examples)``, which is kept until it is asked for with other arrays."""
        arrays = [*data, *examples]
        if kind not in self._bound or not all(map(is_same, self._bound[kind][0], arrays)):
            self._bound[kind] = arrays, kind(self, data, examples)
        return self._bound[kind][1]

    @functools.cached_property
    def as_written(self) -> Interpreter | None:
        """Of the outputs before any rewrite. None if no rewrite of our own has changed them."""
        with symbolic_work():
            return self._written and Interpreter(self._written[0], self._written[1][self._rows])

    @functools.cached_property
    def without_own_rewrites(self) -> Graph:
        """It takes the same arrays and data."""
        outputs, inputs, stabilise = self._arguments
        return Graph(outputs, inputs, stabilise=stabilise, own_rewrites=False).part(self._rows)

    def interpreter(self, outputs: tuple[Any, ...]) -> Interpreter:
        """For variables that are computed from ``inputs`` and ``data``."""
        if outputs not in self._interpreters:
            with symbolic_work():
                self._interpreters[outputs] = Interpreter([*self.inputs, *self.data], outputs)
        return self._interpreters[outputs]


class Differentiable:
    """The first output of ``graph``, a scalar, with its gradient in the first ``n_free`` inputs."""

    def __init__(self, graph: Graph, n_free: int) -> None:
        self.graph, self.value, self._free = graph, graph.outputs[0], graph.inputs[:n_free]
        # A compiled function keeps its arguments in itself, so only one thread may run it.
        self.compiled: dict[Any, Any] = {}
        self.lock = threading.Lock()
        self.replacement: Differentiable | None = None  # Once a rewrite has proved wrong.

    def distrust_rewrites(self) -> Differentiable:
        if self.replacement is None:
            self.replacement = Differentiable(self.graph.without_own_rewrites, len(self._free))
        return self.replacement

    @functools.cached_property
    def gradient(self) -> list[Any] | None:
        """None if an Op has no derivative."""
        with symbolic_work():
            check_time()
            try:
                return pt.grad(self.value, self._free, disconnected_inputs="ignore")
            except NO_DERIVATIVE:
                return None

    @functools.cached_property
    def product(self) -> tuple[list[Any], list[Any]] | None:
        """Inputs for a direction, and the Hessian times it. Only a compiled backend needs this."""
        if self.gradient is None:
            return None
        with symbolic_work():
            direction = [x.type() for x in self._free]
            pairs = zip(self.gradient, direction, strict=True)
            slope = pt.add(*((part * along).sum() for part, along in pairs), 0.0)
            try:
                return direction, pt.grad(slope, self._free, disconnected_inputs="ignore")
            except Exception:  # NUTS never asks for this, so an Op may fail at it in any way.
                return None
