// The steps of a layer that treat each token alone, with their gradients. Each takes one chunk at a
// time, and sums its parameters' gradients over the chunks.
#pragma once

#include "../layer.h"
#include "tiles.h"

namespace vipfast::VIPFAST_ISA::training {

// A vector of sums for each feature, so that lanes are added up only once.
class LaneSums {
 public:
  explicit LaneSums(Index features) : features_(features), sums_(features * kLanes) {}

  VIPFAST_INLINE void add(Index feature, Vec x) {
    float* sum = sums_.data() + feature * kLanes;
    store(sum, load(sum) + x);
  }

  void add_to(float* totals) const {
    for (Index i = 0; i < features_ * kLanes; ++i) totals[i / kLanes] += sums_.data()[i];
  }

 private:
  const Index features_;
  Buffer sums_;
};

// y = x W + bias
class LinearStep {
 public:
  LinearStep(const TrainingLayer& layer, LinearPart part)
      : linear_(layer.linears[part]),
        transposed_(layer.transposed[part]),
        by_token_(kChunk, row_stride(linear_.depth)),
        weight_sums_(linear_.features, row_stride(linear_.depth)),
        bias_sums_(linear_.features) {}

  template <class Finish = Keep>
  void forward(Rows x, Chunk chunk, Rows y) const {
    for (Panels p(chunk.tokens); p.next();)
      apply<Finish>(linear_, x.from(0, p.first), p.vectors, y.from(0, p.first));
  }

  // dW += dy^T x. The rows of dy must be kChunkStride apart.
  void add_gradients(Rows x, Rows dy, Chunk chunk) {
    for (Index k = 0; k < linear_.depth; k += kLanes)
      for (Index t = 0; t < chunk.tokens; t += kLanes)
        transpose(x.at(k, t), x.stride, by_token_.at(t, k), by_token_.stride);
    const Factors<kChunkStride> factors{dy.data, chunk.tokens, linear_.features, 1};
    for (Panels p(linear_.depth); p.next();) {
      const Rows sums = weight_sums_.from(0, p.first);
      matmul(factors, by_token_.from(0, p.first), p.vectors, {nullptr, sums}, sums);
    }
    for (Index f = 0; f < linear_.features; ++f) {
      Vec sum = {};
      for (Index t = 0; t < chunk.tokens; t += kLanes) sum += load(dy.at(f, t));
      bias_sums_.add(f, sum);
    }
  }

  // dx = dy W^T, on top of what a residual connection has left there if `residual`.
  void backward(Rows dy, Chunk chunk, Rows dx, bool residual) const {
    for (Panels p(chunk.tokens); p.next();) {
      const Rows part = dx.from(0, p.first);
      apply(transposed_, dy.from(0, p.first), p.vectors, part, residual ? part : ConstRows());
    }
  }

  void hand_over(const LayerParameters<float>::Pair& gradients) const {
    for (Index f = 0; f < linear_.features; ++f)
      for (Index k = 0; k < linear_.depth; ++k)
        gradients.weight[f * linear_.depth + k] += *weight_sums_.at(f, k);
    bias_sums_.add_to(gradients.bias);
  }

 private:
  const Linear &linear_, &transposed_;
  Table by_token_, weight_sums_;
  LaneSums bias_sums_;
};

// y = LayerNorm(x + dropout * change)
class NormStep {
 public:
  NormStep(const TrainingLayer& layer, NormPart part)
      : norm_(layer.norms[part]),
        part_(part),
        width_(layer.sizes.width),
        change_(width_, kChunkStride),
        dropout_(width_, kLanes),
        gain_sums_(width_),
        bias_sums_(width_) {
    for (Index i = 0; i < width_ * kLanes; ++i) dropout_.data[i] = 1.0f;
  }

  void start_tile(const TileMap& map, const LayerInput& input) {
    if (input.dropout[part_]) map.read_by_sequence(input.dropout[part_], dropout_);
  }

  // Write the change here before `forward`, which leaves the standardised sum. After `backward` it
  // holds the change's gradient.
  Rows change() const { return change_; }

  void forward(Rows x, Chunk chunk, Rows y) {
    const float share = 1.0f / static_cast<float>(width_);
    const Rows sums = change_, dropout = dropout_;
    for (Index t = 0; t < chunk.tokens; t += kLanes) {
      Vec mean = {}, variance = {};
      for (Index f = 0; f < width_; ++f) {
        const Vec sum = load(x.at(f, t)) + load(dropout.at(f)) * load(sums.at(f, t));
        store(sums.at(f, t), sum);
        mean += sum;
      }
      mean *= share;
      for (Index f = 0; f < width_; ++f) {
        const Vec centred = load(sums.at(f, t)) - mean;
        variance += centred * centred;
      }
      const Vec scale = 1.0f / sqrt(variance * share + kNormEpsilon);
      store(scales_ + t, scale);
      for (Index f = 0; f < width_; ++f) {
        const Vec standard = (load(sums.at(f, t)) - mean) * scale;
        store(sums.at(f, t), standard);
        store(y.at(f, t), standard * norm_.gain.data()[f] + norm_.bias.data()[f]);
      }
    }
  }

  // With the standardised sum z, and g = dy * gain: dx = scale * (g - mean(g) - z * mean(g * z)).
  void backward(Rows dy, Chunk chunk, Rows dx) {
    const float share = 1.0f / static_cast<float>(width_);
    const float* gain = norm_.gain.data();
    const Rows standards = change_, dropout = dropout_;
    for (Index t = 0; t < chunk.tokens; t += kLanes) {
      Vec mean = {}, slope = {};
      for (Index f = 0; f < width_; ++f) {
        const Vec gradient = load(dy.at(f, t)), weighted = gradient * load(standards.at(f, t));
        gain_sums_.add(f, weighted);
        bias_sums_.add(f, gradient);
        mean += gradient * gain[f];
        slope += weighted * gain[f];
      }
      mean *= share, slope *= share;
      const Vec scale = load(scales_ + t);
      for (Index f = 0; f < width_; ++f) {
        const Vec gradient =
            scale * (load(dy.at(f, t)) * gain[f] - mean - load(standards.at(f, t)) * slope);
        store(dx.at(f, t), gradient);
        store(standards.at(f, t), gradient * load(dropout.at(f)));
      }
    }
  }

  void hand_over(const LayerParameters<float>::Pair& gradients) const {
    gain_sums_.add_to(gradients.weight);
    bias_sums_.add_to(gradients.bias);
  }

 private:
  const Norm& norm_;
  const NormPart part_;
  const Index width_;
  Table change_, dropout_;
  float scales_[kChunk];  // each token's 1 / deviation
  LaneSums gain_sums_, bias_sums_;
};

}  // namespace vipfast::VIPFAST_ISA::training
