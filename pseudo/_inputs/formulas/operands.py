"""Making operands safe, so that Python's operators mean what a statistician reads in them.

Booleans count, integers do not overflow, rounding decides no comparison, and a label is found as
the user spells it. The operation itself is always Python's, numpy's or pandas'.
"""

from collections.abc import Callable, Iterable
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from pseudo._base.errors import DataError, listing, show, suggestion
from pseudo._base.findings import warn
from pseudo._inputs.tables.columns import is_number
from pseudo._inputs.tables.labels import find, match, number

_OVERFLOW = 2.0**62  # an integer result that is smaller in floats has not wrapped round
_ROUNDING_ULPS = 4  # numbers this many units in the last place apart compare as equal


def is_categorical(value: Any) -> bool:
    return isinstance(getattr(value, "dtype", None), pd.CategoricalDtype)


def as_numbers(value: Any) -> Any:
    """Return categories that are numbers as those numbers, and refuse others."""
    if not (is_categorical(value) and isinstance(value, pd.Series)):
        return value
    levels = value.cat.categories
    if not all(map(is_number, levels)):
        raise DataError(
            f"{value.name!r} holds categories, and a number is needed. Compare it with a level, "
            f"as in I({value.name} == {levels[0]!r}). Only an ordered categorical has < and >."
        )
    return pd.Series(np.array([*map(number, levels)])[value.cat.codes], value.index)


def _kinds(*values: Any) -> set[str]:
    """Return numpy's letters for their types. What is neither an array nor a number is "O"."""
    of_python = {bool: "b", int: "i", float: "f"}
    return {x.dtype.kind if hasattr(x, "dtype") else of_python.get(type(x), "O") for x in values}


def _cast(values: Iterable[Any], dtype: type) -> list[Any]:
    return [x.astype(dtype) if hasattr(x, "astype") else dtype(x) for x in values]


def widened(function: Callable[..., Any], /, *values: Any, **options: Any) -> Any:
    """Calculate in floats. Integers and booleans give integers if these hold the result."""
    values = tuple(map(as_numbers, values))
    if not _kinds(*values) <= set("biuf") or options.keys() & {"dtype", "out"}:
        return function(*values, **options)
    in_floats = function(*_cast(values, np.float64), **options)
    if "f" not in _kinds(*values) and np.all(np.abs(in_floats) < _OVERFLOW):
        with suppress(OverflowError, ValueError):  # such as a negative power
            return function(*_cast(values, np.int64), **options)
    return in_floats


def as_condition(value: Any) -> Any:
    """Return booleans. A column of 0 and 1 is a condition too."""
    value = as_numbers(value)
    if _kinds(value) == {"b"} or not _kinds(value) <= set("iuf"):
        return value
    if not np.isin(value, (0, 1)).all():
        raise DataError("&, | and ~ join conditions. Give each its brackets: (a > 1) & (b > 1).")
    return _cast([value], np.bool_)[0]


def as_conditions(function: Callable[..., Any], /, *values: Any, **options: Any) -> Any:
    """Apply &, | or ~ to conditions, or else to integers and a mask of bits."""
    values = tuple(map(as_numbers, values))
    try:
        values = tuple(map(as_condition, values))
    except DataError:
        if not (_kinds(*values) <= set("iu") and np.ndim(values[-1]) == 0):
            raise
    return function(*values, **options)


def comparable(left: Any, right: Any, *, for_equality: bool) -> tuple[Any, Any]:
    """Return two sides that compare as these are meant to."""
    if np.ndim(left) == 0 and np.ndim(right) > 0:
        return comparable(right, left, for_equality=for_equality)[::-1]
    if is_categorical(left):
        left = pd.Series(left)
        if np.ndim(right) == 0:
            code = _code_of(right, left, for_equality)
            if code is not None:
                return left.cat.codes, code
        elif for_equality:
            return left.astype(object), np.asarray(right, dtype=object)
        elif left.cat.ordered and is_categorical(right):
            return left, right
    left, right = as_numbers(left), as_numbers(right)
    if isinstance(right, str) and _kinds(left) <= set("biuf"):
        if not is_number(right):
            raise DataError(f"Numbers cannot be compared with the text {right!r}.")
        right = number(right)
    if "f" in _kinds(left, right) and _kinds(left, right) <= set("biuf"):
        left, right = _cast((left, right), np.float64)
        tied = np.abs(left - right) <= _ROUNDING_ULPS * np.spacing(np.abs(right))
        if np.any(tied & (left != right)):
            left = np.where(tied, right, left)
    return left, right


def _code_of(label: Any, categories: pd.Series, for_equality: bool) -> int | None:
    """Return the place of a label among the levels, or None if numbers should be compared."""
    levels = list(categories.cat.categories)
    code = match(label, levels)
    if code is None and for_equality:
        message = f"Nobody has {show(label)} in {categories.name!r}.{suggestion(label, levels)}"
        if str(label).casefold() in (str(level).casefold() for level in levels):
            raise DataError(message)
        warn(f"{message} Its levels are {listing(levels, 12)}.")
        return len(levels)
    between_numbers = code is None and is_number(label) and all(map(is_number, levels))
    if for_equality or (categories.cat.ordered and not between_numbers):
        return find(label, levels, "level")
    return None


def as_in(values: Any, labels: Any) -> list[Any]:
    """Return those of the values that some labels stand for, and any label that is NaN."""
    if isinstance(labels, str):
        raise TypeError(f"Give the labels as a list, as in [{labels!r}].")
    labels = pd.Series(list(labels) if np.iterable(labels) else [labels], dtype=object)
    distinct = pd.Series(values if np.ndim(values) == 1 else np.ravel(values))
    distinct = distinct.dropna().drop_duplicates()
    is_meant = np.zeros(len(distinct), dtype=bool)
    for label in labels.dropna().unique():
        left, right = comparable(distinct, label, for_equality=True)
        is_meant |= np.asarray(left == right)
    return [*distinct[is_meant], *labels[labels.isna()]]
