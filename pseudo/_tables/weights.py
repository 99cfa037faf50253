"""Reading a column of frequency or sampling weights."""

import numpy as np

from .. import _limits
from .._arrays import Floats
from .columns import Column


def read_weights(column: Column, kind: str, fractional: bool = False) -> Floats:
    """Return a column of weights, NaN where missing."""
    values = column.floats()
    if (values < 0).any():
        column.fail(values < 0, "is negative", "Weights must be 0 or more.")
    broken = (values != np.floor(values)) & ~column.missing
    if kind == "frequency" and not fractional and broken.any():
        column.fail(
            broken,
            "is not a whole number",
            "Frequency weights count subjects; for other weights pass weight_type='sampling'.",
        )
    smallest = values.min(where=values > 0, initial=_limits.WEIGHT_SCALE)
    unit = max(smallest if kind == "sampling" else min(smallest, 1.0), 1 / _limits.WEIGHT_SCALE)
    if (tiny := (values > 0) & (values < unit)).any():
        column.fail(tiny, "is too small to compute with", "Rescale the weights, or set these to 0.")
    if (huge := values > unit * _limits.WEIGHT_RATIO).any():
        column.fail(
            huge,
            f"is more than {_limits.WEIGHT_RATIO:g} times {unit:g}",
            "Correct these weights, or set the negligible ones to 0.",
        )
    return values
