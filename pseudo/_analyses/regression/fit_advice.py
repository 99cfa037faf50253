"""Score tests of what a fit lacks, and the formula or link that `check_fit` advises for it.

A cluster's score for Z, less what fitting X has taken from it, is

    u = U_Z - H_ZX H_XX⁻¹ U_X,

where U is the sum over its rows of w slope (y - mean) times the columns, and H that of w slope²
times their products. The statistic is (sum of u)' (sum of u u')⁻¹ (sum of u) (Boos 1992).
"""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from pseudo._analyses.data import AnalysisData
from pseudo._base.errors import ConvergenceError, listing
from pseudo._base.types import Floats
from pseudo._inference.basis import Basis, gram
from pseudo._inference.influence import meat_of
from pseudo._inference.intervals import ChiSquared, chi_squared
from pseudo._inference.links import GAUSSIAN, LINKS, Family, Link
from pseudo._inference.solver import Equations
from pseudo._inputs.formulas.syntax import Factor, Term, as_typed
from pseudo._inputs.outcomes.outcomes import PROBABILITIES

from .layout import is_of_hazards
from .model import Model

_ROUNDING = 1e-10  # of the outcome: what a perfect fit leaves of its residuals

_LEVEL = 0.05  # the chance of any false finding, by Holm's rule
_FEW_TIMES = 5  # each of which can have its own effect
_FEW_VALUES = 6  # of a number, each of which can too


class ScoreTests:
    """`coefficients` are those of the basis. Any working correlation is left aside.

    Where a row's cells cancel, its score is rounding. So a score is judged by the size that it
    would have if they did not.
    """

    def __init__(
        self, data: AnalysisData, basis: Basis, link: Link, family: Family, coefficients: Floats
    ) -> None:
        self._clusters, self._matrix = data.clusters, basis.matrix
        self.linear, self._row_scores, self._curvatures = np.empty((3, *data.y.shape))

        def fill(piece: slice) -> tuple[float, float]:
            linear = self.linear[:, piece] = basis.matrix.take(piece).linear(coefficients)
            mean, slope, _ = link.inverse(linear)
            weights, residuals = data.weights.take(piece), data.y[:, piece] - mean
            gain = weights.times(slope if family == GAUSSIAN else slope / family.variance(mean))
            self._row_scores[:, piece], self._curvatures[:, piece] = gain * residuals, gain * slope
            return weights.times(residuals**2).sum(), np.abs(residuals).max()

        losses, largest = zip(*basis.matrix.over_pieces(fill), strict=True)
        self.loss = float(sum(losses))
        if max(largest) <= _ROUNDING * max(data.y.max(), -data.y.min()):
            self._row_scores[:] = 0.0
        self._inverse = np.linalg.inv(basis.matrix.products(self._curvatures))

    def of_columns(self, columns: Sequence[Floats]) -> ChiSquared | None:
        """Test a few columns, each by [cell, row]. There is no test if the model holds them."""
        matrix, clusters = self._matrix, self._clusters
        scores, with_model, sizes = [], [], []
        for column in columns:
            by_row = column * self._row_scores
            scores.append(by_row.sum(axis=0))
            sizes.append(np.linalg.norm(np.abs(by_row, out=by_row).sum(axis=0)))
            with_model.append(matrix.total(np.multiply(column, self._curvatures, out=by_row)))
        taken = matrix.times(self._inverse @ np.array(with_model).T).by_subject(self._row_scores)
        efficient = clusters.sum(scores - taken)
        return _test(efficient.sum(axis=1), gram(clusters.per_copy(efficient)), np.array(sizes))

    def of_trends(
        self, trends: Sequence[Floats]
    ) -> Callable[[Floats, Sequence[int]], ChiSquared | None]:
        """Return the test of some combinations of the basis times some of these trends.

        The trends are by [cell, row]. One sum of products serves all such tests.
        """
        matrix, size = self._matrix, self._matrix.size
        row_scores = [self._row_scores, *(trend * self._row_scores for trend in trends)]
        totals = np.concatenate([matrix.total(x) for x in row_scores])
        meat = meat_of(matrix, row_scores, self._clusters)
        taken = [matrix.products(trend * self._curvatures) @ self._inverse for trend in trends]
        uncancelled = matrix.subject_products([np.abs(self._row_scores)], np.ones(matrix.n))

        def test(combinations: Floats, chosen: Sequence[int]) -> ChiSquared | None:
            blocks = np.zeros((len(chosen), len(combinations), len(row_scores), size))
            for out, trend in zip(blocks, chosen, strict=True):
                out[:, 0], out[:, 1 + trend] = -combinations @ taken[trend], combinations
            efficient = blocks.reshape(-1, len(meat))  # u, from the sums of all the row scores
            squares = np.einsum("cb,cb->c", combinations @ uncancelled, combinations)
            sizes = np.tile(np.sqrt(np.maximum(squares, 0.0)), len(chosen))
            return _test(efficient @ totals, efficient @ meat @ efficient.T, sizes)

        return test


def _test(score: Floats, variance: Floats, sizes: Floats) -> ChiSquared | None:
    sizes = np.where(sizes > 0, sizes, 1.0)
    test = chi_squared(score / sizes, variance / np.outer(sizes, sizes), scale=1.0)
    return test if test.df else None


class FitTest(NamedTuple):
    check: str
    label: str
    term: Term | None
    result: ChiSquared
    over: tuple[str, ...] = ()  # the columns of time in a test of constancy


def link_test(tests: ScoreTests) -> ChiSquared | None:
    """Pregibon's test, of the square of the linear predictor."""
    centred = tests.linear - tests.linear.mean()
    is_constant = np.ptp(centred) <= 1e-9 * np.abs(tests.linear).max()
    return None if is_constant else tests.of_columns([centred**2])


def advise(
    model: Model, basis: Basis, results: Sequence[FitTest], times: Mapping[str, Floats]
) -> tuple[str, str]:
    """Return the advice, and its formula."""
    formula = model.options.formula
    faults = _significant(results)
    # Without a term for the time, every effect seems to change with it. So that term comes first.
    lacking = {name for x in faults if x.term == Term(()) for name in x.over}
    faults = [x for x in faults if x.term == Term(()) or not lacking & set(x.over)]
    # A curve that is fitted as a line seems to change over time, so the curve comes first.
    curved = [fault.term for fault in faults if fault.check == "linear"]
    of_terms = [x for x in faults if x.check == "linear" or (x.over and x.term not in curved)]
    hints = [x for x in results if x.term is not None and x.result.p_value() < _LEVEL]
    if of_terms:  # a wrong term often makes the link seem wrong too
        formula = _revised(model, of_terms, times)
        sentences = [*_sentences(model, of_terms), f"Fit {formula!r}, and check again."]
    elif faults:
        sentences = [_of_link(model, basis)]
        if hints:
            other = _revised(model, hints, times)
            sentences.append(f"To keep the meaning of the coefficients, first try {other!r}.")
    elif results:
        sentences = ["No test shows a clear fault, given their number. A small study can miss one."]
        if hints:
            other = _revised(model, hints, times)
            sentences.append(f"Taken alone, some have p < 0.05. See whether {other!r} matters.")
    else:
        sentences = ["There is nothing to test: the model allows for all that the tests look for."]
    if not times and _is_of_hazards(model):
        sentences.append("To test proportional hazards, fit several times.")
    return "\n".join(sentences), formula


def _is_of_hazards(model: Model) -> bool:
    return is_of_hazards(model.link.name, model.data.outcome_kinds)


def _significant(results: Sequence[FitTest]) -> list[FitTest]:
    faults = []
    for rank, test in enumerate(sorted(results, key=lambda x: x.result.p_value())):
        if test.result.p_value() * (len(results) - rank) >= _LEVEL:
            break
        faults.append(test)
    return [test for test in results if test in faults]


def _sentences(model: Model, faults: Sequence[FitTest]) -> list[str]:
    changing = [x.label for x in faults if x.check == "constant" and x.term and x.term.factors]
    curved = [fault.label for fault in faults if fault.check == "linear"]
    sentences = []
    if len(changing) + len(curved) < len(faults):
        sentences.append("The outcome changes over time, and the model has no term for that.")
    if changing:
        meaning = ", so the hazards are not proportional" if _is_of_hazards(model) else ""
        sentences.append(f"The effect of {listing(changing, 10)} changes over time{meaning}.")
    if curved:
        sentences.append(f"The effect of {listing(curved, 10)} is not linear.")
    return sentences


def _revised(model: Model, faults: Sequence[FitTest], times: Mapping[str, Floats]) -> str:
    """Put a curve in place of each line, and add the products with time."""
    design = model.design
    curves = {
        x.term.names: _curve(model, x.term.factors[0])
        for x in faults
        if x.check == "linear" and x.term
    }

    def spelt(term: Term) -> list[str]:
        is_number = {x: design.factors[x].levels is None for x in term.factors}
        return [curves.get(x.names, x.spelt) if is_number[x] else x.spelt for x in term.factors]

    terms = [":".join(spelt(term)) for term in design.side.terms if term.factors]
    for fault in faults:
        for name in fault.over:
            assert fault.term is not None
            time = _time_factor(model, name, times[name], is_baseline=not fault.term.factors)
            if name not in design.variables:
                terms.append(time)
            terms.append(":".join([*spelt(fault.term), time]))
    if all(term.factors for term in design.side.terms):
        terms.insert(0, "0")
    terms += [offset.spelt for offset in design.side.offsets]
    left = " + ".join(term.spelt for term in model.data.left.terms)
    return f"{left} ~ {' + '.join(dict.fromkeys(terms))}"


def _curve(model: Model, factor: Factor) -> str:
    if factor.names == ("at",):
        return "C(at)"
    if len(np.unique(model.design.values(factor))) <= _FEW_VALUES and len(factor.names) == 1:
        return f"C({as_typed(factor.names[0])})"
    return f"cr({factor.spelt}, df=3)"


def _time_factor(model: Model, name: str, times: Floats, is_baseline: bool) -> str:
    """Return the factor by which an effect may change. Among many times, it is a trend."""
    if is_baseline or len(np.unique(times)) <= _FEW_TIMES:
        own = [x.spelt for x in model.design.side.factors if x.column == name and x.spelt != name]
        return own[0] if own else f"C({name})" if name == "at" else name
    return f"np.log({name})" if name == "at" and times.min() > 0 else name


def _of_link(model: Model, basis: Basis) -> str:
    """Name the link that fits best, of those that pass the test."""
    data, kinds = model.data, model.data.outcome_kinds
    is_bounded = model.link.upper == 1 or (kinds and set(kinds) <= set(PROBABILITIES))
    losses = {}
    for link in LINKS.values():
        if link is model.link or (link.upper == 1 and not is_bounded):
            continue
        with suppress(ConvergenceError):
            equations = Equations(
                basis=basis, y=data.y, weights=data.weights, link=link, family=model.family
            )
            tests = ScoreTests(data, basis, link, model.family, equations.solve())
            result = link_test(tests)
            if result is None or result.p_value() >= _LEVEL:
                losses[link.name] = tests.loss
    opening = f"The terms do not add up on the {model.link.name} link."
    if not losses:
        return f"{opening} No other link fits either, so look for an interaction of the strongest."
    return f"{opening} Pass link={min(losses, key=losses.__getitem__)!r}, and check again."
