"""Randomisation that was balanced within strata, and what that takes from the variance.

Let r_i be a subject's residual in its own arm, π_a the share of arm a, and
d_ia = ([A_i = a] - π_a) / π_a.  To n² times the covariance of the means of the arms a and b,
each stratum adds

    (the sum over its pairs i ≠ j of d_ia d_jb)  *  P_ab,

where P_ab is the mean of r_i r_j over its pairs with i in a and j in b, or over all its pairs if it
has no such. Balanced blocks make the first factor negative, and simple randomisation makes it 0 on
average. So the formula follows the balance that was reached, whatever the scheme.
"""

from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import numpy as np
import pandas as pd

from pseudo._base.errors import DataError, counted, show
from pseudo._base.types import Floats, Indices
from pseudo._estimation.observations.covariates import Covariates
from pseudo._inference.basis import gram
from pseudo._inference.intervals import whitening
from pseudo._inference.vectors import Coded
from pseudo._inputs.formulas.covariates import clean

from .arms import Arms

_LEAST_LEFT = 0.1  # of any variance: in a tiny study, chance can take it all
_IMPOSSIBLE = 1e-6  # the chance of a stratum without some arm, under simple randomisation


class Allowance(NamedTuple):
    """What the strata add to the covariance of some means."""

    covariance: Floats  # [time, level, time, level]
    errors: Floats  # [time, level, stratum]: what its imbalance adds to each mean


class Strata:
    """Those of the rows of one comparison. They are numbered among all the subjects."""

    def __init__(
        self, covariates: Covariates, names: Sequence[str], used: Indices, arms: Arms
    ) -> None:
        self._arms, self._copies = arms, arms.weights.copies.values
        columns = {name: _codes(covariates, name, used) for name in names}
        of_all = pd.MultiIndex.from_arrays([codes for codes, _ in columns.values()]).factorize()[0]
        self._strata = Coded(of_all[used].astype(np.int32), int(of_all.max()) + 1, self._copies)

        in_arm = np.array([arms.codes == level for level in arms.compared], dtype=float)
        self._shares = in_arm @ self._copies / self._copies.sum()  # π
        self._deviations = in_arm / self._shares[:, None] - 1  # d, by [level, row]
        self._in_arm = in_arm
        self._counts = self._strata.totals(in_arm)  # [level, stratum]

        sizes = self._strata.totals(np.ones((1, len(used))))[0]
        chances = np.where(self._counts == 0, (1 - self._shares[:, None]) ** sizes, 1.0)
        level, stratum = np.unravel_index(chances.argmin(), chances.shape)
        if chances[level, stratum] < _IMPOSSIBLE:
            row = used[self._strata.codes == stratum][0]
            where = ", ".join(
                f"{x} = {show(labels[codes[row]])}" for x, (codes, labels) in columns.items()
            )
            raise DataError(
                f"None of the {counted(sizes[stratum], 'subject')} with {where} has "
                f"{arms.describe(arms.compared[int(level)])}, so they were not randomised like the "
                "others. If whole groups were randomised, pass randomized=True and `cluster`. "
                "Otherwise leave that stratum out, with history.subset."
            )

    def allowance(self, influence: Floats, residuals: Floats) -> Allowance:
        """Take the influences and their parts that are residuals, both by [time, level, row]."""
        r = np.zeros(residuals[:, 0].shape)  # r / n, of one copy, by [time, row]
        for level, (in_arm, share) in enumerate(zip(self._in_arm, self._shares, strict=True)):
            own, weights = residuals[:, level] * in_arm, self._arms.weights.values * in_arm
            left_by_the_link = own.sum(axis=1, keepdims=True)
            own -= left_by_the_link * weights / weights.sum()
            r += share * own / self._copies
        sums = np.stack([self._strata.totals(r * in_arm) for in_arm in self._in_arm], axis=1)
        of_all, n_all = sums.sum(axis=1), self._counts.sum(axis=0)
        imbalances = self._strata.totals(self._deviations)  # [level, stratum]

        def over_pairs(one: Floats, other: Floats, shared: Floats, factors: Floats) -> Floats:
            """Sum  factor * r_i r_j  over the pairs i ≠ j, from the strata's sums of r."""
            with_itself = shared * self._copies * factors[self._strata.codes]
            return np.asarray((one * factors) @ other.T - gram(r, with_itself))

        covariance = np.empty((*influence.shape[:2], *influence.shape[:2]))
        for a, b in product(range(len(self._shares)), repeat=2):
            (with_itself,) = self._strata.totals((self._deviations[a] * self._deviations[b])[None])
            first_factor = imbalances[a] * imbalances[b] - with_itself
            n_pairs = self._counts[a] * (self._counts[b] - (a == b))
            own, others = _over(first_factor, n_pairs), _over(first_factor, n_all * (n_all - 1))
            in_both = self._in_arm[a] * self._in_arm[b]
            covariance[:, a, :, b] = over_pairs(sums[:, a], sums[:, b], in_both, own)
            covariance[:, a, :, b] += over_pairs(
                of_all, of_all, np.ones(1), others * (n_pairs <= 0)
            )

        means = np.where(self._counts > 0, _over(sums, self._counts), _over(of_all, n_all)[:, None])
        roots = np.sqrt([_most_of(covariance[t, :, t], gram(x)) for t, x in enumerate(influence)])
        errors = np.einsum("tls,ls,t->tls", means, imbalances, roots)
        return Allowance(np.einsum("taub,t,u->taub", covariance, roots, roots), errors)


def _codes(covariates: Covariates, name: str, used: Indices) -> tuple[Indices, pd.Index]:
    """Return each record's code in a column, and the labels."""
    located = covariates.one(name, "randomized")
    is_missing = located.missing
    if is_missing[used].any():
        rows = located.rows[used][is_missing[used]]
        located.column.fail(rows, "is missing", "Give everybody the stratum of the randomisation.")
    codes = np.full(len(is_missing), -1)
    values = clean(located.column, located.rows[~is_missing], as_category=True)
    codes[~is_missing], labels = pd.factorize(values)
    return codes, labels


def _over(sums: Floats, counts: Floats) -> Floats:
    return np.asarray(sums / np.where(counts > 0, counts, np.inf))


def _most_of(addition: Floats, covariance: Floats) -> float:
    """Return the share of an addition that leaves every variance enough, and one of 0 as it is."""
    root, rank = whitening(covariance)
    if rank < len(covariance):
        return 0.0
    taken = -np.linalg.eigvalsh(root @ addition @ root)[0]
    return float(min(1.0, (1 - _LEAST_LEFT) / max(taken, _LEAST_LEFT)))
