// On a large network the next piece of work's data is far from the core. This asks for it a little
// at a time, in turns between a product's tiles, where waiting is free; asked for all at once, it
// would stall.
#pragma once

#include "matmul.h"

namespace vipfast::VIPFAST_ISA {

VIPFAST_INLINE void ask_for(const void* address) { __builtin_prefetch(address, 0, 2); }

// Rounded up. In 32 bits, since older CPUs take most of a tile's time to divide in 64.
VIPFAST_INLINE Index each_of(Index turns, Index items) {
  return static_cast<uint32_t>(items + turns - 1) / static_cast<uint32_t>(turns);
}

// Memory that will be read in order.
struct Lines {
  static constexpr Index kBytes = kLine * sizeof(float);
  const char *next = nullptr, *end = nullptr;
  Index each_turn = 0;

  Lines() = default;
  Lines(const void* first, const void* stop, Index turns)
      : next(static_cast<const char*>(first)),
        end(static_cast<const char*>(stop)),
        each_turn(each_of(turns, ceil_div(end - next, kBytes)) * kBytes) {}

  VIPFAST_INLINE void take_turn() {
    const char* line = next;
    for (const char* stop = line + smaller(each_turn, end - line); line < stop; line += kBytes)
      ask_for(line);
    next = line;
  }
};

// Where a piece of work is narrower than a block of the table, each asks for its share of the next.
VIPFAST_INLINE Lines share_of_next_block(const BlockedTable& table, Index first, Index count,
                                         Index turns) {
  auto after = [&](Index item) {
    return table.data.data() + smaller((item + kTableBlock) * table.rows, table.data.size());
  };
  return {after(first), after(first + count), turns};
}

// The summaries that some links point at.
struct LinkedRows {
  const Links *link = nullptr, *end = nullptr;
  const float* summaries = nullptr;
  Index stride = 0, each_turn = 0;

  VIPFAST_INLINE void take_turn() {
    const Links* stop = link + smaller(each_turn, end - link);
    for (Index f = 0; f < stride; f += kLine) {
      for (const Links* some = link; some < stop; ++some) {
        VIPFAST_UNROLL for (int j = 0; j < kLinkGroup; ++j) ask_for(summaries + some->start(j) + f);
      }
    }
    link = stop;
  }
};

// A block's part of each row of the forecast.
struct OutputRows {
  float* row = nullptr;
  Index left = 0, stride = 0, each_turn = 0, column = 0;

  VIPFAST_INLINE void take_turn() {
    for (Index i = 0; i < each_turn && left; ++i) {
      __builtin_prefetch(row + column, 1, 2);
      if ((column += kLine) == kTableBlock) column = 0, row += stride, --left;
    }
  }
};

struct NothingAhead {
  VIPFAST_INLINE void take_turn() {}
};

// A product's `Finish` that also gives `ahead` its turns.
template <class Finish, class Ahead>
struct Beside : Finish {
  Ahead* ahead;

  VIPFAST_INLINE void before_tile() { ahead->take_turn(); }
};

template <class Finish = Keep, class Ahead>
VIPFAST_INLINE void apply_beside(Ahead& ahead, const Linear& linear, ConstRows in, Index vectors,
                                 Rows out, ConstRows addend = {}) {
  apply(linear, in, vectors, out, addend, Beside<Finish, Ahead>{{}, &ahead});
}

}  // namespace vipfast::VIPFAST_ISA
