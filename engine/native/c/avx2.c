// The kernels for AVX2 with FMA.
#include <immintrin.h>
#include <stdint.h>

#define LANES 8
#define ROWS 4    // a product keeps ROWS x STRIPS sums in registers
#define STRIPS 2

typedef __m256 Floats;
typedef __m256i Ints;

int usable(void) { return __builtin_cpu_supports("avx2") && __builtin_cpu_supports("fma"); }

#define splat _mm256_set1_ps
#define splat_int _mm256_set1_epi32
#define larger _mm256_max_ps  // gives its second argument if either is NaN
#define to_floats _mm256_cvtepi32_ps
#define to_ints _mm256_cvtps_epi32
#define stream _mm256_stream_si256

// Written out because GCC copies the sums between registers around the intrinsic.
static inline Ints add_pair_products(Ints sums, Ints a, Ints b) {
    __asm__("vpaddd %1, %0, %0" : "+x"(sums) : "x"(_mm256_madd_epi16(a, b)));
    return sums;
}

static inline Ints load_shorts(const uint16_t *from) {
    return _mm256_cvtepu16_epi32(_mm_loadu_si128((const __m128i *)from));
}

static inline void store_shorts(void *to, Ints values) {
    __m128i lower = _mm256_castsi256_si128(values), upper = _mm256_extracti128_si256(values, 1);
    _mm_storeu_si128(to, _mm_packs_epi32(lower, upper));
}

static inline __m256 fold_sum(Floats v) { return v; }
static inline __m256 fold_max(Floats v) { return v; }

static inline unsigned equal_lanes(Floats a, Floats b) {
    return _mm256_movemask_ps(_mm256_cmp_ps(a, b, _CMP_EQ_OQ));
}

#include "sweep.h"
