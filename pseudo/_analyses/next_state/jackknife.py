"""The jackknife of a multinomial logit, in time near linear in the number of clusters.

Without cluster i the coefficients move by the d that solves

    H d + T[d, d] / 2 + Q[d, d, d] / 6 + (the cluster's own score at the new coefficients) = 0,

up to terms in the fourth power of d. H, T and Q are the derivatives of minus the log likelihood of
all rows, and are computed once. A cluster for which those terms could matter is refitted literally.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import combinations_with_replacement, permutations

import numpy as np

from pseudo._base.sorting import offsets_of
from pseudo._base.tasks import each, in_pieces, showing
from pseudo._base.types import Floats, Indices, Mask
from pseudo._inference.basis import gram
from pseudo._inference.factored import PIECE
from pseudo._inference.influence import Clusters
from pseudo._inference.multinomial import Multinomial, log_probabilities, log_shares

_MOST_COEFFICIENTS = 80  # Q has their number to the fourth power
# The shares of d that T and Q may make. What is left out is then below about 1e-7 of it.
_THIRD_ORDER_SHARE = 4e-3
_FOURTH_ORDER_SHARE = 2e-5
_ITERATIONS = 6  # of d = -H⁻¹ (the rest of the equation)
_FOURTH_ORDER_AT = 3  # the one iteration that evaluates Q, which is costly and small
_SETTLED = 1e-6  # the last iteration's change, as a share of d
_USEFUL = 1e-2  # the same for a d from which a literal refit may start
_MANY_ROWS = 20_000  # whose refits are worth threads


def jackknife(model: Multinomial, coefficients: Floats, clusters: Clusters) -> Floats:
    """Return the covariance from leaving out each cluster, or one copy. Rows are by cluster."""
    assert clusters.codes is not None
    copies = clusters.copies.values
    bounds = offsets_of(np.bincount(clusters.codes))  # of each cluster's rows
    size = coefficients.size
    moves = np.zeros((size, len(copies)))  # d, by [coefficient, cluster]
    literal = np.ones(len(copies), dtype=bool)
    if size <= _MOST_COEFFICIENTS and len(copies) > size**2 // 4:
        expansion = _Expansion(model, coefficients, bounds, clusters.of_one_copy(model.weights))

        def expand(piece: slice) -> None:
            moves[:, piece], literal[piece] = expansion.moves(piece)

        in_pieces(expand, len(copies), max(PIECE // size**2, 64))

    def refit(cluster: int) -> None:
        weights = model.weights.copy()
        weights[bounds[cluster] : bounds[cluster + 1]] *= 1 - 1 / copies[cluster]
        start = coefficients + moves[:, cluster].reshape(coefficients.shape)
        moves[:, cluster] = (replace(model, weights=weights).solve(start) - coefficients).ravel()

    with showing("Jackknife", max(int(literal.sum()), 1)) as advance:
        few = 8 if len(model.weights) > _MANY_ROWS else len(copies)
        each(refit, np.flatnonzero(literal).tolist(), few, advance)
    moves -= np.average(moves, axis=1, weights=copies)[:, None]
    return gram(moves, copies) * (clusters.count - 1) / clusters.count


class _Expansion:
    """The estimating function near its root, with H made the identity."""

    def __init__(
        self, model: Multinomial, coefficients: Floats, bounds: Indices, left_out: Floats
    ) -> None:
        self.model = model
        self.coefficients = coefficients
        self.bounds = bounds
        self.left_out = left_out  # each row's weight in one copy of its cluster
        probabilities = np.exp(log_probabilities(coefficients, model.vectors))
        self.inverse = np.linalg.inv(model.information(probabilities[1:]))
        size = coefficients.size
        # T and Q are symmetric, so a product d_a d_b is kept for a ≤ b only, and may count twice.
        self.pairs = np.triu_indices(size)
        twice = np.where(self.pairs[0] == self.pairs[1], 1.0, 2.0)
        third = _derivative(model, probabilities, 3)
        fourth = _derivative(model, probabilities, 4)
        self.third = self.inverse @ third[:, *self.pairs] * twice / 2  # [coefficient, pair]
        fourth = fourth[:, :, *self.pairs].reshape(size, -1)
        self.fourth = (self.inverse @ fourth).reshape(size**2, -1) * twice / 6  # [a * b, pair]

    def moves(self, piece: slice) -> tuple[Floats, Mask]:
        """Return these clusters' d by [coefficient, cluster], and which need a literal refit."""
        bounds = self.bounds[piece.start : piece.stop + 1]
        moves, fourth = np.zeros((2, self.coefficients.size, len(bounds) - 1))
        with np.errstate(all="ignore"):
            for step in range(_ITERATIONS):
                products = moves[self.pairs[0]] * moves[self.pairs[1]]
                third = self.third @ products
                before = moves
                if step == _FOURTH_ORDER_AT:
                    square = (self.fourth @ products).reshape(len(moves), *moves.shape)
                    fourth = np.einsum("abc,bc->ac", square, moves)
                moves = -self.inverse @ self._own_scores(bounds, moves) - third - fourth
            length = np.linalg.norm(moves, axis=0)
            good = np.linalg.norm(third, axis=0) <= _THIRD_ORDER_SHARE * length
            good &= np.linalg.norm(fourth, axis=0) <= _FOURTH_ORDER_SHARE * length
            change = np.linalg.norm(moves - before, axis=0) / length
        return np.where(change < _USEFUL, moves, 0.0), ~(good & (change < _SETTLED))

    def _own_scores(self, bounds: Indices, moves: Floats) -> Floats:
        """Return each cluster's own score at its moved coefficients, by [coefficient, cluster]."""
        rows = slice(bounds[0], bounds[-1])
        shape = self.coefficients.shape
        vectors = self.model.vectors[:, rows]
        moved = moves.repeat(np.diff(bounds), axis=1).reshape(*shape, -1)
        linear = self.coefficients @ vectors + np.einsum("ktr,tr->kr", moved, vectors)
        probabilities = np.exp(log_shares(np.pad(linear, ((1, 0), (0, 0))))[1:])
        chosen = np.arange(1, shape[0] + 1)[:, None] == self.model.category[rows]
        scores = ((chosen - probabilities) * self.left_out[rows])[:, None] * vectors
        return np.add.reduceat(scores.reshape(len(moves), -1), bounds[:-1] - bounds[0], axis=1)


def _derivative(model: Multinomial, probabilities: Floats, order: int) -> Floats:
    """Return the third or fourth derivative of minus the log likelihood, by coefficients.

    Its block for some categories is the sum over the rows of the weight, times the joint cumulant
    of those categories' indicators, times the outer power of the row's terms.
    """
    others = model.n_categories - 1
    size, n = model.vectors.shape
    pairs = np.triu_indices(size)
    place = np.empty((size, size), dtype=np.intp)
    place[pairs] = place[pairs[::-1]] = np.arange(len(pairs[0]))
    chosen = list(combinations_with_replacement(range(others), order))

    def of(piece: slice) -> Floats:
        vectors = model.vectors[:, piece]
        products = vectors[pairs[0]] * vectors[pairs[1]]
        left = products if order == 4 else vectors
        cumulants = _cumulants(probabilities[:, piece], chosen)
        return np.array([left * (x * model.weights[piece]) @ products.T for x in cumulants])

    length = max(PIECE // len(pairs[0]), n // 16 if size > 20 else 0, 1)
    result = np.empty((others, size) * order)
    totals = np.asarray(sum(in_pieces(of, n, length)))
    for categories, sums in zip(chosen, totals, strict=True):
        block = (sums[place] if order == 4 else sums)[..., place]
        for arrangement in set(permutations(categories)):
            result[tuple(x for k in arrangement for x in (k, slice(None)))] = block
    return result.reshape((others * size,) * order)


def _cumulants(probabilities: Floats, chosen: list[tuple[int, ...]]) -> Iterator[Floats]:
    """Yield joint cumulants of the categories' indicators, which are the derivatives in a row."""
    centred = np.eye(len(probabilities))[1:, :, None] - probabilities[1:, None]

    def moment(*categories: int) -> Floats:
        return np.asarray((centred[list(categories)].prod(axis=0) * probabilities).sum(axis=0))

    for categories in chosen:
        cumulant = moment(*categories)
        if len(categories) == 4:
            a, b, c, d = categories
            for first, second in (((a, b), (c, d)), ((a, c), (b, d)), ((a, d), (b, c))):
                cumulant -= moment(*first) * moment(*second)
        yield cumulant
