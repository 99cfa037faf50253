"""The types of arrays, and pieces of them that fit the cache."""

from collections.abc import Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Codes: TypeAlias = NDArray[np.int32]
Floats: TypeAlias = NDArray[np.float64]
Indices: TypeAlias = NDArray[np.intp]
Mask: TypeAlias = NDArray[np.bool_]
States: TypeAlias = NDArray[np.uint8]

_CHUNK = 8_192  # rows that stay in the cache


def chunks(n: int) -> Iterator[slice]:
    """Divide range(n) into pieces that fit the cache."""
    return (slice(first, first + _CHUNK) for first in range(0, n, _CHUNK))
