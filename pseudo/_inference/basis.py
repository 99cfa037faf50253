"""An orthonormal basis for a model's terms, so that their scales do not trouble a solver."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from pseudo._base import limits
from pseudo._base.errors import DataError, listing
from pseudo._base.tasks import in_pieces
from pseudo._base.types import Floats
from pseudo._base.weights import Weights

from .factored import PIECE, Factored
from .vectors import Vectors

_LEAST_WIDTH = 8  # vectors that a piece is sized for, even if there are fewer
_SHORTEST_PIECE = 1_024  # subjects, below which a product of matrices is not worth its call
_QR_PIECE = 8_192  # subjects, or 8 for each vector if that is more

# These are for columns of norm 1.
_NEARLY_COLLINEAR = 1e-6  # a column with less than this of its own gets a closer look
_COLLINEAR = 1e-9  # one with less than this is refused
_LEAST_PARTNER = 1e-6  # the smallest coefficient by which another column is named as the cause
_LEAST_EIGENVALUE = 1e-7  # of their products; below it, squaring has lost too many digits
_WELL_CONDITIONED = 1e-5  # above it, the vectors can be used as they are
_NULL_COMBINATION = 1e-10  # the length of a combination of coded vectors that is rounding alone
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


def products_of(vectors: Vectors, weights: Floats) -> Floats:
    """Return `vectors.products(weights)`, from pieces of the subjects."""
    length = max(PIECE // max(vectors.n_nonzero, _LEAST_WIDTH), len(vectors) ** 2 // _LEAST_WIDTH)
    parts = in_pieces(lambda x: vectors.take(x).products(weights[:, x]), vectors.n, length)
    return sum(parts[1:], parts[0])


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
        matrix, root = _conditioned(matrix, weights)
        rows = _equivalent_rows(matrix, root, weights)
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


def _conditioned(matrix: Factored, weights: Weights) -> tuple[Factored, Floats]:
    """Return the same matrix from vectors whose products lose few digits, and their root.

    The root is a matrix R, where R'R holds the mean products of the shared vectors. It is an upper
    triangle if some vectors are steady.
    """
    root = None if len(matrix.own) else _shared_root(matrix, weights, _WELL_CONDITIONED)
    if root is not None:
        return matrix, root
    if matrix.shared.coded:
        coded = _with_orthonormal_vectors(matrix, weights)
        root = _shared_root(coded, weights, _LEAST_EIGENVALUE)
        if root is not None:
            return coded, root
        n_values = matrix.n * matrix.n_vectors
        limits.check_output(n_values, "Nearly collinear terms", "Remove one of them.")
    matrix = _with_orthonormal_vectors(matrix.expanded(), weights)
    return matrix, np.eye(len(matrix.shared))


def _shared_root(matrix: Factored, weights: Weights, least: float) -> Floats | None:
    """Return the root, or None if some combination of the vectors is short without being 0."""
    products = products_of(matrix.shared, weights.values[None])[0] / weights.total
    if not np.isfinite(products).all():
        return None
    norms = np.sqrt(products.diagonal())
    used = np.flatnonzero((norms > 0) & matrix.loadings.any(axis=(0, 2)))  # unlike a base level
    eigenvalues, eigenvectors = np.linalg.eigh((products / _outer(norms))[used][:, used])
    is_long = eigenvalues > least
    if not is_long.all():
        # Squaring has hidden how short they are, so the subjects' own values are looked at.
        short = np.zeros((np.count_nonzero(~is_long), len(norms)))
        short[:, used] = eigenvectors.T[~is_long] / norms[used]
        if not matrix.shared.coded or not _are_null(matrix, short):
            return None
    root = np.zeros((np.count_nonzero(is_long), len(norms)))
    root[:, used] = (eigenvectors[:, is_long] * np.sqrt(eigenvalues[is_long])).T * norms[used]
    return root if matrix.n_changing is None else np.asarray(np.linalg.qr(root, "r"))


def _outer(norms: Floats) -> Floats:
    divisors = np.where(norms > 0, norms, 1.0)
    return divisors[:, None] * divisors


def _are_null(matrix: Factored, combinations: Floats) -> bool:
    """Tell whether some combinations of the shared vectors are 0 for every subject."""

    def squares_in(piece: slice) -> Floats:
        values = matrix.shared.take(piece).combined(combinations)
        return np.asarray(np.einsum("ks,ks->k", values, values))

    length = max(PIECE // len(combinations), 1)
    squares = np.asarray(sum(in_pieces(squares_in, matrix.n, length)))
    return bool(squares.max() < matrix.n * _NULL_COMBINATION**2)


def _with_orthonormal_vectors(matrix: Factored, weights: Weights) -> Factored:
    """Return the same matrix from orthonormal dense vectors, and own ones orthogonal to those."""
    given = matrix.shared.dense
    root, to_orthonormal = _root(given, weights)
    n_changing = matrix.n_changing
    if n_changing is not None:  # with a triangular root, the later vectors stay steady
        rotation, root = np.linalg.qr(root)
        to_orthonormal = rotation.T @ to_orthonormal
        n_changing = min(n_changing, len(root))
    dense = np.empty((len(root), matrix.n))

    def fill(piece: slice) -> None:
        np.matmul(to_orthonormal, given[:, piece], out=dense[:, piece])

    matrix.over_pieces(fill)
    on_dense, on_others = matrix.loadings[:, : len(given)], matrix.loadings[:, len(given) :]
    loadings = np.concatenate([root @ on_dense, on_others], axis=1)
    own = matrix.own.copy()
    if len(own):
        for cell in range(matrix.m):
            # What an own vector has in common with the dense ones moves to their loadings.
            overlap = weights.times(own[:, cell]) @ dense.T / weights.total  # [own, dense]
            own[:, cell] -= overlap @ dense
            loadings[cell, : len(dense)] += overlap.T @ on_others[cell]
    shared = Vectors(dense, matrix.shared.coded)
    return replace(matrix, shared=shared, own=own, loadings=loadings, n_changing=n_changing)


def _equivalent_rows(matrix: Factored, root: Floats, weights: Weights) -> Floats:
    """Return a few rows whose products are the mean products of all the rows of the matrix.

    `root` is that of its shared vectors, and its own ones must be orthogonal to those.
    """
    on_shared, on_own = _split_loadings(matrix)
    n_changing = len(root) if matrix.n_changing is None else matrix.n_changing
    rows = [(root[:n_changing] @ on_shared).reshape(-1, matrix.size)]
    rows.append(np.sqrt(matrix.m) * root[n_changing:] @ on_shared[0])  # the same in every cell
    if len(matrix.own):
        for cell in range(matrix.m):
            own_root, _ = _root(matrix.own[:, cell], weights)
            rows.append(own_root @ on_own[cell])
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
    kept = list(range(len(names)))
    problems: list[str] = []
    while kept and len(problems) <= _MOST_PROBLEMS:
        # The diagonal holds what the earlier columns leave of each, up to the first that is 0.
        remaining = np.asarray(np.linalg.qr(triangle[:, kept], "r"))
        lengths = np.abs(np.append(np.diag(remaining), 0.0))
        place = int(np.argmax(lengths <= _COLLINEAR))
        if place == len(kept):
            break
        j = kept.pop(place)
        coefficients = np.linalg.solve(remaining[:place, :place], remaining[:place, place])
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
