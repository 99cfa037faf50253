"""Stable orderings by one sort of packed integers, which is much faster than an argsort."""

from typing import Literal

import numpy as np

from pseudo._kernels import _order

from .tasks import LONG, each, in_pieces, thread_count
from .types import Array, Floats, Indices

_LONG = 500_000  # values, which are worth a second core
_SMALL = 2_000  # values; fewer are ordered faster by a plain argsort


def sort(values: Array) -> None:
    """Sort in place. A long array is parted at its median, and each half goes to a core."""
    if len(values) < _LONG or thread_count(None) == 1:
        values.sort()
        return
    half = len(values) // 2
    values.partition(half)
    each(np.ndarray.sort, [values[:half], values[half:]], few=1)


def taken(values: Array, places: Indices) -> Array:
    """Return values[places], from all cores. No place is negative."""
    if len(places) < LONG or values.dtype.hasobject or not values.flags.c_contiguous:
        return values[places]
    result, as_bytes = np.empty(len(places), dtype=values.dtype), values.view(np.uint8)

    def fill(piece: slice) -> None:
        _order.gather(as_bytes, places[piece], result[piece].view(np.uint8))

    in_pieces(fill, len(places), LONG)
    return result


def order_by_time(times: Floats) -> Indices:
    """Return the stable argsort of times that are neither negative, -0.0 nor NaN.

    Such floats sort as their bits do. The lowest bits make way for the position, and the
    few runs that this leaves out of order are sorted again.
    """
    if len(times) < _SMALL:
        return np.argsort(times, kind="stable")
    position_bits = (1 << (len(times) - 1).bit_length()) - 1
    keys = _order.packed(times, position_bits)
    sort(keys)

    # Times that differ only in the bits that were given up are still in order of position.
    order, descents = _order.unpacked(keys, times, position_bits)
    if len(descents):
        unsorted_keys = np.unique(keys[descents])
        first = np.searchsorted(keys, unsorted_keys)
        past_last = np.searchsorted(keys, unsorted_keys, side="right")
        runs = ranges(first, past_last - first)
        order[runs] = order[runs][np.argsort(times[order[runs]], kind="stable")]
    return order


def order_by_code(codes: Indices) -> Indices:
    """Return the stable argsort of codes that are not negative."""
    if len(codes) < _SMALL or len(codes) >= 2**32 or codes.max() >= 2**31:
        return np.argsort(codes, kind="stable")
    # A key holds the code in its upper 32 bits, and the position in its lower 32.
    keys = codes.astype(np.int64) << 32
    keys |= np.arange(len(codes))
    sort(keys)
    keys &= 2**32 - 1
    return keys.astype(np.intp, copy=False)


def order_by_subject_and_time(subjects: Indices, times: Floats) -> Indices:
    """Return the stable order of rows, whose subjects are not negative, nor their times NaN."""
    order = None
    if 0 < len(times) < 2**31:
        order = _order.by_subject_and_time(subjects, times, int(subjects.max()) + 1)
    if order is None:
        by_time = (
            order_by_time(times) if times.min(initial=0) >= 0 else times.argsort(kind="stable")
        )
        order = by_time[order_by_code(subjects[by_time])]
    return order


def positions(ordered: Floats, times: Floats, side: Literal["left", "right"] = "left") -> Indices:
    """Return np.searchsorted(ordered, times), several times faster."""
    if len(times) < max(_SMALL, len(ordered) // 8) or not len(ordered):
        return np.searchsorted(ordered, times, side)
    result = np.empty(len(times), dtype=np.intp)

    def find(piece: slice) -> None:
        _order.find(ordered, times[piece], side == "right", result[piece])

    in_pieces(find, len(times), max(LONG, len(ordered)), few=1)
    return result


def ranges(first: Indices, lengths: Indices) -> Indices:
    """Return the concatenation of range(first[i], first[i] + lengths[i])."""
    ends = np.cumsum(lengths)
    result: Indices = np.repeat(first - ends + lengths, lengths)
    result += np.arange(len(result))
    return result


def offsets_of(counts: Indices) -> Indices:
    """Return where each of consecutive runs of these lengths begins, and where the last ends."""
    offsets = np.zeros(len(counts) + 1, dtype=np.intp)
    np.cumsum(counts, out=offsets[1:])
    return offsets


def last_up_to(offsets: Indices, times: Floats, subjects: Indices, moments: Floats) -> Indices:
    """Return the place of each subject's last time at or before its moment, or -1.

    Subject i has the sorted times[offsets[i]:offsets[i + 1]].
    """
    return _order.last_up_to(offsets, times, subjects, moments)
