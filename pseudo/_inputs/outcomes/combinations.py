"""Sums and ratios of estimates, and how a change in those carries through them."""

from dataclasses import dataclass

import numpy as np

from pseudo._base.types import Floats, Mask

_ZERO_DENOMINATOR = 1e-13  # of the numerator, or of 1; a smaller one is rounding error
_EMPTIED_DENOMINATOR = 1e-9  # the share of it below which nothing is left without a subject


class Undefined(Exception):
    """A ratio divides by 0 at these `times`, or would do so with a subject `left_out`."""

    def __init__(self, times: Mask, left_out: bool) -> None:
        self.times = times
        self.left_out = left_out


@dataclass(frozen=True)
class Sum:
    """Multiples of parts (given by their number) and of ratios, plus one of the time `elapsed`."""

    terms: tuple[tuple[float, "int | Ratio"], ...]
    elapsed: float = 0.0

    def evaluate(
        self, estimates: Floats, deltas: Floats, elapsed: Floats, step: float = 0.0
    ) -> tuple[Floats, Floats]:
        """Return the estimate by [time] and its deltas by [time, subject], from the parts'.

        An estimate without a subject is the estimate less `step` times its delta. With a step of
        0, deltas are derivatives.
        """
        estimate = self.elapsed * elapsed
        delta = np.zeros(deltas.shape[1:])
        for coefficient, term in self.terms:
            if isinstance(term, Ratio):
                term_estimate, term_delta = term.evaluate(estimates, deltas, elapsed, step)
            else:
                term_estimate = estimates[term]
                term_delta = deltas[term]
            estimate = estimate + coefficient * term_estimate
            delta += coefficient * term_delta
        return estimate, delta


@dataclass(frozen=True)
class Ratio:
    """One sum divided by another."""

    numerator: Sum
    denominator: Sum

    def evaluate(
        self, estimates: Floats, deltas: Floats, elapsed: Floats, step: float
    ) -> tuple[Floats, Floats]:
        """Return the estimate by [time] and its deltas by [time, subject], as a `Sum` does."""
        numerator, d_numerator = self.numerator.evaluate(estimates, deltas, elapsed, step)
        denominator, d_denominator = self.denominator.evaluate(estimates, deltas, elapsed, step)
        is_zero = np.abs(denominator) <= _ZERO_DENOMINATOR * np.maximum(np.abs(numerator), 1)
        if is_zero.any():
            raise Undefined(is_zero, left_out=False)
        without_subject = denominator[:, None] - step * d_denominator
        emptied = without_subject / denominator[:, None] <= _EMPTIED_DENOMINATOR
        if emptied.any():
            raise Undefined(np.asarray(emptied.any(axis=1)), left_out=True)
        # With R = A / B and a step h, R - (A - h dA) / (B - h dB) = h (dA - R dB) / (B - h dB).
        ratio = numerator / denominator
        return ratio, (d_numerator - ratio[:, None] * d_denominator) / without_subject
