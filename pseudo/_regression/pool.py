"""`pool`: fits to imputed tables, combined by Rubin's rules."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Floats
from .._equations.inference import Inference, Layout, layout_of
from .._errors import DataError, listing, warn
from .._formulas.expressions import is_plain
from .._intervals import critical_value
from .._report import Report
from .fit import Fit, model_of
from .model import Model


def pool(fits: Iterable[Fit]) -> "Pooled":
    """Combine fits of one model to several imputed tables, by Rubin's rules.

    Intervals and tests use the degrees of freedom of Barnard and Rubin (1999). Compute the
    pseudo-observations once, and give each table to `glm` as `covariates`.

    Examples
    --------
    >>> y = [0.1, 0.3, 0.7, 0.9, 0.4, 0.6]
    >>> imputed = ([0, 0, 1, 1, 0, x] for x in (0, 1, 1))
    >>> pooled = pseudo.pool(pseudo.glm("y ~ x", {"y": y, "x": x}) for x in imputed)
    >>> pooled.params.round(3).to_dict()
    {'Intercept': 0.294, 'x': 0.461}
    """
    fits = [fits] if isinstance(fits, Inference) else list(fits)  # type: ignore[list-item]
    models = [model_of(fit) for fit in fits]
    if len(models) < 2:
        raise DataError("Pooling needs the fits to two or more imputed tables.")
    first = models[0]
    for number, model in enumerate(models[1:], start=2):
        if differ := sorted(_terms(model) ^ _terms(first)):
            raise DataError(
                f"Fits 1 and {number} have different terms: {listing(differ)}. Use one formula, "
                "and give categories the same levels in every table."
            )
        if model.design.names != first.design.names:
            raise DataError(f"Fits 1 and {number} have their terms in different orders.")
        same = {
            "Outcome": model.data.provenance.outcome == first.data.provenance.outcome,
            "Link": model.link == first.link,
        }
        for fact in same:
            if not same[fact]:
                raise DataError(
                    f"Fits 1 and {number} differ in their {fact.lower()}: {first.facts[fact]}, and "
                    f"{model.facts[fact]}."
                )
    for factor in (x for x in first.design.side.factors if not is_plain(x.tree)):
        own = [
            next(x for x in m.design.factors.values() if x.factor.label == factor.label)
            for m in models
        ]
        if len({repr([list(x.values()) for x in fitted.expression.known()]) for fitted in own}) > 1:
            warn(
                f"{factor.label} takes its centre, scale or knots from each imputed table, so its "
                "coefficients differ in meaning. Write these numbers into the formula."
            )
    if len({model.data.numbers.y.size for model in models}) > 1:
        warn("The fits have different numbers of rows. Are values still missing after imputation?")
    return Pooled(fits)


def _terms(model: Model) -> set[str]:
    """Return the coefficients, the offsets, and each factor's levels, its base among them."""
    design = model.design
    levels = (
        f"{x.label}[{level}]" for x, own in design.factors.items() for level in own.levels or ()
    )
    return {*design.names, *(x.label for x in design.side.offsets), *levels}


def _rubin(estimates: Floats, within: Floats, complete: float) -> tuple[Floats, Floats, Floats]:
    """Return the total variances, their degrees of freedom, and the imputations' shares of them.

    `estimates` and their variances `within` a table are by [table, quantity].
    """
    count = len(estimates)
    between = (1 + 1 / count) * estimates.var(axis=0, ddof=1)
    total = within.mean(axis=0) + between
    share = between / np.where(total > 0, total, 1.0)
    return total, _barnard_rubin(share, count - 1, complete), share


def _barnard_rubin(share: Any, between: float, complete: float) -> Any:
    observed = (complete + 1) / (complete + 3) * complete * np.maximum(1 - share, 1e-10)
    return 1 / (share**2 / between + 1 / observed)


class Pooled(Inference):
    """The result of `pool`."""

    def __init__(self, fits: Sequence[Fit]) -> None:
        models = [model_of(fit) for fit in fits]
        self._fits, self._each = list(fits), np.array([model.estimates for model in models])
        self._within = np.mean([model.variance.covariance for model in models], axis=0)
        self._between = (1 + 1 / len(fits)) * np.atleast_2d(np.cov(self._each, rowvar=False))
        self._complete = min(
            model.data.numbers.residual_df(len(model.estimates)) for model in models
        )
        super().__init__(
            "Pooled regression on pseudo-observations",
            {**models[0].facts, "Imputations": f"{len(fits):,}"},
            models[0].design.names,
            models[0].design.terms,
            self._each.mean(axis=0),
            self._within + self._between,
            self._complete,
            models[0].data.display.notes,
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
        _, df, share = self._combined(np.eye(len(self._names)))
        return self._series(share + (1 - share) * 2 / (df + 3))

    def to_frame(self, *, eform: bool = False, alpha: float = 0.05) -> pd.DataFrame:
        """Return the columns of a fit, then df and fmi."""
        frame = super().to_frame(eform=eform, alpha=alpha)
        return frame.assign(df=self.df.to_numpy(), fmi=self.fmi.to_numpy())

    def summary(self, eform: bool = False, *, alpha: float = 0.05) -> Report:
        """Return a table to print, with each coefficient's df and fmi."""
        report = super().summary(eform, alpha=alpha)
        added = {"df": self.df.map("{:.1f}".format), "fmi": self.fmi.map("{:.2f}".format)}
        return replace(report, table=report.table.assign(**added))

    def predict(self, data: object) -> pd.Series:
        """Return the mean over the fits of the prediction for each row of `data`."""
        return self.predict_interval(data)["estimate"].rename(None)

    def predict_interval(self, data: object, *, alpha: float = 0.05) -> pd.DataFrame:
        """Return estimate, se, lower and upper of the predictions, pooled as they stand."""
        frame = self._pooled([fit.predict_interval(data) for fit in self._fits], alpha)
        link = model_of(self._fits[0]).link
        return frame.assign(**frame[["lower", "upper"]].clip(link.lower, link.upper))

    def standardize(
        self, variable: str, *, values: Any = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """Return the fits' standardised means, pooled. Ratios are pooled on the log scale."""
        frames = [fit.standardize(variable, values=values) for fit in self._fits]
        if not all(x.iloc[:, :-4].equals(frames[0].iloc[:, :-4]) for x in frames):
            raise DataError("The fits give different contrasts. Choose the levels with `values`.")
        return self._pooled(frames, alpha, (frames[0]["contrast"] == "ratio").to_numpy())

    def _pooled(
        self, frames: Sequence[pd.DataFrame], alpha: float, logged: Any = False
    ) -> pd.DataFrame:
        estimates, errors = (np.array([x[name] for x in frames]) for name in ("estimate", "se"))
        np.divide(errors, estimates, out=errors, where=logged)
        np.log(estimates, out=estimates, where=logged)
        total, df, _ = _rubin(estimates, errors**2, self._complete)
        found = estimates.mean(axis=0) + np.outer(
            [0, -1, 1], critical_value(alpha, df) * np.sqrt(total)
        )
        estimate, lower, upper = np.exp(found, out=found, where=logged)
        se = np.sqrt(total) * np.where(logged, estimate, 1.0)
        return frames[0].assign(estimate=estimate, se=se, lower=lower, upper=upper)

    def _combined(self, matrix: Floats) -> tuple[Floats, Floats, Floats]:
        within = ((matrix @ self._within) * matrix).sum(axis=1)
        return _rubin(self._each @ matrix.T, within[None], self._complete)

    def _df_of(self, matrix: Floats) -> Floats:
        return self._combined(matrix)[1]

    def _f_test(self, chi2: float, matrix: Floats, distance: Floats) -> tuple[float, float]:
        """The test of Li, Raghunathan and Rubin (1991), with no more df than the data have."""
        size = len(matrix)
        if size == 1:
            return chi2, float(self._df_of(matrix)[0])
        precision = np.linalg.pinv(matrix @ self._within @ matrix.T)
        increase = max(float(np.trace(precision @ matrix @ self._between @ matrix.T)) / size, 1e-12)
        t = size * (len(self._fits) - 1)
        df = 4 + (t - 4) * (1 + (1 - 2 / t) / increase) ** 2
        df = df if t > 4 else t * (1 + 1 / size) * (1 + 1 / increase) ** 2 / 2
        share = increase / (1 + increase)
        f = float(distance @ precision @ distance) / (size * (1 + increase))
        return f, float(_barnard_rubin(share, df * share**2, self._complete))

    def _layout(self, labels: Mapping[Any, str]) -> Layout:
        """The subjects in a level are the mean over the tables."""
        layouts = [layout_of(fit, labels) for fit in self._fits]
        counts = np.mean([[row.subjects or 0 for row in x.rows] for x in layouts], axis=0)
        rows = [replace(row, subjects=n) for row, n in zip(layouts[0].rows, counts, strict=True)]
        return replace(layouts[0], rows=rows)
