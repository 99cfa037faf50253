"""The covariates z of a Cox model, in which a category stays one code for each spell."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pseudo._base.tasks import LONG, in_pieces, side_by_side
from pseudo._base.types import Floats, Indices
from pseudo._inference.factored import Factored
from pseudo._inference.vectors import Coded, Vectors

_CONSTANT = 1e-12  # the spread of a constant column, as a share of its value
_CANCELLED = 1e-13  # what rounding leaves of a variance, as a share of the mean square
_SPELLS_PER_SUM = 2  # that make a piece worth its own table of sums


@dataclass(frozen=True)
class Terms:
    """Spell s has the covariates  vectors[:, s] @ loadings."""

    vectors: Vectors
    loadings: Floats  # [vector, coefficient]

    @classmethod
    def of(cls, columns: Floats) -> "Terms":
        """Take dense ones, by [coefficient, spell]."""
        return cls(Vectors(np.ascontiguousarray(columns)), np.eye(len(columns)))

    @classmethod
    def none(cls, n_spells: int) -> "Terms":
        return cls.of(np.empty((0, n_spells)))

    @property
    def size(self) -> int:
        return int(self.loadings.shape[1])

    def take(self, spells: Indices | slice) -> "Terms":
        return replace(self, vectors=self.vectors.take(spells))

    def select(self, columns: Sequence[int]) -> "Terms":
        return replace(self, loadings=self.loadings.take(columns, axis=1))

    @cached_property
    def _matrix(self) -> Factored:
        own = np.empty((0, 1, self.vectors.n))
        return Factored(shared=self.vectors, own=own, loadings=self.loadings[None])

    def linear(self, coefficients: Floats) -> Floats:
        """Return z times the coefficients by [spell], or times several by [spell, column]."""
        slopes = np.atleast_2d((self.loadings @ coefficients).T)
        linear = np.empty((self.vectors.n, len(slopes)))

        def fill(piece: slice) -> None:
            linear[piece] = self.vectors.take(piece).combined(slopes).T

        self._matrix.over_pieces(fill)
        return linear if coefficients.ndim > 1 else linear[:, 0]

    def totals(self, values: Floats) -> Floats:
        """Sum z times `values` over the spells. These are by [spell] or [spell, column]."""
        rows = np.atleast_2d(values.T)
        parts = self._matrix.over_pieces(lambda x: self.vectors.take(x).totals(rows[:, x]))
        totals = sum(parts[1:], parts[0]) @ self.loadings
        return np.asarray(totals.T if values.ndim > 1 else totals[0])

    def products(self, weights: Floats) -> Floats:
        """Sum z z' times `weights` over the spells."""
        return self._matrix.products(weights[None]) if self.size else np.zeros((0, 0))

    def by_group(self, scale: Floats, groups: Indices, n_groups: int) -> Floats:
        """Sum z times `scale` within groups of spells, to [group, coefficient]."""
        if not self.size:
            return np.zeros((n_groups, 0))

        def sums_in(piece: slice) -> Floats:
            coded = Coded(groups[piece].astype(np.int32), n_groups, scale[piece])
            return self.vectors.take(piece).by_group(coded)

        n_sums = n_groups * len(self.vectors)
        length = max(LONG, _SPELLS_PER_SUM * n_sums // self.vectors.n_nonzero)
        parts = in_pieces(sums_in, self.vectors.n, length, few=1)
        return np.asarray(sum(parts[1:], parts[0]).T @ self.loadings)

    def moments(self) -> tuple[Floats, Floats]:
        """Return the means of z over the spells, and its covariance."""
        shares = np.full(self.vectors.n, 1 / self.vectors.n)
        means = self.totals(shares)
        return means, self.products(shares) - np.outer(means, means)

    def standardised(self) -> tuple["Terms", Floats]:
        """Return columns of spread 1, and their spreads. A constant has 0 and NaN.

        Only the dense vectors are centred, since that would fill a coded block.
        """
        dense = self.vectors.dense
        centred = np.empty(dense.shape)

        def subtract_mean(vector: int) -> float:
            mean = dense[vector].mean()
            np.subtract(dense[vector], mean, out=centred[vector])
            centred[vector] -= centred[vector].mean()  # what rounding left of a large mean
            return float(mean)

        centre = np.array(side_by_side(subtract_mean, range(len(dense)), self.vectors.n))
        terms = replace(self, vectors=replace(self.vectors, dense=centred))

        means, covariance = terms.moments()
        variances = np.diag(covariance)
        rounding = (_CONSTANT * centre @ self.loadings[: len(dense)]) ** 2 + _CANCELLED * means**2
        varies = variances > rounding
        spread = np.sqrt(np.where(varies, variances, np.nan))
        return replace(terms, loadings=self.loadings / np.where(varies, spread, np.inf)), spread
