"""What a figure or a summary counts among the subjects behind some curves."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pseudo._base.arrays import Floats
from pseudo._inputs.history.cohort import Cohort
from pseudo._inputs.history.groups import Groups, Sample, samples_of
from pseudo._inputs.history.support import Support
from pseudo._inputs.outcomes.quantities import Quantity, events_in, parts_of, states_that_matter
from pseudo._inputs.tables.times import until


@dataclass(frozen=True)
class Subjects:
    cohort: Cohort
    groups: Groups
    quantities: Sequence[Quantity]

    @cached_property
    def samples(self) -> list[Sample]:
        """Those of the groups, in the order of the curves."""
        return samples_of(self.cohort, self.groups)

    def label(self, sample: Sample) -> str:
        return ", ".join(str(labels[sample.group]) for labels in self.groups.labels.values())

    def at_risk(self, sample: Sample, quantities: Sequence[Quantity], times: Floats) -> Floats:
        """Return the numbers at risk in the states from which these outcomes can still change."""
        absorbing, reachable = self.cohort.absorbing, self.cohort.reachable
        # Where nobody was seen to be absorbed, they could have been.
        could_end = np.outer(~reachable[:, absorbing].any(axis=1), absorbing)
        states = states_that_matter(parts_of(quantities)[0], reachable | could_end) & ~absorbing

        at_risk = Support(sample).at_risk(times, len(absorbing))  # [state, time]
        return np.asarray(at_risk[states if states.any() else ~absorbing].sum(axis=0))

    def events(self, sample: Sample, quantities: Sequence[Quantity], times: Floats) -> Floats:
        """Return the number of events up to each time that bear on any of these outcomes."""
        stays = sample.stays
        events = events_in(stays, [part for quantity in quantities for part in quantity.parts])
        events = stays.spread(sample.weights.copies).times(events)
        return np.array([events[stays.stop <= until(time)].sum() for time in times], dtype=float)

    def censorings(self, sample: Sample) -> Floats:
        """Return the distinct times at which somebody was censored."""
        stays = sample.stays
        return np.unique(stays.stop[stays.leaves() & ~self.cohort.absorbing[stays.target]])
