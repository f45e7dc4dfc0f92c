"""Models with a structure that a sampler needs help to use, written plainly: CPU time against
nutpie on the best form by hand, and growth with the size. `state_space` needs pymc-extras.

    python -m benchmarks.structure [--families NAME ...] [--peer PYTHON | --growth | --tmb RSCRIPT]

Each fit has a fresh process, so its time includes any compile that is not cached on disk, but not
the imports. nutpie runs its default 4 chains of 1,000 draws on one core. Its forms have the hidden
variables summed out, and it is not charged for drawing them afterwards, which ``fit`` does.
"""

from __future__ import annotations

import argparse
import json
import resource
import shutil
import subprocess
import sys
import time
from collections.abc import Callable
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt

from benchmarks import forms

CAP_SECONDS = 600  # For each process.


def hidden_markov(size: int, by_hand: bool) -> None:
    rng = np.random.default_rng(0)
    y = rng.normal(2.0 * (np.cumsum(rng.random(size) < 0.05) % 2))
    stay, sd = pm.Beta("stay", 9, 1, shape=2), pm.HalfNormal("sd", 2)
    mean = pm.Normal("mean", [0, 2], 1, transform=pm.distributions.transforms.ordered)
    moves = pt.stack([pt.stack([stay[0], 1 - stay[0]]), pt.stack([1 - stay[1], stay[1]])])
    if not by_hand:
        state = pm.Bernoulli("state", 0.5, shape=size)
        pm.Potential("moves", pt.log(moves[state[:-1], state[1:]]))
        pm.Normal("y", mean[state], sd, observed=y)
        return

    def step(seen: Any, filtered: Any, moves: Any) -> tuple[Any, Any]:
        joint = (filtered[:, None] * moves).sum(axis=0) * seen
        return joint / joint.sum(), joint.sum()

    seen = pt.exp(pm.logp(pm.Normal.dist(mean, sd), y[:, None]))
    starts = [seen[0] / seen[0].sum(), None]
    _, totals = pytensor.scan(step, [seen[1:]], starts, [moves], return_updates=False)
    pm.Potential("y", pt.log(totals).sum() + pt.log(seen[0].sum()))


def repeated_counts(size: int, by_hand: bool) -> None:
    rng = np.random.default_rng(0)
    x = rng.normal(size=size)
    y = rng.binomial(rng.poisson(np.exp(1.5 + 0.4 * x)), 0.5, (4, size))
    slopes, p = pm.Normal("slopes", 0, 2, shape=2), pm.Beta("p", 2, 2)
    log_rate = slopes[0] + slopes[1] * x
    if not by_hand:
        pm.Binomial("y", pm.Poisson("count", pt.exp(log_rate), shape=size), p, observed=y)
        return
    from scipy import special, stats

    # The visits enter through their total, and all factorials are computed beforehand.
    count, total = y.max(axis=0) + np.arange(40)[:, None], y.sum(axis=0)
    fixed = stats.binom.logpmf(y[:, None], count, 0.5).sum(axis=0) - special.gammaln(count + 1)
    varying = fixed + count * (log_rate + 4 * pt.log(2 * (1 - p)))
    pm.Potential("y", pt.logsumexp(varying, axis=0) - pt.exp(log_rate) + total * pm.math.logit(p))


def beta_binomial(size: int, by_hand: bool) -> None:
    rng = np.random.default_rng(0)
    kind, shots = rng.integers(0, 4, size), rng.negative_binomial(1, 1 / 50, size)
    rate = np.array([0.08, 0.13, 0.08, 0.1])[kind]
    goals = rng.binomial(shots, rng.beta(90 * rate, 90 * (1 - rate)))
    mean, weight = pm.Beta("mean", 2, 10, shape=4), pm.Gamma("weight", mu=125, sigma=50, shape=4)
    a, b = (mean * weight)[kind], ((1 - mean) * weight)[kind]
    if by_hand:
        pm.BetaBinomial("y", n=shots, alpha=a, beta=b, observed=goals)
    else:
        pm.Binomial("y", shots, pm.Beta("chance", a, b), observed=goals)


# With the size for the comparison, and those for the growth.
FAMILIES: dict[str, tuple[Callable[[int, bool], None], int, tuple[int, int]]] = {
    "hidden_markov": (hidden_markov, 1000, (1000, 10_000)),
    "repeated_counts": (repeated_counts, 200, (200, 2000)),
    "beta_binomial": (beta_binomial, 3000, (3000, 30_000)),
    "matern_field": (forms.matern_field, 1600, (1024, 10_000)),
    "matern_counts": (forms.matern_counts, 1600, (1024, 10_000)),
    "looped_groups": (forms.looped_groups, 300, (100, 1000)),
    "state_space": (forms.state_space, 150, (1000, 10_000)),
}


def _work(family: str, size: int, engine: str) -> dict[str, Any]:
    with pm.Model() as model:
        FAMILIES[family][0](size, engine == "nutpie")
    if engine == "nutpie":
        import nutpie

        started = time.process_time()
        compiled = nutpie.compile_pymc_model(model)
        result, verdict = nutpie.sample(compiled, chains=4, cores=1, seed=1, progress_bar=False), ""
    else:
        from pymc_laplace import fit

        started = time.process_time()
        result = fit(model=model, random_seed=1, progressbar=False)
        verdict = result["diagnostics"].attrs["verdict"]
    seconds, levels = time.process_time() - started, np.arange(0.5, 200) / 200
    small = {rv.name: np.asarray(result["posterior"][rv.name]) for rv in model.free_RVs[:2]}
    quantiles = [np.quantile(x.reshape(4000, -1), levels, axis=0).T for x in small.values()]
    return {
        "seconds": seconds,
        "megabytes": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
        "verdict": verdict,
        "quantiles": np.vstack(quantiles).tolist(),
    }


def _measured(python: str, family: str, size: int, engine: str) -> dict[str, Any]:
    command = [python, "-m", "benchmarks.structure", "--work", family, str(size), engine]
    done = subprocess.run(command, stdout=subprocess.PIPE, timeout=CAP_SECONDS, check=True)
    return json.loads(done.stdout.splitlines()[-1])


def _cdf_gap(ours: dict[str, Any], theirs: dict[str, Any]) -> float:
    pairs = zip(ours["quantiles"], theirs["quantiles"], strict=True)
    return max(np.abs(np.searchsorted(a, b) - np.arange(len(b))).max() / len(b) for a, b in pairs)


def _against_tmb(rscript: str, folder: Path) -> None:
    """On the largest fields."""
    here = Path(__file__).parent
    folder.mkdir(parents=True, exist_ok=True)
    shutil.copy(here / "matern.cpp", folder)
    print("| Model | Size | `fit`, s | Verdict | TMB, s | Ratio |")
    print("| --- | ---: | ---: | --- | ---: | ---: |")
    for has_counts, family in enumerate(["matern_field", "matern_counts"]):
        with pm.Model() as model:
            FAMILIES[family][0](size := FAMILIES[family][2][1], True)
        np.savetxt(folder / "y.txt", model.rvs_to_values[model["y"]].eval(mode="FAST_COMPILE"))
        command = [rscript, str(here / "matern.R"), str(folder), str(has_counts)]
        done = subprocess.run(command, stdout=subprocess.PIPE, timeout=CAP_SECONDS, check=True)
        peer, ours = float(done.stdout.split()[-1]), _measured(sys.executable, family, size, "fit")
        cells = f"{ours['seconds']:.1f} | {ours['verdict']} | {peer:.1f}"
        print(f"| `{family}` | {size:,} | {cells} | {ours['seconds'] / peer:.1f} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    runnable = [x for x in FAMILIES if x != "state_space" or find_spec("pymc_extras")]
    parser.add_argument("--families", nargs="+", choices=FAMILIES, default=runnable)
    parser.add_argument("--peer", default=sys.executable, help="a Python that has nutpie")
    parser.add_argument("--growth", action="store_true")
    parser.add_argument("--tmb", metavar="RSCRIPT", help="an R that has TMB")
    parser.add_argument("--work", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.work:
        print(json.dumps(_work(options.work[0], int(options.work[1]), options.work[2])))
        return
    if options.tmb:
        _against_tmb(options.tmb, Path("build/tmb").resolve())
        return
    more = ["Peak MB"] if options.growth else ["nutpie, s", "Ratio", "CDF gap"]
    print("|", " | ".join(["Model", "Size", "`fit`, s", "Verdict", *more]), "|")
    print("| --- | ---: | ---: | --- |" + " ---: |" * len(more))
    for family in options.families:
        for size in FAMILIES[family][2] if options.growth else FAMILIES[family][1:2]:
            ours = _measured(sys.executable, family, size, "fit")
            cells = f"{ours['megabytes']:,.0f}"
            if not options.growth:
                peer = _measured(options.peer, family, size, "nutpie")
                ratio, gap = peer["seconds"] / ours["seconds"], _cdf_gap(ours, peer)
                cells = f"{peer['seconds']:.1f} | {ratio:.1f} | {gap:.3f}"
            line = (
                f"| `{family}` | {size:,} | {ours['seconds']:.1f} | {ours['verdict']} | {cells} |"
            )
            print(line, flush=True)


if __name__ == "__main__":
    main()
