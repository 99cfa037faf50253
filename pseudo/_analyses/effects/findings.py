"""The analyses of one call of `compare`, over its landmarks and subgroups."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from pseudo._base.arrays import Floats, Mask
from pseudo._base.errors import DataError, warn
from pseudo._base.repeats import Repeats
from pseudo._base.tasks import showing
from pseudo._estimation.observations.covariates import Covariates
from pseudo._estimation.observations.records import Records
from pseudo._inference.basis import gram
from pseudo._inputs.formulas.covariates import clean, own_names
from pseudo._inputs.tables.frames import is_array
from pseudo._inputs.tables.labels import find
from pseudo._inputs.tables.times import as_shown

from .analysis import Analysis, Options, analyse
from .arms import Incomparable, levels_of
from .overall_tests import Means
from .subgroups import Subgroup, subgroups, with_keys

_OUR_COLUMNS = ("outcome", "at", "contrast", "level", "reference", "estimate", "se", "lower")
_OUR_COLUMNS += ("upper", "p_value", "term", "subjects", "events")  # type: ignore[assignment]


class Stratum(NamedTuple):
    """An analysis, and what tells it from the others."""

    landmark: Mapping[str, Any]  # {"landmark": time}, or nothing
    column: str | None
    level: Any
    analysis: Analysis


@dataclass(frozen=True, kw_only=True)
class Findings:
    records: Records
    covariates: Sequence[Covariates]  # of each landmark
    options: Options
    by: Sequence[str]
    strata: Sequence[Stratum] = ()
    lacking: Mapping[str, Mask] = field(default_factory=dict)  # the records without each by-column

    def analysed(self) -> "Findings":
        """Compare the treatments in each subgroup at each landmark."""
        options, parts = self.options, self.records.by_landmark()
        required: Sequence[Any] = ()
        if self.by or self.records.landmarks is not None:  # all must have the same reference
            required = self._compared_levels()
            options = replace(options, values=required)
        strata = []
        lacking = {x: np.ones(len(self.records), dtype=bool) for x in self.by}
        with showing("Comparing:"), Repeats() as repeats:
            for part, covariates in zip(parts, self.covariates, strict=True):
                records, of_parts = part.records, part.records.of_parts()
                for subgroup in subgroups(covariates, records.weights.positive, list(self.by)):
                    if subgroup.column is not None and subgroup.among is not None:
                        lacking[subgroup.column][part.places] &= ~subgroup.among.records
                    with repeats.at(f"{subgroup.words} {part.words}".strip()):
                        found = _try(records, of_parts, covariates, subgroup, options, required)
                    if found is not None:
                        strata.append(Stratum(part.labels, subgroup.column, subgroup.level, found))
        if not strata:
            raise DataError(
                f"No subgroup or landmark has two or more subjects of each level of "
                f"{options.treatment!r}. Merge subgroups, or choose the levels with `values`."
            )
        return replace(self, strata=strata, lacking=lacking)

    def _compared_levels(self) -> list[Any]:
        located = [x.one(self.options.treatment, "treatment") for x in self.covariates]
        counts = [part.records.weights.positive for part in self.records.by_landmark()]
        rows = [x.rows[kept & ~x.missing] for x, kept in zip(located, counts, strict=True)]
        levels = levels_of(clean(located[0].column, np.concatenate(rows), as_category=True))
        wanted = self.options.values
        if wanted is None:
            return levels
        return [
            levels[find(x, levels, "level")] for x in (wanted if is_array(wanted) else [wanted])
        ]

    @cached_property
    def overall(self) -> "Findings":
        """The same without subgroups, which a forest shows above them."""
        return replace(self, by=()).analysed()

    @cached_property
    def headings(self) -> dict[str, str]:
        """What the frames call each by-column."""
        return {old: new for new, old in own_names(self.by, _OUR_COLUMNS, self.by).items()}

    @property
    def keys(self) -> list[str]:
        """The columns that tell the analyses apart."""
        return [*self.headings.values(), *self.strata[0].landmark]

    def _stacked(self, frames: Sequence[pd.DataFrame], keep_index: bool = False) -> pd.DataFrame:
        """Put a frame of each analysis behind its keys."""
        keyed = []
        for stratum, frame in zip(self.strata, frames, strict=True):
            keys = {
                new: stratum.level if old == stratum.column else None
                for old, new in self.headings.items()
            }
            keyed.append(with_keys(frame, keys if keep_index else {**keys, **stratum.landmark}))
        stacked = pd.concat(keyed, ignore_index=not keep_index)
        whole_columns = self.keys if len(self.by) < 2 else list(self.strata[0].landmark)
        for name in stacked.columns.intersection(whole_columns):
            stacked[name] = stacked[name].infer_objects()
        if "outcome" in stacked and not keep_index:
            stacked["outcome"] = pd.Categorical(stacked["outcome"], self.records.outcomes)
        return stacked

    def frame(self) -> pd.DataFrame:
        return self._stacked([stratum.analysis.frame for stratum in self.strata])

    def notes(self) -> list[str]:
        """Return those of all the analyses, each once."""
        return list(dict.fromkeys(note for x in self.strata for note in x.analysis.notes))

    def within_range(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Cut the limits of the means off at the outcome's range, for a table or a figure."""
        records, frame = self.records, frame.copy()
        for quantity in records.quantities:
            bounds = zip(records.times, *quantity.bounds(records.elapsed), strict=True)
            is_mean = (frame["contrast"] == "mean") & (frame["outcome"] == quantity.name)
            for time, low, high in bounds:
                rows = is_mean & (frame["at"] == time)
                estimates = frame["estimate"][rows]
                frame.loc[rows, "lower"] = frame["lower"][rows].clip(np.minimum(low, estimates))
                frame.loc[rows, "upper"] = frame["upper"][rows].clip(
                    None, np.maximum(high, estimates)
                )
        return frame

    def balance(self) -> pd.DataFrame | None:
        frames = [stratum.analysis.balance for stratum in self.strata]
        given = [frame for frame in frames if frame is not None]
        return self._stacked(given) if any(len(frame) for frame in given) else None

    def weights(self) -> pd.DataFrame:
        frames = [stratum.analysis.weights() for stratum in self.strata]
        given = [frame for frame in frames if frame is not None]
        if not given:
            raise DataError("There is no model of the treatment. Give compare `adjust`.")
        return self._stacked(given, keep_index=True)

    def counts(self) -> pd.DataFrame:
        """Return the subjects and events of each row of the means in `frame`."""
        frames = []
        for stratum in self.strata:
            subjects, events = stratum.analysis.counts()
            labels = [self.records.outcomes, as_shown(self.records.times), stratum.analysis.levels]
            index = pd.MultiIndex.from_product(labels, names=["outcome", "at", "level"])
            columns = {"subjects": np.resize(subjects, events.size), "events": events.ravel()}
            frames.append(pd.DataFrame(columns, index).reset_index())
        return self._stacked(frames)

    def families(self) -> Iterator[tuple[dict[str, Any], Means]]:
        """Yield the means of each outcome in one column's subgroups, at each landmark."""
        families: dict[tuple[Any, ...], list[Stratum]] = {}
        for stratum in self.strata:
            families.setdefault((stratum.column, *stratum.landmark.values()), []).append(stratum)
        for strata in families.values():
            keys = {"by": strata[0].column} if len(self.by) > 1 else {}
            analyses = [stratum.analysis for stratum in strata]
            dfs = [analysis.df for analysis in analyses if analysis.df is not None]
            for place, outcome in enumerate(self.records.outcomes):
                means = Means(
                    values=np.array([x.moments[place].means for x in analyses]),
                    covariance=_covariance(analyses, place),
                    eventless=np.array([x.eventless[place] for x in analyses]),
                    at_zero=np.array([x.at_zero[place] for x in analyses]),
                    df=min(dfs, default=None),
                )
                yield {**keys, **strata[0].landmark, "outcome": outcome}, means


def _try(
    records: Records,
    parts: Records,
    covariates: Covariates,
    subgroup: Subgroup,
    options: Options,
    required: Sequence[Any],
) -> Analysis | None:
    """Among several analyses, one that has nothing to compare is left out with a warning."""
    try:
        return analyse(records, parts, covariates, subgroup, options, required)
    except Incomparable as error:
        if not required:
            raise DataError(str(error)) from None
        warn(f"This comparison is left out. {str(error).partition('. ')[0].rstrip('.')}.")
        return None


def _covariance(analyses: Sequence[Analysis], outcome: int) -> Floats:
    """Return that of the means by [subgroup, time, level]. Subgroups may share a cluster."""
    influences = [x.moments[outcome].influence for x in analyses]
    influences = [influence.reshape(-1, influence.shape[2]) for influence in influences]
    if len(analyses) == 1 or analyses[0].arms.clusters.own:
        return np.asarray(block_diag(*map(gram, influences)))
    places = [analysis.cluster_places() for analysis in analyses]
    together = np.zeros((len(analyses), len(influences[0]), max(x.max() for x in places) + 1))
    for out, of_analysis, influence in zip(together, places, influences, strict=True):
        out[:, of_analysis] = influence
    return gram(together.reshape(-1, together.shape[2]))
