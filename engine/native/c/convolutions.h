// Convolutions of a block other than Winograd's. Their blocks have a step of 1.
//
// Each gathers what it reads into `spare`, and multiplies that by its weights.
#pragma once
#include "product.h"

INLINE int taps_in(const Operation *op) { return op->kernel[0] * op->kernel[1] * op->kernel[2]; }

// Along one axis, the source voxel that a tap of the kernel reads for a voxel of the result.
INLINE int tapped(const Operation *op, int axis, int voxel, int tap) {
    return voxel * op->stride[axis] + tap * op->dilation[axis] - op->padding[axis];
}

#define TAPPED(op, x, y, z, a, b, c) tapped(op, 0, x, a), tapped(op, 1, y, b), tapped(op, 2, z, c)

INLINE Floats *append_voxel(Floats *to, const Tensor *t, int x, int y, int z, const int half) {
    const char *voxel = voxel_of(t, x, y, z);
    for (int s = 0; s < strips_in(t); s++) *to++ = strip_of(t, voxel, s, half);
    return to;
}

// One plane of the block at a time, as 16 rows of (taps, strips).
INLINE void convolve(const Operation *op, Place at, Floats *spare, char *shorts, Floats *block,
                     const int half) {
    const Tensor t = op->tensor;
    for (int x = at.x; x < at.x + SIDE; x++, block += 16 * op->weights->strips) {
        Floats *end = spare;
        for (int i = 0; i < 16; i++)
            EACH_TAP(a, b, c, op->kernel)
                end = append_voxel(end, &t, TAPPED(op, x, at.y + i / 4, at.z + i % 4, a, b, c),
                                   half);
        times_weights(op->weights, spare, 16, taps_in(op) * strips_in(&t), shorts, block);
    }
}

// A transposed convolution whose kernel equals its stride, which is 1 or 2 along each axis. Every
// source voxel makes voxels of its own, so the weights have the columns (taps, strips).
INLINE void upconvolve(const Operation *op, Place at, Floats *spare, char *shorts, Floats *block,
                       const int half) {
    const Tensor t = op->tensor;
    const int32_t *by = op->kernel, strips = op->width / LANES;
    const int32_t coarse[3] = {SIDE / by[0], SIDE / by[1], SIDE / by[2]};
    Floats *made = spare;
    EACH_TAP(x, y, z, coarse)
        made = append_voxel(made, &t, at.x / by[0] + x, at.y / by[1] + y, at.z / by[2] + z, half);
    times_weights(op->weights, spare, VOXELS / taps_in(op), strips_in(&t), shorts, made);
    EACH_TAP(x, y, z, coarse)
        EACH_TAP(a, b, c, by) {
            const int voxel = 16 * (by[0] * x + a) + 4 * (by[1] * y + b) + by[2] * z + c;
            for (int s = 0; s < strips; s++) block[voxel * strips + s] = *made++;
        }
}

// How many source voxels a block's window spans along an axis.
INLINE int span_of(const Operation *op, int axis) {
    return (SIDE - 1) * op->stride[axis] + (op->kernel[axis] - 1) * op->dilation[axis] + 1;
}

// The convolution of an FP32 array (x, y, z) with one channel, whose z axis is contiguous. The
// weights' offsets point into a copy of the block's window, so no tap is copied twice.
OUTLINE void stem(const Operation *op, Place at, float *window, Floats *block) {
    const View image = op->view;
    const float factor = op->low, offset = op->high;
    const int wide = span_of(op, 1), deep = span_of(op, 2), start = tapped(op, 2, at.z, 0);
    const int first = least(deep, start < 0 ? -start : 0), end = least(deep, image.size[2] - start);
    float *to = window;
    for (int x = tapped(op, 0, at.x, 0), left = span_of(op, 0); left; x++, left--)
        for (int y = tapped(op, 1, at.y, 0), j = 0; j < wide; y++, j++, to += deep) {
            int z = 0;
            if (within(x, image.size[0]) && within(y, image.size[1])) {
                const float *from = (const float *)element(&image, x, y, 0);
                if (start >= 0 && deep <= LANES && start + LANES <= image.size[2]) {
                    *(LooseFloats *)to = *(const LooseFloats *)(from + start) * factor + offset;
                    continue;
                }
                for (; z < first; z++) to[z] = 0;
                for (; z < end; z++) to[z] = from[start + z] * factor + offset;
            }
            for (; z < deep; z++) to[z] = 0;
        }
    for (int x = 0; x < SIDE; x++) {
        const Rows rows = {(const char *)(window + x * op->stride[0] * wide * deep),
                           4 * op->stride[2], 4 * op->stride[1] * deep};
        multiply(op->weights, rows, 16, block + 16 * x * op->weights->strips);
    }
}
