"""Tests of the terms of a Cox model that is fitted in each by-group."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from .._arrays import Indices
from .._equations.basis import gram
from .._estimators.cox import CoxModel, State
from .._history.groups import Sample

LEVEL = 0.05


@dataclass(frozen=True)
class Stratum:
    """One group's model, and the subject of each of its spells."""

    model: CoxModel
    subject: Indices
    sample: Sample


class TermTests:
    """Likelihood ratio tests, or robust Wald tests for sampling weights, summed over strata."""

    def __init__(self, strata: Sequence[Stratum], terms: Mapping[str, Sequence[int]]) -> None:
        self._strata, self._terms = strata, terms
        self._fits: dict[tuple[int, ...], list[State]] = {}
        self._products = [gram(stratum.model.covariates.T) for stratum in strata]

    def table(self) -> pd.DataFrame:
        """Return term, chi2, df and p_value, of each term given the others and of all."""
        tested = {**{term: [term] for term in self._terms}, "all terms": list(self._terms)}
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

    def states(self, terms: Iterable[str]) -> list[State]:
        """Return each stratum's fit of these terms."""
        columns = self._columns(terms)
        if columns not in self._fits:
            self._fits[columns] = [
                self._model(x, columns).fit(x.sample.filled_weights()[x.subject])
                for x in self._strata
            ]
        return self._fits[columns]

    def _columns(self, terms: Iterable[str]) -> tuple[int, ...]:
        return tuple(sorted(j for term in terms for j in self._terms[term]))

    def _model(self, stratum: Stratum, columns: Sequence[int]) -> CoxModel:
        return replace(stratum.model, covariates=stratum.model.covariates.take(columns, axis=1))

    def _test(self, left_out: Sequence[str], among: Iterable[str]) -> tuple[float, int, float]:
        from scipy.special import chdtrc

        rest = [term for term in among if term not in left_out]
        whole, part, chi2, df = self._columns(among), self._columns(rest), 0.0, 0
        places = [whole.index(j) for j in self._columns(left_out)]
        for number, (stratum, state) in enumerate(
            zip(self._strata, self.states(among), strict=True)
        ):
            if not stratum.model.event.any():
                continue
            for sign, columns in ((1, whole), (-1, part)):
                if columns:
                    products = self._products[number][np.ix_(columns, columns)]
                    df += sign * int(
                        np.linalg.matrix_rank(products, 1e-13 * products.trace(), True)
                    )
            if stratum.sample.sampling:
                covariance = self._model(stratum, whole).covariance(
                    state, stratum.subject, stratum.sample.weights
                )
                precision = np.linalg.pinv(covariance[np.ix_(places, places)])
                chi2 += float(state.coefficients[places] @ precision @ state.coefficients[places])
            else:
                chi2 += 2 * (state.loglik - self.states(rest)[number].loglik)
        return max(chi2, 0.0), df, float(chdtrc(df, max(chi2, 0.0))) if df else 1.0
