"""NumPy's assertions, made to fail on NaN and on empty arrays, which NumPy counts as agreement."""

import numpy as np


def assert_allclose(actual, expected, rtol=1e-7, atol=0):
    __tracebackhide__ = True
    assert np.size(actual) and np.size(expected), "nothing to compare"
    np.testing.assert_allclose(actual, expected, rtol, atol, equal_nan=False)


def assert_array_equal(actual, expected):
    __tracebackhide__ = True
    assert np.size(actual) and np.size(expected), "nothing to compare"
    assert not np.isnan(actual).any(), "NaN equals nothing"
    np.testing.assert_array_equal(actual, expected)
