"""Runs the notebooks, and fails if a cell does. With --save it stores their fresh output."""

import argparse
import os
import sys
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient

FOLDER = Path(__file__).resolve().parent.parent / "notebooks"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", type=Path, help="default: all of notebooks/")
    parser.add_argument("--save", action="store_true")
    args = parser.parse_args()
    # The default kernel may start whichever `python` comes first on PATH.
    os.environ["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    for path in args.paths or sorted(FOLDER.glob("*.ipynb")):
        started, notebook = time.perf_counter(), nbformat.read(path, as_version=4)
        NotebookClient(notebook, timeout=600, record_timing=False).execute(cwd=path.parent)
        if args.save:
            notebook.metadata.pop("widgets", None)
            nbformat.write(notebook, path)
        print(f"{path.name}: ran in {time.perf_counter() - started:.0f} s", flush=True)


if __name__ == "__main__":
    main()
