"""The one search by which every solver makes sure that its step is an improvement."""

from collections.abc import Callable
from typing import Protocol, TypeVar

from pseudo._base.types import Floats

_MOST_HALVINGS = 50  # by then a step is lost in the rounding of the coefficients
_ROUNDING = 1e-12  # the share by which a loss may seem to rise although it falls


class HasLoss(Protocol):
    @property
    def loss(self) -> float:
        """What the solver minimises: a sum of squares, or minus a log likelihood."""


Point = TypeVar("Point", bound=HasLoss)


def halve_until_better(
    evaluate: Callable[[Floats], Point],
    start: Floats,
    step: Floats,
    loss: float,
    negligible: float = 0.0,
) -> tuple[Floats, Point]:
    """Halve `step` until start + step has no more than the `loss` of `start`.

    Return the new coefficients, and what `evaluate` gave for them. A rise in the loss that is
    `negligible` does not count.
    """
    ceiling = loss + _ROUNDING * abs(loss) + negligible
    for halvings in range(_MOST_HALVINGS):
        coefficients = start + step / 2**halvings
        point = evaluate(coefficients)
        if point.loss <= ceiling:
            break
    return coefficients, point
