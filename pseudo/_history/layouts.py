"""The layouts with one initial state: survival, ADaM, competing risks and recurrent events."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from .._errors import DataError, listing, show, warn
from .._tables.codes import (
    SOME_ARE_CENSORED,
    censoring_codes,
    listed,
    may_mean_censored,
    means_censored,
    read_indicator,
)
from .._tables.columns import Column, is_number, read_column
from .._tables.frames import Table
from .._tables.labels import Label, check_state_count, find, match, read_labels, read_states
from .._tables.times import DAYS, unit_length
from .cohort import Cohort, read_cohort
from .paths import Episodes
from .reader import Options, Reader, require


def survival(data: object, keys: Mapping[str, Any], options: Options, event_value: Any) -> Cohort:
    """Read `entry`, `time` and `event`. The states are 0 and 1."""
    reader = _reader(data, keys, options, "entry", "time")
    if event_value is None:
        reader.refuse_censorings("event")
    event = read_indicator(reader["event"], event_value)
    episodes = Episodes.of(reader, "entry", "time", np.zeros_like(event), event)
    return read_cohort("survival", [0, 1], reader, episodes, ("entry", "time"))


def competing_risks(
    data: object, keys: Mapping[str, Any], options: Options, censored: Any
) -> Cohort:
    """Read `entry`, `time` and `event`, which holds a cause or the code `censored`."""
    censorings, blank = censoring_codes(censored)
    if not (censorings or blank):
        raise DataError("`censored` must give the code of a censoring, even if nobody has it.")
    reader = _reader(data, keys, options, "entry", "time", {"event": blank})
    if censorings == (0,):
        reader.refuse_censorings("event")
    (codes,), labels = read_states([reader["event"]])
    quiet = np.array([*map(means_censored, labels)], dtype=bool)
    if censorings == (0,) and match(0, labels) is None:  # the default, and it does not fit
        doubtful = any(
            may_mean_censored(x) for x, known in zip(labels, quiet, strict=True) if not known
        )
        if (quiet.any() or blank) and not doubtful:
            censorings = ()
        else:
            _check_uncensored(reader, labels)
    else:
        quiet |= listed(censorings, labels, "censored", reader["event"])
    causes = [label for label, is_quiet in zip(labels, quiet, strict=True) if not is_quiet]
    states = [censorings[0] if censorings and is_number(censorings[0]) else "event-free", *causes]
    check_state_count(len(states), reader["event"].name)
    if states[0] in causes:
        raise DataError(
            f"'event-free' in {reader['event'].name} is no cause. Add it to `censored`."
        )
    target = np.append(np.cumsum(~quiet) * ~quiet, 0)[codes]
    episodes = Episodes.of(reader, "entry", "time", np.zeros(len(codes), np.uint8), target)
    return read_cohort("competing risks", states, reader, episodes, ("entry", "time"))


def _check_uncensored(reader: Reader, labels: Sequence[Label]) -> None:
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
    names = {str(name).strip().upper(): name for name in table.frame.columns}
    if len(table) and (parameter is not None or "PARAMCD" in names):
        column = read_column(table, names.get("PARAMCD", "PARAMCD"), "parameter")
        (codes,), labels = read_labels([column])
        if parameter is None and len(labels) > 1:
            raise DataError(
                f"The table has the parameters {listing(labels, 12)}. Choose one, as in "
                f"parameter={show(labels[0])}."
            )
        if parameter is not None:
            options = replace(options, where=codes == find(parameter, labels, "parameter"))
    keys = {"time": names.get("AVAL", "AVAL"), "event": names.get("CNSR", "CNSR")}
    subject = names.get("USUBJID", "USUBJID") if options.id is None else options.id
    unit, divisor = None, options.time_unit
    if "AVALU" in names:
        unit = _unit_of(read_column(table, names["AVALU"], "AVALU"), options.where)
    if isinstance(divisor, str) and unit in DAYS:
        divisor = unit_length(divisor) / unit_length(unit)
    reader = Reader(table, keys, replace(options, id=subject, time_unit=divisor))
    reader.check_one_row_each("A parameter of an ADaM table", "Keep one analysis record for each.")
    reason = reader["event"].floats()
    if (wrong := (reason < 0) | (reason % 1 > 0)).any():
        reader["event"].fail(wrong, "is neither 0 nor a positive whole number", "Correct it.")
    episodes = Episodes.of(reader, "entry", "time", np.zeros(len(reason), np.uint8), reason == 0)
    cohort = read_cohort("survival", [0, 1], reader, episodes, ["time"])
    if unit is None or not (options.time_unit is None or isinstance(options.time_unit, str)):
        return cohort
    unit = options.time_unit or unit
    return replace(cohort, time_unit=unit, days_per_unit=DAYS.get(unit, 1.0))


def _unit_of(column: Column, where: Any) -> str | None:
    """Return the one unit that AVALU gives, such as "days"."""
    found = (column if where is None else column.without(~where)).coded()[1]
    units = sorted({str(unit).lower().removesuffix("s") + "s" for unit in found})
    if len(units) > 1:
        raise DataError(f"AVAL is in several units, {listing(units)}. Convert it to one.")
    return units[0] if units else None


def two_indicators(
    data: object, keys: Mapping[str, Any], options: Options, event_value: Any
) -> Cohort:
    """Read `entry`, `time` and the indicators `event` and `competing`, as causes 1 and 2."""
    reader = _reader(data, keys, options, "entry", "time")
    if event_value is None:
        reader.refuse_censorings("event")
    event = read_indicator(reader["event"], event_value)
    competing = read_indicator(reader["competing"], advice="Give a condition, such as cause == 2.")
    if (event & competing).any():
        reader["competing"].fail(
            event & competing, f"and {reader['event'].name} are both 1", "Only one can come first."
        )
    episodes = Episodes.of(reader, "entry", "time", np.zeros_like(event), event + 2 * competing)
    return read_cohort("competing risks", [0, 1, 2], reader, episodes, ("entry", "time"))


def recurrent(data: object, keys: Mapping[str, Any], options: Options, event_value: Any) -> Cohort:
    """Read `start`, `stop` and the indicators `event` and `terminal`."""
    reader = _reader(data, keys, options, "start", "stop")
    if event_value is None:
        reader.refuse_censorings("event")
    advice = "Give a condition, such as data.status == 2."
    event = read_indicator(reader["event"], event_value, f"{advice} Or pass `event_value`.")
    alive = np.zeros_like(event)
    dead = read_indicator(reader["terminal"], advice=advice) if "terminal" in reader else alive
    episodes = Episodes.of(reader, "start", "stop", alive, dead)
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


def _reader(
    data: object,
    keys: Mapping[str, Any],
    options: Options,
    start: str,
    stop: str,
    optional: Mapping[str, bool] | None = None,
) -> Reader:
    require(keys, but=(start, "terminal"))
    return Reader(data, keys, options, optional=optional, timed=[stop] * (keys[start] is None))
