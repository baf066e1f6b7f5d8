// Products and softmaxes in which each lane is another sequence, so that no lanes are summed.
#pragma once

#include "activations.h"

namespace vipfast::VIPFAST_ISA {

constexpr int kSquare = kLanes == 16 ? 4 : 3;  // the side of a register tile of vectors

// Vectors at data + index * stride + k * depth_stride.
struct LaneMatrix {
  float* data;
  Index size, stride, depth_stride = 0;

  LaneMatrix transposed(Index depth) const { return {data, depth, depth_stride, stride}; }
};

// out[i][j] = sum over k of a[i][k] * b[j][k], lane by lane; `out.depth_stride` steps along j.
// Stores rise with i, so a vector that overhangs the next row's start is overwritten in turn.
template <bool kAddToOut = false>
void lanewise_product(LaneMatrix a, LaneMatrix b, Index depth, LaneMatrix out) {
  for (Index j0 = 0; j0 < b.size; j0 += kSquare) {
    for (Index i0 = 0; i0 < a.size; i0 += kSquare) {
      // A ragged edge repeats its last row or column.
      Index is[kSquare], js[kSquare];
      VIPFAST_UNROLL for (int s = 0; s < kSquare; ++s) {
        is[s] = smaller(i0 + s, a.size - 1);
        js[s] = smaller(j0 + s, b.size - 1);
      }
      Vec sums[kSquare][kSquare] = {};
      auto cell = [&](int i, int j) {
        return out.data + is[i] * out.stride + js[j] * out.depth_stride;
      };
      if constexpr (kAddToOut) {
        VIPFAST_UNROLL for (int i = 0; i < kSquare; ++i) {
          VIPFAST_UNROLL for (int j = 0; j < kSquare; ++j) sums[i][j] = load(cell(i, j));
        }
      }
      const float *left = a.data, *right = b.data;
      for (Index k = 0; k < depth; ++k, left += a.depth_stride, right += b.depth_stride) {
        Vec row[kSquare];
        VIPFAST_UNROLL for (int j = 0; j < kSquare; ++j) row[j] = load(right + js[j] * b.stride);
        VIPFAST_UNROLL for (int i = 0; i < kSquare; ++i) {
          const Vec factor = load(left + is[i] * a.stride);
          VIPFAST_UNROLL for (int j = 0; j < kSquare; ++j) sums[i][j] += factor * row[j];
        }
      }
      VIPFAST_UNROLL for (int i = 0; i < kSquare; ++i) {
        VIPFAST_UNROLL for (int j = 0; j < kSquare; ++j) store(cell(i, j), sums[i][j]);
      }
    }
  }
}

// In place, on `length` vectors. Scores times `to_base_two` are exponents of 2.
VIPFAST_INLINE void softmax(float* row, Index length, float to_base_two) {
  Vec top = load(row), total = {};
  for (Index s = 1; s < length; ++s) top = max(top, load(row + s * kLanes));
  for (Index s = 0; s < length; ++s) {
    const Vec weight = exp2((load(row + s * kLanes) - top) * to_base_two);
    store(row + s * kLanes, weight);
    total += weight;
  }
  const Vec share = 1.0f / total;
  for (Index s = 0; s < length; ++s) store(row + s * kLanes, load(row + s * kLanes) * share);
}

}  // namespace vipfast::VIPFAST_ISA
