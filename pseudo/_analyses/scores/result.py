"""The result of `score`."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import pandas as pd

from pseudo._base.errors import DataError
from pseudo._base.threads import one_blas_thread
from pseudo._base.types import ArrayLike
from pseudo._display.report import Printable, Report

from .net_benefit import Decisions, read_thresholds, warn_if_of_survival


class Scores(Printable):
    """The result of `score`."""

    def __init__(
        self,
        frame: pd.DataFrame,
        differences: pd.DataFrame | None,
        facts: Mapping[str, str],
        notes: Sequence[str],
        decisions: Sequence[Decisions],
        critical: float,
    ) -> None:
        self._decisions = decisions
        self._critical = critical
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

    def net_benefit(self, thresholds: float | ArrayLike) -> pd.DataFrame:
        """Return the net benefit of treating those whose predicted risk reaches a threshold.

        It is the share of true positives, less that of false positives times the odds of the
        threshold. A model is of use where it beats both treating all, and treating none, which
        gives 0.

        Parameters
        ----------
        thresholds : float or list of float
            The risks at which one would treat.

        Returns
        -------
        pandas.DataFrame
            The columns are model, outcome, at, threshold, estimate, se, lower, upper and treat_all.
            Where a model treats nobody there is no interval.
        """
        if not self._decisions:
            raise DataError(
                "Net benefit is for the prediction of a probability, such as failure() or "
                "cumulative_incidence()."
            )
        risks = read_thresholds(thresholds)
        warn_if_of_survival(self._decisions)
        models = list(self._decisions[0].predictions)
        with one_blas_thread():
            rows = [
                row
                for model, decisions in product(models, self._decisions)
                for row in decisions.rows(model, risks, self._critical)
            ]
        return rows_by_model(rows, models, self._frame["outcome"].cat.categories)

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
