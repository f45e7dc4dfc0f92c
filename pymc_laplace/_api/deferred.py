"""An array of a result that is computed when first read, as one from a file is."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from xarray.backends import BackendArray
from xarray.core import indexing

from .._core.problem.target import Array
from .runtime import numerical_work


class _Deferred(BackendArray):
    def __init__(self, compute: Callable[[], Array], shape: tuple[int, ...]) -> None:
        self.shape, self.dtype = shape, np.dtype(float)
        self._source: Callable[[], Array] | Array = compute

    def _values(self) -> Array:
        with numerical_work():
            if callable(self._source):  # Replacing it frees the model's data.
                self._source = self._source().reshape(self.shape)
            return self._source

    def __getitem__(self, key: Any) -> Array:
        return indexing.explicit_indexing_adapter(
            key, self.shape, indexing.IndexingSupport.BASIC, self._values().__getitem__
        )

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickle or a deep copy holds the numbers, and opens without this package."""
        return indexing.NumpyIndexingAdapter, (self._values(),)


def deferred(compute: Callable[[], Array], shape: tuple[int, ...]) -> Any:
    """Data for an xarray variable. ``compute`` runs at most once."""
    lazy: Any = indexing.LazilyIndexedArray(_Deferred(compute, shape))
    return indexing.MemoryCachedArray(indexing.CopyOnWriteArray(lazy))
