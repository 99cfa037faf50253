"""The result of `compare`."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, get_args

import numpy as np
import pandas as pd

from .._drawing.common import (
    axes,
    fitted_in,
    grey,
    legend_above,
    line,
    lowered,
    marker,
    name_axes,
    text,
)
from .._drawing.curves import Titles, draw_band, draw_points, side_by_side
from .._drawing.rows import draw_balance, height_for, log_ticks
from .._errors import DataError, check_option
from .._report import Printable, Report, p_value
from .._types import ComparisonPlot

if TYPE_CHECKING:
    from matplotlib.axes import Axes


_PANEL = (3.6, 3.8)  # inches
_LEAST_HEIGHT = 3.4  # inches, beside the legends
_LINE_FROM = 4  # times, which are joined by a line
_MARKED_UP_TO = 12  # times, each of which gets a marker on that line


class Comparison(Printable):
    """The result of `compare`."""

    def __init__(
        self,
        frame: pd.DataFrame,
        balance: pd.DataFrame | None,
        facts: Mapping[str, str],
        titles: Titles,
    ) -> None:
        self._frame = frame
        self._balance = None if balance is None or balance.empty else balance
        self._facts = facts
        self._titles = titles

    def to_frame(self) -> pd.DataFrame:
        """Return the means, and their differences and ratios against the reference.

        Returns
        -------
        pandas.DataFrame
            The columns are outcome, at, contrast, level, reference, estimate, se, lower, upper and
            p_value. The contrasts are mean, difference and ratio. A ratio needs positive means,
            and its interval and p-value are on the log scale. A level without events has no
            interval of its mean, and where that is 0 no ratio.
        """
        return self._frame.copy()

    def balance(self) -> pd.DataFrame:
        """Return each term's standardised difference, before and after weighting.

        It is the difference of a level's mean from the reference's, over the root of their mean
        variance before weighting. The weights are those of the propensity model, whichever the
        method.

        Returns
        -------
        pandas.DataFrame
            The columns are term, level, reference, before, after, ess and ess_reference. The last
            two are Kish's effective sample sizes after weighting.
        """
        if self._balance is None:
            raise DataError("There are no covariates to balance. Give compare `adjust`.")
        return self._balance.copy()

    def plot(self, *, kind: ComparisonPlot | None = None, ax: "Axes | None" = None) -> "Axes":
        """Draw the means, differences or ratios over time, or the balance.

        Parameters
        ----------
        kind : {"mean", "difference", "ratio", "balance"}, optional
            By default a new figure has the means, the differences and the balance side by side.
            On `ax`, the default is the means.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on; by default those of a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes, or the first of several.
        """
        if kind is None and ax is None:
            return self._plot_panels()
        kind = kind or "mean"
        check_option("kind", kind, get_args(ComparisonPlot))
        is_new = ax is None
        if kind != "balance":
            with fitted_in(axes(ax), grow=is_new) as ax:
                self._draw(ax, kind)
            return ax
        balance = self.balance()
        with fitted_in(axes(ax)) as ax:
            draw_balance(ax, balance)
            if is_new:
                ax.figure.figure.set_figheight(height_for(ax) + 0.3)
        return ax

    def _plot_panels(self) -> "Axes":
        kinds: list[ComparisonPlot] = ["mean", "difference"]
        if self._balance is not None:
            kinds.append("balance")
        figure: Any = axes(None, (_PANEL[0] * len(kinds), _PANEL[1])).figure
        figure.clear()
        panels = figure.subplots(1, len(kinds))
        for panel, kind in zip(panels, kinds, strict=True):
            panel.spines[["top", "right"]].set_visible(False)
            self.plot(kind=kind, ax=panel)
        height = _LEAST_HEIGHT
        if self._balance is not None:
            height = max(height, height_for(panels[-1]))
        legends = max(panel.get_legend().get_window_extent().height for panel in panels)
        figure.set_figheight(height + legends / figure.dpi)
        first: Axes = panels[0]
        return first

    def _draw(self, ax: "Axes", kind: str) -> None:
        frame = self._frame[self._frame["contrast"] == kind]
        if frame.empty:
            raise DataError("There is no ratio to draw, since no two means are positive.")
        self._draw_series(ax, frame)
        axis, legend = self._titles.axis, self._facts["Treatment"]
        if kind == "difference":
            ax.axhline(0.0, color=grey(0.3), linewidth=0.8)
            axis = f"Difference in {lowered(axis)}"
        elif kind == "ratio":
            ax.axhline(1.0, color=grey(0.3), linewidth=0.8)
            axis = f"Ratio of {lowered(axis)}".removesuffix(f" ({self._titles.time_unit})")
            log_ticks(ax, "y", 6)
        if kind != "mean":
            legend += f", against {self._frame['reference'].iloc[0]}"
        name_axes(ax, self._titles.time, axis)
        legend_above(ax, legend)

    def _draw_series(self, ax: "Axes", frame: pd.DataFrame) -> None:
        """Draw a series for each outcome and level. Each has one style in every kind of plot."""
        outcomes = self._titles.outcomes
        levels = self._frame["level"].unique().tolist()
        times = np.unique(frame["at"].to_numpy(np.float64))
        series = list(frame.groupby(["outcome", "level"], observed=True, sort=False))
        for place, ((outcome, level), rows) in enumerate(series):
            number = len(levels) * list(outcomes).index(outcome) + levels.index(level)
            label = text(f"{outcomes[outcome]}, {level}" if len(outcomes) > 1 else level)
            rows = rows.sort_values("at")
            if len(times) < _LINE_FROM:
                draw_points(ax, rows, number, label, side_by_side(times, place, len(series)))
                ax.set_xticks(times)
                ax.margins(x=0.3 if len(times) > 1 else 2)
            else:
                style = {**marker(number), "markersize": 3.5} if len(times) <= _MARKED_UP_TO else {}
                ax.plot(rows["at"], rows["estimate"], label=label, **(style | line(number)))
                draw_band(ax, rows, number, len(series))

    def _report(self) -> Report:
        table = self._frame.drop(columns="reference").rename(columns={"p_value": "p"})
        table["p"] = table["p"].map(p_value)
        table = table.set_index(["outcome", "at", "contrast", "level"])
        if self._frame["outcome"].nunique() == 1:
            table = table.droplevel("outcome")
        facts = {**self._facts}
        facts["Treatment"] += f", against {self._frame['reference'].iloc[0]}"
        return Report(title="Comparison of treatments", facts=facts, table=table, whole=False)
