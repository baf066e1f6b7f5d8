// Vector exp2 and GELU, from minimax polynomials.
#pragma once

#include "simd.h"

namespace vipfast::VIPFAST_ISA {

// 2^x within a relative 3e-6. A very large x gives at least 2^126, and a very small one about 0.
VIPFAST_INLINE Vec exp2(Vec x) {
#if VIPFAST_LANES == 16
  const Vec f = _mm512_reduce_ps(x, _MM_FROUND_TO_NEG_INF | _MM_FROUND_NO_EXC);
#else
  constexpr float kRounder = 12582912.0f;  // 1.5 * 2^23: adding it rounds to a whole number
  x = -max(-max(x, splat(-125.0f)), splat(-126.0f));
  const Vec whole = (x - 0.5f) + kRounder;
  const Vec f = x - (whole - kRounder);
#endif
  const Vec power =
      (((0.0134268096f * f + 0.052242273f) * f + 0.241280299f) * f + 0.693044833f) * f + 1.0f;
#if VIPFAST_LANES == 16
  return _mm512_scalef_ps(power, x);
#else
  using Bits = uint32_t __attribute__((vector_size(kLanes * 4)));
  return Vec(Bits(power) + (Bits(whole) << 23));
#endif
}

// The exact GELU within 1e-6, as max(x, 0) - |x| Phi(-|x|) with a polynomial for log2 Phi(-|x|).
VIPFAST_INLINE Vec gelu(Vec x) {
  const Vec a = abs(x);
  const Vec high = ((-0.000488102124f * a + 0.00719871843f) * a - 0.052146632f) * a - 0.459595844f;
  return max(Vec{}, x) - a * exp2((high * a - 1.15100054f) * a - 1.0f);
}

}  // namespace vipfast::VIPFAST_ISA
