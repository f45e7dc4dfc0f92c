"""Backends that PyTensor compiles, and that take one point at a time.

Numba repays its compile on long scans. PyTensor's Python linker serves the rare graph whose shapes
depend on the point, so that points cannot share a batch.
"""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor
from pytensor.compile.mode import Mode, get_mode

from .._core.target import Array, Cost
from .graphs import Differentiable, symbolic_work


def compile_function(inputs: Sequence[Any], outputs: Sequence[Any], backend: str) -> Any:
    mode = get_mode("NUMBA") if backend == "numba" else Mode("py", "fast_compile")
    mode = mode.including(
        "local_check_parameter_to_ninf_switch", "local_mul_switch_sink", "local_div_switch_sink"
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

    def _compiled(self, order: int) -> Any:
        function, key = self._function, (self.name, order)
        if key not in function.compiled:
            outputs = [function.value, *((function.gradient or ()) if order else ())]
            inputs = [*function.graph.inputs, *function.graph.data]
            function.compiled[key] = compile_function(inputs, outputs, self.name)
        return function.compiled[key]

    def __call__(self, order: int, points: Array) -> list[Array]:
        compiled, variables = self._compiled(order), self._function.graph.inputs
        values, gradients = np.full(len(points), np.nan), np.full((len(points), self._dim), np.nan)
        for i, point in enumerate(points):
            # A failed factorisation or assertion leaves NaN, which marks the point as bad.
            with contextlib.suppress(ArithmeticError, ValueError, AssertionError):
                arguments = split(point, variables, self._examples, self._order)
                values[i], *parts = compiled(*arguments, *self._data)
                if order:
                    gradients[i] = np.concatenate([parts[k].ravel() for k in self._active])
        return [values, gradients][: order + 1]
