// A sweep takes each of some blocks through a list of operations. Threads share its blocks.
#pragma once
#include "convolutions.h"
#include "outputs.h"
#include "packing.h"
#include "pointwise.h"

typedef struct {
    const Operation *operations;  // only the first may be WINOGRAD
    const Corner *corners;
    int32_t length, blocks;
    int32_t batch;   // blocks that a thread takes at once; a multiple of 8
    int32_t taken;   // so far, by all threads
    int32_t spoilt;  // set if BEST met a NaN or an infinity
} Sweep;

// One thread's working memory, as offsets into it.
typedef struct {
    size_t spare, shorts, units, products, end;
} Layout;

INLINE size_t at_least(size_t a, size_t b) { return a > b ? a : b; }

static Layout layout_of(const Sweep *sweep) {
    size_t width = 0, spare = 0, shorts = 0, units = 0, products = 0;  // in entries
    for (const Operation *op = sweep->operations; op < sweep->operations + sweep->length; op++) {
        size_t inputs = op->tensor.width + op->joined.width;
        if (op->kind == WINOGRAD) {
            spare = POINTS * inputs;
            shorts = POINTS * (sweep->batch * inputs + 32);
            units = POINTS * sweep->batch;
            products = units * op->width;
        }
        if (op->kind == CONVOLVE) inputs *= op->kernel * op->kernel * op->kernel;
        width = at_least(width, op->width);
        spare = at_least(spare, VOXELS * (inputs + width));
        shorts = at_least(shorts, VOXELS * (inputs + width));
    }
    Layout layout = {.spare = 4 * VOXELS * width};
    layout.shorts = layout.spare + 4 * spare;
    layout.units = layout.shorts + 2 * shorts;
    layout.products = layout.units + 4 * units;
    layout.end = layout.products + 4 * products;
    return layout;
}

size_t scratch_size(const Sweep *sweep) { return layout_of(sweep).end; }

static void run_block(Sweep *sweep, ptrdiff_t index, const Floats *products, Floats *spare,
                      int16_t *shorts, Floats *block) {
    const Corner at = sweep->corners[index];
    for (const Operation *op = sweep->operations; op < sweep->operations + sweep->length; op++) {
        const int strips = op->width / LANES;
        const size_t size = VOXELS * strips * sizeof *block;
        switch ((enum Kind)op->kind) {
        case WINOGRAD: transform_products(products, strips, block); break;
        case CONVOLVE: convolve(op, at, spare, shorts, block); break;
        case UPCONVOLVE: upconvolve(op, at, spare, shorts, block); break;
        case STEM: stem(op, at, block); break;
        case MIX:
            times_weights(op, block, VOXELS, op[-1].width / LANES, shorts, strips, block);
            break;
        case CLEAR: __builtin_memset(block, 0, size); break;
        case ADD: add(op->tensor, at, block); break;
        case ADD_DOUBLED: add_doubled(op->tensor, at, block); break;
        case POOL: pool(op->tensor, at, block); break;
        case AFFINE: affine(op, block); break;
        case STORE: store(op->tensor, at, block); break;
        case MOMENTS: moments(block, strips, (Floats *)op->output + 2 * index * strips); break;
        case SCORES: __builtin_memcpy((char *)op->output + index * size, block, size); break;
        case BEST:
            if (!best(op, at, block)) __atomic_store_n(&sweep->spoilt, 1, __ATOMIC_RELAXED);
        }
    }
}

// The scratch memory is scratch_size() bytes, aligned to 64.
void run(Sweep *sweep, char *scratch) {
    const Layout layout = layout_of(sweep);
    const Operation *first = sweep->operations;
    Floats *spare = (Floats *)(scratch + layout.spare);
    Floats *products = (Floats *)(scratch + layout.products);
    int16_t *shorts = (int16_t *)(scratch + layout.shorts);
    const ptrdiff_t each = first->kind == WINOGRAD ? first->width / LANES * POINTS : 0;
    int start;
    while ((start = __atomic_fetch_add(&sweep->taken, sweep->batch, __ATOMIC_RELAXED)) <
           sweep->blocks) {
        const int left = sweep->blocks - start, count = left < sweep->batch ? left : sweep->batch;
        if (first->kind == WINOGRAD)
            winograd_products(first, sweep->corners + start, count, spare, shorts,
                              (float *)(scratch + layout.units), products);
        for (int b = 0; b < count; b++)
            run_block(sweep, start + b, products + b * each, spare, shorts, (Floats *)scratch);
    }
}
