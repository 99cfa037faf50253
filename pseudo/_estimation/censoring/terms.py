"""The covariates z of a Cox model, in which a category stays one code for each spell."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pseudo._base.tasks import in_pieces
from pseudo._base.types import Floats, Indices
from pseudo._inference.basis import products_of
from pseudo._inference.factored import PIECE
from pseudo._inference.vectors import Coded, Vectors

_CONSTANT = 1e-12  # the spread of a constant column, as a share of its value
_CANCELLED = 1e-13  # what rounding leaves of a variance, as a share of the mean square
_SPELLS_PER_SUM = 16  # that make a piece worth its own table of sums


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

    def linear(self, coefficients: Floats) -> Floats:
        """Return z times the coefficients by [spell], or times rows of them by [row, spell]."""
        linear = self.vectors.combined(np.atleast_2d(coefficients @ self.loadings.T))
        return linear if coefficients.ndim > 1 else linear[0]

    def totals(self, values: Floats) -> Floats:
        """Sum z times `values` over the spells. These are by [spell] or [row, spell]."""
        if not self.size:
            return np.zeros((*values.shape[:-1], 0))
        totals = self.vectors.totals(np.ascontiguousarray(np.atleast_2d(values))) @ self.loadings
        return np.asarray(totals if values.ndim > 1 else totals[0])

    def products(self, weights: Floats) -> Floats:
        """Sum z z' times `weights` over the spells."""
        if not self.size:
            return np.zeros((0, 0))
        return np.asarray(
            self.loadings.T @ products_of(self.vectors, weights[None])[0] @ self.loadings
        )

    def by_group(self, scale: Floats, groups: Indices, n_groups: int) -> Floats:
        """Sum z times `scale` within groups of spells, to [group, coefficient]."""
        if not self.size:
            return np.zeros((n_groups, 0))

        def sums_in(piece: slice) -> Floats:
            coded = Coded(groups[piece].astype(np.int32), n_groups, scale[piece])
            return self.vectors.take(piece).by_group(coded)

        n_nonzero = self.vectors.n_nonzero
        length = max(PIECE // 4, _SPELLS_PER_SUM * n_groups * len(self.vectors) // n_nonzero)
        parts = in_pieces(sums_in, self.vectors.n, length)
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
        centre = dense.mean(axis=1)
        centred = dense - centre[:, None]
        centred -= centred.mean(axis=1, keepdims=True)  # what rounding left of a large mean
        terms = replace(self, vectors=replace(self.vectors, dense=centred))

        means, covariance = terms.moments()
        variances = np.diag(covariance)
        rounding = (_CONSTANT * centre @ self.loadings[: len(dense)]) ** 2 + _CANCELLED * means**2
        varies = variances > rounding
        spread = np.sqrt(np.where(varies, variances, np.nan))
        return replace(terms, loadings=self.loadings / np.where(varies, spread, np.inf)), spread
