"""Compiles the package's few kernels. They are the same for every model, and are cached on disk.

Loading Numba takes half a second, so a module of kernels is imported only by work that is large.
"""

from __future__ import annotations

import functools
import logging
from collections.abc import Callable
from typing import Any

import numba
from numba.core import event


@functools.cache
def _announce() -> None:
    logging.getLogger("pymc.laplace").info(
        "pymc_laplace is compiling kernels for large models. They serve every model, and are kept."
    )


class _Announcer(event.Listener):
    def on_start(self, found: Any) -> None:
        if found.data["dispatcher"].py_func.__module__.startswith("pymc_laplace."):
            _announce()

    def on_end(self, found: Any) -> None:
        """Nothing is left to say."""


event.register("numba:compile", _Announcer())


def kernel(function: Callable[..., Any]) -> Any:
    """It frees the interpreter's lock, and divides by zero as NumPy does."""
    try:
        return numba.njit(function, cache=True, nogil=True, error_model="numpy")
    except RuntimeError:  # No folder can be written to, so each process compiles for itself.
        return numba.njit(function, nogil=True, error_model="numpy")
