"""Who is compared: the levels of the treatment, the target, and the subgroups."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pseudo._analyses.data import Among, AnalysisData
from pseudo._base.errors import DataError, listing, show
from pseudo._base.types import Floats, Indices, Mask
from pseudo._base.weights import Weights
from pseudo._estimation.observations.covariates import Covariates
from pseudo._inference.influence import Clusters
from pseudo._inputs.formulas.covariates import clean
from pseudo._inputs.tables.frames import is_array
from pseudo._inputs.tables.labels import find, match

_MOST_LEVELS = 20

_MOST_SUBGROUPS = 100  # of one column


class Incomparable(DataError):
    """These subjects lack a level of the treatment, or have it in one cluster only."""

    def __init__(self, problem: str, remedy: str = "") -> None:
        super().__init__(f"{problem} {remedy}".strip())
        self.problem = problem


@dataclass(frozen=True, kw_only=True)
class Arms:
    """The treatment A. The means are for the `target`, whose subjects have a level `in_target`."""

    name: str
    levels: Sequence[Any]
    codes: Indices  # each subject's level
    weights: Weights

    compared: Sequence[int]  # the reference first
    target: str
    in_target: Mask  # per level
    clusters: Clusters
    hc3: bool  # whether an influence is the change from leaving a cluster out

    def describe(self, level: int) -> str:
        return f"{self.name} = {show(self.levels[level])}"

    def weights_in(self, level: int) -> Floats:
        """Return w [A = level] for each subject."""
        return np.where(self.codes == level, self.weights.values, 0.0)

    def target_weights(self) -> Floats:
        """Return w T for each subject, where T is 1 in the target."""
        return self.weights.values * self.in_target[self.codes]

    def effective_size(self, level: int, treatment_weights: Floats | float = 1.0) -> float:
        """Return Kish's effective number of subjects in a level: (sum of w)² / (sum of w²)."""
        weights = self.weights_in(level) * treatment_weights
        squares = weights**2 / self.weights.copies.values  # c copies of the weight w / c
        return float(weights.sum() ** 2 / squares.sum())


def levels_of(values: Any) -> list[Any]:
    """Return the levels that occur, in their order."""
    return pd.factorize(values, sort=True)[1].tolist()  # type: ignore[no-any-return]


def read_arms(
    data: AnalysisData, treatment: str, values: Any, target: str, hc3: bool, required: Sequence[Any]
) -> Arms:
    """Return the arms, and refuse those that cannot be compared."""
    codes, labels = pd.factorize(data.grid.subjects[treatment], sort=True)
    levels = labels.tolist()
    if lacking := [level for level in required if match(level, levels) is None]:
        raise Incomparable(f"Nobody has {treatment} = {listing(lacking)}.")
    if len(levels) < 2:
        raise DataError(
            f"{treatment!r} has only the level {show(levels[0])}, so there is nothing to compare."
        )
    if len(levels) > _MOST_LEVELS and values is not None:  # the others become one level
        wanted = _compared(levels, values)
        new_codes = np.full(len(levels), len(wanted))
        new_codes[wanted] = np.arange(len(wanted))
        if len(wanted) < _MOST_LEVELS:
            codes, levels = new_codes[codes], [*(levels[level] for level in wanted), "(others)"]
    if len(levels) > _MOST_LEVELS:
        raise DataError(
            f"{treatment!r} has {len(levels):,} values, and the limit is {_MOST_LEVELS}. "
            "For a dose, fit glm and use its standardize."
        )
    compared = _compared(levels, values)
    in_target = np.ones(len(levels), dtype=bool)
    if target == "treated":
        in_target = np.isin(np.arange(len(levels)), compared[1:])
    arms = Arms(
        name=treatment,
        levels=levels,
        codes=codes,
        weights=data.weights,
        compared=compared,
        target=target,
        in_target=in_target,
        clusters=data.clusters,
        hc3=hc3,
    )
    _check_clusters(arms, data.clusters)
    return arms


def _compared(levels: list[Any], values: Any) -> list[int]:
    if values is None:
        return list(range(len(levels)))
    wanted = values if is_array(values) else [values]
    compared = [find(value, levels, "level") for value in wanted]
    if len(set(compared)) < max(len(compared), 2):
        raise DataError("`values` must give two or more different levels, the reference first.")
    return compared


def _check_clusters(arms: Arms, clusters: Clusters) -> None:
    lone = [arms.levels[level] for level in clusters.alone(arms.codes) if level in arms.compared]
    if lone:
        raise Incomparable(
            f"Only one {'subject' if clusters.own else 'cluster'} has {arms.name} = "
            f"{listing(lone)}, so it has no standard error.",
            "Correct the label, merge it with another, or leave it out with history.subset.",
        )


class Subgroup(NamedTuple):
    """Without a column, it is everybody."""

    column: str | None = None
    level: Any = None
    among: Among | None = None

    @property
    def words(self) -> str:
        return "" if self.column is None else f"for {self.column} = {show(self.level)}"


def column_names(given: Any, argument: str) -> list[str]:
    """Read an argument that names a column, or several."""
    names = [] if given is None else list(given) if isinstance(given, list | tuple) else [given]
    if not all(isinstance(name, str) for name in names):
        raise TypeError(
            f"`{argument}` is the name of a column, or a list of them. Add a new one through "
            "`covariates`."
        )
    return list(dict.fromkeys(names))


def by_columns(by: Any, treatment: str) -> list[str]:
    names = column_names(by, "by")
    if treatment in names:
        raise DataError(f"{treatment!r} is the treatment, and cannot be among the subgroups.")
    return names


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
