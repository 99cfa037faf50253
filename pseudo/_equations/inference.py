"""What every fit offers once it has coefficients and their covariance."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Floats
from .._errors import DataError
from .._intervals import critical_value, two_sided_p
from .._paper import PaperTable
from .._report import Printable, Report, p_value, with_interval
from .hypotheses import restrictions, spelt_out


@dataclass(frozen=True)
class Row:
    """A line of a table: the coefficient in this `place`, or without one a reference level."""

    variable: str
    level: str
    subjects: float | None
    place: int | None


@dataclass(frozen=True)
class Layout:
    """The lines of a table, and what its estimates are: as they stand, and exponentiated."""

    rows: Sequence[Row]
    headings: tuple[str, str] = ("Coefficient", "exp(coefficient)")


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
    ) -> None:
        self._title, self._facts, self._notes = title, facts, notes
        self._names, self._terms = list(names), terms
        self._estimates, self._covariance, self._df = estimates, covariance, df

    @property
    def params(self) -> pd.Series:
        """The coefficients."""
        return self._series(self._estimates)

    @property
    def bse(self) -> pd.Series:
        """Their standard errors."""
        return self._series(self._errors())

    @property
    def tvalues(self) -> pd.Series:
        """The z statistics, or t statistics with ``use_t``. NaN without a standard error."""
        return self._series(_ratio(self._estimates, self._errors()))

    @property
    def pvalues(self) -> pd.Series:
        """Two-sided p-values."""
        df = self._df_of(np.eye(len(self._names)))
        return self._series(two_sided_p(self.tvalues.to_numpy(), df))

    def cov_params(self) -> pd.DataFrame:
        """Return the covariance of the coefficients."""
        return pd.DataFrame(self._covariance, self._names, self._names, copy=True)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return intervals of level 1 - alpha, in columns 0 and 1."""
        margin = critical_value(alpha, self._df_of(np.eye(len(self._names)))) * self.bse
        return pd.DataFrame({0: self.params - margin, 1: self.params + margin})

    def to_frame(self, *, eform: bool = False, alpha: float = 0.05) -> pd.DataFrame:
        """Return term, estimate, se, statistic, p_value, lower and upper.

        With `eform`, the estimates and limits are exponentiated, and the errors follow by the
        delta method, as in Stata.
        """
        estimates, errors, limits = self._estimates, self._errors(), self.conf_int(alpha).to_numpy()
        if eform:
            with np.errstate(over="ignore"):
                estimates, limits = np.exp(estimates), np.exp(limits)
            errors = errors * estimates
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

    def summary(self, eform: bool = False, *, alpha: float = 0.05) -> Report:
        """Return a table to print, with what was fitted to which rows."""
        table = self.to_frame(eform=eform, alpha=alpha).set_index("term").rename_axis(None)
        letter, level = "z" if self._df is None else "t", f"{100 * (1 - alpha):g}%"
        table["statistic"] = table["statistic"].map("{:.2f}".format)
        table["p_value"] = table["p_value"].map(p_value)
        table = table.iloc[:, :6]
        first = "exp(coef)" if eform else "coef"
        table.columns = [first, "se", letter, "p", f"{level} lower", f"{level} upper"]
        return Report(title=self._title, facts=self._facts, table=table, notes=self._notes)

    def table(self, eform: bool = False, labels: Mapping[Any, str] | None = None) -> pd.DataFrame:
        """Return a table for a manuscript: subjects, estimates with 95% intervals, and p-values.

        Its rows are the variables and their levels, reference levels included, and not the
        intercept or what stands in for it. `labels`
        renames variables, and with a key (variable, level) a level. In
        ``to_excel``, ``to_latex`` and ``to_html``, every label stays text.
        """
        layout, frame = layout_of(self, labels), self.to_frame(eform=eform)
        texts = [*map(with_interval, frame["estimate"], frame["lower"], frame["upper"])]
        tests, rows = ["" if np.isnan(p) else p_value(p) for p in frame["p_value"]], layout.rows
        columns = {
            "N": ["" if row.subjects is None else f"{row.subjects:,.0f}" for row in rows],
            f"{layout.headings[bool(eform)]} (95% CI)": [
                "Reference" if row.place is None else texts[row.place] for row in rows
            ],
            "p-value": ["" if row.place is None else tests[row.place] for row in rows],
        }
        index = pd.MultiIndex.from_tuples(
            [(row.variable, row.level) for row in rows], names=["Variable", "Level"]
        )
        return PaperTable({name: x for name, x in columns.items() if name != "N" or any(x)}, index)

    def t_test(self, hypothesis: Any) -> Any:
        """Estimate and test linear combinations one by one, such as ``"a - b"``.

        The hypothesis is as for `wald_test`. Returns statsmodels' ``ContrastResults``.
        """
        from .wald import Test  # statsmodels is slow to import

        matrix, values = restrictions(hypothesis, self._names, self._terms)
        effect, errors = matrix @ self._estimates, self._errors_of(matrix)
        statistic = _ratio(effect - values, errors)
        texts = spelt_out(matrix, values, self._names)
        if (df := self._df_of(matrix)) is None:
            return Test(texts, effect=effect, statistic=statistic, sd=errors, distribution="norm")
        return Test(texts, effect=effect, t=statistic, sd=errors, df_denom=df)

    def wald_test(self, hypothesis: Any) -> Any:
        """Test linear hypotheses together, by chi-squared, or by F with ``use_t``.

        The hypothesis is text such as ``"a = b = c"`` or ``"a = 0, b = 1"``, a term such as
        ``"C(disease)"`` for all its coefficients, a list of these, a matrix R, or a pair
        (R, q). A dict, Series or data frame is matched by the coefficients' names. Returns
        statsmodels' ``ContrastResults``, with `statistic` and `pvalue`.
        """
        from .wald import Test  # statsmodels is slow to import

        matrix, values = restrictions(hypothesis, self._names, self._terms)
        errors, texts = self._errors_of(matrix), spelt_out(matrix, values, self._names)
        if not errors.all():
            raise DataError("Part of the hypothesis has no variance, so it cannot be tested.")
        matrix, distance = matrix / errors[:, None], (matrix @ self._estimates - values) / errors
        scales, directions = np.linalg.eigh(matrix @ self._covariance @ matrix.T)
        known, distance = scales > 1e-11 * scales[-1], distance @ directions
        if np.abs(distance[~known]).max(initial=0.0) > 1e-4:
            raise DataError(
                "The hypothesis contradicts itself, or has more parts than the clusters can test."
            )
        chi2, df = float((distance[known] ** 2 / scales[known]).sum()), int(known.sum())
        if self._df is None:
            return Test(
                texts, chi2=chi2, df_denom=df, statistic=chi2, distribution="chi2", dist_args=(df,)
            )
        f, denominator = self._f_test(chi2, directions[:, known].T @ matrix, distance[known])
        return Test(texts, F=f, df_denom=denominator, df_num=df)

    def _f_test(self, chi2: float, matrix: Floats, distance: Floats) -> tuple[float, float | None]:
        """Return F and its second degrees of freedom, for independent rows of a hypothesis."""
        return chi2 / len(matrix), self._df

    def _df_of(self, matrix: Floats) -> Floats | float | None:
        """Return the degrees of freedom of the combination in each row, or None for the normal."""
        return self._df

    def _layout(self, labels: Mapping[Any, str]) -> Layout:
        names = list(enumerate(self._names))
        shown = [(j, name) for j, name in names if name.split(":")[-1] != "Intercept"] or names
        return Layout([Row(labels.get(name, name), "", None, j) for j, name in shown])

    def _series(self, values: Floats) -> pd.Series:
        return pd.Series(values, self._names, copy=True)

    def _errors(self) -> Floats:
        return np.sqrt(np.diag(self._covariance))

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


def _ratio(effects: Floats, errors: Floats) -> Floats:
    return effects / np.where(errors > 0, errors, np.nan)
