"""Columns as a formula should see them: plain numbers or clean categories."""

from collections.abc import Callable, Collection
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pseudo._base.findings import warn
from pseudo._base.types import Array, Indices, Mask
from pseudo._inputs.tables.columns import Column, as_printed, has_decimal_comma, is_number
from pseudo._inputs.tables.labels import (
    as_spelt,
    in_order,
    is_padded,
    number,
    refuse_twins,
    warn_of_lookalikes,
)
from pseudo._inputs.tables.text import case_twins

_FEW = 20  # no more values than this may well be categories

Rows: TypeAlias = Indices | Mask | slice
RowsWith: TypeAlias = Callable[[Mask], Indices]


def clean(column: Column, rows: Rows, as_category: bool = False) -> Any:
    """Return the values in `rows`, none of them missing, as an array or a Categorical.

    `as_category` says that the formula wraps the column in C().
    """
    if column.levels is None:
        return _clean_numbers(column, rows)
    codes, levels = column.coded_in(rows)

    def rows_with(chosen: Mask) -> Indices:
        """Return the table's rows that have these levels."""
        return np.arange(len(column.values))[rows][chosen[codes]]

    if column.categorical:
        labels = list(levels)
    else:  # text or other objects, which may spell something else
        spelt = _what_text_spells(column, rows_with, levels, as_category)
        if spelt is not None:
            return spelt[codes]
        labels = as_spelt(levels)
        warn_of_lookalikes(labels, column.name, "different labels")
    twins = case_twins(levels)
    if twins:
        refuse_twins(column, rows_with(levels == twins[1]), twins)

    if column.ordered:  # a comparison may name a level that nobody has
        return pd.Categorical.from_codes(column.values[rows], list(column.levels), ordered=True)
    categories = labels if column.categorical else in_order(labels)
    code_of = {label: code for code, label in enumerate(categories)}
    new_codes = np.array([code_of[label] for label in labels], dtype=np.intp)
    return pd.Categorical.from_codes(new_codes[codes], categories)


def _clean_numbers(column: Column, rows: Rows) -> Array:
    """Return floats, booleans, or else integers of 64 bits."""
    if column.values.dtype.kind in "mM":
        column.fail(~column.missing, "holds dates or durations", "Convert them to numbers.")
    values = column.values[rows]
    if values.dtype.kind == "f":
        return as_printed(values)
    if values.dtype == bool:
        return values
    if values.dtype == np.uint64 and values.max(initial=0) >= 2**63:
        return values.astype(np.float64)
    return values.astype(np.int64, copy=False)


def _what_text_spells(
    column: Column, rows_with: RowsWith, levels: Array, as_category: bool
) -> Array | None:
    """Return the levels as booleans or as numbers, or None if they are categories."""
    if all(isinstance(level, bool | np.bool_) for level in levels):
        return levels.astype(bool)
    numeric = np.array([is_number(level) for level in levels], dtype=bool)
    if numeric.all():
        return _numbers(column, levels, as_category)
    if not as_category:
        _refuse_measurements(column, rows_with, levels, numeric)
    return None


def _numbers(column: Column, levels: Any, as_category: bool) -> Array | None:
    """Return the numbers that the levels spell, or None if they are codes that must stay text."""
    numbers = np.array([number(level) for level in levels])
    if _has_text(levels):
        if _must_stay_text(levels, numbers, as_category):
            return None
        if not as_category:
            _warn_of_text(column, levels, numbers)
    return numbers.astype(np.float64) if numbers.dtype == object else numbers


def _has_text(labels: Any) -> bool:
    return any(isinstance(label, str) for label in labels)


def _must_stay_text(levels: Any, numbers: Array, as_category: bool) -> bool:
    """Tell whether codes such as "01" would lose their spelling in C(), or elsewhere merge."""
    if as_category:
        return _has_text(as_spelt(levels))
    if not any(map(is_padded, levels)):
        return False
    return len(set(numbers.tolist())) < len(set(as_spelt(levels)))


def _warn_of_text(column: Column, levels: Any, numbers: Array) -> None:
    """Warn if text that is read as numbers may be meant as categories. With two, it is the same."""
    like_codes = all(str(level).isdigit() for level in levels) or len(numbers) <= _FEW
    if numbers.dtype.kind == "i" and len(numbers) > 2 and like_codes:
        warn(
            f"The text in {column.name} is read as numbers. Wrap it in C() if it is codes for "
            "categories, or convert it to numbers."
        )
    else:
        warn_of_lookalikes(levels, column.name, "one number")


def _refuse_measurements(column: Column, rows_with: RowsWith, levels: Any, numeric: Mask) -> None:
    """Refuse what would silently turn a measurement into many categories."""
    n_numbers = numeric.sum()
    n_commas = sum(map(has_decimal_comma, levels))
    numbers_but_for_commas = n_commas > 0 and n_commas + n_numbers == len(levels)
    mostly_numbers = n_numbers > len(levels) - n_numbers
    if numbers_but_for_commas or mostly_numbers or n_commas > _FEW:
        advice = " If they are categories, wrap the column in C()."
        column.refuse_text(rows_with(~numeric), levels[~numeric], advice)


def own_names(
    columns: Collection[Any], reserved: Collection[str], used: Collection[str]
) -> dict[Any, Any]:
    """Map new names to the data's columns, which give way to our `reserved` ones.

    There is a warning for each of those that is `used`.
    """
    names = {}
    for name in columns:
        if name not in reserved:
            names[name] = name
            continue
        new = f"{name}_data"
        while new in columns:
            new += "_"
        if name in used:
            warn(f"The name {name!r} is ours here; the data's own column is called {new!r}.")
        names[new] = name
    return names
