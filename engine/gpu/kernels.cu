// Everything that happens on the device apart from the networks. engine/tiles.py, vote.py and
// fusion.py do the same on the host, and must give the same answers.
//
// There are no includes, because NVRTC comes without headers. Threads never cooperate, except
// through atomicMax, so any grid size is correct.

typedef unsigned char u8;
typedef unsigned short u16;
typedef unsigned int u32;
typedef long long i64;

#define KERNEL extern "C" __global__ void
#define FOR_EACH(i, count)                                        \
    for (i64 i = (i64)blockIdx.x * blockDim.x + threadIdx.x; i < (count); \
         i += (i64)gridDim.x * blockDim.x)

// layout.py writes these records.
struct Tile {
    int start[3], size[3];  // its box in the fused volume
    int keep_start[3], keep_size[3];
    int axes[3];    // the network's axis i is the volume's axis axes[i]
    int source[3];  // where its input starts
    int votes;      // where its votes start
    int classes;    // where the classes of its output channels start
};

struct Job {
    int shape[3], input_shape[3];
    int channels, tile_count;
    Tile tiles[4096];  // MAX_TILES in core/plan.py
};

__device__ inline i64 voxels(const int* size) { return (i64)size[0] * size[1] * size[2]; }

__device__ inline i64 flatten(const int* at, const int* shape) {
    return ((i64)at[0] * shape[1] + at[1]) * shape[2] + at[2];
}

// The volume position of the network's voxel `index`, for a box that begins at `corner`.
__device__ inline void locate(const Tile& tile, int index, const int* corner, int* at) {
    for (int i = 2; i >= 0; --i) {
        int axis = tile.axes[i];
        at[axis] = corner[axis] + index % tile.size[axis];
        index /= tile.size[axis];
    }
}

__device__ inline bool keeps(const Tile& tile, const int* at) {
    bool inside = true;
    for (int a = 0; a < 3; ++a) inside &= (u32)(at[a] - tile.keep_start[a]) < (u32)tile.keep_size[a];
    return inside;
}

// Where a tile's vote on a voxel is stored, or -1 if it has none.
__device__ inline i64 vote_index(const Job* job, int t, int voxel) {
    const Tile& tile = job->tiles[t];
    int at[3] = {voxel / job->shape[2] / job->shape[1], voxel / job->shape[2] % job->shape[1],
                 voxel % job->shape[2]};
    if (!keeps(tile, at)) return -1;
    i64 index = 0;
    for (int i = 0; i < 3; ++i) {
        int axis = tile.axes[i];
        index = index * tile.size[axis] + at[axis] - tile.start[axis];
    }
    return tile.votes + index;
}

__device__ inline float tile_value(const Job* job, const Tile& tile, const float* volume, i64 i) {
    int at[3];
    locate(tile, (int)(i % voxels(tile.size)), tile.source, at);
    return volume[i / voxels(tile.size) * voxels(job->input_shape) + flatten(at, job->input_shape)];
}

// Floats as integers in the same order, for atomicMax.
__device__ inline u32 to_ordered(float value) {
    u32 bits = __float_as_uint(value);
    return bits >> 31 ? ~bits : bits | 0x80000000u;
}

__device__ inline float from_ordered(u32 key) {
    return __uint_as_float(key >> 31 ? key & 0x7fffffffu : ~key);
}

__device__ inline float read_score(const void* scores, int half, i64 index) {
    if (!half) return ((const float*)scores)[index];
    u32 bits = ((const u16*)scores)[index], magnitude = (bits & 0x7fffu) << 13;
    // Multiplying by 2^112 moves the exponent's bias from 15 to 127, subnormals included.
    float value = (bits & 0x7c00u) == 0x7c00u ? __uint_as_float(magnitude | 0x7f800000u)
                                              : __uint_as_float(magnitude) * 5.192296858534828e33f;
    return bits >> 15 ? -value : value;
}

// The first largest channel. Raises `fault` if any score is NaN or the largest is infinite.
__device__ inline int best_channel(const void* scores, int half, int channels, i64 count, i64 i,
                                   float* top, u32* fault) {
    int best = 0;
    float largest = read_score(scores, half, i);
    bool broken = largest != largest;
    for (int c = 1; c < channels; ++c) {
        float score = read_score(scores, half, c * count + i);
        broken |= score != score;
        if (score > largest) {
            largest = score;
            best = c;
        }
    }
    if (broken || (__float_as_uint(largest) & 0x7f800000u) == 0x7f800000u) atomicMax(fault, 1u);
    *top = largest;
    return best;
}

// range[0] becomes the inverted minimum and range[1] the maximum. Both must start at zero.
KERNEL tile_range(const Job* job, int t, const float* volume, u32* range) {
    const Tile& tile = job->tiles[t];
    u32 low = 0, high = 0;
    FOR_EACH(i, job->channels * voxels(tile.size)) {
        u32 key = to_ordered(tile_value(job, tile, volume, i));
        if (~key > low) low = ~key;
        if (key > high) high = key;
    }
    atomicMax(range, low);
    atomicMax(range + 1, high);
}

// With a `range`, the tile is stretched to 0..255.
KERNEL cut_tile(const Job* job, int t, const float* volume, const u32* range, float* input) {
    const Tile& tile = job->tiles[t];
    float low = range ? from_ordered(~range[0]) : 0.0f;
    float span = range ? from_ordered(range[1]) - low : 0.0f;
    FOR_EACH(i, job->channels * voxels(tile.size)) {
        float value = tile_value(job, tile, volume, i) - low;
        input[i] = span > 0.0f ? value / span * 255.0f : value;
    }
}

// `tops` may be null.
KERNEL record_votes(const Job* job, int t, const void* scores, int half, int channels,
                    const u16* classes, u16* votes, float* tops, u32* fault) {
    const Tile& tile = job->tiles[t];
    FOR_EACH(i, voxels(tile.size)) {
        float top;
        int best = best_channel(scores, half, channels, voxels(tile.size), i, &top, fault);
        votes[i] = classes[tile.classes + best];
        if (tops) tops[i] = top;
    }
}

KERNEL take_majority(const Job* job, const u16* votes, u16* fused, u8* agreement) {
    FOR_EACH(i, voxels(job->shape)) {
        u16 cast[127];  // MAX_VOTES in core/plan.py
        int count = 0;
        for (int t = 0; t < job->tile_count; ++t) {
            i64 index = vote_index(job, t, (int)i);
            if (index >= 0) cast[count++] = votes[index];
        }
        int winner = 0, most = 0;
        for (int a = 0; a < count && 2 * most <= count; ++a) {
            int same = 0;
            for (int b = 0; b < count; ++b) same += cast[b] == cast[a];
            if (same > most || (same == most && cast[a] < winner)) {
                most = same;
                winner = cast[a];
            }
        }
        int quorum = count / 2 + 1, agreed = 0;
        for (int a = 0; a < quorum && a < count; ++a) agreed += cast[a] == winner;
        fused[i] = (u16)winner;
        agreement[i] = (u8)(count > 1 && winner ? agreed * 100 / quorum : 255);
    }
}

KERNEL take_strongest(const Job* job, const u16* votes, const float* tops, u16* fused) {
    FOR_EACH(i, voxels(job->shape)) {
        float best = 0.5f;
        u16 winner = 0;
        for (int t = 0; t < job->tile_count; ++t) {
            i64 index = vote_index(job, t, (int)i);
            if (index < 0) continue;
            if (tops[index] > best || (tops[index] == best && votes[index] < winner)) {
                best = tops[index];
                winner = votes[index];
            }
        }
        fused[i] = winner;
    }
}

// `sums` is (classes, voxels). Tiles overlap, so two of these must never run at once.
KERNEL add_probabilities(const Job* job, int t, const void* scores, int half, int channels,
                         const u16* classes, int scale, u16* sums, u32* fault) {
    const Tile& tile = job->tiles[t];
    i64 count = voxels(tile.size);
    FOR_EACH(i, count) {
        int at[3];
        locate(tile, (int)i, tile.start, at);
        if (!keeps(tile, at)) continue;
        float top, total = 0.0f;
        best_channel(scores, half, channels, count, i, &top, fault);
        for (int c = 0; c < channels; ++c) total += expf(read_score(scores, half, c * count + i) - top);
        float factor = (float)scale / total;
        for (int c = 0; c < channels; ++c) {
            float share = expf(read_score(scores, half, c * count + i) - top) * factor;
            if (share >= 1.0f) {
                sums[classes[tile.classes + c] * voxels(job->shape) + flatten(at, job->shape)] += (u16)share;
            }
        }
    }
}

KERNEL take_largest_sum(const Job* job, const u16* sums, int classes, u16* fused) {
    i64 count = voxels(job->shape);
    FOR_EACH(i, count) {
        int best = 0;
        u16 largest = sums[i];
        for (int c = 1; c < classes; ++c) {
            if (sums[c * count + i] > largest) {
                largest = sums[c * count + i];
                best = c;
            }
        }
        fused[i] = (u16)best;
    }
}

// For the self-tests: out[i] = scores[indices[i]], or scores[i] if `indices` is null.
KERNEL copy_scores(const void* scores, int half, const i64* indices, int count, float* out) {
    FOR_EACH(i, count) out[i] = read_score(scores, half, indices ? indices[i] : i);
}
