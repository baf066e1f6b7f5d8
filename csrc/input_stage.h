// The per-element input stage: calendar, missing values and scaling. CPU and CUDA builds share it.
#pragma once

#include <cstdint>

#ifdef __CUDACC__
#define VIPFAST_SHARED __host__ __device__ inline
#else
#define VIPFAST_SHARED inline
#endif

namespace vipfast {

constexpr int64_t kDay = 86400;
constexpr int kEpochWeekday = 3;  // 1970-01-01 was a Thursday, and Monday is 0
constexpr int kSunday = 6;
constexpr int kFeatures = 3;  // scaled residual, missing flag, seasonal value

struct Slot {
  int weekday;
  int of_day;
};

VIPFAST_SHARED int slots_per_day(int step_seconds) {
  return static_cast<int>((kDay + step_seconds - 1) / step_seconds);
}

// For so many `days` from `first_day` on, the table is not 0 on a holiday.
struct DaysOff {
  const int32_t* table;
  int first_day, days;
};

// The slot that lies `steps` after the wall-clock time `last`. In range for every int64.
VIPFAST_SHARED Slot calendar_slot(int64_t last, int steps, int step_seconds, const DaysOff& off) {
  constexpr int64_t kWeek = 7 * kDay;
  const int64_t shifted = last % kWeek + int64_t{steps} * step_seconds + kEpochWeekday * kDay;
  const int of_week = static_cast<int>((shifted % kWeek + kWeek) % kWeek);
  Slot slot{of_week / static_cast<int>(kDay), of_week % static_cast<int>(kDay) / step_seconds};
  if (off.days) {
    const int64_t monday = 7 * (last / kWeek + (shifted - of_week) / kWeek) - kEpochWeekday;
    const int64_t day = monday + slot.weekday - off.first_day;
    if (day >= 0 && day < off.days && off.table[day]) slot.weekday = kSunday;
  }
  return slot;
}

struct InputRules {
  const float* missing_codes;
  int missing_code_count;
  float limit;
};

struct Reading {
  float residual;
  float missing;
};

VIPFAST_SHARED Reading scale_reading(float value, float base, float scale,
                                     const InputRules& rules) {
  bool missing = !(value - value == 0.0f);  // NaN and the infinities
  for (int i = 0; i < rules.missing_code_count; ++i) missing |= value == rules.missing_codes[i];
  if (missing) return {0.0f, 1.0f};
  const float residual = (value - base) / scale;
  const float raised = residual < -rules.limit ? -rules.limit : residual;
  return {raised > rules.limit ? rules.limit : raised, 0.0f};
}

}  // namespace vipfast
