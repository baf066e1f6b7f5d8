// The seasonal profile's shape, rebuilt from its two factors.
#pragma once

#include "matmul.h"

namespace vipfast::VIPFAST_ISA {

// One row of `shape` for each of a window's steps [first, first + count). Zeros if not seasonal.
inline void profile_shape(const Dims& d, const Calendar& calendar, Index first, Index count,
                          ConstRows weights, Index vectors, Rows shape) {
  Index done = 0;
  do {
    const float* basis =
        calendar.basis.data() + done * (d.history + d.horizon) + first * kRankChunk;
    matmul(Factors<kRankChunk>{basis, smaller(kRankChunk, d.rank() - done), count, 1},
           {weights.data + done * weights.stride, weights.stride}, vectors,
           {nullptr, done ? shape : ConstRows()}, shape);
  } while ((done += kRankChunk) < d.rank());
}

}  // namespace vipfast::VIPFAST_ISA
