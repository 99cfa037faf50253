"""The data of a regression, from a table or from pseudo-observations."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Array, Floats, Indices, Mask
from .._equations.clusters import Clusters
from .._errors import DataError
from .._estimators.computation import Computation
from .._formulas.covariates import clean, own_names
from .._formulas.model_matrix import Design, Grid
from .._formulas.syntax import Side
from .._history.missing import empty_rows
from .._observations.interface import LONG_COLUMNS, PseudoData
from .._observations.subjects import BySubject, Covariates
from .._tables.columns import Column, any_missing, read_column, refuse_totals
from .._tables.frames import Table, is_array
from .._tables.labels import read_ids
from .._tables.weights import read_weights
from .stored import Stored, warn_if_no_means, warn_of_late_entry


@dataclass(frozen=True)
class Source:
    """The way back from rows to pseudo-observations: each of `subjects` has a row per cell."""

    computation: Computation
    subjects: Indices
    cluster: Indices | None  # of every subject of the cohort; None if each is its own
    keys: pd.Index  # of these clusters
    values: Floats  # [outcome, time, subject]
    factors: Floats | None
    extra: Floats | None  # the weights of the regression alone, of every subject of the cohort

    def rows_of(self, values: Floats) -> Floats:
        """Turn values by [outcome, time, subject of the cohort] into those by [cell, subject]."""
        cells = values.reshape(-1, values.shape[2])
        return cells if len(self.subjects) == cells.shape[1] else cells.take(self.subjects, axis=1)


@dataclass(frozen=True)
class ModelData:
    """Everything about the subjects that a fit needs. Each row of a table is a subject."""

    y: Floats  # [cell, subject]
    grid: Grid  # the clean columns of the right-hand side
    weights: Floats | None  # positive
    sampling: bool
    clusters: Clusters
    index: pd.Index
    facts: dict[str, str]
    # For a working correlation: the outcome and time of each cell, or of each row of a table.
    layout: dict[str, Array] = field(default_factory=dict)
    source: Source | None = None
    notes: tuple[str, ...] = ()
    # If clusters are known only by their rows: the table, and its columns that are outcomes.
    frame: pd.DataFrame | None = None
    outcomes: tuple[str, ...] = ()
    # For tables and figures: the kinds of outcome, and the other columns with the places used.
    kinds: Collection[str] = ()
    time_unit: str | None = None
    others: tuple[Covariates | Table, Indices] | None = None
    frequencies: Floats | None = None
    id_column: Any = None  # in a table, if its rows may repeat subjects

    @property
    def clustered(self) -> bool:
        """Whether a cluster has several rows."""
        return self.clusters.codes is not None or self.grid.m > 1

    def residual_df(self, n_terms: int) -> float:
        """Return the degrees of freedom of t and F."""
        return max(self.clusters.count - (1 if self.clustered else n_terms), 1.0)

    def counts(self) -> Floats:
        """Return how many subjects each stands for. In a table, a subject's later rows are 0."""
        counts = np.ones(self.grid.n) if self.frequencies is None else self.frequencies
        if self.id_column is None:
            return counts
        found = self.other(self.id_column)
        return np.asarray(
            counts * (found.missing | ~pd.Series(found.column.values[found.rows]).duplicated())
        )

    def other(self, name: Any) -> BySubject:
        """Read any column of the data, in the model or not."""
        assert self.others is not None
        table, places = self.others
        if isinstance(table, Table):
            return BySubject(read_column(table, name, "covariate"), places)
        found = table.one(name, "covariate")
        return BySubject(found.column, found.rows[places])

    def row_index(self) -> pd.Index:
        """Return the index of the long form, in which a subject's cells follow each other."""
        return self.index if self.grid.m == 1 else self.index.repeat(self.grid.m)


def from_table(
    left: Side, right: Side, data: object, cluster: Any, weights: Any, weight_type: str, align: bool
) -> ModelData:
    """Read a table. Rows without an outcome are left out, as are incomplete ones."""
    table = Table(data)
    names = table.frame.columns
    outcome = {name: read_column(table, name, "formula") for name in left.variables(names)}
    columns = {name: read_column(table, name, "formula") for name in right.variables(names)}
    options = {"cluster": cluster, "weights": weights}
    extra = {
        name: read_column(table, key, name) for name, key in options.items() if key is not None
    }
    has_outcome = ~any_missing(outcome.values(), len(table))
    used = has_outcome.copy()
    row_weights = None
    if weights is not None:
        row_weights = read_weights(extra["weights"].without(~used), weight_type)
        used &= row_weights != 0
    needed = [*columns.values(), *extra.values()]
    used &= ~(incomplete := any_missing(needed, len(table)) & used)
    _check_left(used, needed)
    refuse_totals([*outcome.values(), *needed], used)
    rows: Any = slice(None) if used.all() else used
    row_weights = None if row_weights is None else row_weights[rows]
    sampling = weights is not None and weight_type == "sampling"
    index = table.frame.index[rows]
    if cluster is None:
        keys = index if table.frame.index.is_unique else pd.Index(np.flatnonzero(used))
        clusters = Clusters(None, keys, "row", True, None if sampling else row_weights)
    else:
        codes, keys = read_ids(extra["cluster"].without(~used))
        clusters = Clusters(codes[rows], keys, _name(cluster), False)
    stored = Stored(table.frame, list(outcome))
    blank = empty_rows(table, ~has_outcome).sum() if not has_outcome.all() else 0
    facts = {
        "Outcome": str(left) + stored.label(),
        "Rows": f"{len(index):,} used, {len(table) - blank - len(index):,} dropped"
        + _reasons(
            (~has_outcome).sum() - blank,
            incomplete.sum(),
            (has_outcome & ~used & ~incomplete).sum(),
        ),
    }
    if cluster is None:
        stored.check_repeats(used)
    stored.check_weights(weights, weight_type)
    stored.check_outcome(columns, used)
    layout = {}
    for name in ("outcome", "at") if align else ():
        if name in names:
            column = read_column(table, name, name)
            if (column.missing & used).any():
                column.fail(column.missing & used, "is missing", "It aligns the rows of a cluster.")
            layout[name] = clean(column, rows, as_category=True)
    return ModelData(
        _response(left, {n: column.without(~used).floats()[rows] for n, column in outcome.items()})[
            None
        ],
        Grid(
            {n: clean(x, rows, n in right.wrapped.values()) for n, x in columns.items()}, len(index)
        ),
        row_weights,
        sampling,
        clusters,
        index,
        facts,
        layout,
        frame=table.frame if cluster is None else None,
        outcomes=tuple(outcome),
        kinds=stored.kinds() if len(outcome) == 1 and str(left).strip("`") in outcome else (),
        others=(table, np.flatnonzero(used)),
        frequencies=None if sampling else row_weights,
        id_column=stored.id_column(),
    )


def from_observations(
    left: Side,
    right: Side,
    po: PseudoData,
    cluster: Any,
    covariates: object = None,
    weights: Any = None,
) -> ModelData:
    """Read the columns that the formula names. No row is made for each outcome and time."""
    cohort, table = po.cohort, po.covariates(covariates)
    if left.names != ("pseudo",):
        raise DataError(
            f"With the result of observations(), the left side is 'pseudo', not '{left}'."
        )
    if "pseudo" in right.names:
        raise DataError("'pseudo' is the outcome, and cannot be among the terms.")
    own = own_names(table.names, LONG_COLUMNS, [*left.names, *right.names])
    names = [name for name in right.variables([*own, *LONG_COLUMNS]) if name in own]
    columns = dict(zip(names, table.read(own[name] for name in names).values(), strict=True))
    needed, extra, total = list(columns.values()), None, po.filled_weights()
    if weights is not None:
        needed.append(given := table.one(weights, "weights"))
        extra = np.where(given.missing, 0.0, read_weights(given.column, "sampling")[given.rows])
    absent = (table.rows < 0) & (total > 0)
    incomplete = (
        np.logical_or.reduce([absent, *(x.missing for x in needed)]) & (total > 0) & ~absent
    )
    total = total if extra is None else total * extra
    _check_left(used := (total > 0) & ~incomplete & ~absent, [x.column for x in needed])
    subjects = np.flatnonzero(used)
    source = Source(
        po.computation, subjects, *po.clusters(cluster, table), po.values, po.factors, extra
    )
    n, size = len(subjects), len(po.outcomes) * len(po.times)
    cells, y = po.cells(), source.rows_of(po.values)
    if str(left) != "pseudo":
        y = np.ascontiguousarray(_response(left, {"pseudo": y.T.ravel()}).reshape(n, size).T)
    values = {
        name: clean(
            x.column, x.rows if used.all() else x.rows[subjects], name in right.wrapped.values()
        )
        for name, x in columns.items()
    }
    if po.late_entry and po.factors is None:
        warn_of_late_entry()
    warn_if_no_means(po.no_means, values, po.computation.groups.labels)
    wrapped = {x: pd.Categorical(values[x]) for x in right.wrapped.values() if x in values}
    po.warn_if_unfollowed(values | wrapped, subjects)

    weighted = po.weights is not None or extra is not None
    sampling = cohort.weights.sampling or po.factors is not None or extra is not None
    by = "row" if cohort.ids is None else str(cohort.ids.name)
    by = by if cluster is None else _name(cluster)
    frequencies = None if po.frequencies is None else po.frequencies[used]
    if source.cluster is None:
        clusters = Clusters(None, source.keys[used], by, True, frequencies)
    else:
        codes, present = pd.factorize(source.cluster[used])
        clusters = Clusters(codes, source.keys[present], by, False)
    dropped = cohort.n_subjects - n
    facts = {
        **po.facts(),
        "Subjects": f"{n:,} used, {dropped:,} dropped"
        + _reasons(0, incomplete.sum(), dropped - incomplete.sum() - absent.sum(), absent.sum()),
        "Rows": f"{n * size:,} used, {dropped * size:,} dropped",
    }
    pooled = [
        n
        for n, k in (("outcome", po.outcomes), ("at", po.times))
        if len(k) > 1 and n not in right.names
    ]
    return ModelData(
        y,
        Grid(values, n, cells, size),
        total[used] if weighted else None,
        sampling,
        clusters,
        cohort.index()[source.subjects],
        facts,
        cells,
        source if str(left) == "pseudo" else None,
        tuple(
            f"The model has one mean for all values of `{n}`; C({n}) would part them."
            for n in pooled
        ),
        cohort.table.frame if cohort.ids is None and cluster is None else None,
        kinds={x.outcome.kind for x in po.computation.quantities} if str(left) == "pseudo" else (),
        time_unit=cohort.time_unit,
        others=(table, subjects),
        frequencies=frequencies,
    )


def _name(cluster: Any) -> str:
    return "cluster" if is_array(cluster) else str(cluster)


def _check_left(used: Mask, columns: Collection[Column]) -> None:
    if not used.any():
        lacking = " or ".join(column.name for column in columns if column.missing.any())
        raise DataError(f"No rows are left to fit: all lack {lacking or 'an outcome or a weight'}.")


def _response(left: Side, values: Mapping[str, Floats]) -> Floats:
    if list(values) == [str(left).strip("`")]:
        return next(iter(values.values()))
    matrix = Design(left, Grid(values, len(next(iter(values.values()), [])))).matrix
    if matrix.size != 1:
        raise DataError(f"The left-hand side '{left}' must be one column. Write a sum as I(a + b).")
    return np.asarray(matrix.rows()[0, 0])


def _reasons(no_outcome: int, incomplete: int, weightless: int, absent: int = 0) -> str:
    counts = {"without an outcome": no_outcome, "incomplete": incomplete, "of weight 0": weightless}
    counts["not in `covariates`"] = absent
    text = ", ".join(f"{count:,} {reason}" for reason, count in counts.items() if count)
    return f" ({text})" if text else ""
