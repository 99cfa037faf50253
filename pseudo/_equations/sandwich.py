"""Sandwich variances, as each cluster's influence on the coefficients.

An influence is by [term, cluster], scaled so that the covariance is its product with itself.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from .._arrays import Floats, Indices
from .._errors import DataError
from .._sorting import offsets_of, order_by_code
from .._tasks import each, in_pieces
from .._weights import Weights
from .basis import Basis
from .clusters import Clusters
from .factored import PIECE, Subjects
from .solver import Equations


def sandwich(equations: Equations, coefficients: Floats, clusters: Clusters, kind: str) -> Floats:
    """Return the influence for `robust`, `hc0` or `hc3`."""
    basis = equations.basis
    scores, bread = equations.scores(coefficients, observed=kind == "robust")
    scores = clusters.sum(scores)
    if kind != "hc3":
        solved = inflation(clusters, kind) * basis.to_terms @ np.linalg.inv(bread)

        def solve(piece: slice) -> None:
            scores[:, piece] = solved @ scores[:, piece]

        in_pieces(solve, scores.shape[1], max(PIECE // len(scores) // 4, 1024))
        return clusters.per_copy(scores)
    # In these coordinates the bread is the identity.
    root, slopes = np.linalg.inv(np.linalg.cholesky(bread)), equations.linearised(coefficients)[1]
    equations = replace(equations, basis=replace(basis, matrix=basis.matrix.times(root.T)))
    derivatives, back, weights = (
        equations.derivatives(slopes),
        basis.to_terms @ root.T,
        equations.weights,
    )
    scale = np.sqrt(clusters.of_one_copy(weights.values)) if weights.given else None

    def correct(batch: tuple[Subjects, Subjects]) -> None:
        members, subjects = batch
        rows, own = derivatives(subjects), root @ scores[:, members]
        if scale is not None:
            rows *= scale[subjects]
        scores[:, members] = back @ _without_own(rows.reshape(len(rows), -1, own.shape[1]), own)

    each(correct, list(_batches(clusters, basis.matrix.size, basis.matrix.m)))
    return clusters.per_copy(scores)


def inflation(clusters: Clusters, kind: str) -> float:
    """Return the factor on each influence: the root of Stata's g / (g - 1) for `robust`."""
    return float(np.sqrt(clusters.count / (clusters.count - 1))) if kind == "robust" else 1.0


def _batches(clusters: Clusters, size: int, m: int) -> Iterator[tuple[Subjects, Subjects]]:
    """Yield clusters of one size, and their subjects by [place in the cluster, cluster], flat."""
    if clusters.codes is None:
        step = max(1, PIECE // (4 * size * m))
        yield from ((slice(x, x + step),) * 2 for x in range(0, len(clusters.keys), step))
        return
    order, bounds = order_by_code(clusters.codes), offsets_of(np.bincount(clusters.codes))
    sizes = np.diff(bounds)
    for length in np.unique(sizes).tolist():
        members: Indices = np.flatnonzero(sizes == length)
        step = max(1, PIECE // (4 * size * m * length))
        for part in (members[x : x + step] for x in range(0, len(members), step)):
            yield part, order[bounds[part] + np.arange(length)[:, None]].ravel()


def _without_own(rows: Floats, scores: Floats) -> Floats:
    """Solve each cluster's score with a bread that lacks it: Mancl and DeRouen's correction.

    `rows` is by [term, row, cluster], and the whole bread is the identity.
    """
    leverage = np.einsum("trc,trc->c", rows, rows)
    if rows.shape[1] == 1:
        _check_leverage(1 - leverage)
        return np.asarray(scores / (1 - leverage))
    if (largest := leverage.max()) < 0.01:  # the inverse is then a short geometric series
        solved, term = scores.copy(), scores
        for _ in range(int(np.log(1e-14) / np.log(max(largest, 1e-14)))):
            term = np.einsum("trc,rc->tc", rows, np.einsum("trc,tc->rc", rows, term))
            solved += term
        return solved
    blocks, scores = rows.transpose(2, 0, 1), scores.T[:, :, None]
    flipped = blocks.transpose(0, 2, 1)
    short = rows.shape[1] < len(rows)  # then Woodbury's identity gives the smaller system
    rest = np.eye(min(rows.shape[:2])) - (flipped @ blocks if short else blocks @ flipped)
    _check_leverage(np.linalg.eigvalsh(rest[leverage > 0.999]))
    if short:
        return np.asarray(scores + blocks @ np.linalg.solve(rest, flipped @ scores))[:, :, 0].T
    return np.asarray(np.linalg.solve(rest, scores), dtype=np.float64)[:, :, 0].T


def _check_leverage(remaining: Floats) -> None:
    if (remaining < 1e-10).any():
        raise DataError(
            "cov_type='hc3' is undefined, because one cluster alone determines a coefficient. "
            "Merge its category with another, or use cov_type='robust'."
        )


def rest_on_one(basis: Basis, weights: Weights, clusters: Clusters) -> list[str]:
    """Name the terms that could not be estimated without some one cluster."""
    matrix = basis.matrix
    share = clusters.of_one_copy(weights.values) / weights.total
    shares = np.broadcast_to(share / matrix.m, (matrix.m, matrix.n))
    leverage = matrix.squares() * shares[0]
    for cluster in np.flatnonzero(clusters.sum(leverage[None])[0] > 1 - 1e-8):
        own = (
            np.array([cluster])
            if clusters.codes is None
            else np.flatnonzero(clusters.codes == cluster)
        )
        values, directions = np.linalg.eigh(matrix.take(own).products(shares[:, own]))
        if values[-1] > 1 - 1e-8:
            return basis.involved(directions[:, -1])
    return []
