// Keeping a finished block, or its statistics.
#pragma once
#include "types.h"

INLINE void store_of(const Operation *op, Place at, const Floats *block, const int half) {
    const Tensor t = op->tensor;
    const int strips = strips_in(&t);
    const ptrdiff_t ahead = bytes_ahead(&t, at);
    const char *voxels[VOXELS];
    locate(&t, at, SIDE, voxels);
    for (int s = 0; s < strips; s++) {
        const ptrdiff_t offset = s * strip_bytes(half);
        for (int v = 0; v < VOXELS; v++)
            if (voxels[v] != t.zeros) {
                char *to = (char *)voxels[v] + offset;
                __builtin_prefetch(to + ahead, 1, 2);
                store_strip(to, t.pitch - s * LANES, half, block[v * strips + s]);
            }
    }
}
ON_BLOCK(store)

// Adds each channel's sum and its sum of squares to `totals`, which is (2, width). Only the voxels
// inside `size` count. The FP32 sums are about the first voxel, so a large mean costs no accuracy.
OUTLINE void moments(const Operation *op, Place at, const int32_t size[3], const Floats *block,
                    double *totals) {
    const int strips = op->width / LANES;
    int voxels[VOXELS], count = 0;
    EACH_VOXEL(x, y, z, SIDE)
        if (inside(size, PLACED(at, x, y, z))) voxels[count++] = (16 * x + 4 * y + z) * strips;
    for (int s = 0; s < strips; s++) {
        Floats sum = splat(0), squares = splat(0);
        for (int v = 0; v < count; v++) {
            const Floats value = block[voxels[v] + s] - block[s];
            sum += value;
            squares += value * value;
        }
        for (int lane = 0; lane < LANES; lane++) {
            const double centre = block[s][lane], total = sum[lane] + count * centre;
            totals[s * LANES + lane] += total;
            totals[op->width + s * LANES + lane] += squares[lane] + centre * (sum[lane] + total);
        }
    }
}
