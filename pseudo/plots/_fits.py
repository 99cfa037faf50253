"""Figures of a fit: its estimates and its residuals. Their imports are slow, and so come late."""

from collections.abc import Mapping
from itertools import groupby
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from .._drawing.common import axes, fitted_in, legend_above, name_axes
from .._drawing.rows import draw_forest, height_for
from .._drawing.smoothers import Values, draw_smoother
from .._report import with_interval
from .._tables.frames import is_array
from .._tables.labels import find

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from .._equations.inference import Inference
    from .._regression.fit import Fit


def residuals(
    fit: "Fit", covariate: str, *, link: bool = False, ax: "Axes | None" = None
) -> "Axes":
    """Draw a fit's residuals against a column, in the model or not, with a smoother and its band.

    Single residuals fall in bands and say little. The smoother should stay near 0. With `link`,
    it alone is drawn, as what the linear predictor lacks.
    """
    from .._regression.fit import model_of

    if is_array(covariate):
        raise TypeError(
            "`covariate` is the name of a column of the data, or of glm's `covariates`."
        )
    model = model_of(fit)
    numbers = model.data.numbers
    grid, shown = numbers.grid, np.ones(numbers.grid.n, dtype=bool)
    if covariate in grid.subjects or covariate in grid.cells:
        x = grid.long(covariate)
    else:
        x, shown = model.data.provenance.column(covariate).drawable()
        x = x.repeat(grid.m)
    mean, slope, _ = model.link.inverse(model.design.matrix.linear(model.estimates))
    scale = (slope if link else np.ones(mean.shape)).T[shown].ravel()
    subject, clusters = np.flatnonzero(shown).repeat(grid.m), numbers.clusters
    values = Values(
        y=(numbers.y - mean).T[shown].ravel() / scale,
        weights=scale**2 * numbers.weights.values[subject],
        cluster=clusters.of_rows()[subject],
        copies=clusters.copies.take(clusters.of_rows()[subject]),
    )
    with fitted_in(axes(ax), grow=ax is None) as ax:
        ax.axhline(0, color="0.3", linewidth=0.8)
        draw_smoother(ax, x, values, points=not link)
        name_axes(ax, covariate, "Residual" + f", {model.link.name} scale" * bool(link))
        legend_above(ax)
    return ax


def forest(
    fit: "Inference",
    *,
    eform: bool = False,
    terms: Any = None,
    labels: Mapping[Any, str] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Draw the rows of ``fit.table(eform, labels)``, with their estimates and 95% intervals.

    `terms` chooses coefficients by name, in that order.
    """
    from .._equations.inference import Row, layout_of

    layout, frame = layout_of(fit, labels), fit.to_frame(eform=eform)
    rows, names = list(layout.rows), frame["term"].tolist()
    if terms is not None:
        known, rows = {row.place: row for row in layout.rows}, []
        for place in (find(x, names, "term") for x in (terms if is_array(terms) else [terms])):
            row = known.get(place, Row(variable=names[place], level="", subjects=None, place=place))
            bases = (x for x in layout.rows if x.place is None and x.variable == row.variable)
            rows += [*(x for x in bases if x not in rows), row]
    lines, numbers = [], frame[["estimate", "lower", "upper"]].to_numpy()
    for variable, group in groupby(rows, lambda row: row.variable):
        if (own := list(group))[0].level or len(own) > 1:
            lines.append((variable, True, *[np.nan] * 3, ""))
        for row in own:
            found = [np.nan] * 3 if row.place is None else numbers[row.place].tolist()
            shown = "Reference" if row.place is None else with_interval(*found)
            lines.append((row.level or variable, not row.level, *found, shown))
    table = pd.DataFrame(lines, columns=["label", "bold", "estimate", "lower", "upper", "text"])
    new = ax is None
    with fitted_in(axes(ax)) as ax:
        draw_forest(ax, table, layout.headings[bool(eform)], eform)
        if new:
            ax.figure.figure.set_figheight(height_for(ax))
    return ax
