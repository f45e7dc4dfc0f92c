import numpy as np
import pytest


@pytest.fixture(autouse=True)
def _quiet_numpy():
    """As during a fit: a batch may hold values that are not finite."""
    with np.errstate(all="ignore"):
        yield
