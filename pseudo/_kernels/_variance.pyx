"""The Aalen-Johansen curve and its covariance, in one pass over time.

The infinitesimal-jackknife covariance is the sum of delta' delta over subjects, with delta
as in `_aj.pyx`. All who stay in state h undergo one affine map at a step, so the sum can be
carried forward from itself and each state's sum of deltas and of weights. A subject that
moves is taken out of these sums before its step and put back after it. Greenwood's
covariance is carried by the same linear map, and gains a multinomial term.

Totals are kept as `Rewards` describes, with the origin in place of the horizon.
"""

import numpy as np

from libc.string cimport memcpy, memset

from ._risk cimport Cell, Move, Rewards, Steps, add_scaled, dot, reward


cdef class Curve:
    """Call `advance` with increasing times.

    `initial`, `occupation` and `initial_delta` are as for `Sweep`, and `trail` is that of an
    infinitesimal sweep aimed at the origin, or None for Greenwood's covariance. A subject's
    square counts mass[subject] times.
    """

    cdef:
        Steps steps
        Rewards rewards
        const double[::1] mass
        const double[:, :, ::1] trail
        bint greenwood
        double origin
        Py_ssize_t step, n_states, width, n_sources
        double[::1] estimate, masses, force, jump, amounts
        double[:, ::1] covariance, sums, drift, rows, readout
        Py_ssize_t[::1] sources

    def __init__(
        self,
        Steps steps,
        Rewards rewards,
        const unsigned char[::1] initial,
        const double[::1] occupation,
        const double[:, ::1] initial_delta,
        const double[::1] mass,
        double origin,
        const double[:, :, ::1] trail,
    ):
        cdef Py_ssize_t h, n_states = steps.n_states, width = n_states + rewards.n_totals
        self.steps, self.rewards, self.mass, self.origin = steps, rewards, mass, origin
        self.trail, self.greenwood = trail, trail is None
        self.n_states, self.width = n_states, width
        self.estimate = np.concatenate([occupation, np.zeros(rewards.n_totals)])
        self.covariance, self.sums = np.zeros((width, width)), np.zeros((n_states + 1, width))
        self.masses, self.jump = np.zeros(n_states + 1), np.zeros(width)
        self.force, self.amounts = np.empty(n_states), np.empty(n_states)
        self.drift, self.rows = np.empty((n_states, width)), np.empty((n_states, width))
        self.sources = np.empty(n_states, dtype=np.intp)
        self.readout = np.array(rewards.readout)
        for h, total in enumerate(np.bincount(initial, mass, n_states + 1)):
            memcpy(&self.jump[0], &initial_delta[h, 0], n_states * sizeof(double))
            self.enrol(&self.jump[0], h, total)

    def advance(
        self,
        const double[::1] times,
        const double[::1] until,
        const Py_ssize_t[:, ::1] pairs,
        double[:, ::1] estimates,
        double[:, ::1] covariances,
    ):
        """Write a row of estimates, and of covariances of the outcomes in `pairs`, per time.

        The curve at times[t] includes the steps up to until[t].
        """
        cdef Py_ssize_t t, o, a, d, width = self.width
        cdef double value
        with nogil:
            for t in range(times.shape[0]):
                while self.step < self.steps.n_steps and self.next_time() <= until[t]:
                    self.take_step()
                for o in range(self.readout.shape[0]):
                    memcpy(&self.readout[o, 0], &self.rewards.readout[o, 0], width * sizeof(double))
                    for a in range(self.rewards.n_totals):
                        add_scaled(
                            &self.readout[o, 0],
                            (times[t] - self.origin) * self.readout[o, self.n_states + a],
                            &self.rewards.duration[a, 0], self.n_states,
                        )
                    estimates[t, o] = dot(&self.estimate[0], &self.readout[o, 0], width)
                for o in range(pairs.shape[0]):
                    value = 0.0
                    for d in range(width):
                        if self.readout[pairs[o, 0], d] != 0:
                            value += self.readout[pairs[o, 0], d] * dot(
                                &self.covariance[d, 0], &self.readout[pairs[o, 1], 0], width
                            )
                    covariances[t, o] = value

    cdef inline double next_time(self) noexcept nogil:
        return self.steps.moves[self.steps.first_move[self.step]].time

    cdef inline void add_outer(self, double scale, const double* a, const double* b) noexcept nogil:
        cdef Py_ssize_t d
        for d in range(self.width):
            if a[d] != 0:
                add_scaled(&self.covariance[d, 0], scale * a[d], b, self.width)

    cdef inline void enrol(self, const double* delta, Py_ssize_t h, double mass) noexcept nogil:
        # Add a subject in state h to the sums, or with a negative mass take it out.
        self.add_outer(mass, delta, delta)
        add_scaled(&self.sums[h, 0], mass, delta, self.width)
        self.masses[h] += mass

    cdef inline void load_jump(self, Cell cell) noexcept nogil:
        # jump = the change in the vector when one unit moves along the cell.
        cdef Py_ssize_t a
        memset(&self.jump[0], 0, self.n_states * sizeof(double))
        self.jump[cell.source] -= 1.0
        self.jump[cell.target] += 1.0
        for a in range(self.rewards.n_totals):
            self.jump[self.n_states + a] = reward(
                self.rewards, a, cell.source, cell.target, self.origin - self.next_time()
            )

    cdef void load_step(self) noexcept nogil:
        # For each state that is left: drift, the mean jump, and force = p / Y.
        cdef Py_ssize_t c, s
        cdef Cell cell
        self.n_sources = 0
        for c in range(self.steps.first_cell[self.step], self.steps.first_cell[self.step + 1]):
            cell, s = self.steps.cells[c], 0
            while s < self.n_sources and self.sources[s] != cell.source:
                s += 1
            if s == self.n_sources:
                self.n_sources += 1
                self.sources[s] = cell.source
                self.force[s] = self.estimate[cell.source] / cell.at_risk
                memset(&self.drift[s, 0], 0, self.width * sizeof(double))
            self.load_jump(cell)
            add_scaled(&self.drift[s, 0], cell.hazard, &self.jump[0], self.width)

    cdef inline void carry(self, double* vector) noexcept nogil:
        # vector = vector M
        cdef Py_ssize_t s
        for s in range(self.n_sources):
            self.amounts[s] = vector[self.sources[s]]
        for s in range(self.n_sources):
            add_scaled(vector, self.amounts[s], &self.drift[s, 0], self.width)

    cdef void carry_covariance(self) noexcept nogil:
        # covariance = M' covariance M
        cdef Py_ssize_t d, s
        for d in range(self.width):
            self.carry(&self.covariance[d, 0])
        for s in range(self.n_sources):
            memcpy(
                &self.rows[s, 0], &self.covariance[self.sources[s], 0], self.width * sizeof(double)
            )
        for s in range(self.n_sources):
            self.add_outer(1.0, &self.drift[s, 0], &self.rows[s, 0])

    cdef void add_multinomial(self) noexcept nogil:
        cdef Py_ssize_t c, s
        cdef double p
        cdef Cell cell
        for c in range(self.steps.first_cell[self.step], self.steps.first_cell[self.step + 1]):
            cell = self.steps.cells[c]
            p = self.estimate[cell.source]
            self.load_jump(cell)
            self.add_outer(p * p * cell.hazard / cell.at_risk, &self.jump[0], &self.jump[0])
        for s in range(self.n_sources):
            p = self.estimate[self.sources[s]]
            self.add_outer(-p * self.force[s], &self.drift[s, 0], &self.drift[s, 0])

    cdef void shift_stayers(self) noexcept nogil:
        # Everybody who stays in a state that others leave gains -force * drift.
        cdef Py_ssize_t h, s
        cdef double* drift
        for h in range(self.n_states):
            self.carry(&self.sums[h, 0])
        for s in range(self.n_sources):
            h, drift = self.sources[s], &self.drift[s, 0]
            self.add_outer(-self.force[s], &self.sums[h, 0], drift)
            add_scaled(&self.sums[h, 0], -self.force[s] * self.masses[h], drift, self.width)
            self.add_outer(-self.force[s], drift, &self.sums[h, 0])

    cdef void take_step(self) noexcept nogil:
        cdef Py_ssize_t m, first = self.steps.first_move[self.step]
        cdef Py_ssize_t last = self.steps.first_move[self.step + 1]
        cdef Move move
        self.load_step()
        if self.greenwood:
            self.carry_covariance()
            self.add_multinomial()
        else:
            for m in range(first, last):
                move = self.steps.moves[m]
                self.enrol(&self.trail[m, 0, 0], move.source, -self.mass[move.subject])
            self.carry_covariance()
            self.shift_stayers()
            for m in range(first, last):
                move = self.steps.moves[m]
                self.enrol(&self.trail[m, 1, 0], move.next, self.mass[move.subject])
        self.carry(&self.estimate[0])
        self.step += 1
