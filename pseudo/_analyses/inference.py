"""What every fit offers once it has coefficients and their covariance."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from pseudo._base.errors import DataError, check_count, listing
from pseudo._base.findings import Finding, collecting, report
from pseudo._base.types import Floats, Hypothesis, Mask
from pseudo._display.report import DIGITS, Printable, Report, p_value
from pseudo._display.table import Entry, Interval, PValue, paper_table
from pseudo._inference.hypotheses import Aliases, restrictions, spelt_out
from pseudo._inference.intervals import (
    TOO_OFTEN,
    ChiSquared,
    SandwichLaw,
    critical_value,
    two_sided_p,
    whitening,
)

# A part of a hypothesis without variance of its own must follow from the others, to within so many
# standard errors.
_CONTRADICTION = 1e-4


@dataclass(frozen=True, kw_only=True)
class Row:
    """A line of a table: the coefficient in this `place`, or without one a reference level."""

    variable: str
    level: str
    subjects: float | None
    place: int | None
    events: float | None = None  # the subjects among them to whom something was seen to happen
    basis: Sequence[int] = ()  # the coefficients of a spline, which is one line with a joint test

    @property
    def is_reference(self) -> bool:
        return self.place is None and not self.basis


@dataclass(frozen=True)
class Layout:
    """The lines of a table, and what its estimates are: as they stand, and exponentiated."""

    rows: Sequence[Row]
    headings: tuple[str, str] = ("Coefficient", "exp(coefficient)")
    caption: str | None = None  # the outcome, with its time and unit
    events_recur: bool = False  # a row's `events` counts the subjects with any
    are_shares: bool = False  # the coefficients may be differences of probabilities

    def heading(self, eform: bool) -> str:
        """Return what the estimates are called."""
        plain, exponentiated = self.headings
        return exponentiated if eform else plain


class Inference(Printable):
    """Coefficients with standard errors, intervals and Wald tests, in statsmodels' words."""

    def __init__(
        self,
        title: str,
        facts: Mapping[str, str],
        names: Sequence[str],
        terms: Mapping[str, Sequence[int]],
        estimates: Floats,
        covariance: Floats,
        df: float | None = None,
        notes: Sequence[str] = (),
        noise: Mask | None = None,
        aliases: Aliases | None = None,
    ) -> None:
        self._aliases = aliases or {}
        self._title = title
        self._facts = facts
        self._notes = notes
        self._names = list(names)
        self._terms = terms  # the numbers of each term's coefficients
        self._estimates = estimates
        self._covariance = covariance
        # The coefficients of levels without events. Predictions use them, but none is reported.
        self._noise = np.zeros(len(estimates), dtype=bool) if noise is None else noise
        self._df = df  # of Student's t, or None for the normal

    @property
    def params(self) -> pd.Series:
        """The coefficients."""
        return self._series(self._reported(self._estimates))

    @property
    def bse(self) -> pd.Series:
        """The standard errors of the coefficients."""
        return self._series(self._errors())

    @property
    def tvalues(self) -> pd.Series:
        """The z statistics, or t statistics with ``use_t``. NaN without a standard error."""
        return self._series(_standardised(self._estimates, self._errors()))

    @property
    def pvalues(self) -> pd.Series:
        """The two-sided p-values of the coefficients."""
        return self._series(two_sided_p(self.tvalues.to_numpy(), self._df_of_coefficients()))

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of the coefficients.

        Returns
        -------
        pandas.DataFrame
            A row and a column for each coefficient.
        """
        return pd.DataFrame(self._covariance, index=self._names, columns=self._names, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return confidence intervals for the coefficients.

        Parameters
        ----------
        alpha : float, default 0.05
            The intervals have level 1 - alpha.

        Returns
        -------
        pandas.DataFrame
            A row for each coefficient, with the lower limit in column 0 and the upper in column 1.
        """
        margin = critical_value(alpha, self._df_of_coefficients()) * self.bse
        margin = margin.where(margin > 0)  # an interval of no width would claim certainty
        return pd.DataFrame({0: self.params - margin, 1: self.params + margin})

    def to_frame(self, *, eform: bool = False, alpha: float = 0.05) -> pd.DataFrame:
        """Return the coefficients with their errors, tests and intervals, as plain numbers.

        Parameters
        ----------
        eform : bool, default False
            Whether to exponentiate the estimates and limits. The errors then follow by the delta
            method, as in Stata.
        alpha : float, default 0.05
            The intervals have level 1 - alpha.

        Returns
        -------
        pandas.DataFrame
            A row for each coefficient, with the columns term, estimate, se, statistic, p_value,
            lower and upper.
        """
        estimates = self._reported(self._estimates)
        errors = self._errors()
        limits = self.conf_int(alpha).to_numpy()
        if eform:
            with np.errstate(over="ignore"):
                estimates = np.exp(estimates)
                limits = np.exp(limits)
            errors = errors * estimates  # se(exp b) = se(b) exp(b)
        return pd.DataFrame(
            {
                "term": self._names,
                "estimate": estimates,
                "se": errors,
                "statistic": self.tvalues.to_numpy(),
                "p_value": self.pvalues.to_numpy(),
                "lower": limits[:, 0],
                "upper": limits[:, 1],
            }
        )

    def summary(self, eform: bool = False, *, alpha: float = 0.05, digits: int = DIGITS) -> Report:
        """Return a table to print, with what was fitted to which rows.

        Parameters
        ----------
        eform : bool, default False
            Whether to exponentiate the estimates and limits, as in `to_frame`.
        alpha : float, default 0.05
            The intervals have level 1 - alpha.
        digits : int, default 4
            The number of significant digits.

        Returns
        -------
        Report
            It prints as text, and shows as a table in a notebook.
        """
        check_count("digits", digits)
        frame = self.to_frame(eform=eform, alpha=alpha).set_index("term").rename_axis(None)
        frame["statistic"] = frame["statistic"].map("{:.2f}".format, na_action="ignore")
        frame["p_value"] = frame["p_value"].map(p_value)
        level = f"{100 * (1 - alpha):g}%"
        headings = {
            "estimate": "exp(coef)" if eform else "coef",
            "se": "se",
            "statistic": "z" if self._df is None else "t",
            "p_value": "p",
            "lower": f"{level} lower",
            "upper": f"{level} upper",
        }
        table = frame[list(headings)].rename(columns=headings)
        notes = list(self._notes)
        if self._noise.any():
            withheld = listing(list(frame.index[self._noise]))
            notes.append(f"Not estimable, since a level has no events: {withheld}.")
        return Report(title=self._title, facts=self._facts, table=table, notes=notes, digits=digits)

    def table(
        self,
        eform: bool = False,
        labels: Mapping[Any, str] | None = None,
        *,
        percent: bool = False,
        digits: int | None = None,
    ) -> pd.DataFrame:
        """Return a table for a manuscript: subjects, estimates with 95% intervals, and p-values.

        Its rows are the variables and their levels, reference levels included, and not the
        intercept, those of the times, or what stands in for them. In ``to_excel``, ``to_latex`` and
        ``to_html``, every label stays text. A spline is one row, with its joint p-value. The name
        of the columns is a caption, with the outcome, its time and the adjustment.

        Parameters
        ----------
        eform : bool, default False
            Whether to exponentiate the estimates and limits.
        labels : mapping, optional
            New names for variables. A key (variable, level) renames a level.
        percent : bool, default False
            Whether to show differences of probabilities in percent.
        digits : int, optional
            The number of decimals. By default each column has as many as its narrowest interval
            needs, and two at least, or in percent one.

        Returns
        -------
        pandas.DataFrame
            Text, indexed by Variable and Level. The columns are N, where subjects are counted;
            the estimate with its interval, under a heading that says what it is; and p-value.
        """
        layout = layout_of(self, labels)
        frame = self.to_frame(eform=eform)
        has_counts = any(row.subjects is not None for row in layout.rows)

        rows = []
        for row in layout.rows:
            estimate: Entry = "Reference" if row.is_reference else None
            test = joint_p_value(self, row.basis)
            if row.place is not None:
                value, lower, upper, test = frame.loc[
                    row.place, ["estimate", "lower", "upper", "p_value"]
                ]
                estimate = Interval(value, lower, upper, layout.are_shares and not eform)
            numbers = {f"{layout.heading(eform)} (95% CI)": estimate, "p-value": PValue(test)}
            rows.append({"N": row.subjects, **numbers} if has_counts else numbers)

        keys = [(row.variable, row.level) for row in layout.rows]
        return paper_table(
            pd.MultiIndex.from_tuples(keys, names=["Variable", "Level"]),
            rows,
            layout.caption,
            percent=percent,
            digits=digits,
        )

    def t_test(self, hypothesis: Hypothesis) -> Any:
        """Estimate and test linear combinations one by one, such as ``"a - b"``.

        Parameters
        ----------
        hypothesis : str, list, array, tuple, dict, Series or DataFrame
            The combinations, as for `wald_test`.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            It has `effect`, `sd`, `statistic`, `pvalue` and ``conf_int()``.

        Raises
        ------
        DataError
            If the hypothesis cannot be read, or is not linear in the coefficients.
        """
        from .wald import Test  # statsmodels is slow to import

        matrix, values = self._restrictions(hypothesis)
        effect = matrix @ self._estimates
        errors = self._errors_of(matrix)
        statistic = _standardised(effect - values, errors)
        texts = spelt_out(matrix, values, self._names)
        df = self._df_of(matrix)
        if df is None:
            return Test(texts, effect=effect, statistic=statistic, sd=errors, distribution="norm")
        return Test(texts, effect=effect, t=statistic, sd=errors, df_denom=df)

    def wald_test(self, hypothesis: Hypothesis) -> Any:
        """Test linear hypotheses together, by chi-squared, or with ``use_t`` by Hotelling's F.

        Parameters
        ----------
        hypothesis : str, list, array, tuple, dict, Series or DataFrame
            Text such as ``"a = b = c"`` or ``"a = 0, b = 1"``, a term for all its coefficients,
            or a list of these. A term may be named by its variables, as ``"disease"`` or
            ``"arm:sex"``. Or a matrix R for ``R @ params = 0``, or a pair (R, q) for
            ``R @ params = q``. A dict, Series or data frame is matched by the coefficients' names.

        Returns
        -------
        statsmodels.stats.contrast.ContrastResults
            It has `statistic` and `pvalue`.

        Raises
        ------
        DataError
            If the hypothesis cannot be read, contradicts itself, has a part with no variance, or
            has more parts than the clusters can test.
        """
        from .wald import Test  # statsmodels is slow to import

        matrix, values = self._restrictions(hypothesis)
        texts = spelt_out(matrix, values, self._names)
        matrix, distances = self._in_standard_errors(matrix, values)
        # (R b - q)' (R V R')⁻¹ (R b - q)
        covariance = matrix @ self._covariance @ matrix.T
        root, df = whitening(covariance)
        chi2 = float(np.sum((root @ distances) ** 2))
        if np.abs(distances - covariance @ root @ root @ distances).max() > _CONTRADICTION:
            raise DataError(
                "The hypothesis contradicts itself, or has more parts than the clusters can test."
            )
        law = self._law_of(matrix) if df > 1 else None
        if law is not None and not self._uses_t:
            report(check_size(law.size(df), f"the test of {df} contrasts"))
        if self._df is None:
            return Test(
                texts, chi2=chi2, df_denom=df, statistic=chi2, distribution="chi2", dist_args=(df,)
            )
        f, df_denom = self._f_test(ChiSquared(chi2, df), matrix, distances)
        if law is not None and self._uses_t and law.is_needed(df):
            factor, most = law.to_f(df)
            f, df_denom = f * factor, min(df_denom, most)
        return Test(texts, F=f, df_denom=df_denom, df_num=df)

    def wald_test_terms(self) -> pd.DataFrame:
        """Test each term of the formula, with all its coefficients together.

        Returns
        -------
        pandas.DataFrame
            The columns are term, statistic, df and p_value. The statistic is chi-squared, or F with
            ``use_t``. A term that cannot be tested has NaN.
        """
        rows, findings = [], []
        for term, places in self._terms.items():
            if term.split(":")[-1] != "1" and len(places):
                with collecting(f"for {term!r}") as found:
                    rows.append((term, *_joint_test(self, places)))
                findings += found
        report(findings)
        return pd.DataFrame(rows, columns=["term", "statistic", "df", "p_value"])

    def _in_standard_errors(self, matrix: Floats, values: Floats) -> tuple[Floats, Floats]:
        """Return R and R b - q, so that the rank does not depend on the covariates' units."""
        errors = self._errors_of(matrix)
        if not errors.all():
            raise DataError("Part of the hypothesis has no variance, so it cannot be tested.")
        return matrix / errors[:, None], (matrix @ self._estimates - values) / errors

    def _f_test(self, test: ChiSquared, matrix: Floats, distance: Floats) -> tuple[float, float]:
        """Return F and its second degrees of freedom, were the covariance that of one variance."""
        assert self._df is not None
        return test.statistic / test.df, self._df

    @property
    def _uses_t(self) -> bool:
        """Whether the user asked for the small-sample laws."""
        return self._df is not None

    def _law_of(self, matrix: Floats) -> SandwichLaw | None:
        """Return that of the covariance of some combinations, where it is known."""
        return None

    def _df_of(self, matrix: Floats) -> Floats | float | None:
        """Return the degrees of freedom of the combination in each row, or None for the normal."""
        return self._df

    def _df_of_coefficients(self) -> Floats | float | None:
        return self._df_of(np.eye(len(self._names)))

    def _layout(self, labels: Mapping[Any, str]) -> Layout:
        """Return a line for each coefficient but the intercepts, unless there are no others."""
        every = list(enumerate(self._names))
        effects = [(j, name) for j, name in every if name.split(":")[-1] != "Intercept"]
        return Layout(
            [
                Row(variable=labels.get(name, name), level="", subjects=None, place=j)
                for j, name in effects or every
            ]
        )

    def _series(self, values: Floats) -> pd.Series:
        return pd.Series(values, _index_of(tuple(self._names)).copy(), copy=True)

    def _errors(self) -> Floats:
        return self._reported(np.sqrt(np.diag(self._covariance)))

    def _reported(self, values: Floats) -> Floats:
        return np.where(self._noise, np.nan, values)

    def _restrictions(self, hypothesis: Hypothesis) -> tuple[Floats, Floats]:
        """Return R and q of the hypothesis R @ params = q."""
        matrix, values = restrictions(hypothesis, self._names, self._terms, self._aliases)
        involved = np.flatnonzero(self._noise & matrix.any(axis=0)).tolist()
        if involved:
            raise DataError(
                f"There is no estimate of {listing([self._names[j] for j in involved])}, for want "
                "of events, and so no test. Merge levels, or use link='identity'."
            )
        return matrix, values

    def _errors_of(self, gradients: Floats) -> Floats:
        """Return the standard error of the combination in each row."""
        variances = ((gradients @ self._covariance) * gradients).sum(axis=1)
        errors: Floats = np.sqrt(np.maximum(variances, 0.0))
        return errors

    def _report(self) -> Report:
        return self.summary()


def layout_of(result: Inference, labels: Mapping[Any, str] | None) -> Layout:
    """Return the lines of a result's table, under these labels."""
    if not isinstance(result, Inference):
        raise TypeError(f"A fit is needed, not {type(result).__name__}.")
    return result._layout({} if labels is None else dict(labels))  # noqa: SLF001


@lru_cache(maxsize=64)
def _index_of(names: tuple[str, ...]) -> pd.Index:
    """To copy an index of text is several times quicker than to make one."""
    return pd.Index(names)


def _joint_test(result: Inference, places: Sequence[int]) -> tuple[float, int, float]:
    """Return the statistic, df and p-value of the hypothesis that some coefficients are 0."""
    try:
        test = result.wald_test(np.eye(len(result.params))[list(places)])
    except DataError:
        return np.nan, len(places), np.nan
    df = test.df_denom if test.distribution == "chi2" else test.df_num
    return float(test.statistic), int(df), float(test.pvalue)


def joint_p_value(result: Inference, places: Sequence[int]) -> float:
    """Return that of the hypothesis that some coefficients are 0, or NaN if there are none."""
    return _joint_test(result, places)[2] if places else np.nan


def _standardised(effects: Floats, errors: Floats) -> Floats:
    """Return effects in standard errors, and NaN where the error is 0."""
    return effects / np.where(errors > 0, errors, np.nan)


def notes_of(result: Inference) -> Sequence[str]:
    """Return what a result's summary says under its table."""
    return result._notes  # noqa: SLF001


def check_size(size: float, test: str) -> list[Finding]:
    """Find whether a test without its small-sample law rejects too often."""
    message = (
        f"Few of the subjects or clusters weigh on {test}. At the 5% level it would reject a true "
        f"hypothesis about {size:.0%} of the time. Fit again with cov_type='hc3', use_t=True."
    )
    return [Finding("size of a test", message, limit=-size)] if size > TOO_OFTEN else []
