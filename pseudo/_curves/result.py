"""The result of `estimate` and `transition_probabilities`."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from .._arrays import Floats
from .._drawing.at_risk import draw_at_risk
from .._drawing.common import axes, fitted_in
from .._drawing.curves import Titles, draw_curves
from .._errors import DataError
from .._history.cohort import Cohort
from .._history.groups import Groups, samples_of
from .._history.support import Support
from .._report import Printable, Report
from .._types import Times

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Estimate(Printable):
    """The result of `estimate` or `transition_probabilities`."""

    def __init__(
        self,
        frame: pd.DataFrame,
        title: str,
        facts: Mapping[str, str],
        titles: Titles,
        whole: bool,
        subjects: tuple[Cohort, Groups] | None = None,
    ) -> None:
        self._frame = frame
        self._title = title
        self._facts = facts
        self._titles = titles
        self._whole = whole  # curves, rather than points at requested times
        self._subjects = subjects  # for the numbers at risk

    def to_frame(self) -> pd.DataFrame:
        """Return the estimates, with a row for each group, outcome and time.

        Returns
        -------
        pandas.DataFrame
            The by-columns, outcome, at, estimate, se, lower and upper. Transition probabilities
            have from_state and to_state in place of outcome.
        """
        return self._frame.copy()

    def plot(
        self,
        *,
        ax: "Axes | None" = None,
        intervals: bool = True,
        at_risk: bool | Times | None = False,
    ) -> "Axes":
        """Draw the curves, or the points if times were given.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.
        intervals : bool, default True
            Whether to draw the confidence intervals.
        at_risk : bool, float or array-like, default False
            Add each group's numbers at risk under the time axis: at its ticks if True, or at the
            times given.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on.

        Raises
        ------
        DataError
            If `at_risk` is asked of transition probabilities, which have no one set of them.
        """
        with_numbers = at_risk is not False and at_risk is not None
        if with_numbers and self._subjects is None:
            raise DataError(
                "Transition probabilities have no one set of numbers at risk. See "
                "history.landmark(...).at_risk(...)."
            )
        by = self._by_columns()
        with fitted_in(axes(ax), grow=ax is None) as ax:
            draw_curves(ax, self._frame, by, self._titles, whole=self._whole, intervals=intervals)
            if with_numbers and self._subjects is not None:
                cohort, _ = self._subjects
                times = None if at_risk is True else np.sort(cohort.requested(at_risk))
                draw_at_risk(ax, times, self._at_risk)
        return ax

    def _by_columns(self) -> list[str]:
        """Return the columns that stand before outcome, or before from_state and to_state."""
        columns = self._frame.columns
        keys = list(columns[: columns.get_loc("at")])
        return keys[:-1] if keys[-1] == "outcome" else keys[:-2]

    def _at_risk(self, times: Floats) -> list[tuple[str, Floats]]:
        """Return each group's label, and its numbers at risk in any state."""
        assert self._subjects is not None
        cohort, groups = self._subjects
        rows = []
        for sample in samples_of(cohort, groups):
            label = ", ".join(str(labels[sample.group]) for labels in groups.labels.values())
            at_risk = Support(sample).at_risk(times, len(cohort.states))  # [state, time]
            rows.append((label, at_risk[~cohort.absorbing].sum(axis=0)))
        return rows

    def _report(self) -> Report:
        return Report(title=self._title, facts=self._facts, table=self._frame, whole=False)
