"""Columns as a formula should see them: plain numbers or clean categories."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array, Indices, Mask
from .._errors import warn
from .._tables.columns import Column, as_printed, has_decimal_comma, is_number
from .._tables.labels import (
    as_spelt,
    case_twins,
    in_order,
    is_padded,
    number,
    refuse_twins,
    warn_of_lookalikes,
)

_FEW = 20  # no more values than this may well be categories


def clean(column: Column, rows: Indices | Mask | slice, as_category: bool = False) -> Any:
    """Return the values in `rows`, none of them missing, as an array or a Categorical.

    `as_category` says that the formula wraps the column in C().
    """
    if column.levels is None:
        if column.values.dtype.kind in "mM":
            column.fail(~column.missing, "holds dates or durations", "Convert them to numbers.")
        values = column.values[rows]
        if values.dtype.kind == "f":
            return as_printed(values)
        if values.dtype == np.uint64 and values.max(initial=0) >= 2**63:
            return values.astype(np.float64)
        return values if values.dtype == bool else values.astype(np.int64, copy=False)
    unused = np.ones(len(column.values), dtype=bool)
    unused[rows] = False
    column = column.without(unused)
    codes, levels = column.coded()
    labels = list(levels)
    if not column.categorical:
        if all(isinstance(level, bool | np.bool_) for level in levels):
            return levels.astype(bool)[codes[rows]]
        numeric = np.array([is_number(level) for level in levels], dtype=bool)
        if not numeric.all():
            _check_text(column, codes, levels, numeric, as_category)
        elif (numbers := _numbers(column, levels, as_category)) is not None:
            return numbers[codes[rows]]
        labels = as_spelt(levels)
        warn_of_lookalikes(labels, column.name, "different labels")
    if twins := case_twins(levels):
        refuse_twins(column, codes == list(levels).index(twins[1]), twins)
    order = labels if column.categorical else in_order(labels)
    if column.ordered:  # a comparison may name a level that nobody has
        codes, levels = column.coded(declared=True)
        return pd.Categorical.from_codes(codes[rows], list(levels), ordered=True)
    position = {label: code for code, label in enumerate(order)}
    recode = np.array([position[label] for label in labels], dtype=np.intp)
    return pd.Categorical.from_codes(recode[codes[rows]], order)


def _numbers(column: Column, levels: Any, as_category: bool) -> Array | None:
    """Return the numbers that the levels spell, or None if they are codes that must stay text."""
    numbers = np.array([number(level) for level in levels])
    spelt = any(isinstance(level, str) for level in levels)
    if spelt and as_category and any(isinstance(x, str) for x in as_spelt(levels)):
        return None
    if spelt and not as_category:
        if any(map(is_padded, levels)) and len(set(numbers.tolist())) < len(set(as_spelt(levels))):
            return None
        codes = all(str(level).isdigit() for level in levels) or len(numbers) <= _FEW
        if numbers.dtype.kind == "i" and len(numbers) > 2 and codes:
            warn(
                f"The text in {column.name} is read as numbers. Wrap it in C() if it is codes for "
                "categories, or convert it to numbers."
            )
        else:
            warn_of_lookalikes(levels, column.name, "one number")
    return numbers if numbers.dtype != object else numbers.astype(np.float64)


def _check_text(column: Column, codes: Indices, levels: Any, numeric: Mask, wrapped: bool) -> None:
    """Refuse what would silently turn a measurement into many categories."""
    commas = sum(map(has_decimal_comma, levels))
    measured = commas > 0 and commas + numeric.sum() == len(levels)
    stray = numeric.sum() > (~numeric).sum() or commas > _FEW
    if (measured or stray) and not wrapped:
        other = " If they are categories, wrap the column in C()."
        column.refuse_text(np.append(~numeric, False)[codes], levels[~numeric], other)


def own_names(
    columns: Collection[Any], reserved: Collection[str], used: Collection[str]
) -> dict[Any, Any]:
    """Map new names to the data's columns, which give way to our `reserved` ones.

    There is a warning for each of those that is `used`.
    """
    names = {}
    for name in columns:
        new = name
        if name in reserved:
            new = f"{name}_data"
            while new in columns:
                new += "_"
            if name in used:
                warn(f"The name {name!r} is ours here; the data's own column is called {new!r}.")
        names[new] = name
    return names
