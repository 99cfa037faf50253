"""Times: numbers, durations or dates in the data, and the times that are asked for."""

import datetime
import numbers
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array, Floats, chunks
from .._errors import DataError, check_option, listing, show
from .columns import Column
from .frames import is_array

TOLERANCE = 1e-12  # times this close, relatively, are one time
DAYS = {
    "seconds": 1 / 86400,
    "minutes": 1 / 1440,
    "hours": 1 / 24,
    "days": 1.0,
    "weeks": 7.0,
    "months": 365.25 / 12,
    "years": 365.25,
}


def unit_length(time_unit: str | float | None) -> float:
    """Return the length of a unit of analysis time, in days or in the data's own numbers."""
    if time_unit is None:
        return 1.0
    if isinstance(time_unit, numbers.Real) and 0 < float(time_unit) < np.inf:
        return float(time_unit)
    check_option("time_unit", time_unit, DAYS)
    return DAYS[str(time_unit)]


def read_times(
    columns: Sequence[Column], origin: Column | None, time_unit: str | float | None
) -> list[Floats]:
    """Return the columns on one time scale, NaN where missing, with near ties made exact."""
    given = [*columns, *([] if origin is None else [origin])]
    kind = _common_kind(given)
    if kind.startswith("dates") and origin is None:
        raise DataError(
            f"There are dates in {columns[0].name}. Give the column with each subject's date of "
            "time 0 as `origin`, and the unit as `time_unit` (days by default)."
        )
    error = 0.0
    if kind == "numbers":
        if isinstance(time_unit, str):
            raise DataError(
                f"time_unit={time_unit!r} is for dates and durations, but {columns[0].name} holds "
                "plain numbers. Leave it out, or give a number to divide by, such as 365.25."
            )
        values = _as_typed(given)
        times = values
        if origin is not None:
            error = 2 * np.spacing(np.nanmax(np.abs(values[-1]), initial=0.0))
            times = [_elapsed(time, values[-1], error) for time in values[:-1]]
    else:
        if origin is not None and _are_local_dates(given):
            *columns, origin = (x if x.local is None else replace(x, values=x.local) for x in given)
        times = [_days(column, origin) for column in columns]
    for column, time in zip(columns, times, strict=True):
        if (time < 0).any():
            column.fail(
                time < 0,
                "is negative" if origin is None else f"is before {origin.name}",
                "Times count from 0. Correct these rows, or choose an earlier origin.",
            )
        time += 0.0  # -0.0 becomes 0.0
        if time_unit is not None:
            time /= unit_length(time_unit)
    _snap(times, 4 * error / unit_length(time_unit))
    return times


def _common_kind(columns: Sequence[Column]) -> str:
    kinds: dict[str, str] = {}
    for column in columns:
        if not column.missing.all():
            kind = {"M": "dates", "m": "durations"}.get(column.values.dtype.kind, "numbers")
            if kind == "numbers" and column.levels is not None:
                column.numeric()  # text that is no number has a better message of its own
            if column.values.dtype == bool:
                column.fail(~column.missing, "is boolean", "Were time and event swapped?")
            kinds.setdefault(kind + " with a time zone" * (column.local is not None), column.name)
    if len(kinds) > 1:
        found = " and ".join(f"{name} holds {kind}" for kind, name in kinds.items())
        raise DataError(f"The times must be of one kind, but {found}. Convert one of them.")
    return next(iter(kinds), "numbers")


def _elapsed(time: Floats, origin: Floats, error: float) -> Floats:
    """Subtract numbers such as calendar years, whose rounding `error` is large in a difference.

    A difference becomes the short decimal that it stands for, or else is made no later than
    its true value, so that it still counts at a requested time that equals it.
    """
    elapsed = time - origin
    short = np.round(elapsed, int(np.clip(-np.log10(1000 * error), 0, 22)))
    return np.where(np.abs(short - elapsed) <= error, short, elapsed - error)


def _days(column: Column, origin: Column | None) -> Floats:
    if column.missing.all():
        return np.full(len(column.values), np.nan)
    day = np.timedelta64(1, "D")
    if origin is None:
        return column.finite(column.values / day)
    # Nanoseconds overflow after 292 years, so they are subtracted apart.
    end, begin = (x.values.astype("M8[us]", copy=False) for x in (column, origin))
    days = (end - begin) / day
    if "M8[ns]" in (column.values.dtype, origin.values.dtype):
        days += ((column.values - end) - (origin.values - begin)) / day
    return column.finite(days)


def _are_local_dates(columns: Sequence[Column]) -> bool:
    """Tell whether the clock always shows the same time, so that only the dates mean anything."""
    clocks = [x.local[~x.missing] for x in columns if x.local is not None]
    hours = [(x - x.astype("M8[D]")).astype("m8[us]") for x in clocks if len(x)]
    return bool(hours) and all((x == hours[0][0]).all() for x in hours)


def _as_typed(columns: Sequence[Column]) -> list[Floats]:
    """Return floats. If all float32 times are short decimals, they become those decimals.

    A float32 0.3 is then not later than a requested 0.3.
    """
    values = [column.floats() for column in columns]
    narrow = [column.values.dtype == np.float32 for column in columns]
    decimals = [_seven_digits(v) if is32 else v for v, is32 in zip(values, narrow, strict=True)]
    same = (
        np.array_equal(new.astype(np.float32), old, equal_nan=True)
        for new, old, is32 in zip(decimals, values, narrow, strict=True)
        if is32
    )
    return decimals if all(same) else values


def _seven_digits(values: Floats) -> Floats:
    size = np.where(np.abs(values) > 0, np.abs(values), 1.0)
    scale = 10.0 ** np.clip(6 - np.floor(np.log10(size)), 0, 22)
    rounded: Floats = np.round(values * scale) / scale
    return rounded


def _snap(times: Sequence[Floats], slack: float) -> None:
    """Replace, in place, each run of nearly equal times by its smallest. `slack` is absolute."""
    fresh = list(times)
    if len(times) == 2:  # most starts are 0 or the stop before, and need no sorting of their own
        start, stop = times
        fresh[0] = np.append(start[1:][(start[1:] != stop[:-1]) & (start[1:] != 0)], start[:1])
        fresh.append(np.zeros(int((start == 0).any())))
    ordered = np.concatenate(fresh)
    ordered.sort()
    pairs = []
    for chunk in chunks(len(ordered) - 1):
        lower, upper = ordered[:-1][chunk], ordered[1:][chunk]
        if (near := (lower >= upper * (1 - TOLERANCE) - slack) & (lower != upper)).any():
            pairs.append((lower[near], upper[near]))
    if not pairs:
        return
    lower, upper = np.concatenate(pairs, axis=1)
    begins = np.append(True, lower[1:] != upper[:-1])
    smallest = lower[begins][np.cumsum(begins) - 1]
    # Their last 16 bits rule out most times much faster than a search would.
    suspect = np.zeros(2**16, dtype=bool)
    suspect[upper.view(np.int64) & 0xFFFF] = True
    for part in (time[chunk] for time in times for chunk in chunks(len(time))):
        tried = np.flatnonzero(suspect[part.view(np.int64) & 0xFFFF])
        place = np.searchsorted(upper[:-1], part[tried])
        hit = upper[place] == part[tried]
        part[tried[hit]] = smallest[place[hit]]


def until(times: Any) -> Any:
    """Return the last instant that is the same time as each of `times`."""
    return times * (1 + TOLERANCE)


def requested_times(at: Any, days_per_unit: float, argument: str = "at") -> Floats:
    """Return the times a user asks for: distinct, finite, not negative, and in their order."""
    if isinstance(at, set | frozenset):
        at = sorted(at)
    values = list(np.ravel(at)) if is_array(at) else [at]
    if not values:
        raise DataError(f"`{argument}` holds no times.")
    times = np.array([_requested(value, days_per_unit, argument) for value in values]) + 0.0
    if not (valid := np.isfinite(times) & (times >= 0)).all():
        raise DataError(f"`{argument}` must be finite and not negative: {listing(times[~valid])}.")
    ordered = np.sort(times)
    if (twice := until(ordered[:-1]) >= ordered[1:]).any():
        raise DataError(f"`{argument}` repeats {listing(ordered[1:][twice])}. Give each time once.")
    return np.asarray(times)


def requested_time(value: Any, days_per_unit: float, argument: str) -> float:
    """Return the single time that a user asks for."""
    times = requested_times(value, days_per_unit, argument)
    if len(times) != 1:
        raise DataError(f"`{argument}` must be one time, not {len(times)}.")
    return float(times[0])


def _requested(value: Any, days_per_unit: float, argument: str) -> float:
    if isinstance(value, datetime.timedelta | np.timedelta64):
        return float(pd.Timedelta(value) / pd.Timedelta(days=1)) / days_per_unit
    if isinstance(value, np.float32):
        short = _seven_digits(np.array([value], dtype=np.float64))[0]
        return float(short if np.float32(short) == value else value)
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        return float(value)
    raise DataError(f"`{argument}` must be numbers, or durations since time 0, not {show(value)}.")


def as_shown(times: Floats) -> Array:
    """Return times for a column of a result: as integers if all of them are whole."""
    whole = ((times == np.floor(times)) & (times < 2**53)).all()
    return times.astype(np.int64) if whole else times
