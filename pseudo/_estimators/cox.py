"""A Cox model with Breslow's ties, and the derivatives that the jackknives need."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from .._arrays import Floats, Indices, Mask
from .._equations.basis import gram
from .._equations.line_search import halve_until_better
from .._errors import ConvergenceError
from .._tasks import passed
from .._weighted import accumulate_rows, add_rows
from .._weights import Weights

# Where a covariate orders the events perfectly, as the date of entry does under one closing date,
# the likelihood has no maximum. The fit stops when the log hazards span this much.
_SPAN = 100.0


@dataclass(frozen=True)
class State:
    """The model at one value of the coefficients. Per event time unless said otherwise."""

    coefficients: Floats
    risk: Floats  # per spell: exp(covariates @ coefficients)
    events: Floats  # their weight
    total_risk: Floats
    mean: Floats  # the covariates' mean over the risk set, weighted by risk
    loglik: float
    score: Floats
    information: Floats
    observed: Floats  # the weighted sum of the covariates over the events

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
        known = values > 1e-12 * max(self.events.sum(), 1e-300)
        inverse: Floats = (vectors[:, known] / values[known]) @ vectors[:, known].T
        return inverse


@dataclass(frozen=True)
class CoxModel:
    """Spell s is at risk at the event times first[s]:last[s], and `event` marks the last of them.

    The covariates are `standardised`. Weights are per spell.
    """

    first: Indices
    last: Indices
    event: Mask
    covariates: Floats
    n_times: int

    @cached_property
    def _late(self) -> bool:
        return bool(self.first.any())

    def over_spells(self, factor: Floats, values: Floats | None = None) -> Floats:
        """Sum factor[s] * values[s] over the risk set of each event time, as [time, column]."""
        values = np.ones((len(factor), 1)) if values is None else values
        sums = np.zeros((self.n_times + 1, values.shape[1]))
        add_rows(sums, self.last, factor, values, None)
        if self._late:
            add_rows(sums, self.first, -factor * (self.first > 0), values, None)
        accumulate_rows(sums, True)
        return sums[1:]

    def add_over_times(
        self, out: Floats, to: Indices | None, factor: Floats, values: Floats
    ) -> None:
        """Add to out[to[s]] the sum of factor[s] * values[k] over the times k of spell s."""
        sums = cumulative(values)
        add_rows(out, to, factor, sums, self.last)
        if self._late:
            add_rows(out, to, -factor * (self.first > 0), sums, self.first)

    def state(self, coefficients: Floats, weights: Floats) -> State:
        """Evaluate the partial likelihood and its derivatives."""
        z, (events, observed) = self.covariates, self._observed(weights)
        loglik, risk, total, exposure = self._likelihood(coefficients, weights, events, observed)
        mean = self.over_spells(weights * risk, z)
        mean /= total[:, None]
        information = gram(z.T, exposure) - gram(mean.T, events)
        return State(
            coefficients,
            risk,
            events,
            total,
            mean,
            loglik,
            observed - exposure @ z,
            information,
            observed,
        )

    def _observed(self, weights: Floats) -> tuple[Floats, Floats]:
        """Return the weight of the events at each time, and the sum of their covariates."""
        own = weights * self.event
        events = np.bincount(self.last, own, self.n_times + 1)[1:].astype(np.float64, copy=False)
        return events, own @ self.covariates

    def _likelihood(
        self, coefficients: Floats, weights: Floats, events: Floats, observed: Floats
    ) -> tuple[float, Floats, Floats, Floats]:
        """Return the log likelihood, the risks, their total by time, and the expected events."""
        risk = self.covariates @ coefficients
        weighted = weights * np.exp(risk, out=risk)
        total = self.over_spells(weighted)[:, 0]
        total[total <= 0] = 1.0  # a risk set that leaving out has emptied
        exposure = np.zeros(len(risk))
        self.add_over_times(exposure[:, None], None, weighted, (events / total)[:, None])
        passed()
        return (
            float(observed @ coefficients - (events * np.log(total)).sum()),
            risk,
            total,
            exposure,
        )

    def restricted(
        self, whole: State, weights: Floats, columns: Sequence[int]
    ) -> tuple[Floats, float | None]:
        """Fit these columns alone, from the fit of all and with its information throughout.

        Return the coefficients and the log likelihood, or a start and None if that is too slow.
        """
        coefficients, kept = np.zeros(len(whole.coefficients)), list(columns)
        information = whole.information[np.ix_(kept, kept)]
        if whole.stopped or np.linalg.eigvalsh(whole.information)[0] < 1e-4 * whole.events.sum():
            return coefficients[kept], None
        step, before = (
            np.linalg.solve(information, (whole.information @ whole.coefficients)[kept]),
            np.inf,
        )
        for _ in range(6):
            coefficients[kept] += step
            if (distance := float(np.abs(coefficients - whole.coefficients).sum())) > 10:
                break
            loglik, _, _, exposure = self._likelihood(
                coefficients, weights, whole.events, whole.observed
            )
            score = (whole.observed - exposure @ self.covariates)[kept]
            step = np.linalg.solve(information, score)
            # The next step gains `rise`, but for a share that grows with the distance.
            if (rise := float(step @ score) / 2) * min(distance, 1.0) < 1e-10 * max(
                whole.loglik - loglik, 1.0
            ):
                return coefficients[kept] + step, loglik + rise
            if rise > before / 20:
                break
            before = rise
        return np.zeros(len(kept)), None

    def fit(self, weights: Floats, start: Floats | None = None) -> State:
        """Maximise the partial likelihood by Newton's method."""
        zeros = np.zeros(self.covariates.shape[1])
        state = self.state(zeros if start is None else start, weights)
        for _ in range(100):
            step = state.inverse() @ state.score
            if state.stopped or not step.any():
                return state
            if step @ state.score <= 1e-24 * state.events.sum():
                return state
            settled = step @ state.score <= 1e-15 * state.events.sum()
            step /= max(1.0, np.abs(self.covariates @ step).max() / 10)
            evaluate = partial(self.state, weights=weights)
            _, state = halve_until_better(evaluate, state.coefficients, step, state.loss)
            if settled:
                return state
        raise ConvergenceError("The Cox model of the censoring times has no solution. Simplify it.")

    def diverging(self, state: State) -> Mask:
        """Tell which coefficients have run far, to where the likelihood is flat or still rises."""
        values, vectors = np.linalg.eigh(state.information)
        variances = vectors**2 @ (1 / np.maximum(values, 1e-12 * max(state.events.sum(), 1.0)))
        flat = (variances > state.coefficients**2) | state.stopped
        if not flat.any():
            return np.asarray(flat)
        return np.asarray(
            flat & (np.abs(state.coefficients) * np.ptp(self.covariates, axis=0) > 20)
        )

    def influence(self, state: State, subject: Indices) -> Floats:
        """Return the derivative of the coefficients in each subject's weight."""
        hazard = (state.events / state.total_risk)[:, None]
        residuals = np.zeros((subject[-1] + 1, self.covariates.shape[1]))
        own = self.event.astype(np.float64)
        add_rows(residuals, subject[self.event], -own[self.event], state.mean, self.own_times())
        self.add_over_times(residuals, subject, state.risk, hazard * state.mean)
        self.add_over_times(own[:, None], None, -state.risk, hazard)
        add_rows(residuals, subject, own, self.covariates, None)
        influence: Floats = residuals @ state.inverse()
        return influence

    def own_times(self) -> Indices:
        """Return the time of each spell that has an event."""
        return self.last[self.event] - 1

    def covariance(self, state: State, subject: Indices, weights: Weights) -> Floats:
        """Return the covariance of the coefficients: robust for the subjects' sampling weights."""
        if not weights.sampling:
            return state.inverse()
        return gram(self.influence(state, subject).T, weights.in_variance.array)


def standardised(covariates: Floats) -> tuple[Floats, Floats]:
    """Return centred columns of spread 1, and their spreads. A constant has 0 and NaN."""
    ones = np.full(len(covariates), 1 / len(covariates))
    centre = ones @ covariates
    result = np.subtract(covariates, centre, order="C")
    result -= ones @ result
    spread = np.sqrt(np.diag(gram(result.T)) / len(result))
    varies = spread > 1e-12 * np.abs(centre)
    result /= np.where(varies, spread, np.inf)
    return result, np.where(varies, spread, np.nan)


def cumulative(values: Floats) -> Floats:
    """Return the sums of the first 0, 1, ... rows."""
    sums = np.zeros((len(values) + 1, *values.shape[1:]))
    sums[1:] = values
    accumulate_rows(sums.reshape(len(sums), -1), False)
    return sums
