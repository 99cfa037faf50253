"""The variances of a fit: the sandwiches, the corrected one, and the bootstrap."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pseudo._analyses.data import AnalysisData, RecordData
from pseudo._base import limits
from pseudo._base.errors import ConvergenceError, DataError
from pseudo._base.tasks import as_worker, each, showing
from pseudo._base.types import Floats, Indices, Mask, chunks
from pseudo._base.weights import Weights
from pseudo._estimation.observations.records import Recomputation
from pseudo._inference.basis import Basis, gram
from pseudo._inference.correlation import Blocks, working_correlation
from pseudo._inference.influence import Clusters, Kept
from pseudo._inference.links import Family, Link
from pseudo._inference.sandwich import inflation, sandwich
from pseudo._inference.solver import Equations

from .model import GlmOptions, Variance
from .repeated_measures import working_blocks

_ROUNDING = 1e-11  # of the scale of the linear predictor: a smaller standard error is 0
_LEAST_UNIT = 1e-3  # of that scale, for pseudo-observations, which may all be the rounding of 0
_BATCH = 25  # replicates in one task
_MANY = 4_000  # rows, whose replicates are worth threads


def _sandwich(
    equations: Equations, coefficients: Floats, data: AnalysisData, options: GlmOptions
) -> Variance:
    influence = sandwich(equations, coefficients, data.clusters, options.cov_type)
    return Variance(
        covariance=influence.covariance(),
        influence=influence,
        keys=data.clusters.keys,
        places=slice(None),
        inflation=inflation(data.clusters, options.cov_type),
    )


def _corrected(
    equations: Equations, coefficients: Floats, data: AnalysisData, options: GlmOptions
) -> Variance:
    """Return the variance of Overgaard, Parner and Pedersen (2017).

    A cluster's influence is  bread⁻¹ (U + h),  where U is its own score and h its effect on the
    scores through everybody's pseudo-observations. A subject has an h even if its own rows were
    dropped, so the influence has a column for every cluster of the history.
    """
    assert isinstance(data, RecordData)
    basis, clusters, records = equations.basis, data.clusters, data.records
    shape = records.values.shape[:2]
    _, slopes = equations.linearised(coefficients)
    row_scores, bread = equations.row_scores(coefficients, observed=False)
    limits.check_output(
        len(bread) * records.whole.n_subjects, "cov_type='corrected'", "Use the default variance."
    )
    # The terms themselves are sparser than the basis, which saves passes.
    terms, scales = basis.matrix.times(basis.from_terms), equations.scales(coefficients)
    means = equations.means(coefficients).reshape(*shape, -1)
    all_clusters, places = data.subject_clusters, data.cluster_places()
    influence = np.empty((len(bread), len(all_clusters.keys)))

    def find_scores(term: int) -> None:
        """The score of a term is the sum of weight * direction * residual."""
        column = terms.linear(np.eye(len(bread))[term], offset=False)  # [cell, row]
        direction = column * slopes
        if equations.working is not None:
            direction = equations.working.divide(direction, 1.0)
        direction = data.row_weights.times(direction if scales is None else direction / scales)
        effects = second_order(direction.reshape(*shape, -1), means)
        total = all_clusters.sum(records.whole.weights.times(effects)[None])[0]  # h
        total[places] += clusters.sum((column * row_scores).sum(axis=0)[None])[0]  # U
        influence[term] = all_clusters.per_copy(total)

    second_order = records.second_order(data.used)
    with showing("Corrected variance", len(bread)) as advance:
        each(find_scores, range(len(bread)), 1 if len(data.used) >= _MANY else len(bread), advance)
    to_influence = basis.to_terms @ np.linalg.solve(bread, basis.to_terms.T)
    for piece in chunks(influence.shape[1]):
        influence[:, piece] = to_influence @ influence[:, piece]
    return Variance(
        covariance=gram(influence),
        influence=Kept(influence),
        keys=all_clusters.keys,
        places=places,
    )


@dataclass(frozen=True, kw_only=True)
class _Refit:
    """What a worker needs to repeat the fit under other weights. It holds arrays only."""

    recomputation: Recomputation
    subject_weights: Weights
    subject_clusters: Clusters
    used: Indices  # each row's record
    row_weights: Weights
    basis: Basis
    coefficients: Floats  # of the whole sample, from which each fit starts
    link: Link
    family: Family
    correlation: str
    blocks: Blocks | None

    def replicate(self, seed: np.random.SeedSequence) -> Floats:
        """Return the estimates of one bootstrap sample, or NaN if it has no solution."""
        subject_weights = self.subject_clusters.resample(
            self.subject_weights, np.random.default_rng(seed)
        )
        try:
            return self._refit(subject_weights)
        except (ConvergenceError, DataError):
            return np.full(len(self.basis.names), np.nan)

    def batch(self, seeds: list[np.random.SeedSequence]) -> Floats:
        with as_worker():
            return np.array([self.replicate(seed) for seed in seeds])

    def _refit(self, subject_weights: Weights) -> Floats:
        whole = self.basis
        values, record_weights = self.recomputation.under(subject_weights)
        weights = record_weights.take(self.used).combined(self.row_weights)
        drawn = np.flatnonzero(weights.positive)
        if not len(drawn):
            raise DataError("No rows were drawn.")
        weights = weights.take(drawn)
        y = values.reshape(-1, values.shape[2]).take(self.used[drawn], axis=1)  # [cell, row]
        basis = Basis.of(whole.matrix.take(drawn), weights, whole.names)
        working = None
        if self.blocks is not None:
            blocks = _drawn_blocks(self.blocks, drawn, weights.values)
            working = working_correlation(self.correlation, blocks, y.shape)
        equations = Equations(
            basis=basis, y=y, weights=weights, link=self.link, family=self.family, working=working
        )
        coefficients = equations.solve(basis.from_terms @ self.coefficients)
        return whole.to_terms @ basis.to_terms @ coefficients


def _drawn_blocks(blocks: Blocks, drawn: Indices, weights: Floats) -> Blocks:
    """Return the blocks of the rows that were drawn, with those rows' weights."""
    if blocks.block is None:
        return replace(blocks, weights=weights)
    block, present = pd.factorize(blocks.block[drawn])
    repeats = None if blocks.repeats is None else blocks.repeats[drawn]
    block_weights = np.empty(len(present))
    block_weights[block] = weights if repeats is None else weights / repeats
    return replace(blocks, block=block, weights=block_weights, repeats=repeats)


def _bootstrap(
    equations: Equations, coefficients: Floats, data: AnalysisData, options: GlmOptions
) -> Variance:
    """Resample, compute the pseudo-observations again and refit. Those without a solution go."""
    assert isinstance(data, RecordData)
    refit = _Refit(
        recomputation=data.records.recomputation(),
        subject_weights=data.records.whole.weights,
        subject_clusters=data.subject_clusters,
        used=data.used,
        row_weights=data.row_weights,
        basis=equations.basis,
        coefficients=coefficients,
        link=equations.link,
        family=equations.family,
        correlation=options.correlation,
        blocks=None if equations.working is None else working_blocks(options.correlation, data),
    )
    replicates = options.replicates
    draws = _draws(refit, replicates, options.seed, options.n_jobs)  # [replicate, term]
    draws = draws[~np.isnan(draws[:, 0])]
    n_unsolved = replicates - len(draws)
    if len(draws) < max(2, replicates / 2):
        raise ConvergenceError(
            f"{n_unsolved} of {replicates} bootstrap samples have no solution. Merge sparse "
            "categories, or use link='identity'."
        )
    return Variance(covariance=np.atleast_2d(np.cov(draws, rowvar=False)), n_unsolved=n_unsolved)


def _draws(analysis: _Refit, replicates: int, seed: int, n_jobs: int | None) -> Floats:
    """Each replicate has its own seed, so it does not matter which worker runs it."""
    from joblib import Parallel, delayed, effective_n_jobs

    seeds = np.random.SeedSequence(seed).spawn(replicates)
    with showing("Bootstrap", replicates) as advance:
        if n_jobs is None and effective_n_jobs(None) == 1:
            few = 1 if len(analysis.used) >= _MANY else replicates
            return np.array(each(analysis.replicate, seeds, few, advance))
        batches = (seeds[first : first + _BATCH] for first in range(0, replicates, _BATCH))
        tasks = (delayed(analysis.batch)(batch) for batch in batches)
        try:
            parallel = Parallel(n_jobs, return_as="generator")
        except ValueError:  # some backends give their results only at the end
            parallel = Parallel(n_jobs)
        draws = []
        for batch in parallel(tasks):
            draws.append(batch)
            advance(len(batch))
    return np.concatenate(draws)


VARIANCES = {
    **dict.fromkeys(["robust", "hc0", "hc3"], _sandwich),
    "corrected": _corrected,
    "bootstrap": _bootstrap,
}


def only_rounding(variance: Variance, equations: Equations, data: AnalysisData) -> Mask:
    """Tell which coefficients have a variance of rounding alone: any test would be significant."""
    are_pseudo = "pseudo" in data.left.names or data.outcome_kinds  # in a stored table too
    unit = max(equations.unit, _LEAST_UNIT) if are_pseudo else equations.unit
    noise = _ROUNDING * unit * np.linalg.norm(equations.basis.to_terms, axis=1)
    return np.asarray(np.sqrt(np.diag(variance.covariance)) <= noise)
