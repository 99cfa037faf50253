"""The result of `score`."""

from collections.abc import Mapping, Sequence

import pandas as pd

from .._errors import DataError
from .._report import Printable, Report


class Scores(Printable):
    """The result of `score`."""

    def __init__(
        self,
        frame: pd.DataFrame,
        differences: pd.DataFrame | None,
        facts: Mapping[str, str],
        notes: Sequence[str],
    ) -> None:
        self._frame = frame
        self._differences = differences
        self._facts = facts
        self._notes = notes

    def to_frame(self) -> pd.DataFrame:
        """Return the measures of each model.

        Returns
        -------
        pandas.DataFrame
            The columns are model, outcome, at, measure, estimate, se, lower and upper. A measure
            that does not exist for these predictions is NaN, and the printed result says why.
        """
        return self._frame.copy()

    def differences(self) -> pd.DataFrame:
        """Return each model's measures less those of each earlier one, its `reference`.

        Returns
        -------
        pandas.DataFrame
            The columns are model, reference, outcome, at, measure, estimate, se, lower, upper and
            p_value.
        """
        if self._differences is None:
            raise DataError("Differences need several models. Give score a dict that names them.")
        return self._differences.copy()

    def _report(self) -> Report:
        keys = [key for key in ("model", "outcome", "at") if self._frame[key].nunique() > 1]
        table = self._frame.set_index([*keys, "measure"])[["estimate", "se", "lower", "upper"]]
        return Report(
            title="Scores of predictions",
            facts=self._facts,
            table=table,
            notes=self._notes,
            whole=False,
        )
