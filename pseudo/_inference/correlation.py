"""Working correlations, estimated as geepack does. Values are by [cell, subject]."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from pseudo._base.errors import DataError
from pseudo._base.types import Floats, Indices, Mask

from .basis import gram
from .factored import Factored
from .vectors import Coded, Subjects

CORRELATIONS = ("independence", "exchangeable", "ar1", "unstructured")
_SINGULAR = 1e-8  # a correlation matrix with a smaller eigenvalue counts as singular
_LEAST_VARIANCE = 1e-300  # so that a position whose residuals are all 0 divides no 0 by 0

# Gives some subjects' derivatives of the mean, by [term, cell, subject].
Derivatives: TypeAlias = Callable[[Subjects], Floats]


@dataclass(frozen=True, kw_only=True)
class Blocks:
    """What is taken as correlated: the cells of a subject, or of all the subjects in a block."""

    block: Indices | None  # of each subject; None if each is its own
    weights: Floats  # of the blocks
    # Each subject's position in its block. Or without blocks, the cells by [series, position].
    position: Indices
    labels: list[str]  # of the positions
    repeats: Floats | None = None  # how many subjects of its block a subject stands for


class Exchangeable:
    """One correlation, alpha, for all pairs in a block.

    In a block of k rows R = (1 - alpha) I + alpha 11'. Its powers need only the block's sum:

        R^-p v = (1 - alpha)^-p (v - shrinkage(p) sum(v)),
        shrinkage(p) = (1 - ((1 - alpha) / (1 + (k - 1) alpha))^p) / k.
    """

    def __init__(self, blocks: Blocks, shape: tuple[int, ...]) -> None:
        n_cells, n_subjects = shape
        self.blocks = blocks
        self.alpha = 0.0
        self.held_at_zero = False
        self.sizes = self._sums(np.full(n_subjects, float(n_cells)))  # the rows of each block
        self.largest = float(self.sizes.max())
        self.n_pairs = float((blocks.weights * self.sizes * (self.sizes - 1)).sum())
        self.n_rows = float((blocks.weights * self.sizes).sum())
        if self.largest < 2:
            raise _no_pairs("exchangeable")
        if self.sizes.min() == self.largest:  # one size then serves all, by broadcasting
            self.sizes = self.sizes[:1]

    def _sums(self, values: Floats) -> Floats:
        """Sum the subjects' values to the blocks'."""
        if self.blocks.block is None:
            return values
        repeated = values if self.blocks.repeats is None else values * self.blocks.repeats
        return np.bincount(self.blocks.block, repeated).astype(np.float64, copy=False)

    def _shrinkage(self, power: float) -> Floats:
        """Return the share of a block's sum that the inverse power takes from each value."""
        ratio = (1 - self.alpha) / (1 + (self.sizes - 1) * self.alpha)
        return np.asarray((1 - ratio**power) / self.sizes)

    def update(self, residuals: Floats) -> None:
        """Estimate the correlation: the mean product of two residuals, over their mean square."""
        if self.held_at_zero:
            return
        weights = self.blocks.weights
        sums = self._sums(residuals.sum(axis=0))  # [block]
        sums_of_squares = self._sums(np.einsum("cs,cs->s", residuals, residuals))  # [block]
        squares = np.einsum("b,b->", weights, sums_of_squares)
        # Within a block, the sum over j != k of r_j r_k is (sum of r)^2 - (sum of r^2).
        products = np.einsum("b,b,b->", weights, sums, sums) - squares
        self.alpha = float(products / self.n_pairs * self.n_rows / squares) if squares > 0 else 0.0

        # The eigenvalues of R are 1 + (k - 1) alpha and 1 - alpha.
        too_low = 1 + (self.largest - 1) * self.alpha < _SINGULAR
        too_high = 1 - self.alpha < _SINGULAR
        if too_low and len(self.sizes) > 1:  # the largest cluster cannot have such a correlation
            self.alpha = 0.0
            self.held_at_zero = True
        elif too_low or too_high:
            raise _singular("exchangeable")

    def divide(self, values: Floats, power: float) -> Floats:
        """Multiply by the inverse of this power of the correlation."""
        shift = self._shrinkage(power) * self._sums(values.sum(axis=0))  # [block]
        if self.blocks.block is not None:
            shift = shift[self.blocks.block]  # [subject]
        result: Floats = values - shift
        result *= (1 - self.alpha) ** -power
        return result

    def decorrelated(self, plain: Derivatives, matrix: Factored, slopes: Floats) -> Derivatives:
        """Return derivatives that are multiplied by the inverse square root."""
        block = self.blocks.block
        shrinkage = self._shrinkage(0.5)
        # A block's subjects may lie in several pieces, so its sums are taken beforehand.
        shifts = None if block is None else self._block_sums(matrix, slopes) * shrinkage

        def derivatives(subjects: Subjects) -> Floats:
            rows = plain(subjects)  # [term, cell, subject]
            if shifts is None or block is None:
                rows -= (rows.sum(axis=1) * shrinkage)[:, None]
            else:
                rows -= shifts[:, None, block[subjects]]
            rows *= (1 - self.alpha) ** -0.5
            return rows

        return derivatives

    def information(self, plain: Floats, matrix: Factored, slopes: Floats) -> Floats:
        """Return the expected Hessian, from the `plain` one of independence."""
        # D' R^-1 D = (D'D - shrinkage(1) (D'1)(D'1)') / (1 - alpha), summed over the blocks.
        weights = self.blocks.weights * self._shrinkage(1.0)
        if self.blocks.block is None:
            between = matrix.subject_products([slopes], weights)
        else:
            between = gram(self._block_sums(matrix, slopes), weights)
        return (plain - between) / (1 - self.alpha)

    def _block_sums(self, matrix: Factored, slopes: Floats) -> Floats:
        """Return the sums of the derivatives of the mean, by [term, block]."""
        assert self.blocks.block is not None
        groups = Coded(self.blocks.block.astype(np.int32), len(self.blocks.weights))
        return matrix.by_group(slopes, groups.times(self.blocks.repeats))

    def describe(self) -> str:
        description = f"exchangeable, {self.alpha:.4g}"
        if self.held_at_zero:
            description += " (the estimate is too negative for the largest cluster)"
        return description

    def matrix(self) -> pd.DataFrame:
        """Return the correlation of any two rows of a block."""
        return pd.DataFrame([[1.0, self.alpha], [self.alpha, 1.0]])


class Positional:
    """A correlation that depends on the two positions: `ar1` or `unstructured`."""

    def __init__(self, kind: str, blocks: Blocks) -> None:
        size = len(blocks.labels)
        self.kind = kind
        self.blocks = blocks
        self.correlation = np.eye(size)
        self.separate_scales = False
        # `n_pairs` is the weight of the blocks that have both positions, by [position, position].
        if blocks.block is None:
            n_series = len(blocks.position)
            self.n_pairs = np.full((size, size), n_series * blocks.weights.sum())
        else:
            self._align(blocks.block)
        if not np.triu(self.n_pairs, 1).any():
            raise _no_pairs(kind)

    def _align(self, block: Indices) -> None:
        """Find the row of a table in each [block, position], or -1 where there is none."""
        self.rows = np.full((len(self.blocks.weights), len(self.correlation)), -1, dtype=np.intp)
        self.rows[block, self.blocks.position] = np.arange(len(block))
        seen = self.rows >= 0
        if seen.sum() < len(block):
            raise DataError(
                f"correlation={self.kind!r} needs one row per outcome and time in each cluster. "
                "Cluster by subject, or pass the result of observations() itself, which allows "
                "larger ones."
            )
        self.n_pairs = (seen.T * self.blocks.weights) @ seen
        # For each pattern of positions seen: those positions, and its blocks' rows.
        self.patterns = []
        for members in _equal_rows(seen):
            positions = seen[members[0]]
            self.patterns.append((positions, self.rows[members][:, positions]))

    def update(self, residuals: Floats) -> None:
        """Estimate the correlation: the mean product of two residuals, over the mean square."""
        products = self._products(residuals)
        if not products.trace() > 0:
            return
        covariance = products / np.where(self.n_pairs > 0, self.n_pairs, 1.0)
        pooled_variance = products.trace() / self.n_pairs.trace()
        correlation = covariance / pooled_variance
        if self.kind == "ar1":
            correlation = self._autoregression(correlation)
        np.fill_diagonal(correlation, 1.0)
        if self.kind == "unstructured" and (self.separate_scales or _is_singular(correlation)):
            # One scale for all positions gives no correlation matrix if their variances differ
            # much. The change is for good, so that iterations cannot alternate.
            self.separate_scales = True
            scales = np.sqrt(np.maximum(np.diag(covariance), _LEAST_VARIANCE))
            correlation = covariance / np.outer(scales, scales)
        if _is_singular(correlation):
            raise _singular(self.kind)
        self.correlation = correlation

    def _products(self, residuals: Floats) -> Floats:
        """Return the weighted sums of the products of two residuals, by [position, position]."""
        if self.blocks.block is None:
            of_cells = gram(residuals, self.blocks.weights)
            of_series = [of_cells[np.ix_(cells, cells)] for cells in self.blocks.position]
            return np.asarray(np.sum(of_series, axis=0))
        aligned = np.append(residuals, 0.0)[self.rows]  # an absent row, -1, finds the appended 0
        return gram(aligned.T, self.blocks.weights)

    def _autoregression(self, correlation: Floats) -> Floats:
        """Fit alpha ** lag to the products by least squares.

        With n_k pairs at lag k, whose products sum to s_k, the loss is a constant plus the
        polynomial sum_k (n_k alpha^2k - 2 s_k alpha^k). Its minimum is at a root of its derivative.
        """
        positions = np.arange(len(correlation))
        lags = np.abs(positions[:, None] - positions)
        counts = np.bincount(lags.ravel(), self.n_pairs.ravel())[1:]
        sums = np.bincount(lags.ravel(), (self.n_pairs * correlation).ravel())[1:]
        k = np.arange(1, len(counts) + 1)
        coefficients = np.zeros(2 * len(counts) + 1)
        coefficients[2 * k] += counts
        coefficients[k] -= 2 * sums
        loss = np.polynomial.Polynomial(coefficients).trim()
        candidates = np.clip(loss.deriv().roots().real, -1, 1)
        alpha = candidates[np.argmin(loss(candidates))]
        fitted: Floats = alpha**lags
        return fitted

    def divide(self, values: Floats, power: float) -> Floats:
        """Multiply by the inverse of this power of the correlation. Terms may come first."""
        if self.blocks.block is None:
            return np.asarray(self._of_cells(power) @ values)
        result = np.empty_like(values)
        for positions, rows in self.patterns:
            inverse = _inverse_power(self.correlation[np.ix_(positions, positions)], power)
            result[..., rows] = values[..., rows] @ inverse
        return result

    def _of_cells(self, power: float) -> Floats:
        """Return the inverse power by [cell, cell]. Different series are uncorrelated."""
        cells = self.blocks.position  # [series, position]
        inverse = np.zeros((cells.size, cells.size))
        inverse[cells[:, :, None], cells[:, None]] = _inverse_power(self.correlation, power)
        return inverse

    def decorrelated(self, plain: Derivatives, matrix: Factored, slopes: Floats) -> Derivatives:
        """Return derivatives that are multiplied by the inverse square root."""
        if self.blocks.block is None:
            root = self._of_cells(0.5)
            return lambda subjects: np.asarray(root @ plain(subjects))
        whole = self.divide(plain(slice(None)), 0.5)
        return lambda subjects: whole[:, :, subjects].copy()

    def describe(self) -> str:
        if self.kind == "ar1":
            return f"ar1, {self.correlation[0, 1]:.4g}"
        if self.separate_scales:
            return "unstructured, each position on its own scale"
        return "unstructured"

    def matrix(self) -> pd.DataFrame:
        """Return the correlation by [position, position]."""
        return pd.DataFrame(self.correlation, self.blocks.labels, self.blocks.labels)


Working = Exchangeable | Positional


def working_correlation(kind: str, blocks: Blocks, shape: tuple[int, ...]) -> Working:
    """Return a working correlation that starts as independence."""
    return Exchangeable(blocks, shape) if kind == "exchangeable" else Positional(kind, blocks)


def _equal_rows(mask: Mask) -> list[Indices]:
    """Return the numbers of the rows of a mask, in groups of equal rows."""
    packed = np.packbits(mask, axis=1)
    as_bytes = packed.view(f"V{packed.shape[1]}").ravel()  # one value a row, which sorts quickly
    _, group = np.unique(as_bytes, return_inverse=True)
    ends = np.cumsum(np.bincount(group))
    return np.split(np.argsort(group, kind="stable"), ends[:-1])


def _inverse_power(correlation: Floats, power: float) -> Floats:
    eigenvalues, eigenvectors = np.linalg.eigh(correlation)
    return np.asarray((eigenvectors / eigenvalues**power) @ eigenvectors.T)


def _is_singular(correlation: Floats) -> bool:
    return bool(np.linalg.eigvalsh(correlation)[0] < _SINGULAR)


def _singular(kind: str) -> DataError:
    return DataError(
        f"The {kind} working correlation is singular. Outcomes that sum to a constant do this, "
        "and so do times with no event between them. Leave one out, or use "
        "correlation='independence'."
    )


def _no_pairs(kind: str) -> DataError:
    needed = "several rows per cluster"
    if kind == "ar1":
        needed += ", at different times"
    return DataError(
        f"correlation={kind!r} needs {needed}. Ask for several times, give `cluster`, or use "
        "correlation='independence'."
    )
