// 3x3x3 convolution of a block by Winograd's F(4, 3): 216 products where 1728 were.
//
// Along each axis, a window of six voxels and the kernel are evaluated at the points 0, A, -A, B,
// -B and infinity, multiplied, and interpolated. With A B = 1, rounding errors grow several times
// less than with the usual 1 and 2.
#pragma once
#include "product.h"

#define POINTS 216
#define A 0.625f
#define B 1.6f

INLINE void evaluate_window(const Floats *d, int from, Floats *v, int to) {
    Floats d0 = d[0], d1 = d[from], d2 = d[2 * from], d3 = d[3 * from], d4 = d[4 * from];
    Floats even_a = d4 - B * B * d2, odd_a = d3 - B * B * d1;
    Floats even_b = d4 - A * A * d2, odd_b = d3 - A * A * d1;
    v[5 * to] = d1 + d[5 * from] - (A * A + B * B) * d3;
    v[0] = d0 + d4 - (A * A + B * B) * d2;
    v[to] = even_a + A * odd_a;
    v[2 * to] = even_a - A * odd_a;
    v[3 * to] = even_b + B * odd_b;
    v[4 * to] = even_b - B * odd_b;
}

INLINE void evaluate_kernel(const Floats *g, int from, Floats *u, int to) {
    const float for_a = 0.5f / (A * A * (A * A - B * B)), for_b = 0.5f / (B * B * (B * B - A * A));
    Floats g0 = g[0], g1 = g[from], g2 = g[2 * from];
    u[0] = g0;
    u[to] = (g0 + A * A * g2 + A * g1) * for_a;
    u[2 * to] = (g0 + A * A * g2 - A * g1) * for_a;
    u[3 * to] = (g0 + B * B * g2 + B * g1) * for_b;
    u[4 * to] = (g0 + B * B * g2 - B * g1) * for_b;
    u[5 * to] = g2;
}

INLINE void interpolate(const Floats *m, int from, Floats *y, int to) {
    Floats even_a = m[from] + m[2 * from], odd_a = m[from] - m[2 * from];
    Floats even_b = m[3 * from] + m[4 * from], odd_b = m[3 * from] - m[4 * from];
    y[0] = m[0] + even_a + even_b;
    y[to] = A * odd_a + B * odd_b;
    y[2 * to] = A * A * even_a + B * B * even_b;
    y[3 * to] = m[5 * from] + A * A * A * odd_a + B * B * B * odd_b;
}

static void transform_kernel(const Floats taps[27], Floats points[POINTS]) {
    Floats along_z[54], along_y[108];
    for (int i = 0; i < 9; i++) evaluate_kernel(taps + 3 * i, 1, along_z + 6 * i, 1);
    for (int x = 0; x < 3; x++)
        for (int z = 0; z < 6; z++)
            evaluate_kernel(along_z + 18 * x + z, 6, along_y + 36 * x + z, 6);
    for (int i = 0; i < 36; i++) evaluate_kernel(along_y + i, 36, points + i, 36);
}

// Writes (strips, POINTS).
static void transform_window(const Tensor *tensor, Corner at, Floats *points) {
    const uint16_t *window[POINTS];
    EACH_VOXEL(x, y, z, 6)
        window[36 * x + 6 * y + z] = voxel(tensor, at.x + x - 1, at.y + y - 1, at.z + z - 1);
    const int width = tensor->width;
    for (int s = 0; s < width / LANES; s++, points += POINTS) {
        for (int line = 0; line < POINTS; line += 6) {
            Floats d[6];
            UNROLLED for (int z = 0; z < 6; z++) d[z] = load_strip(window[line + z], s);
            // The next block is usually the next along z.
            UNROLLED for (int z = 2; z < 6; z++)
                __builtin_prefetch(window[line + z] + SIDE * width + s * LANES, 0, 2);
            evaluate_window(d, 1, points + line, 1);
        }
        for (int x = 0; x < POINTS; x += 36)
            for (int z = 0; z < 6; z++) evaluate_window(points + x + z, 6, points + x + z, 6);
        for (int i = 0; i < 36; i++) evaluate_window(points + i, 36, points + i, 36);
    }
}

// Reads (strips, POINTS).
static void transform_products(const Floats *products, int strips, Floats *block) {
    for (int s = 0; s < strips; s++, products += POINTS) {
        Floats along_z[144], along_y[96];
        for (int i = 0; i < 36; i++) {
            UNROLLED for (int z = 0; z < 6; z++) __builtin_prefetch(products + POINTS + 6 * i + z);
            interpolate(products + 6 * i, 1, along_z + 4 * i, 1);
        }
        for (int x = 0; x < 6; x++)
            for (int z = 0; z < 4; z++)
                interpolate(along_z + 24 * x + z, 4, along_y + 16 * x + z, 4);
        for (int i = 0; i < 16; i++)
            interpolate(along_y + i, 16, block + i * strips + s, 16 * strips);
    }
}

// Several blocks share one reading of the weights. Writes products (count, strips, POINTS).
static void winograd_products(const Operation *op, const Corner *corners, int count,
                              Floats *points, int16_t *shorts, float *units, Floats *products) {
    const int inputs = op->tensor.width + op->joined.width, strips = op->width / LANES;
    const int rows = (count + ROWS - 1) / ROWS * ROWS, pairs = op->depth / 2;
    const ptrdiff_t step = (ptrdiff_t)rows * inputs + 32;  // not a multiple of the cache's ways
    for (int b = 0; b < count; b++) {
        transform_window(&op->tensor, corners[b], points);
        if (op->joined.width)
            transform_window(&op->joined, corners[b], points + op->tensor.width / LANES * POINTS);
        quantise((Matrix){points, 1, POINTS}, POINTS, inputs / LANES, op->gain,
                 (Quantised){shorts + b * inputs, units + b, step, rows});
    }
    for (ptrdiff_t p = 0; p < POINTS; p++)
        multiply((Quantised){shorts + p * step, units + p * rows, inputs, 1}, count, pairs,
                 (const Ints *)op->weights + p * strips * pairs, op->scale + p * strips, strips,
                 (Matrix){products + p, strips * POINTS, POINTS});
}
