"""Forward-mode derivatives of lowered values. Of a gradient, they are exact Hessian products.

A second symbolic pass in PyTensor would take longer than most fits, and seconds for a Cholesky
factor. Elementwise derivatives still come from PyTensor's own rules.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pytensor.gradient import NullTypeGradError
from pytensor.graph.utils import MethodNotDefined

from .._core.problem.progress import check_time
from . import matrices
from .algebra import apply, cast
from .reductions import accumulate, total
from .values import STATIC, Builder, Value

Tangent = Value | None  # None is zero.
NO_DERIVATIVE = (NotImplementedError, MethodNotDefined, NullTypeGradError)
STEEP_AT_ZERO = frozenset(("Sqrt", "Pow"))
REARRANGEMENTS = frozenset(
    ("transpose", "view", "gather", "scatter", "group sums", "join", "write", "sparse dot")
)


class NoTangentError(Exception):
    """An Op has no forward derivative here, so the gradient must be differenced instead.

    Its argument names the Op.
    """


def zeros_like(builder: Builder, value: Value) -> Value:
    return builder.broadcast(builder.number(0.0, len(value.shape)), value.shape)


def push_forward(
    builder: Builder, outputs: Sequence[Value], seeds: dict[Value, Value]
) -> list[Value]:
    """The tangents of ``outputs``, given those of some inputs."""
    known: dict[Value, Any] = dict(seeds)
    pending = list(outputs)
    while pending:
        value = pending[-1]
        if value in known:
            pending.pop()
        elif value.level == STATIC or value.kind in "ib" or value.op in ("input", "finite"):
            known[value] = None
        elif missing := [arg for arg in value.args if arg not in known]:
            pending.extend(missing)
        else:
            check_time()
            tangents = [known[arg] for arg in value.args]
            result = _tangent(builder, value, tangents) if any(tangents) else None
            known[value] = None if isinstance(result, Value) and result.equals(0) else result
    return [known[value] or zeros_like(builder, value) for value in outputs]


def _sum(builder: Builder, parts: Sequence[Tangent]) -> Value:
    return functools.reduce(functools.partial(apply, builder, "Add"), filter(None, parts))


def _bilinear(builder: Builder, product: Callable[..., Value], value: Value, d: list[Any]) -> Value:
    x, y = value.args
    return _sum(builder, [d[0] and product(d[0], y), d[1] and product(x, d[1])])


def _tangent(builder: Builder, value: Value, d: list[Any]) -> Any:
    op, args, multiply = value.op, value.args, functools.partial(apply, builder, "Mul")
    if value.kind == "c":
        raise NoTangentError(op)
    if op == "member":
        return d[0][value.detail]
    if value.pushforward is not None:
        return value.pushforward(d)
    if op in ("broadcast", "reshape"):
        return getattr(builder, op)(d[0], value.shape)
    if op in REARRANGEMENTS or (op == "accumulate" and value.detail[0] is np.add):
        return _repeated(builder, value, d)
    if op == "accumulate":
        ratios = apply(builder, "TrueDiv", d[0], args[0])
        return multiply(value, accumulate(builder, np.add, ratios, value.detail[1]))
    if op in ("Add", "Sub", "Neg", "Switch"):
        return apply(builder, op, *_filled(builder, args, d))
    if op == "Mul":
        return _bilinear(builder, multiply, value, d)
    if op == "TrueDiv":
        pulled = d[1] and multiply(apply(builder, "Neg", value), d[1])
        return builder.broadcast(
            apply(builder, op, _sum(builder, [d[0], pulled]), args[1]), value.shape
        )
    if op == "matmul":
        return _bilinear(builder, functools.partial(matrices.matmul, builder), value, d)
    if op in ("reduce", "inner product"):
        return _reduction(builder, value, d)
    if op in matrices.FACTORISATIONS:
        return matrices.factorisation_tangent(builder, value, d[0])
    if op in builder.partials:
        partials = builder.partials[op]
        if op in STEEP_AT_ZERO:
            d = [t and _settled(builder, t) for t in d]
        parts = [t and multiply(partials(builder, k, args), t) for k, t in enumerate(d)]
        return builder.broadcast(_sum(builder, parts), value.shape)
    raise NoTangentError(op)


def _settled(builder: Builder, tangent: Value) -> Value:
    """The same sum, over whose terms no later factor will be spread.

    On the diagonal of a distance matrix they cancel, and the root's derivatives there are so large
    that spreading them would leave only rounding.
    """
    source = tangent.compact
    if len(source.terms or ()) < 2:
        return tangent
    settled = builder.emit("settled", lambda x: x, [source], source.shape, work=0)
    settled.is_elementwise, settled.pushforward = True, lambda d: d[0]
    return builder.broadcast(settled, tangent.shape)


def _filled(builder: Builder, args: Sequence[Value], d: list[Tangent]) -> list[Value]:
    """Tangents in place of the float arguments. Indices and conditions stay."""
    pairs = zip(args, d, strict=True)
    return [arg if arg.kind != "f" else t or zeros_like(builder, arg) for arg, t in pairs]


def _repeated(builder: Builder, value: Value, d: list[Tangent]) -> Value:
    args = _filled(builder, value.args, d)
    return builder.emit(
        value.op, value.function, args, value.shape, detail=value.detail, work=value.work
    )


def _reduction(builder: Builder, value: Value, d: list[Any]) -> Value:
    x = value.args[0]
    axes = tuple(axis for axis, length in enumerate(value.shape) if length != x.shape[axis])
    if value.op == "inner product":
        return total(
            builder, _bilinear(builder, functools.partial(apply, builder, "Mul"), value, d), axes
        )
    ufunc = value.detail[0]
    if ufunc is np.add:
        return total(builder, d[0], axes)
    if ufunc is np.multiply:
        return apply(
            builder, "Mul", value, total(builder, apply(builder, "TrueDiv", d[0], x), axes)
        )
    chosen = cast(builder, apply(builder, "EQ", x, value, kind="b", function=np.equal), "f")
    picked = total(builder, apply(builder, "Mul", chosen, d[0]), axes)
    return apply(builder, "TrueDiv", picked, total(builder, chosen, axes))
