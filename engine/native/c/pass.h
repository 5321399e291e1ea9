// A pass takes each of some blocks through a list of operations. Threads share its blocks.
#pragma once
#include "classes.h"
#include "outputs.h"
#include "packing.h"

typedef struct {
    const Operation *operations;  // only the first may be a kind up to MEAN_POOL
    const int32_t *corners;       // (blocks, 3)
    int32_t size[3], step[3];     // of the result, and between a block's voxels
    int32_t length, blocks;
    int32_t batch;       // blocks that share one reading of Winograd's weights; a multiple of 8
    int32_t grain;       // blocks that a thread takes at once
    int32_t taken;       // so far, by all threads
    int32_t not_finite;  // set if a class score was NaN or infinite
} Pass;

// One thread's working memory, as offsets into it.
typedef struct {
    size_t blocks[2], spare, shorts, points, units, products, planes, end;
} Layout;

EXPORTED int slantrt_lanes(void) { return LANES; }
EXPORTED int slantrt_integer_products(void) { return INTEGER_PRODUCTS; }

INLINE size_t at_least(size_t a, size_t b) { return a > b ? a : b; }

// Each part is followed by a spare cache line.
INLINE size_t reserve(size_t *end, size_t bytes) {
    const size_t start = *end;
    *end += (bytes + 2 * LINE - 1) / LINE * LINE;
    return start;
}

static Layout layout_of(const Pass *pass) {
    const Operation *first = pass->operations;
    size_t strips = 0, spare = 0;  // in vectors
    for (int i = 0; i < pass->length; i++) strips = at_least(strips, first[i].width / LANES);
    const size_t inputs = input_strips(first), rows = first->kind == WINOGRAD ? pass->batch : 0;
    if (first->kind == WINOGRAD) spare = POINTS * inputs + LANES;
    if (first->kind == CONVOLVE) spare = 16 * taps_in(first) * inputs;
    if (first->kind == STEM)
        spare = (size_t)span_of(first, 0) * span_of(first, 1) * span_of(first, 2) / LANES + 2;
    for (int i = 0; i < pass->length; i++)
        spare = at_least(spare, VOXELS * (strips_in(&first[i].tensor) + strips));
    Layout at = {0};
    for (int i = 0; i < 2; i++) at.blocks[i] = reserve(&at.end, VOXELS * strips * sizeof(Floats));
    at.spare = reserve(&at.end, spare * sizeof(Floats));
    at.shorts = reserve(&at.end, spare * sizeof(Floats) / 2);
    at.points = reserve(&at.end, rows ? rows * bytes_of_points(first) : 0);
    at.units = reserve(&at.end, rows * UNIT_ROW * sizeof(float));
    at.products = reserve(&at.end, 36 * (rows * STRIPS + 1) * sizeof(Floats));
    at.planes = reserve(&at.end, 96 * rows * (first->width / LANES) * sizeof(Floats));
    return at;
}

EXPORTED size_t slantrt_pass_scratch(const Pass *pass) { return layout_of(pass).end; }

INLINE Place place_of(const Pass *pass, ptrdiff_t index) {
    const int32_t *corner = pass->corners + 3 * index, *step = pass->step;
    return (Place){corner[0], corner[1], corner[2], {step[0], step[1], step[2]}};
}

// If the pass starts with WINOGRAD, the first of the scratch memory's blocks holds its result.
OUTLINE void run_block(Pass *pass, ptrdiff_t index, char *scratch, const Layout *layout) {
    const Place at = place_of(pass, index);
    const Operation *op = pass->operations, *const end = op + pass->length;
    Floats *block = (Floats *)(scratch + layout->blocks[0]);
    Floats *other = (Floats *)(scratch + layout->blocks[1]);
    Floats *spare = (Floats *)(scratch + layout->spare);
    char *shorts = scratch + layout->shorts;
    if (op->kind > MEAN_POOL) __builtin_memset(block, 0, VOXELS * op->width * sizeof(float));
    for (; op < end; op++) {
        const size_t bytes = VOXELS * op->width * sizeof(float);
        switch ((enum Kind)op->kind) {
        case WINOGRAD: break;
        case CONVOLVE: convolve(op, &at, spare, shorts, block); break;
        case STEM: stem(op, at, (float *)spare, shorts, block); break;
        case MAX_POOL:
        case MEAN_POOL: pool(op, &at, block); break;
        case ADD_TRANSPOSED: add_transposed(op, &at, spare, shorts, block); break;
        case ADD: add(op, &at, block); break;
        case ADD_ARRAY: add_array(op, at, block); break;
        case ADD_RESIZED: add_resized(op, &at, block); break;
        case ADD_DOUBLED: add_doubled(op, &at, block); break;
        case MIX: {
            Floats *const before = block;
            block = other, other = before;
            times_weights(op->weights, before, VOXELS, op[-1].width / LANES, shorts, op->shift,
                          block);
            break;
        }
        case AFFINE: affine(op, block); break;
        case ROUND: round_block(op, block); break;
        case STORE: store(op, &at, block); break;
        case MOMENTS:  // each grain of blocks has totals of its own, so threads share none
            moments(op, at, pass->size, block,
                    (double *)op->output + index / pass->grain * 2 * op->width);
            break;
        case SCORES: __builtin_memcpy((char *)op->output + index * bytes, block, bytes); break;
        case BEST:
        case BLEND:
        case ADD_LOGITS:
            if (!ready_to_rank(op, block)) __atomic_store_n(&pass->not_finite, 1, __ATOMIC_RELAXED);
            else if (op->kind == BEST) best(op, at, block);
            else if (op->kind == BLEND) blend(op, at, block);
            else add_logits(op, at, block);
        }
    }
}

// Any number of threads may call this with one pass. Each has its own scratch memory, of
// slantrt_pass_scratch() bytes and aligned to 64.
EXPORTED void slantrt_run(Pass *pass, char *scratch) {
    const Layout layout = layout_of(pass);
    const Operation *first = pass->operations;
    const Batch batch = {pass->batch, (Floats *)(scratch + layout.spare), scratch + layout.points,
                         (float *)(scratch + layout.units), (Floats *)(scratch + layout.products),
                         (Floats *)(scratch + layout.planes)};
    const int winograd = first->kind == WINOGRAD, blocks = pass->blocks, grain = pass->grain;
    for (int start; (start = __atomic_fetch_add(&pass->taken, grain, __ATOMIC_RELAXED)) < blocks;)
        for (const int end = least(start + grain, blocks); start < end; start += batch.rows) {
            const int count = least(batch.rows, end - start);
            for (int b = 0; winograd && b < count; b++)
                enter_block(first, place_of(pass, start + b), &batch, b);
            if (winograd) multiply_batch(first, &batch, count);
            for (int b = 0; b < count; b++) {
                if (winograd)
                    leave_block(&batch, b, first->width / LANES,
                                (Floats *)(scratch + layout.blocks[0]));
                run_block(pass, start + b, scratch, &layout);
            }
        }
}
