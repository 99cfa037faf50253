"""Sandwich variances, as each cluster's influence on the coefficients."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pseudo._base.errors import DataError
from pseudo._base.sorting import offsets_of, order_by_code
from pseudo._base.tasks import each, in_pieces
from pseudo._base.types import Array, Floats, Indices, Mask
from pseudo._base.weights import Weights

from .basis import Basis, gram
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


class Batch(NamedTuple):
    """Clusters of one size, and their subjects by [position in the cluster, cluster], flat."""

    clusters: Subjects
    subjects: Subjects
    n_clusters: int


def sandwich(
    equations: Equations, coefficients: Floats, clusters: Clusters, kind: str
) -> Influence:
    """Return the influence for `robust`, `hc0` or `hc3`."""
    matrix = equations.basis.matrix
    row_scores, bread = equations.row_scores(coefficients, observed=kind == "robust")
    if kind == "hc3":
        row_scores = _as_if_left_out(row_scores, bread, equations, coefficients, clusters)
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


def _as_if_left_out(
    row_scores: Floats,
    bread: Floats,
    equations: Equations,
    coefficients: Floats,
    clusters: Clusters,
) -> Floats:
    """Return the rows' scores at the fit that lacks their cluster, to one step.

    Leaving a cluster out moves the coefficients by  d = (the bread without it)⁻¹ (its score).  At
    that fit its score is  bread d,  so that hc3 is the plain sandwich of those scores.
    """
    _, slopes = equations.linearised(coefficients)
    # With bread = L L', it is the identity in the coordinates that L^-1 leads to.
    whiten = np.linalg.inv(np.linalg.cholesky(bread))
    matrix = equations.basis.matrix.times(whiten.T)
    whitened = replace(equations, basis=replace(equations.basis, matrix=matrix))
    shares = clusters.of_one_copy(equations.weights.values)

    is_sparse = matrix.shared.coded and matrix.m * matrix.shared.n_nonzero < matrix.size
    find_moves = _moves_of_singles if is_sparse and clusters.codes is None else _moves
    moves = find_moves(whitened, row_scores, slopes, shares, clusters)
    moves *= slopes
    if equations.working is not None:
        moves = equations.working.divide(moves, 1.0)
    moves *= slopes
    moves *= shares
    return np.add(row_scores, moves, out=moves)


def _moves(
    whitened: Equations, row_scores: Floats, slopes: Floats, shares: Floats, clusters: Clusters
) -> Floats:
    """Return each row times its cluster's d, by [cell, subject]."""
    matrix, derivatives = whitened.basis.matrix, whitened.derivatives(slopes)
    moves, longest = np.empty(row_scores.shape), max(PIECE // (matrix.size * matrix.m), 1)

    def rows_of(subjects: Subjects) -> Floats:
        rows = derivatives(subjects)
        return rows * np.sqrt(shares[subjects]) if whitened.weights.given else rows

    def move_small(subjects: Subjects, n_clusters: int) -> None:
        shape = (matrix.size, -1, n_clusters)
        rows = matrix.take(subjects).rows().reshape(shape)
        scores = np.einsum("trc,rc->tc", rows, row_scores[:, subjects].reshape(shape[1:]))
        changes = leave_clusters_out(rows_of(subjects).reshape(shape), scores)
        moves[:, subjects] = np.einsum("trc,tc->rc", rows, changes).reshape(matrix.m, -1)

    def move_large(members: Indices) -> None:
        part = matrix.take(members)
        if whitened.working is None:
            own_bread = part.products(slopes[:, members] ** 2 * shares[members])
        else:
            pieces = np.split(members, range(longest, len(members), longest))
            own_bread = np.asarray(sum(gram(rows_of(x).reshape(matrix.size, -1)) for x in pieces))
        remaining = np.eye(matrix.size) - own_bread
        _check_leverage(np.linalg.eigvalsh(remaining))
        change = np.linalg.solve(remaining, part.total(row_scores[:, members])).astype(float)
        moves[:, members] = part.linear(change, offset=False)

    def move(batch: Batch) -> None:
        if batch.n_clusters == 1 and not isinstance(batch.subjects, slice):
            move_large(batch.subjects)
        else:
            move_small(batch.subjects, batch.n_clusters)

    each(move, list(batches(clusters, matrix.size * matrix.m)))
    return moves


def _moves_of_singles(
    whitened: Equations, row_scores: Floats, slopes: Floats, shares: Floats, clusters: Clusters
) -> Floats:
    """The same from the products G of a subject's rows, so that categories stay coded.

    Its part in the bread is that of the rows under A = w slope R⁻¹ slope. The moves are
    (I - G A)⁻¹ G u,  where u are its `row_scores`.
    """
    matrix, moves = whitened.basis.matrix, np.empty(row_scores.shape)
    inverse = np.eye(matrix.m)
    if whitened.working is not None:
        inverse = whitened.working.divide(inverse, 1.0)
    forms = matrix.cell_forms()

    def move(piece: slice) -> None:
        products = matrix.take(piece).cell_products(forms)  # G, by [cell, cell, subject]
        scaled = slopes[:, piece] * np.sqrt(shares[piece])
        hat = inverse.T @ (products * scaled) * scaled  # G A
        first = np.einsum("cds,ds->cs", products, row_scores[:, piece])
        leverage = np.einsum("ccs->s", hat)
        if leverage.max() < _SMALL_LEVERAGE:
            moves[:, piece] = _by_series(partial(np.einsum, "cds,ds->cs", hat), first, leverage)
            return
        system = np.eye(matrix.m) - hat.transpose(2, 0, 1)
        _check_leverage(np.linalg.eigvals(system[leverage > _SUSPECT_LEVERAGE]).real)
        moves[:, piece] = np.linalg.solve(system, first.T[:, :, None])[:, :, 0].T

    in_pieces(move, matrix.n, max(PIECE // matrix.m**2, 1))
    return moves


def batches(clusters: Clusters, numbers_per_subject: int) -> Iterator[Batch]:
    """Divide the clusters into batches whose derivatives fit the cache."""

    def pieces(n_clusters: int, size: int) -> list[slice]:
        step = max(1, PIECE // (_ARRAYS_AT_ONCE * numbers_per_subject * size))
        return [slice(first, min(first + step, n_clusters)) for first in range(0, n_clusters, step)]

    if clusters.codes is None:
        for piece in pieces(len(clusters.keys), size=1):
            yield Batch(piece, piece, piece.stop - piece.start)
        return
    sizes = np.bincount(clusters.codes)
    by_cluster = order_by_code(clusters.codes)
    starts = offsets_of(sizes)
    for size in np.unique(sizes).tolist():
        of_size: Indices = np.flatnonzero(sizes == size)
        for piece in pieces(len(of_size), size):
            subjects = by_cluster[starts[of_size[piece]] + np.arange(size)[:, None]]
            yield Batch(of_size[piece], subjects.ravel(), subjects.shape[1])


def leave_clusters_out(rows: Floats, scores: Floats) -> Floats:
    """Return (I - D D')^-1 score for each cluster: Mancl and DeRouen's correction.

    `rows` holds each cluster's derivatives D, by [term, row, cluster]. The whole bread is I.
    """
    leverage = np.einsum("trc,trc->c", rows, rows)  # the trace of D D'
    if rows.shape[1] == 1:  # the score is then a multiple of D
        _check_leverage(1 - leverage)
        return np.asarray(scores / (1 - leverage))
    if leverage.max() >= _SMALL_LEVERAGE:
        return _by_solving(rows, scores, suspect=leverage > _SUSPECT_LEVERAGE)

    def times_own_bread(values: Floats) -> Floats:
        return np.asarray(np.einsum("trc,rc->tc", rows, np.einsum("trc,tc->rc", rows, values)))

    return _by_series(times_own_bread, scores, leverage)


def _by_series(times_h: Callable[[Floats], Floats], first: Floats, leverage: Floats) -> Floats:
    """Sum H^k first over k. Each power is at most `leverage` times the last."""
    n_powers = int(np.log(_SERIES_TOLERANCE) / np.log(max(leverage.max(), _SERIES_TOLERANCE)))
    solved, power = first.copy(), first
    for _ in range(n_powers):
        power = times_h(power)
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


def bound_on_traces(basis: Basis, weights: Weights, clusters: Clusters) -> float:
    """Return a bound on those, which among many subjects is all that is needed."""
    shares = clusters.sum(_row_shares(basis, weights, clusters)[None])
    return float(shares.max() * basis.matrix.bound_on_squares())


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
