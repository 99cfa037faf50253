"""The inner loops of a regression: the links, and weighted products of a few long vectors.

Arrays are by [cell, subject] or [vector, subject], and each of their rows is contiguous.
"""

import numpy as np

from libc.math cimport M_SQRT1_2, erfc, exp, expm1

cdef enum:
    IDENTITY, LOG, LOGIT, PROBIT, CLOGLOG, LOGLOG

cdef enum:
    BLOCK = 256     # subjects whose vectors stay in the first cache

LINKS = ("identity", "log", "logit", "probit", "cloglog", "loglog")


cdef struct Mean:
    # The mean, and its first and second derivatives in the linear predictor.
    double value
    double slope
    double curve


cdef inline double bounded_exp(double x) noexcept nogil:
    return exp(300.0 if x > 300.0 else x)


cdef inline Mean mean_of(int link, double linear) noexcept nogil:
    cdef double a, b, slope
    if link == IDENTITY:
        return Mean(linear, 1.0, 0.0)
    if link == PROBIT:
        slope = 0.3989422804014327 * exp(-0.5 * linear * linear)
        return Mean(0.5 * erfc(-linear * M_SQRT1_2), slope, -linear * slope)
    a = bounded_exp(-linear if link == LOGLOG else linear)
    if link == LOG:
        return Mean(a, a, a)
    if link == LOGIT:
        b = 1.0 / (1.0 + a)
        slope = a * b * b
        return Mean(a * b, slope, slope * (b - a * b))
    b = exp(-a)
    if link == LOGLOG:
        return Mean(b, a * b, a * b * (a - 1.0))
    return Mean(1.0 - b if a > 0.05 else -expm1(-a), a * b, a * b * (1.0 - a))


def inverse(int link, const double[::1] linear):
    """Return the means, and their first and second derivatives."""
    cdef Py_ssize_t i
    cdef Mean mean
    result = np.empty((3, linear.shape[0]))
    cdef double[:, ::1] out = result
    with nogil:
        for i in range(linear.shape[0]):
            mean = mean_of(link, linear[i])
            out[0, i], out[1, i], out[2, i] = mean.value, mean.slope, mean.curve
    return result


def least_squares(
    int link, double[:, ::1] linear, const double[:, :] y, const double[:] weights, bint observed
):
    """Return half the sum of squares, and each row's weight in the Hessian.

    `linear` is replaced by each row's weight in the estimating function. `weights` may be None.
    """
    cdef Py_ssize_t c, i
    cdef bint weighted = weights is not None
    cdef double w = 1.0, residual, loss = 0.0, part
    cdef Mean mean
    result = np.empty((linear.shape[0], linear.shape[1]))
    cdef double[:, ::1] curvature = result
    with nogil:
        for c in range(linear.shape[0]):
            part = 0.0
            for i in range(linear.shape[1]):
                mean = mean_of(link, linear[c, i])
                if weighted:
                    w = weights[i]
                residual = y[c, i] - mean.value
                part += w * residual * residual
                linear[c, i] = w * residual * mean.slope
                curvature[c, i] = w * (mean.slope * mean.slope - observed * residual * mean.curve)
            loss += part
    return loss / 2, result


cdef inline double long_dot(const double* a, const double* b, Py_ssize_t n) noexcept nogil:
    # Eight running sums, which the compiler may keep in vector registers without reordering any.
    cdef Py_ssize_t i, k
    cdef double sums[8]
    for k in range(8):
        sums[k] = 0.0
    for i in range(n // 8):
        for k in range(8):
            sums[k] += a[8 * i + k] * b[8 * i + k]
    for i in range(n - n % 8, n):
        sums[0] += a[i] * b[i]
    return ((sums[0] + sums[2]) + (sums[4] + sums[6])) + ((sums[1] + sums[3]) + (sums[5] + sums[7]))


def products(const double[:, :] vectors, const double[:, :] weights):
    """Return, by [cell, vector, vector], the sums over subjects of the products times weights."""
    cdef Py_ssize_t size = vectors.shape[0], n = vectors.shape[1], block, first, length, c, a, b, i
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
                    for b in range(a + 1):
                        out[c, a, b] += long_dot(scaled, &vectors[b, first], length)
                        out[c, b, a] = out[c, a, b]
    return result
