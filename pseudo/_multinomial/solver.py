"""The weighted multinomial logit, with its sandwich covariance."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Floats, Indices
from .._equations.basis import gram
from .._equations.clusters import Clusters


class NoSolution(Exception):
    """The coefficients of `category` grow without bound, along `direction`."""

    def __init__(self, category: int, direction: Floats) -> None:
        self.category, self.direction = category, direction


def log_probabilities(coefficients: Floats, vectors: Floats) -> Floats:
    """Return them by [category, row]. Category 0 is the reference, and has no coefficients."""
    linear = np.vstack([np.zeros(vectors.shape[1]), coefficients @ vectors])
    return log_shares(linear)


def log_shares(linear: Floats) -> Floats:
    """Return the logarithms of the shares of exp(linear) in each column."""
    linear = linear - linear.max(axis=0)
    return np.asarray(linear - np.log(np.exp(linear).sum(axis=0)))


@dataclass(frozen=True)
class Multinomial:
    """`vectors` is an orthonormal basis by [term, row]; coefficients are by [category, term]."""

    vectors: Floats
    category: Indices
    weights: Floats
    n_categories: int

    def evaluate(self, coefficients: Floats) -> tuple[float, Floats, Floats]:
        """Return the log likelihood, and the probabilities and residuals beside the reference."""
        logs = log_probabilities(coefficients, self.vectors)
        chosen = np.arange(self.n_categories)[:, None] == self.category
        probabilities = np.exp(logs[1:])
        loglik = float(((logs * chosen).sum(axis=0) * self.weights).sum())
        return loglik, probabilities, (chosen[1:] - probabilities) * self.weights

    def information(self, probabilities: Floats) -> Floats:
        return np.block(
            [
                [
                    gram(self.vectors, self.weights * p * ((a == b) - q))
                    for b, q in enumerate(probabilities)
                ]
                for a, p in enumerate(probabilities)
            ]
        )

    def solve(self, start: Floats | None = None) -> Floats:
        """Maximise the likelihood by Newton's method."""
        shape = (self.n_categories - 1, len(self.vectors))
        coefficients = np.zeros(shape) if start is None else start
        loglik, probabilities, residuals = self.evaluate(coefficients)
        for _ in range(100):
            values, directions = np.linalg.eigh(self.information(probabilities))
            if values[0] < 1e-13 * self.weights.sum():
                step = directions[:, 0].reshape(shape)
                break
            score = (residuals @ self.vectors.T).ravel()
            step = (directions @ (score @ directions / values)).reshape(shape)
            if np.abs(step).max() < 1e-7:  # what is left is about its square
                return np.asarray(coefficients + step)
            for _ in range(50):
                trial = self.evaluate(coefficients + step)
                if trial[0] >= loglik - 1e-13 * abs(loglik):
                    break
                step /= 2
            coefficients, (loglik, probabilities, residuals) = coefficients + step, trial
        # The culprit is the category that moves away from all the others.
        moves = np.vstack([np.zeros(shape[1]), step])
        distance = np.linalg.norm(moves - np.median(moves, axis=0), axis=1)
        counts = np.bincount(self.category, self.weights, self.n_categories)
        culprit = int(np.argmin(np.where(distance > 0.5 * distance.max(), counts, np.inf)))
        raise NoSolution(culprit, moves[culprit] - np.median(moves, axis=0))

    def sandwich(self, coefficients: Floats, clusters: Clusters) -> Floats:
        """Return the cluster-robust covariance, with Stata's factor g / (g - 1)."""
        _, probabilities, residuals = self.evaluate(coefficients)
        scores = np.vstack([clusters.sum(row * self.vectors) for row in residuals])
        influence = np.linalg.solve(self.information(probabilities), clusters.per_copy(scores))
        return gram(np.asarray(influence, np.float64)) * clusters.count / (clusters.count - 1)
