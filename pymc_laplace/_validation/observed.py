"""The observed variable that is scored, as expressions, and the model without some of its rows."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pytensor.tensor.random.op import RandomVariable

from .._core.problem.target import Array
from .._model.graphs import as_plain, symbolic_work
from .._model.model_graphs import ModelGraphs


class Observed:
    """``log_density`` and ``pit`` have one element for each row."""

    def __init__(self, model: Any, name: str) -> None:
        self.name, rv = name, model[name]
        self._value = model.rvs_to_values[rv]
        with symbolic_work():
            self.log_density = as_plain(model.logp(vars=[rv], sum=False)[0])
            # To derive a distribution function, PyMC may copy any parents that are still random.
            parents = model.replace_rvs_by_values(rv.owner.inputs)
            self._rv = rv.owner.clone_with_new_inputs(parents, strict=False).outputs[rv.index]
        self.pit: Any = None

    def randomise(self, uniforms: Array) -> None:
        """Builds ``F(y⁻) + u (F(y) - F(y⁻))``, which is uniform whatever point masses F has (Czado,
        Gneiting and Held 2009). It stays None if PyMC has no distribution function for a row."""
        value, plain = self._value, as_plain(self._value)
        if plain.ndim != self.log_density.ndim:
            return
        with symbolic_work():
            try:
                self.pit = self._cdf(value)
            except NotImplementedError:
                return
            mass = pt.exp(self.log_density)
            if np.dtype(self._rv.dtype).kind == "f":
                if isinstance(self._rv.owner.op, RandomVariable):
                    return  # Point masses come only from wrappers, and F is then needed but once.
                limits = np.finfo(plain.dtype)
                before = value - 2 * float(limits.eps) * abs(value) - float(limits.tiny)
                mass = self.pit - self._cdf(before)
            self.pit -= pytensor.shared(uniforms) * mass

    def _cdf(self, value: Any) -> Any:
        return pt.exp(as_plain(pm.logcdf(self._rv, value, warn_rvs=False)))


class MaskedGraphs(ModelGraphs):
    """The model with only those rows of one observed variable that the data ``kept`` mark."""

    def __init__(
        self, model: Any, initvals: Mapping[Any, Any], name: str, shape: tuple[int, ...]
    ) -> None:
        super().__init__(model, initvals)
        with symbolic_work():
            self.kept = pytensor.shared(np.ones(shape, bool))
            masked = pt.switch(self.kept, self.log_densities[name], 0.0)
        self.log_densities = {**self.log_densities, name: masked}
