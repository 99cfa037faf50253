"""The log-rank statistics of one transition, by the state at each landmark.

They are those of Titman and Putter (2022).
Let Z_j be 1 for a subject who was in state j at the landmark, and q_j(t) the share of those at risk
at t who were. Over the transitions after the landmark,

    score_j = sum of (Z_j - q_j),      covariance_jk = sum of q_j ([j = k] - q_k).
"""

from dataclasses import dataclass

import numpy as np

from pseudo._base.arrays import Floats, Indices
from pseudo._base.weights import Weights
from pseudo._inference.tests import whitening
from pseudo._inputs.history.stays import Stays
from pseudo._inputs.tables.times import until

_NO_VARIANCE = 1e-9
_MANY_DIRECTIONS = 300  # whose covariance is too large to be worth its root


@dataclass(frozen=True, kw_only=True)
class Point:
    """One landmark's statistics, for the states whose share at risk is not always 0 or 1."""

    landmark: float
    states: Indices
    deviations: Floats  # Z - q by [state, transition], and 0 for those before the landmark
    scores: Floats
    covariance: Floats
    expected: Floats  # the sum of q

    @property
    def z(self) -> Floats:
        return np.asarray(self.scores / np.sqrt(np.diag(self.covariance)))

    def whitened(self, chosen: Indices) -> Floats:
        """Return these states' deviations, so that their quadratic form is a sum of squares."""
        root, _ = whitening(self.covariance[np.ix_(chosen, chosen)])
        return root @ self.deviations[chosen]


def states_at(stays: Stays, time: float, n_states: int) -> Indices:
    """Return each subject's state just after a time, or `n_states` if it is not followed then."""
    holds = (stays.start <= until(time)) & (stays.stop > until(time))
    states = np.full(stays.n_subjects, n_states)
    states[stays.subjects()[holds]] = stays.source[holds]
    return states


class Transition:
    """The times of one kind of transition, and who was at risk of it."""

    def __init__(self, stays: Stays, weights: Weights, source: int, target: int) -> None:
        at_risk = np.flatnonzero((stays.source == source) & (stays.stop > stays.start))
        self._subjects = stays.subjects()[at_risk]
        self._weights = weights.take(self._subjects).values
        self._movers = np.flatnonzero((stays.target[at_risk] == target) & (self._weights > 0))
        self.weights = self._weights[self._movers]  # of the transitions
        self.times, self._when = np.unique(stays.stop[at_risk][self._movers], return_inverse=True)
        # A stay is at risk at times[first:last].
        self._first = np.searchsorted(self.times, stays.start[at_risk], "right")
        self._last = np.searchsorted(self.times, stays.stop[at_risk], "right")

    def point(self, landmark: float, states_then: Indices, n_states: int) -> Point:
        then = states_then[self._subjects]
        length = len(self.times) + 1
        size = (n_states + 1) * length
        changes = np.bincount(then * length + self._first, self._weights, size)
        changes -= np.bincount(then * length + self._last, self._weights, size)
        at_times = np.cumsum(changes.reshape(-1, length), axis=1)
        at_risk = at_times[:, self._when]  # [state, transition]

        is_later = self.times[self._when] > until(landmark)
        shares = is_later * at_risk[:n_states] / at_risk.sum(axis=0)  # q
        states = np.flatnonzero((shares * (1 - shares)) @ self.weights > _NO_VARIANCE)
        shares = shares[states]
        deviations = is_later * (then[self._movers] == states[:, None]) - shares
        expected = shares @ self.weights
        return Point(
            landmark=landmark,
            states=states,
            deviations=deviations,
            scores=deviations @ self.weights,
            covariance=np.diag(expected) - (shares * self.weights) @ shares.T,
            expected=expected,
        )


def summary(
    whitened: list[Floats], weights: Floats, replicates: int, random: np.random.Generator
) -> tuple[float, float]:
    """Return the mean root of the landmarks' quadratic forms, and its p-value.

    `whitened` holds each landmark's deviations, by [direction, transition]. Under the null, each
    transition's are multiplied by one standard normal number. Their sums are then jointly normal,
    so they are drawn from that law, which costs the same for any number of transitions.
    """
    firsts = np.cumsum([0, *map(len, whitened[:-1])])
    deviations = np.vstack(whitened)

    def mean_root(scores: Floats) -> Floats:
        return np.asarray(np.sqrt(np.add.reduceat(scores**2, firsts)).mean(axis=0))

    statistic = float(mean_root(deviations @ weights))
    if len(deviations) > max(len(weights), _MANY_DIRECTIONS):  # the multipliers are then fewer
        root = deviations * np.sqrt(weights)
    else:
        variances, directions = np.linalg.eigh((deviations * weights) @ deviations.T)
        root = (directions * np.sqrt(variances.clip(0))) @ directions.T
    draws = mean_root(root @ random.standard_normal((root.shape[1], replicates)))
    return statistic, (1 + int(np.count_nonzero(draws >= statistic))) / (1 + replicates)
