"""Pooling fits to imputed tables by Rubin's rules, once they are known to be of one model."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pseudo._analyses.inference import Inference, Layout, layout_of, notes_of
from pseudo._base.errors import DataError, listing
from pseudo._base.findings import warn
from pseudo._base.types import Floats, Labels, Mask, TableLike
from pseudo._display.report import DIGITS, Report
from pseudo._inference.intervals import ChiSquared, SandwichLaw, critical_value, whitening
from pseudo._inputs.formulas.expressions import Expression
from pseudo._inputs.formulas.names import is_call, is_plain
from pseudo._inputs.formulas.unpublished import knots_in

from .fit import Fit, model_of
from .model import Model

_LEAST_OBSERVED = 1e-10  # share of a variance, which keeps the degrees of freedom above 0
_LEAST_INCREASE = 1e-12  # in variance through the imputations, which keeps them finite
_NUMBERS = ["estimate", "se", "lower", "upper"]

_MARGIN = 0.5  # of one table's range, by which the values of another may pass it
_DIGITS = 3  # of the range, to which knots are advised


class Rubin(NamedTuple):
    """For each quantity."""

    variance: Floats  # T = W + (1 + 1/M) B, from those within and between the tables
    df: Floats
    missing_share: Floats  # (1 + 1/M) B / T


def rubin(estimates: Floats, variances: Floats, complete_df: float) -> Rubin:
    """Pool `estimates` and their `variances` within a table, both by [table, quantity]."""
    n_tables = len(estimates)
    between = (1 + 1 / n_tables) * estimates.var(axis=0, ddof=1)
    total = variances.mean(axis=0) + between
    share = between / np.where(total > 0, total, 1.0)
    df = _barnard_rubin(share, n_tables - 1, complete_df)
    return Rubin(variance=total, df=df, missing_share=share)


def _barnard_rubin(missing_share: Any, between_df: float, complete_df: float) -> Any:
    """Combine Rubin's degrees of freedom, between_df / share², with those of the observed data."""
    observed_share = np.maximum(1 - missing_share, _LEAST_OBSERVED)
    observed_df = (complete_df + 1) / (complete_df + 3) * complete_df * observed_share
    return 1 / (missing_share**2 / between_df + 1 / observed_df)


class Pooled(Inference):
    """The result of `pool`."""

    def __init__(self, fits: Sequence[Fit]) -> None:
        models = [model_of(fit) for fit in fits]
        first = models[0]
        self._fits = list(fits)
        self._each = np.array([model.estimates for model in models])  # [table, term]
        self._within = np.mean([model.variance.covariance for model in models], axis=0)
        self._between = (1 + 1 / len(fits)) * np.atleast_2d(np.cov(self._each, rowvar=False))
        n_terms = len(first.estimates)
        self._complete_df = min(model.data.residual_df(n_terms) for model in models)
        super().__init__(
            title="Pooled regression on pseudo-observations",
            facts={**first.facts(), "Imputations": f"{len(fits):,}"},
            names=first.design.names,
            terms=first.design.terms,
            estimates=self._each.mean(axis=0),
            covariance=self._within + self._between,
            df=self._complete_df,
            notes=list(dict.fromkeys(note for fit in fits for note in notes_of(fit))),
            noise=np.any([model.noise for model in models], axis=0),
            aliases=first.design.aliases(),
        )

    @property
    def nobs(self) -> int:
        """The number of rows in each fit."""
        return min(fit.nobs for fit in self._fits)

    @property
    def df(self) -> pd.Series:
        """Each coefficient's degrees of freedom."""
        return self._series(self._df_of(np.eye(len(self._names))))

    @property
    def fmi(self) -> pd.Series:
        """Each coefficient's fraction of missing information."""
        _, df, share = self._combinations(np.eye(len(self._names)))
        return self._series(share + (1 - share) * 2 / (df + 3))

    def to_frame(self, *, eform: bool = False, alpha: float = 0.05) -> pd.DataFrame:
        """Return the pooled coefficients with their tests and intervals.

        Parameters
        ----------
        eform : bool, default False
            Exponentiate the estimates and limits.
        alpha : float, default 0.05
            Intervals have the level 1 - alpha.

        Returns
        -------
        pandas.DataFrame
            The columns are term, estimate, se, statistic, p_value, lower, upper, df and fmi.
        """
        frame = super().to_frame(eform=eform, alpha=alpha)
        return frame.assign(df=self.df.to_numpy(), fmi=self.fmi.to_numpy())

    def summary(self, eform: bool = False, *, alpha: float = 0.05, digits: int = DIGITS) -> Report:
        """Return a table to print, with each coefficient's df and fmi.

        Parameters
        ----------
        eform : bool, default False
            Exponentiate the estimates and limits.
        alpha : float, default 0.05
            Intervals have the level 1 - alpha.
        digits : int, default 4
            The number of significant digits.

        Returns
        -------
        Report
            It prints as text, and in a notebook as HTML. It has ``as_text`` and ``as_html``.
        """
        report = super().summary(eform, alpha=alpha, digits=digits)
        added = {"df": self.df.map("{:.1f}".format), "fmi": self.fmi.map("{:.2f}".format)}
        return replace(report, table=report.table.assign(**added))

    def predict(self, data: TableLike) -> pd.Series:
        """Predict the mean outcome, as the mean of the fits' predictions.

        Parameters
        ----------
        data : table
            The rows to predict for.

        Returns
        -------
        pandas.Series
            A mean for each row. A row with a missing covariate gets NaN.
        """
        return self.predict_interval(data)["estimate"].rename(None)

    def predict_interval(self, data: TableLike, *, alpha: float = 0.05) -> pd.DataFrame:
        """Pool the fits' predictions, on the outcome's scale.

        Parameters
        ----------
        data : table
            The rows to predict for.
        alpha : float, default 0.05
            Intervals have the level 1 - alpha.

        Returns
        -------
        pandas.DataFrame
            The columns are estimate, se, lower and upper.
        """
        frame = self._pooled([fit.predict_interval(data) for fit in self._fits], alpha)
        link = model_of(self._fits[0]).link
        return frame.assign(**frame[["lower", "upper"]].clip(link.lower, link.upper))

    def standardize(
        self, variable: str, *, values: Labels = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Pool the fits' standardised means. Ratios are pooled on the log scale.

        Parameters
        ----------
        variable : str
            A covariate of the model.
        values : list, optional
            The values to set it to, the reference first.
        alpha : float, default 0.05
            Intervals have the level 1 - alpha.

        Returns
        -------
        pandas.DataFrame
            The columns are those of `Fit.standardize`.
        """
        frames = [fit.standardize(variable, values=values) for fit in self._fits]
        keys = [frame.drop(columns=_NUMBERS) for frame in frames]
        if not all(of_fit.equals(keys[0]) for of_fit in keys):
            raise DataError("The fits give different contrasts. Choose the levels with `values`.")
        return self._pooled(frames, alpha, on_log_scale=(keys[0]["contrast"] == "ratio").to_numpy())

    def _pooled(
        self, frames: Sequence[pd.DataFrame], alpha: float, on_log_scale: Mask | bool = False
    ) -> pd.DataFrame:
        """Pool the frames' estimates row by row."""
        estimates = np.array([frame["estimate"] for frame in frames])  # [table, row]
        errors = np.array([frame["se"] for frame in frames])
        np.divide(errors, estimates, out=errors, where=on_log_scale)
        np.log(estimates, out=estimates, where=on_log_scale)

        pooled = rubin(estimates, errors**2, self._complete_df)
        centre, se = estimates.mean(axis=0), np.sqrt(pooled.variance)
        margin = critical_value(alpha, pooled.df) * se
        interval = np.array([centre, centre - margin, centre + margin])
        estimate, lower, upper = np.exp(interval, out=interval, where=on_log_scale)
        se = np.where(on_log_scale, se * estimate, se)
        return frames[0].assign(estimate=estimate, se=se, lower=lower, upper=upper)

    def _combinations(self, matrix: Floats) -> Rubin:
        """Pool the combination of coefficients in each row."""
        within = ((matrix @ self._within) * matrix).sum(axis=1)
        return rubin(self._each @ matrix.T, within[None], self._complete_df)

    def _df_of(self, matrix: Floats) -> Floats:
        return self._combinations(matrix).df

    @property
    def _uses_t(self) -> bool:
        return model_of(self._fits[0]).options.use_t

    def _law_of(self, matrix: Floats) -> SandwichLaw:
        return model_of(self._fits[0]).law_of(matrix)

    def _f_test(self, test: ChiSquared, matrix: Floats, distance: Floats) -> tuple[float, float]:
        """The test of Li, Raghunathan and Rubin (1991), with no more df than the data have.

        For k restrictions, F = d' W⁻¹ d / (k (1 + r)). Here r = trace((1 + 1/M) B W⁻¹) / k is the
        mean relative increase in variance.
        """
        k = test.df
        if k == 1:
            return test.statistic, float(self._df_of(matrix)[0])
        root, _ = whitening(matrix @ self._within @ matrix.T)
        precision = root @ root
        between = matrix @ self._between @ matrix.T
        increase = max(float(np.trace(precision @ between)) / k, _LEAST_INCREASE)
        f = float(distance @ precision @ distance) / (k * (1 + increase))
        t = k * (len(self._fits) - 1)
        if t > 4:
            df = 4 + (t - 4) * (1 + (1 - 2 / t) / increase) ** 2
        else:
            df = t * (1 + 1 / k) * (1 + 1 / increase) ** 2 / 2
        share = increase / (1 + increase)
        return f, float(_barnard_rubin(share, df * share**2, self._complete_df))

    def _layout(self, labels: Mapping[Any, str]) -> Layout:
        """The subjects in a level are the mean over the tables."""
        layouts = [layout_of(fit, labels) for fit in self._fits]
        counts = np.mean([[row.subjects or 0 for row in each.rows] for each in layouts], axis=0)
        rows = [replace(row, subjects=n) for row, n in zip(layouts[0].rows, counts, strict=True)]
        if rows and rows[0].events is not None:
            events = np.mean([[row.events for row in each.rows] for each in layouts], axis=0)  # type: ignore[arg-type]
            rows = [replace(row, events=n) for row, n in zip(rows, events, strict=True)]
        return replace(layouts[0], rows=rows)


def fits_of(pooled: Pooled) -> list[Fit]:
    """Return the fits that were pooled."""
    return pooled._fits  # noqa: SLF001


def pool_fits(fits: Sequence[Fit]) -> Pooled:
    """Check that the fits are of one model, and combine them."""
    models = [model_of(fit) for fit in fits]
    if len(models) < 2:
        raise DataError("Pooling needs the fits to two or more imputed tables.")
    for number, model in enumerate(models[1:], start=2):
        _check_same_model(models[0], model, f"Fits 1 and {number}")
    _warn_of_moving_terms(models)
    if len({model.data.y.size for model in models}) > 1:
        warn("The fits have different numbers of rows. Are values still missing after imputation?")
    _warn_of_identical(fits)
    return Pooled(fits)


def _warn_of_identical(fits: Sequence[Fit]) -> None:
    estimates = np.array([fit.params for fit in fits])
    if (estimates == estimates[0]).all(where=~np.isnan(estimates)):
        warn(
            f"The {len(fits)} fits are identical, so the errors make no allowance for imputation. "
            "Give each its own completed table, in which the imputed columns have the names that "
            "the formula uses."
        )


def _check_same_model(first: Model, other: Model, both: str) -> None:
    unshared = sorted(_terms(first) ^ _terms(other))
    if unshared:
        raise DataError(
            f"{both} have different terms: {listing(unshared)}. Use one formula, and give "
            "categories the same levels in every table."
        )
    if other.design.names != first.design.names:
        raise DataError(f"{both} have their terms in different orders.")
    if other.data.identity != first.data.identity:
        raise DataError(
            f"{both} differ in their outcome: {_outcome(first)}, and {_outcome(other)}."
        )
    for option in ("link", "family"):
        one, another = getattr(first.options, option), getattr(other.options, option)
        if one != another:
            raise DataError(f"{both} differ in their {option}: {one}, and {another}.")


def _outcome(model: Model) -> str:
    facts = model.data.facts()
    return "; ".join(facts[x] for x in ("Outcome", "Landmark", "Origin") if x in facts)


def _terms(model: Model) -> set[str]:
    """Return the coefficients, the offsets, and each factor's levels, its base among them."""
    design = model.design
    terms = {*design.names, *(offset.label for offset in design.side.offsets)}
    for factor, fitted in design.factors.items():
        terms |= {f"{factor.label}[{level}]" for level in fitted.levels or ()}
    return terms


def _warn_of_moving_terms(models: Sequence[Model]) -> None:
    for factor in models[0].design.side.factors:
        expressions = [_expression(model, factor.label) for model in models]
        learnt = {repr([x.statistics, x.states]) for x in expressions}
        if len(learnt) > 1:
            warn(
                f"{factor.label} takes its centre, scale or knots from each imputed table, so its "
                f"coefficients differ in meaning. {_fixed_form(expressions[0])}"
            )


def _expression(model: Model, label: str) -> Expression:
    by_label = {factor.label: fitted for factor, fitted in model.design.factors.items()}
    return by_label[label].expression


def _fixed_form(expression: Expression) -> str:
    """Say how to write a term so that it takes nothing from the table."""
    call: Any = expression.tree
    if is_call(call, "poly"):
        return "Give it raw=True."
    if not is_call(call, "bs", "cr", "cs", "cc") or not is_plain(call.args[0]):
        return "Write these numbers into the formula."
    state = expression.states[0]
    knots, lower, upper = knots_in(state)
    # A B-spline refuses values beyond its bounds.
    margin = _MARGIN * (upper - lower) if is_call(call, "bs") else 0.0
    digits = max(0, _DIGITS - int(np.log10(upper - lower)))
    arguments = [
        f"knots=[{', '.join(f'{knot:.{digits}f}' for knot in knots)}]",
        f"lower_bound={lower - margin:.{digits}f}",
        f"upper_bound={upper + margin:.{digits}f}",
    ]
    if state.get("constraints") is not None:  # in place of the centring: 0 at the first knot
        arguments.append(f"constraints=np.eye(1, {np.shape(state['constraints'])[1]})")
    return f"Give it {', '.join(arguments)}, and no df."
