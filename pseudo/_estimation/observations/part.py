"""The pseudo-observations of one cohort, and what can be asked about how it was followed."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from pseudo._base.errors import show
from pseudo._base.tasks import thread_count
from pseudo._base.types import Floats, Indices, Mask
from pseudo._base.weights import Weights
from pseudo._estimation.censoring.model import Accrued, Censoring, CensoringOptions, read_censoring
from pseudo._estimation.estimators.computation import Computation, Computed
from pseudo._estimation.estimators.datta_satten import DattaSatten
from pseudo._estimation.estimators.estimator import Estimator
from pseudo._estimation.estimators.late_entry import LateEntry
from pseudo._inputs.history.cohort import Cohort
from pseudo._inputs.history.groups import Groups
from pseudo._inputs.history.stays import Stays
from pseudo._inputs.outcomes.combinations import Undefined
from pseudo._inputs.outcomes.quantities import Linear, Quantity, events_in, what_matters
from pseudo._inputs.tables.times import TOLERANCE, until

from .follow_up import FollowUp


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
    def follow_up(self) -> FollowUp:
        return FollowUp(self.cohort, self.computation, self.censoring, self.computed.fitted)

    def reach(self, used: Indices) -> tuple[Mask, Mask]:
        """Tell which were followed to the last time, and which were lost before it."""
        followed, lost = self.follow_up.reach()
        return followed[used], lost[used]

    def among(self, strata: Indices, used: Indices, row_weights: Weights) -> Computation:
        """Return the computation of the `used` subjects alone, apart in each stratum.

        `row_weights` multiply the subjects' own.
        """
        whole = self.computation
        n = whole.stays.n_subjects
        weights, codes = whole.weights.take(used).combined(row_weights), strata
        if len(used) < n:
            factors, codes = np.zeros(n), np.zeros(n, dtype=np.intp)
            factors[used], codes[used] = row_weights.values, strata
            weights = whole.weights.combined(Weights.of(factors))
        return replace(
            whole,
            estimator=whole.estimator.quickest(),
            weights=weights,
            units=weights.units(codes),
            groups=Groups(codes=codes, labels={}),
        )

    def within(
        self,
        strata: Indices,
        used: Indices,
        row_weights: Weights,
        options: CensoringOptions | None = None,
    ) -> tuple[Floats, Weights]:
        """Compute the values again `among` some subjects, perhaps with another model of censoring.

        Return them by [outcome, time, used subject], with the weights that go with them.
        """
        computation = self.among(strata, used, row_weights)
        if options is not None:
            own, horizon = computation.estimator, float(computation.times.max())
            cohort = replace(self.cohort, weights=computation.weights)
            cohort, censoring = read_censoring(cohort, options, horizon, until_the_end=own.reweighs)
            estimator: Estimator = DattaSatten(exact=False, censoring=censoring)
            if isinstance(own, LateEntry):
                estimator = replace(own, plain=estimator)
            computation = replace(computation, estimator=estimator, stays=cohort.stays)

        computed = computation.compute(computation.samples(), thread_count(None))
        values = (
            computed.values if len(used) == self.cohort.n_subjects else computed.values[:, :, used]
        )
        weights = self.computation.weights.take(used).combined(row_weights)
        return values, weights.combined(computed.entry_weights.take(used))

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
        for sample in self.follow_up.samples() if self.censoring is not None else ():
            largest[sample.members] *= self.computed.fitted[sample.group].largest_of_subjects
        return np.asarray(largest[used])
