"""PyMC's log-density of each variable, derived once for each kind of variable.

``model.logp`` takes 5 ms or more a variable, and cannot be interrupted. So a model of many
variables is taken in parts.
"""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Hashable, Sequence
from typing import Any

from pymc.logprob.basic import transformed_conditional_logp
from pytensor.graph.traversal import walk
from pytensor.tensor.exceptions import NotScalarConstantError
from pytensor.tensor.random.op import RandomVariable
from pytensor.tensor.random.type import RandomType
from pytensor.tensor.type import DenseTensorType

from .._core.problem.progress import check_time
from .rewriting import rewritten
from .substitution import substituted
from .vectorising import are_equal

MOST_AT_ONCE = 32  # Variables in one call of PyMC, which then takes about a fifth of a second.
FEWEST_FOR_TEMPLATE = 4  # A template costs as much as a few variables.


def _transform_form(transform: Any) -> Hashable:
    """Each bounded variable has its own transform, which differs only in what it closes over."""
    if (bounds := getattr(transform, "args_fn", None)) is None or not hasattr(bounds, "__code__"):
        return id(transform)
    held = [cell.cell_contents for cell in bounds.__closure__ or ()]
    are_plain = all(x is None or isinstance(x, int | float | tuple) for x in held)
    if not are_plain or bounds.__defaults__:
        return id(transform)
    return type(transform).__name__, bounds.__code__, tuple(held)


def _pattern(variable: Any) -> Hashable:
    kind = variable.type
    return (kind.dtype, kind.broadcastable) if isinstance(kind, DenseTensorType) else kind


class _Reader:
    def __init__(self, model: Any) -> None:
        self._model, self._values = model, model.rvs_to_values
        self._transforms = model.rvs_to_transforms
        rvs = list(self._values)
        self._constrained = dict(zip(rvs, substituted(model, rvs), strict=True))

    def _inputs_of(self, variable: Any) -> list[Any]:
        return variable.owner.inputs if variable.owner and variable not in self._values else []

    def kind(self, rv: Any) -> Hashable:
        """Equal for scalar distributions whose formula is the same. None for any other."""
        node, value = rv.owner, self._values[rv]
        if not isinstance(node.op, RandomVariable) or node.op.ndim_supp:
            return None
        sources = walk(node.inputs[1:], self._inputs_of)
        if any(isinstance(x.type, RandomType) for x in sources):
            return None
        patterns = tuple(map(_pattern, (value, *node.inputs[1:])))
        return node.op, _transform_form(self._transforms.get(rv)), patterns, rv.ndim

    def _logp(self, originals: Sequence[Any], rvs: Sequence[Any], values: Sequence[Any]) -> Any:
        check_time()
        return transformed_conditional_logp(
            rvs,
            rvs_to_values=dict(zip(rvs, values, strict=True)),
            rvs_to_transforms=dict(zip(rvs, map(self._transforms.get, originals), strict=True)),
        )

    def of_unlike(self, rvs: Sequence[Any]) -> list[Any]:
        """Other variables have stand-ins, since PyMC would transform the values in them again."""
        inputs = [x for rv in rvs for x in rv.owner.inputs]
        parents = set(walk(inputs, self._inputs_of)).intersection(self._values).difference(rvs)
        stand_ins = {rv: rv.type() for rv in parents}
        terms = self._logp(rvs, rewritten(rvs, given=stand_ins), [self._values[rv] for rv in rvs])
        return rewritten(terms, given={x: self._constrained[rv] for rv, x in stand_ins.items()})

    def of_alike(self, rvs: Sequence[Any]) -> list[Any]:
        arguments = [[self._values[rv], *rv.owner.inputs[1:]] for rv in rvs]
        slots = list(map(_common, zip(*arguments, strict=True)))
        node = rvs[0].owner
        template = node.op.make_node(node.inputs[0], *slots[1:]).outputs[rvs[0].index]
        formula = self._logp(rvs[:1], [template], slots[:1])
        flat = iter(rewritten(list(itertools.chain(*arguments)), given=self._constrained))
        given = [dict(zip(slots, flat, strict=False)) for _ in rvs]
        return [rewritten(formula, given=own)[0] for own in given]

    def terms(self, variables: Sequence[Any]) -> list[Any]:
        kinds: dict[Hashable, list[Any]] = {}
        for rv in filter(self._values.__contains__, variables):
            kinds.setdefault(self.kind(rv), []).append(rv)
        found: dict[Any, Any] = {}
        for kind, rvs in kinds.items():
            if kind is not None and len(rvs) >= FEWEST_FOR_TEMPLATE:
                # A formula may read the values of its constants, as `Interpolated` does.
                with contextlib.suppress(AttributeError, NotScalarConstantError):
                    found.update(zip(rvs, self.of_alike(rvs), strict=True))
        # The observed and the missing part of a variable come from one node, and stay together.
        by_node: dict[Any, list[Any]] = {}
        for rv in variables:
            if rv in self._values and rv not in found:
                by_node.setdefault(rv.owner, []).append(rv)
        groups = list(by_node.values())
        for start in range(0, len(groups), MOST_AT_ONCE):
            rvs = list(itertools.chain(*groups[start : start + MOST_AT_ONCE]))
            found.update(zip(rvs, self.of_unlike(rvs), strict=True))
        potentials = [x for x in variables if x not in self._values]
        in_values = rewritten(potentials, given=self._constrained)
        found.update(zip(potentials, in_values, strict=True))
        return [found[x] for x in variables]


def _common(arguments: Sequence[Any]) -> Any:
    """The constant that all of these are, or else a new input that can stand for any."""
    first = arguments[0]
    if are_equal(arguments) or not isinstance(first.type, DenseTensorType):
        return first
    shapes = zip(*(x.type.shape for x in arguments), strict=True)
    shape = [lengths[0] if len(set(lengths)) == 1 else None for lengths in shapes]
    return first.type.clone(shape=tuple(shape))()


def log_densities(model: Any, variables: Sequence[Any]) -> list[Any]:
    """As ``model.logp(variables, sum=False)``, where ``variables`` are all that have a term."""
    is_plain = all(isinstance(x.type, DenseTensorType) for x in variables)
    if len(variables) <= MOST_AT_ONCE or not is_plain:
        return model.logp(vars=variables, sum=False)
    return _Reader(model).terms(variables)
