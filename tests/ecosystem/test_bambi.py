import cloudpickle
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr

import pymc_laplace as pml
from pymc_laplace._compat import group
from tests.strict import assert_allclose

bmb = pytest.importorskip("bambi")


@pytest.fixture(scope="module")
def data():
    """Predictors far from zero, so that a centred intercept is far from the true one."""
    rng, n = np.random.default_rng(1), 240
    x, kind, site = rng.normal(10, 1, n), rng.choice(list("abc"), n), np.arange(n) % 8
    effect = rng.normal(0, 0.7, 8)[site]
    return pd.DataFrame(
        {
            "x": x,
            "kind": kind,
            "site": [f"s{k}" for k in site],
            "y": 1 + 2 * x + (kind == "b") + rng.normal(0, 0.5, n),
            "grouped": 1 + 2 * x + effect + rng.normal(0, 0.5, n),
            "yes": rng.random(n) < 1 / (1 + np.exp(10 - x)),
            "choice": pd.Categorical(
                np.array(list("pqr"))[
                    (np.outer(x - 10, [0, 1, -1]) + rng.gumbel(size=(n, 3))).argmax(1)
                ],
                ordered=True,
            ),
        }
    )


def aliased(data):
    model = bmb.Model("y ~ x", data)
    model.set_alias({"Intercept": "a", "x": "b"})
    return model


MODELS = {
    "linear": lambda data: bmb.Model("y ~ x * kind", data),
    "uncentred": lambda data: bmb.Model("y ~ x", data, center_predictors=False),
    "intercept only": lambda data: bmb.Model("y ~ 1", data),
    "no intercept": lambda data: bmb.Model("y ~ 0 + x", data),
    "aliased": aliased,
    "bernoulli": lambda data: bmb.Model("yes ~ x", data, family="bernoulli"),
    "distributional": lambda data: bmb.Model(bmb.Formula("y ~ x", "sigma ~ x + kind"), data),
    "categorical": lambda data: bmb.Model("choice ~ x + kind", data, family="categorical"),
    "ordinal": lambda data: bmb.Model("choice ~ kind", data, family="cumulative"),
    "grouped": lambda data: bmb.Model("grouped ~ x + (1 | site)", data),
    "slopes": lambda data: bmb.Model("grouped ~ x + (0 + kind | site)", data),
}


@pytest.mark.filterwarnings("ignore::pymc_laplace.ApproximationWarning")
@pytest.mark.parametrize("name", MODELS)
def test_the_result_is_what_bambi_makes_of_the_same_posterior(data, name):
    model = MODELS[name](data)
    result = pml.fit(model=model, random_seed=1)
    ours = group(result, "posterior")
    inner = model.backend.model
    names = [
        v.name
        for v in inner.unobserved_RVs
        if "__obs__" not in inner.named_vars_to_dims.get(v.name, ())
    ]
    raw = pml.fit(model=inner, var_names=names, random_seed=1)
    theirs = model.backend._clean_results(
        xr.DataTree.from_dict({"posterior": group(raw, "posterior")}), True, False
    )
    expected = {key: array.dims for key, array in theirs["posterior"].data_vars.items()}
    assert {key: array.dims for key, array in ours.data_vars.items()} == expected
    assert ours.attrs["modeling_interface"] == "bambi"
    # Against Bambi's draws and against its own, so marginals, moments and draws all agree.
    for reference in (theirs, result):
        gaps = pml.compare(result, reference)
        assert len(gaps)
        assert (gaps["cdf_gap"] < 0.06).all() and (gaps["mean_gap"] < 0.15).all()


def test_predict_and_interpret(data, no_compiler):
    model = bmb.Model("y ~ x + kind", data)
    result = pml.fit(100, model=model, random_seed=1, idata_kwargs={"log_likelihood": True})
    design = np.column_stack([np.ones(len(data)), data.x, data.kind == "b", data.kind == "c"])
    least_squares = np.linalg.lstsq(design, data.y)[0]
    intercept = pml.marginal(result, "Intercept")
    assert abs(intercept.mean() - least_squares[0]) < 0.1 * intercept.std()
    assert result["log_likelihood"]["y"].shape == (4, 100, len(data))

    new = pd.DataFrame({"x": [10.0, 12.0], "kind": ["a", "b"]})
    drawn = model.predict(result, data=new, kind="response", inplace=False, random_seed=1)
    means = drawn["posterior_predictive"]["y"].mean(("chain", "draw"))
    assert_allclose(means, [21, 26], atol=0.3)
    table = bmb.interpret.predictions(model, result, {"x": [10.0], "kind": ["a"]})
    assert getattr(table, "summary", table)["estimate"].item() == pytest.approx(21, abs=0.2)
    model.predict(result)
    assert pml.summary(result, "mu")["mean"].mean() == pytest.approx(data.y.mean(), abs=0.05)


def test_options_reach_a_bambi_fit(data):
    model = bmb.Model("y ~ x", data)
    result = pml.fit(20, model=model, var_names=["Intercept", "mu"], random_seed=1)
    assert list(result["posterior"].data_vars) == ["Intercept", "mu"]
    method = pml.LaplaceInference(model=model, random_seed=1)
    other = pm.fit(method=method, model=model.backend.model).sample(20)
    means = [pml.marginal(x, "Intercept").mean() for x in (result, other)]
    assert means[0] == pytest.approx(means[1], abs=0.05) and means[0] < 5


def test_questions_mean_the_reported_intercept(data):
    approx = pml.Laplace(bmb.Model("y ~ x", data), random_seed=1)
    slope, intercept = np.polyfit(data.x, data.y, 1)
    for one in (approx, cloudpickle.loads(cloudpickle.dumps(approx))):
        assert one.expectation("Intercept") == pytest.approx(intercept, abs=0.02)
    assert approx.mode["Intercept"] == pytest.approx(intercept, abs=0.02)
    at_twelve = approx["Intercept"] + 12 * approx["x"]
    assert approx.cdf(at_twelve, intercept + 12 * slope) == pytest.approx(0.5, abs=0.02)
    result = approx.fit(functions={"at_twelve": at_twelve, "first": approx["mu"][0]})
    assert pml.marginal(result, "Intercept").mean() == pytest.approx(intercept, abs=0.02)
    assert "mu" not in result["posterior"] and not result["diagnostics"].attrs["notes"]


def test_rows_and_axes_are_those_of_the_result(data):
    approx = pml.Laplace(MODELS["slopes"](data), random_seed=1)
    means = approx.fit()["moments"]["kind|site"].sel(moment_name="mean")
    assert_allclose(approx.expectation(approx["kind|site"]), means, atol=0.03)
    assert approx.expectation("kind|site[b, s3]") == pytest.approx(float(means[1, 3]), abs=0.03)


def test_a_function_of_the_centred_intercept_is_refused_at_both_entrances(data):
    model = bmb.Model("y ~ x", data)
    model.build()
    functions = {"twice": 2 * model.backend.model["Intercept"]}
    words = r"'twice' uses the Intercept.*pml.Laplace\(model\)\['Intercept'\]"
    with pytest.raises(ValueError, match=words):
        pml.fit(model=model, functions=functions)
    with pytest.raises(ValueError, match=words), pml.instead_of_sample(functions=functions):
        model.fit()


def test_functions_keep_their_meaning_under_bambis_own_fit(data):
    model = bmb.Model("y ~ x", data)
    approx, x = pml.Laplace(model), np.array([9.0, 12.0])
    functions = {"line": approx["Intercept"] + approx["x"] * x, "x_offset": approx["x"] - 2}
    with pml.instead_of_sample(functions=functions):
        result = model.fit(50, random_seed=1)
    draws = {name: array.values for name, array in result["posterior"].data_vars.items()}
    assert_allclose(draws["line"], draws["Intercept"][..., None] + draws["x"][..., None] * x)
    assert_allclose(draws["x_offset"], draws["x"] - 2)
    assert_allclose(pml.summary(result, "line")["mean"], draws["line"].mean((0, 1)), atol=0.02)
    assert "_clean_results" not in vars(model.backend)


@pytest.mark.parametrize("name", ["linear", "categorical"])
def test_bambis_own_fit_can_be_redirected(data, name):
    with pml.instead_of_sample():
        result = MODELS[name](data).fit(random_seed=1)
    assert not [name for name in result["moments"].variables if "uncentred" in name]
    assert (pml.compare(result, result)["cdf_gap"] < 0.06).all()
