"""Each event's share of its risk set, in which a subject counts with its weight for censoring."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np

from pseudo._base.sorting import offsets_of, order_by_code, order_by_time, positions, taken
from pseudo._base.tasks import each, in_pieces
from pseudo._base.types import Floats, Indices, Mask, States
from pseudo._kernels._weighted import Exponentials, add_rows

from .spells import Spells
from .weights import CensoringWeights

WIDTH = 4  # estimates whose derivatives are taken together. Each needs arrays as long as the stays.
_ROUNDING = 1e-13  # of the sum over a risk set
_LEAST_PIECE = 2**15  # spells, which stay in the cache ...
_SPELLS_PER_ROW = 8  # ... and are worth a sweep of the rows


class Events:
    """The stays that end in an event, in time order, and the risk sets that they belong to.

    A row is a risk set: a state and a time, in that order. Stay s is in the rows begin[s]:end[s].
    """

    def __init__(self, spells: Spells, states: States, eventful: Mask) -> None:
        stays = spells.stays
        chosen = np.flatnonzero(eventful)
        self.stay = taken(chosen, order_by_time(stays.stop[chosen]))  # per event, as are the next 3
        self.time = taken(stays.stop, self.stay)
        self.spell = taken(spells.of_stays(), self.stay)
        self.row = np.empty(len(self.spell), dtype=np.intp)
        self.begin, self.end = np.zeros((2, len(stays)), dtype=np.intp)

        source = states[self.stay]
        starts_later = stays.start > 0  # than a risk set at time 0
        starts_later[1:] |= stays.adjoins()[1:]
        row_times = [np.empty(0)]
        n_rows = 0
        for state in np.flatnonzero(np.bincount(source)):
            events = np.flatnonzero(source == state)
            times = self.time[events]
            begins_row = np.append(True, times[1:] > times[:-1])
            self.row[events] = np.cumsum(begins_row) + (n_rows - 1)
            times = times[begins_row]
            inside = np.flatnonzero(states == state)
            self.begin[inside] = n_rows
            self.end[inside] = n_rows + positions(times, stays.stop[inside], "right")
            inside = inside[starts_later[inside]]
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
        # For each reason and row: the censoring times before it.
        self._passed = [np.searchsorted(x.spells.times, events.row_time) for x in weights.reasons]
        self._sums = RiskSetSums(events, weights, self._passed)

        mass = weights.after(events.spell, [passed[events.row] for passed in self._passed])
        mass *= taken(weights.own_weights, events.spell)
        at_risk, *risks = self._sums.of_risks()  # per row
        moving = np.bincount(events.row, mass, len(at_risk))
        # Where all move, the hazards must add up to 1 and leave nothing behind.
        at_risk = np.where(at_risk > moving * (1 + _ROUNDING), at_risk, moving)
        self._at_risk = np.where(moving > 0, at_risk, 1.0)
        self._mean_risks = [risk / self._at_risk for risk in risks]  # r, for each reason
        self.hazard = mass / self._at_risk[events.row]

    @cached_property
    def subject(self) -> Indices:
        return self._weights.spells.subject[self._events.spell]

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

        # Through the risk sets, and then through the events' own weights.
        d_level, *d_risks = self._sums.of_rows(of_rows / -self._at_risk[:, None])
        add_rows(d_level, events.spell, ones, slopes, None)

        # A subject's own weight multiplies its censoring weights, so d / d w = (d / d level) / w.
        out = np.zeros((weights.spells.stays.n_subjects, slopes.shape[1]))
        add_rows(out, weights.spells.subject, 1 / weights.own_weights, d_level, None)
        for k, reason in enumerate(weights.reasons):
            passed, d_log_risk = self._passed[k], d_risks.pop(0)
            d_baseline = np.zeros((len(reason.baseline), slopes.shape[1]))
            add_rows(d_baseline, passed, -self._mean_risks[k], of_rows, None)
            add_rows(d_baseline, passed[events.row], reason.risk[events.spell], slopes, None)
            add_rows(d_log_risk, events.spell, reason.baseline[passed][events.row], slopes, None)
            d_log_risk *= reason.risk[:, None]

            own_level = d_level.copy() if d_risks else d_level
            d_coefficients = reason.add_influence(out, own_level, d_baseline, d_log_risk)
            del own_level, d_log_risk
            self._through_coefficients[k](out, d_coefficients)
        return out


class RiskSetSums:
    """Sums of  w W  over the spells in each risk set, or over the risk sets of each spell.

    The spells are taken in pieces, each of which has a sweep of the rows to itself.
    """

    def __init__(
        self, events: Events, weights: CensoringWeights, passed: Sequence[Indices]
    ) -> None:
        self._weights = weights
        of_reasons = list(zip(weights.reasons, passed, strict=True))
        self._baselines = np.column_stack([x.baseline[n] for x, n in of_reasons])  # [row, reason]
        self._marginal = np.sum([x.marginal[n] for x, n in of_reasons], axis=0)

        first_stays = offsets_of(weights.spells.lengths)
        length = max(_LEAST_PIECE, _SPELLS_PER_ROW * len(events.row_time))

        def sweep_of(piece: slice) -> tuple[slice, Exponentials]:
            stays = slice(*first_stays[piece.start : piece.stop + 1][[0, -1]])
            return piece, self._exponentials(piece, events.begin[stays], events.end[stays])

        self._sweeps = in_pieces(sweep_of, len(weights.own_weights), length, few=1)

    def of_risks(self) -> Floats:
        """Sum  w W,  and then  w W r  for each reason, to [sum, row]."""

        def sums_in(piece: slice, sweep: Exponentials) -> Floats:
            own = self._weights.own_weights[piece]
            risks = (own * reason.risk[piece] for reason in self._weights.reasons)
            return sweep.over_stays(np.column_stack([own, *risks]))

        return np.asarray(sum(each(lambda x: sums_in(*x), self._sweeps, few=1))).T

    def of_rows(self, values: Floats) -> list[Floats]:
        """Sum  w W values,  and then  w W H values  for each reason, each to [spell, column]."""
        columns = np.hstack([values, *(x[:, None] * values for x in self._baselines.T)])
        own = self._weights.own_weights
        sums = [np.empty((len(own), values.shape[1])) for _ in range(1 + self._baselines.shape[1])]

        def fill(piece: slice, sweep: Exponentials) -> None:
            for out, part in zip(sums, np.hsplit(sweep.over_rows(columns), len(sums)), strict=True):
                np.multiply(part, own[piece, None], out=out[piece])

        each(lambda x: fill(*x), self._sweeps, few=1)
        return sums

    def _exponentials(self, piece: slice, begin: Indices, end: Indices) -> Exponentials:
        """Class the stays by their largest risk, within factors of 4, and the negligible as one."""
        weights, reasons = self._weights, self._weights.reasons
        lengths, used = weights.spells.lengths[piece], np.flatnonzero(begin < end)
        spell = np.repeat(np.arange(len(lengths)), lengths)[used]
        largest = np.max([x.risk[piece] * x.baseline[-1] for x in reasons], axis=0)
        power_of_four = (np.maximum(np.frexp(largest)[1], 0) // 2)[spell].astype(np.intp)
        risk_class = (np.cumsum(np.bincount(power_of_four) > 0, dtype=np.intp) - 1)[power_of_four]
        orders = []  # the stays and their first rows in that order, then the same for the last
        for rows in (begin[used], end[used]):
            order = order_by_code(risk_class * (len(self._marginal) + 1) + rows)
            orders += [spell[order].astype(np.int32), rows[order].astype(np.int32)]

        level = sum(x.level[piece] for x in reasons)
        if weights.given is not None:
            with np.errstate(divide="ignore"):  # a weight of 0 has the level minus infinity
                level = level + np.log(weights.given[piece])
        risks, since = (
            [x.risk[piece] for x in reasons],
            [x.baseline_at_start[piece] for x in reasons],
        )
        classes = offsets_of(np.bincount(risk_class))
        stays = np.column_stack([level, *risks, *since])
        return Exponentials(stays, self._baselines, self._marginal, classes, *orders)
