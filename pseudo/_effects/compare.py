"""`compare`: from pseudo-observations and a treatment to its effects."""

from collections.abc import Sequence
from typing import Any, get_args

import pandas as pd

from .._equations.links import LINKS
from .._errors import DataError, check_alpha, check_option, listing
from .._formulas.model_matrix import Design
from .._formulas.syntax import Side, parse
from .._model_data.from_records import from_records
from .._model_data.parts import ModelData
from .._observations.records import Records
from .._observations.result import PseudoObservations, records_of
from .._outcomes.titles import titles_of
from .._tasks import showing
from .._types import ArrayLike, ColumnLike, EffectCovType, EffectMethod, LinkName, TableLike, Target
from .arms import read_arms
from .balance import balance
from .checks import Checks
from .estimator import EffectEstimator
from .moments import moments
from .result import Comparison
from .table import Intervals, contrast_rows


def compare(
    po: PseudoObservations,
    treatment: str,
    *,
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
        parts are adjusted and then divided.
    treatment : str
        The column with each subject's treatment, of two or more levels.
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
        The means, differences and ratios at each time, and the balance of the covariates.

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
    formulas = [formula for formula in (adjust, propensity) if formula is not None]
    sides = {formula: parse(formula, response=False)[1] for formula in formulas}

    with showing("Comparing:"):
        data, of_treatment = _read(records, treatment, list(sides.values()), cluster, covariates)
        numbers = data.numbers
        arms = read_arms(numbers, treatment, values, target, hc3=cov_type == "hc3")
        grid = numbers.grid.of_subjects()
        designs = {formula: Design(side, grid) for formula, side in sides.items()}
        estimator = EffectEstimator(
            arms=arms,
            outcome_model=None if method == "weighting" or adjust is None else designs[adjust],
            link=LINKS[link],
            propensity_model=None if propensity is None else designs[propensity],
            weighted=method != "regression",
        )
        df = numbers.residual_df(estimator.n_coefficients) if use_t else None
        intervals = Intervals(alpha=alpha, df=df, simultaneous=simultaneous)
        checks = Checks(records, data, estimator)

        levels = [arms.levels[level] for level in arms.compared]
        rows: list[dict[str, Any]] = []
        by_outcome = moments(records, numbers.y, estimator.levels)
        for of_outcome, eventless, at_zero in zip(
            by_outcome, checks.eventless, checks.at_zero, strict=True
        ):
            rows += contrast_rows(of_outcome, records.times, levels, intervals, eventless, at_zero)
        differences = None
        if estimator.propensity is not None:
            differences = balance(estimator.propensity, designs.values())
        checks.of_inference(df)
        if check:
            checks.of_censoring([Design(of_treatment, grid), *designs.values()])
    frame = pd.DataFrame(rows)
    frame["outcome"] = pd.Categorical(frame["outcome"], records.outcomes)

    facts = {**records.facts(), "Subjects": data.display.facts["Subjects"], "Treatment": treatment}
    facts["Adjustment"] = "none"
    if designs:
        how = "weighting" if estimator.outcome_model is None else method.replace("_", " ")
        whom = "everybody"
        if target == "treated":
            whom = f"the treated ({treatment} = {listing(levels[1:], 20)})"
        facts["Adjustment"] = f"{how}, for {whom}"
    if estimator.outcome_model is not None:
        facts["Outcome model"] = f"{adjust}; {link} link"
    if propensity is not None and estimator.weighted:
        facts["Propensity model"] = str(propensity)
    facts |= data.design_facts()
    if cov_type != "hc0":
        facts["Variance"] = cov_type
    facts["Intervals"] = f"{100 * (1 - alpha):g}%"
    if df is not None:
        facts["Intervals"] += f", from t with {df:,.0f} degrees of freedom"
    if simultaneous:
        facts["Intervals"] += ", simultaneous over the times"
    return Comparison(frame, differences, facts, titles_of(records.quantities, records.time_unit))


def _read(
    records: Records,
    treatment: str,
    sides: Sequence[Side],
    cluster: ColumnLike | None,
    covariates: object,
) -> tuple[ModelData, Side]:
    """Return the subjects who have the treatment and all covariates, with the outcomes' parts.

    Also return the treatment as a formula's side.
    """
    if not isinstance(treatment, str):
        raise TypeError("`treatment` is the name of a column. Add a new one through `covariates`.")
    left, right = parse(f"pseudo ~ 0 + C(Q({treatment!r}))", response=True)
    assert left is not None
    terms = list(right.terms)
    for side in sides:
        terms += side.terms
        for name in side.names:
            if name in (treatment, "at", "outcome"):
                raise DataError(
                    f"Leave {name!r} out of the models: they are fitted apart for each treatment, "
                    "outcome and time."
                )
    if treatment in ("at", "outcome"):
        raise DataError(f"The name {treatment!r} is ours here. Rename the treatment's column.")
    all_terms = Side(terms=tuple(terms), offsets=())
    data = from_records(left, all_terms, records.of_parts(), cluster=cluster, covariates=covariates)
    return data, right
