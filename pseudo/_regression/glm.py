"""`glm`: from a formula and data to a fit."""

from typing import Any

from .._arrays import Floats
from .._equations.basis import Basis, gram
from .._equations.correlation import CORRELATIONS, working_correlation
from .._equations.links import LINKS
from .._equations.sandwich import inflation, sandwich
from .._equations.solver import Equations
from .._errors import DataError, WeightWarning, check_count, check_option, warn
from .._formulas.model_matrix import Design
from .._formulas.syntax import parse
from .._observations.result import PseudoObservations, data_of
from .._tasks import showing
from .bootstrap import Analysis, bootstrap
from .checks import check_inference
from .corrected import corrected
from .fit import Fit
from .model import Model, Variance
from .model_data import ModelData, from_observations, from_table
from .repeated_measures import working_blocks

_COV_TYPES = ("robust", "hc0", "hc3", "corrected", "bootstrap")


class _Default(str):
    """An option's default, which can be told from the same text given by the caller."""


_FREQUENCY = _Default("frequency")


def glm(
    formula: str,
    data: object,
    *,
    link: str = "identity",
    cov_type: str = "robust",
    cluster: Any = None,
    correlation: str = "independence",
    covariates: object = None,
    weights: Any = None,
    weight_type: str = _FREQUENCY,
    use_t: bool = False,
    replicates: int = 1000,
    seed: int = 0,
    n_jobs: int | None = None,
) -> Fit:
    """Fit link(mean outcome) = terms to pseudo-observations, by estimating equations.

    Parameters
    ----------
    formula
        Such as ``"pseudo ~ C(at) + age + np.log2(bili)"``. It sees the data's columns, numpy
        as ``np``, formulaic's transforms and ``offset(...)``.
    data
        The result of `observations`, which is used in its long form, clustered by subject and
        with the history's weights. Or a table, whose rows without an outcome are left out.
        Rows with a missing covariate are left out too, and the summary counts them.
    link
        ``"identity"``, ``"log"``, ``"logit"``, ``"probit"``, ``"cloglog"`` or ``"loglog"``.
    cov_type
        ``"robust"`` is Stata's sandwich, ``"hc0"`` geepack's, and ``"hc3"`` corrects for
        leverage. ``"corrected"`` and ``"bootstrap"`` allow for the dependence between
        pseudo-observations, and need the result of `observations`.
    cluster
        The column of independent groups, such as hospitals.
    correlation
        The working correlation: ``"independence"``, ``"exchangeable"`` within a cluster,
        ``"ar1"`` over a subject's times, or ``"unstructured"`` over its outcomes and times.
    covariates
        With the result of `observations`: a table with a row per subject, such as an imputed
        one, matched by id or else by index. It adds or replaces columns. Subjects who are not
        in it leave the regression only.
    weights, weight_type
        For a table: ``"frequency"`` or ``"sampling"`` weights. With the result of
        `observations`: sampling weights for the regression alone, times the history's own.
    use_t
        Use t and F distributions, with clusters - 1 degrees of freedom, or rows - terms if
        each row is a cluster.
    replicates, seed, n_jobs
        For the bootstrap, which runs through joblib. The result does not depend on `n_jobs`.

    Examples
    --------
    >>> bmt = pseudo.datasets.bmt()
    >>> history = pseudo.History.from_competing_risks(bmt, time="time", event="cause")
    >>> po = pseudo.observations(history, pseudo.survival(), at=530)
    >>> pseudo.glm("pseudo ~ fab", po).params.round(4).to_dict()
    {'Intercept': 0.5407, 'fab': -0.208}
    """
    check_option("link", link, LINKS)
    check_option("cov_type", cov_type, _COV_TYPES)
    check_option("correlation", correlation, CORRELATIONS)
    check_option("weight_type", weight_type, ("frequency", "sampling"))
    check_count("replicates", replicates, 2)
    left, right = parse(formula, response=True, offsets=True)
    assert left is not None
    correlated = correlation != "independence"
    if weights is None and weight_type is not _FREQUENCY:
        _warn_if_ignored(weight_type, data)
    if isinstance(data, PseudoObservations):
        if weights is not None and weight_type == "frequency" and weight_type is not _FREQUENCY:
            raise DataError("Frequency weights are subjects, so give them to the History.")
        rows = from_observations(left, right, data_of(data), cluster, covariates, weights)
    elif covariates is None:
        rows = from_table(left, right, data, cluster, weights, weight_type, correlated)
    else:
        raise DataError(
            "`covariates` goes with the result of observations(). Merge a table yourself."
        )
    if cov_type in ("corrected", "bootstrap") and rows.source is None:
        raise DataError(
            f"cov_type={cov_type!r} computes the pseudo-observations again. Pass the result of "
            "observations() itself, with plain 'pseudo' on the left of the formula."
        )
    if rows.clusters.count < 2:
        raise DataError("A variance needs at least two independent clusters or rows.")

    with showing("Regression:"):
        design = Design(right, rows.grid)
        basis = Basis.of(design.matrix, rows.weights, design.names)
        blocks = working_blocks(correlation, rows) if correlated else None
        working = None if blocks is None else working_correlation(correlation, blocks, rows.y.shape)
        equations = Equations(basis, rows.y, rows.weights, LINKS[link], working)
        coefficients = equations.solve()
        if cov_type == "bootstrap":
            assert rows.source is not None
            analysis = Analysis(rows.source, basis, coefficients, LINKS[link], correlation, blocks)
            covariance, count = bootstrap(analysis, replicates, seed, n_jobs)
            variance = Variance(covariance, f"bootstrap, {count:,} replicates")
        else:
            variance = _analytic(equations, coefficients, rows, cov_type)
    check_inference(rows, design, equations, variance)

    facts = {"Formula": formula, **rows.facts, "Link": link, "Variance": variance.description}
    if rows.clustered:
        facts["Variance"] += f", {len(rows.clusters.keys):,} clusters ({_clustered_by(rows)})"
    if working is not None:
        facts["Correlation"] = working.describe()
    if rows.weights is not None:
        facts["Weights"] = _kind_of_weights(rows, data, weights)
    model = Model(
        facts,
        rows,
        design,
        LINKS[link],
        basis.to_terms @ coefficients,
        variance,
        None if working is None else working.matrix(),
        rows.residual_df(len(design.names)) if use_t else None,
    )
    return Fit(model)


def _warn_if_ignored(weight_type: str, data: object) -> None:
    """Warn of a `weight_type` without `weights`, unless it is what the fit does anyway."""
    own = data_of(data).cohort.weights if isinstance(data, PseudoObservations) else None
    if own is not None and own.given:
        if own.kind != weight_type:
            warn(
                f"weight_type={weight_type!r} is ignored: the fit uses the history's {own.kind} "
                f"weights. Pass weight_type={weight_type!r} to the History.",
                WeightWarning,
            )
    elif weight_type == "sampling" and not (own and data_of(data).factors is not None):
        warn(
            "weight_type='sampling' is ignored, because there are no `weights`. Give them to "
            f"{'glm' if own is None else 'the History'}.",
            WeightWarning,
        )


def _analytic(
    equations: Equations, coefficients: Floats, rows: ModelData, cov_type: str
) -> Variance:
    keys = rows.clusters.keys
    if cov_type != "corrected":
        influence = sandwich(equations, coefficients, rows.clusters, cov_type)
        factor = inflation(rows.clusters, cov_type)
        return Variance(gram(influence), cov_type, influence, keys, slice(None), factor)
    assert rows.source is not None
    influence, places = corrected(equations, coefficients, rows.clusters, rows.source)
    return Variance(gram(influence), cov_type, influence, rows.source.keys, places)


def _kind_of_weights(rows: ModelData, data: object, weights: Any) -> str:
    if not isinstance(data, PseudoObservations):
        return "sampling" if rows.sampling else "frequency"
    return data_of(data).describe_weights(
        "sampling, for the regression alone" * (weights is not None)
    )


def _clustered_by(rows: ModelData) -> str:
    return "subjects" if rows.clusters.own else rows.clusters.by
