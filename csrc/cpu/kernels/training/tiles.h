// Training takes sequences in bundles, one to each lane. A tile is one bundle, or several short
// ones, as [feature][bundle][position][lane]. This file moves tiles from and to PyTorch's layout.
#pragma once

#include "../matmul.h"

namespace vipfast::VIPFAST_ISA::training {

// Tokens that go through all of a layer's linear parts together, while they stay in L2.
constexpr Index kChunk = 96;
constexpr Index kChunkVectors = kChunk / kLanes, kChunkStride = row_stride(kChunk);

// Features of some tokens. The rows are padded, so that whole squares can be transposed.
struct Table : Rows {
  Table(Index features, Index row) : Rows{nullptr, row}, memory(round_up(features, kLanes) * row) {
    data = memory.data();
  }

  Buffer memory;
};

struct Tiling {
  explicit Tiling(const LayerSizes& sizes)
      : bundles(larger(1, kChunkVectors / sizes.length)),
        tokens(bundles * sizes.length * kLanes),
        stride(row_stride(tokens)),
        count(ceil_div(sizes.sequences, bundles * kLanes)) {}

  Index bundles, tokens, stride;  // of one tile
  Index count;
};

// Some whole vectors of a tile's tokens.
struct Chunk {
  Index first, tokens;

  Index vectors() const { return tokens / kLanes; }
};

// Where one tile's sequences are stored. Lanes beyond the last sequence read as zeros, and so add
// nothing to a gradient.
class TileMap {
 public:
  TileMap(const LayerSizes& sizes, const Tiling& tiling, Index tile)
      : sizes_(sizes),
        first_(tile * tiling.bundles * kLanes),
        count_(smaller(tiling.bundles * kLanes, sizes.sequences - first_)) {
    for (Index i = 0; i < count_; ++i) {
      const Index group = (first_ + i) / sizes.interleaved;
      starts_[i] = first_ + i + group * (sizes.length - 1) * sizes.interleaved;
    }
  }

  void read(const float* tokens, Chunk chunk, Rows to) const {
    for (Index v = 0; v < chunk.vectors(); ++v) {
      Index rows[kLanes];
      const Index lanes = rows_of(chunk.first / kLanes + v, rows);
      read_vector(tokens, rows, lanes, to.from(0, v * kLanes));
    }
  }

  // From [sequence][width] to [feature][bundle][lane].
  void read_by_sequence(const float* values, Rows to) const {
    for (Index i = 0; i < count_; i += kLanes) {
      Index rows[kLanes];
      for (Index lane = 0; lane < kLanes; ++lane) rows[lane] = first_ + i + lane;
      read_vector(values, rows, count_ - i, to.from(0, i));
    }
  }

  void write(Rows from, Chunk chunk, float* tokens) const {
    const Index width = sizes_.width;
    for (Index v = 0; v < chunk.vectors(); ++v) {
      Index rows[kLanes];
      const Index lanes = rows_of(chunk.first / kLanes + v, rows);
      for (Index f = 0; f < width; f += kLanes) {
        alignas(Vec) float square[kLanes * kLanes];
        transpose(from.at(f, v * kLanes), from.stride, square, kLanes);
        for (Index lane = 0; lane < lanes; ++lane)
          store_first(tokens + rows[lane] * width + f, load(square + lane * kLanes), width - f);
      }
    }
  }

 private:
  // The stored rows of one vector of tokens, and how many there are.
  Index rows_of(Index vector, Index* rows) const {
    const Index first = vector / sizes_.length * kLanes, position = vector % sizes_.length;
    const Index lanes = smaller(kLanes, count_ - first);
    for (Index lane = 0; lane < lanes; ++lane)
      rows[lane] = starts_[first + lane] + position * sizes_.interleaved;
    return lanes;
  }

  void read_vector(const float* from, const Index* rows, Index lanes, Rows to) const {
    const Index width = sizes_.width;
    for (Index f = 0; f < width; f += kLanes) {
      alignas(Vec) float square[kLanes * kLanes];
      for (Index lane = 0; lane < kLanes; ++lane)
        store(square + lane * kLanes,
              lane < lanes ? load_first(from + rows[lane] * width + f, width - f) : Vec{});
      transpose(square, kLanes, to.at(f), to.stride);
    }
  }

  const LayerSizes& sizes_;
  const Index first_, count_;  // sequences
  Index starts_[kChunk];       // each one's first stored row
};

}  // namespace vipfast::VIPFAST_ISA::training
