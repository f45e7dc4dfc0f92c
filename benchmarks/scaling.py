"""How the time and peak memory of a fit grow with the size of the model.

Three series, each fit in a fresh process: groups of a Poisson GLMM, steps of a random walk with
Poisson counts, and rows of a logistic regression with 20 columns.
"""

from __future__ import annotations

import sys

from benchmarks.process import Limits, add_limit_options, run_isolated
from benchmarks.report import Row, make_parser, number, print_table, save_rows

SIZES = {
    "groups": (3_000, 10_000, 30_000),
    "steps": (3_000, 10_000, 30_000),
    "rows": (100_000, 300_000, 1_000_000),
}


def main() -> None:
    parser = make_parser(__doc__)
    parser.add_argument("--series", nargs="+", choices=list(SIZES), default=list(SIZES))
    parser.add_argument("--sizes", nargs="+", type=int, help="instead of each series' own")
    add_limit_options(parser)
    args = parser.parse_args()
    limits = Limits(args.time_limit, args.memory_cap)

    rows: list[Row] = []
    for series in args.series:
        for size in args.sizes or SIZES[series]:
            job = {"series": series, "size": size}
            rows.append(job | run_isolated("benchmarks.scaling_worker", job, limits))
            save_rows(args.out / "scaling.json", rows)
            outcome = rows[-1].get("failure") or f"{rows[-1]['seconds']:.2f} s"
            print(f"{size:,} {series}: {outcome}", file=sys.stderr, flush=True)
        _print_series(series, [row for row in rows if row["series"] == series])
    failures = ([row["series"], row["size"], row["failure"]] for row in rows if "failure" in row)
    print_table("Failures", ["Series", "Size", "Reason"], failures)


def _print_series(series: str, rows: list[Row]) -> None:
    done = [row for row in rows if "failure" not in row]
    header = ["Size", "Seconds", "Growth", "Peak MB", "Added by fit, MB", "Own estimate", "Warned"]
    lines = []
    for row in done:
        line = [
            f"{row['size']:,}",
            f"{row['seconds']:.2f}",
            f"{row['seconds'] / done[0]['seconds']:.1f}",
            f"{row['megabytes']:.0f}",
            f"{row['megabytes'] - row['megabytes_before']:.0f}",
            number(row["estimated_error"]),
            "yes" if row["warned"] else "no",
        ]
        if one_pass := row.get("pass_seconds"):
            line += [f"{1000 * one_pass:.1f}", f"{row['seconds'] / one_pass:.0f}"]
        lines.append(line)
    if series == "rows":
        header += ["One density pass, ms", "Fit, in passes"]
    print_table(f"Scaling in {series}", header, lines)


if __name__ == "__main__":
    main()
