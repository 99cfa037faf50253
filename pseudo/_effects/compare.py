"""`compare`: from pseudo-observations and a treatment to its effects."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Floats
from .._equations.basis import gram
from .._equations.contrasts import Contrast, contrasts, simultaneous_quantile
from .._equations.links import LINKS
from .._errors import DataError, check_alpha, check_option, listing, show
from .._formulas.model_matrix import Design
from .._formulas.syntax import Side, parse
from .._intervals import critical_value
from .._observations.interface import PseudoData
from .._observations.result import PseudoObservations, data_of
from .._outcomes.combinations import Undefined
from .._outcomes.quantities import parts_of
from .._outcomes.titles import titles_of
from .._regression.model_data import ModelData, from_observations
from .._tables.frames import is_array
from .._tables.labels import find
from .._tables.times import as_shown
from .._tasks import passed, showing
from .means import LevelMean
from .propensity import Arms, Propensity
from .result import Comparison

_METHODS = {"doubly_robust": "doubly robust", "weighting": "weighting", "regression": "regression"}
_COLUMNS = "outcome at contrast level reference estimate se lower upper p_value"
_MOST_LEVELS = 20


def compare(
    po: PseudoObservations,
    treatment: str,
    *,
    adjust: str | None = None,
    propensity: str | None = None,
    method: str = "doubly_robust",
    link: str = "identity",
    target: str = "all",
    values: Any = None,
    cluster: Any = None,
    covariates: object = None,
    simultaneous: bool = False,
    alpha: float = 0.05,
) -> Comparison:
    """Estimate the mean outcome under each treatment, with differences and ratios.

    Parameters
    ----------
    po
        The result of `observations`. Its weights are used. For a ratio of outcomes, the two
        parts are adjusted and then divided.
    treatment
        The column with each subject's treatment, of two or more levels.
    adjust, propensity
        `adjust` is the right-hand side of a model of the outcome, fitted apart for each level,
        outcome and time. It is that of the logit model of the treatment too, unless `propensity`
        gives another. Without either, the means are the plain ones.
    method
        ``"doubly_robust"`` is right if either model is. ``"weighting"`` uses that of the treatment
        only, and ``"regression"`` that of the outcome. The errors allow for the fitting.
    link
        The link of the outcome model, as in `glm`.
    target
        Whom the means are for: ``"all"``, or the ``"treated"``, who have any compared level
        but the reference.
    values
        The levels to compare, the reference first. By default all, in their order.
    cluster, covariates
        As in `glm`.
    simultaneous
        Widen the intervals to a band that holds at all the times at once. p-values stay pointwise.
    alpha
        Intervals have the level 1 - alpha.

    Examples
    --------
    >>> bmt = pseudo.datasets.bmt()
    >>> history = pseudo.History.from_competing_risks(bmt, time="time", event="cause")
    >>> po = pseudo.observations(history, pseudo.survival(), at=530)
    >>> pseudo.compare(po, "fab").to_frame()["estimate"].round(3).tolist()
    [0.541, 0.333, -0.208, 0.615]
    """
    data = data_of(po)
    check_option("method", method, _METHODS)
    check_option("link", link, LINKS)
    check_option("target", target, ("all", "treated"))
    check_alpha(alpha)
    if method == "regression" and adjust is None and propensity is not None:
        raise DataError("method='regression' needs `adjust`, the terms of the outcome model.")
    formulas = {
        "Outcome model": adjust,
        "Propensity model": adjust if propensity is None else propensity,
    }
    sides = {name: parse(x, response=False)[1] for name, x in formulas.items() if x is not None}
    with showing("Comparing:"):
        rows = _read(data, treatment, list(sides.values()), cluster, covariates)
        arms = _arms(rows, treatment, values, target)
        designs = {name: Design(side, rows.grid.of_subjects()) for name, side in sides.items()}
        fitted = Propensity(arms, designs["Propensity model"]) if designs else None
        outcome_model = None if method == "weighting" else designs.get("Outcome model")
        weighting = None if method == "regression" else fitted
        means = [LevelMean(arms, x, outcome_model, LINKS[link], weighting) for x in arms.compared]
        frame = pd.DataFrame(
            _records(data, rows, arms, means, simultaneous, alpha),
            columns=_COLUMNS.split(),
        )
        balance = None
        if fitted is not None:
            fitted.warn_of_overlap()
            balance = fitted.balance(list(designs.values()))
    frame["outcome"] = pd.Categorical(frame["outcome"], data.outcomes)
    facts = {**data.facts(), "Subjects": rows.facts["Subjects"], "Treatment": treatment}
    facts["Adjustment"] = "none"
    if designs:
        whom = "everybody" if target == "all" else "the treated"
        facts["Adjustment"] = f"{_METHODS[method if outcome_model else 'weighting']}, for {whom}"
        facts["Outcome model"] = f"{adjust}; {link} link" * (outcome_model is not None)
        facts["Propensity model"] = f"{formulas['Propensity model']}" * (weighting is not None)
    facts["Weights"] = data.describe_weights()
    facts["Clusters"] = f"{len(rows.clusters.keys):,} ({rows.clusters.by})" * (
        not rows.clusters.own
    )
    facts["Intervals"] = f"{100 * (1 - alpha):g}%" + ", simultaneous over the times" * bool(
        simultaneous
    )
    titles = titles_of(data.computation.quantities, data.cohort.time_unit)
    return Comparison(frame, balance, {name: x for name, x in facts.items() if x}, titles)


def _read(
    data: PseudoData, treatment: str, sides: list[Side], cluster: Any, covariates: object
) -> ModelData:
    """Return the subjects who have the treatment and all covariates, with the outcomes' parts."""
    if not isinstance(treatment, str):
        raise TypeError("`treatment` is the name of a column. Add a new one through `covariates`.")
    left, right = parse(f"pseudo ~ 0 + C(Q({treatment!r}))", response=True)
    assert left is not None
    for name in (
        name for side in sides for name in side.names if name in (treatment, "at", "outcome")
    ):
        raise DataError(
            f"Leave {name!r} out of the models: they are fitted apart for each treatment, outcome "
            "and time."
        )
    if treatment in ("at", "outcome"):
        raise DataError(f"The name {treatment!r} is ours here. Rename the treatment's column.")
    terms = (*right.terms, *(term for side in sides for term in side.terms))
    return from_observations(left, Side(terms, ()), data.of_parts(), cluster, covariates)


def _arms(rows: ModelData, treatment: str, values: Any, target: str) -> Arms:
    codes, found = pd.factorize(rows.grid.subjects[treatment], sort=True)
    levels, clusters = found.tolist(), rows.clusters
    if not 2 <= len(levels) <= _MOST_LEVELS:
        raise DataError(
            f"{treatment!r} has only the level {show(levels[0])}, so there is nothing to compare."
            if len(levels) < 2
            else f"{treatment!r} has {len(levels):,} values, and the limit is {_MOST_LEVELS}. "
            "For a dose, fit glm and use its standardize."
        )
    compared = list(range(len(levels)))
    if values is not None:
        compared = [find(x, levels, "level") for x in (values if is_array(values) else [values])]
        if len(set(compared)) < max(len(compared), 2):
            raise DataError("`values` must give two or more different levels, the reference first.")
    if lone := [levels[code] for code in clusters.alone(codes) if code in compared]:
        raise DataError(
            f"Only one {'subject' if clusters.own else 'cluster'} has {treatment} = "
            f"{listing(lone)}, so it has no standard error. Correct the label, merge it with "
            "another, or leave it out through `covariates`."
        )
    if not clusters.own and not clusters.warn_if_few():
        any(
            clusters.warn_if_few(codes == x, f" for {treatment} = {show(levels[x])}")
            for x in compared
        )
    inside = np.isin(np.arange(len(levels)), compared[1:]) | (target == "all")
    weights = np.ones(len(codes)) if rows.weights is None else rows.weights
    return Arms(treatment, levels, codes, weights, rows.frequencies, compared, inside)


def _records(
    data: PseudoData, rows: ModelData, arms: Arms, levels: list[LevelMean], band: bool, alpha: float
) -> Iterator[tuple[Any, ...]]:
    """Yield the rows of the result, by outcome and time."""
    times, labels = as_shown(data.times), [arms.levels[level] for level in arms.compared]
    for name, means, covariance in _moments(data, rows, levels):
        found = [contrasts(own) for own in means]
        factors: dict[tuple[str, int], float] = {}
        for place, time in enumerate(times):
            for x in found[place]:
                if (key := (x.kind, x.level)) not in factors:
                    factors[key] = (
                        _band(found, key, covariance, alpha) if band else critical_value(alpha)
                    )
                se = x.error(covariance[place, :, place])
                limits = x.limits(factors[key] * se)
                yield (
                    name,
                    time,
                    x.kind,
                    labels[x.level],
                    labels[0],
                    x.estimate,
                    se,
                    *limits,
                    x.p_value(se),
                )


def _moments(
    data: PseudoData, rows: ModelData, levels: list[LevelMean]
) -> Iterator[tuple[str, Floats, Floats]]:
    """Yield each outcome's means by [time, level], and their covariance by those twice over."""
    quantities, times = data.computation.quantities, data.times
    y, shape = rows.y.reshape(-1, len(times), rows.grid.n), (len(times), len(levels))
    for quantity, first in zip(quantities, parts_of(quantities)[1], strict=True):
        means = np.empty((len(quantity.parts), *shape))
        influence = np.empty((*means.shape, len(rows.clusters.keys)))
        for part, time, level in np.ndindex(means.shape):
            means[part, time, level], own = levels[level].of(y[first + part, time])
            influence[part, time, level] = rows.clusters.per_copy(rows.clusters.sum(own[None]))
            passed()
        parts = means.reshape(len(means), -1)
        deltas = influence.reshape(*parts.shape, -1)
        estimates, spread = parts[0], deltas[0]
        if quantity.combination is not None:
            elapsed = np.maximum(times - data.cohort.origin, 0.0).repeat(len(levels))
            try:
                estimates, spread = quantity.combination.evaluate(parts, deltas, elapsed)
            except Undefined as error:
                time, level = divmod(int(np.argmax(error.times)), len(levels))
                raise DataError(
                    f"{quantity.outcome} divides by 0 at time {show(times[time])} for "
                    f"{levels[level].name}. Choose another time."
                ) from None
        covariance = gram(spread).reshape(shape * 2)
        # Where nothing has happened, what rounding leaves would make any test significant.
        quiet = np.sqrt(np.einsum("tltl->tl", covariance)) <= 1e-12 * max(
            np.abs(estimates).max(), 1.0
        )
        covariance[quiet], covariance[:, :, quiet] = 0.0, 0.0
        yield (
            quantity.name,
            np.where(quiet, estimates.reshape(shape).round(12), estimates.reshape(shape)),
            covariance,
        )


def _band(
    found: list[list[Contrast]], key: tuple[str, int], covariance: Floats, alpha: float
) -> float:
    """Return the factor on the errors of one contrast that makes a band over the times."""
    slopes = np.zeros(covariance.shape[:2])
    for place, own in enumerate(found):
        slopes[place] = next((x.slopes for x in own if (x.kind, x.level) == key), 0.0)
    return simultaneous_quantile(np.einsum("sa,satb,tb->st", slopes, covariance, slopes), alpha)
