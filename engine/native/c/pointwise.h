// Operations on a block that treat each channel alone.
#pragma once
#include "types.h"

static void add(const Tensor tensor, Corner at, Floats *block) {
    EACH_VOXEL(x, y, z, SIDE) {
        const uint16_t *channels = voxel(&tensor, at.x + x, at.y + y, at.z + z);
        for (int s = 0; s < tensor.width / LANES; s++) *block++ += load_strip(channels, s);
    }
}

// Four voxels from the two coarse ones that they lie in, and one on either side.
INLINE void double_line(const Floats *from, int step, Floats *to, int to_step) {
    Floats a = from[0], b = from[step], c = from[2 * step], d = from[3 * step];
    to[0] = b + 0.25f * (a - b);
    to[to_step] = b + 0.25f * (c - b);
    to[2 * to_step] = c - 0.25f * (c - b);
    to[3 * to_step] = c + 0.25f * (d - c);
}

INLINE int clamp(int value, int size) { return value < 0 ? 0 : value < size ? value : size - 1; }

// Trilinear upsampling by two, which repeats the tensor's edge.
static void add_doubled(const Tensor tensor, Corner at, Floats *block) {
    const int strips = tensor.width / LANES;
    const uint16_t *lines[16];
    int along[SIDE];
    for (int i = 0; i < 16; i++)
        lines[i] = voxel(&tensor, clamp(at.x / 2 + i / 4 - 1, tensor.size[0]),
                         clamp(at.y / 2 + i % 4 - 1, tensor.size[1]), 0);
    for (int z = 0; z < SIDE; z++)
        along[z] = clamp(at.z / 2 + z - 1, tensor.size[2]) * tensor.width;
    for (int s = 0; s < strips; s++) {
        Floats planes[VOXELS];
        for (int x = 0; x < SIDE; x++) {
            Floats plane[16];
            UNROLLED for (int i = 0; i < 16; i++)
                plane[i] = load_strip(lines[4 * x + i / 4] + along[i % 4], s);
            UNROLLED for (int y = 0; y < SIDE; y++) double_line(plane + 4 * y, 1, plane + 4 * y, 1);
            UNROLLED for (int z = 0; z < SIDE; z++)
                double_line(plane + z, 4, planes + 16 * x + z, 4);
        }
        for (int i = 0; i < 16; i++) {
            Floats line[SIDE];
            double_line(planes + i, 16, line, 1);
            UNROLLED for (int x = 0; x < SIDE; x++) block[(16 * x + i) * strips + s] += line[x];
        }
    }
}

static void pool(const Tensor tensor, Corner at, Floats *block) {
    EACH_VOXEL(x, y, z, SIDE) {
        const uint16_t *cell[8];
        UNROLLED for (int i = 0; i < 8; i++)
            cell[i] = voxel(&tensor, 2 * (at.x + x) + i / 4, 2 * (at.y + y) + i / 2 % 2,
                            2 * (at.z + z) + i % 2);
        for (int s = 0; s < tensor.width / LANES; s++) {
            Floats best = splat(-__builtin_inff()), spoilt = splat(0);
            UNROLLED for (int i = 0; i < 8; i++) {
                best = larger(best, load_strip(cell[i], s));
                spoilt += 0 * load_strip(cell[i], s);  // a maximum can lose a NaN
            }
            *block++ = best + spoilt;
        }
    }
}

static void affine(const Operation *op, Floats *block) {
    const int strips = op->width / LANES;
    for (int s = 0; s < strips; s++) {
        const Floats scale = op->scale[s], shift = op->shift[s], floor = splat(op->floor);
        for (int v = 0; v < VOXELS; v++)
            block[v * strips + s] = larger(floor, block[v * strips + s] * scale + shift);
    }
}
