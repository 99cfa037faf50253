"""The data of a regression on a table, and what the table says of the pseudo-observations in it.

pandas keeps our ``attrs`` through most steps, but files, other libraries, `concat` and `merge`
may lose them. So the columns are read as well.
"""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pseudo._analyses.data import (
    UNWEIGHTED_ENTRY,
    AnalysisData,
    check_means,
    require_some_rows,
    response,
    used_and_dropped,
)
from pseudo._base.errors import LateEntryWarning, PseudoWarning, WeightWarning, counted, show
from pseudo._base.findings import Finding
from pseudo._base.types import Array, ColumnLike, Indices, Mask, WeightType
from pseudo._base.weights import Weights
from pseudo._estimation.observations.covariates import Located
from pseudo._estimation.observations.records import LATE_ENTRY, WEIGHT_COLUMN
from pseudo._inference.influence import Clusters
from pseudo._inputs.formulas.covariates import clean
from pseudo._inputs.formulas.model_matrix import Grid
from pseudo._inputs.formulas.syntax import Side
from pseudo._inputs.history.missing import empty_rows
from pseudo._inputs.tables.columns import (
    Column,
    any_missing,
    read_column,
    read_weights,
    refuse_totals,
)
from pseudo._inputs.tables.frames import Table, is_array
from pseudo._inputs.tables.labels import read_ids

_ROUNDING = 1e-9
_TELLING = 10  # a column with more values than this tells subjects apart
_ID_NAMES = ("id", "subject", "subject_id", "subjid", "usubjid", "patient", "patient_id", "patid")


@dataclass(frozen=True, kw_only=True)
class TableData(AnalysisData):
    table: Table
    rows: Mask  # those of the table that are used
    weights_key: Any  # as the user gave them

    def column(self, name: Any) -> Located:
        return Located(read_column(self.table, name, "covariate"), np.flatnonzero(self.rows))

    def subjects(self) -> Indices | None:
        if self._id_column is None:
            return None
        return np.asarray(self.column(self._id_column).column.coded()[0][self.rows])

    @property
    def study_size(self) -> float:
        return self.clusters.count

    @property
    def has_several_times(self) -> bool:
        is_long = "pseudo" in self.left.names and "at" in self.table.columns
        return is_long and self._cells("at")[self.rows].nunique() > 1

    @property
    def identity(self) -> Hashable:
        described = ((x["kind"], str(x["state"]), show(x["time"])) for x in self._single_cells)
        return str(self.left), *described

    @property
    def outcome_kinds(self) -> Collection[str]:
        is_plain_column = self.left.names == (str(self.left).strip("`"),)
        return [entry["kind"] for entry in self._single_cells] if is_plain_column else ()

    def caption(self, labels: Mapping[Any, str]) -> str | None:
        return self._label.replace("_", " ").capitalize() or None

    def facts(self) -> dict[str, str]:
        outcome = f"{self.left} ({self._label})" if self._label else str(self.left)
        return {"Outcome": outcome, "Rows": used_and_dropped(len(self.index), self.dropped)}

    def weight_facts(self) -> dict[str, str]:
        return {"Weights": self.weights.kind} if self.weights.given else {}

    def check(self) -> list[Finding]:
        return self._check_repeats() + self._check_weights() + self._check_outcome()

    @cached_property
    def _descriptions(self) -> list[Mapping[str, Any]]:
        """Those of the outcome's columns, from the table's ``attrs``."""
        described = self.table.attrs.get("pseudo", {})
        return [described[name] for name in self.left.names if name in described]

    @property
    def _single_cells(self) -> list[Mapping[str, Any]]:
        """The descriptions of columns that hold one outcome at one time."""
        return [entry for entry in self._descriptions if "kind" in entry]

    @property
    def _label(self) -> str:
        """Such as "survival at 3", or nothing if that is not known."""
        if len(self._descriptions) != 1 or not self._single_cells:
            return ""
        entry = self._descriptions[0]
        state = "" if entry["state"] in (None, [None, None]) else f" {entry['state']}"
        return f"{entry['kind']}{state} at {entry['time']:g}"

    @cached_property
    def _id_column(self) -> Any:
        """The name of the column that tells the subjects apart, or None."""
        name, columns = self._first("id"), self.table.columns
        return (
            name
            if name in columns
            else next((x for x in columns if str(x).lower() in _ID_NAMES), None)
        )

    def _check_outcome(self) -> list[Finding]:
        names = self._first("no_means")
        if names is None and all("no_means" not in entry for entry in self._descriptions):
            # Frames from before the mark "no_means" tell the kind alone.
            kinds = (entry["kind"] for entry in self._single_cells)
            names = [kind for kind in kinds if kind in ("cumulative_hazard", "conditional_mean")]
        elif names and not self._single_cells and "outcome" in self.table.columns:
            of_rows = self._cells("outcome")[self.rows]  # in the long form
            names = [name for name in names if (of_rows == name).any()]
        return check_means(names or [], self.grid.subjects, self._first("by") or [])

    def _check_weights(self) -> list[Finding]:
        """Find late entry without its weights, and any weights that the fit ignores."""
        column, kind = self._first("weights"), self._first("weight_type")
        if not self._descriptions and WEIGHT_COLUMN in self.table.columns:
            column, kind = WEIGHT_COLUMN, "sampling"
        weighted_for: list[str] = []
        if column == WEIGHT_COLUMN:
            weighted_for = self._first("weighted_for") or [LATE_ENTRY]  # all that older frames had

        misuse = self._misuse_of_weights(column, kind, weighted_for)
        findings = [] if misuse is None else [Finding("stored weights", *misuse)]
        if self._first("late_entry") and LATE_ENTRY not in weighted_for:
            findings.append(UNWEIGHTED_ENTRY)
        return findings

    def _misuse_of_weights(
        self, column: Any, kind: str | None, weighted_for: list[str]
    ) -> tuple[str, type[PseudoWarning]] | None:
        """`column` has the weights that the values go with, and `kind` is that of the history's."""
        key, selection = self.weights_key, " and ".join(weighted_for)
        name = key if isinstance(key, str) else None
        of_history_only = name is not None and name == self._first("own_weights")
        is_other = key is not None and name != column and not of_history_only
        if is_other and column in self.table.columns and not self._hold(column):
            return (
                f"These pseudo-observations go with the weights in {column!r}, and the fit has "
                "others in their place. Pass the product of both as `weights`."
            ), WeightWarning

        if weighted_for and (key is None or of_history_only):
            return (
                f"These pseudo-observations are right only with their weights for {selection}. "
                f"Pass weights={WEIGHT_COLUMN!r}, weight_type='sampling'."
            ), LateEntryWarning if LATE_ENTRY in weighted_for else WeightWarning
        if weighted_for and kind == "frequency":
            return (
                f"These weights hold both frequencies and weights for {selection}, so the "
                "standard errors are too large. Give glm the result of observations() itself."
            ), WeightWarning

        as_frequencies = kind == "sampling" and self.weights.kind == "frequency"
        if weighted_for or not (kind and (key is None or as_frequencies)):
            return None
        remedy = "Give"
        if column in self.table.columns:
            remedy = f"Pass weights={column!r}, weight_type={kind!r}, or give"
        return (
            f"These pseudo-observations come from a history with {kind} weights, which the fit "
            f"{'ignores' if key is None else 'takes as frequency weights'}. {remedy} glm the "
            "result of observations() itself."
        ), WeightWarning

    def _check_repeats(self) -> list[Finding]:
        """Find subjects with several rows, which the fit takes as independent."""
        if not self.clusters.own:
            return []
        rows, name = len(self.index), self._id_column
        remedy = "Pass `cluster`, or give glm the result of observations() itself."
        subjects = min((entry.get("subjects", rows) for entry in self._descriptions), default=rows)
        if name is not None:
            subjects = _distinct(self._cells(name)[self.rows], rows)
            remedy = f"Pass cluster={show(name)}."
        elif subjects >= rows:
            subjects = min(self._by_cells(self.rows), self._by_index(self.rows))
        message = (
            f"There are {rows:,} rows for {counted(subjects, 'subject')}, and each is taken as "
            f"independent. {remedy}"
        )
        return [Finding("repeated subjects", message)] if rows > subjects else []

    def _first(self, key: str) -> Any:
        """Return what the first description that says anything under this key says."""
        return next((entry[key] for entry in self._descriptions if entry.get(key)), None)

    def _cells(self, name: Any) -> pd.Series:
        """Return the first column of this name."""
        return self.table.cells(list(self.table.columns).index(name))

    def _by_cells(self, used: Mask) -> int:
        """In the long form, the subjects are as many as the rows of one outcome and time."""
        cells = [name for name in ("outcome", "at") if name in self.table.columns]
        is_wide = bool(self._descriptions) and "kind" in self._descriptions[0]
        if is_wide or "pseudo" not in self.left.names or "at" not in cells:
            return int(used.sum())
        frame = pd.DataFrame({name: self._cells(name).array for name in cells})
        return int(frame[used].value_counts(dropna=False).max())

    def _by_index(self, used: Mask) -> int:
        """Rows of one index are one subject if they agree in a column that tells subjects apart."""
        if self.table.index.is_unique or self.table.index[used].is_unique:
            return int(used.sum())
        frame = self.table.frame.loc[used, ~self.table.columns.duplicated()]
        codes, keys = pd.factorize(frame.index.to_flat_index())
        for name in frame.columns.difference(list(self.left.names), sort=False):
            if frame[name].dtype.kind not in "iufmM":
                continue
            values, levels = pd.factorize(frame[name])
            of_key = np.empty(len(keys), dtype=np.intp)
            of_key[codes] = values
            constant_within_keys = (of_key[codes] == values).all()
            only_counts_rows = frame[name].dtype.kind in "iu" and len(levels) == len(keys)
            if len(levels) > _TELLING and constant_within_keys and not only_counts_rows:
                return len(keys)
        return len(frame)

    def _hold(self, column: Any) -> bool:
        """Tell whether the weights are a product of those in a column with others."""
        stored = read_column(self.table, column, "weights").floats()[self.rows]
        given, both = self.weights, stored > 0
        factors = given.values[both] / stored[both]
        for _, cells in self.table.frame.select_dtypes("number").items():
            if np.allclose(cells.to_numpy(float, na_value=np.nan)[self.rows][both], factors):
                return True

        # The logs of a product rise with those of its factor, with the slope 1.
        logs = np.log([stored[both], given.values[both]])
        if (own := self._first("own_weights")) in self.table.columns:  # which is in both
            logs -= np.log(read_column(self.table, own, "weights").floats()[self.rows][both])
        n_subjects = min(len(factors), self._first("subjects") or len(factors))
        if n_subjects < 2 or np.ptp(logs[0]) < _ROUNDING or np.ptp(np.log(factors)) < _ROUNDING:
            return True
        (variance, covariance), (_, of_given) = np.cov(logs)
        return bool(covariance > max(variance / 2, 3 * np.sqrt(variance * of_given / n_subjects)))


def read_table(
    left: Side,
    right: Side,
    data: object,
    *,
    cluster: ColumnLike | None,
    weights: ColumnLike | None,
    weight_type: WeightType,
    correlated: bool,
) -> TableData:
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

    outcome_values = {name: x.without(~used).floats()[rows] for name, x in outcomes.items()}
    wrapped = right.wrapped.values()
    values = {name: clean(column, rows, name in wrapped) for name, column in covariates.items()}
    n_blank = 0 if has_outcome.all() else empty_rows(table, ~has_outcome).sum()

    return TableData(
        y=response(left, outcome_values)[None],
        grid=Grid(subjects=values, n=len(index)),
        weights=row_weights,
        clusters=clusters,
        index=index,
        left=left,
        dropped={
            "without an outcome": (~has_outcome).sum() - n_blank,
            "incomplete": incomplete.sum(),
            "of weight 0": weightless.sum(),
        },
        occasions=_occasions(table, used) if correlated else {},
        unkeyed_table=table if cluster is None else None,
        table=table,
        rows=used,
        weights_key=weights,
    )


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


def _distinct(ids: pd.Series, rows: int) -> int:
    """Count the subjects. Each row without an id is one."""
    try:
        if ids.is_monotonic_increasing and ids.is_unique:  # which is quick to tell
            return rows
        return int(ids.nunique() + ids.isna().sum())
    except TypeError:  # cells that hold lists
        return rows
