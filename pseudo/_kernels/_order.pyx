"""The loops of `_base/sorting.py`."""

import numpy as np

from libc.stdint cimport int32_t, int64_t
from libc.string cimport memcpy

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
            order[ends[subject[i]]] = i
            ends[subject[i]] += 1
        for i in range(n):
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
