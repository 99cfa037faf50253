"""The first step of the default check: does censoring, or entry, depend on an analysis's terms?

It is a score test of the martingale residuals M on the columns z of the analysis, and on being
among its rows. In each period the score is  U = sum of w M z,  over those rows. Each reason
of censoring is tested apart, and so are the present state and the measurements.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pseudo._analyses.data import RecordData
from pseudo._base.types import Floats, Indices
from pseudo._estimation.censoring.model import EVERY_REASON
from pseudo._estimation.censoring.residuals import Residuals
from pseudo._estimation.observations.records import Records
from pseudo._inference.basis import products_of
from pseudo._inference.intervals import ChiSquared, chi_squared, summed, whitening
from pseudo._inference.vectors import Vectors
from pseudo._inputs.formulas.model_matrix import Design
from pseudo._inputs.history.reasons import reasons_apart

_LEVEL = 0.001  # of the test of all the columns
_CAUSE_LEVEL = 0.005  # at which a term is named as a cause, given the others
_MOST_CHANGING = 4  # covariates that are named for one reason, the clearest first


class Suspect(NamedTuple):
    """A term as it must be typed, the variables that it reads, and the places of its columns."""

    spelt: str
    names: tuple[str, ...]
    places: tuple[int, ...]


@dataclass(frozen=True)
class Suspects:
    """The terms of an analysis, without those that are the same for all its rows."""

    columns: Vectors  # they may hold others too
    terms: Sequence[Suspect]

    @classmethod
    def of(cls, records: Records, *designs: Design) -> "Suspects":
        """Return the designs' terms, less the factors of time, outcome and landmark in them."""
        blocks = [design.subject_columns(records.labels) for design in designs]
        places: dict[tuple[str, tuple[str, ...]], list[int]] = {}
        columns, joined_places = Vectors.joined([vectors for vectors, _ in blocks])
        for (_, terms), of_design in zip(blocks, joined_places, strict=True):
            known = set(places)  # from an earlier design
            for place, term in zip(of_design.tolist(), terms, strict=True):
                if term.names and (term.spelt, term.names) not in known:
                    places.setdefault((term.spelt, term.names), []).append(place)
        return cls(columns, [Suspect(*term, tuple(of_term)) for term, of_term in places.items()])


class Causes(NamedTuple):
    terms: list[Suspect]
    membership: bool  # being among the analysis's rows is one
    score: Floats  # per row: the combination of the terms' columns on which it depends most
    by_reason: Mapping[Any, Sequence[Suspect]] = {}  # the terms on which each reason depends


def reasons_to_test(records: Records) -> list[Any]:
    """Return the reasons of censoring, or one key for all the censorings together."""
    models = () if records.censoring is None else records.censoring.models
    modelled = [model.label for model in models if model.label is not EVERY_REASON]
    horizon = max(float(part.computation.times.max()) for part in records.parts)
    return list(dict.fromkeys([*reasons_apart(records.whole, horizon), *modelled])) or [
        EVERY_REASON
    ]


def causes_of_censoring(data: RecordData, suspects: Suspects) -> Causes | None:
    """Test each reason apart, since two may depend on a term in opposite ways; then all as one."""
    residuals = {x: data.records.censoring_residuals(x) for x in reasons_to_test(data.records)}
    level = _LEVEL / len(residuals)
    found = {x: find_causes(residuals[x], data, suspects, level) for x in residuals}
    by_reason = {reason: causes for reason, causes in found.items() if causes is not None}
    if not by_reason and len(residuals) > 1:
        together = Residuals(
            np.sum([x.values for x in residuals.values()], axis=0),
            np.sum([x.variances for x in residuals.values()], axis=0),
        )
        if (causes := find_causes(together, data, suspects)) is not None:
            by_reason = dict.fromkeys(residuals, causes)
    if not by_reason:
        return None

    each = list(by_reason.values())
    return Causes(
        terms=list(dict.fromkeys(term for causes in each for term in causes.terms)),
        membership=any(causes.membership for causes in each),
        score=max(each, key=lambda causes: len(causes.terms)).score,
        by_reason={reason: causes.terms for reason, causes in by_reason.items()},
    )


def changing_causes(data: RecordData, strata: Indices) -> dict[Any, list[str]]:
    """Return by reason which of the state and the measurements it depends on, within strata."""
    reasons = reasons_to_test(data.records)
    tests: list[tuple[tuple[Any, str], float]] = []
    for part, places, own in data.records.divide(data.used):
        among = part.among(strata[places], own, data.row_weights.take(places))
        tests += part.follow_up.test_changing(reasons, among).items()

    found: dict[Any, list[str]] = {}
    for (reason, name), p_value in sorted(tests, key=lambda test: test[1]):
        if p_value < _LEVEL / len(tests) and name not in found.setdefault(reason, []):
            found[reason].append(name)
    return {reason: names[:_MOST_CHANGING] for reason, names in found.items()}


def find_causes(
    residuals: Residuals, data: RecordData, suspects: Suspects, level: float = _LEVEL
) -> Causes | None:
    """Return what the residuals depend on, or None if there is no clear evidence of anything."""
    test = _ScoreTest(residuals, data, suspects.columns)
    membership = Suspect("", (), (len(suspects.columns),))
    kept = [*suspects.terms, membership]
    if test.p_value(kept, among=kept) >= level:
        return None

    # Leave out the weakest first, and an interaction before its parts. Of two terms that stand in
    # for each other, one stays.
    p_values = {term: test.p_value([term], among=kept) for term in kept}
    for term in sorted(kept, key=lambda term: (-len(term.names), -p_values[term])):
        if len(kept) > 1 and test.p_value([term], among=kept) >= _CAUSE_LEVEL:
            kept.remove(term)
    terms = [term for term in kept if term is not membership]
    places = _places(terms)
    direction = np.zeros((1, len(suspects.columns)))
    direction[0, places] = test.leading_direction(places)
    (score,) = suspects.columns.combined(direction)
    return Causes(terms=terms, membership=membership in kept, score=score)


def _places(terms: Sequence[Suspect]) -> list[int]:
    return [place for term in terms for place in term.places]


class _ScoreTest:
    """The scores of the columns, and last that of membership, with their variances.

    Each column is centred among the rows, so that it is unrelated to membership, and scaled.
    """

    def __init__(self, residuals: Residuals, data: RecordData, columns: Vectors) -> None:
        records, row_weights = data.records, data.row_weights
        used = slice(None) if len(data.used) == len(records) else data.used
        weights = records.own_weights
        weighted = row_weights.times(weights.times(residuals.values)[:, used])  # [period, row]
        residual_variance = weights.in_variance.times(
            residuals.variances
        )  # Var(M), [period, record]
        score_covariance = row_weights.times(residual_variance[:, used])  # Cov(w M, M) = w Var(M)
        score_variance = row_weights.times(score_covariance)  # Var(w M) = w² Var(M)

        def sums_of(values: Floats) -> Floats:
            """Sum [period, row] times each column and times 1, to [period, column]."""
            return np.column_stack([columns.totals(values), values.sum(axis=1)])

        scores, sums = sums_of(weighted), sums_of(score_covariance)
        products = np.empty((*scores.shape, scores.shape[1]))  # [period, column, column]
        products[:, :-1, :-1] = products_of(columns, score_variance)
        products[:, -1] = products[:, :, -1] = (
            sums_of(score_variance) if row_weights.given else sums
        )
        # The residuals sum to 0 over all records, so only a column's spread over them counts.
        totals = _or_one(residual_variance.sum(axis=1))
        variances = products - np.einsum("pa,pb,p->pab", sums, sums, 1 / totals)

        self._sizes = _or_one(np.sqrt(np.einsum("paa->a", products)))
        standardise = np.eye(len(self._sizes))
        standardise[:-1, -1] = -sums[:, :-1].sum(axis=0) / _or_one(sums[:, -1].sum())
        standardise /= self._sizes[:, None]
        self._scores = scores @ standardise.T
        self._variances = standardise @ variances @ standardise.T

    def p_value(self, terms: Sequence[Suspect], among: Sequence[Suspect]) -> float:
        """Test some terms, given the others `among` which they are."""
        of_all = self._test(_places(among))
        of_others = self._test(_places([term for term in among if term not in terms]))
        return ChiSquared(
            of_all.statistic - of_others.statistic, of_all.df - of_others.df
        ).p_value()

    def _test(self, places: list[int]) -> ChiSquared:
        """Return U' V⁻¹ U, summed over the periods. Each column's mean square is 1."""
        return summed(
            chi_squared(score[places], variance[np.ix_(places, places)], scale=1.0)
            for score, variance in zip(self._scores, self._variances, strict=True)
        )

    def leading_direction(self, places: list[int]) -> Floats:
        """Return the combination of columns whose squared scores in the periods are largest."""
        if not places:
            return np.zeros(0)
        root, _ = whitening(self._variances.sum(axis=0)[np.ix_(places, places)], scale=1.0)
        whitened = root @ self._scores.T[places]  # [direction, period]
        leading = np.linalg.svd(whitened, full_matrices=False)[0][:, 0]
        return np.asarray(leading @ root / self._sizes[places])


def _or_one(divisor: Floats) -> Floats:
    """What is divided by 0 here is 0 itself, and should stay so."""
    return np.where(divisor > 0, divisor, 1.0)
