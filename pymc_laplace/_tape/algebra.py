"""Elementwise arithmetic, simplified as it is built.

The main saving is on Hessian products, which are linear in the direction. A chain of scalings of
one direction-dependent array is collected into a single coefficient that depends on the point
alone, so a linear predictor's Hessian costs ``Xᵀ (w * (X V))`` however long the likelihood is.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .functions import ABSORBING, COSTS, FUNCTIONS
from .values import DTYPES, INNER, OUTER, STATIC, BadMemberError, Builder, Shape, Value

LOOP_RESTART_NANOSECONDS = 6  # Each time that NumPy begins its innermost loop again.

Terms = dict[Value | None, Value]

MOST_TERMS = 6
SHORT_AXIS = 8
RANGES = {"Exp": (0, np.inf), "Sigmoid": (0, 1), "Softplus": (0, np.inf), "Sqr": (0, np.inf)}
LINEAR = frozenset(("Add", "Sub", "Neg", "Mul", "TrueDiv", "Switch"))


def common_shape(values: Sequence[Value]) -> Shape:
    shape = values[0].shape
    for value in values:
        if value.shape != shape:
            pairs = list(zip(shape, value.shape, strict=True))
            if any(a != b and a != 1 and b != 1 for a, b in pairs):
                raise ValueError(f"arrays of shapes {shape} and {value.shape} do not broadcast")
            shape = tuple([b if a == 1 else a for a, b in pairs])
    return shape


def cast(builder: Builder, value: Value, kind: str) -> Value:
    if value.kind == kind:
        return value
    source, dtype = value.compact, DTYPES[kind]
    result = builder.emit(
        "cast", lambda x: x.astype(dtype), [source], source.shape, kind, detail=kind
    )
    result.is_elementwise = True
    return builder.broadcast(result, value.shape)


def apply(
    builder: Builder,
    op: str,
    *args: Value,
    kind: str = "f",
    function: Callable[..., Any] | None = None,
) -> Value:
    """The elementwise Op named ``op`` on arguments with equally many axes."""
    shape = common_shape(args)
    compact = [arg.compact for arg in args]
    result = _shortcut(builder, op, compact, kind)
    if result is None and kind == "f" and op in LINEAR:
        result = _collected(builder, op, compact)
    if result is None:
        result = _emit(builder, op, compact, kind, function)
    return builder.broadcast(result, shape)


def guarded(builder: Builder, valid: Value, value: Value, failure: float = np.nan) -> Value:
    """``value`` at points where the scalar ``valid`` holds, and ``failure`` at the others."""
    if valid.equals(True):
        return value
    ndim = len(value.shape)
    if value.kind == "f":
        condition = builder.reshape(valid, (1,) * ndim)
        return apply(builder, "Switch", condition, value, builder.number(failure, ndim))

    def required(x: np.ndarray, holds: np.ndarray) -> np.ndarray:
        if not holds.all():
            raise BadMemberError
        return x

    return builder.emit("required", required, [value, valid], value.shape, value.kind, work=0)


def _emit(
    builder: Builder,
    op: str,
    args: Sequence[Value],
    kind: str = "f",
    function: Callable[..., Any] | None = None,
) -> Value:
    if builder.careful and kind == "f" and op in ABSORBING:
        function = ABSORBING[op]
    function = function or FUNCTIONS[op]
    shape = common_shape(args)
    if op in ("Add", "Mul") and args[0].index > args[1].index:
        args = args[::-1]
    innermost = next((length for length in reversed(shape) if length > 1), 1)
    if len(shape) > 1 and 1 < shape[-1] <= SHORT_AXIS < shape[-2] and len(args) > 1:
        function, innermost = _long_axis_innermost(function), shape[-2]
    value = builder.emit(op, function, args, shape, kind)
    # Operands that broadcast unalike make NumPy restart its inner loop on every row.
    restarts = (
        len({(x.shape, x.level) for x in args if x.level or x.size > 1}) > 1 and innermost > 1
    )
    value.work = value.width * (
        COSTS.get(op, 20.0) + restarts * LOOP_RESTART_NANOSECONDS / innermost
    )
    value.is_elementwise = True
    return value


def _long_axis_innermost(function: Callable[..., Any]) -> Callable[..., Any]:
    """NumPy is slow when its inner loop is short, as it is over a mixture's components."""
    if not isinstance(function, np.ufunc):
        return function
    return lambda *args: function(*[x.swapaxes(-1, -2) for x in args], order="C").swapaxes(-1, -2)


def _shortcut(builder: Builder, op: str, args: Sequence[Value], kind: str) -> Value | None:
    """The result, where an identity gives it more cheaply."""
    x, y, ndim = args[0], args[-1], len(args[0].shape)
    if op == "Mul" and kind == "f":
        for factor, other in ((x, y), (y, x)):
            if factor.equals(1):
                return other
            if factor.equals(-1):
                return apply(builder, "Neg", other)
            if factor.equals(0) and other.level == INNER:
                return factor
    elif op in ("Add", "Sub") and kind == "f":
        if y.equals(0):
            return x
        if x.equals(0):
            return y if op == "Add" else apply(builder, "Neg", y)
        if x.level == y.level == OUTER:
            return _one_sigmoid(builder, _scaled(x), _scaled(y, 1.0 if op == "Add" else -1.0))
    elif op == "TrueDiv" and (y.equals(1) or (x.equals(0) and y.level != STATIC and y.defined)):
        return x
    elif (op, x.op) in (("Neg", "Neg"), ("Log", "Exp")):
        return x.args[0]
    elif op == "Pow" and kind == "f":
        for exponent, name in ((2, "Sqr"), (0.5, "Sqrt"), (-1, "Reciprocal")):
            if y.equals(exponent):
                return apply(builder, name, x)
        if y.equals(1) or y.equals(0):
            return x if y.equals(1) else builder.number(1.0, ndim)
    elif op in ("AND", "OR") and kind == "b":
        for known, other in ((x, y), (y, x)):
            if known.equals(True) or known.equals(False):
                return other if known.equals(op == "AND") else known
    elif op in ("GE", "LE", "LT", "GT") and x.op in RANGES and x.defined:
        if y.equals(RANGES[x.op][op in ("LE", "GT")]):
            return builder.number(op in ("GE", "LE"), ndim)
    elif op == "Switch":
        return _simpler_switch(builder, *args)
    return None


def _simpler_switch(builder: Builder, condition: Value, yes: Value, no: Value) -> Value | None:
    if condition.equals(True) or yes is no:
        return yes
    if condition.equals(False):
        return no
    if condition.level != STATIC or yes.kind != "f" or INNER in (yes.level, no.level):
        return None
    # A binary likelihood picks one function of plus or minus its predictor: evaluate it once.
    if yes.op == no.op and yes.op in ("Neg", "Softplus", "Sigmoid", "Log", "Exp"):
        return apply(builder, yes.op, apply(builder, "Switch", condition, *yes.args, *no.args))
    for negated, plain, sign in ((yes, no, -1.0), (no, yes, 1.0)):
        if negated.op == "Neg" and negated.args[0] is plain:
            signs = builder.constant(np.where(condition.static, sign, -sign))
            return apply(builder, "Mul", signs, plain)
    return None


def _scaled(value: Value, sign: float = 1.0) -> tuple[float, list[Value], Value]:
    """The value as a sign, factors that the data fix, and what they multiply."""
    factors: list[Value] = []
    while value.op == "Neg" or (value.op == "Mul" and STATIC in (x.level for x in value.args)):
        *fixed, rest = sorted(value.args, key=lambda x: x.level)
        sign, factors, value = sign if fixed else -sign, factors + fixed, rest
    return sign, factors, value


def _one_sigmoid(builder: Builder, *parts: tuple[float, list[Value], Value]) -> Value | None:
    """A binary likelihood's slope is ``a sigmoid(x) + b sigmoid(-x)``, where each row has a zero
    in a or in b: evaluate it once."""
    if any(root.op != "Sigmoid" for _, _, root in parts):
        return None
    x, y = (root.args[0] for _, _, root in parts)
    if not any(one.op == "Neg" and one.args[0] is other for one, other in ((x, y), (y, x))):
        return None
    ones = np.ones((1,) * len(x.shape))
    a, b = (math.prod((f.static for f in fixed), start=sign * ones) for sign, fixed, _ in parts)
    if np.logical_and(a, b).any():
        return None
    signed = apply(builder, "Switch", builder.constant(a != 0), x, y)
    return apply(builder, "Mul", builder.constant(a + b), apply(builder, "Sigmoid", signed))


def _terms(builder: Builder, value: Value) -> Terms:
    if value.level != INNER:
        return {} if value.equals(0) else {None: value}
    return value.terms or {value: builder.number(1.0, len(value.shape))}


def _collected(builder: Builder, op: str, args: Sequence[Value]) -> Value | None:
    """An Op that is affine in its inner-level arguments, as a sum of coefficient * root."""
    inner = [arg.level == INNER for arg in args]
    if not any(inner):
        return None
    if op == "Neg":
        terms = {root: apply(builder, op, c) for root, c in _terms(builder, args[0]).items()}
    elif op in ("Mul", "TrueDiv"):
        if inner[1] and (inner[0] or op == "TrueDiv"):
            return None
        varying, factor = args if inner[0] else args[::-1]
        terms = {r: apply(builder, op, c, factor) for r, c in _terms(builder, varying).items()}
    else:
        if op == "Switch" and (inner[0] or not builder.masks_fold):
            return None
        left, right = _terms(builder, args[-2]), _terms(builder, args[-1])
        zero = builder.number(0.0, len(args[0].shape))
        terms = {
            root: apply(builder, op, *args[:-2], left.get(root, zero), right.get(root, zero))
            for root in left | right
        }
        plain_sum = len(terms) == len(left) + len(right) and all(
            coefficient.equals(1) for coefficient in terms.values()
        )
        if plain_sum or len(terms) > MOST_TERMS:
            return None
    return _total(builder, {root: c.compact for root, c in terms.items()}, len(args[0].shape))


def _total(builder: Builder, terms: Terms, ndim: int) -> Value:
    terms = {root: c for root, c in terms.items() if not c.equals(0)}
    parts = [
        c if root is None else root if c.equals(1) else _emit(builder, "Mul", [c, root])
        for root, c in terms.items()
    ]
    if not parts:
        return builder.number(0.0, ndim)
    parts.sort(key=lambda part: part.width)
    total = parts[0]
    for part in parts[1:]:
        total = _emit(builder, "Add", [total, part])
    if total.level == INNER and total not in terms:
        total.terms = terms
    return total
