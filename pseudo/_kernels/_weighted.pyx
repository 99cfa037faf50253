"""Sums over risk sets in which each stay's weight changes with time, and the passes over them.

Like every kernel, this one checks nothing. Its preconditions are in the docstrings.
"""

import numpy as np

from libc.math cimport exp
from libc.stdint cimport int32_t
from libc.string cimport memset

from ._risk cimport PREFETCH, add_scaled
from ._wide cimport wide

cdef enum:
    AHEAD = 16
    LANES = 4       # columns that are summed together
    TERMS = 15      # of the series of exp(u), for |u| <= 1/2
    REASONS = 4     # the most variables of the series
    RUNS = 680      # the monomials of degree below TERMS, in all variables but one ...
    MOMENTS = 3060  # ... and in all

MOST_REASONS = REASONS


def add_rows(
    double[:, ::1] out,
    const Py_ssize_t[::1] to,
    const double[::1] factor,
    const double[:, ::1] values,
    const Py_ssize_t[::1] source,
):
    """For each s, add factor[s] * values[source[s]] to out[to[s]]. An index of None is s."""
    cdef Py_ssize_t s, n = factor.shape[0], width = out.shape[1]
    cdef bint scatter = to is not None, gather = source is not None
    if width == 0:
        return
    with nogil:
        for s in range(n):
            if s + AHEAD < n:
                if scatter:
                    PREFETCH(&out[to[s + AHEAD], 0])
                if gather:
                    PREFETCH(&values[source[s + AHEAD], 0])
            if factor[s] != 0:
                add_scaled(
                    &out[to[s] if scatter else s, 0],
                    factor[s],
                    &values[source[s] if gather else s, 0],
                    width,
                )


def accumulate_rows(double[:, ::1] values, bint backwards):
    """Replace each row by the sum of it and the earlier rows, or the later ones."""
    cdef Py_ssize_t k, row, n = values.shape[0], width = values.shape[1]
    cdef Py_ssize_t step = -1 if backwards else 1
    if width == 0:
        return
    with nogil:
        for k in range(1, n):
            row = n - 1 - k if backwards else k
            add_scaled(&values[row, 0], 1.0, &values[row - step, 0], width)


def sum_others(const Py_ssize_t[::1] offsets, const double[:, ::1] values, bint later):
    """Return, for each stay, the sum of `values` over its subject's earlier or `later` stays."""
    cdef Py_ssize_t i, _, q, s, step = -1 if later else 1
    result = np.zeros((values.shape[0], values.shape[1]))
    cdef double[:, ::1] out = result
    with nogil:
        for i in range(offsets.shape[0] - 1):
            s = offsets[i + 1] - 1 if later else offsets[i]
            for _ in range(offsets[i + 1] - offsets[i] - 1):
                for q in range(values.shape[1]):
                    out[s + step, q] = out[s, q] + values[s, q]
                s += step
    return result


def occupy(
    const double[::1] time,
    const unsigned char[::1] source,
    const unsigned char[::1] target,
    const double[::1] hazard,
    const double[::1] initial,
):
    """Return the probability that each event moves: its hazard times that of its source.

    Events are sorted by time, and those of one time happen together.
    """
    cdef Py_ssize_t first = 0, last, e, n = time.shape[0]
    cdef double[::1] occupation = np.array(initial)
    result = np.empty(n)
    cdef double[::1] flow = result
    with nogil:
        while first < n:
            last = first
            while last < n and time[last] == time[first]:
                flow[last] = occupation[source[last]] * hazard[last]
                last += 1
            for e in range(first, last):
                occupation[source[e]] -= flow[e]
                occupation[target[e]] += flow[e]
            first = last
    return result


def expect(
    const double[::1] time,
    const unsigned char[::1] source,
    const unsigned char[::1] target,
    const double[::1] hazard,
    double[:, ::1] gain,
    double[:, ::1] expected,
):
    """Go back through the events, adding up in `expected` what each state has still to gain.

    `gain` comes with each event's own reward, and leaves with the change in what is expected
    added to it. `expected`, by [state, column], starts as zeros.
    """
    cdef Py_ssize_t last = time.shape[0], first, e, width = gain.shape[1]
    with nogil:
        while last > 0:
            first = last
            while first > 0 and time[first - 1] == time[last - 1]:
                first -= 1
                add_scaled(&gain[first, 0], 1.0, &expected[target[first], 0], width)
                add_scaled(&gain[first, 0], -1.0, &expected[source[first], 0], width)
            for e in range(first, last):
                add_scaled(&expected[source[e], 0], hazard[e], &gain[e, 0], width)
            last = first


cdef struct Run:
    # The monomials that differ only in their power of the first variable. Without that, they are
    # those of the parent, times one more variable, of which they have this power.
    Py_ssize_t parent, variable, power
    Py_ssize_t degree, n_terms
    Py_ssize_t place        # of its first term among all
    double size             # the most that this can be


cdef struct Block:
    # Event times near enough to each other for one series to serve a whole class of stays.
    Py_ssize_t stop
    Py_ssize_t n_runs, n_terms
    double x[REASONS]       # its centre
    double y
    double risk[REASONS]    # the middle of the class's risks ...
    double spread[REASONS]  # ... and half their range
    double per_spread[REASONS]
    Run runs[RUNS]
    double terms[MOMENTS]   # of the stay or row at hand
    Py_ssize_t width
    double* moments         # [group of columns, term, lane]


cdef class Exponentials:
    """Sums of w(s, j) = exp(level[s] + sum over k of risk[s, k] * (x[j, k] - since[s, k]) - y[j]).

    `stays` has the column level, then those of risk, then those of since. There are 1 to
    MOST_REASONS of each. Stay s is at risk in a range of the rows j, within which x and y do not
    fall. The stays come in classes whose largest risk * x lie within a factor of 4. Class c has
    the places classes[c]:classes[c + 1] of `opening`, its stays in the order of `begin`, their
    first rows, and the same places of `closing`, in the order of `end`. No range is empty. An s
    may come several times, with ranges that do not overlap.

    For each class, the rows are cut into blocks over which the sum of risk * x, and y, grow by 2
    at most. There w is a short series in the products (the stay's risk - the middle) * (x - the
    centre), so that a sum over stays or rows is a running sum of each term. A stay costs one series
    for each block that it meets, which is about 1 plus twice its cumulative hazard. Those hazards
    add up to the number of censorings, so the sweep is linear.
    """

    cdef const double[:, ::1] stays, x
    cdef const double[::1] y
    cdef const Py_ssize_t[::1] classes
    cdef const int32_t[::1] opening, begin, closing, end

    def __init__(
        self,
        const double[:, ::1] stays,
        const double[:, ::1] x,
        const double[::1] y,
        const Py_ssize_t[::1] classes,
        const int32_t[::1] opening,
        const int32_t[::1] begin,
        const int32_t[::1] closing,
        const int32_t[::1] end,
    ):
        self.stays, self.x, self.y, self.classes = stays, x, y, classes
        self.opening, self.begin, self.closing, self.end = opening, begin, closing, end

    def over_stays(self, const double[:, ::1] values):
        """Return, for each row j, the sum of w(s, j) * values[s]."""
        out = np.zeros((self.x.shape[0], values.shape[1]))
        self.sweep(values, out, True)
        return out

    def over_rows(self, const double[:, ::1] values):
        """Return, for each stay s, the sum of w(s, j) * values[j]."""
        out = np.zeros((self.stays.shape[0], values.shape[1]))
        self.sweep(values, out, False)
        return out

    cdef sweep(self, const double[:, ::1] values, double[:, ::1] out, bint to_rows):
        cdef Py_ssize_t c, a, s, j = 0, opened, closed, last, n_active = 0, width = out.shape[1]
        cdef Py_ssize_t[::1] active = np.empty(self.stays.shape[0], dtype=np.intp)
        cdef Py_ssize_t[::1] place = np.empty(self.stays.shape[0], dtype=np.intp)
        cdef double[::1] room = np.zeros(sizeof(Block) // sizeof(double) + 1)  # too big for a stack
        cdef Block* block = <Block*> &room[0]
        cdef Py_ssize_t most_terms = MOMENTS if self.x.shape[1] > 1 else TERMS
        cdef double[::1] moments = np.empty(most_terms * (width + LANES))
        if self.opening.shape[0] == 0 or width == 0:
            return
        block.width, block.moments = width, &moments[0]
        cdef const double* given = &values[0, 0]
        cdef double* sums = &out[0, 0]
        cdef const double* of_stays = given if to_rows else sums

        with nogil:
            for c in range(self.classes.shape[0] - 1):
                opened = closed = self.classes[c]
                last = self.classes[c + 1]
                self.next_class(block, opened, last)
                while closed < last:
                    if n_active == 0:
                        j = self.begin[opened]
                        clear(block)
                    if j >= block.stop:
                        if not to_rows:
                            for a in range(n_active):
                                self.stay(block, active[a], 1.0, given, sums, False)
                        self.next_block(block, j)
                        if to_rows:
                            for a in range(n_active):
                                self.stay(block, active[a], 1.0, given, sums, True)
                    while opened < last and self.begin[opened] == j:
                        if opened + AHEAD < last:
                            s = self.opening[opened + AHEAD]
                            PREFETCH(&self.stays[s, 0])
                            PREFETCH(&place[s])
                            PREFETCH(of_stays + s * width)
                        s = self.opening[opened]
                        active[n_active], place[s] = s, n_active
                        n_active += 1
                        opened += 1
                        self.stay(block, s, 1.0 if to_rows else -1.0, given, sums, to_rows)
                    self.row(block, j, given, sums, to_rows)
                    j += 1
                    while closed < last and self.end[closed] == j:
                        if closed + AHEAD < last:
                            s = self.closing[closed + AHEAD]
                            PREFETCH(&self.stays[s, 0])
                            PREFETCH(&place[s])
                            PREFETCH(of_stays + s * width)
                        s = self.closing[closed]
                        n_active -= 1
                        active[place[s]] = active[n_active]
                        place[active[n_active]] = place[s]
                        closed += 1
                        self.stay(block, s, -1.0 if to_rows else 1.0, given, sums, to_rows)

    cdef void next_class(self, Block* block, Py_ssize_t first, Py_ssize_t last) noexcept nogil:
        cdef Py_ssize_t a, k
        cdef double low, high
        for k in range(self.x.shape[1]):
            low = high = self.stays[self.opening[first], 1 + k]
            for a in range(first, last):
                low = min(low, self.stays[self.opening[a], 1 + k])
                high = max(high, self.stays[self.opening[a], 1 + k])
            block.risk[k], block.spread[k] = (high + low) / 2, (high - low) / 2
            block.per_spread[k] = 1 / block.spread[k] if block.spread[k] > 1e-300 else 0.0
        block.stop = 0

    cdef void next_block(self, Block* block, Py_ssize_t first) noexcept nogil:
        cdef Py_ssize_t k, j = first + 1
        cdef double reach[REASONS]
        while j < self.x.shape[0] and self.is_near(block, first, j):
            j += 1
        block.stop = j
        block.y = (self.y[first] + self.y[j - 1]) / 2
        for k in range(self.x.shape[1]):
            block.x[k] = (self.x[first, k] + self.x[j - 1, k]) / 2
            reach[k] = block.spread[k] * (self.x[j - 1, k] - block.x[k])
        choose_terms(block, reach, self.x.shape[1])
        clear(block)

    cdef inline bint is_near(self, Block* block, Py_ssize_t first, Py_ssize_t j) noexcept nogil:
        cdef Py_ssize_t k
        cdef double growth = 0.0
        for k in range(self.x.shape[1]):
            if self.x[j, k] < self.x[j - 1, k]:
                return False
            growth += (block.risk[k] + block.spread[k]) * (self.x[j, k] - self.x[first, k])
        return growth <= 2 and self.y[j - 1] <= self.y[j] <= self.y[first] + 2

    cdef inline void stay(
        self,
        Block* block,
        Py_ssize_t s,
        double sign,
        const double* given,
        double* sums,
        bint to_rows,
    ) noexcept nogil:
        cdef Py_ssize_t k, n_reasons = self.x.shape[1]
        cdef double risk, exponent = self.stays[s, 0] - block.y
        cdef double ratios[REASONS]
        for k in range(n_reasons):
            risk = self.stays[s, 1 + k]
            exponent += risk * (block.x[k] - self.stays[s, 1 + n_reasons + k])
            ratios[k] = (risk - block.risk[k]) * block.per_spread[k]
        if to_rows:
            deposit(block, sign * exp(exponent), ratios, given + s * block.width)
        else:
            collect(block, sign * exp(exponent), ratios, sums + s * block.width)

    cdef inline void row(
        self,
        Block* block,
        Py_ssize_t j,
        const double* given,
        double* sums,
        bint to_rows,
    ) noexcept nogil:
        cdef Py_ssize_t k
        cdef double exponent = block.y - self.y[j]
        cdef double ratios[REASONS]
        for k in range(self.x.shape[1]):
            exponent += block.risk[k] * (self.x[j, k] - block.x[k])
            ratios[k] = block.spread[k] * (self.x[j, k] - block.x[k])
        if to_rows:
            collect(block, exp(exponent), ratios, sums + j * block.width)
        else:
            deposit(block, exp(exponent), ratios, given + j * block.width)


cdef double NEGLIGIBLE = 1e-16
cdef double INVERSE[TERMS]
for _term in range(TERMS):
    INVERSE[_term] = 1.0 / (_term + 1)


cdef void choose_terms(Block* block, const double* reach, Py_ssize_t n_reasons) noexcept nogil:
    # Keep the monomials that are not negligible when each variable is at its reach.
    cdef Py_ssize_t k, r
    cdef Run run
    cdef double size
    block.runs[0].degree, block.runs[0].size = 0, 1.0
    block.n_runs = 1
    for k in range(1, n_reasons):
        for r in range(block.n_runs):
            run = block.runs[r]
            run.parent, run.variable, run.power = r, k, 0
            while run.degree + 1 < TERMS and run.size * reach[k] * INVERSE[run.power] > NEGLIGIBLE:
                run.size *= reach[k] * INVERSE[run.power]
                run.power += 1
                run.degree += 1
                block.runs[block.n_runs] = run
                run.parent = block.n_runs
                block.n_runs += 1

    block.n_terms = 0
    for r in range(block.n_runs):
        size, k = block.runs[r].size, 0
        while size > NEGLIGIBLE and block.runs[r].degree + k < TERMS:
            size *= reach[0] * INVERSE[k]
            k += 1
        block.runs[r].n_terms, block.runs[r].place = k, block.n_terms
        block.n_terms += k


cdef inline void clear(Block* block) noexcept nogil:
    cdef Py_ssize_t n_groups = (block.width + LANES - 1) // LANES
    memset(block.moments, 0, n_groups * block.n_terms * LANES * sizeof(double))


cdef inline void expand(Block* block, const double* ratios, bint over_factorials) noexcept nogil:
    # Write each monomial: the product over the variables of ratio ** m, perhaps over m!.
    cdef Run* run
    cdef Py_ssize_t r, m
    cdef double first
    block.terms[0] = 1.0
    for m in range(1, block.runs[0].n_terms):
        first = ratios[0] * INVERSE[m - 1] if over_factorials else ratios[0]
        block.terms[m] = block.terms[m - 1] * first
    for r in range(1, block.n_runs):
        run = &block.runs[r]
        first = block.terms[block.runs[run.parent].place] * ratios[run.variable]
        if over_factorials:
            first *= INVERSE[run.power - 1]
        for m in range(run.n_terms):
            block.terms[run.place + m] = first * block.terms[m]


cdef wide deposit(
    Block* block, double factor, const double* ratios, const double* values
) noexcept nogil:
    # Add values * factor * each monomial over its factorials to the moments.
    cdef double padded[LANES]
    cdef double* moment = block.moments
    cdef double term
    cdef Py_ssize_t group, column, m, q
    expand(block, ratios, True)
    for group in range((block.width + LANES - 1) // LANES):
        for q in range(LANES):
            column = LANES * group + q
            padded[q] = factor * values[column] if column < block.width else 0.0
        for m in range(block.n_terms):
            term = block.terms[m]
            for q in range(LANES):
                moment[q] += term * padded[q]
            moment += LANES


cdef wide collect(Block* block, double factor, const double* ratios, double* out) noexcept nogil:
    # Add factor * the sum of each moment times its monomial to out.
    cdef double total[LANES]
    cdef const double* moment = block.moments
    cdef Py_ssize_t group, m, q
    expand(block, ratios, False)
    for group in range((block.width + LANES - 1) // LANES):
        for q in range(LANES):
            total[q] = 0.0
        for m in range(block.n_terms):
            for q in range(LANES):
                total[q] += block.terms[m] * moment[q]
            moment += LANES
        for q in range(min(<Py_ssize_t>LANES, block.width - LANES * group)):
            out[LANES * group + q] += factor * total[q]
