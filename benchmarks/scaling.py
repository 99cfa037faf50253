"""How time and memory grow with the number of subjects."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import pandas as pd
from matplotlib.figure import Figure

from pseudo._display.drawing.common import colour

from . import workloads
from .measure import peak_bytes, seconds
from .plan import Plan, Row

_WORK = {
    "Survival": (workloads.exits, workloads.survival),
    "Illness-death": (workloads.stays, workloads.multistate),
}


def scaling(plan: Plan, folder: Path) -> Iterator[Row]:
    """Yield the worst growth for ten times the subjects, and write all sizes to `folder`."""
    points = []
    for work, (make, analyse) in _WORK.items():
        for n in (plan.size(10**power) for power in range(4, 8)):
            ours = partial(analyse, make(n))
            points.append((work, n, *seconds(ours, repeats=plan.repeats), peak_bytes(ours) / 1e6))
    table = pd.DataFrame(points, columns=["work", "subjects", "seconds", "peak_mb"])
    table.to_csv(folder / "scaling.csv", index=False)
    _draw(table).savefig(folder / "scaling.png", dpi=110)
    for work, part in table.groupby("work", sort=False):
        name, largest = f"{work}, up to {part['subjects'].max():,}", part.iloc[-1]
        for column, what, most in (("seconds", "time", 18), ("peak_mb", "memory", 11)):
            growth = (part[column] / part[column].shift()).max()
            measure = f"times the {what} for ten times the subjects, at worst"
            yield Row(name, largest.seconds, largest.peak_mb, measure, growth, ("at most", most))


def _draw(table: pd.DataFrame) -> Figure:
    figure = Figure(figsize=(8, 3.4), layout="constrained")
    labels = {"seconds": "seconds", "peak_mb": "peak memory, MB"}
    for ax, (column, label) in zip(figure.subplots(1, 2), labels.items(), strict=True):
        for number, (work, part) in enumerate(table.groupby("work", sort=False)):
            ax.loglog(part["subjects"], part[column], "o-", color=colour(number), label=work)
        linear = part["subjects"] * part[column].iloc[-1] / part["subjects"].iloc[-1]
        ax.loglog(part["subjects"], linear / 3, ":", color="0.4", label="slope 1")
        ax.set(xlabel="subjects", ylabel=label)
        ax.legend(frameon=False)
    return figure
