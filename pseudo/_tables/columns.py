"""One column of any dtype, as a plain array that knows its name and its missing values."""

import datetime
import numbers
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from .._arrays import Array, Floats, Indices, Mask
from .._errors import DataError, listing
from .frames import Table, as_series

NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")
_WITH_COMMA = re.compile(r"[+-]?\d[\d. ]*,[\d,.]+")
_DATE = re.compile(r"\d{1,4}[-/. ]?(\d{1,2}|[A-Za-z]{3,9})[-/. ]?\d{2,4}([ T]\d.*)?")
_INVISIBLE = dict.fromkeys(map(ord, "\0\u00ad\u200b\u2060\ufeff"))
_SAS_ZERO = 5.397605346934028e-79  # what pandas.read_sas makes of a 0 in a transport file


@dataclass(frozen=True)
class Column:
    """Numbers, booleans, dates or durations; or, if `levels` is set, codes into it."""

    name: str
    table: Table
    values: Array
    missing: Mask
    levels: Array | None = None
    categorical: bool = False  # the order of the levels is the user's
    ordered: bool = False  # and they can be compared
    local: Array | None = (
        None  # for dates with a time zone, which are in UTC: what the clock showed
    )

    def fail(self, rows: Mask | Indices, problem: str, remedy: str) -> NoReturn:
        """Raise a DataError that names this column and the rows."""
        subject = self.name[0].upper() + self.name[1:]
        raise DataError(f"{subject} {problem} in {self.table.name_rows(rows)}. {remedy}")

    def without(self, rows: Mask) -> "Column":
        """Return the column with these rows missing, so that no check sees them."""
        return replace(self, missing=self.missing | rows)

    def coded(self, declared: bool = False) -> tuple[Indices, Array]:
        """Return codes, -1 where missing, and the values that occur, or that are `declared`."""
        if declared and self.categorical and self.levels is not None:
            return np.where(self.missing, -1, self.values).astype(np.intp), self.levels
        if self.levels is None and not self.missing.any():
            codes, levels = pd.factorize(self.values)
            return codes, levels
        codes = np.full(len(self.values), -1, dtype=np.intp)
        present = ~self.missing
        codes[present], levels = pd.factorize(self.values[present], sort=self.categorical)
        return codes, levels if self.levels is None else self.levels[levels]

    def numeric(self) -> Array:
        """Return numbers, in the column's own dtype if it has one. Missing rows hold anything."""
        if self.levels is None:
            if self.values.dtype.kind not in "biuf":
                self.fail(~self.missing, "holds dates or durations", "Numbers are needed here.")
            return self.values
        codes, levels = self.coded()
        good = np.array([is_number(level) for level in levels], dtype=bool)
        if not good.all():
            self.refuse_text(np.append(~good, False)[codes], levels[~good])
        return np.array([*map(float, levels), np.nan])[codes]

    def floats(self) -> Floats:
        """Return finite numbers, NaN where missing."""
        return self.finite(self.numeric().astype(np.float64))

    def finite(self, values: Floats) -> Floats:
        """Set this column's missing rows of `values` to NaN, and refuse infinities."""
        values[self.missing] = np.nan
        if np.isinf(values).any():
            self.fail(np.isinf(values), "is infinite", "Give a finite number.")
        return values

    def refuse_text(self, rows: Mask, found: Array, other: str = "") -> NoReturn:
        """Explain why text that is not a number stands where numbers should."""
        first = str(found[0])
        remedy = "Correct these values, or make them missing." + other
        if has_decimal_comma(first):
            remedy = (
                "If these are decimal commas, read the file with decimal=','; if they separate "
                "thousands, with thousands=','."
            )
        elif _DATE.fullmatch(first):
            remedy = (
                "Dates as text are ambiguous. Convert them with pandas.to_datetime(..., "
                "format=...), and give the date of time 0 as `origin`."
            )
        self.fail(rows, f"holds text that is not a number ({listing(found, 3)})", remedy)


def any_missing(columns: Iterable[Column], n_rows: int) -> Mask:
    """Tell in which rows any of the columns is missing."""
    missing = np.zeros(n_rows, dtype=bool)
    for column in columns:
        missing |= column.missing
    return missing


def refuse_totals(columns: Iterable[Column], used: Mask) -> None:
    """Refuse a last row that holds the sums of two or more columns, as a spreadsheet's may."""
    last = len(used) - 1 - int(np.argmax(used[::-1]))
    summed = [column for column in columns if last >= 10 and _is_total(column, last)]
    if len(summed) > 1:
        summed[0].fail(
            np.array([last]), "holds the sum of the rows above it", "Remove the row of totals."
        )


def _is_total(column: Column, last: int) -> bool:
    values, present = column.values, ~column.missing
    if column.levels is not None or values.dtype.kind not in "iuf":
        return False
    for rows in (slice(last - 10, last), slice(last)):  # the nearest rows clear most columns
        if not values[rows].max(where=present[rows], initial=0) < values[last] / 2:
            return False
    total = values[:last].sum(where=present[:last], dtype=np.float64)
    return bool(np.isfinite(total) and abs(total / values[last] - 1) < 1e-4)


def is_number(value: object) -> bool:
    """Tell whether a value is a number, or text that spells one."""
    if isinstance(value, str):
        return NUMBER.fullmatch(value) is not None
    return isinstance(value, numbers.Real | Decimal | np.bool_)


def has_decimal_comma(value: object) -> bool:
    """Tell whether a value is a number written with a comma."""
    return isinstance(value, str) and _WITH_COMMA.fullmatch(value) is not None


def read_column(table: Table, key: Any, argument: str) -> Column:
    """Read the column that `key`, a name or an array, stands for."""
    name, series = table.series(key, argument)
    return from_series(name, table, series)


def from_series(name: str, table: Table, series: pd.Series) -> Column:
    """Turn a Series of any dtype into a Column."""
    dtype = series.dtype
    if isinstance(dtype, pd.SparseDtype):
        return from_series(name, table, series.sparse.to_dense())
    if isinstance(dtype, pd.CategoricalDtype):
        column = _from_codes(name, table, series.cat.codes.to_numpy(), dtype.categories, True)
        return replace(column, ordered=bool(dtype.ordered))
    if (arrow := getattr(dtype, "pyarrow_dtype", None)) is not None and hasattr(arrow, "ordered"):
        return from_series(name, table, as_series(series.array.__arrow_array__(), name))
    if dtype.kind in "biuf":
        missing = series.isna().to_numpy()
        if isinstance(dtype, np.dtype):
            values = series.to_numpy()
        else:
            values = series.to_numpy(dtype.numpy_dtype, na_value=dtype.numpy_dtype.type(0))
            missing = missing | (values != values)
        if not values.dtype.isnative:
            values = values.astype(values.dtype.newbyteorder("="))
        if values.dtype == np.float64 and (values == _SAS_ZERO).any():
            values = np.where(values == _SAS_ZERO, 0.0, values)
        return Column(name, table, values, missing)
    if dtype.kind in "mM":
        times = (pd.DatetimeIndex if dtype.kind == "M" else pd.TimedeltaIndex)(series)
        if getattr(times, "tz", None) is None:
            return Column(name, table, times.to_numpy(), times.isna())
        local = times.tz_localize(None).to_numpy()
        return Column(name, table, times.tz_convert(None).to_numpy(), times.isna(), local=local)
    try:
        codes, levels = pd.factorize(series)
    except (TypeError, NotImplementedError) as error:
        raise DataError(f"The cells of {name} must be single values, not lists.") from error
    return _from_codes(name, table, codes, levels, False)


def _from_codes(
    name: str, table: Table, codes: Array, found: pd.Index, categorical: bool
) -> Column:
    levels = np.fromiter(map(_tidy, found.tolist()), dtype=object, count=len(found))
    merged, levels = pd.factorize(levels)
    codes = np.append(merged, -1)[codes]
    column = Column(name, table, codes, codes < 0, levels, categorical)
    if len(levels) and all(isinstance(x, datetime.date | np.datetime64) for x in levels):
        return _dates(column, list(levels))
    if len(levels) and all(isinstance(x, datetime.timedelta | np.timedelta64) for x in levels):
        times = pd.to_timedelta(list(levels)).take(codes, fill_value=pd.NaT)
        return from_series(name, table, pd.Series(times))
    return column


def _dates(column: Column, dates: list[Any]) -> Column:
    """Read date objects, each of which may have its own offset from UTC."""
    offsets = [x.utcoffset() if isinstance(x, datetime.datetime) else None for x in dates]
    zoned = np.array([offset is not None for offset in offsets])
    if zoned.any() and not zoned.all():
        rows = np.append(~zoned, False)[column.values]
        column.fail(rows, "lacks a time zone", "Give all dates one, or none.")
    clock = [x.replace(tzinfo=None) if isinstance(x, datetime.datetime) else x for x in dates]
    local = np.array([*clock, None], dtype="M8[us]")[column.values]
    if not zoned.any():
        return Column(column.name, column.table, local, column.missing)
    utc = local - np.array([*offsets, None], dtype="m8[us]")[column.values]
    return Column(column.name, column.table, utc, column.missing, local=local)


def _tidy(value: object) -> object:
    """Blank text is missing."""
    return (plain_text(value) or None) if isinstance(value, str | bytes) else value


def plain_text(value: str | bytes) -> str:
    """Return text as it looks: with single plain spaces, none at the ends, and nothing invisible.

    Bytes are UTF-8, or failing that Latin-1.
    """
    if isinstance(value, bytes):
        try:
            return plain_text(value.decode())
        except UnicodeDecodeError:
            return plain_text(value.decode("latin-1"))
    if not (value.isascii() and value.isprintable()):
        value = unicodedata.normalize("NFC", value.translate(_INVISIBLE))
    return " ".join(value.split())


def as_printed(values: Array) -> Floats:
    """Return narrow floats as the decimals that they print as: a float32 0.2 becomes 0.2."""
    wide = values.astype(np.float64, copy=False)
    if values.dtype.itemsize >= 8:
        return wide
    size = np.floor(np.log10(np.where(np.isfinite(wide) & (wide != 0), np.abs(wide), 1.0)))
    result, most = wide.copy(), np.finfo(values.dtype).precision + 3
    for digits in range(most, most - 4, -1):  # the shortest that gives the value back wins
        power = digits - 1 - size
        up, down = 10.0 ** np.maximum(power, 0), 10.0 ** np.maximum(-power, 0)
        short = np.round(wide * up / down) / up * down
        np.copyto(result, short, where=short.astype(values.dtype) == values)
    return result
