/* Memory, the clock and the processor's mode. */
#ifndef LOT_SYSTEM_H
#define LOT_SYSTEM_H

#include <stdint.h>
#include <stdlib.h>
#include <time.h>
#ifdef __x86_64__
#include <xmmintrin.h>
#endif

#define ALIGNMENT 64

enum Status { DONE, NO_MEMORY, NOT_FINITE };

static inline int64_t parts(int64_t count, int64_t size) { return (count + size - 1) / size; }

/* Room for `count` floats that the widest vectors can load. */
static inline float *floats(int64_t count) {
    return aligned_alloc(ALIGNMENT, (1 + parts(count * sizeof(float), ALIGNMENT)) * ALIGNMENT);
}

static inline double now(void) {
    struct timespec moment;
    clock_gettime(CLOCK_MONOTONIC, &moment);
    return (double)moment.tv_sec + 1e-9 * (double)moment.tv_nsec;
}

/* Denormals are slow on x86. Until the mode is restored, this thread counts them as zero. */
#ifdef __x86_64__
static inline unsigned drop_denormals(void) {
    unsigned mode = _mm_getcsr();
    _mm_setcsr(mode | 0x8040);
    return mode;
}
static inline void restore_denormals(unsigned mode) { _mm_setcsr(mode); }
#else
static inline unsigned drop_denormals(void) { return 0; }
static inline void restore_denormals(unsigned mode) { (void)mode; }
#endif

#endif
