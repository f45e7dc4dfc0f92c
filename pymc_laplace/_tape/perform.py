"""The rule of last resort: an Op's own Python implementation, one batch member at a time."""

from __future__ import annotations

import copy
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, Constant
from pytensor.graph.op import HasInnerGraph
from pytensor.scalar.basic import ScalarType
from pytensor.tensor.type import DenseTensorType

from .._core.budget import PERFORM_ELEMENT_NANOSECONDS, PERFORM_NANOSECONDS
from .program import probed
from .tangents import NO_DERIVATIVE, NoTangentError, zeros_like
from .values import DTYPES, STATIC, Builder, DynamicShapeError, Lower, Value, batch_shape, kind_of


def _is_array(variable: Any) -> bool:
    return isinstance(variable.type, DenseTensorType | ScalarType)


def with_own_op(node: Any) -> Any:
    """An Op with an inner graph keeps what it compiles, and the user's model holds the same Op."""
    return Apply(copy.copy(node.op.clone()), node.inputs, [x.type() for x in node.outputs])


def _pushed_forward(
    builder: Builder, node: Any, values: list[Value], tangents: list[Value | None], lower: Lower
) -> list[Value]:
    """The Op's own gradient is linear in the cotangent, and its transpose gives the tangents.

    ``values`` holds the node's inputs, then its outputs.
    """
    moving = {k: tangent for k, tangent in enumerate(tangents) if tangent}
    if any(value.kind in "oc" for value in (*values[len(tangents) :], *moving.values())):
        raise NoTangentError(str(node.op))
    inputs = [x if isinstance(x, Constant) else x.type() for x in node.inputs]
    outputs = Apply(node.op, inputs, [x.type() for x in node.outputs]).outputs
    known = dict(zip([*inputs, *outputs], values, strict=True))
    cotangents = {output: output.type() for output in outputs if known[output].kind == "f"}
    changes = [inputs[k].type() for k in moving]
    try:
        wrt = [inputs[k] for k in moving]
        pulled = pt.grad(None, wrt, known_grads=cotangents, disconnected_inputs="ignore")
        pairing = pt.add(*((x * change).sum() for x, change in zip(pulled, changes, strict=True)))
        pushed = pt.grad(pairing, list(cotangents.values()), disconnected_inputs="ignore")
    except NO_DERIVATIVE as error:
        raise NoTangentError(str(node.op)) from error
    known.update(zip(changes, moving.values(), strict=True))
    known.update((cotangent, known[output]) for output, cotangent in cotangents.items())
    results = dict(zip(cotangents, lower(builder, pushed, known), strict=True))
    return [results.get(output) or zeros_like(builder, known[output]) for output in outputs]


def lower_by_perform(builder: Builder, node: Any, inputs: list[Value], lower: Lower) -> list[Value]:
    """Works for any Op. An error at the example point is raised; at another point it gives NaN."""
    if isinstance(node.op, HasInnerGraph):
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
        (np.shape(example), kind_of(variable.type.dtype)) if _is_array(variable) else ((), "o")
        for example, variable in zip(examples, node.outputs, strict=True)
    ]

    def run(*arrays: Any) -> list[np.ndarray]:
        batch = batch_shape([x for x, v in zip(arrays, inputs, strict=True) if v.level != STATIC])
        results = [
            np.full(batch + shape, np.nan if kind == "f" else 0, DTYPES.get(kind, object))
            for shape, kind in layout
        ]
        for member in np.ndindex(batch):
            try:
                outputs = call(cores_of(arrays, member))
            except Exception:  # The NaN stays, and the checks count the points that have one.
                continue
            for result, output, (shape, kind) in zip(results, outputs, layout, strict=True):
                if kind != "o" and np.shape(output) != shape:
                    raise DynamicShapeError
                result[member] = output
        return results

    packed = builder.emit("perform", run, inputs, (), "o", detail=object())
    packed.work = PERFORM_NANOSECONDS + PERFORM_ELEMENT_NANOSECONDS * sum(
        value.width for value in inputs
    )
    members = builder.unpack(packed, layout)
    packed.pushforward = lambda d: _pushed_forward(builder, node, [*inputs, *members], d, lower)
    return members
