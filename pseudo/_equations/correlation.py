"""Working correlations, estimated as geepack does, and applied as an inverse square root."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from .._arrays import Floats, Indices
from .._errors import DataError

CORRELATIONS = ("independence", "exchangeable", "ar1", "unstructured")
_SINGULAR = 1e-8


@dataclass(frozen=True)
class Blocks:
    """The rows that are taken as correlated, and each row's place in its block."""

    block: Indices
    position: Indices
    labels: list[str]  # of the positions
    weights: Floats  # of the blocks
    repeats: Floats | None = None  # how many rows of its block a row stands for


class Exchangeable:
    """One correlation for all pairs in a block."""

    def __init__(self, blocks: Blocks) -> None:
        self.blocks = blocks
        self.sizes = self._sums(np.ones(len(blocks.block)))
        self.alpha = 0.0
        if self.sizes.max() < 2:
            raise _no_pairs("exchangeable")

    def _sums(self, values: Floats) -> Floats:
        repeated = values if self.blocks.repeats is None else values * self.blocks.repeats
        return np.bincount(self.blocks.block, repeated).astype(np.float64, copy=False)

    def update(self, residuals: Floats) -> None:
        """Estimate the correlation from the products of all pairs of residuals."""
        weights, squares = self.blocks.weights, self._sums(residuals**2)
        scale = (weights * squares).sum() / (weights * self.sizes).sum()
        products = (weights * (self._sums(residuals) ** 2 - squares)).sum()
        pairs = (weights * self.sizes * (self.sizes - 1)).sum()
        self.alpha = float(products / pairs / scale) if scale > 0 else 0.0
        if min(1 - self.alpha, 1 + (self.sizes.max() - 1) * self.alpha) < _SINGULAR:
            raise _singular("exchangeable")

    def whiten(self, values: Floats) -> Floats:
        """Multiply each row of `values` by the inverse square root of the correlation."""
        shrink = 1 - np.sqrt((1 - self.alpha) / (1 + (self.sizes - 1) * self.alpha))
        shrink /= self.sizes
        result = np.empty_like(values)
        for source, target in zip(values, result, strict=True):
            np.subtract(source, (shrink * self._sums(source))[self.blocks.block], out=target)
            target *= 1 / np.sqrt(1 - self.alpha)
        return result

    def describe(self) -> str:
        return f"exchangeable, {self.alpha:.4g}"

    def matrix(self) -> pd.DataFrame:
        """Return the correlation of any two rows of a block."""
        return pd.DataFrame([[1.0, self.alpha], [self.alpha, 1.0]])


class Positional:
    """A correlation that depends on the two positions: `ar1` or `unstructured`."""

    def __init__(self, kind: str, blocks: Blocks) -> None:
        self.kind, self.blocks = kind, blocks
        size = len(blocks.labels)
        rows = np.full((len(blocks.weights), size), -1)
        rows[blocks.block, blocks.position] = np.arange(len(blocks.block))
        self.rows, seen = rows, rows >= 0
        if seen.sum() < len(blocks.block):
            raise DataError(
                f"correlation={kind!r} needs one row per outcome and time in each cluster. Cluster "
                "by subject, or pass the result of observations() itself, which allows larger ones."
            )
        self.pairs = (seen.T * blocks.weights) @ seen
        if not np.triu(self.pairs, 1).any():
            raise _no_pairs(kind)
        packed = np.packbits(seen, axis=1)
        _, pattern = np.unique(packed.view(f"V{packed.shape[1]}").ravel(), return_inverse=True)
        members = np.split(np.argsort(pattern, kind="stable"), np.cumsum(np.bincount(pattern))[:-1])
        # For each pattern of positions seen: those positions, and its blocks' rows.
        self.patterns = [(seen[m[0]], rows[m][:, seen[m[0]]]) for m in members]
        self.correlation = np.eye(size)
        self.own_scales = False

    def update(self, residuals: Floats) -> None:
        """Estimate the correlation from the products of all pairs of residuals."""
        table = np.append(residuals, 0.0)[self.rows]
        products = (table.T * self.blocks.weights) @ table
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

    def whiten(self, values: Floats) -> Floats:
        """Multiply each row of `values` by the inverse square root of the correlation."""
        result = np.empty_like(values)
        for seen, rows in self.patterns:
            scales, vectors = np.linalg.eigh(self.correlation[np.ix_(seen, seen)])
            root = (vectors / np.sqrt(scales)) @ vectors.T
            for source, target in zip(values, result, strict=True):
                target[rows] = source[rows] @ root
        return result

    def describe(self) -> str:
        if self.kind == "ar1":
            return f"ar1, {self.correlation[0, 1]:.4g}"
        return "unstructured" + ", each position on its own scale" * self.own_scales

    def matrix(self) -> pd.DataFrame:
        return pd.DataFrame(self.correlation, self.blocks.labels, self.blocks.labels)


Working = Exchangeable | Positional


def working_correlation(kind: str, blocks: Blocks) -> Working:
    """Return a working correlation that starts as independence."""
    return Exchangeable(blocks) if kind == "exchangeable" else Positional(kind, blocks)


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
