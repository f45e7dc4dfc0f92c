"""Prints each required dependency, pinned to the lowest version that pyproject.toml allows."""

import re
import tomllib
from pathlib import Path

PROJECT = Path(__file__).resolve().parent.parent / "pyproject.toml"

for requirement in tomllib.loads(PROJECT.read_text())["project"]["dependencies"]:
    floor = re.match(r"([\w-]+)>=([\w.]+)", requirement)
    if floor is None:
        raise SystemExit(f"{requirement} declares no lowest version.")
    print("==".join(floor.groups()))
