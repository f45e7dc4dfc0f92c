"""The starting point, in unconstrained coordinates, found without a compile."""

from __future__ import annotations

import warnings
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc.initial_point import convert_str_to_rv_dict, make_initial_point_expression
from pytensor.graph import clone_replace, rewrite_graph
from pytensor.graph.traversal import ancestors
from pytensor.tensor.random.type import RandomType

from .._tape.lower import lower
from .._tape.values import Builder, DynamicShapeError
from .graphs import Graph, as_plain, is_random, symbolic_work
from .ordered import are_cutpoints, from_middle
from .pointwise import compile_function


class StartGraph(Graph):
    """The starting values, then two shapes for each name in ``unchecked``: given and required.

    ``defaults`` names the variables for which the user gave no value.
    """

    def __init__(
        self,
        values: Sequence[Any],
        unchecked: Mapping[str, tuple[Any, Any]],
        defaults: Collection[str],
    ) -> None:
        shapes = [shape for pair in unchecked.values() for shape in pair]
        super().__init__([*values, *shapes], [], stabilise=False)
        # A support point may be `full_like` its variable, and a long series is slow to draw.
        if is_random(self.outputs):
            with symbolic_work():
                self.outputs = rewrite_graph(self.outputs, include=("ShapeOpt", "canonicalize"))
        self.n_values, self.unchecked = len(values), list(unchecked)
        self.defaults = defaults


def _check_shape(name: str, given: Sequence[Any], required: Sequence[Any]) -> None:
    """A length of None is not known yet."""
    pairs = zip(given, required, strict=False)
    if len(given) != len(required) or any(None not in (a, b) and a != b for a, b in pairs):
        shapes = [str(tuple(shape)).replace("None", "?") for shape in (given, required)]
        raise ValueError(
            f"The initial value of {name} has shape {shapes[0]}, but {name} has shape {shapes[1]}."
        )


def _expressions(model: Any, strategies: Mapping[Any, Any], *, transformed: bool) -> list[Any]:
    return make_initial_point_expression(
        free_rvs=model.free_RVs,
        rvs_to_transforms=model.rvs_to_transforms,
        initval_strategies=strategies,
        return_transformed=transformed,
    )


def written_initvals(model: Any, initvals: Mapping[Any, Any]) -> dict[Any, Any]:
    """By variable, on the constrained scale. ``pm.find_MAP`` gives both scales, and then the
    constrained value is taken."""
    constrained = {model.rvs_to_values[rv].name: rv.name for rv in model.free_RVs}
    ordered = sorted(
        initvals.items(), key=lambda item: constrained.get(item[0], item[0]) == item[0]
    )
    with symbolic_work():
        return convert_str_to_rv_dict(model, dict(ordered))


def start_graph(model: Any, initvals: Mapping[Any, Any]) -> StartGraph:
    """``initvals`` override those of the model."""
    with symbolic_work():
        strategies = {**model.rvs_to_initial_values, **initvals}
        open_shapes = {}
        for rv in model.free_RVs:
            if (strategy := strategies.get(rv)) is not None and not isinstance(strategy, str):
                given = pt.as_tensor(as_plain(strategy) if hasattr(strategy, "type") else strategy)
                _check_shape(rv.name, given.type.shape, rv.type.shape)
                if None in (*given.type.shape, *rv.type.shape):
                    open_shapes[rv] = given.shape
        unchecked = {}
        if open_shapes:  # The data set these shapes, and the default start shows them.
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "Support point not defined")
                defaults = _expressions(model, {}, transformed=False)
            for rv, default in zip(model.free_RVs, defaults, strict=True):
                if rv in open_shapes:
                    unchecked[rv.name] = open_shapes[rv], as_plain(default).shape
        pairs = zip(model.free_RVs, _expressions(model, strategies, transformed=True), strict=True)
        values = [from_middle(value) if are_cutpoints(model, rv) else value for rv, value in pairs]
        unset = [x.name for x in model.free_RVs if isinstance(strategies.get(x), str | None)]
        return StartGraph(values, unchecked, unset)


def _evaluate(graph: Graph, outputs: Sequence[Any], data: list[Any]) -> list[np.ndarray]:
    """A start drawn from the prior has a fixed seed, and leaves the model's generators alone."""
    leaves = [variable for variable in ancestors(outputs) if variable.owner is None]
    generators = [variable for variable in leaves if isinstance(variable.type, RandomType)]
    arguments = [*data, *map(np.random.default_rng, range(len(generators)))]
    with symbolic_work(), np.errstate(all="ignore"):
        try:
            builder = Builder()
            values = map(builder.constant, arguments)
            known = dict(zip([*graph.data, *generators], values, strict=True))
            return [value.static for value in lower(builder, outputs, known)]
        except DynamicShapeError:  # Such as the loop of a rejection sampler.
            seeds = {variable: variable.type() for variable in generators}
            inputs, outputs = [*graph.data, *seeds.values()], clone_replace(outputs, seeds)
            return compile_function(inputs, outputs, "python")(*arguments)


def evaluate_start(graph: StartGraph, data: list[Any]) -> list[np.ndarray]:
    shapes = _evaluate(graph, graph.outputs[graph.n_values :], data)
    for name, given, required in zip(graph.unchecked, shapes[::2], shapes[1::2], strict=True):
        _check_shape(name, given.tolist(), required.tolist())
    return [np.array(x, float) for x in _evaluate(graph, graph.outputs[: graph.n_values], data)]
