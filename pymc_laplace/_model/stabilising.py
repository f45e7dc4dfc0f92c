"""Rewrites that keep a graph, and so its gradient, clear of overflow and cancellation."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import pytensor.tensor as pt
from pymc import pytensorf
from pytensor.graph import FunctionGraph, clone_replace
from pytensor.graph.basic import Constant
from pytensor.scan.op import Scan
from pytensor.tensor.elemwise import DimShuffle


def _name(variable: Any) -> str:
    return type(getattr(variable.owner and variable.owner.op, "scalar_op", None)).__name__


def _other_operand(variable: Any, name: str, number: float) -> Any:
    """The x of ``name(number, x)``, or of ``name(x, number)`` if the order does not matter."""
    if variable is None or _name(variable) != name or len(variable.owner.inputs) != 2:
        return None
    operands = variable.owner.inputs
    for constant, other in (operands, operands[::-1])[: 1 if name == "TrueDiv" else 2]:
        while constant.owner and isinstance(constant.owner.op, DimShuffle):
            constant = constant.owner.inputs[0]
        if isinstance(constant, Constant) and constant.data.size == 1 and constant.data == number:
            return other
    return None


def _logistic(variable: Any) -> Any:
    """``1 / (1 + exp(x))``, whose complement PyTensor does not see in time for the gradient."""
    power = _other_operand(_other_operand(variable, "TrueDiv", 1), "Add", 1)
    if power is None or _name(power) != "Exp" or power.type != variable.type:
        return None
    return pt.sigmoid(-power.owner.inputs[0].astype(power.dtype))


def _log_of_complement(variable: Any) -> Any:
    """``log1p(-1 * sigmoid(x))``, which PyTensor 2 leaves until after the gradient is taken."""
    if _name(variable) != "Log1p":
        return None
    share = _other_operand(variable.owner.inputs[0], "Mul", -1)
    if share is None or _name(share) != "Sigmoid":
        return None
    return -pt.softplus(share.owner.inputs[0]).astype(variable.dtype)


def _with_stable_body(node: Any) -> list[Any]:
    op = node.op
    body = op.fgraph.unfreeze() if hasattr(op.fgraph, "unfreeze") else op.fgraph.clone()
    outputs = stabilised(clone_replace(body.outputs))
    pairs = zip(outputs, body.outputs, strict=True)
    if not all(old.type.in_same_class(new.type) for new, old in pairs):
        return node.outputs  # Scan would refuse a state whose type changes.
    scan = Scan(body.inputs, outputs, op.info, op.mode, truncate_gradient=op.truncate_gradient)
    return scan(*node.inputs, return_list=True)


def stabilised(outputs: Sequence[Any]) -> list[Any]:
    """May change the graph of ``outputs`` in place."""
    graph = FunctionGraph(outputs=list(outputs), clone=False)
    for node in graph.toposort():
        if (better := _logistic(node.outputs[0])) is not None:
            graph.replace(node.outputs[0], better)
    graph = pytensorf.rewrite_pregrad(graph)
    for node in graph.toposort():
        # PyMC 5 does not look inside a Scan, where a log-sum-exp would then underflow.
        if isinstance(node.op, Scan) and not hasattr(pytensorf, "pregrad_inner_graphs"):
            graph.replace_all(zip(node.outputs, _with_stable_body(node), strict=True))
        elif (better := _log_of_complement(node.outputs[0])) is not None:
            graph.replace(node.outputs[0], better)
    return list(graph.outputs)
