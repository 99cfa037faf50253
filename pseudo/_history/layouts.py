"""The layouts with a row per stay: transitions, survival, competing risks, recurrences, msdata."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._arrays import Array
from .._errors import DataError, listing, show, warn
from .._tables.columns import is_number
from .._tables.labels import (
    Label,
    as_labels,
    check_absent,
    check_state_count,
    read_indicator,
    read_states,
)
from .cohort import Cohort, absent, read_cohort
from .paths import Episodes
from .reader import Options, Reader

_SOME_ARE_CENSORED = 20  # among so many rows, if the codes were read rightly


def transitions(data: object, keys: Mapping[str, Any], options: Options) -> Cohort:
    """Read `start`, `stop`, `from_state` and `to_state`."""
    reader = _reader(data, keys, options, "start", "stop")
    (source, target), states = read_states([reader["from_state"], reader["to_state"]])
    episodes = _episodes(reader, "start", "stop", source, target)
    return read_cohort("multistate", states, reader, episodes, ("start", "stop"))


def survival(data: object, keys: Mapping[str, Any], options: Options, event_value: Any) -> Cohort:
    """Read `entry`, `time` and `event`. The states are 0 and 1."""
    reader = _reader(data, keys, options, "entry", "time")
    event = read_indicator(reader["event"], event_value)
    episodes = _episodes(reader, "entry", "time", np.zeros_like(event), event)
    return read_cohort("survival", [0, 1], reader, episodes, ("entry", "time"))


def competing_risks(
    data: object, keys: Mapping[str, Any], options: Options, censored: Any
) -> Cohort:
    """Read `entry`, `time` and `event`, which holds a cause or the code `censored`."""
    reader = _reader(data, keys, options, "entry", "time")
    (codes,), labels = read_states([reader["event"]])
    censorings = as_labels(censored)
    if not censorings:
        raise DataError("`censored` must give the code of a censoring, even if nobody has it.")
    if not set(censorings) & set(labels):
        _check_uncensored(reader, censorings[0], labels)
    causes = [label for label in labels if label not in censorings]
    states = [censorings[0] if is_number(censorings[0]) else "event-free", *causes]
    check_state_count(len(states), reader["event"].name)
    if states[0] in causes:
        raise DataError(
            f"'event-free' in {reader['event'].name} is no cause. Add it to `censored`."
        )
    target = np.array([*(0 if x in censorings else states.index(x) for x in labels), 0])[codes]
    episodes = _episodes(reader, "entry", "time", np.zeros(len(codes), np.uint8), target)
    return read_cohort("competing risks", states, reader, episodes, ("entry", "time"))


def _check_uncensored(reader: Reader, code: Label, labels: Sequence[Label]) -> None:
    if code != 0:
        check_absent(code, labels, "censored", reader["event"])
    elif not all(map(is_number, labels)):
        raise DataError(
            f"The codes in {reader['event'].name} are {listing(labels, 8)}. Say which of them "
            f"is a censoring, as in censored={show(labels[0])}."
        )
    elif reader.used.sum() >= _SOME_ARE_CENSORED:
        warn(
            f"Nobody is censored: the codes in {reader['event'].name} are {listing(labels, 8)}, "
            f"all taken as causes. If one is a censoring, say so, as in censored={labels[0]}."
        )


def two_indicators(
    data: object, keys: Mapping[str, Any], options: Options, event_value: Any
) -> Cohort:
    """Read `entry`, `time` and the indicators `event` and `competing`, as causes 1 and 2."""
    reader = _reader(data, keys, options, "entry", "time")
    event = read_indicator(reader["event"], event_value)
    competing = read_indicator(reader["competing"], advice="Give a condition, such as cause == 2.")
    if (event & competing).any():
        reader["competing"].fail(
            event & competing, f"and {reader['event'].name} are both 1", "Only one can come first."
        )
    episodes = _episodes(reader, "entry", "time", np.zeros_like(event), event + 2 * competing)
    return read_cohort("competing risks", [0, 1, 2], reader, episodes, ("entry", "time"))


def recurrent(data: object, keys: Mapping[str, Any], options: Options, event_value: Any) -> Cohort:
    """Read `start`, `stop` and the indicators `event` and `terminal`."""
    reader = _reader(data, keys, options, "start", "stop")
    advice = "Give a condition, such as data.status == 2."
    event = read_indicator(reader["event"], event_value, f"{advice} Or pass `event_value`.")
    alive = np.zeros_like(event)
    dead = read_indicator(reader["terminal"], advice=advice) if "terminal" in reader else alive
    episodes = _episodes(reader, "start", "stop", alive, dead)
    episodes.repeats = event.astype(np.intc)
    states = [0, 1] if "terminal" in reader else [0]
    cohort = read_cohort("recurrent events", states, reader, episodes, ("start", "stop"))
    if "start" not in reader:
        _warn_if_gap_times(cohort, reader["stop"].name)
    return cohort


def _warn_if_gap_times(cohort: Cohort, column: str) -> None:
    """Warn if the rows without an event come last in the table, but not last in time."""
    stays, rows = cohort.stays, cohort.stay_row
    quiet, subject = ~stays.eventful(), stays.subjects()
    early = quiet & (np.arange(len(stays)) < stays.last[subject])
    if early.any() and (rows == np.maximum.reduceat(rows, stays.first)[subject])[quiet].all():
        warn(
            f"By {column}, events follow the last row of {cohort.name_subjects(subject[early])}, "
            "which has none. Times must count from time 0. If they count from the previous "
            "event, add them up: data.groupby(id)[stop].cumsum()."
        )


def msdata(data: object, keys: Mapping[str, Any], options: Options) -> Cohort:
    """Read a row per possible transition, of which at most one in a stay has `status` 1."""
    reader = Reader(data, keys, options, whole_subjects=True)
    (source, target), states = read_states([reader["from_state"], reader["to_state"]])
    made = read_indicator(reader["status"], advice="It tells whether the transition was made.")
    rows = _episodes(reader, "start", "stop", source, np.where(made, target, source))
    stop, rows = rows.stop, rows.take(reader.used)
    assert rows.start is not None
    # The row with the transition comes first among those of its stay, and stands for them.
    rows = rows.take(
        np.lexsort((~made[rows.row], rows.source, rows.start, rows.stop, rows.subject))
    )
    assert rows.start is not None
    parts = (rows.subject, rows.start, rows.stop, rows.source)
    again = np.append(False, np.logical_and.reduce([part[1:] == part[:-1] for part in parts]))
    if (twice := again & made[rows.row]).any():
        reader["status"].fail(
            rows.row[twice], "is 1 for a second transition of a stay", "Only one can be made."
        )
    cohort = read_cohort("multistate", states, reader, rows.take(~again), ("start", "stop"), stop)
    # The layout says which states can be left, whether or not anybody left them.
    final = absent(source[reader.used], len(states))
    return replace(cohort, absorbing=final, final=final)


def _reader(
    data: object, keys: Mapping[str, Any], options: Options, start: str, stop: str
) -> Reader:
    for argument, key in keys.items():
        if key is None and argument not in (start, "terminal"):
            raise DataError(f"`{argument}` is None. Give a column's name or an array.")
    return Reader(data, keys, options, timed=[stop] if keys[start] is None else [])


def _episodes(reader: Reader, start: str, stop: str, source: Array, target: Array) -> Episodes:
    times = reader.times(*([start, stop] if start in reader else [stop]))
    return Episodes(
        np.arange(len(source)),
        reader.subject,
        times[0] if start in reader else None,
        times[-1],
        source.astype(np.uint8),
        target.astype(np.uint8),
    )
