"""How the methods share a fit's work, when it stops, and which findings stand at the end."""

import dataclasses
import math
import types

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_laplace as pml
from pymc_laplace._api import session
from pymc_laplace._core.budget import FIT_SECONDS
from pymc_laplace._core.fit.methods import table
from pymc_laplace._core.fit.methods.laplace import DirectLaplace
from pymc_laplace._core.problem import progress
from pymc_laplace._core.problem.errors import NoAnswerError
from pymc_laplace._core.problem.findings import Kind, method_failure, posterior_failure
from pymc_laplace._core.problem.meter import spend
from tests.fit.helpers import attrs, diagnostic, draws, fit, gap, notes, use_only
from tests.strict import assert_array_equal

IMPROPER = posterior_failure(Kind.SHALLOW_TAIL, ["x"], depth=5)


@pytest.fixture(scope="module")
def model():
    with pm.Model() as model:
        pm.Normal("x")
    return model


def scripted(name, steps, price=1.0, findings=()):
    """A method whose ``steps`` each take some nominal seconds, and claim an error."""

    class Scripted(DirectLaplace):
        done = 0

        def price(self, goal):
            return price if self.done < len(steps) else math.inf

        def steps(self):
            answer = next(super().steps())
            for seconds, error in steps:
                for _ in range(round(10 * seconds)):
                    spend(0.1)
                self.done += 1
                if error is None:
                    raise NoAnswerError(*findings)
                yield dataclasses.replace(answer.at_least(error), findings=findings)

    Scripted.name = name
    return Scripted


@pytest.fixture
def race(model, monkeypatch):
    def run(*methods):
        monkeypatch.setattr(table, "METHODS", methods)
        return attrs(fit(model, 50))

    return run


@pytest.mark.parametrize(("first", "second"), [(2, 500), (500, 2), (9, 14), (14, 9), (500, 30)])
def test_the_work_is_a_small_multiple_of_the_best_methods(race, first, second):
    found = race(scripted("direct", [(first, 0.005)]), scripted("other", [(second, 0.005)], 2.0))
    assert found["work"] < 3 * min(first, second)


def test_an_answer_within_the_aim_ends_the_fit(race):
    found = race(scripted("direct", [(0, 0.009)]), scripted("other", [(1, 0.001)]))
    assert found["answered_by"] == "direct" and found["work"] < 0.5


@pytest.mark.parametrize(("price", "winner"), [(1.0, "other"), (30.0, "direct")])
def test_an_answer_within_the_tolerance_is_improved_only_if_that_is_cheap(race, price, winner):
    found = race(scripted("direct", [(0, 0.02)]), scripted("other", [(price, 0.005)], price))
    assert found["answered_by"] == winner


def test_a_fit_that_stays_outside_the_tolerance_ends_at_its_budget(race):
    with pytest.warns(pml.ApproximationWarning):
        found = race(scripted("direct", [(0, 0.2)]), scripted("other", [(1000, 0.005)]))
    assert found["work"] == pytest.approx(FIT_SECONDS)


def test_chains_that_did_not_mix_do_not_displace_an_unreliable_answer(race):
    ridge, unmixed = (method_failure(k, ["x"]) for k in (Kind.OUTER_RIDGE, Kind.CHAINS_NOT_MIXED))
    first = scripted("direct", [(0, 0.3)], findings=[ridge])
    with pytest.warns(pml.ApproximationWarning):
        found = race(first, scripted("other", [(1, 0.1)], findings=[unmixed]))
    assert found["answered_by"] == "direct"


@pytest.mark.parametrize("error", [0.5, None])
def test_an_improper_tail_counts_although_the_method_that_found_it_lost(race, error):
    loser = scripted("other", [(0, error)], findings=[IMPROPER])
    with pytest.warns(pml.ApproximationWarning, match="may be improper"):
        found = race(scripted("direct", [(0, 0.025)]), loser)
    assert found["answered_by"] == "direct" and found["verdict"] == "unreliable"


def _many_scales():
    y = np.random.default_rng(1).normal(size=(41, 6))
    with pm.Model() as model:
        scales = pt.stack([pm.HalfNormal(f"s{k}") for k in range(len(y))])
        effects = pm.Normal("z", shape=(len(y), 3)) * scales[:, None]
        pm.Normal("y", effects.repeat(2, axis=1), 1, observed=y)
    s = np.linspace(1e-4, 5, 1000)
    means = y[0].reshape(3, 2).mean(axis=1)[:, None]
    density = stats.norm.pdf(means, 0, np.sqrt(s**2 + 0.5)).prod(axis=0) * stats.norm.pdf(s)
    return model, density @ s / density.sum()


def test_questions_are_answered_where_only_chains_can_fit():
    model, mean = _many_scales()
    assert pml.Laplace(model, random_seed=0).expectation("s0") == pytest.approx(mean, abs=0.03)


def test_cold_chains_look_for_a_mode_that_none_of_them_fell_on(monkeypatch):
    use_only(monkeypatch, "chains")
    with pm.Model() as model:
        x = pm.Flat("x", shape=30, initval=np.full(30, 9.0))
        pm.Potential("mirrored", pt.logaddexp(*(-((x - at) ** 2).sum() / 2 for at in (9, -9))))
    with pytest.raises(pml.LaplaceError, match="did not mix"):
        fit(model)


def test_earlier_questions_change_neither_the_work_nor_the_draws():
    y = np.random.default_rng(2).normal(0, 1.5, 60)
    with pm.Model() as model:
        effects = pm.Normal("z", shape=len(y)) * pm.HalfNormal("between")
        pm.Normal("y", effects, pm.LogNormal("within", 0, 0.5), observed=y)
    fresh, laplace = fit(model), pml.Laplace(model)
    laplace.log_evidence(method="laplace")
    later = laplace.fit(random_seed=0, progressbar=False)
    assert attrs(later)["work"] == pytest.approx(attrs(fresh)["work"], rel=1e-6)
    assert_array_equal(draws(later, "between"), draws(fresh, "between"))


@pytest.fixture
def stop_at(monkeypatch):
    """Makes the clock pass the limit as a stage begins, and gives the stages so far."""

    def install(stage):
        stages = []
        clock = types.SimpleNamespace(monotonic=lambda: 1e6 * any(stage in s for s in stages))
        monkeypatch.setattr(progress, "time", clock)
        monkeypatch.setattr(session, "reporting_to", lambda _: progress.reporting_to(stages.append))
        return stages

    return install


def _banana():
    with pm.Model() as model:
        pm.Normal("b", pm.Normal("a") ** 2, 0.3)
    return model


def test_the_time_limit_returns_the_best_so_far_and_progress_shows_its_error(stop_at):
    stages = stop_at("Importance sampling")
    with pytest.warns(pml.ApproximationWarning, match="CDF error"):
        result = fit(_banana(), max_seconds=5)
    assert "reached max_seconds=5" in notes(result)
    shown = next(stage for stage in stages if "Importance" in stage)
    worst = max(diagnostic(result, name, "cdf_error") for name in "ab")
    assert f"error so far: {worst:.2g}" in shown


@pytest.mark.parametrize("stage", ["other modes", "Checking"])
@pytest.mark.parametrize("is_nested", [False, True])
def test_a_mode_is_enough_for_a_rough_answer(stop_at, stage, is_nested):
    with pm.Model() as model:
        x = pm.Normal("x", 3, pm.LogNormal("sd", 0, 0.01) if is_nested else 1, shape=8)
        pm.Normal("y", x, 1, observed=np.ones(8))
    stop_at(stage)
    with pytest.warns(pml.ApproximationWarning, match="no time to check"):
        result = fit(model, max_seconds=5)
    assert (diagnostic(result, "x", "cdf_error") == 1).all()
    assert gap(result, "x", stats.norm(2, 0.5**0.5).cdf, 0) < 0.03


def test_chains_that_are_cut_short_give_their_draws(stop_at, monkeypatch):
    use_only(monkeypatch, "chains")
    stop_at("error so far")
    with pm.Model() as model:
        pm.Normal("x", shape=3)
    result = fit(model, max_seconds=5)
    assert "reached max_seconds" in notes(result)
    assert gap(result, "x", stats.norm.cdf, 0) < 0.03


def test_before_any_mode_the_time_limit_is_a_refusal(stop_at):
    stop_at("Finding the mode")
    with pytest.raises(pml.LaplaceError, match="within max_seconds=5"):
        fit(_banana(), max_seconds=5)


def test_a_fit_that_was_cut_short_is_not_remembered(stop_at, monkeypatch):
    laplace = pml.Laplace(_banana(), random_seed=0, max_seconds=5)
    stop_at("Importance sampling")
    with pytest.warns(pml.ApproximationWarning):
        laplace.expectation("b")
    monkeypatch.undo()
    assert laplace.expectation("b") == pytest.approx(1, abs=0.06)
