"""The report of the Cox model behind `censoring=`."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from pseudo._base.arrays import Floats
from pseudo._display.report import Printable, Report
from pseudo._estimation.estimators.datta_satten import CensoringFit
from pseudo._inputs.history.groups import Groups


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


def model_of_groups(
    formula: str,
    names: Sequence[str],
    fits: Mapping[int, CensoringFit],
    groups: Groups,
    times: Floats,
) -> CensoringModel:
    coefficients, weights = [], []
    for group, fit in sorted(fits.items()):
        coefficients.append((group, {"term": names, "estimate": fit.estimate, "se": fit.se}))
        weights.append((group, {"at": times, "weight": fit.largest_weight}))
    return CensoringModel(formula, groups.stack(coefficients), groups.stack(weights))


def model_of_landmarks(
    formula: str, models: Mapping[float, CensoringModel], windows: Floats
) -> CensoringModel:
    """Stack the models of several landmarks, behind a column that tells them apart."""
    coefficients = {landmark: model.to_frame() for landmark, model in models.items()}
    weights = {landmark: model.largest_weights for landmark, model in models.items()}
    for frame in weights.values():
        frame["at"] = np.resize(windows, len(frame))

    def stacked(frames: Mapping[float, pd.DataFrame]) -> pd.DataFrame:
        frame = pd.concat(frames, names=["landmark", None]).drop(
            columns="landmark", errors="ignore"
        )
        return frame.reset_index("landmark").reset_index(drop=True)

    return CensoringModel(formula, stacked(coefficients), stacked(weights))


def describe_weights(model: CensoringModel) -> str:
    """Return the largest weight at each time, for a report."""
    largest = model.largest_weights.groupby("at", sort=False)["weight"].max()
    return ", ".join(f"{weight:.3g} at {time:g}" for time, weight in largest.items())
