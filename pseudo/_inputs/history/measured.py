"""A covariate that was measured at dated times, and which of its values holds when."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pseudo._base.sorting import last_up_to, offsets_of
from pseudo._base.types import Floats, Indices
from pseudo._inputs.tables.columns import Column, lookup, read_column
from pseudo._inputs.tables.frames import Table
from pseudo._inputs.tables.times import until


@dataclass(frozen=True, kw_only=True)
class Visits:
    """Rows of a table by subject and time. Subjects are numbered as the constructor did it."""

    rows: Indices
    subjects: Indices
    times: Floats
    instants: Floats  # which tell the rows of one day apart
    n_subjects: int

    @cached_property
    def offsets(self) -> Indices:
        return offsets_of(np.bincount(self.subjects, minlength=self.n_subjects))

    def having(self, column: Column) -> "Visits":
        """Return those at which the column has a value."""
        if not column.missing.any():
            return self
        given = ~column.missing[self.rows]
        return Visits(
            rows=self.rows[given],
            subjects=self.subjects[given],
            times=self.times[given],
            instants=self.instants[given],
            n_subjects=self.n_subjects,
        )


@dataclass(frozen=True, kw_only=True)
class Measured:
    """One column of a table of measurements. It is read when it is first used."""

    table: Table
    name: Any
    all_visits: Visits
    max_age: float

    @cached_property
    def column(self) -> Column:
        return read_column(self.table, self.name, "measurements")

    @cached_property
    def visits(self) -> Visits:
        return self.all_visits.having(self.column)

    def rows_at(self, subjects: Indices, moments: Floats, expires: bool = True) -> Indices:
        """Return the row whose value holds for each subject at its moment, or -1 if none does."""
        visits = self.visits
        latest = last_up_to(visits.offsets, visits.times, subjects, until(moments))
        if expires and self.max_age < np.inf:
            measured_at = lookup(visits.times, latest, missing=-np.inf)
            rounding = until(moments + self.max_age) - (moments + self.max_age)
            latest[moments - measured_at > self.max_age + rounding] = -1
        return lookup(visits.rows, latest, missing=-1)

    def changes(self) -> tuple[Indices, Floats]:
        """Return the subjects and times at which the value may change."""
        visits = self.visits
        values = self.column.values[visits.rows]
        is_new = np.ones(len(values), dtype=bool)
        is_new[1:] = (values[1:] != values[:-1]) | (visits.subjects[1:] != visits.subjects[:-1])
        return visits.subjects[is_new], visits.times[is_new]
