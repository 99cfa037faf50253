"""The layouts with one initial state: survival, ADaM, competing risks and recurrent events."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from pseudo._base.errors import DataError, listing, show
from pseudo._base.findings import warn
from pseudo._base.types import Mask
from pseudo._inputs.tables.codes import (
    SOME_ARE_CENSORED,
    censoring_codes,
    listed,
    may_mean_censored,
    means_censored,
    read_indicator,
)
from pseudo._inputs.tables.columns import Column, is_number, lookup, read_column
from pseudo._inputs.tables.frames import Table
from pseudo._inputs.tables.labels import (
    Label,
    check_state_count,
    find,
    match,
    read_labels,
    read_states,
)
from pseudo._inputs.tables.times import DAYS, unit_length

from .building import read_cohort
from .cohort import Cohort
from .paths import Episodes
from .reader import Options, Reader, require

_OF_RECURRENCES = (
    "If they are codes, give that of a recurrence as `event_value`, and that of a death as in "
    "terminal=data['status'] == 2. If they count events, repeat the row for each event."
)


def survival(data: object, keys: Mapping[str, Any], options: Options, event_value: Any) -> Cohort:
    """Read `entry`, `time` and `event`. The states are 0 and 1."""
    reader = _reader(data, keys, options, start="entry", stop="time")
    event = _read_event(reader, event_value)
    episodes = Episodes.of(
        reader, start="entry", stop="time", source=np.zeros_like(event), target=event
    )
    return read_cohort(reader, episodes, kind="survival", states=[0, 1], times=("entry", "time"))


def competing_risks(
    data: object, keys: Mapping[str, Any], options: Options, censored: Any
) -> Cohort:
    """Read `entry`, `time` and `event`, which holds a cause or the code `censored`."""
    censorings, blank_is_censored = censoring_codes(censored)
    if not (censorings or blank_is_censored):
        raise DataError("`censored` must give the code of a censoring, even if nobody has it.")
    reader = _reader(
        data, keys, options, start="entry", stop="time", optional={"event": blank_is_censored}
    )
    is_default = censorings == (0,)
    if is_default:
        reader.refuse_censorings("event")

    column = reader["event"]
    (codes,), labels = read_states([column])
    is_censoring = np.array([means_censored(label) for label in labels], dtype=bool)
    if not is_default or match(0, labels) is not None:
        is_censoring |= listed(censorings, labels, "censored", column)
    elif _censoring_is_plain(labels, is_censoring, blank_is_censored):
        censorings = ()
    else:
        _check_uncensored(reader, labels)

    causes = list(compress(labels, ~is_censoring))
    initial = censorings[0] if censorings and is_number(censorings[0]) else "event-free"
    states = [initial, *causes]
    check_state_count(len(states), column.name)
    if initial in causes:
        raise DataError(f"'event-free' in {column.name} is no cause. Add it to `censored`.")

    state_of_label = np.where(is_censoring, 0, np.cumsum(~is_censoring))
    episodes = Episodes.of(
        reader,
        start="entry",
        stop="time",
        source=np.zeros(len(codes), np.uint8),
        target=lookup(state_of_label, codes, missing=0),
    )
    return read_cohort(
        reader, episodes, kind="competing risks", states=states, times=("entry", "time")
    )


def _censoring_is_plain(
    labels: Sequence[Label], is_censoring: Mask, blank_is_censored: bool
) -> bool:
    """Tell whether a known word or a blank marks the censorings, and no other label may."""
    if not (is_censoring.any() or blank_is_censored):
        return False
    return not any(may_mean_censored(label) for label in compress(labels, ~is_censoring))


def _check_uncensored(reader: Reader, labels: Sequence[Label]) -> None:
    """Refuse, or warn of, codes among which none is known to be a censoring."""
    if not all(map(is_number, labels)):
        raise DataError(
            f"The codes in {reader['event'].name} are {listing(labels, 8)}. Say which of them "
            f"is a censoring, as in censored={show(labels[0])}."
        )
    if reader.used.sum() >= SOME_ARE_CENSORED:
        warn(
            f"Nobody is censored: the codes in {reader['event'].name} are {listing(labels, 8)}, "
            f"all taken as causes. If one is a censoring, say so, as in censored={labels[0]}."
        )


def adam(data: object, parameter: Any, options: Options) -> Cohort:
    """Read one parameter of a CDISC time-to-event table."""
    table = Table(data)
    names = {str(name).strip().upper(): name for name in table.columns}
    if len(table) and (parameter is not None or "PARAMCD" in names):
        column = read_column(table, names.get("PARAMCD", "PARAMCD"), "parameter")
        options = _of_one_parameter(options, column, parameter)

    recorded_unit = None
    if "AVALU" in names:
        recorded_unit = _unit_of(read_column(table, names["AVALU"], "AVALU"), options.where)
    wanted_unit = options.time_unit
    if isinstance(wanted_unit, str) and recorded_unit in DAYS:
        options = replace(options, time_unit=unit_length(wanted_unit) / unit_length(recorded_unit))
    if options.id is None:
        options = replace(options, id=names.get("USUBJID", "USUBJID"))

    keys = {"time": names.get("AVAL", "AVAL"), "event": names.get("CNSR", "CNSR")}
    reader = Reader(table, keys, options)
    reader.check_one_row_each("A parameter of an ADaM table", "Keep one analysis record for each.")
    event = _read_cnsr(reader["event"])
    episodes = Episodes.of(
        reader, start="entry", stop="time", source=np.zeros_like(event), target=event
    )
    cohort = read_cohort(reader, episodes, kind="survival", states=[0, 1], times=["time"])

    # Times that were divided by a number are in a unit without a name.
    if recorded_unit is None or not isinstance(wanted_unit, str | None):
        return cohort
    return replace(cohort, clock=replace(cohort.clock, named_unit=wanted_unit or recorded_unit))


def _of_one_parameter(options: Options, column: Column, parameter: Any) -> Options:
    """Return options that keep the rows of `parameter`, which may be None if there is only one."""
    (codes,), labels = read_labels([column])
    if parameter is not None:
        return replace(options, where=codes == find(parameter, labels, "parameter"))
    if len(labels) > 1:
        raise DataError(
            f"The table has the parameters {listing(labels, 12)}. Choose one, as in "
            f"parameter={show(labels[0])}."
        )
    return options


def _read_cnsr(column: Column) -> Mask:
    """Return where CNSR is 0, the event. Positive whole numbers are reasons for censoring."""
    reason = column.floats()
    wrong = (reason < 0) | (reason % 1 > 0)
    if wrong.any():
        column.fail(wrong, "is neither 0 nor a positive whole number", "Correct it.")
    event: Mask = reason == 0
    return event


def _unit_of(column: Column, where: Any) -> str | None:
    """Return the one unit that AVALU gives, such as "days"."""
    if where is not None:
        column = column.without(~where)
    _, spellings = column.coded()
    units = sorted({str(unit).lower().removesuffix("s") + "s" for unit in spellings})
    if len(units) > 1:
        raise DataError(f"AVAL is in several units, {listing(units)}. Convert it to one.")
    return units[0] if units else None


def two_indicators(
    data: object, keys: Mapping[str, Any], options: Options, event_value: Any
) -> Cohort:
    """Read `entry`, `time` and the indicators `event` and `competing`, as causes 1 and 2."""
    reader = _reader(data, keys, options, start="entry", stop="time")
    event = _read_event(reader, event_value)
    competing = read_indicator(reader["competing"], advice="Give a condition, such as cause == 2.")
    both = event & competing
    if both.any():
        problem = f"and {reader['event'].name} are both 1"
        reader["competing"].fail(both, problem, "Only one can come first.")
    cause = event + 2 * competing
    episodes = Episodes.of(
        reader, start="entry", stop="time", source=np.zeros_like(event), target=cause
    )
    return read_cohort(
        reader, episodes, kind="competing risks", states=[0, 1, 2], times=("entry", "time")
    )


def recurrent(data: object, keys: Mapping[str, Any], options: Options, event_value: Any) -> Cohort:
    """Read `start`, `stop` and the indicators `event` and `terminal`."""
    reader = _reader(data, keys, options, start="start", stop="stop")
    advice = "Give a condition, such as data.status == 2."
    event = _read_event(reader, event_value, advice=_OF_RECURRENCES)
    source = np.zeros_like(event)
    if "terminal" in reader:
        states = [0, 1]
        target = read_indicator(reader["terminal"], advice=advice)
    else:
        reader.warn_of_unused_deaths("Pass terminal={!r}, or drop the column if that is meant.")
        states = [0]
        target = source
    episodes = Episodes.of(reader, start="start", stop="stop", source=source, target=target)
    episodes.repeats = event.astype(np.intc)
    cohort = read_cohort(
        reader, episodes, kind="recurrent events", states=states, times=("start", "stop")
    )
    if "start" not in reader:
        _warn_if_gap_times(cohort, reader["stop"].name)
    return cohort


def _warn_if_gap_times(cohort: Cohort, column: str) -> None:
    """Warn if the rows without an event come last in the table, but not last in time."""
    stays = cohort.stays
    subject = stays.subjects()
    eventless = ~stays.eventful()
    early = eventless & (np.arange(len(stays)) < stays.last[subject])
    if not early.any():
        return
    last_row = np.maximum.reduceat(cohort.stay_row, stays.first)  # [subject]
    last_in_table = cohort.stay_row == last_row[subject]
    if last_in_table[eventless].all():
        warn(
            f"By {column}, events follow the last row of {cohort.name_subjects(subject[early])}, "
            "which has none. Times must count from time 0. If they count from the previous "
            "event, add them up: data.groupby(id)[stop].cumsum()."
        )


def _read_event(reader: Reader, event_value: Any, advice: str | None = None) -> Mask:
    if event_value is None:
        reader.refuse_censorings("event")
    return read_indicator(reader["event"], event_value, advice)


def _reader(
    data: object,
    keys: Mapping[str, Any],
    options: Options,
    *,
    start: str,
    stop: str,
    optional: Mapping[str, bool] | None = None,
) -> Reader:
    """Return the reader of a layout whose times are the arguments `start` and `stop`."""
    require(keys, but=(start, "terminal"))
    timed = [stop] if keys[start] is None else []
    return Reader(data, keys, options, optional=optional, timed=timed)
