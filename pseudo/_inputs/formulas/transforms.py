"""Applying formulaic's transforms that learn from the fitted rows, such as its splines."""

import inspect
from typing import Any

import numpy as np
import pandas as pd

from pseudo._base import limits
from pseudo._base.arrays import Floats
from pseudo._base.errors import DataError

from .operands import as_numbers
from .unpublished import TRANSFORMS, named_columns, with_state

_MANY = 10_000  # rows, whose distinct values are worth looking for


def transform(function: Any, state: dict[str, Any], /, *values: Any, **options: Any) -> Any:
    """Apply a transform to floats, unless it would be too wide."""
    data, *others = values or [options.pop("x" if "x" in options else "data")]
    if isinstance(data, dict):
        return with_state(function, state)(data, *others, **options)
    data = np.asarray(as_numbers(data), np.float64)
    given = inspect.signature(function).bind_partial(data, *others, **options).arguments
    width = max(given.get("df") or 0, given.get("degree") or 0, np.size(given.get("knots", ())))
    if width > limits.COEFFICIENTS:
        raise DataError(
            f"It would have {width:,} coefficients, and the limit is {limits.COEFFICIENTS:,}."
        )
    limits.check_output(data.size * width, "It", "Use fewer degrees of freedom.")
    is_spline = function in (TRANSFORMS["cr"], TRANSFORMS["cc"])
    if is_spline and data.ndim == 1 and len(data) >= _MANY and np.isfinite(data).all():
        return _spline(function, state, data, {k: v for k, v in given.items() if v is not data})
    return with_state(function, state)(data, *others, **options)


def _spline(function: Any, state: dict[str, Any], data: Floats, options: dict[str, Any]) -> Any:
    """Evaluate a natural or cyclic spline once for each distinct value. Its knots need no more."""
    codes, distinct = pd.factorize(data)
    constraints = options.get("constraints")
    if not state and isinstance(constraints, str) and constraints == "center":
        if options.get("extrapolation", "extend") != "extend":
            return with_state(function, state)(data, **options)
        # The constraint is the mean over all the rows of the free basis, which has one more column.
        free: dict[str, Any] = {**options, "constraints": None}
        if options.get("df"):
            free["df"] += 1
        basis = np.array(list(named_columns(with_state(function, {})(distinct, **free)).values()))
        options = {**options, "constraints": (basis @ np.bincount(codes) / len(data))[None]}
    columns = named_columns(with_state(function, state)(distinct, **options))
    return {field: column[codes] for field, column in columns.items()}
