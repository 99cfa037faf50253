"""Who could have been censored, or could have entered, at each time at which anybody was."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pseudo._base.sorting import offsets_of, positions
from pseudo._base.types import Floats, Indices, Mask
from pseudo._inputs.history.stays import Stays
from pseudo._inputs.tables.times import TOLERANCE

from .cox import CoxModel
from .grouped_cox import GroupedCoxModel


@dataclass(frozen=True, kw_only=True)
class Spells:
    """A sample's time at risk of being censored before a horizon.

    A spell is a run of adjoining stays with the same covariates. Transitions come first: a
    subject is censored in the state that it has just reached. So do measurements, at the times at
    which any of the censored has a new one. Entries come last, but at time 0. To leave for a gap is
    to be censored too.
    """

    stays: Stays  # as from Stays.with_arrivals
    lengths: Indices  # of the spells, in stays
    offsets: Indices  # subject i has the spells offsets[i]:offsets[i + 1]
    subject: Indices
    start: Floats
    stop: Floats
    times: Floats  # of the censorings
    model: CoxModel

    @classmethod
    def of(
        cls, stays: Stays, absorbing: Mask, covariates: Floats, lengths: Indices, horizon: float
    ) -> "Spells":
        bounds = offsets_of(lengths)  # spell s has the stays bounds[s]:bounds[s + 1]
        offsets = np.arange(len(bounds), dtype=np.intp)
        if len(lengths) > stays.n_subjects:
            offsets = np.searchsorted(bounds, stays.offsets)
        last_stays = bounds[1:] - 1
        start = stays.start[bounds[:-1]]
        stop = stays.stop[last_stays]
        target = stays.target[last_stays]
        changes = stays.source[last_stays] != target
        adjoins = np.append(False, start[1:] == stop[:-1])  # the subject's spell before
        adjoins[offsets[:-1]] = False
        goes_on = np.append(adjoins[1:], False)
        censored = ~goes_on & ~absorbing[target] & ~changes & (stop < horizon * (1 - TOLERANCE))
        if stays.remeasured is not None:
            # Those who fail to come to a visit are compared with the others as they were before it.
            remeasured = stays.remeasured[last_stays]
            then_leaves = np.roll(censored & adjoins & (start == stop), -1)
            changes |= remeasured & np.isin(stop, stop[remeasured & then_leaves])

        # A spell is at risk at times[first:last]. That includes its stop, unless it changes.
        times = np.unique(stop[censored])
        last = positions(times, stop)
        last += (np.append(times, np.inf)[last] == stop) & ~changes
        first = np.where(adjoins, np.roll(last, 1), 0)
        enters_late = ~adjoins & (start > 0)
        first[enters_late] = positions(times, start[enters_late], "right")
        return cls(
            stays=stays,
            lengths=lengths,
            offsets=offsets,
            subject=np.repeat(np.arange(stays.n_subjects, dtype=np.intp), np.diff(offsets)),
            start=start,
            stop=stop,
            times=times,
            model=CoxModel(
                first=first, last=last, event=censored, covariates=covariates, n_times=len(times)
            ),
        )

    @cached_property
    def grouped(self) -> GroupedCoxModel:
        """The model behind the weights, which is right for tied censorings too."""
        return GroupedCoxModel.like(self.model)

    def of_stays(self) -> Indices:
        """Return each stay's spell."""
        return np.repeat(np.arange(len(self.lengths), dtype=np.intp), self.lengths)


def entry_model(entries: Floats, exits: Floats, origin: float, covariates: Floats) -> CoxModel:
    """Return the model of entry in reverse time. At risk at s are those with entry ≤ s < exit."""
    late = entries > origin
    times = np.unique(entries[late])
    return CoxModel(
        first=len(times) - positions(times, exits),
        last=len(times) - positions(times, entries),
        event=late,
        covariates=covariates,
        n_times=len(times),
    )
