"""What an outcome means for one history: linear functions of the process, and their arithmetic."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pseudo._base.errors import DataError, listing, show
from pseudo._base.findings import warn
from pseudo._base.types import Array, Floats, Mask
from pseudo._base.weights import Weights
from pseudo._inputs.history.cohort import Cohort
from pseudo._inputs.history.stays import Stays
from pseudo._inputs.tables.labels import find, match

from .combinations import Ratio, Sum
from .outcomes import Outcome, sides_of, terms_of


@dataclass(frozen=True, kw_only=True)
class Linear:
    """level . p(t) + the integral of duration . p + count[h, k] per transition from h to k.

    With `hazard`, transitions are counted as if everybody stayed at risk in every state.
    """

    level: Floats  # [state]
    duration: Floats  # [state]
    count: Floats  # [from, to]
    hazard: bool = False

    @classmethod
    def zero(cls, n_states: int) -> "Linear":
        """Return the function that is always 0."""
        return cls(
            level=np.zeros(n_states),
            duration=np.zeros(n_states),
            count=np.zeros((n_states, n_states)),
        )

    @classmethod
    def occupation(cls, states: Mask) -> "Linear":
        """Return the probability of being in these states."""
        return replace(cls.zero(len(states)), level=states.astype(float))

    @classmethod
    def stay(cls, states: Mask) -> "Linear":
        """Return the time spent in these states."""
        return replace(cls.zero(len(states)), duration=states.astype(float))

    @classmethod
    def counting(cls, transitions: Mask, hazard: bool) -> "Linear":
        """Return the number of these transitions, or their cumulative hazard."""
        return replace(cls.zero(len(transitions)), count=transitions.astype(float), hazard=hazard)

    @property
    def arrays(self) -> tuple[Floats, Floats, Floats]:
        return self.level, self.duration, self.count

    def plus(self, coefficient: float, other: "Linear") -> "Linear":
        """Return `self + coefficient * other`. Neither may be a hazard."""
        return Linear(
            level=self.level + coefficient * other.level,
            duration=self.duration + coefficient * other.duration,
            count=self.count + coefficient * other.count,
        )

    @property
    def subtracts(self) -> bool:
        """Whether any coefficient is negative."""
        return any(array.min() < 0 for array in self.arrays)

    def bounds(self, elapsed: Floats) -> tuple[Floats, Floats]:
        """Return limits to its value, `elapsed` after the origin. They include 0."""
        low = min(0.0, min(self.level)) + min(0.0, min(self.duration)) * elapsed
        high = max(0.0, max(self.level)) + max(0.0, max(self.duration)) * elapsed
        if self.count.min() < 0:
            low = low - np.inf
        if self.count.max() > 0:
            high = high + np.inf
        return low, high


@dataclass(frozen=True, kw_only=True)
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
        has_ratio = any(isinstance(term, Ratio) for _, term in terms)
        # With one state everybody stays at risk, so that the hazard is the mean count.
        has_hazard = any(part.hazard and len(part.level) > 1 for part in self.parts)
        return not (has_ratio or has_hazard)

    @property
    def is_probability(self) -> bool:
        """Whether each subject's outcome is 0 or 1."""
        return (
            self.combination is None
            and self.of_occupations
            and set(self.parts[0].level.tolist()) <= {0, 1}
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
        if any(part.subtracts for part in self.parts) or _subtracts(self.combination):
            return zeros - np.inf, zeros + np.inf
        return zeros, zeros + (1.0 if self._is_share() else np.inf)

    def _is_share(self) -> bool:
        """Tell whether it is a ratio whose numerator is a part of its denominator."""
        if self.outcome.kind != "ratio" or len(self.parts) != 2:
            return False
        numerator, denominator = self.parts
        if numerator.hazard or denominator.hazard:
            return False
        return not denominator.plus(-1, numerator).subtracts


def what_matters(parts: Sequence[Linear]) -> tuple[Mask, Mask]:
    """Tell by [state, state] whether an outcome differs between them, and counts that move."""
    n_states = len(parts[0].level)
    differs, counts = np.zeros((2, n_states, n_states), dtype=bool)
    for part in parts:
        differs |= (part.level != part.level[:, None]) | (part.duration != part.duration[:, None])
        counts |= part.count != 0
    return differs, counts


def states_that_matter(parts: Sequence[Linear], reachable: Mask) -> Mask:
    """Tell for each state whether what happens to those in it can change one of these parts."""
    matters = np.zeros(len(reachable), dtype=bool)
    for part in parts:
        differs, counts = what_matters([part])
        has_counted_exit = counts.any(axis=1)  # [state]
        if part.hazard:
            matters |= has_counted_exit
        else:
            matters |= (reachable & (differs | has_counted_exit)).any(axis=1)
    return matters


def events_in(stays: Stays, parts: Sequence[Linear]) -> Array:
    """Count for each stay the events that end it, and can change an outcome of these parts."""
    differs, counts = what_matters(parts)
    moves: Array = (differs | counts)[stays.source, stays.target] & (stays.source != stays.target)
    return moves if stays.repeats is None else moves + np.diag(counts)[stays.source] * stays.repeats


def _subtracts(combination: Sum) -> bool:
    """Tell whether any coefficient is negative, within its ratios too."""
    for coefficient, term in combination.terms:
        if coefficient < 0:
            return True
        if isinstance(term, Ratio) and (_subtracts(term.numerator) or _subtracts(term.denominator)):
            return True
    return False


def read_outcomes(outcomes: object, cohort: Cohort) -> list[Quantity]:
    """Resolve one outcome, a list of them, or a dict that names them."""
    if isinstance(outcomes, Mapping):
        named = [(str(name), _checked(outcome)) for name, outcome in outcomes.items()]
    else:
        listed = outcomes if isinstance(outcomes, list | tuple) else [outcomes]
        named = [(outcome.label, outcome) for outcome in map(_checked, listed)]
    names = [name for name, _ in named]
    if not names or len(set(names)) < len(names):
        raise DataError(f"Give at least one outcome, and each once, not [{listing(names, 10)}].")
    quantities = []
    for name, outcome in named:
        parts: list[Linear] = []
        combination = _resolved(outcome, cohort, parts)
        is_one_part = combination == _part_alone(0)
        quantity = Quantity(
            name=name,
            outcome=outcome,
            parts=tuple(parts),
            combination=None if is_one_part else combination,
        )
        quantities.append(quantity)
    return quantities


def _part_alone(number: int) -> Sum:
    return Sum(terms=((1.0, number),))


def _resolved(outcome: Outcome, cohort: Cohort, parts: list[Linear]) -> Sum:
    """Return an outcome in terms of `parts`, to which it adds. What is linear makes one part."""
    terms: list[tuple[float, int | Ratio]] = []
    linear_total = None
    elapsed = 0.0

    def add(part: Linear) -> int:
        """Add a part, and return its number."""
        parts.append(part)
        return len(parts) - 1

    summands = terms_of(outcome) if outcome.kind == "sum" else [(1.0, outcome)]
    for coefficient, term in summands:
        if term.kind == "ratio":
            numerator, denominator = sides_of(term)
            ratio = Ratio(
                _resolved(numerator, cohort, parts), _resolved(denominator, cohort, parts)
            )
            terms.append((coefficient, ratio))
        elif term.kind == "conditional_mean":
            # E(T | T <= t) = t - (time lost by t) / P(T <= t)
            absorbed = _absorbed(term, cohort)
            time_lost = _part_alone(add(Linear.stay(absorbed)))
            failure = _part_alone(add(Linear.occupation(absorbed)))
            elapsed += coefficient
            terms.append((-coefficient, Ratio(time_lost, failure)))
        else:
            part = _MEANINGS[term.kind](term, cohort)
            if part.hazard:
                terms.append((coefficient, add(part)))
                continue
            if linear_total is None:
                linear_total = Linear.zero(len(part.level))
            linear_total = linear_total.plus(coefficient, part)
    if linear_total is not None:
        terms.append((1.0, add(linear_total)))
    return Sum(terms=tuple(terms), elapsed=elapsed)


def parts_of(quantities: Sequence[Quantity]) -> tuple[list[Linear], list[int]]:
    """Return all the parts, and where each quantity's begin."""
    first = np.cumsum([0] + [len(quantity.parts) for quantity in quantities])
    return [part for quantity in quantities for part in quantity.parts], first[:-1].tolist()


def _checked(outcome: object) -> Outcome:
    if isinstance(outcome, Outcome):
        return outcome
    name = getattr(outcome, "__name__", None)
    if callable(outcome) and name:
        raise TypeError(f"Call the outcome, as in pseudo.{name}().")
    raise TypeError(f"An outcome such as pseudo.survival() is needed, not {show(outcome)}.")


def _absorbed(outcome: Outcome, cohort: Cohort) -> Mask:
    """Return the absorbing states, and warn if they may not be the ones that are meant."""
    stays = cohort.stays
    if not cohort.absorbing.any() and (stays.eventful().any() or stays.repeats is not None):
        if cohort.kind == "recurrent events":
            remedy = "Declare the terminal event, or ask for mean_count() or cumulative_hazard()."
        elif cohort.inferred and cohort.final.any():
            final = list(cohort.labels(cohort.final))
            remedy = (
                f"Nobody leaves {listing(final)}. If follow-up ends there, pass absorbing={final} "
                "to the History. If not, ask for occupation() or length_of_stay()."
            )
        else:
            remedy = f"Ask for occupation() or length_of_stay() of {listing(cohort.states, 20)}."
        raise DataError(
            f"{outcome} needs an absorbing state, one in which follow-up ends, and this history "
            f"has none. {remedy}"
        )
    cohort.warn_if_nearly_absorbing(str(outcome))
    unclear = cohort.final & ~cohort.absorbing & cohort.inferred
    if unclear.any():  # counting the transitions takes a pass over the data
        unclear &= cohort.observed().any(axis=0)
    if unclear.any():
        warn(
            f"Nobody leaves {listing(cohort.labels(unclear))}, but time is spent there, so "
            f"{outcome} counts it as alive. Use occupation() to choose the states yourself, or "
            "give the History its `absorbing` states."
        )
    return cohort.absorbing


def _causes(outcome: Outcome, cohort: Cohort) -> Mask:
    """Return the outcome's states, each of which must be one that nobody leaves."""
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
    """Return the count, or the cumulative hazard, of the transitions that the outcome names."""
    n_states = len(cohort.states)
    source, target = outcome.states
    is_hazard = outcome.kind == "cumulative_hazard"
    is_recurrent = cohort.kind == "recurrent events"
    # These masks are by [from, to]. A recurrence is a transition from state 0 to itself.
    if cohort.kind == "multistate":
        possible = cohort.stays.counts(n_states, Weights.ones(cohort.n_subjects)) > 0
    else:
        possible = np.outer(~cohort.final, cohort.final | is_recurrent)
    chosen = possible.copy()
    if not is_recurrent:
        np.fill_diagonal(chosen, False)
    elif target is None:
        target = cohort.states[0]
    if source is not None:
        chosen &= cohort.state_mask([source])[:, None]
    if target is not None:
        chosen &= cohort.state_mask([target])

    arrows = [f"{cohort.states[h]}->{cohort.states[k]}" for h, k in np.argwhere(possible)]
    hint = f"The transitions are {listing(arrows, 20) or 'none'}."
    if not chosen.any():
        raise DataError(f"{outcome} names no transition of this history. {hint}")
    if is_hazard and chosen.any(axis=1).sum() > 1:
        raise DataError(f"{outcome} needs a from_state, since several are at risk. {hint}")
    if not is_hazard and source is None and target is None:
        raise DataError(
            f"{outcome} counts recurrent events, and this history has none. Use "
            f"History.from_recurrent, or give from_state and to_state. {hint}"
        )
    return Linear.counting(chosen, hazard=is_hazard)


_MEANINGS: dict[str, Callable[[Outcome, Cohort], Linear]] = {
    "one": lambda _, cohort: Linear.occupation(np.ones(len(cohort.states), dtype=bool)),
    "occupation": lambda outcome, cohort: Linear.occupation(cohort.state_mask(outcome.states)),
    "length_of_stay": lambda outcome, cohort: Linear.stay(cohort.state_mask(outcome.states)),
    "survival": lambda outcome, cohort: Linear.occupation(~_absorbed(outcome, cohort)),
    "failure": lambda outcome, cohort: Linear.occupation(_absorbed(outcome, cohort)),
    "restricted_mean": lambda outcome, cohort: Linear.stay(~_absorbed(outcome, cohort)),
    "cumulative_incidence": lambda outcome, cohort: Linear.occupation(_causes(outcome, cohort)),
    "time_lost": lambda outcome, cohort: Linear.stay(_causes(outcome, cohort)),
    "mean_count": _transitions,
    "cumulative_hazard": _transitions,
}
