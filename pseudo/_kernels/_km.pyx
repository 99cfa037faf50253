"""The Kaplan-Meier jackknife, with competing causes, in linear time after the sort.

Everybody is at risk in one state from the origin and leaves it once. Until it leaves, every
subject has the same delta = estimate - estimate without it, so a forward pass gives each
subject's delta at its exit. From then on only the difference in survival has any effect, in
proportion to what a survivor can still expect. A backward pass gives that up to the next
requested time, and from there it is the same for all. The step and its `pull` are those of
`_aj.pyx`.
"""

import numpy as np

from ._risk cimport LOOK_AHEAD, PREFETCH

cdef enum:
    CHUNK = 512     # subjects whose records stay in the fastest cache


cdef struct Value:
    # An estimate, a delta, or what one unit of survival leads to.
    double survival
    double total        # the outcome, as it would stand at the horizon if nobody left again
    double rate         # its growth per unit of time


cdef struct Record:
    Value delta
    double hazard       # this subject's part of the hazard; 0 if it is censored


cdef object VALUE = np.dtype([(name, np.float64) for name in ("survival", "total", "rate")])
cdef object RECORD = np.dtype([("delta", VALUE), ("hazard", np.float64)])


cdef inline void move(Value* value, double amount, Value change) noexcept nogil:
    value.survival += amount * change.survival
    value.total += amount * change.total
    value.rate += amount * change.rate


cdef inline Value then(Value value, Value ahead) noexcept nogil:
    # Carry a value over a stretch in which a survivor can expect `ahead`.
    return Value(
        value.survival * ahead.survival,
        value.total + value.survival * ahead.total,
        value.rate + value.survival * ahead.rate,
    )


cdef class Exits:
    """The exits in time order, which all outcomes share.

    `order` sorts `time`. `state` is the one state at risk, and cause[i] == state is a
    censoring. `weights` is None or positive.
    """

    cdef:
        const Py_ssize_t[::1] order
        const double[::1] own_time, weight  # own_time is by subject
        const unsigned char[::1] cause
        double[::1] time, at_risk
        unsigned char state
        bint weighted

    def __init__(
        self,
        const Py_ssize_t[::1] order,
        const double[::1] time,
        const unsigned char[::1] cause,
        const double[::1] weights,
        unsigned char state,
    ):
        cdef Py_ssize_t n = order.shape[0], i
        self.order, self.own_time, self.state = order, time, state
        self.time, self.cause = np.empty(n), np.take(cause, order)
        with nogil:
            for i in range(n):
                PREFETCH(&time[order[min(i + LOOK_AHEAD, n - 1)]])
                self.time[i] = time[order[i]]
        self.weighted = weights is not None
        if self.weighted:
            self.weight = np.take(weights, order)
            # Risk sets are summed from the end, so that small ones are accurate.
            self.at_risk = np.cumsum(np.flip(self.weight))[::-1].copy()


cdef class Jackknife:
    """One outcome at the increasing times `horizons`. The first of them is not before `origin`.

    The outcome is level[k] for a subject in state k, and grows there by duration[k] per unit
    of time. An exit by cause k adds count[k]. Exits up to until[j] count at horizons[j]. With
    `exact`, weights are at least 1.
    """

    cdef:
        Exits exits
        const double[::1] horizons, until
        Py_ssize_t[::1] ends        # stretch j has the exits ends[j]:ends[j + 1]
        double[::1] base, slope
        Value[::1] deltas           # by subject: at the end of the stretch in which it leaves
        Value[::1] ahead            # by stretch
        double[::1] shared          # by stretch: the delta of those who outlast it
        readonly double[::1] estimates

    def __init__(
        self,
        Exits exits,
        const double[::1] level,
        const double[::1] duration,
        const double[::1] count,
        double origin,
        const double[::1] horizons,
        const double[::1] until,
        bint exact,
    ):
        cdef Py_ssize_t m = horizons.shape[0], j
        cdef Value estimate = Value(1.0, level[exits.state], duration[exits.state])
        cdef Value delta = Value(0.0, 0.0, 0.0)
        self.exits, self.horizons, self.until = exits, horizons, until
        self.ends = np.append(0, np.searchsorted(exits.time, until, side="right"))
        self.base = np.subtract(level, estimate.total) + count
        self.slope = np.subtract(duration, estimate.rate)
        cdef Record[::1] records = np.empty(np.diff(self.ends).max() + 1, dtype=RECORD)
        self.deltas = np.zeros(exits.time.shape[0], dtype=VALUE)
        self.ahead = np.empty(m, dtype=VALUE)
        self.shared, self.estimates = np.empty(m), np.empty(m)
        with nogil:
            for j in range(m):
                estimate.total += estimate.rate * (horizons[j] - origin)
                delta.total += delta.rate * (horizons[j] - origin)
                origin = horizons[j]
                self.forward(j, &records[0], &estimate, &delta, exact)
                self.estimates[j], self.shared[j] = estimate.total, delta.total
                self.ahead[j] = self.backward(j, &records[0])

    cdef inline Value leaving(self, Py_ssize_t i, double horizon) noexcept nogil:
        # The change when one unit of probability makes exit i.
        cdef unsigned char cause = self.exits.cause[i]
        cdef double slope = self.slope[cause]
        return Value(-1.0, self.base[cause] + slope * (horizon - self.exits.time[i]), slope)

    cdef void forward(
        self, Py_ssize_t j, Record* records, Value* estimate_then, Value* delta_then, bint exact
    ) noexcept nogil:
        # Take the estimate and the shared delta through stretch j, a run of ties at a time.
        cdef Py_ssize_t begin = self.ends[j], end = self.ends[j + 1], first = begin, last, i
        cdef Value estimate = estimate_then[0], delta = delta_then[0], change
        cdef double horizon = self.horizons[j], at_risk, hazard, pull, moved
        cdef bint weighted = self.exits.weighted
        while first < end:
            at_risk = self.exits.at_risk[first] if weighted else self.exits.time.shape[0] - first
            last, change = first, Value(0.0, 0.0, 0.0)
            while last < end and self.exits.time[last] == self.exits.time[first]:
                hazard = self.exits.weight[last] if weighted else 1.0
                hazard = hazard * (self.exits.cause[last] != self.exits.state) / at_risk
                records[last - begin].hazard = hazard
                move(&change, hazard, self.leaving(last, horizon))
                last += 1

            pull = 0.0
            if not exact:
                pull = estimate.survival / at_risk
            elif at_risk > 1.5:
                pull = (estimate.survival - delta.survival) * (1.0 / (at_risk - 1.0))
            moved = delta.survival - pull
            if exact and at_risk < 1.0 + 1e-12:
                moved = estimate.survival   # without this subject the whole hazard is lost
            move(&delta, moved, change)
            move(&estimate, estimate.survival, change)
            for i in range(first, last):
                records[i - begin].delta = delta
                move(
                    &records[i - begin].delta,
                    pull * (self.exits.cause[i] != self.exits.state),
                    self.leaving(i, horizon),
                )
            first = last
        estimate_then[0], delta_then[0] = estimate, delta

    cdef Value backward(self, Py_ssize_t j, const Record* records) noexcept nogil:
        # Bring the records of stretch j to its end, and return what lies ahead at its start.
        cdef Py_ssize_t first = self.ends[j], later, i
        cdef Value ahead = Value(1.0, 0.0, 0.0), step = ahead
        for i in range(self.ends[j + 1] - 1, first - 1, -1):
            later = self.exits.order[max(i - LOOK_AHEAD, 0)]
            PREFETCH(&self.deltas[later].survival)
            PREFETCH(&self.deltas[later].rate)
            self.deltas[self.exits.order[i]] = then(records[i - first].delta, ahead)
            move(&step, records[i - first].hazard, self.leaving(i, self.horizons[j]))
            if i == first or self.exits.time[i - 1] != self.exits.time[i]:
                ahead, step = then(step, ahead), Value(1.0, 0.0, 0.0)
        return ahead

    def emit(
        self,
        double[:, ::1] out,
        const Py_ssize_t[::1] columns,
        double scale,
        Py_ssize_t first,
        Py_ssize_t last,
    ):
        """Write estimate + scale * delta at horizon j to out[columns[j], first:last]."""
        cdef Py_ssize_t m = columns.shape[0], size, i, j
        cdef double[CHUNK] survival, total, rate
        cdef double span, begin, end, estimate, shared, left, own
        cdef const double* time
        cdef double* row
        cdef Value delta, ahead
        with nogil:
            while first < last:
                size, time = min(<Py_ssize_t>CHUNK, last - first), &self.exits.own_time[first]
                for i in range(size):
                    delta = self.deltas[first + i]
                    survival[i], total[i], rate[i] = delta.survival, delta.total, delta.rate
                for j in range(m):
                    span = self.horizons[j] - self.horizons[max(j - 1, 0)]
                    begin, end = self.until[j - 1] if j else -1.0, self.until[j]
                    estimate, shared, ahead = self.estimates[j], self.shared[j], self.ahead[j]
                    row = &out[columns[j], first]
                    # `then`, for those who left in an earlier stretch. It has no branches,
                    # so that it vectorises.
                    for i in range(size):
                        left = 1.0 if time[i] <= begin else 0.0
                        own = left * survival[i]
                        total[i] += left * rate[i] * span + own * ahead.total
                        rate[i] += own * ahead.rate
                        survival[i] *= ahead.survival if time[i] <= begin else 1.0
                        row[i] = estimate + scale * (total[i] if time[i] <= end else shared)
                first += size
