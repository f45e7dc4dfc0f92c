"""Variables give way to their values as they do in PyMC."""

import numpy as np
import pymc as pm
import pytensor
import pytest

from pymc_laplace._model.substitution import substituted


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_values_are_pymcs():
    with pm.Model() as model:
        low = pm.HalfNormal("low")
        pm.Uniform("bounded", low, low + 2, shape=2)
        partial = pm.Gamma("partial", 2, low, observed=np.array([1.0, np.nan, 2.0]))
        child = pm.Normal("child", pm.Normal("seen", low, observed=0.3))
    expressions = [*model.basic_RVs, partial * child]
    rng = np.random.default_rng(0)
    point = [rng.normal(size=shape) for shape in ((), 2, 1, ())]
    found, expected = (
        pytensor.function(model.value_vars, outputs, mode="FAST_COMPILE")(*point)
        for outputs in (substituted(model, expressions), model.replace_rvs_by_values(expressions))
    )
    for one, other in zip(found, expected, strict=True):
        assert np.array_equal(one, other)
