"""Another posterior's draws, lined up with the scalars of a result."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from .._compat import group, group_names
from .._core.problem.target import Array
from .._core.problem.text import listing
from .scalars import SAMPLE_DIMS, Axis, Scalars, UnknownNameError


class OtherPosterior:
    def __init__(self, reference: Any, names: list[str]) -> None:
        """``names`` are the variables of the result that it will be set against."""
        groups = group_names(reference)
        if isinstance(reference, xr.DataTree) and not groups:
            reference = reference.to_dataset()
        elif groups is not None:
            if "posterior" not in groups:
                raise ValueError(f"reference has no `posterior` group, only {groups}.")
            reference = group(reference, "posterior")
        if not isinstance(reference, Mapping):
            raise TypeError(
                "reference must be what `pm.sample` returns, its posterior, or a dictionary of "
                f"arrays of draws, not {type(reference).__name__}."
            )
        self._posterior = reference
        self.names = [name for name in names if name in reference]
        if not self.names:
            raise ValueError(
                f"The result ({listing(names)}) and the reference "
                f"({listing([str(name) for name in reference])}) have no variable in common."
            )

    def draws(self, ours: Scalars) -> Array:
        """Of shape (chains, draws, scalars)."""
        if ours.name not in self.names:
            raise UnknownNameError(f"The reference holds no variable called {ours.name!r}.")
        theirs = self._posterior[ours.name]
        if isinstance(theirs, xr.DataArray):
            theirs = _aligned(theirs, ours)
        values = np.asarray(theirs, float)
        sampled = values.ndim - len(ours.shape)
        if sampled not in (1, 2) or values.shape[sampled:] != ours.shape or not values.size:
            raise ValueError(
                f"{ours.name} has shape {ours.shape} in the result, so the reference should be "
                f"(chains, draws, *{ours.shape}), not {values.shape}."
            )
        return values.reshape(-1, values.shape[sampled - 1], ours.size)


def _aligned(theirs: xr.DataArray, ours: Scalars) -> xr.DataArray:
    """By name and label where both have them, and otherwise by position."""
    sampled = [
        dim for dim in (*SAMPLE_DIMS, "sample") if dim in theirs.dims and dim not in ours.dims
    ]
    own = ours.dims if set(ours.dims) <= set(theirs.dims) else []
    theirs = theirs.transpose(*sampled, ..., *own)
    for axis in ours.axes:
        if axis.name in theirs.indexes:
            theirs = theirs.isel({axis.name: _positions(axis, Axis(theirs[axis.name]), ours.name)})
    return theirs


def _positions(axis: Axis, other: Axis, name: str) -> list[int] | slice:
    if other.texts == axis.texts:
        return slice(None)
    found = [other.find(value) for value in axis.values]
    if all(len(places) == 1 for places in found):
        return [places[0] for places in found]
    if [str(k) for k in range(len(axis.texts))] in (axis.texts, other.texts):
        return slice(None)
    raise ValueError(
        f"Along {axis.name!r}, {name} has the labels {listing(axis.texts)} in the result, but "
        f"{listing(other.texts)} in the reference."
    )
