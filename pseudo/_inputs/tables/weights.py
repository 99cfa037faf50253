"""Reading a column of frequency or sampling weights."""

import numpy as np

from pseudo._base import limits
from pseudo._base.arrays import Floats

from .columns import Column


def read_weights(column: Column, kind: str, fractional: bool = False) -> Floats:
    """Return a column of weights, NaN where missing."""
    values = column.floats()
    if (values < 0).any():
        column.fail(values < 0, "is negative", "Weights must be 0 or more.")
    not_whole = (values != np.floor(values)) & ~column.missing
    if kind == "frequency" and not fractional and not_whole.any():
        column.fail(
            not_whole,
            "is not a whole number",
            "Frequency weights count subjects; for other weights pass weight_type='sampling'.",
        )
    _check_range(column, values, kind)
    return values


def _check_range(column: Column, values: Floats, kind: str) -> None:
    """Refuse weights that are too far from the unit that the jackknife would leave out."""
    unit = values.min(where=values > 0, initial=limits.WEIGHT_SCALE)
    if kind != "sampling":
        unit = min(unit, 1.0)
    unit = max(unit, 1 / limits.WEIGHT_SCALE)
    tiny = (values > 0) & (values < unit)
    if tiny.any():
        column.fail(tiny, "is too small to compute with", "Rescale the weights, or set these to 0.")
    huge = values > unit * limits.WEIGHT_RATIO
    if huge.any():
        column.fail(
            huge,
            f"is more than {limits.WEIGHT_RATIO:g} times {unit:g}",
            "Correct these weights, or set the negligible ones to 0.",
        )
