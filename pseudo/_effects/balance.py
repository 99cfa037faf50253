"""How far the covariates differ between the levels, before weighting and after."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from .._arrays import Floats
from .._formulas.model_matrix import Design
from .propensity import Propensity


class _Moments(NamedTuple):
    """Of one term in one level."""

    mean: float
    variance: float
    weighted_mean: float


def balance(propensity: Propensity, designs: Iterable[Design]) -> pd.DataFrame:
    """Return each term's standardised differences from the reference, and the effective sizes.

    The standardised difference of level a from the reference 0 is
    (mean_a - mean_0) / sqrt((variance_a + variance_0) / 2),  with the variances before weighting.
    """
    arms = propensity.arms
    reference, *others = arms.compared
    members = {level: np.flatnonzero(arms.codes == level) for level in arms.compared}
    sizes = {level: arms.effective_size(level, propensity.weights) for level in arms.compared}
    weights_after = arms.weights.times(propensity.weights)

    def moments(column: Floats, level: int) -> _Moments:
        values = column[members[level]]
        weights = arms.weights.take(members[level])
        mean = weights.mean(values)
        return _Moments(
            mean=mean,
            variance=weights.mean((values - mean) ** 2),
            weighted_mean=np.average(values, weights=weights_after[members[level]]),
        )

    columns = {term: column for design in designs for term, column in _columns(design)}
    rows = []
    for term, column in columns.items():
        base = moments(column, reference)
        for level in others:
            other = moments(column, level)
            spread = np.sqrt((other.variance + base.variance) / 2) or np.nan
            rows.append(
                {
                    "term": term,
                    "level": arms.levels[level],
                    "reference": arms.levels[reference],
                    "before": (other.mean - base.mean) / spread,
                    "after": (other.weighted_mean - base.weighted_mean) / spread,
                    "ess": sizes[level],
                    "ess_reference": sizes[reference],
                }
            )
    return pd.DataFrame(rows)


def _columns(design: Design) -> Iterator[tuple[str, Floats]]:
    """Yield the columns of a model, and the base level of a factor with three or more."""
    columns = design.matrix.rows()[:, 0]  # [coefficient, subject]
    for term in design.side.terms:
        if not term.factors:  # the intercept
            continue
        factor, places = term.factors[0], design.terms[term.label]
        fitted = design.factors[factor]
        levels = fitted.levels or []
        lacks_its_base = len(term.factors) == 1 and 1 < len(places) < len(levels)
        if lacks_its_base and fitted.base() is not None:
            in_base = design.codes(factor)[0] == levels.index(fitted.base())
            yield f"{term.label}[{fitted.base()}]", in_base.astype(np.float64)
        for place in places:
            yield design.names[place], columns[place]
