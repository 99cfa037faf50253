"""The report of the Cox model behind `censoring=`."""

from collections.abc import Mapping, Sequence

import pandas as pd

from .._arrays import Floats
from .._estimators.datta_satten import CensoringFit
from .._history.groups import Groups
from .._report import Printable, Report


class CensoringModel(Printable):
    """The Cox model behind weighted pseudo-observations, fitted in each by-group."""

    def __init__(
        self,
        formula: str,
        names: Sequence[str],
        fits: Mapping[int, CensoringFit],
        groups: Groups,
        times: Floats,
    ) -> None:
        self._formula = formula
        coefficients, weights = [], []
        for group, fit in sorted(fits.items()):
            coefficients.append((group, {"term": names, "estimate": fit.estimate, "se": fit.se}))
            weights.append((group, {"at": times, "weight": fit.largest_weight}))
        self._coefficients = groups.stack(coefficients)
        self._weights = groups.stack(weights)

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


def describe_weights(model: CensoringModel) -> str:
    """Return the largest weight at each time, for a report."""
    largest = model.largest_weights.groupby("at", sort=False)["weight"].max()
    return ", ".join(f"{weight:.3g} at {time:g}" for time, weight in largest.items())
