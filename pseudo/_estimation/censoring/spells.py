"""Who could have been censored, or could have entered, at each time at which anybody was."""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pseudo._base.sorting import offsets_of, positions
from pseudo._base.types import Codes, Floats, Indices, Mask
from pseudo._inputs.history.stays import Stays
from pseudo._inputs.tables.times import TOLERANCE

from .cox import CoxModel
from .grouped_cox import GroupedCoxModel
from .terms import Terms


class Reason(NamedTuple):
    """The censorings that a model is of: those with one code, or all."""

    code: int | None = None
    later: tuple[int, ...] = ()  # those that come after it at one time. The others come before.

    @classmethod
    def among(cls, code: int, modelled: Iterable[int]) -> "Reason":
        """Censorings without a model come first, and then the others by their codes."""
        return cls(code, tuple(other for other in modelled if other > code))

    def divide(self, censored: Mask, codes: Codes) -> tuple[Mask, Mask]:
        """Tell which of some censorings are its own, and which come before those."""
        is_own = codes == self.code
        return censored & is_own, censored & ~is_own & ~np.isin(codes, self.later)


ALL_CENSORINGS = Reason()


@dataclass(frozen=True, kw_only=True)
class Spells:
    """A sample's time at risk of being censored before a horizon.

    A spell is a run of adjoining stays with the same covariates. Transitions come first: a
    subject is censored in the state that it has just reached. So do measurements, unless none of
    the censored has a new one as it leaves. Entries come last, but at time 0. To leave for a gap is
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
        cls,
        stays: Stays,
        absorbing: Mask,
        covariates: Terms,
        lengths: Indices,
        horizon: float,
        reason: Reason = ALL_CENSORINGS,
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

        def just_before(leaves: Mask) -> Mask:
            """Tell which spells are followed by one of no length that `leaves`."""
            return np.asarray(np.roll(leaves & adjoins & (start == stop), -1))

        if reason.code is not None:
            censored, leaves_first = reason.divide(censored, stays.reasons_of_leaving()[last_stays])
            changes |= leaves_first | just_before(leaves_first)
        if stays.remeasured is not None:
            # Those who fail to come to a visit are compared with the others as they were before it.
            remeasured = stays.remeasured[last_stays]
            if (remeasured & just_before(censored)).any():
                changes |= remeasured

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

    @classmethod
    def of_each_stay(
        cls, stays: Stays, absorbing: Mask, horizon: float, reason: Reason
    ) -> "Spells":
        """Make a spell of each stay, without covariates."""
        n = len(stays)
        return cls.of(stays, absorbing, Terms.none(n), np.ones(n, np.intp), horizon, reason)

    @cached_property
    def grouped(self) -> GroupedCoxModel:
        """The model behind the weights, which is right for tied censorings too."""
        return GroupedCoxModel.like(self.model)

    def of_stays(self) -> Indices:
        """Return each stay's spell."""
        return np.repeat(np.arange(len(self.lengths), dtype=np.intp), self.lengths)


def entry_model(entries: Floats, exits: Floats, origin: float, covariates: Terms) -> CoxModel:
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
