"""The covariates of stacked records, each as it was at the record's landmark."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pseudo._base.arrays import Indices, Mask
from pseudo._base.errors import DataError, listing, show
from pseudo._inputs.formulas.covariates import own_names
from pseudo._inputs.history.cohort import STACK_COLUMNS
from pseudo._inputs.tables.columns import Column, from_series, lookup, read_column
from pseudo._inputs.tables.frames import Table, is_array, numbers_rows
from pseudo._inputs.tables.labels import match, read_ids
from pseudo._inputs.tables.times import as_shown

from .covariates import CohortCovariates, Covariates, Located, baseline_table
from .matching import places_among
from .records import LONG_COLUMNS
from .stack import Stack


class StackedCovariates(Covariates):
    """A user's table has a row per subject; or with a column `landmark`, one per record."""

    def __init__(self, stack: Stack, table: object = None) -> None:
        self._stack = stack
        self._table = None if table is None else Table(_with_index_as_columns(table))
        self._is_by_record = self._table is not None and "landmark" in self._table.columns
        self._of_subjects = CohortCovariates(stack.whole, None if self._is_by_record else table)
        self._in_history = own_names(stack.whole.names, STACK_COLUMNS, used=())
        self._given: list[Any] = []
        if self._table is not None:
            ours = (*STACK_COLUMNS, *LONG_COLUMNS) if self._is_by_record else STACK_COLUMNS
            self._given = [name for name in self._table.columns if name not in ours]
        if self._table is not None and self._is_by_record:
            keys = (read_column(self._table, x, "covariates") for x in (stack.id_name, "landmark"))
            self._rows = _rows_of_records(stack, *keys, argument="covariates")
        else:
            self._rows = self._of_subjects.rows[stack.subjects]

    @property
    def names(self) -> list[Any]:
        return list(dict.fromkeys([*STACK_COLUMNS, *self._in_history, *self._given]))

    @property
    def absent(self) -> Mask:
        return self._rows < 0

    def were_given(self, key: Any) -> bool:
        return not is_array(key) and key in self._given

    def one(self, key: Any, argument: str) -> Located:
        stack = self._stack
        if is_array(key):
            return self._of_array(key, argument)
        if self._table is not None and self.were_given(key):
            return Located(read_column(self._table, key, argument), self._rows)
        if key == "landmark":
            times = pd.Series(as_shown(stack.times))
            return Located(
                from_series("column 'landmark'", stack.whole.table, times), stack.codes()
            )
        cohorts = [landmark.cohort for landmark in stack.landmarks]
        if self._in_history.get(key, key) != key:  # the data's own, whose name is ours
            key = self._in_history[key]
            cohorts = [cohort.unstacked() for cohort in cohorts]
        column = cohorts[0].read(key, argument)
        return Located(column, np.concatenate([cohort.rows_of(key, column) for cohort in cohorts]))

    def of_subjects(self, key: Any, argument: str) -> Located:
        located = self.one(key, argument)
        present = ~located.missing
        subjects = self._stack.subjects[present]
        rows = np.full(self._stack.whole.n_subjects, -1)
        rows[subjects] = located.rows[present]
        changes = (
            located.column.values[rows[subjects]] != located.column.values[located.rows[present]]
        )
        if changes.any():
            whose = self._stack.whole.name_subjects(subjects[changes])
            raise DataError(f"`{argument}` changes within {whose}. Give each subject one value.")
        return Located(located.column, rows)

    def _of_array(self, values: Any, argument: str) -> Located:
        """Read one by record, or else as that of the subjects."""
        stack = self._stack
        index = values.index if isinstance(values, pd.Series) else None
        if index is not None and "landmark" in index.names and index.nlevels == 2:
            table = Table({argument: values.reset_index(drop=True)})
            ids = index.droplevel("landmark").to_series()
            times = index.get_level_values("landmark").to_series()
            keys = (from_series("the index", table, cells) for cells in (ids, times))
            rows = _rows_of_records(stack, *keys, argument=argument)
            return Located(read_column(table, argument, argument), rows)
        if index is not None and self._is_long_index(index):
            values, index = values.sort_index(), None
        only_counts = index is None or index.equals(pd.RangeIndex(len(index)))
        if len(values) == len(stack) and only_counts:
            column = read_column(Table({argument: values}), argument, argument)
            return Located(column, np.arange(len(stack)))
        if len(values) not in (stack.whole.n_subjects, len(stack.whole.table)) and only_counts:
            raise DataError(f"`{argument}` has {len(values):,} values for {len(stack):,} records.")
        located = self._of_subjects.one(values, argument)
        return Located(located.column, located.rows[stack.subjects])

    def _is_long_index(self, index: pd.Index) -> bool:
        """Tell whether it is that of `to_long` in any order, and cannot be that of the subjects."""
        whole, n_records = self._stack.whole, len(self._stack)
        is_ambiguous = n_records in (whole.n_subjects, len(whole.table))
        return not is_ambiguous and numbers_rows(index, n_records)

    def in_history(self, name: Any) -> bool:
        return name in STACK_COLUMNS or (name in self._in_history and not self.were_given(name))

    def is_measured(self, name: Any) -> bool:
        return self._of_subjects.is_measured(name) and not self.were_given(name)

    def condition_of_having(self, names: Sequence[Any]) -> str:
        own = [name for name in names if not (self._is_by_record and self.were_given(name))]
        return self._of_subjects.condition_of_having(own)


def _with_index_as_columns(table: object) -> object:
    is_indexed = isinstance(table, pd.DataFrame) and "landmark" in table.index.names
    return table.reset_index() if is_indexed else table  # type: ignore[attr-defined]


def _rows_of_records(stack: Stack, ids: Column, times: Column, *, argument: str) -> Indices:
    """Return each record's row of a table of subjects and landmarks, or -1 if it has none."""
    codes, keys = read_ids(ids)
    subjects = lookup(places_among(stack.index().levels[0], keys), codes, missing=-1)
    codes, distinct = times.coded()
    numbers = [match(time, stack.times.tolist()) for time in distinct.tolist()]
    landmarks = lookup(np.array([-1 if x is None else x for x in numbers]), codes, missing=-1)

    known = np.flatnonzero((subjects >= 0) & (landmarks >= 0))
    n_subjects = stack.whole.n_subjects
    pairs = pd.Index(landmarks[known] * n_subjects + subjects[known])
    if not pairs.is_unique:
        remedy = f"`{argument}` must have one row for each subject and landmark."
        ids.fail(known[pairs.duplicated()], "repeats at a landmark", remedy)
    rows = lookup(known, pairs.get_indexer(stack.codes() * n_subjects + stack.subjects), missing=-1)
    if (rows < 0).all():
        raise DataError(
            f"No row of `{argument}` is one of the records at landmark {listing(stack.times)}, "
            f"such as {show(stack.index()[0])}."
        )
    return rows


def stacked_table(stack: Stack) -> pd.DataFrame:
    """Return a row per record, with the values that a formula reads."""
    frame = pd.concat([baseline_table(part.cohort) for part in stack.landmarks], ignore_index=True)
    names = own_names(frame.columns, STACK_COLUMNS, used=())
    frame = frame.rename(columns={old: new for new, old in names.items()})
    if stack.whole.ids is None:
        frame[stack.id_name] = stack.index().get_level_values(0)
    current = StackedCovariates(stack).one("current", "").rows
    return frame.assign(
        landmark=as_shown(stack.times)[stack.codes()],
        current=pd.Categorical.from_codes(current, stack.whole.states).remove_unused_categories(),
    )
