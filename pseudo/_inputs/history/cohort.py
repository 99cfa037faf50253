"""Everything a History knows: the stays, their labels, and the way back to the table."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pseudo._base.errors import DataError, counted, listing, no_such_column, show
from pseudo._base.findings import warn
from pseudo._base.sorting import order_by_code, taken
from pseudo._base.types import Array, Floats, Indices, Mask
from pseudo._base.weights import Weights
from pseudo._inputs.tables.columns import Column, lookup, read_column
from pseudo._inputs.tables.frames import Table, is_array
from pseudo._inputs.tables.labels import Label, as_labels, find
from pseudo._inputs.tables.times import TOLERANCE, Clock, until

from .measured import Measured
from .reader import name_ids
from .stays import Stays

STACK_COLUMNS = ("landmark", "current")
_ENDINGS_PER_STAY = 2  # with so many exits on arrival for each stay, a state is nearly absorbing
_MOST_SPANS = 4  # of time, in one message


class Landmark(NamedTuple):
    """The time from which a cohort was taken, and from which states: none if it took everybody."""

    time: float
    states: tuple[Label, ...]


class EarlierRows(NamedTuple):
    """The table's rows before a landmark, by subject and in order of time, and their subjects."""

    rows: Indices
    subjects: Indices


class Uncut(NamedTuple):
    """The cohort before any landmark, and the place in it of each subject who is left."""

    cohort: "Cohort"
    subjects: Indices
    is_wider: bool = False  # a later subset did not say which of those who had left belong to it


class Declared(NamedTuple):
    """The subjects as the constructor read them, to which other tables are matched."""

    ids: pd.Index | None
    stays: Stays
    stay_row: Indices
    row_subject: Indices


@dataclass(frozen=True, kw_only=True)
class Cohort:
    """A checked data set. `kind` is survival, competing risks, recurrent events or multistate."""

    kind: str
    states: tuple[Label, ...]
    stays: Stays
    weights: Weights
    absorbing: Mask  # per state: nobody leaves it or spends time in it
    final: Mask  # per state: nobody leaves it
    clock: Clock
    table: Table
    ids: pd.Index | None
    stay_row: Indices  # each stay's row of the table
    row_subject: Indices  # each row's subject, or -1 if the row is not used
    row_stop: Floats  # when each row's stay stops
    inferred: bool  # `absorbing` was read off the stays, not declared
    declared: Declared
    reasons: tuple[Label | None, ...] = (None,)  # of censoring, by code, as they come at one time
    measured: Mapping[Any, Measured] = field(default_factory=dict)  # they replace any columns
    dated_rows: tuple[tuple[str, str], ...] = ()  # where those of other tables fell, for a report
    is_stacked: bool = False  # it is one of several landmarks, and so has the STACK_COLUMNS
    landmark: Landmark | None = None
    earlier: EarlierRows | None = None
    uncut: Uncut | None = None

    @property
    def n_subjects(self) -> int:
        return self.stays.n_subjects

    @cached_property
    def baseline_rows(self) -> Indices:
        """The row of each subject's earliest stay."""
        return self.stay_row[self.stays.first]

    def last_rows(self) -> Indices:
        """Return each subject's last row in time."""
        if self.ids is None:
            return self.baseline_rows
        rows = np.flatnonzero(self.row_subject >= 0)
        # Of rows that stop together, those merged into a stay come after the stay's own.
        merged = ~np.isin(rows, self.stay_row)
        rows = rows[np.lexsort((merged, self.row_stop[rows], self.row_subject[rows]))]
        return np.asarray(rows[np.diff(self.row_subject[rows], append=-1) != 0])

    def censorings(self, before: float = np.inf) -> Floats:
        """Return the number of censorings for each reason."""
        stays = self.stays
        is_censored = stays.leaves() & ~self.absorbing[stays.target]
        is_censored &= stays.stop < before * (1 - TOLERANCE)
        copies = stays.spread(self.weights).take(is_censored)
        counts = copies.copies.times(copies.positive)
        return np.bincount(
            stays.reasons_of_leaving()[is_censored], counts, len(self.reasons)
        ).astype(float)

    @cached_property
    def origin(self) -> float:
        """The time from which everything counts: the landmark, or the first entry that counts."""
        if self.landmark:
            return self.landmark.time
        if not self.weights.given:
            return float(self.stays.start.min())
        return float(self.stays.start[self.stays.first][self.weights.positive].min())

    def origin_facts(self) -> dict[str, str]:
        """Say from when everything counts, for a report, unless that is time 0."""
        if self.landmark and self.landmark.states:
            return {"Landmark": f"{show(self.origin)}, in {listing(self.landmark.states, 10)}"}
        return {"Origin": show(self.origin)} if self.origin else {}

    @cached_property
    def declared_subjects(self) -> Indices:
        """Each subject's number among those that were declared."""
        return self.declared.row_subject[self.baseline_rows]

    @property
    def names(self) -> list[Any]:
        """The covariates that there are."""
        return list(dict.fromkeys([*self.table.columns, *self.measured]))

    def is_measured(self, key: Any) -> bool:
        return not is_array(key) and isinstance(key, Hashable) and key in self.measured

    @cached_property
    def has_current(self) -> bool:
        """Whether `current` is the state at the origin: all are there, and the name is free."""
        if "current" in self.names:
            return False
        stays = self.stays
        return not (stays.start[stays.first] > self.origin)[self.weights.positive].any()

    def is_ours(self, key: Any) -> bool:
        """Tell whether it names one of the STACK_COLUMNS, and not a column of the data."""
        if not (isinstance(key, str) and key in STACK_COLUMNS):
            return False
        return self.is_stacked or (key == "current" and self.has_current)

    def unstacked(self) -> "Cohort":
        """Return it without the STACK_COLUMNS, so that the data's own of those names show."""
        return replace(self, is_stacked=False)

    def read(self, key: Any, argument: str) -> Column:
        """Return a covariate as it is stored: in the table, or among the measurements."""
        if self.is_ours(key):
            is_state = key == "current"
            return Column(
                name=f"column {key!r}",
                table=self.table,
                values=np.arange(len(self.states)) if is_state else np.array([self.origin]),
                missing=np.zeros(len(self.states) if is_state else 1, dtype=bool),
                levels=np.fromiter(self.states, dtype=object) if is_state else None,
                categorical=is_state,
            )
        if self.is_measured(key):
            return self.measured[key].column
        if self.measured and isinstance(key, str) and key not in self.table.columns:
            raise DataError(f"`{argument}` names {no_such_column(key, self.names)}")
        return read_column(self.table, key, argument)

    def rows_of(self, key: Any, column: Column) -> Indices:
        """Return where in what `read` gave each subject's baseline value is, or -1."""
        if self.is_ours(key):
            states = self.stays.source[self.stays.first].astype(np.intp)
            return states if key == "current" else np.zeros_like(states)
        if self.is_measured(key):
            entries = self.stays.start[self.stays.first]
            rows = self.measured[key].rows_at(self.declared_subjects, entries)
            if key in self.table.columns and (rows < 0).any():
                self._refuse_lost_values(key, entries)
            return rows
        return self.rows_at_origin(column.missing)

    def _refuse_lost_values(self, name: Any, entries: Floats) -> None:
        """Refuse measurements that hide the table's column from some who have none yet."""
        unmeasured = self.measured[name].rows_at(self.declared_subjects, entries, expires=False) < 0
        missing = read_column(self.table, name, "measurements").missing
        lost = np.flatnonzero(
            unmeasured & ~missing[self.rows_at_origin(missing)] & self.weights.positive
        )
        if len(lost):
            raise DataError(
                f"The measurements of {name!r} replace the history's column of that name, and "
                f"leave {self.name_subjects(lost)} without a value at time {show(self.origin)}. "
                "Add the baseline values to the measurements, as rows at entry, or rename one."
            )

    def column(self, key: Any, argument: str) -> Column:
        """Return a covariate by row of the table, with each baseline value in its baseline row.

        Among stacked landmarks, only the value at the landmark counts, and is in every row.
        """
        column = self.read(key, argument)
        if not (self.is_stacked or self.is_measured(key) or self.is_ours(key)):
            return self.carried(column)
        rows = lookup(self.rows_of(key, column), self.row_subject, missing=-1)
        return replace(column.take(rows), table=self.table)

    def rows_at_origin(self, missing: Mask) -> Indices:
        """Return the row that holds each subject's baseline value, of a column with these gaps.

        Who lacks a value at a landmark has the last one that was given before it.
        """
        if self.earlier is None or not missing.any():
            return self.baseline_rows
        rows, subjects = self.earlier
        fills_a_gap = ~missing[rows] & missing[self.baseline_rows[subjects]]
        rows = rows[fills_a_gap]
        subjects = subjects[fills_a_gap]
        latest = np.diff(subjects, append=-1) != 0
        source = self.baseline_rows.copy()
        source[subjects[latest]] = rows[latest]
        return source

    def carried(self, column: Column) -> Column:
        """Return the column with each subject's baseline value in its baseline row."""
        if self.earlier is None or not column.missing[self.baseline_rows].any():
            return column
        source = np.arange(len(column.values))
        source[self.baseline_rows] = self.rows_at_origin(column.missing)
        return replace(column, values=column.values[source], missing=column.missing[source])

    def observed(self) -> Mask:
        """Tell for each pair of states whether somebody with any weight made that transition."""
        return self.stays.counts(len(self.states), self.weights) > 0

    @cached_property
    def reachable(self) -> Mask:
        """For each pair of states, whether observed transitions lead from one to the other."""
        reach = self.observed() | np.eye(len(self.states), dtype=bool)
        for middle in range(len(reach)):  # Warshall's algorithm
            reach |= np.outer(reach[:, middle], reach[middle])
        return reach

    def warn_if_nearly_absorbing(self, asked: str) -> None:
        """Warn of states that a few stays keep from being absorbing, where that matters."""
        if not self.inferred:
            return
        stays = self.stays
        n_states = len(self.states)
        ends_on_arrival = (stays.source != stays.target) & stays.leaves()
        n_endings = np.bincount(stays.target[ends_on_arrival], minlength=n_states)
        n_stays = np.bincount(stays.source, minlength=n_states)
        nearly = ~self.final & (n_endings >= _ENDINGS_PER_STAY * n_stays) & (n_stays > 0)
        for state in np.flatnonzero(nearly).tolist():
            warn(
                f"Follow-up ends on arrival in {show(self.states[state])} for "
                f"{counted(n_endings[state], 'subject')}, but it has "
                f"{counted(n_stays[state], 'stay')}, so {asked} counts it as alive. If it ends "
                f"follow-up, pass absorbing={list(self.labels(self.absorbing | nearly))} to the "
                f"History; if not, absorbing={list(self.labels(self.absorbing))}."
            )

    def index(self) -> pd.Index:
        """Return the subjects' ids, or else their rows' index."""
        if self.ids is not None:
            return self.ids
        all_rows = self.n_subjects == len(self.table)  # which without ids are in their order
        return self.table.index if all_rows else self.table.index[self.baseline_rows]

    def name_subjects(self, subjects: Indices) -> str:
        """Name subjects in a message."""
        if self.ids is None:
            return self.table.name_rows(self.baseline_rows[subjects])
        return name_ids(self.ids, subjects)

    def changing(self, values: Array, missing: Mask | None = None) -> Indices:
        """Return the subjects in whose rows `values` is not constant.

        A value that is given in the earliest row and `missing` later has not changed.
        """
        if self.ids is None:
            return np.empty(0, dtype=np.intp)
        differs = values != taken(values, self._baseline_of_row)
        if missing is not None and missing.any():
            differs = (differs | missing[self._baseline_of_row]) & ~missing
        if not differs.any():
            return np.empty(0, dtype=np.intp)
        subjects = self.row_subject[differs]
        return np.unique(subjects[subjects >= 0])

    @cached_property
    def _baseline_of_row(self) -> Indices:
        """For each row of the table, the baseline row of its subject."""
        return self.baseline_rows[self.row_subject]

    def per_subject(self, column: Column, codes: Indices, noun: str, advice: str = "") -> Indices:
        """Return each subject's code in a column that must give it exactly one `noun`."""
        rows = np.flatnonzero(~column.missing & (self.row_subject >= 0))
        of_subjects = np.full(self.n_subjects, -1, dtype=codes.dtype)
        of_subjects[self.row_subject[rows]] = codes[rows]  # one row is enough
        if (of_subjects < 0).any():
            lacking = (self.row_subject >= 0) & (of_subjects[self.row_subject] < 0)
            column.fail(lacking, "is missing", f"Give these rows a {noun}, or remove them.")
        changing = self.row_subject[rows[codes[rows] != of_subjects[self.row_subject[rows]]]]
        if len(changing):
            raise DataError(
                f"The {noun} in {column.name} changes within {self.name_subjects(changing)}. "
                f"Give each subject one {noun}, such as its first.{advice}"
            )
        return of_subjects

    def requested(self, at: Any, start: float | None = None) -> Floats:
        """Return the times `at`, which may not precede `start` or the landmark."""
        times = self.clock.requested(at)
        if start is None:
            start = self.landmark.time if self.landmark else 0.0
        early = until(times) < start
        if early.any():
            raise DataError(
                f"Time {listing(times[early])} is before the landmark at {show(start)}. Times "
                "count from time 0, not from the landmark."
            )
        return times

    def state_mask(self, states: Any) -> Mask:
        """Tell for each state whether it is among `states`, one label or several."""
        mask = np.zeros(len(self.states), dtype=bool)
        mask[[find(state, self.states) for state in as_labels(states)]] = True
        if not mask.any():
            raise DataError(f"Name at least one of the states {listing(self.states, 20)}.")
        return mask

    def labels(self, states: Mask) -> tuple[Label, ...]:
        """Return the labels of these states."""
        return tuple(self.states[code] for code in np.flatnonzero(states))

    def holding(self, time: float, states: Mask) -> Mask:
        """Tell who is in one of `states` at `time`, and refuse if nobody with any weight is."""
        holds = self.stays.holding(time, states)
        if not self.weights.positive[holds].any():
            raise DataError(
                f"Nobody is under observation in {' or '.join(map(show, self.labels(states)))} "
                f"at time {show(time)}. {self._when_occupied(states)}"
            )
        return holds

    def at_landmark(self, time: float, states: Mask) -> "Cohort":
        """Return those who are in one of `states` at `time`, from then on."""
        return self._from(Landmark(time, self.labels(states)), self.holding(time, states))

    def starting_at(self, time: float) -> "Cohort":
        """Return everybody from `time` on, later entrants included."""
        exits = self.stays.stop[self.stays.last][self.weights.positive]
        if exits.max() <= until(time):
            raise DataError(
                f"Nobody is followed after {show(exits.max())}. Choose an earlier time."
            )
        return self._from(Landmark(time, states=()), np.ones(self.n_subjects, dtype=bool))

    def _from(self, landmark: Landmark, chosen: Mask) -> "Cohort":
        """Return what the chosen subjects do after the landmark."""
        stays, subjects, is_kept = self.stays.after(landmark.time, chosen)
        new_number = self._numbered_anew(subjects)
        uncut = self.uncut or Uncut(self, np.arange(self.n_subjects))
        row_is_later = self.row_stop > until(landmark.time)
        return replace(
            self,
            stays=stays,
            weights=self.weights.take(subjects),
            ids=None if self.ids is None else self.ids[subjects],
            stay_row=self.stay_row[is_kept],
            row_subject=np.where(row_is_later, new_number[self.row_subject], -1),
            landmark=landmark,
            earlier=self._earlier_rows(~is_kept, new_number),
            uncut=uncut._replace(subjects=uncut.subjects[subjects]),
        )

    def take(self, subjects: Indices) -> "Cohort":
        """Return these subjects, who are in their order."""
        new_number = self._numbered_anew(subjects)
        earlier = uncut = None
        if self.uncut is not None:
            earlier = self._earlier_rows(np.zeros(len(self.stays), dtype=bool), new_number)
            uncut = self.uncut._replace(subjects=self.uncut.subjects[subjects])
        return replace(
            self,
            stays=self.stays.take(subjects),
            weights=self.weights.take(subjects),
            ids=None if self.ids is None else self.ids[subjects],
            stay_row=self.stay_row[new_number[self.stays.subjects()] >= 0],
            row_subject=new_number[self.row_subject],
            earlier=earlier,
            uncut=uncut,
        )

    def _numbered_anew(self, subjects: Indices) -> Indices:
        """Return each subject's place among these. The others get -1, and -1 stays -1."""
        new_number = np.full(self.n_subjects + 1, -1, dtype=np.intp)
        new_number[subjects] = np.arange(len(subjects))
        return new_number

    def _earlier_rows(self, dropped_stays: Mask, new_number: Indices) -> EarlierRows:
        """Return the rows that the remaining subjects lose, at this landmark or a previous one."""
        rows = self.stay_row[dropped_stays]
        subjects = self.stays.subjects()[dropped_stays]
        if self.earlier is not None:
            rows = np.append(self.earlier.rows, rows)
            subjects = np.append(self.earlier.subjects, subjects)
        order = order_by_code(subjects)
        order = order[new_number[subjects[order]] >= 0]
        return EarlierRows(rows=rows[order], subjects=new_number[subjects[order]])

    def _when_occupied(self, states: Mask) -> str:
        """Say in which spans of time anybody is followed in these states."""
        inside = states[self.stays.source] & (self.stays.start < self.stays.stop)
        if not inside.any():
            return "Nobody is ever followed there; choose a state in which time is spent."
        order = np.argsort(self.stays.start[inside])
        start = self.stays.start[inside][order]
        stop = np.maximum.accumulate(self.stays.stop[inside][order])
        gap = start[1:] * (1 - TOLERANCE) > stop[:-1]
        span_starts = start[np.append(True, gap)]
        span_stops = stop[np.append(gap, True)]
        spans = [
            f"from {show(begin)} until just before {show(end)}"
            for begin, end in zip(span_starts[:_MOST_SPANS], span_stops[:_MOST_SPANS], strict=True)
        ]
        if len(span_starts) > _MOST_SPANS:
            spans.append("and later")
        return f"Somebody is there {', '.join(spans)}."
