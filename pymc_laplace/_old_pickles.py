"""Lets the pickles of ``Laplace`` that named private modules load. New ones name only the class."""

from __future__ import annotations

import importlib
import sys
import types
from collections.abc import Callable
from typing import Any

_PACKAGE = "pymc_laplace"
# What each old module offered to a pickle. The options are plain records, read by `__setstate__`.
_OLD_NAMES: dict[str, dict[str, Callable[[], Any]]] = {
    "_laplace": {},
    "_laplace.laplace": {"Laplace": lambda: importlib.import_module(_PACKAGE).Laplace},
    "_engine": {"Engine": lambda: vars},
    "_options": {"ModelOptions": lambda: types.SimpleNamespace},
}


class _OldModule(types.ModuleType):
    def __getattr__(self, name: str) -> Any:
        offered = _OLD_NAMES[self.__name__.removeprefix(f"{_PACKAGE}.")]
        if name not in offered:
            raise AttributeError(f"module {self.__name__!r} has no attribute {name!r}")
        return offered[name]()


def register_old_modules() -> None:
    for name in _OLD_NAMES:
        sys.modules.setdefault(f"{_PACKAGE}.{name}", _OldModule(f"{_PACKAGE}.{name}"))
