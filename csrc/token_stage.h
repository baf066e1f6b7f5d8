// The GPU's input stage, one element at a time: raw readings and timestamps to tokens and slots.
// The CPU build runs the same body, both for Triton's interpreter and to test it.
#pragma once

#include "input_stage.h"

namespace vipfast {

struct TokenTables {
  int sensors, history, horizon, step_seconds;
  int value_width, location_width, time_width, weekday_width, embedding_steps;
  int rank;  // 0 unless seasonal
  InputRules rules;
  const int32_t* sensor_locations;
  const float *offset, *scale, *profile_spread, *profile_basis, *profile_weights;
  const float *value_weight, *sensor_embedding, *time_of_day, *weekday, *position;
};

struct TokenBatch {
  int64_t windows;
  const float* values;  // [window][history][sensor]
  const int64_t* last;  // [window]
  float* tokens;        // [window][sensor][history][width]
  int32_t* slots;       // [window][history + horizon]
};

VIPFAST_SHARED int token_width(const TokenTables& t) {
  return t.value_width + t.location_width + t.time_width + t.weekday_width;
}

VIPFAST_SHARED int64_t token_elements(const TokenTables& t, const TokenBatch& batch) {
  return batch.windows * t.sensors * t.history * token_width(t);
}

VIPFAST_SHARED int64_t stage_elements(const TokenTables& t, const TokenBatch& batch) {
  return token_elements(t, batch) + batch.windows * (t.history + t.horizon);
}

VIPFAST_SHARED int week_slot(const TokenTables& t, Slot slot) {
  return slot.weekday * slots_per_day(t.step_seconds) + slot.of_day;
}

VIPFAST_SHARED float value_feature(const TokenTables& t, float value, int64_t location, Slot slot,
                                   int feature) {
  float seasonal = 0.0f;
  const int64_t basis_row = int64_t{week_slot(t, slot)} * t.rank;
  for (int r = 0; r < t.rank; ++r)
    seasonal += t.profile_basis[basis_row + r] * t.profile_weights[location * t.rank + r];
  const float base = t.offset[location] + t.profile_spread[location] * seasonal;
  const Reading reading = scale_reading(value, base, t.scale[location], t.rules);
  const float* weight = t.value_weight + feature;
  return reading.residual * weight[0] + reading.missing * weight[t.value_width] +
         seasonal * weight[2 * t.value_width];
}

// Writes element `index` of the tokens or, past their end, of the slots. By Eq. 1 and 2,
//
//   token = ([residual, missing, seasonal value] W || E_node || E_tod || E_dow) + position
VIPFAST_SHARED void stage_element(const TokenTables& t, const TokenBatch& batch, int64_t index) {
  if (const int64_t entry = index - token_elements(t, batch); entry >= 0) {
    const int steps = t.history + t.horizon, step = static_cast<int>(entry % steps);
    batch.slots[entry] = week_slot(
        t, calendar_slot(batch.last[entry / steps], step + 1 - t.history, t.step_seconds));
    return;
  }
  const int width = token_width(t), column = static_cast<int>(index % width);
  const int step = static_cast<int>(index / width % t.history);
  const int64_t sequence = index / width / t.history;
  const int64_t window = sequence / t.sensors, sensor = sequence % t.sensors;
  const Slot slot = calendar_slot(batch.last[window], step + 1 - t.history, t.step_seconds);

  float element;
  int feature = column;
  if (feature < t.value_width) {
    const float value = batch.values[(window * t.history + step) * t.sensors + sensor];
    element = value_feature(t, value, t.sensor_locations[sensor], slot, feature);
  } else if ((feature -= t.value_width) < t.location_width) {
    const int64_t row = sensor * t.embedding_steps + (t.embedding_steps > 1 ? step : 0);
    element = t.sensor_embedding[row * t.location_width + feature];
  } else if ((feature -= t.location_width) < t.time_width) {
    element = t.time_of_day[slot.of_day * t.time_width + feature];
  } else {
    element = t.weekday[slot.weekday * t.weekday_width + feature - t.time_width];
  }
  batch.tokens[index] = element + t.position[step * width + column];
}

}  // namespace vipfast
