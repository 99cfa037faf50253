"""The result of `score`, and the net benefit of acting on its predictions.

At the threshold p, a subject's gain from treatment is  g = y - (1 - y) p / (1 - p).
For predictions r, the net benefit is the mean of  [r >= p] g,  and for treating all that of g.
"""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd

from pseudo._analyses.data import AnalysisData
from pseudo._base.errors import DataError, listing
from pseudo._base.findings import warn
from pseudo._base.tasks import one_blas_thread
from pseudo._base.types import ArrayLike, Floats
from pseudo._base.weights import Weights
from pseudo._display.drawing.common import lowered
from pseudo._display.report import Printable, Report
from pseudo._display.table import Entry, Interval, PValue, paper_table
from pseudo._estimation.observations.records import Records
from pseudo._inference.influence import Clusters, Estimates
from pseudo._inference.intervals import critical_value, interval, two_sided_p
from pseudo._inputs.outcomes.titles import title_of, titles_of
from pseudo._inputs.tables.columns import as_printed

from .predictions import Cell

_ROUNDING = 1e-12  # a prediction so far under a threshold has reached it
_WORDS = {
    "brier": "Brier score",
    "scaled_brier": "Scaled Brier score",
    "auc": "AUC",
    "observed_expected": "Observed / expected",
    "calibration_intercept": "Calibration intercept",
    "calibration_slope": "Calibration slope",
}
_SHARES = ("brier", "scaled_brier", "auc")


@dataclass(frozen=True, kw_only=True)
class Decisions:
    """What the net benefit of one probability at one time needs."""

    keys: Mapping[str, Any]  # the landmark, if any, then the outcome and the time
    y: Floats
    predictions: Mapping[str, Floats]
    weights: Weights
    clusters: Clusters
    is_survival: bool

    @classmethod
    def of(cls, data: AnalysisData, cell: Cell, keys: Mapping[str, Any]) -> Decisions:
        return cls(
            keys=keys,
            y=cell.y,
            predictions=cell.predictions,
            weights=data.weights,
            clusters=data.clusters,
            is_survival=cell.quantity.outcome.kind == "survival",
        )

    def rows(
        self, model: str, thresholds: Floats, critical: float, reference: str | None = None
    ) -> Iterator[dict[str, Any]]:
        """Yield a model's net benefits, or their differences from those of a `reference`."""
        shares = self.weights.values / self.weights.total
        for threshold in thresholds.tolist():
            gains = self.y - (1 - self.y) * threshold / (1 - threshold)
            of_rule = gains * (self.predictions[model] >= threshold - _ROUNDING)
            if reference is not None:
                of_rule -= gains * (self.predictions[reference] >= threshold - _ROUNDING)
            estimate = float(shares @ of_rule)
            influence = shares * (of_rule - estimate)
            (se,) = Estimates.of_rows(
                [model], np.array([estimate]), influence[None], self.clusters
            ).errors
            lower, upper = interval(estimate, critical * se if se > 0 else np.nan)

            numbers = {
                "threshold": threshold,
                "estimate": estimate,
                "se": se,
                "lower": lower,
                "upper": upper,
            }
            if reference is None:
                yield {"model": model, **self.keys, **numbers, "treat_all": float(shares @ gains)}
            else:
                numbers["p_value"] = two_sided_p(estimate / se) if se > 0 else np.nan
                yield {"model": model, "reference": reference, **self.keys, **numbers}


def read_thresholds(thresholds: Any) -> Floats:
    values = np.ravel(thresholds)
    if values.dtype.kind not in "iuf" or not len(values):
        raise DataError("`thresholds` must be one or more risks, such as [0.1, 0.2].")
    values = as_printed(values) if values.dtype.kind == "f" else values.astype(float)
    wrong = ~((values >= 0) & (values < 1))
    if wrong.any():
        raise DataError(
            f"A threshold is a risk from 0 to under 1, such as 0.2 for 20%, not "
            f"{listing(values[wrong])}."
        )
    return values


def warn_if_of_survival(decisions: Sequence[Decisions]) -> None:
    if any(each.is_survival for each in decisions):
        warn(
            "The net benefit of survival() is that of treating those most likely to survive. To "
            "treat those at high risk, use failure(), with one minus the predictions."
        )


class Scores(Printable):
    """The result of `score`."""

    def __init__(
        self,
        frame: pd.DataFrame,
        differences: pd.DataFrame | None,
        facts: Mapping[str, str],
        notes: Sequence[str],
        decisions: Sequence[Decisions],
        records: Records,
        alpha: float,
    ) -> None:
        self._quantities, self._axis = records.quantities, records.axis
        self._alpha = alpha
        self._decisions = decisions
        self._critical = float(critical_value(alpha))
        self._frame = frame
        self._differences = differences
        self._facts = facts
        self._notes = notes

    def to_frame(self) -> pd.DataFrame:
        """Return the measures of each model.

        Returns
        -------
        pandas.DataFrame
            The columns are model, outcome, at, measure, estimate, se, lower and upper. A measure
            that does not exist for these predictions is NaN, and the printed result says why.
            Stacked landmarks add the column landmark, here and in the other tables.
        """
        return self._frame.copy()

    def differences(self) -> pd.DataFrame:
        """Return each model's measures less those of each earlier one, its `reference`.

        Returns
        -------
        pandas.DataFrame
            The columns are model, reference, outcome, at, measure, estimate, se, lower, upper and
            p_value.
        """
        if self._differences is None:
            raise DataError("Differences need several models. Give score a dict that names them.")
        return self._differences.copy()

    def net_benefit(
        self, thresholds: float | ArrayLike, reference: str | None = None
    ) -> pd.DataFrame:
        """Return the net benefit of treating those whose predicted risk reaches a threshold.

        It is the share of true positives, less that of false positives times the odds of the
        threshold. A model is of use where it beats both treating all, and treating none, which
        gives 0.

        Parameters
        ----------
        thresholds : float or list of float
            The risks at which one would treat.
        reference : str, optional
            The name of a model, for the others' differences from it.

        Returns
        -------
        pandas.DataFrame
            The columns are model, outcome, at, threshold, estimate, se, lower, upper and treat_all.
            Where a model treats nobody there is no interval. Differences have the columns
            reference and p_value, and not treat_all.
        """
        if not self._decisions:
            raise DataError(
                "Net benefit is for the prediction of a probability, such as failure() or "
                "cumulative_incidence()."
            )
        risks = read_thresholds(thresholds)
        warn_if_of_survival(self._decisions)
        models = list(self._decisions[0].predictions)
        if reference is not None:
            if reference not in models or len(models) < 2:
                raise DataError(
                    f"`reference` must name one of several models, and those of score are "
                    f"{listing(models, 10)}."
                )
            models.remove(reference)
        with one_blas_thread():
            rows = [
                row
                for model, decisions in product(models, self._decisions)
                for row in decisions.rows(model, risks, self._critical, reference)
            ]
        return rows_by_model(rows, models, self._frame["outcome"].cat.categories)

    def table(
        self,
        *,
        labels: Mapping[Any, str] | None = None,
        percent: bool = False,
        digits: int | None = None,
    ) -> pd.DataFrame:
        """Return a table for a manuscript, with a row for each measure and model.

        Parameters
        ----------
        labels : mapping, optional
            New names for models, measures, outcomes and states.
        percent : bool, default False
            Whether to show the Brier scores and the AUC in percent.
        digits : int, optional
            The number of decimals. By default each column has as many as its narrowest interval
            needs, and two at least, or in percent one.

        Returns
        -------
        pandas.DataFrame
            Text: the estimates, and for several models their differences from the first, with the
            p-values. The name of the columns is a caption.
        """
        axis, level = self._axis, f"({100 * (1 - self._alpha):g}% CI)"
        titles = titles_of(self._quantities, axis.unit, labels)
        outcomes = {x.name: title_of(x, axis.unit, titles.labels) for x in self._quantities}
        keys = [key for key in ("landmark", "outcome", "at", "measure") if key in self._frame]
        frame, first = self._frame, self._frame["model"].iloc[0]
        if self._differences is not None:
            gaps = self._differences[self._differences["reference"] == first]
            frame = frame.merge(gaps, "left", ["model", *keys], suffixes=("", "_gap"))
        frame = frame.iloc[
            np.argsort(frame.groupby(keys, sort=False, observed=True).ngroup(), kind="stable")
        ]

        rows: list[dict[str, Entry]] = []
        for x in frame.itertuples():
            is_share = x.measure in _SHARES
            rows.append({f"Estimate {level}": Interval(x.estimate, x.lower, x.upper, is_share)})
            if self._differences is not None:
                gap = Interval(x.estimate_gap, x.lower_gap, x.upper_gap, is_share)
                rows[-1][f"Difference {level}"] = "Reference" if x.model == first else gap
                rows[-1]["p-value"] = PValue(x.p_value)

        words: dict[str, tuple[str, Any]] = {
            "landmark": ("Landmark", "{:g}".format),
            "outcome": ("Outcome", outcomes.get),
            "at": (titles.time(axis.noun), "{:g}".format),
            "measure": ("Measure", lambda name: titles.labels.get(name, _WORDS[name])),
            "model": ("Model", titles.name),
        }
        index = {
            words[key][0]: list(map(words[key][1], frame[key]))
            for key in [*keys, "model"]
            if frame[key].nunique() > 1
        }
        caption = f"Predictions of {lowered('; '.join(outcomes.values()))} {axis.when()}"
        return paper_table(
            pd.MultiIndex.from_frame(pd.DataFrame(index)),
            rows,
            caption,
            percent=percent,
            digits=digits,
        )

    def _report(self) -> Report:
        keys = [key for key in ("model", "landmark", "outcome", "at") if key in self._frame]
        keys = [key for key in keys if self._frame[key].nunique() > 1]
        table = self._frame.set_index([*keys, "measure"])[["estimate", "se", "lower", "upper"]]
        return Report(
            title="Scores of predictions",
            facts=self._facts,
            table=table,
            notes=self._notes,
            whole=False,
        )


def rows_by_model(
    rows: list[dict[str, Any]], models: list[str], outcomes: Sequence[str]
) -> pd.DataFrame:
    """Return the rows of each model in turn."""
    frame = pd.DataFrame(sorted(rows, key=lambda row: models.index(row["model"])))
    return frame.assign(outcome=pd.Categorical(frame["outcome"], outcomes))
