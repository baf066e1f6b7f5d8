// Spatial layers: attention over all sensors of one step, with an online softmax.
//
// Tokens are numbered (window * tokens + token) * sensors + sensor and cut into blocks, so that a
// block may hold several small steps or a part of a large one.
#pragma once

#include "layer.h"
#include "tile.h"

namespace vipfast::VIPFAST_ISA {

struct Blocks {
  float* data;
  Index features, size, tokens;  // `size` tokens to a block, `tokens` in all

  Index count() const { return ceil_div(tokens, size); }
  Index tokens_in(Index block) const { return smaller(size, tokens - block * size); }
  Rows rows(Index block) const { return {data + block * features * kBlockStride, kBlockStride}; }
};

enum class Copy { kToBlocks, kToTile };

inline void copy_tile(const Dims& d, const Tile& tile, const Blocks& blocks, Copy direction) {
  for (Index lane = 0; lane < tile.count;) {
    const Run run = run_at(tile, lane, d.sensors);
    for (Index t = 0; t < d.tokens(); ++t) {
      const Index first = (run.window * d.tokens() + t) * d.sensors + run.sensor;
      for (Index done = 0, count; done < run.count; done += count) {
        const Index token = first + done;
        count = smaller(smaller(run.count - done, kLanes), blocks.size - token % blocks.size);
        Rows from = tile.x.from(0, t * tile.count + lane + done);
        Rows to = blocks.rows(token / blocks.size).from(0, token % blocks.size);
        if (direction == Copy::kToTile) std::swap(from, to);
        for (Index f = 0; f < blocks.features; ++f) store_first(to.at(f), load(from.at(f)), count);
      }
    }
    lane += run.count;
  }
}

// Fetches the next block's keys or values while this block's are multiplied. The pace gets through
// them in the steps that a whole block of queries takes.
struct FetchAhead : PlainSteps {
  static constexpr Index kBytesPerStep =
      ceil_div(kBlockStride * 4 * kPanel * kTileFeatures, kTokenBlock* kTokenBlock);
  const char* next = nullptr;

  VIPFAST_INLINE void beside_step() {
    __builtin_prefetch(next, 0, 2);
    next += kBytesPerStep;
  }
  VIPFAST_INLINE Vec operator()(Vec x, int) { return x; }
};

struct ExpAndSum : FetchAhead {
  static constexpr int kMostFeatures = kLanes == 4 ? 4 : kGroup;  // NEON's exp2 needs the registers
  Vec sums[kTileVectors] = {};

  VIPFAST_INLINE Vec operator()(Vec x, int vector) {
    const Vec weight = exp2(x);
    sums[vector] += weight;
    return weight;
  }
};

// The running softmax of one panel of queries, for one head.
//
// Weights are 2^(score - reference), where the reference is some score already seen rather than the
// maximum. That is as exact in floating point, and saves a pass for the maximum and a rescale for
// each tile. The reference moves only when the weights grow too large.
struct OnlineSoftmax {
  static constexpr float kLargestSum = 1 << 30;

  ConstRows queries;
  Index vectors;
  float *negated_reference, *total;
  Rows sums, scores;

  void start(Factors<> keys, Index value_width) const {
    keys.features = 1;
    matmul(keys, queries, vectors, {}, scores);
    for (Index i = 0; i < vectors * kLanes; i += kLanes) {
      store(negated_reference + i, -load(scores.at(0, i)));
      store(total + i, Vec{});
      for (Index f = 0; f < value_width; ++f) store(sums.at(f, i), Vec{});
    }
  }

  void add(const Factors<>& keys, const Factors<kBlockStride>& values, FetchAhead& next_keys,
           FetchAhead& next_values) const {
    const Start shifted{nullptr, {negated_reference, 0}};
    ExpAndSum tile = matmul(keys, queries, vectors, shifted, scores, ExpAndSum{next_keys});
    next_keys = tile;
    if (any_above(tile.sums[0], splat(kLargestSum)) ||
        any_above(tile.sums[1], splat(kLargestSum)) ||
        any_above(tile.sums[2], splat(kLargestSum))) {
      tile = move_reference(keys, values.features, tile);
    }
    for (Index v = 0; v < vectors; ++v)
      store(total + v * kLanes, load(total + v * kLanes) + tile.sums[v]);
    next_values = matmul(values, scores, vectors, {nullptr, sums}, sums, next_values);
  }

  // Redoes a tile. Lanes that did not overflow get the same bits as before, whatever their
  // neighbours hold.
  ExpAndSum move_reference(const Factors<>& keys, Index value_width, const ExpAndSum& first) const {
    ExpAndSum redone;
    matmul(keys, queries, vectors, {nullptr, {negated_reference, 0}}, scores);
    for (int v = 0; v < vectors; ++v) {
      const Index i = v * kLanes;
      Vec top = {};
      for (Index key = 0; key < keys.features; ++key) top = max(top, load(scores.at(key, i)));
      const Vec rise = first.sums[v] > kLargestSum ? top : Vec{};
      const Vec shrink = rise > 0 ? exp2(-rise) : splat(1.0f);
      store(negated_reference + i, load(negated_reference + i) - rise);
      store(total + i, load(total + i) * shrink);
      for (Index f = 0; f < value_width; ++f) store(sums.at(f, i), load(sums.at(f, i)) * shrink);
      for (Index key = 0; key < keys.features; ++key)
        store(scores.at(key, i), redone(load(scores.at(key, i)) - rise, v));
    }
    return redone;
  }
};

struct Head {
  Index key_row, key_width, value_row, value_width;
};

// Eq. 12 for one head: mixed = softmax(Q K^T) V, from `count` queries of one step to the keys
// [first_key, first_key + sensors). `queries` is [key width][count], `mixed` [value width][count].
inline void attend(const Head& head, const Blocks& keys_values, Index first_key, Index sensors,
                   Rows queries, Index count, Rows mixed, Scratch& scratch) {
  auto softmax_of = [&](const Panels& p) {
    return OnlineSoftmax{queries.from(0, p.first),
                         p.vectors,
                         scratch.softmax.data() + p.first,
                         scratch.softmax.data() + kBlockStride + p.first,
                         {scratch.attended.data() + p.first * head.value_width, p.vectors * kLanes},
                         {scratch.scores.data(), kPanel}};
  };
  for (Index key = first_key, run; key < first_key + sensors; key += run) {
    run = smaller(first_key + sensors - key, keys_values.size - key % keys_values.size);
    const Rows block = keys_values.rows(key / keys_values.size).from(0, key % keys_values.size);
    const Rows next =
        keys_values.rows(smaller(key / keys_values.size + 1, keys_values.count() - 1));
    FetchAhead next_keys{{}, reinterpret_cast<const char*>(next.at(head.key_row))};
    FetchAhead next_values{{}, reinterpret_cast<const char*>(next.at(head.value_row))};
    for (Panels p(count); p.next();) {
      const OnlineSoftmax softmax = softmax_of(p);
      for (Index j = 0; j < run; j += kKeyTile) {
        const Index size = smaller(kKeyTile, run - j);
        const Factors<> keys{block.at(head.key_row, j), head.key_width, size, kBlockStride};
        if (key == first_key && j == 0) softmax.start(keys, head.value_width);
        softmax.add(keys, {block.at(head.value_row, j), size, head.value_width, 1}, next_keys,
                    next_values);
      }
    }
  }
  for (Panels p(count); p.next();) {
    const OnlineSoftmax softmax = softmax_of(p);
    for (Index i = 0; i < p.vectors * kLanes; i += kLanes) {
      const Vec share = 1.0f / load(softmax.total + i);
      // An overhang lands on the next step's queries, which are written later.
      for (Index f = 0; f < head.value_width; ++f)
        store(mixed.at(f, p.first + i), load(softmax.sums.at(f, i)) * share);
    }
  }
}

// Eq. 10 and 11 for one block: x, [q][tokens], to K and V, [q' + q][tokens].
inline void project_keys_values(const Layer& layer, const Blocks& x, const Blocks& keys_values,
                                Index block) {
  for (Panels p(x.tokens_in(block)); p.next();)
    apply(layer.key_value, x.rows(block).from(0, p.first), p.vectors,
          keys_values.rows(block).from(0, p.first));
}

// One ATT_s of Eq. 3, in place on one block of x: Eq. 9, Eq. 12, and the rest of the layer.
inline void spatial_layer(const Dims& d, const Layer& layer, const Blocks& x,
                          const Blocks& keys_values, Index block, Scratch& scratch) {
  const Index tokens = x.tokens_in(block), values = d.width() / d.heads();
  const Rows queries{scratch.projected.data(), kBlockStride};
  const Rows mixed{scratch.mixed.data(), kBlockStride};
  for (Panels p(tokens); p.next();)
    apply(layer.query, x.rows(block).from(0, p.first), p.vectors, queries.from(0, p.first));
  for (Index done = 0, count; done < tokens; done += count) {
    const Index token = block * x.size + done, first_key = token - token % d.sensors;
    count = smaller(tokens - done, first_key + d.sensors - token);
    Index column = 0;
    for (Index h = 0; h < d.heads(); column += d.key_widths[h++])
      attend({column, d.key_widths[h], layer.query.features + h * values, values}, keys_values,
             first_key, d.sensors, queries.from(column, done), count, mixed.from(h * values, done),
             scratch);
  }
  for (Panels p(tokens); p.next();)
    finish_layer(layer, x.rows(block).from(0, p.first), mixed.from(0, p.first), p.vectors, scratch,
                 NothingAhead{});
}

}  // namespace vipfast::VIPFAST_ISA
