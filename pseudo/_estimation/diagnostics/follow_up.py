"""Times outside a group's follow-up, and risk sets that are empty or nearly so."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pseudo._base.errors import FollowUpWarning, counted, listing, show
from pseudo._base.findings import Finding
from pseudo._base.types import Floats, Indices, Mask
from pseudo._estimation.estimators.curves import linear_curves
from pseudo._inputs.history.cohort import Cohort
from pseudo._inputs.history.groups import Groups, Sample
from pseudo._inputs.history.support import Support
from pseudo._inputs.outcomes.quantities import Linear, states_that_matter
from pseudo._inputs.tables.times import TOLERANCE, rounded, until

_FEW = 5  # at risk in a state: with fewer, it is thin
_STOOD_FOR = 5  # subjects, for more than which each must stand before a thin state matters
_SMALL = 50  # subjects; in fewer, every risk set is thin, as the intervals show
_ROUNDING = 1e-9  # relative: a share that is just at a limit does not pass it
_GLANCES = (250, 2_000, 20_000)  # subjects who may show that many are at risk, without the rest
_GLANCE_GAIN = 3  # a glance pays only in a sample of more than so many times its size
_GRID_POINTS = 32  # evenly spaced times at which every sample is checked

# The latest supported time is sought among about so many ends of stays, among all the last ones,
# and on a fine grid.
_SOME_STOPS = 2_000
_LAST_STOPS = 200
_FINE_POINTS = 500

_EARLY = 200  # entrants, whose events are looked at one by one
_FEW_AT_EVENT = 10  # with more at risk, no event can be decisive
_DECISIVE = 1 / _FEW_AT_EVENT  # the probability that a decisive event moves

# An initial distribution comes from few if they are under this number, and under a fifth of all.
_FEW_AT_ORIGIN = 20
# Of those who enter in a state before anybody is seen to reach it, there are this many or more
# with a chance of about 2 ** -7, if the initial distribution is right.
_UNEXPLAINED = 7

THIN_START = "thin start"  # a kind of finding
_MOST_GROUPS_NAMED = 3  # in a message, besides the one that it describes


@dataclass(frozen=True)
class Shortage:
    """Too few at risk in a sample.

    `time` is the last early time that is not supported, or the latest late one that is.
    """

    sample: Sample
    problem: str
    time: float


class _RiskTable(NamedTuple):
    """The risk sets at some times. The other arrays are by [state, time]."""

    times: Floats
    at_risk: Floats
    occupation: Floats  # 0 in the states that are never thin, or do not matter
    too_few: Mask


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
        self.cohort = cohort
        self.sample = sample
        self.support = Support(sample)
        self.parts = parts
        self.times = times
        self.starting = starting
        self.end = sample.end if times is None else min(times.max(), sample.end)
        self.span = self.end - sample.origin
        self.late_entry = starting is None and sample.has_late_entry()

    def early(self) -> Shortage | None:
        """Describe a lack of subjects before most have entered."""
        if not self.late_entry or self.span <= 0:
            return None
        # The first of these gives the words, and the remedy must pass them all.
        candidates = [self._doubtful_initial_states(), self._decisive_event(), self._thin_start()]
        shortages = [shortage for shortage in candidates if shortage is not None]
        if not shortages:
            return None
        last = max(self.sample.origin, *(shortage.time for shortage in shortages))
        return Shortage(self.sample, shortages[0].problem, last)

    def late(self) -> Shortage | None:
        """Describe a state whose follow-up runs out, and give the latest time that is supported."""
        if self.times is None or self.span <= 0 or self.support.size < _SMALL:
            return None
        table = self._on_grid
        if not table.too_few.any():
            return None
        begun = self._half_entered if self.late_entry else self.sample.origin
        too_few = table.too_few & (table.times > begun)
        if self.times.max() > until(self.sample.end):
            # That has a warning of its own. Only a state that empties before the others is news.
            too_few &= table.times < self.sample.end
            too_few &= (table.at_risk == 0) & table.at_risk.any(axis=0)
        if not too_few.any():
            return None
        last, state = np.argwhere(too_few.T)[-1]
        latest = self._latest_supported(begun, before=table.times[last])
        return Shortage(self.sample, self._describe_cell(table, state, last), latest)

    def _latest_supported(self, begun: float, before: float) -> float:
        """Return a round time just before the first at which too few are at risk."""
        stops = np.unique(self.sample.stays.stop)
        stops = stops[(stops > begun) & (stops < before)]
        stride = 1 + len(stops) // _SOME_STOPS
        coarse = self._on_grid.times
        candidates = [
            stops[::stride],
            stops[-_LAST_STOPS:],
            coarse[coarse > begun],
            np.linspace(begun, self.end, _FINE_POINTS)[1:],
        ]
        times = np.unique(np.concatenate(candidates))
        first_bad = np.argmax(self._table(times).too_few.any(axis=0))
        latest = times[first_bad - 1] if first_bad > 0 else self.sample.origin
        return rounded(latest, self.span, up=False)

    def _thin_start(self) -> Shortage | None:
        """Describe the first time of the grid with too few at risk, before half have entered."""
        table = self._on_grid
        if not table.too_few.any():  # which saves finding the median
            return None
        too_few = table.too_few & (table.times <= self._half_entered)
        if not too_few.any():
            return None
        first, state = np.argwhere(too_few.T)[0]
        problem = f"{self._describe_cell(table, state, first)}, before most subjects have entered"
        last = table.times[too_few.any(axis=0)].max()
        return Shortage(self.sample, problem, last + self.span / _GRID_POINTS)

    def _decisive_event(self) -> Shortage | None:
        """Describe the first event among the earliest entrants that moves a tenth or more."""
        entries = self.support.entries
        if self.support.count(entries == self.sample.first_entry) >= _EARLY:
            return None
        size = self.support.size
        share = min(_EARLY, size // 2) / max(size - 1, 1)
        cutoff = min(until(self.sample.weights.quantiles(entries, share)), self.end)
        # Up to the cutoff, these entrants have the curves of the whole sample.
        entrants = np.flatnonzero(entries <= cutoff)
        stays = self.sample.stays.take(entrants)
        events = np.flatnonzero(stays.eventful() & (stays.stop <= cutoff))
        if not len(events):
            return None
        earliest = replace(self.sample, stays=stays, weights=self.sample.weights.take(entrants))

        events = events[np.argsort(stays.stop[events])]
        times = stays.stop[events]
        states = stays.source[events]
        n_states = len(self.cohort.states)
        cells = (states, np.arange(len(events)))  # each event's own [state, time]
        at_risk = Support(earliest).at_risk(times, n_states)[cells]
        if at_risk.min() > _FEW_AT_EVENT:
            return None
        occupation = self._occupation(earliest, np.arange(n_states), times)[cells]
        # An event moves the probability occupation / at_risk.
        decisive = occupation >= max(_DECISIVE, self._too_much) * at_risk
        decisive &= self._matters[states]
        if not decisive.any():
            return None
        first = np.argmax(decisive)
        risk_set = self._describe(states[first], times[first], at_risk[first], occupation[first])
        problem = f"{risk_set}, and an event happens then, before most subjects have entered"
        return Shortage(self.sample, problem, times[decisive].max())

    def _doubtful_initial_states(self) -> Shortage | None:
        """Describe an initial distribution that comes from few, and that later entrants belie."""
        if self.cohort.kind != "multistate" or all(part.hazard for part in self.parts):
            return None
        stays = self.sample.stays
        support = self.support
        present = support.entries == self.sample.first_entry
        n_present = support.count(present)
        if n_present >= min(_FEW_AT_ORIGIN, support.size / 5):
            return None

        entry_states = stays.source[stays.first]
        initial = np.unique(entry_states[present])
        first_reached = np.full(len(self.cohort.states), np.inf)
        moves = stays.source != stays.target
        np.minimum.at(first_reached, stays.target[moves], stays.stop[moves])
        first_reached[initial] = -np.inf
        belied = support.count(support.entries < first_reached[entry_states]) >= _UNEXPLAINED
        divided_by_few = len(initial) > 1 and support.size >= _SMALL
        if not belied and not divided_by_few:
            return None
        problem = (
            f"The initial distribution is that of the {counted(n_present, 'subject')} present at "
            f"time {self.sample.first_entry:.4g}{self.sample.place}, in "
            f"{listing([self.cohort.states[code] for code in initial])}, of {support.size:,.0f} "
            "who enter in several states"
        )
        return Shortage(self.sample, problem, self.sample.origin)

    @cached_property
    def _half_entered(self) -> float:
        return float(self.sample.weights.quantiles(self.support.entries, 0.5))

    @cached_property
    def _on_grid(self) -> _RiskTable:
        times = np.arange(1, _GRID_POINTS + 1) * (self.span / _GRID_POINTS) + self.sample.origin
        times[-1] = self.end  # exactly
        return self._table(times)

    @cached_property
    def _matters(self) -> Mask:
        return states_that_matter(self.parts, self.cohort.reachable)

    @cached_property
    def _too_much(self) -> float:
        """The probability for which one subject should not stand."""
        n = self.support.size
        return float(max(0.5 / n**0.5, _STOOD_FOR / n) * (1 + _ROUNDING))

    def _table(self, times: Floats) -> _RiskTable:
        at_risk, thin = self._at_risk(times)
        occupation = np.zeros_like(at_risk)
        if thin.any():
            states = np.flatnonzero(thin.any(axis=1) & self._matters)
            if len(states):
                occupation[states] = self._occupation(self.sample, states, times)
        too_few = thin & (occupation >= self._too_much * np.maximum(at_risk, 1))
        return _RiskTable(times=times, at_risk=at_risk, occupation=occupation, too_few=too_few)

    def _at_risk(self, times: Floats) -> tuple[Floats, Mask]:
        """Return the numbers at risk and where they are thin, by [state, time].

        If none is thin the numbers may be lower bounds, from a glance at the first subjects.
        """
        transient = ~self.cohort.absorbing[:, None]
        n_subjects = self.sample.stays.n_subjects
        glances = [size for size in _GLANCES if _GLANCE_GAIN * size < n_subjects]
        for glance in [*glances, None]:
            at_risk = self.support.at_risk(times, len(self.cohort.states), glance)
            thin = (at_risk < _FEW) & transient
            if not thin.any():
                break
        return at_risk, thin

    def _occupation(self, sample: Sample, states: Indices, times: Floats) -> Floats:
        """Return the probabilities of some states just before the times, by [state, time]."""
        masks = np.eye(len(self.cohort.states), dtype=bool)[states]
        parts = [Linear.occupation(mask) for mask in masks]
        just_before = times * (1 - 3 * TOLERANCE)
        occupation, _ = linear_curves(sample, parts, just_before, starting=self.starting)
        return occupation

    def _describe_cell(self, table: _RiskTable, state: int, time_index: int) -> str:
        cell = (state, time_index)
        time = table.times[time_index]
        return self._describe(state, time, table.at_risk[cell], table.occupation[cell])

    def _describe(self, state: int, time: float, at_risk: float, occupation: float) -> str:
        if at_risk == 0:
            who = "Nobody is at risk"
        elif at_risk == 1:
            who = "Only 1 subject is at risk"
        else:
            who = f"Only {counted(at_risk, 'subject')} are at risk"
        if self.cohort.kind == "multistate":
            who += f" in {show(self.cohort.states[state])}"
        return (
            f"{who} at time {time:.4g}{self.sample.place}, for an estimated {occupation:.0%} of "
            "the cohort"
        )


def check_follow_up(
    cohort: Cohort,
    samples: Sequence[Sample],
    groups: Groups,
    parts: Sequence[Linear],
    times: Floats | None,
) -> list[Finding]:
    """Find each way in which follow-up falls short. A whole curve may end thinly."""
    checks = [RiskSetCheck(cohort, sample, parts, times) for sample in samples]
    findings = [] if times is None else check_times(samples, groups, times)
    return findings + _check_start(checks, groups, times) + check_thin_states(checks, groups)


def _check_start(
    checks: Sequence[RiskSetCheck], groups: Groups, times: Floats | None
) -> list[Finding]:
    """Find whether too few are at risk before most have entered."""
    shortages = [check.early() for check in checks]
    thin = [shortage for shortage in shortages if shortage is not None]
    if not thin:
        return []
    # One start must serve every group, also those that begin well.
    start = max(
        check.support.well_begun(check.sample.origin if shortage is None else shortage.time)
        for check, shortage in zip(checks, shortages, strict=True)
    )
    remedy = f"Begin where more are at risk, with history.starting_at({show(start)})"
    if times is not None and times.min() <= start:
        remedy += ", and ask for later times"
    others = _likewise([shortage.sample for shortage in thin], groups)
    message = (
        f"{thin[0].problem}{others}. {remedy}. The answer is then for those alive at that time."
    )
    return [Finding(THIN_START, message, FollowUpWarning)]


def check_thin_states(checks: Sequence[RiskSetCheck], groups: Groups) -> list[Finding]:
    """Find whether follow-up in a state has all but ended before a requested time."""
    shortages = [check.late() for check in checks]
    thin = [shortage for shortage in shortages if shortage is not None]
    if not thin:
        return []

    latest = min(shortage.time for shortage in thin)
    if latest <= thin[0].sample.origin:
        remedy = "No time is supported there: merge the state with another"
    else:
        remedy = f"Choose {thin[0].sample.up_to(latest)}"
    if groups.labels:
        remedy += ", or merge groups"
    others = _likewise([shortage.sample for shortage in thin], groups)
    message = f"{thin[0].problem}{others}. {remedy}."
    return [Finding("thin state", message, FollowUpWarning, limit=latest - thin[0].sample.origin)]


def check_times(samples: Sequence[Sample], groups: Groups, times: Floats) -> list[Finding]:
    """Find the times after the follow-up, and those before it."""
    findings = []
    ended = [sample for sample in samples if times.max() > until(sample.end)]
    if ended:
        first = ended[0]
        message = (
            f"Time {listing(times[times > until(first.end)])} is past the end of follow-up at "
            f"{show(first.end)}{first.place}{_likewise(ended, groups)}. The curve is carried "
            "forward."
        )
        findings.append(Finding("after follow-up", message, FollowUpWarning))

    not_begun = [sample for sample in samples if until(times.min()) < sample.first_entry]
    if not_begun:
        first = not_begun[0]
        message = (
            f"Time {listing(times[until(times) < first.first_entry])} is before the first entry at "
            f"{show(first.first_entry)}{first.place}{_likewise(not_begun, groups)}. The value at "
            "entry is used."
        )
        findings.append(Finding("before follow-up", message, FollowUpWarning))
    return findings


def _likewise(samples: Sequence[Sample], groups: Groups) -> str:
    """Return the clause that names the groups of these samples, but for that of the first."""
    distinct = list(dict.fromkeys(sample.group for sample in samples))
    others = distinct[1:]
    if not others:
        return ""
    names = "; ".join(map(groups.describe, others[:_MOST_GROUPS_NAMED]))
    if len(others) > _MOST_GROUPS_NAMED:
        names += "; ..."
    return f", and likewise in {counted(len(others), 'other group')} ({names})"
