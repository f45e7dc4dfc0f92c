"""Backends that PyTensor compiles, and that take one point at a time.

Numba repays its compile on long scans. PyTensor's Python linker serves the rare graph whose shapes
depend on the point, so that points cannot share a batch.
"""

from __future__ import annotations

import functools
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

from .._core.problem.differences import products_from_gradient
from .._core.problem.progress import check_time
from .._core.problem.target import Array, Cost
from .._tape.perform import with_own_op
from .graphs import Differentiable, symbolic_work

# A position in PyTensor's sequence of rewrites, after all that merge sums.
LAST_REWRITE = 48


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
        warnings.filterwarnings("ignore", "Numba will use object mode|Loop fusion failed")
        function = pytensor.function(inputs, outputs, mode=mode, on_unused_input="ignore")
    function.trust_input = True
    return function


def split(
    flat: Array,
    variables: Sequence[Any],
    examples: Sequence[Array],
    order: Sequence[int],
    *,
    double: bool = False,
) -> list[Array]:
    """The arrays that ``flat`` holds in ``order``."""
    dtypes = [float if double and v.type.dtype == "float32" else v.type.dtype for v in variables]
    arrays = [np.zeros(np.shape(x), dtype) for x, dtype in zip(examples, dtypes, strict=False)]
    start = 0
    for k in order:
        arrays[k][...] = flat[start : start + arrays[k].size].reshape(arrays[k].shape)
        start += arrays[k].size
    return arrays


class PointwiseDerivatives:
    """Evaluates a scalar (order 0), its gradient (1) and, if ``exact``, its Hessian products (2).

    What is compiled outlives the data.
    """

    def __init__(
        self,
        name: str,
        function: Differentiable,
        data: Sequence[Any],
        examples: Sequence[Array],
        order: Sequence[int],
        n_active: int,
        cost: Cost,
        exact: bool,
    ) -> None:
        self.name, self.cost = name, cost
        self.n_orders = 1 if function.gradient is None else 3 if exact and function.product else 2
        self._function, self._data, self._examples = function, list(data), examples
        self._order, self._active = order, order[:n_active]
        self._dim = sum(np.size(examples[k]) for k in self._active)
        self._checked: set[int] = set()

    def _compiled(self, order: int) -> Any:
        function, key = self._function, (self.name, order)
        if key not in function.compiled:
            outputs = [function.value, *((function.gradient or ()) if order else ())]
            inputs = [*function.graph.inputs, *function.graph.data]
            if order == 2 and function.product:
                inputs, outputs[1:] = inputs + function.product[0], function.product[1]
            function.compiled[key] = compile_function(inputs, outputs, self.name)
        return function.compiled[key]

    def _at(self, order: int, point: Array, direction: Array | None) -> list[Array]:
        variables = self._function.graph.inputs
        arguments = [*split(point, variables, self._examples, self._order), *self._data]
        if direction is not None and self._function.product:
            arguments += split(direction, self._function.product[0], self._examples, self._active)
        with self._function.lock:
            return self._compiled(order)(*arguments)

    def _each(self, order: int, points: Array, directions: Array | None = None) -> list[Array]:
        """The value, and the derivative of this order. Each point has one direction, if any."""
        if order not in self._checked:
            # An error at the starting point, or in the compiler, is for the user to see.
            start = np.concatenate([np.ravel(self._examples[k]) for k in self._order])
            self._at(order, start, np.ones(self._dim) if order == 2 else None)
            self._checked.add(order)
        values, slopes = np.full(len(points), np.nan), np.full((len(points), self._dim), np.nan)
        for i, point in enumerate(points):
            check_time()
            try:
                outputs = self._at(order, point, None if directions is None else directions[i])
            except Exception:  # The NaN stays, and marks the point as bad.
                continue
            values[i] = outputs[0]
            if order:
                slopes[i] = np.concatenate([outputs[1 + k].ravel() for k in self._active])
        return [values, slopes]

    def _gradient(self, points: Array) -> tuple[Array, Array]:
        value, gradient = self._each(1, points)
        return value, gradient

    def __call__(self, order: int, points: Array, directions: Array | None = None) -> list[Array]:
        if directions is None:
            return self._each(order, points)[: order + 1]
        along = np.broadcast_to(directions, (len(points), *directions.shape[1:]))
        centres, flat = np.repeat(points, along.shape[1], axis=0), along.reshape(-1, self._dim)
        values, products = self._each(2, centres, flat)
        # PyTensor's second derivative can meet 0 * inf in the branch that a switch did not take.
        if (broken := np.isfinite(values) & np.isnan(products).any(axis=1)).any():
            differenced = products_from_gradient(
                self._gradient, centres[broken], flat[broken, None]
            )
            products[broken] = differenced[2][:, 0]
        return [*self._gradient(points), products.reshape(along.shape)]
