"""Stable orderings by one sort of packed integers, which is much faster than an argsort."""

from typing import Literal

import numpy as np

from ._arrays import Floats, Indices, chunks

_SMALL = 2_000  # values; fewer are ordered faster by a plain argsort


def order_by_time(times: Floats) -> Indices:
    """Return the stable argsort of times that are neither negative, -0.0 nor NaN.

    Such floats sort as their bits do. The lowest bits make way for the position, and the
    few runs that this leaves out of order are sorted again.
    """
    if len(times) < _SMALL:
        return np.argsort(times, kind="stable")
    position_bits = np.int64((1 << (len(times) - 1).bit_length()) - 1)
    keys = np.arange(len(times), dtype=np.int64)
    for chunk in chunks(len(times)):
        keys[chunk] |= times.view(np.int64)[chunk] & ~position_bits
    keys.sort()
    order = (keys & position_bits).astype(np.intp, copy=False)

    # Times that differ only in the bits that were given up are still in order of position.
    keys &= ~position_bits
    tied = np.flatnonzero(keys[1:] == keys[:-1])
    descents = tied[times[order[tied]] > times[order[tied + 1]]]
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
    keys.sort()
    keys &= 2**32 - 1
    return keys.astype(np.intp, copy=False)


def positions(ordered: Floats, times: Floats, side: Literal["left", "right"] = "left") -> Indices:
    """Return np.searchsorted(ordered, times), which is much faster with the times in order."""
    if len(ordered) < _SMALL:
        return np.searchsorted(ordered, times, side)
    order = order_by_time(times)
    result = np.empty(len(times), dtype=np.intp)
    result[order] = np.searchsorted(ordered, times[order], side)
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
