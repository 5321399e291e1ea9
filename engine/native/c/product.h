// Matrix products in 16-bit integers.
//
// Each row and each column is scaled to a Euclidean length of 2^15. Every entry then fits 16 bits
// and, by Cauchy-Schwarz, every sum fits 32, whatever the data. That leaves about 12 bits for an
// entry of a 200-channel row, where BF16 has 8 and takes as long.
#pragma once
#include "types.h"

#define LENGTH 32760.0f
#define TINY 1e-30f  // keeps a row of zeros from dividing by zero
#define GROUP 8      // rows are quantised this many at a time

typedef struct {
    Floats *at;
    ptrdiff_t row, strip;  // steps
} Matrix;

typedef struct {
    int16_t *at;
    float *units;  // what 1 stands for, in each row
    ptrdiff_t row, unit;  // steps
} Quantised;

INLINE __m256 sum_each(const Floats v[GROUP]) {
    __m256 pairs[4];
    UNROLLED for (int i = 0; i < 4; i++)
        pairs[i] = _mm256_hadd_ps(fold_sum(v[2 * i]), fold_sum(v[2 * i + 1]));
    __m256 a = _mm256_hadd_ps(pairs[0], pairs[1]), b = _mm256_hadd_ps(pairs[2], pairs[3]);
    return _mm256_permute2f128_ps(a, b, 0x20) + _mm256_permute2f128_ps(a, b, 0x31);
}

// A NaN or an infinity in a row spoils its unit, and so every result.
INLINE void quantise(Matrix from, int rows, int strips, const Floats *gain, Quantised to) {
    float factors[rows];
    for (int first = 0; first < rows + GROUP; first += GROUP) {
        if (first < rows) {
            Floats squares[GROUP] = {0};
            for (int s = 0; s < strips; s++)
                UNROLLED for (int r = 0; r < GROUP; r++) {
                    Floats value = from.at[(first + r) * from.row + s * from.strip] * gain[s];
                    squares[r] += value * value;
                }
            __m256 units = _mm256_sqrt_ps(sum_each(squares) + TINY) * (1 / LENGTH);
            _mm256_storeu_ps(factors + first, 1 / units);
            UNROLLED for (int r = 0; r < GROUP; r++) to.units[(first + r) * to.unit] = units[r];
        }
        // One group behind, so as not to wait for the square root.
        for (int s = 0; first && s < strips; s++)
            UNROLLED for (int i = 0; i < GROUP; i++) {
                const int r = first - GROUP + i;
                Floats value = from.at[r * from.row + s * from.strip] * gain[s] * factors[r];
                store_shorts(to.at + r * to.row + s * LANES, to_ints(value));
            }
    }
}

INLINE void multiply_tile(Quantised rows, int pairs, const Ints *weights, const Floats *scale,
                          Matrix to, const Ints *ahead, const int strips) {
    Ints sums[ROWS][STRIPS];
    UNROLLED for (int r = 0; r < ROWS; r++)
        UNROLLED for (int s = 0; s < strips; s++) {
            sums[r][s] = splat_int(0);
            __builtin_prefetch(to.at + r * to.row + s * to.strip, 1);
        }
    for (int k = 0; k < pairs; k++) {
        __builtin_prefetch(ahead + k, 0, 2);
        UNROLLED for (int r = 0; r < ROWS; r++) {
            int32_t pair;
            __builtin_memcpy(&pair, rows.at + r * rows.row + 2 * k, sizeof pair);
            UNROLLED for (int s = 0; s < strips; s++)
                sums[r][s] = add_pair_products(sums[r][s], splat_int(pair), weights[s * pairs + k]);
        }
    }
    UNROLLED for (int r = 0; r < ROWS; r++)
        UNROLLED for (int s = 0; s < strips; s++)
            to.at[r * to.row + s * to.strip] =
                to_floats(sums[r][s]) * scale[s] * rows.units[r * rows.unit];
}

// The weights are (strips, pairs) vectors. Rows are read and written up to a multiple of ROWS.
static void multiply(Quantised rows, int count, int pairs, const Ints *weights,
                     const Floats *scale, int strips, Matrix to) {
    for (int s = 0, taken; s < strips; s += taken) {
        int left = strips - s;
        taken = left <= STRIPS ? left : left == STRIPS + 1 ? 2 : STRIPS;
        const Ints *panel = weights + (ptrdiff_t)s * pairs;
        for (int r = 0; r < count; r += ROWS) {
            Quantised some = {rows.at + r * rows.row, rows.units + r * rows.unit, rows.row,
                              rows.unit};
            Matrix tile = {to.at + r * to.row + s * to.strip, to.row, to.strip};
            const Ints *ahead = panel + (taken + r / ROWS % STRIPS) * pairs;
            if (taken == STRIPS) multiply_tile(some, pairs, panel, scale + s, tile, ahead, STRIPS);
            else if (taken == 2) multiply_tile(some, pairs, panel, scale + s, tile, ahead, 2);
            else multiply_tile(some, pairs, panel, scale + s, tile, ahead, 1);
        }
    }
}
