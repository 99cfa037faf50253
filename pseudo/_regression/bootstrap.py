"""The bootstrap of a whole analysis: resample, compute the pseudo-observations again, refit."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._arrays import Floats, Indices
from .._equations.basis import Basis
from .._equations.correlation import Blocks, working_correlation
from .._equations.links import Link
from .._equations.solver import Equations
from .._errors import ConvergenceError, DataError, warn
from .._tasks import each, showing
from .._weights import Weights
from .model_data import Source

_BATCH = 25  # replicates in one task
_MANY = 4_000  # subjects, whose replicates are worth threads


@dataclass(frozen=True)
class Analysis:
    """What a worker needs to repeat the fit under other weights."""

    source: Source
    basis: Basis
    coefficients: Floats  # of the whole sample, from which each fit starts
    link: Link
    correlation: str
    blocks: Blocks | None

    def replicate(self, seed: np.random.SeedSequence) -> Floats:
        """Return the coefficients of one bootstrap sample, or NaN if it has no solution."""
        source, whole = self.source, self.basis
        weights = self._resample(np.random.default_rng(seed))
        try:
            computed = source.computation.again(weights)
            weights = weights if computed.factors is None else weights * computed.factors
            weights = weights if source.extra is None else weights * source.extra
            kept = np.flatnonzero(weights[source.subjects])
            if not len(kept):
                raise DataError("No rows were drawn.")
            weights, y = (
                weights[source.subjects[kept]],
                source.rows_of(computed.values).take(kept, 1),
            )
            basis, working = Basis.of(whole.matrix.take(kept), weights, whole.names), None
            if self.blocks is not None:
                working = working_correlation(
                    self.correlation, self._blocks(kept, weights), y.shape
                )
            equations = Equations(basis, y, weights, self.link, working)
            found = equations.solve(basis.from_terms @ self.coefficients)
            return whole.to_terms @ basis.to_terms @ found
        except (ConvergenceError, DataError):
            return np.full(len(whole.names), np.nan)

    def batch(self, seeds: list[np.random.SeedSequence]) -> Floats:
        return np.array([self.replicate(seed) for seed in seeds])

    def _resample(self, random: np.random.Generator) -> Floats:
        computation = self.source.computation
        weights = computation.weights
        if (cluster := self.source.cluster) is None:
            return weights.resample(random).values
        return weights.values * Weights.ones(len(self.source.keys)).resample(random).values[cluster]

    def _blocks(self, kept: Indices, weights: Floats) -> Blocks:
        blocks = self.blocks
        assert blocks is not None
        if blocks.block is None:
            return replace(blocks, weights=weights)
        block, found = pd.factorize(blocks.block[kept])
        repeats = None if blocks.repeats is None else blocks.repeats[kept]
        of_blocks = np.empty(len(found))
        of_blocks[block] = weights / (1.0 if repeats is None else repeats)
        return replace(blocks, block=block, weights=of_blocks, repeats=repeats)


def bootstrap(
    analysis: Analysis, replicates: int, seed: int, n_jobs: int | None
) -> tuple[Floats, int]:
    """Return the covariance of the replicates that have a solution, and their number.

    Each replicate has its own seed, so it does not matter which worker runs it.
    """
    from joblib import Parallel, delayed, effective_n_jobs

    seeds = np.random.SeedSequence(seed).spawn(replicates)
    batches = (seeds[first : first + _BATCH] for first in range(0, replicates, _BATCH))
    found = []
    with showing("Bootstrap", replicates) as advance:
        if n_jobs is None and effective_n_jobs(None) == 1:
            few = 1 if len(analysis.source.subjects) >= _MANY else replicates
            found = each(analysis.replicate, seeds, few, advance)
        else:
            tasks = (delayed(analysis.batch)(batch) for batch in batches)
            for batch in Parallel(n_jobs, return_as="generator")(tasks):
                found += list(batch)
                advance(len(batch))
    draws = np.array(found)
    draws = draws[~np.isnan(draws[:, 0])]
    failures = f"{replicates - len(draws)} of {replicates} bootstrap samples have no solution"
    if len(draws) < max(2, replicates / 2):
        raise ConvergenceError(f"{failures}. Merge sparse categories, or use link='identity'.")
    if len(draws) < replicates:
        warn(f"{failures}, and are left out. The standard errors may be too small.")
    return np.atleast_2d(np.cov(draws, rowvar=False)), len(draws)
