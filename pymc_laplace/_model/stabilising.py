"""Rewrites that keep a graph, and so its gradient, clear of overflow and cancellation."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc import pytensorf
from pytensor.graph import FunctionGraph, clone_replace
from pytensor.graph.basic import Constant
from pytensor.scan.op import Scan


def _name(variable: Any) -> str:
    return type(getattr(variable.owner and variable.owner.op, "scalar_op", None)).__name__


def _log_of_complement(variable: Any) -> Any:
    """``log1p(-1 * sigmoid(x))``, which PyTensor 2 leaves until after the gradient is taken."""
    if _name(variable) != "Log1p" or _name(product := variable.owner.inputs[0]) != "Mul":
        return None
    sign, *factors = product.owner.inputs
    is_negation = isinstance(sign, Constant) and sign.data.size == 1 and np.all(sign.data == -1)
    if not is_negation or [_name(factor) for factor in factors] != ["Sigmoid"]:
        return None
    return -pt.softplus(factors[0].owner.inputs[0]).astype(variable.dtype)


def _with_stable_body(node: Any) -> list[Any]:
    op = node.op
    body = op.fgraph.clone()
    outputs = stabilised(clone_replace(body.outputs))
    pairs = zip(outputs, body.outputs, strict=True)
    if not all(old.type.in_same_class(new.type) for new, old in pairs):
        return node.outputs  # Scan would refuse a state whose type changes.
    scan = Scan(body.inputs, outputs, op.info, op.mode, truncate_gradient=op.truncate_gradient)
    return scan(*node.inputs, return_list=True)


def stabilised(outputs: Sequence[Any]) -> list[Any]:
    """May change the graph of ``outputs`` in place."""
    graph = pytensorf.rewrite_pregrad(FunctionGraph(outputs=list(outputs), clone=False))
    for node in graph.toposort():
        # PyMC 5 does not look inside a Scan, where a log-sum-exp would then underflow.
        if isinstance(node.op, Scan) and not hasattr(pytensorf, "pregrad_inner_graphs"):
            graph.replace_all(zip(node.outputs, _with_stable_body(node), strict=True))
        elif (better := _log_of_complement(node.outputs[0])) is not None:
            graph.replace(node.outputs[0], better)
    return list(graph.outputs)
