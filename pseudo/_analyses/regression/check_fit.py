"""`check_fit`: are a model's effects constant over time and linear, and is its link right?"""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pseudo._analyses.data import RecordData
from pseudo._base.errors import DataError
from pseudo._base.tasks import showing
from pseudo._base.types import Floats
from pseudo._base.weights import Weights
from pseudo._display.report import Printable, Report
from pseudo._inference.basis import Basis
from pseudo._inputs.formulas.syntax import Factor, Term

from .fit import Fit, model_of
from .fit_advice import FitTest, ScoreTests, advise, link_test
from .layout import effects_of
from .model import Model

_KNOTS = [0.05, 0.35, 0.65, 0.95]  # Harrell's quantiles for a natural spline
_LEAST_VALUES = 3  # of a number, for a curve through them to differ from a line


@dataclass(frozen=True, repr=False)
class FitCheck(Printable):
    """The result of `check_fit`.

    Attributes
    ----------
    advice : str
        What was found, and what to change.
    formula : str
        The formula that the advice gives, or the fit's own if it needs no change.
    """

    advice: str
    formula: str
    _tests: pd.DataFrame

    def to_frame(self) -> pd.DataFrame:
        """Return the tests.

        Returns
        -------
        pandas.DataFrame
            The columns are check, term, statistic, df and p_value. A check is "constant", "linear"
            or "link", and its statistic is chi-squared.
        """
        return self._tests.copy()

    def _report(self) -> Report:
        table = self._tests.rename(columns={"p_value": "p"}).set_index(["check", "term"])
        return Report(title="Does the model fit?", facts={}, table=table, notes=[self.advice])


def check_fit(fit: Fit) -> FitCheck:
    """Test whether each effect is constant over time, whether it is linear, and the link.

    "constant" tests each term for a trend over the times, and over any landmarks. On the cloglog
    link, that is the assumption of proportional hazards. "linear" tests each number against a
    natural spline. "link" tests the square of the linear predictor. All are robust score tests,
    and one is left out where the model already allows for what it looks for.

    Parameters
    ----------
    fit : Fit
        The result of `glm`. A test of constancy needs several times.

    Returns
    -------
    FitCheck
        The tests, and advice with a formula that allows for what they found.

    See Also
    --------
    plots.residuals : See what the model misses, at each time.
    plots.effect : Draw a fitted effect.

    Examples
    --------
    >>> bmt = pseudo.datasets.bmt()
    >>> history = pseudo.History.from_competing_risks(bmt, time="time", event="cause")
    >>> po = pseudo.observations(history, pseudo.failure(), at=[170, 280, 530])
    >>> fit = pseudo.glm("pseudo ~ C(at) + fab + age", po, link="cloglog")
    >>> pseudo.check_fit(fit).to_frame()["check"].tolist()
    ['constant', 'constant', 'linear', 'link']
    """
    model = model_of(fit)
    if model.noise.any():
        raise DataError("A level has no events, so the fit cannot be checked. Merge it first.")
    data = model.data
    with showing("Checking the fit:"):
        basis = model.regression.basis
        tests = ScoreTests(
            data, basis, model.link, model.family, basis.from_terms @ model.estimates
        )
        times = _times(model)
        results = [*_constancy(model, basis, tests, times), *_linearity(model, tests)]
        if (of_link := link_test(tests)) is not None:
            results.append(FitTest("link", model.link.name, None, of_link))
        advice, formula = advise(model, basis, results, times)
    rows = [(test.check, test.label, *test.result, test.result.p_value()) for test in results]
    frame = pd.DataFrame(rows, columns=["check", "term", "statistic", "df", "p_value"])
    return FitCheck(advice, formula, frame)


def _times(model: Model) -> dict[str, Floats]:
    """Return the columns of time that vary, each by [cell, row]."""
    data, grid = model.data, model.data.grid
    times: dict[str, Any] = {}
    if grid.cells:
        times["at"] = grid.cells["at"][:, None]
    for name in data.records.labels if isinstance(data, RecordData) else ("at", "landmark"):
        with suppress(DataError):
            located = model.data.column(name)
            if not located.missing.any():
                times[name] = located.column.floats()[located.rows][None]
    return {name: values for name, values in times.items() if values.min() < values.max()}


def _constancy(
    model: Model, basis: Basis, tests: ScoreTests, times: Mapping[str, Floats]
) -> Iterator[FitTest]:
    """Test each term times the rank of the time, which no choice of scale can sway."""
    design = model.design
    trends = {}
    for name, values in times.items():
        distinct, ranks = np.unique(values, return_inverse=True)
        trends[name] = ranks.reshape(values.shape) / (len(distinct) - 1) - 0.5
    for name, trend in trends.items():
        if name not in design.variables and (result := tests.of_columns([trend])) is not None:
            yield FitTest("constant", f"Intercept, over {name}", Term(()), result, over=(name,))
    if not (trends and effects_of(design)):
        return
    test = tests.of_trends(list(trends.values()))
    for term in effects_of(design):
        is_of_time = set(term.names) & set(trends) or term.names == ("outcome",)
        if is_of_time or not design.terms[term.label]:  # one level has no coefficient
            continue
        combinations = basis.from_terms[:, design.terms[term.label]].T  # [column, basis]
        if design.names[0] == "Intercept":  # to centre them keeps a wrong baseline out
            combinations[:, 0] = 0.0
        # Where the model already lets the effect change, its own terms tell whether it does.
        changing = [x for x in design.side.terms if set(term.factors) < set(x.factors)]
        over = tuple(name for name in trends if not any(name in x.names for x in changing))
        result = test(combinations, [list(trends).index(name) for name in over]) if over else None
        if result is not None:
            yield FitTest("constant", term.label, term, result, over)


def _linearity(model: Model, tests: ScoreTests) -> Iterator[FitTest]:
    design = model.design
    tested: set[tuple[str, ...]] = set()
    for term in design.side.terms:
        if len(term.factors) != 1 or term.names in tested:
            continue
        (factor,) = term.factors
        values = design.values(factor)
        if design.factors[factor].levels is not None or len(values) > 1:
            tested.add(term.names)  # it is a category or a spline
            continue
        curves = _curves(values[0].astype(float), model.data.weights.copies)
        if curves and not _is_flexible(model, factor):
            tested.add(term.names)
            result = tests.of_columns(curves)
            if result is not None:
                yield FitTest("linear", term.label, term, result)


def _is_flexible(model: Model, factor: Factor) -> bool:
    """Tell whether the variable has a spline too."""
    factors = model.design.side.factors
    return any(x.names == factor.names and len(model.design.values(x)) > 1 for x in factors)


def _curves(x: Floats, copies: Weights) -> list[Floats]:
    """Return what a natural spline adds to a line. Beyond its knots it is a line itself."""
    distinct = np.unique(x)
    if len(distinct) < _LEAST_VALUES:
        return []
    if x.shape[1] == copies.size:  # x is by [cell, row], and may be the same in all rows
        copies = Weights.joined([copies] * len(x))
    else:
        copies = Weights.ones(x.size)
    knots = np.unique(copies.quantiles(x.ravel(), _KNOTS))
    if len(knots) < _LEAST_VALUES or len(distinct) <= len(_KNOTS):
        knots = distinct[np.linspace(0, len(distinct) - 1, min(len(distinct), 4)).astype(int)]
    x, knots = (x - knots[0]) / np.ptp(knots), (knots - knots[0]) / np.ptp(knots)

    def cube_from(knot: float) -> Floats:
        return np.asarray((np.maximum(x - knot, 0) ** 3 - np.maximum(x - 1, 0) ** 3) / (1 - knot))

    return [cube_from(knot) - cube_from(knots[-2]) for knot in knots[:-2]]
