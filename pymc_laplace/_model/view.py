"""The model with its transforms as the fit needs them. The user's model stays as it is."""

from __future__ import annotations

import copy
from collections.abc import Collection
from typing import Any


def _typed(transform: Any, dtype: str) -> Any:
    """Graphs are built in double precision, and a transform that reads ``floatX`` would then give
    another type than its variable's."""

    def in_double(function: Any) -> Any:
        return lambda value, *inputs: function(value.astype("float64"), *inputs).astype(dtype)

    typed = copy.copy(transform)
    typed.backward, typed.forward = in_double(transform.backward), in_double(transform.forward)
    return typed


def view_of(model: Any, discrete: Collection[str]) -> Any:
    """It shares all else with the model. The ``discrete`` variables have no transform, though PyMC
    gives one to a truncated count that has a float dtype."""
    changed = {
        rv: None if rv.name in discrete else _typed(transform, rv.type.dtype)
        for rv, transform in model.rvs_to_transforms.items()
        if transform is not None and (rv.name in discrete or rv.type.dtype != "float64")
    }
    if not changed:
        return model
    view = object.__new__(type(model))
    vars(view).update(vars(model), rvs_to_transforms={**model.rvs_to_transforms, **changed})
    return view
