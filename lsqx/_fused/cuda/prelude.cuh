// What generated kernels stand on. `real` is defined before this, and a block is one warp.
typedef long long offset;
constexpr int WARP = 32;
constexpr int STRIP = 16;  // entries of one problem that are read at once: a whole line of cache in float64

// An array of the caller's, with the problems on its first axis.
struct Array {
    char* base;
    offset stride;         // bytes from one problem to the next
    const offset* places;  // where each problem of this launch belongs, or null if they are in order
};

template <typename T>
__device__ __forceinline__ T* entries_of(const Array& array, offset problem) {
    return (T*)(array.base + (array.places ? array.places[problem] : problem) * array.stride);
}

// A whole number within [0, last]. NaN gives 0.
__device__ __forceinline__ int clamped(real a, int last) { return a > 0 ? (a < last ? (int)a : last) : 0; }

// Copies the warp's problems to `staged`, as [entry][lane]. Both sides are coalesced, and so is every later read.
template <typename T>
__device__ __forceinline__ void stage(const Array& array, offset count, int entries, T* staged, double* room) {
    T* tile = (T*)room;  // its rows are padded, to fall in different banks
    const int lane = threadIdx.x, column = lane % STRIP;
    const offset first = (offset)blockIdx.x * WARP;
    for (int start = 0; start < entries; start += STRIP) {
#pragma unroll 4
        for (int row = lane / STRIP; row < WARP; row += WARP / STRIP)
            if (first + row < count && start + column < entries)
                tile[row * (STRIP + 1) + column] = entries_of<T>(array, first + row)[start + column];
        __syncwarp();
#pragma unroll 4
        for (int k = 0; k < STRIP; k++)
            if (first + lane < count && start + k < entries)
                staged[(offset)(start + k) * WARP] = tile[lane * (STRIP + 1) + k];
        __syncwarp();
    }
}

// A value that waits in scratch memory. Written as plain C, it would be kept in a register all the same.
__device__ __forceinline__ void park(double* slot, double a) { asm volatile("st.f64 [%0], %1;" ::"l"(slot), "d"(a)); }
__device__ __forceinline__ void park(float* slot, float a) { asm volatile("st.f32 [%0], %1;" ::"l"(slot), "f"(a)); }

__device__ __forceinline__ double fetch(const double* slot) {
    double a;
    asm volatile("ld.f64 %0, [%1];" : "=d"(a) : "l"(slot));
    return a;
}

__device__ __forceinline__ float fetch(const float* slot) {
    float a;
    asm volatile("ld.f32 %0, [%1];" : "=f"(a) : "l"(slot));
    return a;
}

// NumPy's functions, where C's differ or are missing.
template <typename T>
__device__ __forceinline__ T maximum(T a, T b) { return a > b || a != a ? a : b; }

template <typename T>
__device__ __forceinline__ T minimum(T a, T b) { return a < b || a != a ? a : b; }

__device__ __forceinline__ real modulo(real a, real b) {
    const real rest = fmod(a, b);
    return rest == 0 ? copysign(rest, b) : (rest < 0) != (b < 0) ? rest + b : rest;
}

__device__ __forceinline__ real floor_divide(real a, real b) {
    const real rest = fmod(a, b);
    return b == 0 ? a / b : rint((a - rest) / b) - (rest != 0 && (rest < 0) != (b < 0));
}

__device__ __forceinline__ real logaddexp(real a, real b) {
    return a == b ? a + log((real)2) : maximum(a, b) + log1p(exp(-fabs(a - b)));
}

__device__ __forceinline__ real expit(real a) { return 1 / (1 + exp(-a)); }
