// Convolutions of a block other than Winograd's. A block is (x, y, z, strips).
#pragma once
#include "product.h"

static void times_weights(const Operation *op, Floats *from, int count, int inputs,
                          int16_t *shorts, int strips, Floats *to) {
    float units[VOXELS];
    const Quantised rows = {shorts, units, inputs * LANES, 1};
    quantise((Matrix){from, inputs, 1}, count, inputs, op->gain, rows);
    multiply(rows, count, op->depth / 2, op->weights, op->scale, strips, (Matrix){to, strips, 1});
}

INLINE Floats *append_voxel(Floats *to, const Tensor *tensor, int x, int y, int z) {
    const uint16_t *channels = voxel(tensor, x, y, z);
    const int strips = tensor->width / LANES;
    for (int s = 0; s < strips; s++) *to++ = load_strip(channels, s);
    return to;
}

static void convolve(const Operation *op, Corner at, Floats *spare, int16_t *shorts,
                     Floats *block) {
    const int step = op->stride, back = op->padding;
    Floats *end = spare;
    EACH_VOXEL(x, y, z, SIDE)
        EACH_VOXEL(a, b, c, op->kernel)
            end = append_voxel(end, &op->tensor, (at.x + x) * step + a - back,
                               (at.y + y) * step + b - back, (at.z + z) * step + c - back);
    times_weights(op, spare, VOXELS, (end - spare) / VOXELS, shorts, op->width / LANES, block);
}

// 2x2x2 with a stride of two, transposed: each of eight voxels makes eight.
static void upconvolve(const Operation *op, Corner at, Floats *spare, int16_t *shorts,
                       Floats *block) {
    const int strips = op->width / LANES;
    Floats *made = spare;
    EACH_VOXEL(x, y, z, 2)
        made = append_voxel(made, &op->tensor, at.x / 2 + x, at.y / 2 + y, at.z / 2 + z);
    times_weights(op, spare, 8, op->tensor.width / LANES, shorts, 8 * strips, made);
    EACH_VOXEL(x, y, z, 2)
        EACH_VOXEL(a, b, c, 2) {
            Floats *to = block + (16 * (2 * x + a) + 4 * (2 * y + b) + 2 * z + c) * strips;
            for (int s = 0; s < strips; s++) to[s] = *made++;
        }
}

// The image has one channel and is already padded. The weights are FP32 (taps, strips).
INLINE void stem_with(const Operation *op, Corner at, Floats *block, const int step) {
    const Tensor *image = &op->tensor;
    const int strips = op->width / LANES, kernel = op->kernel, line = image->size[2];
    for (int first = 0; first < VOXELS; first += 2 * ROWS)
        for (int s = 0; s < strips; s++) {
            const int x = (at.x + first / 16) * step, y = (at.y + first / 4 % 4) * step;
            const Floats *weight = (const Floats *)op->weights + s;
            Floats sums[2 * ROWS];
            UNROLLED for (int i = 0; i < 2 * ROWS; i++) sums[i] = splat(0);
            for (int a = 0; a < kernel; a++)
                for (int b = 0; b < kernel; b++) {
                    const float *from =
                        (const float *)image->data + position(image, x + a, y + b, at.z * step);
                    for (int c = 0; c < kernel; c++, from++, weight += strips)
                        UNROLLED for (int i = 0; i < 2 * ROWS; i++)
                            sums[i] += *weight * from[((ptrdiff_t)line * (i / 4) + i % 4) * step];
                }
            UNROLLED for (int i = 0; i < 2 * ROWS; i++) block[(first + i) * strips + s] = sums[i];
        }
}

static void stem(const Operation *op, Corner at, Floats *block) {
    if (op->stride == 1) stem_with(op, at, block, 1);
    else stem_with(op, at, block, 2);
}
