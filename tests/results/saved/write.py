"""How the files beside this one were made. They stand for users' files, so never rewrite them."""

from pathlib import Path

import pymc as pm

import pymc_laplace as pml

with pm.Model(coords={"side": ["left", "right"]}):
    pm.Gamma("rate", 3, 2)
    pm.Normal("shift", [-1.0, 1.0], 0.5, dims="side")
    result = pml.fit(25, chains=2, random_seed=1)

name = f"format{result['diagnostics'].attrs['format_version']}-pymc{pm.__version__[0]}.nc"
if not (path := Path(__file__).with_name(name)).exists():
    result.to_netcdf(path)
