"""New DataFrames keep the formula's state and the priors of the first."""

import cloudpickle
import numpy as np
import pandas as pd
import pytest

import pymc_laplace as pml
from pymc_laplace._api.bambi_data import Formula
from tests.strict import assert_allclose

bmb = pytest.importorskip("bambi")


@pytest.fixture(scope="module")
def data():
    rng, n = np.random.default_rng(0), 36
    columns = {"x": rng.normal(5, 1, n), "y": rng.normal(size=n), "count": rng.poisson(3, n)}
    columns |= {"kind": list("abc") * 12, "site": np.arange(n) // 9, "yes": ["no", "yes"] * 18}
    columns |= {"trials": rng.integers(12, 20, n), "status": ["none", "right", "none"] * 12}
    return pd.DataFrame(columns)


@pytest.mark.parametrize(
    ("formula", "family"),
    [
        ("scale(y) ~ bs(x, df=4) + kind + (x | site) + (0 + kind | site)", "gaussian"),
        (("y ~ center(x):kind", "sigma ~ x"), "gaussian"),
        ("count ~ x + offset(log(trials))", "poisson"),
        ("p(count, trials) ~ x + (1 | site)", "binomial"),
        ("yes ~ x", "bernoulli"),
        ("kind['b'] ~ x", "bernoulli"),
        ("kind ~ x", "categorical"),
        ("kind ~ x", "cumulative"),
        ("censored(y, status) ~ x", "gaussian"),
    ],
)
def test_some_of_the_rows_keep_their_likelihood_and_the_prior(data, formula, family):
    formula = bmb.Formula(*formula) if isinstance(formula, tuple) else formula
    model = bmb.Model(formula, data, family=family)
    model.build()
    rows = np.flatnonzero((data.kind != "a") & (data.site != 1))[::-1]
    first, second = model.backend.model, Formula(model).pymc_model(data.iloc[rows])
    rng = np.random.default_rng(1)
    point = {k: v + rng.normal(0, 0.2, v.shape) for k, v in first.initial_point().items()}
    before, after = (
        m.compile_fn(m.logp(sum=False), inputs=m.value_vars, mode="FAST_COMPILE")(point)
        for m in (first, second)
    )
    for expected, found in zip([*before[:-1], before[-1][rows]], after, strict=True):
        assert_allclose(found, expected)


def test_map_fits_each_frame_and_summary_joins_them(data):
    priors = {"Intercept": bmb.Prior("Flat"), "x": bmb.Prior("Flat"), "kind": bmb.Prior("Flat")}
    model = bmb.Model("y ~ x + kind", data, priors=priors | {"sigma": 1.0})
    approx = pml.Laplace(model, random_seed=1)
    new = data.assign(x=data.x + 3, y=data.y + 2 * data.x)[:30]
    frames = [new, new.assign(kind="d"), new.drop(columns="x"), new.assign(y=np.nan)]
    functions = {"at_8": approx["Intercept"] + 8 * approx["x"], "mean": approx["mu"].mean()}
    results = approx.map(frames, draws=50, functions=functions)
    design = np.column_stack([np.ones(30), new.x, new.kind == "b", new.kind == "c"])
    beta = np.linalg.lstsq(design, new.y)[0]
    table = pml.summary(results)
    rows = ["Intercept", "x", "kind[b]", "kind[c]", "at_8", "mean"]
    assert_allclose(table.loc[0]["mean"][rows], [*beta, beta[:2] @ [1, 8], new.y.mean()], atol=0.02)
    assert list(table["verdict"][-4:]) == ["ok", "failed", "failed", "failed"]
    for result, words in zip(results[1:], ["(d)", "no column x", "30 incomplete"], strict=True):
        assert words in str(result)
    with pytest.raises(TypeError, match="unpickled"):
        cloudpickle.loads(cloudpickle.dumps(approx)).map([new])
    with pytest.raises(TypeError, match="must be a list"):
        approx.map(new)


def test_rows_that_bambi_drops_have_no_group(data):
    model = bmb.Model("y ~ 1", data.assign(y=data.y.where(data.site > 0)), dropna=True)
    result = pml.Laplace(model, random_seed=1).loo(groups="kind")
    assert result.n_data_points == 27
