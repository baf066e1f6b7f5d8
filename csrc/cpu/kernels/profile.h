// The seasonal values s (the standardised profile), rebuilt from its two factors.
#pragma once

#include "read_ahead.h"

namespace vipfast::VIPFAST_ISA {

// seasonal[step] = basis[step's slot] . weights, for a window's steps [first, first + count).
// `weights` is [rank][locations] and `seasonal` [count][locations]. A rank of 0 gives zeros.
template <class Ahead>
void seasonal_values(const Dims& d, const Calendar& calendar, Index first, Index count,
                     ConstRows weights, Index vectors, Rows seasonal, Ahead& ahead) {
  Index done = 0;
  do {
    const float* basis =
        calendar.basis.data() + done * (d.history + d.horizon) + first * kRankChunk;
    matmul(Factors<kRankChunk>{basis, smaller(kRankChunk, d.rank() - done), count, 1},
           {weights.data + done * weights.stride, weights.stride}, vectors,
           {nullptr, done ? seasonal : ConstRows()}, seasonal, Beside<Keep, Ahead>{{}, &ahead});
  } while ((done += kRankChunk) < d.rank());
}

}  // namespace vipfast::VIPFAST_ISA
