"""A working correlation is biased where a covariate changes over time (Pepe and Anderson 1994).

It sets each residual against the covariates of the other times. But later covariates, and having a
later row at all, depend on the earlier outcome.
"""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from pseudo._analyses.model_data.parts import ModelData
from pseudo._base.arrays import Indices
from pseudo._base.errors import DataError, listing, warn

_TIME_NAMES = ("landmark", "at", "time", "visit", "wave", "period", "day", "week", "month", "year")


def check_covariates(data: ModelData, correlation: str) -> None:
    """Refuse a working correlation on stacked landmarks, and warn of a table that is like them."""
    rows = data.provenance.records
    if rows is not None:
        landmarks = rows.records.landmarks
        if landmarks is not None and len(landmarks) > 1:
            raise DataError(
                f"correlation={correlation!r} would bias a fit to stacked landmarks, because a "
                "subject's later covariates, and its being there at all, depend on its earlier "
                "outcome. Leave `correlation` out: the errors already allow for the subjects."
            )
        return
    changing = _changing(data, correlation)
    if changing:
        warn(
            f"The value of {listing(changing)} changes over time within a cluster. If it can "
            f"depend on the earlier outcome, as at landmarks, correlation={correlation!r} biases "
            "the estimates. Leave `correlation` out: the errors already allow for the clusters."
        )


def _changing(data: ModelData, correlation: str) -> list[Any]:
    """Return the covariates that change within a cluster, and not with the time alone."""
    numbers = data.numbers
    cluster = numbers.clusters.codes
    if cluster is None:
        return []
    outcome = pd.factorize(numbers.occasions.get("outcome", np.zeros(len(cluster))))[0]
    series = cluster * (outcome.max() + 1) + outcome
    name, time = _time(data, series)
    if time is None:
        subjects = data.provenance.subjects()
        are_subjects = subjects is not None and not _varies(subjects, cluster)
        if correlation == "exchangeable" and not are_subjects:
            return []  # the rows may be the patients of a hospital
        time = pd.Series(series).groupby(series).cumcount().to_numpy()
    covariates = numbers.grid.subjects.items()
    changing = [x for x, values in covariates if _varies(values, series) and _varies(values, time)]
    return changing or (["landmark"] if name == "landmark" else [])


def _time(data: ModelData, series: Indices) -> tuple[str, Indices | None]:
    """Return a column of times that tells the rows of each series apart, if there is one."""
    for name in _TIME_NAMES:
        with suppress(DataError):
            located = data.provenance.column(name)
            time = pd.factorize(located.column.values[located.rows])[0] + 1
            if name == "landmark" and _varies(time, series):
                return name, time
            if pd.Index(series * (time.max() + 1) + time).is_unique and time.max() < len(time) / 2:
                return name, time
    return "", None


def _varies(values: Any, within: Indices) -> bool:
    codes = pd.factorize(values)[0]
    of_group = np.empty(within.max() + 2, dtype=np.intp)
    of_group[within] = codes
    return bool((of_group[within] != codes).any())
