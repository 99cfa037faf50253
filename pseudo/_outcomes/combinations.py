"""Sums and ratios of estimates, and how a change in those carries through them."""

from dataclasses import dataclass

import numpy as np

from .._arrays import Floats, Mask


class Undefined(Exception):
    """A ratio divides by 0 at these `times`, or would do so with a subject `left_out`."""

    def __init__(self, times: Mask, left_out: bool) -> None:
        self.times, self.left_out = times, left_out


@dataclass(frozen=True)
class Sum:
    """Parts, by their number, and ratios, each times a factor; and so much of the time elapsed."""

    terms: tuple[tuple[float, "int | Ratio"], ...]
    elapsed: float = 0.0

    def evaluate(
        self, estimates: Floats, deltas: Floats, elapsed: Floats, step: float = 0.0
    ) -> tuple[Floats, Floats]:
        """Return the estimate by [time] and its deltas by [time, subject], from the parts'.

        An estimate without a subject is the estimate less `step` times its delta. With a step of
        0, deltas are derivatives.
        """
        estimate, delta = self.elapsed * elapsed, np.zeros(deltas.shape[1:])
        for factor, term in self.terms:
            if isinstance(term, Ratio):
                own, change = term.evaluate(estimates, deltas, elapsed, step)
            else:
                own, change = estimates[term], deltas[term]
            estimate = estimate + factor * own
            delta += factor * change
        return estimate, delta


@dataclass(frozen=True)
class Ratio:
    above: Sum
    below: Sum

    def evaluate(
        self, estimates: Floats, deltas: Floats, elapsed: Floats, step: float
    ) -> tuple[Floats, Floats]:
        (above, of_above), (below, of_below) = (
            side.evaluate(estimates, deltas, elapsed, step) for side in (self.above, self.below)
        )
        if (empty := np.abs(below) <= 1e-13 * np.abs(above)).any():
            raise Undefined(empty, left_out=False)
        without = below[:, None] - step * of_below
        if (emptied := without / below[:, None] <= 1e-9).any():
            raise Undefined(np.asarray(emptied.any(axis=1)), left_out=True)
        ratio = above / below
        return ratio, (of_above - ratio[:, None] * of_below) / without
