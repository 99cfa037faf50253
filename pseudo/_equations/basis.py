"""An orthonormal basis for a model's terms, so that their scales do not trouble a solver."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._arrays import Floats
from .._errors import DataError, listing
from .._tasks import in_pieces
from .._weights import Weights
from .factored import PIECE, Factored

_LEAST_WIDTH = 8  # vectors that a piece is sized for, even if there are fewer
_SHORTEST_PIECE = 1_024  # subjects, below which a product of matrices is not worth its call
_QR_PIECE = 8_192  # subjects, or 8 for each vector if that is more

# These are for columns of norm 1.
_NEARLY_COLLINEAR = 1e-6  # a column with less than this of its own gets a closer look
_COLLINEAR = 1e-9  # one with less than this is refused
_LEAST_PARTNER = 1e-6  # the smallest coefficient by which another column is named as the cause
_LEAST_EIGENVALUE = 1e-7  # of their products; below it, squaring has lost too many digits
_NULL_DIRECTION = 1e-13  # a singular value that is rounding alone

_INVOLVED = 0.1  # a term is named if it changes by this share of the largest change
_MOST_PROBLEMS = 5  # in one message


def gram(vectors: Floats, weights: Floats | None = None) -> Floats:
    """Return the weighted products of the rows of `vectors` with each other."""
    n_vectors, n_subjects = vectors.shape

    def products_in(piece: slice) -> Floats:
        part = vectors[:, piece]
        weighted = part if weights is None else part * weights[piece]
        return weighted @ part.T

    length = max(PIECE // max(n_vectors, _LEAST_WIDTH), _SHORTEST_PIECE)
    return sum(in_pieces(products_in, n_subjects, length), np.zeros((n_vectors, n_vectors)))


@dataclass(frozen=True, kw_only=True)
class Basis:
    """A model matrix times `to_terms`, whose columns are orthogonal and of mean square 1."""

    names: Sequence[str]
    matrix: Factored
    to_terms: Floats  # turns coefficients of the basis into those of the terms
    from_terms: Floats  # its inverse

    @classmethod
    def of(cls, matrix: Factored, weights: Weights, names: Sequence[str]) -> "Basis":
        """Orthonormalise a model matrix, naming any columns that are collinear."""
        if not len(names):
            raise DataError("The formula has no terms. Write 'pseudo ~ 1' for the mean alone.")
        matrix = _with_orthonormal_vectors(matrix, weights)
        rows = _equivalent_rows(matrix, weights)
        norms = np.linalg.norm(rows, axis=0)
        norms[norms == 0] = 1.0
        # With X / norms = Q R, the basis is Q = X (R norms)^-1.
        triangle = np.asarray(np.linalg.qr(rows / norms, "r"))
        if len(triangle) < len(names) or np.abs(np.diag(triangle)).min() < _NEARLY_COLLINEAR:
            _refuse_collinear(triangle, names)
        to_terms = np.linalg.inv(triangle) / norms[:, None]
        return cls(
            names=names,
            matrix=matrix.times(to_terms),
            to_terms=to_terms,
            from_terms=triangle * norms,
        )

    def involved(self, direction: Floats) -> list[str]:
        """Name the terms that change most along a direction of the basis."""
        change = np.abs(self.to_terms @ direction) * np.linalg.norm(self.from_terms, axis=0)
        return [self.names[j] for j in np.flatnonzero(change > _INVOLVED * change.max()).tolist()]


def _with_orthonormal_vectors(matrix: Factored, weights: Weights) -> Factored:
    """Return the same matrix from orthonormal shared vectors, and own ones orthogonal to those."""
    root, to_orthonormal = _root(matrix.shared, weights)
    shared = np.empty((len(root), matrix.n))

    def fill(piece: slice) -> None:
        np.matmul(to_orthonormal, matrix.shared[:, piece], out=shared[:, piece])

    matrix.over_pieces(fill)
    on_shared, on_own = _split_loadings(matrix)
    loadings = np.concatenate([root @ on_shared, on_own], axis=1)
    own = matrix.own.copy()
    if len(own):
        for cell in range(matrix.m):
            # What an own vector has in common with the shared ones moves to their loadings.
            overlap = weights.times(own[:, cell]) @ shared.T / weights.total  # [own, shared]
            own[:, cell] -= overlap @ shared
            loadings[cell, : len(shared)] += overlap.T @ on_own[cell]
    return Factored(shared=shared, own=own, loadings=loadings, offset=matrix.offset)


def _equivalent_rows(matrix: Factored, weights: Weights) -> Floats:
    """Return a few rows whose products are the mean products of all the rows of the matrix.

    Its shared vectors must be orthonormal, and its own ones orthogonal to those.
    """
    on_shared, on_own = _split_loadings(matrix)
    rows = [on_shared.reshape(-1, matrix.size)]
    if len(matrix.own):
        for cell in range(matrix.m):
            root, _ = _root(matrix.own[:, cell], weights)
            rows.append(root @ on_own[cell])
    return np.asarray(np.vstack(rows) / np.sqrt(matrix.m))


def _split_loadings(matrix: Factored) -> tuple[Floats, Floats]:
    """Return the loadings of the shared vectors and of the own ones, by [cell, vector, term]."""
    n_shared = len(matrix.shared)
    return matrix.loadings[:, :n_shared], matrix.loadings[:, n_shared:]


def _root(vectors: Floats, weights: Weights) -> tuple[Floats, Floats]:
    """Return a few rows with the vectors' mean products, and the map to orthonormal vectors."""
    products = gram(vectors, weights.array) / weights.total
    norms = np.sqrt(np.diag(products))
    norms[norms == 0] = 1.0
    eigenvalues, eigenvectors = np.linalg.eigh(products / np.outer(norms, norms))
    if eigenvalues.min(initial=1.0) > _LEAST_EIGENVALUE:
        singular_values = np.sqrt(eigenvalues)
        directions = eigenvectors.T
    else:
        singular_values, directions = _without_squaring(vectors, weights, norms)
    lengths = singular_values[:, None]
    return lengths * directions * norms, directions / lengths / norms


def _without_squaring(vectors: Floats, weights: Weights, norms: Floats) -> tuple[Floats, Floats]:
    """Return the singular values of the scaled vectors and their directions, by QR in pieces."""
    n_vectors, n_subjects = vectors.shape

    def triangle(piece: slice) -> Floats:
        root_weights = np.sqrt(weights.take(piece).values)[:, None]
        return np.asarray(np.linalg.qr(vectors[:, piece].T * root_weights / norms, "r"))

    triangles = np.vstack(in_pieces(triangle, n_subjects, max(_QR_PIECE, 8 * n_vectors)))
    triangles /= np.sqrt(weights.total)
    _, singular_values, directions = np.linalg.svd(triangles, full_matrices=False)
    kept = singular_values > _NULL_DIRECTION
    return singular_values[kept], directions[kept]


def _refuse_collinear(triangle: Floats, names: Sequence[str]) -> None:
    """Refuse columns of norm 1 that depend on earlier ones."""
    kept: list[int] = []
    problems = []
    for j, column in enumerate(triangle.T):
        earlier = triangle[:, kept]
        coefficients = np.linalg.lstsq(earlier, column, rcond=None)[0]
        if np.linalg.norm(column - earlier @ coefficients) > _COLLINEAR:
            kept.append(j)
            continue
        partners = [names[kept[k]] for k in np.flatnonzero(np.abs(coefficients) > _LEAST_PARTNER)]
        if partners:
            problems.append(f"{names[j]!r} is collinear with {listing(partners)}")
        else:
            problems.append(f"{names[j]!r} is 0 in every row")
    if len(problems) > _MOST_PROBLEMS:
        problems[_MOST_PROBLEMS:] = ["and more"]
    if problems:
        raise DataError(
            f"Some terms cannot be estimated: {'; '.join(problems)}. Remove them, or merge sparse "
            "categories."
        )
