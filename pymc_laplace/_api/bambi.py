"""Makes a fit of Bambi's PyMC model read as Bambi's own fit does.

Bambi centres its predictors, samples the intercept for those, and shifts the draws afterwards.
Here the shifted intercept is an expression, so that its marginal, moments and error are its own.
"""

from __future__ import annotations

import sys
from collections.abc import Mapping
from typing import Any

import pytensor.tensor as pt

from .._compat import container, group, group_names


def is_model(model: Any) -> bool:
    # Whoever holds a Bambi model has imported Bambi, so it is never imported here.
    return "bambi" in sys.modules and isinstance(model, sys.modules["bambi"].Model)


def pymc_model(model: Any) -> Any:
    if not model.built:
        model.build()
    return model.backend.model


def reported(model: Any, variables: Mapping[str, Any], by_name: bool) -> dict[str, Any]:
    """Unless asked for ``by_name``, offsets and the response's parameters go, as in Bambi."""
    inner = model.backend.model
    derived = {variable.name for variable in inner.deterministics}
    omitted = {name for name in model.family.likelihood.params if name in derived}
    omitted |= {name for name in inner.named_vars if name.endswith("_offset")}
    intercepts = _intercepts(model)
    return {
        name: intercepts.get(name, expression)
        for name, expression in variables.items()
        if by_name or name not in omitted
    }


def _intercepts(model: Any) -> dict[str, Any]:
    """The intercept at predictors of zero, for each parameter whose predictors were centred."""
    inner, intercepts = model.backend.model, {}
    for part in model.backend.distributional_components.values():
        if part.design_matrix_without_intercept is None:
            continue
        terms = [part.component.intercept_term, *part.component.common_terms.values()]
        centred, *slopes = (inner[term.alias or term.name] for term in terms)
        # One row for each column of the design, and one column for each level of the response.
        rows = pt.concatenate([slope.reshape((-1, centred.size)) for slope in slopes])
        centre = part.design_matrix_without_intercept.astype(float).mean(axis=0)
        shift = (centre[:, None] * rows).sum(axis=0)
        intercepts[centred.name] = centred - shift.reshape(centred.shape)
    return intercepts


def arranged(result: Any, model_dims: list[str]) -> Any:
    """With Bambi's mark on each group, and its order of dims: grouping factors come last."""
    order = sorted(model_dims, key=lambda dim: dim.endswith("__factor_dim"))
    mark = {
        "modeling_interface": "bambi",
        "modeling_interface_version": sys.modules["bambi"].__version__,
    }
    groups = {name: group(result, name).assign_attrs(mark) for name in group_names(result) or ()}
    for name in ("posterior", "marginals", "moments", "diagnostics"):
        for key, array in list(groups[name].data_vars.items()):
            own = iter(dim for dim in order if dim in array.dims)
            groups[name][key] = array.transpose(
                *(next(own) if d in order else d for d in array.dims)
            )
    return container(groups)
