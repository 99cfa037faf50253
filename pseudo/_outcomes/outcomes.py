"""The outcomes that a user can ask for. `quantities.py` says what they mean for a history."""

import math
import numbers
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .._errors import DataError, show
from .._tables.labels import Label, as_labels, canonical

_WORDS = {  # without states, and with them
    "occupation": ("", "Probability of being in {}"),
    "length_of_stay": ("", "Mean time in {}"),
    "survival": ("Survival", ""),
    "failure": ("Risk", ""),
    "restricted_mean": ("Restricted mean survival time", ""),
    "conditional_mean": ("Mean time to failure among those who fail", ""),
    "cumulative_incidence": ("", "Cumulative incidence of {}"),
    "time_lost": ("", "Mean time lost to {}"),
    "mean_count": ("Mean number of events", "Mean number of transitions, {}"),
    "cumulative_hazard": ("Cumulative hazard", "Cumulative hazard, {}"),
}
TRANSITIONS = ("mean_count", "cumulative_hazard")


@dataclass(frozen=True, repr=False)
class Outcome:
    """What `survival`, `occupation` and the other outcome functions return.

    Outcomes add, subtract and divide, with each other and with numbers, and numbers scale them.
    A ratio is that of the two means.

    Examples
    --------
    >>> pseudo.length_of_stay("well") + 0.5 * pseudo.length_of_stay("ill")
    length_of_stay('well') + 0.5 * length_of_stay('ill')
    """

    kind: str  # or "sum", "ratio", or "one" for the number
    states: tuple[Label, ...] = ()  # for a transition (from, to), with None for any
    _terms: tuple[tuple[float, "Outcome"], ...] = ()

    __array_ufunc__ = None  # so that numpy's numbers leave the arithmetic to us

    @property
    def label(self) -> str:
        """The default name in results, such as "occupation 2" or "mean_count 1->2"."""
        if self._terms:
            return repr(self)
        if all(state is None for state in self.states):
            return self.kind
        joint = "->" if self.kind in TRANSITIONS else "+"
        return f"{self.kind} " + joint.join("any" if x is None else str(x) for x in self.states)

    def __repr__(self) -> str:
        return _spelt(self, _call)

    def __add__(self, other: "Outcome | float") -> "Outcome":
        return _sum(_scaled(self, 1.0) + _scaled(other, 1.0))

    def __radd__(self, other: float) -> "Outcome":
        return _sum(_scaled(other, 1.0) + _scaled(self, 1.0))

    def __sub__(self, other: "Outcome | float") -> "Outcome":
        return _sum(_scaled(self, 1.0) + _scaled(other, -1.0))

    def __rsub__(self, other: float) -> "Outcome":
        return _sum(_scaled(other, 1.0) + _scaled(self, -1.0))

    def __neg__(self) -> "Outcome":
        return self * -1

    def __mul__(self, factor: float) -> "Outcome":
        if isinstance(factor, Outcome):
            raise TypeError("Outcomes do not multiply: a product of means is no outcome's mean.")
        return _sum(_scaled(self, _number(factor)))

    __rmul__ = __mul__

    def __truediv__(self, other: "Outcome | float") -> "Outcome":
        if not isinstance(other, Outcome):
            return self * (1 / _number(other))
        return Outcome("ratio", (), ((1.0, self), (1.0, other)))

    def __rtruediv__(self, other: float) -> "Outcome":
        return _sum(_scaled(other, 1.0)) / self


def terms_of(outcome: Outcome) -> tuple[tuple[float, Outcome], ...]:
    """Return a sum's terms with their factors, or a ratio's: above, then below. Else none."""
    return outcome._terms  # noqa: SLF001


def _number(value: object) -> float:
    if not isinstance(value, numbers.Real) or not math.isfinite(value):
        raise TypeError(f"An outcome combines with outcomes and finite numbers, not {show(value)}.")
    return float(value)


def _scaled(value: Outcome | float, factor: float) -> tuple[tuple[float, Outcome], ...]:
    if not isinstance(value, Outcome):
        return ((factor * _number(value), Outcome("one")),) if _number(value) else ()
    terms = terms_of(value) if value.kind == "sum" else ((1.0, value),)
    return tuple((factor * own, outcome) for own, outcome in terms)


def _sum(terms: tuple[tuple[float, Outcome], ...]) -> Outcome:
    if len(terms) == 1 and terms[0][0] == 1 and terms[0][1].kind != "one":
        return terms[0][1]
    return Outcome("sum", (), terms or ((0.0, Outcome("one")),))


def _spelt(outcome: Outcome, name: Callable[[Outcome], str]) -> str:
    """Write out the arithmetic, with `name` for each plain outcome."""
    if outcome.kind == "ratio":
        sides = (x for _, x in terms_of(outcome))
        return " / ".join(f"({_spelt(x, name)})" if terms_of(x) else name(x) for x in sides)
    if outcome.kind != "sum":
        return name(outcome)
    text = ""
    for factor, term in terms_of(outcome):
        size, text = show(abs(factor)), text + (" - " if factor < 0 else " + ")
        text += size if term.kind == "one" else f"{size} * " * (size != "1") + _spelt(term, name)
    return "-" * text.startswith(" -") + text[3:]


def _call(outcome: Outcome) -> str:
    given = any(state is not None for state in outcome.states)
    return f"{outcome.kind}({', '.join(map(show, outcome.states)) if given else ''})"


def in_words(outcome: Outcome) -> str:
    """Describe an outcome for the axis of a figure."""

    def words(plain: Outcome) -> str:
        noun = "cause" if plain.kind in ("cumulative_incidence", "time_lost") else "state"
        names = [
            "any" if x is None else x if isinstance(x, str) else f"{noun} {x}" for x in plain.states
        ]
        text = _WORDS[plain.kind][any(state is not None for state in plain.states)]
        text = text.format((" to " if plain.kind in TRANSITIONS else " or ").join(names))
        return text[0].lower() + text[1:]

    text = _spelt(outcome, words).replace(" * ", " \N{MULTIPLICATION SIGN} ")
    return text[0].upper() + text[1:]


def _of_states(kind: str, states: tuple[Any, ...]) -> Outcome:
    labels = as_labels([label for state in states for label in as_labels(state)])
    if not labels:
        raise DataError(f"{kind} needs at least one state, as in {kind}('ill').")
    return Outcome(kind, labels)


def occupation(*states: Any) -> Outcome:
    """The probability of being in one of `states` at the time."""
    return _of_states("occupation", states)


def length_of_stay(*states: Any) -> Outcome:
    """The expected time spent in `states`, from the origin up to the time."""
    return _of_states("length_of_stay", states)


def survival() -> Outcome:
    """The probability of being free of every cause, or in no absorbing state."""
    return Outcome("survival")


def failure() -> Outcome:
    """One minus `survival`."""
    return Outcome("failure")


def restricted_mean() -> Outcome:
    """The area under the survival curve, from the origin up to the time."""
    return Outcome("restricted_mean")


def conditional_mean() -> Outcome:
    """The mean time from the origin to failure, among those who fail by the time."""
    return Outcome("conditional_mean")


def cumulative_incidence(cause: Any) -> Outcome:
    """The probability of having failed from `cause`, a state that nobody leaves."""
    return _of_states("cumulative_incidence", (cause,))


def time_lost(cause: Any) -> Outcome:
    """The area under the cumulative incidence of `cause`, up to the time."""
    return _of_states("time_lost", (cause,))


def mean_count(from_state: Any = None, to_state: Any = None) -> Outcome:
    """The expected number of events up to the time.

    Without arguments it counts recurrent events: by Nelson-Aalen if there is no terminal
    event, and by Cook-Lawless if there is. Otherwise it counts the transitions from
    `from_state` to `to_state`, either of which may be left out to mean any.
    """
    return Outcome("mean_count", (canonical(from_state), canonical(to_state)))


def cumulative_hazard(from_state: Any = None, to_state: Any = None) -> Outcome:
    """The Nelson-Aalen cumulative hazard of a transition.

    `from_state` may be left out if only one state leads to `to_state`. Without `to_state`, it
    is the hazard of leaving by any way, or for recurrent events that of a recurrence.
    """
    return Outcome("cumulative_hazard", (canonical(from_state), canonical(to_state)))
