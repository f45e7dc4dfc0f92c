"""Names the scalars of a variable as ArviZ does, and finds them again by those names."""

from __future__ import annotations

import contextlib
import itertools
import math
import re
import warnings
from collections.abc import Collection, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from .._arguments import full_name
from .._core.problem.text import listing
from .building import Labeller, label_text

SAMPLE_DIMS = ("chain", "draw")


class UnknownNameError(KeyError, ValueError):
    """A bad argument, so a ValueError; and a KeyError, which is what ArviZ raises."""

    __str__ = ValueError.__str__


class Axis:
    def __init__(self, coordinate: xr.DataArray) -> None:
        self.name, self.values = str(coordinate.name), coordinate.to_numpy()
        self.texts = [label_text(v) if isinstance(v, tuple) else f"{v}" for v in self.values]

    def find(self, label: Any) -> list[int]:
        """Positions of a label, given as the model had it, as the result has it, or as text."""
        if isinstance(label, list | np.ndarray | xr.DataArray) and np.size(label) == 1:
            label = np.ravel(label)[0]
        text = label_text(label)
        if found := [k for k, known in enumerate(self.texts) if known == text]:
            return found
        kind, value = self.values.dtype.kind, None
        with contextlib.suppress(TypeError, ValueError):
            if kind in "Mm":
                value = (pd.Timestamp if kind == "M" else pd.Timedelta)(text).to_numpy()
            elif kind in "iuf":
                value = float(text)
        return [] if value is None else np.flatnonzero(self.values == value).tolist()


class Scalars:
    """The elements of one variable of a posterior, numbered in C order."""

    def __init__(self, draws: xr.DataArray) -> None:
        self.name = str(draws.name)
        self.axes = [Axis(draws[dim]) for dim in draws.dims if dim not in SAMPLE_DIMS]
        self.dims = [axis.name for axis in self.axes]
        self.shape = tuple(len(axis.texts) for axis in self.axes)
        self.size = math.prod(self.shape)

    @staticmethod
    def of(
        name: str, shape: Sequence[int], dims: Mapping[str, Any], coords: Mapping[str, Any]
    ) -> Scalars:
        """As a result would name them, given a model's ``dims`` and ``coords``."""
        own = {dim: coords.get(dim) for dim in dims.get(name) or ()}
        return Scalars(Labeller(dims, own).array(name, np.broadcast_to(0, shape)))

    def labels(self, rows: Sequence[int] | np.ndarray) -> list[str]:
        if not self.axes or not len(rows):
            return [self.name] * len(rows)
        places = zip(self.axes, np.unravel_index(rows, self.shape), strict=True)
        columns = [[axis.texts[k] for k in positions] for axis, positions in places]
        return [f"{self.name}[{', '.join(texts)}]" for texts in zip(*columns, strict=True)]

    def _rows(self, places: Sequence[Sequence[int]]) -> list[int]:
        return [int(np.ravel_multi_index(at, self.shape)) if at else 0 for at in places]

    def by_label(self, label: str) -> list[int]:
        if not (self.axes and label.startswith(f"{self.name}[") and label.endswith("]")):
            return []
        return self._rows(list(_readings(label[len(self.name) + 1 : -1], self.axes)))

    def by_coords(self, coords: Mapping[Any, Any]) -> list[int]:
        if unknown := [dim for dim in coords if dim not in self.dims]:
            raise UnknownNameError(f"coords names {unknown}, but {self.name} has dims {self.dims}.")
        places: list[Sequence[int]] = []
        for axis in self.axes:
            given = axis.name in coords
            places.append(axis.find(coords[axis.name]) if given else range(len(axis.texts)))
            if given and not places[-1]:
                raise UnknownNameError(
                    f"{coords[axis.name]!r} is not a label of {self.name} along {axis.name!r}, "
                    f"which has {listing(axis.texts, 8)}."
                )
        return self._rows(list(itertools.product(*places)))


def _readings(text: str, axes: Sequence[Axis]) -> Iterator[tuple[int, ...]]:
    """Labels may hold commas themselves, so every comma is tried as the end of the first."""
    if len(axes) == 1:
        yield from ((k,) for k in axes[0].find(text))
        return
    for comma in re.finditer(", ?", text):
        for first in axes[0].find(text[: comma.start()]):
            yield from ((first, *rest) for rest in _readings(text[comma.end() :], axes[1:]))


def as_names(var_names: Any) -> list[str]:
    """A name, a model variable, or a collection of those."""
    single = isinstance(var_names, str) or not isinstance(var_names, Collection)
    items = [var_names] if single else list(var_names)
    names = [item if isinstance(item, str) else getattr(item, "name", None) for item in items]
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"var_names must be a name or a list of names, not {var_names!r}.")
    return [str(name) for name in names]


def chosen_names(
    names: list[str] | None, known: Sequence[str], filter_vars: str | None
) -> list[str]:
    """By ArviZ's rules: any ``~name`` means all but those. Unknown names are passed on."""
    if filter_vars not in (None, "like", "regex"):
        raise ValueError(f"filter_vars must be None, 'like' or 'regex', not {filter_vars!r}.")
    if names is None:
        return list(known)

    def matches(pattern: str) -> list[str]:
        if filter_vars is None:
            return [full_name(pattern, known)]
        try:
            regex = re.compile(re.escape(pattern) if filter_vars == "like" else pattern)
        except re.error as error:
            raise ValueError(f"{pattern!r} is not a regular expression: {error}.") from None
        return [name for name in known if regex.search(name)] or [pattern]

    negated = [name[1:] for name in names if name.startswith("~") and name not in known]
    if not negated:
        return list(dict.fromkeys(name for pattern in names for name in matches(pattern)))
    excluded = [name for pattern in negated for name in matches(pattern)]
    if absent := [name for name in excluded if name not in known]:
        warnings.warn(f"var_names excludes {absent}, which the result does not hold.", stacklevel=4)
    return [name for name in known if name not in excluded]
