"""A measured tail area that the fit's own draws rule out."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_laplace as pml
from pymc_laplace._core.formulas.line_sampling import Measured
from pymc_laplace._core.formulas.tail_sampler import TailSampler


def test_it_gives_way_to_the_draws_with_a_warning(monkeypatch):
    with pm.Model() as model:
        x = pm.Normal("x", shape=2)
    value = stats.norm.ppf(np.sqrt(0.99))
    monkeypatch.setattr(TailSampler, "measure", lambda *_, **__: Measured(0.2, 0.01, 0.0))
    with pytest.warns(pml.ApproximationWarning, match="estimated error"):
        area = pml.Laplace(model, random_seed=1).sf(x.max(), value)
    assert area == pytest.approx(0.01, rel=0.3)
