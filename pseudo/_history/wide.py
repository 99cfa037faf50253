"""The layout with a row per subject, and a time and a status column per event."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._arrays import Floats, Indices, Mask
from .._errors import DataError, show, warn
from .._tables.labels import Label, as_labels, canonical, check_state_count, find, read_indicator
from .cohort import Cohort, read_cohort
from .paths import Episodes
from .reader import Options, Reader


class Model:
    """Which state a set of past events amounts to.

    A subject is in the state of the last-listed event that it has had. A combined state
    takes the place of its parts once all have happened.
    """

    def __init__(
        self, events: Sequence[Any], initial: Any, combined: Mapping[Any, Any], absorbing: Any
    ) -> None:
        self.events = [canonical(event) for event in events]
        self.parts = [[find(part, self.events, "event") for part in as_labels(k)] for k in combined]
        ends = [self.events[-1]] if absorbing is None else as_labels(absorbing)
        self.ends = [find(event, self.events, "event") for event in ends]
        ranked = [((j in self.ends, j, 1), label) for j, label in enumerate(self.events)]
        for parts, label in zip(self.parts, combined.values(), strict=True):
            if len(parts) < 2:
                raise DataError(f"The combined state {show(label)} needs two or more events.")
            ending = any(j in self.ends for j in parts)
            ranked.append(((ending, max(parts), len(parts)), canonical(label)))
        self.states: list[Label] = [canonical(initial)]
        self.states += [label for _, label in sorted(ranked, key=lambda pair: pair[0])]
        if len(set(self.states)) < len(self.states):
            raise DataError(
                "The initial state, the events and the combined states need different names."
            )
        check_state_count(len(self.states), "`events`")
        self.needs = [[j] for j in range(len(self.events))] + self.parts
        self.codes = [self.states.index(label) for _, label in ranked]

    def state(self, happened: Mask) -> Indices:
        """Return the state of each row of `happened`, which has a column per event."""
        state = np.zeros(len(happened), dtype=np.intp)
        for needs, code in zip(self.needs, self.codes, strict=True):
            np.maximum(state, code * happened[:, needs].all(axis=1), out=state)
        return state


def wide(
    data: object,
    events: Mapping[Any, tuple[Any, Any]],
    initial: Any,
    combined: Mapping[Any, Any] | None,
    absorbing: Any,
    entry: Any,
    event_value: Any,
    options: Options,
) -> Cohort:
    """Read the events, and make a stay of each time between two changes of state."""
    if not isinstance(events, Mapping) or not events:
        raise DataError("`events` must be a dict, such as {'dead': ('time', 'status')}.")
    model = Model(list(events), initial, combined or {}, absorbing)
    keys = {"entry": entry}
    for label, pair in zip(model.events, events.values(), strict=True):
        if not isinstance(pair, tuple | list) or len(pair) != 2:
            raise DataError(f"The event {show(label)} needs a pair of columns: (time, status).")
        keys[f"time of {label}"], keys[f"status of {label}"] = pair
    names = [f"time of {label}" for label in model.events]
    # The time of an event that did not happen may be missing; its status tells.
    reader = Reader(data, keys, options, optional=dict.fromkeys(names, True))
    status = [read_indicator(reader[f"status of {label}"], event_value) for label in model.events]
    blank = np.column_stack([reader[name].missing for name in names])
    unknown = blank & np.column_stack(status)
    ends = model.ends or list(range(len(names)))
    unknown[:, ends] |= blank[:, ends].all(axis=1, keepdims=True)
    if unknown[reader.used].any():
        reader = Reader(data, keys, options, optional=dict(zip(names, ~unknown.T, strict=True)))
    _check_one_row_each(reader)

    rows = np.flatnonzero(reader.used)
    read = [time[rows] for time in reader.times(*names, *(["entry"] * ("entry" in reader)))]
    times, happened = np.column_stack(read[: len(names)]), np.column_stack(status)[rows]
    end = _end_of_follow_up(reader, model, names, rows, times, happened)
    begin = read[-1] if "entry" in reader else np.zeros(len(rows))
    episodes = _episodes(model, np.where(happened, times, np.inf), begin, end, rows)
    row_stop = np.full(len(reader.used), np.nan)
    row_stop[rows] = end
    cohort = read_cohort("multistate", model.states, reader, episodes, ["entry", *names], row_stop)
    ending = np.arange(len(model.states)) >= min(
        (model.codes[j] for j in model.ends), default=len(model.states)
    )
    return replace(cohort, absorbing=ending, final=ending)


def _check_one_row_each(reader: Reader) -> None:
    rows = np.flatnonzero(reader.used)
    if len(again := rows[np.bincount(reader.subject[rows])[reader.subject[rows]] > 1]):
        raise DataError(
            f"A wide table has one row per subject, but {reader['id'].name} repeats in "
            f"{reader.locate(again)}. Remove the repeats, or use History.from_transitions."
        )


def _end_of_follow_up(
    reader: Reader, model: Model, names: Sequence[str], rows: Indices, times: Floats, happened: Mask
) -> Floats:
    """Return the time of the absorbing event, or of censoring for it, and check the others."""
    ends = model.ends or list(range(len(names)))
    absorbed = np.where(happened, times, np.inf)[:, model.ends].min(axis=1, initial=np.inf)
    end: Floats = np.where(np.isfinite(absorbed), absorbed, np.fmax.reduce(times[:, ends], axis=1))
    state = model.state(happened)
    tied = (happened & (times == end[:, None]))[:, model.ends].sum(axis=1) > 1
    if (tied & np.isin(state, model.codes[: len(names)])).any():
        raise DataError(
            f"Two absorbing events happen at the same time in {reader.locate(rows[tied])}. "
            "Set the status of the one that should not count to 0 in these rows, or give the "
            "pair a state of its own in `combined`."
        )
    for j, name in enumerate(names):
        if j not in model.ends and (late := happened[:, j] & (times[:, j] > end)).any():
            reader[name].fail(
                rows[late],
                "has an event after the end of follow-up",
                f"Follow-up ends with {' or '.join(show(model.events[k]) for k in ends)}. If it "
                "should not, list the final event last or give `absorbing`; else correct the rows.",
            )
        # Once the event could no longer change the state, its follow-up may end.
        supposed = happened & (times <= times[:, [j]])
        before = model.state(supposed)
        supposed[:, j] = True
        early = ~happened[:, j] & (times[:, j] < end) & (model.state(supposed) != before)
        if early.any():
            warn(
                f"Follow-up in {reader[name].name} ends before the subject's does in "
                f"{reader.locate(rows[early])}. The event is taken not to have happened later; "
                "make these times missing to confirm that, or censor the other events too."
            )
    return end


def _episodes(model: Model, times: Floats, begin: Floats, end: Floats, rows: Indices) -> Episodes:
    """Return an episode per event that changes the state, and one for the time after them."""
    n, n_events = times.shape
    times = np.where(times > end[:, None], np.inf, times)
    rank = np.argsort(np.argsort(times, axis=1, kind="stable"), axis=1)
    stop = np.column_stack([np.sort(times, axis=1), end])
    states = np.zeros((n, n_events + 2), dtype=np.uint8)
    for step in range(n_events):
        states[:, step + 1] = model.state((rank <= step) & np.isfinite(times))
    states[:, -1] = states[:, -2]
    source, target = states[:, :-1], states[:, 1:]
    # What happened up to a late entry only decides the state at entry.
    keep = (source != target) & ((stop > begin[:, None]) | (begin == 0)[:, None])
    keep[:, -1] = ~(keep & (stop == end[:, None])).any(axis=1)
    subject = np.nonzero(keep)[0]
    follows = np.append(False, subject[1:] == subject[:-1])
    start = np.where(follows, np.roll(stop[keep], 1), begin[subject])
    return Episodes(rows[subject], subject, start, stop[keep], source[keep], target[keep])
