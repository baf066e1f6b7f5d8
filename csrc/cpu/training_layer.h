// One ATT of Eq. 3 for training: a forward pass, and the backward pass that belongs to it.
//
// Between the two, only attention's result is kept. The rest is computed again, in cache.
#pragma once

#include <array>
#include <functional>
#include <numeric>
#include <vector>

#include "packed_model.h"

namespace vipfast {

enum LinearPart { kProjection, kOut, kExpand, kContract, kLinearParts };
enum NormPart { kAttentionNorm, kFeedForwardNorm, kNormParts };

// Tokens are stored as [sequences / interleaved][length][interleaved][width]. So `interleaved` is 1
// in ATT_t, and a window's steps in ATT_s.
struct LayerSizes {
  Index sequences, length, interleaved, width, feed_forward;
  std::vector<Index> key_widths;

  Index heads() const { return static_cast<Index>(key_widths.size()); }
  Index key_width() const {
    return std::accumulate(key_widths.begin(), key_widths.end(), Index{0});
  }
  Index inputs(int part) const { return part == kContract ? feed_forward : width; }
  Index outputs(int part) const {
    return part == kProjection ? 2 * key_width() + width : part == kExpand ? feed_forward : width;
  }
};

// As PyTorch stores them: a linear layer's weight is [outputs][inputs], and a norm's is its gain.
template <class Float>
struct LayerParameters {
  struct Pair {
    Float *weight, *bias;
  };
  std::array<Pair, kLinearParts> linears;
  std::array<Pair, kNormParts> norms;
};

// The threads of a pass. Through GNU OpenMP's GOMP_parallel they are PyTorch's own, which would
// otherwise spin on the cores that ours need. Without it, the caller does every part.
struct Team {
  using Parallel = void(void (*body)(void*), void* context, unsigned threads, unsigned flags);

  // Calls body(part) for each part in [0, parts). It must not throw.
  void run(Index parts, const std::function<void(Index)>& body) const;

  int threads;
  Parallel* parallel = nullptr;
};

struct TrainingLayer {
  TrainingLayer(LayerSizes sizes, const LayerParameters<const float>& parameters);

  LayerSizes sizes;
  std::array<Linear, kLinearParts> linears, transposed;
  std::array<Norm, kNormParts> norms;
  Buffer mixed;  // from the forward pass, in the kernels' own layout
};

// What both passes read.
struct LayerInput {
  const float* tokens;
  // Dropout's factors before each norm, as [sequences][width], or null.
  std::array<const float*, kNormParts> dropout;
};

using LayerForward = void(TrainingLayer&, const LayerInput&, float* result, const Team&);
// From the gradient of the result to that of the tokens. The parameters' gradients are added to.
using LayerBackward = void(TrainingLayer&, const LayerInput&, const float* result_gradient,
                           float* token_gradient, const LayerParameters<float>& gradients,
                           const Team&);

}  // namespace vipfast
