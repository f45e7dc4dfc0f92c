import numpy as np
import pymc as pm
import pytest
from scipy import special, stats

import pymc_laplace as pml
from tests.strict import assert_allclose

Y = np.array([0.3, 1.9, 1.2, 0.8])
SCALES = {"narrow": 0.1, "middle": 1.0, "wide": 30.0}
EXACT = {k: stats.multivariate_normal(cov=np.eye(4) + s**2).logpdf(Y) for k, s in SCALES.items()}


def fitted(scale, y=Y, name="y"):
    with pm.Model():
        pm.Normal(name, pm.Normal("mu", 0, scale) if scale else pm.Flat("mu"), 1, observed=y)
        return pml.fit(100, random_seed=1)


@pytest.fixture(scope="module")
def results():
    return {name: fitted(scale) for name, scale in SCALES.items()}


def test_factors_and_probabilities_are_exact_and_best_first(results):
    prior = {"wide": 6, "narrow": 1, "middle": 3}
    table = pml.compare_evidence(results, prior)
    assert list(table.index) == sorted(EXACT, key=EXACT.get, reverse=True)
    exact = np.array([EXACT[name] for name in table.index])
    assert_allclose(table["log_evidence"], exact, atol=0.01)
    assert_allclose(table["log_bayes_factor"], exact - exact[0], atol=0.02)
    weights = np.log([prior[name] for name in table.index])
    assert_allclose(table["probability"], special.softmax(exact + weights), rtol=0.02)
    assert table.equals(pml.compare_evidence(results, [1, 3, 6]))


def test_only_the_same_data_are_compared(results):
    pml.compare_evidence(results | {"renamed": fitted(1, Y[::-1], "outcome")})
    for y in (Y[:3], np.log(Y)):
        with pytest.raises(ValueError, match="different data"):
            pml.compare_evidence(results | {"other": fitted(1, y)})


def test_caveats_and_missing_evidence_warn(results):
    with pytest.warns(pml.ApproximationWarning, match="Model 'flat'"):
        pml.compare_evidence(results | {"flat": fitted(None)})
    broken = fitted(1)
    broken["diagnostics"].attrs["log_evidence"] = np.nan
    with pytest.warns(pml.ApproximationWarning, match="no evidence"):
        table = pml.compare_evidence({"broken": broken} | results)
    assert table["probability"].isna().all() and table.index[-1] == "broken"


@pytest.mark.parametrize("prior", [[1, 2], [1, -1, 1], [0, 0, 0], {"narrow": 1}, "equal"])
def test_a_bad_prior_is_refused(results, prior):
    with pytest.raises(ValueError, match="prior"):
        pml.compare_evidence(results, prior)
