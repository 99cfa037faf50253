"""The layout with a row per subject, and a time, or a time and a status, per event."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pseudo._base.errors import DataError, check_option, counted, show
from pseudo._base.findings import warn
from pseudo._base.types import Floats, Indices, Mask
from pseudo._inputs.tables.codes import may_mean_censored, means_censored, read_indicator
from pseudo._inputs.tables.labels import Label, as_labels, canonical, check_state_count, find

from .building import read_cohort
from .cohort import Cohort
from .paths import Episodes
from .reader import Options, Reader

_LAST_SEEN = "last seen"  # what the reader calls the time of censoring


class _StateModel:
    """Which state a set of past events amounts to.

    A subject is in the state of the last-listed event that it has had, or of the `latest`. A
    combined state takes the place of its parts once all have happened.
    """

    def __init__(
        self, events: Sequence[Any], *, initial: Any, combined: Mapping[Any, Any], absorbing: Any
    ) -> None:
        self.events = [canonical(event) for event in events]
        parts_of_combined = [self._positions(parts) for parts in combined]
        self.absorbing = self._positions([self.events[-1]] if absorbing is None else absorbing)

        # Each event is a state, and so is each combination. `_needs` lists the events of each.
        labels = list(self.events)
        for parts, label in zip(parts_of_combined, combined.values(), strict=True):
            if len(parts) < 2:
                raise DataError(f"The combined state {show(label)} needs two or more events.")
            labels.append(canonical(label))
        self._needs = [[event] for event in range(len(self.events))] + parts_of_combined

        order = sorted(range(len(labels)), key=lambda state: self._rank(self._needs[state]))
        self.states: list[Label] = [canonical(initial), *(labels[state] for state in order)]
        if len(set(self.states)) < len(self.states):
            raise DataError(
                "The initial state, the events and the combined states need different names."
            )
        check_state_count(len(self.states), "`events`")
        self.codes = [self.states.index(label) for label in labels]

    def _positions(self, events: Any) -> list[int]:
        return [find(event, self.events, "event") for event in as_labels(events)]

    def _rank(self, events: Sequence[int]) -> tuple[bool, int, int]:
        """Put absorbing states last, and a combination just after the last of its events."""
        absorbs = any(event in self.absorbing for event in events)
        return absorbs, max(events), len(events)

    @property
    def closing(self) -> list[int]:
        """The events whose times tell when follow-up ends: the absorbing ones, or else all."""
        return self.absorbing or list(range(len(self.events)))

    @property
    def time_arguments(self) -> list[str]:
        """What the reader calls the time of each event."""
        return [f"time of {label}" for label in self.events]

    @property
    def status_arguments(self) -> list[str]:
        """What the reader calls the status of each event."""
        return [f"status of {label}" for label in self.events]

    def absorbing_states(self) -> Mask:
        """Tell for each state whether it ends follow-up."""
        first = min((self.codes[event] for event in self.absorbing), default=len(self.states))
        return np.arange(len(self.states)) >= first

    def state(self, happened: Mask, latest: Indices | None = None) -> Indices:
        """Return the state of each row of `happened`, which has a column per event."""
        state = np.zeros(len(happened), dtype=np.intp)
        for needs, code in zip(self._needs, self.codes, strict=True):
            holds = happened[:, needs].all(axis=1)
            if latest is not None:
                holds &= np.isin(latest, needs)
            np.maximum(state, code * holds, out=state)
        return state


@dataclass(frozen=True, kw_only=True)
class _FollowUp:
    """What the table says of each subject."""

    rows: Indices
    times: Floats  # [subject, event]: of the event, or else of its censoring, or NaN
    happened: Mask  # [subject, event]
    entry: Floats
    last_seen: Floats | None


def wide(
    data: object,
    events: Mapping[Any, Any],
    options: Options,
    *,
    keep: str,
    initial: Any,
    combined: Mapping[Any, Any] | None,
    absorbing: Any,
    entry: Any,
    event_value: Any,
) -> Cohort:
    """Read the events, and make a stay of each time between two changes of state."""
    if not isinstance(events, Mapping) or not events:
        raise DataError("`events` must be a dict, such as {'dead': ('time', 'status')}.")
    check_option("keep", keep, ("highest", "latest"))
    declared = () if absorbing is None else as_labels(absorbing)
    events, censoring = _without_censoring(events, declared)
    model = _StateModel(list(events), initial=initial, combined=combined or {}, absorbing=absorbing)
    last_seen, _ = _time_and_status("censored", censoring)
    keys = {"entry": entry, _LAST_SEEN: last_seen, **_event_keys(model, events)}
    _warn_if_censoring_absorbs(model, keys, declared)

    reader, happened = _read(data, keys, options, model, event_value)
    reader.check_one_row_each(
        "A wide table", "Remove the repeats, or use History.from_transitions."
    )
    follow_up = _read_follow_up(reader, model, happened)
    end = _end_of_follow_up(reader, model, follow_up)
    _refuse_tied_endings(reader, model, follow_up, end)
    for event in range(len(model.events)):
        if event not in model.absorbing:
            _refuse_late_event(reader, model, follow_up, end, event)
        _warn_if_censored_early(reader, model, follow_up, end, event, keep)

    counts = follow_up.happened & (follow_up.times <= end[:, None])
    follow_up = replace(follow_up, times=np.where(counts, follow_up.times, np.inf), happened=counts)
    if keep == "highest":
        _warn_if_hidden(reader, model, follow_up)
    row_stop = np.full(len(reader.used), np.nan)
    row_stop[follow_up.rows] = end
    is_absorbing = model.absorbing_states()
    cohort = read_cohort(
        reader,
        _episodes(model, follow_up, end, keep),
        kind="multistate",
        states=model.states,
        times=["entry", *model.time_arguments],
        row_stop=row_stop,
        absorbing=is_absorbing,
    )
    return replace(cohort, final=is_absorbing)


def _without_censoring(
    events: Mapping[Any, Any], absorbing: Sequence[Label]
) -> tuple[dict[Any, Any], Any]:
    """Return the true events, and the columns of the entry called "censored" if there is one."""
    censorings = [label for label in events if means_censored(label) and label not in absorbing]
    if len(censorings) > 1 or len(censorings) == len(events):
        raise DataError(
            "`events` needs an event, and at most one time of censoring. Of several, take each "
            "subject's earliest."
        )
    others = {label: columns for label, columns in events.items() if label not in censorings}
    return others, events[censorings[0]] if censorings else None


def _event_keys(model: _StateModel, events: Mapping[Any, Any]) -> dict[str, Any]:
    """Return each event's columns, by what the reader calls them."""
    keys = {}
    for event, columns in enumerate(events.values()):
        label = model.events[event]
        time, status = _time_and_status(label, columns)
        if time is None:
            raise DataError(f"The event {show(label)} needs a column of times.")
        keys[model.time_arguments[event]] = time
        keys[model.status_arguments[event]] = status
    return keys


def _time_and_status(label: Label, columns: Any) -> tuple[Any, Any]:
    """Return an event's time and status. It has no status if it is a column alone."""
    if not isinstance(columns, tuple | list):
        return columns, None
    # Two floats are the times of two subjects, and no pair of columns.
    if len(columns) == 2 and not all(isinstance(item, float | None) for item in columns):
        return columns[0], columns[1]
    if any(isinstance(item, str) for item in columns):
        raise DataError(
            f"The event {show(label)} needs a pair of columns, (time, status), or a time alone."
        )
    return columns, None


def _warn_if_censoring_absorbs(
    model: _StateModel, keys: Mapping[str, Any], declared: Sequence[Label]
) -> None:
    """Warn of a final event that is a time alone, and is called something like "lost"."""
    for event in model.absorbing:
        label = model.events[event]
        has_status = keys[model.status_arguments[event]] is not None
        if may_mean_censored(label) and not has_status and label not in declared:
            warn(
                f"{show(label)} is taken as an event that ends follow-up, like a death. If it is "
                "the time last seen, call it 'censored'; if not, name it in `absorbing`."
            )


def _read(
    data: object, keys: Mapping[str, Any], options: Options, model: _StateModel, event_value: Any
) -> tuple[Reader, Mask]:
    """Return the reader, and which events each row has had, by [row, event].

    The time of an event that did not happen may be missing. So the table is first read with all
    times optional, and read again if the statuses then show that some of them are needed.
    """
    times = model.time_arguments
    statuses = model.status_arguments
    has_last_seen = keys[_LAST_SEEN] is not None
    optional: dict[str, Mask | bool] = dict.fromkeys(times, True)
    if has_last_seen:
        optional[_LAST_SEEN] = True
    reader = Reader(data, keys, options, optional=optional)

    blank = np.column_stack([reader[time].missing for time in times])
    happened = ~blank
    for event, status in enumerate(statuses):
        if status in reader:
            if event_value is None:
                reader.refuse_censorings(status)
            happened[:, event] = read_indicator(reader[status], event_value)

    lacking = blank & happened  # the times that are needed, and are not there
    endless = blank[:, model.closing].all(axis=1) & reader.used
    if has_last_seen:
        endless &= reader[_LAST_SEEN].missing
        optional[_LAST_SEEN] = ~endless
    elif endless.any():
        if not any(statuses[event] in reader for event in model.closing):
            reader[times[model.closing[-1]]].fail(
                endless,
                "is missing, so that follow-up has no end,",
                "Give the time at which each subject was last seen in `events`, as in "
                "{'censored': 'last_seen'}, or give the final event as (time, status).",
            )
        lacking[:, model.closing] |= endless[:, None]

    if lacking[reader.used].any() or endless.any():
        optional.update(zip(times, ~lacking.T, strict=True))
        reader = Reader(reader.table, keys, options, optional=optional)
    return reader, happened


def _read_follow_up(reader: Reader, model: _StateModel, happened: Mask) -> _FollowUp:
    rows = np.flatnonzero(reader.used)
    arguments = model.time_arguments + [name for name in ("entry", _LAST_SEEN) if name in reader]
    signed = []  # what happened before an entry may have happened before time 0
    if "entry" in reader:
        signed = [x for event, x in enumerate(model.time_arguments) if event not in model.closing]
    columns = reader.times(*arguments, signed=signed)
    times = {name: time[rows] for name, time in zip(arguments, columns, strict=True)}
    return _FollowUp(
        rows=rows,
        times=np.column_stack([times[name] for name in model.time_arguments]),
        happened=happened[rows],
        entry=times.get("entry", np.zeros(len(rows))),
        last_seen=times.get(_LAST_SEEN),
    )


def _end_of_follow_up(reader: Reader, model: _StateModel, follow_up: _FollowUp) -> Floats:
    """Return the time of the absorbing event, or else of censoring for it."""
    event_times = np.where(follow_up.happened, follow_up.times, np.inf)
    absorbed_at = event_times[:, model.absorbing].min(axis=1, initial=np.inf)
    is_absorbed = np.isfinite(absorbed_at)
    censored_at = np.fmax.reduce(follow_up.times[:, model.closing], axis=1)
    if follow_up.last_seen is not None:
        censored_at = np.fmax(censored_at, follow_up.last_seen)
        beyond = is_absorbed & (absorbed_at > follow_up.last_seen)
        if beyond.any():
            warn(
                f"The final event comes after {reader[_LAST_SEEN].name} in "
                f"{reader.locate(follow_up.rows[beyond])}, and is counted. That follows only these "
                "subjects for longer: if their follow-up had ended, remove the event."
            )
    end: Floats = np.where(is_absorbed, absorbed_at, censored_at)
    return end


def _refuse_tied_endings(
    reader: Reader, model: _StateModel, follow_up: _FollowUp, end: Floats
) -> None:
    """Refuse two absorbing events at one time, unless they make a combined state."""
    at_end = follow_up.happened & (follow_up.times == end[:, None])
    tied = at_end[:, model.absorbing].sum(axis=1) > 1
    uncombined = np.isin(model.state(follow_up.happened), model.codes[: len(model.events)])
    if (tied & uncombined).any():
        rows = follow_up.rows[tied]
        raise DataError(
            f"Two absorbing events happen at the same time in {reader.locate(rows)}. "
            "Set the status of the one that should not count to 0 in these rows, or give the "
            "pair a state of its own in `combined`."
        )


def _refuse_late_event(
    reader: Reader, model: _StateModel, follow_up: _FollowUp, end: Floats, event: int
) -> None:
    late = follow_up.happened[:, event] & (follow_up.times[:, event] > end)
    if late.any():
        endings = " or ".join(show(model.events[closing]) for closing in model.closing)
        reader[model.time_arguments[event]].fail(
            follow_up.rows[late],
            "has an event after the end of follow-up",
            f"Follow-up ends with {endings}, or with censoring. If it should not, list the final "
            "event last or give `absorbing`; else correct the rows.",
        )


def _warn_if_censored_early(
    reader: Reader, model: _StateModel, follow_up: _FollowUp, end: Floats, event: int, keep: str
) -> None:
    """Warn if the follow-up of one event ends before the subject's, while it still matters."""
    times = follow_up.times
    early = ~follow_up.happened[:, event] & (times[:, event] < end)
    if keep == "highest":  # once the event could no longer change the state, its follow-up may end
        so_far = follow_up.happened & (times <= times[:, [event]])
        state_without = model.state(so_far)
        so_far[:, event] = True
        early &= model.state(so_far) != state_without
    if early.any():
        warn(
            f"Follow-up in {reader[model.time_arguments[event]].name} ends before the subject's "
            f"does in {reader.locate(follow_up.rows[early])}. The event is taken not to have "
            "happened later; make these times missing to confirm that, or censor the other events "
            "too."
        )


def _warn_if_hidden(reader: Reader, model: _StateModel, follow_up: _FollowUp) -> None:
    """Warn of an event that changes no state, because one listed after it came earlier.

    The times of events that did not happen must be infinite.
    """
    for event, label in enumerate(model.events):
        if event in model.absorbing:
            continue
        subjects = np.flatnonzero(follow_up.happened[:, event])
        so_far = follow_up.times[subjects] < follow_up.times[subjects, event, None]
        state_before = model.state(so_far)
        so_far[:, event] = True
        hidden = model.state(so_far) == state_before
        if hidden.any():
            hiding_state = model.states[state_before[hidden][0]]
            names = reader.name_subjects(follow_up.rows[subjects[hidden]])
            warn(
                f"{show(label)} comes after {show(hiding_state)} for "
                f"{counted(hidden.sum(), 'subject')} ({names}), and is hidden by keep='highest'. "
                "Pass keep='latest' to let it change the state, or give the pair a state in "
                "`combined`."
            )


def _episodes(model: _StateModel, follow_up: _FollowUp, end: Floats, keep: str) -> Episodes:
    """Return an episode per event that changes the state, and one for the time after them.

    The times of events that did not happen must be infinite.
    """
    times = follow_up.times
    entry = follow_up.entry
    n_subjects, n_events = times.shape
    # Step k of a subject is its k-th event in time. At one instant, absorbing events come last.
    absorbing_last = np.argsort(np.isin(np.arange(n_events), model.absorbing), kind="stable")
    event_at_step = absorbing_last[np.argsort(times[:, absorbing_last], axis=1, kind="stable")]
    step_of_event = np.argsort(event_at_step, axis=1)
    stop = np.column_stack([np.sort(times, axis=1), end])  # [subject, step]; the last has no event

    # The state before each step, and after the last.
    states = np.zeros((n_subjects, n_events + 2), dtype=np.uint8)
    for step in range(n_events):
        latest = event_at_step[:, step] if keep == "latest" else None
        state = model.state((step_of_event <= step) & follow_up.happened, latest)
        states[:, step + 1] = np.where(np.isfinite(stop[:, step]), state, states[:, step])
    states[:, -1] = states[:, -2]
    source = states[:, :-1]
    target = states[:, 1:]

    # What happened up to a late entry only decides the state at entry.
    is_stay = (source != target) & ((stop > entry[:, None]) | ((entry == 0)[:, None] & (stop == 0)))
    is_stay[:, -1] = ~(is_stay & (stop == end[:, None])).any(axis=1)
    subject, _ = np.nonzero(is_stay)
    follows = np.append(False, subject[1:] == subject[:-1])
    return Episodes(
        row=follow_up.rows[subject],
        subject=subject,
        start=np.where(follows, np.roll(stop[is_stay], 1), entry[subject]),
        stop=stop[is_stay],
        source=source[is_stay],
        target=target[is_stay],
    )
