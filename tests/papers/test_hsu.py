"""Hsu (1995): the fertility and school examples."""

import numpy as np
import pytest

import pymc_laplace as pml
from tests.papers import examples
from tests.papers.examples import QUANTILES
from tests.strict import assert_allclose


@pytest.fixture(scope="module")
def fertility():
    return pml.Laplace(examples.fertility(), random_seed=1)


@pytest.fixture(scope="module")
def school():
    return pml.Laplace(examples.school(), random_seed=1)


@pytest.mark.parametrize("method", ["hsu", "leonard-hsu-tsui"])
@pytest.mark.parametrize(
    ("name", "quantiles"),
    [
        ("no_corners", [0.003160, 0.007995, 0.011772, 0.016552, 0.029078]),
        ("all_cells", [0.049542, 0.067744, 0.078843, 0.091158, 0.118574]),
    ],
)
def test_fertility_with_curvature(fertility, name, quantiles, method):
    assert_allclose(fertility.marginal(name, method).ppf(QUANTILES), quantiles, 1e-3)


def test_fertility_without_curvature_is_poor_and_says_so(fertility):
    with pytest.warns(pml.ApproximationWarning, match="no_corners"):
        marginal = fertility.marginal("no_corners", "tierney-kadane")
    quantiles = [0.002829, 0.007310, 0.010789, 0.015298, 0.027848]
    assert_allclose(marginal.ppf(QUANTILES), quantiles, 1e-3)
    assert marginal.cdf_error == pytest.approx(0.071, abs=0.015)


def test_a_sum_of_squares_has_the_power_of_its_rank_near_zero(fertility):
    low, lower = fertility.cdf("no_corners", [1e-6, 1e-7])
    assert np.log10(low / lower) == pytest.approx(5 / 2, abs=0.1)
    assert fertility.cdf("no_corners", 0) == 0


@pytest.mark.parametrize("name", ["no_corners", "all_cells", "eta_a", "eta_b"])
def test_the_default_is_as_good_as_the_best_formula(fertility, school, name):
    marginal = (school if name.startswith("eta") else fertility).marginal(name)
    assert examples.largest_cdf_error(marginal, examples.exact_draws(name, 400_000)) < 0.008


def test_school_contrast(school):
    marginal = school.marginal("eta_a", "tierney-kadane")
    quantiles = [0.109831, 0.287001, 0.368250, 0.449499, 0.626669]
    assert_allclose(marginal.ppf(QUANTILES), quantiles, 1e-3)
    assert marginal.cdf(0) == pytest.approx(0.005024, abs=2e-5)
    assert school.cdf("eta_a", 0) == pytest.approx(0.005145, rel=0.01)
    normal = pml.Laplace(school.model, tolerance=0.05).marginal("eta_a", "normal")
    assert normal.cdf(0) == pytest.approx(0.00037, abs=1e-5)


def test_school_sum_of_squares(school):
    plain = [0.097563, 0.165537, 0.211367, 0.266487, 0.419007]
    assert_allclose(school.marginal("eta_b", "tierney-kadane").ppf(QUANTILES), plain, 1e-3)
    penalised = [0.097641, 0.165156, 0.211038, 0.266200, 0.418365]
    assert_allclose(school.marginal("eta_b", "hsu").ppf(QUANTILES), penalised, 1e-3)
    with pytest.raises(pml.LaplaceError, match=r'only from about .* Use method="hsu"'):
        school.marginal("eta_b", "leonard-hsu-tsui")
