"""The share of a fit's CPU time that goes on checking the tape against PyTensor.

Run as ``python -m benchmarks.guard CORPUS``, where the folder holds ``models.py``.
"""

import argparse
import runpy
import statistics
import time
import warnings
from pathlib import Path

import pymc_laplace as pml
from pymc_laplace._model.functions import GraphTarget
from pymc_laplace._model.guard import Reference
from pymc_laplace._model.outputs import Outputs

GUARD = (
    (GraphTarget, "verify"),
    (GraphTarget, "_verify_near_example"),
    (Outputs, "verify"),
    (Reference, "__init__"),
)


class Stopwatch:
    """Adds up the time in some methods, of which one may call another."""

    def __init__(self):
        self.seconds, self._running = 0.0, False

    def timing(self, method):
        def timed(*args, **kwargs):
            if self._running:
                return method(*args, **kwargs)
            started, self._running = time.process_time(), True
            try:
                return method(*args, **kwargs)
            finally:
                self.seconds += time.process_time() - started
                self._running = False

        return timed


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("corpus", type=Path)
    cases = runpy.run_path(str(parser.parse_args().corpus / "models.py"))["CASES"]
    watch, shares = Stopwatch(), []
    for owner, name in GUARD:
        setattr(owner, name, watch.timing(getattr(owner, name)))
    warnings.simplefilter("ignore")
    pml.fit(model=next(iter(cases.values())).build(), progressbar=False)  # Imports and caches.
    for name, case in cases.items():
        model, watch.seconds = case.build(), 0.0
        started = time.process_time()
        pml.fit(model=model, random_seed=1, progressbar=False)
        seconds = time.process_time() - started
        shares.append(watch.seconds / seconds)
        print(f"{name:28} {seconds:6.2f} s {1000 * watch.seconds:6.1f} ms {shares[-1]:6.1%}")
    print(f"{len(shares)} models: median {statistics.median(shares):.1%}, most {max(shares):.1%}")


if __name__ == "__main__":
    main()
