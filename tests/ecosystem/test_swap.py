"""A script written for ``pm.sample`` runs with only that name changed."""

import inspect
import logging
import pickle
from concurrent.futures import ThreadPoolExecutor

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest

import pymc_laplace as pml
from pymc_laplace._compat import USES_DATATREE
from tests.strict import assert_allclose


@pytest.fixture
def model():
    with pm.Model() as model:
        pm.Poisson("y", pm.Gamma("rate", 3, 2), observed=[1, 4])
    return model


def mean(result, name="rate"):
    return pml.marginal(result, name).mean()


def test_every_keyword_of_sample_is_taken_at_its_default(model):
    parameters = inspect.signature(pm.sample).parameters.values()
    defaults = {p.name: p.default for p in parameters if p.default is not p.empty}
    result = pml.fit(**defaults | {"model": model})
    assert result["posterior"]["rate"].shape == (4, 1000)
    assert mean(result) == pytest.approx(2, rel=1e-3)


def test_ignored_keywords_are_named_in_one_line(model, caplog):
    with caplog.at_level(logging.INFO, "pymc"), model:
        pml.fit(10, tune=2000, target_accept=0.9, cores=4, nuts={"max_treedepth": 12})
        pml.Laplace().fit(10, tune=5, quiet=True)
    (line,) = [record.getMessage() for record in caplog.records]
    assert line.endswith(": tune, target_accept, nuts.")


@pytest.mark.parametrize(
    ("keywords", "error", "words"),
    [
        ({"target_acept": 0.9}, TypeError, "Did you mean 'target_accept'"),
        ({"return_inferencedata": False}, ValueError, "MultiTrace"),
        ({"callback": print}, ValueError, "max_seconds"),
        ({"trace": object()}, ValueError, "to_netcdf"),
        ({"cores": 0}, ValueError, "cores"),
        ({"max_seconds": np.nan}, ValueError, "max_seconds"),
        ({"max_seconds": "1"}, TypeError, "max_seconds"),
    ],
)
def test_what_cannot_be_honoured_is_refused_at_every_entrance(model, keywords, error, words):
    for entrance in (
        lambda: pml.fit(model=model, **keywords),
        lambda: pml.Laplace(model).fit(**keywords),
        lambda: pml.LaplaceInference(**keywords),
        lambda: pml.instead_of_sample(**keywords).__enter__(),
    ):
        with pytest.raises(error, match=words):
            entrance()


def test_initvals_are_those_of_sample():
    with pm.Model() as model:
        # The density is finite only near 50, so the default start fails.
        scale = pm.HalfNormal("scale", 100)
        pm.Potential("near", pm.math.switch(abs(scale - 50) < 20, -((scale - 50) ** 2), -np.inf))
    for initvals in (
        {"scale": 45},
        {scale: 45.0},
        {"scale_log__": np.log(45)},
        [None, {"scale": 45}],
    ):
        assert mean(pml.fit(model=model, initvals=initvals), "scale") == pytest.approx(50, abs=0.05)


def test_a_submodel_is_fitted_alone_unless_it_needs_the_rest():
    with pm.Model():
        with pm.Model("alone") as alone:
            a = pm.Normal("a")
            pm.Normal("y", a, 1, observed=[2.0])
        pm.Normal("w", a, 1, observed=[7.0])
        with pm.Model("leaning") as leaning:
            pm.Normal("b", a)
    assert mean(pml.fit(model=alone), "alone::a") == pytest.approx(1)
    assert mean(pml.fit(model=leaning), "leaning::b") == pytest.approx(3)


def test_a_question_stops_at_its_time_limit(model):
    with pytest.raises(pml.LaplaceError, match="max_seconds"):
        pml.Laplace(model, max_seconds=1e-9).cdf("rate", 1)


def test_the_block_redirects_sample_and_its_options_win(model):
    with model, pml.instead_of_sample(chains=2, idata_kwargs={"log_prior": True}):
        result = pm.sample(50, tune=9, chains=3, idata_kwargs={"log_likelihood": True})
    assert result["log_prior"]["rate"].shape == (2, 50)
    assert result["log_likelihood"]["y"].shape == (2, 50, 2)
    assert mean(result) == pytest.approx(2, rel=1e-3)


def test_sample_is_put_back_after_an_exception_and_when_nested(model):
    original = pm.sample
    with pytest.raises(ZeroDivisionError), model, pml.instead_of_sample(chains=2):
        with pytest.raises(TypeError), pml.instead_of_sample(chains=3):
            assert pm.sampling.mcmc.sample(5)["posterior"].sizes["chain"] == 3
            pm.sample(tuen=1)
        assert pm.sample(5)["posterior"].sizes["chain"] == 2
        raise ZeroDivisionError
    assert pm.sample is pm.sampling.sample is pm.sampling.mcmc.sample is original


def test_the_block_warns_at_the_line_of_sample(model):
    with (
        model,
        pml.instead_of_sample(method="normal", tolerance=0.005),
        pytest.warns(pml.ApproximationWarning) as caught,
    ):
        pm.sample()
    assert caught[0].filename == __file__


def test_blocks_may_overlap_across_threads(model):
    def chains():
        return pm.sample(5, model=model)["posterior"].sizes["chain"]

    original, theirs = pm.sample, pml.instead_of_sample(chains=2)
    with ThreadPoolExecutor(1) as other:
        other.submit(theirs.__enter__).result()
        assert chains() == 2
        with pml.instead_of_sample(chains=3):
            assert (other.submit(chains).result(), chains()) == (2, 3)
            other.submit(theirs.__exit__, None, None, None).result()
            assert chains() == 3
    assert pm.sample is pm.sampling.mcmc.sample is original


def test_independent_draws_never_diverge(model):
    diverging = pml.fit(5, model=model)["sample_stats"]["diverging"]
    assert diverging.dtype == bool and diverging.shape == (4, 5) and not diverging.any()


@pytest.mark.skipif(USES_DATATREE, reason="These are functions of ArviZ 0.")
def test_arviz_0_joins_and_exports_a_result(regression):
    result = pml.fit(10, model=regression)
    for dim, shape in (("chain", (8, 10, 2)), ("draw", (4, 20, 2))):
        assert az.concat([result, result.copy()], dim=dim).posterior["beta"].shape == shape
    table = result.sel(draw=slice(5, None)).to_dataframe()
    assert_allclose(table["posterior", "alpha"], result.posterior["alpha"][:, 5:].values.ravel())
    assert az.from_dict(**result.to_dict()).posterior["beta"].equals(result.posterior["beta"])

    prior = az.from_dict(prior={"alpha": np.zeros((1, 3))})
    joined, pickled = az.concat(result, prior), pickle.dumps(result)
    prior.extend(result)
    assert b"pymc_laplace._" not in pickled
    for whole in (joined, prior, pickle.loads(pickled)):
        assert pml.summary(whole).equals(pml.summary(result))


def test_a_dim_without_labels_may_have_two_lengths():
    with pm.Model() as model:
        model.add_coord("t", length=4)
        x = pm.Normal("x", [0, 1, 3, 6], dims="t")
        pm.Deterministic("steps", x[1:] - x[:-1], dims="t")
        result = pml.fit(10)
    assert result["posterior"]["x"].dims == ("chain", "draw", "t")
    assert_allclose(pml.summary(result, "steps")["mean"], [1, 2, 3], atol=0.02)


@pytest.mark.parametrize("origin", [0, 1])
def test_every_row_label_of_a_summary_is_accepted_back(origin):
    coords = {
        "pair": pd.MultiIndex.from_tuples([("n", 1), ("s", 1)]),
        "number": [0.5, 1],
        "day": pd.date_range("2020-01-01", periods=2),
        "text": ["a, b", "c]"],
        "backwards": [1, 0],
    }
    with az.rc_context({"data.index_origin": origin}), pm.Model("sub", coords=coords):
        for k, dim in enumerate([*coords, None]):
            pm.Normal(f"v{k}", [10 * k, 10 * k + 5], dims=dim)
        pm.Normal("table", [[1, 2], [3, 4]], dims=("text", "pair"))
        approx = pml.Laplace()
        result = approx.fit(10)
        means = pml.summary(result)["mean"]
        assert means[f"sub::v5[{origin}]"] == pytest.approx(50)
        assert result["posterior"]["chain"][0] == origin
        for label, mean in means.items():
            for name in (label, label.removeprefix("sub::")):
                assert approx.expectation(name) == pytest.approx(mean, abs=0.01)
                assert pml.marginal(result, name).mean() == pytest.approx(mean, abs=0.01)


def test_short_names_serve_in_a_named_model():
    with pm.Model("sub") as model:
        effects = pm.Normal("effects", pm.Normal("x", 1), shape=3)
        pm.Normal("y", effects, observed=[1.0, 1.0, 1.0])
        for inner in ("a", "b"):
            with pm.Model(inner):
                pm.Normal("x", 7), pm.Normal("z")
    approx = pml.Laplace(model, latent=["effects"])
    result = approx.fit(var_names=["x", "a::x"], idata_kwargs={"log_likelihood": ["y"]})
    assert result["diagnostics"].attrs["latent"] == ["sub::effects"]
    assert list(pml.summary(result, "~x").index) == ["sub::a::x"]
    assert list(pml.compare(result, result, "x").index) == ["sub::x"]
    assert mean(result, "x") == pytest.approx(1, abs=0.03)
    assert approx["a::z"] is model["a::z"]
    with pytest.raises(ValueError, match="sub::a::z"):
        approx.expectation("z")
