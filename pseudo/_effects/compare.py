"""`compare`: from pseudo-observations and a treatment to its effects."""

from collections.abc import Sequence
from typing import Any, get_args

import pandas as pd

from .._equations.links import LINKS, Link
from .._errors import DataError, check_alpha, check_option
from .._formulas.model_matrix import Design
from .._formulas.syntax import Side, parse
from .._model_data.from_records import from_records
from .._model_data.parts import ModelData
from .._observations.records import Records
from .._observations.result import PseudoObservations, records_of
from .._outcomes.titles import titles_of
from .._tasks import showing
from .._types import ArrayLike, ColumnLike, EffectMethod, LinkName, TableLike, Target
from .arms import Arms, read_arms
from .balance import balance
from .means import LevelMean, ModelledMean, WeightedMean
from .moments import moments
from .propensity import Propensity
from .result import Comparison
from .table import contrast_rows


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
    WeightWarning
        If the treatments overlap poorly in the covariates.
    DataWarning
        If there are too few clusters for the standard errors.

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
    check_alpha(alpha)
    if method == "regression" and adjust is None and propensity is not None:
        raise DataError("method='regression' needs `adjust`, the terms of the outcome model.")
    if propensity is None:
        propensity = adjust
    formulas = [formula for formula in (adjust, propensity) if formula is not None]
    sides = {formula: parse(formula, response=False)[1] for formula in formulas}

    with showing("Comparing:"):
        data = _read(records, treatment, list(sides.values()), cluster, covariates)
        numbers = data.numbers
        arms = read_arms(numbers, treatment, values, target)
        grid = numbers.grid.of_subjects()
        designs = {formula: Design(side, grid) for formula, side in sides.items()}
        # The propensities show the overlap and the balance, even where the method has no weights.
        fitted = None if propensity is None else Propensity(arms, designs[propensity])
        weighting = None if method == "regression" else fitted
        outcome_model = None if method == "weighting" or adjust is None else designs[adjust]
        means = _level_means(arms, weighting, outcome_model, LINKS[link])

        levels = [arms.levels[level] for level in arms.compared]
        rows: list[dict[str, Any]] = []
        for of_outcome in moments(records, numbers, means):
            rows += contrast_rows(
                of_outcome, records.times, levels, simultaneous=simultaneous, alpha=alpha
            )
        differences = None
        if fitted is not None:
            fitted.warn_of_overlap()
            differences = balance(fitted, designs.values())
    frame = pd.DataFrame(rows)
    frame["outcome"] = pd.Categorical(frame["outcome"], records.outcomes)

    facts = {**records.facts(), "Subjects": data.display.facts["Subjects"], "Treatment": treatment}
    facts["Adjustment"] = "none"
    if designs:
        how = "weighting" if outcome_model is None else method.replace("_", " ")
        whom = "everybody" if target == "all" else "the treated"
        facts["Adjustment"] = f"{how}, for {whom}"
    if outcome_model is not None:
        facts["Outcome model"] = f"{adjust}; {link} link"
    if weighting is not None:
        facts["Propensity model"] = str(propensity)
    facts |= data.design_facts()
    facts["Intervals"] = f"{100 * (1 - alpha):g}%"
    if simultaneous:
        facts["Intervals"] += ", simultaneous over the times"
    return Comparison(frame, differences, facts, titles_of(records.quantities, records.time_unit))


def _read(
    records: Records,
    treatment: str,
    sides: Sequence[Side],
    cluster: ColumnLike | None,
    covariates: object,
) -> ModelData:
    """Return the subjects who have the treatment and all covariates, with the outcomes' parts."""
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
    return from_records(left, all_terms, records.of_parts(), cluster=cluster, covariates=covariates)


def _level_means(
    arms: Arms, propensity: Propensity | None, outcome_model: Design | None, link: Link
) -> list[LevelMean]:
    if outcome_model is None:
        return [WeightedMean(arms, level, propensity) for level in arms.compared]
    return [ModelledMean(arms, level, propensity, outcome_model, link) for level in arms.compared]
