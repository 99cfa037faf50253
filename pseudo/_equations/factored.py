"""A model matrix with a row per subject and cell, of which no row is stored.

A cell is an outcome and a time. A table is the case of one cell, with each row a subject.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeAlias, TypeVar

import numpy as np

from .. import _glm
from .._arrays import Floats, Indices
from .._tasks import in_pieces

Subjects: TypeAlias = slice | Indices
T = TypeVar("T")
PIECE = 2**19  # numbers in the largest array of a piece, so that it stays in the cache
_FEW_VECTORS = 24  # up to this, our own loop is faster than a product of matrices
_LEAST_WIDTH = 8  # numbers per subject and cell: any work has some arrays besides the vectors
# A piece gives a result by [term, term], which is worth its cost only with several subjects a term.
_SUBJECTS_PER_TERM = 4
_MOST_TERMS_COUNTED = 256


@dataclass(frozen=True, kw_only=True)
class Factored:
    """Subject i's row in cell c is [shared[:, i], own[:, c, i]] @ loadings[c].

    A subject's `shared` values are the same in all cells, and each cell has its `own`. Most terms
    are a subject's value times a cell's, and need only `shared`.
    """

    shared: Floats  # [vector, subject]
    own: Floats  # [vector, cell, subject]
    loadings: Floats  # [cell, vector, term], with the shared vectors first
    offset: Floats | None = None  # [cell, subject]

    @classmethod
    def of(cls, vectors: Floats, offset: Floats | None = None) -> "Factored":
        """Return the matrix of one cell whose terms are these, by [term, subject]."""
        n_terms, n_subjects = vectors.shape
        return cls(
            shared=vectors,
            own=np.empty((0, 1, n_subjects)),
            loadings=np.eye(n_terms)[None],
            offset=offset,
        )

    @property
    def n(self) -> int:
        """The number of subjects."""
        return int(self.shared.shape[1])

    @property
    def m(self) -> int:
        """The number of cells."""
        return len(self.loadings)

    @property
    def size(self) -> int:
        """The number of terms."""
        return int(self.loadings.shape[2])

    @property
    def n_vectors(self) -> int:
        """The number of vectors, of both kinds."""
        return int(self.loadings.shape[1])

    def over_pieces(self, work: Callable[[slice], T], rows: bool = False) -> list[T]:
        """Apply `work` to pieces of the subjects, smaller ones if it builds their `rows`."""
        width = self.size if rows else self.n_vectors
        fit_in_cache = PIECE // (self.m * max(width, _LEAST_WIDTH))
        worth_a_piece = _SUBJECTS_PER_TERM * min(self.size, _MOST_TERMS_COUNTED)
        return in_pieces(work, self.n, max(fit_in_cache, worth_a_piece, 1))

    def take(self, subjects: Subjects) -> "Factored":
        """Return the matrix of these subjects."""
        if isinstance(subjects, slice):
            shared = self.shared[:, subjects]
        else:
            shared = self.shared.take(subjects, axis=1)  # unlike indexing, it keeps rows contiguous
        return Factored(
            shared=shared,
            own=self.own[:, :, subjects],
            loadings=self.loadings,
            offset=None if self.offset is None else self.offset[:, subjects],
        )

    def times(self, matrix: Floats) -> "Factored":
        """Return the product with a matrix, by [term, new term]."""
        return replace(self, loadings=self.loadings @ matrix)

    def linear(self, coefficients: Floats, offset: bool = True) -> Floats:
        """Return the linear predictor, by [cell, subject]."""
        n_shared = len(self.shared)
        slopes = self.loadings @ coefficients  # [cell, vector]
        linear: Floats = slopes[:, :n_shared] @ self.shared
        for slope, vector in zip(slopes.T[n_shared:], self.own, strict=True):
            linear += slope[:, None] * vector
        if offset and self.offset is not None:
            linear += self.offset
        return linear

    def rows(self) -> Floats:
        """Return the matrix itself, by [term, cell, subject]."""
        n_shared = len(self.shared)
        loadings = self.loadings.transpose(2, 0, 1)  # [term, cell, vector]
        on_shared = loadings[:, :, :n_shared].reshape(self.size * self.m, n_shared)
        rows: Floats = (on_shared @ self.shared).reshape(self.size, self.m, self.n)
        if len(self.own):
            rows += np.einsum("tcv,vcs->tcs", loadings[:, :, n_shared:], self.own)
        return rows

    def totals(self, values: Floats) -> Floats:
        """Sum the rows times `values` over the subjects, to [cell, term]."""
        sums = values @ self.shared.T  # [cell, vector]
        if len(self.own):
            sums = np.hstack([sums, np.einsum("cs,vcs->cv", values, self.own)])
        totals: Floats = np.einsum("cv,cvt->ct", sums, self.loadings)
        return totals

    def by_subject(self, values: Floats) -> Floats:
        """Sum the rows times `values` over the cells, to [term, subject]."""
        result = np.empty((self.size, self.n))
        loadings = self.loadings.reshape(-1, self.size).T  # [term, cell and vector]

        def fill(piece: slice) -> None:
            scaled = self.take(piece).scaled(values[:, piece])
            result[:, piece] = loadings @ scaled.reshape(loadings.shape[1], -1)

        self.over_pieces(fill)
        return result

    def products(self, weights: Floats) -> Floats:
        """Sum the outer products of the rows times `weights`, to [term, term]."""
        # X'WX is the sum over the cells of L' (V'WV) L, with V the vectors and L the loadings.
        of_vectors = self._vector_products(weights)
        loadings = self.loadings.reshape(-1, self.size)  # [cell and vector, term]
        products: Floats = loadings.T @ (of_vectors @ self.loadings).reshape(loadings.shape)
        return products

    def _vector_products(self, weights: Floats) -> Floats:
        """Sum the outer products of the vectors times `weights`, to [cell, vector, vector]."""
        if len(self.shared) <= _FEW_VECTORS and not len(self.own):
            return _glm.products(_with_contiguous_rows(self.shared), _with_contiguous_rows(weights))
        scaled = self.scaled(weights)
        with_shared = scaled.reshape(-1, self.n) @ self.shared.T
        with_shared = with_shared.reshape(self.m, self.n_vectors, -1)
        with_own = scaled @ self.own.transpose(1, 2, 0)
        return np.concatenate([with_shared, with_own], axis=2)

    def squares(self) -> Floats:
        """Return each subject's sum of squares, over its terms and cells."""
        # With shared vectors v alone, it is v' (the sum over the cells of L L') v.
        loadings = self.loadings.transpose(1, 0, 2).reshape(self.n_vectors, -1)
        products = loadings @ loadings.T  # [vector, vector]

        def squares_in(piece: slice) -> Floats:
            part = self.take(piece)
            if len(self.own):
                return np.asarray((part.rows() ** 2).sum(axis=(0, 1)))
            return np.asarray(np.einsum("vs,vs->s", products @ part.shared, part.shared))

        return np.concatenate(self.over_pieces(squares_in, rows=len(self.own) > 0))

    def scaled(self, values: Floats) -> Floats:
        """Return the vectors times `values`, by [cell, vector, subject]."""
        n_shared = len(self.shared)
        scaled = np.empty((self.m, self.n_vectors, self.n))
        np.multiply(values[:, None], self.shared, out=scaled[:, :n_shared])
        np.multiply(values[:, None], self.own.transpose(1, 0, 2), out=scaled[:, n_shared:])
        return scaled


def _with_contiguous_rows(values: Floats) -> Floats:
    return values if values.strides[1] == values.itemsize else np.ascontiguousarray(values)
