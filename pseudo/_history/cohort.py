"""Everything a History knows: the stays, their labels, and the way back to the table."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array, Floats, Indices, Mask
from .._errors import DataError, counted, listing, show, warn
from .._sorting import order_by_code
from .._tables.columns import Column
from .._tables.frames import Table
from .._tables.labels import Label, as_labels, find
from .._tables.times import TOLERANCE, requested_times, unit_length, until
from .._weights import Weights
from .paths import Episodes, Paths
from .reader import Reader, name_ids
from .stays import Stays


@dataclass(frozen=True)
class Cohort:
    """A checked data set. `kind` is survival, competing risks, recurrent events or multistate."""

    kind: str
    states: tuple[Label, ...]
    stays: Stays
    weights: Weights
    absorbing: Mask  # per state: nobody leaves it or spends time in it
    final: Mask  # per state: nobody leaves it
    days_per_unit: float
    table: Table
    ids: pd.Index | None
    stay_row: Indices  # each stay's row of the table
    row_subject: Indices  # each row's subject, or -1 if the row is not used
    row_stop: Floats
    time_unit: str | None
    inferred: bool  # `absorbing` was read off the stays, not declared
    landmark: tuple[float, tuple[Label, ...]] | None = None  # no states if it took everybody
    earlier: tuple[Indices, Indices] | None = None  # the rows before it, and their subjects

    @property
    def n_subjects(self) -> int:
        return self.stays.n_subjects

    @cached_property
    def baseline_rows(self) -> Indices:
        """The row of each subject's earliest stay."""
        return self.stay_row[self.stays.first]

    @cached_property
    def origin(self) -> float:
        """The time from which everything counts: the landmark, or the first entry that counts."""
        if self.landmark:
            return self.landmark[0]
        if not self.weights.given:
            return float(self.stays.start.min())
        return float(self.stays.start[self.stays.first][self.weights.positive].min())

    def rows_at_origin(self, missing: Mask) -> Indices:
        """Return the row that holds each subject's baseline value, of a column with these gaps.

        Who lacks a value at a landmark has the last one that was given before it.
        """
        if self.earlier is None:
            return self.baseline_rows
        rows, subjects = self.earlier  # by subject, and in order of time
        fills_a_gap = ~missing[rows] & missing[self.baseline_rows[subjects]]
        rows, subjects = rows[fills_a_gap], subjects[fills_a_gap]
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
        for middle in range(len(reach)):
            reach |= np.outer(reach[:, middle], reach[middle])
        return reach

    def warn_if_nearly_absorbing(self, asked: str) -> None:
        """Warn of states that a few stays keep from being absorbing, where that matters."""
        if not self.inferred:
            return
        stays, size = self.stays, len(self.states)
        moves = stays.source != stays.target
        ending = np.bincount(stays.target[moves & stays.leaves()], minlength=size)
        followed = np.bincount(stays.source, minlength=size)
        nearly = ~self.final & (ending >= 2 * followed) & (followed > 0)
        for state in np.flatnonzero(nearly).tolist():
            label, ends = show(self.states[state]), self.absorbing | nearly
            warn(
                f"Follow-up ends on arrival in {label} for {counted(ending[state], 'subject')}, "
                f"but it has {counted(followed[state], 'stay')}, so {asked} counts it as alive. If "
                f"it ends follow-up, pass absorbing={list(self.labels(ends))} to the History; if "
                f"not, absorbing={list(self.labels(self.absorbing))}."
            )

    def index(self) -> pd.Index:
        """Return the subjects' ids, or else their rows' index."""
        return self.table.frame.index[self.baseline_rows] if self.ids is None else self.ids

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
        differs = values != values.take(self._own_baseline)
        if missing is not None and missing.any():
            differs = (differs | missing[self._own_baseline]) & ~missing
        subjects = self.row_subject[differs]
        return np.unique(subjects[subjects >= 0])

    @cached_property
    def _own_baseline(self) -> Indices:
        return self.baseline_rows[self.row_subject]

    def per_subject(self, column: Column, codes: Indices, noun: str) -> Indices:
        """Return each subject's code in a column that must give it exactly one `noun`."""
        if (lacking := column.missing & (self.row_subject >= 0)).any():
            column.fail(lacking, "is missing", f"Give these rows a {noun}, or remove them.")
        if len(changing := self.changing(codes)):
            raise DataError(
                f"The {noun} in {column.name} changes within {self.name_subjects(changing)}. "
                f"Give each subject one {noun}, such as its first."
            )
        return codes[self.baseline_rows]

    def requested(self, at: Any, start: float | None = None) -> Floats:
        """Return the times `at`, which may not precede `start` or the landmark."""
        times = requested_times(at, self.days_per_unit)
        if start is None:
            start = self.landmark[0] if self.landmark else 0.0
        if (early := until(times) < start).any():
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
        return self._from(time, self.holding(time, states), self.labels(states))

    def starting_at(self, time: float) -> "Cohort":
        """Return everybody from `time` on, later entrants included."""
        exits = self.stays.stop[self.stays.last][self.weights.positive]
        if exits.max() <= until(time):
            raise DataError(
                f"Nobody is followed after {show(exits.max())}. Choose an earlier time."
            )
        return self._from(time, np.ones(self.n_subjects, dtype=bool), ())

    def _from(self, time: float, chosen: Mask, states: tuple[Label, ...]) -> "Cohort":
        stays, subjects, kept = self.stays.after(time, chosen)
        number = np.full(self.n_subjects + 1, -1, dtype=np.intp)
        number[subjects] = np.arange(len(subjects))
        rows, owners = self.stay_row[~kept], self.stays.subjects()[~kept]
        if self.earlier is not None:
            rows, owners = np.append(self.earlier[0], rows), np.append(self.earlier[1], owners)
        order = order_by_code(owners)
        order = order[number[owners[order]] >= 0]
        return replace(
            self,
            stays=stays,
            weights=self.weights.take(subjects).with_unit(),
            ids=None if self.ids is None else self.ids[subjects],
            stay_row=self.stay_row[kept],
            row_subject=np.where(self.row_stop > until(time), number[self.row_subject], -1),
            landmark=(time, states),
            earlier=(rows[order], number[owners[order]]),
        )

    def _when_occupied(self, states: Mask) -> str:
        inside = states[self.stays.source] & (self.stays.start < self.stays.stop)
        if not inside.any():
            return "Nobody is ever followed there; choose a state in which time is spent."
        order = np.argsort(self.stays.start[inside])
        start = self.stays.start[inside][order]
        stop = np.maximum.accumulate(self.stays.stop[inside][order])
        gap = start[1:] * (1 - TOLERANCE) > stop[:-1]
        spans = zip(start[np.append(True, gap)], stop[np.append(gap, True)], strict=True)
        text = [f"from {show(a)} until just before {show(b)}" for a, b in spans]
        return f"Somebody is there {', '.join(text[:4])}{', and later' * (len(text) > 4)}."


def read_cohort(
    reader: Reader,
    episodes: Episodes,
    *,
    kind: str,
    states: Sequence[Label],
    times: Sequence[str],
    row_stop: Floats | None = None,
    absorbing: Mask | None = None,
) -> Cohort:
    """Check the episodes and build the cohort. `times` are the arguments that gave the times.

    A multistate history's `absorbing` states, unless given, are those in which no time is spent.
    """
    inferred = kind == "multistate" and absorbing is None
    row_stop = episodes.stop if row_stop is None else row_stop
    paths = Paths(
        reader,
        times=_names(reader, times),
        states=_names(reader, ("from_state", "to_state", "state", "event", "terminal")),
    )
    stays, stay_row = paths.trace(episodes, terminal=kind != "multistate")
    weights = reader.weights()
    if kind == "multistate":
        seen = stays.take(np.flatnonzero(weights.positive)) if weights.given else stays
        final = absent(seen.source[seen.source != seen.target], len(states))
        if absorbing is None:
            absorbing = final & absent(seen.source[seen.stop > 0], len(states))
        if reader.ids is None and "start" in reader:
            _warn_if_linked(stays)
    else:
        final = absorbing = np.arange(len(states)) > 0
    return Cohort(
        kind,
        tuple(states),
        stays,
        weights,
        absorbing,
        final,
        unit_length(reader.options.time_unit),
        reader.table,
        reader.ids,
        stay_row,
        reader.subject if reader.used.all() else np.where(reader.used, reader.subject, -1),
        row_stop,
        reader.unit(times[-1]),
        inferred,
    )


def _warn_if_linked(stays: Stays) -> None:
    """Warn if rows that were given no id look like the successive stays of subjects."""
    late, moved = stays.start > 0, stays.source != stays.target
    entries = stays.start[late] + 1j * stays.source[late]
    if late.any() and np.isin(entries, stays.stop[moved] + 1j * stays.target[moved]).all():
        warn(
            "No `id` was given, so each row is a subject. But every row that starts after 0 "
            "starts where another ends: pass `id` if they belong together."
        )


def absent(codes: Array | Indices, n_states: int) -> Mask:
    """Tell for each state whether it is never among `codes`."""
    never: Mask = np.bincount(codes, minlength=n_states) == 0
    return never


def _names(reader: Reader, arguments: Sequence[str]) -> str:
    return " and ".join(reader[name].name for name in arguments if name in reader) or "the events"
