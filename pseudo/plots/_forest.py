"""The forest plot. The imports of fits and comparisons are slow, and so come late."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from itertools import groupby
from typing import TYPE_CHECKING, Any, NamedTuple

from pseudo._base.errors import DataError
from pseudo._base.types import Labels
from pseudo._display.drawing.common import axes, fitted_in, lowered
from pseudo._display.drawing.rows import ForestRow, draw_forest, height_for, width_for
from pseudo._display.report import p_is
from pseudo._display.table import Entry, Interval, check_format, in_percent
from pseudo._inputs.tables.frames import is_array
from pseudo._inputs.tables.labels import find

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from pseudo._analyses.effects.compare import Comparison
    from pseudo._analyses.inference import Inference, Row

_HEADS_HEIGHT = 0.35  # inches


class _Forest(NamedTuple):
    rows: Sequence[ForestRow]
    heads: Sequence[str]  # of the counts
    heading: str  # of the numbers
    axis: str


def forest(
    fit: Inference | Comparison,
    *,
    eform: bool = False,
    terms: Labels | None = None,
    labels: Mapping[Any, str] | None = None,
    favours: tuple[str, str] | None = None,
    percent: bool = False,
    digits: int | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the rows of a fit's table, or the subgroups of a comparison, with their intervals.

    Beside them stand the numbers of subjects, and of those with an event. Subgroups follow the
    overall effect, and each column has the p-value of its interaction.

    Parameters
    ----------
    fit : Inference or Comparison
        The result of `glm`, `joint`, `pool`, `next_state` or `compare`.
    eform : bool, default False
        Whether to exponentiate the estimates, and draw them on a log scale. For a comparison,
        whether to draw the ratios in place of the differences.
    terms : str or list of str, optional
        The names of the coefficients to draw, in that order. A comparison takes none.
    labels : mapping, optional
        New names for variables. A key (variable, level) renames a level.
    favours : pair of str, optional
        Whom the left side of no effect favours, and whom the right, to be written under the axis.
    percent : bool, default False
        Whether to show differences of probabilities in percent.
    digits : int, optional
        The number of decimals. By default as in a table.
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
    from pseudo._analyses.effects.compare import Comparison

    if not isinstance(fit, Comparison):
        rows, heads, heading, axis = _of_fit(fit, eform, terms, labels)
    elif terms is None:
        rows, heads, heading, axis = _of_comparison(fit, eform, labels or {})
    else:
        raise DataError("`terms` is for a fit. Choose a comparison's subgroups with its `by`.")
    check_format(percent, digits, [row.entry for row in rows])
    if percent:
        heading, axis = in_percent(heading), in_percent(axis)
    if favours is not None and not (is_array(favours) and len(favours) == 2):
        raise DataError("`favours` is a pair: whom the left side favours, and whom the right.")

    is_new_figure = ax is None
    with fitted_in(axes(ax)) as ax:
        draw_forest(
            ax,
            rows,
            heads=heads,
            heading=heading,
            axis=axis,
            ratios=eform,
            percent=percent,
            digits=digits,
            favours=favours,
        )
        if is_new_figure:
            figure = ax.figure.figure
            figure.set_figheight(height_for(ax) + _HEADS_HEIGHT * (1 + bool(favours)))
            figure.set_figwidth(max(figure.get_figwidth(), width_for(ax)))
    return ax


def _of_comparison(comparison: Comparison, ratios: bool, labels: Mapping[Any, str]) -> _Forest:
    from pseudo._analyses.effects.compare import effects_in
    from pseudo._analyses.effects.paper import forest_rows, interval_heading

    effects = effects_in(comparison)
    kind = "ratio" if ratios else "difference"
    tests = comparison.test() if effects.options.by else None
    rows, heads = forest_rows(effects, comparison.to_frame(), tests, kind, labels)
    heading = f"{kind.capitalize()} {interval_heading(effects)}"
    records = effects.records
    is_one_cell = len(records.outcomes) == len(records.times) == 1
    axis = f"{kind.capitalize()}: {lowered(records.caption(labels))}" if is_one_cell else heading
    return _Forest(rows, heads, heading, axis)


def _of_fit(fit: Inference, eform: bool, terms: Any, labels: Mapping[Any, str] | None) -> _Forest:
    """There is a heading above each variable that has levels."""
    from pseudo._analyses.inference import joint_p_value, layout_of

    layout = layout_of(fit, labels)
    frame = fit.to_frame(eform=eform)
    chosen = layout.rows
    if terms is not None:
        chosen = _chosen_rows(chosen, terms, frame["term"].tolist())
    numbers = frame[["estimate", "lower", "upper"]].to_numpy().tolist()
    heads = []
    if any(row.subjects is not None for row in chosen):
        events = "With an event" if layout.events_recur else "Events"
        heads = [f"{events}/N" if any(row.events is not None for row in chosen) else "N"]

    rows = []
    for variable, group in groupby(chosen, lambda row: row.variable):
        levels = list(group)
        if levels[0].level or len(levels) > 1:
            rows.append(ForestRow(variable, bold=True))
        for row in levels:
            counts = "/".join(f"{n:,.0f}" for n in (row.events, row.subjects) if n is not None)
            entry: Entry = "Reference"
            if row.place is not None:
                estimate, lower, upper = numbers[row.place]
                entry = Interval(estimate, lower, upper, layout.are_shares and not eform)
            elif row.basis:
                entry = p_is(joint_p_value(fit, row.basis))
            rows.append(ForestRow(row.level or variable, not row.level, entry, [counts]))
    heading = f"{layout.heading(eform)} (95% CI)"
    return _Forest(rows, heads, heading, axis=heading)


def _chosen_rows(rows: Sequence[Row], terms: Any, names: Sequence[str]) -> list[Row]:
    """Return the rows of these coefficients, each variable's first after its reference level."""
    from pseudo._analyses.inference import Row

    row_of = {row.place: row for row in rows}
    references = [row for row in rows if row.is_reference]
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
