"""The levels' means of every outcome at every time, with the clusters' influences on them."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from pseudo._base.arrays import Floats
from pseudo._base.errors import DataError, show
from pseudo._base.tasks import LONG, each, passed
from pseudo._estimation.observations.records import Records
from pseudo._inference.basis import gram
from pseudo._inputs.outcomes.combinations import Undefined
from pseudo._inputs.outcomes.quantities import Quantity, parts_of

from .means import LevelMean

_DIGITS = 12  # of a mean that are more than rounding


@dataclass(frozen=True, kw_only=True)
class Moments:
    """Of one outcome. A covariance is the sum over the clusters of the products of influences."""

    outcome: str
    means: Floats  # [time, level]
    influence: Floats  # [time, level, cluster]

    def covariance(self, time: int) -> Floats:
        """Return that of the levels' means at one time."""
        return gram(self.influence[time])

    def with_differences(self) -> tuple[Floats, Floats]:
        """Return the means and then their differences from the reference, and the influences."""
        means, influence = self.means, self.influence
        estimates = np.hstack([means, means[:, 1:] - means[:, :1]])
        influence = np.hstack([influence, influence[:, 1:] - influence[:, :1]])
        return estimates.ravel(), influence.reshape(estimates.size, -1)


def moments(records: Records, y: Floats, levels: Sequence[LevelMean]) -> Iterator[Moments]:
    """Yield those of each outcome. `y` holds the values of the outcomes' linear parts."""
    n_times = len(records.times)
    y = y.reshape(-1, n_times, y.shape[1])  # [part, time, subject]
    first_parts = parts_of(records.quantities)[1]
    for quantity, first in zip(records.quantities, first_parts, strict=True):
        means = np.empty((len(quantity.parts), n_times, len(levels)))  # [part, time, level]
        influence = np.empty((*means.shape, levels[0].n_clusters))  # and [..., cluster]
        _fill(means, influence, levels, y[first:])
        estimates, influence = _combined(quantity, records, levels, means, influence)
        yield _without_rounding(
            quantity.name,
            estimates.reshape(n_times, len(levels)),
            influence.reshape(n_times, len(levels), -1),
        )


def _fill(means: Floats, influence: Floats, levels: Sequence[LevelMean], y: Floats) -> None:
    def fill(cell: tuple[int, ...]) -> None:
        part, time, level = cell
        means[cell], influence[cell] = levels[level].of(y[part, time])

    cells = list(np.ndindex(means.shape))
    each(fill, cells, few=1 if y.shape[2] >= LONG else len(cells), advance=passed)


def _combined(
    quantity: Quantity,
    records: Records,
    levels: Sequence[LevelMean],
    means: Floats,
    influence: Floats,
) -> tuple[Floats, Floats]:
    """Make the outcome from its parts, by the delta method. Time and level become one axis."""
    means = means.reshape(len(means), -1)
    influence = influence.reshape(*means.shape, -1)
    if quantity.combination is None:
        return means[0], influence[0]
    try:
        return quantity.combination.evaluate(
            means, influence, records.axis.elapsed.repeat(len(levels))
        )
    except Undefined as error:
        time, level = divmod(int(np.argmax(error.times)), len(levels))
        raise DataError(
            f"{quantity.outcome} divides by 0 at time {show(records.times[time])} for "
            f"{levels[level].name}. Choose another time."
        ) from None


def _without_rounding(outcome: str, means: Floats, influence: Floats) -> Moments:
    """Where nothing has happened, what rounding leaves would make any test significant."""
    errors = np.sqrt(np.einsum("tlc,tlc->tl", influence, influence))
    constant = errors <= 10.0**-_DIGITS * max(np.abs(means).max(), 1.0)
    influence[constant] = 0.0
    means = np.where(constant, means.round(_DIGITS), means)
    return Moments(outcome=outcome, means=means, influence=influence)
