"""The report of the Cox models behind `censoring=`, and the weights themselves."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from pseudo._base.errors import DataError, show
from pseudo._base.tasks import one_blas_thread
from pseudo._base.types import Floats, Times
from pseudo._display.report import Printable, Report
from pseudo._estimation.censoring.model import EVERY_REASON, Censoring, for_reason
from pseudo._inputs.tables.times import TOLERANCE, until

from .part import Part
from .records import Records


class CensoringModel(Printable):
    """The Cox models behind weighted pseudo-observations, fitted in each by-group."""

    def __init__(self, records: Records) -> None:
        self._records = records
        self._coefficients = _of_all(records, _coefficients)
        self._weights = _of_all(records, partial(_largest_weights, records.times))

    def to_frame(self) -> pd.DataFrame:
        """Return the log hazard ratios of being censored.

        Returns
        -------
        pandas.DataFrame
            The columns are reason, if reasons were named; the by-columns; term, estimate and se.
        """
        frame = self._coefficients
        return frame[sorted(frame.columns, key=lambda name: name != self._reason)].copy()

    @property
    def _reason(self) -> str | None:
        assert self._records.censoring is not None
        return "reason" if _has_reasons(self._records.censoring) else None

    @property
    def largest_weights(self) -> pd.DataFrame:
        """The largest weight up to each time: by-columns, at and weight.

        A subject with the average chance of staying uncensored has a weight of about 1.
        """
        return self._weights.copy()

    def weights(self, at: Times | None = None) -> pd.DataFrame:
        """Return the weight of each subject who is still under observation at some times.

        It is the weight with which a transition then counts: the chance of being uncensored
        without covariates, over the subject's own chance, times any `censoring_weights`. After a
        landmark it starts at 1, and the earlier censoring is in the result's `weights`.

        Parameters
        ----------
        at : float or list of float, optional
            Times up to the last of the result, or windows at stacked landmarks. By default the
            result's own.

        Returns
        -------
        pandas.DataFrame
            The columns are id; landmark, if there are several; the by-columns, at and weight.

        Examples
        --------
        >>> data = pseudo.datasets.bmt()
        >>> history = pseudo.History.from_competing_risks(data, time="time", event="cause")
        >>> po = pseudo.observations(history, pseudo.survival(), 1500, censoring="age")
        >>> len(po.censoring_model.weights(1000)) == sum(data["time"] >= 1000)
        True
        """
        records = self._records
        times = records.times if at is None else records.whole.requested(at)
        if (times > until(records.times.max())).any():
            raise DataError(
                f"The censoring is modelled up to time {show(records.times.max())}, and not at "
                f"{show(times.max())}. Compute the values with that time among them."
            )
        frame = _of_all(records, partial(_weights_at, records, times))
        return frame[sorted(frame.columns, key=lambda name: name != "id")]

    def _report(self) -> Report:
        assert self._records.censoring is not None
        options = self._records.censoring.options
        facts = {f"Formula{for_reason(reason)}": x for reason, x in options.formulas.items()}
        if options.weights is not None:
            facts["Your own weights"] = options.weights
        facts["Largest weights"] = describe_weights(self)

        return Report(title="Cox model of the censoring times", facts=facts, table=self.to_frame())


# Some columns for each by-group.
_Blocks: TypeAlias = list[tuple[int, dict[str, Any]]]


def _of_all(records: Records, of_part: Callable[[Part], _Blocks]) -> pd.DataFrame:
    """Gather all the groups and parts, behind the columns that tell them apart."""
    frames = [
        _behind(part.labels, part.computation.groups.stack(of_part(part))) for part in records.parts
    ]
    return pd.concat(frames, ignore_index=True)


def _behind(labels: Mapping[str, Any], frame: pd.DataFrame) -> pd.DataFrame:
    return frame.assign(**labels)[list(dict.fromkeys([*labels, *frame.columns]))]


def _has_reasons(censoring: Censoring) -> bool:
    return censoring.models[0].label is not EVERY_REASON


def _coefficients(part: Part) -> _Blocks:
    assert part.censoring is not None
    blocks = []
    for number, model in enumerate(part.censoring.models):
        names = model.covariates.names
        reason = {"reason": np.array([model.label] * len(names), dtype=object)}
        for group, summary in sorted(part.computed.fitted.items()):
            fit = summary.reasons[number]
            columns = {"term": names, "estimate": fit.estimate, "se": fit.se}
            blocks.append((group, reason | columns if _has_reasons(part.censoring) else columns))
    return blocks


def _largest_weights(times: Floats, part: Part) -> _Blocks:
    fitted = sorted(part.computed.fitted.items())
    return [(group, {"at": times, "weight": summary.largest_weight}) for group, summary in fitted]


def _weights_at(records: Records, times: Floats, part: Part) -> _Blocks:
    """Fit the models again, since their arrays are too large to keep."""
    assert part.censoring is not None
    origin, index = part.cohort.origin, part.cohort.index().to_flat_index().to_numpy()
    shift, blocks = origin if records.axis.is_window else 0.0, []
    for sample in part.computation.samples():
        with one_blas_thread():
            weights = part.censoring.fit(sample).weights
        for time in times:
            spells = weights.at_risk(shift + time, origin)
            columns = {
                "id": index[sample.members][weights.spells.subject[spells]],
                "at": np.full(len(spells), time),
                "weight": weights.at(spells, (shift + time) * (1 - TOLERANCE)),
            }
            blocks.append((sample.group, columns))
    return blocks


def describe_weights(model: CensoringModel) -> str:
    """Return the largest weight at each time, for a report."""
    largest = model.largest_weights.groupby("at", sort=False)["weight"].max()
    return ", ".join(f"{weight:.3g} at {time:g}" for time, weight in largest.items())
