"""Tools for rewriting a model's graphs node by node. None changes the graph that it is given."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

from pytensor.graph.traversal import toposort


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
