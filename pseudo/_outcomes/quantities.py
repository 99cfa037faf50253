"""What an outcome means for one history: linear functions of the process, and their arithmetic."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from .._arrays import Floats, Mask
from .._errors import DataError, listing, show, warn
from .._history.cohort import Cohort
from .._tables.labels import find, match
from .._weights import Weights
from .combinations import Ratio, Sum
from .outcomes import Outcome, terms_of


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

    @property
    def arrays(self) -> tuple[Floats, Floats, Floats]:
        return self.level, self.duration, self.count

    def plus(self, factor: float, other: "Linear") -> "Linear":
        pairs = zip(self.arrays, other.arrays, strict=True)
        level, duration, count = (own + factor * added for own, added in pairs)
        return Linear(level, duration, count)

    def bounds(self, elapsed: Floats) -> tuple[Floats, Floats]:
        """Return limits to its value, `elapsed` after the origin. They include 0."""
        low, high = (
            extreme(0.0, extreme(self.level)) + extreme(0.0, extreme(self.duration)) * elapsed
            for extreme in (min, max)
        )
        return (
            low - np.inf if self.count.min() < 0 else low,
            high + np.inf if self.count.max() > 0 else high,
        )


@dataclass(frozen=True)
class Quantity:
    """A named outcome: a `combination` of `parts`, or without one its only part."""

    name: str
    outcome: Outcome
    parts: tuple[Linear, ...]
    combination: Sum | None = None

    @property
    def is_mean(self) -> bool:
        """Whether it is the mean of something that each subject has, as a regression assumes."""
        terms = () if self.combination is None else self.combination.terms
        return not any(isinstance(term, Ratio) for _, term in terms) and all(
            not part.hazard or len(part.level) == 1 for part in self.parts
        )

    @property
    def is_probability(self) -> bool:
        """Whether each subject's outcome is 0 or 1."""
        return (
            self.combination is None
            and self.of_occupations
            and bool(np.isin(self.parts[0].level, (0, 1)).all())
        )

    @property
    def of_occupations(self) -> bool:
        """Whether it depends on nothing but the probabilities of the states at the time."""
        return not any(part.duration.any() or part.count.any() for part in self.parts)

    @property
    def is_time(self) -> bool:
        """Whether it is in units of time."""
        if self.combination is not None:
            return self.outcome.kind == "conditional_mean"
        return not (self.parts[0].level.any() or self.parts[0].count.any())

    def bounds(self, elapsed: Floats) -> tuple[Floats, Floats]:
        """Return limits to its value, `elapsed` after the origin."""
        if self.combination is None:
            return self.parts[0].bounds(elapsed)
        zeros = np.zeros_like(elapsed)
        if self.outcome.kind == "conditional_mean":
            return zeros, elapsed
        if any(x.min() < 0 for part in self.parts for x in part.arrays) or not _adds(
            self.combination
        ):
            return zeros - np.inf, zeros + np.inf
        share = (
            self.outcome.kind == "ratio"
            and len(self.parts) == 2
            and not any(x.hazard for x in self.parts)
        )
        share = share and all(x.min() >= 0 for x in self.parts[1].plus(-1, self.parts[0]).arrays)
        return zeros, zeros + (1.0 if share else np.inf)


def _adds(combination: Sum) -> bool:
    """Tell whether nothing is subtracted."""
    return all(
        factor >= 0 and (not isinstance(x, Ratio) or (_adds(x.above) and _adds(x.below)))
        for factor, x in combination.terms
    )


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
    quantities = []
    for name, outcome in named:
        parts: list[Linear] = []
        combination = _resolved(outcome, cohort, parts)
        plain = combination == Sum(((1.0, 0),))
        quantities.append(Quantity(name, outcome, tuple(parts), None if plain else combination))
    return quantities


def _resolved(outcome: Outcome, cohort: Cohort, parts: list[Linear]) -> Sum:
    """Return an outcome in terms of `parts`, to which it adds. What is linear makes one part."""
    terms: list[tuple[float, int | Ratio]] = []
    total, elapsed = None, 0.0

    def added(part: Linear) -> int:
        parts.append(part)
        return len(parts) - 1

    for factor, term in terms_of(outcome) if outcome.kind == "sum" else [(1.0, outcome)]:
        if term.kind == "ratio":
            sides = (_resolved(x, cohort, parts) for _, x in terms_of(term))
            terms.append((factor, Ratio(*sides)))
        elif term.kind == "conditional_mean":  # the time elapsed, less time lost over failure
            absorbed, elapsed = _absorbed(term, cohort), elapsed + factor
            sides = (Sum(((1.0, added(x(absorbed))),)) for x in (Linear.stay, Linear.occupation))
            terms.append((-factor, Ratio(*sides)))
        elif (part := _MEANINGS[term.kind](term, cohort)).hazard:
            terms.append((factor, added(part)))
        else:
            total = (total or Linear.occupation(np.zeros(len(part.level), bool))).plus(factor, part)
    return Sum((*terms, *([] if total is None else [(1.0, added(total))])), elapsed)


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


def _transitions(outcome: Outcome, cohort: Cohort) -> Linear:
    n_states, (source, target) = len(cohort.states), outcome.states
    hazard, recurrent = outcome.kind == "cumulative_hazard", cohort.kind == "recurrent events"
    if cohort.kind == "multistate":
        seen = cohort.stays.counts(n_states, Weights.ones(cohort.n_subjects)) > 0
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
    return Linear.counting(chosen & seen, hazard)


_MEANINGS: dict[str, Callable[[Outcome, Cohort], Linear]] = {
    "one": lambda _, cohort: Linear.occupation(np.ones(len(cohort.states), dtype=bool)),
    "occupation": lambda x, cohort: Linear.occupation(cohort.state_mask(x.states)),
    "length_of_stay": lambda x, cohort: Linear.stay(cohort.state_mask(x.states)),
    "survival": lambda x, cohort: Linear.occupation(~_absorbed(x, cohort)),
    "failure": lambda x, cohort: Linear.occupation(_absorbed(x, cohort)),
    "restricted_mean": lambda x, cohort: Linear.stay(~_absorbed(x, cohort)),
    "cumulative_incidence": lambda x, cohort: Linear.occupation(_causes(x, cohort)),
    "time_lost": lambda x, cohort: Linear.stay(_causes(x, cohort)),
    "mean_count": _transitions,
    "cumulative_hazard": _transitions,
}
