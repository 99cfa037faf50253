"""The weighted multinomial logit, with its sandwich covariance.

Row i falls in category k with the probability p_ik, which is proportional to exp(b_k . x_i).
Category 0 is the reference, and has b_0 = 0. The `others` are the remaining categories.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pseudo._base.types import Floats, Indices

from .basis import gram
from .factored import Factored
from .influence import Clusters
from .line_search import halve_until_better
from .vectors import Subjects

_MOST_ITERATIONS = 100
_MANY = 100_000  # rows; among more, one in so many ...
_STRIDE = 17  # ... gives the starting point,
_PER_TERM = 40  # if that leaves so many for each term
_STEP_TOLERANCE = 1e-7  # what Newton's step leaves is about its square
_FLAT = 1e-13  # information per unit of weight, below which a direction is not determined


class NoSolution(Exception):
    """The coefficients of `category` grow without bound, along `direction`."""

    def __init__(self, category: int, direction: Floats) -> None:
        self.category = category
        self.direction = direction


class Point(NamedTuple):
    """The model at one value of the coefficients."""

    loss: float  # minus the log likelihood
    probabilities: Floats  # [other category, row]
    residuals: Floats  # w_i ([category_i = k] - p_ik), by [other category, row]


def log_probabilities(coefficients: Floats, vectors: Floats) -> Floats:
    """Return log p by [category, row], the reference included."""
    linear = np.vstack([np.zeros(vectors.shape[1]), coefficients @ vectors])
    return log_shares(linear)


def log_shares(linear: Floats) -> Floats:
    """Return the logarithms of the shares of exp(linear) in each column."""
    linear = linear - linear.max(axis=0)
    return np.asarray(linear - np.log(np.exp(linear).sum(axis=0)))


@dataclass(frozen=True, kw_only=True)
class Multinomial:
    """The data of a model whose coefficients are by [other category, term]."""

    matrix: Factored  # an orthonormal basis of the terms, in one cell
    category: Indices
    weights: Floats
    n_categories: int

    @cached_property
    def vectors(self) -> Floats:
        """The basis by [term, row], which is large where the terms are categories."""
        return self.matrix.rows()[:, 0]

    def combined(self, coefficients: Floats) -> Floats:
        """Return b_k . x_i by [other category, row]."""
        return self.matrix.shared.combined(coefficients @ self.matrix.loadings[0].T)

    def totals(self, values: Floats) -> Floats:
        """Return the sums of values_ki x_i, by [other category, term]."""
        return np.asarray(self.matrix.shared.totals(values) @ self.matrix.loadings[0])

    def log_probabilities(self, coefficients: Floats) -> Floats:
        """Return log p by [category, row], the reference included."""
        return log_shares(np.vstack([np.zeros(self.matrix.n), self.combined(coefficients)]))

    def take(self, rows: Subjects) -> "Multinomial":
        matrix = self.matrix.take(rows)
        return replace(
            self, matrix=matrix, category=self.category[rows], weights=self.weights[rows]
        )

    @property
    def least_curvature(self) -> float:
        return _FLAT * float(self.weights.sum())

    def evaluate(self, coefficients: Floats) -> Point:
        parts = self.matrix.over_pieces(lambda piece: self.take(piece).evaluate_whole(coefficients))
        losses, probabilities, residuals = zip(*parts, strict=True)
        return Point(sum(losses), np.hstack(probabilities), np.hstack(residuals))

    def evaluate_whole(self, coefficients: Floats) -> Point:
        logs = self.log_probabilities(coefficients)
        chosen = np.arange(self.n_categories)[:, None] == self.category  # [category, row]
        probabilities = np.exp(logs[1:])
        loglik = float(((logs * chosen).sum(axis=0) * self.weights).sum())
        residuals = (chosen[1:] - probabilities) * self.weights
        return Point(loss=-loglik, probabilities=probabilities, residuals=residuals)

    def information(self, probabilities: Floats) -> Floats:
        """Return the matrix whose block (a, b) is sum_i w_i p_ia ([a = b] - p_ib) x_i x_i'."""

        def block(a: int, b: int) -> Floats:
            covariance = probabilities[a] * ((a == b) - probabilities[b])
            return self.matrix.products((self.weights * covariance)[None])

        others = range(len(probabilities))
        return np.block([[block(a, b) for b in others] for a in others])

    def solve(self, start: Floats | None = None, *, to_the_limit: bool = False) -> Floats:
        """Maximise the likelihood by Newton's method.

        `to_the_limit` follows coefficients that are infinite until their chances are all but 0.
        """
        shape = (self.n_categories - 1, self.matrix.size)
        if start is None and self.matrix.n > max(_MANY, _STRIDE * _PER_TERM * self.matrix.size):
            with suppress(NoSolution):
                start = self.take(np.arange(0, self.matrix.n, _STRIDE)).solve()
        coefficients = np.zeros(shape) if start is None else start
        point = self.evaluate(coefficients)
        for _ in range(_MOST_ITERATIONS):
            curvatures, directions = np.linalg.eigh(self.information(point.probabilities))
            is_flat = curvatures < self.least_curvature
            if is_flat[0] and not to_the_limit:
                raise self._no_solution(directions[:, 0].reshape(shape))
            curvatures[is_flat] = np.inf  # no step is taken that way
            score = self.totals(point.residuals).ravel()
            step = (directions @ (score @ directions / curvatures)).reshape(shape)
            if np.abs(step).max() < _STEP_TOLERANCE:
                return np.asarray(coefficients + step)
            coefficients, point = halve_until_better(self.evaluate, coefficients, step, point.loss)
        raise self._no_solution(step)

    def _no_solution(self, step: Floats) -> NoSolution:
        """Blame the rarest of the categories that move away from all the others."""
        moves = np.vstack([np.zeros(step.shape[1]), step])  # [category, term]
        away = moves - np.median(moves, axis=0)
        distance = np.linalg.norm(away, axis=1)
        counts = np.bincount(self.category, self.weights, self.n_categories)
        culprit = int(np.argmin(np.where(distance > distance.max() / 2, counts, np.inf)))
        return NoSolution(culprit, away[culprit])

    def sandwich(self, coefficients: Floats, clusters: Clusters) -> Floats:
        """Return the cluster-robust covariance, with Stata's factor g / (g - 1)."""
        point = self.evaluate(coefficients)
        scores = np.vstack([clusters.sum(row * self.vectors) for row in point.residuals])
        information = self.information(point.probabilities)
        influence = np.linalg.solve(
            information, clusters.per_copy(scores)
        )  # [coefficient, cluster]
        return gram(np.asarray(influence, np.float64)) * clusters.count / (clusters.count - 1)
