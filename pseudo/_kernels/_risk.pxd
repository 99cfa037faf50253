cdef extern from *:
    """
    #if defined(__GNUC__)
    #define PREFETCH(address) __builtin_prefetch(address, 1)
    #else
    #define PREFETCH(address) ((void)(address))
    #endif
    """
    void PREFETCH(const void* address) noexcept nogil

cdef enum:
    LOOK_AHEAD = 32     # far enough for a subject's record to arrive from memory


cdef struct Move:
    # One subject's change at one time. A state equal to n_states means "not observed".
    double time
    Py_ssize_t subject
    int repeats             # recurrent events, which leave the state as it is
    unsigned char source    # where the subject was at risk up to this time
    unsigned char target    # where it went; equal to source if it made no transition
    unsigned char next      # where it is at risk from now on


cdef struct Cell:
    # One non-zero entry of the Nelson-Aalen increment. Recurrences lie on the diagonal.
    double hazard
    double at_risk
    int source
    int target


cdef class Steps:
    cdef readonly Py_ssize_t n_steps, n_states
    cdef const Move[::1] moves
    cdef Cell[::1] cells
    cdef Py_ssize_t[::1] first_move, first_cell


cdef class Rewards:
    cdef readonly Py_ssize_t n_totals
    cdef const double[:, ::1] duration
    cdef const double[:, :, ::1] count
    cdef const double[:, ::1] readout


cdef inline double reward(
    Rewards rewards, Py_ssize_t total, Py_ssize_t source, Py_ssize_t target, double remaining
) noexcept nogil:
    # What one unit of probability adds to a total by moving, `remaining` before the horizon.
    return rewards.count[total, source, target] + remaining * (
        rewards.duration[total, target] - rewards.duration[total, source]
    )


cdef inline void add_scaled(
    double* out, double factor, const double* values, Py_ssize_t length
) noexcept nogil:
    cdef Py_ssize_t i
    for i in range(length):
        out[i] += factor * values[i]


cdef inline double dot(const double* a, const double* b, Py_ssize_t length) noexcept nogil:
    cdef Py_ssize_t i
    cdef double result = 0.0
    for i in range(length):
        result += a[i] * b[i]
    return result
