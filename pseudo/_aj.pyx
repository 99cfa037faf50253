"""The leave-one-out Aalen-Johansen estimator, for all subjects in one sweep over time.

Each subject carries delta = estimate - estimate without it: the state occupations, then the
totals of `Rewards`. At a step, the cell (h, k) moves hazard * delta[h] from h to k. For a
subject that is at risk in h, with Y at risk and occupation p[h], the amount changes by

    pull = (p[h] - delta[h]) / (Y - 1)        (infinitesimal jackknife: p[h] / Y)

to hazard * (delta[h] - pull), and its own transition moves a further `pull`.

Between its own moves, a subject thus undergoes the same affine maps as everybody else in its
state. There is one track of maps for each state and one for "not observed". Steps are taken
in blocks. A stay that spans blocks costs four products of a vector and a map: a suffix of
its first block, two maps for the whole blocks, and a prefix of its last. A stay within one
block takes its steps one by one. No product is ever divided by another, because a step is
singular whenever a risk set empties.

A map has a row for each state and a last row for its constant term. Totals pass through it.
docs/method.md derives all this.
"""

import numpy as np

from libc.string cimport memcpy, memset

from ._kernels._risk cimport (
    LOOK_AHEAD, PREFETCH, Cell, Move, Rewards, Steps, add_scaled, dot, reward
)
from ._kernels._wide cimport wide


cdef enum:
    BLOCK       # take the next block of steps
    CATCH_UP    # bring every subject through the finished blocks


cdef struct Shape:
    Py_ssize_t n_states
    Py_ssize_t width    # the states and the totals
    Py_ssize_t n_tracks


cdef struct Term:
    # A cell of the current block, with pull = force - gain * delta[source].
    double hazard
    double force
    double gain
    double own          # 1, or 0 if the mover is alone and the pull says it all
    int source
    int target


cdef object TERM = np.dtype(
    [(name, np.float64) for name in ("hazard", "force", "gain", "own")]
    + [("source", np.intc), ("target", np.intc)],
    align=True,
)


cdef inline void product(
    double* out, const double* row, double constant, const double* affine,
    Py_ssize_t n_states, Py_ssize_t width,
) noexcept nogil:
    # out = (row, constant) times an affine map. `out` is not `row`.
    cdef Py_ssize_t h, d
    cdef double value
    if width > 8:
        for d in range(width):
            out[d] = constant * affine[n_states * width + d] + (row[d] if d >= n_states else 0.0)
        for h in range(n_states):
            add_scaled(out, row[h], affine + h * width, width)
        return
    for d in range(width):
        value = constant * affine[n_states * width + d] + (row[d] if d >= n_states else 0.0)
        for h in range(n_states):
            value += row[h] * affine[h * width + d]
        out[d] = value


cdef class Sweep:
    """Carries the subjects first:last through time. Sweeps of other subjects may run beside it.

    For each requested time in increasing order, call `aim`, then `advance` until it returns
    0, then `emit`.

    `initial` is every subject's state at the origin, `occupation` the estimate there, and
    initial_delta[h] the delta of a subject that starts in h. track[h] numbers the states in
    which somebody is ever at risk, "not observed" among them. With `exact`, every weight is
    0 or at least 1. If `trail` is not None, trail[m] receives the mover's delta before and
    after move m.
    """

    cdef:
        Steps steps
        Rewards rewards
        const Py_ssize_t[::1] track
        double[:, :, ::1] trail
        bint exact, trailing
        Py_ssize_t first, last, n_states, width, n_tracks, block_length
        Py_ssize_t step, end_step, block_step, block_cell, n_blocks
        double horizon
        double[::1] estimate, scratch, amounts
        # A record is a subject's delta, its place in time, and its state. The place is the
        # next step to take if it moved in this block, else -1 - (the next block to take).
        double[:, ::1] records
        Term[::1] terms
        double[:, ::1] term_rewards
        # Laid out so that one step updates all tracks in contiguous loops.
        double[:, :, ::1] prefix, mass      # [column, track, row]
        double[:, :, ::1] suffix, change    # [row, track, column]
        # Finished blocks form groups whose sizes are the binary digits of n_blocks. tails[b]
        # runs from block b to the end of its group, of 2 ** level[b] blocks, and
        # rests[level[b]] from there to the present. Each is [track, row, column].
        double[:, :, :, ::1] tails, rests
        unsigned char[::1] level

    def __init__(
        self,
        Steps steps,
        Rewards rewards,
        const unsigned char[::1] initial,
        const double[::1] occupation,
        const double[:, ::1] initial_delta,
        const Py_ssize_t[::1] track,
        double origin,
        bint exact,
        Py_ssize_t first,
        Py_ssize_t last,
        Py_ssize_t block_length,
        double[:, :, ::1] trail=None,
    ):
        cdef Py_ssize_t i, h, n_states = steps.n_states, width = n_states + rewards.n_totals
        cdef Py_ssize_t n_tracks = np.max(track) + 1
        cdef Py_ssize_t most_blocks = steps.moves.shape[0] // block_length + 1
        cdef Py_ssize_t most_terms = 2 * block_length + n_states * n_states
        self.steps, self.rewards, self.track = steps, rewards, track
        self.trail, self.trailing, self.exact = trail, trail is not None, exact
        self.first, self.last, self.block_length = first, last, block_length
        self.n_states, self.width, self.n_tracks = n_states, width, n_tracks
        self.horizon = origin
        self.estimate = np.concatenate([occupation, np.zeros(rewards.n_totals)])
        self.scratch = np.empty(width)
        self.amounts = np.empty(n_states * n_states)
        self.records = np.zeros((last - first, width + 2))
        self.terms = np.empty(most_terms, dtype=TERM)
        self.term_rewards = np.empty((most_terms, rewards.n_totals + 1))
        self.prefix = np.empty((width, n_tracks, n_states + 1))
        self.mass = np.empty((n_states, n_tracks, n_states + 1))
        self.suffix = np.empty((n_states + 1, n_tracks, width))
        self.change = np.zeros((n_states, n_tracks, width))
        self.tails = np.empty((most_blocks, n_tracks, n_states + 1, width))
        self.rests = np.empty((int(most_blocks).bit_length(), n_tracks, n_states + 1, width))
        self.level = np.empty(most_blocks, dtype=np.uint8)
        with nogil:
            for i in range(last - first):
                for h in range(n_states):
                    self.records[i, h] = initial_delta[initial[first + i], h]
                self.records[i, width] = -1
                self.records[i, width + 1] = initial[first + i]

    def aim(self, double horizon, Py_ssize_t end_step):
        """Set the next requested time, which the steps before `end_step` precede."""
        cdef Py_ssize_t i
        cdef double span = horizon - self.horizon
        self.horizon, self.end_step, self.n_blocks = horizon, end_step, 0
        if self.rewards.n_totals:
            with nogil:
                self.extend_totals(&self.estimate[0], span)
                for i in range(self.last - self.first):
                    self.extend_totals(&self.records[i, 0], span)

    def advance(self, Py_ssize_t budget):
        """Take blocks until about `budget` moves are made, and return how many were."""
        cdef Py_ssize_t begun = self.steps.first_move[self.step]
        with nogil:
            while self.step < self.end_step and self.steps.first_move[self.step] - begun < budget:
                do(self, BLOCK)
        return self.steps.first_move[self.step] - begun

    def emit(
        self, double[:, :, ::1] out, const Py_ssize_t[::1] rows, Py_ssize_t column, double scale
    ):
        """Write estimate + scale * delta of outcome o to out[rows[o], column, subject].

        Returns the estimates.
        """
        cdef Py_ssize_t i, o, width = self.width
        cdef const double[:, ::1] readout = self.rewards.readout
        result = np.empty(rows.shape[0])
        cdef double[::1] estimates = result
        with nogil:
            do(self, CATCH_UP)
            for o in range(rows.shape[0]):
                estimates[o] = dot(&self.estimate[0], &readout[o, 0], width)
            for i in range(self.last - self.first):
                for o in range(rows.shape[0]):
                    out[rows[o], column, self.first + i] = (
                        estimates[o] + scale * dot(&self.records[i, 0], &readout[o, 0], width)
                    )
        return result

    cdef inline void do_for(self, Shape shape, int work) noexcept nogil:
        cdef Py_ssize_t i
        if work == BLOCK:
            self.load_block(shape)
            self.forward(shape)
            self.backward(shape)
            self.file_block(shape)
        else:
            for i in range(self.last - self.first):
                self.cross_blocks(shape, &self.records[i, 0])
                self.records[i, shape.width] = -1

    cdef inline void extend_totals(self, double* vector, double span) noexcept nogil:
        cdef Py_ssize_t a
        for a in range(self.rewards.n_totals):
            vector[self.n_states + a] += span * dot(
                vector, &self.rewards.duration[a, 0], self.n_states
            )

    cdef inline void transfer(
        self, Shape shape, double* vector, Py_ssize_t t, double amount
    ) noexcept nogil:
        # Move `amount` along term t.
        cdef Py_ssize_t a
        if self.terms[t].source != self.terms[t].target:
            vector[self.terms[t].source] -= amount
            vector[self.terms[t].target] += amount
        for a in range(shape.width - shape.n_states):
            vector[shape.n_states + a] += amount * self.term_rewards[t, a]

    cdef inline Py_ssize_t first_term(self, Py_ssize_t j) noexcept nogil:
        return self.steps.first_cell[j] - self.block_cell

    cdef inline void load_block(self, Shape shape) noexcept nogil:
        # Choose the block's steps, turn their cells into terms, and update the estimate.
        cdef Py_ssize_t j = self.step, t, a, limit = self.steps.first_move[j] + self.block_length
        cdef double p, remaining
        cdef Cell cell
        cdef Term* term
        self.block_step, self.block_cell = j, self.steps.first_cell[j]
        while j < self.end_step and self.steps.first_move[j] < limit:
            remaining = self.horizon - self.steps.moves[self.steps.first_move[j]].time
            for t in range(self.first_term(j), self.first_term(j + 1)):
                cell = self.steps.cells[self.block_cell + t]
                p = self.estimate[cell.source]
                term = &self.terms[t]
                term[0] = Term(cell.hazard, 0.0, 0.0, 1.0, cell.source, cell.target)
                if not self.exact:
                    term.force = p / cell.at_risk
                elif cell.at_risk > 1.5:
                    term.gain = 1.0 / (cell.at_risk - 1.0)
                    term.force = p * term.gain
                elif cell.at_risk < 1.0 + 1e-12:
                    # Without the mover nobody is at risk, and the whole hazard is lost.
                    # (If some of its weight remains, the hazard does not change.)
                    term.gain, term.force, term.own = -1.0, -p, 0.0
                self.amounts[t - self.first_term(j)] = p * cell.hazard
                for a in range(shape.width - shape.n_states):
                    self.term_rewards[t, a] = reward(
                        self.rewards, a, cell.source, cell.target, remaining
                    )
            for t in range(self.first_term(j), self.first_term(j + 1)):
                self.transfer(shape, &self.estimate[0], t, self.amounts[t - self.first_term(j)])
            j += 1
        self.step = j

    cdef inline void take_step(
        self, Shape shape, double* delta, Py_ssize_t j, int state, int target, int repeats
    ) noexcept nogil:
        # Step j for a subject at risk in `state`, which goes to `target` or stays.
        cdef Py_ssize_t t, begin = self.first_term(j), end = self.first_term(j + 1)
        cdef double pull, amount
        cdef Term* term
        for t in range(begin, end):
            term = &self.terms[t]
            amount = term.hazard * delta[term.source]
            if term.source == state:
                pull = term.force - term.gain * delta[state]
                amount -= term.hazard * pull
                if term.target == state:
                    amount += term.own * pull * repeats
                elif term.target == target:
                    amount += term.own * pull
            self.amounts[t - begin] = amount
        for t in range(begin, end):
            self.transfer(shape, delta, t, self.amounts[t - begin])

    cdef inline void cross_blocks(self, Shape shape, double* record) noexcept nogil:
        # Bring a subject that waits at the start of a block through all finished blocks.
        cdef Py_ssize_t block = -1 - <Py_ssize_t>record[shape.width]
        cdef Py_ssize_t track = self.track[<Py_ssize_t>record[shape.width + 1]]
        cdef double* middle = &self.scratch[0]
        if block < self.n_blocks:
            product(
                middle, record, 1.0, &self.tails[block, track, 0, 0], shape.n_states, shape.width
            )
            product(
                record, middle, 1.0, &self.rests[self.level[block], track, 0, 0],
                shape.n_states, shape.width,
            )

    cdef inline void forward(self, Shape shape) noexcept nogil:
        # Make the block's moves. `prefix` holds the block's steps before j.
        cdef Py_ssize_t n_states = shape.n_states, width = shape.width, j, m, d, s, subject
        cdef Py_ssize_t n_moves = self.steps.moves.shape[0]
        cdef double* record
        cdef double* column
        cdef double* result = &self.scratch[0]
        cdef Move move
        memset(&self.prefix[0, 0, 0], 0, width * shape.n_tracks * (n_states + 1) * sizeof(double))
        for d in range(n_states):
            for s in range(shape.n_tracks):
                self.prefix[d, s, d] = 1.0

        for j in range(self.block_step, self.step):
            for m in range(self.steps.first_move[j], self.steps.first_move[j + 1]):
                subject = self.steps.moves[min(m + LOOK_AHEAD, n_moves - 1)].subject
                subject = max(min(subject, self.last - 1) - self.first, 0)     # with no branch
                PREFETCH(&self.records[subject, 0])
                PREFETCH(&self.records[subject, width + 1])
                move = self.steps.moves[m]
                if not self.first <= move.subject < self.last:
                    continue
                record = &self.records[move.subject - self.first, 0]
                if record[width] >= 0:
                    for s in range(<Py_ssize_t>record[width], j):
                        self.take_step(shape, record, s, move.source, move.source, 0)
                else:
                    self.cross_blocks(shape, record)
                    for d in range(width):
                        column = &self.prefix[d, self.track[move.source], 0]
                        result[d] = dot(record, column, n_states) + column[n_states]
                    for d in range(width):
                        record[d] = result[d] + (record[d] if d >= n_states else 0.0)
                if self.trailing:
                    memcpy(&self.trail[m, 0, 0], record, width * sizeof(double))
                self.take_step(shape, record, j, move.source, move.target, move.repeats)
                if self.trailing:
                    memcpy(&self.trail[m, 1, 0], record, width * sizeof(double))
                record[width] = j + 1
                record[width + 1] = move.next
            self.extend_prefix(shape, j)

    cdef inline void extend_prefix(self, Shape shape, Py_ssize_t j) noexcept nogil:
        # prefix = prefix, then step j: `take_step` on every row of every track at once.
        cdef Py_ssize_t n_states = shape.n_states, size = shape.n_tracks * (n_states + 1), t, r, a
        cdef double* mass
        cdef Term* term
        for t in range(self.first_term(j), self.first_term(j + 1)):
            term = &self.terms[t]
            memcpy(
                &self.mass[term.source, 0, 0], &self.prefix[term.source, 0, 0],
                size * sizeof(double),
            )
            mass = &self.mass[term.source, self.track[term.source], 0]
            for r in range(n_states + 1):
                mass[r] += term.gain * mass[r]
            mass[n_states] -= term.force
        for t in range(self.first_term(j), self.first_term(j + 1)):
            term = &self.terms[t]
            mass = &self.mass[term.source, 0, 0]
            if term.source != term.target:
                add_scaled(&self.prefix[term.source, 0, 0], -term.hazard, mass, size)
                add_scaled(&self.prefix[term.target, 0, 0], term.hazard, mass, size)
            for a in range(shape.width - n_states):
                if self.term_rewards[t, a] != 0:
                    add_scaled(
                        &self.prefix[n_states + a, 0, 0],
                        term.hazard * self.term_rewards[t, a], mass, size,
                    )

    cdef inline void backward(self, Shape shape) noexcept nogil:
        # Bring the block's movers to its end. `suffix` holds the block's steps after j.
        cdef Py_ssize_t n_states = shape.n_states, width = shape.width, j, m, d, h, s, subject
        cdef Py_ssize_t stride = shape.n_tracks * width
        cdef double value
        cdef double* record
        cdef double* affine
        cdef double* result = &self.scratch[0]
        memset(&self.suffix[0, 0, 0], 0, (n_states + 1) * stride * sizeof(double))
        for h in range(n_states):
            for s in range(shape.n_tracks):
                self.suffix[h, s, h] = 1.0

        for j in range(self.step - 1, self.block_step - 1, -1):
            for m in range(self.steps.first_move[j], self.steps.first_move[j + 1]):
                subject = self.steps.moves[m].subject
                if not self.first <= subject < self.last:
                    continue
                record = &self.records[subject - self.first, 0]
                if record[width] != j + 1:
                    continue    # it moved again later in the block
                affine = &self.suffix[0, self.track[self.steps.moves[m].next], 0]
                for d in range(width):
                    value = affine[n_states * stride + d] + (record[d] if d >= n_states else 0.0)
                    for h in range(n_states):
                        value += record[h] * affine[h * stride + d]
                    result[d] = value
                for d in range(width):
                    record[d] = result[d]
                record[width] = -2 - self.n_blocks
            self.extend_suffix(shape, j)

    cdef inline void extend_suffix(self, Shape shape, Py_ssize_t j) noexcept nogil:
        # suffix = step j, then suffix. change[h] is what one unit in h gains by the step.
        cdef Py_ssize_t n_states = shape.n_states, width = shape.width, t, i, s, a
        cdef Py_ssize_t size = shape.n_tracks * width
        cdef double* change
        cdef double* source
        cdef double* target
        cdef double hazard
        cdef Term* term
        for t in range(self.first_term(j), self.first_term(j + 1)):
            term = &self.terms[t]
            hazard = term.hazard
            change = &self.change[term.source, 0, 0]
            source, target = &self.suffix[term.source, 0, 0], &self.suffix[term.target, 0, 0]
            for i in range(size):
                change[i] += hazard * (target[i] - source[i])
            for a in range(width - n_states):
                for s in range(shape.n_tracks):
                    change[s * width + n_states + a] += hazard * self.term_rewards[t, a]
        for t in range(self.first_term(j), self.first_term(j + 1)):
            # The first term of a source spends its change, so that the others add zeros.
            term = &self.terms[t]
            s = self.track[term.source]
            change = &self.change[term.source, s, 0]
            add_scaled(&self.suffix[term.source, s, 0], term.gain, change, width)
            add_scaled(&self.suffix[n_states, s, 0], -term.force, change, width)
            change, source = &self.change[term.source, 0, 0], &self.suffix[term.source, 0, 0]
            for i in range(size):
                source[i] += change[i]
                change[i] = 0.0

    cdef inline void compose(self, Shape shape, double* maps, const double* later) noexcept nogil:
        # maps = maps, then later, on every track.
        cdef Py_ssize_t n_states = shape.n_states, width = shape.width, s, r
        cdef double* row
        for s in range(shape.n_tracks):
            for r in range(n_states + 1):
                row = maps + (s * (n_states + 1) + r) * width
                product(
                    &self.scratch[0], row, r == n_states, later + s * (n_states + 1) * width,
                    n_states, width,
                )
                memcpy(row, &self.scratch[0], width * sizeof(double))

    cdef inline void file_block(self, Shape shape) noexcept nogil:
        # Add the block's map, left in `suffix`, to the groups, as one adds 1 to a binary
        # number. A block is in at most log2(n_blocks) merges.
        cdef Py_ssize_t new = self.n_blocks, level = 0, size, b, s, r, d
        for s in range(shape.n_tracks):
            for r in range(shape.n_states + 1):
                for d in range(shape.width):
                    self.tails[new, s, r, d] = self.suffix[r, s, d]
        while (new >> level) & 1:
            size = (<Py_ssize_t>1) << level
            for b in range(new + 1 - 2 * size, new + 1 - size):
                self.compose(shape, &self.tails[b, 0, 0, 0], &self.tails[new + 1 - size, 0, 0, 0])
            level += 1
        for b in range(new + 1 - ((<Py_ssize_t>1) << level), new + 1):
            self.level[b] = level
        for s in range(shape.n_tracks):
            for r in range(shape.n_states + 1):
                for d in range(shape.width):
                    self.rests[level, s, r, d] = r == d and r < shape.n_states
        for b in range(level + 1, self.rests.shape[0]):
            if (new >> b) & 1:
                self.compose(shape, &self.rests[b, 0, 0, 0], &self.tails[new, 0, 0, 0])
        self.n_blocks += 1


cdef wide do(Sweep sweep, int work) noexcept nogil:
    # The illness-death model gets copies of the code in which the loops have known lengths.
    if sweep.n_states == 3 and sweep.n_tracks == 3 and sweep.width == 3:
        sweep.do_for(Shape(3, 3, 3), work)
    elif sweep.n_states == 3 and sweep.n_tracks == 3 and sweep.width == 4:
        sweep.do_for(Shape(3, 4, 3), work)
    else:
        sweep.do_for(Shape(sweep.n_states, sweep.width, sweep.n_tracks), work)
