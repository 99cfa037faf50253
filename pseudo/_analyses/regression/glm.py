"""`glm`: from a formula and data to a fit."""

from typing import cast, get_args

from pseudo._analyses.model_data.from_records import from_records
from pseudo._analyses.model_data.from_table import from_table
from pseudo._analyses.model_data.parts import ModelData
from pseudo._base.arrays import Floats
from pseudo._base.errors import (
    ConvergenceError,
    DataError,
    WeightWarning,
    check_count,
    check_option,
    warn,
)
from pseudo._base.tasks import showing
from pseudo._base.types import ColumnLike, CorrelationName, CovType, LinkName, TableLike, WeightType
from pseudo._estimation.observations.result import PseudoObservations, records_of
from pseudo._inference.basis import Basis
from pseudo._inference.clusters import Clusters
from pseudo._inference.correlation import CORRELATIONS, Working, working_correlation
from pseudo._inference.links import LINKS
from pseudo._inference.sandwich import inflation, sandwich
from pseudo._inference.solver import Equations
from pseudo._inputs.formulas.model_matrix import Design
from pseudo._inputs.formulas.syntax import parse

from .bootstrap import Analysis, bootstrap
from .changing import check_covariates
from .checks import Checks
from .corrected import corrected
from .fit import Fit
from .layout import effects_of
from .levels import beyond_the_link
from .model import Model, Variance
from .repeated_measures import working_blocks


class _Default(str):
    """An option's default, which can be told from the same text given by the caller."""


_FREQUENCY = cast(WeightType, _Default("frequency"))


def glm(
    formula: str,
    data: PseudoObservations | TableLike,
    *,
    link: LinkName = "identity",
    cov_type: CovType = "robust",
    cluster: ColumnLike | None = None,
    correlation: CorrelationName = "independence",
    covariates: TableLike | None = None,
    weights: ColumnLike | None = None,
    weight_type: WeightType = _FREQUENCY,
    use_t: bool = False,
    check: bool = True,
    replicates: int = 1000,
    seed: int = 0,
    n_jobs: int | None = None,
) -> Fit:
    """Fit link(mean outcome) = terms to pseudo-observations, by estimating equations.

    Parameters
    ----------
    formula : str
        Such as ``"pseudo ~ C(at) + age + np.log2(bili)"``. It sees the data's columns, numpy
        as ``np``, formulaic's transforms and ``offset(...)``.
    data : PseudoObservations or table
        The result of `observations`, which is used in its long form, clustered by subject and
        with the history's weights. Or a table, whose rows without an outcome are left out.
        Rows with a missing covariate are left out too, and the summary counts them.
    link : {"identity", "log", "logit", "probit", "cloglog", "loglog"}, default "identity"
        The scale on which the terms add up.
    cov_type : {"robust", "hc0", "hc3", "corrected", "bootstrap"}, default "robust"
        ``"robust"`` is Stata's sandwich, ``"hc0"`` geepack's, and ``"hc3"`` corrects for
        leverage. ``"corrected"`` and ``"bootstrap"`` allow for the dependence between
        pseudo-observations, and need the result of `observations`.
    cluster : str or array, optional
        The column of independent groups, such as hospitals.
    correlation : {"independence", "exchangeable", "ar1", "unstructured"}, default "independence"
        The working correlation: ``"exchangeable"`` within a cluster, ``"ar1"`` over a subject's
        times, or ``"unstructured"`` over its outcomes and times. Stacked landmarks take none.
    covariates : table, optional
        With the result of `observations`: a table with a row per subject, such as an imputed
        one, matched by id or else by index. It adds or replaces columns. Subjects who are not
        in it leave the regression only; to analyse some subjects, use `History.subset`.
    weights : str or array, optional
        For a table, the rows' weights. With the result of `observations`: sampling weights for
        the regression alone, times the history's own.
    weight_type : {"frequency", "sampling"}, default "frequency"
        The kind of a table's `weights`.
    use_t : bool, default False
        Use t and F distributions, with clusters - 1 degrees of freedom, or rows - terms if
        each row is a cluster.
    check : bool, default True
        Check whether censoring, or late entry, depends on the terms, or on who is in the
        analysis, enough to move a result. The estimates are the same either way.
    replicates : int, default 1000
        The number of bootstrap samples.
    seed : int, default 0
        The seed of the bootstrap.
    n_jobs : int, optional
        The workers of the bootstrap, which runs through joblib. The result does not depend on it.

    Returns
    -------
    Fit
        The coefficients, with their tests, intervals, predictions and tables.

    Raises
    ------
    DataError
        If the formula cannot be read, or some terms cannot be estimated.
    ConvergenceError
        If there is no finite solution, as when a group has no events under a log link.

    Warns
    -----
    CensoringWarning
        If the check finds that censoring moves a result. The warning gives the remedy.
    DataWarning
        If there are too few events or clusters, or the outcome is no mean of each subject's own.
    FollowUpWarning
        If nobody with some value of a covariate is followed to the time.
    LateEntryWarning
        If subjects enter late, and the values lack the weights for that, or entry moves a result.
    WeightWarning
        If weights are ignored, or one decides a coefficient.

    See Also
    --------
    observations : Compute the pseudo-observations.
    compare : The effects of a treatment, adjusted for confounding.
    joint : Tests across several fits.
    pool : Combine fits to imputed tables.

    Examples
    --------
    >>> bmt = pseudo.datasets.bmt()
    >>> history = pseudo.History.from_competing_risks(bmt, time="time", event="cause")
    >>> po = pseudo.observations(history, pseudo.survival(), at=530)
    >>> pseudo.glm("pseudo ~ fab", po).params.round(4).to_dict()
    {'Intercept': 0.5407, 'fab': -0.208}
    """
    check_option("link", link, LINKS)
    check_option("cov_type", cov_type, get_args(CovType))
    check_option("correlation", correlation, CORRELATIONS)
    check_option("weight_type", weight_type, get_args(WeightType))
    check_count("replicates", replicates, 2)
    left, right = parse(formula, response=True, offsets=True)
    assert left is not None
    correlated = correlation != "independence"
    if weight_type is not _FREQUENCY:
        _check_weight_type(weight_type, data, has_weights=weights is not None)
    if isinstance(data, PseudoObservations):
        model_data = from_records(
            left, right, records_of(data), cluster=cluster, covariates=covariates, weights=weights
        )
    elif covariates is None:
        model_data = from_table(
            left,
            right,
            data,
            cluster=cluster,
            weights=weights,
            weight_type=weight_type,
            correlated=correlated,
        )
    else:
        raise DataError(
            "`covariates` goes with the result of observations(). Merge a table yourself."
        )
    numbers, source = model_data.numbers, model_data.provenance.source
    if cov_type in ("corrected", "bootstrap") and source is None:
        raise DataError(
            f"cov_type={cov_type!r} computes the pseudo-observations again. Pass the result of "
            "observations() itself, with plain 'pseudo' on the left of the formula."
        )
    if numbers.clusters.count < 2:
        raise DataError("A variance needs at least two independent clusters or rows.")

    with showing("Regression:"):
        design = Design(right, numbers.grid)
        basis = Basis.of(design.matrix, numbers.weights, design.names)
        blocks = working = None
        if correlated:
            check_covariates(model_data, correlation)
            blocks = working_blocks(correlation, numbers)
            working = working_correlation(correlation, blocks, numbers.y.shape)
        equations = Equations(
            basis=basis, y=numbers.y, weights=numbers.weights, link=LINKS[link], working=working
        )
        try:
            coefficients = equations.solve()
        except ConvergenceError as error:
            raise ConvergenceError(f"{error}{beyond_the_link(design, equations)}") from None
        if cov_type == "bootstrap":
            assert source is not None
            analysis = Analysis(
                source=source,
                basis=basis,
                coefficients=coefficients,
                link=LINKS[link],
                correlation=correlation,
                blocks=blocks,
            )
            variance = bootstrap(analysis, replicates, seed, n_jobs)
        elif cov_type == "corrected":
            assert source is not None
            variance = corrected(equations, coefficients, numbers.clusters, source)
        else:
            variance = _sandwich(equations, coefficients, numbers.clusters, cov_type)
        _warn_of_one_mean_for_all_times(model_data, design, link)
        df = numbers.residual_df(len(design.names)) if use_t else None
        checks = Checks(model_data, design, equations, coefficients, variance)
        noise = checks.of_inference(cov_type, df)
        notes = checks.of_censoring(noise) if check else []

    model = Model(
        data=model_data,
        design=design,
        link=LINKS[link],
        estimates=basis.to_terms @ coefficients,
        noise=noise,
        variance=variance,
        correlation=None if working is None else working.matrix(),
        df=df,
        facts=_facts(formula, model_data, link, variance, working) | design.base_facts(),
        notes=[*model_data.display.notes, *notes],
    )
    return Fit(model)


def _check_weight_type(weight_type: str, data: object, has_weights: bool) -> None:
    """Check a `weight_type` that the caller gave. Without `weights` it changes nothing."""
    if not isinstance(data, PseudoObservations):
        if weight_type == "sampling" and not has_weights:
            _warn_of_no_weights("glm")
        return
    records = records_of(data)
    of_history = records.subject_weights
    if has_weights:
        if weight_type == "frequency":
            raise DataError("Frequency weights are subjects, so give them to the History.")
    elif of_history.given and of_history.kind != weight_type:
        warn(
            f"weight_type={weight_type!r} is ignored: the fit uses the history's {of_history.kind} "
            f"weights. Pass weight_type={weight_type!r} to the History.",
            WeightWarning,
        )
    elif weight_type == "sampling" and not records.weights.given:
        _warn_of_no_weights("the History")


def _warn_of_no_weights(taker: str) -> None:
    warn(
        f"weight_type='sampling' is ignored, because there are no `weights`. Give them to {taker}.",
        WeightWarning,
    )


def _warn_of_one_mean_for_all_times(data: ModelData, design: Design, link: str) -> None:
    """An odds or hazard ratio of means over the times is not that at any of them."""
    if LINKS[link].upper == 1 and effects_of(design) and data.mixes_times(design):
        warn(
            f"The model has one mean for all values of `at`, so on the {link} link its effects are "
            "not those at any time. Add C(at) to the formula."
        )


def _sandwich(
    equations: Equations, coefficients: Floats, clusters: Clusters, cov_type: str
) -> Variance:
    influence = sandwich(equations, coefficients, clusters, cov_type)
    return Variance(
        covariance=influence.covariance(),
        description=cov_type,
        influence=influence,
        keys=clusters.keys,
        places=slice(None),
        inflation=inflation(clusters, cov_type),
    )


def _facts(
    formula: str, data: ModelData, link: str, variance: Variance, working: Working | None
) -> dict[str, str]:
    facts = {"Formula": formula, **data.display.facts, "Link": link}
    facts["Variance"] = variance.description
    if data.numbers.clustered:
        clusters = data.numbers.clusters
        by = "subjects" if clusters.own else clusters.by
        facts["Variance"] += f", {len(clusters.keys):,} clusters ({by})"
    if working is not None:
        facts["Correlation"] = working.describe()
    if data.display.weight_kinds:
        facts["Weights"] = data.display.weight_kinds
    return facts
