"""The result of `estimate` and `transition_probabilities`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pseudo._base.errors import DataError, listing
from pseudo._base.findings import report, warn, worst_of
from pseudo._base.types import ArrayLike, Floats, Time, Times
from pseudo._display.drawing.at_risk import draw_at_risk
from pseudo._display.drawing.common import axes, fitted_in, legend_of_figure, name_panel, panels
from pseudo._display.drawing.curves import Titles, draw_curves, start_at_zero
from pseudo._display.report import Printable, Report, significant
from pseudo._display.table import Entry, paper_table
from pseudo._estimation.diagnostics.positivity import check_sampling_weights
from pseudo._inputs.history.groups import Sample
from pseudo._inputs.history.support import Support
from pseudo._inputs.outcomes.quantities import Quantity
from pseudo._inputs.outcomes.titles import title_of, titles_of
from pseudo._inputs.tables.times import Clock

from .paper import KINDS, Subjects, intervals_in, quantile_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PANEL = (3.6, 2.9)  # inches
_ROW_OF_NUMBERS = 0.17  # inches


class Estimate(Printable):
    """The result of `estimate` or `transition_probabilities`."""

    def __init__(
        self,
        frame: pd.DataFrame,
        title: str,
        facts: Mapping[str, str],
        time_unit: str | None,
        alpha: float,
        whole: bool,
        subjects: Subjects | None = None,
    ) -> None:
        self._frame = frame
        self._title = title
        self._facts = facts
        self._time_unit = time_unit
        self._alpha = alpha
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

    def quantile(self, q: float | ArrayLike = 0.5) -> pd.DataFrame:
        """Return the time by which a share q have failed: by default the median, with its limits.

        It serves whole curves of survival, failure and cumulative incidence. The limits are the
        times at which those of the curve get there. For the usual ones, give `estimate`
        ``variance="greenwood", interval="loglog"``.

        Parameters
        ----------
        q : float or list of float, default 0.5
            The shares, between 0 and 1.

        Returns
        -------
        pandas.DataFrame
            The by-columns, outcome, q, estimate, lower and upper. A time is NaN where the curve
            does not get there. Where the curve stays at q for a while, it is the middle of that.
        """
        shares = np.asarray(q).ravel()
        if shares.dtype.kind not in "iuf" or not (
            len(shares) and ((shares > 0) & (shares < 1)).all()
        ):
            raise DataError(f"q must lie between 0 and 1, such as 0.5, not {listing(shares)}.")
        if not self._whole:
            raise DataError("A quantile needs the whole curve. Leave `at` out of estimate.")
        curves = [] if self._subjects is None else list(self._curves())
        curves = [curve for curve in curves if curve[1].outcome.kind in KINDS]
        if not curves:
            raise DataError(
                "Only survival(), failure() and cumulative_incidence() have quantiles. Ask "
                "estimate for one of these."
            )
        if "Times" in self._facts:
            warn(
                "These quantiles may be too late by one step of the curve's times, which are "
                f"{self._facts['Times']}."
            )
        rarest = min(shares.tolist(), key=lambda share: min(share, 1 - share))
        what, share = f"the quantile {rarest:g}", min(rarest, 1 - rarest)
        report(
            worst_of(
                x for sample, *_ in curves for x in check_sampling_weights(sample, share, what)
            )
        )

        keys, rows = [*self._by_columns(), "outcome"], []
        for _, quantity, curve in curves:
            falls = quantity.outcome.kind == "survival"
            rows += [(share, *quantile_of(curve, falls, share)) for share in shares.tolist()]
        firsts = np.repeat([curve.index[0] for *_, curve in curves], len(shares))
        numbers = pd.DataFrame(rows, columns=["q", "estimate", "lower", "upper"])
        return pd.concat([self._frame.loc[firsts, keys].reset_index(drop=True), numbers], axis=1)

    def table(
        self,
        *,
        labels: Mapping[Any, str] | None = None,
        percent: bool = False,
        digits: int | None = None,
    ) -> pd.DataFrame:
        """Return a table for a manuscript: the estimates at the times, or each curve's median.

        The median follow-up is that of the reverse Kaplan-Meier curve. "NR" is not reached.

        Parameters
        ----------
        labels : mapping, optional
            New names for columns, outcomes and levels. A key (column, level) renames any level.
        percent : bool, default False
            Whether to show probabilities in percent.
        digits : int, optional
            The number of decimals. By default each column has as many as its narrowest interval
            needs, and two at least, or in percent one.

        Returns
        -------
        pandas.DataFrame
            Text: each group's subjects, its events so far, those at risk, the estimate or the
            median with its interval, and the median follow-up. The columns' name is a caption.
        """
        titles, level, subjects = (
            self._titles(labels),
            f"{100 * (1 - self._alpha):g}%",
            self._subjects,
        )
        by, frame = self._by_columns(), self._frame
        rows: list[dict[str, Entry]]
        if subjects is not None:
            rows = [row for x in self._curves() for row in subjects.rows(*x, self._whole, level)]
            frame = frame.drop_duplicates([*by, "outcome"]) if self._whole else frame
            outcomes = {
                x.name: title_of(x, self._time_unit, titles.labels) for x in subjects.quantities
            }
            keys = {"Outcome": frame["outcome"].map(outcomes)}
            caption = "; ".join(outcomes.values())
        elif self._whole:
            raise DataError("A table needs some times. Give transition_probabilities `at`.")
        else:
            rows = [{f"Estimate ({level} CI)": x} for x in intervals_in(frame, is_share=True)]
            keys = {
                x.capitalize(): frame[f"{x}_state"].map(titles.outcomes) for x in ("from", "to")
            }
            caption = self._title

        index = [(titles.name(x), [titles.level(x, y) for y in frame[x]]) for x in by]
        index += [
            (name, list(x))
            for name, x in keys.items()
            if x.nunique() > 1 or not by or len(keys) > 1
        ]
        if not self._whole:
            index.append((titles.time(), [f"{time:g}" for time in frame["at"]]))
        caption += f", with times in {self._time_unit}" if self._time_unit else ""
        caption += (
            ", with weights for censoring" if subjects and subjects.is_weighted else ", unadjusted"
        )
        names, arrays = zip(*index, strict=True)
        return paper_table(
            pd.MultiIndex.from_arrays(arrays, names=names),
            rows,
            caption,
            percent=percent,
            digits=digits,
        )

    def _titles(self, labels: Mapping[Any, str] | None) -> Titles:
        if self._subjects is not None:
            return titles_of(self._subjects.quantities, self._time_unit, labels)
        states = [
            x for name in ("from_state", "to_state") for x in self._frame[name].cat.categories
        ]
        return titles_of([], self._time_unit, labels, states)

    def _curves(self) -> Iterator[tuple[Sample, Quantity, pd.DataFrame]]:
        """Yield each group's curve of each outcome."""
        assert self._subjects is not None
        keys = [*self._by_columns(), "outcome"]
        curves = iter(self._frame.groupby(keys, observed=True, sort=False))
        for sample in self._subjects.samples:
            for quantity in self._subjects.quantities:
                yield sample, quantity, next(curves)[1]

    def plot(
        self,
        *,
        ax: Axes | None = None,
        intervals: bool = True,
        at_risk: bool | Times | None = False,
        events: bool = False,
        marks: bool = False,
        until: Time | None = None,
        labels: Mapping[Any, str] | None = None,
    ) -> Axes:
        """Draw the curves, or the points if times were given.

        In a new figure, several outcomes of several groups get a panel for each outcome.

        Parameters
        ----------
        ax : matplotlib.axes.Axes, optional
            Where to draw. By default a new figure is made.
        intervals : bool, default True
            Whether to draw the confidence intervals.
        at_risk : bool, float or array-like, default False
            Add each group's numbers at risk under the time axis: at its ticks if True, or at the
            times given. Those are counted who can still move the curve.
        events : bool, default False
            Add the numbers at risk, each with the number of events so far.
        marks : bool, default False
            Mark the censorings on whole curves.
        until : float, optional
            The time at which to end.
        labels : mapping, optional
            New names for columns, outcomes and states. A key (column, level) renames any level.

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on, or the first of several.

        Raises
        ------
        DataError
            If numbers or marks are asked of transition probabilities.
        """
        subjects, titles = self._subjects, self._titles(labels)
        with_numbers = events or (at_risk is not False and at_risk is not None)
        if (with_numbers or marks) and subjects is None:
            raise DataError(
                "Transition probabilities have no one set of numbers at risk. See "
                "history.landmark(...).at_risk(...)."
            )
        clock = Clock() if subjects is None else subjects.cohort.clock
        end = np.inf if until is None else clock.one_requested(until, "until")
        if end <= self._frame["at"].min() and (self._whole or end < self._frame["at"].min()):
            raise DataError(f"There is nothing to draw until time {end:g}.")
        times = None
        if subjects is not None and not isinstance(at_risk, bool | None):
            times = np.sort(subjects.cohort.requested(at_risk))
            times = times[times <= end]
        censorings = None
        if marks and subjects is not None:
            censorings = [subjects.censorings(sample) for sample in subjects.samples]

        def draw(ax: Axes, quantities: Sequence[Quantity], in_panel: bool) -> None:
            frame = self._frame
            if in_panel:
                frame = frame[frame["outcome"] == quantities[0].name]
            draw_curves(
                ax,
                frame,
                self._by_columns(),
                titles,
                whole=self._whole,
                intervals=intervals,
                until=end,
                censorings=censorings,
                legend=not in_panel,
            )
            if with_numbers:
                heading = "Number at risk (events)" if events else "Number at risk"
                draw_at_risk(ax, times, partial(self._numbers, titles, quantities, events), heading)

        quantities = [] if subjects is None else subjects.quantities
        if ax is not None or subjects is None or min(len(quantities), len(subjects.samples)) < 2:
            with fitted_in(axes(ax), grow=ax is None) as ax:
                draw(ax, quantities, in_panel=False)
            return ax
        below = _ROW_OF_NUMBERS * (len(subjects.samples) + 2) if with_numbers else 0.0
        shared = titles.axis != "Estimate"
        all_axes = panels(len(quantities), (_PANEL[0], _PANEL[1] + below), share_y=shared)
        for panel, quantity in zip(all_axes, quantities, strict=True):
            draw(panel, [quantity], in_panel=True)
            name_panel(panel, titles.outcomes[quantity.name])
        for panel in all_axes:
            start_at_zero(panel)
        legend_of_figure(all_axes, ", ".join(map(titles.name, self._by_columns())))
        return all_axes[0]

    def _by_columns(self) -> list[str]:
        """Return the columns that stand before outcome, or before from_state and to_state."""
        columns = self._frame.columns
        keys = list(columns[: columns.get_loc("at")])
        return keys[:-1] if keys[-1] == "outcome" else keys[:-2]

    def _numbers(
        self, titles: Titles, quantities: Sequence[Quantity], with_events: bool, times: Floats
    ) -> list[tuple[str, list[str]]]:
        """Return each group's label, and its numbers at risk for some outcomes."""
        subjects = self._subjects
        assert subjects is not None
        rows = []
        for sample in subjects.samples:
            texts = [f"{number:,.0f}" for number in subjects.at_risk(sample, quantities, times)]
            if with_events:
                events = subjects.events(sample, quantities, times)
                texts = [f"{text} ({n:,.0f})" for text, n in zip(texts, events, strict=True)]
            rows.append((", ".join(subjects.levels(sample, titles)), texts))
        return rows

    def _report(self) -> Report:
        by = self._by_columns()
        if not self._whole or self._subjects is None:
            return Report(
                title=self._title, facts=self._facts, table=self._frame, whole=False, keys=by
            )
        rows, keys = [], [*by, "outcome"]
        for sample, quantity, curve in self._curves():
            row: dict[str, Any] = dict(curve[keys].iloc[0])
            (events,) = self._subjects.events(sample, [quantity], np.array([np.inf]))
            row |= {"subjects": round(Support(sample).size), "events": round(events)}
            if quantity.outcome.kind in KINDS:
                limits = quantile_of(curve, quantity.outcome.kind == "survival", 0.5)
                median, lower, upper = (
                    "not reached" if np.isnan(x) else significant(x) for x in limits
                )
                row |= {"median": median, "lower": lower, "upper": upper}
            else:
                last = curve.iloc[-1]
                row["at the end"] = f"{significant(last['estimate'])} at {last['at']:g}"
            rows.append(row)
        table = pd.DataFrame(rows).set_index(keys).fillna("")
        notes = ["to_frame() has the curves, and plot() draws them."]
        return Report(title=self._title, facts=self._facts, table=table, notes=notes, whole=False)
