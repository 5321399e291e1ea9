// The kernels for AVX-512 with VNNI.
#include <immintrin.h>
#include <stdint.h>

#define LANES 16
#define ROWS 8    // a product keeps ROWS x STRIPS sums in registers
#define STRIPS 3

typedef __m512 Floats;
typedef __m512i Ints;

int usable(void) {
    return __builtin_cpu_supports("avx512bw") && __builtin_cpu_supports("avx512dq") &&
           __builtin_cpu_supports("avx512vl") && __builtin_cpu_supports("avx512vnni");
}

#define splat _mm512_set1_ps
#define splat_int _mm512_set1_epi32
#define larger _mm512_max_ps  // gives its second argument if either is NaN
#define to_floats _mm512_cvtepi32_ps
#define to_ints _mm512_cvtps_epi32
#define stream _mm512_stream_si512

// Written out because GCC copies the sums between registers around the intrinsic.
static inline Ints add_pair_products(Ints sums, Ints a, Ints b) {
    __asm__("vpdpwssd %2, %1, %0" : "+v"(sums) : "v"(a), "v"(b));
    return sums;
}

static inline Ints load_shorts(const uint16_t *from) {
    return _mm512_cvtepu16_epi32(_mm256_loadu_si256((const __m256i *)from));
}

static inline void store_shorts(void *to, Ints values) {
    _mm256_storeu_si256(to, _mm512_cvtepi32_epi16(values));
}

static inline __m256 lower_half(Floats v) { return _mm512_castps512_ps256(v); }
static inline __m256 upper_half(Floats v) { return _mm512_extractf32x8_ps(v, 1); }
static inline __m256 fold_sum(Floats v) { return lower_half(v) + upper_half(v); }
static inline __m256 fold_max(Floats v) { return _mm256_max_ps(lower_half(v), upper_half(v)); }
static inline unsigned equal_lanes(Floats a, Floats b) { return _mm512_cmpeq_ps_mask(a, b); }

#include "sweep.h"
