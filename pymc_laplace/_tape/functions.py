"""Array versions of PyTensor's scalar Ops, where NumPy's or SciPy's own is missing or slow."""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy
from scipy import special

Array = np.ndarray
# Ops are known by name, and a user's Op of the same name may mean something else.
LIBRARIES = ("pytensor.", "pymc.")
LONG_CONDITION = 4096  # The processor learns a shorter one by heart.


def sigmoid(x: Array) -> Array:
    result = np.negative(x)
    np.exp(result, out=result)
    result += 1
    return np.reciprocal(result, out=result)


def softplus_tail(x: Array) -> Array:
    """``softplus(-|x|)``."""
    result = np.abs(x)
    np.negative(result, out=result)
    np.exp(result, out=result)
    return np.log1p(result, out=result)


def softplus_from_tail(x: Array, tail: Array) -> Array:
    result = x + tail
    return np.maximum(result, tail, out=result)


def softplus(x: Array) -> Array:
    return softplus_from_tail(x, softplus_tail(x))


def switch(condition: Array, yes: Array, no: Array) -> Array:
    """``np.where``. Most conditions check a parameter and hold everywhere. One that changes at
    random defeats the processor's guesses, so floats are then picked by their bits."""
    count = np.count_nonzero(condition)
    if count in (0, condition.size):
        taken = yes if count else no
        if taken.shape == np.broadcast(condition, yes, no).shape and yes.dtype == no.dtype:
            return taken
    elif condition.size >= LONG_CONDITION and yes.dtype == no.dtype == np.float64:
        bits = no.view(np.int64)
        result = (yes.view(np.int64) ^ bits) * condition
        result ^= bits
        return result.view(np.float64)
    return np.where(condition, yes, no)


def log1mexp(x: Array) -> Array:
    return switch(x < -np.log(2), np.log1p(-np.exp(x)), np.log(-np.expm1(x)))


def trigamma(x: Array) -> Array:
    """Ten steps of the recurrence, then the asymptotic series (DLMF 5.15.5 and 5.15.8)."""
    if x.size < 100 or not (x > 0).all():
        return special.polygamma(1, x)
    inverse = 1 / (x + 10)
    square, series = inverse**2, np.full_like(x, 7 / 6)
    for bernoulli in (-691 / 2730, 5 / 66, -1 / 30, 1 / 42, -1 / 30, 1 / 6, 1):
        series *= square
        series += bernoulli
    total = series * inverse + square / 2
    for shift in range(10):
        total += 1 / np.square(x + shift)
    return total


def absorbing_multiply(x: Array, y: Array) -> Array:
    product = x * y
    return np.where((x == 0) | (y == 0), 0.0, product) if np.isnan(product.sum()) else product


def absorbing_divide(x: Array, y: Array) -> Array:
    ratio = x / y
    return np.where(x == 0, 0.0, ratio) if np.isnan(ratio.sum()) else ratio


FUNCTIONS: dict[str, Callable[..., Array]] = {
    "Add": np.add,
    "Sub": np.subtract,
    "Mul": np.multiply,
    "TrueDiv": np.divide,
    "Neg": np.negative,
    "Sqr": np.square,
    "Sqrt": np.sqrt,
    "Switch": switch,
    "AND": np.bitwise_and,
    "OR": np.bitwise_or,
    "Maximum": np.maximum,
    "Minimum": np.minimum,
    "Exp": np.exp,
    "Log": np.log,
    "Sigmoid": sigmoid,
    "Softplus": softplus,
    "Log1mexp": log1mexp,
    "TriGamma": trigamma,
    "PolyGamma": lambda n, x: special.polygamma(n.astype(int), x),
    "Clip": lambda x, low, high: np.where(x < low, low, np.where(x > high, high, x)),
    "Reciprocal": lambda x: 1 / x,
    "BetaInc": special.betainc,
    "Hyp2F1": special.hyp2f1,
    "GammaU": lambda k, x: special.gammaincc(k, x) * special.gamma(k),
    "GammaL": lambda k, x: special.gammainc(k, x) * special.gamma(k),
}
ABSORBING = {"Mul": absorbing_multiply, "TrueDiv": absorbing_divide}

# Rough nanoseconds an element, for the counts of work that steer budgets; others count 20.
COSTS = dict.fromkeys(("Add", "Sub", "Mul", "Neg", "Sqr", "Abs", "AND", "OR", "Invert"), 0.5)
COSTS |= dict.fromkeys(("GT", "GE", "LT", "LE", "EQ", "NEQ", "IsInf", "IsNan", "Sign"), 0.3)
COSTS |= dict.fromkeys(("TrueDiv", "Sqrt", "Switch", "Maximum", "Minimum", "Exp", "Log"), 1.0)
COSTS |= {"Sigmoid": 2.0, "Softplus": 4.0, "Log1p": 2.0, "Expm1": 2.0, "Pow": 4.0}
COSTS |= {"SoftplusTail": 3.0, "SoftplusFromTail": 1.0}
COSTS |= dict.fromkeys(("BetaInc", "GammaInc", "GammaIncC", "Hyp2F1", "PolyGamma", "Ive"), 200.0)


def function_of(scalar_op: Any) -> Callable[..., Array] | None:
    """The array function for a scalar Op of PyTensor or PyMC, if there is one."""
    if not type(scalar_op).__module__.startswith(LIBRARIES):
        return None
    if type(scalar_op).__name__ in FUNCTIONS:
        return FUNCTIONS[type(scalar_op).__name__]
    return declared_function(scalar_op)


def declared_function(scalar_op: Any) -> Callable[..., Array] | None:
    """The function of NumPy or SciPy that the Op says it is."""
    specification = getattr(scalar_op, "nfunc_spec", None)
    if specification is None:
        return None
    path = specification[0].split(".")
    root, path = (scipy, path[1:]) if path[0] == "scipy" else (np, path[path[0] == "numpy" :])
    return functools.reduce(getattr, path, root)  # type: ignore[arg-type, return-value]
