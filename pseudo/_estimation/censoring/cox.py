"""Proportional hazards: what Breslow's model and that for grouped times share, and Breslow's.

Spell s has the weight w, the covariates z and the relative risk r = exp(coefficients . z). At the
event time k, the events have the weight d_k, and the risk set has the total risk S_k = sum of w r.
The log partial likelihood is  (sum over the events of w log r) - (sum over k of d_k log S_k).
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from pseudo._base.errors import ConvergenceError
from pseudo._base.tasks import passed
from pseudo._base.types import Array, Floats, Indices, Mask
from pseudo._base.weights import Weights
from pseudo._inference.basis import gram
from pseudo._inference.line_search import halve_until_better
from pseudo._kernels._weighted import accumulate_rows, add_rows

from .terms import Terms

# Where a covariate orders the events perfectly, as the date of entry does under one closing date,
# the likelihood has no maximum. The fit stops when the log hazards span this much.
_SPAN = 100.0
_DIVERGING_SPAN = 15.0  # of the log hazards by one term, whose coefficient may then be infinite
_LONGEST_STEP = 10.0  # in any log hazard
_MOST_ITERATIONS = 100
# Per event:
_NO_INFORMATION = 1e-12
_AT_MAXIMUM = 1e-24  # twice the gain in log likelihood that Newton's step promises
_ONE_STEP_AWAY = 1e-15  # the same, where that step is the last
_LOST_IN_ROUNDING = 1e-9  # the same, where no step gains any more

# The fit of some columns from that of all:
_WELL_DETERMINED = 1e-4  # information per event that every direction must have
_SHORTCUT_ITERATIONS = 6
_SHORTCUT_DISTANCE = 10.0  # in the coefficients, beyond which the information is too different
_SHORTCUT_PROGRESS = 20.0  # the factor by which each step must gain less than the last
_SHORTCUT_TOLERANCE = 1e-10  # the error of the likelihood ratio, as a share of it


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
    covariates: Terms
    n_times: int

    @cached_property
    def some_enter_late(self) -> bool:
        return bool(self.first.any())

    @cached_property
    def _is_exposed(self) -> Mask:
        return self.first < self.last

    def over_spells(self, values: Floats) -> Floats:
        """Sum the spells' values over the risk set of each event time."""

        def by_end(values: Floats, ends: Indices, n_ends: int) -> Array:
            return np.bincount(ends, values, n_ends)[:, None]

        return self._over_risk_sets(by_end, values)[:, 0]

    def covariates_over_spells(self, scale: Floats) -> Floats:
        """Sum scale[s] * z[s] over each risk set, as [time, coefficient]."""
        return self._over_risk_sets(self.covariates.by_group, scale)

    def _over_risk_sets(
        self, by_end: Callable[[Floats, Indices, int], Array], values: Floats
    ) -> Floats:
        """At risk are those who have not left, less those who have not entered."""
        if self.some_enter_late:  # a spell that is in no risk set could swamp the difference
            values = values * self._is_exposed
        sums = np.ascontiguousarray(by_end(values, self.last, self.n_times + 1), dtype=float)
        if self.some_enter_late:
            sums -= by_end(values, self.first, self.n_times + 1)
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
        point = evaluate(np.zeros(self.covariates.size) if start is None else start)
        n_events = point.events.sum()
        for _ in range(_MOST_ITERATIONS):
            step = point.inverse() @ point.score
            promised = step @ point.score
            if point.stopped or promised <= _AT_MAXIMUM * n_events:
                return point
            moves = self.covariates.linear(step)  # of the log hazards, whose mean changes nothing
            step /= max(1.0, np.abs(moves - weights @ moves / weights.sum()).max() / _LONGEST_STEP)
            _, point = halve_until_better(evaluate, point.coefficients, step, point.loss)
            if promised <= _ONE_STEP_AWAY * n_events:
                return point
        # A coefficient that runs off has its warning. Risks far apart leave rounding in the score.
        if self.diverging(point).any() or promised <= _LOST_IN_ROUNDING * n_events:
            return point
        raise ConvergenceError("The Cox model of the censoring times has no solution. Simplify it.")

    def diverging(self, point: P) -> Mask:
        """Tell which coefficients have run far, to where the likelihood is flat or still rises."""
        values, vectors = np.linalg.eigh(point.information)
        least = _NO_INFORMATION * max(point.events.sum(), 1.0)
        variances = vectors**2 @ (1 / np.maximum(values, least))
        undetermined: Mask = (variances > point.coefficients**2) | point.stopped
        z, doubtful = self.covariates, np.abs(point.coefficients) * undetermined
        if (
            doubtful.any()
            and 2 * z.vectors.largest_sum(np.abs(z.loadings) @ doubtful) <= _DIVERGING_SPAN
        ):
            return np.zeros(len(values), dtype=bool)  # which spares a pass for each
        for j in np.flatnonzero(undetermined):
            alone = np.where(np.arange(len(values)) == j, point.coefficients, 0.0)
            undetermined[j] = np.ptp(self.covariates.linear(alone)) > _DIVERGING_SPAN
        return undetermined

    def covariance(self, point: P, subject: Indices, weights: Weights) -> Floats:
        """Return the covariance of the coefficients: robust for the subjects' sampling weights."""
        if not weights.sampling:
            return point.inverse()
        return gram(self.influence(point, subject).T, weights.in_variance.array)


def cumulative(values: Floats) -> Floats:
    """Return the sums of the first 0, 1, ... rows."""
    sums = np.zeros((len(values) + 1, *values.shape[1:]))
    sums[1:] = values
    accumulate_rows(sums.reshape(len(sums), -1), False)
    return sums


@dataclass(frozen=True, kw_only=True)
class CoxPoint(Point):
    total_risk: Floats  # S, per time
    mean: Floats  # [time, coefficient]: the mean of z over the risk set, weighted by w r
    observed: Floats  # the sum of w z over the events


class _Likelihood(NamedTuple):
    loglik: float
    risk: Floats  # r, per spell
    total_risk: Floats  # S, per time
    expected: Floats  # per spell: w r times the sum of d_k / S_k over its times


@dataclass(frozen=True, kw_only=True)
class CoxModel(ProportionalHazards[CoxPoint]):
    """A spell that ends in an event has it at the last of its times."""

    def event_times(self) -> Indices:
        """Return the time of each spell that has an event."""
        return self.last[self.event] - 1

    def evaluate(self, coefficients: Floats, weights: Floats) -> CoxPoint:
        """Evaluate the partial likelihood and its derivatives."""
        z = self.covariates
        of_events = weights * self.event
        events = np.bincount(self.last, of_events, self.n_times + 1)[1:].astype(float, copy=False)
        observed = z.totals(of_events)
        loglik, risk, total_risk, expected = self._likelihood(
            coefficients, weights, events, observed
        )
        mean = self.covariates_over_spells(weights * risk)
        mean /= total_risk[:, None]
        return CoxPoint(
            coefficients=coefficients,
            risk=risk,
            events=events,
            total_risk=total_risk,
            mean=mean,
            loglik=loglik,
            score=observed - z.totals(expected),
            information=z.products(expected) - gram(mean.T, events),
            observed=observed,
        )

    def _likelihood(
        self, coefficients: Floats, weights: Floats, events: Floats, observed: Floats
    ) -> _Likelihood:
        risk = self.covariates.linear(coefficients)
        np.exp(risk, out=risk)
        weighted_risk = weights * risk
        total_risk = self.over_spells(weighted_risk)
        total_risk[total_risk <= 0] = 1.0  # a risk set that leaving out has emptied
        expected = np.zeros(len(risk))
        self.add_over_times(expected[:, None], None, weighted_risk, (events / total_risk)[:, None])
        passed()
        loglik = float(observed @ coefficients - (events * np.log(total_risk)).sum())
        return _Likelihood(loglik=loglik, risk=risk, total_risk=total_risk, expected=expected)

    def restricted(
        self, whole: CoxPoint, weights: Floats, columns: Sequence[int]
    ) -> tuple[Floats, float] | None:
        """Fit these columns alone, from the fit of all and with its information throughout.

        Return the coefficients and the log likelihood, or None if that converges too slowly.
        """
        least_information = np.linalg.eigvalsh(whole.information)[0]
        if whole.stopped or least_information <= _WELL_DETERMINED * whole.events.sum():
            return None
        kept = list(columns)
        information = whole.information[np.ix_(kept, kept)]
        coefficients = np.zeros(len(whole.coefficients))
        # The first step is to the maximum that the likelihood would have if it were quadratic.
        step = np.linalg.solve(information, (whole.information @ whole.coefficients)[kept])
        last_gain = np.inf
        for _ in range(_SHORTCUT_ITERATIONS):
            coefficients[kept] += step
            distance = float(np.abs(coefficients - whole.coefficients).sum())
            if distance > _SHORTCUT_DISTANCE:
                return None
            here = self._likelihood(coefficients, weights, whole.events, whole.observed)
            score = (whole.observed - self.covariates.totals(here.expected))[kept]
            step = np.linalg.solve(information, score)
            # The next step has this gain, but for a share that grows with the distance.
            gain = float(step @ score) / 2
            error = gain * min(distance, 1.0)
            if error < _SHORTCUT_TOLERANCE * max(whole.loglik - here.loglik, 1.0):
                return coefficients[kept] + step, here.loglik + gain
            if gain > last_gain / _SHORTCUT_PROGRESS:
                return None
            last_gain = gain
        return None

    def influence(self, point: CoxPoint, subject: Indices) -> Floats:
        everywhen = np.ones(self.n_times, dtype=bool)
        return np.asarray(self.score_residuals(point, subject, everywhen) @ point.inverse())

    def score_residuals(self, point: CoxPoint, subject: Indices, times: Mask) -> Floats:
        """Return each subject's part in the score of some `times`, by [subject, coefficient].

        It is the sum over its times k of  (z - mean_k) ([its event is at k] - r d_k / S_k).
        """
        hazard = (times * point.events / point.total_risk)[:, None]
        counted = times[self.event_times()].astype(np.float64)  # per event
        martingale = np.zeros(len(subject))  # per spell: observed less expected events
        martingale[self.event] = counted
        self.add_over_times(martingale[:, None], None, -point.risk, hazard)
        residuals = self.covariates.by_group(martingale, subject, subject[-1] + 1)
        add_rows(residuals, subject[self.event], -counted, point.mean, self.event_times())
        self.add_over_times(residuals, subject, point.risk, hazard * point.mean)
        return residuals

    def derivatives_at(
        self, point: CoxPoint, weights: Floats, times: Mask
    ) -> tuple[Floats, Floats]:
        """Return the parts of the score and of the information that come from some `times`."""
        events = times * point.events
        expected = np.zeros(len(weights))
        hazard = (events / point.total_risk)[:, None]
        self.add_over_times(expected[:, None], None, weights * point.risk, hazard)
        observed = np.zeros(len(weights))
        observed[self.event] = weights[self.event] * times[self.event_times()]
        score = self.covariates.totals(observed - expected)
        return score, self.covariates.products(expected) - gram(point.mean.T, events)
