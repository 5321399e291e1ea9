// Where a finished block goes.
#pragma once
#include "types.h"

static void store(const Tensor tensor, Corner at, const Floats *block) {
    const int strips = tensor.width / LANES;
    EACH_VOXEL(x, y, z, SIDE) {
        if (inside(&tensor, at.x + x, at.y + y, at.z + z)) {
            uint16_t *channels = (uint16_t *)voxel(&tensor, at.x + x, at.y + y, at.z + z);
            for (int s = 0; s < strips; s++) {
                __builtin_prefetch(channels + SIDE * tensor.width + s * LANES, 1, 2);
                store_strip(channels, s, block[s]);
            }
        }
        block += strips;
    }
}

// Each channel's sum, and then each one's sum of squares.
static void moments(const Floats *block, int strips, Floats *to) {
    for (int s = 0; s < strips; s++) {
        Floats sum = splat(0), squares = splat(0);
        for (int v = 0; v < VOXELS; v++) {
            sum += block[v * strips + s];
            squares += block[v * strips + s] * block[v * strips + s];
        }
        to[s] = sum;
        to[strips + s] = squares;
    }
}

INLINE float largest_lane(Floats values) {
    __m256 eight = fold_max(values);
    __m128 four = _mm_max_ps(_mm256_castps256_ps128(eight), _mm256_extractf128_ps(eight, 1));
    __m128 two = _mm_max_ps(four, _mm_movehl_ps(four, four));
    return _mm_max_ss(two, _mm_movehdup_ps(two))[0];
}

// Each voxel's first largest channel, as 16 bits. Returns whether every score was finite.
static int best(const Operation *op, Corner at, const Floats *block) {
    const Tensor map = op->tensor;
    const int strips = op->width / LANES, last = (op->depth - 1) / LANES;
    Floats real, spoilt = splat(0);  // real is 0 in the last strip's classes, and -inf beyond them
    for (int lane = 0; lane < LANES; lane++)
        real[lane] = last * LANES + lane < op->depth ? 0 : -__builtin_inff();
    EACH_VOXEL(x, y, z, SIDE) {
        if (inside(&map, at.x + x, at.y + y, at.z + z)) {
            Floats top = block[last] + real, sum = block[last];
            for (int s = 0; s < last; s++) {
                top = larger(top, block[s]);
                sum += block[s];
            }
            spoilt += 0 * sum;
            top = splat(largest_lane(top));
            int s = 0;
            while (s < last && !equal_lanes(block[s], top)) s++;
            ((uint16_t *)map.data)[position(&map, at.x + x, at.y + y, at.z + z)] =
                s * LANES + __builtin_ctz(equal_lanes(block[s], top) | 1u << LANES);
        }
        block += strips;
    }
    return equal_lanes(spoilt, splat(0)) == (1u << LANES) - 1;
}
