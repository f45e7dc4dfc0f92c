"""Walks with outcomes that are far from normal, against the forward-backward recursions."""

import pytest

import pymc_laplace as pml
from benchmarks.accuracy import estimated_error, worst_cdf_error
from benchmarks.fields import Field
from tests.fit.helpers import fit


def test_a_long_run_of_zeros_is_repaired():
    field = Field("normal", "counts", 200, 0.61, walk=True)
    assert worst_cdf_error(fit(field.build()), field.truth()[0])[0] < 0.025


def test_the_error_of_a_rough_walk_is_not_understated():
    field = Field("normal", "counts", 200, 0.9, walk=True)
    with pytest.warns(pml.ApproximationWarning, match="theta"):
        result = fit(field.build(), method="tierney-kadane")
    error = worst_cdf_error(result, field.truth()[0])[0]
    assert 0.7 * error < estimated_error(result) < 2 * error


def test_a_walk_that_can_be_mirrored_as_a_whole_is_reported():
    with pytest.warns(pml.ApproximationWarning, match="more than one mode"):
        fit(Field("normal", "squared", 30, 0.2, walk=True).build(), method="tierney-kadane")
