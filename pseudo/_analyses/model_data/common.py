"""What reading a table and reading pseudo-observations have in common."""

from collections.abc import Collection, Mapping

import numpy as np

from pseudo._base.arrays import Floats, Mask
from pseudo._base.errors import DataError
from pseudo._inputs.formulas.model_matrix import Design, Grid
from pseudo._inputs.formulas.syntax import Side
from pseudo._inputs.tables.columns import Column


def require_some_rows(used: Mask, columns: Collection[Column]) -> None:
    """Refuse an analysis without rows, and name the columns that are to blame."""
    if not used.any():
        lacking = " or ".join(column.name for column in columns if column.missing.any())
        raise DataError(f"No rows are left to fit: all lack {lacking or 'an outcome or a weight'}.")


def response(left: Side, columns: Mapping[str, Floats]) -> Floats:
    """Evaluate the left side of a formula."""
    first = next(iter(columns.values()), np.empty(0))
    if list(columns) == [str(left).strip("`")]:
        return first
    matrix = Design(left, Grid(subjects=columns, n=len(first))).matrix
    if matrix.size != 1:
        raise DataError(f"The left-hand side '{left}' must be one column. Write a sum as I(a + b).")
    return np.asarray(matrix.rows()[0, 0])


def used_and_dropped(n_used: int, dropped: Mapping[str, int]) -> str:
    """Return "90 used, 10 dropped (10 incomplete)", from the numbers dropped for each reason."""
    text = f"{n_used:,} used, {sum(dropped.values()):,} dropped"
    reasons = ", ".join(f"{count:,} {reason}" for reason, count in dropped.items() if count)
    return f"{text} ({reasons})" if reasons else text
