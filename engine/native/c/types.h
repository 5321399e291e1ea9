// What the kernels are given. library.py declares the same structures.
#pragma once
#include <stddef.h>

#define SIDE 4  // of a block
#define VOXELS (SIDE * SIDE * SIDE)
#define MAX_WIDTH 2048
#define INLINE static inline __attribute__((always_inline))
#ifdef __clang__
#define UNROLLED _Pragma("clang loop unroll(full)")
#else
#define UNROLLED _Pragma("GCC unroll 16")
#endif
#define EACH_VOXEL(x, y, z, side)        \
    for (int x = 0; x < (side); x++)     \
        for (int y = 0; y < (side); y++) \
            for (int z = 0; z < (side); z++)

typedef int32_t Lanes __attribute__((vector_size(sizeof(Ints))));
typedef uint32_t Bits __attribute__((vector_size(sizeof(Ints))));

enum Kind { WINOGRAD, CONVOLVE, UPCONVOLVE, STEM, POOL, CLEAR, MIX, ADD, ADD_DOUBLED, AFFINE,
            STORE, MOMENTS, SCORES, BEST };

// (x, y, z, width) in BF16, where width is a multiple of 16. A stem's image is FP32.
typedef struct {
    void *data;
    int32_t size[3], width;
} Tensor;

// One operation on a block: 64 voxels of FP32 channels, which stay in the cache.
typedef struct {
    int32_t kind;
    int32_t width;  // of the block afterwards
    int32_t depth;  // the channels that a product reads, or the classes that BEST chooses from
    int32_t kernel, stride, padding;
    float floor;
    Tensor tensor, joined;
    const void *weights;
    const Floats *gain, *scale, *shift;
    void *output;
} Operation;

typedef struct {
    int32_t x, y, z;
} Corner;

static const uint16_t ZEROS[MAX_WIDTH];

INLINE int inside(const Tensor *t, int x, int y, int z) {
    return (unsigned)x < (unsigned)t->size[0] && (unsigned)y < (unsigned)t->size[1] &&
           (unsigned)z < (unsigned)t->size[2];
}

INLINE ptrdiff_t position(const Tensor *t, int x, int y, int z) {
    return ((ptrdiff_t)x * t->size[1] + y) * t->size[2] + z;
}

// A voxel's channels, or zeros beyond the tensor.
INLINE const uint16_t *voxel(const Tensor *t, int x, int y, int z) {
    return inside(t, x, y, z) ? (uint16_t *)t->data + position(t, x, y, z) * t->width : ZEROS;
}

// A strip is as many channels as a register holds.
INLINE Floats load_strip(const uint16_t *channels, int strip) {
    return (Floats)((Bits)load_shorts(channels + strip * LANES) << 16);
}

INLINE void store_strip(uint16_t *channels, int strip, Floats values) {
    store_shorts(channels + strip * LANES, (Ints)((Lanes)((Bits)values + 0x8000) >> 16));
}
