"""Figures of pseudo-observations: over time, and against a covariate."""

from __future__ import annotations

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from pseudo._base.errors import DataError, check_option, listing
from pseudo._base.types import ColumnLike, Floats, Labels, LinkName
from pseudo._display.drawing.common import (
    axes,
    colour,
    fitted_in,
    legend_above,
    line,
    name_axes,
    text,
)
from pseudo._display.drawing.rows import log_ticks
from pseudo._display.drawing.smoothers import Values, draw_smoother
from pseudo._estimation.observations.censoring_model import CensoringModel
from pseudo._estimation.observations.covariates import Covariates
from pseudo._estimation.observations.records import Records
from pseudo._estimation.observations.result import PseudoObservations, records_of
from pseudo._inputs.outcomes.titles import title_of, titles_of
from pseudo._inputs.tables.frames import is_array
from pseudo._inputs.tables.labels import find

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_N_TIMES = 41  # at which weights are drawn


def choose_outcome(po: PseudoObservations, outcome: str | None) -> int:
    """Return the index of an outcome, which needs no name if it is the only one."""
    if outcome is None and len(po.outcomes) == 1:
        return 0
    if outcome not in po.outcomes:
        raise DataError(f"Choose one of {listing(po.outcomes, 10)} with `outcome`.")
    return po.outcomes.index(outcome)


def choose_cell(po: PseudoObservations, outcome: str | None, at: float | None) -> tuple[int, int]:
    """Return the indices of an outcome and a time."""
    times = records_of(po).times.tolist()
    if at is None and len(times) > 1:
        raise DataError(f"Choose one of the times {listing(times, 10)} with `at`.")
    outcome_index = choose_outcome(po, outcome)
    time_index = 0 if at is None else find(at, times, "time")
    return outcome_index, time_index


def choose_landmark(po: PseudoObservations, landmark: float | None) -> tuple[Records, slice]:
    """Return the records of one landmark, or without one all of them; and their places."""
    records = records_of(po)
    if landmark is None:
        return records, slice(None)
    if not records.labels:
        raise DataError("`landmark` is for the result of landmark_observations.")
    return records.apart()[find(landmark, records.labels["landmark"], "landmark")]


def cell_title(
    po: PseudoObservations,
    outcome_index: int,
    time_index: int,
    landmark: float | None,
    labels: Mapping[Any, str] | None,
) -> str:
    """Return a title such as "Survival at 5 years"."""
    records = records_of(po)
    unit = records.axis.unit
    time = po.at[time_index]
    title = title_of(records.quantities[outcome_index], unit, labels or {})
    title += f" at {time:g} {unit}" if unit else f" at time {time:g}"
    if not records.labels:
        return title
    return f"{title} after {'the landmark' if landmark is None else f'landmark {landmark:g}'}"


def trajectories(
    po: PseudoObservations,
    subjects: Labels,
    *,
    outcome: str | None = None,
    labels: Mapping[Any, str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the pseudo-observations of some subjects over time.

    Stacked records are drawn over their landmarks, for the longest window.

    Parameters
    ----------
    po : PseudoObservations
        The result of `pseudo.observations`. Ask that for many times.
    subjects : label or list of labels
        The subjects, by id or index.
    outcome : str, optional
        The outcome's name, if `po` has several.
    labels : mapping, optional
        New names for the outcome and its states.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    DataError
        If a subject is unknown, or `outcome` is needed and names none.

    See Also
    --------
    scatter : All subjects' values at one time, against a covariate.

    Examples
    --------
    >>> bmt = pseudo.datasets.bmt()
    >>> history = pseudo.History.from_competing_risks(bmt, time="time", event="cause")
    >>> po = pseudo.observations(history, pseudo.survival(), at=range(50, 1001, 50))
    >>> ax = pseudo.plots.trajectories(po, [3, 40])
    >>> [line.get_label() for line in ax.lines]
    ['3', '40']
    """
    records = records_of(po)
    index = records.index()
    if records.labels:
        index = index.get_level_values(0)
    wanted = _as_list(subjects)
    absent = [subject for subject in wanted if subject not in index]
    if absent:
        raise DataError(
            f"There is no subject {listing(absent)}. They are {listing(index.unique())}."
        )
    outcome_index = choose_outcome(po, outcome)
    by_time = np.argsort(po.at)
    titles = titles_of([records.quantities[outcome_index]], records.axis.unit, labels)
    title = titles.axis
    with fitted_in(axes(ax), grow=ax is None) as ax:
        axis = titles.time()
        if not records.labels:
            for number, record in enumerate(index.get_indexer_for(wanted)):
                values = records.values[outcome_index, by_time, record]
                ax.plot(po.at[by_time], values, label=text(index[record]), **line(number))
        else:
            axis = titles.time("Landmark")
            landmarks = records.index().get_level_values("landmark")
            title = cell_title(po, outcome_index, int(by_time[-1]), None, labels)
            for number, subject in enumerate(wanted):
                own = index.get_indexer_for([subject])
                own = own[np.argsort(landmarks[own])]
                values = records.values[outcome_index, by_time[-1], own]
                ax.plot(landmarks[own], values, marker=".", label=text(subject), **line(number))
        name_axes(ax, axis, f"{title}: pseudo-observation")
        legend_above(ax, titles.name(index.name or "Subject"))
    return ax


def scatter(
    po: PseudoObservations,
    covariate: ColumnLike,
    *,
    outcome: str | None = None,
    at: float | None = None,
    landmark: float | None = None,
    link: LinkName | None = None,
    labels: Mapping[Any, str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw pseudo-observations against a baseline covariate, with a smoother and its band.

    The smoother estimates the outcome as a function of the covariate. Categories, and numbers
    with up to six values, get a mean each instead.

    Parameters
    ----------
    po : PseudoObservations
        The result of `pseudo.observations`.
    covariate : str or array
        A column's name, or its values.
    outcome : str, optional
        The outcome's name, if `po` has several.
    at : float, optional
        The time, if `po` has several.
    landmark : float, optional
        Of stacked landmarks, the one to draw. By default all their records are drawn together.
    link : {"identity", "log", "logit", "probit", "cloglog", "loglog"}, optional
        A link of `pseudo.glm`. With any but the identity the smoother alone is drawn, on that
        scale: it is straight if the covariate can enter such a model as it is.
    labels : mapping, optional
        New names for the outcome, column and levels. A key (column, level) renames any level.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    DataError
        If `outcome` or `at` is needed and names none, or the covariate is always missing.

    See Also
    --------
    residuals : What a fit leaves unexplained, against a covariate.

    Examples
    --------
    >>> bmt = pseudo.datasets.bmt()
    >>> history = pseudo.History.from_competing_risks(bmt, time="time", event="cause")
    >>> po = pseudo.observations(history, pseudo.survival(), at=365)
    >>> pseudo.plots.scatter(po, "age", link="cloglog").get_xlabel()
    'age'
    """
    records, _ = choose_landmark(po, landmark)
    outcome_index, time_index = choose_cell(po, outcome, at)
    covariates = Covariates(records)
    x, shown = covariates.one(covariate, "covariate").drawable(records.weights.positive)
    subjects = records.subjects[shown]
    values = Values(
        y=records.values[outcome_index, time_index, shown],
        weights=records.weights.values[shown],
        cluster=covariates.clusters(None).take(subjects).codes,
        copies=records.weights.copies.take(shown),
    )
    title = cell_title(po, outcome_index, time_index, landmark, labels)
    titles = titles_of([records.quantities[outcome_index]], None, labels)
    name = covariate if isinstance(covariate, str) else "Covariate"
    scale = None
    if link is not None and link != "identity":
        scale = partial(_on_link_scale, link)
        title += f", {link} scale"
    with fitted_in(axes(ax), grow=ax is None) as ax:
        draw_smoother(ax, x, values, partial(titles.level, name), points=scale is None, scale=scale)
        name_axes(ax, titles.name(name), title)
        legend_above(ax)
    return ax


def _as_list(labels: Any) -> list[Any]:
    return list(labels) if is_array(labels) else [labels]


def _on_link_scale(name: str, means: Floats) -> Floats:
    """Return the link of each mean, or NaN outside the link's range."""
    from pseudo._inference.links import LINKS  # scipy is slow to import

    check_option("link", name, LINKS)
    link: Any = LINKS[name]
    in_range = (means > link.lower) & (means < link.upper)
    return np.asarray(link.of(np.where(in_range, means, np.nan)))


def weights(
    po: PseudoObservations,
    *,
    landmark: float | None = None,
    labels: Mapping[Any, str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw how the weights for censoring spread over time, in each by-group.

    The line is the median among those still under observation. The band holds the middle 90%, and
    the dots are the largest and the smallest weight. The scale is logarithmic.

    Parameters
    ----------
    po : PseudoObservations
        Values that were computed with `censoring` or `censoring_weights`.
    landmark : float, optional
        One of stacked landmarks. By default their weights are drawn together.
    labels : mapping, optional
        New names for the by-columns and levels. A key (column, level) renames any level.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default on a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes.

    See Also
    --------
    pseudo.CensoringModel.weights : The weights themselves.

    Examples
    --------
    >>> bmt = pseudo.datasets.bmt()
    >>> history = pseudo.History.from_competing_risks(bmt, time="time", event="cause")
    >>> po = pseudo.observations(history, pseudo.survival(), at=1500, censoring="age")
    >>> pseudo.plots.weights(po).get_ylabel()
    'Weight for censoring'
    """
    records, _ = choose_landmark(po, landmark)
    if records.censoring is None:
        raise DataError(f"These values have no weights. Pass `censoring` to {records.maker}.")
    times = np.linspace(records.axis.origin or 0.0, records.times.max(), _N_TIMES)
    table = CensoringModel(records).weights(np.unique(times))
    table = table[table["weight"] > 0]
    by = [name for name in table.columns if name not in ("id", "at", "weight", *records.labels)]
    titles = titles_of([], records.axis.unit, labels)

    with fitted_in(axes(ax), grow=ax is None) as ax:
        for number, (group, rows) in enumerate(
            table.groupby(by or np.zeros(len(table)), observed=True)
        ):
            spread = rows.groupby("at")["weight"].quantile([0, 0.05, 0.5, 0.95, 1]).unstack()
            at, (least, low, median, high, most) = spread.index, spread.to_numpy().T
            label = text(", ".join(map(titles.level, by, group))) if by else None
            ax.plot(at, median, label=label, **line(number))
            ax.fill_between(at, low, high, color=colour(number), alpha=0.2, linewidth=0)
            ax.plot(np.tile(at, 2), np.append(least, most), ".", color=colour(number), markersize=3)
        log_ticks(ax, "y", most=8)
        noun = "Time after the landmark" if records.axis.is_window else "Time"
        name_axes(ax, titles.time(noun), "Weight for censoring")
        if by:
            legend_above(ax, ", ".join(map(titles.name, by)))
    return ax
