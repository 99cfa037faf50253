"""`compare`: from pseudo-observations and a treatment to its effects."""

from collections.abc import Sequence
from typing import get_args

import numpy as np

from pseudo._base.arrays import Indices, Mask
from pseudo._base.errors import DataError, check_alpha, check_option, listing
from pseudo._base.types import (
    ArrayLike,
    ColumnLike,
    EffectCovType,
    EffectMethod,
    LinkName,
    TableLike,
    Target,
)
from pseudo._estimation.observations.records import Records
from pseudo._estimation.observations.result import PseudoObservations, records_of
from pseudo._inference.links import LINKS
from pseudo._inputs.formulas.syntax import Side, parse

from .analysis import Options
from .findings import Findings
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
    check_option("method", method, get_args(EffectMethod))
    check_option("link", link, LINKS)
    check_option("target", target, get_args(Target))
    check_option("cov_type", cov_type, get_args(EffectCovType))
    check_alpha(alpha)
    if method == "regression" and adjust is None and propensity is not None:
        raise DataError("method='regression' needs `adjust`, the terms of the outcome model.")
    if propensity is None:
        propensity = adjust
    sides = [None if x is None else parse(x, response=False)[1] for x in (adjust, propensity)]
    _check_names(treatment, [side for side in sides if side is not None])
    options = Options(
        treatment=treatment,
        adjust=sides[0],
        propensity=sides[1],
        method=method,
        link=link,
        target=target,
        values=values,
        cluster=cluster,
        hc3=cov_type == "hc3",
        use_t=use_t,
        check=check,
        simultaneous=simultaneous,
        alpha=alpha,
    )
    findings = Findings(
        records=records,
        covariates=[part.records.covariates(covariates) for part in records.by_landmark()],
        options=options,
        by=by_columns(by, treatment),
    ).analysed()
    return Comparison(findings, _facts(findings, adjust, propensity))


def _check_names(treatment: str, sides: Sequence[Side]) -> None:
    if not isinstance(treatment, str):
        raise TypeError("`treatment` is the name of a column. Add a new one through `covariates`.")
    for name in (name for side in sides for name in side.names):
        if name in (treatment, "at", "outcome"):
            raise DataError(
                f"Leave {name!r} out of the models: they are fitted apart for each treatment, "
                "outcome and time."
            )
    if treatment in ("at", "outcome"):
        raise DataError(f"The name {treatment!r} is ours here. Rename the treatment's column.")


def _facts(findings: Findings, adjust: str | None, propensity: str | None) -> dict[str, str]:
    options, first = findings.options, findings.strata[0].analysis
    facts = findings.records.facts()
    subjects = first.data.display.facts["Subjects"]
    if findings.keys:
        subjects = _subjects_of_strata(findings)
    facts |= {"Subjects": subjects, "Treatment": options.treatment, "Adjustment": "none"}
    has_outcome_model = adjust is not None and options.method != "weighting"
    if propensity is not None:
        how = options.method.replace("_", " ") if has_outcome_model else "weighting"
        whom = "everybody"
        if options.target == "treated":
            whom = f"the treated ({options.treatment} = {listing(first.levels[1:], 20)})"
        facts["Adjustment"] = f"{how}, for {whom}"
    if has_outcome_model:
        facts["Outcome model"] = f"{adjust}; {options.link} link"
    if propensity is not None and options.method != "regression":
        facts["Propensity model"] = propensity
    facts |= first.data.design_facts()
    if findings.keys and "Clusters" in facts:
        facts["Clusters"] = first.arms.clusters.by
    if options.hc3:
        facts["Variance"] = "hc3"
    facts["Intervals"] = f"{100 * (1 - options.alpha):g}%"
    if first.df is not None:
        facts["Intervals"] += ", from t"
        if not findings.keys:
            facts["Intervals"] += f" with {first.df:,.0f} degrees of freedom"
    if options.simultaneous:
        facts["Intervals"] += ", simultaneous over the times"
    return facts


def _subjects_of_strata(findings: Findings) -> str:
    """Count those who are in any of the analyses, and those who lack each by-column."""

    def n_distinct(subjects: Sequence[Indices]) -> int:
        return int(np.count_nonzero(np.bincount(np.concatenate(subjects))))

    def subjects_of(records: Records, chosen: Mask) -> Indices:
        return records.subjects_of(np.flatnonzero(chosen & records.weights.positive))

    records, rows = findings.records, [stratum.analysis.rows for stratum in findings.strata]
    n_used = n_distinct([x.records.subjects_of(x.used) for x in rows])
    n_all = n_distinct([subjects_of(records, records.weights.positive)])
    text = f"{n_used:,} used" + f", {n_all - n_used:,} dropped" * (n_all > n_used)
    for name, lacking in findings.lacking.items():
        if n_lacking := n_distinct([subjects_of(records, lacking)]):
            text += f"; {n_lacking:,} lack {name}"
    return text
