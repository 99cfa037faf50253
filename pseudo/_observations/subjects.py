"""A value for each subject: from the history's table, or from another that is matched to it."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Indices, Mask
from .._errors import DataError, listing, show
from .._formulas.covariates import baseline_columns, clean
from .._history.cohort import Cohort
from .._tables.columns import Column, from_series, read_column
from .._tables.frames import Table, is_array
from .._tables.labels import canonical, read_ids


@dataclass(frozen=True)
class BySubject:
    """A column, and each subject's row of it: -1 for a subject who has none."""

    column: Column
    rows: Indices

    @property
    def missing(self) -> Any:
        return self.column.missing[self.rows] | (self.rows < 0)

    def drawable(self, among: Any = True) -> tuple[Any, Mask]:
        """Return the clean values of those subjects who have one, and who they are."""
        shown = ~self.missing & among
        if not shown.any():
            raise DataError(f"There is nothing to draw: {self.column.name} is always missing.")
        values = clean(self.column, self.rows[shown])
        if values.dtype.kind == "f" and np.isinf(values).any():
            self.column.fail(self.rows[shown][np.isinf(values)], "is infinite", "Make it missing.")
        return values, shown


class Covariates:
    """The columns of a history's table, with those of `given` added or in their place."""

    def __init__(self, cohort: Cohort, given: object = None, argument: str = "covariates") -> None:
        self.cohort, self.table = cohort, None if given is None else Table(given)
        self.rows = cohort.baseline_rows
        if self.table is not None:
            self.rows = _matched(cohort, self.table, isinstance(given, pd.DataFrame), argument)

    @property
    def names(self) -> list[Any]:
        own = [] if self.table is None else self.table.frame.columns
        return list(dict.fromkeys([*self.cohort.table.frame.columns, *own]))

    def read(self, names: Iterable[Any], argument: str = "formula") -> dict[Any, BySubject]:
        """Read columns. Those of the history's table give their baseline values."""
        found = {}
        for name in names:
            if self.table is not None and name in self.table.frame.columns:
                found[name] = BySubject(read_column(self.table, name, argument), self.rows)
            else:
                column = baseline_columns(self.cohort, [name], argument)[name]
                found[name] = BySubject(column, self.cohort.baseline_rows)
        return found

    def has(self, key: Any) -> bool:
        """Tell whether this is the name of a column of the table that was given."""
        return self.table is not None and not is_array(key) and key in self.table.frame.columns

    def one(self, key: Any, argument: str) -> BySubject:
        """Read a name, a Series by its index, or an array in the order of the subjects."""
        cohort, table = self.cohort, self.table
        if not is_array(key):
            return self.read([key], argument)[key]
        if isinstance(key, pd.Series):
            by_id = cohort.ids is not None and key.index.name == cohort.ids.name
            if not by_id and table is not None and key.index.equals(table.frame.index):
                return BySubject(read_column(table, key, argument), self.rows)
            if by_id or not key.index.equals(cohort.table.frame.index):
                name = f"({argument})"
                return Covariates(cohort, key.to_frame(name), argument).one(name, argument)
        elif len(key) == cohort.n_subjects:
            rows = np.arange(len(key), dtype=np.intp)
            if table is not None and len(table) == len(key) and (self.rows != rows).any():
                raise DataError(
                    f"`{argument}` could be in the order of the subjects or of `covariates`. Make "
                    "it a column of `covariates`."
                )
            return BySubject(read_column(Table({argument: key}), argument, argument), rows)
        elif table is not None and len(key) == len(table):
            return BySubject(read_column(table, key, argument), self.rows)
        if len(key) != len(cohort.table):
            raise DataError(
                f"`{argument}` has {len(key):,} values for {cohort.n_subjects:,} subjects."
            )
        column = read_column(cohort.table, key, argument)
        if len(changing := cohort.changing(column.values, column.missing)):
            raise DataError(f"`{argument}` changes within {cohort.name_subjects(changing)}.")
        return BySubject(column, cohort.baseline_rows)


def _matched(cohort: Cohort, table: Table, indexed: bool, argument: str) -> Indices:
    """Return each subject's row of a table, by id or else by index."""
    frame, ids = table.frame, cohort.ids
    if ids is not None and ids.name in frame.columns:
        rows = _by_id(ids, read_column(table, ids.name, argument), argument)
    elif ids is not None and frame.index.name == ids.name:
        rows = _by_id(ids, from_series("the index", table, frame.index.to_series()), argument)
    else:
        rows = _by_index(cohort, frame, indexed, argument)
    if (rows < 0).all():
        raise DataError(
            f"No row of `{argument}` is one of the subjects, who are {listing(cohort.index())}."
        )
    return rows


def _by_id(ids: pd.Index, column: Column, argument: str) -> Indices:
    codes, keys = read_ids(column)
    rows = np.flatnonzero(codes >= 0)
    if len(keys) < len(rows):
        again = rows[np.bincount(codes[rows])[codes[rows]] > 1]
        column.fail(again, "repeats", f"`{argument}` must have one row for each subject.")
    if (keys.dtype.kind in "iuf") != (ids.dtype.kind in "iuf"):  # numbers, and the text of them
        keys, ids = (pd.Index([str(canonical(x)) for x in side]) for side in (keys, ids))
    found: Indices = np.append(rows, -1)[keys.get_indexer(ids)]
    return found


def _by_index(cohort: Cohort, frame: pd.DataFrame, indexed: bool, argument: str) -> Indices:
    own, index, ids = cohort.table.frame, frame.index, cohort.ids
    remedy = "Give the History an `id`, and the table that column."
    if ids is not None:
        remedy = f"Give it the column {show(ids.name)}, or make that the name of its index."
    unclear = DataError(f"The rows of `{argument}` cannot be matched to the subjects. {remedy}")
    if not (indexed and index.is_unique):
        raise unclear
    counts = index.equals(pd.RangeIndex(len(index)))  # as after reset_index, which tells nothing
    by_id = ids is not None and not counts and bool(index.isin(ids).all())
    single = ids is None or np.count_nonzero(cohort.row_subject >= 0) == cohort.n_subjects
    by_row = single and own.index.is_unique and bool(index.isin(own.index).all())
    rows: Indices = index.get_indexer(own.index[cohort.baseline_rows] if by_row else cohort.index())
    if not (by_id or by_row) or (by_id and not np.array_equal(rows, index.get_indexer(ids))):
        raise unclear
    borne_out = _same_rows(own, frame) if counts else True
    if borne_out is None and (ids is not None or len(frame) != len(own)):
        raise unclear
    if borne_out is False:
        raise DataError(
            f"`{argument}` seems to have been sorted or filtered and then numbered anew, so that "
            f"its index does not tell who is who. Keep the index of the data. Or: {remedy}"
        )
    return rows


def _same_rows(own: pd.DataFrame, frame: pd.DataFrame) -> bool | None:
    """Tell whether the common columns show an index 0, 1, 2, ... to be the data's own.

    It is not if some column has the same values in other rows. None is for no evidence.
    """
    found, names = None, (x.columns.drop_duplicates(keep=False) for x in (own, frame))
    for name in pd.Index.intersection(*names):
        try:
            codes = pd.factorize(np.concatenate([x[name].to_numpy(object) for x in (own, frame)]))[
                0
            ]
        except TypeError:  # cells that hold lists
            continue
        before, after = codes[: len(own)], codes[len(own) :]
        same = before[own.index.get_indexer(frame.index)]
        known = (same >= 0) & (after >= 0)
        if (same == after)[known].all():
            found = True if len(np.unique(after[known])) > 1 else found
            continue
        counts = [np.bincount(x[x >= 0], minlength=codes.max() + 1) for x in (before, after)]
        if (counts[0] <= counts[1]).all() or (counts[1] <= counts[0]).all():
            return False
    return found
