"""Backends that PyTensor compiles, and that take one point at a time.

Numba repays its compile on long scans. PyTensor's Python linker serves the rare graph whose shapes
depend on the point, so that points cannot share a batch.
"""

from __future__ import annotations

import functools
import importlib.util
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor
from pytensor.compile.mode import Mode, get_mode
from pytensor.graph.rewriting.basic import in2out, node_rewriter
from pytensor.scalar.basic import Add, Mul
from pytensor.scan.op import Scan
from pytensor.tensor.elemwise import Elemwise

from .._core.target import Array, Cost
from .graphs import Differentiable, symbolic_work
from .tape.perform import with_own_op

# A position in PyTensor's sequence of rewrites, after all that merge sums.
LAST_REWRITE = 48


def has_numba() -> bool:
    return importlib.util.find_spec("numba") is not None


@node_rewriter([Elemwise])
def _pair_operands(graph: Any, node: Any) -> list[Any] | None:
    """PyTensor's Python code takes at most 32 operands, and a model may have more terms."""
    if len(node.inputs) > 16 and isinstance(node.op.scalar_op, Add | Mul):
        return [functools.reduce(node.op, node.inputs).astype(node.out.dtype)]
    return None


@node_rewriter([Scan])
def _own_scan(graph: Any, node: Any) -> list[Any]:
    return with_own_op(node).outputs


def compile_function(inputs: Sequence[Any], outputs: Sequence[Any], backend: str) -> Any:
    mode = get_mode("NUMBA") if backend == "numba" else Mode("py", "fast_compile")
    mode = mode.including(
        "local_check_parameter_to_ninf_switch", "local_mul_switch_sink", "local_div_switch_sink"
    )
    if backend == "python":
        mode = mode.register(
            (in2out(_pair_operands, _own_scan, ignore_newtrees=True), LAST_REWRITE)
        )
    with symbolic_work(), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Numba will use object mode")
        function = pytensor.function(inputs, outputs, mode=mode, on_unused_input="ignore")
    function.trust_input = True
    return function


def split(
    flat: Array, variables: Sequence[Any], examples: Sequence[Array], order: Sequence[int]
) -> list[Array]:
    """The arrays that ``flat`` holds in ``order``."""
    arrays = [
        np.zeros(np.shape(x), v.type.dtype) for x, v in zip(examples, variables, strict=False)
    ]
    start = 0
    for k in order:
        arrays[k][...] = flat[start : start + arrays[k].size].reshape(arrays[k].shape)
        start += arrays[k].size
    return arrays


class PointwiseDerivatives:
    """Evaluates a scalar (order 0) and its gradient (1). What is compiled outlives the data."""

    def __init__(
        self,
        name: str,
        function: Differentiable,
        data: Sequence[Any],
        examples: Sequence[Array],
        order: Sequence[int],
        n_active: int,
        cost: Cost,
    ) -> None:
        self.name, self.cost, self.n_orders = name, cost, 1 if function.gradient is None else 2
        self._function, self._data, self._examples = function, list(data), examples
        self._order, self._active = order, order[:n_active]
        self._dim = sum(np.size(examples[k]) for k in self._active)
        self._checked: set[int] = set()

    def _compiled(self, order: int) -> Any:
        function, key = self._function, (self.name, order)
        if key not in function.compiled:
            outputs = [function.value, *((function.gradient or ()) if order else ())]
            inputs = [*function.graph.inputs, *function.graph.data]
            function.compiled[key] = compile_function(inputs, outputs, self.name)
        return function.compiled[key]

    def _at(self, order: int, arguments: Sequence[Array]) -> list[Array]:
        with self._function.lock:
            return self._compiled(order)(*arguments, *self._data)

    def __call__(self, order: int, points: Array) -> list[Array]:
        variables = self._function.graph.inputs
        if order not in self._checked:
            # An error at the starting point, or in the compiler, is for the user to see.
            pairs = zip(self._examples, variables, strict=True)
            self._at(order, [np.array(x, variable.type.dtype) for x, variable in pairs])
            self._checked.add(order)
        values, gradients = np.full(len(points), np.nan), np.full((len(points), self._dim), np.nan)
        for i, point in enumerate(points):
            try:
                outputs = self._at(order, split(point, variables, self._examples, self._order))
            except Exception:  # The NaN stays, and marks the point as bad.
                continue
            values[i] = outputs[0]
            if order:
                gradients[i] = np.concatenate([outputs[1 + k].ravel() for k in self._active])
        return [values, gradients][: order + 1]
