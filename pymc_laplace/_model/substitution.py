"""Expressions in a model's variables, rewritten in their unconstrained values."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from .._core.problem.progress import check_time


def _constrained(model: Any, rv: Any) -> Any:
    """It may hold other variables, as the bounds of an interval do."""
    value = model.rvs_to_values[rv]
    if (transform := model.rvs_to_transforms.get(rv)) is not None:
        value = transform.backward(value, *rv.owner.inputs)
    return rv.type.filter_variable(value, allow_convert=True)


def substituted(model: Any, expressions: Sequence[Any]) -> list[Any]:
    """As ``model.replace_rvs_by_values``, whose time grows with the square of the variables."""
    new: dict[Any, Any] = {}
    constrained: dict[Any, Any] = {}
    pending, rvs = list(expressions), model.rvs_to_values
    while pending:
        variable = pending[-1]
        if variable in new or (node := variable.owner) is None:
            new.setdefault(pending.pop(), variable)
            continue
        if variable in rvs and variable not in constrained:
            constrained[variable] = _constrained(model, variable)
        sources = [constrained[variable]] if variable in rvs else node.inputs
        if missing := [x for x in sources if x not in new]:
            pending += missing
        elif variable in rvs:
            new[variable] = new[sources[0]]
        else:
            check_time()
            copy = node.clone_with_new_inputs([new[x] for x in sources], strict=False)
            pairs = zip(node.outputs, copy.outputs, strict=True)
            new.update((old, x) for old, x in pairs if old not in rvs)
    return [new[x] for x in expressions]
