"""Lays arrays out as the labelled groups of a result."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from .._compat import group_attrs, index_origin
from .._version import __version__

FORMAT_VERSION = 1
CURVES = ("x", "pdf", "cdf")
MOMENTS = ("mean", "sd", "skewness", "mode")
DIAGNOSTICS = ("cdf_error", "route", "importance_gap", "importance_noise", "rstar_gap")
RESERVED_DIMS = ("marginal_curve", "marginal_node", "moment_name", "diagnostic_name")


def label_text(label: Any) -> str:
    return ", ".join(map(str, label)) if isinstance(label, tuple) else str(label)


def plain_labels(values: Any) -> np.ndarray:
    """The labels as ``pm.sample`` stores them. It refuses tuples, which are joined by commas.

    Nothing else may be converted, not even to suit netCDF: PyMC 5 takes a changed label for new
    data, and then predicts from the prior without a word.
    """
    if any(isinstance(value, tuple) for value in values):
        return np.array([label_text(value) for value in values])
    return np.asarray(values)


class Labeller:
    """Gives each array its dims and coords, and numbers any axis that has none that fit."""

    def __init__(self, dims: Mapping[str, Sequence[str | None]], coords: Mapping[str, Any]) -> None:
        self._dims = dims
        self._labels = {name: plain_labels(v) for name, v in coords.items() if v is not None}
        self._indexes: dict[tuple[str, int], xr.Index] = {}
        self._axes: dict[tuple[Any, ...], list[str]] = {}  # So that all groups agree.

    def _own_axes(self, name: str, shape: Sequence[int], lengths: dict[str, int]) -> list[str]:
        """``lengths`` are those of one group. A dim with no labels takes the first it meets."""
        given: list[Any] = list(self._axes.get((name, *shape)) or self._dims.get(name) or ())
        given += [None] * (len(shape) - len(given))
        axes: list[str] = []
        for k, (dim, length) in enumerate(zip(given, shape, strict=False)):
            usable = dim is not None and dim not in (*axes, *RESERVED_DIMS)
            fits = usable and lengths.setdefault(dim, length) == length
            axes.append(dim if fits else f"{name}_dim_{k}")
        self._axes[name, *shape] = axes
        return axes

    def _index(self, dim: str, length: int, labels: Any) -> xr.Index:
        if (dim, length) not in self._indexes:
            labels = index_origin() + np.arange(length) if labels is None else np.asarray(labels)
            self._indexes[dim, length] = xr.Coordinates({dim: labels}).xindexes[dim]
        return self._indexes[dim, length]

    def array(self, name: str, values: np.ndarray) -> xr.DataArray:
        """One array by itself, which may be named like one of its dims."""
        axes = self._own_axes(name, values.shape, {d: len(x) for d, x in self._labels.items()})
        coords = {
            dim: self._index(dim, length, self._labels.get(dim)).to_pandas_index()
            for dim, length in zip(axes, values.shape, strict=True)
        }
        return xr.DataArray(values, coords, axes, name)

    def dataset(
        self,
        arrays: Mapping[str, np.ndarray],
        before: Sequence[str] = (),
        after: Mapping[str, Sequence[str] | None] | None = None,
        attrs: Mapping[str, Any] | None = None,
    ) -> xr.Dataset:
        """``before`` and ``after`` name the extra axes around each array's own."""
        after, variables, indexes = after or {}, {}, {}
        lengths = {dim: len(labels) for dim, labels in self._labels.items()}
        for name, array in arrays.items():
            own = self._own_axes(name, array.shape[len(before) : array.ndim - len(after)], lengths)
            variables[name] = xr.Variable((*before, *own, *after), array, fastpath=True)
            for dim, length in variables[name].sizes.items():
                labels = after.get(dim, self._labels.get(dim))  # type: ignore[call-overload]
                indexes[dim] = self._index(str(dim), length, labels)
        coords = {dim: index.create_variables()[dim] for dim, index in indexes.items()}
        attrs = group_attrs(__version__, sampled=bool(before)) | dict(attrs or {})
        return xr.Dataset(variables, xr.Coordinates(coords, indexes), attrs)
