"""Reads a result. Nothing here needs the model, so it works on a result loaded from disk."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._stacks import group
from .marginal import Marginal


def marginal(idata: Any, var_name: str, /, coords: Any = None) -> Marginal:
    x, pdf, _ = np.asarray(group(idata, "marginals")[var_name].sel(coords or {}))
    mean, sd = np.asarray(group(idata, "moments")[var_name].sel(coords or {}))[:2]
    error = np.asarray(group(idata, "diagnostics")[var_name].sel(coords or {}))[0]
    return Marginal(var_name, x, pdf, mean, sd, error)
