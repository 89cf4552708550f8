/* The inner loops for AVX-512. */
#include "pass.h"

#ifdef __x86_64__
#include <immintrin.h>
#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx512f,avx512dq,fma"))), apply_to = function)
#else
#pragma GCC target("avx512f,avx512dq,fma")
#endif

#define LANES 16
#define VECTORS 4
#define RUN run_avx512
#define STEPS avx512_steps
typedef __m512 Floats;

static inline Floats greater(Floats a, Floats b) { return _mm512_max_ps(a, b); }
static inline Floats lesser(Floats a, Floats b) { return _mm512_min_ps(a, b); }
static inline unsigned lanes_above(Floats a, Floats b) {
    return _mm512_cmp_ps_mask(a, b, _CMP_GT_OQ);
}
/* One step of Newton's method on the rough reciprocal, which is much quicker than the true root. */
static inline Floats root(Floats a) {
    Floats inverse = _mm512_rsqrt14_ps(a + 1e-30f), rough = a * inverse;
    return rough * (1.5f - 0.5f * inverse * rough);
}
static inline Floats scaled(Floats p, Floats whole, Floats shifted) {
    (void)shifted;
    return _mm512_scalef_ps(p, whole);
}
#define HAS_FRACTION /* What t has above its floor, which `scaled` then takes from t itself. */
static inline Floats fraction(Floats t) { return _mm512_reduce_ps(t, _MM_FROUND_TO_NEG_INF); }
static inline Floats converted(Floats integers) { return _mm512_cvtepi32_ps((__m512i)integers); }

#include "tile.h"
#include "sweep.h"

#ifdef __clang__
#pragma clang attribute pop
#endif
#endif
