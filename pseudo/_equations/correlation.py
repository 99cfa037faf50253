"""Working correlations, estimated as geepack does. Values are by [cell, subject]."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from .._arrays import Floats, Indices
from .._errors import DataError
from .basis import gram
from .factored import Factored, Subjects

CORRELATIONS = ("independence", "exchangeable", "ar1", "unstructured")
_SINGULAR = 1e-8

# Gives some subjects' derivatives of the mean, by [term, cell, subject].
Derivatives: TypeAlias = Callable[[Subjects], Floats]


@dataclass(frozen=True)
class Blocks:
    """What is taken as correlated: the cells of a subject, or of all the subjects in a block."""

    block: Indices | None  # of each subject; None if each is its own
    weights: Floats  # of the blocks
    # Each subject's position in its block. Or without blocks, the cells by [series, position].
    position: Indices
    labels: list[str]  # of the positions
    repeats: Floats | None = None  # how many subjects of its block a subject stands for


class Exchangeable:
    """One correlation for all pairs in a block."""

    def __init__(self, blocks: Blocks, shape: tuple[int, ...]) -> None:
        self.blocks = blocks
        self.sizes = self._sums(np.full(shape[1], float(shape[0])))
        self.largest, self.alpha, self.bounded = float(self.sizes.max()), 0.0, False
        self.pairs = float((blocks.weights * self.sizes * (self.sizes - 1)).sum())
        self.rows = float((blocks.weights * self.sizes).sum())
        if self.largest < 2:
            raise _no_pairs("exchangeable")
        if self.sizes.min() == self.largest:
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
        """Estimate the correlation from the products of all pairs of residuals."""
        if self.bounded:
            return
        sums, weights = self._sums(residuals.sum(axis=0)), self.blocks.weights
        squares = np.einsum(
            "b,b->", weights, self._sums(np.einsum("cs,cs->s", residuals, residuals))
        )
        products = np.einsum("b,b,b->", weights, sums, sums) - squares
        self.alpha = float(products / self.pairs * self.rows / squares) if squares > 0 else 0.0
        too_low = 1 + (self.largest - 1) * self.alpha < _SINGULAR
        if too_low and len(self.sizes) > 1:  # the largest cluster cannot have such a correlation
            self.alpha, self.bounded = 0.0, True
        elif too_low or 1 - self.alpha < _SINGULAR:
            raise _singular("exchangeable")

    def divide(self, values: Floats, power: float) -> Floats:
        """Multiply by the inverse of this power of the correlation."""
        taken = self._shrinkage(power) * self._sums(values.sum(axis=0))
        result: Floats = values - (taken if self.blocks.block is None else taken[self.blocks.block])
        result *= (1 - self.alpha) ** -power
        return result

    def decorrelated(self, plain: Derivatives, matrix: Factored, slopes: Floats) -> Derivatives:
        """Return derivatives that are multiplied by the inverse square root."""
        block, shrinkage = self.blocks.block, self._shrinkage(0.5)
        taken = None if block is None else self._block_sums(matrix, slopes) * shrinkage

        def derivatives(subjects: Subjects) -> Floats:
            rows = plain(subjects)
            if taken is None or block is None:
                rows -= (rows.sum(axis=1) * shrinkage)[:, None]
            else:
                rows -= taken[:, None, block[subjects]]
            rows *= (1 - self.alpha) ** -0.5
            return rows

        return derivatives

    def information(self, plain: Floats, matrix: Factored, slopes: Floats) -> Floats:
        """Return the expected Hessian, from the `plain` one of independence."""
        between = gram(self._block_sums(matrix, slopes), self.blocks.weights * self._shrinkage(1.0))
        return (plain - between) / (1 - self.alpha)

    def _block_sums(self, matrix: Factored, slopes: Floats) -> Floats:
        sums = matrix.by_subject(slopes)
        return sums if self.blocks.block is None else np.array([self._sums(row) for row in sums])

    def describe(self) -> str:
        reason = " (the estimate is too negative for the largest cluster)" * self.bounded
        return f"exchangeable, {self.alpha:.4g}{reason}"

    def matrix(self) -> pd.DataFrame:
        """Return the correlation of any two rows of a block."""
        return pd.DataFrame([[1.0, self.alpha], [self.alpha, 1.0]])


class Positional:
    """A correlation that depends on the two positions: `ar1` or `unstructured`."""

    def __init__(self, kind: str, blocks: Blocks) -> None:
        self.kind, self.blocks, size = kind, blocks, len(blocks.labels)
        self.correlation, self.own_scales = np.eye(size), False
        if blocks.block is None:
            self.pairs = np.full((size, size), len(blocks.position) * blocks.weights.sum())
        else:
            self._align(blocks.block)
        if not np.triu(self.pairs, 1).any():
            raise _no_pairs(kind)

    def _align(self, block: Indices) -> None:
        """Find the rows of a table in each block and position."""
        self.rows = np.full((len(self.blocks.weights), len(self.correlation)), -1, dtype=np.intp)
        self.rows[block, self.blocks.position] = np.arange(len(block))
        seen = self.rows >= 0
        if seen.sum() < len(block):
            raise DataError(
                f"correlation={self.kind!r} needs one row per outcome and time in each cluster. "
                "Cluster by subject, or pass the result of observations() itself, which allows "
                "larger ones."
            )
        self.pairs = (seen.T * self.blocks.weights) @ seen
        packed = np.packbits(seen, axis=1)
        _, pattern = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), return_inverse=True)
        members = np.split(np.argsort(pattern, kind="stable"), np.cumsum(np.bincount(pattern))[:-1])
        # For each pattern of positions seen: those positions, and its blocks' rows.
        self.patterns = [(seen[m[0]], self.rows[m][:, seen[m[0]]]) for m in members]

    def update(self, residuals: Floats) -> None:
        """Estimate the correlation from the products of all pairs of residuals."""
        if self.blocks.block is None:
            cells = gram(residuals, self.blocks.weights)
            products = np.sum([cells[np.ix_(x, x)] for x in self.blocks.position], axis=0)
        else:
            products = gram(np.append(residuals, 0.0)[self.rows].T, self.blocks.weights)
        if not products.trace() > 0:
            return
        means = products / np.where(self.pairs > 0, self.pairs, 1.0)
        correlation = means / (products.trace() / self.pairs.trace())
        if self.kind == "ar1":
            correlation = self._autoregression(correlation)
        np.fill_diagonal(correlation, 1.0)
        if self.kind == "unstructured" and (self.own_scales or _is_singular(correlation)):
            # One scale for all positions gives no correlation matrix if their variances differ
            # much. The change is for good, so that iterations cannot alternate.
            self.own_scales, spread = True, np.sqrt(np.maximum(np.diag(means), 1e-300))
            correlation = means / np.outer(spread, spread)
        if _is_singular(correlation):
            raise _singular(self.kind)
        self.correlation = correlation

    def _autoregression(self, correlation: Floats) -> Floats:
        """Fit alpha ** lag to the products by least squares."""
        lags = np.abs(np.subtract.outer(*[np.arange(len(correlation))] * 2))
        counts = np.bincount(lags.ravel(), self.pairs.ravel())[1:]
        sums = np.bincount(lags.ravel(), (self.pairs * correlation).ravel())[1:]
        powers = np.arange(1, len(counts) + 1)
        loss = np.zeros(2 * len(counts) + 1)
        loss[2 * powers] += counts
        loss[powers] -= 2 * sums
        polynomial = np.polynomial.Polynomial(loss).trim()
        candidates = np.clip(polynomial.deriv().roots().real, -1, 1)
        result: Floats = candidates[np.argmin(polynomial(candidates))] ** lags
        return result

    def divide(self, values: Floats, power: float) -> Floats:
        """Multiply by the inverse of this power of the correlation. Terms may come first."""
        if self.blocks.block is None:
            return np.asarray(self._of_cells(power) @ values)
        result = np.empty_like(values)
        for seen, rows in self.patterns:
            inverse = _inverse_power(self.correlation[np.ix_(seen, seen)], power)
            result[..., rows] = values[..., rows] @ inverse
        return result

    def _of_cells(self, power: float) -> Floats:
        position = self.blocks.position
        inverse = np.zeros((position.size, position.size))
        inverse[position[:, :, None], position[:, None]] = _inverse_power(self.correlation, power)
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
        return "unstructured" + ", each position on its own scale" * self.own_scales

    def matrix(self) -> pd.DataFrame:
        return pd.DataFrame(self.correlation, self.blocks.labels, self.blocks.labels)


Working = Exchangeable | Positional


def working_correlation(kind: str, blocks: Blocks, shape: tuple[int, ...]) -> Working:
    """Return a working correlation that starts as independence."""
    return Exchangeable(blocks, shape) if kind == "exchangeable" else Positional(kind, blocks)


def _inverse_power(correlation: Floats, power: float) -> Floats:
    scales, vectors = np.linalg.eigh(correlation)
    return np.asarray((vectors / scales**power) @ vectors.T)


def _is_singular(correlation: Floats) -> bool:
    return bool(np.linalg.eigvalsh(correlation)[0] < _SINGULAR)


def _singular(kind: str) -> DataError:
    return DataError(
        f"The {kind} working correlation is singular. Outcomes that sum to a constant do this, "
        "and so do times with no event between them. Leave one out, or use "
        "correlation='independence'."
    )


def _no_pairs(kind: str) -> DataError:
    return DataError(
        f"correlation={kind!r} needs several rows per cluster"
        f"{', at different times' * (kind == 'ar1')}. Ask for several times, give `cluster`, or "
        "use correlation='independence'."
    )
