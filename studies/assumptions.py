"""How often an interval misses without a warning, and what the printed remedy then achieves."""

import re
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

import pseudo

from .assumption_designs import HARMFUL, HARMLESS, SMALL, Design
from .runs import Floats, Plan, table, with_messages

RUNS = 1_000
_LEAST_WARNED = 100  # runs, for the remedy's coverage to be worth giving
_HEADER = ["Design", "Subjects", "Bias in SE", "Misses", "Warns", "Misses unwarned"]


class Remedy(NamedTuple):
    history: pseudo.History
    of_observations: dict[str, Any]
    of_analysis: dict[str, Any]


def read_remedy(message: str, data: pd.DataFrame, history: pseudo.History) -> Remedy:
    """Run the code in a warning as a user would, by pasting it."""
    names = {"data": data, "history": history, "np": np, "pd": pd}

    def arguments(pattern: str) -> dict[str, Any]:
        found = re.search(pattern, message)
        return dict(eval(f"dict({found[1]})", names)) if found else {}

    subset = re.search(r"history\.subset\(.*?\)(?=\.( |$))", message)
    return Remedy(
        history=eval(subset[0], names) if subset else history,
        of_observations=arguments(r"Pass ((?:by|censoring)=.*?) to observations"),
        of_analysis=arguments(r"Pass (cov_type=.*?True)"),
    )


def _analyse(design: Design, remedy: Remedy) -> pd.Series:
    options = {**design.options, **remedy.of_observations}
    po = pseudo.observations(remedy.history, design.outcome, design.time, **options)
    return design.analyse(po, **remedy.of_analysis)


def run(design: Design, n: int, random: np.random.Generator) -> list[float]:
    """Return the error and the standard error; then missed and warned, before and after."""
    data = design.draw(random, n)
    history = design.declare(data)
    plain, messages = with_messages(partial(_analyse, design, Remedy(history, {}, {})))
    remedied, later_messages = plain, messages
    if messages:
        remedy = read_remedy(" ".join(messages), data, history)
        remedied, later_messages = with_messages(partial(_analyse, design, remedy))

    def misses(row: pd.Series) -> bool:
        return not row["lower"] <= design.truth <= row["upper"]

    error = plain["estimate"] - design.truth
    before, after = (misses(plain), bool(messages)), (misses(remedied), bool(later_messages))
    return [error, plain["se"], *before, *after]


def _summary(runs: Floats) -> list[str]:
    errors, standard_errors = runs[:, :2].T
    missed, warned, missed_after, warned_after = runs[:, 2:].T.astype(bool)
    shares = [missed, warned, missed & ~warned]
    figures = [f"{abs(errors.mean()) / standard_errors.mean():.1f}"]
    figures += [f"{100 * share.mean():.1f}" for share in shares]
    if warned.sum() < _LEAST_WARNED:
        return [*figures, "", ""]
    after = [~missed_after[warned], warned_after[warned]]
    return figures + [f"{100 * share.mean():.1f}" for share in after]


def study(plan: Plan) -> str:
    tables = []
    for designs in (HARMLESS, HARMFUL, SMALL):
        rows = []
        for design in designs:
            for name, n in zip((design.name, ""), design.sizes, strict=True):
                runs = plan.repeat(partial(run, design, n), RUNS, f"{design.name}, {n}")
                rows.append([name, f"{n:,}", *_summary(runs)])
        tables.append(table([*_HEADER, "Remedy: covers", "still warns"], rows))
    return "\n".join(tables)
