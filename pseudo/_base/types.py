"""The types of arrays, and those of public arguments, which an editor completes and mypy checks.

They are for annotations only. Every function also checks its options when it runs.
"""

import datetime
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any, Literal, Protocol, SupportsFloat, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Codes: TypeAlias = NDArray[np.int32]
Floats: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]
States: TypeAlias = NDArray[np.uint8]

_CHUNK = 8_192  # rows that stay in the cache


class Default(str):
    """An option's default, which can be told from the same text given by the caller."""


def chunks(n: int) -> Iterator[slice]:
    """Divide range(n) into pieces that fit the cache."""
    return (slice(first, first + _CHUNK) for first in range(0, n, _CHUNK))


class ArrayLike(Protocol):
    """A list, or a one-dimensional array or series of any library."""

    def __len__(self) -> int: ...

    def __getitem__(self, key: Any, /) -> Any: ...


class TableLike(Protocol):
    """A pandas, Polars or Arrow table, a record array, or a dict of arrays."""

    def __len__(self) -> int: ...

    def __getitem__(self, column: Any, /) -> Any: ...


ColumnLike: TypeAlias = str | int | ArrayLike  # a column's name, or a value for each row
Time: TypeAlias = SupportsFloat | datetime.timedelta | np.timedelta64
Times: TypeAlias = Time | ArrayLike | set[float] | frozenset[float]
Labels: TypeAlias = Hashable | ArrayLike | set[Any]  # one state, cause or code, or several

# Reading a table
WeightType: TypeAlias = Literal["frequency", "sampling"]
MissingRule: TypeAlias = Literal["raise", "drop"]
TimeUnit: TypeAlias = Literal["seconds", "minutes", "hours", "days", "weeks", "months", "years"]
Origin: TypeAlias = ColumnLike | float | datetime.date | np.datetime64  # or one value for all
KeepRule: TypeAlias = Literal["highest", "latest"]
StateRule: TypeAlias = (
    Literal["latest", "highest", "count", "recurrent"] | Callable[[frozenset[Any]], Hashable]
)

# Pseudo-observations
CensoringFormulas: TypeAlias = str | Mapping[Any, str]  # one for all, or one for each reason
JackknifeMethod: TypeAlias = Literal["jackknife", "infinitesimal"]
LateEntryRule: TypeAlias = Literal["weight"]
Progress: TypeAlias = bool | Literal["auto"]
Placement: TypeAlias = Literal["first", "last", "all"]

# Curves
CurveVariance: TypeAlias = Literal["infinitesimal", "greenwood"]
IntervalScale: TypeAlias = Literal["logit", "loglog", "log", "plain"]
TransitionMethod: TypeAlias = Literal["landmark", "markov", "pepe", "titman"]

# Regression
LinkName: TypeAlias = Literal["identity", "log", "logit", "probit", "cloglog", "loglog"]
FamilyName: TypeAlias = Literal["gaussian", "poisson", "binomial"]
CovType: TypeAlias = Literal["robust", "hc0", "hc3", "corrected", "bootstrap"]
CorrelationName: TypeAlias = Literal["independence", "exchangeable", "ar1", "unstructured"]
NextStateCovType: TypeAlias = Literal["jackknife", "robust"]
Hypothesis: TypeAlias = str | ArrayLike | TableLike  # text, R or (R, q), or numbers by name

# Comparing treatments
EffectMethod: TypeAlias = Literal["doubly_robust", "weighting", "regression"]
EffectCovType: TypeAlias = Literal["hc0", "hc3"]
EffectScale: TypeAlias = Literal["difference", "ratio"]
Target: TypeAlias = Literal["all", "treated", "overlap"]
ComparisonPlot: TypeAlias = Literal["mean", "difference", "ratio", "balance"]
