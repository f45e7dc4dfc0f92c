"""Large hierarchical models, against the fastest of lme4, glmmTMB and TMB.

The folder holds ``models.py``, ``reference/``, ``fastest.json``, ``estimates.json`` and ``peer.R``.
Each run is a fresh process. The ratio is our wall time over the peer's, which counts as at least
half a second. The peers give a mode and standard errors, where we give draws and every marginal.
"""

from __future__ import annotations

import json
import statistics
import subprocess
import sys
from pathlib import Path

from benchmarks.cases import corpus_cases
from benchmarks.process import Limits, add_limit_options, run_isolated
from benchmarks.report import Row, describe, make_parser, number, print_table, save_rows

SHORTEST_PEER_SECONDS = 0.5
BASE_MEGABYTES = 500  # The memory allowed, besides twice the data and the result.


def _run_peer(folder: Path, name: str, rscript: str, limits: Limits) -> Row:
    tool = json.loads((folder / "fastest.json").read_text())[name]
    command = [rscript, "peer.R", name, tool]
    try:
        done = subprocess.run(
            command, cwd=folder, capture_output=True, text=True, timeout=limits.seconds, check=True
        )
        return {"peer": tool, "peer_seconds": json.loads(done.stdout.splitlines()[-1])["wall"]}
    except (OSError, subprocess.SubprocessError, ValueError, IndexError) as error:
        return {"peer": tool, "peer_failure": describe(error)}


def _line(row: Row) -> list[str]:
    if "failure" in row:
        return [row["case"], row["failure"], *["-"] * 6]
    peer = number(row.get("peer_seconds"), ".2f")
    if "error" in row:
        accuracy = f"CDF {row['error']:.3f} of {row['allowed_error']:.3f}"
    else:
        accuracy = f"{row['peer_gap']:.2f} sd from the peer, at {row['error_at']}"
    allowed = BASE_MEGABYTES + 2 * row["held_megabytes"]
    return [
        row["case"],
        f"{row['seconds']:.2f}",
        f"{row.get('peer', '')} {row.get('peer_failure', peer)}",
        number(row.get("ratio"), ".1f"),
        accuracy,
        "yes" if row["warned"] else "no",
        "yes" if row["by_chains"] else "no",
        f"{row['megabytes']:.0f} of {allowed:.0f}",
    ]


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--cases", nargs="+", default=[], help="default: all")
    parser.add_argument("--rscript", default="Rscript", help="the R that has the peers")
    parser.add_argument("--no-peers", action="store_true", help="time this package alone")
    add_limit_options(parser)
    args = parser.parse_args()
    folder, limits = args.folder.resolve(), Limits(args.time_limit, args.memory_cap)
    if not all((folder / name).is_file() for name in ("models.py", "fastest.json")):
        parser.error(f"{folder} needs models.py and fastest.json")
    known = list(corpus_cases(str(folder)))
    if unknown := sorted(set(args.cases) - set(known)):
        parser.error(f"unknown: {', '.join(unknown)}; choose from {', '.join(known)}")

    rows: list[Row] = []
    for name in args.cases or known:
        job = {"name": name, "folder": str(folder)}
        row = {"case": name} | run_isolated("benchmarks.field_worker", job, limits)
        if not args.no_peers:
            row |= _run_peer(folder, name, args.rscript, limits)
        if "seconds" in row and "peer_seconds" in row:
            row["ratio"] = row["seconds"] / max(row["peer_seconds"], SHORTEST_PEER_SECONDS)
        rows.append(row)
        save_rows(args.out / "field.json", rows)
        print(", ".join(_line(row)), file=sys.stderr, flush=True)
    header = ["Case", "Seconds", "Peer", "Ratio", "Error", "Warned", "Chains", "Peak MB"]
    print_table("Large hierarchical models", header, map(_line, rows))
    if ratios := [row["ratio"] for row in rows if "ratio" in row]:
        middle, most = statistics.median(ratios), max(ratios)
        print(
            f"\nOf {len(ratios)} ratios in {len(rows)} cases: median {middle:.1f}, most {most:.1f}"
        )


if __name__ == "__main__":
    main()
