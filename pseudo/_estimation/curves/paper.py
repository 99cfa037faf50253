"""What a paper shows beside a curve: the counts, the medians and the follow-up."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from pseudo._base.types import Floats
from pseudo._display.drawing.curves import Titles
from pseudo._display.table import Entry, Interval, Moment
from pseudo._estimation.estimators.curves import event_times, linear_curves
from pseudo._inputs.history.cohort import Cohort
from pseudo._inputs.history.groups import Groups, Sample, samples_of
from pseudo._inputs.history.stays import Stays
from pseudo._inputs.history.support import Support
from pseudo._inputs.outcomes.quantities import (
    Linear,
    Quantity,
    events_in,
    parts_of,
    states_that_matter,
)
from pseudo._inputs.tables.times import until

KINDS = ("survival", "failure", "cumulative_incidence")  # the outcomes that have quantiles
_ROUNDING = 1e-9  # a curve so near a level is at it


def quantile_of(curve: pd.DataFrame, falls: bool, share: float) -> tuple[float, float, float]:
    """Return when `share` have failed, and when the upper and the lower limit first say so."""
    times = curve["at"].to_numpy(np.float64)
    failed, least, most = curve[["estimate", "lower", "upper"]].to_numpy().T
    if falls:
        failed, least, most = 1 - failed, 1 - most, 1 - least
    # Once everybody has failed, the interval has no width, and says nothing of the upper limit.
    least = np.where(least < most, least, 0.0)
    most = np.where(np.isnan(most), failed, most)
    return (
        _reaching(times, failed, share),
        _reaching(times, most, share),
        _reaching(times, least, share),
    )


def _reaching(times: Floats, curve: Floats, level: float) -> float:
    """Where the curve stays at the level for a while, it is the middle, as for any median."""
    reached = np.flatnonzero(curve >= level - _ROUNDING)
    passed = np.flatnonzero(curve > level + _ROUNDING)
    if not len(reached):
        return np.nan
    return float((times[reached[0]] + times[passed[0] if len(passed) else reached[0]]) / 2)


@dataclass(frozen=True)
class Subjects:
    cohort: Cohort
    groups: Groups
    quantities: Sequence[Quantity]
    is_weighted: bool  # for censoring

    @cached_property
    def samples(self) -> list[Sample]:
        """Those of the groups, in the order of the curves."""
        return samples_of(self.cohort, self.groups)

    def levels(self, sample: Sample, titles: Titles) -> list[str]:
        """Name a group's level in each by-column."""
        return [titles.level(name, x[sample.group]) for name, x in self.groups.labels.items()]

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

    def median_follow_up(self, sample: Sample) -> float:
        """Return that of the reverse Kaplan-Meier curve, in which an absorption censors."""
        stays, support = sample.stays, Support(sample)
        is_censored = ~self.cohort.absorbing[stays.target[stays.last]]
        reverse = Stays(
            offsets=np.arange(stays.n_subjects + 1),
            start=support.entries,
            stop=support.exits,
            source=np.zeros(stays.n_subjects, dtype=np.uint8),
            target=is_censored.astype(np.uint8),
            repeats=None,
        )
        sample = replace(sample, stays=reverse)
        times = event_times(sample)
        (ended,), _ = linear_curves(sample, [Linear.occupation(np.array([False, True]))], times)
        return _reaching(times, ended, 0.5)

    def rows(
        self, sample: Sample, quantity: Quantity, curve: pd.DataFrame, whole: bool, level: str
    ) -> list[dict[str, Entry]]:
        """Return a table's row for a whole curve, or one for each of its times."""
        times = np.array([np.inf]) if whole else curve["at"].to_numpy(np.float64)
        rows: list[dict[str, Entry]] = [
            {"N": Support(sample).size, "Events": n} for n in self.events(sample, [quantity], times)
        ]
        if not whole:
            at_risk = self.at_risk(sample, [quantity], np.sort(times))[times.argsort().argsort()]
            for row, n, estimate in zip(
                rows, at_risk, intervals_in(curve, quantity.is_probability), strict=True
            ):
                row |= {"At risk": n, f"Estimate ({level} CI)": estimate}
        elif quantity.outcome.kind in KINDS:
            limits = quantile_of(curve, quantity.outcome.kind == "survival", 0.5)
            rows[0][f"Median ({level} CI)"] = Moment(*limits)
        follow_up = Moment(self.median_follow_up(sample))
        return [row | {"Median follow-up": follow_up} for row in rows]


def intervals_in(frame: pd.DataFrame, is_share: bool) -> list[Interval]:
    rows = frame[["estimate", "lower", "upper"]].to_numpy()
    return [Interval(estimate, lower, upper, is_share) for estimate, lower, upper in rows]
