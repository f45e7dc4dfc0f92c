"""Opens a result, checks that it is ours, and hands out its scalars as plain arrays."""

from __future__ import annotations

import functools
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from .._arguments import full_name
from .._compat import group, group_names
from .._core.marginals.quantiles import SCORES
from .._core.problem.target import Array
from .._core.problem.text import listing
from .building import CURVES, DIAGNOSTICS, FORMAT_VERSION, MOMENTS
from .marginal import Marginal
from .scalars import SAMPLE_DIMS, Scalars, UnknownNameError, as_names, chosen_names
from .verdict import Verdict

# The extra dims of each of our groups, and their labels.
EXTRA_DIMS: dict[str, dict[str, Any]] = {
    "marginals": {"marginal_curve": list(CURVES), "marginal_node": None},
    "moments": {"moment_name": list(MOMENTS)},
    "diagnostics": {"diagnostic_name": list(DIAGNOSTICS)},
}


class Variable(Scalars):
    """What a result holds about one variable. Each array has a row for each scalar."""

    def __init__(self, draws: xr.DataArray, groups: Mapping[str, xr.Dataset]) -> None:
        super().__init__(draws)
        self._draws, self._groups = draws, groups

    def _stored(self, name: str) -> Array | None:
        """None for a variable that the fit did not describe, such as one added afterwards."""
        if name not in self._groups or self.name not in self._groups[name].data_vars:
            return None
        array, extra = self._groups[name][self.name], EXTRA_DIMS[name]
        # The user may have selected from the posterior alone.
        wanted = {
            dim: self._draws[dim].to_numpy() for dim in array.dims if dim in self._draws.coords
        }
        wanted |= {dim: labels for dim, labels in extra.items() if labels}
        differing = {d: v for d, v in wanted.items() if not np.array_equal(array[d].to_numpy(), v)}
        try:
            values = array.sel(differing).transpose(*self.dims, *extra).to_numpy()
        except (KeyError, ValueError):
            raise ValueError(
                f"The dims or coords of {self.name} in `{name}` no longer match those in "
                "`posterior`. Rename or relabel all groups of the result together."
            ) from None
        return values.reshape(self.size, *values.shape[len(self.dims) :])

    @functools.cached_property
    def draws(self) -> Array:
        sampled = [dim for dim in SAMPLE_DIMS if dim in self._draws.dims]
        values = self._draws.transpose(*sampled, *self.dims).to_numpy()
        return values.reshape(-1, self.size).T.astype(float, copy=False)

    @functools.cached_property
    def curves(self) -> Array:
        stored = self._stored("marginals")
        missing = np.broadcast_to(np.nan, (self.size, len(CURVES), len(SCORES)))
        return missing if stored is None else stored

    @functools.cached_property
    def has_density(self) -> Array:
        return np.isfinite(self.curves[:, 0, len(SCORES) // 2])

    @functools.cached_property
    def mean_and_sd(self) -> Array:
        stored = self._stored("moments")
        if stored is None:
            return np.column_stack([self.draws.mean(axis=1), self.draws.std(axis=1)])
        return stored[:, :2]

    @functools.cached_property
    def diagnostics(self) -> dict[str, Array]:
        stored = self._stored("diagnostics")
        columns = np.full((len(DIAGNOSTICS), self.size), np.nan) if stored is None else stored.T
        return dict(zip(DIAGNOSTICS, columns, strict=True))

    def marginal(self, row: int) -> Marginal:
        (label,), (mean, sd) = self.labels([row]), self.mean_and_sd[row]
        if self.has_density[row]:
            error = self.diagnostics["cdf_error"][row]
            return Marginal._from_curves(label, self.curves[row], mean, sd, error)
        if sd == 0:
            raise ValueError(f"{label} is constant at {mean:g}, so it has no density.")
        if self._stored("marginals") is None:
            raise ValueError(
                f"The result holds no density for {label}: {self.name} is too large, or was added "
                "after the fit. Use its draws in `posterior`, or ask `fit` for this element "
                "through `functions`."
            )
        raise ValueError(
            f"{label} has no density: it takes some values repeatedly, is not always finite, or "
            "has too few draws. Use its draws in `posterior`."
        )


@dataclass(frozen=True)
class Selection:
    variable: Variable
    rows: Array


def labels_of(selections: Collection[Selection]) -> list[str]:
    return [label for part in selections for label in part.variable.labels(part.rows)]


def each_scalar(selections: Collection[Selection]) -> Iterator[tuple[Variable, int]]:
    return ((part.variable, int(row)) for part in selections for row in part.rows)


class Stored:
    def __init__(self, idata: Any) -> None:
        if isinstance(idata, Exception):
            raise TypeError(f"This is not a result, but the error of a fit that failed: {idata}")
        if (names := group_names(idata)) is None:
            raise TypeError(f"idata must be a result of `pml.fit`, not {type(idata).__name__}.")
        self._groups = {n: group(idata, n) for n in ("posterior", *EXTRA_DIMS) if n in names}
        self.attrs = self._groups["diagnostics"].attrs if "diagnostics" in names else {}
        if "format_version" not in self.attrs or "posterior" not in names:
            raise ValueError(
                "idata is not a result of `pml.fit`: it needs the groups `posterior` and "
                "`diagnostics`, with their attrs. For draws from another sampler use `az.summary`, "
                "or pass them as the reference of `pml.compare`."
            )
        if (version := int(self.attrs["format_version"])) > FORMAT_VERSION:
            raise ValueError(
                f"This result has format_version {version}, but this pymc_laplace reads up to "
                f"version {FORMAT_VERSION}. Upgrade the package."
            )
        self.verdict = Verdict.from_attrs(self.attrs)
        self.names = [str(name) for name in self._groups["posterior"].data_vars]
        self._variables: dict[str, Variable] = {}

    def variable(self, name: str) -> Variable:
        if name not in self._variables:
            self._variables[name] = Variable(self._groups["posterior"][name], self._groups)
        return self._variables[name]

    def find(self, name: str) -> Selection:
        """A whole variable, or the scalars with this row label."""
        name = full_name(name, self.names)
        if name in self.names:
            return Selection(self.variable(name), np.arange(self.variable(name).size))
        hint = f"Its variables are {listing(self.names, 20)}."
        for variable in (self.variable(n) for n in self.names if name.startswith(f"{n}[")):
            if rows := variable.by_label(name):
                return Selection(variable, np.array(rows))
            examples = listing(variable.labels(range(min(variable.size, 6))), 6)
            hint = f"The labels of {variable.name} start with {examples}."
        raise UnknownNameError(f"The result holds nothing called {name!r}. {hint}")

    def select(
        self, var_names: Any, filter_vars: str | None, among: Collection[str] | None = None
    ) -> list[Selection]:
        """``among`` limits what is chosen by default or by pattern, not what is named."""
        named = None if var_names is None else as_names(var_names)
        in_full = [full_name(name, self.names) for name in named or ()]
        known = [name for name in self.names if among is None or name in among]
        unwanted = set(self.names) - {*known, *in_full}
        found = [
            self.find(name)
            for name in chosen_names(named, self.names, filter_vars)
            if name not in unwanted
        ]
        if not any(part.rows.size for part in found):
            raise ValueError(f"var_names={var_names!r} leaves none of {listing(known, 20)}.")
        return [part for part in found if part.rows.size]
