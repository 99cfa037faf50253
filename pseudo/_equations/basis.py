"""An orthonormal basis for a model's terms, so that their scales do not trouble a solver."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._arrays import Floats, chunks
from .._errors import DataError, listing


def gram(vectors: Floats, weights: Floats | None = None) -> Floats:
    """Return the weighted products of the rows of `vectors` with each other."""
    total = np.zeros((len(vectors), len(vectors)))
    for chunk in chunks(vectors.shape[1]):
        part = vectors[:, chunk]
        total += (part if weights is None else part * weights[chunk]) @ part.T
    return total


@dataclass(frozen=True)
class Basis:
    """vectors = (matrix @ to_terms).T has rows of weighted mean square 1, and orthogonal."""

    names: Sequence[str]
    vectors: Floats  # [term, row]
    to_terms: Floats
    from_terms: Floats

    @classmethod
    def of(cls, matrix: Floats, weights: Floats | None, names: Sequence[str]) -> "Basis":
        """Orthonormalise the columns of a model matrix, naming any that are collinear."""
        if not len(names):
            raise DataError("The formula has no terms. Write 'pseudo ~ 1' for the mean alone.")
        total = len(matrix) if weights is None else weights.sum()
        products = gram(matrix.T, weights) / total
        size = np.sqrt(np.diag(products))
        size[size == 0] = 1.0
        products /= np.outer(size, size)
        if np.linalg.eigvalsh(products)[0] > 1e-7:
            triangle = np.linalg.cholesky(products).T
        else:  # squaring has lost too many digits to tell
            root = 1.0 if weights is None else np.sqrt(weights)[:, None]
            scaled = matrix * root / size / np.sqrt(total)
            triangle = _checked(np.asarray(np.linalg.qr(scaled, "r")), names)
        from_terms = triangle * size
        to_terms = np.linalg.inv(triangle) / size[:, None]
        return cls(names, to_terms.T @ matrix.T, to_terms, from_terms)

    def involved(self, direction: Floats) -> list[str]:
        """Name the terms that change most along a direction of the basis."""
        change = np.abs(self.to_terms @ direction) * np.linalg.norm(self.from_terms, axis=0)
        return [self.names[j] for j in np.flatnonzero(change > 0.1 * change.max()).tolist()]


def _checked(triangle: Floats, names: Sequence[str]) -> Floats:
    """Return the triangle of columns of norm 1, unless some depend on earlier ones."""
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
    return triangle
