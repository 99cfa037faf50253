"""The outcomes that a user can ask for. `quantities.py` says what they mean for a history."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

from pseudo._base.errors import DataError, show
from pseudo._base.types import Labels
from pseudo._inputs.tables.columns import is_number
from pseudo._inputs.tables.labels import Label, as_labels, canonical, level_label

_WORDS = {  # for an outcome that names no state
    "survival": "Survival",
    "failure": "Risk",
    "restricted_mean": "Restricted mean survival time",
    "conditional_mean": "Mean time to failure among those who fail",
    "mean_count": "Mean number of events",
    "cumulative_hazard": "Cumulative hazard",
}
_WORDS_WITH_STATES = {
    "occupation": "Probability of being in {}",
    "length_of_stay": "Mean time in {}",
    "cumulative_incidence": "Cumulative incidence of {}",
    "time_lost": "Mean time lost to {}",
    "mean_count": "Mean number of transitions, {}",
    "cumulative_hazard": "Cumulative hazard, {}",
}
PROBABILITIES = ("failure", "survival", "cumulative_incidence", "occupation")
TRANSITIONS = ("mean_count", "cumulative_hazard")


@dataclass(frozen=True, repr=False)
class Outcome:
    """What `survival`, `occupation` and the other outcome functions return.

    Outcomes add, subtract and divide, with each other and with numbers, and numbers scale them.
    A ratio is that of the two means.

    Attributes
    ----------
    kind : str
        The name of the function that made it, or ``"sum"`` or ``"ratio"``.
    states : tuple
        Its states or causes. For a transition they are (from, to), with None for any.

    See Also
    --------
    observations : Compute the pseudo-observations of an outcome.
    estimate : Estimate its mean.

    Examples
    --------
    >>> pseudo.length_of_stay("well") + 0.5 * pseudo.length_of_stay("ill")
    length_of_stay('well') + 0.5 * length_of_stay('ill')
    """

    kind: str  # or "sum", "ratio", or "one" for the number
    states: tuple[Label, ...] = ()  # for a transition (from, to), with None for any
    _terms: tuple[tuple[float, Outcome], ...] = ()

    __array_ufunc__ = None  # so that numpy's numbers leave the arithmetic to us

    @property
    def label(self) -> str:
        """The default name in results, such as "occupation 2" or "mean_count 1->2"."""
        if self._terms:
            return repr(self)
        if not _names_states(self):
            return self.kind
        separator = "->" if self.kind in TRANSITIONS else "+"
        names = ["any" if state is None else str(state) for state in self.states]
        return f"{self.kind} {separator.join(names)}"

    def __repr__(self) -> str:
        return _spelt(self, _as_call)

    def __add__(self, other: Outcome | float) -> Outcome:
        return _sum(_scaled(self, 1.0) + _scaled(other, 1.0))

    def __radd__(self, other: float) -> Outcome:
        return _sum(_scaled(other, 1.0) + _scaled(self, 1.0))

    def __sub__(self, other: Outcome | float) -> Outcome:
        return _sum(_scaled(self, 1.0) + _scaled(other, -1.0))

    def __rsub__(self, other: float) -> Outcome:
        return _sum(_scaled(other, 1.0) + _scaled(self, -1.0))

    def __neg__(self) -> Outcome:
        return self * -1

    def __mul__(self, factor: float) -> Outcome:
        if isinstance(factor, Outcome):
            raise TypeError("Outcomes do not multiply: a product of means is no outcome's mean.")
        return _sum(_scaled(self, _number(factor)))

    __rmul__ = __mul__

    def __truediv__(self, other: Outcome | float) -> Outcome:
        if not isinstance(other, Outcome):
            if _number(other) == 0:
                raise ZeroDivisionError(f"The outcome {self} cannot be divided by 0.")
            return self * (1 / _number(other))
        return Outcome("ratio", _terms=((1.0, self), (1.0, other)))

    def __rtruediv__(self, other: float) -> Outcome:
        return _sum(_scaled(other, 1.0)) / self


def terms_of(outcome: Outcome) -> tuple[tuple[float, Outcome], ...]:
    """Return a sum's terms with their coefficients, or the two sides of a ratio. Else none."""
    return outcome._terms  # noqa: SLF001


def sides_of(ratio: Outcome) -> tuple[Outcome, Outcome]:
    """Return the numerator and the denominator of a ratio."""
    (_, numerator), (_, denominator) = terms_of(ratio)
    return numerator, denominator


def _names_states(outcome: Outcome) -> bool:
    return any(state is not None for state in outcome.states)


def _number(value: object) -> float:
    if not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise TypeError(f"An outcome combines with outcomes and finite numbers, not {show(value)}.")
    return float(value)


def _scaled(value: Outcome | float, multiplier: float) -> tuple[tuple[float, Outcome], ...]:
    """Return the terms of `multiplier * value`. The number 0 has none."""
    if not isinstance(value, Outcome):
        number = _number(value)
        return ((multiplier * number, Outcome("one")),) if number else ()
    terms = terms_of(value) if value.kind == "sum" else ((1.0, value),)
    return tuple((multiplier * coefficient, term) for coefficient, term in terms)


def _sum(terms: tuple[tuple[float, Outcome], ...]) -> Outcome:
    """Return the sum of these terms. One times an outcome is that outcome itself."""
    if not terms:
        terms = ((0.0, Outcome("one")),)
    coefficient, first = terms[0]
    if len(terms) == 1 and coefficient == 1 and first.kind != "one":
        return first
    return Outcome("sum", _terms=terms)


def _spelt(outcome: Outcome, name: Callable[[Outcome], str]) -> str:
    """Write out the arithmetic, with `name` for each plain outcome."""
    if outcome.kind == "ratio":
        sides = [
            f"({_spelt(side, name)})" if terms_of(side) else name(side)
            for side in sides_of(outcome)
        ]
        return " / ".join(sides)
    if outcome.kind != "sum":
        return name(outcome)
    text = ""
    for coefficient, term in terms_of(outcome):
        if text:
            text += " - " if coefficient < 0 else " + "
        elif coefficient < 0:
            text = "-"
        size = show(abs(coefficient))
        if term.kind == "one":
            text += size
        elif size == "1":
            text += _spelt(term, name)
        else:
            text += f"{size} * {_spelt(term, name)}"
    return text


def _as_call(outcome: Outcome) -> str:
    arguments = ", ".join(map(show, outcome.states)) if _names_states(outcome) else ""
    return f"{outcome.kind}({arguments})"


def in_words(outcome: Outcome, labels: Mapping[Any, str]) -> str:
    """Describe an outcome for the axis of a figure, with new names for its states."""
    text = _spelt(outcome, partial(_plain_words, labels)).replace(
        " * ", " \N{MULTIPLICATION SIGN} "
    )
    return text[0].upper() + text[1:]


def _plain_words(labels: Mapping[Any, str], outcome: Outcome) -> str:
    """Describe an outcome without arithmetic, as in the middle of a sentence."""
    if _names_states(outcome):
        noun = "cause" if outcome.kind in ("cumulative_incidence", "time_lost") else "state"
        separator = " to " if outcome.kind in TRANSITIONS else " or "
        states = separator.join(_state_in_words(state, noun, labels) for state in outcome.states)
        text = _WORDS_WITH_STATES[outcome.kind].format(states)
    else:
        text = _WORDS[outcome.kind]
    return text[0].lower() + text[1:]


def _state_in_words(state: Label, noun: str, labels: Mapping[Any, str]) -> str:
    if state is None:
        return "any"
    label = level_label(labels, ["state"], state)
    return f"{noun} {label}" if is_number(label) else label


def states_in(outcome: Outcome) -> list[Label]:
    """Return those that it names, in any of its terms."""
    own = [state for state in outcome.states if state is not None]
    return own + [state for _, term in outcome._terms for state in states_in(term)]  # noqa: SLF001


def _of_states(kind: str, states: tuple[Labels, ...]) -> Outcome:
    labels = as_labels([label for state in states for label in as_labels(state)])
    if not labels:
        raise DataError(f"{kind} needs at least one state, as in {kind}('ill').")
    return Outcome(kind, labels)


def occupation(*states: Labels) -> Outcome:
    """Ask for the probability of being in one of `states` at the time.

    Parameters
    ----------
    *states : label or list of labels
        One or more states of the history.

    Returns
    -------
    Outcome
        The outcome, to pass to `observations` or `estimate`.

    Raises
    ------
    DataError
        If no state is given.

    See Also
    --------
    length_of_stay : The area under this probability.

    Examples
    --------
    >>> stays = {"id": [1, 1, 2], "t": [1, 3, 4], "to": ["ill", "dead", "censor"]}
    >>> history = pseudo.History.from_transitions(stays, id="id", stop="t", to_state="to")
    >>> estimate = pseudo.estimate(history, pseudo.occupation("ill"), at=2)
    >>> estimate.to_frame()["estimate"].round(3).tolist()
    [0.5]
    """
    return _of_states("occupation", states)


def length_of_stay(*states: Labels) -> Outcome:
    """Ask for the expected time spent in `states`, from the origin up to the time.

    Parameters
    ----------
    *states : label or list of labels
        One or more states of the history.

    Returns
    -------
    Outcome
        The outcome, to pass to `observations` or `estimate`.

    Raises
    ------
    DataError
        If no state is given.

    See Also
    --------
    occupation : The probability of being in the states.
    restricted_mean : The time spent in all the states that are not absorbing.

    Examples
    --------
    >>> stays = {"id": [1, 1, 2], "t": [1, 3, 4], "to": ["ill", "dead", "censor"]}
    >>> history = pseudo.History.from_transitions(stays, id="id", stop="t", to_state="to")
    >>> estimate = pseudo.estimate(history, pseudo.length_of_stay("ill"), at=3)
    >>> estimate.to_frame()["estimate"].round(3).tolist()
    [1.0]
    """
    return _of_states("length_of_stay", states)


def survival() -> Outcome:
    """Ask for the probability of being free of every cause, or in no absorbing state.

    Returns
    -------
    Outcome
        The outcome, to pass to `observations` or `estimate`.

    See Also
    --------
    failure : One minus this probability.
    restricted_mean : The area under it.

    Examples
    --------
    >>> history = pseudo.History.from_survival(time=[1, 2, 3, 4], event=[1, 1, 0, 1])
    >>> estimate = pseudo.estimate(history, pseudo.survival(), at=1)
    >>> estimate.to_frame()["estimate"].round(3).tolist()
    [0.75]
    """
    return Outcome("survival")


def failure() -> Outcome:
    """Ask for the risk of having failed by the time, which is one minus `survival`.

    Returns
    -------
    Outcome
        The outcome, to pass to `observations` or `estimate`.

    See Also
    --------
    survival : One minus this probability.
    cumulative_incidence : The risk of one cause.

    Examples
    --------
    >>> history = pseudo.History.from_survival(time=[1, 2, 3, 4], event=[1, 1, 0, 1])
    >>> estimate = pseudo.estimate(history, pseudo.failure(), at=1)
    >>> estimate.to_frame()["estimate"].round(3).tolist()
    [0.25]
    """
    return Outcome("failure")


def restricted_mean() -> Outcome:
    """Ask for the area under the survival curve, from the origin up to the time.

    Returns
    -------
    Outcome
        The outcome, to pass to `observations` or `estimate`.

    See Also
    --------
    survival : The curve itself.
    time_lost : The time lost to one cause.
    conditional_mean : The mean among those who fail.

    Examples
    --------
    >>> history = pseudo.History.from_survival(time=[1, 2, 3, 4], event=[1, 1, 0, 1])
    >>> estimate = pseudo.estimate(history, pseudo.restricted_mean(), at=2)
    >>> estimate.to_frame()["estimate"].round(3).tolist()
    [1.75]
    """
    return Outcome("restricted_mean")


def conditional_mean() -> Outcome:
    """Ask for the mean time from the origin to failure, among those who fail by the time.

    It is a ratio of means, and not the mean of something that each subject has. A regression on
    it is therefore biased, and warns. Use `compare` to adjust it.

    Returns
    -------
    Outcome
        The outcome, to pass to `observations` or `estimate`.

    See Also
    --------
    restricted_mean : The mean survival time of all subjects, up to the time.

    Examples
    --------
    >>> history = pseudo.History.from_survival(time=[1, 2, 3, 4], event=[1, 1, 0, 1])
    >>> estimate = pseudo.estimate(history, pseudo.conditional_mean(), at=2)
    >>> estimate.to_frame()["estimate"].round(3).tolist()
    [1.5]
    """
    return Outcome("conditional_mean")


def cumulative_incidence(cause: Labels) -> Outcome:
    """Ask for the probability of having failed from `cause` by the time.

    Parameters
    ----------
    cause : label or list of labels
        A state that nobody leaves. Several causes are taken together.

    Returns
    -------
    Outcome
        The outcome, to pass to `observations` or `estimate`.

    Raises
    ------
    DataError
        If `cause` is an empty list.

    See Also
    --------
    time_lost : The area under this probability.
    failure : The risk of all causes together.

    Examples
    --------
    >>> history = pseudo.History.from_competing_risks(time=[1, 2, 3, 4], event=[1, 2, 0, 1])
    >>> estimate = pseudo.estimate(history, pseudo.cumulative_incidence(1), at=2)
    >>> estimate.to_frame()["estimate"].round(3).tolist()
    [0.25]
    """
    return _of_states("cumulative_incidence", (cause,))


def time_lost(cause: Labels) -> Outcome:
    """Ask for the area under the cumulative incidence of `cause`, up to the time.

    Parameters
    ----------
    cause : label or list of labels
        A state that nobody leaves. Several causes are taken together.

    Returns
    -------
    Outcome
        The outcome, to pass to `observations` or `estimate`.

    Raises
    ------
    DataError
        If `cause` is an empty list.

    See Also
    --------
    cumulative_incidence : The curve itself.
    restricted_mean : The time that is lost to no cause.

    Examples
    --------
    >>> history = pseudo.History.from_competing_risks(time=[1, 2, 3, 4], event=[1, 2, 0, 1])
    >>> estimate = pseudo.estimate(history, pseudo.time_lost(1), at=3)
    >>> estimate.to_frame()["estimate"].round(3).tolist()
    [0.5]
    """
    return _of_states("time_lost", (cause,))


def mean_count(from_state: Hashable = None, to_state: Hashable = None) -> Outcome:
    """Ask for the expected number of events up to the time.

    Without arguments it counts recurrent events: by Nelson-Aalen if there is no terminal event,
    and by Cook-Lawless if there is. Otherwise it counts transitions.

    Parameters
    ----------
    from_state : label, optional
        The state that the transitions leave. By default it is any state.
    to_state : label, optional
        The state that they enter. By default it is any state.

    Returns
    -------
    Outcome
        The outcome, to pass to `observations` or `estimate`.

    See Also
    --------
    cumulative_hazard : The count as if everybody stayed at risk.
    History.from_recurrent : Read recurrent events.

    Examples
    --------
    >>> data = {"id": [1, 1, 1, 2], "t": [1, 2, 4, 4], "event": [1, 1, 0, 0]}
    >>> history = pseudo.History.from_recurrent(data, id="id", stop="t", event="event")
    >>> estimate = pseudo.estimate(history, pseudo.mean_count(), at=3)
    >>> estimate.to_frame()["estimate"].round(3).tolist()
    [1.0]
    """
    return Outcome("mean_count", (canonical(from_state), canonical(to_state)))


def cumulative_hazard(from_state: Hashable = None, to_state: Hashable = None) -> Outcome:
    """Ask for the Nelson-Aalen cumulative hazard of a transition.

    Parameters
    ----------
    from_state : label, optional
        The state that is left. It may be left out if only one state leads to `to_state`.
    to_state : label, optional
        The state that is entered. Without it, the hazard is that of leaving by any way, or for
        recurrent events that of a recurrence.

    Returns
    -------
    Outcome
        The outcome, to pass to `observations` or `estimate`.

    See Also
    --------
    mean_count : The expected number of such transitions.

    Examples
    --------
    >>> history = pseudo.History.from_survival(time=[1, 2, 3, 4], event=[1, 1, 0, 1])
    >>> estimate = pseudo.estimate(history, pseudo.cumulative_hazard(), at=2)
    >>> estimate.to_frame()["estimate"].round(3).tolist()
    [0.583]
    """
    return Outcome("cumulative_hazard", (canonical(from_state), canonical(to_state)))
