"""Run the simulation studies, and print and keep their Markdown tables."""

import argparse
from pathlib import Path

from . import (
    assumptions,
    dynamic,
    effects,
    hypotheses,
    imputation,
    landmark,
    levels,
    multistate,
    observational,
    per_protocol,
    real_data,
    scores,
    trials,
    variances,
    waiting_list,
)
from .runs import Plan

STUDIES = {
    "multistate": multistate.study,
    "variances": variances.study,
    "observational": observational.study,
    "per_protocol": per_protocol.study,
    "assumptions": assumptions.study,
    "levels": levels.study,
    "real_data": real_data.study,
    "effects": effects.study,
    "trials": trials.study,
    "imputation": imputation.study,
    "scores": scores.study,
    "waiting_list": waiting_list.study,
    "landmark": landmark.study,
    "dynamic": dynamic.study,
    "hypotheses": hypotheses.study,
}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m studies", description=__doc__)
    parser.add_argument("--only", nargs="+", choices=STUDIES)
    parser.add_argument("--quick", action="store_true", help="three runs of each")
    parser.add_argument("--jobs", type=int, default=-1, help="processes; by default all cores")
    parser.add_argument("--out", type=Path, default=Path("build/studies"))
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    for name in options.only or STUDIES:
        tables = STUDIES[name](Plan(options.quick, options.jobs))
        (options.out / f"{name}.md").write_text(tables, encoding="utf-8")
        print(f"## {name}\n\n{tables}", flush=True)


if __name__ == "__main__":
    main()
