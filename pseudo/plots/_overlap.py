"""The propensities of each arm of a comparison."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from pseudo._base.errors import DataError
from pseudo._display.drawing.common import (
    axes,
    colour,
    fitted_in,
    legend_above,
    legend_of_figure,
    line,
    name_axes,
    name_panel,
    panels,
    text,
)
from pseudo._inputs.tables.labels import level_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from pseudo._analyses.effects.analysis import Stratum
    from pseudo._analyses.effects.compare import Comparison

_PANEL = (3.3, 2.7)  # inches
_MOST_BINS = 40


def overlap(
    result: Comparison, *, labels: Mapping[Any, str] | None = None, ax: Axes | None = None
) -> Axes:
    """Draw the spread of the propensities in each arm, which should cover the same range.

    With two arms it is the chance of the second. With more, each arm's chance gets a panel, as does
    each of stacked landmarks. Subgroups are drawn as one.

    Parameters
    ----------
    result : Comparison
        The result of `pseudo.compare`, with a model of the treatment.
    labels : mapping, optional
        New names for the treatment and its levels. A key (column, level) renames any level.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on, or the first of several.

    See Also
    --------
    pseudo.Comparison.weights : The propensities themselves.

    Examples
    --------
    >>> bmt = pseudo.datasets.bmt()
    >>> history = pseudo.History.from_competing_risks(bmt, time="time", event="cause")
    >>> po = pseudo.observations(history, pseudo.survival(), at=530)
    >>> pseudo.plots.overlap(pseudo.compare(po, "fab", adjust="age")).get_xlabel()
    'Propensity for fab = 1'
    """
    from pseudo._analyses.effects.compare import effects_in  # formulaic is slow to import

    effects, labels = effects_in(result), labels or {}
    if effects.options.is_randomized or effects.options.propensity_model is None:
        raise DataError(
            "There is no model of the treatment. Give compare `adjust`, without `randomized`."
        )
    strata = (effects.overall if effects.options.by else effects).strata
    compared = strata[0].arms.compared
    drawn = [
        (x, level) for x in strata for level in (compared[1:] if len(compared) == 2 else compared)
    ]
    legend = labels.get(effects.options.treatment, effects.options.treatment)

    if len(drawn) == 1:
        with fitted_in(axes(ax), grow=ax is None) as ax:
            _draw(ax, *drawn[0], labels)
            legend_above(ax, legend)
        return ax
    if ax is not None:
        raise DataError("Each arm or landmark needs a panel. Leave `ax` out.")
    all_axes = panels(len(drawn), _PANEL)
    for panel, (stratum, level) in zip(all_axes, drawn, strict=True):
        _draw(panel, stratum, level, labels)
        name_panel(panel, ", ".join(f"{x.capitalize()} {y:g}" for x, y in stratum.labels.items()))
    legend_of_figure(all_axes, legend)
    return all_axes[0]


def _draw(ax: Axes, stratum: Stratum, level: int, labels: Mapping[Any, str]) -> None:
    assert stratum.propensities is not None
    arms, propensities = stratum.arms, stratum.propensities[level]
    n_bins = int(np.clip(np.sqrt(arms.weights.copies.total) / 1.5, 5, _MOST_BINS))
    edges = np.histogram_bin_edges(propensities, n_bins).clip(0, 1)

    def name(code: int) -> str:
        return level_label(labels, [arms.name], arms.levels[code])

    for number, own in enumerate(arms.compared):
        weights = arms.weights_in(own)
        percents, _ = np.histogram(propensities, edges, weights=100 * weights / weights.sum())
        ax.stairs(percents, edges, fill=True, color=colour(number), alpha=0.15, linewidth=0)
        ax.stairs(percents, edges, label=text(name(own)), linewidth=1.4, **line(number))
    treatment = labels.get(arms.name, arms.name)
    name_axes(ax, f"Propensity for {treatment} = {name(level)}", "Percent of the arm")
