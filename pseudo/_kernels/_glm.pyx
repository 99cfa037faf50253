"""The inner loops of a regression: the links, and weighted products of a few long vectors.

Arrays are by [cell, subject] or [vector, subject], and each of their rows is contiguous.
"""

import numpy as np

from libc.math cimport M_SQRT1_2, erfc, exp, expm1
from libc.stdint cimport uint64_t
from libc.string cimport memcpy

from ._wide cimport wide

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


cdef wide add_dots(
    const double* one, const double* others, Py_ssize_t stride, Py_ssize_t count, Py_ssize_t n,
    double* out,
) noexcept nogil:
    # Add to out[b] the product of `one` with the vector at others + b * stride. Each has sixteen
    # running sums, which the compiler may keep in vector registers without reordering any.
    cdef Py_ssize_t b, i, k
    cdef const double* other
    cdef double sums[16]
    for b in range(count):
        other = others + b * stride
        for k in range(16):
            sums[k] = 0.0
        for i in range(n // 16):
            for k in range(16):
                sums[k] += one[16 * i + k] * other[16 * i + k]
        for k in range(4):
            sums[k] = (sums[k] + sums[4 + k]) + (sums[8 + k] + sums[12 + k])
        for i in range(n - n % 16, n):
            sums[0] += one[i] * other[i]
        out[b] += (sums[0] + sums[2]) + (sums[1] + sums[3])


def totals(const double[:, :] vectors, const double[:, :] values):
    """Return, by [row, vector], the sums over subjects of the vectors times each row of values."""
    cdef Py_ssize_t size = vectors.shape[0], n = vectors.shape[1], block, first, c
    cdef Py_ssize_t stride = vectors.strides[0] // <Py_ssize_t>sizeof(double)
    result = np.zeros((values.shape[0], size))
    cdef double[:, ::1] out = result
    with nogil:
        for block in range((n + BLOCK - 1) // BLOCK if size else 0):
            first = block * BLOCK
            for c in range(values.shape[0]):
                add_dots(
                    &values[c, first], &vectors[0, first], stride, size,
                    min(<Py_ssize_t>BLOCK, n - first), &out[c, 0],
                )
    return result


def products(const double[:, :] vectors, const double[:, :] weights):
    """Return, by [cell, vector, vector], the sums over subjects of the products times weights."""
    cdef Py_ssize_t size = vectors.shape[0], n = vectors.shape[1], block, first, length, c, a, b, i
    cdef Py_ssize_t stride = vectors.strides[0] // <Py_ssize_t>sizeof(double)
    cdef double scaled[BLOCK]
    cdef const double* own
    cdef const double* weight
    result = np.zeros((weights.shape[0], size, size))
    cdef double[:, :, ::1] out = result
    with nogil:
        for block in range((n + BLOCK - 1) // BLOCK):
            first = block * BLOCK
            length = min(<Py_ssize_t>BLOCK, n - first)
            for c in range(weights.shape[0]):
                weight = &weights[c, first]
                for a in range(size):
                    own = &vectors[a, first]
                    for i in range(length):
                        scaled[i] = weight[i] * own[i]
                    add_dots(scaled, &vectors[0, first], stride, a + 1, length, &out[c, a, 0])
        for c in range(weights.shape[0]):
            for a in range(size):
                for b in range(a):
                    out[c, b, a] = out[c, a, b]
    return result
