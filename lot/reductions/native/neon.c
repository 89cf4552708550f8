/* The inner loops for 64-bit Arm, such as Apple's and Graviton. Its 32 registers hold a tile twice
 * as wide as the portable one. */
#include "pass.h"

#ifdef __aarch64__
#include <arm_neon.h>

#define LANES 4
#define VECTORS 4
#define RUN run_neon
#define STEPS neon_steps
typedef float32x4_t Floats;

static inline Floats greater(Floats a, Floats b) { return vmaxq_f32(a, b); }
static inline Floats lesser(Floats a, Floats b) { return vminq_f32(a, b); }
static inline unsigned lanes_above(Floats a, Floats b) {
    return vaddvq_u32(vandq_u32(vcgtq_f32(a, b), (uint32x4_t){1, 2, 4, 8}));
}
static inline Floats root(Floats a) { return vsqrtq_f32(a); }
static inline Floats scaled(Floats p, Floats whole, Floats shifted) {
    (void)whole;
    uint32x4_t exponents = vshlq_n_u32(vreinterpretq_u32_f32(shifted), 23);
    return vreinterpretq_f32_u32(vaddq_u32(vreinterpretq_u32_f32(p), exponents));
}
static inline Floats converted(Floats integers) {
    return vcvtq_f32_s32(vreinterpretq_s32_f32(integers));
}

#include "tile.h"
#include "sweep.h"
#endif
