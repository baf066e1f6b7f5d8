// Temporal layers. Each lane is another sequence, so attention is plain lane-wise arithmetic.
#pragma once

#include "layer.h"
#include "tile.h"

namespace vipfast::VIPFAST_ISA {

constexpr int kSquare = kLanes == 16 ? 4 : 3;  // the side of a register tile of vectors

// Vectors at data + index * stride + k * depth_stride.
struct LaneMatrix {
  float* data;
  Index size, stride, depth_stride = 0;
};

// out[i][j] = sum over k of a[i][k] * b[j][k], lane by lane; `out.depth_stride` steps along j.
// Stores rise with i, so a vector that overhangs the next row's start is overwritten in turn.
inline void lanewise_product(LaneMatrix a, LaneMatrix b, Index depth, LaneMatrix out) {
  for (Index j0 = 0; j0 < b.size; j0 += kSquare) {
    for (Index i0 = 0; i0 < a.size; i0 += kSquare) {
      // A ragged edge repeats its last row or column.
      Index is[kSquare], js[kSquare];
      VIPFAST_UNROLL for (int s = 0; s < kSquare; ++s) {
        is[s] = smaller(i0 + s, a.size - 1);
        js[s] = smaller(j0 + s, b.size - 1);
      }
      Vec sums[kSquare][kSquare] = {};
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
        VIPFAST_UNROLL for (int j = 0; j < kSquare; ++j) {
          store(out.data + is[i] * out.stride + js[j] * out.depth_stride, sums[i][j]);
        }
      }
    }
  }
}

inline void softmax_rows(Rows scores, Index steps) {
  for (Index t = 0; t < steps; ++t) {
    float* row = scores.at(t);
    Vec top = load(row), total = {};
    for (Index s = 1; s < steps; ++s) top = max(top, load(row + s * kLanes));
    for (Index s = 0; s < steps; ++s) {
      const Vec weight = exp2(load(row + s * kLanes) - top);
      store(row + s * kLanes, weight);
      total += weight;
    }
    const Vec share = 1.0f / total;
    for (Index s = 0; s < steps; ++s) store(row + s * kLanes, load(row + s * kLanes) * share);
  }
}

// Eq. 12 along the steps: mixed = softmax(Q K^T) V, for each head of each of `count` sequences.
// `projected` is [2 q' + q][tokens * count] and holds Q, K and V. `mixed` is [q][tokens * count].
inline void temporal_attention(const Dims& d, Rows projected, Index count, Rows mixed,
                               Scratch& scratch) {
  const Index steps = d.tokens(), keys = d.key_width(), values = d.width() / d.heads();
  const Index stride = projected.stride;
  const Rows scores{scratch.scores.data(), steps * kLanes};
  const LaneMatrix weights{scores.data, steps, scores.stride, kLanes};
  Index column = 0;
  for (Index head = 0; head < d.heads(); column += d.key_widths[head++]) {
    lanewise_product({projected.at(column), steps, count, stride},
                     {projected.at(keys + column), steps, count, stride}, d.key_widths[head],
                     weights);
    softmax_rows(scores, steps);
    lanewise_product(weights, {projected.at(2 * keys + head * values), values, stride, count},
                     steps, {mixed.at(head * values), steps, count, mixed.stride});
  }
}

// One ATT_t of Eq. 3, in place on tile.x: Eq. 9 to 11, Eq. 12, and the rest of the layer.
inline void temporal_layer(const Dims& d, const Layer& layer, const Tile& tile, Scratch& scratch,
                           Lines ahead) {
  const Rows projected{scratch.projected.data(), tile.x.stride};
  const Rows mixed{scratch.mixed.data(), tile.x.stride};
  for (Panels p(d.tokens() * tile.count); p.next();)
    apply(layer.query_key_value, tile.x.from(0, p.first), p.vectors, projected.from(0, p.first));
  temporal_attention(d, projected, tile.count, mixed, scratch);
  for (Panels p(d.tokens() * tile.count); p.next();)
    finish_layer(layer, tile.x.from(0, p.first), mixed.from(0, p.first), p.vectors, scratch,
                 p.first ? Lines{} : ahead);
}

}  // namespace vipfast::VIPFAST_ISA
