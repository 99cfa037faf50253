"""`pool`, which takes fits or comparisons."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any, overload

from pseudo._analyses.effects.compare import Comparison, effects_in
from pseudo._analyses.effects.pooled import PooledEffects
from pseudo._analyses.regression.fit import Fit
from pseudo._analyses.regression.pool import Pooled, pool_fits

from .inference import Inference


@overload
def pool(fits: Iterable[Fit]) -> Pooled: ...


@overload
def pool(fits: Iterable[Comparison]) -> Comparison: ...


def pool(fits: Iterable[Fit] | Iterable[Comparison]) -> Pooled | Comparison:
    """Combine the fits, or comparisons, of several imputed tables, by Rubin's rules.

    Intervals and tests use the degrees of freedom of Barnard and Rubin (1999). Compute the
    pseudo-observations once, and give each table to `glm` or `compare` as
    `covariates`.

    Parameters
    ----------
    fits : iterable of Fit or of Comparison
        Two or more results of `glm` with the same formula, outcome and link, or of `compare` with
        the same arguments.

    Returns
    -------
    Pooled or Comparison
        The pooled coefficients or effects, with their tests and tables.

    Warns
    -----
    DataWarning
        If a term takes its centre or knots from each table, or the fits are identical or differ in
        their rows.

    See Also
    --------
    glm : Fit the model to one table.
    joint : Combine fits of different models.

    Examples
    --------
    >>> y = [0.1, 0.3, 0.7, 0.9, 0.4, 0.6]
    >>> imputed = ([0, 0, 1, 1, 0, x] for x in (0, 1, 1))
    >>> pooled = pseudo.pool(pseudo.glm("y ~ x", {"y": y, "x": x}) for x in imputed)
    >>> pooled.params.round(3).to_dict()
    {'Intercept': 0.294, 'x': 0.461}
    """
    results: list[Any] = [fits] if isinstance(fits, Inference | Comparison) else list(fits)
    if results and all(isinstance(result, Comparison) for result in results):
        return Comparison(PooledEffects.of(list(map(effects_in, results))))
    return pool_fits(results)
