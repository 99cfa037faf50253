"""What an outcome means for one history: a linear function of the process, or a ratio of two."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from .._arrays import Floats, Mask
from .._errors import DataError, listing, show, warn
from .._history.cohort import Cohort
from .._tables.labels import find, match
from .outcomes import Outcome

PROBABILITIES = ("occupation", "survival", "failure", "cumulative_incidence")
COUNTS = ("mean_count", "cumulative_hazard")


@dataclass(frozen=True)
class Linear:
    """level . p(t) + the integral of duration . p + count[h, k] per transition from h to k.

    With `hazard`, transitions are counted as if everybody stayed at risk in every state.
    """

    level: Floats
    duration: Floats
    count: Floats
    hazard: bool = False

    @classmethod
    def occupation(cls, states: Mask) -> "Linear":
        return cls(
            states.astype(float), np.zeros(len(states)), np.zeros((len(states), len(states)))
        )

    @classmethod
    def stay(cls, states: Mask) -> "Linear":
        return cls(
            np.zeros(len(states)), states.astype(float), np.zeros((len(states), len(states)))
        )

    @classmethod
    def counting(cls, transitions: Mask, hazard: bool) -> "Linear":
        zeros = np.zeros(len(transitions))
        return cls(zeros, zeros, transitions.astype(float), hazard)


@dataclass(frozen=True)
class Quantity:
    """A named outcome. Its `parts` are itself, or for a conditional mean (time lost, failure)."""

    name: str
    outcome: Outcome
    parts: tuple[Linear, ...]

    @property
    def is_mean(self) -> bool:
        """Whether it is the mean of something that each subject has, as a regression assumes."""
        part = self.parts[0]
        return len(self.parts) == 1 and (not part.hazard or len(part.level) == 1)

    def upper_bound(self, elapsed: Floats) -> Floats:
        """Return the largest value possible, `elapsed` after the origin."""
        if self.outcome.kind in PROBABILITIES:
            return np.ones_like(elapsed)
        return np.full_like(elapsed, np.inf) if self.outcome.kind in COUNTS else elapsed


def read_outcomes(outcomes: object, cohort: Cohort) -> list[Quantity]:
    """Resolve one outcome, a list of them, or a dict that names them."""
    if isinstance(outcomes, Mapping):
        named = [(str(name), _checked(outcome)) for name, outcome in outcomes.items()]
    else:
        given = outcomes if isinstance(outcomes, list | tuple) else [outcomes]
        named = [(outcome.label, outcome) for outcome in map(_checked, given)]
    names = [name for name, _ in named]
    if not names or len(set(names)) < len(names):
        raise DataError(f"Give at least one outcome, and each once, not [{listing(names, 10)}].")
    return [Quantity(name, x, _MEANINGS[x.kind](x, cohort)) for name, x in named]


def parts_of(quantities: Sequence[Quantity]) -> tuple[list[Linear], list[int]]:
    """Return all the parts, and where each quantity's begin."""
    first = np.cumsum([0] + [len(quantity.parts) for quantity in quantities])
    return [part for quantity in quantities for part in quantity.parts], first[:-1].tolist()


def _checked(outcome: object) -> Outcome:
    if not isinstance(outcome, Outcome):
        name = getattr(outcome, "__name__", None) if callable(outcome) else None
        raise TypeError(
            f"Call the outcome, as in pseudo.{name}()."
            if name
            else f"An outcome such as pseudo.survival() is needed, not {show(outcome)}."
        )
    return outcome


def _absorbed(outcome: Outcome, cohort: Cohort) -> Mask:
    stays = cohort.stays
    if not cohort.absorbing.any() and (stays.eventful().any() or stays.repeats is not None):
        possible = (
            "Declare the terminal event, or ask for mean_count() or cumulative_hazard()."
            if cohort.kind == "recurrent events"
            else f"Ask for occupation() or length_of_stay() of {listing(cohort.states, 20)}."
        )
        raise DataError(
            f"{outcome} needs an absorbing state, one in which follow-up ends, and this history "
            f"has none. {possible}"
        )
    cohort.warn_if_nearly_absorbing(str(outcome))
    unclear = cohort.final & ~cohort.absorbing & cohort.inferred
    if unclear.any() and (unclear := unclear & cohort.observed().any(axis=0)).any():
        warn(
            f"Nobody leaves {listing(cohort.labels(unclear))}, but time is spent there, so "
            f"{outcome} counts it as alive. Use occupation() to choose the states yourself, or "
            "give the History its `absorbing` states."
        )
    return cohort.absorbing


def _causes(outcome: Outcome, cohort: Cohort) -> Mask:
    causes = cohort.labels(cohort.final)
    for cause in outcome.states:
        if match(cause, cohort.states) is not None and match(cause, causes) is None:
            raise DataError(
                f"{show(cause)} is no cause, because subjects start in it or leave it. The causes "
                f"are {listing(causes, 20) or 'none'}; for any state there are occupation(), "
                "length_of_stay() and mean_count()."
            )
        find(cause, causes, "cause")
    return cohort.state_mask(outcome.states)


def _transitions(outcome: Outcome, cohort: Cohort) -> tuple[Linear, ...]:
    n_states, (source, target) = len(cohort.states), outcome.states
    hazard, recurrent = outcome.kind == "cumulative_hazard", cohort.kind == "recurrent events"
    if cohort.kind == "multistate":
        seen = cohort.stays.counts(n_states) > 0
    else:
        seen = np.outer(~cohort.final, cohort.final | recurrent)
    chosen = ~np.eye(n_states, dtype=bool) | recurrent
    if source is not None:
        chosen &= cohort.state_mask([source])[:, None]
    if target is not None or recurrent:
        chosen &= cohort.state_mask([0 if target is None else target])
    pairs = [f"{cohort.states[h]}->{cohort.states[k]}" for h, k in np.argwhere(seen)]
    possible = f"The transitions are {listing(pairs, 20) or 'none'}."
    if not (chosen & seen).any():
        raise DataError(f"{outcome} names no transition of this history. {possible}")
    if hazard and (chosen & seen).any(axis=1).sum() > 1:
        raise DataError(f"{outcome} needs a from_state, since several are at risk. {possible}")
    if not (hazard or recurrent) and source is None and target is None:
        raise DataError(
            f"{outcome} counts recurrent events, and this history has none. Use "
            f"History.from_recurrent, or give from_state and to_state. {possible}"
        )
    return (Linear.counting(chosen & seen, hazard),)


def _conditional(outcome: Outcome, cohort: Cohort) -> tuple[Linear, ...]:
    absorbed = _absorbed(outcome, cohort)
    return Linear.stay(absorbed), Linear.occupation(absorbed)


_MEANINGS: dict[str, Callable[[Outcome, Cohort], tuple[Linear, ...]]] = {
    "occupation": lambda x, cohort: (Linear.occupation(cohort.state_mask(x.states)),),
    "length_of_stay": lambda x, cohort: (Linear.stay(cohort.state_mask(x.states)),),
    "survival": lambda x, cohort: (Linear.occupation(~_absorbed(x, cohort)),),
    "failure": lambda x, cohort: (Linear.occupation(_absorbed(x, cohort)),),
    "restricted_mean": lambda x, cohort: (Linear.stay(~_absorbed(x, cohort)),),
    "conditional_mean": _conditional,
    "cumulative_incidence": lambda x, cohort: (Linear.occupation(_causes(x, cohort)),),
    "time_lost": lambda x, cohort: (Linear.stay(_causes(x, cohort)),),
    "mean_count": _transitions,
    "cumulative_hazard": _transitions,
}
