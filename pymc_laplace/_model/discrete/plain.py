"""Brings graphs into a form in which each node can be read by itself."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import pytensor
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import clone_replace
from pytensor.graph.traversal import toposort
from pytensor.raise_op import CheckAndRaise

from ..bound import Bound
from ..graphs import Graph, as_plain, stand_in
from ..tracing import SHAPE_ONLY, Lowered, op_name, trace
from .coupling import ALONG_AXIS, ELEMENTWISE

SAME_TRUTH = frozenset(("ScalarFromTensor", "TensorFromScalar", "DimShuffle", "SpecifyShape"))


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


def _inline(node: Any, inputs: list[Any]) -> list[Any] | None:
    if not isinstance(node.op, OpFromGraph) or op_name(node) in ELEMENTWISE | ALONG_AXIS:
        return None
    new = dict(zip(node.op.inner_inputs, inputs, strict=True))
    for inner in toposort(node.op.inner_outputs):
        arguments = [new.get(x, x) for x in inner.inputs]
        results = _inline(inner, arguments) or inner.op.make_node(*arguments).outputs
        new.update(zip(inner.outputs, results, strict=True))
    return [new.get(output, output) for output in node.op.inner_outputs]


def inlined(outputs: Sequence[Any]) -> list[Any]:
    """With the graph inside each Op in its place, but for those that keep a function stable."""
    return rewritten(outputs, _inline)


class Unlabelled:
    """Rewrites graphs of ``bound`` with no ``pymc.dims`` variable, in the plain ``inputs``."""

    def __init__(self, bound: Bound) -> None:
        self._bound = bound
        self.inputs = {name: stand_in(value) for name, value in bound.graphs.inputs.items()}

    def __call__(self, outputs: Sequence[Any]) -> list[Any]:
        graph = Graph(outputs, self._bound.graphs.value_variables, stabilise=False)
        originals = [*self.inputs.values(), *map(self._plain_data, graph.shared)]
        pairs = zip([*graph.inputs, *graph.data], originals, strict=True)
        return clone_replace(graph.outputs, dict(pairs))

    def _plain_data(self, shared: Any) -> Any:
        if as_plain(shared) is shared:
            return shared
        return pytensor.shared(self._bound.data[shared], shape=shared.type.shape)


def additive_parts(term: Any) -> list[Any]:
    """Arrays whose elements add up to those of ``term``, with its author's own sums undone."""
    node = term.owner
    name = op_name(node) if node else ""
    if name == "Sum":
        return additive_parts(node.inputs[0])
    if name == "Neg":
        return [-part for part in additive_parts(node.inputs[0])]
    if term.type.ndim:
        return [term]
    if name == "Add":
        return [part for x in node.inputs for part in additive_parts(x)]
    if name == "Sub":
        return additive_parts(node.inputs[0]) + additive_parts(-node.inputs[1])
    if name == "Mul":
        for k, factor in enumerate(node.inputs):
            if any(part.type.ndim for part in additive_parts(factor)):
                others = node.inputs[:k] + node.inputs[k + 1 :]
                return [pt.mul(part, *others) for part in additive_parts(factor)]
    return [term]


def _conjuncts(condition: Any) -> list[Any]:
    """Arrays whose elements are all true exactly when those of ``condition`` are."""
    node = condition.owner
    name = op_name(node) if node else ""
    is_boolean = node and all(x.type.dtype == "bool" for x in node.inputs)
    if name in SAME_TRUTH or name == "All":
        return _conjuncts(node.inputs[0])
    if name in ("MakeVector", "AND", "Cast") and is_boolean:
        return [part for x in node.inputs for part in _conjuncts(x)]
    return [pt.as_tensor_variable(condition)]


def without_shared_checks(
    parts: Sequence[Any], discrete: dict[Any, str], lowered: Lowered
) -> tuple[list[Any], list[Any]]:
    """The parts, and the conditions on discrete variables that were taken out of them.

    PyMC gives a whole array a log-density of -inf if one element's parameter is invalid. Left
    in, that would couple all rows. Shapes are also made constants, so that they couple nothing.
    """
    depends, _ = trace(parts, discrete)
    conditions: list[Any] = []

    def rule(node: Any, inputs: list[Any]) -> list[Any] | None:
        name, output = op_name(node), node.outputs[0]
        if name in SHAPE_ONLY:
            return [pt.constant(lowered[output].static, dtype=output.type.dtype)]
        if name == "Second":
            return [pt.broadcast_to(inputs[1], lowered[output].shape)]
        if not isinstance(node.op, CheckAndRaise) or not any(map(depends.get, node.inputs[1:])):
            return None
        every = [part for x in inputs[1:] for part in _conjuncts(x)]
        sources, _ = trace(every, discrete)
        conditions.extend(x for x in every if sources.get(x))
        kept = [x.all() for x in every if not sources.get(x)]
        return [node.op(inputs[0], pt.all(kept)) if kept else inputs[0]]

    return rewritten(parts, rule), conditions
