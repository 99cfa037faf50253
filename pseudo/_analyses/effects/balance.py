"""How far the covariates differ between the levels, before weighting and after."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from pseudo._base.arrays import Floats
from pseudo._inference.factored import Factored
from pseudo._inference.vectors import Vectors
from pseudo._inputs.formulas.model_matrix import Design

from .propensity import Propensity

_ROUNDING = 1e-13  # of a mean square: a smaller variance is 0


class _Moments(NamedTuple):
    """Of one term, by compared level."""

    means: Floats
    variances: Floats
    weighted_means: Floats


def balance(propensity: Propensity, designs: Iterable[Design]) -> pd.DataFrame:
    """Return each term's standardised differences from the reference, and the effective sizes.

    The standardised difference of level a from the reference 0 is
    (mean_a - mean_0) / sqrt((variance_a + variance_0) / 2),  with the variances before weighting.
    """
    arms = propensity.arms
    reference, *others = arms.compared
    sizes = {level: arms.effective_size(level, propensity.weights) for level in arms.compared}
    before = np.array([arms.weights_in(level) for level in arms.compared])  # [level, subject]
    after = before * propensity.weights
    shares = [weights / weights.sum(axis=1, keepdims=True) for weights in (before, after)]

    of_terms = {term: of_term for design in designs for term, of_term in _terms(design, *shares)}
    rows = []
    for term, (means, variances, weighted_means) in of_terms.items():
        for place, level in enumerate(others, start=1):
            spread = np.sqrt((variances[place] + variances[0]) / 2) or np.nan
            rows.append(
                {
                    "term": term,
                    "level": arms.levels[level],
                    "reference": arms.levels[reference],
                    "before": (means[place] - means[0]) / spread,
                    "after": (weighted_means[place] - weighted_means[0]) / spread,
                    "ess": sizes[level],
                    "ess_reference": sizes[reference],
                }
            )
    return pd.DataFrame(rows)


def _terms(design: Design, before: Floats, after: Floats) -> Iterator[tuple[str, _Moments]]:
    """Yield the columns of a model, and the base level of a factor with three or more."""
    of_columns = _moments(design.matrix, before, after)
    for term in design.side.terms:
        if not term.factors:  # the intercept
            continue
        factor, places = term.factors[0], design.terms[term.label]
        fitted = design.factors[factor]
        levels = fitted.levels or []
        lacks_its_base = len(term.factors) == 1 and 1 < len(places) < len(levels)
        if lacks_its_base and fitted.base() is not None:
            in_base = design.codes(factor) == levels.index(fitted.base())
            (of_base,) = _moments(Factored.of(in_base.astype(np.float64)), before, after)
            yield f"{term.label}[{fitted.base()}]", of_base
        for place in places:
            yield design.names[place], of_columns[place]


def _moments(matrix: Factored, before: Floats, after: Floats) -> list[_Moments]:
    """Return those of each column. The subjects' shares in a level are by [level, subject]."""
    vectors, loadings = matrix.shared, matrix.loadings[0]
    means = vectors.totals(before)  # [level, vector]

    # The dense vectors are centred, so that no digits are lost in  mean square - squared mean.
    centre = np.where(np.arange(len(vectors)) < len(vectors.dense), means[0], 0.0)

    def products_in(piece: slice) -> Floats:
        part = vectors.take(piece)
        centred = part.dense - centre[: len(part.dense), None]
        return Vectors(centred, part.coded).products(before[:, piece])

    products = np.asarray(sum(matrix.over_pieces(products_in)))  # [level, vector, vector]
    mean_squares = ((products @ loadings) * loadings).sum(axis=1)  # [level, column]
    variances = mean_squares - ((means - centre) @ loadings) ** 2
    variances[variances <= _ROUNDING * mean_squares] = 0.0
    columns = (means @ loadings).T, variances.T, (vectors.totals(after) @ loadings).T
    return [_Moments(*of_column) for of_column in zip(*columns, strict=True)]
