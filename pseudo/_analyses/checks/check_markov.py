"""`check_markov`: do the rates of transition depend on where subjects have been?

The log-rank statistics of each transition are those of Titman and Putter (2022).
Let Z_j be 1 for a subject who was in state j at the landmark, and q_j(t) the share of those at risk
at t who were. Over the transitions after the landmark,

    score_j = sum of (Z_j - q_j),      covariance_jk = sum of q_j ([j = k] - q_k).
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pseudo._base import limits
from pseudo._base.errors import DataError, check_count, show
from pseudo._base.tasks import one_blas_thread
from pseudo._base.types import Floats, Indices, Times
from pseudo._base.weights import Weights
from pseudo._display.drawing.curves import draw_traces
from pseudo._display.report import Printable, Report, p_value
from pseudo._inference.intervals import whitening
from pseudo._inputs.history.cohort import Cohort
from pseudo._inputs.history.history import History, cohort_of
from pseudo._inputs.history.stays import Stays
from pseudo._inputs.outcomes.titles import titles_of
from pseudo._inputs.tables.times import until

_NO_VARIANCE = 1e-9
_MANY_DIRECTIONS = 300  # whose covariance is too large to be worth its root

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_QUANTILES = np.linspace(0.05, 0.9, 18)  # of the times of the transitions: the default landmarks
_ENOUGH = 8  # transitions that a state must be expected to have, to count at such a landmark
_COPIES = 2  # of the deviations, which are held at once
_LEVEL = 0.05  # of the advice, over all the transitions
_TRACE_COLUMNS = ["from_state", "to_state", "landmark", "state", "z"]


@dataclass(frozen=True, kw_only=True)
class Point:
    """One landmark's statistics, for the states whose share at risk is not always 0 or 1."""

    landmark: float
    states: Indices
    deviations: Floats  # Z - q by [state, transition], and 0 for those before the landmark
    scores: Floats
    covariance: Floats
    expected: Floats  # the sum of q

    @property
    def z(self) -> Floats:
        return np.asarray(self.scores / np.sqrt(np.diag(self.covariance)))

    def whitened(self, chosen: Indices) -> Floats:
        """Return these states' deviations, so that their quadratic form is a sum of squares."""
        root, _ = whitening(self.covariance[np.ix_(chosen, chosen)])
        return root @ self.deviations[chosen]


def states_at(stays: Stays, time: float, n_states: int) -> Indices:
    """Return each subject's state just after a time, or `n_states` if it is not followed then."""
    holds = (stays.start <= until(time)) & (stays.stop > until(time))
    states = np.full(stays.n_subjects, n_states)
    states[stays.subjects()[holds]] = stays.source[holds]
    return states


class Transition:
    """The times of one kind of transition, and who was at risk of it."""

    def __init__(self, stays: Stays, weights: Weights, source: int, target: int) -> None:
        at_risk = np.flatnonzero((stays.source == source) & (stays.stop > stays.start))
        self._subjects = stays.subjects()[at_risk]
        self._weights = weights.take(self._subjects).values
        self._movers = np.flatnonzero((stays.target[at_risk] == target) & (self._weights > 0))
        self.weights = self._weights[self._movers]  # of the transitions
        self.times, self._when = np.unique(stays.stop[at_risk][self._movers], return_inverse=True)
        # A stay is at risk at times[first:last].
        self._first = np.searchsorted(self.times, stays.start[at_risk], "right")
        self._last = np.searchsorted(self.times, stays.stop[at_risk], "right")

    def point(self, landmark: float, states_then: Indices, n_states: int) -> Point:
        then = states_then[self._subjects]
        length = len(self.times) + 1
        size = (n_states + 1) * length
        changes = np.bincount(then * length + self._first, self._weights, size)
        changes -= np.bincount(then * length + self._last, self._weights, size)
        at_times = np.cumsum(changes.reshape(-1, length), axis=1)
        at_risk = at_times[:, self._when]  # [state, transition]

        is_later = self.times[self._when] > until(landmark)
        shares = is_later * at_risk[:n_states] / at_risk.sum(axis=0)  # q
        states = np.flatnonzero((shares * (1 - shares)) @ self.weights > _NO_VARIANCE)
        shares = shares[states]
        deviations = is_later * (then[self._movers] == states[:, None]) - shares
        expected = shares @ self.weights
        return Point(
            landmark=landmark,
            states=states,
            deviations=deviations,
            scores=deviations @ self.weights,
            covariance=np.diag(expected) - (shares * self.weights) @ shares.T,
            expected=expected,
        )


def summary(
    whitened: list[Floats], weights: Floats, replicates: int, random: np.random.Generator
) -> tuple[float, float]:
    """Return the mean root of the landmarks' quadratic forms, and its p-value.

    `whitened` holds each landmark's deviations, by [direction, transition]. Under the null, each
    transition's are multiplied by one standard normal number. Their sums are then jointly normal,
    so they are drawn from that law, which costs the same for any number of transitions.
    """
    firsts = np.cumsum([0, *map(len, whitened[:-1])])
    deviations = np.vstack(whitened)

    def mean_root(scores: Floats) -> Floats:
        return np.asarray(np.sqrt(np.add.reduceat(scores**2, firsts)).mean(axis=0))

    statistic = float(mean_root(deviations @ weights))
    if len(deviations) > max(len(weights), _MANY_DIRECTIONS):  # the multipliers are then fewer
        root = deviations * np.sqrt(weights)
    else:
        variances, directions = np.linalg.eigh((deviations * weights) @ deviations.T)
        root = (directions * np.sqrt(variances.clip(0))) @ directions.T
    draws = mean_root(root @ random.standard_normal((root.shape[1], replicates)))
    return statistic, (1 + int(np.count_nonzero(draws >= statistic))) / (1 + replicates)


@dataclass(frozen=True, repr=False)
class MarkovCheck(Printable):
    """The result of `check_markov`.

    Attributes
    ----------
    advice : str
        What was found, and the method that it calls for.
    """

    advice: str
    _tests: pd.DataFrame
    _traces: pd.DataFrame
    _time_unit: str | None

    def to_frame(self) -> pd.DataFrame:
        """Return the test of each transition.

        Returns
        -------
        pandas.DataFrame
            The columns are from_state, to_state, statistic and p_value. Both numbers are NaN where
            those at risk have all been in the same states.
        """
        return self._tests.copy()

    def traces(self) -> pd.DataFrame:
        """Return the log-rank statistics behind the tests.

        Returns
        -------
        pandas.DataFrame
            The columns are from_state, to_state, landmark, state and z. A positive z means that
            those who were in the state at the landmark make the transition faster afterwards.
        """
        return self._traces.copy()

    def plot(self, *, labels: Mapping[Any, str] | None = None) -> Axes:
        """Draw the traces, with a panel for each transition.

        Parameters
        ----------
        labels : mapping, optional
            New names for the states.

        Returns
        -------
        matplotlib.axes.Axes
            The first panel of a new figure.
        """
        if self._traces.empty:
            raise DataError("There is nothing to draw, since no transition could be tested.")
        states = [*self._traces["state"], *self._tests["from_state"], *self._tests["to_state"]]
        titles = titles_of([], self._time_unit, labels, list(dict.fromkeys(states)))
        return draw_traces(self._traces, self._tests, titles)

    def _report(self) -> Report:
        table = self._tests.set_index(["from_state", "to_state"])
        table = table.assign(p_value=table["p_value"].map(p_value)).rename(columns={"p_value": "p"})
        notes = [self.advice]
        if self._tests["p_value"].isna().any():
            notes.insert(0, "There is no test where too few at risk have had different pasts.")
        return Report(title="Is the process Markov?", facts={}, table=table, notes=notes)


@one_blas_thread()
def check_markov(
    history: History, landmarks: Times | None = None, *, replicates: int = 1000, seed: int = 0
) -> MarkovCheck:
    """Test, for each transition, whether its rate depends on the state at earlier times.

    If none does, `transition_probabilities` may use ``method="markov"``. At each landmark, a
    log-rank statistic compares the later rate between the states that subjects were in then. The
    test is of the mean of its size over the landmarks. Pseudo-observations of occupation and time
    in a state need no Markov assumption.

    Parameters
    ----------
    history : History
        Multistate data.
    landmarks : float or list of float, optional
        By default, those of 18 quantiles of the times of transition at which two or more states
        have enough at risk.
    replicates : int, default 1000
        The number of draws behind each p-value.
    seed : int, default 0
        Their seed.

    Returns
    -------
    MarkovCheck
        The tests, their traces over the landmarks, and advice.

    Raises
    ------
    DataError
        If the history has only one state in which time is spent, or has sampling weights.

    See Also
    --------
    transition_probabilities : The estimates that rest on the assumption, and those that do not.

    References
    ----------
    Titman and Putter (2022), Biostatistics 23(2).

    Examples
    --------
    >>> history = pseudo.History.from_transitions(
    ...     pseudo.datasets.ebmt4(), id="id", stop="stop", from_state="from", to_state="to"
    ... )
    >>> pseudo.check_markov(history).to_frame().columns.tolist()
    ['from_state', 'to_state', 'statistic', 'p_value']
    """
    cohort = cohort_of(history)
    check_count("replicates", replicates, 2)
    _check_history(cohort)
    stays, n_states = cohort.stays, len(cohort.states)
    if landmarks is None:
        moves = (stays.source != stays.target) & stays.spread(cohort.weights).positive
        copies = stays.spread(cohort.weights).take(moves).values
        times = _quantiles(stays.stop[moves], copies)
    else:
        times = np.sort(cohort.requested(cohort.clock.requested(landmarks, "landmarks")))
        limits.check_output(
            len(times) * n_states * (_COPIES * len(stays) + replicates),
            f"{len(times):,} landmarks",
            "Use fewer landmarks: about twenty are enough.",
        )
        for time in times:
            cohort.holding(time, ~cohort.absorbing)  # refuses one at which nobody is left
    states_then = [states_at(stays, time, n_states) for time in times]

    random = np.random.default_rng(seed)
    tests, traces = [], []
    for source, target in np.argwhere(cohort.observed() & ~np.eye(n_states, dtype=bool)).tolist():
        transition = Transition(stays, cohort.weights, source, target)
        points = [transition.point(*at, n_states) for at in zip(times, states_then, strict=True)]
        whitened, shown = _usable(points, least=_ENOUGH if landmarks is None else 0)
        result = (np.nan, np.nan)
        if whitened:
            result = summary(whitened, transition.weights, replicates, random)
        pair = (cohort.states[source], cohort.states[target])
        tests.append((*pair, *result))
        traces += [(*pair, time, cohort.states[state], z) for time, state, z in shown]
    frame = pd.DataFrame(tests, columns=["from_state", "to_state", "statistic", "p_value"])
    trace_frame = pd.DataFrame(traces, columns=_TRACE_COLUMNS)
    return MarkovCheck(_advice(frame), frame, trace_frame, cohort.clock.unit)


def _check_history(cohort: Cohort) -> None:
    stays = cohort.stays
    if stays.source.min() == stays.source.max() or (stays.source == stays.target).all():
        raise DataError(
            "Subjects have no earlier states to tell them apart, so there is nothing to test. The "
            "test needs time in two or more states; recurrent events can be numbered as states."
        )
    if cohort.weights.sampling:
        raise DataError(
            "The test counts transitions, and takes no sampling weights. Use "
            "transition_probabilities with method='landmark', which does not need it."
        )


def _quantiles(times: Floats, weights: Floats) -> Floats:
    order = np.argsort(times)
    places = np.searchsorted(np.cumsum(weights[order]), _QUANTILES * weights.sum())
    return np.unique(times[order][places])


def _usable(points: Sequence[Point], least: float) -> tuple[list[Floats], list[tuple[Any, ...]]]:
    """Return the whitened deviations of the landmarks with two states to compare, and each z."""
    whitened, shown = [], []
    for point in points:
        chosen = np.flatnonzero(point.expected >= least)
        if len(chosen) < 2:
            continue
        # The states with too few at risk would otherwise count together, as one more.
        compared = chosen if len(chosen) == len(point.states) else chosen[1:]
        whitened.append(point.whitened(compared))
        shown += [(point.landmark, point.states[j], point.z[j]) for j in chosen]
    return whitened, shown


def _advice(tests: pd.DataFrame) -> str:
    """Bonferroni's rule keeps the chance of a false alarm, over all the transitions, at 5%."""
    tested = tests.dropna(subset="p_value")
    if tested.empty:
        return (
            "No transition can be tested, because too few at risk have been in different states. "
            "Keep to method='landmark' in transition_probabilities."
        )
    found = tested[tested["p_value"] * len(tested) < _LEVEL]
    if found.empty:
        return (
            "There is no clear sign that a rate depends on earlier states, so method='markov' may "
            "be used in transition_probabilities.\nA small study can miss a dependence."
        )
    names = [
        f"{show(a)} to {show(b)}"
        for a, b in zip(found["from_state"], found["to_state"], strict=True)
    ]
    return (
        f"The rate depends on earlier states: from {', and from '.join(names)}.\nUse "
        "method='landmark' in transition_probabilities, and not 'markov'."
    )
