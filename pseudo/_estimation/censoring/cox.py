"""A Cox model with Breslow's ties, for tests of what censoring and entry depend on.

Spell s has the weight w, the covariates z and the relative risk r = exp(coefficients . z). At the
event time k, the events have the weight d_k, and the risk set has the total risk S_k = sum of w r.
The log partial likelihood is  (sum over the events of w log r) - (sum over k of d_k log S_k).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pseudo._base.arrays import Floats, Indices, Mask
from pseudo._base.tasks import passed
from pseudo._inference.basis import gram
from pseudo._kernels._weighted import add_rows

from .proportional_hazards import Point, ProportionalHazards

# The fit of some columns from that of all:
_WELL_DETERMINED = 1e-4  # information per event that every direction must have
_SHORTCUT_ITERATIONS = 6
_SHORTCUT_DISTANCE = 10.0  # in the coefficients, beyond which the information is too different
_SHORTCUT_PROGRESS = 20.0  # the factor by which each step must gain less than the last
_SHORTCUT_TOLERANCE = 1e-10  # the error of the likelihood ratio, as a share of it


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
        observed = of_events @ z
        loglik, risk, total_risk, expected = self._likelihood(
            coefficients, weights, events, observed
        )
        mean = self.over_spells(weights * risk, z)
        mean /= total_risk[:, None]
        return CoxPoint(
            coefficients=coefficients,
            risk=risk,
            events=events,
            total_risk=total_risk,
            mean=mean,
            loglik=loglik,
            score=observed - expected @ z,
            information=gram(z.T, expected) - gram(mean.T, events),
            observed=observed,
        )

    def _likelihood(
        self, coefficients: Floats, weights: Floats, events: Floats, observed: Floats
    ) -> _Likelihood:
        risk = self.covariates @ coefficients
        np.exp(risk, out=risk)
        weighted_risk = weights * risk
        total_risk = self.over_spells(weighted_risk)[:, 0]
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
            score = (whole.observed - here.expected @ self.covariates)[kept]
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
        residuals = np.zeros((subject[-1] + 1, self.covariates.shape[1]))
        add_rows(residuals, subject, martingale, self.covariates, None)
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
        score = (observed - expected) @ self.covariates
        return score, gram(self.covariates.T, expected) - gram(point.mean.T, events)
