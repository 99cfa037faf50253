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
    """
    ctypedef void wide "WIDE_VOID"
