"""Times: numbers, durations or dates in the data, and the times that are asked for."""

import datetime
import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pseudo._base.errors import DataError, check_option, listing, show
from pseudo._base.sorting import sort
from pseudo._base.tasks import side_by_side
from pseudo._base.types import Array, Floats, Indices, chunks

from .columns import Column, with_dates_read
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

_DIVISORS = {365: "years", 365.24: "years", 365.25: "years", 30.44: "months"}  # of days, surely
_KINDS = {"M": "dates", "m": "durations"}  # by numpy's kind of dtype
_MOST_DECIMALS = 22  # 10**22 is the largest power of ten that a float holds exactly
_FLOAT32_DIGITS = 7
_DECIMAL_MARGIN = 1000  # a short decimal's last place is about so many rounding errors
_FRACTIONS = (12, 52, 365, 366, 1461, 86_400)  # parts of a year or a day; 1461 is 4 times 365.25
_ERRORS_APART = 4  # two equal differences may lie so many rounding errors apart
_NOISE_DECIMALS = 6  # later decimals are rounding error, which must not tip a time up or down
_LAST_BITS = 0xFFFF
_LARGEST_WHOLE = 2**53  # beyond it, floats skip integers


def unit_length(time_unit: str | float | None) -> float:
    """Return the length of a unit of analysis time, in days or in the data's own numbers."""
    if time_unit is None:
        return 1.0
    if isinstance(time_unit, numbers.Real) and 0 < float(time_unit) < np.inf:
        return float(time_unit)
    check_option("time_unit", time_unit, DAYS)
    return DAYS[str(time_unit)]


class Dated(NamedTuple):
    """The times of another table's rows, which may be negative."""

    times: Floats
    instants: Floats  # with any time of day that `times` lack, to put the rows of a day in order
    slack: float  # how far apart rounding may put two equal times


@dataclass(frozen=True, kw_only=True)
class Clock:
    """How a history's times are read, so that those of another table can be read alike."""

    columns: Sequence[Column] = ()
    origin: Column | None = None  # by row of the history's table
    time_unit: str | float | None = None
    named_unit: str | None = None  # that of plain numbers, where the table says it

    @property
    def _all_columns(self) -> Sequence[Column]:
        return self.columns if self.origin is None else [*self.columns, self.origin]

    @cached_property
    def kind(self) -> str:
        """Numbers, durations, dates, or dates with a time zone."""
        return _common_kind(self._all_columns)

    @property
    def column(self) -> str:
        """What a message calls one of the columns."""
        return self.columns[-1].name

    @property
    def unit(self) -> str | None:
        """The name of the unit of time, where the data or the options tell it."""
        if self.named_unit is not None:
            return self.named_unit
        if self.time_unit is None:
            return None if self.kind == "numbers" else "days"
        if isinstance(self.time_unit, str):
            return self.time_unit
        return _DIVISORS.get(round(self.time_unit, 2))

    @cached_property
    def _time_of_day(self) -> np.timedelta64 | None:
        """The one that all the dates show, if they do. Only their days then mean anything."""
        if not self.kind.startswith("dates"):
            return None
        shown = [_on_local_clock(column).values[~column.missing] for column in self._all_columns]
        times_of_day = [(x - x.astype("M8[D]")).astype("m8[us]") for x in shown if len(x)]
        first = times_of_day[0][0]
        return first if all((x == first).all() for x in times_of_day) else None

    def own_times(self, signed: Sequence[bool]) -> list[Floats]:
        """Return the columns on one scale, NaN where missing, with near ties made exact."""
        columns, origin, time_unit = self.columns, self.origin, self.time_unit
        if self.kind.startswith("dates") and origin is None:
            raise DataError(
                f"There are dates in {columns[0].name}. Give the column with each subject's date "
                "of time 0 as `origin`, and the unit as `time_unit` (days by default)."
            )
        if self.kind == "numbers" and isinstance(time_unit, str):
            raise DataError(
                f"time_unit={time_unit!r} is for dates and durations, but {columns[0].name} holds "
                "plain numbers. Leave it out, or give a number to divide by, such as 365.25."
            )

        times, slack = self._since(origin, columns)
        are_whole = self.kind != "numbers" and all(map(_are_whole_days, times))
        for column, time, is_signed in zip(columns, times, signed, strict=True):
            if not is_signed and (time < 0).any():
                column.fail(
                    time < 0,
                    "is negative" if origin is None else f"is before {origin.name}",
                    "Times count from 0. Correct these rows, or choose an earlier origin.",
                )
            time += 0.0  # -0.0 becomes 0.0
            if time_unit is not None:
                time /= unit_length(time_unit)

        if not are_whole:  # whole days are never nearly tied
            merge_near_ties(times, slack)
        return times

    def read(self, column: Column, rows: Indices, table: str) -> Dated:
        """Read another table's column. Beside plain dates, a time of day only orders its rows.

        `rows` has, for each of the column's, a row of its subject in the history's table.
        """
        column = with_dates_read(column)
        kind = _kind_of(column) if not column.missing.all() else self.kind
        if kind != self.kind:
            raise DataError(
                f"In {table}, {column.name} holds {kind}, but the history's {self.column} holds "
                f"{self.kind}. Give both in the same way, and count numbers from the same time 0."
            )

        origin = None if self.origin is None else self.origin.take(rows)
        if origin is not None:
            column = column.in_zone_of(origin)
        (instants,), slack = self._since(origin, [column])
        times = np.floor(instants) if self._time_of_day == np.timedelta64(0) else instants
        return Dated(times / unit_length(self.time_unit) + 0.0, instants, slack)

    def requested(self, at: Any, argument: str = "at") -> Floats:
        """Return the times a user asks for: distinct, finite, not negative, and in their order."""
        if isinstance(at, set | frozenset):
            at = sorted(at)
        values = list(np.ravel(at)) if is_array(at) else [at]
        if not values:
            raise DataError(f"`{argument}` holds no times.")
        times = np.array([_requested(value, self._days_per_unit, argument) for value in values])
        times += 0.0  # -0.0 becomes 0.0
        valid = np.isfinite(times) & (times >= 0)
        if not valid.all():
            raise DataError(
                f"`{argument}` must be finite and not negative: {listing(times[~valid])}."
            )
        ordered = np.sort(times)
        twice = until(ordered[:-1]) >= ordered[1:]
        if twice.any():
            raise DataError(
                f"`{argument}` repeats {listing(ordered[1:][twice])}. Give each time once."
            )
        return np.asarray(times)

    def one_requested(self, value: Any, argument: str) -> float:
        """Return the single time that a user asks for."""
        times = self.requested(value, argument)
        if len(times) != 1:
            raise DataError(f"`{argument}` must be one time, not {len(times)}.")
        return float(times[0])

    @property
    def _days_per_unit(self) -> float:
        if self.named_unit is not None:
            return DAYS.get(self.named_unit, 1.0)
        return unit_length(self.time_unit)

    def _since(
        self, origin: Column | None, columns: Sequence[Column]
    ) -> tuple[list[Floats], float]:
        """Return numbers or days, and the slack in the unit of the analysis."""
        if self.kind == "numbers":
            times, error = _from_numbers(columns, origin)
            return times, _ERRORS_APART * error / unit_length(self.time_unit)

        if origin is not None and origin.local is not None and self._time_of_day is not None:
            columns = [_on_local_clock(column) for column in columns]
            origin = _on_local_clock(origin)
        return side_by_side(
            lambda column: _days(column, origin), columns, len(columns[0].values)
        ), 0.0


def _are_whole_days(days: Floats) -> bool:
    return all((np.floor(days[chunk]) == days[chunk]).all() for chunk in chunks(len(days)))


def _common_kind(columns: Sequence[Column]) -> str:
    """Return the one kind of time that the columns hold."""
    first_column_of: dict[str, str] = {}
    for column in columns:
        if not column.missing.all():
            first_column_of.setdefault(_kind_of(column), column.name)
    if len(first_column_of) > 1:
        clash = " and ".join(f"{name} holds {kind}" for kind, name in first_column_of.items())
        raise DataError(f"The times must be of one kind, but {clash}. Convert one of them.")
    return next(iter(first_column_of), "numbers")


def _kind_of(column: Column) -> str:
    kind = _KINDS.get(column.values.dtype.kind, "numbers")
    if kind == "numbers" and column.levels is not None:
        column.numeric()  # text that is no number has a better message of its own
    if column.values.dtype == bool:
        column.fail(~column.missing, "is boolean", "Were time and event swapped?")
    if column.local is not None:
        return f"{kind} with a time zone"
    return kind


def _from_numbers(columns: Sequence[Column], origin: Column | None) -> tuple[list[Floats], float]:
    """Return the times since the origin, and the rounding error that subtracting it leaves."""
    if origin is None:
        return _as_typed(columns), 0.0
    *times, time_zero = _as_typed([*columns, origin])
    error = 2 * np.spacing(np.nanmax(np.abs(time_zero), initial=0.0))
    return [_elapsed(time, time_zero, error) for time in times], error


def _on_local_clock(column: Column) -> Column:
    return column if column.local is None else replace(column, values=column.local)


def _elapsed(time: Floats, origin: Floats, error: float) -> Floats:
    """Subtract numbers such as calendar years, whose rounding `error` is large in a difference.

    A difference becomes the short decimal, or the whole number of months or days, that it stands
    for. Else it is made no later than its true value, so that it still counts at a requested time
    that equals it.
    """
    elapsed = time - origin
    result = elapsed - error
    decimals = int(np.clip(-np.log10(_DECIMAL_MARGIN * error), 0, _MOST_DECIMALS))
    fractions = [n for n in _FRACTIONS if n * _DECIMAL_MARGIN * error < 1]

    unsettled = np.flatnonzero(~np.isnan(elapsed))
    for n_parts in (*fractions, 10.0**decimals):
        whole_parts = np.round(elapsed[unsettled] * n_parts) / n_parts
        fits = np.abs(whole_parts - elapsed[unsettled]) <= error
        result[unsettled[fits]] = whole_parts[fits]
        unsettled = unsettled[~fits]
    return result


def _days(column: Column, origin: Column | None) -> Floats:
    if column.missing.all():
        return np.full(len(column.values), np.nan)
    day = np.timedelta64(1, "D")
    if origin is None:
        return column.finite(column.values / day)
    # Nanoseconds overflow after 292 years, so they are subtracted apart.
    end = column.values.astype("M8[us]", copy=False)
    begin = origin.values.astype("M8[us]", copy=False)
    days = (end - begin) / day
    if "M8[ns]" in (column.values.dtype, origin.values.dtype):
        days += ((column.values - end) - (origin.values - begin)) / day
    return column.finite(days)


def _as_typed(columns: Sequence[Column]) -> list[Floats]:
    """Return floats. If all float32 times are short decimals, they become those decimals.

    A float32 0.3 is then not later than a requested 0.3.
    """
    exact = [column.floats() for column in columns]
    typed = []
    for column, values in zip(columns, exact, strict=True):
        if column.values.dtype != np.float32:
            typed.append(values)
            continue
        decimals = _seven_digits(values)
        if not np.array_equal(decimals.astype(np.float32), values, equal_nan=True):
            return exact
        typed.append(decimals)
    return typed


def _seven_digits(values: Floats) -> Floats:
    size = np.where(np.abs(values) > 0, np.abs(values), 1.0)
    scale = 10.0 ** np.clip(_FLOAT32_DIGITS - 1 - np.floor(np.log10(size)), 0, _MOST_DECIMALS)
    rounded: Floats = np.round(values * scale) / scale
    return rounded


def merge_near_ties(times: Sequence[Floats], slack: float) -> None:
    """Replace, in place, each run of nearly equal times by its smallest. `slack` is absolute."""
    ordered = _all_in_order(times)
    pairs = []
    for chunk in chunks(len(ordered) - 1):
        lower = ordered[:-1][chunk]
        upper = ordered[1:][chunk]
        near = (lower >= upper * (1 - TOLERANCE) - slack) & (lower != upper)
        if near.any():
            pairs.append((lower[near], upper[near]))
    if not pairs:
        return
    # A run goes on while each pair's lower time is the upper time of the pair before.
    lower, upper = np.concatenate(pairs, axis=1)
    begins_run = np.append(True, lower[1:] != upper[:-1])
    smallest = lower[begins_run][np.cumsum(begins_run) - 1]
    _substitute(times, old=upper, new=smallest)


def _all_in_order(times: Sequence[Floats]) -> Floats:
    """Return a sorted array that holds each of the times at least once."""
    parts = list(times)
    if len(times) == 2 and len(times[0]) == len(times[1]):
        # most starts are 0 or the stop before, and need no sorting of their own
        start, stop = times
        is_new = (start[1:] != stop[:-1]) & (start[1:] != 0)
        parts[0] = np.append(start[1:][is_new], start[:1])
        if (start == 0).any():
            parts.append(np.zeros(1))
    ordered = np.concatenate(parts)
    sort(ordered)
    return ordered


def _substitute(times: Sequence[Floats], old: Floats, new: Floats) -> None:
    """Replace, in place, each time that is in the sorted array `old` by its match in `new`."""
    # Their last 16 bits rule out most times much faster than a search would.
    suspect = np.zeros(_LAST_BITS + 1, dtype=bool)
    suspect[old.view(np.int64) & _LAST_BITS] = True
    for time in times:
        for chunk in chunks(len(time)):
            part = time[chunk]
            candidates = np.flatnonzero(suspect[part.view(np.int64) & _LAST_BITS])
            position = np.searchsorted(old[:-1], part[candidates])  # never past the end of `old`
            hit = old[position] == part[candidates]
            part[candidates[hit]] = new[position[hit]]


def until(times: Any) -> Any:
    """Return the last instant that is the same time as each of `times`."""
    return times * (1 + TOLERANCE)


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
    whole = ((times == np.floor(times)) & (times < _LARGEST_WHOLE)).all()
    return times.astype(np.int64) if whole else times


def rounded(time: float, span: float, up: bool) -> float:
    """Round a time up or down for a message, by a hundredth of `span` at most."""
    if span <= 0:
        return float(time)
    digits = 2 - math.floor(math.log10(span))
    scaled = round(time * 10.0**digits, _NOISE_DECIMALS)
    whole = math.ceil(scaled) if up else math.floor(scaled)
    return round(whole / 10.0**digits, digits)
