"""Turns the arguments of ``loo`` into folds, and labels the scores."""

from __future__ import annotations

import math
import numbers
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._core.problem.target import Array
from .._core.problem.text import listing
from .._results.scalars import Scalars
from .folds import Fold, Folds


@dataclass(frozen=True)
class Requested:
    """``template`` has the dims and coords of the scores, which fill it in the order of slots."""

    folds: Folds
    template: xr.DataArray

    def labelled(self, values: Array, name: str) -> xr.DataArray:
        return self.template.copy(data=values.reshape(self.template.shape)).rename(name)

    def labels(self, slots: Array) -> list[str]:
        return Scalars(self.template).labels(slots)


def _positions(rows: Any, count: int, what: str) -> Array:
    """Along the first axis. A slice or a mask serves too, and a negative row counts back."""
    if isinstance(rows, slice):
        return np.arange(count)[rows]
    array = np.atleast_1d(list(rows) if isinstance(rows, set | frozenset) else rows)
    if array.dtype == bool and array.shape == (count,):
        return np.flatnonzero(array)
    if array.ndim != 1 or (array.size and array.dtype.kind not in "iu"):
        raise TypeError(f"{what} must be positions, which are whole numbers, not {rows!r}.")
    if (outside := array[(array < -count) | (array >= count)]).size:
        raise ValueError(f"{what} include {outside[0]}, but there are only {count} rows.")
    return np.unique(array.astype(int) % count)


def _listed(leave_out: Any, template: xr.DataArray) -> Requested:
    if not isinstance(leave_out, Mapping):
        raise TypeError(f"leave_out must be a dictionary {{row: rows}}, not {type(leave_out)}.")
    if not leave_out:
        raise ValueError("leave_out is empty, so there is nothing to score.")
    count = len(template)
    elements = np.arange(template.size).reshape(count, -1)
    width, rows = elements.shape[1], []
    alike: dict[bytes, tuple[Array, list[int]]] = {}  # Rows that leave out the same share a fold.
    for place, (key, listed) in enumerate(leave_out.items()):
        if isinstance(key, bool) or not isinstance(key, numbers.Integral):
            raise TypeError(f"The keys of leave_out must be positions of rows, not {key!r}.")
        (row,) = _positions(key, count, "The keys of leave_out")
        left_out = _positions(listed, count, f"The rows of leave_out[{key}]")
        if row not in left_out:
            raise ValueError(f"leave_out[{key}] must include row {key} itself.")
        if len(left_out) == count:
            raise ValueError(f"leave_out[{key}] holds every row, so none is left to learn from.")
        rows.append(row)
        alike.setdefault(left_out.tobytes(), (left_out, []))[1].append(place)
    scored, slots = elements[rows], np.arange(len(rows) * width).reshape(-1, width)
    folds = [
        Fold(elements[left_out].ravel(), scored[places].reshape(-1, 1), slots[places].ravel())
        for left_out, places in alike.values()
    ]
    return Requested(Folds(folds), template[rows])


def _grouped(groups: Any, joint: bool, template: xr.DataArray) -> Requested:
    labels, shape = np.asarray(groups), template.shape
    if labels.shape not in (shape, shape[:1]):
        raise ValueError(
            f"groups needs one label for each of the {shape[0]} rows of {template.name}, but has "
            f"shape {labels.shape}."
        )
    # NumPy turns a NaN among strings into a string, and drops a mask.
    is_missing = pd.isna(np.asarray(groups, object)) | np.ma.getmask(groups)
    if (missing := np.flatnonzero(is_missing)).size:
        raise ValueError(f"groups has missing labels, at rows {listing(list(map(str, missing)))}.")
    codes, names = pd.factorize(labels.ravel(), sort=True)
    if len(names) == 1:
        raise ValueError("groups has one label for every row, so none is left to learn from.")
    codes = np.repeat(codes, template.size // codes.size)
    members = np.split(np.argsort(codes, kind="stable"), np.bincount(codes).cumsum()[:-1])
    if not joint:
        return Requested(Folds([Fold(rows, rows[:, None], rows) for rows in members]), template)
    folds = [Fold(rows, rows[None], np.array([k])) for k, rows in enumerate(members)]
    by_group = xr.DataArray(np.zeros(len(names)), {"group": names}, "group", "group")
    return Requested(Folds(folds), by_group)


def requested(template: xr.DataArray, groups: Any, joint: bool, leave_out: Any) -> Requested:
    """``template`` is laid out like the pointwise log-likelihood."""
    if math.prod(template.shape) < 2:
        raise ValueError(
            f"{template.name} has one log-likelihood for all of its data, so leaving that out "
            "leaves out every row. Write it as rows that are independent given latent variables: "
            "for example `gp.Latent` for `gp.Marginal`, or a regression on lagged data for `pm.AR`."
        )
    if leave_out is not None:
        return _listed(leave_out, template)
    if groups is not None:
        return _grouped(groups, joint, template)
    each = np.arange(template.size)[:, None]
    return Requested(Folds([Fold(row, row[None], row) for row in each]), template)
