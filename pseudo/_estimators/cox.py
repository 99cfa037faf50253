"""A Cox model of the censoring times, with the derivatives that the jackknives need.

Ties are handled as by Breslow. An event at a censoring time comes first, so its subject is
no longer at risk of that censoring.
"""

from dataclasses import dataclass

import numpy as np

from .._arrays import Floats, Indices, Mask
from .._errors import ConvergenceError


@dataclass(frozen=True)
class State:
    """The model at one value of the coefficients. Per censoring time unless said otherwise."""

    coefficients: Floats
    risk: Floats  # per subject: exp(covariates @ coefficients)
    censored: Floats  # the weight censored
    total_risk: Floats
    mean: Floats  # the covariates' mean over the risk set, weighted by risk
    loglik: float
    score: Floats
    information: Floats

    def inverse(self) -> Floats:
        """Invert the information, ignoring directions that the data say nothing about."""
        values, vectors = np.linalg.eigh(self.information)
        known = values > 1e-12 * max(self.censored.sum(), 1e-300)
        inverse: Floats = (vectors[:, known] / values[known]) @ vectors[:, known].T
        return inverse


class CoxModel:
    """Subject i is at risk at the censoring times entered[i]:passed[i]."""

    def __init__(
        self, end: Floats, censored: Mask, covariates: Floats, entry: Floats | None = None
    ) -> None:
        self.is_censored = censored
        self.times, order = np.unique(end[censored]), np.argsort(end)
        self.earlier = np.empty(len(end), dtype=np.intp)  # censoring times before the subject's end
        self.earlier[order] = np.searchsorted(self.times, end[order])
        self.passed = self.earlier + censored
        self.entered = None
        if entry is not None:
            self.entered = np.searchsorted(self.times, entry, side="right") * (entry > 0)
        spread = covariates.std(axis=0)
        self.spread = np.where(spread > 1e-12 * np.abs(covariates).max(axis=0), spread, np.inf)
        self.covariates = (covariates - covariates.mean(axis=0)) / self.spread

    def over_subjects(self, values: Floats, reach: Indices | None = None) -> Floats:
        """Sum `values`, for each censoring time j, over its risk set or those with reach > j."""
        if reach is None and self.entered is not None:
            return self.over_subjects(values, self.passed) - self.over_subjects(
                values, self.entered
            )
        sums = np.bincount(self.passed if reach is None else reach, values, len(self.times) + 1)
        return np.cumsum(sums[:0:-1])[::-1].astype(np.float64, copy=False)

    def over_times(self, values: Floats, reach: Indices | None = None) -> Floats:
        """Sum `values`, for each subject, over its times at risk or the first reach[i] times."""
        sums = np.concatenate([np.zeros((1, *values.shape[1:])), np.cumsum(values, axis=0)])
        if reach is None and self.entered is not None:
            return np.asarray(sums[self.passed] - sums[self.entered])
        return sums[self.passed if reach is None else reach]

    def at_own_time(self, values: Floats) -> Floats:
        """Return, for each censored subject, the value at its time; 0 for the others."""
        padded = np.concatenate([values, np.zeros((1, *values.shape[1:]))])
        return padded[np.where(self.is_censored, self.earlier, len(values))]

    def state(self, coefficients: Floats, weights: Floats) -> State:
        """Evaluate the partial likelihood and its derivatives."""
        z = self.covariates
        linear = z @ coefficients
        risk = np.exp(linear)
        own, weighted = weights * self.is_censored, weights * risk
        censored = np.bincount(self.earlier, own, len(self.times) + 1)[:-1].astype(np.float64)
        total = self.over_subjects(weighted)
        total = np.where(total > 0, total, 1.0)  # a risk set that leaving out has emptied
        mean = np.empty((len(total), z.shape[1]))
        for j in range(z.shape[1]):
            mean[:, j] = self.over_subjects(weighted * z[:, j]) / total
        exposure = weighted * self.over_times(censored / total)
        return State(
            coefficients,
            risk,
            censored,
            total,
            mean,
            float((own * linear).sum() - (censored * np.log(total)).sum()),
            (own - exposure) @ z,
            (z.T * exposure) @ z - (mean.T * censored) @ mean,
        )

    def fit(self, weights: Floats, start: Floats | None = None) -> State:
        """Maximise the partial likelihood by Newton's method."""
        zeros = np.zeros(self.covariates.shape[1])
        state = self.state(zeros if start is None else start, weights)
        for _ in range(100):
            step = state.inverse() @ state.score
            settled = step @ state.score <= 1e-15 * state.censored.sum()
            step /= max(1.0, np.abs(self.covariates @ step).max() / 10)
            for _ in range(40):
                trial = self.state(state.coefficients + step, weights)
                if trial.loglik >= state.loglik - 1e-12 * abs(state.loglik):
                    break
                step /= 2
            state = trial
            if settled:
                return state
        raise ConvergenceError("The Cox model of the censoring times has no solution. Simplify it.")

    def diverging(self, state: State) -> Mask:
        """Tell which coefficients have run far, to where the likelihood is flat."""
        values, vectors = np.linalg.eigh(state.information)
        variances = vectors**2 @ (1 / np.maximum(values, 1e-12 * max(state.censored.sum(), 1.0)))
        far = np.abs(state.coefficients) * np.ptp(self.covariates, axis=0) > 20
        diverging: Mask = far & (variances > state.coefficients**2)
        return diverging

    def influence(self, state: State) -> Floats:
        """Return the derivative of the coefficients in each subject's weight."""
        hazard = state.censored / state.total_risk
        residuals = self.covariates * self.is_censored[:, None] - self.at_own_time(state.mean)
        residuals -= state.risk[:, None] * (
            self.covariates * self.over_times(hazard)[:, None]
            - self.over_times(hazard[:, None] * state.mean)
        )
        influence: Floats = residuals @ state.inverse()
        return influence

    def covariance(self, state: State, sampling_weights: Floats | None) -> Floats:
        """Return the covariance of the scaled coefficients: robust for sampling weights."""
        if sampling_weights is None:
            return state.inverse()
        influence = self.influence(state) * sampling_weights[:, None]
        return influence.T @ influence

    def unscaled(self, state: State, covariance: Floats) -> tuple[Floats, Floats]:
        """Return the coefficients and errors on the covariates' own scale; NaN for constants."""
        spread = np.where(np.isfinite(self.spread), self.spread, np.nan)
        return state.coefficients / spread, np.sqrt(np.diag(covariance)) / spread
