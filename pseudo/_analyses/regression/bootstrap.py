"""The bootstrap of a whole analysis: resample, compute the pseudo-observations again, refit."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from pseudo._analyses.model_data.parts import Source
from pseudo._base.arrays import Floats, Indices
from pseudo._base.errors import ConvergenceError, DataError, warn
from pseudo._base.tasks import as_worker, each, showing
from pseudo._base.weights import Weights
from pseudo._inference.basis import Basis
from pseudo._inference.correlation import Blocks, working_correlation
from pseudo._inference.links import Link
from pseudo._inference.solver import Equations

from .model import Variance

_BATCH = 25  # replicates in one task
_MANY = 4_000  # rows, whose replicates are worth threads


@dataclass(frozen=True, kw_only=True)
class Analysis:
    """What a worker needs to repeat the fit under other weights."""

    source: Source
    basis: Basis
    coefficients: Floats  # of the whole sample, from which each fit starts
    link: Link
    correlation: str
    blocks: Blocks | None

    def replicate(self, seed: np.random.SeedSequence) -> Floats:
        """Return the estimates of one bootstrap sample, or NaN if it has no solution."""
        subject_weights = self._resample(np.random.default_rng(seed))
        try:
            return self._refit(subject_weights)
        except (ConvergenceError, DataError):
            return np.full(len(self.basis.names), np.nan)

    def batch(self, seeds: list[np.random.SeedSequence]) -> Floats:
        with as_worker():
            return np.array([self.replicate(seed) for seed in seeds])

    def _resample(self, random: np.random.Generator) -> Weights:
        """Draw subjects, or whole clusters, and return the subjects' weights in that sample."""
        weights, clusters = self.source.subject_weights, self.source.subject_clusters
        if clusters.codes is None:
            return weights.resample(random)
        times_drawn = Weights.ones(len(clusters.keys)).resample(random).values
        return weights.replaced(weights.times(times_drawn[clusters.codes]))

    def _refit(self, subject_weights: Weights) -> Floats:
        source, whole = self.source, self.basis
        values, record_weights = source.recomputation.under(subject_weights)
        weights = record_weights.take(source.used).combined(source.row_weights)
        drawn = np.flatnonzero(weights.positive)
        if not len(drawn):
            raise DataError("No rows were drawn.")
        weights = weights.take(drawn)
        y = values.reshape(-1, values.shape[2]).take(source.used[drawn], axis=1)  # [cell, row]
        basis = Basis.of(whole.matrix.take(drawn), weights, whole.names)
        working = None
        if self.blocks is not None:
            blocks = _drawn_blocks(self.blocks, drawn, weights.values)
            working = working_correlation(self.correlation, blocks, y.shape)
        equations = Equations(basis=basis, y=y, weights=weights, link=self.link, working=working)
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


def bootstrap(analysis: Analysis, replicates: int, seed: int, n_jobs: int | None) -> Variance:
    """Return the covariance of the replicates that have a solution."""
    draws = _draws(analysis, replicates, seed, n_jobs)  # [replicate, term]
    draws = draws[~np.isnan(draws[:, 0])]
    failures = f"{replicates - len(draws)} of {replicates} bootstrap samples have no solution"
    if len(draws) < max(2, replicates / 2):
        raise ConvergenceError(f"{failures}. Merge sparse categories, or use link='identity'.")
    if len(draws) < replicates:
        warn(f"{failures}, and are left out. The standard errors may be too small.")
    return Variance(
        covariance=np.atleast_2d(np.cov(draws, rowvar=False)),
        description=f"bootstrap, {len(draws):,} replicates",
    )


def _draws(analysis: Analysis, replicates: int, seed: int, n_jobs: int | None) -> Floats:
    """Each replicate has its own seed, so it does not matter which worker runs it."""
    from joblib import Parallel, delayed, effective_n_jobs

    seeds = np.random.SeedSequence(seed).spawn(replicates)
    with showing("Bootstrap", replicates) as advance:
        if n_jobs is None and effective_n_jobs(None) == 1:
            few = 1 if len(analysis.source.used) >= _MANY else replicates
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
