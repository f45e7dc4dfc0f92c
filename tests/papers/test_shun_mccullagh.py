"""Shun and McCullagh (1995): Tables 2 and 3."""

import pymc as pm
import pytest

import pymc_laplace as pml
from tests.papers import examples


@pytest.mark.filterwarnings("ignore:The log evidence has an estimated error")
@pytest.mark.parametrize(("size", "table"), [(10, examples.TABLE_2), (20, examples.TABLE_3)])
def test_tables(size, table):
    model = examples.crossed_effects(size)
    approx = pml.Laplace(model, random_seed=1)
    for sigma, simulated, epsilon, error in table:
        pm.set_data({"sigma": sigma}, model=model)
        laplace = approx.log_evidence("laplace")
        assert laplace == pytest.approx(simulated + error, abs=1.5e-4)
        assert approx.log_evidence("shun-mccullagh") - laplace == pytest.approx(epsilon, abs=1.5e-4)


@pytest.mark.parametrize("latent", ["auto", ["rows", "columns"]])
def test_the_default_is_right_and_plain_laplace_warns(latent):
    approx = pml.Laplace(examples.crossed_effects(10), latent=latent, random_seed=1)
    assert approx.log_evidence() == pytest.approx(-72.2892, abs=0.02)
    assert approx.log_evidence("shun-mccullagh") == pytest.approx(-72.67961 + 0.41840, abs=2e-5)
    with pytest.warns(pml.ApproximationWarning, match="does not suit"):
        assert approx.log_evidence("laplace") == pytest.approx(-72.67961, abs=2e-5)
