"""García Rasines (2017): Examples 2.2.1 and 2.3.1, and Tables 3.1 to 3.4."""

import numpy as np
import pytest
from scipy import special

import pymc_laplace as pml
from tests.papers import examples
from tests.papers.examples import LEVELS, thousandths
from tests.strict import assert_allclose

# The tables show where the formulas fail, and the package warns there.
tabulates_failures = pytest.mark.filterwarnings("ignore::pymc_laplace.ApproximationWarning")


def test_inverse_gaussian():
    approx, at = pml.Laplace(examples.inverse_gaussian(), random_seed=1), [0.5, 1, 3, 5]
    expected = {
        "rstar": [0.121767, 0.341396, 0.882099, 0.984943],
        "lugannani-rice": [0.128769, 0.352722, 0.886950, 0.985764],
    }
    for method, areas in expected.items():
        assert_allclose(approx.cdf("lam", at, method, "mle"), areas, atol=1e-5)
        assert_allclose(1 - approx.sf("lam", at, method, "mle"), areas, atol=1e-5)
    exact = [0.117514, 0.341485, 0.885579, 0.985664]
    assert_allclose(approx.cdf("lam", at, center="mle"), exact, atol=0.002)
    at_estimate = special.ndtri(approx.cdf("lam", [2 - 1e-7, 2, 2 + 1e-7], "rstar", "mle"))
    assert_allclose(at_estimate, 0.527046, atol=1e-5)


@tabulates_failures
@pytest.mark.parametrize(("p", "n"), examples.TABLE_3_1)
def test_common_variance(p, n):
    model, law = examples.common_variance(p, n)
    approx, at = pml.Laplace(model, random_seed=1), law.ppf(LEVELS)
    printed = thousandths(examples.TABLE_3_1[p, n]), thousandths(examples.TABLE_3_3[p, n])
    assert_allclose(approx.cdf("variance", at, "rstar", "mle"), printed[0], atol=5e-4)
    assert_allclose(approx.cdf("variance", at, "refined", "mle"), printed[1], atol=0.0011)


@pytest.mark.parametrize("p", [50, 500])
def test_the_default_survives_many_nuisance_parameters(p):
    model, law = examples.common_variance(p, 3)
    approx, areas = pml.Laplace(model, random_seed=1), np.array([0.5, 1e-3, 1e-10])
    assert_allclose(approx.cdf("variance", law.ppf(areas)), areas, rtol=1e-3)
    assert_allclose(approx.sf("variance", law.isf(areas)), areas, rtol=1e-3)
    if p == 50:
        with pytest.warns(pml.ApproximationWarning, match="does not suit"):
            approx.cdf("variance", law.median(), "rstar")


@tabulates_failures
@pytest.mark.parametrize(("p", "n"), examples.TABLES_3_2_AND_3_4)
def test_circle(p, n):
    model, at = examples.circle(p, n)
    approx = pml.Laplace(model, random_seed=1)
    for method, row in zip(examples.CIRCLE_METHODS, examples.TABLES_3_2_AND_3_4[p, n], strict=True):
        found, printed = approx.cdf("psi", at, method, "mle"), thousandths(row)
        undefined = np.isnan(printed)  # where the table has no value, there must be none
        assert np.array_equal(np.isnan(found), undefined)
        assert_allclose(found[~undefined], np.asarray(printed)[~undefined], atol=0.004)
    assert_allclose(approx.cdf("psi", at, center="mle"), LEVELS, atol=0.02)


def test_circle_about_the_posterior_mode():
    model, at = examples.circle(5, 25)
    expected = [0.0523, 0.1027, 0.2530, 0.5023, 0.7512, 0.9005, 0.9502, 0.9900]
    found = pml.Laplace(model, random_seed=1).cdf("psi", at[1:], "rstar")
    assert_allclose(found, expected, atol=2e-4)
    with pytest.raises(pml.LaplaceError, match=r"mode.*mu\[0\]|no mode"):
        pml.Laplace(examples.circle(10, 25)[0]).cdf("psi", 1.0, "rstar")
