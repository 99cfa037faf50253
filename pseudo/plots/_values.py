"""Figures of pseudo-observations: over time, against a covariate, and against predictions."""

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from .._arrays import Floats
from .._drawing.common import (
    axes,
    colour,
    fitted_in,
    legend_above,
    line,
    lowered,
    marker,
    name_axes,
    text,
)
from .._drawing.curves import time_title
from .._drawing.smoothers import Values, Z, draw_smoother
from .._errors import DataError, check_count, check_option, listing
from .._observations.result import PseudoObservations, records_of
from .._outcomes.titles import title_of
from .._tables.frames import is_array
from .._tables.labels import find

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def trajectories(
    po: PseudoObservations, subjects: Any, *, outcome: str | None = None, ax: "Axes | None" = None
) -> "Axes":
    """Draw the pseudo-observations of some `subjects`, given by id or index, over time.

    Ask `observations` for many times first. `outcome` names one of several.
    """
    records = records_of(po)
    index, wanted = records.index(), list(subjects) if is_array(subjects) else [subjects]
    if absent := [subject for subject in wanted if subject not in index]:
        raise DataError(f"There is no subject {listing(absent)}. They are {listing(index)}.")
    row, order, unit = _outcome(po, outcome), np.argsort(po.at), records.time_unit
    with fitted_in(axes(ax), grow=ax is None) as ax:
        for number, subject in enumerate(index.get_indexer_for(wanted)):
            values, label = records.values[row, order, subject], text(index[subject])
            ax.plot(po.at[order], values, label=label, **line(number))
        title = title_of(records.quantities[row], unit)
        name_axes(ax, time_title(unit), f"{title}: pseudo-observation")
        legend_above(ax, index.name or "Subject")
    return ax


def scatter(
    po: PseudoObservations,
    covariate: str,
    *,
    outcome: str | None = None,
    at: float | None = None,
    link: str | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw pseudo-observations against a baseline covariate, with a smoother and its band.

    The smoother estimates the outcome as a function of the covariate. `outcome` and `at` choose
    among several. With a `link` of `glm`, the smoother alone is drawn, on that scale: it is
    straight if the covariate can enter such a model as it is.
    """
    records, (row, place) = records_of(po), _cell(po, outcome, at)
    covariates = records.covariates()
    x, shown = covariates.one(covariate, "covariate").drawable(records.weights.positive)
    subjects = records.subjects_of(np.flatnonzero(shown))
    values = Values(
        y=records.values[row, place, shown],
        weights=records.weights.values[shown],
        cluster=records.clusters(None, covariates).take(subjects).codes,
        copies=records.copies.take(shown),
    )
    scale = None
    title = _title(po, row, place)
    if link not in (None, "identity"):
        scale, title = partial(_on_scale, link), f"{title}, {link} scale"
    with fitted_in(axes(ax), grow=ax is None) as ax:
        draw_smoother(ax, x, values, scale is None, scale)
        name_axes(ax, covariate if isinstance(covariate, str) else "Covariate", title)
        legend_above(ax)
    return ax


def calibration(
    po: PseudoObservations,
    predictions: Any,
    *,
    outcome: str | None = None,
    at: float | None = None,
    groups: int = 10,
    cluster: Any = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw observed against predicted, which for a calibrated model follows the diagonal.

    There is a smooth curve with its band, so many `groups` of equal size with their intervals,
    and along the bottom the spread of the predictions. `predictions` and `cluster` are as for
    `score`, and `outcome` and `at` choose among several; the
    predictions may then be for those alone.
    """
    from .._scores.predictions import read_predictions  # formulaic and scipy are slow to import

    check_count("groups", groups, 0)
    row, place = _cell(po, outcome, at)
    data, cells = read_predictions(po, predictions, cluster, row * len(po.at) + place)
    cell, clusters = cells[0], data.numbers.clusters
    weights = data.numbers.weights.values
    copies = clusters.copies.take(clusters.of_rows())
    values = Values(y=cell.y, weights=weights, cluster=clusters.codes, copies=copies)
    title = _title(po, row, place)
    with fitted_in(axes(ax, (4.6, 4.6)), grow=ax is None) as ax:
        for number, (model, r) in enumerate(cell.predictions.items()):
            _draw_model(
                ax, r, values, groups, number, text(model) if len(cell.predictions) > 1 else None
            )
        low, high = cell.bounds
        ends = [*ax.dataLim.intervalx, *ax.dataLim.intervaly]
        low, high = max(low, min(ends)), min(high, max(ends))
        low = 0.0 if 0 < low < 0.25 * high else low
        span = (high - low) or 1.0
        ax.plot([low, high], [low, high], color="0.45", linewidth=0.8, zorder=1, label="Ideal")
        for number, r in enumerate(cell.predictions.values()):
            counts, edges = np.histogram(r, 60, (low, low + span), weights=weights)
            base = low - 0.15 * span
            spread = {"fill": True, "color": "0.7"} if len(cell.predictions) == 1 else line(number)
            ax.stairs(base + 0.12 * span * counts / counts.max(), edges, baseline=base, **spread)
        ax.set(
            xlim=(low - 0.03 * span, high + 0.03 * span),
            ylim=(low - 0.15 * span, high + 0.03 * span),
        )
        ax.locator_params(nbins=5)
        ticks = [x for x in ax.get_xticks() if low - 1e-9 <= x <= high + 1e-9]
        ax.set(xticks=ticks, yticks=ticks)
        name_axes(ax, f"Predicted {lowered(title)}", "Observed")
        legend_above(ax)
    return ax


def _draw_model(
    ax: "Axes", r: Floats, values: Values, groups: int, number: int, name: str | None
) -> None:
    distinct, bins = np.unique(r, return_inverse=True)
    if len(distinct) > 6:
        grid, fitted, errors = values.smooth(r)
        ax.plot(grid, fitted, label=name or "Smoother", **line(number))
        limits = fitted - Z * errors, fitted + Z * errors
        ax.fill_between(grid, *limits, color=colour(number), alpha=0.18, linewidth=0)
    if len(distinct) > max(groups, 6):
        if not groups:
            return
        mass = values.masses(bins)
        shares = (np.cumsum(mass) - mass / 2) / mass.sum()
        bins = np.unique((shares * groups).astype(np.intp), return_inverse=True)[1][bins]
    mass, means, errors = values.means(bins)
    centres = np.bincount(bins, values.weights * r) / mass
    label = "Groups" if name is None else name * (len(distinct) <= 6)
    ax.vlines(centres, means - Z * errors, means + Z * errors, color=colour(number), linewidth=1)
    ax.plot(centres, means, label=label, **{**marker(number), "markersize": 4})


def _on_scale(name: str, means: Floats) -> Floats:
    from .._equations.links import LINKS  # scipy is slow to import

    check_option("link", name, LINKS)
    link: Any = LINKS[name]
    return np.asarray(link.of(np.where((means > link.lower) & (means < link.upper), means, np.nan)))


def _title(po: PseudoObservations, row: int, place: int) -> str:
    quantity, unit = records_of(po).quantities[row], records_of(po).time_unit
    time = f"{po.at[place]:g} {unit}" if unit else f"time {po.at[place]:g}"
    return f"{title_of(quantity, unit)} at {time}"


def _cell(po: PseudoObservations, outcome: str | None, at: float | None) -> tuple[int, int]:
    times = records_of(po).times.tolist()
    if at is None and len(times) > 1:
        raise DataError(f"Choose one of the times {listing(times, 10)} with `at`.")
    return _outcome(po, outcome), 0 if at is None else find(at, times, "time")


def _outcome(po: PseudoObservations, outcome: str | None) -> int:
    if outcome is None and len(po.outcomes) == 1:
        return 0
    if outcome not in po.outcomes:
        raise DataError(f"Choose one of {listing(po.outcomes, 10)} with `outcome`.")
    return po.outcomes.index(outcome)
