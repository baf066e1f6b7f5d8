// The whole forward pass, and the table of all kernels. Compiled once per instruction set, with
// VIPFAST_ISA and VIPFAST_LANES.
#include <utility>

#include "../workspace.h"

#if VIPFAST_LANES > 4
#include <immintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

// A pragma after the shared headers, rather than compiler flags, keeps their inline functions
// portable: the linker may hand this file's copy of one to a caller on any CPU.
#if VIPFAST_LANES == 16 && defined(__clang__)
#pragma clang attribute push(__attribute__((target("avx512f,avx512dq,avx512vl,avx2,fma"))), \
                             apply_to = function)
#elif VIPFAST_LANES == 8 && defined(__clang__)
#pragma clang attribute push(__attribute__((target("avx2,fma"))), apply_to = function)
#elif VIPFAST_LANES == 16
#pragma GCC target("avx512f,avx512dq,avx512vl,avx2,fma")
#elif VIPFAST_LANES == 8
#pragma GCC target("avx2,fma")
#endif

#include "head.h"
#include "spatial.h"
#include "temporal.h"
#include "training/passes.h"

namespace vipfast::VIPFAST_ISA {
namespace {

constexpr Index kTokensAtOnce = 1 << 15;  // windows go in groups, so memory ignores the batch
constexpr Index kWorthSharing = 600'000;  // multiply-adds; less is done before a worker helps
constexpr Index kTasksPerThread = 16;     // enough to even out a slow core

// How many items to put in each part, at most `most`, so that the parts divide among the threads.
Index part_size(Index items, Index most, Index threads) {
  return ceil_div(items, round_up(ceil_div(items, most), threads));
}

class Pass {
 public:
  Pass(const PackedModel& model, const Request& request, Workspace& workspace)
      : model_(model), d_(model.dims), request_(request), workspace_(workspace) {
    const bool shared = request.batch * d_.multiply_adds() >= kWorthSharing;
    threads_ = shared ? static_cast<Index>(workspace.scratch.size()) : 1;
    sequences_ = request.batch * d_.sensors;
    summaries_ = workspace.summaries.reserve(sequences_ * d_.summary_stride());
    own_summaries_ =
        workspace.own_summaries.reserve(d_.own_path * sequences_ * d_.summary_stride());
    networks_ =
        workspace.network_summaries.reserve(request.batch * network_parts() * d_.summary_stride());
    own_terms_ = workspace.own_terms.reserve(sequences_ * d_.own_stride());
  }

  void run() {
    if (d_.spatial_layers) {
      encode_with_spatial_layers();
    } else {
      for_each_tile([&](const Tile& tile, Scratch& scratch) {
        encode_in_time(tile, scratch);
        summarise_tile(tile);
      });
    }
    if (d_.network_term) summarise_networks();
    extrapolate_all();
  }

 private:
  // Calls body(first, last, scratch) on ranges that together cover [0, items).
  template <class Body>
  void for_each_range(Index items, const Body& body) {
    const Index tasks = smaller(items, threads_ * kTasksPerThread);
    workspace_.for_each(tasks, threads_ > 1, [&](Index task, Scratch& scratch) {
      body(items * task / tasks, items * (task + 1) / tasks, scratch);
    });
  }

  template <class Body>
  void for_each_tile(const Body& body) {
    const Index vectors = larger(1, smaller(kTileVectors, kTileTokens / (d_.tokens() * kLanes)));
    Index size = part_size(sequences_, vectors * kLanes, threads_);
    if (size > kLanes) size = round_up(size, kLanes);
    for_each_range(ceil_div(sequences_, size), [&](Index first, Index last, Scratch& scratch) {
      const Rows x{scratch.tokens.data(), row_stride(d_.tokens() * size)};
      for (Index i = first; i < last; ++i)
        body(Tile{i * size, smaller(size, sequences_ - i * size), x}, scratch);
    });
  }

  void encode_in_time(const Tile& tile, Scratch& scratch) const {
    embed(model_, request_, tile, own_terms_, scratch);
    Lines ahead = next_sensors(model_, tile);
    for (Index i = 0; i < d_.temporal_layers; ++i)
      temporal_layer(d_, model_.layers[i], tile, scratch, ahead);
  }

  void encode_with_spatial_layers() {
    const Index tokens = sequences_ * d_.tokens(), q = d_.width();
    const Index size = round_up(part_size(tokens, kTokenBlock, threads_), kLanes);
    auto blocks = [&](Buffer& buffer, Index features) {
      return Blocks{buffer.reserve(ceil_div(tokens, size) * features * kBlockStride), features,
                    size, tokens};
    };
    const Blocks x = blocks(workspace_.tokens, q);
    // A layer writes the next one's keys and values while other blocks still read its own.
    const Blocks keys_values[] = {blocks(workspace_.keys_values[0], d_.key_width() + q),
                                  blocks(workspace_.keys_values[1], d_.key_width() + q)};
    const Layer* layers = model_.layers.data() + d_.temporal_layers;

    for_each_tile([&](const Tile& tile, Scratch& scratch) {
      encode_in_time(tile, scratch);
      copy_tile(d_, tile, x, Copy::kToBlocks);
    });
    for (Index i = -1; i < d_.spatial_layers; ++i) {
      workspace_.for_each(x.count(), threads_ > 1, [&](Index block, Scratch& scratch) {
        if (i >= 0) spatial_layer(d_, layers[i], x, keys_values[i % 2], block, scratch);
        if (i + 1 < d_.spatial_layers)
          project_keys_values(layers[i + 1], x, keys_values[(i + 1) % 2], block);
      });
    }
    for_each_tile([&](const Tile& tile, Scratch&) {
      copy_tile(d_, tile, x, Copy::kToTile);
      summarise_tile(tile);
    });
  }

  void summarise_tile(const Tile& tile) const {
    summarise(d_, model_.summary_weight, tile, summaries_);
    if (d_.own_path) summarise(d_, model_.own_summary_weight, tile, own_summaries_);
  }

  Index network_parts() const { return ceil_div(d_.sensors, kSummedAtOnce); }

  Encoded encoded(Index window) const {
    const Index first = window * d_.sensors, stride = d_.summary_stride();
    return {summaries_ + first * stride, networks_ + window * network_parts() * stride,
            own_summaries_ + d_.own_path * first * stride, own_terms_ + first * d_.own_stride()};
  }

  void summarise_networks() {
    const Index parts = network_parts(), stride = d_.summary_stride();
    workspace_.for_each(request_.batch * parts, threads_ > 1 && parts > 1, [&](Index i, Scratch&) {
      sum_network_part(model_, encoded(i / parts).summaries, i % parts, networks_ + i * stride);
    });
    for (Index window = 0; window < request_.batch; ++window) {
      float* sum = networks_ + window * parts * stride;
      for (Index part = 1; part < parts; ++part)
        for (Index f = 0; f < d_.head_width; ++f) sum[f] += sum[part * stride + f];
    }
  }

  void extrapolate_all() {
    const Index blocks = ceil_div(d_.locations, kTableBlock);
    for_each_range(request_.batch * blocks, [&](Index first, Index last, Scratch& scratch) {
      for (Index window = first / blocks; window * blocks < last; ++window) {
        const Index start = larger(first - window * blocks, 0) * kTableBlock;
        const Index stop = smaller((last - window * blocks) * kTableBlock, d_.locations);
        scratch.calendar.update(model_, request_.last[window]);
        extrapolate(model_, encoded(window), start, stop,
                    request_.forecast + window * d_.horizon * d_.locations, scratch);
      }
    });
  }

  const PackedModel& model_;
  const Dims& d_;
  const Request request_;
  Workspace& workspace_;
  Index threads_, sequences_;
  float *summaries_, *own_summaries_, *networks_, *own_terms_;
};

}  // namespace

// values, [batch][history][m], to forecast, [batch][horizon][n], as `Reference.forward` in Python.
void forward(const PackedModel& model, const Request& request, Workspace& workspace) {
  const Dims& d = model.dims;
  const Index group = larger(1, kTokensAtOnce / (d.sensors * d.tokens()));
  for (Index first = 0; first < request.batch; first += group) {
    const Request part{request.values + first * d.history * d.sensors, request.last + first,
                       request.forecast + first * d.horizon * d.locations,
                       smaller(group, request.batch - first)};
    Pass(model, part, workspace).run();
  }
}

double multiply_add_loop(Index iterations) {
  constexpr int kSums = kTileVectors * kTileFeatures;
  volatile float unknown = 0.5f;  // so that the compiler can neither fold nor drop the loop
  const Vec factor = splat(unknown);
  Vec sums[kSums];
  VIPFAST_UNROLL for (int i = 0; i < kSums; ++i) sums[i] = splat(unknown);
  for (Index k = 0; k < iterations; ++k) {
    VIPFAST_UNROLL for (int i = 0; i < kSums; ++i) sums[i] = sums[i] * factor + factor;
  }
  VIPFAST_UNROLL for (int i = 1; i < kSums; ++i) sums[0] += sums[i];
  for (int lane = 0; lane < kLanes; ++lane) unknown = sums[0][lane];
  return 2.0 * kLanes * kSums * static_cast<double>(iterations);
}

extern const Kernels kKernels{forward, multiply_add_loop, training::layer_forward,
                              training::layer_backward};

}  // namespace vipfast::VIPFAST_ISA

#if VIPFAST_LANES > 4 && defined(__clang__)
#pragma clang attribute pop
#endif
