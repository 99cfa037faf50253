"""Which rows a working correlation ties together, and in which positions."""

import numpy as np
import pandas as pd

from .._arrays import Floats, Indices
from .._equations.correlation import Blocks
from .._errors import DataError
from .model_data import ModelData


def working_blocks(kind: str, rows: ModelData) -> Blocks:
    """Exchangeable rows are those of a cluster. Positions are a subject's outcomes and times.

    `ar1` runs over the times in their order, within each outcome. A table without columns
    `outcome` and `at` is aligned by the order of each cluster's rows.
    """
    n, layout = len(rows.y), rows.layout
    cluster = np.arange(n) if rows.clusters.codes is None else rows.clusters.codes
    subject = layout.get("subject", cluster)
    outcome, outcomes = pd.factorize(layout.get("outcome", np.zeros(n, int)), sort=True)
    if "at" in layout:
        time, times = pd.factorize(layout["at"], sort=True)
    else:
        time = pd.Series(subject).groupby([subject, outcome]).cumcount().to_numpy()
        times = np.arange(1, time.max() + 2)
    if len(outcomes) > 1:
        _check_sums(rows.y, pd.factorize(subject * len(times) + time)[0], outcome, time)

    if kind == "exchangeable":
        if rows.weights is not None and not (rows.sampling or rows.clusters.own):
            return Blocks(cluster, time, [], np.ones(cluster.max() + 1), rows.weights)
        return Blocks(cluster, time, [], _block_weights(rows.weights, cluster))
    if kind == "ar1":
        block = pd.factorize(subject * len(outcomes) + outcome)[0]
        position, labels = time, [str(t) for t in times]
    else:
        block, (position, cells) = subject, pd.factorize(outcome * len(times) + time, sort=True)
        labels = [
            f"{outcomes[cell // len(times)]} at " * (len(outcomes) > 1)
            + str(times[cell % len(times)])
            for cell in cells
        ]
    if len(labels) > 200:
        raise DataError(
            f"correlation={kind!r} would have {len(labels):,} positions, and the limit is 200. "
            "For large clusters use 'exchangeable'."
        )
    return Blocks(block, position, labels, _block_weights(rows.weights, block))


def _block_weights(weights: Floats | None, block: Indices) -> Floats:
    result = np.ones(block.max() + 1)
    if weights is not None:
        result[block] = weights
        if (result[block] != weights).any():
            raise DataError(
                "This working correlation needs weights that are constant within a cluster. "
                "Use correlation='independence'."
            )
    return result


def _check_sums(y: Floats, occasion: Indices, outcome: Indices, time: Indices) -> None:
    """Refuse outcomes of which some combination is the same for everybody at every time."""
    table = np.full((occasion.max() + 1, outcome.max() + 1), np.nan)
    table[occasion, outcome] = y
    times = np.empty(len(table), dtype=np.intp)
    times[occasion] = time
    complete = ~np.isnan(table).any(axis=1)
    if complete.sum() <= table.shape[1] + time.max() + 1:
        return
    frame = pd.DataFrame(table[complete])
    centred = (frame - frame.groupby(times[complete]).transform("mean")).to_numpy()
    spread = np.linalg.norm(centred, axis=0)
    scaled = centred / np.where(spread > 0, spread, 1.0)
    if np.linalg.eigvalsh(scaled.T @ scaled)[0] < 1e-12:
        raise DataError(
            "These outcomes sum to a constant, as the occupations of all states do, so a working "
            "correlation is singular. Leave one outcome out, since the others determine it, or "
            "use correlation='independence'."
        )
