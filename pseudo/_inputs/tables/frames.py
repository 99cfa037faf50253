"""Tables of any library in, and the same kind of table out."""

import copy
from collections.abc import Hashable, Mapping
from functools import cached_property
from typing import Any

import narwhals as nw
import numpy as np
import pandas as pd

from pseudo._base.errors import DataError, listing, no_such_column, show
from pseudo._base.tasks import side_by_side
from pseudo._base.types import Floats, Indices, Mask

from .foreign import ForeignSource, foreign_frame, from_foreign

_LONG = 100_000  # rows; a shorter frame is copied faster whole than by columns
_WIDE = 60  # columns; and so is a frame of this many or more
COPIES_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3

# A table of more columns and more cells than these is not copied whole.
_MOST_COLUMNS = 40
_MOST_CELLS = 10_000_000
_WITNESSES = 100  # rows of such a table, whose copy shows whether its memory is overwritten


class PandasSource:
    """If the columns are `shared`, pandas must copy one before it writes to it."""

    def __init__(self, data: pd.DataFrame, *, shared: bool) -> None:
        self.frame = data.copy(deep=False) if shared else _copied(data)
        self.frame.flags.allows_duplicate_labels = True
        _detach_arrow_columns(self.frame, shared)
        self.columns = self.frame.columns
        self._names = self.columns.tolist()
        self.index = self.frame.index
        self.attrs = self.frame.attrs

    def cells(self, position: int) -> pd.Series:
        if self.columns.is_unique:  # by name is several times quicker
            return self.frame[self._names[position]]
        return self.frame.iloc[:, position]

    def text(self, position: int) -> None:
        """A Series of text is read as any other."""

    def head(self, n_rows: int) -> pd.DataFrame:
        return self.frame.head(n_rows)


def _copied(data: pd.DataFrame) -> pd.DataFrame:
    n_rows, n_columns = data.shape
    return _copy_by_columns(data) if n_rows >= _LONG and 0 < n_columns < _WIDE else data.copy()


def _detach_arrow_columns(frame: pd.DataFrame, shared: bool) -> None:
    """Copy those that `copy()` shares, and make objects of those whose rows cannot be picked."""
    for position, dtype in enumerate(frame.dtypes):
        if not isinstance(dtype, pd.ArrowDtype):
            continue
        cells = frame.iloc[:, position].array
        try:
            if dtype.kind in "iufmM" and not shared:
                frame.isetitem(position, cells.take(np.arange(len(frame))))
            cells[:1].take(np.arange(min(len(frame), 1)))
        except NotImplementedError:
            frame.isetitem(position, np.fromiter(cells, dtype=object, count=len(frame)))


def _copy_by_columns(data: pd.DataFrame) -> pd.DataFrame:
    """Copy each column once. `data.copy()` would copy again, to join the columns of one type."""
    bare = data.copy(deep=False)
    bare.index = pd.RangeIndex(len(data))
    bare.attrs = {}
    views = [bare.iloc[:, position] for position in range(data.shape[1])]
    frame = pd.DataFrame(
        dict(enumerate(side_by_side(pd.Series.copy, views, len(data)))), copy=False
    )
    frame.index = data.index.copy(deep=True)
    frame.columns = data.columns
    frame.attrs = copy.deepcopy(data.attrs)
    return frame


class Table:
    """The caller's table as it was when it was given. A column is converted when it is used.

    The libraries never write into memory that two tables share. Only a numpy array that a column
    was made from can, which is why a table is copied unless that is costly.
    """

    def __init__(self, data: object) -> None:
        self._is_dict = isinstance(data, Mapping)
        if isinstance(data, Mapping):
            data = _from_dict(data)
        elif isinstance(data, np.ndarray) and data.dtype.names:
            data = _from_dict({name: data[name] for name in data.dtype.names})
        self._source: PandasSource | ForeignSource
        if isinstance(data, pd.DataFrame):
            shared = COPIES_ON_WRITE and _is_costly(data.shape)
            self._source = PandasSource(data, shared=shared)
        else:
            shared = _is_costly(foreign_frame(data).shape)
            self._source = ForeignSource(data, shared=shared)
        self.columns: pd.Index = self._source.columns
        self.index: pd.Index = self._source.index
        self.attrs: Mapping[Any, Any] = self._source.attrs
        self._witnesses = self._first_rows() if shared else None
        self._copies: dict[int, pd.Series] = {}  # of the shared columns that were used

    def __len__(self) -> int:
        return len(self.index)

    def _first_rows(self) -> PandasSource | ForeignSource:
        return type(self._source)(self._source.head(_WITNESSES), shared=False)

    @cached_property
    def frame(self) -> pd.DataFrame:
        """All the columns, for the few results that need them."""
        if self._witnesses is not None:
            self._check_unchanged(range(len(self.columns)))
        if isinstance(self._source, PandasSource):
            return self._source.frame
        cells = {name: self._source.cells(place) for place, name in enumerate(self.columns)}
        return pd.DataFrame(cells, copy=False)

    def cells(self, position: int) -> pd.Series:
        """Return the column in this position."""
        if self._witnesses is None:
            return self._source.cells(position)
        if position not in self._copies:
            self._check_unchanged([position])
            self._copies[position] = as_series(self._source.cells(position), "")
        return self._copies[position]

    def _check_unchanged(self, positions: range | list[int]) -> None:
        assert self._witnesses is not None
        now = type(self._source)(self._source.head(_WITNESSES), shared=True)
        for position in positions:
            before = self._witnesses.cells(position)
            if before.dtype.kind in "biufmM" and not before.equals(now.cells(position)):
                raise DataError(
                    f"The column {show(self.columns[position])} shares its memory with an array "
                    "that has been overwritten since. Make the History again."
                )

    def as_typed(self, name: str) -> str:
        """Return what a user types, for a message, to have the table `name` as a pandas frame."""
        if self._is_dict:
            return f"pd.DataFrame({name})"
        return name if isinstance(self._source, PandasSource) else f"{name}.to_pandas()"

    def series(self, key: Any, argument: str) -> tuple[str, pd.Series]:
        """Return what to call the column `key`, a name or an array, and its values."""
        if not is_array(key):
            return f"column {show(key)}", self.cells(self._position(key, argument))
        values = as_series(key, argument)
        if len(values) != len(self):
            raise DataError(f"`{argument}` has {len(values)} values for {len(self)} rows.")
        if isinstance(key, pd.Series):
            check_order(key.index, self.index, argument)
        return f"`{argument}`", values

    def text(self, key: Any, argument: str) -> Any:
        """Return a named column of Polars or Arrow as it is stored if it is text, and else None."""
        return None if is_array(key) else self._source.text(self._position(key, argument))

    def _position(self, key: Any, argument: str) -> int:
        if not isinstance(key, Hashable) or key not in self.columns:
            raise DataError(f"`{argument}` names {no_such_column(key, self.columns)}")
        place = self.columns.get_loc(key)
        if isinstance(place, int):
            return place
        position, *others = np.arange(len(self.columns))[place].tolist()
        if others:
            raise DataError(f"Several columns are called {show(key)}. Rename all but one.")
        return int(position)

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
        return all(is_array(key) or key in self.columns for key in by)

    def name_rows(self, rows: Mask | Indices) -> str:
        """Name rows by their index, or by position where the index repeats."""
        positions = np.flatnonzero(rows) if rows.dtype == bool else np.unique(rows)
        noun = "row" if len(positions) == 1 else "rows"
        if self.index.is_unique:
            return f"{noun} {listing(self.index[positions])}"
        return f"{noun} {listing(positions)} (counted from 0)"

    def with_columns(self, columns: Mapping[str, Floats], descriptions: Mapping[str, Any]) -> Any:
        """Return a copy of the table, of the kind it came as, with these columns."""
        if isinstance(self._source, ForeignSource):
            return self._source.with_columns(columns)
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


def _is_costly(shape: tuple[int, int]) -> bool:
    n_rows, n_columns = shape
    return n_columns > _MOST_COLUMNS and n_rows * n_columns > _MOST_CELLS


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
        return from_foreign(foreign)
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


def _from_dict(data: Mapping[Any, Any]) -> pd.DataFrame:
    """As in pandas, a single value holds for every row."""
    arrays = [x for x in data.values() if is_array(x) and getattr(x, "ndim", 1) > 0]
    n_rows = max(map(len, arrays), default=1)
    columns = {}
    for name, values in data.items():
        if pd.api.types.is_scalar(values):
            columns[name] = pd.Series([values] * n_rows)
        elif getattr(values, "ndim", 1) > 1:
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


def numbers_rows(index: pd.Index, n_rows: int) -> bool:
    """Tell whether an index holds 0, 1, ..., n_rows - 1, in any order."""
    return index.dtype.kind == "i" and bool(index.sort_values().equals(pd.RangeIndex(n_rows)))
