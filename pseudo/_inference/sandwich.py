"""Sandwich variances, as each cluster's influence on the coefficients."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pseudo._base import limits
from pseudo._base.errors import DataError
from pseudo._base.sorting import offsets_of, order_by_code
from pseudo._base.tasks import each
from pseudo._base.types import Array, Floats, Indices, Mask
from pseudo._base.weights import Weights

from .basis import Basis
from .factored import PIECE
from .influence import Clusters, FromScores, Influence, Kept
from .solver import Equations
from .vectors import Subjects

_ARRAYS_AT_ONCE = 4  # of a piece's size, which the work on it may need

# A cluster's leverage is its share of the bread. At 1, it alone determines a coefficient.
_SMALL_LEVERAGE = 0.01  # below this, a few terms of a geometric series give the inverse
_SERIES_TOLERANCE = 1e-14  # the size of the terms at which that series stops
_SUSPECT_LEVERAGE = 0.999  # a trace under this rules out an eigenvalue near 1
_HC3_MARGIN = 1e-10  # hc3 divides by 1 - leverage, which must be at least this
_SOLE_MARGIN = 1e-8  # a leverage as near to 1 as this is taken for 1


class _Batch(NamedTuple):
    """Clusters of one size, and their subjects by [position in the cluster, cluster], flat."""

    clusters: Subjects
    subjects: Subjects


def sandwich(
    equations: Equations, coefficients: Floats, clusters: Clusters, kind: str
) -> Influence:
    """Return the influence for `robust`, `hc0` or `hc3`."""
    matrix = equations.basis.matrix
    row_scores, bread = equations.row_scores(coefficients, observed=kind == "robust")
    if kind == "hc3":
        limits.check_output(matrix.size * matrix.n, "cov_type='hc3'", "Use the default variance.")
        scores = clusters.sum(matrix.by_subject(row_scores))  # it becomes the influence in place
        _solve_hc3(scores, bread, equations, coefficients, clusters)
        return Kept(clusters.per_copy(scores))
    to_influence = inflation(clusters, kind) * equations.basis.to_terms @ np.linalg.inv(bread)
    if matrix.size * matrix.n <= PIECE:
        return Kept(clusters.per_copy(to_influence @ clusters.sum(matrix.by_subject(row_scores))))
    return FromScores(
        matrix=matrix, row_scores=row_scores, clusters=clusters, to_influence=to_influence
    )


def inflation(clusters: Clusters, kind: str) -> float:
    """Return the multiplier of each influence: the root of Stata's g / (g - 1) for `robust`."""
    if kind != "robust":
        return 1.0
    return float(np.sqrt(clusters.count / (clusters.count - 1)))


def _solve_hc3(
    scores: Floats, bread: Floats, equations: Equations, coefficients: Floats, clusters: Clusters
) -> None:
    """Replace each cluster's score by its influence, with a bread that lacks the cluster."""
    basis = equations.basis
    _, slopes = equations.linearised(coefficients)
    # With bread = L L', it is the identity in the coordinates that L^-1 leads to.
    whiten = np.linalg.inv(np.linalg.cholesky(bread))
    whitened = replace(equations, basis=replace(basis, matrix=basis.matrix.times(whiten.T)))
    derivatives = whitened.derivatives(slopes)
    weights = equations.weights
    root_weights = np.sqrt(clusters.of_one_copy(weights.values)) if weights.given else None

    def rows_of(subjects: Subjects) -> Floats:
        rows = derivatives(subjects)
        if root_weights is not None:
            rows *= root_weights[subjects]
        return rows

    leave_clusters_out(scores, whiten, rows_of, clusters, basis.matrix.m, basis.to_terms)


def leave_clusters_out(
    scores: Floats,
    whiten: Floats,
    rows_of: Callable[[Subjects], Floats],
    clusters: Clusters,
    n_rows: int,
    to_terms: Floats,
) -> None:
    """Replace each cluster's score by  to_terms (the bread without the cluster)⁻¹ score.

    `rows_of` gives `n_rows` for each of some subjects, by [term, row, subject]. Their products sum
    to the bread, in the coordinates to which `whiten` leads, where it is the identity.
    """
    from_white = to_terms @ whiten.T

    def solve(batch: _Batch) -> None:
        white_scores = whiten @ scores[:, batch.clusters]
        n_terms, n_clusters = white_scores.shape
        rows = rows_of(batch.subjects).reshape(n_terms, -1, n_clusters)
        scores[:, batch.clusters] = from_white @ _leave_cluster_out(rows, white_scores)

    each(solve, list(_batches(clusters, len(whiten) * n_rows)))


def _batches(clusters: Clusters, numbers_per_subject: int) -> Iterator[_Batch]:
    """Divide the clusters into batches whose derivatives fit the cache."""

    def pieces(n_clusters: int, size: int) -> list[slice]:
        step = max(1, PIECE // (_ARRAYS_AT_ONCE * numbers_per_subject * size))
        return [slice(first, first + step) for first in range(0, n_clusters, step)]

    if clusters.codes is None:
        for piece in pieces(len(clusters.keys), size=1):
            yield _Batch(clusters=piece, subjects=piece)
        return
    sizes = np.bincount(clusters.codes)
    by_cluster = order_by_code(clusters.codes)
    starts = offsets_of(sizes)
    for size in np.unique(sizes).tolist():
        of_size: Indices = np.flatnonzero(sizes == size)
        for piece in pieces(len(of_size), size):
            subjects = by_cluster[starts[of_size[piece]] + np.arange(size)[:, None]]
            yield _Batch(clusters=of_size[piece], subjects=subjects.ravel())


def _leave_cluster_out(rows: Floats, scores: Floats) -> Floats:
    """Return (I - D D')^-1 score for each cluster: Mancl and DeRouen's correction.

    `rows` holds each cluster's derivatives D, by [term, row, cluster]. The whole bread is I.
    """
    leverage = np.einsum("trc,trc->c", rows, rows)  # the trace of D D'
    if rows.shape[1] == 1:  # the score is then a multiple of D
        _check_leverage(1 - leverage)
        return np.asarray(scores / (1 - leverage))
    largest = leverage.max()
    if largest < _SMALL_LEVERAGE:
        return _by_series(rows, scores, largest)
    return _by_solving(rows, scores, suspect=leverage > _SUSPECT_LEVERAGE)


def _by_series(rows: Floats, scores: Floats, leverage: float) -> Floats:
    """Sum (D D')^k score over k. Each power is at most `leverage` times the last."""
    n_powers = int(np.log(_SERIES_TOLERANCE) / np.log(max(leverage, _SERIES_TOLERANCE)))
    solved = scores.copy()
    power = scores
    for _ in range(n_powers):
        power = np.einsum("trc,rc->tc", rows, np.einsum("trc,tc->rc", rows, power))
        solved += power
    return solved


def _by_solving(rows: Floats, scores: Floats, suspect: Mask) -> Floats:
    """Solve a system for each cluster: of its rows or of the terms, whichever are fewer."""
    n_terms, n_rows, _ = rows.shape
    d = rows.transpose(2, 0, 1)  # [cluster, term, row]
    d_t = d.transpose(0, 2, 1)
    score = scores.T[:, :, None]  # [cluster, term, 1]
    solved: Array
    if n_rows < n_terms:  # Woodbury: (I - D D')^-1 = I + D (I - D'D)^-1 D'
        system = np.eye(n_rows) - d_t @ d
        _check_leverage(np.linalg.eigvalsh(system[suspect]))
        solved = score + d @ np.linalg.solve(system, d_t @ score)
    else:
        system = np.eye(n_terms) - d @ d_t
        _check_leverage(np.linalg.eigvalsh(system[suspect]))
        solved = np.linalg.solve(system, score)
    return np.asarray(solved[:, :, 0].T, dtype=np.float64)


def _check_leverage(remaining: Array) -> None:
    """Refuse if a cluster leaves next to nothing of the bread in some direction."""
    if (remaining < _HC3_MARGIN).any():
        raise DataError(
            "cov_type='hc3' is undefined, because one cluster alone determines a coefficient. "
            "Merge its category with another, or leave `cov_type` out."
        )


def _row_shares(basis: Basis, weights: Weights, clusters: Clusters) -> Floats:
    """With these shares the products of all rows sum to I, since the basis is orthonormal."""
    return clusters.of_one_copy(weights.values) / (weights.total * basis.matrix.m)


def leverage_traces(basis: Basis, weights: Weights, clusters: Clusters) -> Floats:
    """Return each cluster's leverage under the identity link, summed over all directions."""
    squares = basis.matrix.squares()
    return np.asarray(clusters.sum((squares * _row_shares(basis, weights, clusters))[None])[0])


def rest_on_one(basis: Basis, weights: Weights, clusters: Clusters, traces: Floats) -> list[str]:
    """Name the terms that could not be estimated without some one cluster."""
    matrix = basis.matrix
    for cluster in np.flatnonzero(traces > 1 - _SOLE_MARGIN):  # no eigenvalue exceeds the trace
        if clusters.codes is None:
            members = np.array([cluster])
        else:
            members = np.flatnonzero(clusters.codes == cluster)
        shares = np.tile(_row_shares(basis, weights, clusters)[members], (matrix.m, 1))
        leverages, directions = np.linalg.eigh(matrix.take(members).products(shares))
        if leverages[-1] > 1 - _SOLE_MARGIN:
            return basis.involved(directions[:, -1])
    return []
