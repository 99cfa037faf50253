"""Each subject's inverse chance of being uncensored along its path, and its reverse derivative.

The weight W is the chance of a subject's path of censorings without covariates, over its chance
under the model. So a model without covariates gives weights of exactly 1. For each time k that the
subject survives, log W gains  r h_k - m_k,  where h is the baseline hazard and m the marginal one.
If it is censored at k and comes back later, log W gains  log(1 - exp(-m_k)) - log(1 - exp(-r h_k)).

The weights of several reasons multiply, and so do any that the user brings.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from pseudo._base import limits
from pseudo._base.errors import DataError
from pseudo._base.tasks import joined_pieces
from pseudo._base.types import Floats, Indices, Mask
from pseudo._inputs.tables.times import TOLERANCE, until
from pseudo._kernels._weighted import add_rows, sum_others

from .cox import cumulative
from .grouped_cox import GroupedPoint
from .spells import Spells

LARGE = 5.0  # times the usual weight


class ReasonWeights:
    """In spell s, once k censoring times have passed,

        log W = level[s] + risk[s] (baseline[k] - baseline_at_start[s]) - marginal[k].

    `baseline` and `marginal` are the sums of the first k hazards. The level holds what the spell
    inherits from the subject's earlier ones. `weights` are the subjects' own.
    """

    def __init__(self, spells: Spells, point: GroupedPoint, weights: Floats) -> None:
        self.spells = spells
        self.model = model = spells.grouped
        self.own_weights = weights[spells.subject]  # per spell
        self.risk = point.risk
        self._point = point
        self._ones = np.ones(len(self.risk))
        self._without_covariates = model.baseline(self._ones, self.own_weights)
        self.baseline = cumulative(point.baseline.hazards)
        self.marginal = cumulative(self._without_covariates.hazards)
        self.baseline_at_start = self.baseline[model.first]

        gain = self.risk * (self.baseline[model.last] - self.baseline_at_start)  # over each spell
        gain -= self.marginal[model.last] - self.marginal[model.first]
        has_later_spell = np.ones(len(gain), dtype=bool)
        has_later_spell[spells.offsets[1:] - 1] = False
        self._returns = np.flatnonzero(has_later_spell[model.event_spells])  # among the censorings
        of_censorings = self._without_covariates.log_chances - point.baseline.log_chances
        gain[model.event_spells[self._returns]] += of_censorings[self._returns]

        inherited = sum_others(spells.offsets, gain[:, None], False)[:, 0]
        counts = self.own_weights > 0
        if (inherited + np.maximum(gain, 0))[counts].max() > np.log(limits.WEIGHT_RATIO):
            raise DataError(
                f"The censoring model gives a weight above {limits.WEIGHT_RATIO:g}. Look for an "
                "extreme value of a covariate, and transform it, or simplify the model."
            )
        self.level = np.where(counts, inherited + self.marginal[model.first], -np.inf)

    def log_at(self, spells: Indices, passed: Indices) -> Floats:
        """Return log W of these spells when so many censoring times have passed."""
        exposure = self.risk[spells] * (self.baseline[passed] - self.baseline_at_start[spells])
        return np.asarray(self.level[spells] + exposure - self.marginal[passed])

    def passed_before(self, spells: Indices | slice, times: Floats | float) -> Indices:
        """Return how many censoring times have passed for these spells, just before some times."""
        passed = np.searchsorted(self.spells.times, times)
        return np.clip(passed, self.model.first[spells], self.model.last[spells])

    def passed_at_stop(self) -> Indices:
        """Return the same just before each spell stops, which needs no search."""
        latest_survived = np.append(-1.0, self.spells.times)[self.model.last]
        before_stop = self.model.last - (latest_survived == self.spells.stop)
        return np.asarray(np.maximum(before_stop, self.model.first))

    def add_influence(
        self, out: Floats, d_level: Floats, d_baseline: Floats, d_log_risk: Floats
    ) -> Floats:
        """Add to `out` the subjects' effects on some estimates, through the hazards h and m.

        Every array has a column per estimate, and d_x is the estimates' derivative in x. `d_level`
        is per spell. `d_baseline` and `d_log_risk` are the derivatives through  r baseline[k]  at
        the event times. All are used up. Return the derivative in the coefficients.
        """
        model, point, spells = self.model, self._point, self.spells
        with_covariates, without_covariates = point.baseline, self._without_covariates
        returning = model.event_spells[self._returns]
        left_at = model.event_times[self._returns]

        # What a spell gains is inherited by the subject's later spells. The hazards at its start
        # are subtracted in the spell itself, too.
        d_gain = sum_others(spells.offsets, d_level, True)
        d_start = np.add(d_level, d_gain, out=d_level)
        add_rows(d_baseline, model.first, -self.risk, d_start, None)
        add_rows(d_baseline, model.last, self.risk, d_gain, None)
        d_marginal = np.zeros_like(d_baseline)
        add_rows(d_marginal, model.first, self._ones, d_start, None)
        add_rows(d_marginal, model.last, -self._ones, d_gain, None)

        # From the sums to each log h_k and log m_k. The derivative of log(1 - exp(-u)) in log u is
        # the censoring's residual.
        d_log_h = _of_increments(d_baseline, with_covariates.hazards)
        d_log_m = _of_increments(d_marginal, without_covariates.hazards)
        return_residuals = with_covariates.residuals[self._returns]
        add_rows(d_log_h, left_at, -return_residuals, d_gain, returning)
        add_rows(d_log_m, left_at, without_covariates.residuals[self._returns], d_gain, returning)
        del d_marginal

        # To each log r, and so to the coefficients. These move log h_k too, by -mean_k.
        gain_per_log_risk = self.risk * self.baseline[model.last]
        gain_per_log_risk[returning] -= return_residuals
        d_gain *= gain_per_log_risk[:, None]
        d_start *= (self.risk * self.baseline_at_start)[:, None]
        d_log_risk += np.subtract(d_gain, d_start, out=d_gain)
        d_coefficients: Floats = model.covariates.totals(d_log_risk) - point.mean.T @ d_log_h
        del d_gain

        # A subject's weight moves a log hazard by its residual over the curvature of that time.
        d_log_h /= with_covariates.curvature[:, None]
        d_log_m /= without_covariates.curvature[:, None]
        model.add_residuals(out, spells.subject, self.risk, with_covariates, d_log_h)
        model.add_residuals(out, spells.subject, self._ones, without_covariates, d_log_m)
        return d_coefficients


class CensoringWeights:
    """The product of the reasons' weights and of those `given`. All have the same spells."""

    def __init__(self, reasons: Sequence[ReasonWeights], given: Floats | None = None) -> None:
        self.reasons = reasons
        self.spells, self.own_weights = reasons[0].spells, reasons[0].own_weights
        self.given = given

    def at(self, spells: Indices, times: Floats | float) -> Floats:
        """Return the weights with which these spells count in a transition at these times."""
        return self.after(spells, [x.passed_before(spells, times) for x in self.reasons])

    def after(self, spells: Indices, passed: Sequence[Indices]) -> Floats:
        """Return the weights of these spells when so many times of each reason have passed."""

        def weights_in(piece: slice) -> Floats:
            of_reasons = zip(self.reasons, passed, strict=True)
            weights = np.exp(sum(x.log_at(spells[piece], n[piece]) for x, n in of_reasons))
            return np.asarray(
                weights if self.given is None else weights * self.given[spells[piece]]
            )

        return joined_pieces(weights_in, len(spells))

    def at_horizon(self) -> Floats:
        """Return each subject's weight after all the censoring times that it survives."""
        last_spells = self.spells.offsets[1:] - 1
        return self.after(last_spells, [x.model.last[last_spells] for x in self.reasons])

    def at_risk(self, time: float, origin: float) -> Indices:
        """Return the spell of each subject who is at risk at a time."""
        spells = self.spells
        if time <= until(origin):
            first = spells.offsets[:-1]
            return np.asarray(first[spells.start[first] <= origin])
        just_before = time * (1 - TOLERANCE)
        return np.flatnonzero((spells.start < just_before) & (spells.stop >= just_before))

    def largest(self, times: Floats) -> Floats:
        """Return the largest weight up to each time: at that time, or at the end of a spell."""
        spells = self.spells
        largest = np.empty(len(times))
        for place, just_before in enumerate(times * (1 - TOLERANCE)):
            ended = spells.stop < just_before
            now = self.at(np.flatnonzero((spells.start < just_before) & ~ended), just_before)
            largest[place] = now.max(initial=(self._at_stop * ended).max(initial=1.0))
        return largest

    def largest_of_subjects(self) -> Floats:
        """Return the largest weight with which each subject ends a spell."""
        return np.maximum.reduceat(self._at_stop, self.spells.offsets[:-1])

    def light_until(self) -> float:
        """Return the time until which nobody has a LARGE weight."""
        heavy = np.flatnonzero(self._at_stop > LARGE)
        if not len(heavy):
            return np.inf
        starts = self.spells.start[heavy]
        times = np.unique(np.concatenate([starts, *(x.spells.times for x in self.reasons)]))
        low = np.searchsorted(times, starts)
        high = np.maximum(np.searchsorted(times, self.spells.stop[heavy]) - 1, low)
        while (low < high).any():  # bisect each spell, for the time after which its weight is large
            middle = (low + high) // 2
            large: Mask = self.at(heavy, np.nextafter(times[middle], np.inf)) > LARGE
            low = np.where(large, low, np.minimum(middle + 1, high))
            high = np.where(large, middle, high)
        return float(times[low.min()])

    @cached_property
    def _at_stop(self) -> Floats:
        return self.after(
            np.arange(len(self.own_weights)), [x.passed_at_stop() for x in self.reasons]
        )


def _of_increments(d_sums: Floats, hazards: Floats) -> Floats:
    """Turn derivatives in the sums of the first 0, 1, ... hazards into those in each log hazard."""
    later_sums = np.cumsum(d_sums[:0:-1], axis=0, out=d_sums[:0:-1])[::-1]
    return np.ascontiguousarray(later_sums * hazards[:, None])
