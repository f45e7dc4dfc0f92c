"""Compiles the package's few kernels. They are the same for every model, and are cached on disk.

Loading Numba takes half a second, so a module of kernels is imported only by work that is large.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numba


def kernel(function: Callable[..., Any]) -> Any:
    """It frees the interpreter's lock, and divides by zero as NumPy does."""
    try:
        return numba.njit(function, cache=True, nogil=True, error_model="numpy")
    except RuntimeError:  # No folder can be written to, so each process compiles for itself.
        return numba.njit(function, nogil=True, error_model="numpy")
