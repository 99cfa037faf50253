"""The one route to a record's covariates: from the history's table, or from one matched to it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pseudo._base.errors import DataError, show
from pseudo._base.findings import warn
from pseudo._base.tasks import side_by_side
from pseudo._base.types import ColumnLike, Indices, Mask
from pseudo._inference.influence import Clusters
from pseudo._inputs.formulas.covariates import clean, own_names
from pseudo._inputs.history.cohort import STACK_COLUMNS, Cohort
from pseudo._inputs.history.groups import read_clusters
from pseudo._inputs.tables.columns import Column, from_series, missing_in, read_column
from pseudo._inputs.tables.frames import Table, is_array, numbers_rows
from pseudo._inputs.tables.labels import read_ids

from .matching import rows_of_records, rows_of_subjects
from .records import LONG_COLUMNS, Records, joined


@dataclass(frozen=True)
class Located:
    """A column, and each record's row of it: -1 for a record that has none."""

    column: Column
    rows: Indices

    @property
    def missing(self) -> Mask:
        absent = self.rows < 0
        return self.column.missing[self.rows] | absent if self.column.missing.any() else absent

    def take(self, records: Indices) -> "Located":
        """Return the column for these records, which are distinct and in order."""
        return self if len(records) == len(self.rows) else Located(self.column, self.rows[records])

    def drawable(self, among: Mask | bool = True) -> tuple[Any, Mask]:
        """Return the clean values of those records that have one, and which they are."""
        shown = ~self.missing & among
        if not shown.any():
            raise DataError(f"There is nothing to draw: {self.column.name} is always missing.")
        values = clean(self.column, self.rows[shown])
        if values.dtype.kind == "f" and np.isinf(values).any():
            self.column.fail(self.rows[shown][np.isinf(values)], "is infinite", "Make it missing.")
        return values, shown


class Covariates:
    """The columns of some records, as they were at each record's origin.

    Those of a user's table are added, or take their place. It has a row for each subject; or, with
    the column `landmark`, one for each record of a stack.
    """

    def __init__(self, records: Records, table: Any = None, argument: str = "covariates") -> None:
        self._records, self._whole = records, records.whole
        reserved: tuple[str, ...] = STACK_COLUMNS if records.labels else ()
        self._ours = reserved or ("current",) * self._whole.has_current
        self._in_history = own_names(self._whole.names, reserved, used=())  # by their names here

        self._table, self._given = None, []
        self._is_by_record = False
        self._rows = np.zeros(0, dtype=np.intp)  # of each subject, or of each record, in the table
        if table is None:
            return
        is_pandas = isinstance(table, pd.DataFrame)
        if is_pandas and set(records.labels) & set(table.index.names):
            table = table.reset_index()
        self._table = Table(table)
        self._is_by_record = any(name in self._table.columns for name in records.labels)
        if self._is_by_record:
            reserved = (*reserved, *LONG_COLUMNS)
            ids, times = (read_column(self._table, x, argument) for x in records.index().names)
            self._rows = rows_of_records(records, ids, times, argument)
        else:
            self._rows = rows_of_subjects(self._whole, self._table, is_pandas, argument)
        self._given = [name for name in self._table.columns if name not in reserved]

    @property
    def names(self) -> list[Any]:
        return list(dict.fromkeys([*self._in_history, *self._given, *self._ours]))

    @property
    def absent(self) -> Mask:
        """For each record, whether the user's table has no row for it."""
        if self._table is None:
            return np.zeros(len(self._records), dtype=bool)
        return self._given_rows() < 0

    def were_given(self, key: Any) -> bool:
        return not is_array(key) and key in self._given

    def in_history(self, name: Any) -> bool:
        """Tell whether a column is the history's own, so that `observations` can read it."""
        return name in (*self._in_history, *self._ours) and not self.were_given(name)

    def is_measured(self, name: Any) -> bool:
        """Tell whether a column is from dated measurements, and so not in the history's table."""
        return name in self._whole.measured and not self.were_given(name)

    def one(self, key: Any, argument: str) -> Located:
        """Read a name, a Series by its index, or an array in the order of the records."""
        if self._table is not None and self.were_given(key):
            return Located(read_column(self._table, key, argument), self._given_rows())
        if not is_array(key):
            return self._of_history(key, argument)
        by_record = self._by_record(key, argument) if self._records.labels else None
        if by_record is not None:
            return by_record
        by_subject = self._by_subject(key, argument)
        return Located(by_subject.column, self._of_records(by_subject.rows))

    def several(self, names: Sequence[Any], argument: str) -> list[Located]:
        return side_by_side(lambda name: self.one(name, argument), names, len(self._whole.table))

    def clusters(self, cluster: ColumnLike | None) -> Clusters:
        """Divide the subjects into clusters. Without `cluster`, each is its own."""
        whole, copies = self._whole, self._whole.weights.copies
        if cluster is None:
            unique = whole.ids is not None or whole.table.index.is_unique
            keys = whole.index() if unique else pd.Index(whole.baseline_rows)
            by = "row" if whole.ids is None else str(whole.ids.name)
            return Clusters.of_singles(keys, by, copies)
        if self.were_given(cluster):
            codes, keys = _given_clusters(self._of_subjects(cluster, "cluster"))
        else:
            codes, keys = read_clusters(whole, cluster)
        return Clusters.of_subjects(
            codes, keys, "cluster" if is_array(cluster) else str(cluster), copies
        )

    def condition_of_having(self, names: Sequence[Any]) -> str:
        """Return what a user would type, for `History.subset`, to keep those with these columns.

        They must also be in the table that the user gave. The history's table is called `data`.
        """
        whole = self._whole
        conditions = [condition_of_having(whole, x) for x in names if not self.were_given(x)]
        given = [name for name in names if self.were_given(name)]
        if self._table is not None and not self._is_by_record and (given or self._rows.min() < 0):
            data, table = whole.table.as_typed("data"), self._table.as_typed("covariates")
            if given:
                table += f".dropna(subset={given!r})"
            id_name = None if whole.ids is None else whole.ids.name
            if id_name in self._table.columns:
                conditions.append(f"{data}[{id_name!r}].isin({table}[{id_name!r}])")
            elif id_name is not None and self._table.index.name == id_name:
                conditions.append(f"{data}[{id_name!r}].isin({table}.index)")
            else:
                conditions.append(f"{data}.index.isin({table}.index)")
        return " & ".join(conditions)

    def to_frame(self) -> pd.DataFrame:
        """Return a row per record, with the history's values that a formula reads."""
        records = self._records
        frames = [baseline_table(part.cohort) for part in records.parts]
        if not records.labels:
            return frames[0]
        frame = pd.concat(frames, ignore_index=True)
        frame = frame.rename(columns={old: new for new, old in self._in_history.items()})
        if self._whole.ids is None:
            frame[records.id_name] = records.index().get_level_values(0)
        current = pd.Categorical.from_codes(self.one("current", "").rows, self._whole.states)
        landmarks = records.index().get_level_values("landmark")
        return frame.assign(landmark=landmarks, current=current.remove_unused_categories())

    def _of_records(self, of_subjects: Indices) -> Indices:
        return of_subjects[self._records.subjects] if self._records.labels else of_subjects

    def _given_rows(self) -> Indices:
        return self._rows if self._is_by_record else self._of_records(self._rows)

    def _of_history(self, key: Any, argument: str) -> Located:
        records = self._records
        if not records.labels:
            return at_baseline(self._whole, key, argument)
        if key in records.labels:
            labels = from_series(
                f"column {key!r}", self._whole.table, pd.Series(records.labels[key])
            )
            return Located(labels, records.part_numbers())

        cohorts = [part.cohort for part in records.parts]
        if self._in_history.get(key, key) != key:  # the data's own, whose name is ours
            key, cohorts = self._in_history[key], [cohort.unstacked() for cohort in cohorts]
        column = cohorts[0].read(key, argument)
        return Located(column, joined([cohort.rows_of(key, column) for cohort in cohorts]))

    def _of_subjects(self, key: Any, argument: str) -> Located:
        """Read a column of the user's table, with a row for each subject."""
        located = self.one(key, argument)
        if not self._is_by_record:
            return Located(located.column, self._rows)
        present, values = ~located.missing, located.column.values
        subjects = self._records.subjects[present]
        rows = np.full(self._whole.n_subjects, -1)
        rows[subjects] = located.rows[present]
        changes = values[rows[subjects]] != values[located.rows[present]]
        if changes.any():
            whose = self._whole.name_subjects(subjects[changes])
            raise DataError(f"`{argument}` changes within {whose}. Give each subject one value.")
        return Located(located.column, rows)

    def _by_record(self, values: Any, argument: str) -> Located | None:
        """Read an array for a stack, unless it is one of the subjects or of the table's rows."""
        records, other_lengths = self._records, (self._whole.n_subjects, len(self._whole.table))
        index = values.index if isinstance(values, pd.Series) else pd.RangeIndex(len(values))
        if "landmark" in index.names and index.nlevels == 2:
            table = Table({argument: values.reset_index(drop=True)})
            keys = (index.droplevel("landmark"), index.get_level_values("landmark"))
            ids, times = (from_series("the index", table, key.to_series()) for key in keys)
            rows = rows_of_records(records, ids, times, argument)
            return Located(read_column(table, argument, argument), rows)

        if not index.equals(pd.RangeIndex(len(index))):
            if len(records) in other_lengths or not numbers_rows(index, len(records)):
                return None
            values = values.sort_index()  # it is that of `to_long`, in another order
        if len(values) == len(records):
            return _in_order(values, argument)
        if len(values) not in other_lengths:
            raise DataError(
                f"`{argument}` has {len(values):,} values for {len(records):,} records."
            )
        return None

    def _by_subject(self, values: Any, argument: str) -> Located:
        """Read an array, with a row for each subject of the whole cohort."""
        whole, given = self._whole, None if self._is_by_record else self._table
        if isinstance(values, pd.Series):
            by_id = whole.ids is not None and values.index.name == whole.ids.name
            fits_given = given is not None and not by_id and values.index.equals(given.index)
            if not fits_given and (by_id or not values.index.equals(whole.table.index)):
                table = Table(values.to_frame(name := f"({argument})"))
                rows = rows_of_subjects(whole, table, True, argument)
                return Located(read_column(table, name, argument), rows)
        else:
            fits_given = given is not None and len(values) == len(given)
            if len(values) == whole.n_subjects:
                if fits_given and (self._rows != np.arange(len(values))).any():
                    raise DataError(
                        f"`{argument}` could be in the order of the subjects or of `covariates`. "
                        "Make it a column of `covariates`."
                    )
                return _in_order(values, argument)

        if given is not None and fits_given:
            return Located(read_column(given, values, argument), self._rows)
        if len(values) != len(whole.table):
            raise DataError(
                f"`{argument}` has {len(values):,} values for {whole.n_subjects:,} subjects."
            )
        column = whole.column(values, argument)
        if len(changing := whole.changing(column.values, column.missing)):
            raise DataError(f"`{argument}` changes within {whole.name_subjects(changing)}.")
        return Located(column, whole.baseline_rows)


def at_baseline(cohort: Cohort, key: Any, argument: str) -> Located:
    """Read a column of the history at its origin."""
    column = cohort.read(key, argument)
    if key in cohort.table.columns and not cohort.is_measured(key):
        _warn_if_changing(cohort, column)
    return Located(column, cohort.rows_of(key, column))


def _in_order(values: Any, argument: str) -> Located:
    return Located(
        read_column(Table({argument: values}), argument, argument), np.arange(len(values))
    )


def _warn_if_changing(cohort: Cohort, column: Column) -> None:
    """Say which value is used of a column that changes within a subject."""
    carried = cohort.carried(column)
    changing = cohort.changing(carried.compact, carried.missing)
    if not len(changing):
        return
    which = "baseline value, that of the earliest stay"
    if cohort.landmark:
        which = f"value at time {show(cohort.origin)}, or else at the subject's entry"
    if cohort.landmark and cohort.landmark.states:
        which = f"value at the landmark, time {show(cohort.origin)}"
    warn(
        f"The value of {column.name} changes within {cohort.name_subjects(changing)}. "
        f"Its {which}, is used."
    )


def condition_of_having(cohort: Cohort, name: Any) -> str:
    """Return what a user would type to keep the subjects who have a column of the table `data`."""
    data, missing = (
        cohort.table.as_typed("data"),
        read_column(cohort.table, name, "formula").missing,
    )
    if cohort.ids is None or not len(cohort.changing(missing)):
        return f"{data}[{name!r}].notna()"
    return f"{data}.groupby({cohort.ids.name!r})[{name!r}].transform('first').notna()"


def _given_clusters(located: Located) -> tuple[Indices, pd.Index]:
    """Read clusters from a user's table. A subject who is not in it is a cluster by itself."""
    absent = located.rows < 0
    lacking = located.missing & ~absent
    if lacking.any():
        located.column.fail(located.rows[lacking], "is missing", "Give these rows a cluster.")
    row_codes, labels = read_ids(located.column)
    # The absent get negative codes, each its own.
    codes, present = pd.factorize(np.where(absent, -1 - np.cumsum(absent), row_codes[located.rows]))
    keys = pd.Index([labels[code] if code >= 0 else f"(absent {-code})" for code in present])
    return codes, keys


def baseline_table(cohort: Cohort) -> pd.DataFrame:
    """Return a row per subject of the history's table, with the values that a formula reads."""
    frame = cohort.table.frame
    baseline = frame.iloc[cohort.baseline_rows]
    if cohort.earlier is not None:
        baseline = baseline.copy()
        for position in range(frame.shape[1]):
            cells = frame.iloc[:, position]
            missing = missing_in(cohort.table, cells)
            baseline.isetitem(position, cells.array[cohort.rows_at_origin(missing)])
    if cohort.measured:
        baseline = baseline.copy()
    for name, measured in cohort.measured.items():
        try:
            rows = cohort.rows_of(name, measured.column)
        except DataError as error:  # which does no harm unless the column is used
            baseline = baseline.drop(columns=name, errors="ignore")
            if name in frame.columns:
                warn(f"The column {name!r} is left out. {error}")
        else:
            _, cells = measured.table.series(name, "measurements")
            baseline[name] = cells.reset_index(drop=True).reindex(rows).array
    if cohort.ids is not None and cohort.ids.name not in baseline.columns:
        baseline = baseline.assign(**{cohort.ids.name: cohort.ids})
    return baseline
