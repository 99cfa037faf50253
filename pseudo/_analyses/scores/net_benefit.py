"""The net benefit of treating those whose predicted risk r reaches a threshold p.

A subject's gain from treatment is  g = y - (1 - y) p / (1 - p),  which is linear in its outcome y.
The net benefit is the mean of  [r >= p] g,  and that of treating all is the mean of g.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from pseudo._analyses.data import AnalysisData
from pseudo._base.arrays import Floats
from pseudo._base.errors import DataError, listing
from pseudo._base.findings import warn
from pseudo._base.weights import Weights
from pseudo._inference.clusters import Clusters
from pseudo._inference.influence import Estimates
from pseudo._inference.intervals import interval
from pseudo._inputs.tables.columns import as_printed

from .predictions import Cell

_ROUNDING = 1e-12  # a prediction so far under a threshold has reached it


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
    def of(cls, data: AnalysisData, cell: Cell, keys: Mapping[str, Any]) -> "Decisions":
        return cls(
            keys=keys,
            y=cell.y,
            predictions=cell.predictions,
            weights=data.weights,
            clusters=data.clusters,
            is_survival=cell.quantity.outcome.kind == "survival",
        )

    def rows(self, model: str, thresholds: Floats, critical: float) -> Iterator[dict[str, Any]]:
        shares = self.weights.values / self.weights.total
        for threshold in thresholds.tolist():
            gains = self.y - (1 - self.y) * threshold / (1 - threshold)
            of_rule = gains * (self.predictions[model] >= threshold - _ROUNDING)
            estimate = float(shares @ of_rule)
            influence = shares * (of_rule - estimate)
            (se,) = Estimates.of_rows(
                [model], np.array([estimate]), influence[None], self.clusters
            ).errors
            lower, upper = interval(estimate, critical * se if se > 0 else np.nan)
            yield {
                "model": model,
                **self.keys,
                "threshold": threshold,
                "estimate": estimate,
                "se": se,
                "lower": lower,
                "upper": upper,
                "treat_all": float(shares @ gains),
            }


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
