"""Independent clusters, and their influences on estimates: kept, or computed when needed.

An influence is by [term, cluster], scaled so that the covariance is its product with itself.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from pseudo._base.sorting import offsets_of, order_by_code
from pseudo._base.tasks import each
from pseudo._base.types import Floats, Indices, Mask
from pseudo._base.weights import Weights

from .basis import gram
from .factored import PIECE, Factored
from .vectors import Coded

_CANCELLED = 1e-7  # a variance so far below the usual has lost digits in a product of matrices
_AT_ONCE = 8  # terms whose influence is computed for that reason
_MOST_KEPT = 2**24  # numbers in the pieces' results by [term, term] ...
_LEAST_PIECES = 8  # ... unless the pieces are so few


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


class Influence(ABC):
    @abstractmethod
    def along(self, combinations: Floats) -> Floats:
        """Return that on some combinations of the coefficients, by [combination, cluster]."""

    @abstractmethod
    def covariance(self) -> Floats:
        """Return that of the coefficients."""

    def variances(self) -> Floats:
        return np.diag(self.covariance())

    @abstractmethod
    def of_some(self, clusters: Indices) -> Floats:
        """Return that of some clusters, each of which must be a single row."""

    @abstractmethod
    def minus(self, other: Self) -> Self:
        """Return that on the difference from other estimates, of the same rows."""

    @abstractmethod
    def without(self, terms: Mask) -> Self:
        """Return it with that on some terms set to 0."""


@dataclass(frozen=True)
class Kept(Influence):
    values: Floats  # [term, cluster]

    def along(self, combinations: Floats) -> Floats:
        return combinations @ self.values

    def covariance(self) -> Floats:
        return gram(self.values)

    def variances(self) -> Floats:
        return np.asarray(np.einsum("tc,tc->t", self.values, self.values))

    def of_some(self, clusters: Indices) -> Floats:
        return self.values[:, clusters]

    def minus(self, other: Self) -> Self:
        return replace(self, values=self.values - other.values)

    def without(self, terms: Mask) -> Self:
        return replace(self, values=self.values * ~terms[:, None])


@dataclass(frozen=True, kw_only=True)
class FromScores(Influence):
    """It is  to_influence U,  where a cluster's U is the sum of its rows times `row_scores`."""

    matrix: Factored
    row_scores: Floats  # [cell, subject]
    clusters: Clusters
    to_influence: Floats  # [term, column of the matrix]

    def along(self, combinations: Floats) -> Floats:
        directions = self.matrix.times((combinations @ self.to_influence).T)
        return self.clusters.per_copy(self.clusters.sum(directions.by_subject(self.row_scores)))

    def covariance(self) -> Floats:
        meat = meat_of(self.matrix, [self.row_scores], self.clusters)
        covariance = self.to_influence @ meat @ self.to_influence.T
        covariance = (covariance + covariance.T) / 2
        # A variance that is 0 must come out as 0, and not as the rounding of the others.
        usual = (self.to_influence**2).sum(axis=1) * meat.diagonal().max()
        doubtful = np.flatnonzero(covariance.diagonal() < _CANCELLED * usual)
        for first in range(0, len(doubtful), _AT_ONCE):
            terms = doubtful[first : first + _AT_ONCE]
            influence = self.along(np.eye(len(covariance))[terms])
            covariance[terms, terms] = np.einsum("tc,tc->t", influence, influence)
        return np.asarray(covariance)

    def of_some(self, clusters: Indices) -> Floats:
        scores = self.matrix.take(clusters).by_subject(self.row_scores[:, clusters])
        return self.clusters.take(clusters).per_copy(self.to_influence @ scores)

    def minus(self, other: Self) -> Self:
        """The two are taken to have the same bread."""
        return replace(self, row_scores=self.row_scores - other.row_scores)

    def without(self, terms: Mask) -> Self:
        return replace(self, to_influence=self.to_influence * ~terms[:, None])


def meat_of(matrix: Factored, row_scores: Sequence[Floats], clusters: Clusters) -> Floats:
    """Return the sum of U U' over the clusters and their copies.

    A cluster's U has the sums of its rows times each of the `row_scores`, one after the other.
    """
    codes, per_copy = clusters.codes, 1 / clusters.copies.values
    if codes is None:
        return matrix.subject_products(row_scores, per_copy)

    n_clusters, size = len(per_copy), len(row_scores) * matrix.size
    by_cluster = order_by_code(codes)
    starts = offsets_of(np.bincount(codes, minlength=n_clusters))
    numbers = len(row_scores) * matrix.n * matrix.shared.n_nonzero + n_clusters * size
    n_pieces = min(1 + numbers // PIECE, max(_MOST_KEPT // size**2, _LEAST_PIECES))
    length = -(-n_clusters // n_pieces)

    def meat_from(first: int) -> Floats:
        last = min(first + length, n_clusters)
        members = by_cluster[starts[first] : starts[last]]
        part, groups = (
            matrix.take(members),
            Coded((codes[members] - first).astype(np.int32), last - first),
        )
        scores = np.vstack([part.by_group(x.take(members, axis=1), groups) for x in row_scores])
        return np.asarray((scores * per_copy[first:last]) @ scores.T)

    return np.asarray(sum(each(meat_from, range(0, n_clusters, length), few=1)))


@dataclass(frozen=True)
class Estimates:
    """Some estimates, and the clusters' influence on them. One that does not exist is NaN."""

    labels: Sequence[str]  # such as "the coefficient of 'age'"
    values: Floats
    influence: Influence

    @classmethod
    def of_rows(
        cls, labels: Sequence[str], values: Floats, by_row: Floats, clusters: Clusters
    ) -> "Estimates":
        """Take the rows' influences, by [estimate, row]."""
        return cls(labels, values, Kept(clusters.per_copy(clusters.sum(by_row))))

    @cached_property
    def errors(self) -> Floats:
        return np.where(np.isnan(self.values), np.nan, np.sqrt(self.influence.variances()))

    def minus(self, other: "Estimates") -> "Estimates":
        """Both are of the same clusters, so the influence of a difference is that of theirs."""
        return Estimates(
            self.labels, self.values - other.values, self.influence.minus(other.influence)
        )
