"""Tools for rewriting a model's graphs node by node. None changes the graph that it is given."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import pytensor
from pytensor.graph import clone_replace
from pytensor.graph.traversal import toposort

from .bound import Bound
from .graphs import Graph, as_plain, stand_in


def rewritten(outputs: Sequence[Any], rule: Callable[[Any, list[Any]], Any]) -> list[Any]:
    """``rule`` gets each node with its new inputs, and gives new outputs, or None to keep it."""
    new: dict[Any, Any] = {}
    for node in toposort(outputs):
        inputs = [new.get(x, x) for x in node.inputs]
        results = rule(node, inputs)
        if results is None and any(x in new for x in node.inputs):
            results = node.clone_with_new_inputs(inputs, strict=False).outputs
        if results is not None:
            new.update(zip(node.outputs, results, strict=True))
    return [new.get(output, output) for output in outputs]


def inner_graph_at(op: Any, inputs: Sequence[Any]) -> list[Any]:
    """The outputs of the graph inside an Op, built anew on these inputs."""
    new = dict(zip(op.inner_inputs, inputs, strict=True))
    for node in toposort(op.inner_outputs):
        outputs = node.op.make_node(*(new.get(x, x) for x in node.inputs)).outputs
        new.update(zip(node.outputs, outputs, strict=True))
    return [new.get(output, output) for output in op.inner_outputs]


class Unlabelled:
    """Rewrites graphs of ``bound`` with no ``pymc.dims`` variable, in the plain ``inputs``."""

    def __init__(self, bound: Bound) -> None:
        self._bound = bound
        self._data: dict[Any, Any] = {}
        self.inputs = {name: stand_in(value) for name, value in bound.graphs.inputs.items()}

    def __call__(self, outputs: Sequence[Any]) -> list[Any]:
        graph = Graph(outputs, self._bound.graphs.value_variables, stabilise=False)
        originals = [*self.inputs.values(), *map(self._plain_data, graph.shared)]
        pairs = zip([*graph.inputs, *graph.data], originals, strict=True)
        return clone_replace(graph.outputs, dict(pairs))

    def _plain_data(self, shared: Any) -> Any:
        if as_plain(shared) is shared:
            return shared
        if shared not in self._data:
            self._data[shared] = pytensor.shared(self._bound.data[shared], shape=shared.type.shape)
        return self._data[shared]
