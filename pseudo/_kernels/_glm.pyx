"""The inner loops of a regression: the links, and weighted products of a few long vectors.

Arrays are by [cell, subject] or [vector, subject], and each of their rows is contiguous.
"""

import numpy as np

from libc.math cimport M_SQRT1_2, erfc, exp, expm1
from libc.stdint cimport uint64_t
from libc.string cimport memcpy, memset

from ._wide cimport add_four, wide

cdef enum:
    IDENTITY, LOG, LOGIT, PROBIT, CLOGLOG, LOGLOG

cdef enum:
    BLOCK = 256     # subjects whose vectors stay in the first cache

LINKS = ("identity", "log", "logit", "probit", "cloglog", "loglog")


cdef inline double bounded_exp(double x) noexcept nogil:
    # exp(x) = 2^k exp(r), with |r| <= log(2) / 2, by Taylor's series. Unlike the C library's, it
    # can be vectorised. It is right to about one unit in the last place, and stops at exp(300).
    cdef double whole = 6755399441055744.0      # 1.5 * 2^52: a sum with it has no fraction
    cdef double bounded = 300.0 if x > 300.0 else (-708.0 if x < -708.0 else x)
    cdef double shifted = bounded * 1.4426950408889634 + whole, k = shifted - whole, power
    cdef double r = (bounded - k * 6.93147180369123816490e-01) - k * 1.90821492927058770002e-10
    cdef double r2 = r * r, r4 = r2 * r2
    cdef double low = (1 / 2.0 + r * (1 / 6.0)) + r2 * (1 / 24.0 + r * (1 / 120.0))
    cdef double middle = (1 / 720.0 + r * (1 / 5040.0)) + r2 * (1 / 40320.0 + r * (1 / 362880.0))
    cdef double high = (1 / 3628800.0 + r * (1 / 39916800.0)) + r2 * (
        1 / 479001600.0 + r * (1 / 6227020800.0)
    )
    cdef uint64_t bits
    memcpy(&bits, &shifted, 8)
    bits = (bits + 1023) << 52
    memcpy(&power, &bits, 8)
    return (0.0 if x < -708.0 else power) * (1.0 + (r + r2 * (low + r4 * (middle + r4 * high))))


cdef wide means_of(
    int link, const double* linear, Py_ssize_t n, double* value, double* slope, double* curve
) noexcept nogil:
    # Write the means, and their first and second derivatives in the linear predictor.
    cdef Py_ssize_t i
    cdef double a, b, sign = -1.0 if link == LOGLOG else 1.0
    if link == IDENTITY:
        for i in range(n):
            value[i], slope[i], curve[i] = linear[i], 1.0, 0.0
        return
    if link == PROBIT:
        for i in range(n):
            value[i] = 0.5 * erfc(-linear[i] * M_SQRT1_2)
            slope[i] = 0.3989422804014327 * exp(-0.5 * linear[i] * linear[i])
            curve[i] = -linear[i] * slope[i]
        return
    for i in range(n):
        curve[i] = bounded_exp(sign * linear[i])    # it is `a` below
    if link == LOG:
        for i in range(n):
            value[i] = slope[i] = curve[i]
    elif link == LOGIT:
        for i in range(n):
            a = curve[i]
            b = 1.0 / (1.0 + a)
            value[i], slope[i], curve[i] = a * b, a * b * b, a * b * b * (b - a * b)
    else:
        for i in range(n):
            value[i] = bounded_exp(-curve[i])
        for i in range(n):
            a, b = curve[i], value[i]
            slope[i], curve[i] = a * b, a * b * sign * (1.0 - a)
            if link == CLOGLOG:
                value[i] = 1.0 - b if a > 0.05 else -expm1(-a)


def inverse(int link, const double[::1] linear):
    """Return the means, and their first and second derivatives."""
    result = np.empty((3, linear.shape[0]))
    cdef double[:, ::1] out = result
    if linear.shape[0]:
        with nogil:
            means_of(link, &linear[0], linear.shape[0], &out[0, 0], &out[1, 0], &out[2, 0])
    return result


def least_squares(
    int link, double[:, ::1] linear, const double[:, :] y, const double[:] weights, bint observed
):
    """Return half the sum of squares, and each row's weight in the Hessian.

    `linear` is replaced by each row's weight in the estimating function. `weights` may be None.
    """
    cdef Py_ssize_t c, block, first, length, i, n = linear.shape[1]
    cdef bint weighted = weights is not None
    cdef double w = 1.0, residual, loss = 0.0, part
    cdef double mean[BLOCK]
    cdef double slope[BLOCK]
    cdef double curve[BLOCK]
    result = np.empty((linear.shape[0], n))
    cdef double[:, ::1] curvature = result
    with nogil:
        for c in range(linear.shape[0]):
            for block in range((n + BLOCK - 1) // BLOCK):
                first = block * BLOCK
                length = min(<Py_ssize_t>BLOCK, n - first)
                means_of(link, &linear[c, first], length, mean, slope, curve)
                part = 0.0
                for i in range(length):
                    if weighted:
                        w = weights[first + i]
                    residual = y[c, first + i] - mean[i]
                    part += w * residual * residual
                    linear[c, first + i] = w * residual * slope[i]
                    curvature[c, first + i] = w * (
                        slope[i] * slope[i] - observed * residual * curve[i]
                    )
                loss += part
    return loss / 2, result


cdef struct Rows:
    const double* first
    Py_ssize_t stride, count


cdef wide add_dots(
    Rows ones, Rows others, Py_ssize_t n, double* out, Py_ssize_t width
) noexcept nogil:
    # Add to out[a, b] the product of ones[a] and others[b]. Two rows meet four at a time, which
    # saves loads, and the last row stands in for any that are lacking. Each product has four
    # running sums, which stay in one vector register.
    cdef Py_ssize_t pair, four, a, b, i
    cdef const double* one[2]
    cdef const double* other[4]
    cdef double sums[2][4][4]
    cdef double total
    for pair in range((ones.count + 1) // 2):
        for a in range(2):
            one[a] = ones.first + min(2 * pair + a, ones.count - 1) * ones.stride
        for four in range((others.count + 3) // 4):
            for b in range(4):
                other[b] = others.first + min(4 * four + b, others.count - 1) * others.stride
            memset(sums, 0, sizeof(sums))
            for i in range(n // 4):
                for a in range(2):
                    for b in range(4):
                        add_four(sums[a][b], one[a] + 4 * i, other[b] + 4 * i)
            for a in range(min(2, ones.count - 2 * pair)):
                for b in range(min(4, others.count - 4 * four)):
                    total = (sums[a][b][0] + sums[a][b][2]) + (sums[a][b][1] + sums[a][b][3])
                    for i in range(n - n % 4, n):
                        total += one[a][i] * other[b][i]
                    out[(2 * pair + a) * width + 4 * four + b] += total


cdef inline Rows rows_of(const double[:, :] array, Py_ssize_t first) noexcept nogil:
    return Rows(&array[0, first], array.strides[0] // <Py_ssize_t>sizeof(double), array.shape[0])


def totals(const double[:, :] vectors, const double[:, :] values):
    """Return, by [row, vector], the sums over subjects of the vectors times each row of values."""
    cdef Py_ssize_t size = vectors.shape[0], n = vectors.shape[1], block, first, length
    result = np.zeros((values.shape[0], size))
    cdef double[:, ::1] out = result
    with nogil:
        for block in range((n + BLOCK - 1) // BLOCK if size and values.shape[0] else 0):
            first = block * BLOCK
            length = min(<Py_ssize_t>BLOCK, n - first)
            add_dots(rows_of(values, first), rows_of(vectors, first), length, &out[0, 0], size)
    return result


cdef wide multiply(const double* a, const double* b, Py_ssize_t n, double* out) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(n):
        out[i] = a[i] * b[i]


def products(const double[:, :] vectors, const double[:, :] weights):
    """Return, by [cell, vector, vector], the sums over subjects of the products times weights."""
    cdef Py_ssize_t size = vectors.shape[0], n = vectors.shape[1], block, first, length, c, a, b
    cdef Py_ssize_t pair
    cdef double memory[2][BLOCK]
    cdef Rows scaled = Rows(&memory[0][0], BLOCK, 2), earlier
    result = np.zeros((weights.shape[0], size, size))
    cdef double[:, :, ::1] out = result
    with nogil:
        for block in range((n + BLOCK - 1) // BLOCK if size else 0):
            first = block * BLOCK
            length = min(<Py_ssize_t>BLOCK, n - first)
            earlier = rows_of(vectors, first)
            for c in range(weights.shape[0]):
                for pair in range((size + 1) // 2):
                    a = 2 * pair
                    scaled.count = min(2, size - a)
                    for b in range(scaled.count):
                        multiply(&weights[c, first], &vectors[a + b, first], length, memory[b])
                    earlier.count = a + scaled.count
                    add_dots(scaled, earlier, length, &out[c, a, 0], size)
        for c in range(weights.shape[0]):
            for a in range(size):
                for b in range(a):
                    out[c, b, a] = out[c, a, b]
    return result
