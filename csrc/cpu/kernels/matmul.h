// The one matrix kernel: out[f][token] = finish(start + sum over k of a[k][f] * b[k][token]).
#pragma once

#include "activations.h"

namespace vipfast::VIPFAST_ISA {

// A register tile is 3 vectors of tokens by 8 features (24 of 32 registers) or by 4 (12 of 16).
constexpr int kTileVectors = 3;
constexpr int kTileFeatures = kRegisters == 32 ? 8 : 4;
constexpr Index kPanel = kTileVectors * kLanes;
// Wide layers' weights outgrow the core's cache, and the hardware reads ahead only within a page.
constexpr Index kWeightsAhead = 48 * kGroup;

// The broadcast operand: a[k][f] is at data[f / kGroup * group_stride + k * depth_stride +
// f % kGroup * kFeatureStride].
template <Index kFeatureStride = 1>
struct Factors {
  const float* data;
  Index depth, features, depth_stride, group_stride = kGroup * kFeatureStride;
};

struct Rows {
  float* data;
  Index stride;

  float* at(Index row, Index token = 0) const { return data + row * stride + token; }
  Rows from(Index row, Index token = 0) const { return {at(row, token), stride}; }
};

struct ConstRows {
  const float* data = nullptr;
  Index stride = 0;

  ConstRows() = default;
  ConstRows(const float* data, Index stride) : data(data), stride(stride) {}
  ConstRows(Rows rows) : data(rows.data), stride(rows.stride) {}
};

// What the sums start from: a bias per feature, a matrix, both or neither.
struct Start {
  const float* bias = nullptr;
  ConstRows addend = {};
};

// A finish maps each sum to its result. It may also do a little work before each tile, and
// beside each step of its sums.
struct PlainSteps {
  static constexpr int kMostFeatures = kGroup;  // in a tile

  VIPFAST_INLINE void before_tile() {}
  VIPFAST_INLINE void beside_step() {}
};
struct Keep : PlainSteps {
  VIPFAST_INLINE Vec operator()(Vec x, int) { return x; }
};
struct Relu : PlainSteps {
  VIPFAST_INLINE Vec operator()(Vec x, int) { return positive_part(x); }
};

template <int kVectors, int kCount, Index kFeatureStride, class Finish>
VIPFAST_INLINE void tile(const Factors<kFeatureStride>& a, size_t first, ConstRows b,
                         const Start& start, Rows out, Finish& finish) {
  finish.before_tile();
  Vec sums[kCount][kVectors];
  const float* addend = start.addend.data;
  if (addend) {
    addend += first * start.addend.stride;
    VIPFAST_UNROLL for (int f = 0; f < kCount; ++f, addend += start.addend.stride) {
      VIPFAST_UNROLL for (int v = 0; v < kVectors; ++v) sums[f][v] = load(addend + v * kLanes);
    }
    if (start.bias) {
      VIPFAST_UNROLL for (int f = 0; f < kCount; ++f) {
        VIPFAST_UNROLL for (int v = 0; v < kVectors; ++v) sums[f][v] += start.bias[first + f];
      }
    }
  } else {
    static constexpr float kZeros[kCount] = {};
    const float* bias = start.bias ? start.bias + first : kZeros;
    VIPFAST_UNROLL for (int f = 0; f < kCount; ++f) {
      VIPFAST_UNROLL for (int v = 0; v < kVectors; ++v) sums[f][v] = splat(bias[f]);
    }
  }
  const float* factors = a.data + first / kGroup * a.group_stride + first % kGroup * kFeatureStride;
  const float* tokens = b.data;
  for (Index k = a.depth; k > 0; --k, factors += a.depth_stride, tokens += b.stride) {
    finish.beside_step();
    if (kFeatureStride == 1) __builtin_prefetch(factors + kWeightsAhead);
    Vec row[kVectors];
    VIPFAST_UNROLL for (int v = 0; v < kVectors; ++v) row[v] = load(tokens + v * kLanes);
    VIPFAST_UNROLL for (int f = 0; f < kCount; ++f) {
      const Vec factor = splat(factors[f * kFeatureStride]);
      VIPFAST_UNROLL for (int v = 0; v < kVectors; ++v) sums[f][v] += factor * row[v];
    }
  }
  float* result = out.at(first);
  VIPFAST_UNROLL for (int f = 0; f < kCount; ++f, result += out.stride) {
    VIPFAST_UNROLL for (int v = 0; v < kVectors; ++v) {
      store(result + v * kLanes, finish(sums[f][v], v));
    }
  }
}

template <int kVectors, int kCount, Index kFeatureStride, class Finish>
VIPFAST_INLINE void last_tile(const Factors<kFeatureStride>& a, Index first, ConstRows b,
                              const Start& start, Rows out, Finish& finish) {
  if constexpr (kCount > 0) {
    if (a.features - first == kCount)
      return tile<kVectors, kCount>(a, first, b, start, out, finish);
    last_tile<kVectors, kCount - 1>(a, first, b, start, out, finish);
  }
}

template <int kVectors, class Finish, Index kFeatureStride>
__attribute__((noinline)) Finish panel(const Factors<kFeatureStride>& a, ConstRows b,
                                       const Start& start, Rows out, Finish given) {
  Finish finish = given;  // a copy of its own can stay in registers
  // One vector takes a whole group, since fewer sums would each wait on its own last step.
  constexpr int kCount =
      std::min<int>(kVectors == 1 ? kGroup : kTileFeatures, Finish::kMostFeatures);
  Index first = 0;
  for (; first + kCount <= a.features; first += kCount) {
    if constexpr (2 * kCount == kGroup) {
      // A group's last five features split as 3 + 2, since one alone is slow.
      if (a.features - first == kCount + 1 && first % kGroup == 0) {
        tile<kVectors, kCount - 1>(a, first, b, start, out, finish);
        first += kCount - 1;
        break;
      }
    }
    tile<kVectors, kCount>(a, first, b, start, out, finish);
  }
  if (first < a.features) last_tile<kVectors, kCount - 1>(a, first, b, start, out, finish);
  return given = finish;
}

// Multiplies `vectors` (1 to 3) whole vectors of tokens.
template <class Finish = Keep, Index kFeatureStride>
VIPFAST_INLINE Finish matmul(const Factors<kFeatureStride>& a, ConstRows b, Index vectors,
                             const Start& start, Rows out, Finish finish = {}) {
  if (vectors == 3) return panel<3>(a, b, start, out, finish);
  if (vectors == 2) return panel<2>(a, b, start, out, finish);
  return panel<1>(a, b, start, out, finish);
}

VIPFAST_INLINE Factors<> factors_of(const Linear& linear) {
  return {linear.weight.data(), linear.depth, linear.features, kGroup, linear.depth * kGroup};
}

template <class Finish = Keep>
VIPFAST_INLINE Finish apply(const Linear& linear, ConstRows in, Index vectors, Rows out,
                            ConstRows addend = {}, Finish finish = {}) {
  return matmul(factors_of(linear), in, vectors, {linear.bias.data(), addend}, out, finish);
}

// Walks over tokens in panels of up to three vectors. Four split as 2 + 2, since one alone is slow.
struct Panels {
  explicit Panels(Index tokens) : left(ceil_div(tokens, kLanes)) {}
  VIPFAST_INLINE bool next() {
    first += vectors * kLanes;
    left -= vectors;
    vectors = left == 4 ? 2 : smaller(left, kTileVectors);
    return left > 0;
  }

  Index left, first = 0, vectors = 0;
};

}  // namespace vipfast::VIPFAST_ISA
