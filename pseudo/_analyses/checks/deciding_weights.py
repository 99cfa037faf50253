"""The warning that one subject with a large weight decides an estimate."""

from collections.abc import Sequence

import numpy as np

from pseudo._analyses.model_data.used_records import UsedRecords
from pseudo._base.arrays import Floats, Indices
from pseudo._base.errors import WeightWarning, warn
from pseudo._estimation.censoring.weights import LARGE

_DECISIVE_SHARE = 0.25  # of an estimate's variance: without the subject it moves by half an error


class HeavyRows:
    """The rows whose weight for censoring or entry is large."""

    def __init__(self, rows: UsedRecords | None) -> None:
        self._rows = rows
        largest = None if rows is None else rows.records.follow_up.largest_weights()
        self._weights = np.empty(0) if rows is None or largest is None else largest[rows.used]
        self.places: Indices = np.flatnonzero(self._weights > LARGE)
        self._worst = (_DECISIVE_SHARE, "", -1)  # the share, the estimate and the row

    def __bool__(self) -> bool:
        return len(self.places) > 0

    @property
    def copies(self) -> Floats:
        """How many subjects each row stands for, heavy or not."""
        assert self._rows is not None
        return self._rows.records.copies.take(self._rows.used).values

    def weigh(self, labels: Sequence[str], influence: Floats) -> None:
        """Look at some estimates' influences, by [estimate, row]."""
        if self:
            variances = (influence**2 / self.copies).sum(axis=1)
            self.weigh_against(labels, influence[:, self.places], variances)

    def weigh_against(self, labels: Sequence[str], of_heavy: Floats, variances: Floats) -> None:
        """Look at the heavy rows' influences alone, beside the estimates' whole variances."""
        of_one_copy = of_heavy / self.copies[self.places]
        shares = of_one_copy**2 / np.where(variances > 0, variances, np.inf)[:, None]
        estimate, row = np.unravel_index(np.argmax(shares), shares.shape)
        found = (float(shares[estimate, row]), labels[int(estimate)], int(self.places[row]))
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
