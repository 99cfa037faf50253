"""Each event's share of its risk set, in which a subject counts with its weight for censoring."""

from functools import cached_property

import numpy as np

from pseudo._base.sorting import offsets_of, order_by_code, order_by_time, positions
from pseudo._base.types import Floats, Mask, States, chunks
from pseudo._kernels._weighted import WIDTH, Exponentials, add_rows

from .spells import Spells
from .weights import CensoringWeights

_ROUNDING = 1e-13  # of the sum over a risk set


class Events:
    """The stays that end in an event, in time order, and the risk sets that they belong to.

    A row is a risk set: a state and a time, in that order. Stay s is in the rows begin[s]:end[s].
    """

    def __init__(self, spells: Spells, states: States, eventful: Mask) -> None:
        stays = spells.stays
        chosen = np.flatnonzero(eventful)
        self.stay = chosen[order_by_time(stays.stop[chosen])]  # per event, as are the next three
        self.time = stays.stop[self.stay]
        self.spell = spells.of_stays()[self.stay]
        self.row = np.empty(len(self.spell), dtype=np.intp)
        self.begin, self.end = np.zeros((2, len(stays)), dtype=np.intp)

        source = states[self.stay]
        starts_later = stays.start > 0  # than a risk set at time 0
        starts_later[1:] |= stays.adjoins()[1:]
        passed = [np.empty(0, dtype=np.intp)]
        n_rows = 0
        for state in np.flatnonzero(np.bincount(source)):
            events = np.flatnonzero(source == state)
            begins_row = np.append(True, np.diff(self.time[events]) > 0)
            self.row[events] = n_rows + np.cumsum(begins_row) - 1
            times = self.time[events[begins_row]]
            inside = states == state
            self.begin[inside] = n_rows
            self.end[inside] = n_rows + positions(times, stays.stop[inside], "right")
            inside &= starts_later
            self.begin[inside] += positions(times, stays.start[inside], "right")
            passed.append(np.searchsorted(spells.times, times))
            n_rows += len(times)
        self.passed = np.concatenate(passed)  # per row: the censoring times before it


class WeightedHazards:
    """Datta and Satten's hazards: a subject counts with its censoring weight of the moment.

    An event's hazard is  w W / (the sum of w W over its risk set),  where w is a subject's own
    weight and W its censoring weight. `coefficient_influence` is the derivative of the censoring
    model's coefficients in each subject's weight, by [subject, coefficient].
    """

    def __init__(
        self, events: Events, weights: CensoringWeights, coefficient_influence: Floats | None = None
    ) -> None:
        self._events = events
        self._weights = weights
        self._coefficient_influence = coefficient_influence
        self.time = events.time
        self.subject = weights.spells.subject[events.spell]
        self._sums = _exponentials(events, weights)
        mass = weights.own_weights[events.spell] * weights.at(
            events.spell, events.passed[events.row]
        )
        at_risk = self._sums.over_stays(weights.own_weights[:, None])[:, 0]  # per row
        moving = np.bincount(events.row, mass, len(at_risk))
        # Where all move, the hazards must add up to 1 and leave nothing behind.
        at_risk = np.where(at_risk > moving * (1 + _ROUNDING), at_risk, moving)
        self._at_risk = np.where(moving > 0, at_risk, 1.0)
        self.hazard = mass / self._at_risk[events.row]

    @cached_property
    def means(self) -> Floats:
        """Each risk set's weighted mean of r, the relative risk of censoring, and then of r z."""
        covariates = self._weights.model.covariates
        weighted_risk = (self._weights.own_weights * self._weights.risk)[:, None]
        means = np.empty((len(self._at_risk), 1 + covariates.shape[1]))
        for first in range(0, means.shape[1], WIDTH):  # the kernel sums so many columns at once
            values = np.empty((len(weighted_risk), min(WIDTH, means.shape[1] - first)))
            if first == 0:
                values[:, :1] = weighted_risk
                np.multiply(covariates[:, : WIDTH - 1], weighted_risk, out=values[:, 1:])
            else:
                np.multiply(covariates[:, first - 1 : first + WIDTH - 1], weighted_risk, out=values)
            means[:, first : first + WIDTH] = self._sums.over_stays(values)
        means /= self._at_risk[:, None]
        return means

    def influence(self, slopes: Floats) -> Floats:
        if slopes.shape[1] > WIDTH:
            parts = np.hsplit(slopes, range(WIDTH, slopes.shape[1], WIDTH))
            return np.hstack([self.influence(part) for part in parts])
        weights, spells = self._weights, self._weights.spells
        d_level, d_baseline, d_coefficients = self._derivatives(np.ascontiguousarray(slopes))
        out = np.zeros((spells.stays.n_subjects, slopes.shape[1]))
        # A subject's own weight multiplies its censoring weights, so d / d w = (d / d level) / w.
        add_rows(out, spells.subject, 1 / weights.own_weights, d_level, None)
        d_coefficients += weights.add_influence(out, d_level, d_baseline)
        if self._coefficient_influence is not None:
            for chunk in chunks(len(out)):
                out[chunk] += self._coefficient_influence[chunk] @ d_coefficients
        return out

    def _derivatives(self, slopes: Floats) -> tuple[Floats, Floats, Floats]:
        """Turn derivatives in the log hazards into those in the parts of the censoring weights.

        A log hazard is the log W of the event's spell, less the log of its risk set's sum. Of log W
        = level + r H[k] + ..., the parts are each spell's level, the cumulative baseline H, and the
        coefficients through r H[k]. The marginal hazard is common to a risk set, and cancels.
        """
        events, weights = self._events, self._weights
        covariates, width = weights.model.covariates, slopes.shape[1]

        # Through the events' own weights.
        passed = events.passed[events.row]
        risk = weights.risk[events.spell]
        d_baseline = np.zeros((len(weights.baseline), width))
        add_rows(d_baseline, passed, risk, slopes, None)
        d_log_risk = np.zeros((len(covariates), width))
        add_rows(d_log_risk, events.spell, risk * weights.baseline[passed], slopes, None)
        d_coefficients = covariates.T @ d_log_risk
        del d_log_risk, risk, passed

        # Through their risk sets.
        ones = np.ones(len(slopes))
        of_rows = np.zeros((len(self._at_risk), width))
        add_rows(of_rows, events.row, ones, slopes, None)
        add_rows(d_baseline, events.passed, -self.means[:, 0], of_rows, None)
        for chunk in chunks(len(of_rows)):
            baseline = weights.baseline[events.passed[chunk], None]
            d_coefficients -= self.means[chunk, 1:].T @ (of_rows[chunk] * baseline)
        of_rows /= -self._at_risk[:, None]
        d_level = self._sums.over_rows(of_rows)
        d_level *= weights.own_weights[:, None]
        add_rows(d_level, events.spell, ones, slopes, None)
        return d_level, d_baseline, d_coefficients


def _exponentials(events: Events, weights: CensoringWeights) -> Exponentials:
    """Class the stays by their risk, within factors of 4; all that are negligible together."""
    used = np.flatnonzero(events.begin < events.end)
    spell = weights.spells.of_stays()[used]
    power_of_two = np.frexp(weights.risk * weights.baseline[-1])[1]
    power_of_four = (np.maximum(power_of_two, 0) // 2)[spell].astype(np.intp)
    risk_class = (np.cumsum(np.bincount(power_of_four) > 0, dtype=np.intp) - 1)[power_of_four]
    orders = []  # the stays and their first rows in the order of these, then the same for the last
    for rows in (events.begin[used], events.end[used]):
        order = order_by_code(risk_class * (len(events.passed) + 1) + rows)
        orders += [spell[order], rows[order]]
    return Exponentials(
        np.column_stack([weights.level, weights.risk, weights.baseline_at_start]),
        weights.baseline[events.passed],
        weights.marginal[events.passed],
        offsets_of(np.bincount(risk_class)),
        *orders,
    )
