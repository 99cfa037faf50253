"""The warning that one subject with a large weight decides an estimate."""

from collections.abc import Sequence

import numpy as np

from .._arrays import Floats, Indices
from .._errors import WeightWarning, warn
from .._estimators.censoring_weights import LARGE
from .._model_data.used_records import UsedRecords

_DECISIVE_SHARE = 0.25  # of an estimate's variance: without the subject it moves by half an error


class HeavyRows:
    """The rows whose weight for censoring or entry is large."""

    def __init__(self, rows: UsedRecords | None) -> None:
        self._rows = rows
        largest = None if rows is None else rows.records.follow_up.largest_weights()
        self._weights = np.empty(0) if rows is None or largest is None else largest[rows.used]
        self._heavy: Indices = np.flatnonzero(self._weights > LARGE)
        self._worst = (_DECISIVE_SHARE, "", -1)  # the share, the estimate and the row

    def __bool__(self) -> bool:
        return len(self._heavy) > 0

    def weigh(self, labels: Sequence[str], influence: Floats) -> None:
        """Look at some estimates' influences, by [estimate, row]."""
        if not self or self._rows is None:
            return
        copies = self._rows.records.copies.take(self._rows.used).values
        variances = (influence**2 / copies).sum(axis=1, keepdims=True)
        of_one_copy = influence[:, self._heavy] / copies[self._heavy]
        shares = of_one_copy**2 / np.where(variances > 0, variances, np.inf)
        estimate, row = np.unravel_index(np.argmax(shares), shares.shape)
        found = (float(shares[estimate, row]), labels[int(estimate)], int(self._heavy[row]))
        self._worst = max(self._worst, found)

    def warn(self) -> None:
        """Warn of the estimate that one of the rows decides most, if it decides any."""
        share, label, row = self._worst
        if self._rows is None or row < 0:
            return
        records = self._rows.records
        remedy = "Begin where more are at risk, with history.starting_at."
        if records.follow_up.censoring_formula is not None:
            remedy = (
                "If a term of `censoring` has extreme values, limit them, as in np.clip(x, low, "
                "high), or take its logarithm. Otherwise choose an earlier time."
            )
        warn(
            f"One subject, {records.name(self._rows.used[[row]])}, has a weight of "
            f"{self._weights[row]:.3g}, and makes {share:.0%} of the variance of {label}. {remedy}",
            WeightWarning,
        )
