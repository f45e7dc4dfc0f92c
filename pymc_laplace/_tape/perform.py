"""The rule of last resort: an Op's own Python implementation, one batch member at a time."""

from __future__ import annotations

import copy
import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.op import HasInnerGraph
from pytensor.scalar.basic import ScalarType
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.type import DenseTensorType

from .._core.problem.progress import check_time
from .meaning import op_name
from .pricing import is_black_box, price
from .program import probed
from .repeats import digest, once
from .tangents import NoTangentError
from .values import DTYPES, STATIC, Builder, DynamicShapeError, Lower, Value, batch_shape, kind_of


def _is_array(variable: Any) -> bool:
    return isinstance(variable.type, DenseTensorType | ScalarType)


def with_own_op(node: Any) -> Any:
    """An Op with an inner graph compiles that in place, and the user's model holds the same Op."""
    op = node.op
    if not isinstance(core := getattr(op, "core_op", op), HasInnerGraph):
        return node
    if core is op:
        op = copy.copy(op.clone())
    else:
        op = Blockwise(copy.copy(core.clone()), op.signature, op.name, op.gufunc_spec)
    return Apply(op, node.inputs, [x.type() for x in node.outputs])


class _Tangents:
    """Those of an Op's outputs, each built if it is asked for.

    The Op's own gradient is linear in the cotangent, and its transpose gives the tangent. Each
    output is asked alone. An Op that also returns its gradient has no derivative for that output,
    and may say so by any error, or by ignoring the cotangent.
    """

    def __init__(
        self, builder: Builder, node: Any, values: list[Value], d: list[Value | None], lower: Lower
    ) -> None:
        """``values`` holds the node's inputs, then its outputs."""
        self._builder, self._lower, self._name = builder, lower, op_name(node.op)
        if any(x.kind in "oc" for x in (*values[len(d) :], *filter(None, d))):
            raise NoTangentError(self._name)
        inputs = [x if isinstance(x, Constant) else x.type() for x in node.inputs]
        self._outputs = Apply(node.op, inputs, [x.type() for x in node.outputs]).outputs
        self._known = dict(zip([*inputs, *self._outputs], values, strict=True))
        moving = {x: tangent for x, tangent in zip(inputs, d, strict=True) if tangent}
        self._changes = {x: x.type() for x in moving}
        self._known.update((self._changes[x], tangent) for x, tangent in moving.items())

    def __getitem__(self, k: int) -> Value:
        output, changes = self._outputs[k], self._changes
        cotangent = output.type()
        try:
            pulled = pt.grad(
                None, list(changes), known_grads={output: cotangent}, disconnected_inputs="ignore"
            )
            pairs = zip(pulled, changes.values(), strict=True)
            pushed = pt.grad(pt.add(*((x * change).sum() for x, change in pairs)), cotangent)
        except Exception as error:
            raise NoTangentError(self._name) from error
        self._known[cotangent] = self._known[output]
        return self._lower(self._builder, [pushed], self._known)[0]


def _without_repeats(
    node: Any, inputs: list[Value], call: Callable[[list[Any]], list[Any]]
) -> Callable[[list[Any]], list[Any]]:
    if not (is_black_box(node.op) and all(map(_is_array, node.inputs + node.outputs))):
        return call
    moving = [k for k, value in enumerate(inputs) if value.level != STATIC]
    fixed = digest([value.static for value in inputs if value.level == STATIC])
    name = (node.op, *(x.type for x in node.outputs), fixed, *moving)
    return lambda cores: once(
        (*name, digest([cores[k] for k in moving])), functools.partial(call, cores)
    )


def lower_by_perform(builder: Builder, node: Any, inputs: list[Value], lower: Lower) -> list[Value]:
    """Works for any Op. An error at the example point is raised; at another point it gives NaN."""
    node = with_own_op(node)
    storage: dict[Any, list[Any]] = {variable: [None] for variable in node.inputs + node.outputs}
    computed = {variable: [True] for variable in storage}
    thunk = node.op.make_thunk(node, storage, computed, node.outputs, impl="py")

    def call(cores: list[Any]) -> list[Any]:
        for variable, core in zip(node.inputs, cores, strict=True):
            if _is_array(variable):
                core = np.array(core, variable.type.dtype)
            storage[variable][0] = core[()] if isinstance(variable.type, ScalarType) else core
        for variable in node.outputs:
            storage[variable][0] = None
        thunk()
        return [storage[variable][0] for variable in node.outputs]

    def cores_of(arrays: Any, member: tuple[int, ...]) -> list[Any]:
        return [
            x
            if value.level == STATIC and value.kind == "o"
            else x[member[0] % len(x), member[1] % x.shape[1]]
            for x, value in zip(arrays, inputs, strict=True)
        ]

    if all(value.level == STATIC for value in inputs):
        return [builder.constant(result) for result in call([value.static for value in inputs])]
    if type(node.op).__name__ in ("Nonzero", "ARange", "Unique"):
        raise DynamicShapeError
    examples = call(cores_of(probed(builder, inputs), (0, 0)))
    layout = [
        (np.shape(result), kind_of(variable.type.dtype)) if _is_array(variable) else ((), "o")
        for result, variable in zip(examples, node.outputs, strict=True)
    ]

    call_once = _without_repeats(node, inputs, call)

    def run(*arrays: Any) -> list[np.ndarray]:
        batch = batch_shape([x for x, v in zip(arrays, inputs, strict=True) if v.level != STATIC])
        results = [
            np.full(batch + shape, np.nan if kind == "f" else 0, DTYPES.get(kind, object))
            for shape, kind in layout
        ]
        for member in np.ndindex(batch):
            check_time()
            try:
                outputs = call_once(cores_of(arrays, member))
            except Exception:  # The NaN stays, and the checks count the points that have one.
                continue
            for result, output, (shape, kind) in zip(results, outputs, layout, strict=True):
                if kind != "o" and np.shape(output) != shape:
                    raise DynamicShapeError(op_name(node.op))
                result[member] = output
        return results

    packed = builder.emit("perform", run, inputs, (), "o", detail=object())
    shapes = [*(value.shape for value in inputs), *(shape for shape, _ in layout)]
    packed.work = price(node.op, shapes)
    packed.slow_ops = frozenset([op_name(node.op)])
    members = builder.unpack(packed, layout)
    packed.pushforward = lambda d: _Tangents(builder, node, [*inputs, *members], d, lower)
    return members
