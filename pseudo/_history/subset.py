"""Reading the condition that picks some subjects."""

from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Indices, Mask
from .._errors import DataError
from .._tables.codes import read_indicator
from .._tables.columns import Column, read_column
from .._tables.frames import Table, is_array
from .cohort import Cohort

_ADVICE = "Give a condition, such as data['age'] > 40."


def subset(cohort: Cohort, where: Any) -> Cohort:
    """Return the subjects for whom a column, or an array by row or by subject, is true."""
    if is_array(where) and len(where) != len(cohort.table):
        column = read_column(Table({"where": _by_subject(cohort, where)}), "where", "where")
        chosen = _condition(column, np.arange(cohort.n_subjects))
        return _nonempty(cohort, chosen)
    subjects = _nonempty(cohort, _by_row(cohort, where))
    if cohort.uncut is None or cohort.is_measured(where):
        return subjects
    # Censoring before a landmark is best modelled among subjects like these, if they can be told.
    try:
        return subjects.cut_from(_by_row(cohort.uncut.cohort, where))
    except DataError:
        return subjects


def _by_subject(cohort: Cohort, where: Any) -> Any:
    """Return an array with a value for each subject, in their order."""
    if len(where) != cohort.n_subjects:
        raise DataError(
            f"`where` has {len(where):,} values, for {len(cohort.table):,} rows and "
            f"{cohort.n_subjects:,} subjects. Give one for each row, or for each subject."
        )
    if not isinstance(where, pd.Series):
        return where
    index = cohort.index()
    is_by_subject = where.index.name == index.name and where.index.is_unique
    if not (is_by_subject and index.isin(where.index).all()):
        raise DataError(
            "`where` is a Series that is indexed neither as the data nor by the subjects' ids, so "
            "it does not tell who is who. Make it a column of the data."
        )
    return where if index.equals(where.index) else where.reindex(index)


def _by_row(cohort: Cohort, where: Any) -> Mask:
    column = cohort.column(where, "where")
    chosen = _condition(column, cohort.baseline_rows)
    changing = cohort.changing(column.values, column.missing)
    if len(changing):
        raise DataError(
            f"The condition in {column.name} changes within {cohort.name_subjects(changing)}. A "
            "subset takes whole subjects: give each one value, such as its first."
        )
    return chosen


def _condition(column: Column, rows: Indices) -> Mask:
    if column.missing[rows].any():
        remedy = "Say whether these subjects belong to the subset."
        column.fail(rows[column.missing[rows]], "is missing", remedy)
    unused = np.ones(len(column.values), dtype=bool)
    unused[rows] = False
    return read_indicator(column.without(unused), advice=_ADVICE)[rows]


def _nonempty(cohort: Cohort, chosen: Mask) -> Cohort:
    if not (chosen & cohort.weights.positive).any():
        raise DataError("Nobody is in the subset: `where` is false for every subject that counts.")
    return cohort.take(np.flatnonzero(chosen))
