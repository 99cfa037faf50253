"""The infinitesimal jackknife of one outcome at one time, by one pass each way.

With m[h] the outcome still to be expected from state h, a move from h to k gains m[k] - m[h] plus
its reward. A subject's derivative is p[h] / Y times the gain of each of its own moves, less the
hazard-weighted gains of all the steps at which it is at risk. `_aj` gives the same values, and is
faster for many outcomes and times.
"""

import numpy as np

from ._risk cimport LOOK_AHEAD, PREFETCH, Cell, Move, Rewards, Steps, dot


def derivatives(
    Steps steps,
    Rewards rewards,
    const unsigned char[::1] initial,
    const double[::1] occupation,
    const double[:, ::1] initial_delta,
    Py_ssize_t outcome,
    double origin,
    double horizon,
    Py_ssize_t end_step,
    double[::1] out,
):
    """Write each subject's derivative to `out`, and return the estimate.

    The arguments are as for `_aj.Sweep`, and the steps before `end_step` precede `horizon`.
    """
    cdef Py_ssize_t n_states = steps.n_states, j, c, m, h, i, first, last
    cdef double remaining, value
    cdef Cell* cell
    cdef Move move
    readout = np.asarray(rewards.readout)[outcome]
    cdef double[::1] duration = readout[n_states:] @ np.asarray(rewards.duration)
    cdef double[:, ::1] count = np.tensordot(readout[n_states:], np.asarray(rewards.count), 1)
    cdef double[::1] expected = readout[:n_states].copy(), p = np.array(occupation)
    cdef double[::1] share = np.empty(steps.first_cell[end_step] + 1)   # p[h] / Y of each cell
    # owed[h] is what a subject at risk in h from now on loses, and `later` that after this step.
    cdef double[::1] owed = np.zeros(n_states + 1), later = np.zeros(n_states + 1)
    cdef double[:, ::1] gains = np.zeros((n_states + 1, n_states + 1))  # of the present step
    cdef double[:, ::1] own = np.zeros((n_states + 1, n_states + 1))

    with nogil:
        for j in range(end_step):
            for c in range(steps.first_cell[j], steps.first_cell[j + 1]):
                share[c] = p[steps.cells[c].source] / steps.cells[c].at_risk
            for c in range(steps.first_cell[j], steps.first_cell[j + 1]):
                cell = &steps.cells[c]
                if cell.source != cell.target:
                    value = share[c] * (cell.at_risk * cell.hazard)
                    p[cell.source] -= value
                    p[cell.target] += value

        for i in range(out.shape[0]):
            out[i] = 0.0
        for j in range(end_step - 1, -1, -1):
            first, last = steps.first_cell[j], steps.first_cell[j + 1]
            remaining = horizon - steps.moves[steps.first_move[j]].time
            for c in range(first, last):
                cell = &steps.cells[c]
                value = count[cell.source, cell.target] + (
                    expected[cell.target] - expected[cell.source]
                    + remaining * (duration[cell.target] - duration[cell.source])
                )
                gains[cell.source, cell.target] = cell.hazard * value
                own[cell.source, cell.target] = share[c] * value
                owed[cell.source] += share[c] * cell.hazard * value
            for m in range(steps.first_move[j], steps.first_move[j + 1]):
                PREFETCH(&out[steps.moves[max(m - <Py_ssize_t>LOOK_AHEAD, 0)].subject])
                move = steps.moves[m]
                # The stay in `source` ends with this step, and that in `next` begins after it.
                value = later[move.source] - later[move.next]
                if move.target != move.source:
                    value += own[move.source, move.target]
                out[move.subject] += value + move.repeats * own[move.source, move.source]
            for c in range(first, last):
                cell = &steps.cells[c]
                expected[cell.source] += gains[cell.source, cell.target]
                later[cell.source] = owed[cell.source]

        for h in range(n_states):
            expected[h] += duration[h] * (horizon - origin)
        for h in range(n_states + 1):
            owed[h] -= dot(&initial_delta[h, 0], &expected[0], n_states)
        for i in range(out.shape[0]):
            out[i] -= owed[initial[i]]
    return dot(&occupation[0], &expected[0], n_states)
