"""Copies a graph node by node, with some replaced. None of these changes the graph it is given."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from pytensor.graph.traversal import toposort

from .._core.problem.progress import check_time

# From a node and its new inputs to its new outputs, or to None if it is to stay as it is.
Rule = Callable[[Any, list[Any]], Any]


def rewritten(
    outputs: Sequence[Any], rule: Rule | None = None, given: Mapping[Any, Any] | None = None
) -> list[Any]:
    """``outputs``, with ``given`` variables replaced and ``rule`` offered each node after those.

    The graph is not changed. The result shares with it all that no replacement reaches.
    """
    new = dict(given or {})
    for node in toposort(outputs, blockers=new.keys()):
        check_time()
        inputs = [new.get(x, x) for x in node.inputs]
        results = rule(node, inputs) if rule else None
        if results is None and any(x in new for x in node.inputs):
            results = node.clone_with_new_inputs(inputs, strict=False).outputs
        for old, result in zip(node.outputs, results or (), strict=False):
            new.setdefault(old, result)
    return [new.get(output, output) for output in outputs]


def copied(outputs: Sequence[Any], given: Mapping[Any, Any]) -> list[Any]:
    """A copy of every node, which rewrites may then change in place."""
    return rewritten(
        outputs, lambda node, inputs: node.clone_with_new_inputs(inputs).outputs, given
    )


def inner_graph_at(op: Any, inputs: Sequence[Any]) -> list[Any]:
    """The outputs of the graph inside an Op, built anew on these inputs."""
    given = dict(zip(op.inner_inputs, inputs, strict=True))
    return rewritten(op.inner_outputs, lambda node, new: node.op.make_node(*new).outputs, given)
