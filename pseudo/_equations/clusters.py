"""Independent clusters of rows, and how to match them between fits."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Floats, Indices, Mask
from .._errors import warn

_FEW = 10


@dataclass(frozen=True)
class Clusters:
    """Each row's cluster, or None if each row is one, and the clusters' `keys`.

    With frequency weights a cluster may stand for several identical, independent `copies`.
    `by` says what the keys are, and `own` that they are subjects or rows rather than a
    grouping that the user gave.
    """

    codes: Indices | None
    keys: pd.Index
    by: str
    own: bool
    copies: Floats | None = None

    @property
    def count(self) -> float:
        return float(len(self.keys) if self.copies is None else self.copies.sum())

    def warn_if_few(self, rows: Mask | None = None, which: str = "") -> bool:
        """Warn if the user's clusters, or those of some rows, are too few for a sandwich."""
        if self.own:
            return False
        count = (
            len(self.keys)
            if rows is None or self.codes is None
            else len(np.unique(self.codes[rows]))
        )
        if few := count < (_FEW if rows is None else _FEW // 2):
            warn(f"With {count} clusters{which}, the standard errors are too small, and unsteady.")
        return few

    def alone(self, values: Any) -> list[Any]:
        """Return those of the rows' `values` that occur in a single cluster."""
        codes, levels = pd.factorize(values)
        cluster = np.arange(len(codes)) if self.codes is None else self.codes
        example = np.empty(len(levels), dtype=np.intp)
        example[codes] = cluster
        single = np.bincount(codes, cluster != example[codes]) == 0
        return list(levels[single if self.copies is None else single & (self.copies[example] < 2)])

    def sum(self, values: Floats) -> Floats:
        """Sum [term, row] to [term, cluster]."""
        if self.codes is None:
            return values
        return np.array([np.bincount(self.codes, row, len(self.keys)) for row in values])

    def of_one_copy(self, weights: Floats) -> Floats:
        """Return the rows' weights in a single copy of their cluster."""
        if self.copies is None:
            return weights
        return weights / (self.copies if self.codes is None else self.copies[self.codes])

    def per_copy(self, sums: Floats) -> Floats:
        """Scale clusters' sums so that their squares add up over all copies."""
        return sums if self.copies is None else sums / np.sqrt(self.copies)
