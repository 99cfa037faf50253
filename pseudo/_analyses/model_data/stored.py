"""What a table says of the pseudo-observations in it, and the fits that would misuse them.

pandas keeps our ``attrs`` through most steps, but files, other libraries, `concat` and `merge`
may lose them. So the columns are read as well.
"""

from collections.abc import Collection, Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from pseudo._base.arrays import Mask
from pseudo._base.errors import LateEntryWarning, WeightWarning, counted, listing, show, warn
from pseudo._base.weights import Weights
from pseudo._estimation.observations.records import LATE_ENTRY, WEIGHT_COLUMN
from pseudo._inputs.tables.columns import read_column
from pseudo._inputs.tables.frames import Table

_ROUNDING = 1e-9
_TELLING = 10  # a column with more values than this tells subjects apart
_ID_NAMES = ("id", "subject", "subject_id", "subjid", "usubjid", "patient", "patient_id", "patid")


class Stored:
    """The descriptions of the `outcomes` among a table's columns."""

    def __init__(self, table: Table, outcomes: Collection[str]) -> None:
        self.table = table
        self.outcomes = outcomes
        described = table.attrs.get("pseudo", {})
        self.descriptions: list[Mapping[str, Any]] = [
            described[name] for name in outcomes if name in described
        ]

    def _first(self, key: str) -> Any:
        """Return what the first description that says anything under this key says."""
        return next((entry[key] for entry in self.descriptions if entry.get(key)), None)

    def _column(self, name: Any) -> pd.Series:
        """Return the first column of this name."""
        return self.table.cells(list(self.table.columns).index(name))

    def label(self) -> str:
        """Return " (survival at 3)", or nothing if that is not known."""
        if len(self.descriptions) != 1 or "kind" not in self.descriptions[0]:
            return ""
        entry = self.descriptions[0]
        state = "" if entry["state"] in (None, [None, None]) else f" {entry['state']}"
        return f" ({entry['kind']}{state} at {entry['time']:g})"

    def identity(self) -> Hashable:
        """Return what tells these outcomes from others, as far as the table says."""
        return tuple(
            (entry["kind"], str(entry["state"]), show(entry["time"]))
            for entry in self.descriptions
            if "kind" in entry
        )

    def kinds(self) -> list[str]:
        """Return the kinds of the outcomes, where they are known."""
        return [entry["kind"] for entry in self.descriptions if "kind" in entry]

    def id_column(self) -> Any:
        """Return the name of the column that tells the subjects apart, or None."""
        name = self._first("id")
        if name in self.table.columns:
            return name
        return next(
            (column for column in self.table.columns if str(column).lower() in _ID_NAMES), None
        )

    def check_outcome(self, covariates: Iterable[str], used: Mask) -> None:
        """Warn of outcomes that are no means."""
        names = self._first("no_means")
        if names is None and all("no_means" not in entry for entry in self.descriptions):
            # Frames from before the mark "no_means" tell the kind alone.
            names = [
                kind for kind in self.kinds() if kind in ("cumulative_hazard", "conditional_mean")
            ]
        elif names and "kind" not in self.descriptions[0] and "outcome" in self.table.columns:
            of_rows = self._column("outcome")[used]  # in the long form
            names = [name for name in names if (of_rows == name).any()]
        warn_if_no_means(names or [], covariates, self._first("by") or [])

    def check_weights(self, weights: Any, given: Weights, weight_type: str) -> None:
        """Warn of late entry without its weights, and of any weights that the fit ignores."""
        column = self._first("weights")
        kind = self._first("weight_type")
        if not self.descriptions and WEIGHT_COLUMN in self.table.columns:
            column, kind = WEIGHT_COLUMN, "sampling"
        are_known = isinstance(weights, str) and weights in (column, self._first("own_weights"))
        is_other = weights is not None and not are_known
        if is_other and column in self.table.columns and not self._are_held(column, given):
            warn(
                f"These pseudo-observations go with the weights in {column!r}, and the fit has "
                f"others in their place. Pass the product of both as `weights`.",
                WeightWarning,
            )
            return
        if column == WEIGHT_COLUMN:
            self._check_entry_weights(weights, kind)
            return
        if self._first("late_entry"):
            warn_of_late_entry()
        if kind and weights is None:
            misuse = "ignores"
        elif kind == "sampling" and weight_type == "frequency":
            misuse = "takes as frequency weights"
        else:
            return
        remedy = "Give"
        if column in self.table.columns:
            remedy = f"Pass weights={column!r}, weight_type={kind!r}, or give"
        warn(
            f"These pseudo-observations come from a history with {kind} weights, which the fit "
            f"{misuse}. {remedy} glm the result of observations() itself.",
            WeightWarning,
        )

    def _are_held(self, column: Any, given: Weights) -> bool:
        """Tell whether some weights are a product of those in a column with others."""
        stored = read_column(self.table, column, "weights").floats()
        both = (stored > 0) & (given.values > 0)
        factors = given.values[both] / stored[both]
        for _, cells in self.table.frame.select_dtypes("number").items():
            if np.allclose(cells.to_numpy(float, na_value=np.nan)[both], factors):
                return True

        # The logs of a product rise with those of its factor, with the slope 1.
        logs = np.log([stored[both], given.values[both]])
        if (own := self._first("own_weights")) in self.table.columns:  # which is in both
            logs -= np.log(read_column(self.table, own, "weights").floats()[both])
        n_subjects = min(len(factors), self._first("subjects") or len(factors))
        if n_subjects < 2 or np.ptp(logs[0]) < _ROUNDING or np.ptp(np.log(factors)) < _ROUNDING:
            return True
        (variance, covariance), (_, of_given) = np.cov(logs)
        return bool(covariance > max(variance / 2, 3 * np.sqrt(variance * of_given / n_subjects)))

    def _check_entry_weights(self, weights: Any, history_kind: str | None) -> None:
        weighted_for = self._first("weighted_for") or [LATE_ENTRY]  # all that older frames had
        selection = " and ".join(weighted_for)
        of_history_only = isinstance(weights, str) and weights == self._first("own_weights")
        if weights is None or of_history_only:
            warn(
                f"These pseudo-observations are right only with their weights for {selection}. "
                f"Pass weights={WEIGHT_COLUMN!r}, weight_type='sampling'.",
                LateEntryWarning if LATE_ENTRY in weighted_for else WeightWarning,
            )
        elif history_kind == "frequency":
            warn(
                f"These weights hold both frequencies and weights for {selection}, so the "
                "standard errors are too large. Give glm the result of observations() itself.",
                WeightWarning,
            )
        if self._first("late_entry") and LATE_ENTRY not in weighted_for:
            warn_of_late_entry()

    def check_repeats(self, used: Mask) -> None:
        """Warn if subjects have several rows, which the fit takes as independent."""
        rows = int(used.sum())
        name = self.id_column()
        remedy = "Pass `cluster`, or give glm the result of observations() itself."
        subjects = min((entry.get("subjects", rows) for entry in self.descriptions), default=rows)
        if name is not None:
            subjects = _distinct(self._column(name)[used], rows)
            remedy = f"Pass cluster={show(name)}."
        elif subjects >= rows:
            subjects = min(self._by_cells(used), self._by_index(used))
        if rows > subjects:
            warn(
                f"There are {rows:,} rows for {counted(subjects, 'subject')}, and each is taken "
                f"as independent. {remedy}"
            )

    def _by_cells(self, used: Mask) -> int:
        """In the long form, the subjects are as many as the rows of one outcome and time."""
        cells = [name for name in ("outcome", "at") if name in self.table.columns]
        is_wide = bool(self.descriptions) and "kind" in self.descriptions[0]
        if is_wide or "pseudo" not in self.outcomes or "at" not in cells:
            return int(used.sum())
        frame = pd.DataFrame({name: self._column(name).array for name in cells})
        return int(frame[used].value_counts(dropna=False).max())

    def _by_index(self, used: Mask) -> int:
        """Rows of one index are one subject if they agree in a column that tells subjects apart."""
        if self.table.index.is_unique or self.table.index[used].is_unique:
            return int(used.sum())
        frame = self.table.frame.loc[used, ~self.table.columns.duplicated()]
        codes, keys = pd.factorize(frame.index.to_flat_index())
        for name in frame.columns.difference(list(self.outcomes), sort=False):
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


def _distinct(ids: pd.Series, rows: int) -> int:
    """Count the subjects. Each row without an id is one."""
    try:
        if ids.is_monotonic_increasing and ids.is_unique:  # which is quick to tell
            return rows
        return int(ids.nunique() + ids.isna().sum())
    except TypeError:  # cells that hold lists
        return rows


def warn_of_late_entry() -> None:
    warn(
        "These pseudo-observations come from data with late entry, for which the regression is "
        "biased: only survivors enter. Pass late_entry='weight' to pseudo.observations, or use a "
        "landmark at which everybody has entered.",
        LateEntryWarning,
    )


def warn_if_no_means(names: list[str], covariates: Iterable[str], by: Collection[str]) -> None:
    """Warn of a regression on outcomes that no subject has, unless `by` holds its covariates."""
    others = [name for name in covariates if name not in (*by, "outcome", "at")]
    if names and others:
        warn(
            f"{listing(names)} is not the mean of something that each subject has, so its "
            f"pseudo-observations do not have the right mean given {listing(others)}, and the "
            "coefficients are biased. Pass categorical covariates as `by` to observations too. Or "
            "model failure() with link='cloglog' for hazard ratios, mean_count(), or "
            "restricted_mean(). For a ratio of outcomes, use pseudo.compare."
        )
