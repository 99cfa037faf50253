"""Vectors with a value for each subject, in blocks that are dense or coded.

A category is one code for each subject, not a vector for each level. So a sum over the subjects
costs as much for a thousand levels as for two.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from pseudo._base.tasks import side_by_side
from pseudo._base.types import Codes, Floats, Indices
from pseudo._kernels import _coded, _glm

Subjects: TypeAlias = slice | Indices
_FEW_VECTORS = 40  # up to this, our own loop is faster than a product of matrices


class Coded(NamedTuple):
    """`size` vectors, of which subject i has scales[i] in the vector codes[i], and 0 elsewhere."""

    codes: Codes
    size: int
    scales: Floats | None = None  # None if all are 1

    def take(self, subjects: Subjects) -> "Coded":
        scales = None if self.scales is None else self.scales[subjects]
        return Coded(self.codes[subjects], self.size, scales)

    def times(self, values: Floats | None) -> "Coded":
        """Multiply each subject's value by another."""
        if values is None:
            return self
        return self._replace(scales=values if self.scales is None else values * self.scales)

    def totals(self, values: Floats) -> Floats:
        """Sum each vector times each row of `values` over the subjects, to [row, vector]."""
        return _coded.totals(self.codes, self.scales, values, self.size)

    def cross(self, other: "Coded") -> Floats:
        """Sum the products of two blocks' vectors over the subjects, to [vector, other vector]."""
        scales = self.times(other.scales).scales
        return _coded.cross_totals(self.codes, other.codes, scales, self.size, other.size)


@dataclass(frozen=True)
class Vectors:
    """The dense vectors come first, and then those of each coded block."""

    dense: Floats  # [vector, subject]
    coded: tuple[Coded, ...] = ()

    @classmethod
    def joined(cls, parts: Sequence["Vectors"]) -> tuple["Vectors", list[Indices]]:
        """Return the vectors of all the parts, and the places there of each part's."""
        dense = parts[0].dense if len(parts) == 1 else np.vstack([part.dense for part in parts])
        first_dense, first_coded = 0, len(dense)
        places = []
        for part in parts:
            n_dense, n_coded = len(part.dense), len(part) - len(part.dense)
            places.append(np.r_[first_dense + np.arange(n_dense), first_coded + np.arange(n_coded)])
            first_dense += n_dense
            first_coded += n_coded
        return cls(dense, tuple(block for part in parts for block in part.coded)), places

    def __len__(self) -> int:
        return len(self.dense) + sum(block.size for block in self.coded)

    @property
    def n(self) -> int:
        """The number of subjects."""
        return int(self.dense.shape[1])

    @property
    def n_nonzero(self) -> int:
        """How many values of a subject are stored."""
        return len(self.dense) + len(self.coded)

    def blocks(self) -> Iterator[tuple[slice, Coded]]:
        """Yield each coded block, with the places of its vectors."""
        first = len(self.dense)
        for block in self.coded:
            yield slice(first, first + block.size), block
            first += block.size

    def take(self, subjects: Subjects) -> "Vectors":
        """Return the values of these subjects."""
        if isinstance(subjects, slice):
            dense = self.dense[:, subjects]
        else:
            dense = self.dense.take(subjects, axis=1)  # unlike indexing, it keeps rows contiguous
        return Vectors(dense, tuple(block.take(subjects) for block in self.coded))

    def expanded(self) -> Floats:
        """Return all the vectors as dense ones."""
        return self.combined(np.eye(len(self))) if self.coded else self.dense

    def combined(self, slopes: Floats) -> Floats:
        """Sum the vectors times each row of `slopes`, to [row, subject]."""
        combinations: Floats = slopes[:, : len(self.dense)] @ self.dense
        for places, block in self.blocks():
            _coded.add_combination(block.codes, block.scales, slopes[:, places], combinations)
        return combinations

    def totals(self, values: Floats) -> Floats:
        """Sum each vector times each row of `values` over the subjects, to [row, vector]."""
        of_dense = _glm.totals(_with_contiguous_rows(self.dense), _with_contiguous_rows(values))
        if not self.coded:
            return of_dense
        return np.hstack([of_dense, *(block.totals(values) for block in self.coded)])

    def by_group(self, groups: Coded) -> Floats:
        """Sum the vectors within groups of subjects, to [vector, group]."""
        return np.vstack([groups.totals(self.dense), *(x.cross(groups) for x in self.coded)])

    def products(self, weights: Floats) -> Floats:
        """Sum the products of two vectors times each row of `weights`, to [row, vector, vector]."""
        of_dense = _dense_products(self.dense, weights)
        if not self.coded:
            return of_dense
        dense = slice(len(self.dense))
        products = np.zeros((len(weights), len(self), len(self)))
        products[:, dense, dense] = of_dense
        blocks = list(self.blocks())
        for out, of_row in zip(products, weights, strict=True):
            for number, (places, block) in enumerate(blocks):
                weighted = block.times(of_row)
                out[dense, places] = weighted.totals(self.dense)
                out[places, dense] = out[dense, places].T
                # Two vectors of one block are never both other than 0.
                squares = weighted.times(block.scales).totals(np.ones((1, self.n)))
                np.fill_diagonal(out[places, places], squares[0])
                for earlier_places, earlier in blocks[:number]:
                    out[places, earlier_places] = weighted.cross(earlier)
                    out[earlier_places, places] = out[places, earlier_places].T
        return products

    def largest_sum(self, factors: Floats) -> float:
        """Return a bound on any subject's sum of the vectors' sizes times these factors."""

        def largest(values: Floats | None) -> float:
            return 1.0 if values is None else float(max(values.max(), -values.min()))

        of_dense = side_by_side(largest, list(self.dense), self.n) @ factors[: len(self.dense)]
        return float(
            of_dense + sum(largest(x.scales) * factors[at].max() for at, x in self.blocks())
        )

    def quadratic(self, form: Floats) -> Floats:
        """Return  v' form v  of each subject's values v, for a symmetric matrix."""
        n_dense = len(self.dense)
        with_dense = form[:n_dense] * np.where(np.arange(len(form)) < n_dense, 1.0, 2.0)
        total: Floats = np.einsum("vs,vs->s", self.combined(with_dense), self.dense)
        blocks = list(self.blocks())
        for number, (places, block) in enumerate(blocks):
            for other_places, other in blocks[: number + 1]:
                part = form[places, other_places]
                if other_places == places:
                    entries = part.diagonal().take(block.codes)
                else:
                    entries = part[block.codes, other.codes]
                scales = block.times(other.scales).scales
                if scales is not None:
                    entries *= scales
                total += entries if other_places == places else 2 * entries
        return total


def _dense_products(dense: Floats, weights: Floats) -> Floats:
    if len(dense) <= _FEW_VECTORS:
        return _glm.products(_with_contiguous_rows(dense), _with_contiguous_rows(weights))
    return np.array([(dense * of_row) @ dense.T for of_row in weights])


def _with_contiguous_rows(values: Floats) -> Floats:
    return values if values.strides[1] == values.itemsize else np.ascontiguousarray(values)
