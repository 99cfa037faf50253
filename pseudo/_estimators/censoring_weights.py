"""Pseudo-observations of the inverse-probability-of-censoring weighted estimator.

The estimator is the mean of  resting + known * (outcome - resting) / G,  where `resting` is
the outcome of a subject that never leaves its first state, and G = exp(-risk * baseline) the
probability of not being censored before the outcome is known. docs/method.md has the formulas.
"""

from dataclasses import dataclass

import numpy as np

from .._arrays import Floats, Indices, Mask
from .._tables.times import TOLERANCE, until
from .._tasks import Task
from .cox import CoxModel, State
from .estimator import Job
from .jackknife import Jackknife


@dataclass(frozen=True)
class CensoringWeights(Jackknife):
    """The covariates of the censoring model, a row per subject, and the absorbing states."""

    formula: str
    names: list[str]
    covariates: Floats
    absorbing: Mask
    sampling: bool  # the weights are sampling weights, so that errors must be robust

    def describe(self) -> str:
        return f"{super().describe()}, weighted for censoring on {self.formula}"

    def tasks(self, job: Job, pieces: int) -> list[Task]:
        return [_weighted(job, self)]


@dataclass(frozen=True)
class CensoringFit:
    """One group's censoring model, and its largest weight at each requested time."""

    estimate: Floats
    se: Floats
    infinite: Mask
    largest_weight: Floats


@dataclass(frozen=True)
class _Column:
    """One time's outcomes, by [part, subject]. Subject i must outlast reach[i] censoring times."""

    resting: Floats
    change: Floats  # outcome - resting, or 0 where it is not known
    known: Mask
    reach: Indices


def _weighted(job: Job, censoring: CensoringWeights) -> Task:
    """Fill in the job's values, and its censoring model."""
    sample, stays = job.sample, job.sample.stays
    weights = sample.filled_weights()
    rows = slice(None) if sample.subjects is None else sample.subjects
    censored = ~censoring.absorbing[stays.target[stays.last]]
    model = CoxModel(stays.stop[stays.last], censored, censoring.covariates[rows])
    state = model.fit(weights)
    yield 0.1
    baseline = _Baseline(model, state, weights)
    influence = model.influence(state)
    largest = np.empty(len(job.times))
    columns = []
    for place in range(len(job.times)):
        column = _column(job, model, place)
        inverse = baseline.inverse_probability(column)
        largest[place] = inverse.max(initial=1.0, where=column.known)
        weighted = column.change * inverse
        job.values[:, place] = column.resting + weighted
        job.estimates[:, place] = (job.values[:, place] * weights).sum(axis=1) / sample.size
        if censoring.exact:
            columns.append(column)
        else:
            for row in range(len(job.parts)):
                job.values[row, place] += baseline.effect(column, weighted[row], influence)
        yield (0.1 if censoring.exact else 0.9) / len(job.times)
    job.fitted = CensoringFit(
        *model.unscaled(state, model.covariance(state, weights if censoring.sampling else None)),
        model.diverging(state),
        largest,
    )
    if censoring.exact:
        yield from _refit(job, baseline, columns)


def _refit(job: Job, full: "_Baseline", columns: list[_Column]) -> Task:
    """n θ - (n - 1) θ(-i) is subject i's own term, plus the change in everybody else's."""
    inverses = [full.inverse_probability(column) for column in columns]
    for subject in range(len(full.weights)):
        weights = full.weights.copy()
        weights[subject] = max(weights[subject] - 1.0, 0.0)
        state = full.model.fit(weights, full.state.coefficients)
        baseline = _Baseline(full.model, state, weights)
        for place, (column, inverse) in enumerate(zip(columns, inverses, strict=True)):
            difference = weights * (inverse - baseline.inverse_probability(column))
            job.values[:, place, subject] += column.change @ difference
        yield 0.8 / len(weights)


def _column(job: Job, model: CoxModel, place: int) -> _Column:
    stays, time, horizon = job.sample.stays, job.times[place], job.horizons[place]
    first, source, target = stays.source[stays.first], stays.source, stays.target
    happened = stays.stop <= until(time)
    known = ~model.is_censored | (until(stays.stop[stays.last]) >= time)
    resting, change = np.empty((2, len(job.parts), stays.n_subjects))
    for row, part in enumerate(job.parts):
        resting[row] = part.level[first] + part.duration[first] * (horizon - job.sample.origin)
        gain = part.level[target] - part.level[source]
        gain += (part.duration[target] - part.duration[source]) * (horizon - stays.stop)
        gain += part.count[source, target] * (source != target)
        if stays.repeats is not None:
            gain += part.count[source, source] * stays.repeats
        change[row] = np.add.reduceat(gain * happened, stays.first) * known
    earlier = int(np.searchsorted(model.times, time * (1 - TOLERANCE)))
    return _Column(resting, change, known, np.minimum(model.earlier, earlier))


class _Baseline:
    """The baseline hazard of censoring, in the form that is Kaplan-Meier's without covariates.

    Its increment is -Y log(1 - c / Y) / total risk, with c censored of Y at risk.
    """

    def __init__(self, model: CoxModel, state: State, weights: Floats) -> None:
        self.model, self.state, self.weights = model, state, weights
        # Those who outlast a time. Where there are none, its increment is never needed.
        self.left = model.over_subjects(weights, model.earlier)
        self.left[self.left <= 0] = np.inf
        self.odds = state.censored / self.left
        at_risk = model.over_subjects(weights)
        self.increment = at_risk * np.log1p(self.odds) / state.total_risk

    def inverse_probability(self, column: _Column) -> Floats:
        """Return 1 / G for those whose outcome is known, and 1 for the others."""
        cumulative = self.model.over_times(self.increment, column.reach)
        return np.exp(self.state.risk * cumulative * column.known)

    def effect(self, column: _Column, weighted: Floats, influence: Floats) -> Floats:
        """Return each subject's effect on the sum of the `weighted` outcomes, through G."""
        model, state = self.model, self.state
        slope = self.weights * weighted * state.risk
        carried = model.over_subjects(slope, column.reach)
        per_risk = carried / state.total_risk
        by_baseline = (
            model.at_own_time(per_risk * (1 + self.odds))
            + model.over_times(per_risk * (np.log1p(self.odds) - self.odds))
            - model.over_times(per_risk * self.increment) * state.risk
        )
        by_coefficients = (
            slope * model.over_times(self.increment, column.reach)
        ) @ model.covariates
        by_coefficients -= (carried * self.increment) @ state.mean
        effect: Floats = by_baseline + influence @ by_coefficients
        return effect
