"""`simulate`: multistate cohorts with known truth."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from typing import Any, SupportsIndex, TypeAlias, cast

import numpy as np
import pandas as pd

from ._base import limits
from ._base.errors import DataError, check_count, listing
from ._base.sorting import order_by_code
from ._base.types import Array, ArrayLike, Floats, Indices, Labels, TableLike
from ._inputs.tables.frames import Table, is_array
from ._inputs.tables.labels import Label, canonical, check_state_count, find

Rate: TypeAlias = float | Callable[[pd.DataFrame], Any]
Seed: TypeAlias = (
    SupportsIndex
    | ArrayLike
    | np.random.SeedSequence
    | np.random.BitGenerator
    | np.random.Generator
    | np.random.RandomState
)

_COLUMNS = ("id", "start", "stop", "from", "to", "previous")
_LONGEST_PATH = 10_000  # stays; a longer path is taken to have no end
_MOST_STAYS = limits.OUTPUT_VALUES // 10  # a stay takes up to about ten values
_SHORTEST_STAY = 1e-11  # relative to its start; a shorter one would be read as an instant


def simulate(
    n: int,
    rates: Mapping[tuple[Hashable, Hashable], Rate],
    *,
    covariates: TableLike | None = None,
    initial: Labels | None = None,
    shape: float | Mapping[tuple[Hashable, Hashable], float] = 1.0,
    frailty: float = 0.0,
    censoring: Rate = 0.0,
    end: float | ArrayLike = np.inf,
    uncensored: bool = False,
    seed: Seed | None = None,
) -> pd.DataFrame:
    """Simulate the paths of `n` subjects through a multistate model.

    After a time d in its state, a subject's cumulative hazard of a transition is
    ``Z * (rate * d) ** shape``, with Z its frailty.

    Parameters
    ----------
    n : int
        The number of subjects.
    rates : dict
        The transitions, as ``{(from, to): rate}``. A rate is a number, or a function of a frame
        with a row per subject that enters the state: the covariates, `previous` (missing in the
        first stay) and `start`.
    covariates : table, optional
        A table with `n` rows.
    initial : label or array of labels, optional
        The state at time 0, or one per subject. By default the first in `rates`.
    shape : float or dict, default 1.0
        The Weibull shape, or a dict of them by transition. 1 is a constant hazard, and
        infinity a wait of exactly 1 / rate.
    frailty : float, default 0.0
        The variance of Z, which is gamma with mean 1 and shared by all transitions.
    censoring : float or callable, default 0.0
        The rate of exponential censoring: a number, or a function of the covariates.
    end : float or array, default inf
        The end of follow-up, for all or per subject.
    uncensored : bool, default False
        Return the paths that the same seed gives, as they go on after `censoring`.
    seed : int or numpy.random.Generator, optional
        Anything that ``numpy.random.default_rng`` takes.

    Returns
    -------
    pandas.DataFrame
        A row per stay, with the columns id, start, stop, from and to, and the covariates. A stay
        that ends in censoring has the same state in from and to.

    Raises
    ------
    DataError
        If an argument does not fit the model, or some paths never end.

    See Also
    --------
    History.from_transitions : Read the result.

    Examples
    --------
    >>> rates = {("well", "ill"): lambda d: 0.2 * 2.0 ** d["x"], ("ill", "dead"): 0.3}
    >>> stays = pseudo.simulate(4, rates, covariates={"x": [0, 0, 1, 1]}, censoring=0.1, seed=1)
    >>> list(stays.columns)
    ['id', 'start', 'stop', 'from', 'to', 'x']
    """
    check_count("n", n)
    limits.check_output(5 * n, f"{n:,} subjects", "Simulate fewer.")
    frame = _covariates(covariates, n)
    model = _Model(rates, shape, frame)
    state = model.initial_states(initial, n)
    ends = _numbers(end, n, "`end`", infinite=True)
    if not (ends > 0).all() or not 0 <= frailty < np.inf:
        raise DataError("`end` must be positive, and `frailty` 0 or more.")

    random = np.random.default_rng(cast(Any, seed))
    with np.errstate(divide="ignore"):
        rate = censoring(frame) if callable(censoring) else censoring
        censoring_rates = _numbers(rate, n, "`censoring`")
        censoring_times = random.standard_exponential(n) / censoring_rates
    frailties = random.gamma(1 / frailty, frailty, n) if frailty else np.ones(n)
    last_seen = ends if uncensored else np.minimum(ends, censoring_times)

    # Each round draws one stay for all who are still moving. Censoring only hides stays, so that
    # a seed gives the same paths with and without it.
    moving = _Arrivals(subject=np.arange(n), state=state, previous=np.full(n, -1), time=np.zeros(n))
    rounds = []
    for _ in range(_LONGEST_PATH):
        wait, target = model.draw(moving, frailties[moving.subject], random)
        stop = np.maximum(moving.time + wait, moving.time * (1 + _SHORTEST_STAY))
        rounds.append(_observed(moving, stop, target, last_seen[moving.subject]))
        goes_on = (stop <= ends[moving.subject]) & np.isfinite(stop) & model.can_be_left[target]
        moving = _Arrivals(
            subject=moving.subject[goes_on],
            state=target[goes_on],
            previous=moving.state[goes_on],
            time=stop[goes_on],
        )
        if not len(moving.subject):
            return model.as_frame(rounds)
        if len(moving.subject) * len(rounds) > _MOST_STAYS:
            break
    raise DataError("Some paths go on and on. Give `end`, or a way to an absorbing state.")


@dataclass(frozen=True, kw_only=True)
class _Arrivals:
    """Subjects who enter `state` at `time`. `previous` is the state before, or -1 at time 0."""

    subject: Indices
    state: Indices
    previous: Indices
    time: Floats


@dataclass(frozen=True, kw_only=True)
class _Transition:
    key: tuple[Hashable, Hashable]  # as the user spelt it
    source: int
    target: int
    rate: Rate
    shape: float


class _Model:
    """The states, the Weibull transitions between them, and the subjects' covariates."""

    def __init__(self, rates: Mapping[Any, Rate], shape: Any, covariates: pd.DataFrame) -> None:
        if not rates or not all(map(_is_transition, rates)):
            raise DataError("`rates` maps pairs of different states to rates: {('a', 'b'): 0.1}.")
        shapes = shape if isinstance(shape, Mapping) else dict.fromkeys(rates, shape)
        unknown = [key for key in shapes if key not in rates]
        if unknown:
            raise DataError(f"`shape` has {listing(unknown)}, which `rates` has not.")
        sources = [canonical(source) for source, _ in rates]
        targets = [canonical(target) for _, target in rates]
        self.states: list[Label] = list(dict.fromkeys(sources + targets))
        check_state_count(len(self.states), "`rates`")
        self.can_be_left = np.array([state in sources for state in self.states])
        self.covariates = covariates
        self.transitions = [
            self._transition(key, rate, shapes.get(key, 1.0)) for key, rate in rates.items()
        ]

    def _transition(self, key: tuple[Hashable, Hashable], rate: Rate, shape: float) -> _Transition:
        if not shape > 0:
            raise DataError(f"The shape of {key} must be positive, not {shape}.")
        source = find(key[0], self.states)
        target = find(key[1], self.states)
        return _Transition(key=key, source=source, target=target, rate=rate, shape=shape)

    def initial_states(self, initial: Any, n: int) -> Indices:
        """Return each subject's state at time 0."""
        if initial is None:
            initial = [self.states[0]]
        elif not is_array(initial):
            initial = [initial]
        codes, labels = pd.factorize(pd.Series(initial), use_na_sentinel=False)
        states = np.array([find(label, self.states) for label in labels])[codes]
        if len(states) not in (1, n) or not self.can_be_left[states].all():
            raise DataError(f"`initial` must be one state that can be left, or {n:,} of them.")
        return np.broadcast_to(states, n).copy()

    def draw(
        self, arrivals: _Arrivals, frailty: Floats, random: np.random.Generator
    ) -> tuple[Floats, Indices]:
        """Return the earliest of each subject's latent waits, and where it leads."""
        wait = np.full(len(arrivals.subject), np.inf)
        target = arrivals.state.copy()
        for source in np.unique(arrivals.state):
            here = np.flatnonzero(arrivals.state == source)
            exits = [transition for transition in self.transitions if transition.source == source]
            if any(callable(transition.rate) for transition in exits):
                frame = self.covariates.iloc[arrivals.subject[here]].assign(
                    previous=pd.Categorical.from_codes(arrivals.previous[here], self.states),
                    start=arrivals.time[here],
                )
            for transition in exits:
                rate = transition.rate(frame) if callable(transition.rate) else transition.rate
                rates = _numbers(rate, len(here), f"The rate of {transition.key}")
                # The cumulative hazard at the wait, Z (rate * wait) ** shape, is exponential.
                hazard = random.standard_exponential(len(here))
                with np.errstate(divide="ignore", over="ignore"):
                    latent = (hazard / frailty[here]) ** (1 / transition.shape) / rates
                sooner = latent < wait[here]
                wait[here[sooner]] = latent[sooner]
                target[here[sooner]] = transition.target
        return wait, target

    def as_frame(self, rounds: list[dict[str, Array]]) -> pd.DataFrame:
        """Return the stays of all the rounds, by subject and time, with the covariates."""
        joined = {name: np.concatenate([stays[name] for stays in rounds]) for name in rounds[0]}
        if np.isinf(joined["stop"]).any():
            raise DataError("Some subjects never leave their state. Give `end`.")
        order = order_by_code(joined["subject"])
        subject = joined["subject"][order]
        columns = {
            "id": subject + 1,
            "start": joined["start"][order],
            "stop": joined["stop"][order],
            "from": pd.Categorical.from_codes(joined["from"][order], self.states),
            "to": pd.Categorical.from_codes(joined["to"][order], self.states),
        }
        for name in self.covariates.columns:
            columns[name] = self.covariates[name].array.take(subject)
        return pd.DataFrame(columns, copy=False)


def _is_transition(key: object) -> bool:
    return isinstance(key, tuple) and len(key) == 2 and key[0] != key[1]


def _observed(
    arrivals: _Arrivals, stop: Floats, target: Indices, last_seen: Floats
) -> dict[str, Array]:
    """Return the columns of these stays, as far as they are seen."""
    columns = {
        "subject": arrivals.subject,
        "start": arrivals.time,
        "stop": np.minimum(stop, last_seen),
        "from": arrivals.state,
        "to": np.where(stop <= last_seen, target, arrivals.state),
    }
    seen = arrivals.time < last_seen
    return {name: values[seen] for name, values in columns.items()}


def _covariates(covariates: object, n: int) -> pd.DataFrame:
    if covariates is None:
        return pd.DataFrame(index=pd.RangeIndex(n))
    frame = Table(covariates).frame.reset_index(drop=True)
    if len(frame) != n:
        raise DataError(f"`covariates` has {len(frame):,} rows for {n:,} subjects.")
    taken = [name for name in _COLUMNS if name in frame.columns]
    if taken:
        raise DataError(f"A covariate cannot be called {listing(taken)}. Rename it.")
    return frame


def _numbers(values: Any, n: int, what: str, infinite: bool = False) -> Floats:
    """Return `n` numbers that are not negative, from one or from `n`."""
    numbers = np.asarray(values, dtype=np.float64)
    valid = (numbers >= 0).all() and (infinite or np.isfinite(numbers).all())
    if numbers.shape not in ((), (n,)) or not valid:
        raise DataError(f"{what} must be one number that is not negative, or one per subject.")
    return np.broadcast_to(numbers, n)
