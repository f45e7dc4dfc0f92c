"""Makes a fit of Bambi's PyMC model read as Bambi's own fit does.

Bambi centres its predictors, samples the intercept for those, and shifts the draws afterwards.
Here the shifted intercept is an expression, so that its marginal, moments and error are its own.
"""

from __future__ import annotations

import importlib.metadata
import sys
from collections.abc import Collection, Iterable, Mapping
from typing import Any

import pytensor.tensor as pt
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors

from .._compat import container, group, group_names


def is_model(model: Any) -> bool:
    # Whoever holds a Bambi model has imported Bambi, so it is never imported here.
    return "bambi" in sys.modules and isinstance(model, sys.modules["bambi"].Model)


def pymc_model(model: Any) -> Any:
    if not model.built:
        model.build()
    return model.backend.model


def omitted(model: Any) -> list[str]:
    """Offsets and the response's parameters, which Bambi leaves out of its results."""
    inner = model.backend.model
    derived = {variable.name for variable in inner.deterministics}
    parameters = [name for name in model.family.likelihood.params if name in derived]
    return parameters + [name for name in inner.named_vars if name.endswith("_offset")]


def uncentred_intercepts(model: Any) -> dict[str, Any]:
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
        intercepts[centred.name] = uncentred = centred - shift.reshape(centred.shape)
        uncentred.name, uncentred.tag.uncentred = centred.name, True
    return intercepts


def refuse_centred_intercepts(
    inner: Any, intercepts: Collection[str], functions: Mapping[str, Any]
) -> None:
    """A function that takes an intercept straight from the ``inner`` model may mean either one."""
    for name, expression in functions.items():
        if not isinstance(expression, Variable):
            continue  # The check of types has its own words for this.
        sound = [v for v in ancestors([expression]) if hasattr(v.tag, "uncentred")]
        used = set(ancestors([expression], [*sound, *inner.deterministics]))
        for intercept in intercepts:
            if inner[intercept] in used:
                raise ValueError(
                    f"The function {name!r} uses the {intercept} of Bambi's inner model, which is "
                    f"for centred predictors, while the result's {intercept} is for predictors of "
                    f"zero. Write `pml.Laplace(model)[{intercept!r}]` in its place, where `model` "
                    "is the Bambi model."
                )


def _factors_last(dims: Iterable[str]) -> list[str]:
    return sorted(dims, key=lambda dim: dim.endswith("__factor_dim"))


def as_reported(inner: Any, intercepts: Mapping[str, Any]) -> dict[str, tuple[Any, list[str]]]:
    """The expression and dims of each variable that a result reports otherwise than ``inner``."""
    order, found = _factors_last(inner.coords), {}
    for variable in (*inner.free_RVs, *inner.deterministics):
        name, dims = variable.name, list(inner.named_vars_to_dims.get(variable.name) or ())
        expression = intercepts.get(name, variable)
        if set(dims) <= set(order) and dims != (wanted := sorted(dims, key=order.index)):
            expression, dims = expression.transpose([dims.index(d) for d in wanted]), wanted
            expression.name = name
        if expression is not variable:
            found[name] = expression, dims
    return found


def caller_model(frame: Any) -> Any:
    """The Bambi model whose own ``fit`` is running in this frame, or None."""
    if not frame.f_globals.get("__name__", "").startswith("bambi."):
        return None
    model = getattr(frame.f_locals.get("self"), "spec", None)
    return model if is_model(model) else None


def keep_through_cleaning(model: Any, draws: Any) -> None:
    """Bambi's ``fit`` is about to drop every variable with a dim that its model lacks. This puts
    the Dataset ``draws`` back afterwards, once, and then leaves no trace on the model."""
    backend = model.backend

    def clean(*arguments: Any, **keywords: Any) -> Any:
        del backend._clean_results
        result = backend._clean_results(*arguments, **keywords)
        result["posterior"] = group(result, "posterior").assign(draws.data_vars)
        return result

    backend._clean_results = clean


def arranged(result: Any, model_dims: list[str]) -> Any:
    """With Bambi's mark on each group, and its order of dims: grouping factors come last."""
    order = _factors_last(model_dims)
    mark = {
        "modeling_interface": "bambi",
        "modeling_interface_version": importlib.metadata.version("bambi"),
    }
    groups = {name: group(result, name).assign_attrs(mark) for name in group_names(result) or ()}
    for name in ("posterior", "marginals", "moments", "diagnostics"):
        for key, array in list(groups[name].data_vars.items()):
            own = iter(dim for dim in order if dim in array.dims)
            groups[name][key] = array.transpose(
                *(next(own) if d in order else d for d in array.dims)
            )
    return container(groups)
