"""Runs the notebooks, and fails if a cell does. With --save it stores their fresh output."""

import argparse
import os
import re
import sys
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).resolve().parent.parent / "notebooks"


def save(notebook: nbformat.NotebookNode, path: Path) -> None:
    """Without what belongs to this machine: the folders in warnings, and widget state."""
    notebook.metadata.pop("widgets", None)
    for cell in notebook.cells:
        for output in cell.get("outputs", []):
            if output.get("name") == "stderr":
                output.text = re.sub(r"(?m)^\S*/(?=\w+\.py:\d+)", "", output.text)
    nbformat.write(notebook, path)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", type=Path, help="default: all of notebooks/")
    parser.add_argument("--save", action="store_true")
    args = parser.parse_args()
    # The default kernel may start whichever `python` comes first on PATH.
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    # ArviZ's notices from xarray are not about these examples.
    os.environ["PYTHONWARNINGS"] = "ignore::FutureWarning"
    for path in args.paths or sorted(FOLDER.glob("*.ipynb")):
        started, notebook = time.perf_counter(), nbformat.read(path, as_version=4)
        NotebookClient(notebook, timeout=600, record_timing=False, coalesce_streams=True).execute(
            cwd=path.parent
        )
        if args.save:
            save(notebook, path)
        print(f"{path.name}: ran in {time.perf_counter() - started:.0f} s", flush=True)


if __name__ == "__main__":
    main()
