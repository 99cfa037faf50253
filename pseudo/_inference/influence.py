"""Each cluster's influence on the coefficients: kept as it is, or computed when it is asked for.

An influence is by [term, cluster], scaled so that the covariance is its product with itself.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from pseudo._base.arrays import Floats, Indices, Mask
from pseudo._base.sorting import offsets_of, order_by_code
from pseudo._base.tasks import each

from .basis import gram
from .clusters import Clusters
from .factored import PIECE, Factored
from .vectors import Coded

_CANCELLED = 1e-7  # a variance so far below the usual has lost digits in a product of matrices
_AT_ONCE = 8  # terms whose influence is computed for that reason
_MOST_KEPT = 2**24  # numbers in the pieces' results by [term, term] ...
_LEAST_PIECES = 8  # ... unless the pieces are so few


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
        meat = self._meat()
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

    def _meat(self) -> Floats:
        """Return the sum of U U' over the clusters and their copies."""
        matrix, codes = self.matrix, self.clusters.codes
        per_copy = 1 / self.clusters.copies.values
        if codes is None:
            return matrix.subject_products(self.row_scores, per_copy)

        n_clusters = len(per_copy)
        by_cluster = order_by_code(codes)
        starts = offsets_of(np.bincount(codes, minlength=n_clusters))
        numbers = matrix.n * matrix.shared.n_nonzero + n_clusters * matrix.size
        n_pieces = min(1 + numbers // PIECE, max(_MOST_KEPT // matrix.size**2, _LEAST_PIECES))
        length = -(-n_clusters // n_pieces)

        def meat_from(first: int) -> Floats:
            last = min(first + length, n_clusters)
            members = by_cluster[starts[first] : starts[last]]
            groups = Coded((codes[members] - first).astype(np.int32), last - first)
            scores = matrix.take(members).by_group(self.row_scores.take(members, axis=1), groups)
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
