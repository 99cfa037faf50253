"""The figures of a comparison: over time, or at one time with a row for each thing compared."""

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pseudo._base.errors import DataError, show
from pseudo._display.drawing.common import (
    axes,
    colour,
    fitted_in,
    font_size,
    grey,
    legend_above,
    legend_of_figure,
    line,
    lowered,
    marker,
    name_axes,
    name_panel,
    panels,
    text,
    width_of,
    wrapped,
)
from pseudo._display.drawing.curves import Titles, draw_band, draw_points, side_by_side
from pseudo._display.drawing.rows import draw_balance, height_for, label_rows, log_ticks

from .effects import Effects

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PANEL = (3.6, 3.4)  # inches
_LINE_FROM = 4  # times, which are joined by a line
_MARKED_UP_TO = 12  # times, each of which gets a marker on that line
_SPREAD = 0.5  # of a row's height, over which the points of its levels lie


@dataclass(frozen=True)
class Figures:
    """A level of the treatment has one style in every figure."""

    effects: Effects
    frame: pd.DataFrame
    titles: Titles

    @property
    def _axis(self) -> str | None:
        """The column along which the estimates run, if any does."""
        varying = [x for x in ("at", "landmark") if x in self.frame and self.frame[x].nunique() > 1]
        return varying[0] if varying else None

    def _names(self) -> pd.Series:
        """Name each row's panel, or at one time its row: by subgroup, landmark and outcome."""
        frame, parts = self.frame, []
        for old, new in self.effects.headings.items():
            parts.append(["" if pd.isna(x) else self.titles.group(old, x) for x in frame[new]])
        if "landmark" in frame and self._axis == "at":
            parts.append([f"Landmark {show(x)}" for x in frame["landmark"]])
        if len(self.titles.outcomes) > 1:
            parts.append([self.titles.outcomes[x] for x in frame["outcome"]])
        names = [", ".join(filter(None, words)) for words in zip(*parts, strict=True)]
        return pd.Series(names or "", frame.index)

    def side_by_side(self) -> "Axes":
        """Draw the means, the differences and any balance."""
        if self._axis is not None and self._names().nunique() > 1:
            return self.contrasts("mean", None)
        balance = self.effects.balance()
        all_axes = panels(2 if balance is None else 3, _PANEL)
        figure: Any = all_axes[0].figure
        n_rows = all_axes[0].get_gridspec().nrows  # type: ignore[union-attr]
        for ax, kind in zip(all_axes, ("mean", "difference"), strict=False):
            self.contrasts(kind, ax)
        heights = [figure.get_figheight() / n_rows if self._axis else height_for(all_axes[0])]
        if balance is not None:
            heights.append(height_for(self.balance(balance, all_axes[-1])))
        legends = [ax.get_legend() for ax in all_axes]
        legend = max((x.get_window_extent().height for x in legends if x is not None), default=0)
        figure.set_figheight(n_rows * (max(heights) + legend / figure.dpi))
        return all_axes[0]

    def balance(self, balance: pd.DataFrame, ax: "Axes | None") -> "Axes":
        is_new = ax is None
        with fitted_in(axes(ax)) as ax:
            draw_balance(ax, balance, self.titles)
            if is_new:
                ax.figure.figure.set_figheight(height_for(ax) + 0.3)
        return ax

    def contrasts(self, kind: str, ax: "Axes | None") -> "Axes":
        """Draw the means, the differences or the ratios."""
        frame = self.frame.assign(name=self._names())[self.frame["contrast"] == kind]
        if frame.empty:
            raise DataError("There is no ratio to draw, since no two means are positive.")
        is_new = ax is None
        if self._axis is None:
            with fitted_in(axes(ax)) as ax:
                self._in_rows(ax, frame, kind)
                if is_new:
                    ax.figure.figure.set_figheight(height_for(ax) + 0.4)
            return ax
        if is_new and frame["name"].nunique() > 1:
            return self._in_panels(frame, kind)
        with fitted_in(axes(ax), grow=is_new) as ax:
            self._over_time(ax, frame, kind)
            legend_above(ax, self._legend(kind))
        return ax

    def _title(self, kind: str) -> str:
        axis = self.titles.axis
        if kind == "ratio":
            return f"Ratio of {lowered(axis)}".removesuffix(f" ({self.titles.time_unit})")
        return axis if kind == "mean" else f"Difference in {lowered(axis)}"

    def _legend(self, kind: str) -> str:
        treatment = self.titles.name(self.effects.options.treatment)
        return treatment if kind == "mean" else f"{treatment}, against {self._arm(self._levels[0])}"

    def _arm(self, level: Any) -> str:
        return self.titles.level(self.effects.options.treatment, level)

    @property
    def _levels(self) -> list[Any]:
        return self.effects.strata[0].levels

    def _in_panels(self, frame: pd.DataFrame, kind: str) -> "Axes":
        groups = list(frame.groupby("name", sort=False))
        all_axes = panels(len(groups), (3.3, 2.7), share_y=self.titles.axis != "Estimate")
        for ax, (name, rows) in zip(all_axes, groups, strict=True):
            self._over_time(ax, rows, kind)
            name_panel(ax, name)
        legend_of_figure(all_axes, self._legend(kind))
        return all_axes[0]

    def _over_time(self, ax: "Axes", frame: pd.DataFrame, kind: str) -> None:
        frame = frame.assign(at=frame[self._axis])
        names = frame["name"].unique().tolist()
        times = np.unique(frame["at"].to_numpy(np.float64))
        series = list(frame.groupby(["name", "level"], observed=True, sort=False))
        for place, ((name, level), rows) in enumerate(series):
            number = len(self._levels) * names.index(name) + self._levels.index(level)
            label = text(f"{name}, " * (len(names) > 1) + self._arm(level))
            rows = rows.sort_values("at")
            if len(times) < _LINE_FROM:
                draw_points(ax, rows, number, label, side_by_side(times, place, len(series)))
                ax.set_xticks(times)
                ax.margins(x=0.3)
            else:
                style = {**marker(number), "markersize": 3.5} if len(times) <= _MARKED_UP_TO else {}
                ax.plot(rows["at"], rows["estimate"], label=label, **(style | line(number)))
                draw_band(ax, rows, number, len(series))
        if kind != "mean":
            ax.axhline(float(kind == "ratio"), color=grey(0.3), linewidth=0.8)
        if kind == "ratio":
            log_ticks(ax, "y", 6)
        noun = self.effects.records.axis.noun if self._axis == "at" else "Landmark"
        name_axes(ax, self.titles.time(noun), self._title(kind))

    def _in_rows(self, ax: "Axes", frame: pd.DataFrame, kind: str) -> None:
        """Without subgroups or several outcomes, the levels are the rows."""
        levels = frame["level"].unique().tolist()
        by_level = frame["name"].nunique() == 1
        if by_level:
            against = "" if kind == "mean" else f" v {self._arm(self._levels[0])}"
            frame = frame.assign(name=[self._arm(level) + against for level in frame["level"]])
        names = frame["name"].unique().tolist()
        heights = label_rows(ax, names, bold=[False] * len(names), share=0.35)
        for place, level in enumerate(levels):
            rows, number = frame[frame["level"] == level], self._levels.index(level)
            y = heights[[names.index(name) for name in rows["name"]]]
            if not by_level:
                y = y - _SPREAD * (place - (len(levels) - 1) / 2) / len(levels)
            ax.hlines(y, rows["lower"], rows["upper"], color=colour(number))
            ax.plot(rows["estimate"], y, label=text(self._arm(level)), **marker(number))
        if kind != "mean":
            ax.axvline(float(kind == "ratio"), color=grey(0.3), linewidth=0.8)
        if kind == "ratio":
            log_ticks(ax, "x", 5)
        else:
            ax.locator_params(axis="x", nbins=4)
        records, size = self.effects.records, font_size(ax)
        title = f"{self._title(kind)} {records.axis.when()}"
        ax.set_xlabel(wrapped(title, 0.6 * width_of(ax), size), fontsize=size)
        if not by_level:
            legend_above(ax, self._legend(kind))
