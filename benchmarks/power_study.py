"""A power study: ``Laplace.map`` over simulated data sets, against a loop of lme4's ``glmer``.

The model is a binomial GLMM of the size of lme4's ``cbpp``: 15 herds, each seen in 4 periods. Both
sides fit the same data sets in one process, and neither is charged for loading its libraries.
``glmer`` gives a mode and standard errors, where we give draws and every marginal.
"""

from __future__ import annotations

import subprocess
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pymc as pm
from scipy import special

import pymc_laplace as pml
from benchmarks.methods import SEED, finish_imports
from benchmarks.report import Row, make_parser, print_table, save_rows

HERDS = 15
HERD, PERIOD = np.divmod(np.arange(4 * HERDS), 4)
SIZE = np.random.default_rng(0).integers(4, 30, len(HERD))
DESIGN = np.column_stack([np.ones(len(HERD)), np.eye(4)[PERIOD, 1:]])
COEFFICIENTS, HERD_SD = np.array([-1.4, -1.0, -1.1, -1.6]), 0.65  # Near those of cbpp.

GLMER = """
suppressMessages(library(lme4))
sets <- split(rows <- read.csv(commandArgs(TRUE)[1]), rows$set)
formula <- cbind(cases, size - cases) ~ factor(period) + (1 | herd)
took <- system.time(for (set in sets) suppressMessages(glmer(formula, set, binomial)))
cat(took[["elapsed"]], took[["user.self"]] + took[["sys.self"]])
"""


def simulate(count: int) -> np.ndarray:
    """(data sets, rows): the numbers of cases."""
    rng = np.random.default_rng(SEED)
    effects = rng.normal(0, HERD_SD, (count, HERDS))
    return rng.binomial(SIZE, special.expit(DESIGN @ COEFFICIENTS + effects[:, HERD]))


def build(cases: np.ndarray) -> pm.Model:
    with pm.Model() as model:
        beta = pm.Normal("beta", 0, 2.5, shape=DESIGN.shape[1])
        herd = pm.Normal("herd", 0, pm.HalfNormal("sd", 1), shape=HERDS)
        predictor = DESIGN @ beta + herd[HERD]
        pm.Binomial("y", SIZE, logit_p=predictor, observed=pm.Data("cases", cases))
    return model


def time_map(sets: np.ndarray) -> Row:
    approx = pml.Laplace(build(sets[0]), random_seed=SEED)
    finish_imports()
    wall, cpu = time.perf_counter(), time.process_time()
    with warnings.catch_warnings(action="ignore", category=pml.ApproximationWarning):
        results = approx.map([{"cases": cases} for cases in sets], progressbar=False)
    wall, cpu = time.perf_counter() - wall, time.process_time() - cpu
    failed = sum(
        isinstance(x, pml.LaplaceError) or x["diagnostics"].attrs["verdict"] != "ok"
        for x in results
    )
    return {"method": "map", "seconds": wall, "cpu_seconds": cpu, "not_ok": failed}


def time_glmer(sets: np.ndarray, rscript: str) -> Row:
    frames = [
        pd.DataFrame({"set": k, "herd": HERD, "period": PERIOD, "size": SIZE, "cases": cases})
        for k, cases in enumerate(sets)
    ]
    with tempfile.TemporaryDirectory() as folder:
        script, data = Path(folder, "loop.R"), Path(folder, "sets.csv")
        script.write_text(GLMER)
        pd.concat(frames).to_csv(data, index=False)
        done = subprocess.run([rscript, script, data], capture_output=True, text=True, check=True)
    wall, cpu = map(float, done.stdout.split())
    return {"method": "glmer", "seconds": wall, "cpu_seconds": cpu}


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--sets", type=int, default=200, help="the number of data sets")
    parser.add_argument("--rscript", default="Rscript", help="the R that has lme4")
    args = parser.parse_args()
    sets = simulate(args.sets)
    peer, ours = time_glmer(sets, args.rscript), time_map(sets)
    save_rows(args.out / "power_study.json", [ours, peer])
    lines = [
        [x["method"], f"{x['seconds']:.1f}", f"{x['cpu_seconds']:.1f}", x.get("not_ok", "-")]
        for x in (ours, peer)
    ]
    print_table(f"{args.sets} data sets", ["Method", "Seconds", "CPU seconds", "Not ok"], lines)
    print(f"\n`map` takes {ours['seconds'] / peer['seconds']:.2f} times as long as `glmer`.")


if __name__ == "__main__":
    main()
