"""What two models of proportional hazards share: Breslow's, and that for grouped times.

Spell s has the weight w, the covariates z and the relative risk r = exp(coefficients . z).
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Generic, TypeVar

import numpy as np

from pseudo._base.arrays import Floats, Indices, Mask
from pseudo._base.errors import ConvergenceError
from pseudo._base.weights import Weights
from pseudo._inference.basis import gram
from pseudo._inference.line_search import halve_until_better
from pseudo._kernels._weighted import accumulate_rows, add_rows

# Where a covariate orders the events perfectly, as the date of entry does under one closing date,
# the likelihood has no maximum. The fit stops when the log hazards span this much.
_SPAN = 100.0
_DIVERGING_SPAN = 20.0  # of the log hazards by one term, whose coefficient may then be infinite
_LONGEST_STEP = 10.0  # in any log hazard
_MOST_ITERATIONS = 100
_CONSTANT = 1e-12  # the spread of a constant column, as a share of its value
# Per event:
_NO_INFORMATION = 1e-12
_AT_MAXIMUM = 1e-24  # twice the gain in log likelihood that Newton's step promises
_ONE_STEP_AWAY = 1e-15  # the same, where that step is the last


@dataclass(frozen=True, kw_only=True)
class Point:
    """A model at one value of the coefficients."""

    coefficients: Floats
    risk: Floats  # r, per spell
    events: Floats  # their weight, per time
    loglik: float
    score: Floats
    information: Floats

    @property
    def loss(self) -> float:
        return -self.loglik

    @cached_property
    def stopped(self) -> bool:
        """Whether the coefficients are at their limit rather than at a maximum."""
        return bool(np.log(self.risk.max()) - np.log(self.risk.min()) >= _SPAN)

    def inverse(self) -> Floats:
        """Invert the information, ignoring directions that the data say nothing about."""
        values, vectors = np.linalg.eigh(self.information)
        known = values > _NO_INFORMATION * max(self.events.sum(), np.finfo(float).tiny)
        inverse: Floats = (vectors[:, known] / values[known]) @ vectors[:, known].T
        return inverse


P = TypeVar("P", bound=Point)


@dataclass(frozen=True, kw_only=True)
class ProportionalHazards(ABC, Generic[P]):
    """Spell s is exposed at the event times first[s]:last[s], and `event` tells how it ends.

    The covariates are `standardised`. Weights are per spell.
    """

    first: Indices
    last: Indices
    event: Mask
    covariates: Floats  # [spell, coefficient]
    n_times: int

    @cached_property
    def some_enter_late(self) -> bool:
        return bool(self.first.any())

    def over_spells(self, scale: Floats, values: Floats | None = None) -> Floats:
        """Sum scale[s] * values[s] over the risk set of each event time, as [time, column]."""
        values = np.ones((len(scale), 1)) if values is None else values
        sums = np.zeros((self.n_times + 1, values.shape[1]))
        add_rows(sums, self.last, scale, values, None)
        if self.some_enter_late:
            add_rows(sums, self.first, -scale * (self.first > 0), values, None)
        accumulate_rows(sums, True)
        return sums[1:]

    def add_over_times(
        self, out: Floats, to: Indices | None, scale: Floats, values: Floats
    ) -> None:
        """Add to out[to[s]] the sum of scale[s] * values[k] over the times k of spell s."""
        sums = cumulative(values)
        add_rows(out, to, scale, sums, self.last)
        if self.some_enter_late:
            add_rows(out, to, -scale * (self.first > 0), sums, self.first)

    @abstractmethod
    def evaluate(self, coefficients: Floats, weights: Floats) -> P:
        """Evaluate the likelihood, with the baseline hazard profiled out, and its derivatives."""

    @abstractmethod
    def influence(self, point: P, subject: Indices) -> Floats:
        """Return the derivative of the coefficients in each subject's weight."""

    def fit(self, weights: Floats, start: Floats | None = None) -> P:
        """Maximise the likelihood by Newton's method."""
        evaluate = partial(self.evaluate, weights=weights)
        point = evaluate(np.zeros(self.covariates.shape[1]) if start is None else start)
        n_events = point.events.sum()
        for _ in range(_MOST_ITERATIONS):
            step = point.inverse() @ point.score
            promised = step @ point.score
            if point.stopped or promised <= _AT_MAXIMUM * n_events:
                return point
            moves = self.covariates @ step  # of the log hazards, whose mean changes nothing
            step /= max(1.0, np.abs(moves - weights @ moves / weights.sum()).max() / _LONGEST_STEP)
            _, point = halve_until_better(evaluate, point.coefficients, step, point.loss)
            if promised <= _ONE_STEP_AWAY * n_events:
                return point
        if self.diverging(point).any():  # which has its warning
            return point
        raise ConvergenceError("The Cox model of the censoring times has no solution. Simplify it.")

    def diverging(self, point: P) -> Mask:
        """Tell which coefficients have run far, to where the likelihood is flat or still rises."""
        values, vectors = np.linalg.eigh(point.information)
        least = _NO_INFORMATION * max(point.events.sum(), 1.0)
        variances = vectors**2 @ (1 / np.maximum(values, least))
        undetermined: Mask = (variances > point.coefficients**2) | point.stopped
        if not undetermined.any():
            return undetermined
        span = np.abs(point.coefficients) * np.ptp(self.covariates, axis=0)
        return np.asarray(undetermined & (span > _DIVERGING_SPAN))

    def covariance(self, point: P, subject: Indices, weights: Weights) -> Floats:
        """Return the covariance of the coefficients: robust for the subjects' sampling weights."""
        if not weights.sampling:
            return point.inverse()
        return gram(self.influence(point, subject).T, weights.in_variance.array)


def standardised(covariates: Floats) -> tuple[Floats, Floats]:
    """Return centred columns of spread 1, and their spreads. A constant has 0 and NaN."""
    shares = np.full(len(covariates), 1 / len(covariates))
    centre = shares @ covariates
    centred = np.subtract(covariates, centre, order="C")
    centred -= shares @ centred  # what rounding left of a large mean
    spread = np.sqrt(np.diag(gram(centred.T)) / len(centred))
    varies = spread > _CONSTANT * np.abs(centre)
    centred /= np.where(varies, spread, np.inf)
    return centred, np.where(varies, spread, np.nan)


def cumulative(values: Floats) -> Floats:
    """Return the sums of the first 0, 1, ... rows."""
    sums = np.zeros((len(values) + 1, *values.shape[1:]))
    sums[1:] = values
    accumulate_rows(sums.reshape(len(sums), -1), False)
    return sums
