"""A model matrix with a row per subject and cell, of which no row is stored.

A cell is an outcome and a time. A table is the case of one cell, with each row a subject.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement
from typing import TypeVar

import numpy as np

from pseudo._base.tasks import in_pieces
from pseudo._base.types import Floats

from .vectors import Coded, Subjects, Vectors

T = TypeVar("T")
PIECE = 2**19  # numbers in the largest array of a piece, so that it stays in the cache
_LEAST_WIDTH = 8  # numbers per subject and cell: any work has some arrays besides the vectors
# A piece gives a result by [vector, vector], which is worth its cost only with many subjects.
_SUBJECTS_PER_TERM = 4
_MOST_TERMS_COUNTED = 256
_PRODUCTS_PER_SUBJECT = 16


@dataclass(frozen=True, kw_only=True)
class Factored:
    """Subject i's row in cell c is [shared[:, i], own[:, c, i]] @ loadings[c].

    A subject's `shared` values are the same in all cells, and each cell has its `own`. Most terms
    are a subject's value times a cell's, and need only `shared`. A matrix with coded vectors has no
    own ones.

    Most vectors are also steady: their loadings are the same in all cells, so that a sum over the
    cells can be taken first. If `n_changing` is given, all are but so many of the first dense ones.
    """

    shared: Vectors
    own: Floats  # [vector, cell, subject]
    loadings: Floats  # [cell, vector, term], with the shared vectors first
    offset: Floats | None = None  # [cell, subject]
    n_changing: int | None = None

    @classmethod
    def of(cls, vectors: Floats, offset: Floats | None = None) -> "Factored":
        """Return the matrix of one cell whose terms are these, by [term, subject]."""
        n_terms, n_subjects = vectors.shape
        return cls(
            shared=Vectors(vectors),
            own=np.empty((0, 1, n_subjects)),
            loadings=np.eye(n_terms)[None],
            offset=offset,
        )

    @property
    def n(self) -> int:
        """The number of subjects."""
        return self.shared.n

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
        """The number of vectors, of all kinds."""
        return int(self.loadings.shape[1])

    def over_pieces(self, work: Callable[[slice], T], rows: bool = False) -> list[T]:
        """Apply `work` to pieces of the subjects, smaller ones if it builds their `rows`."""
        if self.n * self.loadings.size <= PIECE:
            return [work(slice(None))]
        width = self.size if rows else self.shared.n_nonzero + len(self.own)
        fit_in_cache = PIECE // (self.m * max(width, _LEAST_WIDTH))
        worth_a_piece = _SUBJECTS_PER_TERM * min(self.size, _MOST_TERMS_COUNTED)
        if self.shared.coded and not rows:
            n_products = self.n_vectors**2 * (self.m if self.n_changing is None else 1)
            worth_a_piece = max(worth_a_piece, n_products // _PRODUCTS_PER_SUBJECT)
        return in_pieces(work, self.n, max(fit_in_cache, worth_a_piece, 1))

    def take(self, subjects: Subjects) -> "Factored":
        """Return the matrix of these subjects."""
        if isinstance(subjects, slice) and len(range(self.n)[subjects]) == self.n:
            return self
        return Factored(
            shared=self.shared.take(subjects),
            own=self.own[:, :, subjects],
            loadings=self.loadings,
            offset=None if self.offset is None else self.offset[:, subjects],
            n_changing=self.n_changing,
        )

    def times(self, matrix: Floats) -> "Factored":
        """Return the product with a matrix, by [term, new term]."""
        if self.n_changing is None:
            return replace(self, loadings=self.loadings @ matrix)
        loadings = np.empty((self.m, self.n_vectors, matrix.shape[1]))
        loadings[:, : self.n_changing] = self.loadings[:, : self.n_changing] @ matrix
        loadings[:, self.n_changing :] = self.loadings[0, self.n_changing :] @ matrix
        return replace(self, loadings=loadings)

    def expanded(self) -> "Factored":
        """Return the same matrix without coded vectors."""
        return replace(self, shared=Vectors(self.shared.expanded()))

    def linear(self, coefficients: Floats, offset: bool = True) -> Floats:
        """Return the linear predictor, by [cell, subject]."""
        slopes = self.loadings @ coefficients  # [cell, vector]
        if self.n_changing is None:
            linear = self.shared.combined(slopes)
        else:  # that of the first cell, and then what the others add to it
            changes = (slopes - slopes[0])[:, : self.n_changing]
            linear = np.dot(changes, self.shared.dense[: self.n_changing])
            linear += self.shared.combined(slopes[:1])
        if len(self.own):
            linear += np.einsum("cv,vcs->cs", slopes[:, len(self.shared) :], self.own)
        if offset and self.offset is not None:
            linear += self.offset
        return linear

    def rows(self) -> Floats:
        """Return the matrix itself, by [term, cell, subject]."""
        n_shared = len(self.shared)
        loadings = self.loadings.transpose(2, 0, 1)  # [term, cell, vector]
        on_shared = loadings[:, :, :n_shared].reshape(self.size * self.m, n_shared)
        rows = self.shared.combined(on_shared).reshape(self.size, self.m, self.n)
        if len(self.own):
            rows += np.einsum("tcv,vcs->tcs", loadings[:, :, n_shared:], self.own)
        return rows

    def totals(self, values: Floats) -> Floats:
        """Sum the rows times `values` over the subjects, to [cell, term]."""
        totals: Floats = (self._vector_totals(values)[:, None] @ self.loadings)[:, 0]
        return totals

    def _vector_totals(self, values: Floats) -> Floats:
        """Sum the vectors times `values` over the subjects, to [cell, vector]."""
        of_shared = self.shared.totals(values)
        if not len(self.own):
            return of_shared
        return np.hstack([of_shared, np.einsum("cs,vcs->cv", values, self.own)])

    @property
    def _stacked_loadings(self) -> Floats:
        """The loadings by [cell and vector, term]."""
        return self.loadings.reshape(-1, self.size)

    def total(self, values: Floats) -> Floats:
        """Sum the rows times `values` over the subjects and the cells."""
        if self.n_changing is None:
            return np.asarray(self._vector_totals(values).ravel() @ self._stacked_loadings)
        k = self.n_changing
        of_changing = Vectors(self.shared.dense[:k]).totals(values)  # [cell, vector]
        (of_all,) = self.shared.totals(values.sum(axis=0)[None])
        in_cells = np.einsum("cv,cvt->t", of_changing, self.loadings[:, :k])
        return np.asarray(in_cells + of_all[k:] @ self.loadings[0, k:])

    def squares(self) -> Floats:
        """Return each subject's sum of squares, over its terms and cells."""
        # With shared vectors v alone, it is v' (the sum over the cells of L L') v.
        loadings = self.loadings.transpose(1, 0, 2).reshape(self.n_vectors, -1)
        form = loadings @ loadings.T  # [vector, vector]

        def squares_in(piece: slice) -> Floats:
            part = self.take(piece)
            if len(self.own):
                return np.asarray((part.rows() ** 2).sum(axis=(0, 1)))
            return part.shared.quadratic(form)

        return np.concatenate(self.over_pieces(squares_in, rows=len(self.own) > 0))

    def bound_on_squares(self) -> float:
        """Return a bound on `squares`, by the triangle inequality. It takes one quick pass."""
        if len(self.own):
            return np.inf
        lengths = np.sqrt(np.einsum("cvt,cvt->v", self.loadings, self.loadings))
        return float(self.shared.largest_sum(lengths) ** 2)

    def cell_forms(self) -> dict[tuple[int, int], Floats]:
        """Return, for each two cells, the F for which v' F v is the product of their rows."""
        pairs = combinations_with_replacement(range(self.m), 2)
        forms = {(c, d): self.loadings[c] @ self.loadings[d].T for c, d in pairs}
        return {pair: (form + form.T) / 2 for pair, form in forms.items()}

    def cell_products(self, forms: Mapping[tuple[int, int], Floats]) -> Floats:
        """Return those products by [cell, cell, subject]. There must be no own vectors."""
        products = np.empty((self.m, self.m, self.n))
        for (c, d), form in forms.items():
            products[c, d] = products[d, c] = self.shared.quadratic(form)
        return products

    # X'WX is the sum over the cells of L' (V'WV) L, with V the vectors and L the loadings.

    def products(self, weights: Floats) -> Floats:
        """Sum the outer products of the rows times `weights`, to [term, term]."""
        parts = self.over_pieces(lambda piece: self.take(piece).vector_products(weights[:, piece]))
        return self.in_terms(sum(parts[1:], parts[0]))

    def vector_products(self, weights: Floats) -> Floats:
        """Return V'WV in the form that `in_terms` takes. Those of several pieces may be added."""
        if len(self.own):  # by [cell, vector, vector]
            scaled = self._scaled(weights)
            with_shared = scaled.reshape(-1, self.n) @ self.shared.dense.T
            with_shared = with_shared.reshape(self.m, self.n_vectors, -1)
            return np.concatenate([with_shared, scaled @ self.own.transpose(1, 2, 0)], axis=2)
        if self.n_changing is None:
            return self.shared.products(weights)
        # A row for each cell and changing vector; then one for each vector, summed over the cells.
        of_changing = self.shared.totals(self._changing_times(weights))
        return np.vstack([of_changing, self.shared.products(weights.sum(axis=0)[None])[0]])

    def in_terms(self, products: Floats) -> Floats:
        """Turn `vector_products` into those of the terms."""
        if self.n_changing is None:
            loadings = self._stacked_loadings
            return np.asarray(loadings.T @ (products @ self.loadings).reshape(loadings.shape))
        k = self.n_changing
        changing, steady = self.loadings[:, :k], self.loadings[0, k:]
        of_changing = products[: self.m * k].reshape(self.m, k, self.n_vectors)
        of_steady = products[self.m * k + k :, k:]
        cells_first = changing.reshape(-1, self.size).T  # [term, cell and vector]
        within = cells_first @ (of_changing[:, :, :k] @ changing).reshape(-1, self.size)
        across = cells_first @ (of_changing[:, :, k:] @ steady).reshape(-1, self.size)
        return np.asarray(within + across + across.T + steady.T @ of_steady @ steady)

    # A subject's score is the sum over the cells of its rows times some values u. It is a
    # combination of `score_vectors`: u times a changing vector, and the sum of u times a steady.

    def by_subject(self, values: Floats) -> Floats:
        """Sum the rows times `values` over the cells, to [term, subject]."""
        scores = np.empty((self.size, self.n))
        loadings = self._score_loadings.T

        def fill(piece: slice) -> None:
            scores[:, piece] = self.take(piece).score_vectors(values[:, piece]).combined(loadings)

        self.over_pieces(fill)
        return scores

    def by_group(self, values: Floats, groups: Coded) -> Floats:
        """Sum the rows times `values` over the cells and within groups, to [term, group]."""
        return np.asarray(self._score_loadings.T @ self.score_vectors(values).by_group(groups))

    def subject_products(self, values: Sequence[Floats], weights: Floats) -> Floats:
        """Sum the outer products of the `by_subject` of all the `values`, times `weights`."""
        loadings = self._score_loadings
        terms_are_fewer = len(loadings) > 2 * self.size

        def products_in(piece: slice) -> Floats:
            part = self.take(piece)
            parts = [part.score_vectors(of_cells[:, piece]) for of_cells in values]
            if terms_are_fewer:
                parts = [Vectors(vectors.combined(loadings.T)) for vectors in parts]
            vectors, places = Vectors.joined(parts)
            products: Floats = vectors.products(weights[None, piece])[0]
            return products[np.ix_(*[np.concatenate(places)] * 2)] if len(parts) > 1 else products

        products = np.asarray(sum(self.over_pieces(products_in, rows=terms_are_fewer)))
        if terms_are_fewer:
            return products
        all_loadings = np.kron(np.eye(len(values)), loadings) if len(values) > 1 else loadings
        return np.asarray(all_loadings.T @ products @ all_loadings)

    def score_vectors(self, values: Floats) -> Vectors:
        """Return vectors of which `by_subject(values)` is a combination."""
        shared = self.shared
        if self.n_changing is None:
            coded = tuple(block.times(of_cell) for of_cell in values for block in shared.coded)
            return Vectors(self._scaled(values).reshape(-1, self.n), coded)
        summed = values.sum(axis=0)
        dense = np.vstack([self._changing_times(values), summed * shared.dense[self.n_changing :]])
        return Vectors(dense, tuple(block.times(summed) for block in shared.coded))

    @cached_property
    def _score_loadings(self) -> Floats:
        """Return those of the `score_vectors`, by [vector, term]."""
        if self.n_changing is None:
            n_dense = len(self.shared.dense) + len(self.own)
            parts = self.loadings[:, :n_dense], self.loadings[:, n_dense:]
        else:
            parts = self.loadings[:, : self.n_changing], self.loadings[:1, self.n_changing :]
        return np.vstack([part.reshape(-1, self.size) for part in parts])

    def _scaled(self, values: Floats) -> Floats:
        """Return the dense and own vectors times `values`, by [cell, vector, subject]."""
        dense = self.shared.dense
        scaled = np.empty((self.m, len(dense) + len(self.own), self.n))
        np.multiply(values[:, None], dense, out=scaled[:, : len(dense)])
        np.multiply(values[:, None], self.own.transpose(1, 0, 2), out=scaled[:, len(dense) :])
        return scaled

    def _changing_times(self, values: Floats) -> Floats:
        """Return the changing vectors times `values`, by [cell and vector, subject]."""
        return (values[:, None] * self.shared.dense[: self.n_changing]).reshape(-1, self.n)
