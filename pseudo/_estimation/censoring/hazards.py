"""Each event's share of its risk set, in which a subject counts with its weight for censoring."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from pseudo._base.sorting import offsets_of, order_by_code, order_by_time, positions
from pseudo._base.types import Floats, Indices, Mask, States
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
        row_times = [np.empty(0)]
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
            row_times.append(times)
            n_rows += len(times)
        self.row_time = np.concatenate(row_times)


class WeightedHazards:
    """Datta and Satten's hazards: a subject counts with its censoring weight of the moment.

    An event's hazard is  w W / (the sum of w W over its risk set),  where w is a subject's own
    weight and W its censoring weight. `through_coefficients` has a function for each reason, which
    adds the subjects' effects through its coefficients, given the derivatives in these.
    """

    def __init__(
        self,
        events: Events,
        weights: CensoringWeights,
        through_coefficients: Sequence[Callable[[Floats, Floats], None]] = (),
    ) -> None:
        self._events = events
        self._weights = weights
        self._through_coefficients = through_coefficients
        self.time = events.time
        self.subject = weights.spells.subject[events.spell]
        # For each reason and row: the censoring times before it.
        self._passed = [np.searchsorted(x.spells.times, events.row_time) for x in weights.reasons]
        self._sums = _exponentials(events, weights, self._passed)

        mass = weights.after(events.spell, [passed[events.row] for passed in self._passed])
        mass *= weights.own_weights[events.spell]
        at_risk = self._sums.over_stays(weights.own_weights[:, None])[:, 0]  # per row
        moving = np.bincount(events.row, mass, len(at_risk))
        # Where all move, the hazards must add up to 1 and leave nothing behind.
        at_risk = np.where(at_risk > moving * (1 + _ROUNDING), at_risk, moving)
        self._at_risk = np.where(moving > 0, at_risk, 1.0)
        self.hazard = mass / self._at_risk[events.row]

    @cached_property
    def mean_risks(self) -> Floats:
        """Each risk set's weighted mean of r, the relative risk of censoring, by [reason, row]."""
        risks = np.column_stack([x.own_weights * x.risk for x in self._weights.reasons])
        return np.ascontiguousarray(self._sums.over_stays(risks).T / self._at_risk)

    def influence(self, slopes: Floats) -> Floats:
        """Turn derivatives in the log hazards into those in the subjects' weights.

        A log hazard is the log W of the event's spell, less the log of its risk set's sum. Of log W
        = level + r H[k] + ..., the parts are each spell's level, the cumulative baseline H, and the
        coefficients through r H[k]. The marginal hazard is common to a risk set, and cancels.
        """
        if slopes.shape[1] > WIDTH:
            parts = np.hsplit(slopes, range(WIDTH, slopes.shape[1], WIDTH))
            return np.hstack([self.influence(part) for part in parts])
        events, weights = self._events, self._weights
        slopes, ones = np.ascontiguousarray(slopes), np.ones(len(slopes))
        of_rows = np.zeros((len(self._at_risk), slopes.shape[1]))
        add_rows(of_rows, events.row, ones, slopes, None)
        d_level = self._sums.over_rows(of_rows / -self._at_risk[:, None])
        d_level *= weights.own_weights[:, None]
        add_rows(d_level, events.spell, ones, slopes, None)

        # A subject's own weight multiplies its censoring weights, so d / d w = (d / d level) / w.
        out = np.zeros((weights.spells.stays.n_subjects, slopes.shape[1]))
        add_rows(out, weights.spells.subject, 1 / weights.own_weights, d_level, None)
        for k, reason in enumerate(weights.reasons):
            own_level = d_level if reason is weights.reasons[-1] else d_level.copy()
            d_coefficients = reason.add_influence(
                out, own_level, *self._derivatives(k, slopes, of_rows)
            )
            self._through_coefficients[k](out, d_coefficients)
        return out

    def _derivatives(self, k: int, slopes: Floats, of_rows: Floats) -> tuple[Floats, Floats]:
        """Return those through a reason's  r H  at the event times: in H, and in each log r."""
        events, reason, passed = self._events, self._weights.reasons[k], self._passed[k]

        # Through the risk sets.
        d_baseline = np.zeros((len(reason.baseline), slopes.shape[1]))
        add_rows(d_baseline, passed, -self.mean_risks[k], of_rows, None)
        d_log_risk = self._sums.over_rows(
            of_rows * (reason.baseline[passed] / self._at_risk)[:, None]
        )
        d_log_risk *= -(reason.own_weights * reason.risk)[:, None]

        # Through the events' own weights.
        of_events, risk = passed[events.row], reason.risk[events.spell]
        add_rows(d_baseline, of_events, risk, slopes, None)
        add_rows(d_log_risk, events.spell, risk * reason.baseline[of_events], slopes, None)
        return d_baseline, d_log_risk


def _exponentials(
    events: Events, weights: CensoringWeights, passed: Sequence[Indices]
) -> Exponentials:
    """Class the stays by their largest risk, within factors of 4, and the negligible together."""
    reasons = weights.reasons
    used = np.flatnonzero(events.begin < events.end)
    spell = weights.spells.of_stays()[used]
    power_of_two = np.frexp(np.max([x.risk * x.baseline[-1] for x in reasons], axis=0))[1]
    power_of_four = (np.maximum(power_of_two, 0) // 2)[spell].astype(np.intp)
    risk_class = (np.cumsum(np.bincount(power_of_four) > 0, dtype=np.intp) - 1)[power_of_four]
    orders = []  # the stays and their first rows in the order of these, then the same for the last
    for rows in (events.begin[used], events.end[used]):
        order = order_by_code(risk_class * (len(events.row_time) + 1) + rows)
        orders += [spell[order], rows[order]]

    with np.errstate(divide="ignore"):  # a weight of 0 has the level minus infinity
        level = np.log(weights.given) + sum(x.level for x in reasons)
    return Exponentials(
        np.column_stack(
            [level, *(x.risk for x in reasons), *(x.baseline_at_start for x in reasons)]
        ),
        np.column_stack([x.baseline[n] for x, n in zip(reasons, passed, strict=True)]),
        np.sum([x.marginal[n] for x, n in zip(reasons, passed, strict=True)], axis=0),
        offsets_of(np.bincount(risk_class)),
        *orders,
    )
