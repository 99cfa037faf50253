"""Risk sets and Nelson-Aalen increments, the input of the multistate kernels.

Like every kernel, this one checks nothing. Its preconditions are in the docstrings.
"""

import numpy as np

from libc.math cimport fabs

MOVE = np.dtype(
    [
        ("time", np.float64),
        ("subject", np.intp),
        ("repeats", np.intc),
        ("source", np.uint8),
        ("target", np.uint8),
        ("next", np.uint8),
    ],
    align=True,
)
cdef object CELL = np.dtype(
    [("hazard", np.float64), ("at_risk", np.float64), ("source", np.intc), ("target", np.intc)],
    align=True,
)


def list_moves(
    const Py_ssize_t[::1] offsets,
    const double[::1] start,
    const double[::1] stop,
    const unsigned char[::1] source,
    const unsigned char[::1] target,
    const int[::1] repeats,
    unsigned char n_states,
    double origin,
    double horizon,
):
    """Return the moves up to `horizon`, by subject, and each subject's state at `origin`.

    Subject i has the stays offsets[i]:offsets[i + 1], in time order, none before `origin`.
    `repeats` may be None.
    """
    cdef Py_ssize_t n = offsets.shape[0] - 1, i, s, used = 0
    cdef bint adjoins, recurrent = repeats is not None
    cdef Move move
    # A stay has at most an entry and an exit. The pages that are not reached cost nothing.
    moves_array = np.empty(2 * start.shape[0], dtype=MOVE)
    initial_array = np.full(n, n_states, dtype=np.uint8)
    cdef Move[::1] moves = moves_array
    cdef unsigned char[::1] initial = initial_array

    with nogil:
        for i in range(n):
            adjoins = False
            for s in range(offsets[i], offsets[i + 1]):
                if s == offsets[i] and start[s] == origin:
                    initial[i] = source[s]
                elif not adjoins and start[s] <= horizon:
                    moves[used] = Move(start[s], i, 0, n_states, n_states, source[s])
                    used += 1
                if stop[s] > horizon:
                    break
                adjoins = s + 1 < offsets[i + 1] and start[s + 1] == stop[s]
                move = Move(
                    stop[s],
                    i,
                    repeats[s] if recurrent else 0,
                    source[s],
                    target[s],
                    target[s] if adjoins else n_states,
                )
                if move.next != move.source or move.repeats:
                    moves[used] = move
                    used += 1
    return moves_array[:used], initial_array


cdef inline void accumulate(double* total, double* error, double value) noexcept nogil:
    # Neumaier's sum: a risk set that shrinks to one subject must hold just that weight.
    cdef double rounded = total[0] + value
    if fabs(total[0]) >= fabs(value):
        error[0] += (total[0] - rounded) + value
    else:
        error[0] += (value - rounded) + total[0]
    total[0] = rounded


cdef class Steps:
    """The moves, grouped into steps of equal time, with the hazard cells of each step.

    Step j has the moves first_move[j]:first_move[j + 1] and the cells
    first_cell[j]:first_cell[j + 1]. `moves` is sorted by time. `weights` is None or one
    non-negative number per subject.
    """

    def __init__(
        self,
        const Move[::1] moves,
        const unsigned char[::1] initial,
        const double[::1] weights,
        Py_ssize_t n_states,
    ):
        cdef Py_ssize_t n_moves = moves.shape[0], n_cells = 0, first, last, i, m, c, j = 0
        cdef bint weighted = weights is not None
        cdef double w = 1.0
        cdef Move move
        cdef Cell* cell
        cdef double[::1] at_risk = np.zeros(n_states + 1), error = np.zeros(n_states + 1)
        cdef double[:, ::1] transitions = np.zeros((n_states, n_states))
        with nogil:
            for m in range(n_moves):
                n_cells += (moves[m].target != moves[m].source) + (moves[m].repeats != 0)
        self.moves = moves
        self.n_states = n_states
        self.cells = np.empty(n_cells, dtype=CELL)
        self.first_move = np.zeros(n_moves + 1, dtype=np.intp)
        self.first_cell = np.zeros(n_moves + 1, dtype=np.intp)

        with nogil:
            for i in range(initial.shape[0]):
                accumulate(
                    &at_risk[initial[i]], &error[initial[i]], weights[i] if weighted else 1.0
                )
            first = n_cells = 0
            while first < n_moves:
                last = first
                while last < n_moves and moves[last].time == moves[first].time:
                    move = moves[last]
                    last += 1
                    if weighted:
                        PREFETCH(&weights[moves[min(last + LOOK_AHEAD, n_moves - 1)].subject])
                        w = weights[move.subject]
                    if move.target != move.source and w > 0:
                        if transitions[move.source, move.target] == 0:
                            self.cells[n_cells] = Cell(0.0, 0.0, move.source, move.target)
                            n_cells += 1
                        transitions[move.source, move.target] += w
                    if move.repeats and w > 0:
                        if transitions[move.source, move.source] == 0:
                            self.cells[n_cells] = Cell(0.0, 0.0, move.source, move.source)
                            n_cells += 1
                        transitions[move.source, move.source] += w * move.repeats

                # Transitions happen before the censorings and entries of the same time.
                for c in range(self.first_cell[j], n_cells):
                    cell = &self.cells[c]
                    cell.at_risk = at_risk[cell.source] + error[cell.source]
                    cell.hazard = transitions[cell.source, cell.target] / cell.at_risk
                    transitions[cell.source, cell.target] = 0.0
                for m in range(first, last):
                    move = moves[m]
                    if weighted:
                        w = weights[move.subject]
                        accumulate(&at_risk[move.source], &error[move.source], -w)
                        accumulate(&at_risk[move.next], &error[move.next], w)
                    else:
                        at_risk[move.source] -= 1.0
                        at_risk[move.next] += 1.0

                j += 1
                self.first_move[j] = first = last
                self.first_cell[j] = n_cells
        self.n_steps = j

    def count_until(self, double time):
        """Return the number of steps at or before `time`."""
        cdef Py_ssize_t low = 0, high = self.n_steps, middle
        while low < high:
            middle = (low + high) // 2
            if self.moves[self.first_move[middle]].time <= time:
                low = middle + 1
            else:
                high = middle
        return low


cdef class Rewards:
    """Outcomes as linear functions of a vector of state occupations followed by totals.

    Total a grows by duration[a, h] per unit of time spent in state h, and by count[a, h, k]
    per transition from h to k. Outcome o is the vector's product with readout[o].

    The kernels keep a total as it would stand at the horizon if nobody moved again. It then
    changes at transitions only, and a step touches no more states than its cells name.
    """

    def __init__(
        self,
        const double[:, ::1] duration,
        const double[:, :, ::1] count,
        const double[:, ::1] readout,
    ):
        self.n_totals = duration.shape[0]
        self.duration = duration
        self.count = count
        self.readout = readout
