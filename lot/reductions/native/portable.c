/* The inner loops in the compiler's own vectors, which become SSE2 or plain arithmetic. */
#include "pass.h"

#include <math.h>

#define LANES 4
#define VECTORS 2
#define RUN run_portable
#define STEPS portable_steps
typedef float Floats __attribute__((vector_size(16), may_alias));
typedef uint32_t Mask __attribute__((vector_size(16)));

static inline Floats either(Mask first, Floats a, Floats b) {
    return (Floats)((first & (Mask)a) | (~first & (Mask)b));
}
static inline Floats greater(Floats a, Floats b) { return either((Mask)(a > b), a, b); }
static inline Floats lesser(Floats a, Floats b) { return either((Mask)(a < b), a, b); }
static inline unsigned lanes_above(Floats a, Floats b) {
    Mask bits = (Mask)(a > b) & (Mask){1, 2, 4, 8};
    return bits[0] | bits[1] | bits[2] | bits[3];
}
static inline Floats root(Floats a) { return (Floats){sqrtf(a[0]), sqrtf(a[1]), sqrtf(a[2]), sqrtf(a[3])}; }
/* p * 2^whole. The low bits of `shifted` hold that integer, and are added to p's exponent. */
static inline Floats scaled(Floats p, Floats whole, Floats shifted) {
    (void)whole;
    return (Floats)((Mask)p + ((Mask)shifted << 23));
}
/* Lane by lane, as GCC 8 lacks __builtin_convertvector. */
static inline Floats converted(Floats integers) {
    Mask bits = (Mask)integers;
    return (Floats){(int32_t)bits[0], (int32_t)bits[1], (int32_t)bits[2], (int32_t)bits[3]};
}

#include "tile.h"
#include "sweep.h"
