"""Builds a Bambi model's PyMC model for another DataFrame, with the first one's state and priors.

Bambi holds its data as constants, and a new ``bambi.Model`` would choose new levels, knots, centres
and priors. So its backend is shown the same model, with only the data of each term replaced.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._core.problem.text import listing
from .._model.rewriting import rewritten


class _With:
    """An object with some attributes replaced."""

    def __init__(self, original: Any, **replaced: Any) -> None:
        vars(self).update(replaced, _original=original)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._original, name)


def rows_used(model: Any, frame: pd.DataFrame) -> pd.DataFrame:
    """Without those that lack a value which a formula needs, if the model drops such rows."""
    designs = [part.design for part in model.conditional_parameters.values()]
    needed = sorted({name for design in designs for name in design.data.columns})
    if absent := [name for name in needed if name not in frame.columns]:
        raise ValueError(f"The DataFrame has no column {listing(absent)}.")
    complete = frame.dropna(subset=needed)
    if len(complete) < len(frame) and not model.dropna:
        raise ValueError(f"The DataFrame has {len(frame) - len(complete)} incomplete rows.")
    if complete.empty:
        raise ValueError("The DataFrame has no complete row.")
    return complete


def _response(response: Any, frame: pd.DataFrame) -> Any:
    term, (first, *_) = response.term, response.term.components
    if term.kind == "proportion":
        values = response.evaluate_new_data(frame)
    elif getattr(first, "reference", None) is not None:
        values = np.where(frame[first.name] == first.reference, 1, 0)
    else:
        values = term.eval_new_data(frame)
    data = type(response).data.fget(_With(response, term=_With(term, data=values)))
    return _With(response, data=data, shape=data.shape)


def _group_specific(term: Any, frame: pd.DataFrame) -> Any:
    grouper = term.term.factor.eval_new_data(frame).reshape(len(frame), -1)
    if not grouper.any(axis=1).all():
        raise ValueError(f"The term {term.name} has a group that the first data lack.")
    return _With(
        term,
        data=term.term.eval_new_data(frame),
        predictor=term.term.expr.eval_new_data(frame).reshape(-1, *term.predictor.shape[1:]),
        group_index=grouper.argmax(axis=1),
    )


def _parameter(part: Any, frame: pd.DataFrame, is_centred: bool) -> Any:
    def plain(term: Any, is_centred: bool) -> Any:
        values = term.term.eval_new_data(frame).reshape(-1, *term.data.shape[1:])
        return _With(term, data=values - term.data.mean(axis=0) if is_centred else values)

    for name, term in part.hsgp_terms.items():
        if not np.array_equal(
            np.squeeze(term.term.eval_new_data(frame)), np.squeeze(term.term.data)
        ):
            raise ValueError(f"The predictors of {name} must be those of the first data.")
    return _With(
        part,
        common_terms={name: plain(x, is_centred) for name, x in part.common_terms.items()},
        offset_terms={name: plain(x, False) for name, x in part.offset_terms.items()},
        group_specific_terms={
            name: _group_specific(x, frame) for name, x in part.group_specific_terms.items()
        },
    )


class Formula:
    """Holds a Bambi model. A pickle leaves it out, since it holds its author's whole namespace."""

    def __init__(self, model: Any) -> None:
        self._model, self._backend = model, model.backend

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()

    def pymc_model(self, frame: pd.DataFrame) -> Any:
        model, built = self._model, self._backend.distributional_components
        if model.backend is not self._backend or not model.built:
            raise ValueError("The Bambi model has changed. Make a new `Laplace` of it.")
        frame = rows_used(model, frame)
        parts = {
            name: _parameter(part, frame, built[name].design_matrix_without_intercept is not None)
            for name, part in model.conditional_parameters.items()
        }
        response, backend = _response(model.response_term, frame), type(self._backend)()
        backend.build(
            _With(
                model, conditional_parameters=parts, response_term=response, center_predictors=False
            )
        )
        return backend.model


def translated(expressions: Mapping[str, Any], old: Any, new: Any) -> dict[str, Any]:
    """Expressions in the variables of the PyMC model ``old``, in their namesakes in ``new``."""
    pairs = {variable: new[name] for name, variable in old.named_vars.items()}
    pairs |= dict(zip(old.value_vars, new.value_vars, strict=True))

    def rule(node: Any, inputs: list[Any]) -> list[Any] | None:
        is_named = any(output in pairs for output in node.outputs)
        return [pairs.get(output, output) for output in node.outputs] if is_named else None

    found = rewritten(list(expressions.values()), rule)
    return {name: pairs.get(x, x) for name, x in zip(expressions, found, strict=True)}
