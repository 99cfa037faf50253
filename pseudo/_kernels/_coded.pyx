"""Products with a coded block: vectors of which each subject has just one that is not 0.

Subject i has the value scales[i] in the vector codes[i]. `scales` may be None, for 1. Other arrays
are by [row, subject] or [row, vector]. Every code is under `size`.
"""

import numpy as np

from libc.stdint cimport int32_t


def add_combination(
    const int32_t[:] codes, const double[:] scales, const double[:, :] slopes, double[:, :] out
):
    """Add to each row of `out` the sum of the vectors times that row of `slopes`."""
    cdef Py_ssize_t row, i
    cdef bint scaled = scales is not None
    with nogil:
        for row in range(out.shape[0]):
            if scaled:
                for i in range(codes.shape[0]):
                    out[row, i] += slopes[row, codes[i]] * scales[i]
            else:
                for i in range(codes.shape[0]):
                    out[row, i] += slopes[row, codes[i]]


def totals(
    const int32_t[:] codes, const double[:] scales, const double[:, :] values, Py_ssize_t size
):
    """Return the sums over the subjects of each vector times each row of `values`."""
    cdef Py_ssize_t row, i, n_rows = values.shape[0]
    cdef bint scaled = scales is not None
    cdef double scale = 1.0
    cdef double* sums
    result = np.zeros((size, n_rows))
    cdef double[:, ::1] out = result
    if n_rows:
        with nogil:
            for i in range(codes.shape[0]):
                sums = &out[codes[i], 0]
                if scaled:
                    scale = scales[i]
                for row in range(n_rows):
                    sums[row] += scale * values[row, i]
    return result.T


def cross_totals(
    const int32_t[:] codes,
    const int32_t[:] other_codes,
    const double[:] scales,
    Py_ssize_t size,
    Py_ssize_t other_size,
):
    """Return the sums of `scales` by [code, other code]."""
    cdef Py_ssize_t i
    cdef bint scaled = scales is not None
    result = np.zeros((size, other_size))
    cdef double[:, ::1] out = result
    with nogil:
        for i in range(codes.shape[0]):
            out[codes[i], other_codes[i]] += scales[i] if scaled else 1.0
    return result
