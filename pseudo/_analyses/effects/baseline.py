"""A paper's first table: each arm's covariates, before and after weighting."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pseudo._base.errors import DataError
from pseudo._base.types import Floats
from pseudo._display.export import PaperTable
from pseudo._display.table import Entry, Fixed, Share, Spread, paper_table
from pseudo._inputs.formulas.covariates import clean
from pseudo._inputs.tables.labels import level_label

from .analysis import Stratum

KEYS = ["column", "kind", "level", "arm", "is_weighted"]
NUMBERS = ["count", "mean", "sd", "variance"]
_MOST_LEVELS = 300  # of a category; more are surely ids


def summaries(
    stratum: Stratum, columns: Sequence[str], categories: Sequence[str], with_weights: bool
) -> pd.DataFrame:
    """Return the KEYS and NUMBERS of each arm, for its subjects and then for each column.

    The kinds of row are "subjects", "number", "level", "missing" and "left out".
    """
    arms, rows = stratum.arms, []
    weightings = {False: np.ones(len(arms.codes))}
    if with_weights and stratum.treatment_weights is not None:
        weightings[True] = stratum.treatment_weights

    def add(keys: tuple[Any, ...], values: Floats) -> None:
        for is_weighted, factors in weightings.items():
            for place, level in enumerate(arms.compared):
                known = (arms.codes == level) & ~np.isnan(values)
                copies = arms.weights.copies.values[known]
                weights = arms.weights.values[known] * factors[known]
                count = (copies * factors[known]) @ values[known]
                moments = _moments(values[known], weights, copies.sum())
                rows.append((*keys, place, is_weighted, count, *moments))

    add(("", "subjects", ""), np.ones(len(arms.codes)))
    for name in columns:
        for kind, level, values in _rows_of(stratum, name, name in categories):
            add((name, kind, level), values)
    left_out = _left_out(stratum)
    if any(left_out):
        rows += [
            ("", "left out", "", place, False, n, 0.0, 0.0, 0.0) for place, n in enumerate(left_out)
        ]
    return pd.DataFrame(rows, columns=KEYS + NUMBERS)


def _moments(values: Floats, weights: Floats, n: float) -> tuple[float, float, float]:
    """Return the mean, the standard deviation as R's survey has it, and the plain variance."""
    if not weights.sum():
        return np.nan, np.nan, np.nan
    mean = np.average(values, weights=weights)
    variance = np.average((values - mean) ** 2, weights=weights) if np.ptp(values) else 0.0
    return mean, np.sqrt(variance * n / (n - 1)) if n > 1 else np.nan, variance


def _rows_of(stratum: Stratum, name: str, is_category: bool) -> Iterator[tuple[str, Any, Floats]]:
    """Yield a number or each level's indicator, NaN where it is missing; and then who lacks it."""
    located = stratum.data.covariates.one(name, "columns").take(stratum.data.used)
    known = ~located.missing

    def of_everybody(values: Any) -> Floats:
        result = np.full(len(known), np.nan)
        result[known] = values
        return result

    if known.any():
        values = clean(located.column, located.rows[known], is_category)
        if is_category or values.dtype.kind not in "iuf" or np.isin(values, (0, 1)).all():
            codes, levels = pd.factorize(values, sort=True)
            if len(levels) > _MOST_LEVELS:
                raise DataError(f"{name!r} has {len(levels):,} values. Leave it out of `columns`.")
            for code, level in enumerate(levels.tolist()):
                yield "level", level, of_everybody(codes == code)
        else:
            yield "number", "", of_everybody(values)
    if not known.all():
        yield "missing", "", (~known).astype(np.float64)


def _left_out(stratum: Stratum) -> list[float]:
    """Count those of each arm who lack a term of the models."""
    data = stratum.data
    if not data.dropped["incomplete"]:
        return []
    located = data.covariates.one(stratum.arms.name, "treatment")
    is_left_out = data.records.weights.positive & ~located.missing
    is_left_out[data.used] = False
    if not is_left_out.any():
        return []
    treatments = np.asarray(clean(located.column, located.rows[is_left_out], as_category=True))
    copies = data.records.weights.copies.take(is_left_out)
    return [copies.count(treatments == level) for level in stratum.levels]


def first_table(
    frame: pd.DataFrame, arms: Sequence[str], labels: Mapping[Any, str], digits: int | None
) -> PaperTable:
    """Lay out the `summaries`, before which the column landmark may stand.

    A standardised difference is that of `balance`: its spread is the one before weighting.
    """
    outer = [name for name in frame.columns if name not in KEYS + NUMBERS]
    index: list[tuple[str, ...]] = []
    rows = []
    for (*landmark, column, kind, level), cells in frame.groupby(outer + KEYS[:3], sort=False):
        variances = cells["variance"].to_numpy()[: len(arms)]
        spreads = np.sqrt((variances + variances[0]) / 2)
        spreads[spreads == 0] = np.nan
        row: dict[str, Entry] = {}
        for is_weighted, of_arms in cells.groupby("is_weighted"):
            ending = ", weighted" * bool(is_weighted)
            for name, cell in zip(arms, of_arms.itertuples(), strict=True):
                row[name + ending] = _entry(kind, cell, cells["sd"].iloc[: len(arms)].min())
            gaps = (of_arms["mean"] - of_arms["mean"].iloc[0]) / spreads
            for name, gap in zip(arms[1:], gaps[1:], strict=True):
                heading = "SMD" if len(arms) == 2 else f"SMD of {name}"
                row[heading + ending] = Fixed(gap) if kind in ("number", "level") else None
        rows.append(row)
        index.append((*map("{:g}".format, landmark), *_names(column, kind, level, labels)))

    names = [*map(str.capitalize, outer), "Variable", "Level"]
    caption = "Baseline characteristics, as mean (SD) or n (%); SMD, standardised mean difference"
    return paper_table(pd.MultiIndex.from_tuples(index, names=names), rows, caption, digits=digits)


def _entry(kind: str, cell: Any, least_sd: float) -> Entry:
    if kind == "number":
        return Spread(cell.mean, cell.sd, least_sd)
    return float(cell.count) if kind in ("subjects", "left out") else Share(cell.count, cell.mean)


def _names(column: str, kind: str, level: Any, labels: Mapping[Any, str]) -> tuple[str, str]:
    if kind in ("subjects", "left out"):
        return ("N" if kind == "subjects" else "Left out for missing values"), ""
    name = labels.get(column, column)
    if kind == "level":
        return name, level_label(labels, [column], level)
    return name, "Missing" if kind == "missing" else ""
