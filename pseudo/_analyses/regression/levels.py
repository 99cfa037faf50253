"""The events behind each level of a model's terms, and the coefficients that have none."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pseudo._analyses.checks.few_events import FEW, EventCounter, Events, Scarce
from pseudo._analyses.data import AnalysisData, RecordData
from pseudo._base.errors import ConvergenceError, show
from pseudo._base.types import Array, Floats, Indices, Mask
from pseudo._inference.links import GAUSSIAN
from pseudo._inference.solver import Equations
from pseudo._inputs.formulas.model_matrix import Design
from pseudo._inputs.formulas.syntax import Factor

_GLANCE = 100  # values, which nearly always show that a number has more than two
_AT_THE_EDGE = 1e-9  # of a link's range, but for rounding
_STEEP = 1.0  # a spread of the linear predictor, under which no fit is a step
_FLAT = 1e-12  # of the largest information in a row
_FEW_PER_TERM = 4  # subjects
_MOST_NAMED = 3
_SPANNED = 1e-6  # the share of an indicator's square that the terms may lack, through rounding


class _Levels(NamedTuple):
    """A division of the rows, or of the cells, by some factors."""

    codes: Indices
    names: Sequence[str]


def levels_without_events(
    data: AnalysisData, design: Design, equations: Equations
) -> tuple[Mask, list[Scarce]]:
    """Return which coefficients are only noise, and the levels that have few events.

    Without events, a level's mean lies on the edge of the link's range but for noise. The
    coefficients that set it apart are then in truth infinite.
    """
    noise = np.zeros(len(design.names), dtype=bool)
    if not isinstance(data, RecordData):
        return noise, []

    link, counter = equations.link, EventCounter(data)
    scarce = []
    counted: dict[tuple[Factor, ...], tuple[_Levels, Events]] = {}
    enough: list[set[Factor]] = []  # divisions with enough events, as any coarser one then has
    for of_rows, of_cells in sorted(_divisions(design), key=lambda pair: -len(pair[0])):
        if any(set(of_rows) <= finer for finer in enough):
            continue
        if of_rows not in counted:
            levels = _crossed(design, of_rows, of_cells=False)
            counted[of_rows] = levels, counter.count(levels.codes, len(levels.names))
        levels, events = counted[of_rows]
        if events.counts.min() >= FEW:
            enough.append(set(of_rows))
            continue
        parted = _crossed(design, of_cells, of_cells=True).codes
        for cells in (np.flatnonzero(parted == code) for code in range(parted.max() + 1)):
            # A coefficient that serves several cells has the events of the fullest.
            fullest = cells[::-1][events.counts[cells[::-1]].argmax(axis=0)]  # per level
            for level, cell in enumerate(fullest.tolist()):
                count = events.counts[cell, level]
                if count >= FEW:
                    continue
                scarce.append(
                    Scarce(count, bool(events.all_alike[cell, level]), levels.names[level], cell)
                )
                on_edge = link.upper == 1 or (
                    link.lower == 0 and events.at_zero[cells, level].all()
                )
                if count == 0 and on_edge and data.is_plain:
                    noise |= _setting_apart(equations, levels.codes == level, cells)
    return noise, scarce


def beyond_the_link(design: Design, equations: Equations) -> str:
    """Name the levels whose mean outcome the link cannot reach, for a fit without a solution."""
    link, weights, found = equations.link, equations.weights, []
    for of_rows, of_cells in _divisions(design):
        levels, parted = _crossed(design, of_rows, False), _crossed(design, of_cells, True)
        for code, cells in enumerate(parted.names):
            y = equations.y[parted.codes == code].mean(axis=0)
            means = np.bincount(levels.codes, weights.times(y)) / weights.sum_by(levels.codes)
            beyond = (means <= link.lower + _AT_THE_EDGE) | (means >= link.upper - _AT_THE_EDGE)
            for level in np.flatnonzero(beyond).tolist():
                name = ", ".join(filter(None, [levels.names[level], cells]))
                found += [f"{means[level]:z.3f} for {name}"] * bool(name)
    return f" The mean is {'; '.join(found[:_MOST_NAMED])}." if found else ""


def _divisions(design: Design) -> Iterator[tuple[tuple[Factor, ...], tuple[Factor, ...]]]:
    """Yield each term's discrete factors: those of the subjects, and those of time and outcome."""
    grid = design.grid
    discrete = [factor for factor in design.side.factors if _is_discrete(design, factor)]
    of_rows = {factor for factor in discrete if not set(factor.names) & set(grid.cells)}
    of_cells = {factor for factor in discrete if set(factor.names) <= set(grid.cells)}
    yield from dict.fromkeys(
        (
            tuple(factor for factor in term.factors if factor in of_rows),
            tuple(factor for factor in term.factors if factor in of_cells),
        )
        for term in design.side.terms
    )


def _is_discrete(design: Design, factor: Factor) -> bool:
    if design.factors[factor].levels is not None:
        return True
    values = design.values(factor)
    if len(values) != 1 or values.dtype == bool:
        return len(values) == 1
    return all(_has_two_values(part) for part in (values.ravel()[:_GLANCE], values.ravel()))


def _has_two_values(values: Array) -> bool:
    """Tell whether there are no more than two."""
    others = values[values != values[0]]
    return bool((others == others[:1]).all())


def _crossed(design: Design, factors: Sequence[Factor], of_cells: bool) -> _Levels:
    """Number the combinations of the factors' levels that occur, among rows or among cells."""
    along = np.s_[:, 0] if of_cells else np.s_[0, :]
    codes = np.zeros(design.grid.m if of_cells else design.grid.n, dtype=np.intp)
    names = [""]
    for factor in factors:
        own_codes, values = _factorized(design, factor, along)
        levels = design.factors[factor].levels
        labels: list[Any] = values.tolist() if levels is None else [levels[k] for k in values]
        texts = [f"{factor.column or factor.label} = {show(label)}" for label in labels]
        if len(names) == 1 and not names[0]:
            codes, names = own_codes, texts
            continue
        codes, pairs = pd.factorize(codes.astype(np.intp) * len(texts) + own_codes)
        names = [f"{names[pair // len(texts)]}, {texts[pair % len(texts)]}" for pair in pairs]
    return _Levels(codes, names)


def _factorized(design: Design, factor: Factor, along: Any) -> tuple[Array, Array]:
    """Return codes into the values that occur. Those of a category or a condition are at hand."""
    values = design.values(factor)[0][along]
    levels = design.factors[factor].levels
    if levels is not None and np.bincount(values, minlength=len(levels)).all():
        return values, np.arange(len(levels))
    if levels is None:  # there are two values at most
        differs = values != values[0]
        return differs.view(np.uint8), values[[0, differs.argmax()][: 1 + int(differs.any())]]
    return pd.factorize(values)  # type: ignore[no-any-return]


def _setting_apart(equations: Equations, members: Mask, cells: Indices) -> Mask:
    """Tell which coefficients change if the predictor moves in these rows and cells alone."""
    basis, weights = equations.basis, equations.weights
    indicator = np.zeros(equations.y.shape)
    indicator[cells] = weights.times(members) / weights.total / len(indicator)
    projection = basis.matrix.total(indicator)  # on the basis, which is orthonormal
    if projection @ projection < (1 - _SPANNED) * indicator.sum():  # the model cannot do that
        return np.zeros(len(basis.names), dtype=bool)
    change = np.abs(basis.to_terms @ projection) * np.linalg.norm(basis.from_terms, axis=0)
    return np.asarray(change > _SPANNED * change.max())


def refuse_a_step(equations: Equations, coefficients: Floats) -> None:
    """Refuse a fit that has run off, until all but a few rows lie where the link is flat."""
    if equations.link.name == "identity" or np.abs(coefficients[1:]).max(initial=0) < _STEEP:
        return
    _, slopes = equations.linearised(coefficients)
    information = (slopes**2).sum(axis=0)  # per row
    copies, largest = equations.weights.copies, information.max()
    n_on_the_slope = copies.times(information).sum() ** 2 / copies.times(information**2).sum()
    are_most_flat = copies.mean(information < _FLAT * largest) > 0.5
    if are_most_flat and n_on_the_slope < _FEW_PER_TERM * len(coefficients):
        family = "poisson" if equations.link.name == "log" else "binomial"
        remedy = f"Pass family={family!r}" if equations.family == GAUSSIAN else "Use fewer terms"
        raise ConvergenceError(
            f"The fit has run off to a step, which parts about {n_on_the_slope:.0f} subjects from "
            f"the rest and says nothing of the others. {remedy}, or use link='identity'."
        )
