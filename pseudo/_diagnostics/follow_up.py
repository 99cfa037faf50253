"""Warnings for times outside a group's follow-up, and for risk sets that are empty or nearly so."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from .._arrays import Floats, Indices, Mask
from .._errors import FollowUpWarning, counted, listing, show, warn
from .._estimators.curves import linear_curves
from .._history.cohort import Cohort
from .._history.groups import Groups, Sample
from .._history.support import Support, rounded
from .._outcomes.quantities import Linear
from .._tables.times import TOLERANCE, until

_FEW = 5  # at risk in a state
_GLANCES = (250, 2_000, 20_000)  # subjects who may show that many are at risk, without the rest
_FEW_AT_ORIGIN = 20
_SMALL = 50  # subjects; in fewer, every risk set is thin, as the intervals show
_EARLY = 200  # entrants, whose events are looked at one by one
# Of those who enter in a state before anybody is seen to reach it, there are this many or more
# with a chance of about 2 ** -7, if the initial distribution is right.
_UNEXPLAINED = 7


def warn_of_follow_up(
    cohort: Cohort,
    samples: Sequence[Sample],
    groups: Groups,
    parts: Sequence[Linear],
    times: Floats | None,
) -> bool:
    """Warn once of each way in which follow-up falls short, and tell whether it begins well.

    A whole curve may end thinly.
    """
    if times is not None:
        warn_outside(samples, groups, times)
    checks = [RiskSetCheck(cohort, sample, parts, times) for sample in samples]
    if early := [(check.sample, text) for check in checks if (text := check.early())]:
        start = max(check.support.well_begun(check.last_early) for check in checks)
        later = ", and ask for later times" * bool(times is not None and times.min() <= start)
        warn(
            f"{early[0][1]}{_likewise([sample for sample, _ in early], groups)}. Begin where more "
            f"are at risk, with history.starting_at({show(start)}){later}. The answer is then for "
            "those alive at that time.",
            FollowUpWarning,
        )
    warn_of_thin_states(checks, groups)
    return not early


def warn_of_thin_states(checks: Sequence["RiskSetCheck"], groups: Groups) -> None:
    """Warn once if follow-up in a state has all but ended before a requested time."""
    if late := [(check.sample, *found) for check in checks if (found := check.late())]:
        latest = min(time for _, _, time in late)
        remedy = f"Choose times up to {show(latest)}"
        if latest <= late[0][0].origin:
            remedy = "No time is supported there: merge the state with another"
        warn(
            f"{late[0][1]}{_likewise([sample for sample, _, _ in late], groups)}. {remedy}"
            f"{', or merge groups' * bool(groups.labels)}.",
            FollowUpWarning,
        )


def warn_outside(samples: Sequence[Sample], groups: Groups, times: Floats) -> None:
    """Warn once of times after the follow-up, and once of times before it."""
    if late := [sample for sample in samples if times.max() > until(sample.end)]:
        first = late[0]
        warn(
            f"Time {listing(times[times > until(first.end)])} is past the end of follow-up at "
            f"{show(first.end)}{first.place}{_likewise(late, groups)}. The curve is carried "
            "forward.",
            FollowUpWarning,
        )
    if early := [sample for sample in samples if until(times.min()) < sample.first_entry]:
        first = early[0]
        warn(
            f"Time {listing(times[until(times) < first.first_entry])} is before the first entry at "
            f"{show(first.first_entry)}{first.place}{_likewise(early, groups)}. The value at entry "
            "is used.",
            FollowUpWarning,
        )


def _likewise(samples: Sequence[Sample], groups: Groups) -> str:
    others = list(dict.fromkeys(x.group for x in samples if x.group != samples[0].group))
    if not others:
        return ""
    names = "; ".join(map(groups.describe, others[:3])) + "; ..." * (len(others) > 3)
    return f", and likewise in {counted(len(others), 'other group')} ({names})"


class RiskSetCheck:
    """Looks for states in which a few subjects, or none, stand for much of a sample.

    That is so if each stands for a probability above the largest standard error that complete
    data could have, 1 / (2 √n), and for five subjects or more. With `starting`, the curves are
    those of the subjects in these states at the origin.
    """

    def __init__(
        self,
        cohort: Cohort,
        sample: Sample,
        parts: Sequence[Linear],
        times: Floats | None,
        starting: Mask | None = None,
    ) -> None:
        self.cohort, self.sample, self.support = cohort, sample, Support(sample)
        self.parts, self.times, self.starting = parts, times, starting
        self.end = sample.end if times is None else min(times.max(), sample.end)
        self.late_entry = starting is None and sample.has_late_entry()
        self.last_early = sample.origin  # the last early time that is not supported

    def early(self) -> str | None:
        """Describe a lack of subjects before most have entered."""
        if not self.late_entry or self.end <= self.sample.origin:
            return None
        grid, counts, shares, flags = self._on_grid
        found = self._early_event()
        if flags.any() and (flags := flags & (grid <= self._half_entered)).any():
            place, state = np.argwhere(flags.T)[0]
            found = found or (
                self._describe(state, grid[place], counts[state, place], shares[state, place])
                + ", before most subjects have entered"
            )
            step = (self.end - self.sample.origin) / 32
            self.last_early = max(self.last_early, grid[flags.any(axis=0)].max() + step)
        return self._initial() or found

    def late(self) -> tuple[str, float] | None:
        """Describe a state whose follow-up runs out, and give the latest time that is supported."""
        if self.times is None or self.end <= self.sample.origin or self.support.size < _SMALL:
            return None
        grid, counts, shares, flags = self._on_grid
        begun = self._half_entered if self.late_entry and flags.any() else self.sample.origin
        flags = flags & (grid > begun)
        if self.times.max() > until(self.sample.end):  # which has a warning of its own
            flags &= grid < self.sample.end
            flags &= (counts == 0) & counts.any(axis=0)
        if not flags.any():
            return None
        place, state = np.argwhere(flags.T)[-1]
        text = self._describe(state, grid[place], counts[state, place], shares[state, place])
        stops = np.unique(self.sample.stays.stop)
        stops = stops[(stops > begun) & (stops < grid[place])]
        stops = np.union1d(stops[:: 1 + len(stops) // 2000], stops[-200:])
        fine = np.union1d(
            np.append(stops, grid[grid > begun]), np.linspace(begun, self.end, 500)[1:]
        )
        bad = np.argmax(self._flags(fine)[2].any(axis=0))
        latest = fine[bad - 1] if bad else self.sample.origin
        return text, rounded(latest, self.end - self.sample.origin, up=False)

    @cached_property
    def _half_entered(self) -> float:
        return float(np.median(self.support.entries))

    @cached_property
    def _on_grid(self) -> tuple[Floats, Floats, Floats, Mask]:
        grid = np.arange(1, 33) * ((self.end - self.sample.origin) / 32) + self.sample.origin
        grid[-1] = self.end
        return grid, *self._flags(grid)

    @cached_property
    def _matters(self) -> Mask:
        """Tell for each state whether what happens in it can change an outcome."""
        reach = self.cohort.reachable
        matters = np.zeros(len(reach), dtype=bool)
        for part in self.parts:
            counts = part.count.any(axis=1)
            differs = (part.level != part.level[:, None]) | (
                part.duration != part.duration[:, None]
            )
            matters |= counts if part.hazard else (reach & (differs | counts)).any(axis=1)
        return matters

    def _flags(self, times: Floats) -> tuple[Floats, Floats, Mask]:
        """Return the counts at risk, the occupation, and where they are too few: [state, time]."""
        transient, n_states = ~self.cohort.absorbing[:, None], len(self.cohort.states)
        for glance in [x for x in _GLANCES if 3 * x < self.sample.stays.n_subjects] + [None]:
            counts = self.support.at_risk(times, n_states, glance)
            if not (thin := (counts < _FEW) & transient).any():
                break
        shares = np.zeros_like(counts)
        if thin.any() and len(states := np.flatnonzero(thin.any(axis=1) & self._matters)):
            shares[states] = self._occupation(self.sample, states, times)
        return counts, shares, thin & (shares >= self._too_much * np.maximum(counts, 1))

    @cached_property
    def _too_much(self) -> float:
        return max(0.5 / self.support.size**0.5, 5 / self.support.size) * (1 + 1e-9)

    def _occupation(self, sample: Sample, states: Indices, times: Floats) -> Floats:
        each = np.eye(len(self.cohort.states), dtype=bool)[states]
        parts = [Linear.occupation(state) for state in each]
        return linear_curves(sample, parts, times * (1 - 3 * TOLERANCE), starting=self.starting)[0]

    def _describe(self, state: int, time: float, count: float, share: float) -> str:
        who = f"Only {counted(count, 'subject')} {'is' if count == 1 else 'are'}"
        where = f" in {show(self.cohort.states[state])}" * (self.cohort.kind == "multistate")
        return (
            f"{who if count else 'Nobody is'} at risk{where} at time {time:.4g}"
            f"{self.sample.place}, for an estimated {share:.0%} of the cohort"
        )

    def _early_event(self) -> str | None:
        """Describe the first event among the earliest entrants that moves a tenth or more."""
        entries, sample = self.support.entries, self.sample
        if np.count_nonzero(entries == sample.first_entry) >= _EARLY:
            return None
        rank = min(_EARLY, len(entries) // 2)
        cutoff = min(np.partition(entries, rank)[rank], self.end)
        early = np.flatnonzero(entries <= cutoff)
        stays = sample.stays.take(early)
        events = np.flatnonzero(stays.eventful() & (stays.stop <= cutoff))
        if not len(events):
            return None
        sample = replace(sample, stays=stays, weights=sample.weights.take(early))
        events = events[np.argsort(stays.stop[events])]
        times, cells = stays.stop[events], (stays.source[events], np.arange(len(events)))
        counts = Support(sample).at_risk(times, len(self.cohort.states))[cells]
        if counts.min() > 10:
            return None
        shares = self._occupation(sample, np.arange(len(self.cohort.states)), times)[cells]
        decisive = (shares >= max(0.1, self._too_much) * counts) & self._matters[cells[0]]
        if not decisive.any():
            return None
        self.last_early, first = max(self.last_early, times[decisive].max()), np.argmax(decisive)
        found = self._describe(cells[0][first], times[first], counts[first], shares[first])
        return f"{found}, and an event happens then, before most subjects have entered"

    def _initial(self) -> str | None:
        """Describe an initial distribution that comes from few, and that later entrants belie."""
        stays, support = self.sample.stays, self.support
        present = support.entries == self.sample.first_entry
        count, states = support.count(present), stays.source[stays.first]
        if self.cohort.kind != "multistate" or count >= min(_FEW_AT_ORIGIN, support.size / 5):
            return None
        if all(part.hazard for part in self.parts):
            return None
        reached, moves = np.full(len(self.cohort.states), np.inf), stays.source != stays.target
        np.minimum.at(reached, stays.target[moves], stays.stop[moves])
        initial = np.unique(states[present])
        reached[initial] = -np.inf
        unexplained = support.count(support.entries < reached[states])
        if unexplained < _UNEXPLAINED and (len(initial) < 2 or support.size < _SMALL):
            return None
        return (
            f"The initial distribution is that of the {counted(count, 'subject')} present at time "
            f"{self.sample.first_entry:.4g}{self.sample.place}, in "
            f"{listing([self.cohort.states[code] for code in initial])}, of {support.size:,.0f} "
            "who enter in several states"
        )
