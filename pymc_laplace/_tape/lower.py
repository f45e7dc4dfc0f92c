"""Walks a PyTensor graph and applies one rule to each node."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pytensor.scalar as ps
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph.basic import Constant
from pytensor.raise_op import CheckAndRaise
from pytensor.scalar.basic import Composite, ScalarOp
from pytensor.scalar.loop import ScalarLoop
from pytensor.tensor.elemwise import Elemwise

from .._core.problem.progress import check_time
from . import (
    hypergeometric,
    indexing,
    loops,
    matrices,
    matrix_functions,
    ordering,
    pymc_ops,
    reductions,
)
from .algebra import apply, cast, common_shape, guarded
from .functions import LIBRARIES, function_of
from .log_determinant import LogDeterminant, lower_log_determinant
from .markov import PathSum, lower_path_sum
from .meaning import op_name, refuse_stretching, refuse_wrong_shape, wrapped
from .ode import lower_ode
from .own_ops import DeterminantPart, Exponential
from .perform import lower_by_perform
from .scan import lower_scan
from .tangents import NO_DERIVATIVE, NoTangentError
from .values import STATIC, Builder, DynamicShapeError, Value, kind_of

Rule = Callable[[Builder, Any, list[Value]], list[Value] | None]

# Scalar Ops that rules emit, whether or not the graph holds them.
_EMITTED = (ps.exp, ps.log, ps.sqr, ps.sqrt, ps.reciprocal)


def lower(builder: Builder, outputs: Sequence[Any], known: dict[Any, Value]) -> list[Value]:
    """The values of ``outputs``. ``known`` holds the inputs, and gains all that is lowered."""
    if not builder.partials:
        builder.partials = {
            type(op).__name__: functools.partial(_partial, op, 1) for op in _EMITTED
        }
    pending = list(outputs)
    while pending:
        variable = pending[-1]
        node = variable.owner
        if variable in known:
            pending.pop()
        elif node is None:
            is_constant = isinstance(variable, Constant)
            known[variable] = builder.constant(
                variable.data if is_constant else variable.get_value()
            )
        elif missing := [x for x in node.inputs if x not in known]:
            pending.extend(missing)
        else:
            check_time()
            results = _lower_node(builder, node, [known[x] for x in node.inputs])
            known.update(zip(node.outputs, results, strict=True))
    return [known[variable] for variable in outputs]


def _lower_node(builder: Builder, node: Any, inputs: list[Value]) -> list[Value]:
    rule = rule_for(node.op)
    trusted = not builder.distrusted or op_name(node.op) not in builder.distrusted
    try:
        results = rule(builder, node, list(inputs)) if trusted and _suits(rule, node) else None
        if results is None:
            results = lower_by_perform(builder, node, inputs, lower)
    except DynamicShapeError as error:
        error.args = error.args or (op_name(node.op),)
        raise
    refuse_stretching(node, inputs, results[0].shape)
    typed = []
    for output, result in zip(node.outputs, results, strict=True):
        if result.kind != "o":
            dtype = output.type.dtype
            result = wrapped(builder, node, cast(builder, result, kind_of(dtype)), dtype)
        typed.append(result)
    return typed


def _suits(rule: Rule, node: Any) -> bool:
    """Rules compute with real, dense arrays, and few of them know any other kind."""
    types = [variable.type for variable in (*node.inputs, *node.outputs)]
    if rule in (indexing.lower_shape, _lower_identity, _lower_specified_shape, _lower_inline):
        return True
    if any(getattr(x, "dtype", "").startswith("complex") for x in types):
        return False
    return rule is matrices.lower_dot or not type(node.op).__module__.startswith("pytensor.sparse")


@functools.cache
def _symbolic_partial(op: Any, n_inputs: int, k: int) -> tuple[list[Any], Any]:
    inputs = [pt.dscalar() for _ in range(n_inputs)]
    if type(op).__name__ == "PolyGamma":
        inputs[0] = pt.lscalar()
    if type(op).__name__ == "I1e":  # PyMC leaves this one out. See DLMF 10.29.1.
        (x,) = inputs
        return inputs, (pt.ive(0, x) + pt.ive(2, x)) / 2 - pt.sign(x) * pt.ive(1, x)
    try:
        return inputs, pt.grad(Elemwise(op)(*inputs), inputs[k], disconnected_inputs="ignore")
    except NO_DERIVATIVE as error:
        raise NoTangentError(type(op).__name__) from error


def _partial(op: Any, n_inputs: int, builder: Builder, k: int, args: Sequence[Value]) -> Value:
    inputs, derivative = _symbolic_partial(op, min(n_inputs, len(args)), k)
    result = lower(builder, [derivative], dict(zip(inputs, args, strict=True)))[0].compact
    return builder.reshape(result, (1,) * (len(args[0].shape) - len(result.shape)) + result.shape)


def _lower_elementwise(builder: Builder, node: Any, inputs: list[Value]) -> list[Value] | None:
    op = getattr(node.op, "scalar_op", node.op)
    name, kind = type(op).__name__, kind_of(node.outputs[0].type.dtype)
    ndim = max(len(value.shape) for value in inputs)
    inputs = [builder.reshape(x, (1,) * (ndim - len(x.shape)) + x.shape) for x in inputs]
    if isinstance(op, ScalarLoop):
        is_gauss = name == "Grad2F1Loop"
        results = hypergeometric.lower_gradient_loop(builder, node, inputs) if is_gauss else None
        return results or loops.lower_scalar_loop(builder, op, inputs, lower)
    if isinstance(op, Composite):
        shape, bound = common_shape(inputs), dict(zip(op.fgraph.inputs, inputs, strict=True))
        return [builder.broadcast(x, shape) for x in lower(builder, op.fgraph.outputs, bound)]
    if name == "Second":
        return [builder.broadcast(inputs[1], common_shape(inputs))]
    if name in ("Cast", "Identity"):
        return [cast(builder, inputs[0], kind)]
    function = function_of(op)
    if function is None:
        return None
    if kind == "f" and name not in builder.partials:
        builder.partials[name] = functools.partial(_partial, op, len(inputs))
    if name == "Switch":
        inputs = [cast(builder, x, k) for x, k in zip(inputs, ("b", kind, kind), strict=True)]
    elif kind != "b":
        inputs = [cast(builder, x, kind) for x in inputs]
    if name in ("Add", "Mul", "AND", "OR", "Maximum", "Minimum"):
        # Small and slowly changing operands meet first.
        inputs.sort(key=lambda x: (x.level, x.compact.width))
        pair = functools.partial(apply, builder, name, kind=kind, function=function)
        return [functools.reduce(pair, inputs)]
    return [apply(builder, name, *inputs, kind=kind, function=function)]


def _lower_real_elementwise(builder: Builder, node: Any, inputs: list[Value]) -> list[Value] | None:
    return _lower_elementwise(builder, node, inputs) if _suits(_lower_elementwise, node) else None


def _lower_check(builder: Builder, node: Any, inputs: list[Value]) -> list[Value] | None:
    """A failed parameter check gives -inf, and any other failed assertion NaN, at that point."""
    value, *conditions = inputs
    is_parameter_check = getattr(node.op, "can_be_replaced_by_ninf", False)
    for condition in conditions:
        if condition.level == STATIC and not is_parameter_check:
            if not condition.static.all():
                raise node.op.exc_type(node.op.msg)
        else:
            failure = -np.inf if is_parameter_check else np.nan
            value = guarded(builder, cast(builder, condition, "b"), value, failure)
    return [value]


def _lower_if_else(builder: Builder, node: Any, inputs: list[Value]) -> list[Value] | None:
    condition, count = cast(builder, inputs[0], "b"), len(node.outputs)
    pairs = list(zip(inputs[1 : 1 + count], inputs[1 + count :], strict=True))
    if condition.level == STATIC:
        return [yes if condition.static else no for yes, no in pairs]
    if any(yes.shape != no.shape or yes.kind == "o" for yes, no in pairs):
        raise DynamicShapeError
    return [
        apply(builder, "Switch", builder.reshape(condition, (1,) * len(x.shape)), x, y, kind=x.kind)
        for x, y in pairs
    ]


def _lower_inline(builder: Builder, node: Any, inputs: list[Value]) -> list[Value]:
    bound = dict(zip(node.op.inner_inputs, inputs, strict=True))
    return lower(builder, node.op.inner_outputs, bound)


def _lower_identity(builder: Builder, node: Any, inputs: list[Value]) -> list[Value]:
    return inputs[:1]


def _lower_specified_shape(builder: Builder, node: Any, inputs: list[Value]) -> list[Value]:
    if inputs[0].kind != "o":
        refuse_wrong_shape(node, inputs[0], inputs[1:])
    return inputs[:1]


def _lower_blockwise(builder: Builder, node: Any, inputs: list[Value]) -> list[Value] | None:
    rule = rule_for(node.op.core_op)
    if rule in (matrices.lower_dot, matrices.lower_solve, matrices.lower_factorisation):
        is_vector_dot = rule is matrices.lower_dot and min(map(len, node.op.inputs_sig)) < 2
        if not is_vector_dot:
            return rule(builder, node, inputs)
    return loops.lower_blockwise(builder, node, inputs, lower)


def _no_rule(builder: Builder, node: Any, inputs: list[Value]) -> None:
    return None


# Keyed by class name, because PyTensor's versions keep these Ops in different modules.
_GROUPED_RULES: dict[str, Rule] = {
    "Elemwise": _lower_elementwise,
    "Blockwise": _lower_blockwise,
    "IfElse LazyIfElse": _lower_if_else,
    "Scan": functools.partial(lower_scan, lower=lower, elementwise=_lower_real_elementwise),
    "SpecifyShape": _lower_specified_shape,
    "ScalarFromTensor TensorFromScalar ViewOp DeepCopyOp": _lower_identity,
    "ZeroGrad DisconnectedGrad GradScale GradClip SpecifyAssumptions": _lower_identity,
    "Shape Shape_i": indexing.lower_shape,
    "DimShuffle": indexing.lower_dimshuffle,
    "Reshape": indexing.lower_reshape,
    "JoinDims SplitDims": indexing.lower_regrouping,
    "Alloc": indexing.lower_alloc,
    "AllocEmpty": indexing.lower_alloc_empty,
    "Join": indexing.lower_join,
    "Split": indexing.lower_split,
    "MakeVector": indexing.lower_make_vector,
    "ExtractDiag": indexing.lower_extract_diagonal,
    "Subtensor AdvancedSubtensor AdvancedSubtensor1": indexing.lower_subtensor,
    "IncSubtensor AdvancedIncSubtensor AdvancedIncSubtensor1": indexing.lower_inc_subtensor,
    "FillDiagonal": indexing.lower_fill_diagonal,
    "BlockDiagonal": indexing.lower_block_diagonal,
    "Repeat": indexing.lower_repeat,
    "Argmax": ordering.lower_argmax,
    "SortOp ArgSortOp": ordering.lower_sort,
    "SearchsortedOp": ordering.lower_searchsorted,
    "Convolve1d": matrices.lower_convolution,
    "Sum Prod ProdWithoutZeros Max Min All Any": reductions.lower_reduction,
    "CumOp": reductions.lower_cumulative,
    "Softmax LogSoftmax SoftmaxGrad LogSumExp": reductions.lower_softmax_family,
    "Dot StructuredDot": matrices.lower_dot,
    "Solve SolveTriangular CholeskySolve": matrices.lower_solve,
    "Cholesky MatrixInverse Det SLogDet": matrices.lower_factorisation,
    "Eigh Eigvalsh": matrix_functions.lower_eigh,
    "EighGrad": matrix_functions.lower_eigh_gradient,
    "Expm": matrix_functions.lower_exponential,
    "SolveSylvester": matrix_functions.lower_sylvester,
    "DifferentialEquation": functools.partial(lower_ode, lower=lower),
    "SplineWrapper": pymc_ops.lower_spline,
    "PosDefMatrix": pymc_ops.lower_is_positive_definite,
}
_RULES = {name: rule for names, rule in _GROUPED_RULES.items() for name in names.split()}


@functools.cache
def _rule_for_class(op_class: type) -> Rule:
    if op_class.__module__.startswith(LIBRARIES) and op_class.__name__ in _RULES:
        return _RULES[op_class.__name__]
    for base, rule in (
        (CheckAndRaise, _lower_check),
        (LogDeterminant, lower_log_determinant),
        (DeterminantPart, matrices.lower_factorisation),
        (Exponential, matrix_functions.lower_exponential),
        (PathSum, lower_path_sum),
        (OpFromGraph, _lower_inline),
        (ScalarOp, _lower_elementwise),
    ):
        if issubclass(op_class, base):
            return rule
    return _no_rule


def rule_for(op: Any) -> Rule:
    op_class: type = type(op)
    return _rule_for_class(op_class)
