"""Run the benchmarks, print a Markdown table, and keep it with the scaling plot."""

import argparse
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path

import pseudo

from .cases import CASES
from .measure import machine
from .plan import Plan, Row
from .scaling import scaling


def line(row: Row, judged: bool) -> str:
    """Return a row of the table."""
    time = "" if row.seconds is None else f"{row.seconds:.3g}"
    peak = "" if row.peak_mb is None else f"{row.peak_mb:,.0f}"
    result, target = row.measure, ""
    if row.figure is not None:
        digits = 0 if row.figure >= 100 else 1 if row.figure >= 3 else 2
        result = f"**{row.figure:,.{digits}f}** {result}"
    if row.target is not None and judged:
        side, bound = row.target
        target = f"{side} {bound:g}"
        if row.figure is None:
            target += ": not measured"
        elif row.figure > bound if side == "at most" else row.figure < bound:
            target += ": **missed**"
    return f"| {row.work} | {time} | {peak} | {result} | {target} |"


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=[*CASES, "scaling"])
    parser.add_argument("--quick", action="store_true", help="a hundredth of the sizes, once each")
    parser.add_argument("--repeats", type=int, default=5, help="timings of each piece of work")
    parser.add_argument("--limit", type=float, default=120, help="seconds until a peer is stopped")
    parser.add_argument("--out", type=Path, default=Path("build/benchmarks"))
    options = parser.parse_args()
    shrink, repeats = (100, 1) if options.quick else (1, options.repeats)
    plan = Plan(shrink, repeats, options.limit)
    options.out.mkdir(parents=True, exist_ok=True)
    warnings.simplefilter("ignore", pseudo.FollowUpWarning)

    lines = ["; ".join(f"{name}: {value}" for name, value in machine().items()), ""]
    lines += ["| Work | Seconds | Peak MB | Result | Target |", "|---|--:|--:|---|---|"]
    print("\n".join(lines))
    cases: dict[str, Callable[[Plan], Iterator[Row]]] = {
        **CASES,
        "scaling": partial(scaling, folder=options.out),
    }
    for name in options.only or cases:
        for row in cases[name](plan):
            lines.append(line(row, judged=not options.quick))
            print(lines[-1], flush=True)
    (options.out / "results.md").write_text("\n".join(lines) + "\n", encoding="utf-8")


if __name__ == "__main__":
    main()
