"""Which rows a working correlation ties together, and in which positions."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pseudo._analyses.data import AnalysisData
from pseudo._base.errors import DataError
from pseudo._base.types import Array, Floats, Indices
from pseudo._base.weights import Weights
from pseudo._inference.basis import gram
from pseudo._inference.correlation import Blocks

_MOST_POSITIONS = 200
_SINGULAR = 1e-12  # the least eigenvalue of the outcomes' correlation, if they sum to a constant


@dataclass(frozen=True, kw_only=True)
class _Occasions:
    """The subject, outcome and time of each cell, or if there is one cell of each row."""

    subject: Indices
    outcome: Indices
    time: Indices
    outcomes: Array  # their labels
    times: Array

    @classmethod
    def of(cls, data: AnalysisData) -> "_Occasions":
        """A table without the column `at` is aligned by the order of each cluster's rows."""
        n_cells, n_rows = data.y.shape
        columns, cluster = data.occasions, data.clusters.codes
        if n_cells > 1:
            subject = np.zeros(n_cells, dtype=np.intp)
        elif data.grid.cells:  # pseudo-observations of one outcome and time
            subject = np.arange(n_rows)
            columns = {name: cell.repeat(n_rows) for name, cell in columns.items()}
        else:
            subject = np.arange(n_rows) if cluster is None else cluster
        outcome, outcomes = pd.factorize(columns.get("outcome", np.zeros(n_rows, int)), sort=True)
        if "at" in columns:
            time, times = pd.factorize(columns["at"], sort=True)
        else:
            time = pd.Series(subject).groupby([subject, outcome]).cumcount().to_numpy()
            times = np.arange(1, time.max() + 2)
        return cls(subject=subject, outcome=outcome, time=time, outcomes=outcomes, times=times)

    def label(self, cell: int) -> str:
        """Name the cell  outcome * (number of times) + time."""
        outcome, time = divmod(cell, len(self.times))
        if len(self.outcomes) == 1:
            return str(self.times[time])
        return f"{self.outcomes[outcome]} at {self.times[time]!s}"


def working_blocks(kind: str, data: AnalysisData) -> Blocks:
    """Exchangeable rows are those of a cluster. Positions are a subject's outcomes and times.

    `ar1` runs over the times in their order, within each outcome.
    """
    if data.grid.cells and data.subjects() is not None:
        raise DataError(
            f"correlation={kind!r} would bias a fit to stacked landmarks, because a subject's "
            "later covariates, and its being there at all, depend on its earlier outcome. Leave "
            "`correlation` out: the errors already allow for the subjects."
        )

    occasions = _Occasions.of(data)
    n_outcomes, n_times = len(occasions.outcomes), len(occasions.times)
    if n_outcomes > 1:
        _check_sums(_centred(data.y, occasions), n_times)
    if kind == "exchangeable":
        return _exchangeable(data, occasions.time)

    if kind == "ar1":
        block = pd.factorize(occasions.subject * n_outcomes + occasions.outcome)[0]
        position = occasions.time
        labels = [str(time) for time in occasions.times]
    else:
        block = occasions.subject
        position, cells = pd.factorize(occasions.outcome * n_times + occasions.time, sort=True)
        labels = [occasions.label(cell) for cell in cells]
    if len(labels) > _MOST_POSITIONS:
        raise DataError(
            f"correlation={kind!r} would have {len(labels):,} positions, and the limit is "
            f"{_MOST_POSITIONS}. For large clusters use 'exchangeable'."
        )
    if data.grid.m > 1:
        series = np.lexsort((position, block)).reshape(-1, len(labels))  # [series, position]
        return Blocks(block=None, weights=data.weights.values, position=series, labels=labels)
    weights = _block_weights(data.weights, block)
    return Blocks(block=block, weights=weights, position=position, labels=labels)


def _exchangeable(data: AnalysisData, time: Indices) -> Blocks:
    cluster, weights = data.clusters.codes, data.weights
    if cluster is None:
        return Blocks(block=None, weights=weights.values, position=time, labels=[])
    if weights.kind == "frequency" and not data.clusters.own:  # a row's copies share its cluster
        ones = np.ones(cluster.max() + 1)
        return Blocks(block=cluster, weights=ones, position=time, labels=[], repeats=weights.values)
    return Blocks(block=cluster, weights=_block_weights(weights, cluster), position=time, labels=[])


def _block_weights(weights: Weights, block: Indices) -> Floats:
    block_weights = np.ones(block.max() + 1)
    block_weights[block] = weights.values
    if (block_weights[block] != weights.values).any():
        raise DataError(
            "This working correlation needs weights that are constant within a cluster. "
            "Use correlation='independence'."
        )
    return block_weights


def _centred(y: Floats, occasions: _Occasions) -> Floats:
    """Return the values by [outcome, visit], less their mean at the time.

    A visit is a subject and a time. Of a table, those that lack an outcome are left out.
    """
    n_outcomes, n_times = len(occasions.outcomes), len(occasions.times)
    if len(y) > 1:
        values = y.reshape(n_outcomes, n_times, -1)
        return np.asarray(values - values.mean(axis=2, keepdims=True)).reshape(n_outcomes, -1)
    visit, visits = pd.factorize(occasions.subject * n_times + occasions.time)
    table = np.full((len(visits), n_outcomes), np.nan)
    table[visit, occasions.outcome] = y[0]
    complete = ~np.isnan(table).any(axis=1)
    frame = pd.DataFrame(table[complete])
    return np.asarray(frame - frame.groupby(visits[complete] % n_times).transform("mean")).T


def _check_sums(centred: Floats, n_times: int) -> None:
    """Refuse outcomes of which some combination is the same for everybody at every time."""
    n_outcomes, n_visits = centred.shape
    if n_visits <= n_outcomes + n_times:
        return
    products = gram(centred)
    spread = np.sqrt(np.where(np.diag(products) > 0, np.diag(products), 1.0))
    if np.linalg.eigvalsh(products / np.outer(spread, spread))[0] < _SINGULAR:
        raise DataError(
            "These outcomes sum to a constant, as the occupations of all states do, so a working "
            "correlation is singular. Leave one outcome out, since the others determine it, or "
            "use correlation='independence'."
        )
