"""Figures of predictions: the calibration plot, and the decision curve."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from pseudo._base.errors import DataError, check_count
from pseudo._base.findings import report
from pseudo._base.types import ArrayLike, ColumnLike, Floats, Indices, TableLike
from pseudo._display.drawing.common import (
    axes,
    colour,
    fitted_in,
    grey,
    legend_above,
    line,
    lowered,
    marker,
    name_axes,
    text,
)
from pseudo._display.drawing.smoothers import FEW_VALUES, Values
from pseudo._estimation.observations.result import PseudoObservations, records_of
from pseudo._inference.intervals import critical_value

from ._values import cell_title, choose_cell, choose_landmark

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from pseudo._analyses.regression.fit import Fit

_SIZE = (4.6, 4.6)  # inches
_HISTOGRAM_BINS = 60
_NEAR_ZERO = 0.25  # axes that would start under this share of their end start at 0
_ROUNDING = 1e-9  # a tick so little outside the diagonal is still at its end
# These are shares of the diagonal's span.
_MARGIN = 0.03
_HISTOGRAM_DEPTH = 0.15  # how far the histograms' base lies under the diagonal's start
_HISTOGRAM_HEIGHT = 0.12

_N_THRESHOLDS = 100
_TREATED_AT_END = 0.02  # the share whom the last default threshold still treats
_HIGHEST = 0.95  # default threshold
_BELOW_ZERO = 0.15  # of the highest net benefit: how far down the axis goes


def calibration(
    po: PseudoObservations,
    predictions: ColumnLike | TableLike | Fit,
    *,
    outcome: str | None = None,
    at: float | None = None,
    landmark: float | None = None,
    groups: int = 10,
    cluster: ColumnLike | None = None,
    labels: Mapping[Any, str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw observed against predicted, which for a calibrated model follows the diagonal.

    There is a smooth curve with its band, groups of equal size with their intervals, and along
    the bottom the spread of the predictions.

    Parameters
    ----------
    po : PseudoObservations
        The result of `pseudo.observations`.
    predictions : str, array, table or dict
        As for `pseudo.score`. If `outcome` and `at` choose among several, the predictions may be
        for those alone.
    outcome : str, optional
        The outcome's name, if `po` has several.
    at : float, optional
        The time, if `po` has several.
    landmark : float, optional
        Of stacked landmarks, the one to draw. By default all their records are drawn together.
    groups : int, default 10
        The number of groups. With 0 there is only the curve.
    cluster : str or array, optional
        The column of independent groups, as for `pseudo.score`.
    labels : mapping, optional
        New names for the models, the outcome and its states.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    Raises
    ------
    DataError
        If `outcome` or `at` is needed and names none, or the predictions do not match `po`.

    See Also
    --------
    pseudo.score : Calibration and discrimination as numbers.

    Examples
    --------
    >>> bmt = pseudo.datasets.bmt()
    >>> history = pseudo.History.from_competing_risks(bmt, time="time", event="cause")
    >>> po = pseudo.observations(history, pseudo.survival(), at=365)
    >>> fit = pseudo.glm("pseudo ~ C(disease) + age", po, link="logit")
    >>> pseudo.plots.calibration(po, fit.predict(bmt), groups=4).get_ylabel()
    'Observed'
    """
    # formulaic and scipy are slow to import.
    from pseudo._analyses.scores.predictions import (
        check_cells,
        line_up,
        read_cells,
        with_predictions,
    )

    check_count("groups", groups, least=0)
    outcome_index, time_index = choose_cell(po, outcome, at)
    cell_index = outcome_index * len(po.at) + time_index
    by_cell = line_up(po, predictions, cell_index)
    complete = with_predictions(records_of(po), by_cell)
    data, (cell,) = read_cells(*choose_landmark(po, landmark), by_cell, complete, cluster)
    report(check_cells(data, [cell]))
    clusters = data.clusters
    observed = Values(
        y=cell.y,
        weights=data.weights.values,
        cluster=clusters.codes,
        copies=clusters.copies.take(clusters.of_rows()),
    )
    title = cell_title(po, outcome_index, time_index, landmark, labels)
    with fitted_in(axes(ax, _SIZE), grow=ax is None) as ax:
        for number, (model, predicted) in enumerate(cell.predictions.items()):
            name = text((labels or {}).get(model, model)) if len(cell.predictions) > 1 else None
            _draw_model(ax, predicted, observed, n_groups=groups, number=number, name=name)
        low, high = _ends_of_diagonal(ax, *cell.bounds)
        span = (high - low) or 1.0
        ax.plot([low, high], [low, high], color=grey(0.45), linewidth=0.8, zorder=1, label="Ideal")
        _draw_histograms(ax, cell.predictions.values(), observed.weights, low, span)
        _set_limits(ax, low, high, span)
        name_axes(ax, f"Predicted {lowered(title)}", "Observed")
        legend_above(ax)
    return ax


def _draw_model(
    ax: Axes, predicted: Floats, observed: Values, *, n_groups: int, number: int, name: str | None
) -> None:
    """Draw one model's smoother and groups. It has a `name` if there are others."""
    distinct, bins = np.unique(predicted, return_inverse=True)
    smoothed = len(distinct) > FEW_VALUES
    if smoothed:
        x, fitted, lower, upper = observed.smooth(predicted)
        ax.plot(x, fitted, label=name or "Smoother", **line(number))
        ax.fill_between(x, lower, upper, color=colour(number), alpha=0.18, linewidth=0)
        if n_groups == 0:
            return
        if len(distinct) > n_groups:
            bins = _equal_groups(observed.masses(bins), n_groups)[bins]

    if name is None:
        label = "Groups"
    elif smoothed:
        label = ""  # the curve has named the model
    else:
        label = name
    x, fitted, lower, upper = observed.means(bins, x=observed.average(bins, predicted))
    ax.vlines(x, lower, upper, color=colour(number), linewidth=1)
    ax.plot(x, fitted, label=label, **{**marker(number), "markersize": 4})


def _equal_groups(masses: Floats, n_groups: int) -> Indices:
    """Return the group of each distinct prediction, from their weights. No group is empty."""
    mid_ranks = (np.cumsum(masses) - masses / 2) / masses.sum()
    _, groups = np.unique((mid_ranks * n_groups).astype(np.intp), return_inverse=True)
    return groups


def _ends_of_diagonal(ax: Axes, least: float, most: float) -> tuple[float, float]:
    """Return the range of all that has been drawn, within that of the outcome."""
    drawn = [*ax.dataLim.intervalx, *ax.dataLim.intervaly]
    low = max(least, min(drawn))
    high = min(most, max(drawn))
    if 0 < low < _NEAR_ZERO * high:
        low = 0.0
    return low, high


def _draw_histograms(
    ax: Axes, models: Collection[Floats], weights: Floats, low: float, span: float
) -> None:
    """Draw the spread of each model's predictions along the bottom."""
    base = low - _HISTOGRAM_DEPTH * span
    for number, predicted in enumerate(models):
        counts, edges = np.histogram(predicted, _HISTOGRAM_BINS, (low, low + span), weights=weights)
        heights = _HISTOGRAM_HEIGHT * span * counts / counts.max()
        style: dict[str, Any] = (
            {"fill": True, "color": grey(0.7)} if len(models) == 1 else line(number)
        )
        ax.stairs(base + heights, edges, baseline=base, **style)


def _set_limits(ax: Axes, low: float, high: float, span: float) -> None:
    """Leave room for the histograms, and give both axes the same ticks, along the diagonal."""
    margin = _MARGIN * span
    ax.set(xlim=(low - margin, high + margin), ylim=(low - _HISTOGRAM_DEPTH * span, high + margin))
    ax.locator_params(nbins=5)
    ticks = [tick for tick in ax.get_xticks() if low - _ROUNDING <= tick <= high + _ROUNDING]
    ax.set(xticks=ticks, yticks=ticks)


def decision(
    po: PseudoObservations,
    predictions: ColumnLike | TableLike | Fit,
    *,
    outcome: str | None = None,
    at: float | None = None,
    landmark: float | None = None,
    thresholds: ArrayLike | None = None,
    cluster: ColumnLike | None = None,
    labels: Mapping[Any, str] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw each model's net benefit with its 95% band, beside treating all and treating none.

    Parameters
    ----------
    po : PseudoObservations
        Those of a probability.
    predictions : Fit, str, array, table or dict
        As in `score`.
    outcome : str, optional
        The outcome to draw, if there are several.
    at : float, optional
        The time to draw, if there are several.
    landmark : float, optional
        Of stacked landmarks, the one to draw. By default all their records are drawn together.
    thresholds : list of float, optional
        The risks at which one would treat. By default they run over those that are predicted.
    cluster : str or array, optional
        The column of independent groups, such as hospitals.
    labels : mapping, optional
        New names for the models, the outcome and its states.
    ax : matplotlib.axes.Axes, optional
        The axes to draw on; by default those of a new figure.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    See Also
    --------
    Scores.net_benefit : The numbers.

    Examples
    --------
    >>> bmt = pseudo.datasets.bmt()
    >>> history = pseudo.History.from_competing_risks(bmt, time="time", event="cause")
    >>> po = pseudo.observations(history, pseudo.failure(), at=365)
    >>> fit = pseudo.glm("pseudo ~ fab + age", po, link="logit")
    >>> pseudo.plots.decision(po, fit).get_ylabel()
    'Net benefit'
    """
    # formulaic and scipy are slow to import.
    from pseudo._analyses.scores.predictions import (
        check_cells,
        line_up,
        read_cells,
        with_predictions,
    )
    from pseudo._analyses.scores.result import Decisions, read_thresholds, warn_if_of_survival

    outcome_index, time_index = choose_cell(po, outcome, at)
    by_cell = line_up(po, predictions, outcome_index * len(po.at) + time_index)
    complete = with_predictions(records_of(po), by_cell)
    data, (cell,) = read_cells(*choose_landmark(po, landmark), by_cell, complete, cluster)
    report(check_cells(data, [cell]))
    if not cell.quantity.is_probability:
        raise DataError(f"A decision curve is for a probability, and {cell.quantity.name} is none.")
    if thresholds is None:
        last = max(np.quantile(r, 1 - _TREATED_AT_END) for r in cell.predictions.values())
        thresholds = np.linspace(0, min(last, _HIGHEST) or _HIGHEST, _N_THRESHOLDS)
    risks = np.sort(read_thresholds(thresholds))
    decisions = Decisions.of(data, cell, keys={})
    warn_if_of_survival([decisions])

    with fitted_in(axes(ax), grow=ax is None) as ax:
        top = 0.0
        for number, model in enumerate(cell.predictions):
            rows = list(decisions.rows(model, risks, critical_value(0.05)))
            estimate, lower, upper, treat_all = (
                np.array([row[name] for row in rows])
                for name in ("estimate", "lower", "upper", "treat_all")
            )
            name = {"model": "Model", **(labels or {})}.get(model, model)
            ax.plot(risks, estimate, label=text(name), **line(number))
            ax.fill_between(risks, lower, upper, color=colour(number), alpha=0.15, linewidth=0)
            top = max(top, np.nanmax([estimate, upper]))
        ax.plot(risks, treat_all, color=grey(0.5), linewidth=1, linestyle="--", label="Treat all")
        ax.axhline(0, color=grey(0.2), linewidth=1, label="Treat none")
        if top > 0:
            ax.set_ylim(-_BELOW_ZERO * top, 1.05 * top)
        ax.margins(x=0)
        title = cell_title(po, outcome_index, time_index, landmark, labels)
        name_axes(ax, f"Threshold for the {lowered(title)}", "Net benefit")
        legend_above(ax)
    return ax
