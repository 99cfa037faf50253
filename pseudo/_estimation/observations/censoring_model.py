"""The report of the Cox model behind `censoring=`."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from pseudo._display.report import Printable, Report

from .records import Records


class CensoringModel(Printable):
    """The Cox model behind weighted pseudo-observations, fitted in each by-group."""

    def __init__(self, formula: str, coefficients: pd.DataFrame, weights: pd.DataFrame) -> None:
        self._formula = formula
        self._coefficients = coefficients
        self._weights = weights

    def to_frame(self) -> pd.DataFrame:
        """Return the log hazard ratios of being censored.

        Returns
        -------
        pandas.DataFrame
            The columns are the by-columns, term, estimate and se.
        """
        return self._coefficients.copy()

    @property
    def largest_weights(self) -> pd.DataFrame:
        """The largest weight up to each time: by-columns, at and weight.

        A subject with the average chance of staying uncensored has a weight of about 1.
        """
        return self._weights.copy()

    def _report(self) -> Report:
        facts = {"Formula": self._formula, "Largest weights": describe_weights(self)}
        return Report(
            title="Cox model of the censoring times", facts=facts, table=self._coefficients
        )


def censoring_model_of(records: Records) -> CensoringModel | None:
    """Gather the fits of all the groups and parts, behind the columns that tell them apart."""
    if records.censoring is None:
        return None
    coefficients, weights = [], []
    for part in records.parts:
        assert part.censoring is not None
        fits, names = sorted(part.computed.fitted.items()), part.censoring.names
        stacked = part.computation.groups.stack
        estimates = [(k, {"term": names, "estimate": x.estimate, "se": x.se}) for k, x in fits]
        largest = [(k, {"at": records.times, "weight": x.largest_weight}) for k, x in fits]
        coefficients.append(_behind(part.labels, stacked(estimates)))
        weights.append(_behind(part.labels, stacked(largest)))
    frames = (pd.concat(x, ignore_index=True) for x in (coefficients, weights))
    return CensoringModel(records.censoring.formula, *frames)


def _behind(labels: Mapping[str, Any], frame: pd.DataFrame) -> pd.DataFrame:
    return frame.assign(**labels)[list(dict.fromkeys([*labels, *frame.columns]))]


def describe_weights(model: CensoringModel) -> str:
    """Return the largest weight at each time, for a report."""
    largest = model.largest_weights.groupby("at", sort=False)["weight"].max()
    return ", ".join(f"{weight:.3g} at {time:g}" for time, weight in largest.items())
