"""Tests of the terms of a Cox model that is fitted in each by-group."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from .._arrays import Floats, Indices
from .._equations.basis import gram
from .._estimators.cox import CoxModel, CoxPoint
from .._history.groups import Sample
from .._tasks import each

LEVEL = 0.05
_MANY = 50_000  # spells, whose fits are worth threads


@dataclass(frozen=True)
class Stratum:
    """One group's model, and the subject of each of its spells."""

    model: CoxModel
    subject: Indices
    sample: Sample

    @cached_property
    def weights(self) -> Floats:
        return self.sample.weights.values[self.subject]


class TermTests:
    """Likelihood ratio tests, or robust Wald tests for sampling weights, summed over strata."""

    def __init__(self, strata: Sequence[Stratum], terms: Mapping[str, Sequence[int]]) -> None:
        self._strata, self._terms = strata, terms
        self._fits: dict[tuple[int, ...], list[CoxPoint]] = {}
        self._maxima: dict[tuple[int, ...], list[tuple[Floats, float]]] = {}
        self._products = [gram(stratum.model.covariates.T) for stratum in strata]

    def table(self) -> pd.DataFrame:
        """Return term, chi2, df and p_value, of each term given the others and of all."""
        tested = {**{term: [term] for term in self._terms}, "all terms": list(self._terms)}
        sampling = any(stratum.sample.weights.sampling for stratum in self._strata)
        if not sampling and sum(len(stratum.subject) for stratum in self._strata) > _MANY:
            self.states(self._terms)  # the smaller models start from it, side by side
            each(self._logliks, [set(self._terms) - set(x) for x in tested.values()], few=1)
        rows = [(name, *self._test(terms, self._terms)) for name, terms in tested.items()]
        return pd.DataFrame(rows, columns=["term", "chi2", "df", "p_value"])

    def causes(self) -> list[str]:
        """Return the terms that are needed, leaving out the weakest one at a time.

        Of two that stand in for each other, one stays.
        """
        kept = list(self._terms)
        if self._test(kept, kept)[2] >= LEVEL:
            return []
        pvalues = {term: self._test([term], kept)[2] for term in kept}
        for term in sorted(kept, key=lambda term: -pvalues[term]):
            if len(kept) > 1 and pvalues[term] >= LEVEL and self._test([term], kept)[2] >= LEVEL:
                kept.remove(term)
        return kept

    def states(self, terms: Iterable[str]) -> list[CoxPoint]:
        """Return each stratum's fit of these terms."""
        columns = self.columns(terms)
        if columns not in self._fits:
            starts: list[Floats | None] = [x for x, _ in self._maxima.get(columns, [])]
            starts = starts or [None] * len(self._strata)
            self._fits[columns] = [
                self._model(x, columns).fit(x.weights, start)
                for x, start in zip(self._strata, starts, strict=True)
            ]
        return self._fits[columns]

    def _logliks(self, terms: Iterable[str]) -> list[float]:
        """Return each stratum's largest log likelihood with these terms."""
        columns = self.columns(terms)
        if columns not in self._maxima:
            maxima = []
            for x, whole in zip(self._strata, self.states(self._terms), strict=True):
                if len(columns) == len(whole.coefficients):
                    maxima.append((whole.coefficients, whole.loglik))
                    continue
                maximum = x.model.restricted(whole, x.weights, columns)
                if maximum is None:
                    point = self._model(x, columns).fit(x.weights)
                    maximum = point.coefficients, point.loglik
                maxima.append(maximum)
            self._maxima[columns] = maxima
        return [loglik for _, loglik in self._maxima[columns]]

    def columns(self, terms: Iterable[str]) -> tuple[int, ...]:
        return tuple(sorted(j for term in terms for j in self._terms[term]))

    def _model(self, stratum: Stratum, columns: Sequence[int]) -> CoxModel:
        if len(columns) == stratum.model.covariates.shape[1]:
            return stratum.model
        return replace(stratum.model, covariates=stratum.model.covariates.take(columns, axis=1))

    def _test(self, left_out: Sequence[str], among: Iterable[str]) -> tuple[float, int, float]:
        from scipy.special import chdtrc

        rest = [term for term in among if term not in left_out]
        whole, part, chi2, df = self.columns(among), self.columns(rest), 0.0, 0
        places = [whole.index(j) for j in self.columns(left_out)]
        for number, stratum in enumerate(self._strata):
            if not stratum.model.event.any():
                continue
            for sign, columns in ((1, whole), (-1, part)):
                if columns:
                    products = self._products[number][np.ix_(columns, columns)]
                    df += sign * int(
                        np.linalg.matrix_rank(products, 1e-13 * products.trace(), True)
                    )
            if stratum.sample.weights.sampling:
                state = self.states(among)[number]
                covariance = self._model(stratum, whole).covariance(
                    state, stratum.subject, stratum.sample.weights
                )
                precision = np.linalg.pinv(covariance[np.ix_(places, places)])
                chi2 += float(state.coefficients[places] @ precision @ state.coefficients[places])
            else:
                chi2 += 2 * (self._logliks(among)[number] - self._logliks(rest)[number])
        return max(chi2, 0.0), df, float(chdtrc(df, max(chi2, 0.0))) if df else 1.0
