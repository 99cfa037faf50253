"""Polars and Arrow tables, whose columns become pandas Series one by one."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from pseudo._base import limits
from pseudo._base.errors import DataError, listing
from pseudo._base.types import Array, Floats

from .text import NUMBER

# How the libraries refuse an unusual type, such as a date beyond Python's or an unknown zone.
UNREADABLE = (ArithmeticError, LookupError, NotImplementedError, TypeError, ValueError)


class ForeignSource:
    """Unless the columns are `shared`, those that could change under it are copied."""

    def __init__(self, data: Any, *, shared: bool) -> None:
        frame = foreign_frame(data)
        self._native = (frame.clone() if shared else _without_views(frame)).to_native()
        self.columns = pd.Index(frame.columns)
        self.index = pd.RangeIndex(len(frame))
        self.attrs: dict[Any, Any] = {}

    def _series(self, position: int) -> "nw.Series[Any]":
        return foreign_frame(self._native).get_column(self.columns[position])

    def cells(self, position: int) -> pd.Series:
        """Convert a column, or else make one of lists, which is refused only if it is used."""
        try:
            cells = from_foreign(self._series(position))
        except UNREADABLE:
            cells = pd.Series([[]] * len(self.index), dtype=object)
        cells.name = self.columns[position]
        return cells

    def text(self, position: int) -> Any:
        """Return a column as it is stored if it is text, and else None."""
        series = self._series(position)
        if series.dtype == nw.Categorical and series.implementation.is_polars():
            series = series if _numbered_levels(series) else series.cast(nw.String)
        return series.to_native() if series.dtype == nw.String else None

    def head(self, n_rows: int) -> Any:
        return foreign_frame(self._native).head(n_rows).to_native()

    def with_columns(self, columns: Mapping[str, Floats]) -> Any:
        """Return the table with more columns, which have null in place of NaN."""
        frame = foreign_frame(self._native)
        added = [
            nw.new_series(name, values, nw.Float64, backend=frame.implementation)
            for name, values in columns.items()
        ]
        with_nulls = [
            nw.when(~nw.col(name).is_nan()).then(nw.col(name)).alias(name) for name in columns
        ]
        return frame.with_columns(added).with_columns(with_nulls).to_native()


def _without_views(frame: "nw.DataFrame[Any]") -> "nw.DataFrame[Any]":
    """Copy the columns that may be views of the caller's numpy arrays, which a clone would keep."""
    rows = np.arange(len(frame), dtype=np.intp)
    shared = [name for name in frame.columns if _may_be_a_view(frame[name].dtype)]
    return frame.with_columns(frame[name][rows] for name in shared)


def _may_be_a_view(dtype: Any) -> bool:
    return bool(dtype.is_numeric() or dtype.is_temporal() or dtype == nw.Array)


def foreign_frame(data: Any) -> "nw.DataFrame[Any]":
    names = pd.Index(getattr(data, "column_names", []))  # Arrow alone lets them repeat
    if not names.is_unique:
        twice = listing(names[names.duplicated()].unique())
        raise DataError(f"Several columns are called {twice}. Rename or drop all but one.")

    frame = nw.from_native(data, pass_through=True)
    if isinstance(frame, nw.DataFrame):
        return frame
    remedy = " Collect it first." if isinstance(frame, nw.LazyFrame) else ""
    if isinstance(data, str) or hasattr(data, "__fspath__"):
        remedy = " Read the file first, for example with pandas.read_csv."
    raise DataError(
        "The data must be a pandas, Polars or Arrow table or a dict of arrays, not "
        f"{type(data).__name__}.{remedy}"
    )


def _from_dictionary(column: Any) -> pd.Series:
    """Convert Arrow's categories, whose dictionaries may repeat a value or hold a missing one."""
    with suppress(NotImplementedError, ValueError):
        return pd.Series(column.to_pandas(), copy=True)
    listed = pd.concat([chunk.dictionary.to_pandas() for chunk in column.chunks])
    values = column.cast(column.type.value_type).to_pandas()
    return pd.Series(pd.Categorical(values, listed.dropna().unique(), column.type.ordered))


def _numbered_levels(series: "nw.Series[Any]") -> list[str]:
    """Return the levels of a Polars Categorical in order, if as text any would be a number."""
    distinct = series.unique().drop_nulls()
    levels: list[str] = distinct.to_list() if len(distinct) <= limits.COEFFICIENTS else []
    numbers = sorted(filter(NUMBER.fullmatch, levels), key=lambda text: (float(text), text))
    return numbers and numbers + sorted(set(levels) - set(numbers))


def from_foreign(series: "nw.Series[Any]") -> pd.Series:
    """Convert a Polars or Arrow column, with no need for pyarrow and no loss of large integers."""
    dtype = series.dtype
    if isinstance(dtype, nw.Enum):
        physical = nw.from_native(series.to_native().to_physical(), series_only=True)
        codes = physical.cast(nw.Int64).fill_null(-1).to_numpy()
        return pd.Series(pd.Categorical.from_codes(codes, list(dtype.categories), ordered=True))
    if dtype == nw.Categorical and series.implementation.is_pyarrow():
        return _from_dictionary(series.to_native())
    if dtype == nw.Categorical:  # Polars keeps no order of its own for these
        levels = _numbered_levels(series)
        series = series.cast(nw.String)
        if levels:
            return pd.Series(pd.Categorical(series.to_numpy(), levels))
    elif dtype in (nw.Int128, nw.UInt128):
        return pd.Series(series.to_list(), dtype=object)
    elif dtype.is_nested() or dtype in (nw.Unknown, nw.Object):
        return pd.Series(_cells(series), dtype=object)
    if (dtype.is_integer() or dtype == nw.Boolean) and series.null_count():
        null: Array = series.is_null().to_numpy()
        filled = series.fill_null(False if dtype == nw.Boolean else 0).to_numpy()
        return pd.Series(pd.array(filled)).mask(null)
    if isinstance(dtype, nw.Datetime) and dtype.time_zone:
        utc = pd.Series(series.to_numpy(), copy=True).dt.tz_localize("UTC")
        return utc.dt.tz_convert(dtype.time_zone)
    return pd.Series(series.to_numpy(), copy=True)


def _cells(series: "nw.Series[Any]") -> list[Any]:
    try:
        return series.to_list()
    except (OverflowError, ValueError, NotImplementedError):  # such as dates beyond Python's
        return [[]] * len(series)
