/* The inner loops for AVX2 with fused multiply-adds. */
#include "pass.h"

#ifdef __x86_64__
#include <immintrin.h>
#ifdef __clang__
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#else
#pragma GCC target("avx2,fma")
#endif

#define LANES 8
#define VECTORS 2
#define RUN run_avx2
#define STEPS avx2_steps
typedef __m256 Floats;

static inline Floats greater(Floats a, Floats b) { return _mm256_max_ps(a, b); }
static inline Floats lesser(Floats a, Floats b) { return _mm256_min_ps(a, b); }
static inline unsigned lanes_above(Floats a, Floats b) {
    return _mm256_movemask_ps(_mm256_cmp_ps(a, b, _CMP_GT_OQ));
}
static inline Floats root(Floats a) { return _mm256_sqrt_ps(a); }
static inline Floats scaled(Floats p, Floats whole, Floats shifted) {
    (void)whole;
    return (Floats)_mm256_add_epi32((__m256i)p, _mm256_slli_epi32((__m256i)shifted, 23));
}
static inline Floats converted(Floats integers) { return _mm256_cvtepi32_ps((__m256i)integers); }

#include "tile.h"
#include "sweep.h"

#ifdef __clang__
#pragma clang attribute pop
#endif
#endif
