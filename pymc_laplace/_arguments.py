"""Checks of plain arguments, which need no model."""

from __future__ import annotations

import copy
import numbers
from collections.abc import Collection
from typing import Any

import numpy as np


def choice(name: str, value: Any, allowed: Collection[str]) -> str:
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}.")
    return value


def full_name(name: str, known: Collection[str]) -> str:
    """A name or a row label, with the prefix of a named model put back if it was left off.

    As in ``model[name]``, a model's own variable comes before a submodel's. Anything unknown or
    ambiguous is returned as it came.
    """
    if name in known or any(name.startswith(f"{full}[") for full in known):
        return name
    prefixes = {
        full[: end + 2]
        for full in known
        for end in range(len(full))
        if full.startswith("::", end) and f"{name}[".startswith(f"{full[end + 2 :]}[")
    }
    depth = min((prefix.count("::") for prefix in prefixes), default=0)
    nearest = [prefix for prefix in prefixes if prefix.count("::") == depth]
    return nearest[0] + name if len(nearest) == 1 else name


def positive_count(name: str, value: Any) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if value < 1:
        raise ValueError(f"{name} must be at least 1, not {value}.")
    return int(value)


def fraction(name: str, value: Any) -> float:
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number between 0 and 1, not {value!r}.")
    if not 0 < float(value) < 1:
        raise ValueError(f"{name} must lie strictly between 0 and 1, not {value}.")
    return float(value)


def seconds(name: str, value: Any) -> float | None:
    """None is no limit."""
    if value is None:
        return None
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number of seconds or None, not {value!r}.")
    if not float(value) > 0:
        raise ValueError(f"{name} must be positive, not {value}.")
    return None if np.isinf(float(value)) else float(value)


def generator(random_seed: Any) -> np.random.Generator:
    """As in ``pm.sample``, a Generator is copied and never advanced."""
    if isinstance(random_seed, np.random.RandomState):
        raise TypeError(
            "random_seed must be an integer, a sequence of them or a Generator, not a RandomState."
        )
    try:
        return np.random.default_rng(copy.deepcopy(random_seed))
    except (TypeError, ValueError) as error:
        raise type(error)(
            "random_seed must be a non-negative integer, a sequence of them or a Generator, "
            f"not {random_seed!r}."
        ) from None
