"""A pandas frame that later changes to the caller's do not reach."""

import copy

import numpy as np
import pandas as pd

from pseudo._base.tasks import side_by_side

_LONG = 100_000  # rows; a shorter frame is copied faster whole than by columns
_WIDE = 60  # columns; and so is a frame of this many or more
COPIES_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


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
