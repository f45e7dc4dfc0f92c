import matplotlib
import numpy as np
import pymc as pm
import pytensor
import pytest

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    from matplotlib import pyplot

    pyplot.close("all")


@pytest.fixture
def no_compiler():
    """PyMC's own functions then start at once, which matters more here than their speed."""
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield {"compile_kwargs": {"mode": "FAST_COMPILE"}}


@pytest.fixture
def regression():
    """With a scalar ``pm.Data`` in a prior, which PyMC 5 redraws if it is stored wrongly."""
    rng = np.random.default_rng(1)
    x = rng.normal(size=(30, 2))
    y = 5 + x @ [2.0, -1.0] + 0.3 * rng.normal(size=30)
    with pm.Model(coords={"feature": ["u", "v"], "row": np.arange(30)}) as model:
        scale, design = pm.Data("scale", 10.0), pm.Data("x", x, dims=("row", "feature"))
        alpha, beta = pm.Normal("alpha", 0, scale), pm.Normal("beta", 0, scale, dims="feature")
        pm.Dirichlet("unnamed", np.full(3, 8.0))
        mu = pm.Deterministic("mu", alpha + design @ beta, dims="row")
        pm.Normal("y", mu, pm.HalfNormal("sigma"), observed=y, dims="row")
    return model
