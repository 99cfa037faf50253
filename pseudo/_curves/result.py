"""The result of `estimate` and `transition_probabilities`."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

import pandas as pd

from .._report import Printable, Report

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Estimate(Printable):
    """The result of `estimate` or `transition_probabilities`."""

    def __init__(
        self,
        frame: pd.DataFrame,
        title: str,
        facts: Mapping[str, str],
        quantity: str,
        whole: bool,
        sloping: Sequence[str] = (),
    ) -> None:
        self._frame, self._title, self._facts = frame, title, facts
        self._quantity, self._whole, self._sloping = quantity, whole, sloping

    def to_frame(self) -> pd.DataFrame:
        """Return the by-columns, outcome, at, estimate, se, lower and upper.

        Transition probabilities have from_state and to_state in place of outcome.
        """
        return self._frame.copy()

    def plot(self, *, ax: "Axes | None" = None, intervals: bool = True) -> "Axes":
        """Draw the curves, or the points if times were given, and return the axes."""
        from .._drawing import draw_curves

        return draw_curves(self._frame, self._quantity, self._whole, self._sloping, intervals, ax)

    def _report(self) -> Report:
        return Report(self._title, self._facts, self._frame, whole=False)
