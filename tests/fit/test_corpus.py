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
from tests.fit.helpers import fit, moments

FOLDER = Path(os.environ.get("PML_CORPUS", "missing"))
if not (FOLDER / "models.py").exists():
    pytest.skip("PML_CORPUS does not name the corpus folder", allow_module_level=True)

# The largest and the median error of each tier.
LIMITS = {"regular": (0.025, 0.013), "hierarchical": (0.04, 0.022), "large": (0.04, 0.04)}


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
    return not (abs(found[0] - mean) > 0.1 * sd or abs(found[1] / sd - 1) > 0.1), found[:2]


@functools.cache
def _errors(case):
    """Of the draws and of the stored CDFs, and the scalars whose moments are off."""
    result, reference = fit(CASES[case].build()), score.load_reference(case, FOLDER)
    stored, off = 0, []
    for label, scalar in reference["scalars"].items():
        name, index = _split(label)
        x, _, cdf = np.asarray(result["marginals"][name])[index]
        stored = max(
            stored, np.abs(np.interp(scalar["quantiles"], x, cdf) - reference["probs"]).max()
        )
        off += [] if _moments_agree(result, label, scalar["mean"], scalar["sd"])[0] else [label]
    return score.worst_cdf_error(result, reference)[0], stored, off


@pytest.mark.parametrize("case", CASES)
def test_case(case):
    of_draws, stored, off = _errors(case)
    assert max(of_draws, stored) <= LIMITS[CASES[case].tier][0]
    # The true moments of these are undefined, so those of the reference mean nothing.
    assert set(off) <= {"bioassay": {"ld50"}, "rat_tumours": {"alpha", "beta"}}.get(case, set())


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
        agree, found = _moments_agree(result, label, mean, sd)
        assert agree
        assert np.isfinite(found).all()
    if not case.truth:
        assert all(np.isnan(moments(result, v)[..., :2]).all() for v in result["moments"].data_vars)
