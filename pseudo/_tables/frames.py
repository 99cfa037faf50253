"""Tables of any library in, and the same kind of table out."""

import copy
from collections.abc import Hashable, Mapping
from contextlib import suppress
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from .._arrays import Array, Floats, Indices, Mask
from .._errors import DataError, listing, no_such_column, show

_LONG = 100_000  # rows; a shorter frame is copied faster whole than by columns
_WIDE = 60  # columns; and so is a frame of this many or more
# How the libraries refuse an unusual type, such as a date beyond Python's or an unknown zone.
UNREADABLE = (ArithmeticError, LookupError, NotImplementedError, TypeError, ValueError)


class Table:
    """A private copy of the caller's table, as a pandas frame whatever it came as."""

    def __init__(self, data: object) -> None:
        self._native: Any = None
        self._is_dict = isinstance(data, Mapping)
        if isinstance(data, pd.DataFrame):
            self.frame = _own_copy(data)
        elif isinstance(data, Mapping):
            self.frame = _from_dict(data)
        elif isinstance(data, np.ndarray) and data.dtype.names:
            self.frame = _from_dict({name: data[name] for name in data.dtype.names})
        else:
            foreign = _without_views(_foreign_frame(data))
            self._native = foreign.to_native()
            self.frame = pd.DataFrame({name: _readable(foreign[name]) for name in foreign.columns})

    def __len__(self) -> int:
        return len(self.frame)

    def as_typed(self, name: str) -> str:
        """Return what a user types, for a message, to have the table `name` as a pandas frame."""
        if self._is_dict:
            return f"pd.DataFrame({name})"
        return name if self._native is None else f"{name}.to_pandas()"

    def series(self, key: Any, argument: str) -> tuple[str, pd.Series]:
        """Return what to call the column `key`, a name or an array, and its values."""
        if not is_array(key):
            return f"column {show(key)}", self._named(key, argument)
        values = as_series(key, argument)
        if len(values) != len(self):
            raise DataError(f"`{argument}` has {len(values)} values for {len(self)} rows.")
        if isinstance(key, pd.Series):
            check_order(key.index, self.frame.index, argument)
        return f"`{argument}`", values

    def _named(self, key: Any, argument: str) -> pd.Series:
        names = self.frame.columns
        if not isinstance(key, Hashable) or key not in names:
            raise DataError(f"`{argument}` names {no_such_column(key, names)}")
        values = self.frame[key]
        if isinstance(values, pd.DataFrame):
            raise DataError(f"Several columns are called {show(key)}. Rename all but one.")
        return values

    def by_keys(self, by: Any) -> dict[str, Any]:
        """Return the columns that `by` stands for: None, a name, an array, or a list of either."""
        if by is None:
            return {}
        several = self._is_list_of_columns(by)
        keys = {}
        for position, key in enumerate(by if several else [by], start=1):
            name = getattr(key, "name", None) if is_array(key) else key
            if name in (None, "") or str(name) in keys:
                name = f"group{position}" if several else "group"
            keys[str(name)] = key
        return keys

    def _is_list_of_columns(self, by: Any) -> bool:
        """Tell a list of columns from a list with a value for each row."""
        if not isinstance(by, list | tuple):
            return False
        if len(by) != len(self):
            return True
        return all(is_array(key) or key in self.frame.columns for key in by)

    def name_rows(self, rows: Mask | Indices) -> str:
        """Name rows by their index, or by position where the index repeats."""
        positions = np.flatnonzero(rows) if rows.dtype == bool else np.unique(rows)
        noun = "row" if len(positions) == 1 else "rows"
        if self.frame.index.is_unique:
            return f"{noun} {listing(self.frame.index[positions])}"
        return f"{noun} {listing(positions)} (counted from 0)"

    def with_columns(self, columns: Mapping[str, Floats], descriptions: Mapping[str, Any]) -> Any:
        """Return a copy of the table, of the kind it came as, with these columns."""
        if self._native is not None:
            return _foreign_with_columns(self._native, columns)
        result = self.frame.copy()
        for name in columns.keys() & set(result.columns):
            result[name] = columns[name]
        new = {name: values for name, values in columns.items() if name not in result.columns}
        result = pd.concat([result, pd.DataFrame(new, index=result.index)], axis=1)
        if self._is_dict:
            return {name: result[name].to_numpy(copy=True) for name in result.columns}
        result.attrs = copy.deepcopy(self.frame.attrs)
        result.attrs["pseudo"] = {**result.attrs.get("pseudo", {}), **descriptions}
        return result


def is_table(data: object) -> bool:
    """Tell whether it has named columns: a frame of any library, or a record array."""
    if isinstance(data, np.ndarray):
        return bool(data.dtype.names)
    return isinstance(nw.from_native(data, pass_through=True), nw.DataFrame)


def is_array(key: object) -> bool:
    """Tell a column's values from a column's name."""
    return hasattr(key, "__len__") and not isinstance(key, str | bytes)


def as_series(values: Any, argument: str) -> pd.Series:
    """Return a copy of any one-dimensional array as a pandas Series."""
    if isinstance(values, pd.Series):
        return values.copy()
    if type(values).__module__.startswith("pyarrow") and not hasattr(values, "chunks"):
        values = nw.dependencies.get_pyarrow().chunked_array([values])
    foreign = nw.from_native(values, series_only=True, pass_through=True)
    if isinstance(foreign, nw.Series):
        return _from_foreign(foreign)
    if isinstance(values, set | Mapping) or not is_array(values) or getattr(values, "ndim", 1) != 1:
        raise DataError(f"`{argument}` must be a column's name or a one-dimensional array.")
    if isinstance(values, np.ndarray) and not values.dtype.isnative:
        values = values.astype(values.dtype.newbyteorder("="))
    return pd.Series(values, copy=True)


def check_order(index: pd.Index, expected: pd.Index, argument: str) -> None:
    """Refuse a Series that pandas would match to other rows than its positions do."""
    if not index.equals(expected) and index.isin(expected).all() and expected.is_unique:
        raise DataError(
            f"`{argument}` is a Series with the rows in another order than the data. Align it "
            "with .reindex(), or pass .to_numpy() to match by position."
        )


def _own_copy(data: pd.DataFrame) -> pd.DataFrame:
    """Return a copy that shares no values with the caller's frame."""
    n_rows, n_columns = data.shape
    frame = _copy_by_columns(data) if n_rows >= _LONG and 0 < n_columns < _WIDE else data.copy()
    frame.flags.allows_duplicate_labels = True
    for position, dtype in enumerate(frame.dtypes):
        if not isinstance(dtype, pd.ArrowDtype):
            continue
        cells = frame.iloc[:, position].array
        try:
            if dtype.kind in "iufmM":  # which copy() shares
                frame.isetitem(position, cells.take(np.arange(n_rows)))
            cells.take(np.arange(min(n_rows, 1)))
        except NotImplementedError:  # Arrow cannot pick rows of this type
            frame.isetitem(position, np.fromiter(cells, dtype=object, count=n_rows))
    return frame


def _copy_by_columns(data: pd.DataFrame) -> pd.DataFrame:
    """Copy each column once. `data.copy()` would copy again, to join the columns of one type."""
    bare = data.copy(deep=False)
    bare.index = pd.RangeIndex(len(data))
    bare.attrs = {}
    columns = {position: bare.iloc[:, position].copy() for position in range(data.shape[1])}
    frame = pd.DataFrame(columns, copy=False)
    frame.index = data.index.copy(deep=True)
    frame.columns = data.columns
    frame.attrs = copy.deepcopy(data.attrs)
    return frame


def _without_views(frame: "nw.DataFrame[Any]") -> "nw.DataFrame[Any]":
    """Copy the columns that may be views of the caller's numpy arrays, which a clone would keep."""
    rows = np.arange(len(frame), dtype=np.intp)
    shared = [name for name in frame.columns if _may_be_a_view(frame[name].dtype)]
    return frame.with_columns(frame[name][rows] for name in shared)


def _may_be_a_view(dtype: Any) -> bool:
    return bool(dtype.is_numeric() or dtype.is_temporal() or dtype == nw.Array)


def _from_dict(data: Mapping[Any, Any]) -> pd.DataFrame:
    columns = {}
    for name, values in data.items():
        if getattr(values, "ndim", 1) > 1:
            columns[name] = pd.Series(np.asarray(values).tolist(), dtype=object)
        else:
            columns[name] = as_series(values, str(name))
    if len({len(values) for values in columns.values()}) > 1:
        lengths = ", ".join(f"{name} has {len(values)}" for name, values in columns.items())
        raise DataError(f"The columns differ in length: {lengths}.")

    # Columns are matched by position, and the first Series lends the frame its index.
    indexes = {name: values.index for name, values in data.items() if isinstance(values, pd.Series)}
    first_index = next(iter(indexes.values()), None)
    for name, index in indexes.items():
        check_order(index, first_index, str(name))
    by_position = {name: values.reset_index(drop=True) for name, values in columns.items()}
    frame = pd.DataFrame(by_position, copy=False)
    return frame if first_index is None else frame.set_axis(first_index)


def _foreign_frame(data: Any) -> "nw.DataFrame[Any]":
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


def _foreign_with_columns(native: Any, columns: Mapping[str, Floats]) -> Any:
    """Add columns to a Polars or Arrow table, with null in place of NaN."""
    frame = nw.from_native(native, eager_only=True)
    added = [
        nw.new_series(name, values, nw.Float64, backend=frame.implementation)
        for name, values in columns.items()
    ]
    with_nulls = [
        nw.when(~nw.col(name).is_nan()).then(nw.col(name)).alias(name) for name in columns
    ]
    return frame.with_columns(added).with_columns(with_nulls).to_native()


def _readable(series: "nw.Series[Any]") -> pd.Series:
    """Convert a column, or else make one of lists, which is refused only if it is used."""
    try:
        return _from_foreign(series)
    except UNREADABLE:
        return pd.Series([[]] * len(series), dtype=object)


def _from_dictionary(column: Any) -> pd.Series:
    """Convert Arrow's categories, whose dictionaries may repeat a value or hold a missing one."""
    with suppress(NotImplementedError, ValueError):
        return pd.Series(column.to_pandas(), copy=True)
    listed = pd.concat([chunk.dictionary.to_pandas() for chunk in column.chunks])
    values = column.cast(column.type.value_type).to_pandas()
    return pd.Series(pd.Categorical(values, listed.dropna().unique(), column.type.ordered))


def _from_foreign(series: "nw.Series[Any]") -> pd.Series:
    """Convert a Polars or Arrow column, with no need for pyarrow and no loss of large integers."""
    dtype = series.dtype
    if isinstance(dtype, nw.Enum):
        return pd.Series(pd.Categorical(series.to_list(), list(dtype.categories), ordered=True))
    if dtype == nw.Categorical and series.implementation.is_pyarrow():
        return _from_dictionary(series.to_native())
    if dtype == nw.Categorical:  # Polars keeps no order of its own for these
        series = series.cast(nw.String)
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
