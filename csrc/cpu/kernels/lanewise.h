// Products and softmaxes in which each lane is another sequence, so that no lanes are summed.
#pragma once

#include "activations.h"

namespace vipfast::VIPFAST_ISA {

constexpr int kSquare = kRegisters == 32 ? 4 : 3;  // the side of a register tile of vectors

// Vectors at data + index * stride + k * depth_stride.
struct LaneMatrix {
  float* data;
  Index size, stride, depth_stride = 0;

  LaneMatrix transposed(Index depth) const { return {data, depth, depth_stride, stride}; }
};

template <bool kAddToOut, int kRows, int kColumns>
void lanewise_tiles(LaneMatrix a, LaneMatrix b, Index depth, LaneMatrix out) {
  for (Index j0 = 0; j0 < b.size; j0 += kColumns) {
    for (Index i0 = 0; i0 < a.size; i0 += kRows) {
      // A ragged edge repeats its last row or column.
      Index is[kRows], js[kColumns];
      VIPFAST_UNROLL for (int i = 0; i < kRows; ++i) is[i] = smaller(i0 + i, a.size - 1);
      VIPFAST_UNROLL for (int j = 0; j < kColumns; ++j) js[j] = smaller(j0 + j, b.size - 1);
      Vec sums[kRows][kColumns] = {};
      auto cell = [&](int i, int j) {
        return out.data + is[i] * out.stride + js[j] * out.depth_stride;
      };
      if constexpr (kAddToOut) {
        VIPFAST_UNROLL for (int i = 0; i < kRows; ++i) {
          VIPFAST_UNROLL for (int j = 0; j < kColumns; ++j) sums[i][j] = load(cell(i, j));
        }
      }
      const float *left = a.data, *right = b.data;
      for (Index k = 0; k < depth; ++k, left += a.depth_stride, right += b.depth_stride) {
        Vec row[kColumns];
        VIPFAST_UNROLL for (int j = 0; j < kColumns; ++j) row[j] = load(right + js[j] * b.stride);
        VIPFAST_UNROLL for (int i = 0; i < kRows; ++i) {
          const Vec factor = load(left + is[i] * a.stride);
          VIPFAST_UNROLL for (int j = 0; j < kColumns; ++j) sums[i][j] += factor * row[j];
        }
      }
      VIPFAST_UNROLL for (int i = 0; i < kRows; ++i) {
        VIPFAST_UNROLL for (int j = 0; j < kColumns; ++j) store(cell(i, j), sums[i][j]);
      }
    }
  }
}

// out[i][j] = sum over k of a[i][k] * b[j][k], lane by lane; `out.depth_stride` steps along j.
// Stores rise with i, so a vector that overhangs the next row's start is overwritten in turn.
template <bool kAddToOut = false>
VIPFAST_INLINE void lanewise_product(LaneMatrix a, LaneMatrix b, Index depth, LaneMatrix out) {
  // Two tokens would leave most of a square tile idle.
  if (a.size > 2) return lanewise_tiles<kAddToOut, kSquare, kSquare>(a, b, depth, out);
  if (b.size > 2) return lanewise_tiles<kAddToOut, 2, 4>(a, b, depth, out);
  lanewise_tiles<kAddToOut, 2, 2>(a, b, depth, out);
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
