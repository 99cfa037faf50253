"""`simulate`: multistate cohorts with known truth."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from . import _limits
from ._arrays import Array, Floats, Indices
from ._errors import DataError, check_count, listing
from ._sorting import order_by_code
from ._tables.frames import Table, is_array
from ._tables.labels import Label, canonical, check_state_count, find

Rate: TypeAlias = float | Callable[[pd.DataFrame], Any]
_COLUMNS = ("id", "start", "stop", "from", "to", "previous")
_LONGEST_PATH = 10_000


def simulate(
    n: int,
    rates: Mapping[tuple[Hashable, Hashable], Rate],
    *,
    covariates: object = None,
    initial: Any = None,
    shape: float | Mapping[tuple[Hashable, Hashable], float] = 1.0,
    frailty: float = 0.0,
    censoring: Rate = 0.0,
    end: Any = np.inf,
    uncensored: bool = False,
    seed: Any = None,
) -> pd.DataFrame:
    """Simulate `n` subjects, as stays: id, start, stop, from, to and the covariates.

    After a time d in its state, a subject's cumulative hazard of a transition is
    ``Z * (rate * d) ** shape``, with Z its frailty.

    Parameters
    ----------
    n
        The number of subjects.
    rates
        ``{(from, to): rate}``. A rate is a number, or a function of a frame with a row per
        subject that enters the state: the covariates, `previous` (missing in the first stay)
        and `start`.
    covariates
        A table with `n` rows.
    initial
        The state at time 0, or one per subject. By default the first in `rates`.
    shape
        The Weibull shape, or a dict of them by transition. 1 is a constant hazard, and
        infinity a wait of exactly 1 / rate.
    frailty
        The variance of Z, which is gamma with mean 1 and shared by all transitions.
    censoring
        The rate of exponential censoring: a number, or a function of the covariates.
    end
        The end of follow-up, for all or per subject.
    uncensored
        Return the paths that the same seed gives, as they go on after `censoring`.
    seed
        Anything that ``numpy.random.default_rng`` takes.

    Examples
    --------
    >>> rates = {("well", "ill"): lambda d: 0.2 * 2.0 ** d["x"], ("ill", "dead"): 0.3}
    >>> stays = pseudo.simulate(4, rates, covariates={"x": [0, 0, 1, 1]}, censoring=0.1, seed=1)
    >>> list(stays.columns)
    ['id', 'start', 'stop', 'from', 'to', 'x']
    """
    check_count("n", n)
    _limits.check_output(5 * n, f"{n:,} subjects", "Simulate fewer.")
    frame = _covariates(covariates, n)
    model = _Model(rates, shape, frame)
    state = model.initial_states(initial, n)
    ends = _numbers(end, n, "`end`", infinite=True)
    if not (ends > 0).all() or not 0 <= frailty < np.inf:
        raise DataError("`end` must be positive, and `frailty` 0 or more.")
    random = np.random.default_rng(seed)
    with np.errstate(divide="ignore"):
        rate = _numbers(censoring(frame) if callable(censoring) else censoring, n, "`censoring`")
        cut = random.standard_exponential(n) / rate
    frailties = random.gamma(1 / frailty, frailty, n) if frailty else np.ones(n)

    subject, start, previous, rounds = np.arange(n), np.zeros(n), np.full(n, -1), []
    for _ in range(_LONGEST_PATH):
        wait, target = model.draw(subject, state, previous, start, frailties[subject], random)
        stop = np.maximum(start + wait, start * (1 + 1e-11))  # never one instant with the last
        moved = (stop <= ends[subject]) & np.isfinite(stop)
        limit = ends[subject] if uncensored else np.minimum(ends[subject], cut[subject])
        seen = start < limit
        stay = (
            subject,
            start,
            np.minimum(stop, limit),
            state,
            np.where(stop <= limit, target, state),
        )
        rounds.append([column[seen] for column in stay])
        going = moved & model.is_left[target]
        subject, start, previous, state = (x[going] for x in (subject, stop, state, target))
        if not len(subject):
            return model.stays([np.concatenate(column) for column in zip(*rounds, strict=True)])
        if len(subject) * len(rounds) > _limits.OUTPUT_VALUES // 10:
            break
    raise DataError("Some paths go on and on. Give `end`, or a way to an absorbing state.")


class _Model:
    def __init__(self, rates: Mapping[Any, Rate], shape: Any, frame: pd.DataFrame) -> None:
        if not rates or any(not isinstance(k, tuple) or len(k) != 2 or k[0] == k[1] for k in rates):
            raise DataError("`rates` maps pairs of different states to rates: {('a', 'b'): 0.1}.")
        if isinstance(shape, Mapping) and (unknown := [key for key in shape if key not in rates]):
            raise DataError(f"`shape` has {listing(unknown)}, which `rates` has not.")
        sources = [canonical(source) for source, _ in rates]
        self.states: list[Label] = list(
            dict.fromkeys([*sources, *(canonical(k) for _, k in rates)])
        )
        check_state_count(len(self.states), "`rates`")
        self.frame = frame
        self.transitions: list[tuple[Any, ...]] = []  # source, target, rate, shape, key
        for key, rate in rates.items():
            power = shape.get(key, 1.0) if isinstance(shape, Mapping) else shape
            if not power > 0:
                raise DataError(f"The shape of {key} must be positive, not {power}.")
            self.transitions.append((*(find(x, self.states) for x in key), rate, power, key))
        self.is_left = np.array([state in sources for state in self.states])

    def initial_states(self, initial: Any, n: int) -> Indices:
        given = initial if is_array(initial) else [self.states[0] if initial is None else initial]
        codes, labels = pd.factorize(pd.Series(given), use_na_sentinel=False)
        states = np.array([find(label, self.states) for label in labels])[codes]
        if len(states) not in (1, n) or not self.is_left[states].all():
            raise DataError(f"`initial` must be one state that can be left, or {n:,} of them.")
        return np.broadcast_to(states, n).copy()

    def draw(
        self,
        subject: Indices,
        state: Indices,
        previous: Indices,
        start: Floats,
        frailty: Floats,
        random: np.random.Generator,
    ) -> tuple[Floats, Indices]:
        """Return the earliest of each subject's latent waits, and where it leads."""
        wait, target = np.full(len(subject), np.inf), state.copy()
        for source in np.unique(state):
            here = np.flatnonzero(state == source)
            exits = [transition for transition in self.transitions if transition[0] == source]
            if any(callable(rate) for _, _, rate, _, _ in exits):
                frame = self.frame.iloc[subject[here]].assign(
                    previous=pd.Categorical.from_codes(previous[here], self.states),
                    start=start[here],
                )
            for _, destination, rate, power, key in exits:
                values = _numbers(
                    rate(frame) if callable(rate) else rate, len(here), f"The rate of {key}"
                )
                with np.errstate(divide="ignore", over="ignore"):
                    latent = (random.standard_exponential(len(here)) / frailty[here]) ** (
                        1 / power
                    ) / values
                sooner = latent < wait[here]
                wait[here[sooner]], target[here[sooner]] = latent[sooner], destination
        return wait, target

    def stays(self, columns: list[Array]) -> pd.DataFrame:
        order = order_by_code(columns[0])
        subject, start, stop, source, target = (column[order] for column in columns)
        if np.isinf(stop).any():
            raise DataError("Some subjects never leave their state. Give `end`.")
        stays = {"id": subject + 1, "start": start, "stop": stop}
        for name, codes in (("from", source), ("to", target)):
            stays[name] = pd.Categorical.from_codes(codes, self.states)
        stays |= {name: self.frame[name].array.take(subject) for name in self.frame.columns}
        return pd.DataFrame(stays, copy=False)


def _covariates(covariates: object, n: int) -> pd.DataFrame:
    if covariates is None:
        return pd.DataFrame(index=pd.RangeIndex(n))
    frame = Table(covariates).frame.reset_index(drop=True)
    if len(frame) != n:
        raise DataError(f"`covariates` has {len(frame):,} rows for {n:,} subjects.")
    if taken := [name for name in _COLUMNS if name in frame.columns]:
        raise DataError(f"A covariate cannot be called {listing(taken)}. Rename it.")
    return frame


def _numbers(values: Any, n: int, what: str, infinite: bool = False) -> Floats:
    numbers = np.asarray(values, dtype=np.float64)
    valid = (numbers >= 0).all() and (infinite or np.isfinite(numbers).all())
    if numbers.shape not in ((), (n,)) or not valid:
        raise DataError(f"{what} must be one number that is not negative, or one per subject.")
    return np.broadcast_to(numbers, n)
