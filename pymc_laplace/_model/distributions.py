"""What values a variable takes: whole numbers or not, within what bounds, with what point masses.

A dtype does not say: PyMC makes floats of some truncated counts, and of a rounded ``CustomDist``.
So the wrappers are stripped, and the answer is read from the graph that makes the variable's draws.
An Op that is not known has no bounds, and ``atoms.py`` holds its draws against its density.
"""

from __future__ import annotations

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.compile.sharedvalue import SharedVariable
from pytensor.graph import clone_replace, graph_replace, rewrite_graph
from pytensor.graph.basic import Constant
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import CAReduce
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType

from .._tape.functions import LIBRARIES
from .._tape.meaning import op_name
from .graphs import _is_labelled, _like, as_plain, stand_in, symbolic_work
from .rewriting import inner_graph_at, rewritten
from .tracing import PICKS, SAME_ORDER, WRITES, trace

LABELLING = frozenset(
    ("XTensorFromTensor", "TensorFromXTensor", "Transpose", "SpecifyShape", "ViewOp")
)
COUNTS = frozenset(("poisson", "negative_binomial", "nbinom", "geometric", "discrete_weibull"))
# For counts out of a number of trials: which parameter that number is.
TRIALS = {"binomial": 0, "beta_binomial": 0, "betabinom": 0, "hypergeometric": 2}
# Ops whose elements are among those of their first input.
REARRANGING = (
    PICKS | SAME_ORDER | {"DimShuffle", "Alloc", "Repeat", "Identity", "TensorFromXTensor"}
)
# Elementwise Ops that never fall as an input rises, and so map bounds to bounds.
ROUNDING = frozenset(("Floor", "Ceil", "Trunc", "RoundHalfToEven", "RoundHalfAwayFromZero"))
CLIPPING = frozenset(("Clip", "Maximum", "Minimum", "ScalarMaximum", "ScalarMinimum"))
KEEP_WHOLE = frozenset(("Sub", "Neg", "Mul", "Abs", "Sqr", "CumOp"))


@dataclasses.dataclass(frozen=True)
class Range:
    """The bounds broadcast against the variable, and are infinite where none is known.

    ``has_atom`` says that some value has a positive probability.
    """

    low: Any = -np.inf
    high: Any = np.inf
    is_whole: bool = False
    has_atom: bool = False

    @property
    def bounds(self) -> list[Any]:
        return [pt.as_tensor(x).astype("float64") for x in (self.low, self.high)]

    def within(self, low: Any, high: Any) -> Range:
        return dataclasses.replace(self, low=low, high=high)


def unwrapped(variable: Any) -> Any:
    """Past the Ops that only label or reorder axes."""
    while variable.owner and type(variable.owner.op).__name__ in LABELLING:
        variable = variable.owner.inputs[0]
    return variable


def distribution_of(variable: Any) -> Any:
    """The Op that draws a variable of the model."""
    op = unwrapped(variable).owner.op
    return getattr(op, "core_op", op)


def is_foreign(op: Any) -> bool:
    """Whether its density was written outside PyMC."""
    if "Custom" in type(op).__name__:
        return not getattr(op, "inline_logprob", False)
    return not type(op).__module__.startswith(LIBRARIES)


def _depends(variable: Any, sources: Sequence[Any]) -> bool:
    return bool(trace([variable], dict.fromkeys(sources, ""))[0].get(variable))


def _is_drawn(variable: Any) -> bool:
    leaves = [x for x in ancestors([variable]) if isinstance(x.type, RandomType) and not x.owner]
    return _depends(variable, leaves)


def _is_whole(fixed: Any) -> bool:
    """Of a parameter, with the present data. An infinite bound counts: no draw is moved to it."""
    if not fixed.type.dtype.startswith("float"):
        return True
    if isinstance(fixed, Constant | SharedVariable):
        values = fixed.data if isinstance(fixed, Constant) else fixed.get_value(borrow=True)
        return bool((np.floor(values) == values).all())
    name = op_name(fixed.owner) if fixed.owner else ""
    if name == "DiracDeltaRV":
        return _is_whole(fixed.owner.inputs[-1])
    if name in REARRANGING | {"Cast", "Second"}:
        return _is_whole(fixed.owner.inputs[name == "Second"])
    return name in ROUNDING


def _is_infinite(fixed: Any) -> bool:
    while fixed.owner and op_name(fixed.owner) in REARRANGING | {"Cast"}:
        fixed = fixed.owner.inputs[0]
    return isinstance(fixed, Constant) and bool(np.isinf(fixed.data).all())


def _union(ranges: Sequence[Range], *, elementwise: bool = False) -> Range:
    lows, highs = zip(*(x.bounds for x in ranges), strict=True)
    if not elementwise:
        lows, highs = tuple(x.min() for x in lows), tuple(x.max() for x in highs)
    return Range(
        functools.reduce(pt.minimum, lows),
        functools.reduce(pt.maximum, highs),
        all(x.is_whole for x in ranges),
        any(x.has_atom for x in ranges),
    )


def _bounds_by_name(node: Any) -> tuple[Any, Any] | None:
    name = None if is_foreign(node.op) else getattr(node.op, "name", None)
    if name in COUNTS:
        return 0, np.inf
    if name == "bernoulli":
        return 0, 1
    if name == "categorical":
        return 0, node.op.dist_params(node)[0].shape[-1] - 1
    if name == "discrete_uniform":
        return tuple(node.op.dist_params(node))
    if name in TRIALS:
        return 0, node.op.dist_params(node)[TRIALS[name]]
    if name in ("multinomial", "dirichlet_multinomial"):
        return 0, node.op.dist_params(node)[0][..., None]
    return None


def _of_steps(variable: Any) -> Range:
    """An output of a Scan. A bound that moves from step to step counts as none."""
    node, op = variable.owner, variable.owner.op
    maps = op.get_oinp_iinp_iout_oout_mappings()
    outer = [node.inputs[maps["outer_inp_from_inner_inp"][k]] for k in range(len(op.inner_inputs))]
    count = len(outer) - op.info.n_non_seqs
    moving = [x.type() for x in op.inner_inputs[:count]]
    body = inner_graph_at(op, [*moving, *outer[count:]])
    step = _read(body[maps["inner_out_from_outer_out"][variable.index][-1]])
    # What is left of the moving inputs is their shapes, which any one step shows.
    firsts = {
        x: x.type.filter_variable(whole[0] if whole.type.ndim > x.type.ndim else whole)
        for x, whole in zip(moving, outer, strict=False)
        if not isinstance(x.type, RandomType)
    }
    low, high = (
        end if _depends(bound, moving) else clone_replace(bound, firsts)
        for bound, end in zip(step.bounds, (-np.inf, np.inf), strict=True)
    )
    is_state = variable.index < op.info.n_mit_sot + op.info.n_sit_sot
    starts = [node.inputs[maps["outer_inp_from_outer_out"][variable.index]]] if is_state else []
    return _union([step.within(low, high), *map(_read, filter(_is_drawn, starts))])


def _of_distribution(variable: Any) -> Range:
    node, op = variable.owner, variable.owner.op
    if bounds := _bounds_by_name(node):
        return Range(*bounds)
    if isinstance(op, RandomVariable):
        return Range()
    if op_name(node) == "TruncatedRV":
        *inputs, lower, upper = node.inputs
        base = _read(op.base_rv_op.make_node(*inputs).default_output())
        return base.within(*(pt.clip(x, lower, upper) for x in base.bounds))
    is_vector = getattr(op, "ndim_supp", 0) and variable.type.dtype.startswith("float")
    if is_vector and not getattr(op, "inline_logprob", False):
        # It has a density of its own, though its graph may fill in constants, as for a triangle.
        return Range(has_atom=any(x.has_atom for x in _drawn_inputs(node)))
    return _read(inner_graph_at(op, node.inputs)[variable.index])


def _drawn_inputs(node: Any) -> list[Range]:
    arrays = [x for x in node.inputs if hasattr(x.type, "dtype")]
    return [_read(x) for x in arrays if _is_drawn(x)]


def _of_transformation(variable: Any) -> Range:
    node, name = variable.owner, op_name(variable.owner)
    if name in REARRANGING:
        return _union([_read(node.inputs[0])])
    if name in WRITES and node.op.set_instead_of_inc:
        parts = [x for x in node.inputs[:2] if not (x.owner and op_name(x.owner) == "AllocEmpty")]
        has_atom = any(_read(x).has_atom for x in parts if _is_drawn(x))
        return dataclasses.replace(_union(list(map(_read, parts))), has_atom=has_atom)
    if name in ("Join", "MakeVector"):
        has_axis = name == "Join" and not hasattr(node.op, "axis")
        return _union([_read(x) for x in node.inputs[has_axis:]])
    if name in ("Switch", "Second", "IfElse", "LazyIfElse"):
        return _union([_read(x) for x in node.inputs[1:]], elementwise="If" not in name)
    has_atom = any(x.has_atom for x in _drawn_inputs(node))
    if isinstance(node.op, CAReduce) or name not in ROUNDING | CLIPPING | KEEP_WHOLE | {
        "Add",
        "Cast",
    }:
        return Range(has_atom=has_atom)
    parts = [_read(x) for x in node.inputs]
    is_whole = name in ROUNDING or all(x.is_whole for x in parts)
    if name in CLIPPING:
        has_atom |= not all(_is_drawn(x) or _is_infinite(x) for x in node.inputs)
    lows, highs = zip(*(x.bounds for x in parts), strict=True)
    if name == "Cast":
        low, high = pt.floor(lows[0]), pt.ceil(highs[0])
    elif name in ("Sub", "Neg"):
        low, high = node.op(*lows[:-1], highs[-1]), node.op(*highs[:-1], lows[-1])
    elif name in KEEP_WHOLE:
        low, high = -np.inf, np.inf
    else:
        low, high = node.op(*lows), node.op(*highs)
    return Range(low, high, is_whole, has_atom or is_whole)


def _read(variable: Any) -> Range:
    if not _is_drawn(variable):
        return Range(variable, variable, _is_whole(variable), True)
    if isinstance(variable.owner.op, RandomVariable | OpFromGraph):
        found = _of_distribution(variable)
    elif op_name(variable.owner) == "Scan":
        found = _of_steps(variable)
    else:
        found = _of_transformation(variable)
    if variable.type.dtype == "bool":
        return Range(0, 1, True, True)
    is_float = variable.type.dtype.startswith("float")
    return found if is_float else Range(found.low, found.high, True, True)


def _without_labels(variable: Any) -> Any:
    def rule(node: Any, inputs: list[Any]) -> list[Any] | None:
        if isinstance(node.op, OpFromGraph) and any(map(_is_labelled, node.outputs)):
            return rewritten(inner_graph_at(node.op, inputs), rule)
        return None

    if not any(map(_is_labelled, ancestors([variable]))):
        return variable
    (inlined,) = clone_replace(rewritten([variable], rule))
    return rewrite_graph(inlined, include=("lower_xtensor",))


def range_of(model: Any, rv: Any) -> Range:
    """Given the model's other variables, in which the bounds are expressions."""
    if isinstance(distribution_of(rv), RandomVariable) and rv.type.dtype.startswith("float"):
        return Range()
    others = set(model.basic_RVs) - {rv}
    with symbolic_work():
        parents = {x: stand_in(x) for x in ancestors([rv], others) if x in others}
        own = clone_replace(as_plain(rv), {x: _like(x, new) for x, new in parents.items()})
        found = _read(_without_labels(own))
        originals = {new: as_plain(x) for x, new in parents.items()}
        low, high = (
            end if _is_drawn(bound) else graph_replace(bound, originals, strict=False)
            for bound, end in zip(found.bounds, (-np.inf, np.inf), strict=True)
        )
    return found.within(low, high)
