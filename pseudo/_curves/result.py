"""The result of `estimate` and `transition_probabilities`."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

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
        self._frame, self._title, self._facts = frame, title, facts
        self._titles, self._whole, self._subjects = titles, whole, subjects

    def to_frame(self) -> pd.DataFrame:
        """Return the by-columns, outcome, at, estimate, se, lower and upper.

        Transition probabilities have from_state and to_state in place of outcome.
        """
        return self._frame.copy()

    def plot(
        self, *, ax: "Axes | None" = None, intervals: bool = True, at_risk: Any = False
    ) -> "Axes":
        """Draw the curves, or the points if times were given, and return the axes.

        `at_risk` adds each group's numbers at risk under the time axis: at its ticks if True, or
        at the times given.
        """
        wanted = at_risk is not False and at_risk is not None
        if wanted and self._subjects is None:
            raise DataError(
                "Transition probabilities have no one set of numbers at risk. See "
                "history.landmark(...).at_risk(...)."
            )
        keys = list(self._frame.columns[: self._frame.columns.get_loc("at")])
        by = keys[: -1 if keys[-1] == "outcome" else -2]
        with fitted_in(axes(ax), grow=ax is None) as ax:
            draw_curves(ax, self._frame, by, self._titles, whole=self._whole, intervals=intervals)
            if wanted and self._subjects is not None:
                times = None if at_risk is True else np.sort(self._subjects[0].requested(at_risk))
                draw_at_risk(ax, times, self._at_risk)
        return ax

    def _at_risk(self, times: Floats) -> list[tuple[str, Floats]]:
        assert self._subjects is not None
        cohort, groups = self._subjects
        return [
            (
                ", ".join(str(labels[sample.group]) for labels in groups.labels.values()),
                Support(sample).at_risk(times, len(cohort.states))[~cohort.absorbing].sum(axis=0),
            )
            for sample in samples_of(cohort, groups)
        ]

    def _report(self) -> Report:
        return Report(title=self._title, facts=self._facts, table=self._frame, whole=False)
