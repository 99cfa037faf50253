"""The records that an analysis uses, for what is asked of them after it has read its data."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pseudo._base.arrays import Floats, Indices, Mask
from pseudo._base.weights import Weights
from pseudo._estimation.observations.covariates import Covariates, Located
from pseudo._estimation.observations.records import Records
from pseudo._inputs.formulas.syntax import Side

from .common import response


class Among(NamedTuple):
    """The records to which an analysis is confined, and the columns that pick them, if any do."""

    records: Mask
    columns: tuple[str, ...] = ()


@dataclass(frozen=True, kw_only=True)
class UsedRecords:
    """Row i of the analysis is the record used[i]."""

    records: Records
    covariates: Covariates
    used: Indices
    left: Side
    row_weights: Weights  # those that were given for this analysis alone
    incomplete: Sequence[Any]  # the columns for want of which records were left out
    unfollowed: bool  # nobody of some kind reaches the last time, and there was a warning
    subgroup: tuple[str, ...] = ()  # the columns whose subgroup these are

    @property
    def are_all(self) -> bool:
        """Whether the analysis takes every record that counts, with its own weight."""
        n_counting = np.count_nonzero(self.records.weights.positive)
        return len(self.used) == n_counting and not self.row_weights.given

    def column(self, name: Any) -> Located:
        return self.covariates.one(name, "covariate").take(self.used)

    def subjects(self) -> Indices | None:
        """Return each row's subject, if some have several."""
        subject = self.records.subjects_of(self.used)
        return None if (np.diff(subject) > 0).all() else subject

    def response(self, values: Floats) -> Floats:
        """Turn values by [outcome, time, row] into the left side, by [cell, row]."""
        y = values.reshape(-1, len(self.used))
        if str(self.left) == "pseudo":
            return y
        long = response(self.left, {"pseudo": y.T.ravel()})
        return np.ascontiguousarray(long.reshape(y.T.shape).T)

    def within(self, strata: Indices) -> tuple[Floats, Weights]:
        """Return the left side and the weights, with the values computed again in each stratum."""
        values, weights = self.records.follow_up.within(strata, self.used, self.row_weights)
        return self.response(values), weights
