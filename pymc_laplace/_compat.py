"""All that differs between PyMC 5 with ArviZ 0 and PyMC 6 with ArviZ 1.

PyTensor's versions differ too, but its Ops are told apart by what they hold, not by version.
"""

from __future__ import annotations

import datetime
import functools
import sys
from collections.abc import Mapping
from typing import Any

import arviz as az
import numpy as np
import pymc as pm
import xarray as xr

USES_DATATREE = int(pm.__version__.split(".")[0]) >= 6
DRAWLESS_GROUPS = ("marginals", "moments", "diagnostics")


def observed_variables(model: Any) -> list[Any]:
    """PyMC 5's ``sample_posterior_predictive`` adds each of them to the model's own list again."""
    return list(dict.fromkeys(model.observed_RVs))


def index_origin() -> int:
    """Where ArviZ starts to number an axis that has no labels."""
    return int(az.rcParams["data.index_origin"])


class _GroupNames(list[str]):
    """The list of groups inside an InferenceData.

    ArviZ 0 joins draws, and exports tables and dictionaries, as if every group held draws or data.
    It has no hook for other groups, and dims of length one for chain and draw would make ours
    vanish under ``sel``. So those three functions alone, known by their code, are not shown ours.
    """

    def __add__(self, warmup: list[str]) -> list[str]:  # type: ignore[override]
        """``InferenceData._groups_all`` is this sum."""
        caller, names = sys._getframe(2), [*self, *warmup]
        if caller.f_code is az.InferenceData._group_names.__code__:
            caller = sys._getframe(3)
        exports = (az.InferenceData.to_dataframe.__code__, az.InferenceData.to_dict.__code__)
        exports_all = caller.f_code in exports and caller.f_locals["groups"] is None
        if exports_all or (caller.f_code is az.concat.__code__ and caller.f_locals["dim"]):
            return [name for name in names if name not in DRAWLESS_GROUPS]
        return names

    def __deepcopy__(self, memo: dict[int, Any]) -> _GroupNames:
        return _GroupNames(self)

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickled result opens without this package."""
        return list, (list(self),)


def container(groups: Mapping[str, xr.Dataset]) -> Any:
    """What ``pm.sample`` returns."""
    if USES_DATATREE:
        return xr.DataTree.from_dict(dict(groups))
    result = az.InferenceData(**groups)
    result._groups = _GroupNames(result._groups)
    return result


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


def elpd_data(
    pointwise: xr.DataArray, penalty: float, draws: int, warning: bool, **more: xr.DataArray
) -> Any:
    """ArviZ's result of leave-one-out, with ``more`` fields and no Pareto shapes."""
    values = pointwise.to_numpy()
    with np.errstate(invalid="ignore"):
        total, se = float(values.sum()), float(np.sqrt(values.size * values.var()))
    usual = {"n_samples": draws, "n_data_points": values.size, "warning": warning, "scale": "log"}
    if not USES_DATATREE:
        fields = {"elpd_loo": total, "se": se, "p_loo": float(penalty), **usual}
        fields |= {"loo_i": pointwise.rename("loo_i"), **more}
        return az.ELPDData(data=list(fields.values()), index=list(fields))
    from arviz_stats import utils

    # Early versions of ArviZ 1 have one class for every kind of score.
    make = getattr(utils, "ELPDDataLOO", None) or functools.partial(utils.ELPDData, kind="loo")
    result = make(elpd=total, se=se, p=float(penalty), good_k=None, elpd_i=pointwise, **usual)
    vars(result).update(more)
    return result


def pointwise_scores(result: Any) -> xr.DataArray | None:
    """Those of an ELPDData. None for anything else."""
    found = getattr(result, "elpd_i" if USES_DATATREE else "loo_i", None)
    return found if isinstance(found, xr.DataArray) else None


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
