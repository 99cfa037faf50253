"""An orthonormal basis for a model's terms, so that their scales do not trouble a solver."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._arrays import Floats
from .._errors import DataError, listing
from .._tasks import in_pieces
from .._weights import Weights
from .factored import PIECE, Factored


def gram(vectors: Floats, weights: Floats | None = None) -> Floats:
    """Return the weighted products of the rows of `vectors` with each other."""

    def of(piece: slice) -> Floats:
        part = vectors[:, piece]
        return (part if weights is None else part * weights[piece]) @ part.T

    length = max(PIECE // max(len(vectors), 8), 1024)
    return sum(in_pieces(of, vectors.shape[1], length), np.zeros((len(vectors), len(vectors))))


@dataclass(frozen=True)
class Basis:
    """A model matrix times `to_terms`, whose columns are orthogonal and of mean square 1."""

    names: Sequence[str]
    matrix: Factored
    to_terms: Floats
    from_terms: Floats

    @classmethod
    def of(cls, matrix: Factored, weights: Weights, names: Sequence[str]) -> "Basis":
        """Orthonormalise a model matrix, naming any columns that are collinear."""
        if not len(names):
            raise DataError("The formula has no terms. Write 'pseudo ~ 1' for the mean alone.")
        matrix = _with_orthonormal_vectors(matrix, weights)
        count = len(matrix.shared)
        # These few rows have the same products as all those of the matrix.
        stacked = [matrix.loadings[:, :count].reshape(-1, matrix.size)]
        for cell, loadings in enumerate(matrix.loadings if len(matrix.own) else []):
            stacked.append(_root(matrix.own[:, cell], weights)[0] @ loadings[count:])
        rows = np.vstack(stacked) / np.sqrt(matrix.m)
        size = np.linalg.norm(rows, axis=0)
        size[size == 0] = 1.0
        triangle = np.asarray(np.linalg.qr(rows / size, "r"))
        if len(triangle) < len(names) or np.abs(np.diag(triangle)).min() < 1e-6:
            _check(triangle, names)
        to_terms = np.linalg.inv(triangle) / size[:, None]
        return cls(names, matrix.times(to_terms), to_terms, triangle * size)

    def involved(self, direction: Floats) -> list[str]:
        """Name the terms that change most along a direction of the basis."""
        change = np.abs(self.to_terms @ direction) * np.linalg.norm(self.from_terms, axis=0)
        return [self.names[j] for j in np.flatnonzero(change > 0.1 * change.max()).tolist()]


def _root(vectors: Floats, weights: Weights) -> tuple[Floats, Floats]:
    """Return a few rows with the vectors' mean products, and the map to orthonormal vectors."""
    total = weights.total
    products = gram(vectors, weights.array) / total
    size = np.sqrt(np.diag(products))
    size[size == 0] = 1.0
    squares, directions = np.linalg.eigh(products / np.outer(size, size))
    if squares.min(initial=1.0) > 1e-7:
        spread, directions = np.sqrt(squares), directions.T
    else:  # squaring has lost too many digits to tell

        def triangle(piece: slice) -> Floats:
            root = np.sqrt(weights.take(piece).values)[:, None]
            return np.asarray(np.linalg.qr(vectors[:, piece].T * root / size, "r"))

        triangles = np.vstack(in_pieces(triangle, vectors.shape[1], max(8192, 8 * len(vectors))))
        _, spread, directions = np.linalg.svd(triangles / np.sqrt(total), full_matrices=False)
        spread, directions = spread[spread > 1e-13], directions[spread > 1e-13]
    return spread[:, None] * directions * size, directions / spread[:, None] / size


def _with_orthonormal_vectors(matrix: Factored, weights: Weights) -> Factored:
    """Return the same matrix from orthonormal shared vectors, and own ones orthogonal to those."""
    (root, inverse), count = _root(matrix.shared, weights), len(matrix.shared)
    shared, own = np.empty((len(root), matrix.n)), matrix.own.copy()
    matrix.over_pieces(
        lambda piece: np.matmul(inverse, matrix.shared[:, piece], out=shared[:, piece])
    )
    loadings = np.concatenate([root @ matrix.loadings[:, :count], matrix.loadings[:, count:]], 1)
    for cell in range(matrix.m if len(own) else 0):
        overlap = weights.times(own[:, cell]) @ shared.T / weights.total
        own[:, cell] -= overlap @ shared
        loadings[cell, : len(root)] += overlap.T @ matrix.loadings[cell, count:]
    return Factored(shared=shared, own=own, loadings=loadings, offset=matrix.offset)


def _check(triangle: Floats, names: Sequence[str]) -> None:
    """Refuse columns of norm 1 that depend on earlier ones."""
    kept: list[int] = []
    problems = []
    for j, column in enumerate(triangle.T):
        earlier = triangle[:, kept]
        coefficients = np.linalg.lstsq(earlier, column, rcond=None)[0]
        if np.linalg.norm(column - earlier @ coefficients) > 1e-9:
            kept.append(j)
        elif partners := [names[kept[k]] for k in np.flatnonzero(np.abs(coefficients) > 1e-6)]:
            problems.append(f"{names[j]!r} is collinear with {listing(partners)}")
        else:
            problems.append(f"{names[j]!r} is 0 in every row")
    if problems:
        raise DataError(
            f"Some terms cannot be estimated: {'; '.join(problems[:5])}"
            f"{'; and more' * (len(problems) > 5)}. Remove them, or merge sparse categories."
        )
