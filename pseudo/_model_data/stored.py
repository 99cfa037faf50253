"""What a table says of the pseudo-observations in it, and the fits that would misuse them.

pandas keeps our ``attrs`` through most steps, but files, other libraries, `concat` and `merge`
may lose them. So the columns are read as well.
"""

from collections.abc import Collection, Hashable, Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from .._arrays import Mask
from .._errors import LateEntryWarning, WeightWarning, counted, listing, show, warn
from .._observations.records import WEIGHT_COLUMN

_ID_NAMES = ("id", "subject", "subject_id", "subjid", "usubjid", "patient", "patient_id", "patid")


class Stored:
    """The descriptions of the `outcomes` among a frame's columns."""

    def __init__(self, frame: pd.DataFrame, outcomes: Collection[str]) -> None:
        self.frame, self.outcomes = frame, outcomes
        described = frame.attrs.get("pseudo", {})
        self.descriptions: list[Mapping[str, Any]] = [
            described[x] for x in outcomes if x in described
        ]

    def _first(self, key: str) -> Any:
        return next((found[key] for found in self.descriptions if found.get(key)), None)

    def label(self) -> str:
        """Return " (survival at 3)", or nothing if that is not known."""
        if len(self.descriptions) != 1 or "kind" not in self.descriptions[0]:
            return ""
        found = self.descriptions[0]
        state = "" if found["state"] in (None, [None, None]) else f" {found['state']}"
        return f" ({found['kind']}{state} at {found['time']:g})"

    def identity(self) -> Hashable:
        """Return what tells these outcomes from others, as far as the table says."""
        return tuple(
            (found["kind"], str(found["state"]), show(found["time"]))
            for found in self.descriptions
            if "kind" in found
        )

    def kinds(self) -> list[str]:
        """Return the kinds of the outcomes, where they are known."""
        return [found["kind"] for found in self.descriptions if "kind" in found]

    def id_column(self) -> Any:
        """Return the name of the column that tells the subjects apart, or None."""
        if (name := self._first("id")) in self.frame:
            return name
        return next((x for x in self.frame.columns if str(x).lower() in _ID_NAMES), None)

    def check_outcome(self, covariates: Iterable[str], used: Mask) -> None:
        """Warn of outcomes that are no means."""
        names = self._first("no_means")
        if names is None and all("no_means" not in found for found in self.descriptions):
            names = [
                kind for kind in self.kinds() if kind in ("cumulative_hazard", "conditional_mean")
            ]
        elif names and "kind" not in self.descriptions[0] and "outcome" in self.frame:
            names = [name for name in names if (self.frame["outcome"][used] == name).any()]
        warn_if_no_means(names or [], covariates, self._first("by") or [])

    def check_weights(self, weights: Any, weight_type: str) -> None:
        """Warn of late entry without its weights, and of any weights that the fit ignores."""
        column, kind = self._first("weights"), self._first("weight_type")
        if not self.descriptions and WEIGHT_COLUMN in self.frame:
            column, kind = WEIGHT_COLUMN, "sampling"
        if column == WEIGHT_COLUMN:
            own = isinstance(weights, str) and weights == self._first("own_weights")
            if weights is None or own:
                warn(
                    "These pseudo-observations are right only with their weights for late entry. "
                    f"Pass weights={WEIGHT_COLUMN!r}, weight_type='sampling'.",
                    LateEntryWarning,
                )
            elif kind == "frequency":
                warn(
                    "These weights hold both frequencies and weights for late entry, so the "
                    "standard errors are too large. Give glm the result of observations() itself.",
                    WeightWarning,
                )
            return
        if self._first("late_entry"):
            warn_of_late_entry()
        if kind and (weights is None or (kind, weight_type) == ("sampling", "frequency")):
            remedy = (
                f"Pass weights={column!r}, weight_type={kind!r}, or give"
                if column in self.frame
                else "Give"
            )
            warn(
                f"These pseudo-observations come from a history with {kind} weights, which the fit "
                f"{'ignores' if weights is None else f'takes as {weight_type} weights'}. {remedy} "
                "glm the result of observations() itself.",
                WeightWarning,
            )

    def check_repeats(self, used: Mask) -> None:
        """Warn if subjects have several rows, which the fit takes as independent."""
        frame, rows = self.frame.loc[:, ~self.frame.columns.duplicated()], int(used.sum())
        name = self.id_column()
        remedy = "Pass `cluster`, or give glm the result of observations() itself."
        subjects = min((found.get("subjects", rows) for found in self.descriptions), default=rows)
        if name is not None:
            subjects, remedy = _distinct(frame[name][used], rows), f"Pass cluster={show(name)}."
        elif subjects >= rows:
            subjects = min(self._by_cells(frame, used), self._by_index(frame, used))
        if rows > subjects:
            warn(
                f"There are {rows:,} rows for {counted(subjects, 'subject')}, and each is taken "
                f"as independent. {remedy}"
            )

    def _by_cells(self, frame: pd.DataFrame, used: Mask) -> int:
        """In the long form, the subjects are as many as the rows of one outcome and time."""
        cells = [name for name in ("outcome", "at") if name in frame]
        if (
            "pseudo" not in self.outcomes
            or "at" not in cells
            or (self.descriptions and "kind" in self.descriptions[0])
        ):
            return int(used.sum())
        return int(frame.loc[used, cells].value_counts(dropna=False).max())

    def _by_index(self, frame: pd.DataFrame, used: Mask) -> int:
        """Rows of one index are one subject if they agree in a column that tells subjects apart."""
        if frame.index.is_unique or (frame := frame[used]).index.is_unique:
            return int(used.sum())
        codes, keys = pd.factorize(frame.index.to_flat_index())
        for name in frame.columns.difference(list(self.outcomes), sort=False):
            if frame[name].dtype.kind in "iufmM":
                values, levels = pd.factorize(frame[name])
                example = np.empty(len(keys), dtype=np.intp)
                example[codes] = values
                counts_rows = frame[name].dtype.kind in "iu" and len(levels) == len(keys)
                if len(levels) > 10 and not counts_rows and (example[codes] == values).all():
                    return len(keys)
        return len(frame)


def _distinct(ids: pd.Series, rows: int) -> int:
    try:
        return (
            rows
            if ids.is_monotonic_increasing and ids.is_unique
            else ids.nunique() + ids.isna().sum()
        )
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
