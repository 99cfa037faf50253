"""`compare`, and its result: from pseudo-observations and a treatment to its effects."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, get_args

import numpy as np
import pandas as pd

from pseudo._base.errors import DataError, check_option
from pseudo._base.findings import collecting, report, worst_of
from pseudo._base.tasks import one_blas_thread
from pseudo._base.types import (
    ArrayLike,
    ColumnLike,
    ComparisonPlot,
    EffectCovType,
    EffectMethod,
    EffectScale,
    LinkName,
    TableLike,
    Target,
)
from pseudo._display.report import Printable, Report, p_value
from pseudo._estimation.observations.covariates import Covariates
from pseudo._estimation.observations.result import PseudoObservations, records_of

from .analysis import CompareOptions
from .arms import by_columns, column_names
from .baseline import first_table
from .effects import Effects, compare_treatments
from .figures import Figures
from .margins import tests_of_margin
from .overall_tests import tests
from .paper import names_of_arms, table_of_arms, words_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class Comparison(Printable):
    """The result of `compare`."""

    def __init__(self, effects: Effects) -> None:
        self._effects = effects
        self._frame = effects.frame()

    def to_frame(self) -> pd.DataFrame:
        """Return the means, and their differences and ratios against the reference.

        Returns
        -------
        pandas.DataFrame
            The columns are outcome, at, contrast, level, reference, estimate, se, lower, upper and
            p_value. The contrasts are mean, difference and ratio. A ratio needs positive means,
            and its interval and p-value are on the log scale. A level without events has no
            interval of its mean, and where that is 0 no ratio. The by-columns and landmark come
            first, if there are any; a row has a value in the by-column of its subgroup alone.
        """
        return self._frame.copy()

    def balance(self) -> pd.DataFrame:
        """Return each term's standardised difference, before and after weighting.

        It is the difference of a level's mean from the reference's, over the root of their mean
        variance before weighting. The weights are those of the propensity model, whichever the
        method.

        Returns
        -------
        pandas.DataFrame
            The columns are term, level, reference, before, after, ess and ess_reference. The last
            two are Kish's effective sample sizes after weighting.
        """
        balance = self._effects.balance()
        if balance is None:
            raise DataError("There are no covariates to balance. Give compare `adjust`.")
        return balance.copy()

    def weights(self) -> pd.DataFrame:
        """Return each subject's propensities, and the weight that follows from them.

        Returns
        -------
        pandas.DataFrame
            It is indexed by subject. The columns are the by-columns, the treatment, a
            ``propensity_<level>`` for each level, and weight. That does not hold the subject's
            own weight.
        """
        return self._effects.weights()

    def test(
        self,
        margin: float | tuple[float, float] | None = None,
        *,
        scale: EffectScale = "difference",
    ) -> pd.DataFrame:
        """Test whether the treatments differ at any time, and whether the subgroups differ.

        The statistic of "no difference" is the largest absolute z, over the times, the levels and
        the subgroups. For two levels, its p-value is under alpha just when the simultaneous band
        leaves 0. "same difference" and "same ratio" are Wald tests that the effect, averaged over
        the times, is the same in all subgroups.

        Parameters
        ----------
        margin : float or pair of float, optional
            An effect to rule out, for non-inferiority. It adds the rows "beyond margin", with z and
            a one-sided p-value, which is small if the effect is on the side of the margin on which
            no effect lies. A pair (lower, upper) tests equivalence, by the larger p-value.
        scale : {"difference", "ratio"}, default "difference"
            That of the margin.

        Returns
        -------
        pandas.DataFrame
            The columns are hypothesis, outcome, statistic, df and p_value. Before them stand by,
            if there are several by-columns, and landmark. "no difference" has no df. A margin adds
            the columns at, level and margin, and the by-columns. Of a pair, that is the margin
            with the larger p-value.
        """
        rows = []
        with one_blas_thread(), collecting() as found:
            for keys, means in self._effects.families():
                outcome = keys.pop("outcome")
                for hypothesis, *numbers in tests(means):
                    rows.append((*keys.values(), hypothesis, outcome, *numbers))
        report(worst_of(found))
        columns = [*keys, "hypothesis", "outcome", "statistic", "df", "p_value"]
        overall = pd.DataFrame(rows, columns=columns)
        if margin is None:
            check_option("scale", scale, get_args(EffectScale))
            return overall
        of_margin = tests_of_margin(self._effects, self._frame, margin, scale)
        of_margin = of_margin.astype(
            dict.fromkeys(["level", *self._effects.headings.values()], object)
        )
        both = pd.concat([overall, of_margin.astype({"outcome": str})], ignore_index=True)
        return both[sorted(both.columns, key=lambda name: name in ("statistic", "df", "p_value"))]

    def table(
        self,
        *,
        labels: Mapping[Any, str] | None = None,
        percent: bool = False,
        digits: int | None = None,
    ) -> pd.DataFrame:
        """Return a table for a manuscript, with a row for each arm.

        In ``to_excel``, ``to_latex`` and ``to_html``, every label stays text.

        Parameters
        ----------
        labels : mapping, optional
            New names for columns, outcomes and levels. A key (column, level) renames any level.
        percent : bool, default False
            Whether to show probabilities and their differences in percent.
        digits : int, optional
            The number of decimals. By default each column has as many as its narrowest interval
            needs, and two at least, or in percent one.

        Returns
        -------
        pandas.DataFrame
            Text: each arm's subjects, those of them who were seen to have an event, and its
            estimate; then its difference against the reference with the p-value, and its
            ratio. Subgroups follow the overall rows, with the test of the same difference. The name
            of the columns is a caption. The limits of an estimate end at the outcome's range, here
            and in the figures.
        """
        tests = self.test() if self._effects.options.by else None
        return table_of_arms(self._effects, tests, labels or {}, percent, digits)

    def baseline(
        self,
        columns: str | Sequence[str] | None = None,
        *,
        labels: Mapping[Any, str] | None = None,
        digits: int | None = None,
    ) -> pd.DataFrame:
        """Return a paper's first table: each arm's covariates, before and after weighting.

        It is of the subjects in the comparison, without subgroups. Percentages are of those who
        have a value. Sampling weights enter the means and percentages, but not the counts.

        Parameters
        ----------
        columns : str or list of str, optional
            The covariates. By default those of the models, and the strata of `randomized`. Numbers
            count as categories if they are 0 and 1, or strata, or if a model wraps them in C().
        labels : mapping, optional
            New names for columns and levels. A key (column, level) renames any level.
        digits : int, optional
            The decimals of the means. By default they show two digits of the standard deviation.

        Returns
        -------
        pandas.DataFrame
            Text: a mean (SD) for a number, and n (%) for each level and for missing values; then
            the standardised differences of `balance`. With a model of the treatment, the same
            follows after weighting.
        """
        effects, options = self._effects, self._effects.options
        names = column_names(columns, "columns") or options.covariates
        if not names:
            raise DataError("There are no models to take the covariates from. Name the `columns`.")
        frame = (effects.overall if options.by else effects).summaries(names)
        return first_table(frame, names_of_arms(effects, labels or {}), labels or {}, digits)

    def plot(
        self,
        *,
        kind: ComparisonPlot | None = None,
        labels: Mapping[Any, str] | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw the means, differences or ratios over time, or the balance.

        Parameters
        ----------
        kind : {"mean", "difference", "ratio", "balance"}, optional
            By default a new figure has the means, the differences and the balance side by side.
            On `ax`, the default is the means. At one time, the outcomes or subgroups are the rows.
        labels : mapping, optional
            New names for columns, outcomes and levels. A key (column, level) renames any level.
        ax : matplotlib.axes.Axes, optional
            The axes to draw on; by default those of a new figure.

        Returns
        -------
        matplotlib.axes.Axes
            The axes, or the first of several.
        """
        frame = self._effects.within_range(self._frame)
        figures = Figures(self._effects, frame, words_of(self._effects, labels))
        if kind is None and ax is None:
            return figures.side_by_side()
        check_option("kind", kind or "mean", get_args(ComparisonPlot))
        if kind == "balance":
            return figures.balance(self.balance(), ax)
        return figures.contrasts(kind or "mean", ax)

    def _report(self) -> Report:
        table = self._frame.drop(columns="reference").rename(columns={"p_value": "p"})
        table["p"] = table["p"].map(p_value)
        keys = self._effects.keys
        for name in keys:
            table[name] = table[name].astype(object).where(table[name].notna(), "")
        table = table.set_index([*keys, "outcome", "at", "contrast", "level"])
        if self._frame["outcome"].nunique() == 1:
            table = table.droplevel("outcome")
        facts, notes = self._effects.facts(), self._effects.notes
        return Report(
            title="Comparison of treatments", facts=facts, table=table, notes=notes, whole=False
        )


def effects_in(comparison: Comparison) -> Effects:
    """Return what is behind a Comparison."""
    if not isinstance(comparison, Comparison):
        raise TypeError(f"The result of compare is needed, not {type(comparison).__name__}.")
    return comparison._effects  # noqa: SLF001


def compare(
    po: PseudoObservations,
    treatment: str,
    *,
    by: str | Sequence[str] | None = None,
    adjust: str | None = None,
    propensity: str | None = None,
    randomized: bool | str | Sequence[str] = False,
    method: EffectMethod = "doubly_robust",
    link: LinkName = "identity",
    target: Target = "all",
    values: ArrayLike | None = None,
    cluster: ColumnLike | None = None,
    covariates: TableLike | None = None,
    cov_type: EffectCovType = "hc0",
    use_t: bool = False,
    check: bool = True,
    simultaneous: bool = False,
    alpha: float = 0.05,
) -> Comparison:
    """Estimate the mean outcome under each treatment, with differences and ratios.

    Parameters
    ----------
    po : PseudoObservations
        The result of `observations`. Its weights are used. For a ratio of outcomes, the two
        parts are adjusted and then divided. Stacked landmarks are compared one by one.
    treatment : str
        The column with each subject's treatment, of two or more levels.
    by : str or list of str, optional
        A column whose subgroups are compared apart, with the same values. Of a list, each column's
        subgroups are taken in turn. The models leave out whatever is constant in a subgroup.
    adjust : str, optional
        The right-hand side of a model of the outcome, fitted apart for each level, outcome and
        time. Without it or `propensity`, the means are the plain ones.
    propensity : str, optional
        The right-hand side of the logit model of the treatment. By default it is `adjust`.
    randomized : bool, str or list of str, default False
        True for a trial: the propensities are then the arms' shares, and `adjust` is for precision
        alone. Or the columns within whose strata the randomisation was balanced, which the
        variance then allows for too.
    method : {"doubly_robust", "weighting", "regression"}, default "doubly_robust"
        ``"doubly_robust"`` is right if either model is. ``"weighting"`` uses that of the treatment
        only, and ``"regression"`` that of the outcome. The errors allow for the fitting.
    link : str, default "identity"
        The link of the outcome model, as in `glm`.
    target : {"all", "treated", "overlap"}, default "all"
        Whom the means are for. The treated are those with any compared level but the reference.
        The overlap is those who could have had any of them. The propensity model defines it, so
        that an outcome model adds precision but no double robustness.
    values : list, optional
        The levels to compare, the reference first. By default all, in their order.
    cluster : str or array, optional
        The column of independent groups, such as hospitals.
    covariates : table, optional
        A table with a row per subject, which adds or replaces columns, as in `glm`.
    cov_type : {"hc0", "hc3"}, default "hc0"
        ``"hc0"`` is the plain sandwich. ``"hc3"`` corrects for leverage, and is for few subjects
        or clusters.
    use_t : bool, default False
        Use Student's t, with clusters - 1 degrees of freedom; or if each subject is a cluster,
        with subjects - the coefficients of the outcome models.
    check : bool, default True
        Check whether censoring, or late entry, depends on the treatment or the terms, or on who
        is in the analysis, enough to move a result. The estimates are the same either way.
    simultaneous : bool, default False
        Widen the intervals to a band that holds at all the times at once. p-values stay pointwise.
    alpha : float, default 0.05
        Intervals have the level 1 - alpha.

    Returns
    -------
    Comparison
        The means, differences and ratios at each time, with their tests, table and balance.

    Warns
    -----
    CensoringWarning
        If the check finds that censoring moves a result. The warning gives the remedy.
    WeightWarning
        If the treatments overlap poorly in the covariates, or one weight decides a result.
    DataWarning
        If there are too few events, subjects or clusters for the intervals.

    See Also
    --------
    Fit.standardize : Standardised means from one model of all the levels.
    glm : Regression on any terms.

    Examples
    --------
    >>> bmt = pseudo.datasets.bmt()
    >>> history = pseudo.History.from_competing_risks(bmt, time="time", event="cause")
    >>> po = pseudo.observations(history, pseudo.survival(), at=530)
    >>> pseudo.compare(po, "fab").to_frame()["estimate"].round(3).tolist()
    [0.541, 0.333, -0.208, 0.615]
    """
    records = records_of(po)
    is_flag = isinstance(randomized, bool | np.bool_)
    strata = [] if is_flag else column_names(randomized, "randomized")
    options = CompareOptions(
        treatment=treatment,
        by=by_columns(by, treatment),
        adjust=adjust,
        propensity=propensity,
        is_randomized=bool(randomized if is_flag else strata),
        strata=strata,
        method=method,
        link=link,
        target=target,
        values=values,
        cluster=cluster,
        cov_type=cov_type,
        use_t=use_t,
        check=check,
        simultaneous=simultaneous,
        alpha=alpha,
    )
    columns = [Covariates(part, covariates) for part, _ in records.apart()]
    return Comparison(compare_treatments(records, columns, options))
