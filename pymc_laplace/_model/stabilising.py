"""Rewrites that keep a graph, and so its gradient, clear of overflow and cancellation."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pymc import pytensorf
from pytensor.graph import FunctionGraph
from pytensor.graph.basic import Constant
from pytensor.graph.features import Feature
from pytensor.scan.op import Scan
from pytensor.tensor.blockwise import Blockwise
from pytensor.tensor.elemwise import DimShuffle
from pytensor.tensor.extra_ops import CumOp
from pytensor.tensor.rewriting.math import local_mul_pow_to_pow_add

from .._core.problem.progress import OutOfTime, check_time, is_out_of_time
from .._tape.meaning import NARROW_INTEGERS, op_name
from .._tape.own_ops import LOG_SIZE, SIGN, DeterminantPart, Exponential
from .rewriting import copied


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


def _with_stable_body(node: Any, changes: list[Any] | None) -> list[Any]:
    op = node.op
    body = op.fgraph.unfreeze() if hasattr(op.fgraph, "unfreeze") else op.fgraph.clone()
    outputs = stabilised(copied(body.outputs, {}), changes)
    pairs = zip(outputs, body.outputs, strict=True)
    if not all(old.type.in_same_class(new.type) for new, old in pairs):
        return node.outputs  # Scan would refuse a state whose type changes.
    scan = Scan(body.inputs, outputs, op.info, op.mode, truncate_gradient=op.truncate_gradient)
    return scan(*node.inputs, return_list=True)


def _is_determinant(node: Any) -> bool:
    return op_name(node.op) == "Det"


def _exponential(variable: Any) -> Any:
    op = variable.owner.op
    if op_name(op) != "Expm" or hasattr(op, "pullback") or variable.dtype != "float64":
        return None
    return Blockwise(Exponential())(variable.owner.inputs[0])


def _determinant_part(variable: Any) -> Any:
    """The log or the sign of a determinant, which PyTensor makes stable only after the gradient."""
    name = _name(variable)
    if name not in ("Log", "Sign"):
        return None
    source, shuffles, is_absolute = variable.owner.inputs[0], [], False
    while source.owner and (isinstance(source.owner.op, DimShuffle) or _name(source) == "Abs"):
        is_absolute |= _name(source) == "Abs"
        shuffles += [source.owner.op] * (_name(source) != "Abs")
        source = source.owner.inputs[0]
    if not (source.owner and _is_determinant(source.owner) and source.dtype.startswith("float")):
        return None
    sign, size = (Blockwise(DeterminantPart(k))(source.owner.inputs[0]) for k in (SIGN, LOG_SIZE))
    if name == "Sign":
        result = abs(sign) if is_absolute else sign
    else:
        result = size if is_absolute else pt.switch(sign < 0, np.nan, size)
    for shuffle in reversed(shuffles):
        result = shuffle(result)
    return result.astype(variable.dtype)


def _merged_powers(graph: Any, node: Any) -> Any:
    """``exp(a) * exp(b)`` and its like as one power, as in PyTensor's late rewrites. A factor may
    overflow where the product does not."""
    if _name(node.outputs[0]) not in ("Mul", "TrueDiv"):
        return None
    names = [_name(x) for x in node.inputs]
    if names.count("Pow") > 1:
        merged = local_mul_pow_to_pow_add.transform(graph, node)
        return merged[0] if merged and merged[0].type == node.out.type else None
    if names.count("Exp") < 2:
        return None
    exponents = [x.owner.inputs[0].astype(node.out.dtype) for x in node.inputs if _name(x) == "Exp"]
    if _name(node.out) == "TrueDiv":
        return pt.exp(pt.sub(*exponents))
    return pt.mul(pt.exp(pt.add(*exponents)), *(x for x in node.inputs if _name(x) != "Exp"))


class _Stopped(BaseException):
    """PyTensor's rewriters log any ``Exception`` and go on."""


class _TimeLimit(Feature):
    def on_import(self, graph: Any, node: Any, reason: Any) -> None:
        if is_out_of_time():
            raise _Stopped


def _as_pymc_rewrites(graph: Any) -> Any:
    try:
        graph.attach_feature(_TimeLimit())
        return pytensorf.rewrite_pregrad(graph)
    except _Stopped:
        raise OutOfTime from None


def stabilised(outputs: Sequence[Any], changes: list[Any] | None) -> list[Any]:
    """May change the graph of ``outputs`` in place. ``changes`` gains each variable that a rewrite
    of our own replaces. If it is None, only PyMC's rewrites are made."""
    graph = FunctionGraph(outputs=list(outputs), clone=False)

    def replace(variable: Any, *candidates: Any) -> None:
        check_time()
        for better in candidates:
            if better is not None and changes is not None:
                graph.replace(variable, better)
                changes.append(variable)

    for node in graph.toposort():
        variable = node.outputs[0]
        if isinstance(node.op, Scan) and any(
            op_name(inner.op) in ("Det", "Expm") for inner in node.op.fgraph.apply_nodes
        ):
            graph.replace_all(zip(node.outputs, _with_stable_body(node, changes), strict=True))
        replace(variable, _logistic(variable), _determinant_part(variable), _exponential(variable))
    graph = _as_pymc_rewrites(graph)
    for node in graph.toposort():
        variable = node.outputs[0]
        # PyMC 5 does not look inside a Scan, where a log-sum-exp would then underflow.
        if isinstance(node.op, Scan) and not hasattr(pytensorf, "pregrad_inner_graphs"):
            graph.replace_all(zip(node.outputs, _with_stable_body(node, changes), strict=True))
        complement, powers = _log_of_complement(variable), _merged_powers(graph, node)
        replace(variable, complement, _determinant_part(variable), powers)
    return list(graph.outputs)


def with_wide_running_total(node: Any, inputs: list[Any]) -> list[Any] | None:
    """A running sum of booleans or small integers counts in 64 bits, as NumPy's does. PyTensor's
    Python and Numba code do that too, although the declared type could not hold the count."""
    if isinstance(node.op, CumOp) and inputs[0].dtype in NARROW_INTEGERS | {"bool"}:
        return [node.op(inputs[0].astype("int64"))]
    return None
