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
from .frames import Table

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
    zoned: bool = False  # dates that came with a time zone, now in UTC

    def fail(self, rows: Mask | Indices, problem: str, remedy: str) -> NoReturn:
        """Raise a DataError that names this column and the rows."""
        subject = self.name[0].upper() + self.name[1:]
        raise DataError(f"{subject} {problem} in {self.table.name_rows(rows)}. {remedy}")

    def without(self, rows: Mask) -> "Column":
        """Return the column with these rows missing, so that no check sees them."""
        return replace(self, missing=self.missing | rows)

    def coded(self) -> tuple[Indices, Array]:
        """Return codes, -1 where missing, and the distinct values that occur."""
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

    def refuse_text(self, rows: Mask, found: Array) -> NoReturn:
        """Explain why text that is not a number stands where numbers should."""
        first = str(found[0])
        remedy = "Correct these values, or make them missing."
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
        return _from_codes(name, table, series.cat.codes.to_numpy(), dtype.categories, True)
    if dtype.kind in "biuf":
        missing = series.isna().to_numpy()
        if isinstance(dtype, np.dtype):
            values = series.to_numpy()
        else:
            values = series.to_numpy(dtype.numpy_dtype, na_value=dtype.numpy_dtype.type(0))
            missing = missing | (values != values)
        if values.dtype == np.float64 and (values == _SAS_ZERO).any():
            values = np.where(values == _SAS_ZERO, 0.0, values)
        return Column(name, table, values, missing)
    if dtype.kind in "mM":
        times = (pd.DatetimeIndex if dtype.kind == "M" else pd.TimedeltaIndex)(series)
        zoned = getattr(times, "tz", None) is not None
        values = (times.tz_convert(None) if zoned else times).to_numpy()
        return Column(name, table, values, times.isna(), zoned=zoned)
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
    for kind, convert in (
        ((datetime.date, np.datetime64), pd.to_datetime),
        ((datetime.timedelta, np.timedelta64), pd.to_timedelta),
    ):
        if len(levels) and all(isinstance(level, kind) for level in levels):
            times = convert(list(levels)).take(codes, fill_value=pd.NaT)
            return from_series(name, table, pd.Series(times))
    return Column(name, table, codes, codes < 0, levels, categorical)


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
