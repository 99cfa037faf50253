"""A comparison as a paper shows it: a table of text, and the rows of a forest."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pseudo._base.errors import show
from pseudo._display.drawing.curves import time_title
from pseudo._display.drawing.rows import ForestRow
from pseudo._display.report import p_is
from pseudo._display.table import Entry, Interval, PaperTable, PValue, as_text, paper_table
from pseudo._inputs.outcomes.quantities import title_of
from pseudo._inputs.tables.columns import is_number
from pseudo._inputs.tables.labels import level_label

from .effects import Effects


class Cell(NamedTuple):
    """One outcome at one time in one analysis."""

    column: str | None  # that of the subgroup
    keys: dict[str, str]  # in words, under their headings
    phrases: list[str]  # the same without headings, and without the subgroup's column
    arms: pd.DataFrame  # by level: subjects, events, and the rows of the three contrasts


def cells(effects: Effects, frame: pd.DataFrame, labels: Mapping[Any, str]) -> Iterator[Cell]:
    """Yield those of a comparison's frame. A key that is the same in all is left out."""
    records = effects.records
    titles = {
        x.name: labels.get(x.name, title_of(x, records.axis.unit)) for x in records.quantities
    }
    # The means of each cell come first, in the order of the counts.
    is_mean = (frame["contrast"] == "mean").to_numpy()
    n_levels = len(effects.strata[0].levels)
    cell_of_row = (np.cumsum(is_mean) - 1) // n_levels
    counts = effects.counts()
    cells_each = len(records.outcomes) * len(records.times)
    for number, rows in frame.groupby(cell_of_row):
        stratum = effects.strata[number // cells_each]
        column, level, _ = stratum.subgroup
        keys, phrases = {}, []
        if column is not None:
            keys = {
                "Subgroup": labels.get(column, column),
                "Level": level_label(labels, [column], level),
            }
            phrases.append(keys["Level"])
        for name, label in stratum.labels.items():
            keys[name.capitalize()] = show(label)
            phrases.append(f"{name} {show(label)}")
        if len(records.outcomes) > 1:
            keys["Outcome"] = titles[rows["outcome"].iloc[0]]
            phrases.append(keys["Outcome"])
        if len(records.times) > 1:
            time, unit, noun = f"{rows['at'].iloc[0]:g}", records.axis.unit, records.axis.noun
            keys[time_title(unit, noun)] = time
            phrases.append(f"{time} {unit}" if unit else f"{noun.lower()} {time}")

        arms = counts.iloc[number * n_levels : (number + 1) * n_levels].set_index("level")
        by_contrast = {
            kind: rows[rows["contrast"] == kind].set_index("level").reindex(arms.index)
            for kind in ("mean", "difference", "ratio")
        }
        yield Cell(column, keys, phrases, pd.concat({"count": arms, **by_contrast}, axis=1))


def _interval(row: pd.Series) -> Interval:
    return Interval(row["estimate"], row["lower"], row["upper"])


def interval_heading(effects: Effects) -> str:
    band = "simultaneous " if effects.options.simultaneous else ""
    return f"({band}{100 * (1 - effects.options.alpha):g}% CI)"


def events_heading(effects: Effects) -> str:
    """Subjects are counted, and they are fewer than the events where those recur."""
    parts = [part for quantity in effects.records.quantities for part in quantity.parts]
    return "With an event" if any(part.count.any() for part in parts) else "Events"


def table_of_arms(effects: Effects, frame: pd.DataFrame, labels: Mapping[Any, str]) -> PaperTable:
    """Return a row for each arm, with its difference and ratio against the reference."""
    treatment, interval = effects.options.treatment, interval_heading(effects)
    index = []
    rows: list[dict[str, Entry]] = []
    for cell in cells(effects, frame, labels):
        for place, (level, arm) in enumerate(cell.arms.iterrows()):
            index.append((*cell.keys.values(), level_label(labels, [treatment], level)))
            rows.append(
                {
                    "N": arm["count"]["subjects"],
                    events_heading(effects): arm["count"]["events"],
                    f"Estimate {interval}": _interval(arm["mean"]),
                    f"Difference {interval}": _interval(arm["difference"])
                    if place
                    else "Reference",
                    "p-value": PValue(arm["difference"]["p_value"]),
                    f"Ratio {interval}": _interval(arm["ratio"]) if place else "Reference",
                }
            )
    names = [*cell.keys, labels.get(treatment, treatment)]
    return paper_table(
        pd.MultiIndex.from_tuples(index, names=names), rows, effects.records.caption()
    )


def forest_rows(
    effects: Effects,
    frame: pd.DataFrame,
    tests: pd.DataFrame | None,
    kind: str,
    labels: Mapping[Any, str],
) -> tuple[list[ForestRow], list[str]]:
    """Return the rows of a forest of differences or ratios, and the heads of its counts."""
    treatment, levels = effects.options.treatment, effects.strata[0].levels
    names = [level_label(labels, [treatment], level) for level in levels]
    names = [f"{treatment} = {name}" if is_number(name) else name for name in names]
    all_cells = list(cells(effects, frame, labels))
    rows: list[ForestRow] = []
    if effects.options.by:
        rows, _ = forest_rows(effects.overall, effects.overall.frame(), None, kind, labels)
        if len(rows) == 1:
            rows = [rows[0]._replace(label="Overall", bold=True)]
        else:
            rows = [ForestRow("Overall", bold=True), *(x._replace(bold=False) for x in rows)]
    column = None
    for cell in all_cells:
        if cell.column is not None and cell.column != column:
            column = cell.column
            rows.append(
                ForestRow(cell.keys["Subgroup"], bold=True, text=_interaction(tests, column, kind))
            )
        counts = [f"{x.events:,.0f}/{x.subjects:,.0f}" for x in cell.arms["count"].itertuples()]
        for place in range(1, len(levels)):
            pair = [f"{names[place]} v {names[0]}"] if len(levels) > 2 or not cell.phrases else []
            effect = cell.arms[kind].iloc[place]
            rows.append(
                ForestRow(
                    ", ".join([*cell.phrases, *pair]),
                    estimate=effect["estimate"],
                    lower=effect["lower"],
                    upper=effect["upper"],
                    text=as_text(_interval(effect)),
                    counts=(counts[place], counts[0]),
                )
            )
    heads = [names[1] if len(levels) == 2 else "Treated", names[0]]
    return rows, [f"{head}\n{events_heading(effects).lower()}/N" for head in heads]


def _interaction(tests: pd.DataFrame | None, column: str, kind: str) -> str:
    """Return the p-value of the same effect in a column's subgroups, for each outcome."""
    if tests is None:
        return ""
    chosen = tests[(tests["hypothesis"] == f"same {kind}") & (tests.get("by", column) == column)]
    p_values = chosen["p_value"]
    if p_values.empty or p_values.isna().any() or chosen["outcome"].duplicated().any():
        return ""
    return f"Interaction {'; '.join(map(p_is, p_values))}"
