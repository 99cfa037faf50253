"""The levels' means of every outcome at every time, with their covariance."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from .._arrays import Floats
from .._equations.basis import gram
from .._errors import DataError, show
from .._model_data.parts import Numbers
from .._observations.records import Records
from .._outcomes.combinations import Undefined
from .._outcomes.quantities import Quantity, parts_of
from .._tasks import passed
from .means import LevelMean

_DIGITS = 12  # of a mean that are more than rounding


@dataclass(frozen=True, kw_only=True)
class Moments:
    """Of one outcome."""

    outcome: str
    means: Floats  # [time, level]
    covariance: Floats  # [time, level, time, level]


def moments(records: Records, numbers: Numbers, levels: Sequence[LevelMean]) -> Iterator[Moments]:
    """Yield those of each outcome. `numbers` holds the values of the outcomes' linear parts.

    The covariance is the sum over the clusters of the products of their influences.
    """
    n_times, clusters = len(records.times), numbers.clusters
    y = numbers.y.reshape(-1, n_times, numbers.grid.n)  # [part, time, subject]
    first_parts = parts_of(records.quantities)[1]
    for quantity, first in zip(records.quantities, first_parts, strict=True):
        means = np.empty((len(quantity.parts), n_times, len(levels)))  # [part, time, level]
        influence = np.empty((*means.shape, len(clusters.keys)))  # and [..., cluster]
        for part, time, level in np.ndindex(means.shape):
            means[part, time, level], of_subjects = levels[level].of(y[first + part, time])
            influence[part, time, level] = clusters.per_copy(clusters.sum(of_subjects[None]))
            passed()
        estimates, influence = _combined(quantity, records, levels, means, influence)
        yield _without_rounding(
            quantity.name,
            estimates.reshape(n_times, len(levels)),
            gram(influence).reshape(n_times, len(levels), n_times, len(levels)),
        )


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
        return quantity.combination.evaluate(means, influence, records.elapsed.repeat(len(levels)))
    except Undefined as error:
        time, level = divmod(int(np.argmax(error.times)), len(levels))
        raise DataError(
            f"{quantity.outcome} divides by 0 at time {show(records.times[time])} for "
            f"{levels[level].name}. Choose another time."
        ) from None


def _without_rounding(outcome: str, means: Floats, covariance: Floats) -> Moments:
    """Where nothing has happened, what rounding leaves would make any test significant."""
    errors = np.sqrt(np.einsum("tltl->tl", covariance))
    constant = errors <= 10.0**-_DIGITS * max(np.abs(means).max(), 1.0)
    covariance[constant] = 0.0
    covariance[:, :, constant] = 0.0
    means = np.where(constant, means.round(_DIGITS), means)
    return Moments(outcome=outcome, means=means, covariance=covariance)
