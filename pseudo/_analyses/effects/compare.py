"""`compare`: from pseudo-observations and a treatment to its effects."""

from collections.abc import Sequence

from pseudo._base.types import (
    ArrayLike,
    ColumnLike,
    EffectCovType,
    EffectMethod,
    LinkName,
    TableLike,
    Target,
)
from pseudo._estimation.observations.covariates import Covariates
from pseudo._estimation.observations.result import PseudoObservations, records_of

from .analysis import CompareOptions
from .effects import compare_treatments
from .result import Comparison
from .subgroups import by_columns


def compare(
    po: PseudoObservations,
    treatment: str,
    *,
    by: str | Sequence[str] | None = None,
    adjust: str | None = None,
    propensity: str | None = None,
    method: EffectMethod = "doubly_robust",
    link: LinkName = "identity",
    target: Target = "all",
    values: ArrayLike | None = None,
    cluster: ColumnLike | None = None,
    covariates: TableLike | None = None,
    cov_type: EffectCovType = "hc0",
    use_t: bool = False,
    check: bool = True,
    simultaneous: bool = False,
    alpha: float = 0.05,
) -> Comparison:
    """Estimate the mean outcome under each treatment, with differences and ratios.

    Parameters
    ----------
    po : PseudoObservations
        The result of `observations`. Its weights are used. For a ratio of outcomes, the two
        parts are adjusted and then divided. Stacked landmarks are compared one by one.
    treatment : str
        The column with each subject's treatment, of two or more levels.
    by : str or list of str, optional
        A column whose subgroups are compared apart, with the same values. Of a list, each column's
        subgroups are taken in turn. The models leave out whatever is constant in a subgroup.
    adjust : str, optional
        The right-hand side of a model of the outcome, fitted apart for each level, outcome and
        time. Without it or `propensity`, the means are the plain ones.
    propensity : str, optional
        The right-hand side of the logit model of the treatment. By default it is `adjust`.
    method : {"doubly_robust", "weighting", "regression"}, default "doubly_robust"
        ``"doubly_robust"`` is right if either model is. ``"weighting"`` uses that of the treatment
        only, and ``"regression"`` that of the outcome. The errors allow for the fitting.
    link : str, default "identity"
        The link of the outcome model, as in `glm`.
    target : {"all", "treated"}, default "all"
        Whom the means are for. The treated are those with any compared level but the reference.
    values : list, optional
        The levels to compare, the reference first. By default all, in their order.
    cluster : str or array, optional
        The column of independent groups, such as hospitals.
    covariates : table, optional
        A table with a row per subject, which adds or replaces columns, as in `glm`.
    cov_type : {"hc0", "hc3"}, default "hc0"
        ``"hc0"`` is the plain sandwich. ``"hc3"`` corrects for leverage, and is for few subjects
        or clusters.
    use_t : bool, default False
        Use Student's t, with clusters - 1 degrees of freedom; or if each subject is a cluster,
        with subjects - the coefficients of the outcome models.
    check : bool, default True
        Check whether censoring, or late entry, depends on the treatment or the terms, or on who
        is in the analysis, enough to move a result. The estimates are the same either way.
    simultaneous : bool, default False
        Widen the intervals to a band that holds at all the times at once. p-values stay pointwise.
    alpha : float, default 0.05
        Intervals have the level 1 - alpha.

    Returns
    -------
    Comparison
        The means, differences and ratios at each time, with their tests, table and balance.

    Warns
    -----
    CensoringWarning
        If the check finds that censoring moves a result. The warning gives the remedy.
    WeightWarning
        If the treatments overlap poorly in the covariates, or one weight decides a result.
    DataWarning
        If there are too few events, subjects or clusters for the intervals.

    See Also
    --------
    Fit.standardize : Standardised means from one model of all the levels.
    glm : Regression on any terms.

    Examples
    --------
    >>> bmt = pseudo.datasets.bmt()
    >>> history = pseudo.History.from_competing_risks(bmt, time="time", event="cause")
    >>> po = pseudo.observations(history, pseudo.survival(), at=530)
    >>> pseudo.compare(po, "fab").to_frame()["estimate"].round(3).tolist()
    [0.541, 0.333, -0.208, 0.615]
    """
    records = records_of(po)
    options = CompareOptions(
        treatment=treatment,
        by=by_columns(by, treatment),
        adjust=adjust,
        propensity=adjust if propensity is None else propensity,
        method=method,
        link=link,
        target=target,
        values=values,
        cluster=cluster,
        cov_type=cov_type,
        use_t=use_t,
        check=check,
        simultaneous=simultaneous,
        alpha=alpha,
    )
    columns = [Covariates(part, covariates) for part, _ in records.apart()]
    return Comparison(compare_treatments(records, columns, options))
