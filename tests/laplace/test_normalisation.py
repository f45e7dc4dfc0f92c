"""A model with no data has evidence one, if every constant is kept."""

import numpy as np
import pymc as pm
import pytest
from pymc.distributions.transforms import log, ordered

import pymc_laplace as pml

RING = np.roll(np.eye(4), 1, axis=0) + np.roll(np.eye(4), -1, axis=0)
NORMALISED = {
    "ordered": lambda: pm.Normal("x", np.zeros(3), 1, transform=ordered, initval=[-1, 0, 1]),
    "ordered rows": lambda: pm.Gamma(
        "x", 3, 1, shape=(2, 2), transform=ordered, initval=np.array([[1.0, 2]] * 2)
    ),
    "zero sum": lambda: pm.ZeroSumNormal("x", 2, shape=(3, 4)),
    "LKJ covariance": lambda: pm.LKJCholeskyCov(
        "x", n=3, eta=2, sd_dist=pm.Gamma.dist(5, 5, shape=3)
    ),
    "LKJ correlation": lambda: pm.LKJCorr("x", n=3, eta=4),
    "angle": lambda: pm.VonMises("x", 1, 2),
    "bounded": lambda: (pm.TruncatedNormal("x", 1, 2, lower=0), pm.Uniform("u", 1, 4)),
    "walk": lambda: pm.GaussianRandomWalk("x", init_dist=pm.Normal.dist(), steps=4),
}
UNNORMALISED = {
    "flat": lambda: pm.Normal("y", pm.Flat("x"), observed=0.3),
    "flat start": lambda: pm.Normal(
        "y", pm.GaussianRandomWalk("x", init_dist=pm.Flat.dist(), steps=2), observed=np.zeros(3)
    ),
    "ICAR": lambda: pm.ICAR("x", W=RING.astype(int)),
    "Potential": lambda: pm.Potential("x", -(pm.Normal("z") ** 2)),
    "unlike ordered": lambda: pm.Normal("x", [0, 1], 1, transform=ordered, initval=[-1, 1]),
    "half of a normal": lambda: pm.Normal("x", 1, 1, default_transform=log, initval=1),
}


@pytest.mark.parametrize("build", NORMALISED.values(), ids=NORMALISED)
def test_known_constants_are_kept(build):
    with pm.Model():
        build()
        assert pml.Laplace(random_seed=1).log_evidence() == pytest.approx(0, abs=0.02)


@pytest.mark.parametrize("build", UNNORMALISED.values(), ids=UNNORMALISED)
def test_unknown_constants_warn_here_and_are_recorded_by_fit(build):
    with pm.Model():
        build()
        approx = pml.Laplace(random_seed=1)
    with pytest.warns(pml.ApproximationWarning, match=r"\bx\b"):
        approx.log_evidence()
    assert len(approx.fit(progressbar=False)["diagnostics"].attrs["log_evidence_caveats"]) == 1
