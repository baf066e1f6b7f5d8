#include "training_layer.h"

#include <atomic>
#include <utility>

#include "thread_pool.h"

namespace vipfast {
namespace {

// Parts are claimed, because OpenMP may give fewer threads than it was asked for.
struct Job {
  void work() {
    const FlushDenormals flush;
    for (Index part = next++; part < parts; part = next++) body(part);
  }

  const std::function<void(Index)>& body;
  const Index parts;
  std::atomic<Index> next{0};
};

}  // namespace

void Team::run(Index parts, const std::function<void(Index)>& body) const {
  Job job{body, parts};
  if (parts <= 1 || !parallel) return job.work();
  // All of the threads, even for fewer parts: a smaller team would end the others.
  parallel([](void* shared) { static_cast<Job*>(shared)->work(); }, &job, threads, 0);
}

TrainingLayer::TrainingLayer(LayerSizes given, const LayerParameters<const float>& parameters)
    : sizes(std::move(given)) {
  for (int part = 0; part < kLinearParts; ++part) {
    const Index inputs = sizes.inputs(part), outputs = sizes.outputs(part);
    const float* weight = parameters.linears[part].weight;
    linears[part] = pack(inputs, outputs, [&](Index k, Index f) { return weight[f * inputs + k]; });
    linears[part].bias = Buffer(parameters.linears[part].bias, outputs);
    transposed[part] =
        pack(outputs, inputs, [&](Index k, Index f) { return weight[k * inputs + f]; });
  }
  for (int part = 0; part < kNormParts; ++part)
    norms[part] = {Buffer(parameters.norms[part].weight, sizes.width),
                   Buffer(parameters.norms[part].bias, sizes.width)};
}

}  // namespace vipfast
