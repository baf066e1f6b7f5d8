// Training takes a tile of sequences at a time, one to each lane, as [feature][position][lane].
// This file moves tiles from and to PyTorch's layout.
#pragma once

#include "../matmul.h"

namespace vipfast::VIPFAST_ISA::training {

// Tokens that go through all of a layer's linear parts together, while they stay in L2.
constexpr Index kChunk = 96, kChunkStride = row_stride(kChunk);

// Features of some tokens. The rows are padded, so that whole squares can be transposed.
struct Table : Rows {
  Table(Index features, Index row) : Rows{nullptr, row}, memory(round_up(features, kLanes) * row) {
    data = memory.data();
  }

  Buffer memory;
};

struct Tiling {
  explicit Tiling(const LayerSizes& sizes)
      : tokens(sizes.length * kLanes),
        stride(row_stride(tokens)),
        count(ceil_div(sizes.sequences, kLanes)) {}

  Index tokens, stride;  // of one tile
  Index count;
};

// Some whole vectors of a tile's tokens.
struct Chunk {
  Index first, tokens;
};

// Where one tile's sequences are stored. Lanes beyond the last sequence read as zeros, and so add
// nothing to a gradient.
class TileMap {
 public:
  TileMap(const LayerSizes& sizes, Index tile)
      : sizes_(sizes), lanes_(smaller(kLanes, sizes.sequences - tile * kLanes)) {
    for (Index lane = 0; lane < lanes_; ++lane) {
      const Index sequence = sequences_[lane] = tile * kLanes + lane;
      const Index group = sequence / sizes.interleaved;
      starts_[lane] = sequence + group * (sizes.length - 1) * sizes.interleaved;
    }
  }

  void read(const float* tokens, Chunk chunk, Rows to) const {
    for (Index t = 0; t < chunk.tokens; t += kLanes)
      read_vector(tokens + offset_of(chunk.first + t), starts_, to.from(0, t));
  }

  // From [sequence][width] to [feature][lane].
  void read_by_sequence(const float* values, Rows to) const { read_vector(values, sequences_, to); }

  void write(Rows from, Chunk chunk, float* tokens) const {
    const Index width = sizes_.width;
    for (Index t = 0; t < chunk.tokens; t += kLanes) {
      float* to = tokens + offset_of(chunk.first + t);
      for (Index f = 0; f < width; f += kLanes) {
        alignas(Vec) float square[kLanes * kLanes];
        transpose(from.at(f, t), from.stride, square, kLanes);
        for (Index lane = 0; lane < lanes_; ++lane)
          store_first(to + starts_[lane] * width + f, load(square + lane * kLanes), width - f);
      }
    }
  }

 private:
  // How far a token's position is stored from the start of its sequence.
  Index offset_of(Index token) const { return token / kLanes * sizes_.interleaved * sizes_.width; }

  void read_vector(const float* from, const Index* rows, Rows to) const {
    const Index width = sizes_.width;
    for (Index f = 0; f < width; f += kLanes) {
      alignas(Vec) float square[kLanes * kLanes];
      for (Index lane = 0; lane < kLanes; ++lane)
        store(square + lane * kLanes,
              lane < lanes_ ? load_first(from + rows[lane] * width + f, width - f) : Vec{});
      transpose(square, kLanes, to.at(f), to.stride);
    }
  }

  const LayerSizes& sizes_;
  const Index lanes_;                         // that hold a sequence
  Index sequences_[kLanes], starts_[kLanes];  // each one's number, and its first stored row
};

}  // namespace vipfast::VIPFAST_ISA::training
