"""A measured tail area that the fit's own draws rule out."""

import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_laplace as pml
from pymc_laplace._core.formulas.line_sampling import Measured
from pymc_laplace._core.formulas.tail_sampler import TailSampler
from tests.fit.helpers import use_only


def test_it_gives_way_to_the_draws_with_a_warning(monkeypatch):
    with pm.Model() as model:
        x = pm.Normal("x", shape=2)
    value = stats.norm.ppf(np.sqrt(0.99))
    monkeypatch.setattr(TailSampler, "measure", lambda *_, **__: Measured(0.2, 0.01, 0.0))
    with pytest.warns(pml.ApproximationWarning, match="estimated error"):
        area = pml.Laplace(model, random_seed=1).sf(x.max(), value)
    assert area == pytest.approx(0.01, rel=0.3)


def test_chains_run_on_until_the_ends_of_a_funnel_are_settled(monkeypatch):
    use_only(monkeypatch, "chains")
    with pm.Model() as model:
        pm.Normal("x", 0, pm.math.exp(pm.Normal("v", 0, 1.5) / 2), shape=3)
    laplace, end = pml.Laplace(model, random_seed=0), stats.norm.isf(0.02, 0, 1.5)
    assert [laplace.cdf("v", -end), laplace.sf("v", end)] == pytest.approx([0.02, 0.02], rel=0.1)
