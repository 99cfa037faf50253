"""The outcomes that a user can ask for. `quantities.py` says what they mean for a history."""

from dataclasses import dataclass
from typing import Any

from .._errors import DataError, show
from .._tables.labels import Label, as_labels, canonical


@dataclass(frozen=True, repr=False)
class Outcome:
    """What `survival`, `occupation` and the other outcome functions return.

    It is a `kind` and its `states`. For a transition they are (from, to), None for any.
    """

    kind: str
    states: tuple[Label, ...] = ()

    @property
    def label(self) -> str:
        """The default name in results, such as "occupation 2" or "mean_count 1->2"."""
        if all(state is None for state in self.states):
            return self.kind
        joint = "->" if self.kind in ("mean_count", "cumulative_hazard") else "+"
        return f"{self.kind} " + joint.join("any" if x is None else str(x) for x in self.states)

    def __repr__(self) -> str:
        given = any(state is not None for state in self.states)
        return f"{self.kind}({', '.join(map(show, self.states)) if given else ''})"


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
