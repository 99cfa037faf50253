"""The Kaplan-Meier jackknife, with competing causes, in linear time after the sort.

Everybody is at risk in one state from the origin and leaves it once. Until it leaves, every
subject has the same delta = estimate - estimate without it, so a forward pass gives each
subject's delta at its exit. From then on only the difference in survival has any effect, in
proportion to what a survivor can still expect, which a backward pass gives. The step and its
`pull` are those of `_aj.pyx`.
"""

import numpy as np


cdef struct Exit:
    double time
    double hazard       # this subject's part of the hazard; 0 if it is censored
    # The last exit of a run of equal times speaks for the run:
    double survival     # just before the time
    double moved        # delta - pull: the difference in survival that the hazard acts on
    double own          # what a subject's own event moves besides
    double delta        # the difference in survival afterwards, for one who had no event


cdef object EXIT = np.dtype(
    [(name, np.float64) for name in ("time", "hazard", "survival", "moved", "own", "delta")]
)


cdef class Jackknife:
    """Holds what all outcomes and horizons share. `emit` may be called from several threads.

    `order` sorts `time`. `state` is the one state at risk, and cause[i] == state is a
    censoring. `weights` is None or positive, and with `exact` at least 1.
    """

    cdef:
        const Py_ssize_t[::1] order
        Exit[::1] exits
        unsigned char[::1] cause
        unsigned char state

    def __init__(
        self,
        const Py_ssize_t[::1] order,
        const double[::1] time,
        const unsigned char[::1] cause,
        const double[::1] weights,
        unsigned char state,
        bint exact,
    ):
        cdef Py_ssize_t n = order.shape[0], i, first = 0
        cdef bint weighted = weights is not None
        cdef double at_risk = 0.0, survival = 1.0, delta = 0.0, hazard = 0.0, pull, w
        cdef Exit[::1] exits = np.empty(n, dtype=EXIT)
        cdef Exit* here
        self.order, self.exits, self.state = order, exits, state
        self.cause = np.empty(n, dtype=np.uint8)
        with nogil:
            # Risk sets are summed from the end, so that small ones are accurate. They wait
            # in `survival` for the forward pass.
            for i in range(n - 1, -1, -1):
                w = weights[order[i]] if weighted else 1.0
                at_risk += w
                self.cause[i] = cause[order[i]]
                exits[i].time, exits[i].survival = time[order[i]], at_risk
                exits[i].hazard = w * (self.cause[i] != state)
            for i in range(n):
                here, at_risk = &exits[i], exits[first].survival
                here.hazard /= at_risk
                hazard += here.hazard
                if not self.ends_run(i):
                    continue
                pull = 0.0
                if not exact:
                    pull = survival / at_risk
                elif at_risk > 1.5:
                    pull = (survival - delta) / (at_risk - 1.0)
                here.survival, here.moved, here.own = survival, delta - pull, pull
                if exact and at_risk < 1.0 + 1e-12:
                    here.moved = survival   # without this subject the whole hazard is lost
                here.delta = delta = delta - hazard * here.moved
                survival -= hazard * survival
                first, hazard = i + 1, 0.0

    cdef inline bint ends_run(self, Py_ssize_t i) noexcept nogil:
        return i + 1 == self.exits.shape[0] or self.exits[i + 1].time != self.exits[i].time

    def emit(
        self,
        double[::1] out,
        double horizon,
        double until,
        double estimate,
        const double[::1] base,
        const double[::1] slope,
        double scale,
    ):
        """Write estimate + scale * delta for every subject, and return the estimate.

        The outcome is `estimate` for a subject that stays. An exit by cause k at a time
        s <= `until` adds base[k] + slope[k] * (horizon - s); both are 0 for a censoring.
        """
        cdef Py_ssize_t n = self.exits.shape[0], end = 0, i
        cdef double delta = 0.0, gain = 0.0, hazard = 0.0, ahead = 0.0, reward, value
        cdef double[::1] shared = np.empty(n)
        cdef Exit* run = NULL
        cdef Exit* here
        with nogil:
            while end < n and self.exits[end].time <= until:
                here = &self.exits[end]
                reward = base[self.cause[end]] + slope[self.cause[end]] * (horizon - here.time)
                gain += here.hazard * reward
                if self.ends_run(end):
                    estimate += here.survival * gain
                    shared[end] = delta = delta + here.moved * gain
                    gain = 0.0
                end += 1
            for i in range(end, n):
                out[self.order[i]] = estimate + scale * delta

            # `ahead` is what a survivor of the current run can still expect to gain.
            for i in range(end - 1, -1, -1):
                here = &self.exits[i]
                if self.ends_run(i):
                    ahead += gain - hazard * ahead
                    run, delta, gain, hazard = here, shared[i], 0.0, 0.0
                reward = base[self.cause[i]] + slope[self.cause[i]] * (horizon - here.time)
                gain += here.hazard * reward
                hazard += here.hazard
                value = run.own * (reward - ahead) * (self.cause[i] != self.state)
                out[self.order[i]] = estimate + scale * (delta + run.delta * ahead + value)
        return estimate
