"""Frequency and sampling weights."""

from dataclasses import dataclass, replace

import numpy as np

from .. import _limits
from .._arrays import Floats, Indices
from .._errors import DataError
from .columns import Column


@dataclass(frozen=True)
class Weights:
    """A weight per subject, or None for all 1, and the `unit` that the jackknife leaves out."""

    values: Floats | None = None
    kind: str = "frequency"
    unit: float = 1.0
    column: str | None = None  # its name in the table, if it has one

    @classmethod
    def of(cls, values: Floats, kind: str, column: str | None = None) -> "Weights":
        """Return the weights with their unit: 1 for frequencies, else the smallest."""
        if not (values > 0).any():
            raise DataError("All weights are 0, so nobody counts.")
        smallest = float(values[values > 0].min())
        return cls(values, kind, smallest if kind == "sampling" else min(smallest, 1.0), column)

    @property
    def sampling(self) -> bool:
        return self.values is not None and self.kind == "sampling"

    @property
    def frequencies(self) -> Floats | None:
        """The weights if each stands for as many subjects, else None."""
        return None if self.sampling else self.values

    def take(self, subjects: Indices) -> "Weights":
        """Return the weights of these subjects."""
        return (
            self
            if self.values is None
            else Weights.of(self.values[subjects], self.kind, self.column)
        )

    def replaced(self, values: Floats) -> "Weights":
        """Return other weights of the same kind and unit."""
        return replace(self, values=values)

    def filled(self, n: int) -> Floats:
        """Return the weights of n subjects as an array."""
        return np.ones(n) if self.values is None else self.values

    def resample(self, n: int, random: np.random.Generator) -> Floats:
        """Return the weights of a bootstrap sample. A frequency stands for as many subjects."""
        values = self.filled(n)
        if self.frequencies is None:
            counted = np.flatnonzero(values)
            return values * np.bincount(random.choice(counted, len(counted)), minlength=n)
        return random.multinomial(round(values.sum()), values / values.sum()).astype(np.float64)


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
