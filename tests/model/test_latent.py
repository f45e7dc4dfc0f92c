"""Which variables are integrated out, where the choice turns on a transform."""

import numpy as np
import pymc as pm
import pytest

from pymc_laplace._model.model import Binding, ModelGraphs


@pytest.mark.parametrize(("groups", "latent"), [(False, []), (True, ["slope", "effect"])])
def test_cutpoints_are_never_taken_for_effects(groups, latent):
    rows = np.arange(40)
    with pm.Model() as model:
        ordered = pm.distributions.transforms.ordered
        cuts = pm.Normal("cuts", [-1, 0, 1], pm.Exponential("spread", 1), transform=ordered)
        eta = pm.Normal("slope") * np.sin(rows)
        if groups:
            eta += pm.Normal("effect", 0, pm.HalfNormal("sd"), shape=8)[rows // 5]
        pm.OrderedLogistic("y", eta, cuts, observed=rows % 4)
    binding = Binding(ModelGraphs(model, {}), "numpy")
    assert binding.layout.names_at(binding.plan(None).latent) == latent
