"""The result of `estimate` and `transition_probabilities`."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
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
from pseudo._estimation.diagnostics.positivity import check_sampling_weights
from pseudo._inputs.history.cohort import Cohort
from pseudo._inputs.history.groups import Groups, Sample, samples_of
from pseudo._inputs.history.support import Support
from pseudo._inputs.outcomes.quantities import Quantity, events_in, parts_of, states_that_matter
from pseudo._inputs.tables.times import Clock, until

KINDS = ("survival", "failure", "cumulative_incidence")  # the outcomes that have quantiles
_ROUNDING = 1e-9  # a curve so near a level is at it

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PANEL = (3.6, 2.9)  # inches
_ROW_OF_NUMBERS = 0.17  # inches


def quantile_of(curve: pd.DataFrame, falls: bool, share: float) -> tuple[float, float, float]:
    """Return when `share` have failed, and when the upper and the lower limit first say so."""
    times = curve["at"].to_numpy(np.float64)
    failed, least, most = curve[["estimate", "lower", "upper"]].to_numpy().T
    if falls:
        failed, least, most = 1 - failed, 1 - most, 1 - least
    # Once everybody has failed, the interval has no width, and says nothing of the upper limit.
    least = np.where(least < most, least, 0.0)
    most = np.where(np.isnan(most), failed, most)
    return (
        _reaching(times, failed, share),
        _reaching(times, most, share),
        _reaching(times, least, share),
    )


def _reaching(times: Floats, curve: Floats, level: float) -> float:
    """Where the curve stays at the level for a while, it is the middle, as for any median."""
    reached = np.flatnonzero(curve >= level - _ROUNDING)
    passed = np.flatnonzero(curve > level + _ROUNDING)
    if not len(reached):
        return np.nan
    return float((times[reached[0]] + times[passed[0] if len(passed) else reached[0]]) / 2)


@dataclass(frozen=True)
class Subjects:
    cohort: Cohort
    groups: Groups
    quantities: Sequence[Quantity]

    @cached_property
    def samples(self) -> list[Sample]:
        """Those of the groups, in the order of the curves."""
        return samples_of(self.cohort, self.groups)

    def label(self, sample: Sample) -> str:
        return ", ".join(str(labels[sample.group]) for labels in self.groups.labels.values())

    def at_risk(self, sample: Sample, quantities: Sequence[Quantity], times: Floats) -> Floats:
        """Return the numbers at risk in the states from which these outcomes can still change."""
        absorbing, reachable = self.cohort.absorbing, self.cohort.reachable
        # Where nobody was seen to be absorbed, they could have been.
        could_end = np.outer(~reachable[:, absorbing].any(axis=1), absorbing)
        states = states_that_matter(parts_of(quantities)[0], reachable | could_end) & ~absorbing

        at_risk = Support(sample).at_risk(times, len(absorbing))  # [state, time]
        return np.asarray(at_risk[states if states.any() else ~absorbing].sum(axis=0))

    def events(self, sample: Sample, quantities: Sequence[Quantity], times: Floats) -> Floats:
        """Return the number of events up to each time that bear on any of these outcomes."""
        stays = sample.stays
        events = events_in(stays, [part for quantity in quantities for part in quantity.parts])
        events = stays.spread(sample.weights.copies).times(events)
        return np.array([events[stays.stop <= until(time)].sum() for time in times], dtype=float)

    def censorings(self, sample: Sample) -> Floats:
        """Return the distinct times at which somebody was censored."""
        stays = sample.stays
        return np.unique(stays.stop[stays.leaves() & ~self.cohort.absorbing[stays.target]])


class Estimate(Printable):
    """The result of `estimate` or `transition_probabilities`."""

    def __init__(
        self,
        frame: pd.DataFrame,
        title: str,
        facts: Mapping[str, str],
        titles: Titles,
        whole: bool,
        subjects: Subjects | None = None,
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
        ax: "Axes | None" = None,
        intervals: bool = True,
        at_risk: bool | Times | None = False,
        events: bool = False,
        marks: bool = False,
        until: Time | None = None,
    ) -> "Axes":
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

        Returns
        -------
        matplotlib.axes.Axes
            The axes that were drawn on, or the first of several.

        Raises
        ------
        DataError
            If numbers or marks are asked of transition probabilities.
        """
        subjects = self._subjects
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

        def draw(ax: "Axes", quantities: Sequence[Quantity], in_panel: bool) -> None:
            frame = self._frame
            if in_panel:
                frame = frame[frame["outcome"] == quantities[0].name]
            draw_curves(
                ax,
                frame,
                self._by_columns(),
                self._titles,
                whole=self._whole,
                intervals=intervals,
                until=end,
                censorings=censorings,
                legend=not in_panel,
            )
            if with_numbers:
                heading = "Number at risk (events)" if events else "Number at risk"
                draw_at_risk(ax, times, partial(self._numbers, quantities, events), heading)

        quantities = [] if subjects is None else subjects.quantities
        if ax is not None or subjects is None or min(len(quantities), len(subjects.samples)) < 2:
            with fitted_in(axes(ax), grow=ax is None) as ax:
                draw(ax, quantities, in_panel=False)
            return ax
        below = _ROW_OF_NUMBERS * (len(subjects.samples) + 2) if with_numbers else 0.0
        shared = self._titles.axis != "Estimate"
        all_axes = panels(len(quantities), (_PANEL[0], _PANEL[1] + below), share_y=shared)
        for panel, quantity in zip(all_axes, quantities, strict=True):
            draw(panel, [quantity], in_panel=True)
            name_panel(panel, self._titles.outcomes[quantity.name])
        for panel in all_axes:
            start_at_zero(panel)
        legend_of_figure(all_axes, ", ".join(self._by_columns()))
        return all_axes[0]

    def _by_columns(self) -> list[str]:
        """Return the columns that stand before outcome, or before from_state and to_state."""
        columns = self._frame.columns
        keys = list(columns[: columns.get_loc("at")])
        return keys[:-1] if keys[-1] == "outcome" else keys[:-2]

    def _numbers(
        self, quantities: Sequence[Quantity], with_events: bool, times: Floats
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
            rows.append((subjects.label(sample), texts))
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
