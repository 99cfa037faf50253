"""The data of an analysis, from the result of `observations`."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Floats, Indices
from .._errors import DataError, show
from .._formulas.covariates import clean, own_names
from .._formulas.model_matrix import Grid
from .._formulas.syntax import Side
from .._observations.covariates import Covariates, Located
from .._observations.records import LATE_ENTRY, LONG_COLUMNS, Records
from .._tables.weights import read_weights
from .._types import ColumnLike
from .._weights import Weights
from .common import require_some_rows, response, used_and_dropped
from .parts import Display, ModelData, Numbers, Provenance, Source
from .stored import warn_if_no_means, warn_of_late_entry


def from_records(
    left: Side,
    right: Side,
    records: Records,
    *,
    cluster: ColumnLike | None = None,
    covariates: object = None,
    weights: ColumnLike | None = None,
) -> ModelData:
    """Read the columns that the formula names. No row is made for each outcome and time."""
    table = records.covariates(covariates)
    columns = _columns_of(left, right, table)
    needed = list(columns.values())
    added_weights = Weights.ones(len(records))
    if weights is not None:
        located = table.one(weights, "weights")
        needed.append(located)
        given = read_weights(located.column, "sampling")[located.rows]
        added_weights = Weights.of(np.where(located.missing, 0.0, given))

    counts = records.weights.positive
    absent = counts & table.absent
    incomplete = np.zeros(len(records), dtype=bool)
    for located in needed:
        incomplete |= located.missing
    incomplete &= counts & ~absent
    is_used = counts & added_weights.positive & ~incomplete & ~absent
    require_some_rows(is_used, [located.column for located in needed])
    used = np.flatnonzero(is_used)
    rows = slice(None) if len(used) == len(records) else used  # a slice copies nothing

    source = Source(
        recomputation=records.recomputation,
        shape=(len(records.outcomes), len(records.times)),
        used=used,
        subject=records.subjects_of(used),
        row_weights=added_weights.take(rows),
        subject_weights=records.subject_weights,
        subject_clusters=records.clusters(cluster, table),
    )
    y = _response(left, by_cell(records.values, used))
    wrapped = right.wrapped.values()
    values = {
        name: clean(located.column, located.rows[rows], name in wrapped)
        for name, located in columns.items()
    }
    _warn_of_misuse(records, right, values, used)
    cells = records.cells()
    numbers = Numbers(
        y=y,
        grid=Grid(subjects=values, n=len(used), cells=cells, m=len(y)),
        weights=records.weights.take(rows).combined(source.row_weights),
        copies=records.copies.take(rows),
        clusters=source.subject_clusters.take(source.subject),
        occasions=cells,
    )

    used_records = _UsedRecords(table, used, source.subject)
    provenance = Provenance(
        index=records.index()[rows],
        outcome=_identity(records),
        column=used_records.column,
        subjects=used_records.subjects,
        source=source if str(left) == "pseudo" else None,
        unkeyed_table=records.unkeyed_table() if cluster is None else None,
    )

    n_dropped = len(records) - len(used)
    dropped = {
        "incomplete": int(incomplete.sum()),
        "of weight 0": n_dropped - int(incomplete.sum()) - int(absent.sum()),
        "not in `covariates`": int(absent.sum()),
    }
    weight_kinds = records.weight_kinds()
    if added_weights.given:
        weight_kinds.append("sampling, for the regression alone")
    outcome_kinds = {quantity.outcome.kind for quantity in records.quantities}
    display = Display(
        facts={
            **records.facts(),
            "Subjects": used_and_dropped(len(used), dropped),
            "Rows": f"{y.size:,} used, {n_dropped * len(y):,} dropped",
        },
        weight_kinds=", and ".join(weight_kinds),
        notes=_notes(records, right),
        outcome_kinds=outcome_kinds if str(left) == "pseudo" else (),
        time_unit=records.time_unit,
    )
    return ModelData(numbers, provenance, display)


def by_cell(values: Floats, used: Indices) -> Floats:
    """Turn values by [outcome, time, record] into those by [cell, used record]."""
    cells = values.reshape(-1, values.shape[2])
    return cells if len(used) == cells.shape[1] else cells.take(used, axis=1)


@dataclass(frozen=True)
class _UsedRecords:
    """Reads more of the covariates, when a figure or a count of subjects asks for it."""

    covariates: Covariates
    used: Indices
    subject: Indices

    def column(self, name: Any) -> Located:
        return self.covariates.one(name, "covariate").take(self.used)

    def subjects(self) -> Indices | None:
        return None if (np.diff(self.subject) > 0).all() else self.subject


def _columns_of(left: Side, right: Side, table: Covariates) -> dict[str, Located]:
    if left.names != ("pseudo",):
        raise DataError(
            f"With the result of observations(), the left side is 'pseudo', not '{left}'."
        )
    if "pseudo" in right.names:
        raise DataError("'pseudo' is the outcome, and cannot be among the terms.")
    in_data = own_names(table.names, LONG_COLUMNS, [*left.names, *right.names])
    names = right.variables([*in_data, *LONG_COLUMNS])
    return {name: table.one(in_data[name], "formula") for name in names if name in in_data}


def _response(left: Side, y: Floats) -> Floats:
    """Apply the left side, if it is more than 'pseudo', to the values in their long form."""
    if str(left) == "pseudo":
        return y
    long = response(left, {"pseudo": y.T.ravel()})
    return np.ascontiguousarray(long.reshape(y.T.shape).T)


def _warn_of_misuse(records: Records, right: Side, values: dict[str, Any], used: Indices) -> None:
    if records.late_entry and LATE_ENTRY not in records.weighted_for:
        warn_of_late_entry()
    warn_if_no_means(records.no_means, values, records.by)
    categories = {
        name: pd.Categorical(values[name]) for name in right.wrapped.values() if name in values
    }
    records.warn_if_unfollowed(values | categories, used)


def _identity(records: Records) -> Hashable:
    """Return the outcomes and times, the latter but for rounding."""
    outcomes = tuple((quantity.name, quantity.outcome) for quantity in records.quantities)
    return outcomes, tuple(map(show, records.times))


def _notes(records: Records, right: Side) -> tuple[str, ...]:
    counts = {"outcome": len(records.outcomes), "at": len(records.times)}
    return tuple(
        f"The model has one mean for all values of `{name}`; C({name}) would part them."
        for name, count in counts.items()
        if count > 1 and name not in right.names
    )
