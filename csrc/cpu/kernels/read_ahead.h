// On a large network the next piece of work's data is far from the core. This asks for it a little
// at a time beside a product's steps, where waiting is free; asked for all at once, it would stall.
#pragma once

#include "matmul.h"

namespace vipfast::VIPFAST_ISA {

// Memory that will be read in order.
struct Lines {
  const float *next = nullptr, *end = nullptr;

  VIPFAST_INLINE void beside_step() {
    if (next >= end) return;
    __builtin_prefetch(next, 0, 2);
    next += kLine;
  }
};

// The summaries that some links point at.
struct LinkedRows {
  const int32_t *link = nullptr, *end = nullptr;
  const float* summaries = nullptr;
  Index stride = 0;

  VIPFAST_INLINE void beside_step() {
    if (link == end) return;
    const float* row = summaries + *link++ * stride;
    __builtin_prefetch(row, 0, 2);
    __builtin_prefetch(row + kLine, 0, 2);
    if (stride == 2 * kLine) return;
    __builtin_prefetch(row + 2 * kLine, 0, 2);
    __builtin_prefetch(row + 3 * kLine, 0, 2);
  }
};

// What one panel of locations will read.
struct PanelAhead {
  Lines table;
  LinkedRows rows;

  VIPFAST_INLINE void beside_step() { table.beside_step(), rows.beside_step(); }
};

// A product's `Finish` that also moves `ahead` on.
template <class Finish, class Ahead>
struct Beside {
  Ahead ahead;

  VIPFAST_INLINE void beside_step() { ahead.beside_step(); }
  VIPFAST_INLINE Vec operator()(Vec x, int vector) { return Finish{}(x, vector); }
};

template <class Finish = Keep, class Ahead>
VIPFAST_INLINE void apply_beside(Ahead& ahead, const Linear& linear, ConstRows in, Index vectors,
                                 Rows out, ConstRows addend = {}) {
  ahead = apply(linear, in, vectors, out, addend, Beside<Finish, Ahead>{ahead}).ahead;
}

}  // namespace vipfast::VIPFAST_ISA
