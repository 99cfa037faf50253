"""Matching the rows of a user's table to the subjects, by id or index; or to the records."""

import numpy as np
import pandas as pd

from pseudo._base.errors import DataError, listing, show
from pseudo._base.types import Indices
from pseudo._inputs.history.cohort import Cohort
from pseudo._inputs.history.dated import locate
from pseudo._inputs.tables.columns import Column, from_series, lookup, read_column
from pseudo._inputs.tables.frames import Table
from pseudo._inputs.tables.labels import match, read_ids

from .records import Records


def rows_of_subjects(cohort: Cohort, table: Table, has_index: bool, argument: str) -> Indices:
    """Return each subject's row of a table, or -1 if it has none."""
    ids = cohort.ids
    if ids is not None and ids.name in table.columns:
        rows = _by_id(ids, read_column(table, ids.name, argument), argument)
    elif ids is not None and table.index.name == ids.name:
        rows = _by_id(ids, from_series("the index", table, table.index.to_series()), argument)
    else:
        rows = _by_index(cohort, table.frame, has_index, argument)
    if (rows < 0).all():
        raise DataError(
            f"No row of `{argument}` is one of the subjects, who are {listing(cohort.index())}."
        )
    return rows


def _by_id(ids: pd.Index, column: Column, argument: str) -> Indices:
    codes, keys = read_ids(column)
    rows = np.flatnonzero(codes >= 0)
    if len(keys) < len(rows):
        repeated = rows[np.bincount(codes[rows])[codes[rows]] > 1]
        column.fail(repeated, "repeats", f"`{argument}` must have one row for each subject.")
    row_of_subject = np.full(len(ids) + 1, -1)  # the last takes those of nobody
    row_of_subject[locate(keys, ids, column, f"`{argument}`", "the history")] = rows
    return row_of_subject[:-1]


def _by_index(cohort: Cohort, frame: pd.DataFrame, has_index: bool, argument: str) -> Indices:
    """The index may hold the subjects' ids, or the index of the history's own table."""
    data, index, ids = cohort.table.frame, frame.index, cohort.ids
    if ids is None:
        remedy = "Give the History an `id`, and the table that column."
    else:
        remedy = f"Give it the column {show(ids.name)}, or make that the name of its index."
    unclear = DataError(f"The rows of `{argument}` cannot be matched to the subjects. {remedy}")
    if not (has_index and index.is_unique):
        raise unclear

    only_counts = index.equals(pd.RangeIndex(len(index)))  # as after reset_index
    holds_ids = ids is not None and not only_counts and bool(index.isin(ids).all())
    one_row_each = ids is None or np.count_nonzero(cohort.row_subject >= 0) == cohort.n_subjects
    holds_rows = one_row_each and data.index.is_unique and bool(index.isin(data.index).all())
    if not (holds_ids or holds_rows):
        raise unclear
    labels = data.index[cohort.baseline_rows] if holds_rows else cohort.index()
    rows: Indices = index.get_indexer(labels)
    if holds_ids and not np.array_equal(rows, index.get_indexer(ids)):  # it could be either
        raise unclear

    borne_out = _same_rows(data, frame) if only_counts else True
    if borne_out is None and (ids is not None or len(frame) != len(data)):
        raise unclear
    if borne_out is False:
        raise DataError(
            f"`{argument}` seems to have been sorted or filtered and then numbered anew, so that "
            f"its index does not tell who is who. Keep the index of the data. Or: {remedy}"
        )
    return rows


def _same_rows(data: pd.DataFrame, frame: pd.DataFrame) -> bool | None:
    """Tell whether the common columns show an index 0, 1, 2, ... to be the data's own.

    It is not if some column has the same values in other rows. None is for no evidence.
    """
    borne_out = None
    in_data = data.columns.drop_duplicates(keep=False)
    for name in in_data.intersection(frame.columns.drop_duplicates(keep=False)):
        both = np.concatenate([data[name].to_numpy(object), frame[name].to_numpy(object)])
        try:
            codes, levels = pd.factorize(both)
        except TypeError:  # cells that hold lists
            continue
        before, after = np.split(codes, [len(data)])
        at_same_index = before[data.index.get_indexer(frame.index)]
        known = (at_same_index >= 0) & (after >= 0)
        if (at_same_index == after)[known].all():
            if len(np.unique(after[known])) > 1:
                borne_out = True
            continue
        n_before = np.bincount(before[before >= 0], minlength=len(levels))
        n_after = np.bincount(after[after >= 0], minlength=len(levels))
        if (n_before <= n_after).all() or (n_after <= n_before).all():
            return False
    return borne_out


def rows_of_records(records: Records, ids: Column, times: Column, argument: str) -> Indices:
    """Return each record's row of a table of subjects and landmarks, or -1 if it has none."""
    index, landmarks = records.index(), records.labels["landmark"]
    codes, keys = read_ids(ids)
    subjects = locate(keys, index.levels[0], ids, f"`{argument}`", "the history")
    subjects = lookup(subjects, codes, missing=-1)
    codes, distinct = times.coded()
    numbers = [match(time, landmarks) for time in distinct.tolist()]
    parts = lookup(np.array([-1 if x is None else x for x in numbers]), codes, missing=-1)

    known, n_subjects = np.flatnonzero((subjects >= 0) & (parts >= 0)), records.whole.n_subjects
    pairs = pd.Index(parts[known] * n_subjects + subjects[known])
    if not pairs.is_unique:
        remedy = f"`{argument}` must have one row for each subject and landmark."
        ids.fail(known[pairs.duplicated()], "repeats at a landmark", remedy)
    wanted = records.part_numbers() * n_subjects + records.subjects
    rows = lookup(known, pairs.get_indexer(wanted), missing=-1)
    if (rows < 0).all():
        raise DataError(
            f"No row of `{argument}` is one of the records at landmark {listing(landmarks)}, such "
            f"as {show(index[0])}."
        )
    return rows
