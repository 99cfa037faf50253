# Whatever a `wide` function calls is compiled into it. Where it can be, it is also compiled for
# AVX2, which is chosen when the module is loaded. Both do the same operations in the same order,
# so the results are the same.
cdef extern from *:
    """
    #if defined(__x86_64__) && defined(__GLIBC__) && defined(__GNUC__) && !defined(__clang__)
    #define WIDE_VOID __attribute__((flatten, target_clones("avx2", "default"))) void
    #elif defined(__GNUC__)
    #define WIDE_VOID __attribute__((flatten)) void
    #else
    #define WIDE_VOID void
    #endif

    #if defined(__GNUC__)
    typedef double Four __attribute__((vector_size(32), aligned(8), may_alias));
    #define ADD_FOUR(sums, a, b) (*(Four*)(sums) += *(const Four*)(a) * *(const Four*)(b))
    #else
    #define ADD_FOUR(sums, a, b) for (int k = 0; k < 4; k++) (sums)[k] += (a)[k] * (b)[k]
    #endif
    """
    ctypedef void wide "WIDE_VOID"
    # Add a[k] * b[k] to sums[k] for k below 4, in one instruction where there is one.
    void add_four "ADD_FOUR"(double* sums, const double* a, const double* b) noexcept nogil
