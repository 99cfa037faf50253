"""The analyses of one call of `compare`, over its landmarks and subgroups."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy.linalg import block_diag

from pseudo._base.errors import DataError, listing
from pseudo._base.findings import Finding, collecting, notes_in, report
from pseudo._base.tasks import showing
from pseudo._base.types import Floats, Mask
from pseudo._base.weights import Weights
from pseudo._estimation.observations.covariates import Covariates
from pseudo._estimation.observations.records import Records
from pseudo._inference.basis import gram
from pseudo._inference.effective_size import Regression
from pseudo._inputs.formulas.covariates import clean, own_names
from pseudo._inputs.tables.frames import is_array
from pseudo._inputs.tables.labels import find
from pseudo._inputs.tables.times import as_shown

from .analysis import CompareOptions, Stratum, compare_in
from .arms import Incomparable, levels_of, subgroups, with_keys
from .baseline import summaries
from .overall_tests import Means

_OUR_COLUMNS = ("outcome", "at", "contrast", "level", "reference", "estimate", "se", "lower")
_OUR_COLUMNS += ("upper", "p_value", "term", "subjects", "events")  # type: ignore[assignment]


def compare_treatments(
    records: Records, covariates: Sequence[Covariates], options: CompareOptions
) -> "Effects":
    """Compare the treatments in each subgroup of each part of the records. Report the findings."""
    is_divided = bool(options.by or records.labels)
    required = _compared_levels(records, covariates, options) if is_divided else []
    in_each = replace(options, values=required) if is_divided else options  # with one reference

    strata, findings, n_places = [], [], 0
    lacking = {name: np.ones(len(records), dtype=bool) for name in options.by}
    with showing("Comparing:"):
        for (part, places), columns in zip(records.apart(), covariates, strict=True):
            linear_parts = part.of_linear_parts()
            for subgroup in subgroups(columns, part.weights.positive, list(options.by)):
                with collecting(f"{subgroup.words} {part.parts[0].place}".strip()) as found:
                    try:
                        stratum, own = compare_in(
                            part, linear_parts, columns, subgroup, in_each, required
                        )
                        strata.append(stratum)
                    except Incomparable as error:
                        if not is_divided:
                            raise DataError(str(error)) from None
                        own = [
                            Finding(
                                "left out",
                                f"This comparison is left out. {error.problem}",
                                about=(error.problem,),
                            )
                        ]
                    found += own
                findings += found
                n_places += 1
                if subgroup.column is not None and subgroup.among is not None:
                    lacking[subgroup.column][places] &= ~subgroup.among.records

    report(findings, n_places)
    if not strata:
        raise DataError(
            f"No subgroup or landmark has two or more subjects of each level of "
            f"{options.treatment!r}. Merge subgroups, or choose the levels with `values`."
        )
    return Effects(
        records=records,
        covariates=covariates,
        options=options,
        strata=strata,
        notes=notes_in(findings, n_places),
        lacking=lacking,
    )


def _compared_levels(
    records: Records, covariates: Sequence[Covariates], options: CompareOptions
) -> list[Any]:
    located = [columns.one(options.treatment, "treatment") for columns in covariates]
    counts = [part.weights.positive for part, _ in records.apart()]
    rows = [x.rows[kept & ~x.missing] for x, kept in zip(located, counts, strict=True)]
    levels = levels_of(clean(located[0].column, np.concatenate(rows), as_category=True))
    if options.values is None:
        return levels
    wanted = options.values if is_array(options.values) else [options.values]
    return [levels[find(value, levels, "level")] for value in wanted]


@dataclass(frozen=True, kw_only=True)
class Effects:
    records: Records
    covariates: Sequence[Covariates]  # of each part of the records
    options: CompareOptions
    strata: Sequence[Stratum]
    notes: Sequence[str]  # on the checks that could not be made
    lacking: Mapping[str, Mask]  # the records without each by-column

    @cached_property
    def overall(self) -> "Effects":
        """The same without subgroups, which a forest shows above them."""
        return compare_treatments(self.records, self.covariates, replace(self.options, by=()))

    @cached_property
    def headings(self) -> dict[str, str]:
        """What the frames call each by-column."""
        return {
            old: new
            for new, old in own_names(self.options.by, _OUR_COLUMNS, self.options.by).items()
        }

    @property
    def keys(self) -> list[str]:
        """The columns that tell the analyses apart."""
        return [*self.headings.values(), *self.strata[0].labels]

    def facts(self) -> dict[str, str]:
        """Say what was compared in whom, and how, for a report."""
        options, first = self.options, self.strata[0]
        subjects = self._subjects() if self.keys else first.data.facts()["Subjects"]
        facts = {**self.records.facts(), "Subjects": subjects}
        facts |= {
            "Treatment": f"{options.treatment}, against {first.levels[0]}",
            "Adjustment": "none",
        }
        propensity = None if options.is_randomized else options.propensity_model
        if propensity is not None:
            how = "weighting" if options.outcome_model is None else options.method.replace("_", " ")
            treated = f"the treated ({options.treatment} = {listing(first.levels[1:], 20)})"
            whom = {"all": "everybody", "treated": treated, "overlap": "the overlap population"}
            facts["Adjustment"] = f"{how}, for {whom[options.target]}"
        if options.is_randomized:
            facts["Adjustment"] = "none" if options.outcome_model is None else "for precision"
            facts["Randomised"] = f"within {', '.join(options.strata)}" if options.strata else "yes"
        if options.outcome_model is not None:
            facts["Outcome model"] = f"{options.outcome_model}; {options.link} link"
        if propensity is not None and (
            options.method != "regression" or options.target == "overlap"
        ):
            facts["Propensity model"] = propensity

        facts |= first.data.weight_facts()
        if not (clusters := first.arms.clusters).own:
            facts["Clusters"] = (
                clusters.by if self.keys else f"{len(clusters.keys):,} ({clusters.by})"
            )
        if options.cov_type == "hc3":
            facts["Variance"] = "hc3"
        band = ", simultaneous over the times" if options.simultaneous else ""
        return facts | {"Intervals": f"{100 * (1 - options.alpha):g}%{self._law()}{band}"}

    def _law(self) -> str:
        df = self.strata[0].intervals.df
        if df is None:
            return ""
        return ", from t" if self.keys else f", from t with {df:,.0f} degrees of freedom"

    def _subjects(self) -> str:
        """Count those who are in any of the strata, and those who lack each by-column."""
        records, counts = self.records, self.records.weights.positive
        used = [x.data.records.subjects[x.data.used] for x in self.strata]
        n_used, n_all = (
            len(np.unique(np.concatenate(used))),
            records.n_subjects_of(np.flatnonzero(counts)),
        )
        text = f"{n_used:,} used" + f", {n_all - n_used:,} dropped" * (n_all > n_used)
        for name, lacking in self.lacking.items():
            if n_lacking := records.n_subjects_of(np.flatnonzero(lacking & counts)):
                text += f"; {n_lacking:,} lack {name}"
        return text

    def _stacked(self, frames: Sequence[pd.DataFrame], keep_index: bool = False) -> pd.DataFrame:
        """Put a frame of each analysis behind its keys."""
        keyed = []
        for stratum, frame in zip(self.strata, frames, strict=True):
            keys = {
                new: stratum.subgroup.level if old == stratum.subgroup.column else None
                for old, new in self.headings.items()
            }
            keyed.append(with_keys(frame, keys if keep_index else {**keys, **stratum.labels}))
        stacked = pd.concat(keyed, ignore_index=not keep_index)
        whole_columns = self.keys if len(self.options.by) < 2 else list(self.strata[0].labels)
        for name in stacked.columns.intersection(whole_columns):
            stacked[name] = stacked[name].infer_objects()
        if "outcome" in stacked and not keep_index:
            stacked["outcome"] = pd.Categorical(stacked["outcome"], self.records.outcomes)
        return stacked

    def frame(self) -> pd.DataFrame:
        return self._stacked([stratum.frame for stratum in self.strata])

    def degrees_of_freedom(self) -> Floats | None:
        """Return those of Student's t in each row of the frame, or None for the normal."""
        if not self.options.use_t:
            return None
        return np.concatenate([np.full(len(x.frame), x.complete_df) for x in self.strata])

    def within_range(self, frame: pd.DataFrame) -> pd.DataFrame:
        """Cut the limits of the means off at the outcome's range, for a table or a figure."""
        records, frame = self.records, frame.copy()
        for quantity in records.quantities:
            bounds = zip(records.times, *quantity.bounds(records.axis.elapsed), strict=True)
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
        frames = [stratum.balance for stratum in self.strata]
        given = [frame for frame in frames if frame is not None]
        return self._stacked(given) if any(len(frame) for frame in given) else None

    def summaries(self, columns: Sequence[str]) -> pd.DataFrame:
        """Return the numbers of a first table."""
        options = self.options
        categories = [
            *options.strata,
            *(x for side in options.sides.values() for x in side.wrapped.values()),
        ]
        frames = [summaries(x, columns, categories, not options.is_randomized) for x in self.strata]
        return self._stacked(frames)

    def weights(self) -> pd.DataFrame:
        frames = [stratum.weights() for stratum in self.strata]
        given = [frame for frame in frames if frame is not None]
        if not given:
            raise DataError("There is no model of the treatment. Give compare `adjust`.")
        return self._stacked(given, keep_index=True)

    def counts(self) -> pd.DataFrame:
        """Return the subjects and events of each row of the means in `frame`."""
        frames = []
        for stratum in self.strata:
            subjects, events = stratum.counts()
            labels = [self.records.outcomes, as_shown(self.records.times), stratum.levels]
            index = pd.MultiIndex.from_product(labels, names=["outcome", "at", "level"])
            columns = {"subjects": np.resize(subjects, events.size), "events": events.ravel()}
            frames.append(pd.DataFrame(columns, index).reset_index())
        return self._stacked(frames)

    def families(self) -> Iterator[tuple[dict[str, Any], Means]]:
        """Yield the means of each outcome in one column's subgroups, at each landmark."""
        families: dict[tuple[Any, ...], list[Stratum]] = {}
        for stratum in self.strata:
            families.setdefault((stratum.subgroup.column, *stratum.labels.values()), []).append(
                stratum
            )
        for strata in families.values():
            keys = {"by": strata[0].subgroup.column} if len(self.options.by) > 1 else {}
            dfs = [x.intervals.df for x in strata if x.intervals.df is not None]
            for place, outcome in enumerate(self.records.outcomes):
                means = Means(
                    values=np.array([x.moments[place].means for x in strata]),
                    covariance=_covariance(strata, place),
                    eventless=np.array([x.eventless[place] for x in strata]),
                    at_zero=np.array([x.at_zero[place] for x in strata]),
                    df=min(dfs, default=None),
                    regression=_as_regression(strata, place),
                    is_hc3=self.options.cov_type == "hc3",
                    use_t=self.options.use_t,
                )
                yield {**keys, **strata[0].labels, "outcome": outcome}, means


def _covariance(strata: Sequence[Stratum], outcome: int) -> Floats:
    """Return that of the means by [subgroup, time, level]. Subgroups may share a cluster."""
    influences = [x.moments[outcome].influence for x in strata]
    influences = [influence.reshape(-1, influence.shape[2]) for influence in influences]
    if len(strata) == 1 or strata[0].arms.clusters.own:
        return np.asarray(block_diag(*map(gram, influences)) + _allowance(strata, outcome))
    places = [stratum.data.cluster_places() for stratum in strata]
    together = np.zeros((len(strata), len(influences[0]), max(x.max() for x in places) + 1))
    for out, of_analysis, influence in zip(together, places, influences, strict=True):
        out[:, of_analysis] = influence
    return gram(together.reshape(-1, together.shape[2]))


def _allowance(strata: Sequence[Stratum], outcome: int) -> Floats | float:
    """Return that for a randomisation's strata, whose imbalance one subgroup may make up for."""
    allowances = [x for stratum in strata if (x := stratum.moments[outcome].allowance) is not None]
    if not allowances:
        return 0.0
    errors = [x.errors.reshape(-1, x.errors.shape[2]) for x in allowances]
    within = [x.covariance.reshape(len(errors[0]), -1) for x in allowances]
    return np.asarray(
        gram(np.vstack(errors)) + block_diag(*map(np.subtract, within, map(gram, errors)))
    )


def _as_regression(strata: Sequence[Stratum], outcome: int) -> Regression:
    """Return the weighted means of the compared levels in all the subgroups, as one regression."""
    used, groups, weights = [], [], []
    for number, stratum in enumerate(strata):
        arms = stratum.arms
        places = np.full(len(arms.levels), -1)
        places[arms.compared] = number * len(arms.compared) + np.arange(len(arms.compared))
        rows = np.flatnonzero(places[arms.codes] >= 0)
        of_treatment = stratum.treatment_weights
        own = (
            arms.weights
            if of_treatment is None
            else arms.weights.combined(Weights.of(of_treatment))
        )
        used.append(stratum.data.used[rows])
        groups.append(places[arms.codes[rows]])
        weights.append(own.take(rows))

    data, order = strata[0].data, np.argsort(np.concatenate(used))
    records = np.concatenate(used)[order]
    return Regression.of_means(
        [f"mean {k}" for k in range(len(strata) * len(strata[0].levels))],
        data.records.values[outcome][:, records],
        Weights.joined(weights).take(order),
        data.subject_clusters.take(data.records.subjects[records]),
        np.concatenate(groups)[order],
    )
