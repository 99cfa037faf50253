"""The data of an analysis, from the result of `observations`."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from pseudo._base.arrays import Indices, Mask
from pseudo._base.errors import DataError, show, warn
from pseudo._base.types import ColumnLike
from pseudo._base.weights import Weights
from pseudo._estimation.observations.covariates import Covariates, Located
from pseudo._estimation.observations.records import LATE_ENTRY, LONG_COLUMNS, Records
from pseudo._inputs.formulas.covariates import clean, own_names
from pseudo._inputs.formulas.model_matrix import Grid
from pseudo._inputs.formulas.syntax import Side
from pseudo._inputs.tables.weights import read_weights

from .common import require_some_rows, used_and_dropped
from .parts import Display, ModelData, Numbers, Provenance, Source
from .stored import warn_if_no_means, warn_of_late_entry
from .used_records import Among, UsedRecords


def from_records(
    left: Side,
    right: Side,
    records: Records,
    *,
    cluster: ColumnLike | None = None,
    covariates: object = None,
    weights: ColumnLike | None = None,
    among: Among | None = None,
) -> ModelData:
    """Read the columns that the formula names. No row is made for each outcome and time."""
    table = covariates if isinstance(covariates, Covariates) else records.covariates(covariates)
    in_data = _names_in_data(left, right, table)
    columns = dict(zip(in_data, table.several(list(in_data.values()), "formula"), strict=True))
    needed = list(columns.values())
    added_weights = Weights.ones(len(records))
    if weights is not None:
        located = table.one(weights, "weights")
        needed.append(located)
        given = read_weights(located.column, "sampling")[located.rows]
        added_weights = Weights.of(np.where(located.missing, 0.0, given))

    n_records = len(records) if among is None else int(among.records.sum())
    counts = records.weights.positive if among is None else records.weights.positive & among.records
    absent = counts & table.absent
    incomplete = np.zeros(len(records), dtype=bool)
    for located in needed:
        incomplete |= located.missing
    incomplete &= counts & ~absent
    is_used = counts & added_weights.positive & ~incomplete & ~absent
    require_some_rows(is_used, [located.column for located in needed])
    if among is None:
        _warn_of_empty_landmarks(records, is_used)
    used = np.flatnonzero(is_used)
    everybody = len(used) == len(records)
    rows = slice(None) if everybody else used  # a slice copies nothing

    source = Source(
        recomputation=records.recomputation,
        shape=(len(records.outcomes), len(records.times)),
        used=used,
        subject=records.subjects_of(used),
        row_weights=added_weights.take(rows),
        subject_weights=records.subject_weights,
        subject_clusters=records.clusters(cluster, table),
    )
    wrapped = right.wrapped.values()
    values = {
        name: clean(located.column, located.rows[rows], name in wrapped)
        for name, located in columns.items()
    }
    _warn_of_misuse(records, values)
    categories = {name: pd.Categorical(values[name]) for name in wrapped if name in values}
    unfollowed = records.warn_if_unfollowed(values | categories, used)
    used_records = UsedRecords(
        records=records,
        covariates=table,
        used=used,
        left=left,
        row_weights=source.row_weights,
        incomplete=_lacking(columns, in_data, incomplete),
        unfollowed=unfollowed,
        subgroup=() if among is None else among.columns,
    )
    y = used_records.response(records.values if everybody else records.values.take(used, axis=2))
    cells = records.cells()
    numbers = Numbers(
        y=y,
        grid=Grid(subjects=values, n=len(used), cells=cells, m=len(y)),
        weights=records.weights.take(rows).combined(source.row_weights),
        copies=records.copies.take(rows),
        clusters=source.subject_clusters.take(source.subject),
        occasions=cells,
    )

    provenance = Provenance(
        index=records.index()[rows],
        outcome=_identity(records, left),
        column=used_records.column,
        subjects=used_records.subjects,
        records=used_records,
        source=source if str(left) == "pseudo" else None,
        unkeyed_table=records.unkeyed_table() if cluster is None else None,
    )

    n_dropped = n_records - len(used)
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
            **_counts(records, source.subject, dropped),
            "Rows": f"{y.size:,} used, {n_dropped * len(y):,} dropped",
        },
        weight_kinds=", and ".join(weight_kinds),
        notes=_notes(records, right),
        outcome_kinds=outcome_kinds if str(left) == "pseudo" else (),
        time_unit=records.time_unit,
        caption=records.caption() if str(left) == "pseudo" else None,
    )
    return ModelData(numbers, provenance, display)


def _counts(records: Records, subjects: Indices, dropped: dict[str, int]) -> dict[str, str]:
    counts = used_and_dropped(len(subjects), dropped)
    if records.landmarks is None:
        return {"Subjects": counts}
    return {"Subjects": f"{np.count_nonzero(np.bincount(subjects)):,}", "Records": counts}


def _names_in_data(left: Side, right: Side, table: Covariates) -> dict[str, Any]:
    """Return what the data call each covariate of the formula."""
    if left.names != ("pseudo",):
        raise DataError(
            f"With the result of observations(), the left side is 'pseudo', not '{left}'."
        )
    if "pseudo" in right.names:
        raise DataError("'pseudo' is the outcome, and cannot be among the terms.")
    in_data = own_names(table.names, LONG_COLUMNS, [*left.names, *right.names])
    names = right.variables([*in_data, *LONG_COLUMNS])
    return {name: in_data[name] for name in names if name in in_data}


def _lacking(columns: dict[str, Located], in_data: dict[str, Any], incomplete: Mask) -> list[Any]:
    """Return the data's columns that some incomplete records lack."""
    if not incomplete.any():
        return []
    return [in_data[name] for name, column in columns.items() if column.missing[incomplete].any()]


def _warn_of_misuse(records: Records, values: dict[str, Any]) -> None:
    if records.late_entry and LATE_ENTRY not in records.weighted_for:
        warn_of_late_entry()
    warn_if_no_means(records.no_means, values, [*records.by, *records.same_in_sample])


def _warn_of_empty_landmarks(records: Records, is_used: Mask) -> None:
    if records.landmarks is None or is_used.all():
        return
    empty = [part.words for part in records.by_landmark() if not is_used[part.places].any()]
    if empty:
        warn(f"No record {' or '.join(empty)} has all the covariates, so none of them is used.")


def _identity(records: Records, left: Side) -> Hashable:
    """Return the outcomes, their origins and their times, the times but for rounding."""
    outcomes = tuple((quantity.name, quantity.outcome) for quantity in records.quantities)
    landmarks = np.empty(0) if records.landmarks is None else records.landmarks
    times = (records.times, records.elapsed, landmarks)
    return str(left), outcomes, *(tuple(map(show, each)) for each in times)


def _notes(records: Records, right: Side) -> tuple[str, ...]:
    counts = {"outcome": len(records.outcomes), "at": len(records.times)}
    return tuple(
        f"The model has one mean for all values of `{name}`; C({name}) would part them."
        for name, count in counts.items()
        if count > 1 and name not in right.names
    )
