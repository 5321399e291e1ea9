// From a block of class scores to each voxel's best classes, so that the scores are never stored.
//
// ../../blend.py and ../../logits.py describe the weighted means, and are the references for their
// arithmetic.
#pragma once
#include "pointwise.h"

#define KEPT 4   // classes that a tile hands over at a voxel
#define SLOTS 6  // classes whose sums a voxel holds
#define FULL 65535.0f
#define LOGIT_RANGE 64.0f

typedef struct {
    uint16_t classes[SLOTS], sums[SLOTS];
} Slots;

// Transposes LANES voxels of a block into `scores`, which gets one vector for each class, with a
// lane for each voxel. Returns each voxel's first best class. Its score goes to `top`, which is NaN
// if any of the voxel's scores is not finite.
INLINE Ints by_class(const Operation *op, const Floats *voxels, Floats *scores, Floats *top) {
    const int strips = op->width / LANES, classes = op->channels;
    for (int s = 0; s < strips; s++) {
        Floats v[LANES], next[LANES];
        UNROLLED for (int i = 0; i < LANES; i++) v[i] = voxels[i * strips + s];
        UNROLLED for (int round = 1; round < LANES; round *= 2) {
            UNROLLED for (int i = 0; i < LANES / 2; i++) {
                next[i] = evens(v[2 * i], v[2 * i + 1]);
                next[LANES / 2 + i] = odds(v[2 * i], v[2 * i + 1]);
            }
            UNROLLED for (int i = 0; i < LANES; i++) v[i] = next[i];
        }
        UNROLLED for (int i = 0; i < LANES; i++) scores[s * LANES + i] = v[i];
    }
    Floats best = scores[0], faults = 0 * scores[0];
    Ints first = splat_int(0);
    for (int c = 1; c < classes; c++) {
        first = choose(scores[c] > best, splat_int(c), first);
        best = larger(best, scores[c]);
        faults = (Floats)((Ints)faults | (Ints)(0 * scores[c]));
    }
    *top = best + faults;
    return first;
}

#define LANE_PLACED(at, voxel) PLACED(at, (voxel) / 16, (voxel) / 4 % 4, (voxel) % 4)

// Writes each voxel's first best channel to a view of uint16. Returns whether all were finite.
OUTLINE int best(const Operation *op, Place at, const Floats *block, Floats *scores) {
    const View map = op->view;
    int finite = 1;
    for (int first = 0; first < VOXELS; first += LANES) {
        Floats top;
        const Ints channels = by_class(op, block + first * (op->width / LANES), scores, &top);
        for (int lane = 0; lane < LANES; lane++)
            if (inside(map.size, LANE_PLACED(at, first + lane))) {
                *(uint16_t *)element(&map, LANE_PLACED(at, first + lane)) = channels[lane];
                finite &= top[lane] == top[lane];
            }
    }
    return finite;
}

// For arguments up to zero, to within a few parts in ten million. Below -80 it returns e^-80.
INLINE Floats exponential(Floats x) {
    const Floats power = larger(x, splat(-80)) * 1.44269504f, whole = power + ROUNDER;
    const Floats r = (power - (whole - ROUNDER)) * 0.69314718f;
    const Floats tail = 1 / 6.0f + r * (1 / 24.0f + r * (1 / 120.0f + r * (1 / 720.0f)));
    return (Floats)((Bits)(1 + r * (1 + r * (0.5f + r * tail))) + ((Bits)whole << 23));
}

// The KEPT best channels in each lane, best first, and their probabilities. Of equal scores, the
// earlier channel comes first.
INLINE void most_probable(const Floats *scores, int classes, Floats best, Floats top[KEPT],
                          Ints channels[KEPT]) {
    // A class this far behind has a probability under 1 / FULL, which is rounded down to nothing.
    UNROLLED for (int i = 0; i < KEPT; i++) top[i] = best - 11.1f, channels[i] = splat_int(0);
    Floats total = splat(0);
    for (int c = 0; c < classes; c++) {
        const Floats score = scores[c];
        total += exponential(score - best);
        if (!any(score > top[KEPT - 1])) continue;
        UNROLLED for (int i = KEPT - 1; i >= 0; i--) {
            channels[i] = choose(score > top[i], splat_int(c), channels[i]);
            top[i] = larger(score, top[i]);
            if (i == 0) continue;
            channels[i] = choose(score > top[i - 1], channels[i - 1], channels[i]);
            top[i] = smaller(top[i - 1], top[i]);
        }
    }
    UNROLLED for (int i = 0; i < KEPT; i++) top[i] = exponential(top[i] - best) / total;
}

// An amount joins the first slot of its class, or else replaces the first of the smallest slots.
INLINE void add_to_slots(Slots *slots, int class, int amount) {
    int same = SLOTS;
    UNROLLED for (int i = SLOTS - 1; i >= 0; i--) same = slots->classes[i] == class ? i : same;
    if (same < SLOTS) {
        slots->sums[same] = least(slots->sums[same] + amount, (int)FULL);
        return;
    }
    int smallest = slots->sums[0] << 3;
    UNROLLED for (int i = 1; i < SLOTS; i++) smallest = least(smallest, slots->sums[i] << 3 | i);
    if (amount > smallest >> 3) {
        slots->classes[smallest & 7] = class;
        slots->sums[smallest & 7] = amount;
    }
}

// Adds a block to a view of Slots. `shares` is a view of floats, with 0 where a voxel is left out,
// and `output` holds each channel's class as uint16. Returns whether all scores were finite.
OUTLINE int blend(const Operation *op, Place at, const Floats *block, Floats *scores) {
    const View sums = op->view, shares = op->shares;
    const uint16_t *class_of = op->output;
    for (int first = 0; first < VOXELS; first += LANES) {
        Slots *slots[LANES];
        Floats share = splat(0), best, evidence[KEPT];
        Ints channels[KEPT], amounts[KEPT];
        for (int lane = 0; lane < LANES; lane++)
            if (inside(sums.size, LANE_PLACED(at, first + lane))) {
                share[lane] = *(const float *)element(&shares, LANE_PLACED(at, first + lane));
                slots[lane] = (Slots *)element(&sums, LANE_PLACED(at, first + lane));
                __builtin_prefetch(slots[lane], 1);
            }
        if (!any(share > 0)) continue;
        by_class(op, block + first * (op->width / LANES), scores, &best);
        if (any((best != best) & (share > 0))) return 0;
        most_probable(scores, op->channels, best, evidence, channels);
        UNROLLED for (int i = 0; i < KEPT; i++) {
            const Ints amount = (Ints)(evidence[i] * (share * FULL)) & (share > 0);
            amounts[i] = __builtin_convertvector((Floats)amount, Ints);
        }
        for (int i = 0; i < KEPT; i++)
            for (int lane = 0; lane < LANES; lane++)
                if (amounts[i][lane])
                    add_to_slots(slots[lane], class_of[channels[i][lane]], amounts[i][lane]);
    }
    return 1;
}

typedef uint16_t Shorts __attribute__((vector_size(2 * LANES), aligned(2)));

// Adds a block's logits to a view (x, y, z, classes) of uint16 whose last axis is contiguous.
// `shares` is as for `blend`. Returns whether all scores were finite.
OUTLINE int add_logits(const Operation *op, Place at, const Floats *block, Floats *scores) {
    const View sums = op->view, shares = op->shares;
    const int strips = op->width / LANES, classes = op->channels;
    for (int first = 0; first < VOXELS; first += LANES) {
        Floats best;
        by_class(op, block + first * strips, scores, &best);
        for (int lane = 0; lane < LANES; lane++) {
            if (!inside(sums.size, LANE_PLACED(at, first + lane))) continue;
            const float share = *(const float *)element(&shares, LANE_PLACED(at, first + lane));
            if (share == 0) continue;
            if (best[lane] != best[lane]) return 0;
            const Floats *logits = block + (first + lane) * strips;
            uint16_t *to = (uint16_t *)element(&sums, LANE_PLACED(at, first + lane));
            for (int left = classes; left > 0; left -= LANES, to += LANES) {
                const Floats lead = larger(splat(0), *logits++ - (best[lane] - LOGIT_RANGE));
                const Floats amount = smaller(splat(FULL), lead * (share * (FULL / LOGIT_RANGE)));
                const Ints whole = __builtin_convertvector(amount, Ints);
                __builtin_prefetch((char *)to + SIDE * sums.strides[2], 1);
                if (left >= LANES) *(Shorts *)to += __builtin_convertvector(whole, Shorts);
                else for (int c = 0; c < left; c++) to[c] += whole[c];
            }
        }
    }
    return 1;
}

// Sorts the slots of `count` voxels into their best classes and sums, which are (count, KEPT) and
// hold zeros beforehand. Of equal sums, the smaller class comes first.
EXPORTED void slantrt_sort_slots(const Slots *slots, int64_t count, uint16_t *classes,
                                 uint16_t *sums) {
    for (; count--; slots++, classes += KEPT, sums += KEPT) {
        uint32_t keys[SLOTS], used = 0;
        UNROLLED for (int i = 0; i < SLOTS; i++) used |= slots->sums[i];
        if (!used) continue;
        UNROLLED for (int i = 0; i < SLOTS; i++)
            keys[i] = (uint32_t)slots->sums[i] << 16 | (uint16_t)~slots->classes[i];
        UNROLLED for (int i = 0; i < KEPT; i++) {
            UNROLLED for (int j = i + 1; j < SLOTS; j++) {
                const uint32_t a = keys[i], b = keys[j];
                keys[i] = a > b ? a : b, keys[j] = a > b ? b : a;
            }
            classes[i] = (uint16_t)~keys[i], sums[i] = keys[i] >> 16;
        }
    }
}
