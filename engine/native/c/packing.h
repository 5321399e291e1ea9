// Weights in the form that a product reads.
#pragma once
#include "winograd.h"

// A layer's weights (outputs, inputs, taps), with 27 taps for Winograd's method and 1 otherwise.
typedef struct {
    const float *values;
    int32_t outputs, inputs, taps;
    int32_t width, depth;
    const int32_t *order;  // the input behind each of the depth entries, or -1 for padding
    const float *gain;     // what the rows will be multiplied by, for each entry
} Layer;

static void points_of(const Layer *layer, int strip, int entry, Floats *points) {
    Floats taps[27];
    const int input = layer->order[entry], count = layer->taps;
    const float gain = layer->gain[entry], factor = input < 0 || gain == 0 ? 0 : 1 / gain;
    for (int t = 0; t < count; t++) taps[t] = splat(0);
    const int lanes = input < 0 ? 0 : layer->outputs - strip * LANES;
    for (int lane = 0; lane < LANES && lane < lanes; lane++) {
        const ptrdiff_t output = strip * LANES + lane;
        const float *from = layer->values + (output * layer->inputs + input) * count;
        for (int t = 0; t < count; t++) taps[t][lane] = from[t];
    }
    for (int t = 0; t < count; t++) taps[t] *= factor;
    if (count == 1) points[0] = taps[0];
    else transform_kernel(taps, points);
}

// Writes weights (points, strips, pairs) and their scales (points, strips).
void pack(const Layer *layer, Ints *weights, Floats *scales) {
    const int count = layer->taps == 1 ? 1 : POINTS;
    const ptrdiff_t strips = layer->width / LANES, pairs = layer->depth / 2;
    for (int s = 0; s < strips; s++) {
        Floats first[POINTS], second[POINTS], factors[POINTS];
        for (int p = 0; p < count; p++) factors[p] = splat(TINY);
        for (int entry = 0; entry < layer->depth; entry++) {
            points_of(layer, s, entry, first);
            for (int p = 0; p < count; p++) factors[p] += first[p] * first[p];
        }
        for (int p = 0; p < count; p++) {
            for (int lane = 0; lane < LANES; lane++)
                scales[p * strips + s][lane] = __builtin_sqrtf(factors[p][lane]) / LENGTH;
            factors[p] = 1 / scales[p * strips + s];
        }
        for (int k = 0; k < pairs; k++) {
            points_of(layer, s, 2 * k, first);
            points_of(layer, s, 2 * k + 1, second);
            for (int p = 0; p < count; p++) {
                Bits low = (Bits)to_ints(first[p] * factors[p]);
                Bits high = (Bits)to_ints(second[p] * factors[p]);
                stream(weights + (p * strips + s) * pairs + k, (Ints)((low & 0xffff) | high << 16));
            }
        }
    }
    _mm_sfence();
}
