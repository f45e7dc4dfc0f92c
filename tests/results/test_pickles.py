"""Pickles of earlier releases load, and new ones name only public classes."""

import io
import pickle
import pickletools
import sys
import types
from pathlib import Path

import cloudpickle
import numpy as np
import pymc as pm
import pytest
from scipy import stats

import pymc_laplace as pml

EXACT = stats.gamma(3, scale=0.5)


@pytest.fixture
def model():
    with pm.Model() as model:
        pm.Poisson("y", pm.Gamma("rate", 2, 1), observed=[1])
    return model


def first_release_pickle(model, monkeypatch):
    """With that release's names and state. A stored file would tie the test to one PyMC."""

    def old_class(module, name):
        made = type(name, (), {"__module__": f"pymc_laplace.{module}"})
        home = types.ModuleType(made.__module__)
        setattr(home, name, made)
        patch.setitem(sys.modules, made.__module__, home)
        return made

    with monkeypatch.context() as patch:
        options, engine = old_class("_options", "ModelOptions")(), old_class("_engine", "Engine")
        vars(options).update(model=model, tolerance=0.02, latent=None, initvals={}, backend="auto")
        engine.__reduce__ = lambda self: (engine, (options,))
        laplace = old_class("_laplace.laplace", "Laplace")()
        vars(laplace).update(_engine=engine(), _rng=np.random.default_rng(1), _study=None)
        return cloudpickle.dumps(laplace)


def test_a_laplace_of_the_first_release_answers(model, monkeypatch):
    pickled = first_release_pickle(model, monkeypatch)
    assert b"pymc_laplace._laplace.laplace" in pickled
    loaded = pickle.loads(pickled)
    assert isinstance(loaded, pml.Laplace) and "tolerance: 0.02" in repr(loaded)
    assert loaded.sf("rate", 3.0) == pytest.approx(EXACT.sf(3), rel=0.01)


def test_a_marginal_of_the_first_release_answers():
    loaded = pickle.loads((Path(__file__).parent / "saved" / "marginal-0.1.pickle").read_bytes())
    assert loaded.cdf(1.0) == pytest.approx(EXACT.cdf(1), abs=1e-3)
    assert loaded.mean() == pytest.approx(EXACT.mean(), abs=1e-3)


def test_new_pickles_name_only_the_package(model):
    approx = pml.Laplace(model, random_seed=1)
    pickled = cloudpickle.dumps((approx, approx.marginal("rate")))
    texts = {text for _, text, _ in pickletools.genops(io.BytesIO(pickled)) if type(text) is str}
    assert {text for text in texts if text.startswith("pymc_laplace")} == {"pymc_laplace"}
    assert pickle.loads(pickled)[0].sf("rate", 3.0) == approx.sf("rate", 3.0)
