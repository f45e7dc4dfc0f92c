import gc

import pytensor
import pytest

from pymc_laplace._api.runtime import numerical_work
from pymc_laplace._tape import lower
from pymc_laplace._tape.values import STATIC


@pytest.fixture(autouse=True, scope="module")
def _quick_collections():
    """The cycle collector would otherwise spend seconds walking over PyMC's modules."""
    gc.freeze()
    yield
    gc.unfreeze()


@pytest.fixture(autouse=True)
def _python_reference():
    """PyTensor's answers come from its Python code, so that no test waits for a compiler."""
    with pytensor.config.change_flags(cxx="", mode="FAST_COMPILE"), numerical_work():
        yield


@pytest.fixture
def slow_ops(monkeypatch):
    """Collects the Ops that depend on the point and have no rule."""
    seen, perform = set(), lower.lower_by_perform

    def spy(builder, node, inputs, *rest):
        if any(value.level != STATIC for value in inputs):
            seen.add(str(node.op))
        return perform(builder, node, inputs, *rest)

    monkeypatch.setattr(lower, "lower_by_perform", spy)
    return seen
