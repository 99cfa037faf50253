"""The pseudo-observations of one cohort, and what can be asked about how it was followed."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from pseudo._base.errors import show
from pseudo._base.tasks import thread_count
from pseudo._base.types import Floats, Indices, Mask
from pseudo._base.weights import Weights
from pseudo._estimation.censoring import residuals
from pseudo._estimation.censoring.model import Accrued, Censoring
from pseudo._estimation.censoring.residuals import Residuals
from pseudo._estimation.estimators.computation import Computation, Computed
from pseudo._inputs.history.cohort import Cohort
from pseudo._inputs.history.groups import Groups, Sample
from pseudo._inputs.history.stays import Stays
from pseudo._inputs.history.support import Support
from pseudo._inputs.outcomes.combinations import Undefined
from pseudo._inputs.outcomes.quantities import Linear, Quantity, events_in, what_matters
from pseudo._inputs.tables.times import TOLERANCE, until


@dataclass(frozen=True, kw_only=True)
class Part:
    """A record for each subject of a cohort. Arrays are per subject, or per `used` subject."""

    cohort: Cohort
    computation: Computation
    computed: Computed
    accrued: Accrued
    censoring: Censoring | None
    late_entry: bool  # whether anybody enters late, weighted or not
    labels: Mapping[str, Any] = field(default_factory=dict)  # that tell it from other parts
    subjects: Indices | None = None  # their places in the whole cohort, unless they are all of it

    @property
    def place(self) -> str:
        """Such as "at landmark 2", or nothing."""
        return " ".join(f"at {name} {show(label)}" for name, label in self.labels.items())

    @cached_property
    def entry_weights(self) -> Weights:
        """They make those who are observed stand for all at the origin."""
        return self.accrued.weights.combined(self.computed.entry_weights)

    def of_linear_parts(self) -> "Part":
        computation = self.computation.of_parts()
        computed = computation.compute(computation.samples(), thread_count(None), "auto")
        return replace(self, computation=computation, computed=computed)

    def groups(self, used: Indices) -> Indices:
        """Return the by-groups within which the values were computed."""
        codes = self.computation.groups.codes
        return np.zeros(len(used), dtype=np.intp) if codes is None else codes[used]

    @cached_property
    def censoring_residuals(self) -> Residuals:
        """Those of the censorings before the last time, under the values' own model."""
        if self.censoring is not None:
            return self._of_all(lambda sample: self.computed.fitted[sample.group].residuals)
        horizon = self.computation.times.max()
        return self._of_all(
            lambda sample: residuals.of_censoring(sample, self.cohort.absorbing, horizon)
        )

    def entry_residuals(self) -> Residuals:
        """Return those of the late entries, within the by-groups."""
        return self._of_all(residuals.of_entry)

    @cached_property
    def _periods(self) -> Stays:
        return residuals.periods(self.computation.stays, self.cohort.absorbing)

    def _samples(self) -> list[Sample]:
        """Return the by-groups, with periods under observation for stays."""
        return replace(self.computation, stays=self._periods).samples()

    def _of_all(self, of_sample: Callable[[Sample], Residuals]) -> Residuals:
        groups = self._samples()
        if groups[0].subjects is None:
            return of_sample(groups[0])
        of_all = Residuals.zeros(self._periods.n_subjects)
        for sample in groups:
            part = of_sample(sample)
            of_all.values[:, sample.members] = part.values
            of_all.variances[:, sample.members] = part.variances
        return of_all

    def reach(self, used: Indices) -> tuple[Mask, Mask]:
        """Tell which were followed to the last time, and which were lost before it."""
        weights = Weights.ones(self._periods.n_subjects)
        everybody = Sample(stays=self._periods, weights=weights, origin=self.computation.origin)
        time = min(self.computation.times.max(), everybody.end)
        followed, lost = Support(everybody).followed(time, self.cohort.absorbing)
        return followed[used], lost[used]

    def within(
        self, strata: Indices, used: Indices, row_weights: Weights
    ) -> tuple[Floats, Weights]:
        """Compute the values again from the `used` subjects alone, apart in each stratum.

        Return them by [outcome, time, used subject], with the weights that go with them.
        `row_weights` multiply the subjects' own.
        """
        whole = self.computation
        n = whole.stays.n_subjects
        used_weights = whole.weights.take(used).combined(row_weights)
        weights, codes = used_weights, strata
        if len(used) < n:
            factors, codes = np.zeros(n), np.zeros(n, dtype=np.intp)
            factors[used], codes[used] = row_weights.values, strata
            weights = whole.weights.combined(Weights.of(factors))
        computation = replace(
            whole,
            estimator=whole.estimator.quickest(),
            weights=weights,
            units=weights.units(codes),
            groups=Groups(codes=codes, labels={}),
        )
        computed = computation.compute(computation.samples(), thread_count(None))
        values = computed.values if len(used) == n else computed.values[:, :, used]
        return values, used_weights.combined(computed.entry_weights.take(used))

    @cached_property
    def _commonest_states(self) -> list[int]:
        """Those in which most subjects begin."""
        stays, weights = self.computation.stays, self.computation.weights
        counts = weights.copies.times(weights.positive) if weights.given else None
        n_beginning = np.bincount(stays.source[stays.first], counts)
        return np.flatnonzero(n_beginning == n_beginning.max()).tolist()

    def _usual_state(self, parts: Sequence[Linear]) -> int:
        """Return the commonest first state. Of several, it is that in which an outcome is least."""
        return min(
            self._commonest_states, key=lambda k: [(x.level[k], x.duration[k]) for x in parts]
        )

    def _stays_of(self, used: Indices) -> Stays:
        stays = self.computation.stays
        return stays if len(used) == stays.n_subjects else stays.take(used)

    def first_events(self, used: Indices) -> list[Floats]:
        """Return when something that changes each outcome was first seen: [side, used subject].

        It is infinite if nothing was. A ratio may have two sides, and any other outcome has one.
        """
        stays = self._stays_of(used)
        return [
            np.array([self._first_events(stays, parts) for parts in self._sides(quantity)])
            for quantity in self.computation.quantities
        ]

    def _sides(self, quantity: Quantity) -> list[Sequence[Linear]]:
        """Return the parts that need events. A ratio's denominator does if it is 0 without any."""
        if quantity.outcome.kind != "ratio":
            return [quantity.parts]
        numerator, others = quantity.parts[:1], quantity.parts[1:]
        state = self._usual_state(quantity.parts)
        needs_events = not any(part.level[state] or part.duration[state] for part in others)
        return [numerator, others] if others and needs_events else [numerator]

    def _first_events(self, stays: Stays, parts: Sequence[Linear]) -> Floats:
        differs, _ = what_matters(parts)
        matters = events_in(stays, parts)
        first_events = np.minimum.reduceat(np.where(matters, stays.stop, np.inf), stays.first)
        # To begin in another state than most do is as telling as to move there.
        unusual = differs[self._usual_state(parts), stays.source[stays.first]]
        first_events[unusual] = stays.start[stays.first[unusual]]
        return first_events

    def zero_without_events(self) -> Mask:
        """Tell by [outcome, time] whether it is 0 for a subject to whom nothing happens."""
        elapsed = np.maximum(self.computation.times - self.computation.origin, 0.0)

        def is_zero(quantity: Quantity) -> Mask:
            state = self._usual_state(quantity.parts)
            values = np.array(
                [x.level[state] + x.duration[state] * elapsed for x in quantity.parts]
            )
            value = values[0]
            if quantity.combination is not None:
                no_deltas = np.empty((*values.shape, 0))
                try:
                    value, _ = quantity.combination.evaluate(values, no_deltas, elapsed)
                except Undefined:  # and then it has no ratio either
                    value = np.zeros(len(elapsed))
            return np.asarray(np.abs(value) <= TOLERANCE * np.abs(values).max(axis=0))

        return np.array([is_zero(quantity) for quantity in self.computation.quantities])

    def seen_outcome(self, used: Indices, outcome: int, time: int) -> Floats:
        """Return an outcome that is 0 or 1 where it was seen at the time, and elsewhere NaN."""
        stays, when = self._stays_of(used), self.computation.times[time]
        (part,) = self.computation.quantities[outcome].parts
        subject, seen = stays.subjects(), np.full(len(used), np.nan)
        arrived = (stays.stop <= until(when)) & (
            self.cohort.absorbing[stays.target] | (until(stays.stop) >= when)
        )
        seen[subject[arrived]] = part.level[stays.target[arrived]]
        inside = (stays.start <= until(when)) & (stays.stop > until(when))
        seen[subject[inside]] = part.level[stays.source[inside]]
        return seen

    def largest_weights(self, used: Indices) -> Floats:
        """Return each subject's largest weight for censoring or entry, where the usual is 1."""
        weights = self.computation.weights
        counts = weights.copies.times(weights.positive)
        largest = self.entry_weights.values / np.average(self.entry_weights.values, weights=counts)
        for sample in self._samples() if self.censoring is not None else ():
            largest[sample.members] *= self.computed.fitted[sample.group].largest_of_subjects
        return np.asarray(largest[used])
