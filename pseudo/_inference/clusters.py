"""Independent clusters of rows, and how to match them between fits."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pseudo._base.arrays import Floats, Indices
from pseudo._base.weights import Weights


@dataclass(frozen=True, kw_only=True)
class Clusters:
    """Rows, divided into independent clusters."""

    codes: Indices | None  # each row's cluster, or None if each row is one
    keys: pd.Index  # of the clusters
    by: str  # what the keys are
    own: bool  # the clusters are subjects or rows, rather than a grouping that the user gave
    copies: Weights  # per cluster: how many identical, independent ones it stands for

    @classmethod
    def of_singles(cls, keys: pd.Index, by: str, copies: Weights) -> "Clusters":
        """Return a cluster for each subject or row."""
        return cls(codes=None, keys=keys, by=by, own=True, copies=copies)

    @classmethod
    def of_groups(cls, codes: Indices, keys: pd.Index, by: str) -> "Clusters":
        """Return the clusters that a user gave."""
        return cls(codes=codes, keys=keys, by=by, own=False, copies=Weights.ones(len(keys)))

    @classmethod
    def of_subjects(cls, codes: Indices, keys: pd.Index, by: str, copies: Weights) -> "Clusters":
        """Return those that a user gave, unless each subject is one by itself."""
        if len(keys) == len(codes) and copies.values.max() <= 1:
            return cls.of_singles(keys[codes], by, copies)
        return cls.of_groups(codes, keys, by)

    @property
    def count(self) -> float:
        """The number of clusters, with their copies."""
        return self.copies.total

    def effective_df(self, weights: Weights) -> float | None:
        """Return Kish's effective number of the user's clusters, less 1. Subjects need no t."""
        if self.own:
            return None
        sizes = weights.sum_by(self.of_rows())
        return float(sizes.sum() ** 2 / (sizes @ sizes)) - 1

    def resample(self, weights: Weights, random: np.random.Generator) -> Weights:
        """Draw rows, or whole clusters, and return the rows' weights in that sample."""
        if self.codes is None:
            return weights.resample(random)
        times_drawn = Weights.ones(len(self.keys)).resample(random).values
        return weights.replaced(weights.times(times_drawn[self.codes]))

    def of_rows(self) -> Indices:
        """Return each row's cluster."""
        return np.arange(len(self.keys)) if self.codes is None else self.codes

    def take(self, rows: Indices) -> "Clusters":
        """Return the clusters of these rows. A row that is taken twice stays in one cluster."""
        if self.codes is None and (rows[1:] > rows[:-1]).all():
            if len(rows) == len(self.keys):
                return self
            codes = None
            present = rows
        else:
            codes, present = pd.factorize(self.of_rows()[rows])
        return replace(self, codes=codes, keys=self.keys[present], copies=self.copies.take(present))

    def places_of(self, part: "Clusters", rows: Indices) -> Indices:
        """Return where among these clusters each is of the `part` that was taken for some rows."""
        places = np.empty(len(part.keys), dtype=np.intp)
        places[part.of_rows()] = self.of_rows()[rows]
        return places

    def effects_on_others(self, gradient: Floats, row_gradients: Floats, changes: Floats) -> Floats:
        """Return what changes in some coefficients do to a sum over the rows of other clusters.

        `gradient` is the sum's over all rows, and `row_gradients` its parts, by [term, row].
        `changes` come from leaving out one copy of each cluster, by [term, cluster]. The effects
        are by row, and add up to each cluster's for all its copies.
        """
        cluster = self.of_rows()
        of_all = self.copies.times(gradient @ changes) / np.bincount(cluster)
        return np.asarray(
            of_all[cluster] - np.einsum("tr,tr->r", row_gradients, changes[:, cluster])
        )

    def alone(self, values: Any) -> list[Any]:
        """Return those of the rows' `values` that occur in a single cluster."""
        if self.codes is None and isinstance(values, pd.Categorical):
            n_rows = np.bincount(values.codes, minlength=len(values.categories))
            if n_rows.min() > 1:
                return []
        codes, levels = pd.factorize(values)
        cluster = self.of_rows()
        some_cluster = np.empty(len(levels), dtype=np.intp)  # any one that has each level
        some_cluster[codes] = cluster
        n_elsewhere = np.bincount(codes, cluster != some_cluster[codes])
        has_no_copy = self.copies.take(some_cluster).values < 2
        return list(levels[(n_elsewhere == 0) & has_no_copy])

    def sum(self, values: Floats) -> Floats:
        """Sum [term, row] to [term, cluster]."""
        if self.codes is None:
            return values
        return np.array([np.bincount(self.codes, row, len(self.keys)) for row in values])

    def of_one_copy(self, weights: Floats) -> Floats:
        """Return the rows' weights in a single copy of their cluster."""
        if not self.copies.given:
            return weights
        return weights / self.copies.values[self.of_rows()]

    def per_copy(self, sums: Floats) -> Floats:
        """Scale clusters' sums so that their squares add up over all copies."""
        if not self.copies.given:
            return sums
        copies = np.where(self.copies.positive, self.copies.values, 1.0)
        return np.asarray(sums / np.sqrt(copies))
