"""Reading the condition that picks some subjects."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pseudo._base.arrays import Indices, Mask
from pseudo._base.errors import DataError
from pseudo._inputs.tables.codes import read_indicator
from pseudo._inputs.tables.columns import Column, read_column
from pseudo._inputs.tables.frames import Table, is_array

from .cohort import Cohort, Uncut

_ADVICE = "Give a condition, such as data['age'] > 40."


class _Changes(DataError):
    """The condition is not the same in all the rows of a subject."""


def subset(cohort: Cohort, where: Any) -> Cohort:
    """Return the subjects for whom a column, or an array by row or by subject, is true."""
    chosen = _chosen(cohort, where)
    if not (chosen & cohort.weights.positive).any():
        raise DataError("Nobody is in the subset: `where` is false for every subject that counts.")
    subjects = cohort.take(np.flatnonzero(chosen))
    if cohort.uncut is None:
        return subjects
    return replace(subjects, uncut=_before_the_landmark(cohort.uncut, where, chosen))


def _before_the_landmark(uncut: Uncut, where: Any, chosen: Mask) -> Uncut:
    """Take the subset of the whole cohort too, since the earlier censoring is modelled in it."""
    whole, places, _ = uncut
    uncut = uncut._replace(subjects=places[chosen])
    try:
        chosen_at_entry = _chosen(whole, where)
    except _Changes:
        return uncut
    except DataError:  # it says nothing of those who left before the landmark
        is_known_later = whole.is_measured(where) or whole.is_ours(where)
        return uncut if is_known_later else uncut._replace(is_wider=True)

    if not np.array_equal(chosen_at_entry[places], chosen):  # it is about what happened since
        return uncut
    new_places = np.cumsum(chosen_at_entry)[uncut.subjects] - 1
    return uncut._replace(cohort=whole.take(np.flatnonzero(chosen_at_entry)), subjects=new_places)


def _chosen(cohort: Cohort, where: Any) -> Mask:
    if is_array(where) and (len(where) != len(cohort.table) or _is_by_id(cohort, where)):
        column = read_column(Table({"where": _by_subject(cohort, where)}), "where", "where")
        return _condition(column, np.arange(cohort.n_subjects))
    return _by_row(cohort, where)


def _is_by_id(cohort: Cohort, where: Any) -> bool:
    if cohort.ids is None or not isinstance(where, pd.Series):
        return False
    return where.index.name == cohort.ids.name and not where.index.identical(cohort.table.index)


def _by_subject(cohort: Cohort, where: Any) -> Any:
    """Return an array with a value for each subject, in their order."""
    if len(where) != cohort.n_subjects and not _is_by_id(cohort, where):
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
        raise _Changes(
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
