"""The data of a regression, from a table that holds the outcome."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pseudo._base.arrays import Array, Indices, Mask
from pseudo._base.types import ColumnLike, WeightType
from pseudo._base.weights import Weights
from pseudo._estimation.observations.covariates import Located
from pseudo._inference.clusters import Clusters
from pseudo._inputs.formulas.covariates import clean
from pseudo._inputs.formulas.model_matrix import Grid
from pseudo._inputs.formulas.syntax import Side
from pseudo._inputs.history.missing import empty_rows
from pseudo._inputs.tables.columns import Column, any_missing, read_column, refuse_totals
from pseudo._inputs.tables.frames import Table, is_array
from pseudo._inputs.tables.labels import read_ids
from pseudo._inputs.tables.weights import read_weights

from .common import require_some_rows, response, used_and_dropped
from .parts import Display, ModelData, Numbers, Provenance
from .stored import Stored


def from_table(
    left: Side,
    right: Side,
    data: object,
    *,
    cluster: ColumnLike | None,
    weights: ColumnLike | None,
    weight_type: WeightType,
    correlated: bool,
) -> ModelData:
    """Read a table. Rows without an outcome are left out, as are incomplete ones."""
    table = Table(data)
    outcomes = _columns_of(left, table)
    covariates = _columns_of(right, table)
    options = {
        argument: read_column(table, key, argument)
        for argument, key in (("cluster", cluster), ("weights", weights))
        if key is not None
    }
    needed = [*covariates.values(), *options.values()]

    has_outcome = ~any_missing(outcomes.values(), len(table))
    all_weights = Weights.ones(len(table))
    weightless = np.zeros(len(table), dtype=bool)
    if "weights" in options:
        column = options["weights"].without(~has_outcome)
        all_weights = Weights.of(read_weights(column, weight_type), weight_type)
        weightless = all_weights.values == 0
    incomplete = has_outcome & ~weightless & any_missing(needed, len(table))
    used = has_outcome & ~weightless & ~incomplete
    require_some_rows(used, needed)
    refuse_totals([*outcomes.values(), *needed], used)

    rows = slice(None) if used.all() else used  # a slice copies nothing
    row_weights = all_weights.take(rows)
    index = table.index[rows]
    if cluster is None:
        keys = index if table.index.is_unique else pd.Index(np.flatnonzero(used))
        clusters = Clusters.of_singles(keys, "row", row_weights.copies)
    else:
        codes, keys = read_ids(options["cluster"].without(~used))
        by = "cluster" if is_array(cluster) else str(cluster)
        clusters = Clusters.of_groups(codes[rows], keys, by)

    stored = Stored(table, list(outcomes))
    if cluster is None:
        stored.check_repeats(used)
    stored.check_weights(weights, all_weights, weight_type)
    stored.check_outcome(covariates, used)

    occasions = _occasions(table, used) if correlated else {}
    outcome_values = {name: x.without(~used).floats()[rows] for name, x in outcomes.items()}
    y = response(left, outcome_values)
    wrapped = right.wrapped.values()
    values = {name: clean(column, rows, name in wrapped) for name, column in covariates.items()}
    numbers = Numbers(
        y=y[None],
        grid=Grid(subjects=values, n=len(index)),
        weights=row_weights,
        copies=row_weights.copies,
        clusters=clusters,
        occasions=occasions,
    )

    used_rows = _UsedRows(table, np.flatnonzero(used), stored.id_column())
    provenance = Provenance(
        index=index,
        outcome=(str(left), stored.identity()),
        column=used_rows.column,
        subjects=used_rows.subjects,
        unkeyed_table=table if cluster is None else None,
        outcome_columns=tuple(outcomes),
    )

    n_blank = 0 if has_outcome.all() else empty_rows(table, ~has_outcome).sum()
    dropped = {
        "without an outcome": (~has_outcome).sum() - n_blank,
        "incomplete": incomplete.sum(),
        "of weight 0": weightless.sum(),
    }
    is_plain_column = list(outcomes) == [str(left).strip("`")]
    display = Display(
        facts={
            "Outcome": str(left) + stored.label(),
            "Rows": used_and_dropped(len(index), dropped),
        },
        weight_kinds=weight_type if row_weights.given else "",
        caption=stored.label().strip(" ()").replace("_", " ").capitalize() or None,
        outcome_kinds=stored.kinds() if is_plain_column else (),
    )
    return ModelData(numbers, provenance, display)


@dataclass(frozen=True)
class _UsedRows:
    """Reads more of the table, when a figure or a count of subjects asks for it."""

    table: Table
    rows: Indices
    id_column: Any

    def column(self, name: Any) -> Located:
        return Located(read_column(self.table, name, "covariate"), self.rows)

    def subjects(self) -> Indices | None:
        """Return each row's subject, or -1 if its id is missing."""
        if self.id_column is None:
            return None
        return self.column(self.id_column).column.coded()[0][self.rows]


def _columns_of(side: Side, table: Table) -> dict[str, Column]:
    names = side.variables(table.columns)
    return {name: read_column(table, name, "formula") for name in names}


def _occasions(table: Table, used: Mask) -> Mapping[str, Array]:
    """Return the used rows' outcome and time, where the table has such columns."""
    occasions = {}
    for name in ("outcome", "at"):
        if name in table.columns:
            column = read_column(table, name, name)
            if (column.missing & used).any():
                column.fail(column.missing & used, "is missing", "It aligns the rows of a cluster.")
            occasions[name] = clean(column, used, as_category=True)
    return occasions
