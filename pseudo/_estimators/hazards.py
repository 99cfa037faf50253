"""Each event's share of its risk set, with and without weights for censoring."""

from functools import cached_property
from typing import Protocol

import numpy as np

from .._arrays import Floats, Indices, Mask, States, chunks
from .._history.groups import Sample
from .._sorting import offsets_of, order_by_code, order_by_time, positions
from .._weighted import WIDTH, Exponentials, add_rows
from .censoring_weights import CensoringWeights, Spells
from .cox import cumulative


class Hazards(Protocol):
    """Events in time order. An event's `hazard` is its weight over that of its risk set."""

    time: Floats
    subject: Indices
    hazard: Floats

    def influence(self, slopes: Floats) -> Floats:
        """Turn derivatives in the log hazards, [event, column], to those in subjects' weights."""


class Absorptions:
    """The absorptions up to `limit`, among all who are under observation."""

    def __init__(self, sample: Sample, absorbing: Mask, limit: float) -> None:
        # A period is a run of adjoining stays. It is at risk on (start, stop].
        stays = sample.stays
        self._weights = sample.weights.values
        enters = ~stays.adjoins()
        last_stays = np.flatnonzero(np.append(enters[1:], True))
        self._owner = stays.subjects()[enters]
        self._start = stays.start[enters]
        self._stop = stays.stop[last_stays]
        self._start[self._start == 0] = -1.0  # those present at 0 are at risk at 0

        by_stop = order_by_time(self._stop)
        is_absorbed = absorbing[stays.target[last_stays]] & (self._stop <= limit)
        absorbed = by_stop[is_absorbed[by_stop]]
        self.time = self._stop[absorbed]
        self.subject = self._owner[absorbed]

        # At risk are those who have not left, less those who have not entered. The sums run from
        # the end, so that a last small risk set is not a difference of large ones.
        weights = self._weights[self._owner]
        late = np.flatnonzero(self._start > 0)
        by_start = late[order_by_time(self._start[late])]
        not_left = cumulative(weights[by_stop][::-1])[::-1]
        not_entered = cumulative(weights[by_start][::-1])[::-1]
        self._at_risk = not_left[np.searchsorted(self._stop[by_stop], self.time)]
        self._at_risk -= not_entered[np.searchsorted(self._start[by_start], self.time)]
        self.hazard = self._weights[self.subject] / self._at_risk

    def influence(self, slopes: Floats) -> Floats:
        # d log(hazard) / d w_i = [the event is i's] / w_i - [i is at risk] / at_risk.
        out = np.zeros((len(self._weights), slopes.shape[1]))
        add_rows(out, self.subject, 1 / self._weights[self.subject], slopes, None)
        sums = cumulative(slopes / self._at_risk[:, None])
        ones = np.ones(len(self._owner))
        add_rows(out, self._owner, -ones, sums, np.searchsorted(self.time, self._stop, "right"))
        add_rows(out, self._owner, ones, sums, np.searchsorted(self.time, self._start, "right"))
        return out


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

    `coefficients` is the derivative of the censoring model's in each subject's weight.
    """

    def __init__(
        self, events: Events, weights: CensoringWeights, coefficients: Floats | None = None
    ) -> None:
        self._events, self._weights, self._coefficients = events, weights, coefficients
        self.time, self.subject = events.time, weights.spells.subject[events.spell]
        self._sums = _exponentials(events, weights)
        own = weights.weights[events.spell] * weights.at(events.spell, events.passed[events.row])
        at_risk = self._sums.over_stays(weights.weights[:, None])[:, 0]
        moving = np.bincount(events.row, own, len(at_risk))
        # Where all move, the hazards must add up to 1 and leave nothing behind.
        at_risk = np.where(at_risk > moving * (1 + 1e-13), at_risk, moving)
        self._at_risk = np.where(moving > 0, at_risk, 1.0)
        self.hazard = own / self._at_risk[events.row]

    @cached_property
    def means(self) -> Floats:
        """Each risk set's mean risk of censoring, and mean products of that with the covariates."""
        weights, covariates = self._weights, self._weights.spells.model.covariates
        factor = (weights.weights * weights.state.risk)[:, None]
        means = np.empty((len(self._at_risk), 1 + covariates.shape[1]))
        for first in range(0, means.shape[1], WIDTH):
            values = np.empty((len(factor), min(WIDTH, means.shape[1] - first)))
            values[:, :1] = factor
            columns = covariates[:, max(first - 1, 0) : first + WIDTH - 1]
            np.multiply(columns, factor, out=values[:, first == 0 :])
            means[:, first : first + WIDTH] = self._sums.over_stays(values)
        means /= self._at_risk[:, None]
        return means

    def influence(self, slopes: Floats) -> Floats:
        if slopes.shape[1] > WIDTH:
            parts = np.hsplit(slopes, range(WIDTH, slopes.shape[1], WIDTH))
            return np.hstack([self.influence(part) for part in parts])
        weights, spells = self._weights, self._weights.spells
        by_spell, by_x, by_coefficients = self._slopes(np.ascontiguousarray(slopes))
        out = np.zeros((spells.stays.n_subjects, slopes.shape[1]))
        add_rows(out, spells.subject, 1 / weights.weights, by_spell, None)
        by_coefficients += weights.through_model(by_spell, by_x, out)
        if self._coefficients is not None:
            for chunk in chunks(len(out)):
                out[chunk] += self._coefficients[chunk] @ by_coefficients
        return out

    def _slopes(self, slopes: Floats) -> tuple[Floats, Floats, Floats]:
        """Return the derivatives in the spells' log weights, in x, and in the coefficients."""
        events, weights, width = self._events, self._weights, slopes.shape[1]
        covariates, passed = weights.spells.model.covariates, events.passed[events.row]
        risk, by_x = weights.state.risk[events.spell], np.zeros((len(weights.x), width))
        add_rows(by_x, passed, risk, slopes, None)
        by_linear = np.zeros((len(covariates), width))
        add_rows(by_linear, events.spell, risk * weights.x[passed], slopes, None)
        by_coefficients = covariates.T @ by_linear
        del by_linear, risk, passed

        by_row, ones = np.zeros((len(self._at_risk), width)), np.ones(len(slopes))
        add_rows(by_row, events.row, ones, slopes, None)
        add_rows(by_x, events.passed, -self.means[:, 0], by_row, None)
        for chunk in chunks(len(by_row)):
            x = weights.x[events.passed[chunk], None]
            by_coefficients -= self.means[chunk, 1:].T @ (by_row[chunk] * x)
        by_row /= -self._at_risk[:, None]
        by_spell = self._sums.over_rows(by_row)
        by_spell *= weights.weights[:, None]
        add_rows(by_spell, events.spell, ones, slopes, None)
        return by_spell, by_x, by_coefficients


def _exponentials(events: Events, weights: CensoringWeights) -> Exponentials:
    """Class the stays by their risk, within factors of 4; all that are negligible together."""
    used, risk = np.flatnonzero(events.begin < events.end), weights.state.risk
    spell = weights.spells.of_stays()[used]
    scale = (np.maximum(np.frexp(risk * weights.x[-1])[1], 0) // 2)[spell].astype(np.intp)
    scale = (np.cumsum(np.bincount(scale) > 0, dtype=np.intp) - 1)[scale]
    orders = []
    for rows in (events.begin[used], events.end[used]):
        order = order_by_code(scale * (len(events.passed) + 1) + rows)
        orders += [spell[order], rows[order]]
    return Exponentials(
        np.column_stack([weights.level, risk, weights.since]),
        weights.x[events.passed],
        weights.y[events.passed],
        offsets_of(np.bincount(scale)),
        *orders,
    )
