"""The result of `compare`."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._drawing.common import axes, fitted_in, legend_above, line, lowered, marker, name_axes, text
from .._drawing.curves import Titles, draw_band, draw_points, side_by_side
from .._drawing.rows import draw_balance, height_for, log_ticks
from .._errors import DataError, check_option
from .._report import Printable, Report, p_value

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Comparison(Printable):
    """The result of `compare`."""

    def __init__(
        self,
        frame: pd.DataFrame,
        balance: pd.DataFrame | None,
        facts: Mapping[str, str],
        titles: Titles,
    ) -> None:
        self._frame, self._facts, self._titles = frame, facts, titles
        self._balance = None if balance is None or balance.empty else balance

    def to_frame(self) -> pd.DataFrame:
        """Return outcome, at, contrast, level, reference, estimate, se, lower, upper and p_value.

        The contrasts are mean, difference and ratio. A ratio needs positive means, and its
        interval and p-value are on the log scale.
        """
        return self._frame.copy()

    def balance(self) -> pd.DataFrame:
        """Return each term's standardised difference, `before` and `after` weighting.

        It is the difference of a level's mean from the reference's, over the root of their mean
        variance before weighting. `ess` and `ess_reference` are Kish's effective sample sizes
        after it. The weights are those of the propensity model, whichever the method.
        """
        if self._balance is None:
            raise DataError("There are no covariates to balance. Give compare `adjust`.")
        return self._balance.copy()

    def plot(self, *, kind: str | None = None, ax: "Axes | None" = None) -> "Axes":
        """Draw the ``"mean"``, ``"difference"`` or ``"ratio"`` over time, or the ``"balance"``.

        By default a new figure has the means, the differences and the balance side by side, and
        the first axes are returned. On `ax`, the default is the means.
        """
        if kind is None and ax is None:
            kinds = ["mean", "difference", *["balance"] * (self._balance is not None)]
            figure: Any = axes(None, (3.6 * len(kinds), 3.8)).figure
            figure.clear()
            panels = figure.subplots(1, len(kinds))
            for panel, each in zip(panels, kinds, strict=True):
                panel.spines[["top", "right"]].set_visible(False)
                self.plot(kind=each, ax=panel)
            legends = max(panel.get_legend().get_window_extent().height for panel in panels)
            figure.set_figheight(
                max(3.4, height_for(panels[-1]) * (len(kinds) > 2)) + legends / figure.dpi
            )
            first: Axes = panels[0]
            return first
        check_option("kind", kind := kind or "mean", ("mean", "difference", "ratio", "balance"))
        balance, new = self.balance() if kind == "balance" else None, ax is None
        with fitted_in(axes(ax), grow=new and balance is None) as ax:
            if balance is None:
                self._draw(ax, kind)
            else:
                draw_balance(ax, balance)
                if new:
                    ax.figure.figure.set_figheight(height_for(ax) + 0.3)
        return ax

    def _draw(self, ax: "Axes", kind: str) -> None:
        frame, titles = self._frame[self._frame["contrast"] == kind], self._titles
        if frame.empty:
            raise DataError("There is no ratio to draw, since no two means are positive.")
        series = list(frame.groupby(["outcome", "level"], observed=True, sort=False))
        times, levels = (
            np.unique(frame["at"].to_numpy(np.float64)),
            self._frame["level"].unique().tolist(),
        )
        for place, ((outcome, level), part) in enumerate(series):
            number = len(levels) * list(titles.outcomes).index(outcome) + levels.index(level)
            label = str(level)
            label = text(f"{titles.outcomes[outcome]}, " * (len(titles.outcomes) > 1) + label)
            part = part.sort_values("at")
            if len(times) < 4:
                draw_points(ax, part, number, label, side_by_side(times, place, len(series)))
                ax.set_xticks(times)
                ax.margins(x=0.3 if len(times) > 1 else 2)
            else:
                style = {**marker(number), "markersize": 3.5} if len(times) <= 12 else {}
                ax.plot(part["at"], part["estimate"], label=label, **(style | line(number)))
                draw_band(ax, part, number, len(series))
        axis = titles.axis
        if kind != "mean":
            ax.axhline(float(kind == "ratio"), color="0.3", linewidth=0.8)
            axis = ("Ratio of " if kind == "ratio" else "Difference in ") + lowered(axis)
            axis = axis.removesuffix(f" ({titles.time_unit})") if kind == "ratio" else axis
        if kind == "ratio":
            log_ticks(ax, "y", 6)
        name_axes(ax, titles.time, axis)
        legend_above(ax, self._facts["Treatment"] + f", against {levels[0]}" * (kind != "mean"))

    def _report(self) -> Report:
        table = self._frame.drop(columns="reference").rename(columns={"p_value": "p"})
        table["p"] = ["" if np.isnan(p) else p_value(p) for p in table["p"]]
        keys = ["outcome"] * (table["outcome"].nunique() > 1) + ["at", "contrast", "level"]
        table = table.set_index(keys).drop(columns="outcome", errors="ignore")
        facts = {**self._facts}
        facts["Treatment"] += f", against {self._frame['reference'].iloc[0]}"
        return Report("Comparison of treatments", facts, table, whole=False)
