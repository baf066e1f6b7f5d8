// A whole layer for training, as `MaskedLayer.forward` in Python:
//
//   mixed = attend(x W_projection)
//   attended = LayerNorm(x + mixed W_out)
//   result = LayerNorm(attended + ReLU(attended W_expand) W_contract)
#pragma once

#include "attention.h"
#include "steps.h"

namespace vipfast::VIPFAST_ISA::training {

// One thread's memory and sums.
class Worker {
 public:
  Worker(TrainingLayer& layer, const LayerInput& input, const Tiling& tiling)
      : sizes_(layer.sizes),
        input_(input),
        tiling_(tiling),
        mixed_(layer.mixed.data()),
        attention_(sizes_),
        projection_(layer, kProjection),
        out_(layer, kOut),
        expand_(layer, kExpand),
        contract_(layer, kContract),
        attention_norm_(layer, kAttentionNorm),
        feed_forward_norm_(layer, kFeedForwardNorm),
        x_(sizes_.width, tiling.stride),
        projected_(sizes_.outputs(kProjection), tiling.stride),
        d_mixed_(sizes_.width, tiling.stride),
        d_projected_(sizes_.outputs(kProjection), tiling.stride),
        attended_(sizes_.width, kChunkStride),
        hidden_(sizes_.feed_forward, kChunkStride),
        result_(sizes_.width, kChunkStride),
        d_outputs_(larger(sizes_.feed_forward, sizes_.outputs(kProjection)), kChunkStride) {}

  static Index mixed_size(const LayerSizes& sizes, const Tiling& tiling) {
    return round_up(sizes.width, kLanes) * tiling.stride;
  }

  void forward(Index tile, float* result) {
    const TileMap map(sizes_, tile);
    const Rows mixed = mixed_of(tile);
    project(map);
    attention_.forward(projected_, mixed);
    for_each_chunk([&](Chunk chunk) {
      finish(mixed, chunk);
      map.write(result_, chunk, result);
    });
  }

  // x_ becomes its own gradient on the way.
  void backward(Index tile, const float* result_gradient, float* token_gradient) {
    const TileMap map(sizes_, tile);
    const Rows mixed = mixed_of(tile);
    project(map);
    for_each_chunk([&](Chunk chunk) {
      finish(mixed, chunk);
      map.read(result_gradient, chunk, result_);
      undo_finish(mixed, chunk);
    });
    attention_.backward(projected_, d_mixed_, d_projected_);
    for_each_chunk([&](Chunk chunk) {
      const Rows x = attended_, dx = x_.from(0, chunk.first);
      map.read(input_.tokens, chunk, x);
      for (Index f = 0; f < sizes_.outputs(kProjection); ++f)
        for (Index t = 0; t < chunk.tokens; t += kLanes)
          store(d_outputs_.at(f, t), load(d_projected_.at(f, chunk.first + t)));
      projection_.add_gradients(x, d_outputs_, chunk);
      projection_.backward(d_outputs_, chunk, dx, true);
      map.write(dx, chunk, token_gradient);
    });
  }

  void hand_over(const LayerParameters<float>& gradients) const {
    projection_.hand_over(gradients.linears[kProjection]);
    out_.hand_over(gradients.linears[kOut]);
    expand_.hand_over(gradients.linears[kExpand]);
    contract_.hand_over(gradients.linears[kContract]);
    attention_norm_.hand_over(gradients.norms[kAttentionNorm]);
    feed_forward_norm_.hand_over(gradients.norms[kFeedForwardNorm]);
  }

 private:
  Rows mixed_of(Index tile) const {
    return {mixed_ + tile * mixed_size(sizes_, tiling_), tiling_.stride};
  }

  template <class Body>
  void for_each_chunk(const Body& body) const {
    for (Index first = 0; first < tiling_.tokens; first += kChunk)
      body(Chunk{first, smaller(kChunk, tiling_.tokens - first)});
  }

  void project(const TileMap& map) {
    attention_norm_.start_tile(map, input_);
    feed_forward_norm_.start_tile(map, input_);
    for_each_chunk([&](Chunk chunk) {
      const Rows x = x_.from(0, chunk.first);
      map.read(input_.tokens, chunk, x);
      projection_.forward(x, chunk, projected_.from(0, chunk.first));
    });
  }

  // All that follows attention, into result_.
  void finish(Rows mixed, Chunk chunk) {
    out_.forward(mixed.from(0, chunk.first), chunk, attention_norm_.change());
    attention_norm_.forward(x_.from(0, chunk.first), chunk, attended_);
    expand_.forward<Relu>(attended_, chunk, hidden_);
    contract_.forward(hidden_, chunk, feed_forward_norm_.change());
    feed_forward_norm_.forward(attended_, chunk, result_);
  }

  // From the result's gradient in result_, to d_mixed_ and the residual's gradient in x_.
  void undo_finish(Rows mixed, Chunk chunk) {
    const Rows d_attended = result_, d_hidden = d_outputs_;
    feed_forward_norm_.backward(result_, chunk, d_attended);
    contract_.add_gradients(hidden_, feed_forward_norm_.change(), chunk);
    contract_.backward(feed_forward_norm_.change(), chunk, d_hidden, false);
    for (Index f = 0; f < sizes_.feed_forward; ++f)
      for (Index t = 0; t < chunk.tokens; t += kLanes)
        store(d_hidden.at(f, t), load(hidden_.at(f, t)) > 0.0f ? load(d_hidden.at(f, t)) : Vec{});
    expand_.add_gradients(attended_, d_hidden, chunk);
    expand_.backward(d_hidden, chunk, d_attended, true);
    attention_norm_.backward(d_attended, chunk, x_.from(0, chunk.first));
    out_.add_gradients(mixed.from(0, chunk.first), attention_norm_.change(), chunk);
    out_.backward(attention_norm_.change(), chunk, d_mixed_.from(0, chunk.first), false);
  }

  const LayerSizes& sizes_;
  const LayerInput input_;
  const Tiling tiling_;
  float* const mixed_;
  Attention attention_;
  LinearStep projection_, out_, expand_, contract_;
  NormStep attention_norm_, feed_forward_norm_;
  Table x_, projected_, d_mixed_, d_projected_;   // of a tile
  Table attended_, hidden_, result_, d_outputs_;  // of a chunk
};

// Calls body(worker, tile) for every tile. Each worker's share is fixed, so that the same number of
// threads gives the same sums bit for bit.
template <class Body>
std::vector<std::unique_ptr<Worker>> share_tiles(TrainingLayer& layer, const LayerInput& input,
                                                 const Team& team, const Body& body) {
  const Tiling tiling(layer.sizes);
  const Index parts = smaller(team.threads, tiling.count);
  std::vector<std::unique_ptr<Worker>> workers;
  for (Index part = 0; part < parts; ++part) workers.emplace_back(new Worker(layer, input, tiling));
  team.run(parts, [&](Index part) {
    const Index end = tiling.count * (part + 1) / parts;
    for (Index tile = tiling.count * part / parts; tile < end; ++tile) body(*workers[part], tile);
  });
  return workers;
}

inline void layer_forward(TrainingLayer& layer, const LayerInput& input, float* result,
                          const Team& team) {
  const Tiling tiling(layer.sizes);
  layer.mixed.reserve(tiling.count * Worker::mixed_size(layer.sizes, tiling), false);
  share_tiles(layer, input, team,
              [&](Worker& worker, Index tile) { worker.forward(tile, result); });
}

inline void layer_backward(TrainingLayer& layer, const LayerInput& input,
                           const float* result_gradient, float* token_gradient,
                           const LayerParameters<float>& gradients, const Team& team) {
  const auto workers = share_tiles(layer, input, team, [&](Worker& worker, Index tile) {
    worker.backward(tile, result_gradient, token_gradient);
  });
  for (const auto& worker : workers) worker->hand_over(gradients);
}

}  // namespace vipfast::VIPFAST_ISA::training
