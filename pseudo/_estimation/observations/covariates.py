"""The one route to a baseline covariate: from the history's table, or from one matched to it."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pseudo._base.arrays import Indices, Mask
from pseudo._base.errors import DataError, show, warn
from pseudo._base.tasks import side_by_side
from pseudo._inputs.formulas.covariates import clean
from pseudo._inputs.history.cohort import Cohort
from pseudo._inputs.tables.columns import Column, missing_in, read_column
from pseudo._inputs.tables.frames import Table, is_array

from .matching import rows_of_subjects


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


class Covariates(ABC):
    """The columns of records, as they were at each record's origin."""

    @property
    @abstractmethod
    def names(self) -> list[Any]:
        """The columns that there are."""

    @property
    @abstractmethod
    def absent(self) -> Mask:
        """For each record, whether the table that a user gave has no row for it."""

    @abstractmethod
    def were_given(self, key: Any) -> bool:
        """Tell whether `key` names a column of the table that a user gave."""

    @abstractmethod
    def one(self, key: Any, argument: str) -> Located:
        """Read a name, a Series by its index, or an array in the order of the records."""

    def several(self, names: Sequence[Any], argument: str) -> list[Located]:
        """Read some columns by name."""
        return [self.one(name, argument) for name in names]

    @abstractmethod
    def in_history(self, name: Any) -> bool:
        """Tell whether a column is the history's own, so that `observations` can read it."""

    def is_measured(self, name: Any) -> bool:
        """Tell whether a column is from dated measurements, and so not in the history's table."""
        return False

    def of_subjects(self, key: Any, argument: str) -> Located:
        """Read a column of the table that a user gave, with a row for each subject."""
        return self.one(key, argument)

    @abstractmethod
    def condition_of_having(self, names: Sequence[Any]) -> str:
        """Return what a user would type, for `History.subset`, to keep those with these columns.

        They must also be in the table that the user gave. The history's table is called `data`.
        """


class CohortCovariates(Covariates):
    """The columns of a history's table, with those of a user's added or in their place."""

    def __init__(self, cohort: Cohort, table: object = None, argument: str = "covariates") -> None:
        self._cohort = cohort
        self._table = None if table is None else Table(table)
        self.rows = cohort.baseline_rows  # in the user's table, if there is one
        if self._table is not None:
            has_index = isinstance(table, pd.DataFrame)
            self.rows = rows_of_subjects(cohort, self._table, has_index, argument)

    @property
    def names(self) -> list[Any]:
        added = [] if self._table is None else self._table.columns
        ours = ["current"] if self._cohort.has_current else []
        return list(dict.fromkeys([*self._cohort.names, *added, *ours]))

    @property
    def absent(self) -> Mask:
        return self.rows < 0

    def were_given(self, key: Any) -> bool:
        return self._table is not None and not is_array(key) and key in self._table.columns

    def one(self, key: Any, argument: str) -> Located:
        if self.were_given(key):
            return self._of_given_table(key, argument)
        if not is_array(key):
            return self._baseline(key, argument)
        if isinstance(key, pd.Series):
            return self._of_series(key, argument)
        return self._of_array(key, argument)

    def several(self, names: Sequence[Any], argument: str) -> list[Located]:
        own = [name for name in names if not self.were_given(name)]
        read = side_by_side(lambda name: self._read(name, argument), own, len(self._cohort.table))
        of_own = {name: self._reported(*found) for name, found in zip(own, read, strict=True)}
        return [of_own.get(name) or self._of_given_table(name, argument) for name in names]

    def in_history(self, name: Any) -> bool:
        is_there = name in self._cohort.names or self._cohort.is_ours(name)
        return is_there and not self.were_given(name)

    def is_measured(self, name: Any) -> bool:
        return name in self._cohort.measured and not self.were_given(name)

    def condition_of_having(self, names: Sequence[Any]) -> str:
        conditions = [self._having(name) for name in names if not self.were_given(name)]
        given = [name for name in names if self.were_given(name)]
        if given or self.absent.any():
            assert self._table is not None
            data, table = self._cohort.table.as_typed("data"), self._table.as_typed("covariates")
            if given:
                table += f".dropna(subset={given!r})"
            id_name = None if self._cohort.ids is None else self._cohort.ids.name
            if id_name in self._table.columns:
                conditions.append(f"{data}[{id_name!r}].isin({table}[{id_name!r}])")
            elif id_name is not None and self._table.index.name == id_name:
                conditions.append(f"{data}[{id_name!r}].isin({table}.index)")
            else:
                conditions.append(f"{data}.index.isin({table}.index)")
        return " & ".join(conditions)

    def _having(self, name: Any) -> str:
        cohort, data = self._cohort, self._cohort.table.as_typed("data")
        if cohort.ids is None or not len(cohort.changing(self._missing(name))):
            return f"{data}[{name!r}].notna()"
        return f"{data}.groupby({cohort.ids.name!r})[{name!r}].transform('first').notna()"

    def _missing(self, name: Any) -> Mask:
        return read_column(self._cohort.table, name, "formula").missing

    def _of_given_table(self, key: Any, argument: str) -> Located:
        assert self._table is not None
        return Located(read_column(self._table, key, argument), self.rows)

    def _baseline(self, key: Any, argument: str) -> Located:
        """Read from the history's table. An array of one value per row may not change."""
        column, changing = self._read(key, argument)
        if len(changing) and is_array(key):
            raise DataError(f"`{argument}` changes within {self._cohort.name_subjects(changing)}.")
        return self._reported(column, changing)

    def _read(self, key: Any, argument: str) -> tuple[Column, Indices]:
        """Return a column of the history's table, and the subjects within whom it changes."""
        column = self._cohort.column(key, argument)
        return column, self._cohort.changing(column.values, column.missing)

    def _reported(self, column: Column, changing: Indices) -> Located:
        """Warn of the value that is used where it changes."""
        cohort = self._cohort
        if len(changing):
            which = "baseline value, that of the earliest stay"
            if cohort.landmark:
                which = f"value at time {show(cohort.origin)}, or else at the subject's entry"
            if cohort.landmark and cohort.landmark.states:
                which = f"value at the landmark, time {show(cohort.origin)}"
            warn(
                f"The value of {column.name} changes within {cohort.name_subjects(changing)}. "
                f"Its {which}, is used."
            )
        return Located(column, cohort.baseline_rows)

    def _of_series(self, series: pd.Series, argument: str) -> Located:
        cohort, index = self._cohort, series.index
        indexed_by_id = cohort.ids is not None and index.name == cohort.ids.name
        if not indexed_by_id:
            if self._table is not None and index.equals(self._table.index):
                return self._of_given_table(series, argument)
            if index.equals(cohort.table.index):
                return self._baseline(series, argument)
        name = f"({argument})"
        return CohortCovariates(cohort, series.to_frame(name), argument).one(name, argument)

    def _of_array(self, values: Any, argument: str) -> Located:
        cohort = self._cohort
        fits_given_table = self._table is not None and len(values) == len(self._table)
        if len(values) == cohort.n_subjects:
            rows = np.arange(len(values), dtype=np.intp)
            if fits_given_table and (self.rows != rows).any():
                raise DataError(
                    f"`{argument}` could be in the order of the subjects or of `covariates`. Make "
                    "it a column of `covariates`."
                )
            return Located(read_column(Table({argument: values}), argument, argument), rows)
        if fits_given_table:
            return self._of_given_table(values, argument)
        if len(values) != len(cohort.table):
            raise DataError(
                f"`{argument}` has {len(values):,} values for {cohort.n_subjects:,} subjects."
            )
        return self._baseline(values, argument)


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
