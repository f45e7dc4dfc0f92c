"""Where PyTensor means something other than NumPy would on the tape's own arrays."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from pytensor.graph.basic import Apply
from pytensor.graph.traversal import ancestors
from pytensor.tensor.basic import Alloc
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import CAReduce, Elemwise

from .values import Builder, Shape, Value

NARROW_INTEGERS = frozenset(("int8", "int16", "int32", "uint8", "uint16", "uint32"))
# The Ops whose result may not fit its type.
MAY_OVERFLOW = frozenset((
    "Add", "Sub", "Mul", "Neg", "Abs", "Sqr", "Pow", "IntDiv", "Invert", "Cast", "Dot", "Sum",
    "Prod", "CumOp", "IncSubtensor", "AdvancedIncSubtensor", "AdvancedIncSubtensor1",
))  # fmt: skip


def op_name(op: Any) -> str:
    """Of the Op that does a node's or an Op's work, past those that repeat it over an array."""
    op = op.op if isinstance(op, Apply) else op
    op = getattr(op, "core_op", op)
    op = op if isinstance(op, CAReduce) else getattr(op, "scalar_op", op)
    name = type(op).__name__
    return str(op) if name == "FromFunctionOp" else name


def wrapped(builder: Builder, node: Any, value: Value, dtype: str) -> Value:
    """The tape's integers have 64 bits, and a narrower type wraps round sooner."""
    if dtype not in NARROW_INTEGERS or op_name(node.op) not in MAY_OVERFLOW:
        return value

    def wrap(x: np.ndarray) -> np.ndarray:
        return x.astype(dtype).astype(np.int64)

    source = value.compact
    result = builder.emit("wrap", wrap, [source], source.shape, "i", detail=dtype)
    result.is_elementwise = True
    return builder.broadcast(result, value.shape)


def refuse_stretching(node: Any, inputs: Sequence[Value], result: Shape) -> None:
    """PyTensor broadcasts an axis only if its type says that it has length one."""
    op = node.op
    if isinstance(op, Alloc):
        inputs = inputs[:1]
    elif isinstance(op, Blockwise):
        result = result[: op.batch_ndim(node)]
    elif not isinstance(op, Elemwise):
        return
    for variable, value in zip(node.inputs, inputs, strict=False):
        declared = variable.type.shape
        if value.shape == result or 1 not in value.shape or len(declared) != len(value.shape):
            continue
        wanted = result[len(result) - len(declared) :] if isinstance(op, Alloc) else result
        if any(
            n == 1 != m and k != 1 for n, m, k in zip(value.shape, wanted, declared, strict=False)
        ):
            raise ValueError(
                f"An array of shape {value.shape}{_origin(variable)} meets one of shape {result}, "
                "and PyTensor does not broadcast an axis whose length may change. After "
                "`pm.set_data`, give all the data the same number of rows. If it is meant to "
                "broadcast, say so with `pt.specify_broadcastable`."
            )


def _origin(variable: Any) -> str:
    names = [
        x.name for x in ancestors([variable]) if x.name and None in getattr(x.type, "shape", ())
    ]
    return f", computed from {', '.join(dict.fromkeys(names))}," if names else ""


def refuse_wrong_shape(node: Any, value: Value, lengths: Sequence[Value]) -> None:
    """The promise of a ``SpecifyShape``, in which an axis of any length has None."""
    required = tuple(None if x.kind == "o" else int(x.static) for x in lengths)
    if any(m not in (None, n) for n, m in zip(value.shape, required, strict=False)):
        raise ValueError(
            f"An array{_origin(node.inputs[0])} has shape {value.shape}, but the model "
            f"specifies {required}."
        )
