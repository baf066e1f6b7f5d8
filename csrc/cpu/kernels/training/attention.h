// Eq. 12 and its gradient, for one tile of sequences.
#pragma once

#include "../lanewise.h"
#include "tiles.h"

namespace vipfast::VIPFAST_ISA::training {

// Taken at a time, so that memory grows with the length and not its square.
constexpr Index kQueries = 12;

// One head's Q, K and V, or their gradients. Each is [position][feature].
struct Head {
  LaneMatrix query, key, value;
};

class Attention {
 public:
  explicit Attention(const LayerSizes& sizes)
      : sizes_(sizes),
        values_(sizes.width / sizes.heads()),
        stride_(row_stride(sizes.length * kLanes)),
        weights_(kQueries * stride_),
        score_gradients_(kQueries * stride_) {}

  // mixed = softmax(Q K^T) V. `projected` holds Q, K and V, one below the other.
  void forward(Rows projected, Rows mixed) {
    for_each_block([&](Block block) {
      const Head head = head_of(projected, block);
      lanewise_product(weigh(head, block), head.value.transposed(values_), sizes_.length,
                       queries_of(mixed.from(block.head * values_), block));
    });
  }

  // With the weights A = softmax(S), and dX for the gradient of X:
  //
  //   dV = A^T d_mixed    dA = d_mixed V^T    dS = A * (dA - sum of A * dA along the row)
  //   dQ = dS K           dK = dS^T Q
  void backward(Rows projected, Rows mixed_gradient, Rows projected_gradient) {
    const Index length = sizes_.length;
    for_each_block([&](Block block) {
      const Head head = head_of(projected, block), gradient = head_of(projected_gradient, block);
      const Index keys = sizes_.key_widths[block.head];
      const LaneMatrix d_mixed = queries_of(mixed_gradient.from(block.head * values_), block);
      const LaneMatrix weights = weigh(head, block);
      const LaneMatrix d_scores{score_gradients_.data(), block.queries, stride_, kLanes};
      auto sum_over_queries = block.first ? lanewise_product<true> : lanewise_product<false>;

      sum_over_queries(weights.transposed(length), d_mixed.transposed(values_), block.queries,
                       gradient.value);
      lanewise_product(d_mixed, head.value, values_, d_scores);
      for (Index i = 0; i < block.queries; ++i)
        through_softmax(weights.data + i * stride_, d_scores.data + i * stride_);
      lanewise_product(d_scores, head.key.transposed(keys), length, gradient.query);
      sum_over_queries(d_scores.transposed(length), head.query.transposed(keys), block.queries,
                       gradient.key);
    });
  }

 private:
  // Some queries of one head, whose query and key features start at `column`.
  struct Block {
    Index head, column, first, queries;
  };

  template <class Body>
  void for_each_block(const Body& body) const {
    Index column = 0;
    for (Index head = 0; head < sizes_.heads(); column += sizes_.key_widths[head++])
      for (Index first = 0; first < sizes_.length; first += kQueries)
        body(Block{head, column, first, smaller(kQueries, sizes_.length - first)});
  }

  static LaneMatrix queries_of(Rows rows, Block block) {
    return {rows.at(0, block.first * kLanes), block.queries, kLanes, rows.stride};
  }

  Head head_of(Rows projected, Block block) const {
    const Index keys = sizes_.key_width();
    auto from = [&](Index row) {
      return LaneMatrix{projected.at(row), sizes_.length, kLanes, projected.stride};
    };
    return {queries_of(projected.from(block.column), block), from(keys + block.column),
            from(2 * keys + block.head * values_)};
  }

  // softmax(Q K^T), as [query][key].
  LaneMatrix weigh(const Head& head, Block block) {
    const LaneMatrix weights{weights_.data(), block.queries, stride_, kLanes};
    lanewise_product(head.query, head.key, sizes_.key_widths[block.head], weights);
    for (Index i = 0; i < block.queries; ++i)
      softmax(weights.data + i * stride_, sizes_.length, kLog2E);
    return weights;
  }

  // From one row of dA to that of dS, in place.
  void through_softmax(const float* weights, float* gradient) const {
    const Index end = sizes_.length * kLanes;
    Vec mean = {};
    for (Index s = 0; s < end; s += kLanes) mean += load(weights + s) * load(gradient + s);
    for (Index s = 0; s < end; s += kLanes)
      store(gradient + s, load(weights + s) * (load(gradient + s) - mean));
  }

  const LayerSizes& sizes_;
  const Index values_, stride_;
  Buffer weights_, score_gradients_;
};

}  // namespace vipfast::VIPFAST_ISA::training
