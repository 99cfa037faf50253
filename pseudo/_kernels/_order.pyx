"""The loops of `_base/sorting.py`."""

import numpy as np

from libc.stdint cimport int32_t, int64_t
from libc.string cimport memcpy

from ._risk cimport LOOK_AHEAD, PREFETCH, Move

cdef enum:
    SHORT = 64      # rows of a subject, which insertion sorts quickly


def by_subject_and_time(const Py_ssize_t[:] subject, const double[:] time, Py_ssize_t n_subjects):
    """Return the stable order of the rows, or None if some subject has many.

    Subjects are under `n_subjects` and not negative, no time is NaN, and there are under 2 ** 31
    rows.
    """
    cdef Py_ssize_t n = subject.shape[0], i, place, first, row, most = 0, total = 0
    cdef double moment
    cdef int32_t[::1] ends = np.zeros(n_subjects, dtype=np.int32)
    result = np.empty(n, dtype=np.intp)
    cdef Py_ssize_t[::1] order = result
    cdef double[::1] times = np.empty(n)    # in that order
    with nogil:
        for i in range(n):
            ends[subject[i]] += 1
        for i in range(n_subjects):     # each subject's end is now its beginning, and moves up
            most = max(most, <Py_ssize_t>ends[i])
            total += ends[i]
            ends[i] = <int32_t>(total - ends[i])
    if most > SHORT:
        return None
    with nogil:
        for i in range(n):
            if i + 2 * LOOK_AHEAD < n:
                PREFETCH(&ends[subject[i + 2 * LOOK_AHEAD]])
                PREFETCH(&order[ends[subject[i + LOOK_AHEAD]]])
            order[ends[subject[i]]] = i
            ends[subject[i]] += 1
        for i in range(n):
            if i + LOOK_AHEAD < n:
                PREFETCH(&time[order[i + LOOK_AHEAD]])
            times[i] = time[order[i]]
        first = 0
        for i in range(n_subjects):
            for place in range(first + 1, ends[i]):
                row, moment = order[place], times[place]
                while place > first and times[place - 1] > moment:
                    order[place], times[place] = order[place - 1], times[place - 1]
                    place -= 1
                order[place], times[place] = row, moment
            first = ends[i]
    return result


def gather(const unsigned char[::1] values, const Py_ssize_t[:] places, unsigned char[::1] out):
    """Write values[places], for items of any size. Both arrays come as their bytes."""
    cdef Py_ssize_t n = places.shape[0], size = out.shape[0] // max(n, 1)
    with nogil:
        # With a constant size, the compiler makes each copy one instruction.
        if size == 1:
            copy_items(values, places, out, 1)
        elif size == 8:
            copy_items(values, places, out, 8)
        elif size == sizeof(Move):
            copy_items(values, places, out, sizeof(Move))
        else:
            copy_items(values, places, out, size)


cdef inline void copy_items(
    const unsigned char[::1] values,
    const Py_ssize_t[:] places,
    unsigned char[::1] out,
    Py_ssize_t size,
) noexcept nogil:
    cdef Py_ssize_t i, n = places.shape[0]
    for i in range(n):
        if i + LOOK_AHEAD < n:
            PREFETCH(&values[places[i + LOOK_AHEAD] * size])
        memcpy(&out[i * size], &values[places[i] * size], size)


def packed(const double[:] times, int64_t position_bits):
    """Return the bits of each time, of which the lowest have made way for its position."""
    cdef Py_ssize_t i
    cdef int64_t bits
    result = np.empty(times.shape[0], dtype=np.int64)
    cdef int64_t[::1] keys = result
    with nogil:
        for i in range(times.shape[0]):
            memcpy(&bits, &times[i], 8)
            keys[i] = (bits & ~position_bits) | i
    return result


def unpacked(int64_t[::1] keys, const double[:] times, int64_t position_bits):
    """Take the positions out of sorted keys. Also return the places after which the time falls."""
    cdef Py_ssize_t i, n = keys.shape[0], n_descents = 0
    result, descents_array = np.empty(n, dtype=np.intp), np.empty(n, dtype=np.intp)
    cdef Py_ssize_t[::1] order = result, descents = descents_array
    with nogil:
        for i in range(n):
            order[i] = keys[i] & position_bits
            keys[i] &= ~position_bits
        for i in range(n - 1):
            if keys[i] == keys[i + 1] and times[order[i]] > times[order[i + 1]]:
                descents[n_descents] = i
                n_descents += 1
    return result, descents_array[:n_descents]


cdef inline Py_ssize_t bin_of(double time, double low, double scale, Py_ssize_t n) noexcept nogil:
    cdef double place = (time - low) * scale
    return <Py_ssize_t>min(place, <double>(n - 1)) if place > 0 else 0


def find(const double[:] ordered, const double[:] times, bint right, Py_ssize_t[:] out):
    """Write np.searchsorted(ordered, times). `ordered` is not empty, and nothing is NaN.

    Its range is cut into equal bins, so that each search is among the few values of one bin.
    """
    cdef Py_ssize_t n = ordered.shape[0], n_bins = min(8 * n, max(n, 2**14)), i, k, low, high
    cdef double span = ordered[n - 1] - ordered[0], scale = n_bins / span if span > 0 else 0.0
    cdef Py_ssize_t[::1] starts = np.zeros(n_bins + 1, dtype=np.intp)
    with nogil:
        for i in range(n):
            starts[bin_of(ordered[i], ordered[0], scale, n_bins) + 1] += 1
        for k in range(n_bins):
            starts[k + 1] += starts[k]
        for i in range(times.shape[0]):
            if i + 2 * LOOK_AHEAD < times.shape[0] and n > 2**14:
                PREFETCH(&starts[bin_of(times[i + 2 * LOOK_AHEAD], ordered[0], scale, n_bins)])
                k = starts[bin_of(times[i + LOOK_AHEAD], ordered[0], scale, n_bins)]
                PREFETCH(&ordered[min(k, n - 1)])
            k = bin_of(times[i], ordered[0], scale, n_bins)
            low, high = starts[k], starts[k + 1]
            while low < high:
                k = (low + high) // 2
                if ordered[k] < times[i] or (right and ordered[k] == times[i]):
                    low = k + 1
                else:
                    high = k
            out[i] = low


def last_up_to(
    const Py_ssize_t[::1] offsets,
    const double[::1] times,
    const Py_ssize_t[:] subjects,
    const double[:] moments,
):
    """Return the place of each subject's last time at or before its moment, or -1.

    Subject i has the sorted times[offsets[i]:offsets[i + 1]].
    """
    cdef Py_ssize_t i, low, high, middle
    result = np.empty(subjects.shape[0], dtype=np.intp)
    cdef Py_ssize_t[::1] places = result
    with nogil:
        for i in range(subjects.shape[0]):
            low, high = offsets[subjects[i]], offsets[subjects[i] + 1]
            while low < high:
                middle = (low + high) // 2
                if times[middle] <= moments[i]:
                    low = middle + 1
                else:
                    high = middle
            places[i] = low - 1 if low > offsets[subjects[i]] else -1
    return result
