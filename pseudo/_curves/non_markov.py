"""Pepe's and Titman's estimators of transition probabilities, on a landmark sample."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import TypeAlias

import numpy as np

from .._arrays import Array, Floats, Mask
from .._errors import DataError, listing
from .._estimators.curves import linear_curves
from .._history.cohort import Cohort
from .._history.groups import Sample
from .._outcomes.quantities import Linear
from .._tables.times import TOLERANCE, until

# From a sample and times to probabilities by [target, time].
Probabilities: TypeAlias = Callable[[Sample, Floats], Floats]


def pepe(cohort: Cohort, targets: Sequence[Mask]) -> Probabilities:
    """Return the conditional Pepe estimator: differences of Kaplan-Meier curves."""
    reach = cohort.reachable
    stage = len(reach) - reach.sum(axis=1)  # healthy, ill, dead = 0, 1, 2
    if sorted(stage) != [0, 1, 2] or len(reach) != 3:
        pairs = np.argwhere(cohort.observed())
        raise DataError(
            "Pepe's estimator is for the irreversible illness-death model only, and this history "
            f"has {listing([f'{cohort.states[h]}->{cohort.states[k]}' for h, k in pairs], 12)}. "
            "Use method='landmark' or 'titman'."
        )

    def estimator(sample: Sample, times: Floats) -> Floats:
        healthy = _lumped(sample, stage > 0, times)[0]
        alive = _lumped(sample, stage > 1, times)[0]
        by_state = np.array([healthy, alive - healthy, 1 - alive])[stage]
        return np.array([by_state[target].sum(axis=0) for target in targets])

    return estimator


def titman(cohort: Cohort, targets: Sequence[Mask]) -> Probabilities:
    """Return Titman's estimator: the incidence of "certain", plus a share of the undecided."""
    reach = cohort.reachable

    def probability(sample: Sample, times: Floats, target: Mask) -> Floats:
        certain, impossible = ~(reach @ ~target), ~(reach @ target)
        undecided, decided, _ = _lumped(sample, certain + 2 * impossible, times)
        share = _share(sample, times, ~(certain | impossible), target)
        result: Floats = decided + undecided * share
        return result

    return lambda sample, times: np.array([probability(sample, times, x) for x in targets])


def _lumped(sample: Sample, classes: Array, times: Floats) -> Floats:
    """Return the Aalen-Johansen occupation of three classes of states."""
    codes, stays = classes.astype(np.uint8), sample.stays
    stays = replace(stays, source=codes[stays.source], target=codes[stays.target], repeats=None)
    parts = [Linear.occupation(row) for row in np.eye(3, dtype=bool)]
    return linear_curves(replace(sample, stays=stays), parts, times)[0]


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
    first, last = np.searchsorted(grid, begin), np.searchsorted(grid, end)

    def seen(mass: Array) -> Floats:
        return np.cumsum(np.bincount(first, mass, len(grid)) - np.bincount(last, mass, len(grid)))

    anybody = np.flatnonzero(seen(among[state] & (weights > 0)))
    if not len(anybody):
        return np.zeros(len(times))
    place = anybody[np.maximum(np.searchsorted(grid[anybody], until(times), side="right") - 1, 0)]
    share: Floats = (
        seen(weights * (among & target)[state])[place] / seen(weights * among[state])[place]
    )
    return share
