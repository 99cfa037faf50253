"""The layout with a row per subject, and a time, or a time and a status, per event."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._arrays import Floats, Indices, Mask
from .._errors import DataError, check_option, counted, show, warn
from .._tables.codes import may_mean_censored, means_censored, read_indicator
from .._tables.labels import Label, as_labels, canonical, check_state_count, find
from .cohort import Cohort, read_cohort
from .paths import Episodes
from .reader import Options, Reader


class Model:
    """Which state a set of past events amounts to.

    A subject is in the state of the last-listed event that it has had, or of the `latest`. A
    combined state takes the place of its parts once all have happened.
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

    def state(self, happened: Mask, latest: Indices | None = None) -> Indices:
        """Return the state of each row of `happened`, which has a column per event."""
        state = np.zeros(len(happened), dtype=np.intp)
        for needs, code in zip(self.needs, self.codes, strict=True):
            holds = happened[:, needs].all(axis=1)
            if latest is not None:
                holds &= np.isin(latest, needs)
            np.maximum(state, code * holds, out=state)
        return state


def wide(
    data: object,
    events: Mapping[Any, Any],
    keep: str,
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
    check_option("keep", keep, ("highest", "latest"))
    named = () if absorbing is None else as_labels(absorbing)
    endings = [label for label in events if means_censored(label) and label not in named]
    if len(endings) > 1 or len(endings) == len(events):
        raise DataError(
            "`events` needs an event, and at most one time of censoring. Of several, take each "
            "subject's earliest."
        )
    last_seen = events[endings[0]] if endings else None
    events = {label: x for label, x in events.items() if label not in endings}
    model = Model(list(events), initial, combined or {}, absorbing)
    names = [f"time of {label}" for label in model.events]
    keys = {"entry": entry, "last seen": _columns("censored", last_seen)[0]}
    for label, given in zip(model.events, events.values(), strict=True):
        keys[f"time of {label}"], keys[f"status of {label}"] = _columns(label, given)
        if keys[f"time of {label}"] is None:
            raise DataError(f"The event {show(label)} needs a column of times.")
    for label in (model.events[j] for j in model.ends):
        if may_mean_censored(label) and keys[f"status of {label}"] is None and label not in named:
            warn(
                f"{show(label)} is taken as an event that ends follow-up, like a death. If it is "
                "the time last seen, call it 'censored'; if not, name it in `absorbing`."
            )
    reader, happened = _read(data, keys, options, model, event_value)
    reader.check_one_row_each(
        "A wide table", "Remove the repeats, or use History.from_transitions."
    )

    rows = np.flatnonzero(reader.used)
    given = [*names, *(name for name in ("entry", "last seen") if name in reader)]
    read = {name: time[rows] for name, time in zip(given, reader.times(*given), strict=True)}
    times, happened = np.column_stack([read[name] for name in names]), happened[rows]
    end = _end_of_follow_up(reader, model, names, rows, times, happened, read, keep)
    begin = read.get("entry", np.zeros(len(rows)))
    times = np.where(happened & (times <= end[:, None]), times, np.inf)
    if keep == "highest":
        _warn_if_hidden(reader, model, times, rows)
    episodes = _episodes(model, times, begin, end, rows, keep)
    row_stop = np.full(len(reader.used), np.nan)
    row_stop[rows] = end
    first = min((model.codes[j] for j in model.ends), default=len(model.states))
    ending = np.arange(len(model.states)) >= first
    cohort = read_cohort(
        "multistate", model.states, reader, episodes, ["entry", *names], row_stop, ending
    )
    return replace(cohort, final=ending)


def _columns(label: Label, given: Any) -> tuple[Any, Any]:
    """Return an event's time and status. It has no status if it is a column alone."""
    if not isinstance(given, tuple | list):
        return given, None
    if len(given) == 2 and not all(isinstance(x, float) or x is None for x in given):
        return given[0], given[1]
    if any(isinstance(x, str) for x in given):
        raise DataError(
            f"The event {show(label)} needs a pair of columns, (time, status), or a time alone."
        )
    return given, None


def _read(
    data: object, keys: Mapping[str, Any], options: Options, model: Model, event_value: Any
) -> tuple[Reader, Mask]:
    """Return the reader, and which events each row has had."""
    names = [f"time of {label}" for label in model.events]
    last = dict.fromkeys(["last seen"] * (keys["last seen"] is not None), True)
    # The time of an event that did not happen may be missing; its status tells.
    reader = Reader(data, keys, options, optional=dict.fromkeys(names, True) | last)
    blank = np.column_stack([reader[name].missing for name in names])
    happened, ends = ~blank, model.ends or list(range(len(names)))
    for j, label in enumerate(model.events):
        if f"status of {label}" in reader:
            if event_value is None:
                reader.refuse_censorings(f"status of {label}")
            happened[:, j] = read_indicator(reader[f"status of {label}"], event_value)
    endless = blank[:, ends].all(axis=1) & reader.used
    if last:
        endless &= reader["last seen"].missing
    elif endless.any() and all(f"status of {model.events[j]}" not in reader for j in ends):
        reader[names[ends[-1]]].fail(
            endless,
            "is missing, so that follow-up has no end,",
            "Give the time at which each subject was last seen in `events`, as in "
            "{'censored': 'last_seen'}, or give the final event as (time, status).",
        )
    unknown = blank & happened
    unknown[:, ends] |= (endless & (not last))[:, None]
    if unknown[reader.used].any() or endless.any():
        optional = dict(zip(names, ~unknown.T, strict=True))
        reader = Reader(
            reader.table, keys, options, optional=optional | dict.fromkeys(last, ~endless)
        )
    return reader, happened


def _end_of_follow_up(
    reader: Reader,
    model: Model,
    names: Sequence[str],
    rows: Indices,
    times: Floats,
    happened: Mask,
    read: Mapping[str, Floats],
    keep: str,
) -> Floats:
    """Return the time of the absorbing event, or of censoring for it, and check the others."""
    ends = model.ends or list(range(len(names)))
    absorbed = np.where(happened, times, np.inf)[:, model.ends].min(axis=1, initial=np.inf)
    seen = np.fmax(np.fmax.reduce(times[:, ends], axis=1), read.get("last seen", np.nan))
    end: Floats = np.where(np.isfinite(absorbed), absorbed, seen)
    if (beyond := np.isfinite(absorbed) & (absorbed > read.get("last seen", np.inf))).any():
        warn(
            f"The final event comes after {reader['last seen'].name} in "
            f"{reader.locate(rows[beyond])}, and is counted. That follows only these subjects for "
            "longer: if their follow-up had ended, remove the event."
        )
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
                f"Follow-up ends with {' or '.join(show(model.events[k]) for k in ends)}, or with "
                "censoring. If it should not, list the final event last or give `absorbing`; "
                "else correct the rows.",
            )
        # Once the event could no longer change the state, its follow-up may end.
        supposed = happened & (times <= times[:, [j]])
        before = model.state(supposed)
        supposed[:, j] = True
        early = ~happened[:, j] & (times[:, j] < end)
        early &= (model.state(supposed) != before) | (keep == "latest")
        if early.any():
            warn(
                f"Follow-up in {reader[name].name} ends before the subject's does in "
                f"{reader.locate(rows[early])}. The event is taken not to have happened later; "
                "make these times missing to confirm that, or censor the other events too."
            )
    return end


def _warn_if_hidden(reader: Reader, model: Model, times: Floats, rows: Indices) -> None:
    """Warn of an event that changes no state, because one listed after it came earlier."""
    for j in (j for j in range(len(model.events)) if j not in model.ends):
        had = np.flatnonzero(np.isfinite(times[:, j]))
        earlier = times[had] < times[had, j, None]
        before = model.state(earlier)
        earlier[:, j] = True
        if (hidden := model.state(earlier) == before).any():
            warn(
                f"{show(model.events[j])} comes after {show(model.states[before[hidden][0]])} for "
                f"{counted(hidden.sum(), 'subject')} ({reader.name_subjects(rows[had[hidden]])}), "
                "and is hidden by keep='highest'. Pass keep='latest' to let it change the state, "
                "or give the pair a state in `combined`."
            )


def _episodes(
    model: Model, times: Floats, begin: Floats, end: Floats, rows: Indices, rule: str
) -> Episodes:
    """Return an episode per event that changes the state, and one for the time after them."""
    n, n_events = times.shape
    listed = np.argsort(np.isin(np.arange(n_events), model.ends), kind="stable")
    order = listed[np.argsort(times[:, listed], axis=1, kind="stable")]
    rank, stop = np.argsort(order, axis=1), np.column_stack([np.sort(times, axis=1), end])
    states = np.zeros((n, n_events + 2), dtype=np.uint8)
    for step in range(n_events):
        latest = order[:, step] if rule == "latest" else None
        state = model.state((rank <= step) & np.isfinite(times), latest)
        states[:, step + 1] = np.where(np.isfinite(stop[:, step]), state, states[:, step])
    states[:, -1] = states[:, -2]
    source, target = states[:, :-1], states[:, 1:]
    # What happened up to a late entry only decides the state at entry.
    keep = (source != target) & ((stop > begin[:, None]) | (begin == 0)[:, None])
    keep[:, -1] = ~(keep & (stop == end[:, None])).any(axis=1)
    subject = np.nonzero(keep)[0]
    follows = np.append(False, subject[1:] == subject[:-1])
    start = np.where(follows, np.roll(stop[keep], 1), begin[subject])
    return Episodes(rows[subject], subject, start, stop[keep], source[keep], target[keep])
