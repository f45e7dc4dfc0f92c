"""All that differs between PyMC 5 with ArviZ 0 and PyMC 6 with ArviZ 1.

PyTensor's versions differ too, but its Ops are told apart by what they hold, not by version.
"""

from __future__ import annotations

import datetime
from collections.abc import Mapping
from typing import Any

import arviz as az
import numpy as np
import pymc as pm
import xarray as xr

USES_DATATREE = int(pm.__version__.split(".")[0]) >= 6


def observed_variables(model: Any) -> list[Any]:
    """PyMC 5's ``sample_posterior_predictive`` adds each of them to the model's own list again."""
    return list(dict.fromkeys(model.observed_RVs))


def container(groups: Mapping[str, xr.Dataset]) -> Any:
    """What ``pm.sample`` returns."""
    return xr.DataTree.from_dict(dict(groups)) if USES_DATATREE else az.InferenceData(**groups)


def group_names(result: Any) -> list[str] | None:
    """None for anything but an InferenceData or a DataTree."""
    if isinstance(result, xr.DataTree):
        return list(result.children)
    return None if USES_DATATREE or not isinstance(result, az.InferenceData) else result.groups()


def group(result: Any, name: str) -> xr.Dataset:
    node = result[name]
    return node.to_dataset() if isinstance(node, xr.DataTree) else node


def effective_sizes(chains: np.ndarray) -> np.ndarray:
    """ArviZ's bulk effective sample size, for draws of shape (chains, draws, scalars)."""
    return az.ess(xr.Dataset({"x": (("chain", "draw", "scalar"), chains)}))["x"].to_numpy()


def group_attrs(version: str, *, sampled: bool) -> dict[str, Any]:
    attrs: dict[str, Any] = {
        "created_at": datetime.datetime.now(datetime.UTC).isoformat(),
        "inference_library": "pymc_laplace",
        "inference_library_version": version,
    }
    if not USES_DATATREE:
        return attrs | {"arviz_version": az.__version__}
    return attrs | {
        "creation_library": "ArviZ",
        "creation_library_version": az.__version__,
        "creation_library_language": "Python",
        "sample_dims": ["chain", "draw"] if sampled else [],
    }
