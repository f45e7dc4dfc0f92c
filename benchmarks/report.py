"""Output shared by the benchmarks: JSON files, Markdown tables and figures."""

from __future__ import annotations

import argparse
import json
import os
import platform
from collections.abc import Iterable, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any

Row = dict[str, Any]
WITHOUT = "fit without "  # Begins the task of a row for which one part was switched off.

PACKAGES = ("pymc-laplace", "pymc", "pytensor", "nutpie", "pymc-extras", "numpy", "scipy", "numba")


def make_parser(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--out", type=Path, default=Path("build/bench"), help="results folder")
    return parser


def environment() -> Row:
    found: Row = {
        "python": platform.python_version(),
        "machine": platform.machine(),
        "cores": os.cpu_count(),
    }
    for name in PACKAGES:
        try:
            found[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            continue
    return found


def save_rows(path: Path, rows: Sequence[Row]) -> None:
    """Replace the file in one step, so that an interrupted benchmark leaves valid JSON."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(".partial")
    partial.write_text(json.dumps({"environment": environment(), "rows": rows}, indent=1))
    partial.replace(path)


def load_rows(path: Path) -> list[Row]:
    return list(json.loads(path.read_text())["rows"]) if path.exists() else []


def number(value: float | None, spec: str = ".3f") -> str:
    return "-" if value is None else format(value, spec)


def print_table(title: str, header: Sequence[str], lines: Iterable[Sequence[object]]) -> None:
    body = list(lines)
    if not body:
        return
    print(f"\n### {title}\n")
    for line in (header, ["---"] * len(header), *body):
        print("| " + " | ".join(str(cell).replace("|", "/") for cell in line) + " |")


def describe(error: BaseException) -> str:
    """One line that fits in a table."""
    return f"{type(error).__name__}: {' '.join(str(error).split())[:200]}"


def new_figure(width: float, height: float) -> Any:
    # A bare Figure needs no display, and Matplotlib stays out of the timed processes.
    from matplotlib.figure import Figure

    return Figure(figsize=(width, height), dpi=120, layout="constrained")
