"""The rule of last resort: an Op's own Python implementation, one batch member at a time."""

from __future__ import annotations

from typing import Any

import numpy as np
from pytensor.scalar.basic import ScalarType
from pytensor.tensor.type import TensorType

from .program import Program
from .values import DTYPES, INNER, STATIC, Builder, DynamicShapeError, Value, batch_shape, kind_of


def _probed(builder: Builder, values: list[Value]) -> list[Any]:
    """The values at the builder's example point."""
    program = Program(list(builder.probes), values)
    outer, inner = (
        [probe for value, probe in builder.probes.items() if (value.level == INNER) == is_inner]
        for is_inner in (False, True)
    )
    return program.finish(program.start(outer), inner)


def _is_array(variable: Any) -> bool:
    return isinstance(variable.type, TensorType | ScalarType)


def lower_by_perform(builder: Builder, node: Any, inputs: list[Value]) -> list[Value]:
    """Works for any Op. An error at the example point is raised; at another point it gives NaN."""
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
    examples = call(cores_of(_probed(builder, inputs), (0, 0)))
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
            for result, output in zip(results, outputs, strict=True):
                result[member] = output
        return results

    packed = builder.emit("perform", run, inputs, (), "o", detail=object())
    packed.work = 20_000 + 10 * sum(value.width for value in inputs)
    return builder.unpack(packed, layout)
