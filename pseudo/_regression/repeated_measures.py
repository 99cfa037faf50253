"""Which rows a working correlation ties together, and in which positions."""

import numpy as np
import pandas as pd

from .._arrays import Floats, Indices
from .._equations.correlation import Units
from .._errors import DataError
from .model_data import Rows


def working_units(kind: str, rows: Rows) -> Units:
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
            return Units(cluster, time, [], np.ones(cluster.max() + 1), rows.weights)
        return Units(cluster, time, [], _unit_weights(rows.weights, cluster))
    if kind == "ar1":
        unit = pd.factorize(subject * len(outcomes) + outcome)[0]
        position, labels = time, [str(t) for t in times]
    else:
        unit, (position, cells) = subject, pd.factorize(outcome * len(times) + time, sort=True)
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
    return Units(unit, position, labels, _unit_weights(rows.weights, unit))


def _unit_weights(weights: Floats | None, unit: Indices) -> Floats:
    result = np.ones(unit.max() + 1)
    if weights is not None:
        result[unit] = weights
        if (result[unit] != weights).any():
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
