// Temporal layers. Each lane is another sequence, so attention is plain lane-wise arithmetic.
#pragma once

#include "lanewise.h"
#include "layer.h"
#include "tile.h"

namespace vipfast::VIPFAST_ISA {

// Eq. 12 along the steps: mixed = softmax(Q K^T) V, for each head of each of `count` sequences.
// `projected` is [2 q' + q][tokens * count] and holds Q, K and V. `mixed` is [q][tokens * count].
inline void temporal_attention(const Dims& d, Rows projected, Index count, Rows mixed,
                               Scratch& scratch) {
  const Index steps = d.tokens(), keys = d.key_width(), values = d.width() / d.heads();
  const Index stride = projected.stride;
  const Rows scores{scratch.scores.data(), steps * kLanes};
  const LaneMatrix weights{scores.data, steps, scores.stride, kLanes};
  // Last lanes first: a vector that overhangs its step is then overwritten by the next step's own.
  for (Index lane = (count - 1) / kLanes * kLanes; lane >= 0; lane -= kLanes) {
    Index column = 0;
    for (Index head = 0; head < d.heads(); column += d.key_widths[head++]) {
      lanewise_product({projected.at(column, lane), steps, count, stride},
                       {projected.at(keys + column, lane), steps, count, stride},
                       d.key_widths[head], weights);
      for (Index t = 0; t < steps; ++t) softmax(scores.at(t), steps, 1.0f);
      lanewise_product(weights,
                       {projected.at(2 * keys + head * values, lane), values, stride, count}, steps,
                       {mixed.at(head * values, lane), steps, count, mixed.stride});
    }
  }
}

// One ATT_t of Eq. 3, in place on tile.x: Eq. 9 to 11, Eq. 12, and the rest of the layer.
inline void temporal_layer(const Dims& d, const Layer& layer, const Tile& tile, Scratch& scratch,
                           Lines& ahead) {
  const Rows projected{scratch.projected.data(), tile.x.stride};
  const Rows mixed{scratch.mixed.data(), tile.x.stride};
  for (Panels p(d.tokens() * tile.count); p.next();)
    apply(layer.query_key_value, tile.x.from(0, p.first), p.vectors, projected.from(0, p.first));
  temporal_attention(d, projected, tile.count, mixed, scratch);
  for (Panels p(d.tokens() * tile.count); p.next();)
    finish_layer(layer, tile.x.from(0, p.first), mixed.from(0, p.first), p.vectors, scratch, ahead);
}

}  // namespace vipfast::VIPFAST_ISA
