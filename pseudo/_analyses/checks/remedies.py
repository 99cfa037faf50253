"""Arguments of `observations` as a user can type them, where `data` is the history's table."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pseudo._base.arrays import Indices

LEAST_GROUP = 50  # subjects, in a by-group that is advised
MOST_LEVELS = 10  # of a column that `by` may take as it is
MOST_CUT_GROUPS = 5
_LEAST_CUT_GROUP = 150  # subjects, in each group of a number that is cut
_GLANCE = 1_000  # values, which nearly always show that a column has many
_EXTREME = 5.0  # standard deviations from the mean
_CLIPPED = 0.01  # the share of a variable that is clipped at each end


def n_groups_for(n_subjects: float) -> int:
    """Return into how many groups a number may be cut."""
    return int(np.clip(n_subjects // _LEAST_CUT_GROUP, 1, MOST_CUT_GROUPS))


def has_few_levels(values: Any) -> bool:
    return all(len(pd.unique(part)) <= MOST_LEVELS for part in (values[:_GLANCE], values))


def crossed(groups: Indices, columns: Iterable[Any]) -> Indices:
    """Divide groups further by the values of some columns."""
    for values in columns:
        codes, levels = pd.factorize(values)
        groups, _ = pd.factorize(groups * len(levels) + codes)
    return groups


def are_large(groups: Indices) -> bool:
    """Tell whether every group that occurs is large enough to be computed apart."""
    sizes = np.bincount(groups)
    return bool(sizes[sizes > 0].min() >= LEAST_GROUP)


def by_argument(
    present: Sequence[str], columns: Sequence[Any], cut: Sequence[tuple[Any, int]] = ()
) -> str:
    """Return by=[...] for the `present` items, some columns, and others `cut` into groups."""
    texts = [*present, *map(repr, columns)]
    texts += [
        f"pd.qcut(data[{name!r}], {n_groups}, labels=False, duplicates='drop')"
        for name, n_groups in cut
    ]
    return f"by=[{', '.join(texts)}]"


def without_extremes(spelt: str, values: Any) -> str:
    """Return a plain numeric term, clipped if a few extreme values would get huge weights."""
    if isinstance(values, pd.Categorical) or has_few_levels(values):
        return spelt
    if np.abs(values - values.mean()).max() <= _EXTREME * values.std():
        return spelt
    low, high = np.quantile(values, [_CLIPPED, 1 - _CLIPPED])
    digits = max(0, 2 - int(np.floor(np.log10((high - low) or 1.0))))
    return f"np.clip({spelt}, {low:.{digits}f}, {high:.{digits}f})" if high > low else spelt
