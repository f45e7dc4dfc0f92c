"""Time and error of this package, nutpie and pymc-extras' fit_laplace, side by side.

Each run is a fresh process, timed from a built model to a returned result. Every method uses its
defaults. Peers first get an untimed run that fills their compile cache; this package gets none.
"""

from __future__ import annotations

import argparse
import os
import shutil
import sys
from pathlib import Path

from benchmarks import speed_report
from benchmarks.cases import all_cases
from benchmarks.methods import METHODS, OURS
from benchmarks.process import Limits, add_limit_options, run_isolated
from benchmarks.report import Row, load_rows, make_parser, save_rows

WORKER = "benchmarks.speed_worker"


def main() -> None:
    args, tiers = _parse()
    results = args.out / "speed.json"
    rows = {(row["case"], row["method"]): row for row in load_rows(results) if args.merge}
    for name, tier in tiers.items():
        stand_in = args.out.resolve() / "nutpie_references" / f"{name}.json"
        if not args.merge:
            stand_in.unlink(missing_ok=True)
        for method in (method for method in METHODS if method in args.methods):
            row = _run(args, name, method, stand_in)
            rows[name, method] = {"case": name, "tier": tier, "method": method} | row
            save_rows(results, list(rows.values()))
            outcome = row.get("failure") or f"{row['seconds']:.2f} s"
            print(f"{name}, {method}: {outcome}", file=sys.stderr, flush=True)
    speed_report.print_tables(list(rows.values()))
    speed_report.plot(list(rows.values()), args.out / "speed.png")


def _run(args: argparse.Namespace, name: str, method: str, stand_in: Path) -> Row:
    job = {"name": name, "method": method, "corpus": args.corpus, "stand_in": str(stand_in)}
    job["refit"] = not args.no_refits
    limits = Limits(args.time_limit, args.memory_cap)
    python = sys.executable if method == OURS else args.peer_python
    if method != OURS and not args.no_warm_up:
        row = run_isolated(WORKER, job | {"warm_up": True}, limits, python)
        if "failure" in row:
            return {"failure": f"in warm-up, {row['failure']}"}
    return run_isolated(WORKER, job | {"warm_up": False}, limits, python)


def _parse() -> tuple[argparse.Namespace, dict[str, str]]:
    """The options, and the tier of each chosen case."""
    parser = make_parser(__doc__)
    add = parser.add_argument
    add("--corpus", default=os.environ.get("PML_CORPUS"), help="folder (default: $PML_CORPUS)")
    add("--tiers", nargs="+", default=[], help="exact, tall, wide, or a tier of the corpus")
    add("--cases", nargs="+", default=[], help="cases to run besides those of --tiers")
    add("--methods", nargs="+", choices=list(METHODS), default=list(METHODS))
    add("--peer-python", default=sys.executable, help="interpreter that has the peers")
    add("--no-warm-up", action="store_true", help="the peers' caches are already warm")
    add("--no-refits", action="store_true", help="time first fits alone")
    add("--merge", action="store_true", help="keep earlier results that this run does not repeat")
    add_limit_options(parser)
    args = parser.parse_args()

    # Workers run in the project's folder, so paths must not depend on this one.
    args.peer_python = os.path.abspath(shutil.which(args.peer_python) or args.peer_python)
    if args.corpus:
        args.corpus = os.path.abspath(args.corpus)
        if not Path(args.corpus, "models.py").is_file():
            parser.error(f"{args.corpus} is not a corpus: it needs models.py")

    tiers = {name: case.tier for name, case in all_cases(args.corpus).items()}
    for asked, known in ((args.cases, set(tiers)), (args.tiers, set(tiers.values()))):
        if unknown := sorted(set(asked) - known):
            parser.error(f"unknown: {', '.join(unknown)}; choose from {', '.join(sorted(known))}")
    if args.cases or args.tiers:
        tiers = {name: t for name, t in tiers.items() if name in args.cases or t in args.tiers}
    return args, tiers


if __name__ == "__main__":
    main()
