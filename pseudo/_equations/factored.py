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
_FEW = 24  # vectors, for which our own loop is faster than a product of matrices


@dataclass(frozen=True)
class Factored:
    """Subject i's row in cell c is [shared[:, i], own[:, c, i]] @ loadings[c].

    Most terms are a subject's value times a cell's, and need only `shared`.
    """

    shared: Floats  # [vector, subject]
    own: Floats  # [vector, cell, subject]
    loadings: Floats  # [cell, vector, term]
    offset: Floats | None = None  # [cell, subject]

    @classmethod
    def of(cls, vectors: Floats, offset: Floats | None = None) -> "Factored":
        """Return the matrix of one cell whose terms are these, by [term, subject]."""
        return cls(vectors, np.empty((0, 1, vectors.shape[1])), np.eye(len(vectors))[None], offset)

    @property
    def n(self) -> int:
        return int(self.shared.shape[1])

    @property
    def m(self) -> int:
        return len(self.loadings)

    @property
    def size(self) -> int:
        """The number of terms."""
        return int(self.loadings.shape[2])

    def over_pieces(self, work: Callable[[slice], T], rows: bool = False) -> list[T]:
        """Apply `work` to pieces of the subjects, smaller ones if it builds their `rows`."""
        width = self.m * max(self.size if rows else self.loadings.shape[1], 8)
        return in_pieces(work, self.n, max(PIECE // width, 4 * min(self.size, 256), 1))

    def take(self, subjects: Subjects) -> "Factored":
        """Return the matrix of these subjects."""
        offset = None if self.offset is None else self.offset[:, subjects]
        shared = (
            self.shared[:, subjects]
            if isinstance(subjects, slice)
            else self.shared.take(subjects, 1)
        )
        return Factored(shared, self.own[:, :, subjects], self.loadings, offset)

    def times(self, matrix: Floats) -> "Factored":
        """Return the product with a matrix, by [term, new term]."""
        return replace(self, loadings=self.loadings @ matrix)

    def linear(self, coefficients: Floats, offset: bool = True) -> Floats:
        """Return the linear predictor, by [cell, subject]."""
        slopes, count = self.loadings @ coefficients, len(self.shared)
        linear: Floats = slopes[:, :count] @ self.shared
        for slope, vector in zip(slopes.T[count:], self.own, strict=True):
            linear += slope[:, None] * vector
        if offset and self.offset is not None:
            linear += self.offset
        return linear

    def rows(self) -> Floats:
        """Return the matrix itself, by [term, cell, subject]."""
        count, loadings = len(self.shared), self.loadings.transpose(2, 0, 1)
        flat = loadings[:, :, :count].reshape(self.size * self.m, count)
        rows: Floats = (flat @ self.shared).reshape(self.size, self.m, self.n)
        if len(self.own):
            rows += np.einsum("tcv,vcs->tcs", loadings[:, :, count:], self.own)
        return rows

    def totals(self, values: Floats) -> Floats:
        """Sum the rows times `values` over the subjects, to [cell, term]."""
        sums = values @ self.shared.T
        if len(self.own):
            sums = np.hstack([sums, np.einsum("cs,vcs->cv", values, self.own)])
        totals: Floats = np.einsum("cv,cvt->ct", sums, self.loadings)
        return totals

    def by_subject(self, values: Floats) -> Floats:
        """Sum the rows times `values` over the cells, to [term, subject]."""
        result, loadings = np.empty((self.size, self.n)), self.loadings.reshape(-1, self.size).T

        def fill(piece: slice) -> None:
            scaled = self.take(piece).scaled(values[:, piece])
            result[:, piece] = loadings @ scaled.reshape(loadings.shape[1], -1)

        self.over_pieces(fill)
        return result

    def products(self, weights: Floats) -> Floats:
        """Sum the outer products of the rows times `weights`, to [term, term]."""
        if len(self.shared) <= _FEW and not len(self.own):
            sums = _glm.products(_in_rows(self.shared), _in_rows(weights))
        else:
            scaled = self.scaled(weights)
            sums = (scaled.reshape(-1, self.n) @ self.shared.T).reshape(*scaled.shape[:2], -1)
            sums = np.concatenate([sums, scaled @ self.own.transpose(1, 2, 0)], axis=2)
        flat = self.loadings.reshape(-1, self.size)
        products: Floats = flat.T @ (sums @ self.loadings).reshape(flat.shape)
        return products

    def squares(self) -> Floats:
        """Return each subject's sum of squares, over its terms and cells."""
        flat = self.loadings.transpose(1, 0, 2).reshape(self.loadings.shape[1], -1)
        products = flat @ flat.T

        def of(piece: slice) -> Floats:
            part = self.take(piece)
            if len(self.own):
                return np.asarray((part.rows() ** 2).sum(axis=(0, 1)))
            return np.asarray(np.einsum("vs,vs->s", products @ part.shared, part.shared))

        return np.concatenate(self.over_pieces(of, rows=len(self.own) > 0))

    def scaled(self, values: Floats) -> Floats:
        """Return the vectors times `values`, by [cell, vector, subject]."""
        scaled, count = np.empty((*self.loadings.shape[:2], self.n)), len(self.shared)
        np.multiply(values[:, None], self.shared, out=scaled[:, :count])
        np.multiply(values[:, None], self.own.transpose(1, 0, 2), out=scaled[:, count:])
        return scaled


def _in_rows(values: Floats) -> Floats:
    return values if values.strides[1] == values.itemsize else np.ascontiguousarray(values)
