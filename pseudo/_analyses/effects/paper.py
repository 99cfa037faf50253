"""A comparison as a paper shows it: a table of text, and the rows of a forest."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pseudo._base.errors import show
from pseudo._display.drawing.curves import time_title
from pseudo._display.drawing.rows import ForestRow
from pseudo._display.report import p_is, p_value, with_interval
from pseudo._display.table import PaperTable
from pseudo._inputs.outcomes.titles import title_of
from pseudo._inputs.tables.columns import is_number
from pseudo._inputs.tables.labels import level_label

from .findings import Findings


class Cell(NamedTuple):
    """One outcome at one time in one analysis."""

    column: str | None  # that of the subgroup
    keys: dict[str, str]  # in words, under their headings
    arms: pd.DataFrame  # by level: subjects, events, and the rows of the three contrasts


def cells(findings: Findings, frame: pd.DataFrame, labels: Mapping[Any, str]) -> Iterator[Cell]:
    """Yield those of a comparison's frame. A key that is the same in all is left out."""
    records = findings.records
    titles = {
        x.name: labels.get(x.name, title_of(x, records.time_unit)) for x in records.quantities
    }
    # The means of each cell come first, in the order of the counts.
    is_mean = (frame["contrast"] == "mean").to_numpy()
    n_levels = len(findings.strata[0].analysis.levels)
    cell_of_row = (np.cumsum(is_mean) - 1) // n_levels
    counts = findings.counts()
    cells_each = len(records.outcomes) * len(records.times)
    for number, rows in frame.groupby(cell_of_row):
        stratum = findings.strata[number // cells_each]
        keys = {}
        if stratum.column is not None:
            keys["Subgroup"] = labels.get(stratum.column, stratum.column)
            keys["Level"] = level_label(labels, [stratum.column], stratum.level)
        for landmark in stratum.landmark.values():
            keys["Landmark"] = show(landmark)
        if len(records.outcomes) > 1:
            keys["Outcome"] = titles[rows["outcome"].iloc[0]]
        if len(records.times) > 1:
            heading = time_title(records.time_unit)
            if records.landmarks is not None:
                heading = heading.replace("Time", "Window")
            keys[heading] = f"{rows['at'].iloc[0]:g}"
        arms = counts.iloc[number * n_levels : (number + 1) * n_levels].set_index("level")
        by_contrast = {
            kind: rows[rows["contrast"] == kind].set_index("level").reindex(arms.index)
            for kind in ("mean", "difference", "ratio")
        }
        yield Cell(stratum.column, keys, pd.concat({"count": arms, **by_contrast}, axis=1))


def _text(row: pd.Series) -> str:
    return with_interval(row["estimate"], row["lower"], row["upper"])


def interval_heading(findings: Findings) -> str:
    band = "simultaneous " if findings.options.simultaneous else ""
    return f"({band}{100 * (1 - findings.options.alpha):g}% CI)"


def events_heading(findings: Findings) -> str:
    """Subjects are counted, and they are fewer than the events where those recur."""
    parts = [part for quantity in findings.records.quantities for part in quantity.parts]
    return "With an event" if any(part.count.any() for part in parts) else "Events"


def paper_table(findings: Findings, frame: pd.DataFrame, labels: Mapping[Any, str]) -> PaperTable:
    """Return a row for each arm, with its difference and ratio against the reference."""
    treatment, interval = findings.options.treatment, interval_heading(findings)
    index, rows = [], []
    for cell in cells(findings, frame, labels):
        for place, (level, arm) in enumerate(cell.arms.iterrows()):
            index.append((*cell.keys.values(), level_label(labels, [treatment], level)))
            mean = arm["mean"]
            rows.append(
                {
                    "N": f"{arm['count']['subjects']:,.0f}",
                    events_heading(findings): f"{arm['count']['events']:,.0f}",
                    f"Estimate {interval}": _text(mean),
                    f"Difference {interval}": _text(arm["difference"]) if place else "Reference",
                    "p-value": p_value(arm["difference"]["p_value"]),
                    f"Ratio {interval}": _text(arm["ratio"]) if place else "Reference",
                }
            )
    names = [*cell.keys, labels.get(treatment, treatment)]
    table = PaperTable(rows, pd.MultiIndex.from_tuples(index, names=names))
    if len(names) == 1:
        table.index = table.index.get_level_values(0)
    return table.rename_axis(columns=findings.records.caption())  # type: ignore[no-any-return]


def forest_rows(
    findings: Findings,
    frame: pd.DataFrame,
    tests: pd.DataFrame | None,
    kind: str,
    labels: Mapping[Any, str],
) -> tuple[list[ForestRow], list[str]]:
    """Return the rows of a forest of differences or ratios, and the heads of its counts."""
    treatment, levels = findings.options.treatment, findings.strata[0].analysis.levels
    names = [level_label(labels, [treatment], level) for level in levels]
    names = [f"{treatment} = {name}" if is_number(name) else name for name in names]
    all_cells = list(cells(findings, frame, labels))
    rows: list[ForestRow] = []
    if findings.by:
        rows, _ = forest_rows(findings.overall, findings.overall.frame(), None, kind, labels)
        if len(rows) == 1:
            rows = [rows[0]._replace(label="Overall", bold=True)]
        else:
            rows = [ForestRow("Overall", bold=True), *(x._replace(bold=False) for x in rows)]
    column = None
    for cell in all_cells:
        keys = dict(cell.keys)
        if cell.column is not None and cell.column != column:
            column = cell.column
            rows.append(
                ForestRow(keys["Subgroup"], bold=True, text=_interaction(tests, column, kind))
            )
        keys.pop("Subgroup", None)
        words = [
            value if key in ("Level", "Outcome") else _named(key, value)
            for key, value in keys.items()
        ]
        counts = [f"{x.events:,.0f}/{x.subjects:,.0f}" for x in cell.arms["count"].itertuples()]
        for place in range(1, len(levels)):
            pair = [f"{names[place]} v {names[0]}"] if len(levels) > 2 or not words else []
            effect = cell.arms[kind].iloc[place]
            rows.append(
                ForestRow(
                    ", ".join([*words, *pair]),
                    estimate=effect["estimate"],
                    lower=effect["lower"],
                    upper=effect["upper"],
                    text=_text(effect),
                    counts=(counts[place], counts[0]),
                )
            )
    heads = [names[1] if len(levels) == 2 else "Treated", names[0]]
    return rows, [f"{head}\n{events_heading(findings).lower()}/N" for head in heads]


def _named(key: str, value: str) -> str:
    """Turn "Time (years)" and "5" into "5 years", and "Landmark" and "2" into "landmark 2"."""
    name, _, unit = key.partition(" (")
    return f"{value} {unit[:-1]}" if unit else f"{name.lower()} {value}"


def _interaction(tests: pd.DataFrame | None, column: str, kind: str) -> str:
    """Return the p-value of the same effect in a column's subgroups, for each outcome."""
    if tests is None:
        return ""
    chosen = tests[(tests["hypothesis"] == f"same {kind}") & (tests.get("by", column) == column)]
    p_values = chosen["p_value"]
    if p_values.empty or p_values.isna().any() or chosen["outcome"].duplicated().any():
        return ""
    return f"Interaction {'; '.join(map(p_is, p_values))}"
