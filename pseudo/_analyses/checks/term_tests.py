"""Tests of the terms of a Cox model that is fitted in each by-group."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pseudo._base.tasks import each
from pseudo._base.types import Floats, Indices
from pseudo._estimation.censoring.cox import CoxModel, CoxPoint
from pseudo._estimation.censoring.residuals import first_late_time
from pseudo._inference.basis import gram
from pseudo._inference.intervals import ChiSquared, chi_squared, summed
from pseudo._inputs.history.groups import Sample

LEVEL = 0.05
ALL_TERMS = "all terms"
_CHANGE_LEVEL = 0.01  # of the second test, so that it adds little to the chance of needless advice
_MANY = 50_000  # spells, whose fits are worth threads
_RANK_TOLERANCE = 1e-13  # of the trace of the columns' products
_NO_VARIANCE = 1e-9  # a robust variance, as a share of the model's
_SCALE = 100.0  # of a score's variance per event, generously, since it is a difference


@dataclass(frozen=True)
class Stratum:
    """One group's model, and the subject of each of its spells."""

    model: CoxModel
    subject: Indices
    sample: Sample

    @cached_property
    def weights(self) -> Floats:
        return self.sample.weights.take(self.subject).values

    def with_columns(self, columns: Sequence[int]) -> CoxModel:
        if len(columns) == self.model.covariates.size:
            return self.model
        return replace(self.model, covariates=self.model.covariates.select(columns))


class TermTests:
    """Likelihood ratio tests, or robust Wald tests for sampling weights, summed over strata."""

    def __init__(self, strata: Sequence[Stratum], terms: Mapping[str, Sequence[int]]) -> None:
        # The models keep the columns of these terms alone.
        kept = sorted(column for columns in terms.values() for column in columns)
        self._strata = [replace(stratum, model=stratum.with_columns(kept)) for stratum in strata]
        self._terms = {term: [*map(kept.index, columns)] for term, columns in terms.items()}
        self._products = [stratum.model.covariates.moments()[1] for stratum in self._strata]
        # For some columns, in each stratum: the fit; and its coefficients and log likelihood.
        self._fits: dict[tuple[int, ...], list[CoxPoint]] = {}
        self._maxima: dict[tuple[int, ...], list[tuple[Floats, float]]] = {}

    def table(self) -> list[dict[str, object]]:
        """Return a row for each term, given the others, and one for all."""
        tested = {term: [term] for term in self._terms} | {ALL_TERMS: list(self._terms)}
        sampling = any(stratum.sample.weights.sampling for stratum in self._strata)
        if not sampling and sum(len(stratum.subject) for stratum in self._strata) > _MANY:
            self.fits(self._terms)  # the smaller models start from it, side by side
            smaller = [set(self._terms) - set(left_out) for left_out in tested.values()]
            each(self._logliks, smaller, few=1)
        tests = {name: self.test(terms, self._terms) for name, terms in tested.items()}
        return [
            {
                "term": name,
                "chi2": test.statistic,
                "df": test.df,
                "p_value": test.p_value(),
                "p_changing": self.test_of_change(tested[name]).p_value(),
            }
            for name, test in tests.items()
        ]

    def causes(self) -> list[str]:
        """Return the terms that are needed, leaving out the weakest one at a time.

        Of two that stand in for each other, one stays.
        """
        kept = list(self._terms)
        if self.test(kept, kept).p_value() >= LEVEL:
            return []
        p_values = {term: self.test([term], kept).p_value() for term in kept}
        for term in sorted(kept, key=lambda term: -p_values[term]):
            is_weak = len(kept) > 1 and p_values[term] >= LEVEL
            if is_weak and self.test([term], kept).p_value() >= LEVEL:
                kept.remove(term)
        return kept

    def changing(self) -> list[str]:
        """Return the terms whose effect differs between the early and the late events."""
        if self.test_of_change(self._terms).p_value() >= _CHANGE_LEVEL:
            return []
        p_values = {term: self.test_of_change([term]).p_value() for term in self._terms}
        limit = max(_CHANGE_LEVEL, min(p_values.values()))
        return [term for term, p_value in p_values.items() if p_value <= limit]

    def has_no_maximum(self) -> bool:
        """Tell whether a coefficient may be infinite in some stratum."""
        fits = zip(self._strata, self.fits(self._terms), strict=True)
        return any(stratum.model.diverging(point).any() for stratum, point in fits)

    def fits(self, terms: Iterable[str]) -> list[CoxPoint]:
        """Return each stratum's fit of these terms."""
        columns = self.columns(terms)
        if columns not in self._fits:
            maxima = self._maxima.get(columns)
            self._fits[columns] = [
                stratum.with_columns(columns).fit(
                    stratum.weights, None if maxima is None else maxima[number][0]
                )
                for number, stratum in enumerate(self._strata)
            ]
        return self._fits[columns]

    def columns(self, terms: Iterable[str]) -> tuple[int, ...]:
        return tuple(sorted(column for term in terms for column in self._terms[term]))

    def test(self, tested: Sequence[str], among: Iterable[str]) -> ChiSquared:
        """Test some terms, given the others `among` which they are."""
        others = [term for term in among if term not in tested]
        chi2, df = 0.0, 0
        for number, stratum in enumerate(self._strata):
            if not stratum.model.event.any():
                continue
            df += self._rank(number, among) - self._rank(number, others)
            if stratum.sample.weights.sampling:
                chi2 += self._wald(number, tested, among)
            else:
                chi2 += 2 * (self._logliks(among)[number] - self._logliks(others)[number])
        return ChiSquared(max(chi2, 0.0), df)

    def test_of_change(self, tested: Iterable[str]) -> ChiSquared:
        """Test by its score whether the terms have another effect after the median event."""
        places = list(self.columns(tested))
        return summed(
            chi_squared(score[places], variance[np.ix_(places, places)], _SCALE)
            for score, variance in self._scores_of_change
        )

    @cached_property
    def _scores_of_change(self) -> list[tuple[Floats, Floats]]:
        """Each stratum's score U of the late events, and its variance, both per event.

        Fitting takes  I_late I⁻¹ (the score of all events)  out of U, where I is the information.
        """
        scores = []
        for stratum, point in zip(self._strata, self.fits(self._terms), strict=True):
            model, n_events = stratum.model, point.events.sum()
            if not n_events or point.stopped:
                continue
            late = np.arange(model.n_times) >= first_late_time(point.events)
            score, information = model.derivatives_at(point, stratum.weights, late)
            fitted = information @ point.inverse()
            variance = information - fitted @ information
            if stratum.sample.weights.sampling:
                residuals = model.score_residuals(point, stratum.subject, late)
                residuals -= model.influence(point, stratum.subject) @ information
                variance = gram(residuals.T, stratum.sample.weights.in_variance.array)
            scores.append((score / np.sqrt(n_events), variance / n_events))
        return scores

    def _rank(self, number: int, terms: Iterable[str]) -> int:
        columns = self.columns(terms)
        if not columns:
            return 0
        products = self._products[number][np.ix_(columns, columns)]
        return int(np.linalg.matrix_rank(products, _RANK_TOLERANCE * products.trace(), True))

    def _wald(self, number: int, tested: Sequence[str], among: Iterable[str]) -> float:
        stratum, columns = self._strata[number], self.columns(among)
        point = self.fits(among)[number]
        model = stratum.with_columns(columns)
        places = [columns.index(column) for column in self.columns(tested)]
        weights = stratum.sample.weights
        covariance = model.covariance(point, stratum.subject, weights)
        is_infinite, inverse = model.diverging(point), np.diag(point.inverse())
        is_unknown = is_infinite.any() & (inverse * point.information.max() < _RANK_TOLERANCE)
        robust = np.linalg.eigvalsh(covariance[np.ix_(places, places)])[::-1]
        usual = inverse[places].max(initial=0.0) * weights.in_variance.total / weights.total
        n_known = self._rank(number, among) - self._rank(number, set(among) - set(tested))
        if (is_infinite | is_unknown)[places].any() or (
            robust[:n_known] <= _NO_VARIANCE * usual
        ).any():
            # An infinite coefficient has no variance, and very few events may leave others none.
            # The likelihood ratio is taken instead, on the scale of Kish's effective size.
            others = [term for term in among if term not in tested]
            gain = self._logliks(among)[number] - self._logliks(others)[number]
            return 2 * gain * weights.total / weights.in_variance.total

        return chi_squared(point.coefficients[places], covariance[np.ix_(places, places)]).statistic

    def _logliks(self, terms: Iterable[str]) -> list[float]:
        """Return each stratum's largest log likelihood with these terms."""
        columns = self.columns(terms)
        if columns not in self._maxima:
            self._maxima[columns] = [
                _maximum(stratum, whole, columns)
                for stratum, whole in zip(self._strata, self.fits(self._terms), strict=True)
            ]
        return [loglik for _, loglik in self._maxima[columns]]


def _maximum(stratum: Stratum, whole: CoxPoint, columns: Sequence[int]) -> tuple[Floats, float]:
    if len(columns) == len(whole.coefficients):
        return whole.coefficients, whole.loglik
    maximum = stratum.model.restricted(whole, stratum.weights, columns)
    if maximum is not None:
        return maximum
    point = stratum.with_columns(columns).fit(stratum.weights)
    return point.coefficients, point.loglik
