"""Putting a value per subject back on the rows of the caller's table."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from pseudo._base import limits
from pseudo._base.arrays import Floats, Indices
from pseudo._base.errors import DataError, check_option, listing
from pseudo._inputs.history.cohort import Cohort

_DIGITS = 14  # of a time in a name; more would show its rounding


def numbered(stub: str, times: Floats, atnumbers: bool) -> list[str]:
    """Name a column per time as Stata does: ps; ps1, ps2; or ps100, ps1826_25."""
    if len(times) == 1:
        return [stub]
    if not atnumbers:
        return [f"{stub}{number}" for number in range(1, len(times) + 1)]
    spelt = [
        np.format_float_positional(time, _DIGITS, fractional=False, trim="-") for time in times
    ]
    return [stub + text.replace(".", "_") for text in spelt]


def check_new_columns(cohort: Cohort, names: Sequence[str], placement: str, replace: bool) -> None:
    """Refuse columns that would overwrite the caller's, or each other."""
    check_option("placement", placement, ("first", "last", "all"))
    if len(set(names)) < len(names):
        twice = sorted({name for name in names if names.count(name) > 1})
        raise DataError(f"Two new columns would be called {listing(twice)}. Use other names.")
    taken = [name for name in names if name in cohort.table.columns]
    if taken and not replace:
        raise DataError(
            f"The data already have a column {listing(taken)}. Pass replace=True to overwrite "
            "it, or use another name."
        )
    limits.check_output(
        len(names) * len(cohort.table), "The new columns", "Ask for fewer outcomes or times."
    )


def place(
    cohort: Cohort, values: Mapping[str, Floats], descriptions: Mapping[str, Any], placement: str
) -> Any:
    """Return a copy of the table with the values on each subject's first, last or every row."""
    rows = _rows(cohort, placement)
    columns = {name: np.full(len(cohort.table), np.nan) for name in values}
    for name, column in columns.items():
        column[rows] = values[name][cohort.row_subject[rows]]
    return cohort.table.with_columns(columns, descriptions)


def _rows(cohort: Cohort, placement: str) -> Indices:
    if placement == "first" or cohort.ids is None:
        return cohort.baseline_rows
    rows = np.flatnonzero(cohort.row_subject >= 0)
    if placement == "all":
        return rows
    # Of rows that stop together, those merged into a stay come after the stay's own.
    merged = ~np.isin(rows, cohort.stay_row)
    rows = rows[np.lexsort((merged, cohort.row_stop[rows], cohort.row_subject[rows]))]
    last: Indices = rows[np.diff(cohort.row_subject[rows], append=-1) != 0]
    return last
