"""A comparison as a paper shows it: a table of text, and the rows of a forest."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pseudo._base.errors import show
from pseudo._display.drawing.curves import Titles
from pseudo._display.drawing.rows import ForestRow
from pseudo._display.export import PaperTable
from pseudo._display.report import p_is
from pseudo._display.table import Entry, Interval, PValue, paper_table
from pseudo._inputs.outcomes.titles import title_of, titles_of
from pseudo._inputs.tables.columns import is_number

from .effects import Effects


class Cell(NamedTuple):
    """One outcome at one time in one analysis."""

    column: str | None  # that of the subgroup
    family: dict[str, Any]  # the columns of `test` that pick its tests
    is_share: bool
    keys: dict[str, str]  # in words, under their headings
    phrases: list[str]  # the same without headings, and without the subgroup's column
    arms: pd.DataFrame  # by level: subjects, events, and the rows of the three contrasts


def cells(effects: Effects, frame: pd.DataFrame, labels: Mapping[Any, str]) -> Iterator[Cell]:
    """Yield those of a comparison's frame. A key that is the same in all is left out."""
    records = effects.records
    titles, quantities = words_of(effects, labels), {x.name: x for x in records.quantities}
    # The means of each cell come first, in the order of the counts.
    is_mean = (frame["contrast"] == "mean").to_numpy()
    n_levels = len(effects.strata[0].levels)
    cell_of_row = (np.cumsum(is_mean) - 1) // n_levels
    counts = effects.counts()
    cells_each = len(records.outcomes) * len(records.times)
    for number, rows in frame.groupby(cell_of_row):
        stratum = effects.strata[number // cells_each]
        column, level, _ = stratum.subgroup
        quantity = quantities[rows["outcome"].iloc[0]]
        keys, phrases = {}, []
        if column is not None:
            keys = {"Subgroup": titles.name(column), "Level": titles.level(column, level)}
            phrases.append(keys["Level"])
        for name, label in stratum.labels.items():
            keys[name.capitalize()] = show(label)
            phrases.append(f"{name} {show(label)}")
        if len(records.outcomes) > 1:
            keys["Outcome"] = title_of(quantity, records.axis.unit, labels)
            phrases.append(keys["Outcome"])
        if len(records.times) > 1:
            time, unit, noun = f"{rows['at'].iloc[0]:g}", records.axis.unit, records.axis.noun
            keys[titles.time(noun)] = time
            phrases.append(f"{time} {unit}" if unit else f"{noun.lower()} {time}")

        arms = counts.iloc[number * n_levels : (number + 1) * n_levels].set_index("level")
        by_contrast = {
            kind: rows[rows["contrast"] == kind].set_index("level").reindex(arms.index)
            for kind in ("mean", "difference", "ratio")
        }
        family = {"by": column, **stratum.labels, "outcome": quantity.name}
        arms = pd.concat({"count": arms, **by_contrast}, axis=1)
        yield Cell(column, family, quantity.is_probability, keys, phrases, arms)


def words_of(effects: Effects, labels: Mapping[Any, str] | None) -> Titles:
    return titles_of(effects.records.quantities, effects.records.axis.unit, labels)


def names_of_arms(effects: Effects, labels: Mapping[Any, str]) -> list[str]:
    """Return each level's label. A bare number gets the treatment's name too."""
    titles, treatment = words_of(effects, labels), effects.options.treatment
    names = [titles.level(treatment, level) for level in effects.strata[0].levels]
    return [f"{titles.name(treatment)} = {name}" if is_number(name) else name for name in names]


def _interval(cell: Cell, kind: str, place: int) -> Interval:
    row = cell.arms[kind].iloc[place]
    if kind == "mean" and np.isnan(row["lower"]) and not cell.arms["count"]["events"].iloc[place]:
        return Interval(np.nan, np.nan, np.nan, cell.is_share)  # it is only noise
    return Interval(row["estimate"], row["lower"], row["upper"], cell.is_share and kind != "ratio")


def interval_heading(effects: Effects) -> str:
    band = "simultaneous " if effects.options.simultaneous else ""
    return f"({band}{100 * (1 - effects.options.alpha):g}% CI)"


def events_heading(effects: Effects) -> str:
    """Subjects are counted, and they are fewer than the events where those recur."""
    parts = [part for quantity in effects.records.quantities for part in quantity.parts]
    return "With an event" if any(part.count.any() for part in parts) else "Events"


def caption(effects: Effects, labels: Mapping[Any, str]) -> str:
    """Name the outcome, its time, and what the comparison allows for."""
    options, name = effects.options, words_of(effects, labels).name

    def in_a_row(columns: Sequence[str]) -> str:
        names = list(map(name, dict.fromkeys(columns)))
        return ("; " if any("," in x for x in names) else ", ").join(names)

    terms = [
        x
        for formula, side in options.sides.items()
        for x in side.names
        if formula in options.models_used
    ]
    words = [effects.records.caption(labels), "unadjusted"]
    if terms:
        words[-1] = f"adjusted for {in_a_row(terms)}"
        whom = {"treated": "in the treated", "overlap": "in the overlap population"}
        words[0] += f" {whom[options.target]}" if options.target in whom else ""
    if options.strata:
        words.append(f"with the randomisation stratified by {in_a_row(options.strata)}")
    if effects.records.censoring is not None:
        words.append("with weights for censoring")
    if any(stratum.data.dropped["incomplete"] for stratum in effects.strata):
        words.append("in complete cases")
    return ", ".join(words)


def table_of_arms(
    effects: Effects,
    tests: pd.DataFrame | None,
    labels: Mapping[Any, str],
    percent: bool,
    digits: int | None,
) -> PaperTable:
    """Return a row for each arm, with its difference and ratio against the reference.

    Subgroups follow the overall rows, and the first of a column has the test of interaction.
    """
    treatment, interval, titles = (
        effects.options.treatment,
        interval_heading(effects),
        words_of(effects, labels),
    )
    all_cells = list(cells(effects, effects.within_range(effects.frame()), labels))
    if effects.options.by:
        overall = cells(effects.overall, effects.within_range(effects.overall.frame()), labels)
        all_cells[:0] = [
            x._replace(keys={"Subgroup": "Overall", "Level": "", **x.keys}) for x in overall
        ]

    index, tested = [], []
    rows: list[dict[str, Entry]] = []
    for cell in all_cells:
        for place, (level, arm) in enumerate(cell.arms.iterrows()):
            index.append((*cell.keys.values(), titles.level(treatment, level)))
            difference, ratio = (
                _interval(cell, x, place) if place else "Reference" for x in ("difference", "ratio")
            )
            rows.append(
                {
                    "N": float(arm["count"]["subjects"]),
                    events_heading(effects): float(arm["count"]["events"]),
                    f"Estimate {interval}": _interval(cell, "mean", place),
                    f"Difference {interval}": difference,
                    "p-value": PValue(arm["difference"]["p_value"]),
                    f"Ratio {interval}": ratio,
                }
            )
            if tests is not None and cell.column is not None and cell.family not in tested:
                tested.append(cell.family)
                p_values = _p_of_interaction(tests, "difference", cell.family)
                rows[-1]["p for interaction"] = PValue(
                    p_values.iloc[0] if len(p_values) else np.nan
                )

    keys = pd.MultiIndex.from_tuples(index, names=[*cell.keys, titles.name(treatment)])
    return paper_table(keys, rows, caption(effects, labels), percent=percent, digits=digits)


def forest_rows(
    effects: Effects,
    frame: pd.DataFrame,
    tests: pd.DataFrame | None,
    kind: str,
    labels: Mapping[Any, str],
) -> tuple[list[ForestRow], list[str]]:
    """Return the rows of a forest of differences or ratios, and the heads of its counts."""
    levels, names = effects.strata[0].levels, names_of_arms(effects, labels)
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
                ForestRow(cell.keys["Subgroup"], bold=True, entry=_interaction(tests, column, kind))
            )
        counts = [f"{x.events:,.0f}/{x.subjects:,.0f}" for x in cell.arms["count"].itertuples()]
        for place in range(1, len(levels)):
            pair = [f"{names[place]} v {names[0]}"] if len(levels) > 2 or not cell.phrases else []
            label, effect = ", ".join([*cell.phrases, *pair]), _interval(cell, kind, place)
            rows.append(ForestRow(label, entry=effect, counts=(counts[place], counts[0])))
    heads = [names[1] if len(levels) == 2 else "Treated", names[0]]
    return rows, [f"{head}\n{events_heading(effects).lower()}/N" for head in heads]


def _p_of_interaction(tests: pd.DataFrame, kind: str, keys: Mapping[str, Any]) -> pd.Series:
    """Return those of the tests that have these keys, by outcome."""
    is_chosen = tests["hypothesis"] == f"same {kind}"
    for name, key in keys.items():
        is_chosen &= tests.get(name, key) == key
    return tests[is_chosen].set_index("outcome")["p_value"]


def _interaction(tests: pd.DataFrame | None, column: str, kind: str) -> str:
    """Return the p-value of the same effect in a column's subgroups, for each outcome."""
    if tests is None:
        return ""
    p_values = _p_of_interaction(tests, kind, {"by": column})
    if p_values.empty or p_values.isna().any() or p_values.index.has_duplicates:
        return ""
    return f"Interaction {'; '.join(map(p_is, p_values))}"
