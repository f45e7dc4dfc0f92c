"""Symbolic graphs of a model, free of its data, with derivatives built once and on demand."""

from __future__ import annotations

import contextlib
import functools
import threading
import warnings
from collections.abc import Iterator, Sequence
from typing import Any

import pytensor
import pytensor.tensor as pt
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph import rewrite_graph
from pytensor.graph.traversal import ancestors, toposort
from pytensor.tensor.random.type import RandomType

from .._core.forking import process_settings
from .._tape.tangents import NO_DERIVATIVE
from .reference import Interpreter
from .stabilising import stabilised, with_wide_running_totals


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


def _copied(outputs: Sequence[Any], new: dict[Any, Any]) -> list[Any]:
    """As ``clone_replace``, which makes two copies."""
    for node in toposort(outputs, blockers=list(new)):
        # A labelled Deterministic is such a view, through which labels could not be lowered.
        if type(node.op).__name__ == "ViewOp" and _is_labelled(node.out):
            new.setdefault(node.out, new.get(node.inputs[0], node.inputs[0]))
            continue
        copy = node.clone_with_new_inputs([new.get(x, x) for x in node.inputs])
        for old, output in zip(node.outputs, copy.outputs, strict=True):
            new.setdefault(old, output)
    return [new.get(output, output) for output in outputs]


def is_random(outputs: Sequence[Any]) -> bool:
    return any(isinstance(variable.type, RandomType) for variable in ancestors(outputs))


class Graph:
    """A copy of ``outputs`` in terms of new ``inputs``, and ``data`` in place of ``shared``."""

    def __init__(
        self, outputs: Sequence[Any], inputs: Sequence[Any], *, stabilise: bool = True
    ) -> None:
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
            pairs = zip([*inputs, *self.shared], self.inputs + self.data, strict=True)
            outputs = _copied(outputs, {old: _like(old, new) for old, new in pairs})
            if any(map(_is_labelled, everything)):
                outputs = rewrite_graph(outputs, include=("lower_xtensor",))
            if any(x.owner and type(x.owner.op).__name__ == "CumOp" for x in everything):
                outputs = with_wide_running_totals(outputs)
            if outputs and (stabilise or is_random(outputs)):
                outputs = stabilised(outputs)
            self.outputs = list(outputs)
        self._interpreters: dict[tuple[Any, ...], Interpreter] = {}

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

    @functools.cached_property
    def gradient(self) -> list[Any] | None:
        """None if an Op has no derivative."""
        with symbolic_work():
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
