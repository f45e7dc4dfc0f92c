"""The corpus of real models, found through PML_CORPUS, and the awkward set beside it."""

import functools
import importlib.util
import os
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest

import pymc_laplace as pml
from benchmarks.accuracy import estimated_error
from benchmarks.cases import corpus_cases
from pymc_laplace._core.linalg import structure
from tests.fit.helpers import attrs, fit, moments, use_only

FOLDER = Path(os.environ.get("PML_CORPUS", "missing"))
if not (FOLDER / "models.py").exists():
    pytest.skip("PML_CORPUS does not name the corpus folder", allow_module_level=True)

# The largest and the median error of each tier.
LIMITS = {"regular": (0.025, 0.013), "hierarchical": (0.04, 0.022), "large": (0.04, 0.04)}

# These have neither mean nor sd, so the reference's mean nothing. ld50 = -alpha / beta, and beta
# has positive density at 0. In rat_tumours the density of s = alpha + beta falls as s^(-3/2).
NO_MOMENTS = [("bioassay", "ld50"), ("rat_tumours", "alpha"), ("rat_tumours", "beta")]


def _load(path):
    spec = importlib.util.spec_from_file_location(f"{path.parent.name}_{path.stem}", path)
    module = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    return module


CASES, score = _load(FOLDER / "models.py").CASES, _load(FOLDER / "score.py")
AWKWARD_FILE = FOLDER.resolve().parent / "awkward" / "models.py"
AWKWARD = _load(AWKWARD_FILE).CASES if AWKWARD_FILE.exists() else {}


def _split(label):
    name, _, index = label.partition("[")
    return name, tuple(int(i) for i in index.rstrip("]").split(",") if i)


def _moments_agree(result, label, mean, sd):
    name, index = _split(label)
    found = moments(result, name)[index]
    return abs(found[0] - mean) <= 0.1 * sd and abs(found[1] / sd - 1) <= 0.1


@functools.cache
def _errors(case):
    """Of the draws and the stored CDFs; the moments that are off; those given for NO_MOMENTS."""
    result, reference = fit(CASES[case].build()), score.load_reference(case, FOLDER)
    stored, off, undefined = [], [], {}
    for label, scalar in reference["scalars"].items():
        name, index = _split(label)
        x, _, cdf = np.asarray(result["marginals"][name])[index]
        assert np.isfinite([x, cdf]).all(), label
        stored.append(np.abs(np.interp(scalar["quantiles"], x, cdf) - reference["probs"]))
        if (case, label) in NO_MOMENTS:
            undefined[label] = moments(result, name)[index][:2]
        elif not _moments_agree(result, label, scalar["mean"], scalar["sd"]):
            off.append((label, moments(result, name)[index][:2]))
    return score.worst_cdf_error(result, reference)[0], np.max(stored), off, undefined


@pytest.mark.parametrize("case", CASES)
def test_case(case):
    of_draws, stored, off, _ = _errors(case)
    assert np.maximum(of_draws, stored) <= LIMITS[CASES[case].tier][0]
    assert not off


@pytest.mark.parametrize(("case", "label"), NO_MOMENTS)
def test_moments_that_do_not_exist_are_not_given(case, label):
    assert not np.isfinite(_errors(case)[3][label]).any()


@pytest.mark.parametrize("tier", LIMITS)
def test_median_of_tier(tier):
    errors = [_errors(name)[:2] for name, case in CASES.items() if case.tier == tier]
    assert np.median(errors, axis=0).max() <= LIMITS[tier][1]


@pytest.mark.parametrize("name", AWKWARD)
def test_awkward(name):
    case = AWKWARD[name]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        model = case.build()
        warnings.simplefilter("always")
        try:
            result = fit(model)
        except pml.LaplaceError:
            assert case.expect != "answer"
            return
    assert case.expect != "refuse"
    if case.expect == "flag" and [w.category for w in caught] == [pml.ApproximationWarning]:
        return
    assert not caught
    for label, (mean, sd) in case.truth.items():
        assert _moments_agree(result, label, mean, sd), label
    if not case.truth:
        assert result["moments"].data_vars
        assert all(np.isnan(moments(result, v)[..., :2]).all() for v in result["moments"].data_vars)


def _hard(name):
    if not (folder := FOLDER.resolve().parent / "hard").exists():
        pytest.skip("there is no folder of hard models beside the corpus")
    return corpus_cases(folder)[name]


@pytest.mark.filterwarnings("ignore::pymc_laplace.ApproximationWarning")
def test_the_error_of_a_series_that_fails_is_not_understated(monkeypatch):
    """Small counts on a map, with probes that each move an area's two effects together. The next
    term, by theory, is a quarter of the error that this leaves."""
    monkeypatch.setattr(
        structure, "spread_colours", lambda pattern, most: np.arange(pattern.shape[0]) % most
    )
    case = _hard("burglary_map")
    use_only(monkeypatch, "nested")
    result = fit(case.build())
    assert estimated_error(result) > 0.75 * case.score(result, case.truth())[0] > 0.3


def test_a_restart_gives_up_on_a_spike_of_the_laplace_approximation():
    """Zero inflation splits the conditional modes. To climb that took more than chains do."""
    assert "chains" not in attrs(fit(_hard("pond_occupancy").build()))["answered_by"]


def test_small_counts_on_a_map_need_no_chains():
    case = _hard("burglary_map")
    result = fit(case.build())
    assert (attrs(result)["verdict"], attrs(result)["answered_by"]) == ("ok", "nested")
    assert case.score(result, case.truth())[0] < 0.04
