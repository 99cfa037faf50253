"""Datta and Satten's estimator: Aalen-Johansen's, with risk sets weighted for censoring."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from .. import _limits, _weighted
from .._arrays import Floats, Mask
from .._errors import DataError
from .._formulas.censoring import CensoringCovariates
from .._history.groups import Sample
from .._outcomes.quantities import Linear
from .._tables.times import until
from .._tasks import Task
from .._weights import Weights
from .censoring_weights import CensoringWeights, Spells
from .cox import CoxPoint, standardised
from .estimator import Job
from .hazards import Events, Hazards, WeightedHazards
from .jackknife import Jackknife

_MOST_TASKS = 2  # each holds several arrays as long as the stays


@dataclass(frozen=True)
class CensoringFit:
    """One group's censoring model, and its largest weight up to each requested time."""

    estimate: Floats
    se: Floats
    infinite: Mask
    largest_weight: Floats
    risk: Floats  # per subject, in its first stay
    heavy: Mask  # the subjects who come to have a large weight
    light_until: float  # the time until which nobody has


@dataclass(frozen=True)
class DattaSatten(Jackknife):
    """Either jackknife, with a Cox model of the censorings before `horizon`."""

    covariates: CensoringCovariates
    absorbing: Mask
    horizon: float

    def check(self, samples: Sequence[Sample]) -> None:
        """Refuse groups that are too large for a refit without each subject."""
        largest = max(sample.stays.n_subjects for sample in samples)
        if self.exact and largest > _limits.EXACT_WEIGHTED_SUBJECTS:
            raise DataError(
                "With `censoring`, the exact jackknife refits the Cox model for each subject, and "
                f"is limited to {_limits.EXACT_WEIGHTED_SUBJECTS:,} in a group, not {largest:,}. "
                "Pass method='infinitesimal'."
            )

    def describe(self) -> str:
        return f"{super().describe()}, weighted for censoring on {self.covariates.formula}"

    def tasks(self, job: Job, pieces: int) -> list[Task]:
        curves = WeightedCurves(self, job.sample, job.parts, job.times)
        job.estimates[:], job.fitted = curves.estimates, curves.summary(job.times)
        if self.exact:
            return [_refits(job, curves)]
        batches = curves.batches()
        count = min(pieces, len(batches), _MOST_TASKS)
        return [_first_order(job, curves, batches[first::count]) for first in range(count)]

    def absorptions(self, sample: Sample, absorbing: Mask, limit: float) -> Hazards:
        # The coefficients are those before the horizon, and the baseline goes on to the limit.
        model = CensoringModelFit(self, sample)
        stays, covariates = model.spells.stays, model.spells.model.covariates
        spells = Spells.of(stays, absorbing, covariates, model.spells.lengths, limit)
        state = spells.model.evaluate(model.state.coefficients, model.weights[spells.subject])
        absorbed = absorbing[stays.target] & (stays.stop <= limit)
        events = Events(spells, np.zeros_like(stays.source), absorbed)
        weights = CensoringWeights(spells, state, model.weights)
        return WeightedHazards(events, weights, model.influence())


class CensoringModelFit:
    """The Cox model of one sample's censorings."""

    def __init__(self, estimator: DattaSatten, sample: Sample) -> None:
        covariates, lengths = estimator.covariates.of(sample)
        covariates, self.spread = standardised(covariates)
        stays = sample.stays.with_arrivals(estimator.absorbing)[0]
        horizon, self.weights = min(estimator.horizon, sample.end), sample.weights.values
        self.spells = Spells.of(stays, estimator.absorbing, covariates, lengths, horizon)
        self.state = self.refit(self.weights, None)

    def refit(self, weights: Floats, start: Floats | None) -> CoxPoint:
        return self.spells.model.fit(weights[self.spells.subject], start)

    def influence(self) -> Floats | None:
        """Return the subjects' effects on the coefficients, unless a limit decides these."""
        if self.state.stopped:
            return None
        return self.spells.model.influence(self.state, self.spells.subject)


class WeightedCurves:
    """One sample's estimates by [part, time], and their derivatives in the subjects' weights."""

    def __init__(
        self, estimator: DattaSatten, sample: Sample, parts: Sequence[Linear], times: Floats
    ) -> None:
        self.sample, self.parts, self.times = sample, parts, times
        self.model = CensoringModelFit(estimator, sample)
        stays, self.n_states = self.model.spells.stays, len(parts[0].level)
        eventful = stays.eventful() & (stays.stop <= until(times.max()))
        self.events = Events(self.model.spells, stays.source, eventful)
        stay = self.events.stay
        self._source, self._target = stays.source[stay], stays.target[stay]
        self._repeats = None if stays.repeats is None else stays.repeats[stay]
        self._counts = np.searchsorted(self.events.time, until(times), "right")
        self._elapsed = np.maximum(times - sample.origin, 0.0)
        self._present = np.flatnonzero(stays.start[stays.first] == sample.first_entry)
        self._starts_in = stays.source[stays.first[self._present]]
        self.weights = CensoringWeights(self.model.spells, self.model.state, self.model.weights)
        self.hazards = WeightedHazards(self.events, self.weights, self.model.influence())
        self.initial = self._initial(self.model.weights)
        self._flow = self._flows(self.hazards.hazard, self.initial)
        self.estimates = self._estimates(self.hazards.hazard, self._flow, self.initial)

    def summary(self, times: Floats) -> CensoringFit:
        """Return the coefficients on the covariates' own scale, and the largest weights."""
        model, spells, state = self.model, self.model.spells, self.model.state
        covariance = spells.model.covariance(state, spells.subject, self.sample.weights)
        return CensoringFit(
            state.coefficients / model.spread,
            np.sqrt(np.diag(covariance)) / model.spread,
            spells.model.diverging(state),
            self.weights.largest(times),
            state.risk[spells.offsets[:-1]],
            *self.weights.heavy(),
        )

    def under(self, weights: Floats) -> Floats:
        """Return the estimates under other weights, with the censoring model fitted again."""
        state = self.model.refit(weights, self.model.state.coefficients)
        censoring = CensoringWeights(self.model.spells, state, weights)
        hazard = WeightedHazards(self.events, censoring).hazard
        initial = self._initial(weights) if weights[self._present].sum() > 1e-12 else self.initial
        return self._estimates(hazard, self._flows(hazard, initial), initial)

    def batches(self) -> list[list[tuple[int, int]]]:
        """Divide the pairs (part, time) into those that one sweep serves."""
        cells = [(row, place) for place, row in np.ndindex(len(self.times), len(self.parts))]
        size = _weighted.WIDTH
        return [cells[first : first + size] for first in range(0, len(cells), size)]

    def influence(self, cells: Sequence[tuple[int, int]]) -> Floats:
        """Return the derivatives of these estimates, by [subject, cell]."""
        hazard, size = self.hazards.hazard, len(cells)
        gain, expected = np.zeros((len(hazard), size)), np.zeros((self.n_states, size))
        for column, (row, place) in enumerate(cells):
            fixed, per_time = self._rewards(self.parts[row], self._counts[place])
            remaining = self._elapsed[place] - (self.events.time[: len(fixed)] - self.sample.origin)
            gain[: len(fixed), column] = fixed + per_time * remaining
        del fixed, per_time, remaining
        plain = [column for column, (row, _) in enumerate(cells) if self.parts[row].hazard]
        counted = gain[:, plain] * hazard[:, None]
        _weighted.expect(self.events.time, self._source, self._target, hazard, gain, expected)
        gain *= self._flow[:, None]
        gain[:, plain], expected[:, plain] = counted, 0.0
        out = self.hazards.influence(gain)
        for column, (row, place) in enumerate(cells):
            part = self.parts[row]
            expected[:, column] += part.level + part.duration * self._elapsed[place]
        expected -= self.initial @ expected
        out[self._present] += expected[self._starts_in] / self.model.weights[self._present].sum()
        return out

    def covariances(self, pairs: Sequence[tuple[int, int]], mass: Weights) -> Floats:
        """Return the covariances of `pairs` of parts by [pair, time], as `linear_curves` does."""
        n_parts, covariances = len(self.parts), np.empty((len(pairs), len(self.times)))
        step = _weighted.WIDTH // math.gcd(n_parts, _weighted.WIDTH)
        for first in range(0, len(self.times), step):
            places = range(first, min(first + step, len(self.times)))
            slopes = self.influence([(row, place) for place in places for row in range(n_parts)])
            for number, (a, b) in enumerate(pairs):
                products = slopes[:, a::n_parts] * slopes[:, b::n_parts]
                covariances[number, places] = mass.values @ products
        return covariances

    def _initial(self, weights: Floats) -> Floats:
        present = np.bincount(self._starts_in, weights[self._present], self.n_states)
        return np.asarray(present / present.sum())

    def _flows(self, hazard: Floats, initial: Floats) -> Floats:
        return _weighted.occupy(self.events.time, self._source, self._target, hazard, initial)

    def _rewards(self, part: Linear, count: int) -> tuple[Floats, Floats]:
        """Return what each of the first events adds at once, and per unit of time after it."""
        source, target = self._source[:count], self._target[:count]
        pair = source.astype(np.intp) * self.n_states + target
        jump = part.level - part.level[:, None] + part.count * (1 - np.eye(self.n_states))
        fixed = jump.ravel()[pair]
        if self._repeats is not None:
            fixed += np.diag(part.count)[source] * self._repeats[:count]
        return fixed, (part.duration - part.duration[:, None]).ravel()[pair]

    def _estimates(self, hazard: Floats, flow: Floats, initial: Floats) -> Floats:
        estimates, since = np.empty((len(self.parts), len(self.times))), self.events.time
        for row, part in enumerate(self.parts):
            fixed, per_time = self._rewards(part, len(flow))
            moved = hazard if part.hazard else flow
            level, slope = (
                np.cumsum(np.append(initial @ start, moved * reward))[self._counts]
                for start, reward in (
                    (part.level, fixed - per_time * (since - self.sample.origin)),
                    (part.duration, per_time),
                )
            )
            estimates[row] = level + slope * self._elapsed
        return estimates


def _first_order(job: Job, curves: WeightedCurves, batches: list[list[tuple[int, int]]]) -> Task:
    curves.hazards.means  # noqa: B018 - computed here, before the threads need it

    def task() -> Iterator[float]:
        for cells in batches:
            slopes = curves.influence(cells)
            for column, cell in enumerate(cells):
                job.values[cell] = job.estimates[cell] + job.sample.size * slopes[:, column]
            del slopes
            yield 1 / len(batches)

    return task()


def _refits(job: Job, curves: WeightedCurves) -> Task:
    for subject in range(job.sample.stays.n_subjects):
        weights = curves.model.weights.copy()
        weights[subject] = max(weights[subject] - 1.0, 0.0)
        change = job.estimates - curves.under(weights) if weights.any() else 0.0
        job.values[:, :, subject] = job.estimates + (job.sample.size - 1) * change
        yield 1 / len(weights)
