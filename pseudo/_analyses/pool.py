"""`pool`, which takes fits or comparisons."""

from collections.abc import Iterable, Sequence
from typing import Any, overload

from pseudo._analyses.effects.pooled import PooledFindings
from pseudo._analyses.effects.result import Comparison, findings_of
from pseudo._analyses.regression.fit import Fit
from pseudo._analyses.regression.pool import pool_fits
from pseudo._analyses.regression.pooled import Pooled
from pseudo._base.errors import DataError

from .inference import Inference

_MAY_DIFFER = ("Subjects", "Clusters", "Intervals")  # among the facts of comparisons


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
        return _pool_comparisons(results)
    return pool_fits(results)


def _pool_comparisons(comparisons: Sequence[Comparison]) -> Comparison:
    each, facts = zip(*map(findings_of, comparisons), strict=True)
    if len(each) < 2 or any(isinstance(findings, PooledFindings) for findings in each):
        raise DataError("Pooling needs the comparisons of two or more imputed tables.")
    for number, other in enumerate(facts[1:], start=2):
        for name in {**facts[0], **other}:
            if name not in _MAY_DIFFER and facts[0].get(name) != other.get(name):
                raise DataError(
                    f"Comparisons 1 and {number} differ in their {name.lower()}: "
                    f"{facts[0].get(name, 'none')}, and {other.get(name, 'none')}."
                )
    intervals = f"{100 * (1 - each[0].options.alpha):g}%, by Rubin's rules"
    if each[0].options.simultaneous:
        intervals += ", simultaneous over the times"
    pooled = {**facts[0], "Intervals": intervals, "Imputations": f"{len(each):,}"}
    return Comparison(PooledFindings.of(each), pooled)
