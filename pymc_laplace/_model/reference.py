"""Evaluates a graph one node and one point at a time, with the Ops' own Python code.

It shares no rule with the tape, which makes it a check on the tape, and it compiles nothing, which
makes it quick enough for every fit. Like the tape, it works in double precision.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Constant
from pytensor.graph.op import HasInnerGraph, Op
from pytensor.graph.traversal import toposort
from pytensor.link.c.op import COp
from pytensor.scan.op import Scan
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.math import Sum
from pytensor.tensor.type import DenseTensorType

from .._core.problem.progress import OutOfTime, check_time
from .._tape.functions import LIBRARIES, declared_function
from .._tape.perform import with_own_op

Step = Callable[..., Sequence[Any]]

# Scalar Ops that PyTensor's Python code would run in a loop over the elements.
WHOLE_ARRAYS: dict[str, Callable[..., Any]] = {
    "Add": lambda *terms: functools.reduce(np.add, terms),
    "Mul": lambda *factors: functools.reduce(np.multiply, factors),
    "Cast": np.asarray,
    "Identity": np.asarray,
    "Second": lambda like, x: np.full(np.broadcast(like, x).shape, x),
    "Reciprocal": lambda x: 1 / x,
    "Softplus": lambda x: np.logaddexp(0, x),
    "Log1mexp": lambda x: np.where(x > -1, np.log(-np.expm1(x)), np.log1p(-np.exp(x))),
    "Clip": lambda x, low, high: np.where(x < low, low, np.minimum(x, high)),
}


def _elementwise(node: Any) -> Step | None:
    op = node.op.scalar_op
    if not type(op).__module__.startswith(LIBRARIES) or len(node.outputs) > 1:
        return None
    function = WHOLE_ARRAYS.get(type(op).__name__) or declared_function(op)
    if function is None:
        return None
    dtype = np.dtype(node.outputs[0].type.dtype)
    if dtype.kind != "f":
        return lambda *arrays: [np.asarray(function(*arrays)).astype(dtype, copy=False)]
    if all(x.type.dtype == "float64" for x in node.inputs):
        return lambda *arrays: [np.asarray(function(*arrays), float)]
    return lambda *arrays: [np.asarray(function(*[np.asarray(x, float) for x in arrays]), float)]


def _parameter_check(value: Any, *conditions: Any) -> list[Any]:
    """As in every function that PyMC compiles."""
    return [value if all(map(np.all, conditions)) else np.full(np.shape(value), -np.inf)]


def _if_else(condition: Any, *branches: Any) -> Sequence[Any]:
    if isinstance(condition, Exception):
        raise condition
    return branches[: len(branches) // 2] if condition else branches[len(branches) // 2 :]


def _scan(op: Any) -> Step | None:
    """A loop as users write it. A gradient's, or one with rewritten storage, is left to Scan."""
    info = op.info
    if info.n_mit_mot or info.n_untraced_sit_sot or info.as_while:
        return None
    body = Interpreter(op.inner_inputs, op.inner_outputs)
    taps = [*info.mit_sot_in_slices, *info.sit_sot_in_slices]

    def run(n_steps: Any, *arrays: Any) -> list[Any]:
        sequences, arrays = arrays[: info.n_seqs], arrays[info.n_seqs :]
        states = [np.array(x, float if x.dtype.kind == "f" else None) for x in arrays[: len(taps)]]
        constants, collected = arrays[len(taps) + info.n_nit_sot :], []
        reads = [(x, tap - min(some)) for x, some in zip(states, taps, strict=True) for tap in some]
        for t in range(n_steps):
            past = [state[t + offset, ...] for state, offset in reads]
            results = body([*(x[t, ...] for x in sequences), *past, *constants])
            for state, some, result in zip(states, taps, results, strict=False):
                state[t - min(some)] = result
            collected.append(results[len(taps) :])
        return states + [np.array([x[k] for x in collected]) for k in range(info.n_nit_sot)]

    return run


def _performed(node: Any) -> Step:
    op = (node := with_own_op(node)).op
    if isinstance(op, HasInnerGraph) or type(op).make_thunk not in (Op.make_thunk, COp.make_thunk):
        return functools.partial(_by_thunk, node)
    op.prepare_node(node, None, None, "py")
    # PyTensor's own Ops take any float, and a user's may need a fresh array of its declared type.
    is_own = type(op).__module__.startswith(LIBRARIES) and not hasattr(op, "itypes")
    dtypes = {k: x.dtype for k, x in enumerate(node.inputs) if isinstance(x.type, DenseTensorType)}

    def run(*inputs: Any) -> list[Any]:
        arguments: list[Any] = list(inputs)
        storage: list[list[Any]] = [[None] for _ in node.outputs]
        for k, dtype in () if is_own else dtypes.items():
            arguments[k] = np.array(arguments[k], dtype)
        for written in getattr(op, "destroy_map", {}).values():
            arguments[written[0]] = arguments[written[0]].copy()
        op.perform(node, arguments, storage)
        return [cell[0] for cell in storage]

    return run


def _by_thunk(node: Any, *inputs: Any) -> list[Any]:
    storage = {
        x: [x.type.filter(value, allow_downcast=True)]
        for x, value in zip(node.inputs, inputs, strict=True)
    }
    storage |= {output: [None] for output in node.outputs}
    node.op.make_thunk(node, storage, {x: [True] for x in storage}, [], impl="py")()
    return [storage[output][0] for output in node.outputs]


def _step(node: Any) -> Step:
    check_time()
    op, step = node.op, None
    if isinstance(op, Elemwise):
        step = _elementwise(node)
    elif isinstance(op, Sum) and node.out.dtype == "float32":  # Its own code would round to that.
        return lambda x: [np.asarray(np.sum(x, op.axis, float))]
    elif getattr(op, "can_be_replaced_by_ninf", False):
        step = _parameter_check
    elif isinstance(op, OpFromGraph):
        body = Interpreter(op.inner_inputs, op.inner_outputs)
        return lambda *inputs: body(inputs)
    elif isinstance(op, Blockwise) and not op.batch_ndim(node):
        step = _step(op.core_op.make_node(*node.inputs))
    elif isinstance(op, Scan):
        step = _scan(op)
    elif type(op).__name__.endswith("IfElse") and type(op).__module__.startswith(LIBRARIES):
        step = _if_else
    if step is None:
        return _performed(node)
    return step if step in (_if_else, _parameter_check) else functools.partial(_or_own, step, node)


def _or_own(shortcut: Step, node: Any, *inputs: Any) -> Sequence[Any]:
    """Only an Op's own code can say that it fails."""
    try:
        return shortcut(*inputs)
    except (OutOfTime, MemoryError):
        raise
    except Exception:
        return _performed(node)(*inputs)


class Interpreter:
    """Build and run it under ``symbolic_work``, since an Op may compile a graph of its own."""

    def __init__(self, inputs: Sequence[Any], outputs: Sequence[Any]) -> None:
        self._inputs, self.outputs = list(inputs), list(outputs)
        self.nodes = list(toposort(outputs, blockers=inputs))
        self._steps = [(_step(node), node.inputs, node.outputs) for node in self.nodes]
        leaves = {x for node in self.nodes for x in node.inputs}.union(outputs).difference(inputs)
        self._constants = {
            x: x.data if isinstance(x, Constant) else x.get_value()
            for x in leaves
            if x.owner is None
        }

    def trace(
        self, arguments: Sequence[Any], rounding: Callable[[Any], Any] | None = None
    ) -> dict[Any, Any]:
        """Every variable's value, or the error that stands in its way. A branch that is not taken
        may hold one, and do no harm. ``rounding`` is applied to each result on the way."""
        known = self._constants | dict(zip(self._inputs, arguments, strict=True))
        has_failed = False
        for step, inputs, outputs in self._steps:
            check_time()
            values = [known[x] for x in inputs]
            try:
                if has_failed and step is not _if_else:
                    _raise_first(values)
                results = map(rounding, step(*values)) if rounding else step(*values)
                known.update(zip(outputs, results, strict=True))
            except (OutOfTime, MemoryError):
                raise
            except Exception as error:
                has_failed = True
                known.update(dict.fromkeys(outputs, error.with_traceback(None)))
        return known

    def __call__(self, arguments: Sequence[Any]) -> list[Any]:
        known = self.trace(arguments)
        results = [known[output] for output in self.outputs]
        _raise_first(results)
        return results


def _raise_first(values: Sequence[Any]) -> None:
    for value in values:
        if isinstance(value, Exception):
            raise value
