"""One column of any dtype, as a plain array that knows its name and its missing values."""

import datetime
import numbers
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any, NoReturn

import numpy as np
import pandas as pd

from pseudo._base import limits
from pseudo._base.errors import DataError, listing, show
from pseudo._base.tasks import LONG, side_by_side
from pseudo._base.types import Array, Floats, Indices, Mask
from pseudo._kernels import _numbering

from .foreign import UNREADABLE
from .frames import Table, as_series
from .text import NUMBER, are_binary, are_plain, plain_text, text_codes

_WITH_COMMA = re.compile(r"[+-]?\d[\d. ]*,[\d,.]+")
_DATE = re.compile(r"\d{1,4}[-/. ]?(\d{1,2}|[A-Za-z]{3,9})[-/. ]?\d{2,4}([ T]\d.*)?")
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_R_INTEGER_NAS = (-(2**31), -(2**63))  # as rpy2 and some files hand them over
_SAS_ZERO = 5.397605346934028e-79  # what pandas.read_sas makes of a 0 in a transport file
_ROWS_ABOVE_TOTAL = 10  # with fewer, a value may be the sum of the others by chance
_TOTAL_TOLERANCE = 1e-4  # relative; a spreadsheet exports its totals rounded


@dataclass(frozen=True, kw_only=True)
class Column:
    """Numbers, booleans, dates or durations; or, if `levels` is set, codes into it."""

    name: str
    table: Table
    values: Array
    missing: Mask
    levels: Array | None = None
    categorical: bool = False  # the order of the levels is the user's
    ordered: bool = False  # and they can be compared
    local: Array | None = None  # what the clock showed, for zoned dates, which are kept in UTC
    zone: Any = None  # of that clock, if all the dates have one

    def fail(self, rows: Mask | Indices, problem: str, remedy: str) -> NoReturn:
        """Raise a DataError that names this column and the rows."""
        subject = self.name[0].upper() + self.name[1:]
        raise DataError(f"{subject} {problem} in {self.table.name_rows(rows)}. {remedy}")

    def without(self, rows: Mask) -> "Column":
        """Return the column with these rows missing, so that no check sees them."""
        return replace(self, missing=self.missing | rows)

    def take(self, rows: Indices) -> "Column":
        """Return a column of these rows. Where a row is -1, it is missing."""
        local = None if self.local is None else self.local[rows]
        missing = self.missing[rows] | (rows < 0)
        return replace(self, values=self.values[rows], missing=missing, local=local)

    def in_zone_of(self, other: "Column") -> "Column":
        """Return zoned dates as the clock of another column shows them."""
        if self.local is None or other.zone is None or self.zone == other.zone:
            return self
        there = pd.DatetimeIndex(self.values, tz="UTC").tz_convert(other.zone)
        return replace(self, local=there.tz_localize(None).to_numpy(), zone=other.zone)

    @property
    def compact(self) -> Array:
        """The values, with any codes in a type so small that picking rows is quick."""
        if self.levels is None or len(self.values) < LONG:
            return self.values
        return self.values.astype(np.min_scalar_type(-len(self.levels) - 1))

    def coded(self, declared: bool = False) -> tuple[Indices, Array]:
        """Return codes, -1 where missing, and the values that occur, or that are `declared`."""
        if declared and self.categorical and self.levels is not None:
            return np.where(self.missing, -1, self.values).astype(np.intp), self.levels
        if self.levels is None and not self.missing.any():
            codes, levels = pd.factorize(self.values)
            return codes, levels
        if self.levels is not None:
            codes, old = _numbering.renumbered(
                self.values, self.missing.view(np.uint8), len(self.levels)
            )
            if not self.categorical:
                return codes, self.levels[old]
            return lookup(np.argsort(np.argsort(old)), codes, missing=-1), self.levels[np.sort(old)]
        codes = np.full(len(self.values), -1, dtype=np.intp)
        present = ~self.missing
        codes[present], levels = pd.factorize(self.values[present])
        return codes, levels

    def coded_in(self, rows: Indices | Mask | slice) -> tuple[Indices, Array]:
        """Return what `coded` gives for some rows alone."""
        return replace(self, values=self.values[rows], missing=self.missing[rows]).coded()

    def numeric(self) -> Array:
        """Return numbers, in the column's own dtype if it has one. Missing rows hold anything."""
        if self.levels is None:
            if self.values.dtype.kind not in "biuf":
                self.fail(~self.missing, "holds dates or durations", "Numbers are needed here.")
            return self.values
        codes, levels = self.coded()
        is_text = np.array([not is_number(level) for level in levels], dtype=bool)
        if is_text.any():
            self.refuse_text(lookup(is_text, codes, missing=False), levels[is_text])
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

    def refuse_text(self, rows: Mask | Indices, texts: Array, other: str = "") -> NoReturn:
        """Explain why text that is not a number stands where numbers should."""
        first = str(texts[0])
        remedy = "Correct these values, or make them missing." + other
        if has_decimal_comma(first):
            remedy = (
                "If these are decimal commas, read the file with decimal=','; if they separate "
                "thousands, with thousands=','."
            )
        elif _DATE.fullmatch(first):
            remedy = (
                "Dates as text are ambiguous, unless they are times written as 2020-01-31. "
                "Convert them with pandas.to_datetime(..., "
                "format=...), and give the date of time 0 as `origin`."
            )
        self.fail(rows, f"holds text that is not a number ({listing(texts, 3)})", remedy)


def lookup(values: Array, codes: Array, missing: Any) -> Array:
    """Return `values[codes]`, with `missing` where the code is -1."""
    return np.append(values, missing)[codes]


def any_missing(columns: Iterable[Column], n_rows: int) -> Mask:
    """Tell in which rows any of the columns is missing."""
    missing = np.zeros(n_rows, dtype=bool)
    for column in columns:
        missing |= column.missing
    return missing


def refuse_totals(columns: Iterable[Column], used: Mask) -> None:
    """Refuse a last row that holds the sums of two or more columns, as a spreadsheet's may."""
    last = len(used) - 1 - int(np.argmax(used[::-1]))
    if last < _ROWS_ABOVE_TOTAL:
        return
    summed = [column for column in columns if _is_total(column, last)]
    if len(summed) > 1:
        summed[0].fail(
            np.array([last]), "holds the sum of the rows above it", "Remove the row of totals."
        )


def _is_total(column: Column, last: int) -> bool:
    """Tell whether row `last` is the sum of the rows above it, and over twice each of them."""
    values = column.values
    if column.levels is not None or values.dtype.kind not in "iuf":
        return False
    present = ~column.missing
    nearest = slice(last - _ROWS_ABOVE_TOTAL, last)  # these few rows clear most columns
    for rows in (nearest, slice(last)):
        largest = values[rows].max(where=present[rows], initial=0)
        if not largest < values[last] / 2:
            return False
    total = values[:last].sum(where=present[:last], dtype=np.float64)
    return bool(np.isfinite(total) and abs(total / values[last] - 1) < _TOTAL_TOLERANCE)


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
    coded = text_codes(table.text(key, argument), len(table))
    if coded is not None:
        return _from_codes(f"column {show(key)}", table, *coded, categorical=False)
    name, series = table.series(key, argument)
    return from_series(name, table, series)


def read_columns(table: Table, keys: Mapping[str, Any]) -> dict[str, Column]:
    """Read the column of each argument, side by side if they are long."""
    columns = side_by_side(
        lambda name: read_column(table, keys[name], name), list(keys), len(table)
    )
    return dict(zip(keys, columns, strict=True))


def missing_in(table: Table, cells: pd.Series) -> Mask:
    """Tell which cells are missing, in a column of any type."""
    try:
        return from_series("", table, cells).missing
    except UNREADABLE:  # such as cells that hold lists
        return np.asarray(cells.isna())


def from_series(name: str, table: Table, series: pd.Series) -> Column:
    """Turn a Series of any dtype into a Column."""
    dtype = series.dtype
    if isinstance(dtype, pd.SparseDtype):
        return from_series(name, table, series.sparse.to_dense())
    if isinstance(dtype, pd.CategoricalDtype):
        codes = series.cat.codes.to_numpy()
        column = _from_codes(name, table, codes, dtype.categories.tolist(), categorical=True)
        return replace(column, ordered=bool(dtype.ordered))
    if hasattr(getattr(dtype, "pyarrow_dtype", None), "ordered"):  # Arrow's categorical
        return from_series(name, table, as_series(series.array.__arrow_array__(), name))
    if dtype.kind in "biuf":
        return _from_numbers(name, table, series)
    if dtype.kind in "mM":
        return _from_times(name, table, series)
    if isinstance(series.array, pd.arrays.ArrowExtensionArray):
        coded = text_codes(series.array.__arrow_array__(), len(series))
    else:
        coded = text_codes(np.asarray(series.array), len(series))
    if coded is not None:
        return _from_codes(name, table, *coded, categorical=False)
    try:
        codes, levels = pd.factorize(series)
    except (TypeError, NotImplementedError) as error:
        if isinstance(series.array, pd.arrays.ArrowExtensionArray):  # of a type too new for pandas
            return from_series(name, table, as_series(series.array.__arrow_array__(), name))
        raise DataError(f"The cells of {name} must be single values, not lists.") from error
    return _from_codes(name, table, codes, levels.tolist(), categorical=False)


def _from_numbers(name: str, table: Table, series: pd.Series) -> Column:
    if isinstance(series.dtype, np.dtype):
        values = series.to_numpy()
        missing = np.isnan(values) if values.dtype.kind == "f" else np.zeros(len(values), bool)
    else:
        numpy_dtype = series.dtype.numpy_dtype
        values = series.to_numpy(numpy_dtype, na_value=numpy_dtype.type(0))
        missing = series.isna().to_numpy() | (values != values)  # it may hold NaN as well as NA
    if not values.dtype.isnative:
        values = values.astype(values.dtype.newbyteorder("="))
    if values.dtype.kind in "if" and float(np.fmin.reduce(values, initial=0)) <= _R_INTEGER_NAS[0]:
        missing = missing | np.isin(values, _R_INTEGER_NAS)
    if values.dtype == np.float64 and (values == _SAS_ZERO).any():
        values = np.where(values == _SAS_ZERO, 0.0, values)
    return Column(name=name, table=table, values=values, missing=missing)


def _from_times(name: str, table: Table, series: pd.Series) -> Column:
    times = pd.DatetimeIndex(series) if series.dtype.kind == "M" else pd.TimedeltaIndex(series)
    if getattr(times, "tz", None) is None:
        return Column(name=name, table=table, values=times.to_numpy(), missing=times.isna())
    local = times.tz_localize(None).to_numpy()
    utc = times.tz_convert(None).to_numpy()
    return Column(
        name=name, table=table, values=utc, missing=times.isna(), local=local, zone=times.tz
    )


def _from_codes(
    name: str, table: Table, codes: Array, raw_levels: list[Any], *, categorical: bool
) -> Column:
    if are_plain(raw_levels):
        levels = np.fromiter(raw_levels, dtype=object, count=len(raw_levels))
        codes = codes.astype(np.intp, copy=False)
    else:  # levels that look the same once they are tidied become one
        if are_binary(raw_levels):
            raw_levels = [f"0x{x.hex()}" if isinstance(x, bytes) else x for x in raw_levels]
        tidied = np.fromiter(map(_tidy, raw_levels), dtype=object, count=len(raw_levels))
        new_codes, levels = pd.factorize(tidied)
        codes = lookup(new_codes, codes, missing=-1)
    column = Column(
        name=name,
        table=table,
        values=codes,
        missing=codes < 0,
        levels=levels,
        categorical=categorical,
    )
    if not len(levels):
        return column
    if all(isinstance(level, datetime.date | np.datetime64) for level in levels):
        return _from_date_objects(column, list(levels))
    if all(isinstance(level, datetime.timedelta | np.timedelta64) for level in levels):
        durations = pd.to_timedelta(list(levels)).take(codes, fill_value=pd.NaT)
        return from_series(name, table, pd.Series(durations))
    return column


def _from_date_objects(column: Column, dates: list[Any]) -> Column:
    """Read codes into date objects, each of which may have its own offset from UTC."""
    codes = column.values
    offsets = [date.utcoffset() if isinstance(date, datetime.datetime) else None for date in dates]
    zoned = np.array([offset is not None for offset in offsets])
    if zoned.any() and not zoned.all():
        rows = lookup(~zoned, codes, missing=False)
        column.fail(rows, "lacks a time zone", "Give all dates one, or none.")
    clock = [
        date.replace(tzinfo=None) if isinstance(date, datetime.datetime) else date for date in dates
    ]
    local = np.array([*clock, None], dtype="M8[us]")[codes]
    if not zoned.any():
        return Column(name=column.name, table=column.table, values=local, missing=column.missing)
    utc = local - np.array([*offsets, None], dtype="m8[us]")[codes]
    return Column(
        name=column.name, table=column.table, values=utc, missing=column.missing, local=local
    )


def with_dates_read(column: Column) -> Column:
    """Return a column of times in which text such as 2020-01-31, with any time of day, is dates."""
    if column.levels is None or column.missing.all():
        return column
    if not is_iso_date(column.levels[column.values[np.argmin(column.missing)]]):
        return column

    codes, texts = column.coded()
    is_other = np.array([not is_iso_date(text) for text in texts], dtype=bool)
    if is_other.any():
        problem = f"holds text that is no date ({listing(texts[is_other], 3)})"
        column.fail(lookup(is_other, codes, missing=False), problem, "Write it as 2020-01-31.")
    dates = list(map(datetime.datetime.fromisoformat, texts))
    return _from_date_objects(replace(column, values=codes), dates)


def is_iso_date(value: object) -> bool:
    if not (isinstance(value, str) and _ISO_DATE.match(value)):
        return False
    try:
        datetime.datetime.fromisoformat(value)
    except ValueError:
        return False
    return True


def _tidy(value: object) -> object:
    """Blank text is missing, and so is R's NA."""
    if isinstance(value, int) and value in _R_INTEGER_NAS:
        return None
    if isinstance(value, str | bytes):
        return plain_text(value) or None
    return value


def as_printed(values: Array) -> Floats:
    """Return narrow floats as the decimals that they print as: a float32 0.2 becomes 0.2."""
    wide = values.astype(np.float64, copy=False)
    if values.dtype.itemsize >= 8:
        return wide
    exponent = np.floor(np.log10(np.where(np.isfinite(wide) & (wide != 0), np.abs(wide), 1.0)))
    result = wide.copy()
    fewest_digits = np.finfo(values.dtype).precision
    most_digits = fewest_digits + 3  # enough to tell any two of these floats apart
    # The shortest decimal that gives the value back is written last.
    for digits in range(most_digits, fewest_digits - 1, -1):
        decimals = digits - 1 - exponent
        # Only powers of ten that are not negative are exact, so one of these two is 1.
        up = 10.0 ** np.maximum(decimals, 0)
        down = 10.0 ** np.maximum(-decimals, 0)
        short = np.round(wide * up / down) / up * down
        np.copyto(result, short, where=short.astype(values.dtype) == values)
    return result


def read_weights(column: Column, kind: str, fractional: bool = False) -> Floats:
    """Return a column of weights, NaN where missing."""
    values = column.floats()
    if (values < 0).any():
        column.fail(values < 0, "is negative", "Weights must be 0 or more.")
    not_whole = (values != np.floor(values)) & ~column.missing
    if kind == "frequency" and not fractional and not_whole.any():
        column.fail(
            not_whole,
            "is not a whole number",
            "Frequency weights count subjects; for other weights pass weight_type='sampling'.",
        )
    _check_range(column, values, kind)
    return values


def _check_range(column: Column, values: Floats, kind: str) -> None:
    """Refuse weights that are too far from the unit that the jackknife would leave out."""
    unit = values.min(where=values > 0, initial=limits.WEIGHT_SCALE)
    if kind != "sampling":
        unit = min(unit, 1.0)
    unit = max(unit, 1 / limits.WEIGHT_SCALE)
    tiny = (values > 0) & (values < unit)
    if tiny.any():
        column.fail(tiny, "is too small to compute with", "Rescale the weights, or set these to 0.")
    huge = values > unit * limits.WEIGHT_RATIO
    if huge.any():
        column.fail(
            huge,
            f"is more than {limits.WEIGHT_RATIO:g} times {unit:g}",
            "Correct these weights, or set the negligible ones to 0.",
        )
