"""Which rows a working correlation ties together, and in which positions."""

import numpy as np
import pandas as pd

from .._arrays import Floats, Indices
from .._equations.basis import gram
from .._equations.correlation import Blocks
from .._errors import DataError
from .model_data import ModelData


def working_blocks(kind: str, rows: ModelData) -> Blocks:
    """Exchangeable rows are those of a cluster. Positions are a subject's outcomes and times.

    `ar1` runs over the times in their order, within each outcome. A table without columns
    `outcome` and `at` is aligned by the order of each cluster's rows.
    """
    (m, n), layout, cluster = rows.y.shape, rows.layout, rows.clusters.codes
    if m > 1:
        subject = np.zeros(m, dtype=np.intp)
    else:
        subject = np.arange(n) if cluster is None or rows.grid.cells else cluster
        layout = {name: x.repeat(n) if len(x) < n else x for name, x in layout.items()}
    outcome, outcomes = pd.factorize(layout.get("outcome", np.zeros(n, int)), sort=True)
    if "at" in layout:
        time, times = pd.factorize(layout["at"], sort=True)
    else:
        time = pd.Series(subject).groupby([subject, outcome]).cumcount().to_numpy()
        times = np.arange(1, time.max() + 2)
    if len(outcomes) > 1 and m > 1:
        values = rows.y.reshape(len(outcomes), len(times), n)
        _check_sums(
            (values - values.mean(axis=2, keepdims=True)).reshape(len(outcomes), -1), len(times)
        )
    elif len(outcomes) > 1:
        occasion = pd.factorize(subject * len(times) + time)[0]
        _check_sums(_centred(rows.y[0], occasion, outcome, time), len(times))

    own = np.ones(n) if rows.weights is None else rows.weights
    if kind == "exchangeable":
        if cluster is None:
            return Blocks(None, own, time, [])
        if rows.weights is not None and not (rows.sampling or rows.clusters.own):
            return Blocks(cluster, np.ones(cluster.max() + 1), time, [], rows.weights)
        return Blocks(cluster, _block_weights(rows.weights, cluster), time, [])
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
    if m > 1:
        return Blocks(None, own, np.lexsort((position, block)).reshape(-1, len(labels)), labels)
    return Blocks(block, _block_weights(rows.weights, block), position, labels)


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


def _centred(y: Floats, occasion: Indices, outcome: Indices, time: Indices) -> Floats:
    """Return a table's complete occasions by [outcome, occasion], less their mean at the time."""
    table = np.full((occasion.max() + 1, outcome.max() + 1), np.nan)
    table[occasion, outcome] = y
    times = np.empty(len(table), dtype=np.intp)
    times[occasion] = time
    complete = ~np.isnan(table).any(axis=1)
    frame = pd.DataFrame(table[complete])
    return np.asarray(frame - frame.groupby(times[complete]).transform("mean")).T


def _check_sums(centred: Floats, n_times: int) -> None:
    """Refuse outcomes of which some combination is the same for everybody at every time."""
    if centred.shape[1] <= len(centred) + n_times:
        return
    products = gram(centred)
    spread = np.sqrt(np.where(np.diag(products) > 0, np.diag(products), 1.0))
    if np.linalg.eigvalsh(products / np.outer(spread, spread))[0] < 1e-12:
        raise DataError(
            "These outcomes sum to a constant, as the occupations of all states do, so a working "
            "correlation is singular. Leave one outcome out, since the others determine it, or "
            "use correlation='independence'."
        )
