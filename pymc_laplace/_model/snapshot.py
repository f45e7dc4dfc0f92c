"""A private copy of a model's data, which also shows when they have changed."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph.traversal import ancestors, toposort

from .._tape.meaning import op_name
from .._tape.ode import right_hand_side
from .graphs import Graph, is_same


class Snapshot:
    """The model's coords, and the value of each shared variable when it was first needed, or
    now for those that are ``watched``."""

    def __init__(self, model: Any, watched: Iterable[Any] = ()) -> None:
        self._model, self._coords = model, dict(model.coords)
        self._values = {variable: variable.get_value() for variable in watched}

    def __getitem__(self, variable: Any) -> Any:
        if variable not in self._values:
            self._values[variable] = variable.get_value()
        return self._values[variable]

    def of(self, graph: Graph) -> list[Any]:
        return [self[variable] for variable in graph.shared]

    def has_same_data(self) -> bool:
        return all(is_same(old, v.get_value(borrow=True)) for v, old in self._values.items())

    def is_current(self) -> bool:
        return self.has_same_data() and self._coords == self._model.coords


def hidden_data(outputs: Sequence[Any]) -> list[Any]:
    """Shared variables that the graph does not hold: those in the function of an ODE."""
    found: list[Any] = []
    for node in toposort(outputs):
        if op_name(node) == "DifferentialEquation":
            _, rate = right_hand_side(getattr(node.op, "core_op", node.op))
            found += [x for x in ancestors([rate]) if isinstance(x, SharedVariable)]
        found += hidden_data(getattr(node.op, "inner_outputs", ()))
    return found
