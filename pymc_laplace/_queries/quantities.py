"""What a question is about: a variable's name, a row label or an expression."""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from .._arguments import full_name
from .._core.problem.dependence import sole_groups
from .._core.problem.target import Array, Target
from .._core.problem.text import listing
from .._model.graphs import as_plain, symbolic_work
from .._model.model import Binding
from .._results.scalars import Scalars

MOST_SHARED_ELEMENTS = 50  # An element of a larger Deterministic gets a graph of its own.
# The expression and dims that a name stands for, where those are not the model's own.
Aliases = Mapping[str, tuple[Any, list[str]]]

ROUNDING = 1e-12  # Two evaluations of one value may differ by this share of it.


def _variables(model: Any) -> dict[str, Any]:
    return {v.name: v for v in (*model.value_vars, *model.free_RVs, *model.deterministics)}


def check_quantity(model: Any, g: Any) -> None:
    """All that can be said against ``g`` without building a graph."""
    if isinstance(g, str):
        known = _variables(model)
        g = full_name(g, known)
        if g not in known and not any(g.startswith(f"{name}[") for name in known):
            names = [v.name for v in (*model.free_RVs, *model.deterministics)]
            raise ValueError(
                f"{g!r} is not an unobserved variable of the model, or a row of one. "
                f"The variables are {listing(names, 20)}."
            )
    elif not isinstance(g, Variable) or not hasattr(g.type, "dtype"):
        raise TypeError(
            "g must be a variable's name, a row label such as 'beta[dose]' or a PyTensor "
            f"expression in the model's variables, not {type(g).__name__}."
        )
    else:
        parts = list(ancestors([g], blockers=[*model.basic_RVs, *model.value_vars]))
        if observed := [v.name for v in model.observed_RVs if v in parts]:
            raise ValueError(
                f"g depends on the observed variable {listing(observed)}, which has no posterior. "
                "Use its data instead, or `predictive` for a new observation."
            )
        inputs = [v for v in parts if v.owner is None and v not in model.value_vars]
        if loose := [v for v in inputs if not hasattr(v, "data") and not hasattr(v, "get_value")]:
            raise ValueError(f"g depends on {loose[0]}, which is not a variable of the model.")


def real_array(name: str, value: ArrayLike) -> Array:
    array = np.asarray(value)
    if array.dtype.kind not in "fiub":
        raise TypeError(f"{name} must be a real number or an array of them, not {value!r}.")
    if np.isnan(array).any():
        raise ValueError(f"{name} must not be NaN.")
    return array


@dataclass(frozen=True, eq=False)
class Quantity:
    """The elements ``rows`` of ``expression``, which an answer arranges in ``shape``."""

    binding: Binding
    expression: Any
    rows: Array
    labels: list[str]
    shape: tuple[int, ...]
    size: int  # Of the whole expression.

    @classmethod
    def of(
        cls, binding: Binding, g: Any, unnamed: str = "g", aliases: Aliases | None = None
    ) -> Quantity:
        model, known = binding.model, _variables(binding.model)
        dims = dict(model.named_vars_to_dims)
        for name, (alias, own_dims) in (aliases or {}).items():
            if isinstance(g, str) or g is alias:
                known[name], dims[name] = alias, own_dims
        if not isinstance(g, str):
            name, expression = g.name or unnamed, g
        else:
            g = full_name(g, known)
            name = g if g in known else max((n for n in known if g.startswith(f"{n}[")), key=len)
            expression = known[name]
        shape = binding.values([expression]).shapes[0]
        scalars = Scalars.of(name, shape, dims, model.coords)
        size, labels = scalars.size, scalars.labels(np.arange(scalars.size))
        if not isinstance(g, str) or g == name:
            return cls(binding, expression, np.arange(size), labels, shape, size)
        rows = scalars.by_label(g) or Scalars.of(name, shape, {}, {}).by_label(g)
        if len(rows) != 1:
            found = f"{len(rows)} rows called" if rows else "no row"
            raise ValueError(f"{name} has {found} {g!r}. Its rows are {listing(labels, 8)}.")
        (row,) = rows
        if size > MOST_SHARED_ELEMENTS and expression not in model.free_RVs:
            with symbolic_work():
                element = as_plain(expression).ravel()[row]
            return cls(binding, element, np.zeros(1, int), [labels[row]], (), 1)
        return cls(binding, expression, np.array([row]), [labels[row]], (), size)

    @property
    def label(self) -> str:
        return listing(self.labels)

    def scalar(self) -> Quantity:
        if len(self.rows) != 1:
            raise ValueError(
                f"This needs a scalar, but g has shape {self.shape}. Pick one element, by "
                f"indexing or by a row label such as {self.labels[0] if self.labels else 'x[0]'!r}."
            )
        return self

    def element(self, k: int) -> Quantity:
        if len(self.rows) == 1:
            return self
        return dataclasses.replace(self, rows=self.rows[[k]], labels=[self.labels[k]], shape=())

    def values(self, points: Array) -> Array:
        """(points, rows), at points that hold every working coordinate."""
        return self.binding.values([self.expression]).flat(points)[:, self.rows]

    @property
    def is_continuous(self) -> bool:
        return self.binding.values([self.expression]).kinds[0] == "f"

    @functools.cached_property
    def variables(self) -> list[str]:
        """The free variables that it depends on."""
        graph = self.binding.graphs.values_of([self.expression])
        used = set(ancestors(graph.outputs))
        return [
            n for n, x in zip(self.binding.graphs.names, graph.inputs, strict=True) if x in used
        ]

    @functools.cached_property
    def weighted(self) -> Target:
        return self.binding.weighted_sum([self.expression], [self.size])

    @property
    def selectors(self) -> Array:
        return (self.rows[:, None] == np.arange(self.size)).astype(float)

    def gradients(self, points: Array, elements: Array) -> Array:
        """At each point, that of its own one of the ``elements``."""
        selectors = self.rows[elements, None] == np.arange(self.size)
        return self.weighted.gradient(np.hstack([points, selectors]))[1]

    def broadcast(self, values: Array) -> tuple[Array, Array]:
        """The element that goes with each value, and the values, in their common shape."""
        is_single = len(self.rows) == 1
        elements = np.arange(len(self.rows)).reshape(() if is_single else self.shape)
        try:
            elements, values = np.broadcast_arrays(elements, values)
        except ValueError:
            raise ValueError(
                f"value has shape {values.shape}, which does not broadcast against the shape "
                f"{self.shape} of g. For every value with every element, give it a last axis of "
                "length one."
            ) from None
        return elements, values

    def sole_coordinate(self, points: Array) -> int | None:
        """The one coordinate that a scalar depends on, as far as these ``points`` can tell."""
        source = sole_groups(self.values, points[0], points[1], np.arange(points.shape[1]))[0]
        if source < 0:
            return None
        alone = np.tile(points[0], (len(points), 1))
        alone[:, source] = points[:, source]
        same = np.allclose(self.values(alone), self.values(points), ROUNDING, 0, equal_nan=True)
        return int(source) if same else None
