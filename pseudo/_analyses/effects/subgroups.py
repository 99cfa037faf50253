"""The subgroups of a comparison: those of each column in turn."""

from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pseudo._analyses.data import Among
from pseudo._base.arrays import Mask
from pseudo._base.errors import DataError, show
from pseudo._estimation.observations.covariates import Covariates
from pseudo._inputs.formulas.covariates import clean
from pseudo._inputs.tables.frames import is_array

_MOST_SUBGROUPS = 100  # of one column


class Subgroup(NamedTuple):
    """Without a column, it is everybody."""

    column: str | None = None
    level: Any = None
    among: Among | None = None

    @property
    def words(self) -> str:
        return "" if self.column is None else f"for {self.column} = {show(self.level)}"


def by_columns(by: Any, treatment: str) -> list[str]:
    """Return the names of the columns that `by` gives."""
    names = [] if by is None else list(by) if isinstance(by, list | tuple) else [by]
    if any(is_array(name) or not isinstance(name, str) for name in names):
        raise TypeError(
            "`by` is the name of a column, or a list of them. Add a new one through `covariates`."
        )
    if treatment in names:
        raise DataError(f"{treatment!r} is the treatment, and cannot be among the subgroups.")
    return list(dict.fromkeys(names))


def subgroups(covariates: Covariates, counts: Mask, names: list[str]) -> Iterator[Subgroup]:
    """Yield those of each column. A subject who lacks a column is in none of its subgroups."""
    if not names:
        yield Subgroup()
    for name in names:
        located = covariates.one(name, "by")
        known = np.flatnonzero(counts & ~located.missing)
        codes, levels = pd.factorize(clean(located.column, located.rows[known], True), sort=True)
        if not 0 < len(levels) <= _MOST_SUBGROUPS:
            raise DataError(
                f"{name!r} has {len(levels):,} values, and subgroups need 1 to {_MOST_SUBGROUPS}. "
                "Cut a number into groups, as with pd.qcut."
            )
        for code, level in enumerate(levels.tolist()):
            members = np.zeros(len(counts), dtype=bool)
            members[known[codes == code]] = True
            yield Subgroup(name, level, Among(members, (name,)))


def with_keys(frame: pd.DataFrame, keys: Mapping[str, Any]) -> pd.DataFrame:
    """Return a frame behind columns that each have one value."""
    if not keys:
        return frame
    columns = {
        name: pd.Series([key] * len(frame), frame.index, object) for name, key in keys.items()
    }
    return pd.concat([pd.DataFrame(columns), frame], axis=1)
