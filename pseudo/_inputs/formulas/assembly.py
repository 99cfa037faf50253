"""From the factors' values to a factored matrix: which vectors there are, dense or coded."""

import math
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import reduce
from typing import NamedTuple, TypeAlias

import numpy as np

from pseudo._base import limits
from pseudo._base.errors import DataError, listing
from pseudo._base.tasks import side_by_side
from pseudo._base.types import Array, Floats, Mask
from pseudo._inference.factored import Factored
from pseudo._inference.vectors import Coded, Vectors

from .factors import Coding
from .syntax import Factor

# Each factor's values by [column, cell, subject]. An axis on which it is constant has length 1.
FactorValues: TypeAlias = Mapping[Factor, Array]

_MANY_SUBJECTS = 2_000  # with fewer, every vector is dense, and none is taken as steady
_LEAST_CODED = 4  # dense vectors, which cost about as much as one coded block


class Part(NamedTuple):
    """One of the columns of a factor's coding."""

    factor: Factor
    coding: Coding
    position: int


@dataclass(frozen=True)
class Column:
    """One coefficient: its term, and the factors' columns whose product it is, times a number."""

    name: str
    term: int
    parts: tuple[Part, ...]
    scale: float


@dataclass(frozen=True)
class Vector:
    """The product of those parts of some columns that differ between subjects."""

    parts: Sequence[Part]
    columns: list[int] = field(default_factory=list)

    @property
    def categories(self) -> list[Part]:
        return [part for part in self.parts if part.coding.matrix is not None]

    @property
    def numbers(self) -> list[Part]:
        return [part for part in self.parts if part.coding.matrix is None]

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of levels of each of its categories."""
        return tuple(map(len, self._at_levels()))

    def at_crossed_levels(self) -> Floats:
        """Return the product of its categories' parts, at each combination of their levels."""
        return np.asarray(reduce(np.multiply.outer, self._at_levels())).ravel()

    def _at_levels(self) -> list[Floats]:
        return [x.coding.matrix[x.position] for x in self.parts if x.coding.matrix is not None]


class Assembly:
    """Column j in cell c is its vector times multipliers[c, j].

    Columns such as age:C(at)[1] and age:C(at)[2] share a vector. Vectors that differ only in the
    levels of their categories make a coded block, if they are many.
    """

    def __init__(self, columns: Sequence[Column], values: FactorValues, n: int, m: int) -> None:
        self._columns, self._values, self._n, self._m = columns, values, n, m
        self._multipliers = np.ones((m, len(columns)))
        vectors = self._vectors()
        self.own = [vector for vector in vectors if self._varies_by_cell(vector)]
        self.dense = [vector for vector in vectors if not self._varies_by_cell(vector)]
        self.blocks: list[list[Vector]] = []
        self._n_changing: int | None = None
        if n >= _MANY_SUBJECTS and not self.own:
            self._code_categories()
            self._put_changing_first()

    def _vectors(self) -> list[Vector]:
        """Part each column into its vector and its multipliers."""
        vectors: dict[Hashable, Vector] = {}
        for j, column in enumerate(self._columns):
            of_cells = [part for part in column.parts if self._values[part.factor].shape[2] == 1]
            rest = [part for part in column.parts if self._values[part.factor].shape[2] != 1]
            if of_cells:
                self._multiply(of_cells, out=self._multipliers[:, j : j + 1])
            vectors.setdefault(_identity(rest), Vector(rest)).columns.append(j)
        self._multipliers *= [column.scale for column in self._columns]
        return list(vectors.values())

    def _varies_by_cell(self, vector: Vector) -> bool:
        return any(self._values[part.factor].shape[1] > 1 for part in vector.parts)

    def _code_categories(self) -> None:
        alike: dict[Hashable, list[Vector]] = {}
        for vector in self.dense:
            key = (tuple(part.factor for part in vector.categories), _identity(vector.numbers))
            alike.setdefault(key, []).append(vector)
        self.dense = []
        for vectors in alike.values():
            # An interaction of many small categories has far more cells than columns.
            if max(_LEAST_CODED, math.prod(vectors[0].shape) / 4) <= len(vectors):
                self.blocks.append(vectors)
            else:
                self.dense += vectors

    def _put_changing_first(self) -> None:
        changes = (self._multipliers != self._multipliers[0]).any(axis=0)  # [column]
        if any(changes[vector.columns].any() for block in self.blocks for vector in block):
            return
        changing = [vector for vector in self.dense if changes[vector.columns].any()]
        steady = [vector for vector in self.dense if not changes[vector.columns].any()]
        if self._m > 1 and len(changing) <= len(steady) + len(self.blocks):
            self.dense = changing + steady
            self._n_changing = len(changing)

    def matrix(self, offset: Floats | None) -> Factored:
        n, m = self._n, self._m
        n_stored = n * (len(self.dense) + len(self.blocks) + m * len(self.own))
        limits.check_output(n_stored, "The model matrix", "Use fewer terms.")
        dense = np.empty((len(self.dense), n))
        own = np.empty((len(self.own), m, n))

        def fill(place: int) -> bool:
            out = dense[place, None] if place < len(dense) else own[place - len(dense)]
            self._multiply(stored[place].parts, out)
            return bool(np.isfinite(out).all())

        stored = [*self.dense, *self.own]
        is_finite = side_by_side(fill, range(len(stored)), n)
        coded = tuple(self._coded(block[0]) for block in self.blocks)
        is_finite += [bool(np.isfinite(x.scales).all()) for x in coded if x.scales is not None]
        if not (all(is_finite) and np.isfinite(self._multipliers).all()):
            raise self._undefined()
        return Factored(
            shared=Vectors(dense, coded),
            own=own,
            loadings=self._loadings(sum(block.size for block in coded)),
            offset=offset,
            n_changing=self._n_changing,
        )

    def _coded(self, vector: Vector) -> Coded:
        """Return the block that has a vector for each combination of this one's levels."""
        codes = np.zeros(self._n, dtype=np.int32)
        for part, n_levels in zip(vector.categories, vector.shape, strict=True):
            codes *= n_levels
            codes += self._values[part.factor][0, 0]
        scales = None
        if vector.numbers:
            scales = np.empty(self._n)
            self._multiply(vector.numbers, scales[None])
        return Coded(codes, math.prod(vector.shape), scales)

    def _loadings(self, n_coded: int) -> Floats:
        shape = (self._m, len(self.dense) + len(self.own) + n_coded, len(self._columns))
        limits.check_output(math.prod(shape), "The model matrix", "Use fewer terms or times.")
        loadings = np.zeros(shape)
        stored = [*self.dense, *self.own]
        places = [place for place, vector in enumerate(stored) for _ in vector.columns]
        columns = [j for vector in stored for j in vector.columns]
        loadings[:, places, columns] = self._multipliers[:, columns]
        first = len(self.dense)
        for block in self.blocks:
            levels = slice(first, first + math.prod(block[0].shape))
            for vector in block:
                at_levels = vector.at_crossed_levels()[:, None]
                multipliers = self._multipliers[:, None, vector.columns]
                loadings[:, levels, vector.columns] = at_levels * multipliers
            first = levels.stop
        return loadings

    def _multiply(self, parts: Sequence[Part], out: Floats) -> None:
        """Write the product of the parts into `out`, by [cell, subject]. That of none is 1."""
        columns = [part.coding.column(self._values[part.factor], part.position) for part in parts]
        out[...] = columns[0] if columns else 1.0
        for column in columns[1:]:
            with np.errstate(all="ignore"):
                out *= column

    def _undefined(self) -> DataError:
        names = []
        rows = np.zeros((self._m, self._n), dtype=bool)
        product = np.empty(rows.shape)
        for column in self._columns:
            self._multiply(column.parts, product)
            if not np.isfinite(product).all():
                names.append(column.name)
                rows |= ~np.isfinite(product)
        return undefined(names, rows)


def _identity(parts: Sequence[Part]) -> Hashable:
    return tuple((id(part.coding), part.position) for part in parts)


def undefined(names: Sequence[str], rows: Mask) -> DataError:
    return DataError(
        f"The term {listing(names)} is infinite or undefined in {rows.sum():,} of the rows. Look "
        "for the logarithm of 0 or an infinite value."
    )
