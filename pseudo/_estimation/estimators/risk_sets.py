"""One sample, prepared for the multistate kernels."""

from bisect import bisect_right
from collections.abc import Iterator, Sequence

import numpy as np

from pseudo import _aj
from pseudo._base.sorting import order_by_time, taken
from pseudo._base.types import Array, Floats, Indices, Mask, States
from pseudo._inputs.history.groups import Sample
from pseudo._inputs.outcomes.quantities import Linear
from pseudo._inputs.tables.times import until
from pseudo._kernels import _backward, _risk, _variance

BLOCK_LENGTH = 256  # moves; the least, since the tables of a block grow with the states
_ROUNDING = 1e-12  # of a total weight that is one subject's
_WORK = 2**24  # multiplications, roughly, between two looks for Ctrl-C


class RiskSets:
    """The risk sets of a sample up to `horizon`, and the parts to be computed from them.

    The parts are either one hazard or no hazards. `starting` restricts the initial
    distribution to some states.
    """

    def __init__(
        self, sample: Sample, parts: Sequence[Linear], horizon: float, starting: Mask | None = None
    ) -> None:
        self.sample = sample
        self.n_states = n_states = len(parts[0].level)
        self.hazard = parts[0].hazard
        self.initial: States
        self.track: Indices
        memory = {} if sample.memory is None else sample.memory
        key = ("moves", parts[0].count.tobytes() if self.hazard else None)
        known = memory.get(key)
        if known is None or known[0] < horizon:
            known = memory[key] = (horizon, *_sorted_moves(sample, parts[0], horizon))
        _, moves, self.initial, self.track = known
        moves = moves[: bisect_right(moves["time"], until(horizon))]
        self.n_moves = len(moves)
        self.steps = _risk.Steps(moves, self.initial, sample.weights.array, n_states)
        self.rewards = _rewards(parts)
        # The weight in each state at the origin. Who enters later begins in a state beyond these.
        self.present = sample.weights.sum_by(self.initial, n_states + 1)[:n_states].astype(
            np.float64
        )
        if starting is not None:
            self.present *= starting

    @property
    def budget(self) -> int:
        """The number of moves to make between two looks for Ctrl-C."""
        return _WORK // (self.n_states + 1) ** 2 // 4

    def start(self, exact: bool) -> tuple[Floats, Floats]:
        """Return the estimate at the origin, and the delta there of a subject in each state.

        With N present, leaving out one in state h changes p by (e_h - p) / (N - 1). The derivative
        in its weight is (e_h - p) / N.
        """
        delta = np.zeros((self.n_states + 1, self.n_states))  # [the subject's state, state]
        if self.hazard:
            return np.ones(self.n_states), delta
        total = self.present.sum()
        occupation = self.present / total
        if not exact or total > 1 + _ROUNDING:
            here = np.flatnonzero(self.present)
            remaining = total - 1 if exact else total
            delta[here] = (np.eye(self.n_states)[here] - occupation) / remaining
        return occupation, delta

    def sweep(self, exact: bool, first: int, last: int, trail: Floats | None = None) -> _aj.Sweep:
        """Return a sweep of the subjects first:last."""
        return _aj.Sweep(
            self.steps,
            self.rewards,
            self.initial,
            *self.start(exact),
            self.track,
            self.sample.origin,
            exact,
            first,
            last,
            BLOCK_LENGTH * max(1, self.n_states**2 // 64),
            trail,
        )

    def derivatives(self, part: int, time: float, out: Floats) -> float:
        """Write the subjects' derivatives of one part at one time, and return its estimate."""
        origin = self.sample.origin
        end = self.steps.count_until(until(time))
        return _backward.derivatives(
            self.steps,
            self.rewards,
            self.initial,
            *self.start(False),
            part,
            origin,
            max(time, origin),
            end,
            out,
        )

    def curve(self, mass: Floats, greenwood: bool) -> _variance.Curve:
        """Return the estimate's curve, with Greenwood's covariance or the infinitesimal one."""
        trail = None
        if not greenwood:
            trail = np.empty((self.n_moves, 2, self.n_states + self.rewards.n_totals))
            sweep = self.sweep(False, 0, len(mass), trail)
            sweep.aim(self.sample.origin, self.steps.n_steps)
            while sweep.advance(self.budget):
                pass
        return _variance.Curve(
            self.steps,
            self.rewards,
            self.initial,
            *self.start(False),
            mass,
            self.sample.origin,
            trail,
        )


def _sorted_moves(sample: Sample, part: Linear, horizon: float) -> tuple[Array, States, Indices]:
    """Return the moves in time order, the subjects' initial states, and each state's track.

    The kernel keeps running products on a track for each state in which anybody is at risk.
    """
    stays = sample.stays
    n_states = len(part.level)
    moves, initial = _risk.list_moves(
        stays.offsets,
        stays.start,
        stays.stop,
        stays.source,
        stays.target,
        stays.repeats,
        n_states,
        sample.first_entry,
        until(horizon),
    )
    if part.hazard:
        # The chosen transitions become recurrences, which move no probability.
        chosen = np.pad(part.count, (0, 1))
        source, target = moves["source"], moves["target"]
        moved = chosen[source, target] * (source != target)
        moves["repeats"] = moves["repeats"] * chosen[source, source] + moved
        moves["target"] = source
    at_risk = np.zeros(n_states + 1, dtype=bool)
    at_risk[stays.source] = at_risk[n_states] = True
    track = np.maximum(np.cumsum(at_risk, dtype=np.intp) - 1, 0)
    return taken(moves, order_by_time(moves["time"])), initial, track


def batches(parts: Sequence[Linear]) -> Iterator[list[int]]:
    """Yield the positions of parts that one RiskSets can serve."""
    ordinary = [place for place, part in enumerate(parts) if not part.hazard]
    if ordinary:
        yield ordinary
    yield from ([place] for place, part in enumerate(parts) if part.hazard)


def _rewards(parts: Sequence[Linear]) -> _risk.Rewards:
    """The kernel carries the occupations, and a running total for each part that needs one.

    The readout, by [part, state or total], makes the parts from those.
    """
    n_states = len(parts[0].level)
    totals = [place for place, part in enumerate(parts) if part.duration.any() or part.count.any()]
    duration = np.array([parts[place].duration for place in totals]).reshape(-1, n_states)
    count = np.array([parts[place].count for place in totals]).reshape(-1, n_states, n_states)
    if parts[0].hazard:
        count = np.eye(n_states)[None]
    readout = np.zeros((len(parts), n_states + len(totals)))
    readout[:, :n_states] = [part.level for part in parts]
    readout[totals, n_states + np.arange(len(totals))] = 1.0
    return _risk.Rewards(duration, count, readout)
