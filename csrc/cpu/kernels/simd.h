// The vector type and the few operations that differ by instruction set.
#pragma once

#define VIPFAST_INLINE inline __attribute__((always_inline))
#define VIPFAST_UNROLL _Pragma("GCC unroll 24")

namespace vipfast::VIPFAST_ISA {

constexpr Index kLanes = VIPFAST_LANES;
#if VIPFAST_LANES == 16 || defined(__aarch64__)
constexpr int kRegisters = 32;
#else
constexpr int kRegisters = 16;
#endif

using Vec = float __attribute__((vector_size(kLanes * 4)));
using IntVec = int32_t __attribute__((vector_size(kLanes * 4)));
// Not `using`: there Clang 14 ignores the alignment, and its aligned moves crash.
typedef float UnalignedVec __attribute__((vector_size(kLanes * 4), aligned(4)));

VIPFAST_INLINE Vec splat(float x) { return x - Vec{}; }
VIPFAST_INLINE Vec load(const float* from) { return *reinterpret_cast<const UnalignedVec*>(from); }
VIPFAST_INLINE void store(float* to, Vec x) { *reinterpret_cast<UnalignedVec*>(to) = x; }
VIPFAST_INLINE Vec abs(Vec x) { return Vec(IntVec(x) & 0x7fffffff); }
// max(x, 0), on the integer units, which leaves the others to multiply. A NaN may become 0.
VIPFAST_INLINE Vec positive_part(Vec x) { return Vec(IntVec(x) > 0 ? IntVec(x) : IntVec{}); }
VIPFAST_INLINE Index smaller(Index a, Index b) { return a < b ? a : b; }
VIPFAST_INLINE Index larger(Index a, Index b) { return a > b ? a : b; }

#if VIPFAST_LANES == 16

VIPFAST_INLINE Vec max(Vec a, Vec b) { return _mm512_max_ps(a, b); }
VIPFAST_INLINE Vec min(Vec a, Vec b) { return _mm512_min_ps(a, b); }
VIPFAST_INLINE Vec sqrt(Vec x) { return _mm512_sqrt_ps(x); }
VIPFAST_INLINE bool any_above(Vec a, Vec b) { return _mm512_cmp_ps_mask(a, b, _CMP_GT_OQ); }
VIPFAST_INLINE void store_some(float* to, Vec x, Index count) {
  _mm512_mask_storeu_ps(to, static_cast<__mmask16>((1u << count) - 1), x);
}
VIPFAST_INLINE Vec load_some(const float* from, Index count) {
  return _mm512_maskz_loadu_ps(static_cast<__mmask16>((1u << count) - 1), from);
}
#define VIPFAST_ZIP_LOW 0, 16, 1, 17, 2, 18, 3, 19, 4, 20, 5, 21, 6, 22, 7, 23
#define VIPFAST_ZIP_HIGH 8, 24, 9, 25, 10, 26, 11, 27, 12, 28, 13, 29, 14, 30, 15, 31

#elif VIPFAST_LANES == 8

VIPFAST_INLINE Vec max(Vec a, Vec b) { return _mm256_max_ps(a, b); }
VIPFAST_INLINE Vec min(Vec a, Vec b) { return _mm256_min_ps(a, b); }
VIPFAST_INLINE Vec sqrt(Vec x) { return _mm256_sqrt_ps(x); }
VIPFAST_INLINE bool any_above(Vec a, Vec b) { return _mm256_movemask_ps(Vec(a > b)); }
VIPFAST_INLINE void store_some(float* to, Vec x, Index count) {
  _mm256_maskstore_ps(to, __m256i(IntVec{0, 1, 2, 3, 4, 5, 6, 7} < static_cast<int>(count)), x);
}
VIPFAST_INLINE Vec load_some(const float* from, Index count) {
  return _mm256_maskload_ps(from,
                            __m256i(IntVec{0, 1, 2, 3, 4, 5, 6, 7} < static_cast<int>(count)));
}

#else

#ifdef __aarch64__
VIPFAST_INLINE Vec max(Vec a, Vec b) { return vmaxq_f32(a, b); }
VIPFAST_INLINE Vec min(Vec a, Vec b) { return vminq_f32(a, b); }
VIPFAST_INLINE Vec sqrt(Vec x) { return vsqrtq_f32(x); }
VIPFAST_INLINE bool any_above(Vec a, Vec b) { return vmaxvq_u32(vcgtq_f32(a, b)); }
#else
VIPFAST_INLINE Vec max(Vec a, Vec b) { return a > b ? a : b; }
VIPFAST_INLINE Vec min(Vec a, Vec b) { return a < b ? a : b; }
VIPFAST_INLINE Vec sqrt(Vec x) {
  for (int lane = 0; lane < kLanes; ++lane) x[lane] = __builtin_sqrtf(x[lane]);
  return x;
}
VIPFAST_INLINE bool any_above(Vec a, Vec b) {
  const IntVec above = a > b;
  return above[0] | above[1] | above[2] | above[3];
}
#endif
VIPFAST_INLINE void store_some(float* to, Vec x, Index count) {
  for (Index lane = 0; lane < count; ++lane) to[lane] = x[lane];
}
VIPFAST_INLINE Vec load_some(const float* from, Index count) {
  Vec x = {};
  for (Index lane = 0; lane < count; ++lane) x[lane] = from[lane];
  return x;
}
#define VIPFAST_ZIP_LOW 0, 4, 1, 5
#define VIPFAST_ZIP_HIGH 2, 6, 3, 7

#endif

#ifdef __clang__
#define VIPFAST_SHUFFLE(a, b, ...) __builtin_shufflevector(a, b, __VA_ARGS__)
#else
#define VIPFAST_SHUFFLE(a, b, ...) __builtin_shuffle(a, b, IntVec{__VA_ARGS__})
#endif

// splat(four[which]). With AVX2, one load and four shuffles are quicker than four loads.
VIPFAST_INLINE Vec splat_one_of(const float (&four)[4], int which) {
#if VIPFAST_LANES == 8
  const Vec both = _mm256_broadcast_ps(reinterpret_cast<const __m128*>(four));
  if (which == 0) return _mm256_permute_ps(both, _MM_SHUFFLE(0, 0, 0, 0));
  if (which == 1) return _mm256_permute_ps(both, _MM_SHUFFLE(1, 1, 1, 1));
  if (which == 2) return _mm256_permute_ps(both, _MM_SHUFFLE(2, 2, 2, 2));
  return _mm256_permute_ps(both, _MM_SHUFFLE(3, 3, 3, 3));
#else
  return splat(four[which]);
#endif
}

// Stores the first `count` lanes, or all of them if `count` is larger.
VIPFAST_INLINE void store_first(float* to, Vec x, Index count) {
  if (count >= kLanes) return store(to, x);
  store_some(to, x, count);
}

// Loads as many, and zeros for the rest.
VIPFAST_INLINE Vec load_first(const float* from, Index count) {
  return count >= kLanes ? load(from) : load_some(from, count);
}

// Transposes a square of kLanes x kLanes floats.
#if VIPFAST_LANES == 8
// A shuffle across the halves of a vector is slow here, so the loads do that part.
VIPFAST_INLINE void transpose(const float* from, Index from_stride, float* to, Index to_stride) {
  VIPFAST_UNROLL for (Index half = 0; half < 8; half += 4) {
    Vec rows[4];
    VIPFAST_UNROLL for (Index i = 0; i < 4; ++i) {
      const float* row = from + i * from_stride + half;
      rows[i] = _mm256_loadu2_m128(row + 4 * from_stride, row);
    }
    const Vec low[] = {_mm256_unpacklo_ps(rows[0], rows[1]), _mm256_unpacklo_ps(rows[2], rows[3])};
    const Vec high[] = {_mm256_unpackhi_ps(rows[0], rows[1]), _mm256_unpackhi_ps(rows[2], rows[3])};
    constexpr int kFirstPairs = _MM_SHUFFLE(1, 0, 1, 0), kSecondPairs = _MM_SHUFFLE(3, 2, 3, 2);
    store(to + half * to_stride, _mm256_shuffle_ps(low[0], low[1], kFirstPairs));
    store(to + (half + 1) * to_stride, _mm256_shuffle_ps(low[0], low[1], kSecondPairs));
    store(to + (half + 2) * to_stride, _mm256_shuffle_ps(high[0], high[1], kFirstPairs));
    store(to + (half + 3) * to_stride, _mm256_shuffle_ps(high[0], high[1], kSecondPairs));
  }
}
#else
VIPFAST_INLINE void transpose(const float* from, Index from_stride, float* to, Index to_stride) {
  Vec square[kLanes], zipped[kLanes];
  VIPFAST_UNROLL for (Index i = 0; i < kLanes; ++i) square[i] = load(from + i * from_stride);
  VIPFAST_UNROLL for (Index span = 1; span < kLanes; span *= 2) {
    VIPFAST_UNROLL for (Index i = 0; i < kLanes / 2; ++i) {
      zipped[2 * i] = VIPFAST_SHUFFLE(square[i], square[i + kLanes / 2], VIPFAST_ZIP_LOW);
      zipped[2 * i + 1] = VIPFAST_SHUFFLE(square[i], square[i + kLanes / 2], VIPFAST_ZIP_HIGH);
    }
    VIPFAST_UNROLL for (Index i = 0; i < kLanes; ++i) square[i] = zipped[i];
  }
  VIPFAST_UNROLL for (Index i = 0; i < kLanes; ++i) { store(to + i * to_stride, square[i]); }
}
#endif

}  // namespace vipfast::VIPFAST_ISA
