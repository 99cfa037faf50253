"""Figures of a fit: its estimates and its residuals. Their imports are slow, and so come late."""

from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._arrays import Mask
from .._drawing.common import axes, fitted_in, grey, legend_above, name_axes
from .._drawing.rows import draw_forest, height_for
from .._drawing.smoothers import Values, draw_smoother
from .._report import with_interval
from .._tables.frames import is_array
from .._tables.labels import find
from .._types import Labels

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from .._equations.inference import Inference, Row
    from .._regression.fit import Fit
    from .._regression.model import Model


def residuals(
    fit: "Fit", covariate: str, *, link: bool = False, ax: "Axes | None" = None
) -> "Axes":
    """Draw a fit's residuals against a column, in the model or not, with a smoother and its band.

    Single residuals fall in bands and say little. The smoother should stay near 0.

    Parameters
    ----------
    fit : Fit
        The result of `pseudo.glm`.
    covariate : str
        The name of a column of the data, or of the `covariates` that `glm` was given.
    link : bool, default False
        Draw the smoother alone, on the scale of the link: it is what the linear predictor lacks.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    See Also
    --------
    scatter : The pseudo-observations themselves against a covariate.

    Examples
    --------
    >>> bmt = pseudo.datasets.bmt()
    >>> history = pseudo.History.from_competing_risks(bmt, time="time", event="cause")
    >>> po = pseudo.observations(history, pseudo.survival(), at=365)
    >>> fit = pseudo.glm("pseudo ~ fab", po, link="logit")
    >>> pseudo.plots.residuals(fit, "age", link=True).get_ylabel()
    'Residual, logit scale'
    """
    from .._regression.fit import model_of

    if is_array(covariate):
        raise TypeError(
            "`covariate` is the name of a column of the data, or of glm's `covariates`."
        )
    model = model_of(fit)
    x, shown = _long_covariate(model, covariate)
    values = _residuals(model, shown, on_link_scale=link)
    title = f"Residual, {model.link.name} scale" if link else "Residual"
    with fitted_in(axes(ax), grow=ax is None) as ax:
        ax.axhline(0, color=grey(0.3), linewidth=0.8)
        draw_smoother(ax, x, values, points=not link)
        name_axes(ax, covariate, title)
        legend_above(ax)
    return ax


def _long_covariate(model: "Model", name: str) -> tuple[Any, Mask]:
    """Return a column with a row per subject and cell, and the subjects that have it."""
    grid = model.data.numbers.grid
    if name in grid.subjects or name in grid.cells:
        return grid.long(name), np.ones(grid.n, dtype=bool)
    values, shown = model.data.provenance.column(name).drawable()
    return values.repeat(grid.m), shown


def _residuals(model: "Model", shown: Mask, on_link_scale: bool) -> Values:
    """Return the residuals of these subjects, with a row per subject and cell.

    On the scale of the link they are the working residuals (y - mean) / slope, of weight slope^2.
    """
    numbers = model.data.numbers
    mean, slope, _ = model.link.inverse(model.design.matrix.linear(model.estimates))
    residuals = (numbers.y - mean).T[shown].ravel()
    subject = np.flatnonzero(shown).repeat(numbers.grid.m)
    weights = numbers.weights.values[subject]
    if on_link_scale:
        slope = slope.T[shown].ravel()
        residuals = residuals / slope
        weights = slope**2 * weights
    cluster = numbers.clusters.of_rows()[subject]
    copies = numbers.clusters.copies.take(cluster)
    return Values(y=residuals, weights=weights, cluster=cluster, copies=copies)


def forest(
    fit: "Inference",
    *,
    eform: bool = False,
    terms: Labels | None = None,
    labels: Mapping[Any, str] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the rows of ``fit.table(eform, labels)``, with their estimates and 95% intervals.

    Parameters
    ----------
    fit : Inference
        The result of `pseudo.glm`, `pseudo.joint`, `pseudo.pool` or `pseudo.next_state`.
    eform : bool, default False
        Whether to exponentiate the estimates, and draw them on a log scale.
    terms : str or list of str, optional
        The names of the coefficients to draw, in that order.
    labels : mapping, optional
        New names for variables. A key (variable, level) renames a level.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.axes.Axes
        The axes that were drawn on.

    See Also
    --------
    pseudo.Inference.table : The same rows as text.

    Examples
    --------
    >>> bmt = pseudo.datasets.bmt()
    >>> history = pseudo.History.from_competing_risks(bmt, time="time", event="cause")
    >>> po = pseudo.observations(history, pseudo.survival(), at=365)
    >>> fit = pseudo.glm("pseudo ~ C(disease) + age", po, link="log")
    >>> ax = pseudo.plots.forest(fit, eform=True, labels={"age": "Age"})
    >>> [label.get_text().strip() for label in ax.get_yticklabels()]
    ['disease', '1', '2', '3', 'Age']
    """
    from .._equations.inference import layout_of

    layout = layout_of(fit, labels)
    frame = fit.to_frame(eform=eform)
    rows = layout.rows
    if terms is not None:
        rows = _chosen_rows(rows, terms, frame["term"].tolist())
    table = _forest_table(rows, frame)
    is_new_figure = ax is None
    with fitted_in(axes(ax)) as ax:
        draw_forest(ax, table, layout.heading(eform), ratios=eform)
        if is_new_figure:
            ax.figure.figure.set_figheight(height_for(ax))
    return ax


def _chosen_rows(rows: Sequence["Row"], terms: Any, names: Sequence[str]) -> list["Row"]:
    """Return the rows of these coefficients, each variable's first after its reference level."""
    from .._equations.inference import Row

    row_of = {row.place: row for row in rows}
    references = [row for row in rows if row.place is None]
    wanted = terms if is_array(terms) else [terms]
    chosen: list[Row] = []
    for term in wanted:
        j = find(term, names, "term")
        # An intercept has no row in the table.
        row = row_of.get(j, Row(variable=names[j], level="", subjects=None, place=j))
        chosen += [
            reference
            for reference in references
            if reference.variable == row.variable and reference not in chosen
        ]
        chosen.append(row)
    return chosen


def _forest_table(rows: Sequence["Row"], frame: pd.DataFrame) -> pd.DataFrame:
    """Return what `draw_forest` takes, with a heading above each variable that has levels."""
    numbers = frame[["estimate", "lower", "upper"]].to_numpy().tolist()
    no_numbers = (np.nan, np.nan, np.nan)
    lines: list[tuple[Any, ...]] = []
    for variable, group in groupby(rows, lambda row: row.variable):
        levels = list(group)
        if levels[0].level or len(levels) > 1:
            lines.append((variable, True, *no_numbers, ""))
        for row in levels:
            label = row.level or variable
            bold = not row.level
            if row.place is None:
                lines.append((label, bold, *no_numbers, "Reference"))
            else:
                lines.append((label, bold, *numbers[row.place], with_interval(*numbers[row.place])))
    return pd.DataFrame(lines, columns=["label", "bold", "estimate", "lower", "upper", "text"])
