"""Pepe's and Titman's estimators of transition probabilities, on a landmark sample."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from pseudo._base.errors import DataError, listing
from pseudo._base.types import Array, Floats, Mask
from pseudo._estimation.estimators.curves import linear_curves
from pseudo._inputs.history.cohort import Cohort
from pseudo._inputs.history.groups import Sample
from pseudo._inputs.outcomes.quantities import Linear
from pseudo._inputs.tables.times import TOLERANCE, until

# From a sample and times to probabilities by [target, time].
Probabilities: TypeAlias = Callable[[Sample, Floats], Floats]

# The stages of the illness-death model, and Titman's classes of states.
_HEALTHY, _ILL, _DEAD = range(3)
_UNDECIDED, _CERTAIN, _IMPOSSIBLE = range(3)


def pepe(cohort: Cohort, targets: Sequence[Mask]) -> Probabilities:
    """Return the conditional Pepe estimator: differences of Kaplan-Meier curves."""
    reachable = cohort.reachable  # [from, to]
    stage = len(reachable) - reachable.sum(axis=1)  # how many states can no longer be reached
    if sorted(stage) != [_HEALTHY, _ILL, _DEAD]:
        states = cohort.states
        transitions = [f"{states[h]}->{states[k]}" for h, k in np.argwhere(cohort.observed())]
        raise DataError(
            "Pepe's estimator is for the irreversible illness-death model only, and this history "
            f"has {listing(transitions, 12)}. Use method='landmark' or 'titman'."
        )

    def estimator(sample: Sample, times: Floats) -> Floats:
        # With two classes, the occupation of the first is a Kaplan-Meier curve.
        healthy = _lumped(sample, stage != _HEALTHY, times)[0]
        alive = _lumped(sample, stage == _DEAD, times)[0]
        by_state = np.array([healthy, alive - healthy, 1 - alive])[stage]  # [state, time]
        return np.array([by_state[target].sum(axis=0) for target in targets])

    return estimator


def titman(cohort: Cohort, targets: Sequence[Mask]) -> Probabilities:
    """Return Titman's estimator, P(certain) + P(undecided) P(in the target | undecided).

    A state is certain if only the target can be reached from it, and impossible if the target
    cannot. Neither class is ever left, so the two are competing risks.
    """
    reachable = cohort.reachable  # [from, to]

    def probability(sample: Sample, times: Floats, target: Mask) -> Floats:
        classes = np.full(len(target), _UNDECIDED)
        classes[~(reachable @ ~target)] = _CERTAIN
        classes[~(reachable @ target)] = _IMPOSSIBLE
        occupation = _lumped(sample, classes, times)
        share = _share(sample, times, among=classes == _UNDECIDED, target=target)
        result: Floats = occupation[_CERTAIN] + occupation[_UNDECIDED] * share
        return result

    def estimator(sample: Sample, times: Floats) -> Floats:
        return np.array([probability(sample, times, target) for target in targets])

    return estimator


def _lumped(sample: Sample, classes: Array, times: Floats) -> Floats:
    """Return the Aalen-Johansen occupation of three classes of states, by [class, time]."""
    codes = classes.astype(np.uint8)
    stays = sample.stays
    lumped = replace(stays, source=codes[stays.source], target=codes[stays.target], repeats=None)
    parts = [Linear.occupation(row) for row in np.eye(3, dtype=bool)]
    occupation, _ = linear_curves(replace(sample, stays=lumped), parts, times)
    return occupation


def _share(sample: Sample, times: Floats, among: Mask, target: Mask) -> Floats:
    """Return the share in `target` of those seen in `among`, or the last one that was seen."""
    stays = sample.stays
    weights = sample.weights.values[stays.subjects()]
    # A subject is seen on [start, stop), and in its last state at the instant it leaves.
    leaves = stays.leaves()
    state = np.append(stays.source, stays.target[leaves])
    begin = np.append(stays.start, stays.stop[leaves])
    end = np.append(stays.stop, stays.stop[leaves] * (1 + 2 * TOLERANCE))
    weights = np.append(weights, weights[leaves])
    grid = np.unique(np.append(begin, end))
    begins_at = np.searchsorted(grid, begin)
    ends_at = np.searchsorted(grid, end)

    def seen(mass: Array) -> Floats:
        """Return the total mass of the intervals that hold each time of the grid."""
        changes = np.bincount(begins_at, mass, len(grid)) - np.bincount(ends_at, mass, len(grid))
        return np.cumsum(changes)

    # Counts tell exactly where nobody is seen. Sums of weights would leave rounding errors.
    occupied = np.flatnonzero(seen(among[state] & (weights > 0)))
    if not len(occupied):
        return np.zeros(len(times))
    n_passed = np.searchsorted(grid[occupied], until(times), side="right")
    latest = occupied[np.maximum(n_passed - 1, 0)]
    in_target = seen(weights * (among & target)[state])[latest]
    in_all = seen(weights * among[state])[latest]
    share: Floats = in_target / in_all
    return share
