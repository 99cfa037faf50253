"""The decision curve: net benefit against the threshold."""

from typing import TYPE_CHECKING

import numpy as np

from pseudo._base.errors import DataError
from pseudo._base.findings import report
from pseudo._base.types import ArrayLike, ColumnLike, TableLike
from pseudo._display.drawing.common import (
    axes,
    colour,
    fitted_in,
    grey,
    legend_above,
    line,
    lowered,
    name_axes,
    text,
)
from pseudo._estimation.observations.result import PseudoObservations, records_of
from pseudo._inference.intervals import critical_value

from ._choice import cell_title, choose_cell, choose_landmark

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from pseudo._analyses.regression.fit import Fit

_N_THRESHOLDS = 100
_TREATED_AT_END = 0.02  # the share whom the last default threshold still treats
_HIGHEST = 0.95  # default threshold
_BELOW_ZERO = 0.15  # of the highest net benefit: how far down the axis goes


def decision(
    po: PseudoObservations,
    predictions: "ColumnLike | TableLike | Fit",
    *,
    outcome: str | None = None,
    at: float | None = None,
    landmark: float | None = None,
    thresholds: ArrayLike | None = None,
    cluster: ColumnLike | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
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
    from pseudo._analyses.scores.net_benefit import Decisions, read_thresholds, warn_if_of_survival
    from pseudo._analyses.scores.predictions import (
        check_cells,
        line_up,
        read_cells,
        with_predictions,
    )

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
            ax.plot(
                risks, estimate, label="Model" if model == "model" else text(model), **line(number)
            )
            ax.fill_between(risks, lower, upper, color=colour(number), alpha=0.15, linewidth=0)
            top = max(top, np.nanmax([estimate, upper]))
        ax.plot(risks, treat_all, color=grey(0.5), linewidth=1, linestyle="--", label="Treat all")
        ax.axhline(0, color=grey(0.2), linewidth=1, label="Treat none")
        if top > 0:
            ax.set_ylim(-_BELOW_ZERO * top, 1.05 * top)
        ax.margins(x=0)
        title = cell_title(po, outcome_index, time_index, landmark)
        name_axes(ax, f"Threshold for the {lowered(title)}", "Net benefit")
        legend_above(ax)
    return ax
