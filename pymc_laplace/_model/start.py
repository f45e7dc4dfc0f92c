"""The starting point, in unconstrained coordinates, found without a compile."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from pymc.initial_point import convert_str_to_rv_dict, make_initial_point_expression
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from .graphs import Graph, symbolic_work
from .tape.lower import lower
from .tape.values import Builder


def start_graph(model: Any, initvals: Mapping[Any, Any]) -> Graph:
    """``initvals`` are on the constrained scale, and override those of the model."""
    with symbolic_work():
        strategies = {**model.rvs_to_initial_values, **convert_str_to_rv_dict(model, initvals)}
        expressions = make_initial_point_expression(
            free_rvs=model.free_RVs,
            rvs_to_transforms=model.rvs_to_transforms,
            initval_strategies=strategies,
            return_transformed=True,
        )
    return Graph(expressions, [], stabilise=False)


def evaluate_start(graph: Graph, data: list[Any]) -> list[np.ndarray]:
    """A start drawn from the prior has a fixed seed, and leaves the model's generators alone."""
    builder = Builder()
    known = {v: builder.constant(x) for v, x in zip(graph.data, data, strict=True)}
    for k, variable in enumerate(ancestors(graph.outputs)):
        if variable.owner is None and isinstance(variable.type, RandomType):
            known[variable] = builder.constant(np.random.default_rng(k))
    with symbolic_work(), np.errstate(all="ignore"):
        return [np.array(value.static, float) for value in lower(builder, graph.outputs, known)]
