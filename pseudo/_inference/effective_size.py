"""How much stands behind a sandwich variance, which tells how its intervals and tests will do.

An estimate is a weighted sum of the rows' outcomes. Cluster c has the share g_c of its variance,
and fitting takes the share l_c, its leverage, out of its residuals. So the sandwich is too small by
the factor  sum of g_c (1 - l_c),  and varies like a chi-squared with 1 / (sum of g_c²) degrees of
freedom, less those that the fit takes. This follows Bell and McCaffrey (2002). For q estimates the
shares are matrices, and the law is Hotelling's (Tipton and Pustejovsky 2015).
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pseudo._base.tasks import LONG
from pseudo._base.types import Floats, Indices
from pseudo._base.weights import Weights

from .basis import Basis
from .factored import PIECE, Factored
from .influence import Clusters
from .intervals import whitening
from .sandwich import bound_on_traces, leverage_traces
from .solver import Equations
from .vectors import Coded, Vectors

_MOST_CLUSTERS = 60  # of most leverage, which are looked at one by one
_MOST_ROWS = 2_000  # of a cluster, which stand for it
_ROUNDING = 1e-20  # of the largest sum of squares
_TINY = np.finfo(float).tiny


class AtTheFit(NamedTuple):
    """What a link makes of the rows, by [cell, row]."""

    slopes: Floats  # of the mean in the linear predictor
    gains: Floats  # the slopes over the working variance
    variances: Floats  # of the outcome, but for a factor


@dataclass(frozen=True, kw_only=True)
class Regression:
    """Some estimates as combinations of a regression's coefficients, to judge their sandwich by."""

    labels: Sequence[str]
    combinations: Floats  # [estimate, coefficient of the basis]
    basis: Basis
    weights: Weights
    clusters: Clusters
    y: Floats  # [cell, row]
    equations: Equations | None = None  # with the `coefficients` that solve them ...
    coefficients: Floats | None = None  # ... or else residuals are taken from the mean
    outcome: str | None = None  # "probability" or "count", if a link makes its variance matter

    @classmethod
    def of_means(
        cls,
        labels: Sequence[str],
        y: Floats,
        weights: Weights,
        clusters: Clusters,
        groups: Indices | None = None,
    ) -> "Regression":
        """Return the mean of all the rows, or one for each of some groups of them."""
        matrix = Factored.of(np.ones((1, y.shape[-1])))
        if groups is not None:
            vectors = Vectors(
                np.empty((0, len(groups))), (Coded(groups.astype(np.int32), len(labels)),)
            )
            matrix = replace(matrix, shared=vectors, loadings=np.eye(len(labels))[None])
        basis = Basis.of(matrix, weights, labels)
        return cls(
            labels=labels,
            combinations=basis.to_terms,
            basis=basis,
            weights=weights,
            clusters=clusters,
            y=np.atleast_2d(y),
        )

    @cached_property
    def traces(self) -> Floats:
        """The clusters' leverages under the identity link, summed over all directions."""
        return leverage_traces(self.basis, self.weights, self.clusters)

    @cached_property
    def design(self) -> "Leverages":
        return Leverages(self)

    @cached_property
    def _bound(self) -> float:
        if self.basis.matrix.n < LONG:
            return np.inf
        return bound_on_traces(self.basis, self.weights, self.clusters)

    def has_trace_over(self, limit: float, at_the_fit: bool = True) -> bool:
        """Tell whether any cluster has so much leverage, at the fit or under the identity link."""
        if at_the_fit and self.outcome is not None:
            return bool(self.design.traces.max() > limit)
        return self._bound > limit and bool(self.traces.max() > limit)

    def residuals(self) -> Floats:
        if self.equations is None or self.coefficients is None:
            return np.asarray(self.y - self.weights.copies.mean(self.y)[:, None])
        return np.asarray(
            (self.y - self.equations.means(self.coefficients)).mean(axis=0, keepdims=True)
        )

    def at_the_fit(self) -> AtTheFit | None:
        if self.outcome is None or self.equations is None or self.coefficients is None:
            return None
        means, slopes, _ = self.equations.link.inverse(self.basis.matrix.linear(self.coefficients))
        gains = slopes / self.equations.family.variance(means)
        if self.outcome == "probability":
            return AtTheFit(
                slopes, gains, np.clip(means, 0, 1) * np.clip(1 - means, means.min(), 1)
            )
        # A count has the variance μ + k μ², where k is that of the subjects' own rates.
        copies, means = self.weights.copies, np.maximum(means, _TINY)
        excess = copies.times((self.y - means) ** 2 / means - 1).sum() / copies.times(means).sum()
        return AtTheFit(slopes, gains, means + max(excess, 0.0) * means**2)


class Leverages:
    """A regression's rows in the coordinates in which its bread is the identity."""

    def __init__(self, regression: Regression) -> None:
        matrix, weights, clusters = regression.basis.matrix, regression.weights, regression.clusters
        self._clusters, self._copies = clusters, weights.copies
        self._shares = clusters.of_one_copy(weights.values) / weights.total / matrix.m  # per row
        self._residuals = regression.residuals()
        self._repeats = clusters.of_one_copy(weights.copies.values)  # of a row in its cluster
        self._correlation = 0.0
        if not clusters.own:
            self._correlation = _within_correlation(self._residuals, clusters, self._repeats)

        ones = np.broadcast_to(1.0, (matrix.m, matrix.n))
        fit = regression.at_the_fit()
        self._fit = fit or AtTheFit(ones, ones, ones)
        self._whiten, self._matrix = np.eye(matrix.size), matrix
        if fit is None:
            self.traces = regression.traces
        else:
            curvatures = fit.slopes * fit.gains
            bread = matrix.products(weights.times(curvatures)) / weights.total / matrix.m
            self._whiten, _ = whitening(bread)
            self._matrix = matrix.times(self._whiten)
            of_rows = self._matrix.squares() * curvatures.mean(axis=0) * self._shares
            self.traces = clusters.sum(of_rows[None])[0]

        # The variance of the estimating function, if all rows were independent.
        of_rows = weights.times(self._shares / self._repeats) / weights.total / matrix.m
        self._meat = self._matrix.products(self._fit.gains**2 * self._fit.variances * of_rows)

    def laws(
        self, combinations: Floats, is_hc3: bool, with_tails: bool = False
    ) -> tuple[Floats, Floats]:
        """Return each test's sandwich as a share of its variance, and its degrees of freedom.

        `combinations` are by [test, part, coefficient], and an interval is a test of one part.
        `with_tails` allows for outcomes whose squares vary more than a normal's, as rare events do.
        """
        directions = combinations @ self._whiten
        directions = (
            _inverse_roots(directions @ self._meat @ directions.swapaxes(1, 2)) @ directions
        )
        n_parts = np.count_nonzero(
            np.linalg.eigvalsh(directions @ self._meat @ directions.swapaxes(1, 2)) > 0.5, axis=1
        )

        largest = np.argsort(-self.traces)[:_MOST_CLUSTERS]
        parts = [
            self._of_clusters(directions, *batch) for batch in self._batches(largest, directions)
        ]
        apart, together, leverage, squares = map(np.concatenate, zip(*parts, strict=True))
        copies = self._clusters.copies.take(largest).values
        variances = (1 - self._correlation) * apart + self._correlation * together

        # The other clusters are taken as alike.
        n_others = self._clusters.count - copies.sum()
        if n_others > 0:
            size = self._copies.total / self._clusters.count
            whole = directions @ self._meat @ directions.swapaxes(1, 2)
            rest = (whole - np.tensordot(copies, apart, 1)) / n_others
            trace = max(self._matrix.size - float(copies @ self.traces[largest]), 0.0) / n_others
            copies = np.append(copies, n_others)
            variances = np.concatenate([variances, [rest * (1 + self._correlation * (size - 1))]])
            leverage = np.vstack([leverage, np.full(len(rest), trace / size)])
            squares = np.vstack(
                [squares, np.einsum("tpp->t", rest) ** 2 / size / self._fit.variances.mean()]
            )

        root = _inverse_roots(np.tensordot(copies, variances, 1))
        shares = root @ variances @ root  # [cluster, test, part, part]
        sizes = np.einsum("ctpp->ct", shares)
        spread = copies @ (sizes**2 + np.einsum("ctpq,ctpq->ct", shares, shares))
        if with_tails:
            spread += self._fourth_cumulant() * (copies @ squares)

        n_parts = np.maximum(n_parts, 1)
        remaining = np.clip(1 - leverage, np.finfo(float).eps, 1.0)
        hc0 = copies @ (sizes * remaining) / n_parts
        df = np.maximum(hc0 * n_parts * (n_parts + 1) / np.maximum(spread, _TINY), 1.0)
        return copies @ (sizes / remaining) / n_parts if is_hc3 else hc0, df

    def _batches(self, clusters: Indices, directions: Floats) -> Iterator[tuple[Indices, int]]:
        """Yield these clusters' rows by [cluster, position], and for how many rows each stands."""
        if self._clusters.codes is None:
            length = max(1, PIECE // directions.size)
            for first in range(0, len(clusters), length):
                yield clusters[first : first + length, None], 1
            return
        is_chosen = np.isin(self._clusters.codes, clusters)
        rows, codes = np.flatnonzero(is_chosen), self._clusters.codes[is_chosen]
        for cluster in clusters:
            members = rows[codes == cluster]
            step = 1 + len(members) // _MOST_ROWS
            yield members[None, ::step], step

    def _of_clusters(self, directions: Floats, members: Indices, step: int) -> tuple[Floats, ...]:
        """Return by [cluster, test] the variance if the rows are independent, and if they are one;
        the leverage; and the sum of the rows' squared shares, each over its outcome's variance.
        """
        fit, shares = self._fit, step * self._shares[members]
        slopes, gains, variances = (x[:, members] for x in fit)  # [cell, cluster, position]
        rows = self._matrix.take(members.ravel()).rows().reshape(-1, *slopes.shape)
        along = np.tensordot(directions, rows, 1)  # [test, part, cell, cluster, position]
        pull = along * (gains * shares)  # of each outcome on the estimate

        noise = pull * np.sqrt(variances)
        repeats = step * self._repeats[members]
        apart = np.einsum("tpmci,tqmci->ctpq", noise / repeats, noise)
        summed = noise.sum(axis=4)
        together = np.einsum("tpmc,tqmc->ctpq", summed, summed)
        of_rows = (noise**2).sum(axis=(1, 2)) / repeats**2  # [test, cluster, position]
        squares = (repeats * of_rows**2 / np.maximum(variances.mean(axis=0), _TINY)).sum(axis=2).T

        pull *= slopes
        of_bread = (pull * along).sum(axis=(1, 2, 4)).T
        n_tests, n_parts, _, n_clusters, _ = pull.shape
        by_cluster = np.moveaxis(pull, 3, 0).reshape(n_clusters, n_tests * n_parts, -1)
        moved = by_cluster @ rows.transpose(2, 1, 3, 0).reshape(n_clusters, -1, len(rows))
        leverage = (moved**2).reshape(n_clusters, n_tests, -1).sum(axis=2)
        return apart, together, leverage / np.where(of_bread > 0, of_bread, 1), squares

    def _fourth_cumulant(self) -> float:
        """Return k, where a row's fourth cumulant is k times its variance, as a count's is."""
        squares, variances = self._residuals**2, self._fit.variances.mean(axis=0)
        scales = self._copies.mean(squares)  # [cell]
        varies = scales > _ROUNDING * scales.max()
        if not varies.any():
            return 0.0
        usual = self._copies.mean(variances)
        fourth = self._copies.mean((squares[varies] / scales[varies, None]) ** 2).mean()
        return max(float(fourth * usual - 3 * self._copies.mean(variances**2) / usual), 0.0)


def _inverse_roots(matrices: Floats) -> Floats:
    """Return the symmetric root of each one's inverse, in the directions that vary."""
    values, vectors = np.linalg.eigh(matrices)
    varies = values > 1e-10 * values[..., -1:]
    scales = np.where(varies, 1 / np.sqrt(np.where(varies, values, 1.0)), 0.0)
    return np.asarray((vectors * scales[..., None, :]) @ vectors.swapaxes(-1, -2))


def _within_correlation(residuals: Floats, clusters: Clusters, repeats: Floats) -> float:
    """Return that of the rows' residuals within the clusters that a user gave, over the cells."""
    (sizes,) = clusters.sum(repeats[None])
    squares, n_pairs = residuals**2 @ repeats, sizes @ (sizes - 1)
    varies = squares > _ROUNDING * squares.max()
    if not (varies.any() and n_pairs > 0):
        return 0.0
    of_pairs = (clusters.sum(residuals[varies] * repeats) ** 2).sum(axis=1) / squares[varies] - 1
    return float(np.clip(of_pairs.mean() * repeats.sum() / n_pairs, 0, 1))
