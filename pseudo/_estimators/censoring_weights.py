"""Each subject's inverse chance of being uncensored along its path, from a Cox model.

The marginal hazard of censoring is divided out, so that a model without covariates gives
weights of exactly 1. docs/method.md has the formulas.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .. import _limits
from .._arrays import Floats, Indices, Mask
from .._errors import DataError
from .._history.stays import Stays
from .._sorting import offsets_of, positions
from .._tables.times import TOLERANCE
from .._weighted import add_rows, sum_others
from .cox import CoxModel, CoxPoint, cumulative

LARGE = 5.0  # times the usual weight


@dataclass(frozen=True)
class Spells:
    """A sample's time at risk of being censored before a horizon.

    A spell is a run of adjoining stays with the same covariates. Transitions come first: a
    subject is censored in the state that it has just reached. Entries come last, but at time 0.
    To leave for a gap is to be censored too.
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
        bounds = offsets_of(lengths)
        offsets = np.arange(len(bounds), dtype=np.intp)
        if len(lengths) > stays.n_subjects:
            offsets = np.searchsorted(bounds, stays.offsets)
        start, stop = stays.start[bounds[:-1]], stays.stop[bounds[1:] - 1]
        source, target = stays.source[bounds[1:] - 1], stays.target[bounds[1:] - 1]
        adjoins, moves = np.append(False, start[1:] == stop[:-1]), source != target
        adjoins[offsets[:-1]] = False
        censored = ~np.append(adjoins[1:], False) & ~absorbing[target] & ~moves
        censored &= stop < horizon * (1 - TOLERANCE)
        times = np.unique(stop[censored])
        last = positions(times, stop)
        last += (np.append(times, np.inf)[last] == stop) & ~moves
        first = np.roll(last, 1) * adjoins
        late = ~adjoins & (start > 0)
        first[late] = positions(times, start[late], "right")
        model = CoxModel(
            first=first, last=last, event=censored, covariates=covariates, n_times=len(times)
        )
        subject = np.repeat(np.arange(stays.n_subjects, dtype=np.intp), np.diff(offsets))
        return cls(stays, lengths, offsets, subject, start, stop, times, model)

    def of_stays(self) -> Indices:
        """Return each stay's spell."""
        return np.repeat(np.arange(len(self.lengths), dtype=np.intp), self.lengths)


class CensoringWeights:
    """log w = carried[s] + risk[s] (x[k] - x[first]) - (y[k] - y[first]), k censoring times on.

    x is the cumulative baseline hazard and y the marginal one. `weights` are the subjects' own.
    """

    def __init__(self, spells: Spells, state: CoxPoint, weights: Floats) -> None:
        self.spells, self.state, model = spells, state, spells.model
        self.weights = weights[spells.subject]
        at_risk = model.over_spells(self.weights)[:, 0]
        self.at_risk = np.where(at_risk > 0, at_risk, 1.0)
        self.x = cumulative(state.events / state.total_risk)
        self.y = cumulative(state.events / self.at_risk)
        self.since = self.x[model.first]
        change = state.risk * (self.x[model.last] - self.since) - (
            self.y[model.last] - self.y[model.first]
        )
        # One who comes back has been censored: its own hazard then makes way for the marginal one.
        returns = model.event.copy()
        returns[spells.offsets[1:] - 1] = False
        self.returns = np.flatnonzero(returns)
        left = model.last[self.returns] - 1
        change[self.returns] += np.log(
            state.total_risk[left] / self.at_risk[left] / state.risk[self.returns]
        )
        carried = sum_others(spells.offsets, change[:, None], False)[:, 0]
        if (carried + np.maximum(change, 0))[self.weights > 0].max() > np.log(_limits.WEIGHT_RATIO):
            raise DataError(
                f"The censoring model gives a weight above {_limits.WEIGHT_RATIO:g}. Look for an "
                "extreme value of a covariate, and transform it, or simplify the model."
            )
        self.level = np.where(self.weights > 0, carried + self.y[model.first], -np.inf)

    def at(self, spells: Indices | slice, passed: Indices | int) -> Floats:
        """Return the weights of these spells when so many censoring times have passed."""
        exposure = self.state.risk[spells] * (self.x[passed] - self.since[spells])
        weights: Floats = np.exp(self.level[spells] + exposure - self.y[passed])
        return weights

    def largest(self, times: Floats) -> Floats:
        """Return the largest weight up to each time: at that time, or at the end of a spell."""
        spells, just_before = self.spells, times * (1 - TOLERANCE)
        largest = np.empty(len(times))
        for place, time in enumerate(just_before):
            ended = spells.stop < time
            covers = np.flatnonzero((spells.start < time) & ~ended)
            now = self.at(covers, int(np.searchsorted(self.spells.times, time)))
            largest[place] = now.max(initial=(self._final * ended).max(initial=1.0))
        return largest

    def heavy(self) -> tuple[Mask, float]:
        """Tell which subjects come to have a LARGE weight, and until when nobody has."""
        spells, model = np.flatnonzero(self._final > LARGE), self.spells.model
        heavy = np.bincount(self.spells.subject[spells], minlength=self.spells.stays.n_subjects) > 0
        low, high = model.first[spells], model.last[spells]
        while (low < high).any():  # bisection
            middle = (low + high) // 2
            large = self.at(spells, middle) > LARGE
            low, high = (
                np.where(large, low, np.minimum(middle + 1, high)),
                np.where(large, middle, high),
            )
        return heavy, float(self.spells.times[low.min() - 1]) if len(spells) else np.inf

    @cached_property
    def _final(self) -> Floats:
        """Each spell's weight just before it stops."""
        model = self.spells.model
        before = model.last - (np.append(-1.0, self.spells.times)[model.last] == self.spells.stop)
        return self.at(slice(None), np.maximum(before, model.first))

    @cached_property
    def _ones(self) -> Floats:
        return np.ones(len(self.weights))

    def through_model(self, by_spell: Floats, by_x: Floats, out: Floats) -> Floats:
        """Add to `out` the subjects' effects through both hazards, and return the coefficients'.

        The outcomes have the derivatives `by_spell` in each spell's log weight, and `by_x` in x
        at the event times; both are used up. Each has a column per outcome.
        """
        spells, state, model = self.spells, self.state, self.spells.model
        later = sum_others(spells.offsets, by_spell, True)
        onward = np.add(by_spell, later, out=by_spell)
        returns, by_y = self.returns, np.zeros_like(by_x)
        add_rows(by_x, model.first, -state.risk, onward, None)
        add_rows(by_x, model.last, state.risk, later, None)
        add_rows(by_y, model.first, self._ones, onward, None)
        add_rows(by_y, model.last, -self._ones, later, None)
        by_gap = np.zeros((model.n_times, out.shape[1]))
        add_rows(by_gap, model.last[returns] - 1, self._ones[returns], later, returns)
        onward *= (state.risk * self.since)[:, None]
        scale = state.risk * self.x[model.last]
        scale[returns] -= 1.0
        later *= scale[:, None]
        later -= onward
        by_coefficients: Floats = model.covariates.T @ later
        del later

        # The derivatives in each time's increments, and from them in its three sums.
        by_baseline, by_marginal = (
            np.cumsum(by[:0:-1], axis=0, out=by[:0:-1])[::-1] for by in (by_x, by_y)
        )
        events, risk, count = (a[:, None] for a in (state.events, state.total_risk, self.at_risk))
        by_log_risk = by_gap - by_baseline * events / risk
        by_events = np.ascontiguousarray(by_baseline / risk + by_marginal / count)
        by_count = -(by_gap + by_marginal * events / count) / count
        del by_baseline, by_marginal, by_gap, by_y
        censored = spells.subject[model.event]
        add_rows(out, censored, self._ones[: len(censored)], by_events, model.event_times())
        model.add_over_times(out, spells.subject, state.risk, by_log_risk / risk)
        model.add_over_times(out, spells.subject, self._ones, by_count)
        return by_coefficients + state.mean.T @ by_log_risk
