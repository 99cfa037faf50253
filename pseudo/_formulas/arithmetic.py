"""Operators as a statistician reads them: no overflow, booleans that count, labels that compare."""

import operator
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from .._errors import DataError, listing, show, suggestion, warn
from .._tables.columns import is_number
from .._tables.labels import find, match, number

_WHOLE = {np.add, np.subtract, np.multiply, np.power, np.square, np.negative, np.positive}
_WHOLE |= {np.absolute, np.maximum, np.minimum, np.sign}
_EXACT = {np.floor_divide, np.remainder}
_LOGICAL = {np.bitwise_and, np.bitwise_or, np.invert}
_LARGEST_WHOLE = 2**53  # below this, a float holds every whole number
_ROUNDING_ULPS = 4  # numbers this many units in the last place apart compare as equal


def is_categorical(value: Any) -> bool:
    return isinstance(getattr(value, "dtype", None), pd.CategoricalDtype)


def as_numbers(value: Any) -> Any:
    """Return categories that are numbers as those numbers, and refuse others."""
    if not is_categorical(value):
        return value
    levels = value.cat.categories
    if not all(map(is_number, levels)):
        raise DataError(
            f"{value.name!r} holds categories, and a number is needed. Compare it with a level, "
            f"as in I({value.name} == {levels[0]!r}). Only an ordered categorical has < and >."
        )
    return pd.Series(np.array([*map(number, levels)])[value.cat.codes], value.index)


def _kind(value: Any) -> str:
    return str(value.dtype.kind) if hasattr(value, "dtype") else np.asarray(value).dtype.kind


def _cast(value: Any, dtype: type) -> Any:
    return value.astype(dtype) if hasattr(value, "astype") else np.asarray(value, dtype)[()]


def calculate(function: np.ufunc, *values: Any, **options: Any) -> Any:
    """Apply a numpy operator. Integers stay integers where the result fits."""
    values = tuple(map(as_numbers, values))
    if any(_kind(x) not in "biuf" for x in values):
        return function(*values, **options)
    if function in _LOGICAL:
        if all(_kind(x) == "b" or np.isin(x, (0, 1)).all() for x in values):
            return function(*(_cast(x, bool) for x in values))
        if all(_kind(x) in "iu" for x in values) and np.ndim(values[-1]) == 0:  # a mask of bits
            return function(*values)
        raise DataError("&, | and ~ join conditions. Give each its brackets: (a > 1) & (b > 1).")
    whole = all(_kind(x) != "f" for x in values)
    if whole and function in _EXACT:
        return function(*(_cast(x, np.int64) for x in values), **options)
    if not any(types.startswith("d" * function.nin) for types in function.types):
        return function(*values, **options)
    result = function(*(x if _kind(x) == "f" else _cast(x, np.float64) for x in values), **options)
    if (
        whole
        and function in _WHOLE
        and np.all((np.abs(result) < _LARGEST_WHOLE) & (result % 1 == 0))
    ):
        return _cast(result, np.int64)
    return result


def compare(test: Callable[[Any, Any], Any], left: Any, right: Any) -> Any:
    """Compare numbers but for rounding, and categories with a label as the user spells it."""
    if np.ndim(left) == 0 and np.ndim(right) > 0:
        return compare(lambda a, b: test(b, a), right, left)
    equality = test(0, 1) == test(1, 0)
    if is_categorical(left):
        levels = list(left.cat.categories)
        if np.ndim(right) == 0:
            numeric = all(map(is_number, levels)) and is_number(right)
            if equality and match(right, levels) is None:
                _warn_of_absent(right, levels, left.name)
                return test(left.cat.codes, -1)
            if equality or (left.cat.ordered and not (numeric and match(right, levels) is None)):
                return test(left.cat.codes, find(right, levels, "level"))
        elif equality:
            return test(left.astype(object), np.asarray(right, dtype=object))
        elif left.cat.ordered and is_categorical(right):
            return test(left, right)
    left, right = as_numbers(left), as_numbers(right)
    if isinstance(right, str) and _kind(left) in "biuf":
        if not is_number(right):
            raise DataError(f"Numbers cannot be compared with the text {right!r}.")
        right = number(right)
    if "f" in (_kind(left), _kind(right)) and {_kind(left), _kind(right)} <= set("biuf"):
        apart = np.abs(left - right) > _ROUNDING_ULPS * np.spacing(np.abs(np.nan_to_num(right)))
        if np.isnan(left - right).any() and (np.isnan(left).any() or np.isnan(right).any()):
            raise DataError("A value that is compared is undefined, such as the logarithm of -1.")
        return test(np.where(apart, np.sign(left - right), 0.0), 0.0)
    return test(left, right)


def _warn_of_absent(label: Any, levels: list[Any], name: object) -> None:
    message = f"Nobody has {show(label)} in {name!r}.{suggestion(label, levels)}"
    if str(label).casefold() in (str(level).casefold() for level in levels):
        raise DataError(message)
    warn(f"{message} Its levels are {listing(levels, 12)}.")


def is_among(values: Any, labels: Iterable[Any]) -> Any:
    """Tell which values equal one of the labels."""
    found = np.zeros(len(values), dtype=bool)
    for label in labels:
        found |= np.asarray(compare(operator.eq, values, label))
    return pd.Series(found)
