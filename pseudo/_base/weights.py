"""Weights of subjects, records or clusters: one type, which knows its kind and may be all 1."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

import numpy as np

from .types import Array, Floats, Indices, Mask

Kind: TypeAlias = Literal["none", "frequency", "sampling"]


@dataclass(frozen=True, kw_only=True)
class Weights:
    """A frequency weight counts identical, independent copies. A sampling weight does not.

    Weights of the kind "none" are all 1, and take no memory.
    """

    size: int
    kind: Kind = "none"
    array: Floats | None = None  # None if all are 1, which is how the kernels take them
    frequencies: Floats | None = None  # those of which sampling weights are a multiple
    column: str | None = None  # their name in the table, if they have one

    @classmethod
    def ones(cls, size: int) -> "Weights":
        return cls(size=size)

    @classmethod
    def of(cls, values: Floats, kind: Kind = "sampling") -> "Weights":
        return cls(size=len(values), kind=kind, array=values)

    @classmethod
    def joined(cls, parts: Sequence["Weights"]) -> "Weights":
        """Return those of all the parts. If any are sampling weights, all are."""
        if len(parts) == 1:
            return parts[0]
        given = [part for part in parts if part.given]
        if not given:
            return cls.ones(sum(part.size for part in parts))
        kind = "sampling" if any(part.sampling for part in given) else given[0].kind
        joined = cls.of(np.concatenate([part.values for part in parts]), kind)
        if kind == "sampling" and any(part.copies.given for part in given):
            return replace(joined, frequencies=np.concatenate([x.copies.values for x in parts]))
        return joined

    @property
    def given(self) -> bool:
        """Whether there are weights at all."""
        return self.array is not None

    @property
    def sampling(self) -> bool:
        return self.kind == "sampling"

    @property
    def values(self) -> Floats:
        return np.ones(self.size) if self.array is None else self.array

    @property
    def positive(self) -> Mask:
        return np.ones(self.size, dtype=bool) if self.array is None else self.array > 0

    @property
    def total(self) -> float:
        return float(self.size if self.array is None else self.array.sum())

    @property
    def copies(self) -> "Weights":
        """How many independent subjects each stands for: its frequency, or else 1."""
        if self.frequencies is not None:
            return Weights.of(self.frequencies, "frequency")
        return self if self.kind == "frequency" else Weights.ones(self.size)

    @property
    def in_variance(self) -> "Weights":
        """How often a squared influence counts: w times for a frequency, w² for a sample."""
        return self.replaced(self.values * self._of_one_copy) if self.sampling else self

    def effective_size(self) -> float:
        """Return 1 / (sum of g²), where g is a copy's share of a weighted mean's variance."""
        copies = self.copies.values
        shares = self.in_variance.values / self.in_variance.total  # of all of a row's copies
        return float(1 / (shares**2 / np.where(copies > 0, copies, 1.0)).sum())

    @property
    def _of_one_copy(self) -> Floats:
        """A frequency under 1, as Stata's commands allow, is one light copy."""
        return self.values / np.maximum(self.copies.values, 1.0)

    def units(self, groups: Indices | None) -> Floats | float:
        """Return what the jackknife leaves out of each subject: its group's lightest copy."""
        if self.array is None:
            return 1.0
        of_one_copy = np.where(self.positive, self._of_one_copy, np.inf)
        if groups is None:
            return float(of_one_copy.min())
        lightest = np.full(groups.max() + 1, np.inf)
        np.minimum.at(lightest, groups, of_one_copy)
        return lightest[groups]

    def in_units(self, units: Floats | float) -> "Weights":
        """Return the weights on the scale on which the jackknife leaves out 1."""
        return self if self.array is None else replace(self, array=self.array / units)

    def take(self, which: Indices | Mask | slice) -> "Weights":
        """Return the weights in these places."""
        if self.array is not None:
            array = self.array[which]
            frequencies = None if self.frequencies is None else self.frequencies[which]
            return replace(self, size=len(array), array=array, frequencies=frequencies)
        if isinstance(which, slice):
            return Weights.ones(len(range(self.size)[which]))
        return Weights.ones(int(np.count_nonzero(which)) if which.dtype == bool else len(which))

    def replaced(self, values: Floats) -> "Weights":
        """Return other weights of the same subjects and kind. In place of none, they are counts."""
        kind = self.kind if self.given else "frequency"
        return replace(self, size=len(values), kind=kind, array=values)

    def combined(self, other: "Weights") -> "Weights":
        """Return the product with `other`, which are sampling weights or none."""
        if not other.given:
            return self
        return replace(Weights.of(self.times(other.values)), frequencies=self.copies.array)

    def times(self, values: Array) -> Array:
        """Weight the last axis of `values`. Without weights, the result is no copy."""
        return values if self.array is None else values * self.array

    def mean(self, values: Array) -> Any:
        """Return the weighted mean over the last axis."""
        return np.average(values, axis=-1, weights=self.array)

    def count(self, which: Mask) -> float:
        """Return the total weight in these places."""
        return float(np.count_nonzero(which) if self.array is None else self.array @ which)

    def quantiles(self, values: Array, shares: Any) -> Any:
        """Return numpy's quantiles of the values, each repeated as often as it has copies."""
        copies = self.copies.array
        if copies is None:
            return np.quantile(values, shares)
        order = np.argsort(values)
        ends = np.cumsum(copies[order])  # the copies of a value have the ranks up to its end
        ranks = np.multiply(shares, ends[-1] - 1)
        lower, upper = (
            values[order[np.searchsorted(ends[:-1], rank, "right")]]
            for rank in (np.floor(ranks), np.ceil(ranks))
        )
        return lower + (upper - lower) * (ranks % 1)

    def sum_by(self, codes: Array, n_codes: int = 0) -> Array:
        """Return the total weight of each code."""
        return np.bincount(codes, self.array, n_codes)

    def resample(self, random: np.random.Generator) -> "Weights":
        """Return the weights of a bootstrap sample."""
        values = self.values
        if self.kind == "frequency":
            drawn = random.multinomial(round(self.total), values / self.total)
            return self.replaced(drawn.astype(np.float64))
        counted = np.flatnonzero(values)
        times_drawn = np.bincount(random.choice(counted, len(counted)), minlength=self.size)
        return self.replaced(values * times_drawn)
