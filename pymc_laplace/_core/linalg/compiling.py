"""Compiles the package's few kernels. They are the same for every model, and are cached on disk.

Loading Numba takes half a second, so a module of kernels is imported only by work that is large.
"""

from __future__ import annotations

import functools
import logging
from collections.abc import Callable
from typing import Any

import numba
from numba.core.compiler import Compiler


@functools.cache
def _announce() -> None:
    logging.getLogger("pymc.laplace").info(
        "pymc_laplace is compiling kernels for large models. They serve every model, and are kept."
    )


class _AnnouncingCompiler(Compiler):
    """It runs only for a kernel that is not on disk."""

    def define_pipelines(self) -> Any:
        _announce()
        return super().define_pipelines()


def kernel(function: Callable[..., Any]) -> Any:
    """It frees the interpreter's lock, and divides by zero as NumPy does."""
    options = {"nogil": True, "error_model": "numpy", "pipeline_class": _AnnouncingCompiler}
    try:
        return numba.njit(function, cache=True, **options)
    except RuntimeError:  # No folder can be written to, so each process compiles for itself.
        return numba.njit(function, **options)
