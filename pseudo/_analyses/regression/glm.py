"""`glm`: from a formula and data to a fit."""

from __future__ import annotations

from typing import cast, get_args

import numpy as np

from pseudo._analyses.checks.dependence import check_dependence
from pseudo._analyses.checks.precision import check_precision
from pseudo._analyses.data import AnalysisData, RecordData, read_records
from pseudo._base.errors import ConvergenceError, DataError, WeightWarning, check_option
from pseudo._base.findings import notes_in, report, warn
from pseudo._base.tasks import showing
from pseudo._base.types import (
    ColumnLike,
    CorrelationName,
    CovType,
    Default,
    FamilyName,
    Floats,
    LinkName,
    TableLike,
    WeightType,
)
from pseudo._estimation.observations.covariates import Covariates
from pseudo._estimation.observations.result import PseudoObservations, records_of
from pseudo._inference.basis import Basis
from pseudo._inference.correlation import working_correlation
from pseudo._inference.links import FAMILIES, GAUSSIAN, LINKS, Family
from pseudo._inference.solver import Equations
from pseudo._inputs.formulas.model_matrix import Design
from pseudo._inputs.tables.times import TOLERANCE

from .checks import CheckedFit, as_regression, check_model
from .fit import Fit
from .levels import beyond_the_link, levels_without_events, refuse_a_step
from .model import GlmOptions, Model
from .repeated_measures import working_blocks
from .table_data import read_table
from .variances import VARIANCES, only_rounding

_FREQUENCY = cast(WeightType, Default("frequency"))


def glm(
    formula: str,
    data: PseudoObservations | TableLike,
    *,
    link: LinkName = "identity",
    family: FamilyName = "gaussian",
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
    family : {"gaussian", "poisson", "binomial"}, default "gaussian"
        The working variance: constant, μ, or μ (1 - μ). It does not set the link, and the errors
        stay robust. For counts and rare events the last two are much more precise.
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
        each row is a cluster. A joint test then takes Hotelling's law, which has fewer.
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
    options = GlmOptions(
        formula=formula,
        link=link,
        family=family,
        cov_type=cov_type,
        correlation=correlation,
        use_t=use_t,
        replicates=replicates,
        seed=seed,
        n_jobs=n_jobs,
    )
    rows = _read_data(data, options, cluster, covariates, weights, weight_type)

    with showing("Regression:"):
        design = Design(options.sides[1], rows.grid)
        equations = _estimating_equations(design, rows, options)
        in_basis = _solve(equations, design)
        variance = VARIANCES[cov_type](equations, in_basis, rows, options)

        # Withhold the coefficients of levels without events, and errors that are only rounding.
        noise, scarce = levels_without_events(rows, design, equations)
        if not noise.any():
            refuse_a_step(equations, in_basis)
        constant = only_rounding(variance, equations, rows)
        working = equations.working
        model = Model(
            options=options,
            data=rows,
            design=design,
            estimates=equations.basis.to_terms @ in_basis,
            variance=variance.without(constant),
            regression=as_regression(design, rows, equations, in_basis),
            correlation=None if working is None else working.matrix(),
            correlation_summary=None if working is None else working.describe(),
            noise=noise,
            constant=constant,
            scarce=scarce,
        )

        analysis = CheckedFit.of(model, equations, in_basis)
        findings = rows.check() + check_model(model) + check_precision(analysis)
        if check:
            findings += check_dependence(analysis, findings)
    report(findings)
    return Fit(model, notes_in(findings))


def _read_data(
    data: PseudoObservations | TableLike,
    options: GlmOptions,
    cluster: ColumnLike | None,
    covariates: TableLike | None,
    weights: ColumnLike | None,
    weight_type: WeightType,
) -> AnalysisData:
    check_option("weight_type", weight_type, get_args(WeightType))
    left, right = options.sides
    if weight_type is not _FREQUENCY:
        _check_weight_type(weight_type, data, has_weights=weights is not None)

    rows: AnalysisData
    if isinstance(data, PseudoObservations):
        records = records_of(data)
        table = Covariates(records, covariates)
        rows = read_records(left, right, records, table, cluster=cluster, weights=weights)
    elif covariates is None:
        correlated = options.correlation != "independence"
        rows = read_table(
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

    if options.cov_type in ("corrected", "bootstrap") and not (
        isinstance(rows, RecordData) and rows.is_plain
    ):
        raise DataError(
            f"cov_type={options.cov_type!r} computes the pseudo-observations again. Pass the "
            "result of observations() itself, with plain 'pseudo' on the left of the formula."
        )
    _check_family(FAMILIES[options.family], rows)
    if rows.clusters.count < 2:
        raise DataError("A variance needs at least two independent clusters or rows.")
    return rows


def _check_family(family: Family, data: AnalysisData) -> None:
    """Refuse a working variance for a range that the outcome's mean need not lie in."""
    if family == GAUSSIAN:
        return
    mean = float(data.weights.mean(data.y.mean(axis=0)))
    problem = "" if family.lower <= mean <= family.upper else f"the mean outcome is {mean:.4g}"
    for quantity in (
        data.records.quantities if isinstance(data, RecordData) and data.is_plain else ()
    ):
        low, high = quantity.bounds(np.ones(1))
        if low[0] < family.lower or (family.upper == 1 and (high[0] > 1 or quantity.is_time)):
            problem = f"{quantity.outcome} is not"
    if problem:
        kind = "a probability" if family.upper == 1 else "an outcome that cannot be negative"
        other = (
            "Use family='poisson' for counts and times, or leave" if family.upper == 1 else "Leave"
        )
        raise DataError(
            f"family={family.name!r} is for {kind}, and {problem}. {other} `family` out."
        )


def _estimating_equations(design: Design, data: AnalysisData, options: GlmOptions) -> Equations:
    """The equations are solved in an orthonormal basis of the design's columns."""
    basis = Basis.of(design.matrix, data.weights, design.names)
    working = None
    if options.correlation != "independence":
        blocks = working_blocks(options.correlation, data)
        working = working_correlation(options.correlation, blocks, data.y.shape)
    y = data.y
    if isinstance(data, RecordData) and data.is_plain:
        rounding = TOLERANCE * min(data.records.axis.elapsed.max(), 1.0)
        if max(y.max(), -y.min()) <= rounding:  # a link would take its sign for a fact
            y = np.zeros_like(y)
    return Equations(
        basis=basis,
        y=y,
        weights=data.weights,
        link=LINKS[options.link],
        family=FAMILIES[options.family],
        working=working,
    )


def _solve(equations: Equations, design: Design) -> Floats:
    try:
        return equations.solve()
    except ConvergenceError as error:
        raise ConvergenceError(f"{error}{beyond_the_link(design, equations)}") from None


def _check_weight_type(weight_type: str, data: object, has_weights: bool) -> None:
    """Check a `weight_type` that the caller gave. Without `weights` it changes nothing."""
    if not isinstance(data, PseudoObservations):
        if weight_type == "sampling" and not has_weights:
            _warn_of_no_weights("glm")
        return
    records = records_of(data)
    of_history = records.whole.weights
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
